"""The guard between two topics: its timing, its scans, and a whole loop over MQTT."""

import json
import math
import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest
from rosbags import rosbag2
from streamreach_simulators.bag import STORE, made

from streamreach import ConfigError, MessageError, load_config
from streamreach.formats.signals.commands import Commands
from streamreach.formats.signals.scans import Frames, scan_of
from streamreach.guard.verify.footprints import Footprint
from streamreach.runtime.command_clock import CommandClock
from streamreach.runtime.service import Service
from streamreach.runtime.surroundings import Surroundings
from tests.guard.test_body import CORNERS, PLANT, ROBOT, WALL, asking, drive, move, room, seen, wandering
from tests.support.clients import Mqtt
from tests.support.servers import until

PERIOD = 0.1
FIELDS = {name: {"topic": "bot/odom", "field": name} for name in PLANT["states"]}
FIELDS |= {"v": {"topic": "bot/drive", "field": "mm[0]", "scale": 0.001}, "w": {"topic": "bot/drive", "field": "mm[1]"}}
RELAYED = ROBOT | {
    "body": ROBOT["body"] | {"scans": ["bot/scan"]},
    "guard": {"lasting": True, "commands": True, "wish": "bot/wish"},
    "stream": {"period": PERIOD, "resample": True, "fields": FIELDS},
}


def laser(ranges, **given):
    usual = {"angle_increment": np.pi / 2, "range_min": 0.1, "range_max": 10, "header__frame_id": "base_link"}
    return made("sensor_msgs/msg/LaserScan", ranges=np.array(ranges, np.float32), **usual | given)


def points(message, frames=None):
    return scan_of(message, frames or Frames(), "base_link", Footprint.of(CORNERS, None)).points


def test_rays_are_read_as_rep_117_says():
    found = points(laser([2, np.inf, np.nan, -np.inf, 0.0, 0.05, 11, 10]))
    np.testing.assert_allclose(found, [[2, 0], [0, -0.1], [0, -10]], atol=1e-12)
    assert points(laser([np.inf] * 4)).shape == (0, 2)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (laser([]), "none of its rays"),
        *((laser([1, 2], range_max=most), "range_max") for most in (0, np.nan)),
        (SimpleNamespace(**vars(laser([])) | {"ranges": [SimpleNamespace(echoes=[1.0])]}), "not plain numbers"),
    ],
)
def test_a_scan_that_shows_nothing_is_not_free_space(message, cause):
    with pytest.raises(MessageError, match=cause):
        points(message)


def test_the_range_in_which_a_scanner_is_blind_counts_as_part_of_the_body():
    found = points(laser([2, -np.inf], range_min=0.3))  # the outline is 0.4 ahead, and 0.2 to the left
    np.testing.assert_allclose(found, [[2, 0], [0, 0.3], [0, 0.2]], atol=1e-12)


def test_a_mount_is_found_through_a_common_ancestor_and_may_be_upside_down():
    def link(parent, child, **given):
        fields = {f"transform__{key}": value for key, value in given.items()}
        return made("geometry_msgs/msg/TransformStamped", header__frame_id=parent, child_frame_id=child, **fields)

    frames, message = Frames(), laser([np.inf, 2], header__frame_id="laser")
    with pytest.raises(MessageError, match="TF does not lead from the scanner's frame 'laser'"):
        points(message, frames)
    links = [
        link("/floor", "base_link", translation__x=0.1, rotation__w=1),
        link("floor", "mast", translation__x=0.3, rotation__w=math.sqrt(0.5), rotation__z=math.sqrt(0.5)),
        link("mast", "laser", translation__x=0.1, translation__z=1, rotation__x=1),
    ]
    frames.add(made("tf2_msgs/msg/TFMessage", transforms=links))
    np.testing.assert_allclose(points(message, frames), [[2.2, 0.1]], atol=1e-12)


