"""A body whose stop is measured or stated."""

import numpy as np
import pytest
import shapely
from streamreach_simulators.base import CORNERS, PERIOD, Base

from streamreach import ConfigError, Monitor, load_config, load_monitor, save_monitor
from streamreach.calibration import verdict
from streamreach.calibration.procedure import calibrate
from streamreach.guard.stops.axes import Axis, Motion
from streamreach.guard.stops.envelope import Braking, ways_left
from streamreach.guard.stops.monitor import StopMonitor
from streamreach.guard.verify.fans import threatened
from streamreach.monitor.sample import Sample

pytestmark = pytest.mark.floors

STATED = {"forward": {"reaction": 0.35, "deceleration": 1.1}, "turn": {"reaction": 0.35, "deceleration": 2.5}}
WALL = np.column_stack([np.full(800, 4.0), np.linspace(-4, 4, 800)])


def stated(**sections):
    return Monitor(load_config(Base().draft(**STATED) | sections))


def drive(monitor, base, wishes, points=WALL):
    """Return the least room, and the forecasts."""
    rooms, forecasts = [], []
    for wish in wishes:
        forecasts.append(monitor.guard(base.read(), wish, obstacles=base.seen(points)))
        base.step(forecasts[-1].command["u"])
        rooms.append(base.room(points))
    return min(rooms), forecasts


def kinds(forecasts):
    return [event["kind"] for forecast in forecasts for event in forecast.events]


def calibrated(base, rows):
    samples = [Sample(np.array(row["x"] + row["u"]), row["k"], None, row["t"]) for row in rows]
    return calibrate(load_config(base.draft()), samples, 1.15, lambda share: None)


@pytest.mark.parametrize("heading", [0.0, 0.6])
def test_a_stated_stop_needs_no_log_and_parks_near_a_wall(heading):
    room, forecasts = drive(stated(), Base(x=np.array([0, 0, heading, 0, 0.0])), [[1, 0]] * 200)
    assert 0 < room < 0.1 and not kinds(forecasts)
    assert all(forecast.command["lasting"] for forecast in forecasts)
    assert forecasts[0].command["u"] == [1, 0] and "obstacle" in forecasts[-1].command["risk"]


def test_with_nothing_near_every_allowed_wish_passes_bit_for_bit():
    wishes = np.repeat(np.random.default_rng(0).uniform(-1, 1, (20, 2)) * [1, 1.5], 10, axis=0)
    forecasts = drive(stated(), Base(), wishes, WALL + 100)[1]
    assert [forecast.command["u"] for forecast in forecasts] == wishes.tolist()


def test_an_emergency_stop_and_a_jump_of_the_pose_change_nothing():
    monitor, base = stated(), Base()
    forecasts = drive(monitor, base, [[1, 0]] * 25)[1]
    for _ in range(20):
        base.x[3:] = 0
        forecasts += drive(monitor, base, [[1, 0]])[1]
    base.x[:2] -= 1
    room, later = drive(monitor, base, [[1, 0]] * 200)
    assert 0 < room < 0.1 and not kinds(forecasts + later)


def test_a_long_stop_raises_an_alarm_and_the_bound_which_is_saved_and_recovers(tmp_path):
    monitor, moves = stated(), [[1, 0]] * 50 + [[0, 0]] * 50
    forecasts = drive(monitor, Base(ramps=(0.4, 3)), moves, WALL + 100)[1]
    assert "stop_broken" in kinds(forecasts) and forecasts[-1].command["alarms"] > 0
    raised = forecasts[-1].assumptions["stop"]["forward"]["deceleration"]
    assert raised < 0.9
    save_monitor(monitor, tmp_path / "state")
    monitor = load_monitor(tmp_path / "state")
    room, forecasts = drive(monitor, Base(ramps=(0.4, 3)), [[1, 0]] * 250)
    assert room > 0 and forecasts[0].assumptions["stop"]["forward"]["deceleration"] == raised
    forecasts = drive(monitor, Base(), moves * 12, WALL + 100)[1]
    assert "recovered" in kinds(forecasts) and forecasts[-1].assumptions["stop"]["forward"]["deceleration"] == 1.1


