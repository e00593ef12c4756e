"""A body among obstacles."""

import numpy as np
import pytest
import shapely

from streamreach import ConfigError, MessageError, RemoteGuard, load_config
from streamreach.calibration.procedure import calibrate
from streamreach.guard.verify.footprints import Footprint, sweep
from streamreach.monitor.sample import Sample
from tests.support.clients import Push, exchange, subscribed
from tests.support.plants import monitor_of, run
from tests.support.servers import tcp

pytestmark = pytest.mark.floors

CORNERS = [[0.4, 0.2], [-0.2, 0.2], [-0.2, -0.2], [0.4, -0.2]]
NOISE = np.array([2e-4, 2e-4, 2e-4, 2e-3, 2e-3])
PLANT = {"name": "bot", "states": ["east", "north", "heading", "speed", "turn"], "inputs": ["v", "w"]}
ROBOT = {
    "plant": PLANT,
    "model": {
        "change": True,
        "terms": {
            "east": ["speed*cos(heading)"],
            "north": ["speed*sin(heading)"],
            "heading": ["turn"],
            "speed": ["clip(v[-1] - speed, -0.3, 0.3)"],
            "turn": ["turn", "w[-1]"],
        },
    },
    "noise": {"process": {"radius": NOISE.tolist()}},
    "forecast": {"inputs": {"radius": [1.2, 1.0]}},
    "guard": {"lasting": True},
    "body": {"pose": PLANT["states"][:3], "footprint": CORNERS},
}
WALL = np.column_stack([np.full(800, 3.0), np.linspace(-4, 4, 800)])


def move(x, late):
    change = [x[3] * np.cos(x[2]) / 10, x[3] * np.sin(x[2]) / 10, x[4] / 10]
    return x + np.array([*change, np.clip(late[0] - x[3], -0.3, 0.3) / 3, (late[1] - x[4]) / 2])


def wandering(count=400):
    rng, x, u, late = np.random.default_rng(0), np.array([50.0, -20, 0, 0, 0]), np.zeros(2), np.zeros(2)
    for k in range(count):
        u = np.where(rng.random(2) < 0.12, rng.uniform(-1, 1, 2) * [1.2, 1], u)
        yield {"k": k, "x": [*x[:2], (x[2] + np.pi) % (2 * np.pi) - np.pi, *x[3:]], "u": u.tolist()}
        x, late = move(x, late) + NOISE * rng.uniform(-1, 1, 5), u


def seen(x, points):
    return (points - x[:2]) @ np.array([[np.cos(x[2]), -np.sin(x[2])], [np.sin(x[2]), np.cos(x[2])]])


def room(x, points):
    return shapely.Polygon(CORNERS).distance(shapely.multipoints(seen(x, points)))


def drive(ask, wishes, heading=0.0, blind=()):
    x, late, rooms, commands = np.array([0, 0, heading, 0, 0]), np.zeros(2), [], []
    for k, wish in enumerate([[0, 0], *wishes]):
        commands.append(ask(x, wish, None if k in blind else seen(x, WALL)))
        x, late = move(x, late) + NOISE * [0, 0, 0, 1, 1] * np.any(commands[-1]["u"]), np.array(commands[-1]["u"])
        rooms.append(room(x, WALL))
    return np.array(rooms), commands[1:]


def asking(config=ROBOT):
    monitor = run(config, wandering())[0]
    return lambda x, wish, points: monitor.guard(x, wish, episode="run", obstacles=points).command


@pytest.mark.parametrize("heading", [0.0, 0.7])
def test_it_stops_just_short_of_a_wall_on_the_commanded_arc_and_can_back_away(heading):
    rooms, commands = drive(asking(), [[1.2, -0.1]] * 70 + [[-0.5, 0]] * 15, heading)
    assert 0 < rooms.min() < 0.1 and rooms[-1] > 0.4 and not commands[0]["changed"]
    assert all(command["lasting"] for command in commands[:25])
    assert all(command["u"][1] == pytest.approx(-command["u"][0] / 12) for command in commands[:70])


