"""Enclose all that a plant can do under a policy with feedback. reach/feedback.py has the compiled arithmetic."""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.guard import tuning
from streamreach.guard.propose.nominal import NominalModel
from streamreach.guard.spec import FilterSpec
from streamreach.guard.verify.influence import depths_of, variables_used
from streamreach.guard.verify.limits import Limits, standoffs
from streamreach.reach import rates
from streamreach.reach.feedback import Loop, Run, close_loop, close_loop_in_segments
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask


class LoopTube(NamedTuple):
    """The bounds that one proof has found. Time counts from its start."""

    states: Floats  # (2, times, axes), over the axes of the lifted limits.
    inputs: Floats  # (2, times, limits), of the quantities that `InputSet.bounds` limit.
    offsets: Floats  # The policy's offsets, after trimming has moved them into the input set.
    met: bool  # Whether the goal was met at the last time.


@leaf
def first_beyond(ranges: Floats, bounds: Floats, checked: Mask, first: int) -> int:
    """Return the first time, from `first` on and before the last, at which a checked range may pass its bounds."""
    for time in range(first, ranges.shape[1] - 1):
        for row in range(len(checked)):
            if checked[row] and not (bounds[0, row] <= ranges[0, time, row] and ranges[1, time, row] <= bounds[1, row]):
                return time
    return max(first, ranges.shape[1] - 1)