def test_while_it_is_pushed_nothing_is_proved_and_no_number_changes():
    monitor, base, forecasts = stated(), Base(), []
    for k in range(100):
        base.x[3] = 0.5 if 50 <= k < 70 else 0
        forecasts += drive(monitor, base, [[0, 0]], WALL + 100)[1]
    assert forecasts[65].command["cause"] == "pushed" and not forecasts[65].command["lasting"]
    assert forecasts[-1].command["lasting"] and forecasts[-1].assumptions["stop"] == forecasts[0].assumptions["stop"]


def test_calibration_measures_a_stop_that_bumps_and_jumps_do_not_spoil():
    rows = Base().log(2400)
    clean = calibrated(Base(), rows).changes["body"]["stop"]
    for row in rows[500:]:
        row["x"][0] += 3
    for row in rows[740:760]:
        row["x"][3:] = 0, 0
    rows[1010]["x"][3] = 9
    rough = calibrated(Base(), rows).changes["body"]["stop"]
    ways = [Braking(**{key: stop["forward"][key] for key in Braking._fields}).way(1) for stop in (clean, rough)]
    assert 0.5 < ways[0] < 0.95 and ways[1] < 1.15 * ways[0]
    room, forecasts = drive(Monitor(load_config(Base().draft(**rough))), Base(), [[1, 0]] * 200)
    assert 0 < room < 0.1 and not kinds(forecasts)


def test_a_log_without_stops_is_refused_with_what_to_record():
    base, rows = Base(), []
    for k in range(600):
        u = [0.8 + 0.1 * np.sin(k / 20), 0.5 + 0.1 * np.cos(k / 9)]
        rows.append({"k": k, "t": k * PERIOD, "x": base.read().tolist(), "u": u})
        base.step(u)
    text = " ".join(verdict.on_stop(calibrated(base, rows).stop))
    assert text.startswith("No guard can work") and "shows no forward stop" in text and "record next" in text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"stream": {}}, "stream.period"),
        ({"forecast": {"inputs": {"lo": [0.1, -1], "hi": [1, 1]}}}, "must allow zero"),
        ({"region": [{"name": "slow", "keep": "in", "hi": {"speed": 0.5}}]}, "only the pose"),
        ({"body": Base().draft()["body"]}, "state a reaction and a deceleration"),
        ({"body": Base().draft(forward={"reaction": 0.2})["body"]}, "go together"),
    ],
)
def test_a_stop_that_cannot_work_is_refused_with_the_reason(change, cause):
    with pytest.raises(ConfigError, match=cause):
        stated(**change)


def test_the_way_that_is_left_holds_the_worst_base_and_is_nearly_reached():
    rng = np.random.default_rng(0)
    for _ in range(50):
        speed, braking = rng.uniform(0.1, 2), Braking(rng.uniform(0, 0.5), rng.uniform(0.3, 3), 0, 1, np.inf)
        commands, start = np.array([[speed, 0.0]]), np.zeros(1, np.int64)
        (way,), _ = ways_left(np.array([braking]), np.array([[speed]]), np.zeros((1, 0)), commands, start, PERIOD)
        worst = speed * (PERIOD + braking.reaction) + speed**2 / 2 / braking.deceleration
        assert worst <= way <= worst + 1.01 * speed * PERIOD


def test_no_path_within_the_ways_touches_a_point_that_is_called_clear():
    rng, corners, cleared = np.random.default_rng(1), np.array(CORNERS) @ [1, 1j], 0
    outline = np.column_stack([np.abs(corners), np.angle(corners), np.arange(4) * np.pi / 2])
    for _ in range(150):
        ways = rng.uniform(0, 0.6, 6) * (rng.random(6) < 0.6)
        points = rng.uniform(-1.2, 1.2, (150, 2))
        clear = shapely.multipoints(points[~threatened(outline, 0.0, ways, points, False)])
        cleared += len(clear.geoms)
        for _ in range(6):
            turns = rng.choice([-ways[5], ways[4], rng.uniform(-ways[5], ways[4])], 8)
            steps = (ways[:4] * rng.integers(0, 2, 4) * rng.dirichlet(np.ones(8), 4).T) @ [1, -1, 1j, -1j]
            for place, turn in zip(np.cumsum(steps * np.exp(1j * turns)), rng.permutation(turns), strict=True):
                body = place + corners * np.exp(1j * turn)
                assert not shapely.Polygon(np.column_stack([body.real, body.imag])).intersects(clear)
    assert cleared > 0.6 * 150 * 150