def test_a_scan_is_moved_by_the_way_that_the_body_has_made_since_until_it_is_stale():
    def pose(t):
        return np.array([5 + t, 2 - t / 2, (3 + t + np.pi) % (2 * np.pi) - np.pi, 0, 0])

    surroundings, ranges = Surroundings(load_config(RELAYED), Frames()), np.array([2.0, 3, 4, 5])
    surroundings.take("bot/scan", laser(ranges, header__stamp__nanosec=50_000_000, time_increment=0.1), 0.3)
    found = [surroundings.points(pose(t), t, 0.3) for t in (0, 0.1, 0.2, 0.3)][-1]
    poses = np.array([pose(0.05)] * 4)
    angles = poses[:, 2] + np.arange(4) * np.pi / 2
    world = poses[:, :2] + ranges[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    np.testing.assert_allclose(found[:4], seen(pose(0.3), world), atol=1e-9)
    assert "stale by its stamp" in surroundings.points(pose(0.6), 0.6, 0.6)
    assert surroundings.points(pose(0.7), 0.7, 0.9) == "the scan on bot/scan is stale"
    surroundings.take("bot/scan", {"points": [[1, np.nan]]}, 0.9)
    assert "cannot be used" in surroundings.points(pose(0.8), 0.8, 0.9)


def test_a_step_has_the_command_that_was_in_force_in_its_middle_or_none():
    beat, applied, timely = CommandClock(1.0), [], []
    delays = [0.1] * 5 + [0.6, 0.1, 0.1, 2.3, 1.3, 0.3, 0.1, 0.1]  # one is late by half a step, and then two pile up
    for k, delay in enumerate(delays):
        beat.arrive(k, now := 100 + k + delay)
        applied.append(None if (u := beat.applied(k)) is None else u[0])
        timely.append(beat.is_on_time(k, now))
        beat.leave(np.array([k]), now, k)
    assert applied == [None, 0, 1, 2, 3, 4, None, 6, 7, 7, 7, 10, 11]
    assert [k for k, on_time in enumerate(timely) if not on_time] == [8, 9]


def test_a_backlog_never_becomes_the_usual_delay_but_drift_and_a_new_clock_do():
    beat = CommandClock(0.1)

    def timely(stamps, delays):
        pairs = zip(stamps, stamps + delays, strict=True)
        return [beat.arrive(t, now) or beat.is_on_time(t, now) for t, now in pairs]

    stamps = np.arange(30_000) / 10
    assert all(timely(stamps, 100 + 1e-4 * stamps))
    assert not any(timely(3000 + stamps[:3000], 102.3))
    assert all(timely(stamps[:10], 4000))


def test_the_stop_for_a_lost_sample_is_not_put_off_by_a_late_one_before_it():
    beat = CommandClock(1.0)
    for k, delay in enumerate([0.1] * 8 + [1.0]):
        beat.arrive(k, k + delay)
        beat.leave(np.ones(1), k + delay, k)
    assert beat.due == pytest.approx(8 + 0.1 + 1.9)


def test_a_relayed_stop_is_also_proved_for_a_command_that_stays_a_step_too_long():
    for config, enough in ((ROBOT, False), (RELAYED, True)):
        ask, x, late, rooms = asking(config), np.array([0, 0, 0, 1.2, 0]), np.array([1.2, 0]), []
        for _ in range(30):
            command = ask(x, [1.2, 0], seen(x, WALL))
            after, before = x, late
            for u in [command["u"]] * 2 + [[0, 0]] * 25 if command["lasting"] else ():
                after, before = move(after, before), np.array(u)
                rooms.append(3 - after[0] - CORNERS[0][0])
            x, late = move(x, late), np.array(command["u"])
        assert (min(rooms) > 0) == enough


def test_a_relayed_body_allows_for_the_way_that_an_obstacle_makes_while_its_scan_ages():
    moving = {"body": RELAYED["body"] | {"obstacle_speed": 0.3}}
    fresh, aged = (
        drive(asking(RELAYED | moving | {"guard": RELAYED["guard"] | {"stale": stale}}), [[1.2, 0]] * 60)[0].min()
        for stale in (0.01, 1.01)
    )
    assert aged - fresh == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize(
    ("fields", "message", "wishes"),
    [
        ({"v": {}}, 2.0, [2, "2", {"value": 2}, {"v": 2}]),
        ({"v": {"scale": 0.5, "offset": 1}, "w": {}}, {"v": 2.0, "w": 3.0}, [{"v": 2, "w": 3}]),
        ({"v": {"field": "a[2]"}, "w": {"field": "b.c"}}, {"a": [0, 0, 2], "b": {"c": 3}}, []),
        (
            {"v": {"field": "linear.x"}, "w": {"field": "angular.z"}},
            {"linear": {"x": 2}, "angular": {"z": 3}},
            [made("geometry_msgs/msg/TwistStamped", twist__linear__x=2.0, twist__angular__z=3.0)],
        ),
    ],
)
def test_a_command_leaves_in_the_form_in_which_a_wish_comes(fields, message, wishes):
    fields = {name: field | {"topic": "drive"} for name, field in fields.items()}
    settings = SimpleNamespace(chosen=list(fields), stream=load_config(ROBOT | {"stream": {"fields": fields}}).stream)
    commands, u = Commands(settings), [2.0, 3.0][: len(fields)]
    assert commands.written(np.array(u)) == message
    assert all(commands.read(wished).tolist() == u for wished in [message, *wishes])
    for broken in ({}, "stop", math.nan, [1, 2, 3]):
        with pytest.raises(MessageError):
            commands.read(broken)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"guard": {"lasting": True, "commands": True}}, "set resample and guard.wish"),
        ({"guard": RELAYED["guard"] | {"commands": False}}, "needs commands = true"),
        ({"guard": RELAYED["guard"] | {"wish": "bot/drive"}}, "a topic of their own"),
        ({"guard": RELAYED["guard"] | {"wish": "bot/#"}}, "without wildcards"),
        ({"guard": {"lasting": True, "shadow": True}}, "for a relay"),
        ({"body": ROBOT["body"]}, "go together"),
        ({"stream": RELAYED["stream"] | {"fields": FIELDS | {"w": {"topic": "other"}}}}, "one topic"),
        ({"source": [{"zmq": "tcp://127.0.0.1:1"}]}, "ros2 or mqtt"),
    ],
)
def test_a_relay_that_cannot_work_is_refused_with_the_reason(change, cause):
    with pytest.raises(ConfigError, match=cause):
        Service(load_config(RELAYED | change))


