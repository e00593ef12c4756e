import numpy as np
import pytest

from tests.support.plants import THETA, cart, linear, misses, run, samples, width

CHANGE = 300


def stronger(x, u, k):
    return linear(x, u * (1.3 if k >= CHANGE else 1))


def changed(**sections):
    rows = samples(900, dynamics=stronger)
    monitor, forecasts = run(cart(**sections), rows)
    events = [event for forecast in forecasts for event in forecast.events if event["kind"] == "falsified"]
    assert CHANGE < events[0]["k"] < CHANGE + 5 and events[0]["state"] == "v"
    assert any(forecast.state_left for forecast in forecasts[CHANGE : CHANGE + 5])
    return rows, monitor, forecasts, events


def test_halt_stays_falsified_and_says_what_would_have_explained_the_sample():
    rows, _, forecasts, (event,) = changed()
    assert {forecast.status for forecast in forecasts[event["k"] :]} == {"falsified"}
    assert f"k = {event['k']}" in forecasts[-1].reason and event["bound"] == pytest.approx(0.01)
    for radius, status in ((event["enough"] * 1.0001, "ok"), (event["least"] * 0.99, "falsified")):
        assert run(cart(noise={"process": {"radius": [0.01, radius]}}), rows[: event["k"] + 1])[1][-1].status == status


def test_relearn_starts_afresh_and_finds_the_new_plant():
    rows, monitor, forecasts, (event,) = changed(falsified={"policy": "relearn"})
    assert forecasts[event["k"]].status == "learning" and not misses(forecasts[event["k"] :], rows)
    assert monitor.model_set.contains(THETA * [1, 1, 1.3]) and width(forecasts[-1], 0).max() < 0.022
    assert forecasts[-1].assumptions["transitions"] == 899 - event["k"]


def test_widen_raises_only_the_bound_that_failed_and_never_stops_answering():
    rows, _, forecasts, events = changed(falsified={"policy": "widen"})
    assert {forecast.status for forecast in forecasts[10:]} == {"ok"} and not misses(forecasts[events[-1]["k"] :], rows)
    kept, raised = forecasts[-1].assumptions["noise"]
    assert kept == 0.01 and 0.075 < raised < 0.12 and events[-1]["k"] < 600


def test_tolerate_halts_when_its_outliers_are_used_up():
    _, _, forecasts, events = changed(falsified={"policy": "tolerate", "outliers": 2})
    assert [event["action"] for event in events] == ["tolerate", "tolerate", "halt"]
    assert forecasts[-1].status == "falsified"


def test_with_a_window_a_widened_bound_returns_to_the_stated_one():
    rows, _, forecasts, _ = changed(falsified={"policy": "widen"}, model={"window": 200})
    assert forecasts[-1].assumptions["noise"] == [0.01, 0.01] and 100 <= forecasts[-1].assumptions["transitions"] <= 200
    assert not misses(forecasts[CHANGE + 200 :], rows)


@pytest.mark.parametrize("first", [1, 2, 3, 40])
def test_tolerated_outliers_never_cut_off_the_true_model(first):
    """An early outlier contradicts nothing when it comes. It is honest samples that contradict it later."""
    spoilt = (first, 120)
    rows = samples(300, dynamics=lambda x, u, k: linear(x, u) + 0.2 * (k in spoilt))
    monitor, forecasts = run(cart(falsified={"policy": "tolerate", "outliers": 2}), rows)
    assert all(any(k <= bad < k + step for bad in spoilt) for k, step in misses(forecasts, rows))
    assert forecasts[-1].status == "ok" and monitor.model_set.contains(THETA)
    assert forecasts[-1].sets[0].contains(THETA @ (rows[-1]["x"] + rows[-1]["u"]))


def test_a_window_follows_a_slow_drift():
    rows = samples(
        3000, dynamics=lambda x, u, k: linear(x, u * (1 + 3e-5 * k)), noise=lambda rng: rng.uniform(-0.007, 0.007, 2)
    )
    assert run(cart(), rows)[1][-1].status == "falsified"
    _, forecasts = run(cart(model={"window": 100}), rows)
    assert forecasts[-1].status == "ok" and not misses(forecasts, rows)
    assert np.median([width(forecast, 0) for forecast in forecasts[-500:]]) < 0.04


def test_a_reading_too_large_to_widen_for_starts_the_learning_afresh():
    rows = samples(60)
    rows[30]["x"][0] = 1e305
    assert run(cart(falsified={"policy": "widen"}), rows)[1][-1].assumptions["noise"] == [0.01, 0.01]


def test_relearning_drops_the_direct_models_too():
    direct = [{"step": 3, "noise": {"radius": 0.2}}]
    _, _, forecasts, events = changed(falsified={"policy": "relearn"}, direct=direct)
    first = next(forecast for forecast in forecasts[events[0]["k"] :] if forecast.status == "ok")
    assert "direct" in forecasts[CHANGE].assumptions and "direct" not in first.assumptions
    assert "direct" in forecasts[-1].assumptions


def test_a_window_ages_direct_models_that_get_no_transitions():
    rows = samples(100) + [row | {"episode": row["episode"] + 1} for row in samples(400, episode_length=3)[102:]]
    _, forecasts = run(cart(model={"window": 40}, direct=[{"step": 3, "noise": {"radius": 0.2}}]), rows)
    assert "direct" in forecasts[99].assumptions and not any(
        "direct" in forecast.assumptions for forecast in forecasts[165:]
    )
