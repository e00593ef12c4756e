"""Each rule of the guard's table, in a case where it is the first that applies."""

import re
from pathlib import Path

import numpy as np
import pytest

from streamreach import load_monitor, save_monitor
from streamreach.guard.follower import Follower
from streamreach.guard.rules import RULES, Rule
from tests.guard.test_lasting import config_of, push, roll, trolley
from tests.support.plants import monitor_of, taught

NOISE = np.array([5e-4, 2e-3])
KNOWN = {"theta": [[1, 0.1, 0], [0, 1, 0.1]]}


def rules_of(commands):
    return [command["rule"] for command in commands]


def tank(theta=(0.9, 0.1), noise=0.001, **sections):
    model = {"theta": [list(theta)]} if theta else {}
    return config_of(["x"], ["x", "u"], [noise], {"hi": {"x": 0.5}}, **({"model": model} | sections))


def fill(x, u):
    return 0.9 * x + 0.1 * u


def test_the_manual_lists_the_rules_in_the_order_of_the_code():
    section = (Path(__file__).parents[2] / "docs/guard.md").read_text().split("## The rules")[1].split("\n## ")[0]
    assert re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)[1:] == [rule.value for rule in RULES]


def test_every_rule_has_a_test():
    assert [rule for rule in Rule if not any(name.startswith(f"test_{rule}_") for name in globals())] == []


def test_new_policy_changes_a_wish_and_names_the_region_at_risk():
    command = monitor_of(trolley(model=KNOWN)).guard([3, 1.8], [1]).command
    assert (command["rule"], command["lasting"], command["changed"]) == ("new_policy", True, True)
    assert command["risk"]["region"] == "limit" and command["risk"]["step"] > 1


def test_earlier_window_frees_a_plant_that_has_stood_still():
    monitor, rng = monitor_of(trolley(model={"window": 100})), np.random.default_rng(0)
    x, commands = np.zeros(2), []
    for k in range(420):
        wish = rng.uniform(-1, 1) if k < 60 else np.clip((k > 300) - x[0] - 2 * x[1], -0.5, 0.5)
        commands.append(monitor.guard(x, [wish]).command)
        x = roll(x, commands[-1]["u"]) + NOISE * rng.uniform(-0.3, 0.3, 2)
    assert "earlier_window" in rules_of(commands) and all(command["lasting"] for command in commands[70:])
    assert x[0] == pytest.approx(1, abs=0.1)


def test_earlier_window_never_goes_back_beyond_the_model_set_of_the_policy_in_force():
    """The gain falls while the cart stands still. The cart gets free, and no later proof uses the old gain."""
    monitor, rng = monitor_of(trolley(model={"window": 100})), np.random.default_rng(0)
    x, commands = np.zeros(2), []
    for k in range(460):
        gain, wish = 1 if k < 200 else 0.4, np.clip(-x[0] - 2 * x[1], -0.5, 0.5)
        wish = 1 if k > 380 else wish + rng.uniform(-0.5, 0.5) * (k < 60 or k > 300)
        commands.append(monitor.guard(x, [wish], episode=int(k >= 330)).command)
        x = roll(x, [gain * commands[-1]["u"][0]]) + NOISE * rng.uniform(-0.3, 0.3, 2)
    assert 3 < x[0] <= 5 and commands[-1]["lasting"] and commands[-1]["alarms"] == commands[335]["alarms"]


def test_committed_policy_holds_a_remote_plant_within_its_input_limits():
    monitor, follower = monitor_of(trolley(model=KNOWN, guard={"commands": True})), Follower(np.zeros(1))
    x, wish = np.array([3, 1.5]), np.ones(1)
    u = np.array(follower.command(x, wish, None, False, monitor.guard(x, wish).command)["u"])
    x = roll(x, u)
    command = follower.command(x, wish, u, False, None)
    assert (command["rule"], command["cause"], command["lasting"]) == ("committed_policy", "no_reply", True)
    after_a_kick = follower.command(x + np.array([0, 30]), wish, np.array(command["u"]), False, None)
    assert (after_a_kick["rule"], after_a_kick["lasting"], after_a_kick["u"]) == ("fallback", False, [0])


def vaguely_taught(config):
    """The input has varied so little that even the sign of its effect is in doubt."""
    monitor, rng = monitor_of(config), np.random.default_rng(0)
    for episode in range(30):
        x, u = rng.uniform(-1, 0.4, 1), rng.uniform(-1e-4, 1e-4, 1)
        monitor.step(x, u, episode=episode)
        monitor.step(fill(x, u), u, episode=episode)
    return monitor


