"""The files in version-2 were written by the release that brought that format. Never make them again.

`expected.json` holds what that release made of them. A later one may give narrower boxes, but no wider ones.
"""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from streamreach import decode_forecast, load_config, load_monitor, save_monitor
from streamreach.runtime.dispatch import Dispatcher
from streamreach.runtime.partition import Partition
from streamreach.runtime.plants import Plants
from tests.support.plants import bent, linear, misses, samples

RELEASED = Path(__file__).with_name("version-2")
EXPECTED = json.loads((RELEASED / "expected.json").read_text())
ROUNDING = 1e-9


def swing(x, u, k):
    return np.array([x[0] + 0.1 * x[1] - 0.1 * np.sin(x[0]), 0.8 * x[1] - 0.2 * np.sin(x[0]) + 0.5 * u])


def rows_after(name, count):
    """The samples that follow those that the state was learnt from."""
    rows = samples(count + 60, dynamics=swing if "angles" in name else linear)[count:]
    return [row | {"t": 0.5 * row["k"]} for row in rows] if name == "period" else rows


def assert_as_released(forecast, released):
    assert (forecast.k, forecast.status) == (released["k"], released["status"])
    assert {key: forecast.assumptions[key] for key in released["assumptions"]} == roughly(released["assumptions"])
    if released["status"] == "ok":
        assert forecast.lo.shape == np.shape(released["lo"])
        assert np.all(forecast.lo + ROUNDING >= released["lo"]) and np.all(forecast.hi - ROUNDING <= released["hi"])
    assert (forecast.likely is None) == ("likely" not in released)
    for key, value in released.get("likely", {}).items():
        np.testing.assert_allclose(forecast.likely[key], value, atol=1e-6)


def roughly(value):
    if isinstance(value, dict):
        return {key: roughly(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [roughly(entry) for entry in value]
    return pytest.approx(value, abs=ROUNDING) if isinstance(value, float) else value


@pytest.mark.parametrize("name", EXPECTED["states"])
def test_a_state_opens_whole_and_goes_on_as_it_did_in_the_release(name, tmp_path):
    expected = EXPECTED["states"][name]
    rows = rows_after(name, count := expected["counts"]["samples"])
    save_monitor(load_monitor(RELEASED / f"{name}.state"), tmp_path / "new.state")
    for monitor in (load_monitor(RELEASED / f"{name}.state"), load_monitor(tmp_path / "new.state")):
        assert monitor.counts == expected["counts"]
        np.testing.assert_allclose(monitor.model_set.bounds(), expected["models"], atol=ROUNDING)
        forecasts = [monitor.step(**row) for row in rows]
        for released in expected["forecasts"]:
            assert_as_released(forecasts[released["k"] - count], released)
        # The widened noise bound is still below the plant's, which exceeds it once more.
        assert misses(forecasts, rows) == ([(126, 1)] if "widen" in name else [])


def test_a_saved_period_still_makes_a_gap_of_a_late_sample():
    monitor, (first, second, third, *_) = load_monitor(RELEASED / "period.state"), rows_after("period", 100)
    for row in (first, second, third | {"t": third["t"] + 0.4}):
        monitor.step(**row)
    assert monitor.counts["transitions"] == EXPECTED["states"]["period"]["counts"]["transitions"] + 1


def test_a_saved_guard_still_holds_back_a_reckless_wish_and_no_more_than_the_release():
    command = load_monitor(RELEASED / "guard.state").guard([0, 0.4], [1], k=0, episode="run").command
    assert command["certified"] and command["changed"] and command["steps"] == 3
    assert command["u"][0] >= EXPECTED["states"]["guard"]["command"]["u"][0] - 1e-6
    assert linear(np.array([0, 0.4]), command["u"][0])[1] + 0.01 <= 0.5


@pytest.mark.parametrize("format", ["json", "msgpack"])
@pytest.mark.parametrize("name", EXPECTED["sets"])
def test_a_saved_forecast_opens_with_all_its_fields_and_sets(name, format):
    forecast = decode_forecast((RELEASED / f"{name}.{format}").read_bytes())
    written = json.loads((RELEASED / f"{name}.json").read_text())
    assert forecast.command == written.get("command") and (name == "command") == ("command" in written)
    for key in written.keys() - {"v", "sets"}:
        np.testing.assert_equal(getattr(forecast, key), written[key], key)
    for reachable, released in zip(forecast.sets, EXPECTED["sets"][name], strict=True):
        assert (reachable.generators.shape[1], reachable.exponents.sum(0).max()) == (
            released["generators"],
            released["degree"],
        )
        (lo, hi), (least, most) = reachable.bounds(), released["bounds"]
        assert np.all(lo + ROUNDING >= least) and np.all(hi - ROUNDING <= most)


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_saved_nonconvex_sets_hold_the_states_that_followed(format):
    sets = decode_forecast((RELEASED / f"nonconvex.{format}").read_bytes()).sets
    rows = samples(103, dynamics=bent)[100:]
    assert all(reachable.contains(row["x"]) for reachable, row in zip(sets, rows, strict=True))


@pytest.mark.parametrize("name", EXPECTED["buckets"])
def test_a_worker_goes_on_from_a_value_in_the_bucket(name):
    """With resampling, the message holds only `v`: the step's `p` and `f` were waiting in the value."""
    expected, rows = EXPECTED["buckets"][name], samples(54)
    dispatcher = Dispatcher(Plants.of(load_config(expected["config"])))
    partition = Partition(0, "worker", None, dispatcher, None)
    plant = partition._restored("cart", (RELEASED / f"{name}.value").read_bytes())
    assert (plant.life, plant.sequence) == (1, expected["sequence"])
    dispatcher.take(None, json.dumps(expected["message"]).encode(), plant, 1025.0)
    dispatcher.turn(plant, math.inf)
    assert_as_released(forecast := plant.engine.forecast(), expected["forecast"])
    assert (forecast.x.tolist(), forecast.u.tolist()) == (rows[50]["x"], rows[50]["u"])
    assert not misses([forecast], [row | {"episode": forecast.episode} for row in rows])
