"""Functions, past values, angles, rows of their own, and the origin."""

import copy
import pickle

import numpy as np
import pytest

from streamreach import ConfigError, load_config
from tests.support.plants import cart, misses, monitor_of, run, samples, width

TURN = 2 * np.pi


def single(terms, radius=0.01, horizon=3, **sections):
    base = {"plant": {"states": ["x"], "inputs": ["u"]}, "model": {"terms": {"x": terms}}}
    base |= {"noise": {"process": {"radius": radius}}, "forecast": {"horizon": horizon, "inputs": {"radius": 1}}}
    return {
        key: base.get(key, {}) | section if isinstance(section, dict) else section
        for key, section in (base | sections).items()
    }


def driven(law, length, start=0.0, noise=0.01):
    rng, xs, us = np.random.default_rng(0), [start] * 4, [0.0] * 3
    for _ in range(length):
        us.append(rng.uniform(-1, 1))
        xs.append(law(xs, us) + rng.uniform(-noise, noise))
    return [{"k": k, "x": [x], "u": [u]} for k, (x, u) in enumerate(zip(xs[3:], us[3:], strict=False))]


def test_past_values_make_no_transition_and_no_forecast_until_the_stream_has_them():
    rows = driven(lambda x, u: 1.5 * x[-1] - 0.6 * x[-2] + 0.1 * u[-4], 300)
    monitor, forecasts = run(single(["x", "x[-1]", "u[-3]"]), rows[:200] + rows[201:])
    assert monitor.counts["transitions"] == 196 + 95 and not misses(forecasts, rows)
    assert [forecast.status for forecast in forecasts[199:204]] == ["ok", "learning", "learning", "learning", "ok"]
    assert "looks back 3 steps" in forecasts[200].reason and monitor.model_set.contains([[1.5, -0.6, 0.1]])
    assert width(forecasts[-1])[0] < 1.1 * 0.02 * (1 + 1.5 + 1.65)  # the inputs to come play no part yet


def test_a_sample_outside_a_domain_is_a_counted_gap():
    rows = driven(lambda x, u: x[-1] - 0.2 * np.sqrt(x[-1]) + 0.4 + 0.2 * u[-1], 100, start=3.0)
    rows[50]["x"] = [-1.0]
    monitor, forecasts = run(single(["1", "x", "sqrt(x)", "u"]), rows)
    assert (monitor.counts["gap"], monitor.counts["transitions"], forecasts[-1].status) == (1, 97, "ok")
    assert (forecasts[50].status, forecasts[50].reason) == ("learning", "sqrt(x) is outside its domain at k = 50")


def test_a_state_needs_rank_only_in_its_own_terms():
    """The input is constant, so it cannot be told from 1; but no row has both."""
    rng, x = np.random.default_rng(0), np.ones(2)
    for noise in ({"radius": 0.01}, {"generators": [[0.01, 0.005], [0, 0.01]]}):
        config = cart(noise={"process": noise}) | {"model": {"terms": {"p": ["v", "f"], "v": ["1", "p"]}}}
        monitor = monitor_of(config)
        for _ in range(60):
            forecast = monitor.step(x, 0.3)
            x = np.array([0.9 * x[1] + 0.3, 0.1 - x[0]]) + rng.uniform(-0.005, 0.005, 2)
        assert np.all((forecast.lo[0] <= x) & (x <= forecast.hi[0])) and forecast._tube().factors < 4 + 3 * 5 + 1
        assert monitor.monomials == ["v", "f", "1", "p"]
        assert monitor.model_set.contains([[0.9, 1, 0, 0], [0, 0, 0.1, -1]])


def test_a_direct_model_has_terms_of_its_own():
    rows = driven(lambda x, u: x[-1] + 0.1 * u[-1], 300, noise=0.001)
    direct = {"step": 3, "change": True, "terms": {"x": ["u + u[+1] + u[+2]"]}, "noise": {"radius": 0.003}}
    for row, first, second in zip(rows, rows[1:], rows[2:], strict=False):
        row["plan"] = [first["u"], second["u"]]
    _, forecasts = run(single(["x", "u"], 0.05, direct=[direct]), rows)
    assert not misses(forecasts, rows) and width(forecasts[-5])[0] < 0.008 < 0.2 < width(forecasts[-5], 1)[0]


