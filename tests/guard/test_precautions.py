"""The guard under what a plain example lacks: fast sampling, skew noise, relays, large plants, and lost samples."""

import logging

import numpy as np
import pytest

from streamreach.guard import tuning
from streamreach.guard.backup.planners import Planners
from streamreach.guard.verify.closed_loop import ClosedLoop
from tests.guard.test_lasting import config_of, push, roll, trolley
from tests.support.plants import monitor_of


@pytest.mark.parametrize(
    "hertz", [10, 100, pytest.param(500, marks=pytest.mark.long), pytest.param(1000, marks=pytest.mark.long)]
)
def test_the_same_cart_stops_in_time_at_any_sample_rate(hertz):
    period = 1 / hertz
    model = {"theta": [[1, period, 0], [0, 1, period]]}
    config = config_of(
        ["p", "v"], ["p", "v", "u"], [0.004 * period, 0.02 * period], {"lo": {"p": -5}, "hi": {"p": 5}}, model=model
    )
    states, commands = push(monitor_of(config), lambda x, u: x + period * np.r_[x[1], u], [3.6, 1.3], [[1]] * 2 * hertz)
    assert 4.8 < states[:, 0].max() <= 5 and all(command["lasting"] for command in commands)


def test_a_proof_in_segments_encloses_the_same_runs_and_is_not_much_wider():
    config = trolley(model={"theta": [[1, 0.1, 0], [0, 1, 0.1]]})
    monitor = monitor_of(config | {"noise": config["noise"] | {"measurement": {"radius": 0.002}}})
    monitor.guard([0, 0], [0])
    spec, steps, rng = monitor._engine._guard.spec, 3 * tuning.SEGMENT + 7, np.random.default_rng(0)
    model, loop = Planners(spec).prepared(monitor._engine.supervisor.model_sets())[0], ClosedLoop(spec)
    gain, offsets = np.array([[[-0.05, -0.1, 0]]]), np.zeros((steps + 1, 1))
    whole = loop.run(model, np.array([[1.0, 0, 0]]), gain, offsets, loop.anywhere, loop.no_goal).states
    loop.stride = 2
    lo, hi = parts = loop.run(model, np.array([[1.0, 0, 0]]), gain, offsets, loop.anywhere, loop.no_goal).states
    assert np.all(lo <= whole[0] + 1e-9) and np.all(hi >= whole[1] - 1e-9)
    assert np.ptp(parts, axis=0)[-1, 0] < 1.5 * np.ptp(whole, axis=0)[-1, 0]
    x, side = np.array([1.0, 0]), 1.0
    for step in range(steps):
        side = -side if rng.random() < 0.02 else side
        x = roll(x, [(step > 0) * gain[0, 0, :2] @ (x - 0.002 * side)]) + side * np.array([5e-4, 2e-3])
        assert lo[step + 1, 0] <= x[0] <= hi[step + 1, 0]


@pytest.mark.parametrize("generators", [[[0.01, 0], [0, 0.01]], [[0.005, 0.005], [0.005, -0.005], [0.002, 0]]])
def test_a_margin_keeps_more_room_for_any_form_of_noise(generators):
    def room(margin):
        config = trolley(model={"theta": [[0.5, 0, 0.5], [0, 0.5, 0]]}, guard={"margin": margin})
        config["noise"], config["region"][0]["hi"] = {"process": {"generators": generators}}, {"p": 0.5}
        return 0.5 - monitor_of(config).guard([0.45, 0], [1]).command["u"][0] / 2 - 0.225

    assert room(3.0) > 2.5 * room(1.0) > 0


@pytest.mark.parametrize("lasting", [False, True])
def test_a_relay_is_only_ever_off_or_on(lasting):
    config = config_of(["x"], ["x", "u"], [0.001], {"hi": {"x": 0.6}}, model={"theta": [[0.9, 0.1]]})
    config |= {"forecast": {"inputs": {"lo": [0], "hi": [1]}}, "guard": {"lasting": lasting, "on_off": ["u"]}}
    states, commands = push(monitor_of(config), lambda x, u: 0.9 * x + 0.1 * u, [0], [[1]] * 60)
    assert {command["u"][0] for command in commands} == {0, 1} and 0.55 < states.max() <= 0.6
    assert all(command["certified"] for command in commands)


def test_a_plant_too_large_for_a_lasting_guard_is_warned_of_at_load(caplog):
    states = [f"x{at}" for at in range(tuning.LARGE_PLANT + 1)]
    with caplog.at_level(logging.WARNING, "streamreach"):
        monitor_of(config_of(states, [*states, "u"], 0.01, {"hi": {"x0": 1}}))
    assert f"meant for up to {tuning.LARGE_PLANT}" in caplog.text


def test_a_lost_sample_does_not_make_a_given_input_break_its_rate():
    model, guard = {"theta": [[0.9, 0.1, 0.01]]}, {"given": ["load"]}
    config = config_of(["x"], ["x", "u", "load"], [0.01], {"hi": {"x": 1}}, ("u", "load"), model=model, guard=guard)
    monitor = monitor_of(config | {"forecast": config["forecast"] | {"rate": [2, 0.1]}})
    assert [monitor.guard([0], [0, 0.09 * k], k=k).command["alarms"] for k in (0, 1, 3, 4)] == [0] * 4


@pytest.mark.parametrize("wild", [-999, 65535])
def test_the_stated_bound_returns_soon_after_one_wild_reading(wild):
    monitor, rng = monitor_of(trolley(falsified={"policy": "widen", "recover": True})), np.random.default_rng(0)
    x = np.zeros(2)
    for k in range(400):
        u = [np.clip(-x.sum(), -0.5, 0.5) + rng.uniform(-0.5, 0.5)]
        forecast = monitor.step([wild, x[1]] if k == 100 else x, u)
        x = roll(x, u) + rng.uniform(-1, 1, 2) * [5e-4, 2e-3]
    assert forecast.assumptions["noise"] == pytest.approx([5e-4, 2e-3])