def test_a_blind_step_follows_the_last_proved_stop_and_no_points_is_free_space():
    rooms, commands = drive(asking(), [[1.2, 0]] * 40, blind=range(15, 41))
    assert all(
        command["u"] == [0, 0] and command["lasting"] and "no obstacles" in command["reason"]
        for command in commands[14:]
    )
    assert rooms.min() > 0.5 and asking()(np.zeros(5), [1.2, 0], [])["u"] == [1.2, 0]


def test_a_point_that_appears_too_near_ends_the_promise():
    monitor = run(ROBOT, wandering())[0]
    x = np.array([0, 0, 0, 1.0, 0])
    for points in ([], [], [[0.6, 0]]):
        command = monitor.guard(x, [1, 0], episode="run", obstacles=points).command
        x = move(x, [1, 0])
    assert command["u"] == [0, 0] and not command["lasting"] and "no stop is proved" in command["reason"]


def test_moving_obstacles_and_regions_are_kept_from_too():
    wary = ROBOT | {"body": ROBOT["body"] | {"obstacle_speed": 0.3}, "stream": {"period": 0.1}}
    fenced = ROBOT | {"region": [{"name": "yard", "keep": "in", "hi": {"east": 1.5}}]}
    assert 0.1 < drive(asking(wary), [[1.2, 0]] * 60)[0].min() < 0.6
    assert 1.1 <= drive(asking(fenced), [[1.2, 0]] * 60)[0].min() < 1.2


def known(terms, theta, **more):
    """A monitor that is told the model, which has no noise."""
    model = {"monomials": terms, "theta": theta}
    return monitor_of(ROBOT | {"model": model, "noise": {"process": {"radius": 1e-6}}} | more)


@pytest.mark.parametrize("source", ["v", "speed"])
def test_a_past_value_that_moves_the_pose_directly_is_waited_for(source):
    theta = np.zeros((5, 7))
    theta[:3, :3], theta[0, 3], theta[2, 4], theta[3, 5], theta[4, 6] = np.eye(3), 0.1, 0.1, 1, 1
    monitor = known(["east", "north", "heading", f"{source}[-4]", "turn", "v", "w"], theta.tolist())
    x, past, lasted = np.zeros(5), [0.0] * 4, 0
    for k in range(60):
        command = monitor.guard(x, [1.2 * (k > 5), 0], obstacles=seen(x, WALL)).command
        past, lasted = [*past, command["u"][0] if source == "v" else x[3]], lasted + command.get("lasting", 0)
        x = np.array([x[0] + 0.1 * past[-5], 0, 0, command["u"][0], 0])
    assert 2.5 < x[0] < 2.6 and lasted > 50


def test_a_pose_that_follows_from_its_own_past_is_not_called_parked():
    theta = np.zeros((5, 5))
    theta[:3, :3], theta[0] = np.eye(3), [1.9, 0, 0, -0.9, 0.01]
    monitor = known(["east", "north", "heading", "east[-1]", "v"], theta.tolist())
    commands = [monitor.guard(np.zeros(5), [wish, 0], obstacles=[]).command for wish in (0, 0, 1)]
    assert not commands[-1]["lasting"] and "only crawl" in commands[-1]["reason"]


@pytest.mark.parametrize("hazard", ["own part", "region"])
def test_a_hazard_that_is_passed_already_hides_no_wall(hazard):
    yard = {"region": [{"name": "yard", "keep": "in", "lo": {"east": 9}}]}
    ask, part = asking(ROBOT | yard if hazard == "region" else ROBOT), [[-0.15, 0]] * (hazard == "own part")
    rooms, commands = drive(lambda x, wish, points: ask(x, wish, [*points, *part]), [[1.2, 0]] * 170)
    assert 0 < rooms.min() < 0.2 and not any(command["lasting"] for command in commands)
    assert max(command["u"][0] for command in commands) == pytest.approx(0.18)


def resting(config, wish, points):
    ask = asking(config)
    return [ask(np.zeros(5), wished, points) for wished in ([0, 0], [0, 0], wish)][-1]


def test_close_beside_a_wall_it_may_crawl_along_but_not_turn_in():
    wall = np.column_stack([np.linspace(-1, 1, 400), np.full(400, 0.203)])
    assert resting(ROBOT, [1, 0], wall - [0, 0.002])["u"] == pytest.approx([0.18, 0])
    command = resting(ROBOT, [1, 1], wall)
    assert command["u"] == [0, 0] and "is proved" in command["reason"]


