import numpy as np
import pytest

from streamreach import ConfigError, MessageError, Monitor
from tests.support.plants import THETA, cart, linear, misses, monitor_of, run, samples, scalar, table, width


def halving(rows, **sections):
    """x+ = x / 2 with almost no noise, so any false transition is falsified."""
    monitor, forecasts = run(scalar(1e-9, **sections), rows)
    assert forecasts[-1].status == "ok"
    return monitor.counts, forecasts


def at(k, x=None, **more):
    return {"k": k, "x": [2.0**-k if x is None else x], **more}


def test_the_end_of_an_episode_is_not_joined_to_the_next():
    rows = [at(k, x, episode=episode) for k, (x, episode) in enumerate([(8, 1), (4, 1), (2, 1), (100, 2), (50, 2)])]
    assert halving(rows)[0]["transitions"] == 3


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([at(0), at(1), at(5), at(6)], {"gap": 1, "transitions": 2}),
        ([at(0), at(1), at(1), at(2)], {"duplicate": 1, "transitions": 2}),
        ([at(0), at(1), at(3), at(2), at(4), at(5)], {"late": 1, "gap": 2, "transitions": 2}),
        ([at(0), at(1), at(2), at(0, 64), at(1, 32), at(2, 16), at(3, 8)], {"restart": 1, "transitions": 5}),
        ([at(0), at(1), at(1, 7), at(2), at(3)], {"late": 1, "transitions": 2}),
        ([at(3), at(4), at(1, 64), at(2, 32), at(3, 16), at(4, 8), at(5, 4)], {"late": 1, "transitions": 4}),
    ],
    ids=["gap", "duplicate", "reordering", "restart", "two values for one step", "restart above zero"],
)
def test_disorder_is_counted_makes_no_false_transition_and_the_stream_goes_on(rows, expected):
    counts, forecasts = halving(rows)
    assert counts == {"samples": len(rows), **expected}
    assert {event["kind"] for forecast in forecasts for event in forecast.events} == expected.keys() - {"transitions"}


def test_a_counter_may_wrap_around():
    rows = [at(k % 256, 2.0 ** (250 - k)) for k in range(250, 262)]
    assert halving(rows, stream={"wrap": 256})[0] == {"samples": 12, "transitions": 11}
    assert halving(rows)[0]["restart"] == 1


def test_without_a_counter_time_counts_the_steps_and_a_late_sample_is_a_gap():
    rows = [
        {"t": t, "x": [x]} for t, x in [(0, 64), (0.101, 32), (0.199, 16), (0.34, 7), (0.44, 3.5), (0.64, 1), (0.64, 1)]
    ]
    counts, forecasts = halving(rows, stream={"period": 0.1, "tolerance": 0.01})
    assert counts == {"samples": 7, "transitions": 3, "gap": 2, "duplicate": 1}
    assert [forecast.k for forecast in forecasts] == [0, 1, 2, 3, 4, 6, 6]


def test_a_sample_without_its_input_starts_no_transition_and_is_forecast_for_any_input():
    rows = samples(100)
    del rows[50]["u"]
    monitor, forecasts = run(cart(), rows)
    assert monitor.counts["transitions"] == 98 and not misses(forecasts, rows)
    assert width(forecasts[50], 0)[1] > 1 > 0.05 > width(forecasts[51], 0)[1]


def test_a_plan_replaces_the_input_set_for_its_steps():
    monitor, _ = run(cart(), samples(200))
    forecast = monitor.step([0, 0], [1], k=300, plan=[[-1]])
    assert width(forecast, 1)[1] < 0.1 and width(forecast, 2)[1] > 1 and forecast.assumptions["planned"] == 1
    assert np.all(np.abs((forecast.lo[1] + forecast.hi[1]) / 2 - linear(linear(np.zeros(2), 1), -1)) < 0.01)


def test_an_input_outside_its_set_is_flagged():
    diamond = {"generators": [[0.5, 0.5], [0.5, -0.5]]}
    monitor = monitor_of(cart(plant={"inputs": ["f", "g"]}, forecast={}) | {"forecast": {"inputs": diamond}})
    assert [monitor.step([0, 0], u).input_left for u in ([0.5, 0.5], [0.6, 0.6], None, [-1, 0])] == [
        False,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        ({"x": [1.0]}, "x has 1 entries, but the config calls for 2"),
        ({"x": [1.0, np.nan]}, "not finite"),
        ({"x": [1.0, "2"]}, "'2', which is not a number"),
        ({"x": [1, 2], "u": [1, 2]}, "u has 2 entries"),
        ({"x": [1, 2], "k": 1.5}, "whole number"),
        ({"x": [1, 2], "plan": 3}, "list of inputs"),
    ],
)
def test_a_bad_sample_is_refused_and_is_a_gap(sample, cause):
    rows = [{"x": row["x"], "u": row["u"]} for row in samples(30)]
    monitor, _ = run(cart(), rows[:20])
    with pytest.raises(MessageError, match=cause):
        monitor.step(**sample)
    assert monitor.step(**rows[21]).status == "ok"


