"""Policies that end in a haven, on plants whose answers are known."""

import json

import daqp
import numpy as np
import pytest

from streamreach import ConfigError, MessageError, decode_forecast
from streamreach.formats.messages.forecasts import encode_forecast
from streamreach.guard.certificate import Certificate, Policy
from streamreach.guard.verify.limits import Limits
from tests.support.plants import POLE, TILT_NOISE, lessons, monitor_of, taught, tip
from tests.support.schema import check

BOTH = pytest.mark.parametrize("lasting", [False, True])


def config_of(states, terms, noise, limits, inputs=("u",), most=1.0, **sections):
    config = {
        "plant": {"states": states, "inputs": list(inputs)},
        "model": {"monomials": terms},
        "noise": {"process": {"radius": noise}},
        "forecast": {"inputs": {"radius": most}},
        "region": [{"name": "limit", "keep": "in", **limits}],
        "guard": {"lasting": True},
    }
    return config | {
        key: config.get(key, {}) | section if isinstance(section, dict) else section
        for key, section in sections.items()
    }


def push(monitor, law, x, wishes, noise=0.0):
    states, commands = [np.array(x, float)], []
    for wish in wishes:
        commands.append(monitor.guard(states[-1], wish, episode="run").command)
        states.append(law(states[-1], np.array(commands[-1]["u"])) + noise)
    return np.array(states), commands


def roll(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]])


def trolley(**sections):
    return config_of(["p", "v"], ["p", "v", "u"], [5e-4, 2e-3], {"lo": {"p": -5}, "hi": {"p": 5}}, **sections)


def test_it_stops_in_time_where_that_takes_far_longer_than_the_horizon():
    states, commands = push(taught(trolley(), roll, [5, 3]), roll, [-4, 0], [[1]] * 120, [5e-4, 2e-3])
    assert all(command["lasting"] and command["certified"] and "reason" not in command for command in commands)
    assert 4.9 < states[:, 0].max() <= 5 and states[:, 1].max() > 2.8


def test_an_unstable_plant_is_held_against_a_steady_push():
    states, commands = push(taught(POLE, tip, [0.3, 1]), tip, [0, 0], [[3]] * 200, TILT_NOISE)
    assert all(command["lasting"] for command in commands) and 0.25 < states[:, 0].max() < 0.41


def test_the_last_policy_holds_the_plant_when_the_solver_has_died(monkeypatch):
    monitor = taught(POLE, tip, [0.3, 1])
    states, _ = push(monitor, tip, [0, 0], [[3]] * 8)
    monkeypatch.setattr(daqp, "solve", lambda *_, **__: 1 / 0)
    states, commands = push(monitor, tip, states[-1], [[3]] * 150, TILT_NOISE)
    assert all(command["lasting"] for command in commands) and np.abs(states[:, 0]).max() < 0.41


