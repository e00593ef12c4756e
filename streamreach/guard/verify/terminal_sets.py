"""Terminal sets: sets about a resting point that a policy brings back into themselves, safely all the way.

Messages call such a set a haven. It is {rest + shape @ y : |y| <= 1}, over the entries of a window that can matter to
a region, and its policy has one constant offset. It is invariant after a round of several steps, which a box can be
even where no box is invariant from one step to the next. docs/guarantee.md gives the proof.
"""

import math
from typing import NamedTuple

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.propose import gains
from streamreach.guard.propose.linear import linearised, room_at, steady
from streamreach.guard.propose.nominal import NominalModel
from streamreach.guard.propose.timescale import Timescale
from streamreach.guard.verify.closed_loop import ClosedLoop, LoopTube
from streamreach.sets.rounding import EPS, Floats, gamma, inverse_defect


class TerminalSet(NamedTuple):
    offset: Floats
    goal: Floats  # As a `Run` takes it: a window that meets it is in the set.
    states: Floats  # How far a round goes from the resting point, on the axes of a `LoopTube`.
    inputs: Floats  # The same for the inputs.
    proved: bool


class TerminalSets:
    """A gain, and the terminal sets that go with it. Those that are proved hold for as long as their model sets do."""

    def __init__(self, loop: ClosedLoop, model: NominalModel, z: Floats, parked: bool = False) -> None:
        """Choose the gain at the resting point z. A body that is `parked` has no gain, and the smallest sets.

        This raises the loop's stride if only that brings a terminal set in sight.
        """
        self._loop, spec = loop, loop.spec
        room, linear = room_at(spec, z), linearised(loop, model, z)
        feedback = bool(spec.allowed.solid.all()) and not parked
        self.timescale = Timescale(linear)
        design = gains.designed(linear, spec.lag, spec.horizon, feedback, loop.stride)
        if not design.sizes and self.timescale.to_cross > loop.stride:
            slower = gains.designed(linear, spec.lag, spec.horizon, feedback, self.timescale.to_cross)
            if slower.sizes:
                design, loop.stride = slower, self.timescale.to_cross
        self._shape, self._sizes = design.shape, design.sizes
        if parked and design.sizes:
            self._sizes = [tuning.SMALLEST_SET * factor for factor in (1, 2, 5)]
        self.gain = np.zeros((len(room), *loop.size))
        self.gain.reshape(len(room), -1)[:, loop.entries] = design.gain * room[:, None]
        self.settle, self.in_sight = design.settle, bool(design.sizes)
        # A parked body is taken to stay where its round ends. In one time constant at full pace, it rolls all its way.
        time_constant = math.ceil(self.settle / -math.log(tuning.SETTLED))
        self._shortest_round = min(time_constant, loop.longest // 2) if parked else 1
        self._held, self._static_gain = loop.entries[linear.held], self.gain.sum(axis=1)
        self._size, self._made, self._z = 0, 0, z.copy()
        self._last: TerminalSet | None = None

    def offset_at(self, z: Floats) -> Floats:
        """Return the offset under which the loop rests at the signals z, and seek later resting points from there."""
        self._z, self._last = z.copy(), None
        return z[self._loop.spec.signals] - self._static_gain @ z

    def turned(self, shift: Floats) -> Floats:
        """Note that the states are now reported with whole turns added, and return what that adds to an offset."""
        self._z[: len(shift)] += shift
        self._last = None
        return -self._static_gain[:, : len(shift)] @ shift

    def _rest(self, model: NominalModel, offset: Floats) -> Floats:
        """Find this offset's resting point by Newton's method. An error only makes the set harder to prove."""
        spec, z = self._loop.spec, self._z.copy()
        free, law = np.r_[self._loop.relevant, spec.signals], self._static_gain - np.eye(len(z))[spec.signals]
        for _ in range(tuning.NEWTON_STEPS if spec.problem.basis.curved else 1):
            change, slopes = steady(self._loop, model, z)
            try:
                step = np.linalg.solve(np.vstack([slopes, law])[:, free], -np.r_[change, offset + law @ z])
            except np.linalg.LinAlgError:
                break
            z[free] += np.where(np.isfinite(step), step, 0)
            if (np.abs(step) <= 1e-6 * (1e-3 + np.abs(z[free]))).all():
                break
        return z

    def _goal(self, rest: Floats, shape: Floats) -> Floats:
        """With T near the inverse of the shape G, |T (w - rest)| <= 1 - |I - T G| proves that w is in the set."""
        rows, center = np.linalg.inv(shape), rest.ravel()[self._held]
        defect = inverse_defect(rows, shape).sum(axis=1).max()
        reach = 1 - defect * (1 + gamma(len(rows))) - gamma(len(rows)) * (np.abs(rows) @ np.abs(center)) - 8 * EPS
        goal = np.zeros((len(rows), rest.size + 2))
        goal[:, self._held], goal[:, -2], goal[:, -1] = rows, rows @ center - reach, rows @ center + reach
        return goal

    def _returns_safely(self, tube: LoopTube) -> bool:
        loop, times = self._loop, tube.states.shape[1] - 1
        return tube.met and loop.allowed_steps(tube, 0) == times == loop.limits.safe_steps(tube.states[:, :-1])

    def _tried(
        self, model_sets: list[NominalModel], offset: Floats, rest: Floats, size: float
    ) -> tuple[TerminalSet, bool]:
        """Return the set of this size, and whether it came back into itself, safely or not."""
        loop, shape = self._loop, np.zeros((rest.size, len(self._held)))
        shape[self._held] = size * self._shape
        goal = self._goal(rest, shape[self._held])
        offsets = np.tile(offset, (min(2 * self.settle + 9, loop.longest), 1))
        tubes = [
            loop.run(model, rest, self.gain, offsets, loop.anywhere, goal, self._shortest_round, shape=shape)
            for model in model_sets
        ]
        states, inputs = (np.abs(bounds - bounds[:, :1].mean(axis=0)).max(axis=(0, 1)) for bounds in tubes[0][:2])
        return TerminalSet(offset, goal, states, inputs, all(map(self._returns_safely, tubes))), tubes[0].met

    def about(self, model_sets: list[NominalModel], offset: Floats) -> TerminalSet:
        """Return the set at which this offset rests. If none is proved, return the smallest one tried, as a guide."""
        if self._last and self._last.proved and (self._last.offset == offset).all():
            return self._last
        z, sizes = self._rest(model_sets[0], offset), self._sizes
        self._made += 1
        self._size = max(self._size - (self._made % tuning.REGROW == 0), 0)
        rest, failures = np.tile(z, (self._loop.size[0], 1)), []
        for at in range(self._size, self._size + min(tuning.SIZES_TRIED, len(sizes))):
            found, returned = self._tried(model_sets, offset.copy(), rest, sizes[at % len(sizes)])
            if found.proved:
                self._size, self._z, self._last = at % len(sizes), z, found
                return found
            failures.append((found, returned))
        return min(failures, key=lambda failure: (not failure[1], failure[0].states.sum()))[0]

    def missed(self) -> None:
        """Note that no policy was found that ends in a terminal set. A smaller one is tried next."""
        self._size = min(self._size + 1, max(len(self._sizes) - 2, 0))
