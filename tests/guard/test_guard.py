from copy import deepcopy
from itertools import islice

import daqp
import numpy as np
import pytest
from streamreach_simulators import CARTPOLE, LTI, PENDULUM, POLYNOMIAL, ROVER

from streamreach import ConfigError, MessageError, save_monitor
from streamreach.commands import driving
from tests.support.plants import SLED, SLIP, cart, glide, monitor_of, run, samples, scalar, sled_samples


def sled(**sections):
    config = deepcopy(SLED)
    for key, value in sections.items():
        config[key] = config.get(key, {}) | value
    return run(config, sled_samples())[0]


def drive(monitor, wishes, x=(0, 0)):
    """With the noise always toward the wall. Returns the states and the commands."""
    states, commands = [np.array(x, float)], []
    for wish in wishes:
        commands.append(monitor.guard(states[-1], [wish], episode="run").command)
        states.append(glide(states[-1], commands[-1]["u"]) + SLIP * np.sign(wish))
    return np.array(states), commands


def test_a_reckless_wish_is_let_near_the_wall_and_no_further():
    states, commands = drive(sled(), [1.0] * 80 + [-1.0] * 80)
    assert all(command["certified"] and command["steps"] == 20 and abs(command["u"][0]) <= 1 for command in commands)
    assert 0.97 < states[:, 0].max() <= 1 and -1 <= states[:, 0].min() < -0.97
    assert not commands[0]["changed"] and commands[60]["changed"]


def test_a_harmless_wish_comes_back_bit_for_bit():
    wishes = (0.3 * np.cos(np.arange(60) / 3)).tolist()
    _, commands = drive(sled(), wishes)
    assert [command["u"][0] for command in commands] == wishes and not any(command["changed"] for command in commands)


@pytest.mark.parametrize("inputs", [{"radius": 1}, {"center": 0.2, "radius": 0.7}, {"generators": [[0.6], [0.4]]}])
def test_the_input_lies_in_its_set_without_any_rounding(inputs):
    center, radius = inputs.get("center", 0), inputs.get("radius", 1)
    _, commands = drive(sled(forecast={"inputs": inputs}), [7.0] * 50 + [-7.0] * 50)
    assert all(abs(u[0] - center) <= radius for command in commands for u in [command["u"], *command["plan"]])


def test_two_inputs_keep_to_a_diamond():
    config = cart(plant={"inputs": ["f", "g"]}, region=[{"name": "low", "keep": "in", "hi": {"v": 0.3}}])
    config["forecast"]["inputs"] = {"generators": [[0.5, 0.5], [0.5, -0.5]]}
    monitor, rng, x = monitor_of(config), np.random.default_rng(0), np.zeros(2)
    for k in range(120):
        command = monitor.guard(x, rng.uniform(-1, 1, 2)).command
        x = 0.7 * x + np.array([[0.2, 0.1], [0.3, 0.4]]) @ command["u"] + rng.uniform(-0.01, 0.01, 2)
        assert np.abs(command["u"]).sum() <= 1 + 1e-12 and (k < 30 or (command["certified"] and x[1] <= 0.3))


def test_inputs_keep_to_their_rate():
    states, commands = drive(sled(forecast={"rate": 0.25, "horizon": 30}), [1.0] * 70 + [-1.0] * 50)
    assert np.abs(np.diff([command["u"][0] for command in commands])).max() <= 0.25
    assert 0.9 < np.abs(states[:, 0]).max() <= 1 and all(command["certified"] for command in commands)


def raising(*_, **__):
    raise RuntimeError("the solver has a fault")


SOLVERS = {
    "raises": raising,
    "gives up": lambda hessian, *_, **__: (np.zeros(len(hessian)), 0, -4, {}),
    "gives NaN": lambda hessian, *_, **__: (np.full(len(hessian), np.nan), 0, 1, {}),
    "lies": lambda hessian, *_, **__: (np.full(len(hessian), 50.0), 0, 1, {}),
}


