"""Scanners as their drivers send them, and the guard's replay of a bag."""

import json
import re

import numpy as np
import pytest
from streamreach_simulators.bag import ANGLES, room, write_bag

from streamreach import load_config
from streamreach.formats.signals.frames import Frames
from streamreach.runtime.surroundings import Surroundings
from tests.runtime.test_relay import RELAYED, laser


def scan(ranges, t, **given):
    stamp = {"header__stamp__sec": int(t), "header__stamp__nanosec": round(t % 1 * 1e9)}
    return laser(ranges, angle_increment=np.radians(1), **stamp | given)


def seen(ranges_at, pose_at, steps, wish=(1, 0)):
    """Return what the guard is given at each step: points, or why it is blind."""
    stop = {"forward": {"command": "v"}, "turn": {"command": "w"}}
    config = load_config(RELAYED | {"body": RELAYED["body"] | {"stop": stop}})
    surroundings, found = Surroundings(config, Frames()), []
    for k in range(steps):
        t, x = 1 + k / 10, np.r_[pose_at(k), 10 * np.subtract(pose_at(k + 1), pose_at(k))[::2]]
        surroundings.take("bot/scan", scan(ranges_at(k, x), t), t)
        found.append(surroundings.points(x, t, t, np.array(wish, float)))
    return found


def ahead(k):
    return [0.05 * k - 1, 0, 0]


@pytest.mark.parametrize("taken", [-0.1, -0.05, 0.0])
def test_a_point_counts_wherever_it_can_be_within_a_sweep_of_its_stamp(taken):
    def post(k, x):
        return np.where(np.arange(360) == 90, 0.6, np.inf)

    points = seen(post, lambda k: [0, 0, 0.2 * k], 4)[-1]
    truth = 0.6 * np.exp(1j * (np.pi / 2 + 2 * taken))
    assert np.abs(points @ [1, 1j] - truth).min() < 0.025


@pytest.mark.parametrize("nothing", [0.0, np.nan, np.inf])
def test_a_post_does_not_vanish_in_the_blind_radius(nothing):
    def post(k, x):
        ranges, offset = room(x), complex(0.3 - x[0], 0.22)
        ranges[round(np.degrees(np.angle(offset)))] = abs(offset) if abs(offset) > 0.25 else nothing
        return ranges

    points = seen(post, lambda k: [min(0.03 * k - 0.3, 0.25), 0, 0], 60)[-1]
    assert np.abs(points @ [1, 1j] - (0.05 + 0.22j)).min() < 0.02


def test_a_scanner_that_repeats_itself_is_blind_only_if_the_robot_moves():
    def frozen(k, x):
        return room(np.array(ahead(0)))

    assert "is frozen" in seen(frozen, ahead, 12)[-1]
    assert not isinstance(seen(frozen, lambda k: ahead(0), 12)[-1], str)


@pytest.mark.parametrize("nothing", [0.0, np.nan, np.inf])
def test_a_covered_front_is_blind_ahead_but_not_behind_and_open_space_stays_drivable(nothing):
    def covered(k, x):
        return np.where((np.cos(ANGLES) > 0) & (k > 3), nothing, room(x))

    def hall(k, x):
        return np.where(room(x, 9.5) < 10, room(x, 9.5), nothing)

    assert "as if the scanner were covered" in seen(covered, ahead, 8)[-1]
    assert not isinstance(seen(covered, lambda k: ahead(0), 8, wish=(-1, 0))[-1], str)
    assert not any(isinstance(found, str) for found in seen(hall, ahead, 30)[1:])


def test_a_scanner_that_never_had_a_reading_shows_no_free_space():
    assert "none of its rays" in seen(lambda k, x: np.full(360, np.nan), ahead, 3)[-1]


@pytest.mark.long
def test_from_a_bag_alone_replay_tells_what_the_guard_would_have_cut(processes):
    write_bag(processes.folder / "bag")
    for words in (
        ("init", "bag", "--guard", "--out", "draft.toml"),
        ("calibrate", "draft.toml", "bag", "--out", "rig.toml"),
        ("replay", "rig.toml", "bag", "--shadow", "--out", "out.jsonl"),
    ):
        run = processes.streamreach(*words)
        assert run.wait(100) == 0, run.output
    assert "because an obstacle was in the way" in run.output and "longer than" not in run.output
    lines = [json.loads(line) for line in (processes.folder / "out.jsonl").read_text().splitlines()]
    early, last = [line["command"] for line in lines[20:900]], lines[-1]["command"]
    assert all(command["lasting"] and not command["changed"] for command in early)
    assert last["changed"] and last["risk"]["obstacle"][0] < 0.8
    rig = processes.folder / "rig.toml"
    rig.write_text(re.sub(r"deceleration = [\d.]+", "deceleration = 9", rig.read_text()))
    run = processes.streamreach("replay", "rig.toml", "bag", "--shadow", "--out", "out.jsonl")
    assert run.wait(100) == 0 and "longer than body.stop allows" in " ".join(run.output.split())


def test_a_hand_that_has_been_over_the_robot_is_not_remembered_for_ever():
    def hand(k, x):
        return np.where(ANGLES < 0.2, 0.11 if k < 5 else np.inf, room(x))

    found = seen(hand, lambda k: ahead(0), 20)
    assert np.hypot(*found[6].T).min() < 0.12 and np.hypot(*found[-1].T).min() > 1
