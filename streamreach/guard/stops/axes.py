"""The axes along which a body moves, and its readings in the form that the kernels of envelope.py take."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.stops.envelope import LONGEST, Braking
from streamreach.sets.rounding import Floats


class Motion(IntEnum):
    FORWARD = 0
    SIDEWAYS = 1
    TURN = 2

    @property
    def unit(self) -> str:
        return "rad" if self is Motion.TURN else "m"


class Axis(NamedTuple):
    motion: Motion
    speed: int  # The place of its measured speed among the states.
    command: int  # The place of its command among the inputs.
    limit: float  # The largest size of that command.
    braking: Braking
    measured: bool = True  # Otherwise its numbers are only a cautious guess.

    @property
    def still(self) -> float:
        """Return the speed below which the axis counts as being at rest."""
        return tuning.STILL * self.limit * self.braking.gain


def guessed_braking(motion: Motion, limit: float) -> Braking:
    """Return numbers for a stop that nobody has measured or stated. They are those of a sluggish base."""
    deceleration = max(limit, 1e-3) / tuning.GUESSED_STOP
    return Braking(tuning.GUESSED_REACTION, deceleration, tuning.STATED_SLACK[motion], tuning.STATED_GAIN, math.inf)


def window_of(axes: Sequence[Axis], period: float) -> int:
    """Return for how many steps from each start the bound is checked: twice the longest stop."""
    seconds = max(axis.braking.seconds(axis.braking.gain * axis.limit) for axis in axes)
    return math.ceil(min(2 * seconds / period + 4, LONGEST))


def both_ways(values: Floats) -> Floats:
    """Turn a row for each axis into a row for each direction: the axis itself, and then its opposite."""
    return np.stack([values, -values], axis=1).reshape(2 * len(values), *values.shape[1:])


def floors_of(axes: Sequence[Axis]) -> Floats:
    """Return the least speed that counts towards each direction's way. Only a turn is undone by turning back."""
    return np.repeat([-np.inf if axis.motion is Motion.TURN else 0.0 for axis in axes], 2)[:, None]


def start_speeds(readings: Floats) -> Floats:
    """Return the higher of each reading and the one before, so that one low reading shortens no stop."""
    return np.maximum(np.maximum(readings, np.concatenate([readings[:, :1], readings[:, :-1]], axis=1)), 0)


def despiked(readings: Floats) -> Floats:
    """Return the median of each reading and its neighbours. A jump of the odometry is a spike in its speed."""
    before, now, after, smooth = readings[:, :-2], readings[:, 1:-1], readings[:, 2:], readings.copy()
    smooth[:, 1:-1] = np.maximum(np.minimum(before, now), np.minimum(np.maximum(before, now), after))
    return smooth


def ways_made(readings: Floats, floors: Floats, period: float) -> Floats:
    """Return the way of each step between two readings, by the trapezoid rule."""
    speeds = np.maximum(despiked(readings), floors)
    return (speeds[:, :-1] + speeds[:, 1:]) * (period / 2)