@pytest.mark.parametrize("fault", SOLVERS)
def test_a_faulty_solver_never_costs_safety(fault, monkeypatch):
    monitor = sled()
    states, _ = drive(monitor, [1.0] * 12)
    monkeypatch.setattr(daqp, "solve", SOLVERS[fault])
    states, commands = drive(monitor, [1.0] * 60, states[-1])
    covered = [command["steps"] > 0 for command in commands]
    assert all(covered[:19]) and np.all(states[1:, 0][covered] <= 1)
    assert all(command["certified"] or command["reason"] for command in commands)


def test_without_a_certificate_it_says_why():
    learning = monitor_of(SLED).guard([0, 0], [3]).command
    assert (learning["u"], learning["certified"], learning["steps"]) == ([1.0], False, 0)
    assert "transitions" in learning["reason"]
    doomed = sled().guard([0.9, 2], [1], episode="run").command
    assert "no plan" in doomed["reason"] and doomed["u"][0] < -0.99  # it brakes all the same
    outside = sled().guard([1.5, 0], [1], episode="run").command
    assert "already" in outside["reason"] and outside["u"][0] < 0 and not outside["certified"]


def test_a_fallback_is_given_while_learning_and_once_falsified():
    assert monitor_of(SLED | {"guard": {"fallback": [0.5]}}).guard([0, 0], [1]).command["u"] == [0.5]
    monitor = sled(guard={"fallback": [-0.25]})
    assert monitor.guard([0, 0], [0], episode="run").command["certified"]
    forecast = monitor.guard([0.5, 0], [0], episode="run")
    assert forecast.status == "falsified" and forecast.command["u"] == [-0.25] and forecast.command["steps"] == 0


@pytest.mark.parametrize("told", [True, False])
def test_an_input_that_was_overridden_is_learnt_as_it_was_applied(told):
    monitor = sled()
    monitor.guard([0, 0], [1], episode="run")
    forecast = monitor.guard(glide([0, 0], [-1]), [1], episode="run", applied=[-1] if told else None)
    assert (forecast.status, forecast.state_left) == (("ok", False) if told else ("falsified", True))


def test_after_a_gap_a_model_with_dead_time_still_holds_the_wish_back():
    config = scalar(0.001, 12, region=[{"name": "rim", "keep": "in", "hi": {"x": 1}, "budget": 0}])
    config |= {"plant": {"states": ["x"], "inputs": ["u"]}, "model": {"monomials": ["x", "u[-3]"]}}
    config["forecast"]["inputs"] = {"lo": 0, "hi": 1}
    monitor, rng, x, inputs, levels = monitor_of(config), np.random.default_rng(0), 0.0, [0.0] * 3, []
    for k in range(120):
        wish = rng.uniform(0, 0.3) if k < 50 else 1.0
        inputs += inputs[-1:] if k == 100 else monitor.guard([x], [wish], k=k).command["u"]
        levels.append(x := 0.95 * x + 0.2 * inputs[-4] + rng.uniform(-0.001, 0.001))
    assert 0.95 < max(levels) < 1.03


def test_while_relearning_the_last_model_set_holds_the_wish_back():
    monitor = sled(falsified={"policy": "relearn"})
    x = drive(monitor, [1.0] * 60)[0][-1]
    states, commands = drive(monitor, [1.0] * 30, x - [0.01, 0])
    assert not commands[0]["steps"] and commands[0]["alarms"] and states[:, 0].max() < 1.02


def test_a_rate_counts_from_the_last_input_across_a_gap_and_from_applied_in_a_new_episode():
    monitor = sled(forecast={"rate": 0.1})
    assert abs(monitor.guard([0, 0], [-1], k=0, episode="run", applied=[0.5]).command["u"][0] - 0.4) < 1e-3
    assert abs(monitor.guard([0, 0], [-1], k=5, episode="run").command["u"][0] - 0.3) < 1e-3