def test_wish_amid_doubt_leaves_the_controller_alone_far_from_the_limit():
    command = vaguely_taught(
        tank(None, guard={"lasting": False, "fallback": [-1]}, forecast={"inputs": {"lo": [-1], "hi": [-0.5]}})
    )
    command = command.guard([0], [-0.6], episode="run").command
    assert (command["rule"], command["u"], command["certified"]) == ("wish_amid_doubt", [-0.6], False)


def test_protection_amid_doubt_puts_the_fallback_before_the_wish_past_the_limit():
    command = vaguely_taught(tank(None, guard={"fallback": [-1]})).guard([0.6], [1], episode="run").command
    assert (command["rule"], command["u"], command["certified"]) == ("protection_amid_doubt", [-1], False)


def test_nominal_model_chooses_where_a_fitted_set_has_no_terminal_set():
    config = config_of(["x"], ["x", "u"], [0.15], {"lo": {"x": -5}, "hi": {"x": 5}}, guard={"known": {"x": [-5, 5]}})
    monitor = taught(config, lambda x, u: x + 0.1 * u, [4])
    command = monitor.guard([0], [0.5], episode="run").command
    assert (command["rule"], command["cause"], command["lasting"]) == ("nominal_model", "too_wide", False)


def test_longest_proof_buys_time_where_nothing_is_safe_for_good():
    command = monitor_of(trolley(model=KNOWN)).guard([4, 3], [1]).command
    assert (command["rule"], command["certified"]) == ("longest_proof", False)
    assert command["u"][0] < -0.9 and 0 < command["steps"] < 5


def test_way_back_passes_a_wish_that_leads_out_of_a_violation():
    command = monitor_of(tank((0.99, 0.01), guard={"fallback": [-1]})).guard([0.9], [-0.3]).command
    assert (command["rule"], command["cause"], command["u"]) == ("way_back", "outside", [-0.3])


def test_crawl_slows_a_body_without_a_model():
    config = {
        "plant": {"states": ["x", "y", "heading"], "inputs": ["speed", "turn"]},
        "model": {"change": True, "terms": {"x": ["speed"], "y": ["speed"], "heading": ["turn"]}},
        "noise": {"process": {"radius": 0.01}},
        "forecast": {"inputs": {"radius": 1}},
        "guard": {"lasting": True},
        "body": {"pose": ["x", "y", "heading"], "radius": 0.2, "crawl": [0.1, 0.1]},
    }
    command = monitor_of(config).guard([0, 0, 0], [1, 0.5], obstacles=[[3, 0]]).command
    assert command["rule"] == "crawl" and command["u"] == pytest.approx([0.1, 0.05])


def test_fallback_comes_before_a_wish_that_leads_further_out():
    command = monitor_of(tank((0.99, 0.01), guard={"fallback": [-0.5]})).guard([0.9], [1]).command
    assert (command["rule"], command["u"], command["risk"]["region"]) == ("fallback", [-0.5], "limit")


def test_least_harm_goes_on_braking_after_a_falsified_guard_is_restarted(tmp_path):
    monitor = taught(trolley(), roll, [5, 3])
    monitor.guard([0, 0], [0], episode="run")
    assert monitor.guard([0, 1], [0], episode="run").status == "falsified"
    save_monitor(monitor, tmp_path / "state")
    states, commands = push(load_monitor(tmp_path / "state"), roll, [2, 2], [[1]] * 60)
    assert set(rules_of(commands)) == {"least_harm"} and states[:, 0].max() <= 5
    assert commands[0]["alarms"] > 0


def test_no_model_passes_the_allowed_wish_and_names_an_input_beyond_its_limits():
    command = monitor_of(trolley()).guard([0, 0], [3]).command
    assert (command["rule"], command["u"], command["risk"]) == ("no_model", [1], {"input": "u"})


def test_a_falsified_state_of_an_earlier_release_has_no_last_model_and_gives_the_input_nearest_zero():
    command = (
        load_monitor(Path(__file__).parents[1] / "formats/version-2/falsified-guard.state").guard([0, 0], [1]).command
    )
    assert (command["rule"], command["u"], command["alarms"]) == ("no_model", [0], 1)


def test_a_fitted_model_that_has_reversed_its_gain_does_not_hold_the_plant_past_the_limit():
    def model(gain):
        config = config_of(["x"], ["x", "u"], [0.01], {"hi": {"x": 0.7}}, guard={"known": {"x": [-1, 1]}})
        return taught(config, lambda x, u: 0.9 * x + gain * u, [1])

    monitor = model(-0.05)
    monitor._engine.memory.usable = model(0.05)._engine.supervisor.model_sets()
    for wish in (1, -1):
        assert monitor.guard([1], [wish], episode=wish).command["u"][0] < -0.9
