"""A relay for a body with a measured stop, on a clock that the test sets: late states, scans and answers."""

import numpy as np
import pytest
from streamreach_simulators.base import CORNERS, PERIOD, STATES, Base

from streamreach import load_config
from streamreach.monitor.engine import Engine
from streamreach.monitor.sample import Sample
from streamreach.runtime.relay import Relay

NOSE = CORNERS[0][0]
STOP = {"forward": {"reaction": 0.1, "deceleration": 2.0}, "turn": {"reaction": 0.1, "deceleration": 3.0}}
FIELDS = {name: {"topic": "odom", "field": name} for name in STATES}
FIELDS |= {"speed_cmd": {"topic": "drive", "field": "v"}, "turn_cmd": {"topic": "drive", "field": "w"}}


class Rig:
    """It stands in for the relay's link, and runs the engine as the dispatcher does."""

    def __init__(self, **forecast):
        draft = Base().draft(**STOP)
        config = load_config(
            draft
            | {
                "body": draft["body"] | {"scans": ["scan"]},
                "forecast": draft["forecast"] | forecast,
                "guard": {"lasting": True, "commands": True, "wish": "wish"},
                "stream": {"period": PERIOD, "resample": True, "fields": FIELDS},
                "source": [{"mqtt": "mqtt://127.0.0.1:1"}],
            }
        )
        self.relay, self.engine = Relay(config, None, False), Engine(config.design())
        self.frames, self.relay.commander = self.relay.commander.frames, self
        self.time, self.speed = 0.0, 0.0

    def now(self):
        return self.time

    stamp = now

    def command(self, u):
        self.speed = u[0]
        return True

    def tell(self, report, frame):
        pass

    def ask(self, k, x, wish, wall, takes=0.0):
        """Answer the sample of step k, which arrives now."""
        points = [[wall - x[0], left] for left in np.linspace(-0.5, 0.5, 11).tolist()]
        self.relay.deliver("wish", {"v": wish, "w": 0})
        self.relay.deliver("scan", {"points": points, "t": k * PERIOD})
        self.engine.observe(self.relay.completed(Sample(np.r_[x, np.nan, np.nan], k, None, k * PERIOD)))
        forecast = self.engine.forecast()
        self.time += takes
        self.relay.answer(forecast)
        return forecast.command


def moved(x, command, steps=1):
    """The base has no dead time, and brakes better than is stated."""
    for _ in range(steps):
        speed = x[3] + np.clip(command - x[3], -2.5 * PERIOD, 2.5 * PERIOD)
        x = np.array([x[0] + (x[3] + speed) / 2 * PERIOD, 0, 0, speed, 0])
    return x


def cruising(rig):
    x = np.zeros(5)
    for k in range(1, 60):
        rig.time = k * PERIOD + 0.001
        rig.ask(k, x, 1, 50)
        x = moved(x, rig.speed)
    rig.time = 60 * PERIOD + 0.001
    return x


@pytest.mark.parametrize(("late", "drives"), [(0, True), (9, True), (11, False), (40, False)])
def test_a_steady_delay_lengthens_the_stop_until_the_data_are_stale(late, drives):
    rig, states = Rig(), [np.zeros(5)] * (late + 1)
    for k in range(1, 120):
        rig.time = (k + late) * PERIOD + 0.001
        rig.ask(k, states[-1 - late], 1, 3)
        states.append(moved(states[-1], rig.speed))
    assert states[-1][0] + NOSE < 3 and (states[-1][0] > 2) == drives
    assert drives or "s old when they arrive" in rig.relay.report.text


def test_an_answer_that_came_too_late_to_leave_has_replaced_no_command():
    rig = Rig()
    x = cruising(rig)
    rig.ask(60, x, 0, 50, takes=8 * PERIOD)
    touched = moved(moved(x, 1, 8), 0, 40)[0] + NOSE
    assert "stale" in rig.relay.report.text and not rig.ask(61, moved(x, 1), 0, touched)["lasting"]


def test_after_the_relay_s_own_stop_a_rate_counts_from_that():
    rig = Rig(rate=[0.05, 0.1])
    x = cruising(rig)
    assert rig.speed == 1
    rig.ask(60, x, 1, 50, takes=PERIOD)
    assert rig.speed == 0 < rig.ask(61, moved(x, 0), 1, 50)["u"][0] <= 0.05


def test_a_scan_that_is_newer_than_the_sample_is_not_put_further_away_by_a_guess():
    surroundings = Rig().relay.surroundings
    for k in range(1, 10):
        surroundings.points(np.array([k * PERIOD, 0, 0, 1, 0]), k * PERIOD, k * PERIOD)
    x = np.array([10 * PERIOD, 0, 0, 1, 0])
    surroundings.take("scan", {"points": [[2 - moved(x, 0, 8)[0], 0]], "t": 18 * PERIOD}, 18 * PERIOD)
    assert surroundings.points(x, 10 * PERIOD, 18 * PERIOD)[:, 0].min() <= 2 - x[0]
