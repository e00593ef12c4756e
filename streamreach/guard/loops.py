"""A plant's closed loop, set up for the compiled forecast: what a policy may look at, and what must be checked."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamreach.guard.central import Central
from streamreach.guard.charge import Charge
from streamreach.guard.walls import drawn_in, lifted, safe_steps, standoffs
from streamreach.learning.problem import Problem
from streamreach.reach import rates
from streamreach.reach.feedback import Loop, Run, close_loop
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Mask

LONGEST = 400  # steps of a policy before its haven, and of a haven's round
WORK = 12_000_000  # about the multiply-adds of the longest proof; a large model gets shorter ones
LEEWAY = 0.05  # of an input's range, which trimming for one lane leaves for the others


class LoopTube(NamedTuple):
    """What one proof has found. Time counts from its start."""

    states: Floats  # (2, times, axes), over the axes of the lifted regions
    inputs: Floats  # (2, times, limits), of what `Allowed.bounds` limit
    offsets: Floats  # as they were after trimming
    met: bool  # whether its goal was met at the last time


def _named(problem: Problem) -> Mask:
    """(states, variables): whether a row's terms have the variable."""
    own = problem.own if problem.theta is None else problem.theta != 0
    return own.astype(int) @ problem.basis.graph.uses[problem.basis.picks] > 0


def influences(charge: Charge) -> Mask:
    """(states, variables): whether the variable can move the next state. Rows that share noise count as one."""
    problem, moves = charge.problem, _named(charge.problem)
    moves[:, : problem.states] |= np.diag(problem.carried)
    moves[:, : problem.states] |= np.count_nonzero(problem.noise.mix) > problem.states
    return moves


def reached(charge: Charge, sources: Iterable[int]) -> Mask:
    """The signals that these can move through the model's terms, themselves included."""
    problem, moves = charge.problem, influences(charge)
    found = np.isin(np.arange(len(problem.basis.signals)), list(sources))
    for _ in range(problem.states):
        found[: problem.states] |= moves[:, found[problem.basis.graph.variables[:, 1]]].any(axis=1)
    return found


def unsteered(charge: Charge, states: Iterable[int]) -> list[str]:
    """Of these states, those that no chosen input reaches."""
    steered = reached(charge, charge.signals)
    return [charge.problem.basis.signals[state] for state in states if not steered[state]]


def _depths(charge: Charge) -> Ints:
    """For each signal, how many samples back it can matter to a region or move a body; -1 if it never does."""
    problem, moves = charge.problem, influences(charge)
    offsets, signals = problem.basis.graph.variables.T
    depths = np.full(len(problem.basis.signals), -1)
    for region in charge.regions:
        depths[np.flatnonzero(region.polytope.A.any(axis=0))] = 0
    for _ in range(problem.states):
        used = moves[depths[: problem.states] >= 0].any(axis=0)
        np.maximum.at(depths, signals[used], -offsets[used])
    if charge.body:
        used = moves[charge.body.pose].any(axis=0) & ~np.isin(signals, charge.body.pose)
        np.maximum.at(depths, signals[used], -offsets[used])
    depths[charge.signals] = np.maximum(depths[charge.signals], int(charge.rate is not None))
    return depths