def test_a_plant_without_noise_or_inputs_is_forecast_to_rounding():
    _, forecasts = run(scalar(0.0, 3), [{"x": [0.9**k]} for k in range(30)])
    np.testing.assert_allclose(
        [forecasts[-1].lo[:, 0], forecasts[-1].hi[:, 0]], [0.9 ** np.arange(30, 33)] * 2, rtol=1e-10
    )


def test_an_offline_log_gives_the_first_model_set(tmp_path):
    (tmp_path / "first.csv").write_text(table(samples(200)))
    monitor = monitor_of(cart(model={"offline": str(tmp_path / "first.csv")}))
    forecast = monitor.step([5, 5], [0], k=200, episode=0)
    assert forecast.status == "ok" and not forecast.events and monitor.model_set.contains(THETA)


def direct_config(**sections):
    """Bounds far above the noise, as on a real log. The direct ones are honest for the noise that there is."""
    direct = [{"step": step, "noise": {"radius": 0.04}} for step in (2, 3)]
    return cart(noise={"process": {"radius": 0.05}}, direct=direct, **sections)


def test_direct_models_narrow_the_boxes_and_the_sets():
    rows = samples(300, episode_length=30)
    for row, ahead in zip(rows, range(1, 301), strict=True):
        row["plan"] = [later["u"] for later in rows[ahead : ahead + 2]]
    (_, both), (_, iterated) = run(direct_config(), rows), run(direct_config() | {"direct": []}, rows)
    assert not misses(both, rows) and np.all(width(both[-5]) < 0.6 * width(iterated[-5]))
    assert [direct["step"] for direct in both[-5].assumptions["direct"]] == [2, 3]
    np.testing.assert_allclose(both[-5].sets[-1].bounds(), [both[-5].lo[-1], both[-5].hi[-1]], atol=1e-7)
    assert both[-5].sets[-1].contains(rows[-2]["x"])


def test_a_direct_bound_that_is_too_small_is_falsified_by_its_step():
    _, forecasts = run(direct_config() | {"direct": [{"step": 3, "noise": {"radius": 0.002}}]}, samples(100))
    assert forecasts[-1].status == "falsified" and "3 steps ahead" in forecasts[-1].reason


def test_a_gain_lets_a_direct_model_do_without_varied_inputs():
    rng, rows = np.random.default_rng(0), []
    for k in range(400):
        if k % 10 == 0:
            x, u = rng.uniform(-1, 1, 2), rng.uniform(-1, 1)
        rows.append({"k": k, "episode": k // 10, "x": x, "u": [u], "plan": [[u], [u]]})
        x = linear(x, u) + rng.uniform(-0.01, 0.01, 2)
    config = direct_config()
    assert "direct" not in run(config, rows)[1][-1].assumptions
    config["direct"][1]["gain"] = 100
    monitor, forecasts = run(config, rows)
    assert not misses(forecasts, rows) and width(forecasts[-5]).max() < 0.2
    swerve, x = monitor.step([0, 0], [1], k=999, plan=[[-1], [1]]), linear(linear(linear(np.zeros(2), 1), -1), 1)
    assert np.all((swerve.lo[-1] <= x) & (x <= swerve.hi[-1]))


@pytest.mark.parametrize(
    ("change", "kind", "cause"),
    [
        (lambda row: {"u": None, "t": 0.05 * row["k"]}, "no_input", "neither u nor all of f"),
        (lambda row: {"t": 50.0 * row["k"]}, "gap", "t moved on by 50, but stream.period is 0.05"),
    ],
)
def test_a_stream_that_makes_no_transitions_is_told_why(change, kind, cause):
    _, forecasts = run(cart(stream={"period": 0.05}), [row | change(row) for row in samples(10)])
    assert cause in forecasts[-1].reason
    assert [(event["kind"], cause in event["text"]) for event in forecasts[1].events] == [(kind, True)]


@pytest.mark.parametrize("given", [cart(), "cart.toml"])
def test_a_config_that_was_not_loaded_is_refused_with_the_way_to_load_it(given):
    with pytest.raises(ConfigError, match=f"from load_config, not a {type(given).__name__}"):
        Monitor(given)