def test_a_repeated_sample_gets_the_same_command():
    monitor, x = sled(), np.array([0.7, 0.4])
    for k in range(20):
        first, again = (monitor.guard(x, [1], k=k, episode="run").command for _ in range(2))
        assert first == again
        x = glide(x, first["u"])


def test_a_wish_beside_a_flat_input_set_is_moved_onto_it():
    config = cart(plant={"inputs": ["f", "g"]})
    config["forecast"]["inputs"] = {"generators": [[1, 1]]}
    assert np.allclose(monitor_of(config).guard([0, 0], [0.5, 0.5001]).command["u"], 0.50005)


def test_predict_tells_what_a_plan_would_do_and_changes_nothing(tmp_path):
    monitor, plan, states = sled(), [[1.0]] * 5 + [[-1.0]] * 15, [np.array([0.2, 0.1])]
    save_monitor(monitor, tmp_path / "before")
    forecast, reckless = monitor.predict(states[0], plan), monitor.predict(states[0], [[1.0]] * 20)
    for u in plan:
        states.append(glide(states[-1], u) + SLIP)
    assert np.all((forecast.lo <= states[1:]) & (states[1:] <= forecast.hi)) and np.max(forecast.hi - forecast.lo) < 0.2
    assert forecast.safety["track"]["safe"] and not reckless.safety["track"]["safe"]
    assert forecast.sets[0].contains(glide(states[0], plan[0]))
    save_monitor(monitor, tmp_path / "after")
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()


def test_predict_takes_past_values_from_the_samples_so_far():
    rows = samples(100)
    monitor, forecasts = run(cart(model={"monomials": ["p", "v", "f", "f[-1]"]}), rows[:-1])
    ahead = monitor.predict(rows[-1]["x"], [rows[-1]["u"]])
    assert np.array_equal(monitor.predict(rows[-2]["x"], [rows[-2]["u"]]).hi, forecasts[-1].hi)
    assert np.allclose(ahead.hi, monitor.step(**rows[-1]).hi, atol=0.01)


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"forecast": {"initial": {"radius": 1}}}, "forecast.initial"),
        ({"forecast": {"inputs": {"generators": [[1]], "exponents": [[2]]}}}, "a box, or a zonotope"),
        ({"guard": {"fallback": [2]}}, "guard.fallback"),
        ({"guard": {"commands": True}, "stream": {"join": "k"}}, "whole samples"),
    ],
)
def test_what_no_guard_can_serve_is_refused_with_the_reason(sections, cause):
    with pytest.raises(ConfigError, match=cause):
        monitor_of(cart(**sections)).guard([0, 0], [0])


@pytest.mark.parametrize("wish", [None, [np.nan], [1, 2], "push"])
def test_a_malformed_wish_is_refused_and_counts_as_a_gap(wish):
    monitor = sled()
    monitor.guard([0, 0], [1], episode="run")
    with pytest.raises(MessageError, match="wish"):
        monitor.guard([0, 0.1], wish, episode="run")
    assert monitor.guard([0.01, 0.2], [1], episode="run").command["certified"]


@pytest.mark.parametrize("plant", [LTI, POLYNOMIAL, PENDULUM, CARTPOLE, ROVER], ids=lambda plant: plant.name)
def test_each_simulator_s_driver_breaks_out_alone_and_not_under_the_guard(plant):
    class Local:
        monitor, episode, forecast = monitor_of(plant.guarded_config()), 0, None

        def step(self, x, wish, timeout, obstacles):
            return self.monitor.guard(x, wish, episode=self.episode, obstacles=obstacles).command

        def reset(self):
            self.episode += 1

    assert any(move.violated for move in islice(driving.drive(plant, None, 0), 200))
    moves = list(islice(driving.drive(plant, Local(), 0), 220))
    assert not any(move.violated and move.command["steps"] for move in moves)
    assert all(move.command["certified"] and not move.violated for move in moves[-100:])