def test_a_round_body_turns_on_the_spot_however_near_a_wall():
    round_one = ROBOT | {"body": {"pose": PLANT["states"][:3], "radius": 0.3}}
    assert resting(round_one, [0, 1], [[0.302, 0]])["u"][1] >= 0.15
    assert resting(round_one, [0, 1], [[0.35, 0]])["u"] == [0, 1]


def test_a_point_within_the_footprint_now_is_no_safe_start():
    monitor, x = run(ROBOT, wandering())[0], np.array([0, 0, 0, 1.0, 0])
    for points in ([], [], [[-0.19, 0]]):
        command, x = monitor.guard(x, [1, 0], episode="run", obstacles=points).command, move(x, [1, 0])
    assert not command["lasting"]


def test_a_wish_beyond_the_limits_keeps_its_arc_and_a_stop_on_a_limit_is_exactly_zero():
    forward = ROBOT | {"forecast": {"inputs": {"lo": [0, -1], "hi": [1.2, 1]}}}
    assert resting(forward, [1.2, 2], [])["u"] == pytest.approx([0.6, 1])
    command = resting(forward, [0, 0], [])
    assert command["lasting"] and not np.any([command["u"], *command["plan"]])


def test_without_a_model_it_only_crawls():
    straight = monitor_of(ROBOT | {"body": ROBOT["body"] | {"crawl": [0.2, 0]}})
    assert straight.guard(np.zeros(5), [1.0, 0], obstacles=[]).command["u"] == [0.2, 0]
    monitor = monitor_of(ROBOT | {"body": ROBOT["body"] | {"crawl": [0.2, 0.5]}})
    command = monitor.guard(np.zeros(5), [1.0, 0.5], obstacles=[]).command
    assert command["u"] == pytest.approx([0.2, 0.1]) and "crawl" in command["reason"]
    assert monitor.guard(np.zeros(5), [1.0, 0.5]).command["u"] == [0, 0]


@pytest.mark.parametrize("points", [[[1, np.nan]], [1, 2, 3], "wall", np.zeros((100_001, 2))])
def test_malformed_obstacles_are_refused(points):
    with pytest.raises(MessageError, match="obstacles"):
        monitor_of(ROBOT).guard(np.zeros(5), [0, 0], obstacles=points)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"guard": {}}, "needs guard.lasting"),
        ({"guard": {"lasting": True, "fallback": [-0.1, 0]}}, "remove guard.fallback"),
        ({"body": ROBOT["body"] | {"radius": 1}}, "either"),
        ({"body": ROBOT["body"] | {"obstacle_speed": 1}}, "stream.period"),
        ({"body": {"pose": ["east", "east", "heading"]}}, "three different"),
        ({"body": {"pose": PLANT["states"][:3]}}, "need a .body. with a footprint"),
        ({"body": ROBOT["body"] | {"footprint": [[0, 0], [1, 1], [2, 2]]}}, "not on one line"),
    ],
)
def test_a_body_that_does_not_fit_is_refused_with_the_reason(change, cause):
    with pytest.raises(ConfigError, match=cause):
        monitor_of(ROBOT | change).guard(np.zeros(5), [0, 0], obstacles=[])


@pytest.mark.parametrize("shape", [(CORNERS, None), (None, 0.3)])
def test_no_pose_within_the_bounds_touches_a_point_that_is_called_clear(shape):
    rng, footprint, cleared = np.random.default_rng(1), Footprint.of(*shape), 0
    outline = shapely.Polygon(CORNERS) if shape[0] else shapely.Point(0, 0).buffer(0.3)
    for _ in range(400):
        middle, radius, point = rng.uniform(-0.3, 0.3, 3), rng.uniform(0, 0.1, 3), rng.uniform(-0.7, 0.7, (1, 2))
        if sweep(footprint, np.array([[middle - radius], [middle + radius]]), point, 0.0, 0.0)[0]:
            poses, cleared = middle + radius * rng.choice([-1, 1], (8, 3)), cleared + 1
            assert not any(outline.intersects(shapely.Point(seen(pose, point)[0])) for pose in poses)
    assert 150 < cleared < 350