def test_init_recognises_a_robot_in_its_bag(processes):
    with rosbag2.Writer(processes.folder / "bag", version=9) as writer:
        messages = {
            "/r1/odom": lambda t: made(
                "nav_msgs/msg/Odometry",
                **{f"pose__pose__{key}": t for key in ("position__x", "position__y", "orientation__z")},
                pose__pose__orientation__w=1,
            ),
            "/r1/cmd_vel_nav": lambda t: made("geometry_msgs/msg/Twist", linear__x=t),
            "/r1/cmd_vel": lambda t: made("geometry_msgs/msg/Twist", linear__x=0.4, linear__y=t / 10),
        } | {topic: lambda t: laser([1] * 40) for topic in ("/front", "/front_filtered", "/rear")}
        for topic, message in messages.items():
            connection = writer.add_connection(topic, kind := message(0).__msgtype__, typestore=STORE)
            for tick in range(1, 100):
                writer.write(connection, tick * 20_000_000, STORE.serialize_cdr(message(tick / 50), kind))
    plain, guarded = (
        processes.streamreach("init", "bag", *flag, "--out", f"{len(flag)}.toml") for flag in ([], ["--guard"])
    )
    assert plain.wait(60) == guarded.wait(60) == 0 and "Add --guard" in plain.output, plain.output + guarded.output
    plain, draft = (load_config(processes.folder / f"{at}.toml") for at in range(2))
    assert plain.body.pose == plain.plant.states[:3] and not plain.guard.commands
    assert draft.body.scans == ["/rear", "/front_filtered"] and draft.guard.wish == "/r1/cmd_vel_wish"
    assert draft.plant.inputs == ["speed_cmd", "sideways_cmd", "turn_cmd"] and draft.stream.period == 0.06


@pytest.mark.long
def test_over_mqtt_a_robot_stops_at_a_wall_and_the_broker_sends_the_stop_if_the_runtime_dies(processes, broker):
    rows = (json.dumps(row | {"t": row["k"] * PERIOD}) for row in wandering())
    (processes.folder / "run.jsonl").write_text("\n".join(rows))
    stream = RELAYED["stream"] | {"fields": FIELDS | {"t": {"field": "t"}}}
    config = RELAYED | {"source": [{"mqtt": broker.address}], "stream": stream, "falsified": {"policy": "widen"}}
    runtime = processes.serve(config | {"model": ROBOT["model"] | {"offline": "run.jsonl"}})
    robot, heard = Mqtt(processes, broker.port), [[0, 0]]
    robot.client.on_message = lambda client, data, message: heard.append(json.loads(message.payload)["mm"])
    robot.client.subscribe("bot/drive")
    until(lambda: len(heard) > 3 and heard[-1] == [0, 0])  # without a state
    x, late, rooms, began, count = np.array([0.5, 0, 0, 0, 0]), np.zeros(2), [], time.monotonic(), len(heard)
    for k in range(1, 86):
        robot.send(json.dumps({"mm": [1200 if k < 70 else -500, 0]}).encode(), "bot/wish")
        robot.send(json.dumps({"t": k * PERIOD, "points": seen(x, WALL).tolist()}).encode(), "bot/scan")
        state = dict(zip(PLANT["states"], x.tolist(), strict=True))
        robot.send(json.dumps(state | {"t": k * PERIOD}).encode(), "bot/odom")
        time.sleep(max(began + (k - 0.5) * PERIOD - time.monotonic(), 0))
        x, late = move(x, late), np.multiply(heard[-1], [0.001, 1])
        time.sleep(max(began + k * PERIOD - time.monotonic(), 0))
        rooms.append(room(x, WALL))
    assert 0 < min(rooms) < 0.15 and rooms[-1] > 0.3 and 75 < len(heard) - count < 100, runtime.output
    assert [1200, 0] in heard
    runtime.send_signal(signal.SIGSTOP)
    time.sleep(0.3)
    count = len(heard)
    runtime.end(signal.SIGKILL)
    assert until(lambda: heard[count:], 10) == [[0, 0]]