def near_wall(monitor, **sample):
    """Return whether the stop is proved for a base that reads no speed, 5 cm from a wall."""
    wall = WALL - [4.0 - CORNERS[0][0] - 0.05, 0]
    return monitor.guard(np.zeros(5), [0, 0], obstacles=wall, **sample).command["lasting"]


def test_a_command_from_before_the_first_sample_counts_if_it_is_told():
    assert near_wall(stated(), applied=[0, 0]) and not near_wall(stated(), applied=[1, 0])


@pytest.mark.parametrize("spacing", [1, 0.01, 0, -0.01])
def test_only_time_that_has_passed_makes_a_command_older(spacing):
    monitor = stated()
    monitor.guard(np.zeros(5), [1, 0], obstacles=WALL + 100, t=10.0, k=0)
    proved = [near_wall(monitor, t=10 + k * spacing * PERIOD, k=k) for k in range(1, 15)]
    assert not proved[0] and proved[-1] == (spacing == 1)


def test_a_command_stays_in_flight_until_the_deadline_of_its_successor():
    def way(leads):
        stops = StopMonitor([Axis(Motion.FORWARD, 0, 0, 1.0, Braking(0.0, 50.0, 0.0, 1.0, np.inf))], 0.1, 0.01, 1.2)
        for step, lead in enumerate(leads):
            stops.observe(np.zeros(1), np.array([float(step == 0)]), None, None, lead, True)
        return stops.ways_left(np.zeros((2, 1)))[0][0]

    assert way([1, 1, 1, 1]) == 0 < way([1, 4, 1, 1])


def test_a_turn_can_bring_the_ways_of_two_axes_into_line():
    ways = np.array([1, 0, 1, 0, 0, np.pi / 2])  # Forward, a quarter turn to the right, and then to the left.
    assert threatened(np.zeros((0, 3)), 0.1, ways, np.array([[2.0, 0.0]]), False).all()


def test_a_new_episode_does_not_forget_commands_that_may_still_act():
    monitor = stated()
    monitor.guard(np.zeros(5), [1, 0], obstacles=WALL + 100, episode="first")
    assert not near_wall(monitor, episode="second")


@pytest.mark.parametrize(("heading", "turn", "noise"), [(5, -1e-4, 0), (8, -1e-3, 0), (1, 0, 0.01), (2, -0.002, 0.01)])
def test_a_crawl_does_not_graze_a_wall_because_of_a_slight_turn_or_a_noisy_scan(heading, turn, noise):
    base, monitor, rng = Base(late=0, noise=0.0), stated(), np.random.default_rng(0)
    base.x[1:3] = 0.25, np.radians(heading)
    wall = np.column_stack([np.linspace(-1, 6, 500), np.full(500, 0.6)])
    for _ in range(500):
        seen = base.seen(wall + rng.uniform(-noise, noise, wall.shape) * [0, 1])
        base.step(monitor.guard(base.read(), [0.5, turn], obstacles=seen).command["u"])
        assert base.room(wall) > 0


def test_a_rate_and_slanted_limits_let_the_body_stop():
    inputs = {"center": [0.4, 0], "generators": [[0.3, 0.75], [0.3, -0.75]]}
    monitor = stated(forecast={"inputs": inputs, "rate": [0.05, 0.05]})
    commands = [f.command for f in drive(monitor, Base(), [[0.3, 1.2]] * 50 + [[0, 0]] * 30, WALL + 100)[1]]
    assert commands[49]["u"][1] > 1 and commands[49]["policy"]["offsets"][-1] == [0, 0] == commands[-1]["u"]
    assert all(command["lasting"] for command in commands)


def test_an_input_without_an_axis_is_refused_unless_it_is_limited_to_zero():
    plant = Base().draft()["plant"]
    plant = plant | {"inputs": [*plant["inputs"], "sideways_cmd"]}
    stated(plant=plant, forecast={"inputs": {"radius": [1, 1.5, 0]}})
    with pytest.raises(ConfigError, match="no axis for sideways_cmd"):
        stated(plant=plant, forecast={"inputs": {"radius": [1, 1.5, 1]}})