def test_clearances_are_true_distances_and_do_not_depend_on_how_sure_each_pose_is():
    rng, outline = np.random.default_rng(2), shapely.Polygon(CORNERS)
    for point in rng.uniform(-0.7, 0.7, (300, 1, 2)):
        poses = np.array([[[0, 0, 0], [-0.3, -0.3, 0]], [[0, 0, 0], [0.3, 0.3, 0]]], float)
        sure, unsure = sweep(Footprint.of(CORNERS, None), poses, point, 0.0, 0.0)[1]
        distance = outline.distance(shapely.Point(point[0]))
        assert sure == unsure and max(sure, 0) == pytest.approx(min(distance, 0.1 + np.hypot(0.3, 0.3)))


def test_it_may_back_away_from_a_wall_that_passes_close_by_a_corner():
    corner = np.array(max(CORNERS))
    points = corner + 0.001 * np.array([np.cos(0.3), np.sin(0.3)]) + np.outer(np.arange(-50, 50) / 1e3, [0.3, -0.955])
    monitor = run(ROBOT, wandering())[0]
    for wish in ([0, 0], [0.5, 0], [0, 0], [-0.5, 0]):
        command = monitor.guard(np.zeros(5), wish, episode="run", obstacles=points).command
        assert np.sign(command["u"][0]) == min(np.sign(wish[0]), 0), command


@pytest.mark.parametrize(("spare", "turns"), [(0.04, True), (0.0, False)])
def test_where_nothing_is_proved_it_may_turn_on_the_spot_if_its_circle_is_free(spare, turns):
    vague = ROBOT | {"noise": {"process": {"radius": [0.03, 0.03, *NOISE[2:].tolist()]}}}
    wall = np.c_[np.full(200, np.hypot(*np.transpose(CORNERS)).max() + spare), np.linspace(-1, 1, 200)]
    monitor = run(vague, wandering())[0]
    for wish in ([0, 0], [0.5, 0], [0, 1]):
        command = monitor.guard(np.zeros(5), wish, episode="run", obstacles=wall).command
        assert command["u"][0] == 0 and not command["lasting"]
    assert (command["u"][1] > 0) == turns


@pytest.mark.parametrize("lasting", [False, True])
def test_calibration_lets_nothing_depend_on_the_place_or_the_heading(lasting):
    draft = {key: ROBOT[key] for key in ("plant", "forecast")} | {"body": {"pose": PLANT["states"][:3]}}
    draft |= {key: ROBOT[key] for key in ("guard", "body") if lasting}
    samples = [Sample(np.array(row["x"] + row["u"]), row["k"]) for row in wandering(900)]
    result = calibrate(load_config(draft), samples, 1.15, lambda share: None)
    terms = result.changes["model"]["terms"]
    assert (terms["east"], terms["north"]) == (["speed*cos(heading)"], ["speed*sin(heading)"])
    assert not any(name in term for state in ("speed", "turn") for term in terms[state] for name in ("east", "heading"))
    assert not lasting or (result.rehearsal.stop.proved and 1.1 < result.rehearsal.stop.way < 1.9)


def test_obstacles_go_over_the_wire(processes):
    source, sink = tcp(), tcp()
    processes.serve(
        ROBOT
        | {
            "source": [{"zmq": source}],
            "sink": [{"zmq": sink, "sets": False}],
            "guard": {"lasting": True, "commands": True},
        }
    )
    exchange(
        Push(processes, source),
        subscribed(processes, sink, "bot"),
        [row | {"x": list(map(float, row["x"]))} for row in wandering(200)],
    )
    with RemoteGuard("bot", source, sink, fallback=[0, 0]) as guard:
        guard.wait(30)
        rooms, _ = drive(
            lambda x, wish, points: guard.step(x, wish, 10, obstacles=points), [[1.2, 0]] * 55 + [[-0.5, 0]] * 15
        )
        assert 0 < rooms.min() < 0.15 and rooms[-1] > 0.4
        with pytest.raises(MessageError, match="limit of 3,000"):
            guard.step(np.zeros(5), [0, 0], 1, obstacles=np.ones((3001, 2)))
