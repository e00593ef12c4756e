import json
import struct
from pathlib import Path

import numpy as np
import pytest

from streamreach import Monitor, StateError, decode_forecast, load_config, load_monitor, save_monitor
from streamreach.formats.saved import engines, state
from tests.support.plants import QUADRATIC, THETA, cart, misses, run, samples

RELEASED = Path(__file__).with_name("version-1")  # written by 0.1.0 from `samples`; never make these again
EXPECTED = json.loads((RELEASED / "expected.json").read_text())  # what it answered to the next sample
CONFIGS = {
    "terms": cart(plant={"angles": ["p"]}, noise={"process": {"radius": 2}})
    | {"model": {"terms": {"p": ["v[-2]"], "v": ["sin(p)", "v", "f"]}}},
    "plain": cart(),
    "quadratic": cart(model=QUADRATIC, noise={"measurement": {"radius": 1e-5}}),
    "widen": cart(noise={"process": {"radius": 0.002}}, falsified={"policy": "widen"}, model={"window": 60}),
    "tolerate": cart(
        falsified={"policy": "tolerate", "outliers": 1}, direct=[{"step": 2, "noise": {"radius": 0.03}, "gain": 9}]
    ),
    "pseudoinverse": cart(model={"refinement": "pseudoinverse", "batch": 15, "terms": {"p": ["p", "v"]}}),
    "known": cart(model={"theta": THETA}, forecast={"initial": {"radius": 1}}),
}


@pytest.mark.parametrize("name", CONFIGS)
def test_saving_and_restoring_at_every_step_changes_nothing_that_is_learnt(name):
    config, rows = load_config(CONFIGS[name]), samples(120)
    steady, resumed = run(CONFIGS[name], rows)[0], Monitor(config)
    for row in rows:
        resumed.step(**row)
        data = state.seal(state.pack(state.content_of(resumed._engine)))
        resumed._engine = state.engine_from(state.unseal(data, "it"), "it", resumed._engine.design)
    # Alarms also count states that left a forecast, and a restored engine has no forecasts pending.
    first, second = (state.pack(engines.saved(monitor._engine) | {"alarms": 0}) for monitor in (resumed, steady))
    assert first == second


def test_a_learnt_model_is_exported_and_loaded_and_makes_no_transition_across_the_break(tmp_path):
    monitor, _ = run(cart(), samples(200))
    save_monitor(monitor, tmp_path / "cart.state")
    for config in (None, load_config(cart(forecast={"horizon": 7}, model={"facets": 8}))):
        loaded = load_monitor(tmp_path / "cart.state", config)
        assert loaded.model_set.contains(THETA) and loaded.step([9, 9], k=200, episode=0).status == "ok"
    np.testing.assert_array_equal(load_monitor(tmp_path / "cart.state").model_set.bounds(), monitor.model_set.bounds())


def test_a_file_of_version_1_opens_whole():
    """Made by 0.1.0 from `samples(300)`, with a window, an outlier and a direct model. Never regenerate it."""
    monitor = load_monitor(RELEASED / "window-outlier-direct.state")
    assert monitor.counts == {"samples": 300, "transitions": 299} and monitor.model_set.contains(THETA)
    forecasts = [monitor.step(**row) for row in samples(500)[300:]]
    assert {forecast.status for forecast in forecasts} == {"ok"} and not any(
        forecast.state_left for forecast in forecasts
    )
    assert forecasts[0].assumptions["direct"] and np.all(forecasts[0].hi[0] - forecasts[0].lo[0] < 0.03)


@pytest.mark.parametrize(
    ("damage", "sections", "cause"),
    [
        (lambda data: b"", {}, "not a state file"),
        (lambda data: data[:-9], {}, "checksum"),
        (lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:], {}, "checksum"),
        (lambda data: data[:18] + struct.pack("<I", 3) + data[22:], {}, "format version 3"),
        (bytes, {"plant": {"name": "other"}}, "belongs to the plant 'cart'"),
        (bytes, {"noise": {"process": {"radius": [0.01, 0.02]}}}, "another noise bound"),
        (bytes, {"model": {"basis": "affine"}}, "another model's basis"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, damage, sections, cause):
    save_monitor(run(cart(), samples(30))[0], path := tmp_path / "cart.state")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(StateError, match=cause):
        load_monitor(path, load_config(cart(**sections)))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_is_named_and_the_good_file_stays(tmp_path):
    save_monitor(run(cart(), samples(30))[0], path := tmp_path / "cart.state")
    (tmp_path / "cart.state.tmp").symlink_to("/dev/full")
    with pytest.raises(StateError, match="No space left"):
        save_monitor(run(cart(), samples(60))[0], path)
    assert load_monitor(path).counts["samples"] == 30


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_of_every_policy_and_kind_of_model_is_migrated_whole(name, tmp_path):
    expected, count = EXPECTED[name], EXPECTED[name]["samples"]
    save_monitor(load_monitor(RELEASED / f"{name}.state"), tmp_path / "new.state")
    for monitor in (load_monitor(RELEASED / f"{name}.state"), load_monitor(tmp_path / "new.state")):
        assert monitor.counts == expected["counts"] and (monitor.model_set is None) == (expected["models"] is None)
        if expected["models"]:
            np.testing.assert_allclose(monitor.model_set.bounds(), expected["models"], atol=1e-9)
        rows = samples(count + 200)[count:]
        first, *later = forecasts = [monitor.step(**row) for row in rows]
        assert (first.status, first.reason, first.assumptions) == tuple(
            map(expected.get, ("status", "reason", "assumptions"))
        )
        if expected["box"]:
            lo, hi = np.array(expected["box"])
            ratios, boxed = (first.hi - first.lo) / (hi - lo), "sensor" in name  # its first step now uses the facets
            assert ratios.max() <= 1.001 and ratios[boxed:].min() > 0.9
        assert later[-1].status == ("falsified" if name == "halted" else "ok")
        assert "widen" in name or not misses(forecasts, rows)


def test_saved_forecasts_of_the_first_release_still_open():
    first, last = map(decode_forecast, (RELEASED / "forecasts.jsonl").read_bytes().splitlines())
    assert first.status == "learning" and last.sets[0].contains(samples(51)[50]["x"])


@pytest.mark.parametrize("name", ["plain", "quadratic", "tolerate", "terms", "pseudoinverse"])
def test_the_model_set_does_not_depend_on_the_part_that_serves_exact_resumption(name):
    monitor, rows = run(CONFIGS[name], samples(120))[0], samples(300)[120:]
    content, bounds = (
        state.unseal(state.seal(state.pack(state.content_of(monitor._engine))), "it"),
        [model_set.as_cpmz().bounds() for model_set in monitor._engine.supervisor.model_sets()],
    )
    for learner in (
        saved for part in content["engine"]["generations"] for learners in part["models"] for saved in learners
    ):
        del learner["resume"]
    monitor._engine = state.engine_from(content, "it")
    for model_set, before in zip(monitor._engine.supervisor.model_sets(), bounds, strict=True):
        np.testing.assert_allclose(model_set.as_cpmz().bounds(), before, atol=1e-7)
    forecasts = [monitor.step(**row) for row in rows]
    assert forecasts[-1].status == "ok" and not misses(forecasts, rows)
