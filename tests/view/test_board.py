"""What the live page is given to draw."""

import numpy as np
from streamreach_simulators import PENDULUM, ROVER

from streamreach import Monitor, load_config
from streamreach.view.board import Board
from streamreach.view.description import Description
from tests.support.plants import cart


def board_for(config):
    return Board(lambda _: "live", lambda _: Description.of(config.design()))


def test_an_obstacle_limits_a_state_only_while_the_plant_is_in_line_with_it():
    regions = [
        {"name": "pit", "keep": "out", "lo": [1, 1], "hi": [2, 2]},
        {"name": "track", "keep": "in", "lo": [-5, -5], "hi": [5, 5]},
    ]
    config = load_config(cart(region=regions))
    board, monitor = board_for(config), Monitor(config)
    for x, shown in (([0, 0], [False, False]), ([0, 1.5], [True, False]), ([1.5, 1.5], [True, True])):
        board.add(forecast := monitor.step(x, [0]))
        pit, track = (np.isfinite(limit["box"]) for limit in board.details(forecast.plant)["limits"])
        assert pit.tolist() == [shown, shown] and track.all()


def test_under_a_guard_and_across_a_wrapped_angle_each_state_is_drawn_inside_its_earlier_forecast():
    config = load_config(ROVER.guarded_config())
    board, monitor, x = board_for(config), Monitor(config), np.array([0.0, 0.0, 3.0, 0.0])
    for wish in np.random.default_rng(0).uniform([0, 0], [1, 1.5], (120, 2)):
        board.add(forecast := monitor.guard(x, wish))
        x = ROVER.dynamics(x, np.array(forecast.command["u"]))
        x[2] = (x[2] + np.pi) % (2 * np.pi) - np.pi
    drawn = [entry for entry in board.details(forecast.plant)["history"] if entry["bounds"] is not None]
    assert len(drawn) > 100 and np.diff([entry["x"][2] for entry in drawn]).min() < -6
    assert all(np.all((entry["bounds"][0] <= entry["x"]) & (entry["x"] <= entry["bounds"][1])) for entry in drawn)


def test_the_wish_and_the_command_are_shown_and_a_command_that_lasts_puts_no_region_at_risk():
    config, rng = load_config(PENDULUM.guarded_config()), np.random.default_rng(0)
    board, monitor, x = board_for(config), Monitor(config), np.zeros(2)
    for k in range(40):
        forecast = monitor.guard(x, wish := PENDULUM.wish(x, k, rng).tolist())
        forecast.command["wish"], forecast.safety["upright"] = wish, {"safe": False, "step": 9}
        board.add(forecast)
        x, shown = PENDULUM.respond(x, np.array(forecast.command["u"]), rng), board.details("pendulum")
        if k == 0:
            assert (
                shown["command"]["lasting"] is False and shown["risks"] and "transitions" in shown["command"]["reason"]
            )
    assert shown["command"]["wish"] == shown["history"][-1]["wish"] == wish != shown["command"]["u"]
    assert shown["command"]["lasting"] and not shown["risks"]
    del forecast.command["wish"]  # as from an earlier release
    board.add(forecast)
    assert board.details("pendulum")["command"]["wish"] is None


def test_a_violation_names_its_states_and_an_angle_counts_in_any_turn():
    config = ROVER.guarded_config()
    config["region"].append({"name": "facing", "keep": "out", "lo": {"heading": 3.0}, "hi": {"heading": 3.5}})
    description = Description.of(load_config(config).design())
    assert description.pose == [0, 1, 2] and not description.violations(np.zeros(4))
    assert description.violations(np.array([0, 2.5, 0, 0])) == {"yard": ["north"]}
    assert description.violations(np.array([2.5, 0, -3, 0])) == {"rock": ["east", "north"], "facing": ["heading"]}


def test_a_run_of_interventions_for_one_cause_is_one_event():
    config = load_config(cart())
    board, monitor = board_for(config), Monitor(config)
    for region in ["rock"] * 5 + ["wall", None, "wall"] + [None] * 20 + ["wall"]:
        forecast = monitor.step([0, 0], [0])
        forecast._stamp(command={"changed": bool(region), "risk": {"region": region}})
        board.add(forecast)
    events = [event["text"] for event in board.details(forecast.plant)["events"] if event["kind"] == "changed"]
    assert [text.split()[-1] for text in events] == ["'rock'", "'wall'", "'wall'"]


def test_another_runtime_starts_a_new_history_and_a_config_of_another_size_names_nothing():
    board, monitor = board_for(load_config(ROVER.guarded_config())), Monitor(load_config(cart()))
    for sender in "aaab":
        forecast = monitor.step([0, 0], [0])
        forecast._stamp(sender=sender)
        board.add(forecast)
    details = board.details(forecast.plant)
    assert len(details["history"]) == 1 and details["states"] == ["x1", "x2"] and not details["limits"]