class ClosedLoop:
    def __init__(self, spec: FilterSpec, trusted: Floats | None = None, spare: int = 0) -> None:
        """The noise bound is taken to grow beyond the `trusted` ranges of the signals, which their owner may widen.

        A tube gets `spare` more axes, for `aim`.
        """
        problem, allowed, n = spec.problem, spec.allowed, spec.problem.states
        self.spec, depths = spec, depths_of(spec)
        self.stride = 1  # Its owner raises this for a plant that is sampled fast.
        self.limits, self.lift = Limits.lifted(spec.regions, n, spare)
        self.wary = self.limits  # The same limits, less the standoff.
        if spec.standoff:
            self.wary = self.limits.drawn_in([standoffs(region, spec.spans, spec.standoff) for region in spec.regions])
        self.size = (spec.lag + 1, len(depths))  # Of a window.
        self.relevant = np.flatnonzero(depths[:n] >= 0)  # The states that a region depends on, however indirectly.
        live = np.arange(spec.lag, -1, -1)[:, None] <= depths
        live[-1, spec.signals] = False
        self.entries = np.flatnonzero(live)  # Those of a window that matter, and are known when the input is chosen.
        self.errors = spec.margin * problem.errors[:n]
        probes = np.zeros((len(self.lift) + len(allowed.now), *self.size))
        probes[: len(self.lift), -1, :n] = self.lift
        probes[len(self.lift) :, -1, spec.signals] = allowed.now
        if spec.rate is not None:
            probes[len(self.lift) :, -2, spec.signals] = allowed.before
        rate = np.full(len(allowed.unit), np.inf) if allowed.rate is None else allowed.rate
        self._loop = Loop(
            chosen=spec.signals,
            noisy=np.flatnonzero(self.errors),
            errors=self.errors,
            limits=np.array([*allowed.inner, rate]),
            probes=probes.reshape(len(probes), -1),
            margin=spec.margin,
            known=spec.known if trusted is None else trusted,
            uses=variables_used(problem).astype(np.int64),
            precision=0.0 if allowed.precision is np.float64 else allowed.grain,
        )
        ranges = 2 * allowed.unit
        inset = tuning.TRIM_LEEWAY * np.array([ranges, -ranges, -2 * np.minimum(rate, ranges)])
        self._shared_loop = self._loop._replace(limits=self._loop.limits + inset)
        growth = len(depths) + len(self._loop.noisy) + problem.noise.terms.generators.shape[1]
        rows = len(problem.basis.graph.nodes) + 2 * int(problem.term_mask.sum()) + len(self.entries) * len(allowed.unit)
        self._affordable = min(int((2 * tuning.PROOF_WORK / (growth * rows)) ** 0.5), tuning.LONGEST)
        self.no_goal = np.zeros((0, live.size + 2))
        self._no_shape = np.zeros((live.size, 0))
        self.anywhere = np.ascontiguousarray(spec.input_box[:, None])  # Where given inputs can be in the long run.

    @property
    def longest(self) -> int:
        """Return the most steps of one proof."""
        return max(self._affordable * self.stride, 2 * self.spec.horizon, 3 * self.spec.lag)

    def aim(self, pose: list[int], heading: float) -> None:
        """Point the last two axes forward and left."""
        self.lift[-2:, pose[:2]] = [[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]]
        axes, now = len(self.lift), (self.size[0] - 1) * self.size[1]
        self._loop.probes[axes - 2 : axes, now : now + self.lift.shape[1]] = self.lift[-2:]

    def given_from(self, window: Floats) -> Floats:
        """Return where the given inputs can be at each step, from their present values on."""
        spec, now = self.spec, window[-1, self.spec.problem.states :]
        if not spec.given or spec.rate is None:
            ranges = np.empty((2, 1 + self.anywhere.shape[1], len(now)))
            ranges[:, 0], ranges[:, 1:] = now, self.anywhere
            return ranges
        known = np.full((self.longest + 1, len(now)), np.nan)
        known[0], boxes = now, np.zeros((known.size, 1 + len(now)))
        rates.spread(known, 0, known[1], spec.rate, spec.input_box, boxes)
        center, radius = boxes[:, 0].reshape(known.shape), boxes[:, 1:].sum(axis=1).reshape(known.shape)
        ranges = np.array([np.nextafter(center - radius, -np.inf), np.nextafter(center + radius, np.inf)])
        return np.concatenate([ranges[:, :-1], self.anywhere], axis=1)

    def run(
        self,
        model: NominalModel,
        window: Floats,
        gain: Floats,
        offsets: Floats,
        given: Floats,
        goal: Floats,
        earliest: int = 1,
        trim: int = 0,
        shape: Floats | None = None,
    ) -> LoopTube:
        """Return the tube for the whole set about this model. `Run` explains most arguments.

        `trim` is the number of model sets for which the offsets are to be moved into the input set.
        """
        offsets, shape = np.array(offsets, order="C"), self._no_shape if shape is None else shape
        run = Run(window.ravel(), shape, gain.reshape(len(gain), -1), offsets, given, trim > 0, goal, earliest)
        loop = self._shared_loop if trim > 1 else self._loop
        if self.stride > 1:
            segment = max(tuning.SEGMENT, 4 * self.size[0])
            ranges, last, met = close_loop_in_segments(model.task.handle, loop, run, segment)
        else:
            ranges, last, met = close_loop(model.task.handle, loop, run)[:3]
        axes = len(self.lift)
        return LoopTube(ranges[:, : last + 1, :axes], ranges[:, : last + 1, axes:], offsets, met)

    def allowed_steps(self, tube: LoopTube, first: int) -> int:
        """Return the first time, from `first` on, at which an input may pass a limit. The last time does not count.

        Limits that leave no room are not checked here. With such there is no gain, and offsets are held to them.
        """
        return int(first_beyond(tube.inputs, self.spec.allowed.bounds, self.spec.allowed.solid, first))

    def safe_steps(self, tube: LoopTube) -> tuple[int, int]:
        """Return how many steps are safe, and how many also keep the standoff. The first input must be allowed."""
        states, allowed = np.ascontiguousarray(tube.states[:, 1:]), self.allowed_steps(tube, 1)
        wary = self.wary.safe_steps(states)
        safe = wary if self.wary is self.limits or wary == states.shape[1] else self.limits.safe_steps(states)
        return min(safe, allowed), min(wary, allowed)