def test_a_policy_from_the_wire_holds_the_plant_by_itself():
    forecast = taught(POLE, tip, [0.3, 1]).guard(x := np.array([0.2, 0.3]), [3], episode="run")
    check("forecast", json.loads(payload := encode_forecast(forecast, "json", False)))
    certificate = Certificate()
    assert certificate.offer(Policy.of(decode_forecast(payload).command))
    for k in range(1000):
        (u,) = certificate.follow(np.zeros(1))
        certificate.advance(u, x := tip(x, u) + TILT_NOISE * (1 if k // 60 % 2 else -1))
        assert abs(x[0]) < 0.5 and abs(u[0]) <= 4 and certificate.lasting


@pytest.mark.parametrize("damage", [{"gain": [[[1.0]]]}, {"offsets": []}, {"angles": [7]}, {"steps": 0}, {"gain": [3]}])
def test_a_malformed_policy_is_refused(damage):
    document = json.loads(encode_forecast(taught(POLE, tip, [0.3, 1]).guard([0, 0], [0]), "json", False))
    document["command"] = document["command"] | {"policy": document["command"]["policy"] | damage}
    with pytest.raises(MessageError):
        decode_forecast(json.dumps(document))


def test_a_certificate_ends_with_another_input_an_alarm_or_its_last_step():
    def holding(steps):
        certificate = Certificate()
        assert certificate.offer(Policy(np.ones((3, 1)), steps, True))
        certificate.follow(np.zeros(1))
        return certificate

    (followed := holding(3)).advance(np.ones(1), np.zeros(1))
    (strayed := holding(3)).advance(np.zeros(1), np.zeros(1))
    (used := holding(1)).advance(np.ones(1), np.zeros(1))
    (alarmed := holding(3)).note_alarms(1)
    assert [certificate.steps for certificate in (followed, strayed, used, alarmed)] == [2, 0, 0, 0]


def test_a_lasting_policy_gives_way_to_no_other_kind():
    certificate, plan = Certificate(), np.zeros((2, 1))
    offers = [(5, False), (4, False), (3, True), (np.inf, True), (200, True), (np.inf, True)]
    assert [certificate.offer(Policy(plan, *offer)) for offer in offers] == [True, False, True, True, False, True]


def fill(x, u):
    return x + 0.1 * (u[0] - u[1])


@BOTH
def test_a_given_input_is_never_changed_nor_counted_on(lasting):
    guard = {"lasting": lasting, "given": ["drain"]}
    config = config_of(["x"], ["x", "u", "drain"], 1e-3, {"lo": [-1], "hi": [1]}, ["u", "drain"], [1, 0.4], guard=guard)
    wishes = [[1, 0.4 if k // 15 % 2 else -0.4] for k in range(90)]
    states, commands = push(monitor := taught(config, fill, [1]), fill, [0], wishes, 1e-3)
    assert [command["u"][1] for command in commands] == [wish[1] for wish in wishes] and 0.9 < states.max() <= 1
    assert all(command["certified"] and command.get("lasting", False) == lasting for command in commands)
    forecast, x = monitor.guard(states[-1], [1, 0.4], episode="run"), states[-1]
    for at, (u, _) in enumerate([forecast.command["u"], *forecast.command["plan"]]):
        x = fill(x, [u, -0.4 if at else 0.4]) + 1e-3
        assert x <= forecast.hi[at] <= 1
    stray = monitor.guard([0], [0, 0.5], episode="other").command
    assert not stray["certified"] and "given input" in stray["reason"] and stray["alarms"] == 1


@pytest.mark.parametrize(("given", "cause"), [(["rain"], "not among plant.inputs"), (["u"], "none to choose")])
def test_given_inputs_are_checked(given, cause):
    with pytest.raises(ConfigError, match=cause):
        monitor_of(trolley(guard={"given": given}))


def test_without_a_haven_it_says_why_and_still_stops_in_time():
    def follow(x, u):
        return np.array([x[0] + 0.1 * (x[2] - x[1]), x[1] + 0.1 * u[0], x[2]])

    config = config_of(["gap", "v", "lead"], ["gap"], [1e-3, 1e-3, 0.01], {"lo": {"gap": 1}})
    config["model"] = {"change": True, "terms": {"gap": ["v", "lead"], "v": ["u"], "lead": []}}
    states, commands = push(taught(config, follow, [9, 3, 3]), follow, [30, 0, 0], [[1]] * 160)
    assert all(
        command["certified"] and not command["lasting"] and "no input steers lead" in command["reason"]
        for command in commands
    )
    assert 1 <= states[:, 0].min() < 2 and states[:, 1].max() > 4


def test_a_state_that_no_region_depends_on_needs_no_haven():
    config = trolley(region=[{"name": "slow", "keep": "in", "lo": {"v": 0.5}, "hi": {"v": 1}}])
    config["model"] = {"change": True, "terms": {"p": ["v"], "v": ["u"]}}
    states, commands = push(taught(config, roll, [5, 3]), roll, [0, 0.7], [[1]] * 40)
    assert all(command["lasting"] for command in commands) and 0.98 < states[:, 1].max() <= 1


def test_without_regions_every_allowed_wish_lasts():
    command = taught(trolley(region=[]), roll, [5, 3]).guard([0, 9], [0.5]).command
    assert command["lasting"] and command["u"] == [0.5]


@BOTH
@pytest.mark.long
def test_a_stabilising_wish_passes_while_its_effect_is_barely_known(lasting):
    def topple(x, u):
        return np.array([x[0] + 0.1 * x[1], x[1] + x[0] + 0.1 * u[0]])

    config = trolley(
        guard={"lasting": lasting}, region=[{"name": "up", "keep": "in", "lo": {"p": -0.08}, "hi": {"p": 0.08}}]
    )
    for seed in range(40):
        monitor, rng, x = monitor_of(config), np.random.default_rng(seed), np.zeros(2)
        for _ in range(25):
            u = monitor.guard(x, [-20 * x[0] - 6 * x[1] + rng.uniform(-0.01, 0.01)]).command["u"]
            x = topple(x, u) + rng.uniform(-1, 1, 2) * [5e-4, 2e-3]
            assert abs(x[0]) < 0.08


@BOTH
def test_a_clash_of_direct_models_does_not_make_it_choose_full_throttle(lasting):
    """The direct model has seen only forward pushes, and explains braking wrongly."""
    direct = {"step": 4, "noise": {"radius": [1, 0.09]}, "change": True, "terms": {"p": ["v"], "v": ["1"]}}
    monitor = monitor_of(trolley(guard={"lasting": lasting}, direct=[direct], falsified={"policy": "widen"}))
    rng, x = np.random.default_rng(0), None
    for k in range(200):
        x = rng.uniform(-2, 2, 2) if k % 20 == 0 else x
        monitor.step(x, u := rng.uniform(0.6, 1, 1), episode=k // 20)
        x = roll(x, u) + rng.uniform(-1, 1, 2) * [5e-4, 2e-3]
    command = monitor.guard([4.4, 1], [1], episode="run").command
    assert command["u"][0] < 0 and (command["lasting"] if lasting else "contradict" in command["reason"])


@BOTH
def test_the_boxes_rest_only_on_the_inputs_that_are_published(lasting):
    forecast = taught(trolley(guard={"lasting": lasting}), roll, [5, 3]).guard(x := [4.7, 1.0], [1], episode="run")
    published = [forecast.command["u"], *forecast.command["plan"]]
    assert len(published) == forecast.command["steps"] < 10
    for at in range(10):
        x = roll(x, published[at] if at < len(published) else [1])
        assert (forecast.lo[at] <= x).all() and (x <= forecast.hi[at]).all()


def test_a_robot_inside_a_region_may_back_out_and_not_go_further_in():
    def creep(x, u):
        return x + 0.1 * u

    config = config_of(["p"], ["p", "u"], 1e-3, {"hi": {"p": 1}}, guard={"fallback": [0.0]})
    assert taught(config, creep, [1]).guard([1.3], [0.3], episode="run").command["u"] == [0.0]
    states, commands = push(taught(config, creep, [1]), creep, [1.3], [[-0.3]] * 15)
    assert states[-1, 0] < 1 and "already" in commands[0]["reason"] and commands[-1]["lasting"]


@BOTH
def test_ganged_inputs_keep_to_their_set_and_to_the_tighter_rate(lasting):
    config = config_of(["x"], ["x", "f", "g"], 1e-3, {"lo": [-1], "hi": [1]}, ["f", "g"], guard={"lasting": lasting})
    config["model"]["theta"] = [[0.9, 0.01, 0.01]]
    config["forecast"] = {"inputs": {"generators": [[1, 1]]}, "rate": [0.5, 0.02]}
    _, commands = push(
        monitor := monitor_of(config), lambda x, u: 0.9 * x + 0.01 * u.sum(), [0], [[0, 0], *[[1, 1]] * 5]
    )
    inputs = np.array([command["u"] for command in commands])
    assert np.abs(np.diff(inputs, axis=0)).max() <= 0.02 < inputs[-1, 0] and "input_left" not in monitor.counts
    assert all(command["certified"] for command in commands)


@BOTH
def test_two_wishes_at_one_step_raise_no_alarm(lasting):
    monitor, x = taught(trolley(guard={"lasting": lasting}), roll, [5, 3]), np.zeros(2)
    for k in range(5):
        monitor.guard(x, [1], k=k, episode="run")
        forecast = monitor.guard(x, [-1], k=k, episode="run")
        x = roll(x, forecast.command["u"])
        assert forecast.command["certified"] and not forecast.state_left and forecast.command["alarms"] == 0


@BOTH
def test_a_guarded_step_splits_no_sets(lasting, monkeypatch):
    monitor = taught(trolley(guard={"lasting": lasting}), roll, [5, 3])
    monkeypatch.setattr("streamreach.reach.tube.Tube.clears", lambda *_: pytest.fail("a set was split"))
    assert not monitor.guard([4.9, 2], [1], episode="run").safety["limit"]["safe"]


def drain(x, u):
    return x - 0.02 * np.sqrt(np.abs(x)) + 0.1 * u


def cistern(sensor=0.0):
    config = config_of(["h"], ["h", "sqrt(h)", "u"], 1e-4, {"lo": [0.001], "hi": [1]})
    config["noise"]["measurement"] = {"radius": sensor}
    config["model"]["theta"] = [[1, -0.02, 0.1]]
    return monitor_of(config)


def test_a_resting_point_is_sought_within_the_regions_and_the_domain():
    states, commands = push(cistern(), drain, [0.5], [[-1]] * 40)
    assert all(command["lasting"] for command in commands) and 0.001 <= states.min() < 0.01


def test_a_reading_outside_a_term_s_domain_does_not_end_the_policy():
    monitor, x, unread = cistern(sensor=0.01), np.array([0.5]), 0
    for k in range(60):
        forecast = monitor.guard(x + 0.0099 * (-1) ** k, [-1], episode="run")
        x, unread = drain(x, np.array(forecast.command["u"])), unread + (forecast.status != "ok")
        assert forecast.command["lasting"] and x >= 0.001
    assert unread > 5


def test_a_reading_past_a_slanted_face_is_no_violation_while_the_errors_can_explain_it():
    regions = monitor_of(
        trolley(region=[{"name": "r", "keep": "in", "normals": [[1, 1]], "offsets": [1]}])
    )._engine.design.regions
    assert [Limits(regions).violated_by(np.full(2, reading), np.full(2, 0.1)) for reading in (0.4, 0.59, 0.61)] == [
        False,
        False,
        True,
    ]


def test_no_haven_of_a_void_model_set_is_used_after_relearning():
    monitor, x = taught(trolley(falsified={"policy": "relearn"}), roll, [5, 3]), np.zeros(2)
    commands = []
    for k in range(12):
        commands.append(monitor.guard(x, [0.01 * np.cos(k * k)], episode="run").command)
        x = roll(x, commands[-1]["u"]) + np.array([0.1 * (k == 2), 1e-3 * np.sin(k * k)])
    assert commands[2]["lasting"] and monitor.model_set and not any(command["lasting"] for command in commands[3:])


def test_the_standoff_is_kept_and_regained():
    monitor = taught(trolley(guard={"standoff": 0.05}), roll, [5, 3])
    states, commands = push(monitor, roll, [0, 0], [[1]] * 70)
    assert 4.45 < states[:, 0].max() <= 4.5
    states, later = push(taught(trolley(guard={"standoff": 0.05}), roll, [5, 3]), roll, [4.8, 0], [[1]] * 40)
    assert states[-1, 0] <= 4.5 and all(command["lasting"] for command in commands + later)


def test_the_bound_is_trusted_less_beyond_the_known_ranges_until_the_plant_has_been_there():
    def creep(x, u):
        return 0.9 * x + 0.2 * u

    def nearest(monitor):
        return creep(0.9, monitor.guard([0.9], [1], episode="ask").command["u"][0])

    config = config_of(["x"], ["x", "u"], 0.01, {"lo": [-1], "hi": [1]})
    config["model"]["theta"] = [[0.9, 0.2]]
    wary = monitor_of(config | {"guard": {"lasting": True, "known": {"x": [-0.3, 0.3]}}})
    assert nearest(monitor_of(config)) > 0.985 and 0.95 < nearest(wary) < 0.961
    push(wary, creep, [0], [[1]] * 30)
    assert nearest(wary) > 0.985


def test_after_a_payload_the_bound_comes_down_and_the_guard_is_as_permissive_as_before():
    def laden(x, u):
        return roll(x, 0.7 * u)

    def reach(monitor, law):
        monitor.guard([0, 0], [0], episode="break")
        return push(monitor, law, [3, 0], [[1]] * 50)[0][:, 0].max()

    monitor = taught(config := trolley(falsified={"policy": "widen", "recover": True}), roll, [5, 3])
    before, bounds = reach(monitor, roll), []
    for sample in lessons(config, laden, [5, 3], 120):
        bounds.append(monitor.step(**sample).assumptions["noise"][1])
    assert max(bounds) > 0.01 and bounds[-1] == pytest.approx(2e-3) and monitor.counts["recovered"] == 1
    assert 4.99 < before <= 5 and 4.99 < reach(monitor, laden) <= 5
