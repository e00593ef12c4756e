"""How far a body can go along one direction, given its speed and its commands. docs/guarantee.md states the assumption.

Each axis has two directions, and each direction is a row of the arrays here. The **envelope** is a bound on the speed.
A speed at the start, and each command from the moment that it is given, holds the envelope up until a reaction time
after it has ended. From then on its part falls at the least deceleration. The way is at most the area under the
envelope, plus a slack. Calibration, the run-time check and the proof all use these kernels, so they cannot disagree.
"""

import math
from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.sets.rounding import Floats, Ints

LONGEST = 50_000  # Steps. A stop that takes longer has no bound.
REACTION, DECELERATION, SLACK, GAIN, TOP = range(5)


class Braking(NamedTuple):
    """The numbers of one axis, in metres or radians, and seconds. A kernel takes them as a row of a matrix."""

    reaction: float
    deceleration: float
    slack: float  # Way that no speed or command explains, such as from noise.
    gain: float  # The most speed for a unit of command.
    top: float  # The highest speed from which a stop was seen.

    def stretched(self, factor: float) -> "Braking":
        """Return the numbers for stops that are this many times as long."""
        return self._replace(reaction=self.reaction * factor, deceleration=self.deceleration / factor)

    def seconds(self, speed: float) -> float:
        """Return how long a stop from this speed can take."""
        return holding_time(np.array(self), speed) + speed / self.deceleration

    def way(self, speed: float) -> float:
        """Return how long the way of a stop from this speed can be."""
        return speed * (self.seconds(speed) - speed / self.deceleration / 2) + self.slack


@leaf
def holding_time(braking: Floats, speed: float) -> float:
    """Return for how long a speed holds the envelope up.

    Above the fastest stop that was seen, the whole way grows with the square of the speed. That covers every split of
    the measured way into a reaction and a deceleration.
    """
    top = braking[GAIN] * braking[TOP]
    if speed <= top:
        return float(braking[REACTION])
    return float((braking[REACTION] + braking[SLACK] / top) * speed / top - braking[SLACK] / speed)


@kernel
def _commanded(braking: Floats, commands: Floats, steps: int, period: float) -> Floats:
    """Return two rows: the highest command that holds at each step, and the highest that has just begun to fall."""
    levels = np.zeros((2, steps))
    for given in range(len(commands) - 1, -1, -1):
        speed = braking[GAIN] * commands[given]
        if speed > 0:
            end = given + 1 + min(holding_time(braking, speed) / period, steps)
            released = math.ceil(end)
            if released < steps:
                fallen = speed - braking[DECELERATION] * period * (released - end)
                levels[1, released] = max(levels[1, released], fallen)
            for step in range(given, min(released, steps)):
                if levels[0, step] >= speed:  # A later command that is as high also holds for longer.
                    break
                levels[0, step] = speed
    return levels


@leaf
def _envelope(braking: Floats, levels: Floats, start: int, end: int, speed: float, period: float, out: Floats) -> None:
    """Write the envelope at the beginning of each step. It does not rise within a step."""
    falling, held, loss = 0.0, holding_time(braking, speed) / period, braking[DECELERATION] * period
    for step in range(start, end):
        if step > start:
            falling = max(falling - loss, levels[1, step])
        out[step] = max(levels[0, step], falling, speed - loss * max(step - start - held, 0.0), 0.0)


@kernel
def excesses(
    brakings: Floats, speeds: Floats, made: Floats, commands: Floats, starts: Ints, ends: Ints, period: float
) -> Floats:
    """Return for each direction and start the most by which the way `made` in the steps up to its end passes the area.

    The slack is not taken off.
    """
    worst, envelope = np.zeros((len(brakings), len(starts))), np.empty(commands.shape[1])
    for row in range(len(brakings)):
        levels = _commanded(brakings[row], commands[row], commands.shape[1], period)
        for at in range(len(starts)):
            _envelope(brakings[row], levels, starts[at], ends[at], speeds[row, starts[at]], period, envelope)
            excess = 0.0
            for step in range(starts[at], ends[at]):
                excess += made[row, step] - envelope[step] * period
                worst[row, at] = max(worst[row, at], excess)
    return worst


@kernel
def ways_left(
    brakings: Floats, speeds: Floats, made: Floats, commands: Floats, starts: Ints, period: float
) -> tuple[Floats, int]:
    """Return the way that is left in each direction from the last start on, and the steps until the body is at rest.

    The commands go on beyond that start, and are zero after their end. Each earlier start gives a bound too: its whole
    way, less what has surely been `made` since. The least of these counts, so the reaction time of a stop that has
    begun is not charged again at each step.
    """
    now, ways, duration = starts[-1], np.full(len(brakings), np.inf), 0
    for row in range(len(brakings)):
        braking = brakings[row]
        fastest = 1.5 * max(speeds[row, now], braking[GAIN] * commands[row].max(), 0.0)
        tail = (holding_time(braking, fastest) + fastest / braking[DECELERATION]) / period
        if not tail < LONGEST:
            continue
        steps = commands.shape[1] + int(tail) + 2
        levels, envelope = _commanded(braking, commands[row], steps, period), np.empty(steps)
        for start in starts:
            if speeds[row, start] > fastest:  # A wild reading gives no useful bound, and would need more steps.
                continue
            _envelope(braking, levels, start, steps, speeds[row, start], period, envelope)
            ahead = envelope[now:].sum() * period
            spare = braking[SLACK] + envelope[start:now].sum() * period - made[row, start:now].sum()
            too_fast = start < now and (speeds[row, now] - envelope[now - 1 : now + 1].max()) * period > spare
            if spare >= 0 and not too_fast:  # Otherwise the body has broken this start's bound, or is about to.
                ways[row] = min(ways[row], ahead + spare)
        duration = max(duration, int((envelope[now:] > 0).sum()))
    return ways, duration