@pytest.mark.parametrize("known", [False, True], ids=["learnt", "known"])
def test_a_polynomial_has_the_same_widths_wherever_its_origin_lies(known):
    rows, widths = driven(lambda x, u: 0.6 * x[-1] - 0.1 * x[-1] ** 2 + 0.5 * u[-1], 300), []
    for shift in (0, 300, 1000) if known else (0, 300, 1e6, 1e9):
        theta = [[0.4 * shift - 0.1 * shift**2, 0.6 + 0.2 * shift, 0.5, -0.1, 0, 0, 0, 0, 0, 0]]
        model = {"basis": "polynomial", "degree": 3} | ({"theta": theta} if known else {})
        monitor, forecasts = run(single([]) | {"model": model}, [row | {"x": [row["x"][0] + shift]} for row in rows])
        assert not misses(forecasts, [row | {"x": [row["x"][0] + shift]} for row in rows])
        assert shift > 300 or monitor.model_set.contains(theta) is not False
        assert shift > 300 or np.all(np.clip(theta, *monitor.model_set.bounds()) - theta == pytest.approx(0, abs=1e-9))
        widths.append(width(forecasts[-1])[0])
    np.testing.assert_allclose(widths, widths[0], rtol=0.02)


def test_a_noiseless_plant_computed_far_from_the_origin_is_not_falsified_by_its_own_rounding():
    rows = driven(lambda x, u: -8880 + 60.6 * x[-1] - 0.1 * x[-1] * x[-1] + 0.5 * u[-1], 300, 300.0, noise=0)
    _, forecasts = run(single(["1", "x", "x^2", "u"], 0), rows)
    assert forecasts[-1].status == "ok" and not misses(forecasts, rows) and width(forecasts[-1], 0) < 1e-6


def spinning(**sections):
    return single(["u", "1"], plant={"angles": ["x"]}, **sections)


def test_bounds_on_an_angle_run_on_from_the_sample_and_regions_hold_modulo_a_turn():
    rows = driven(lambda x, u: x[-1] + 0.5 + 0.1 * u[-1], 200)
    regions = [
        {"name": "post", "keep": "out", "lo": {"x": -3.0}, "hi": {"x": -2.9}},
        {"name": "arc", "keep": "in", "lo": {"x": -4.0}, "hi": {"x": -2.0}},
    ]
    monitor, forecasts = run(spinning(region=regions), [row | {"x": [row["x"][0] % TURN]} for row in rows])
    assert not any(forecast.events for forecast in forecasts) and monitor.monomials == ["u", "1", "x"]
    assert monitor.model_set.contains([[0.1, 0.5, 1]])
    for turns in (0, -1, 50):
        forecast = monitor.step([2.35 + turns * TURN], [0], episode=str(turns))
        np.testing.assert_allclose(
            [forecast.lo[2, 0], forecast.hi[2, 0]], np.add([3.62, 4.08], turns * TURN), atol=0.02
        )
        assert forecast.safety == {"post": {"safe": False, "step": 2}, "arc": {"safe": True, "step": None}}
    forecast = monitor.step([-2.7], [0], episode="past")
    assert forecast.safety == {"post": {"safe": True, "step": None}, "arc": {"safe": False, "step": 2}}


def test_an_arc_stays_nonconvex():
    config = cart() | {"model": {"monomials": ["cos(f)", "sin(f)"], "theta": np.eye(2)}}
    arc = monitor_of(config).step([0, 0]).sets[0]
    assert all(arc.contains([np.cos(f), np.sin(f)]) for f in (-1, -0.3, 0, 0.8))
    assert arc.contains([0.9, 0]) is False


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (cart(plant={"angles": ["p"]}), "the row of 'v' has the term 'p', which changes when the angle 'p' makes"),
        (single(["x^2"], plant={"angles": ["x"]}), "the term 'x^2', which changes"),
        (single(["sin(x/2)"], plant={"angles": ["x"]}), "the term 'sin(x/2)', which changes"),
        (cart(plant={"angles": ["f"]}), "angles: 'f' is no state"),
        (spinning() | {"model": {"monomials": ["x"], "theta": [[0.9]]}}, "of 'x' for 'x' must be 1"),
        (spinning(region=[{"name": "r", "keep": "out", "lo": {"x": 1.0}}]), "bound the angle 'x' on both sides"),
        (single(["u[+1]"]), "u[+1] lies in the future"),
        (single(["u"], direct=[{"step": 2, "terms": {"x": ["u[+2]"]}, "noise": {"radius": 1}}]), "u[+2] lies in"),
        (single(["x[-1]"], forecast={"initial": {"radius": 1}}), "cannot go with past values"),
        (single(["x +"]), "model.terms: the term 'x +', at its end"),
        (cart() | {"model": {"terms": {"p": ["p"]}}}, "no row for 'v'"),
    ],
)
def test_what_cannot_be_sound_is_refused_with_the_reason(config, cause):
    with pytest.raises(ConfigError) as error:
        load_config(config).design()
    assert cause in str(error.value)


def test_a_copy_of_a_monitor_goes_on_by_itself():
    rows = samples(200)
    monitor, _ = run(cart(), rows[:100])
    twins = [copy.deepcopy(monitor), pickle.loads(pickle.dumps(monitor)), monitor]
    ends = [[twin.step(**row) for row in rows[100:]][-1] for twin in twins]
    assert all(np.array_equal(end.lo, ends[-1].lo) for end in ends)