class Circuit:
    def __init__(self, charge: Charge, spare: int = 0) -> None:
        """A tube gets `spare` more axes, to `aim`."""
        problem, allowed, n = charge.problem, charge.allowed, charge.problem.states
        self.charge, depths = charge, _depths(charge)
        self.regions, self.lift = lifted(charge.regions, n, spare)
        self.wary = self.regions  # the same, less the standoff
        if charge.standoff:
            distances = (standoffs(region, charge.spans, charge.standoff) for region in charge.regions)
            self.wary = list(map(drawn_in, self.regions, distances))
        self.known = charge.known.copy()  # it grows as the plant goes further
        self.size = (charge.lag + 1, len(depths))
        self.relevant = np.flatnonzero(depths[:n] >= 0)  # the states that a region depends on, however indirectly
        live = np.arange(charge.lag, -1, -1)[:, None] <= depths
        live[-1, charge.signals] = False
        self.entries = np.flatnonzero(live)  # of a window: all that matter and are known when the input is chosen
        self.errors = problem.errors[:n].copy()
        probes = np.zeros((len(self.lift) + len(allowed.now), *self.size))
        probes[: len(self.lift), -1, :n] = self.lift
        probes[len(self.lift) :, -1, charge.signals] = allowed.now
        if charge.rate is not None:
            probes[len(self.lift) :, -2, charge.signals] = allowed.before
        rate = np.full(len(allowed.unit), np.inf) if allowed.rate is None else allowed.rate
        precision = 0.0 if allowed.precision is np.float64 else allowed.grain
        noisy, limits = np.flatnonzero(self.errors), np.array([*allowed.inner, rate])
        self._loop = Loop(
            charge.signals,
            noisy,
            self.errors,
            limits,
            probes.reshape(len(probes), -1),
            charge.margin,
            self.known,
            _named(problem).astype(np.int64),
            precision,
        )
        inset = LEEWAY * np.array([2 * allowed.unit, -2 * allowed.unit, -2 * np.minimum(rate, 2 * allowed.unit)])
        self._shared_loop = self._loop._replace(limits=limits + inset)
        growth = len(depths) + len(noisy) + problem.noise.terms.generators.shape[1]
        rows = len(problem.basis.graph.nodes) + 2 * int(problem.own.sum()) + len(self.entries) * len(allowed.unit)
        self.longest = max(min(int((2 * WORK / (growth * rows)) ** 0.5), LONGEST), 2 * charge.horizon, 3 * charge.lag)
        self.no_goal = np.zeros((0, live.size + 2))
        self._no_shape = np.zeros((live.size, 0))
        self.anywhere = np.ascontiguousarray(charge.input_box[:, None])  # for the given inputs

    def learn(self, z: Floats) -> None:
        """The model has learnt from a step at these signals, so it is trusted there."""
        np.minimum(self.known[0], z, out=self.known[0])
        np.maximum(self.known[1], z, out=self.known[1])

    def aim(self, pose: list[int], heading: float) -> None:
        """Point the last two axes forward and left."""
        self.lift[-2:, pose[:2]] = [[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]]
        axes, now = len(self.lift), (self.size[0] - 1) * self.size[1]
        self._loop.probes[axes - 2 : axes, now : now + self.lift.shape[1]] = self.lift[-2:]

    def given_from(self, window: Floats) -> Floats:
        """Where the given inputs can be, from their present values on."""
        charge, now = self.charge, window[-1, self.charge.problem.states :]
        if not charge.given or charge.rate is None:
            return np.concatenate([[[now]] * 2, self.anywhere], axis=1)
        known, boxes = (
            np.full((self.longest + 1, len(now)), np.nan),
            np.zeros(((self.longest + 1) * len(now), 1 + len(now))),
        )
        known[0] = now
        rates.spread(known, 0, known[1], charge.rate, charge.input_box, boxes)
        center, radius = boxes[:, 0].reshape(known.shape), boxes[:, 1:].sum(axis=1).reshape(known.shape)
        ranges = np.array([np.nextafter(center - radius, -np.inf), np.nextafter(center + radius, np.inf)])
        return np.concatenate([ranges[:, :-1], self.anywhere], axis=1)

    def run(
        self,
        lane: Central,
        window: Floats,
        gain: Floats,
        offsets: Floats,
        given: Floats,
        goal: Floats,
        earliest: int = 1,
        trim: int = 0,
        shape: Floats | None = None,
    ) -> LoopTube:
        """`trim` is for how many lanes the offsets are to be moved into the limits. See `Run` for the others."""
        offsets, shape = np.array(offsets, order="C"), self._no_shape if shape is None else shape
        run = Run(window.ravel(), shape, gain.reshape(len(gain), -1), offsets, given, trim > 0, goal, earliest)
        ranges, last, met = close_loop(lane.task.handle, self._shared_loop if trim > 1 else self._loop, run)
        axes = len(self.lift)
        return LoopTube(ranges[:, : last + 1, :axes], ranges[:, : last + 1, axes:], offsets, met)

    def allowed_steps(self, tube: LoopTube, first: int) -> int:
        """The first time, from `first` on, at which an input may pass a limit. The last time does not count.

        Limits that leave no room are not checked here. With such there is no gain, and offsets are held to them.
        """
        (lo, hi), (least, most) = tube.inputs[:, first:-1], self.charge.allowed.bounds
        kept = ((least <= lo) & (hi <= most) | ~self.charge.allowed.solid).all(axis=1)
        return first + (len(kept) if kept.all() else int(kept.argmin()))

    def safe_steps(self, tube: LoopTube) -> tuple[int, int]:
        """Of a policy whose first input is allowed: those that are safe, and those that also keep the standoff."""
        states, allowed = np.ascontiguousarray(tube.states[:, 1:]), self.allowed_steps(tube, 1)
        wary = safe_steps(self.wary, states)
        safe = wary if self.wary is self.regions or wary == states.shape[1] else safe_steps(self.regions, states)
        return min(safe, allowed), min(wary, allowed)