@pytest.mark.parametrize("step", [0.05, 0.038])
def test_samples_that_are_steadily_early_do_not_shorten_the_stop(step):
    stops = StopMonitor([Axis(Motion.FORWARD, 0, 0, 1.0, Braking(0.35, 1.1, 0.02, 1.0, np.inf))], 0.05, 0.0125, 1.2)
    for k in range(-60, int(1.2 / step)):
        braked = max(k * step - 0.35, 0)
        speed = 1 - 1.1 * braked
        stops.observe(np.array([speed]), np.array([float(k < 0)]), k * step, None, 0, True)
        assert k < 0 or stops.ways_left(np.zeros((2, 1)))[0][0] >= speed**2 / 2.2 + max(0.35 - k * step, 0)


def test_a_sudden_speed_after_rest_is_not_overruled_by_earlier_samples():
    monitor = stated()
    assert all(near_wall(monitor) for _ in range(40))
    assert not monitor.guard([0, 0, 0, 1, 0], [0, 0], obstacles=WALL - [3.6, 0]).command["lasting"]


def test_noise_at_rest_after_a_stop_never_counts_as_a_longer_stop():
    stops = StopMonitor([Axis(Motion.TURN, 0, 0, 1.5, Braking(0.2, 1.6, 0.004, 1.1, np.inf))], PERIOD, 0.01, 1.2)
    rng, speed = np.random.default_rng(0), 0.0
    for k in range(3000):
        command = 1.5 * (k % 100 < 20)
        stops.observe(np.array([speed + rng.uniform(-0.03, 0.03)]), np.array([command]), None, None, 0, True)
        speed += np.clip(command - speed, -0.1, 0.1)
    assert stops.alarms > 0 and stops.stretches == [1]


def test_a_calibrated_slack_covers_the_noise_of_a_rest_that_is_longer_than_any_in_the_log():
    base, rows = Base(noise=0.02), []
    for k, u in enumerate(np.repeat([[1, 1.5], [0, 0], [-1, -1.5], [0, 0]] * 8, [30, 28] * 16, axis=0)):
        rows.append({"k": k, "t": k * PERIOD, "x": base.read().tolist(), "u": u.tolist()})
        base.step(u)
    monitor = Monitor(load_config(base.draft(**calibrated(base, rows).changes["body"]["stop"])))
    assert not kinds(drive(monitor, Base(noise=0.02), [[0, 0]] * 1500, WALL[:1] + 100)[1])


@pytest.mark.parametrize("asked", [1, 2.5], ids=["obeyed", "beyond the base"])
def test_stops_from_full_speed_alone_give_numbers_that_hold_for_slow_ones(asked):
    base, rows = Base(delay=10, late=0), []
    for k, u in enumerate(np.repeat([[1, 0], [0, 0], [0, 1.5], [0, 0], [-1, 0], [0, 0]] * 3, 45, axis=0)):
        rows.append({"k": k, "t": k * PERIOD, "x": base.read().tolist(), "u": (asked * u).tolist()})
        base.step(u)
    stop = calibrated(base, rows).changes["body"]["stop"]
    room, forecasts = drive(Monitor(load_config(base.draft(**stop))), Base(delay=10, late=0), [[1, 0]] * 200)
    assert stop["forward"]["reaction"] > 10 * PERIOD and 0 < room < 0.1 and not kinds(forecasts)


@pytest.mark.parametrize(("shadow", "speed", "like"), [(True, 1, 1), (True, 2, 2), (False, 1, 3)])
def test_in_shadow_a_command_beyond_the_limits_counts_as_far_as_the_body_follows_it(shadow, speed, like):
    def way(command, shadow):
        stops = StopMonitor([Axis(Motion.FORWARD, 0, 0, 1.0, Braking(0.3, 1, 0, 1, np.inf))], 0.1, 0.01, 1.2, shadow)
        for _ in range(10):
            stops.observe(np.array([speed], float), np.array([np.nan]), None, np.array([command], float), 0, True)
        return stops.ways_left(np.zeros((2, 1)))[0][0]

    assert way(3, shadow) == way(like, False) > 0.3 * like
