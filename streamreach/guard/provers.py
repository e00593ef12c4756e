"""What is enough for a policy with feedback: that it ends in a haven, or failing that, that it stops in time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamreach.guard.central import Path
from streamreach.guard.charge import Present
from streamreach.guard.havens import Haven, Havens
from streamreach.guard.loops import Circuit, LoopTube
from streamreach.guard.programs import Local, knots_for
from streamreach.guard.search import Attempt, lengthened
from streamreach.guard.walls import walls_of
from streamreach.reach.predictor import box_around
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats

SPAN = 40  # steps within which a program first tries to stop
FINITE = 100  # most steps of a policy without a haven, unless the horizon is long
ROOMIER = 1.15  # times a haven's reach, by which a program keeps its resting point from the limits
CREEP = 200  # steps: a limit that would take longer to reach is not being approached


class Evidence(NamedTuple):
    tube: LoopTube  # its ranges cover all lanes
    intended: Floats  # the offsets before trimming
    settled: bool  # whether trimming has left it near the intended path
    haven: Haven | None = None
    need: int = 0  # steps


def _hull(tubes: list[LoopTube]) -> LoopTube:
    if len(tubes) == 1:
        return tubes[0]
    times = min(tube.states.shape[1] for tube in tubes)
    states = box_around([tube.states[:, :times] for tube in tubes])
    inputs = box_around([tube.inputs[:, :times] for tube in tubes])
    return LoopTube(states, inputs, tubes[0].offsets, all(tube.met for tube in tubes))


def _last_change(offsets: Floats) -> int:
    """The step from which they stay as they are, or the first."""
    return int(np.flatnonzero((offsets != offsets[-1]).any(axis=1)).max(initial=0)) + 1


class _Prover:
    def __init__(self, circuit: Circuit, havens: Havens, present: Present) -> None:
        self._circuit, self._havens, self._present = circuit, havens, present
        self._given = circuit.given_from(present.window)
        self._trims = bool(circuit.charge.allowed.solid.all())
        self.regions: Sequence[Region] = circuit.wary

    def _run(self, lane: int, offsets: Floats, goal: Floats, earliest: int = 1, trim: bool = False) -> LoopTube:
        lanes, window, gain = self._present.lanes, self._present.window, self._havens.gain
        return self._circuit.run(
            lanes[lane], window, gain, offsets, self._given, goal, earliest, (trim and self._trims) * len(lanes)
        )

    def _allowed(self, plan: Floats, times: int) -> Floats:
        """With an allowed first input. Where a limit leaves no room, rounding alone would carry feedback past it.

        Then there is no gain and no trimming, and all offsets are allowed inputs, just clear of the other limits.
        """
        plan, allowed = lengthened(plan, times), self._circuit.charge.allowed
        plan[0] = allowed.near(plan[0], self._present.before)
        if not self._trims:
            held = allowed.along(plan[1:], plan[0])
            plan[1:] = allowed.along(held + 1e-8 * (allowed.middle - held), plan[0])
        return plan

    def _tube_of(self, base: Attempt, end: Haven | None) -> tuple[Floats, LoopTube]:
        """A loop that has run away under trimmed inputs says nothing, so that is run again without."""
        evidence = base.evidence
        if evidence.settled:
            return base.plan, evidence.tube
        return evidence.intended, self._run(0, evidence.intended, end.goal if end else self._circuit.no_goal)

    def _path(self, plan: Floats, knots: Floats | None = None) -> Path:
        """From now on, and by changes of half an input's range."""
        charge, present = self._circuit.charge, self._present
        signals, response = present.lanes[0].path(
            present.window, self._havens.gain, plan, self._given.mean(axis=0), knots
        )
        return Path(signals[charge.lag :], response[charge.lag :])

    def _local(self, base: Attempt, knots: Floats, afresh: bool, trusted: int, end: Haven | None) -> Local | None:
        """After the `trusted` steps, the tube is taken to grow no more."""
        circuit, (tried, tube), steps = self._circuit, self._tube_of(base, end), len(knots)
        charge, n = circuit.charge, circuit.charge.problem.states
        if (known := min(tube.states.shape[1] - 1, trusted, steps)) < 1:
            return None
        plan = tried = lengthened(tried, steps)
        if afresh:
            plan = knots @ tried[knots.argmax(axis=0)]
        path, (lo, hi) = self._path(plan, knots), tube.states[:, 1 : known + 1]
        middle, radii = path.signals[1:, :n] @ circuit.lift.T, lengthened(hi / 2 - lo / 2, steps)
        if charge.problem.basis.curved or len(self._present.lanes) > 1:  # then the tube is not about the central path
            followed = (self._path(tried[:known]) if afresh else path).signals[1 : known + 1, :n]
            middle += lengthened(lo / 2 + hi / 2 - followed @ circuit.lift.T, steps)
        spreads = lengthened((tube.inputs[1, : known + 1] - tube.inputs[0, : known + 1]) / 2, steps)
        spreads[0] = 0
        if end:
            radii[-1] = np.maximum(radii[-1], ROOMIER * end.states)
            spreads[-1] = np.maximum(spreads[-1], ROOMIER * end.inputs)
        box, response = np.array([middle - radii, middle + radii]), circuit.lift @ path.response[1:, :n]
        inputs, input_response = path.signals[:-1, charge.signals], path.response[:-1, charge.signals]
        return Local(plan, knots, box, response, inputs, input_response, spreads, resting=False)

    def _knots(self, steps: int, last: int) -> Floats:
        return knots_for(steps, last, len(self._havens.gain), bool(self._havens.gain.any()))


class ToHaven(_Prover):
    """A policy is enough if it is safe until all of its tube is in the haven of its last offset."""

    def __init__(self, circuit: Circuit, havens: Havens, present: Present) -> None:
        super().__init__(circuit, havens, present)
        self._span = max(SPAN, 2 * circuit.charge.lag)
        # Trimmed feedback alone may swing for long. A program finds a shorter way, so that is not waited for.
        self._length = self._span + 2 * havens.settle

    def attempt(self, plan: Floats) -> Attempt:
        circuit, lanes = self._circuit, self._present.lanes
        intended = self._allowed(plan, min(max(len(plan) + 3, self._length), circuit.longest))
        haven = self._havens.about(lanes, intended[-1])
        tube = self._run(0, intended, haven.goal, 1 if self._trims else _last_change(intended), trim=True)
        entry = tube.states.shape[1] - 1
        offsets = np.concatenate([tube.offsets[:entry], haven.offset[None]]) if tube.met else intended[: len(plan)]
        tubes = [tube]
        for lane in range(1, len(lanes) if tube.met else 0):
            tubes.append(self._run(lane, lengthened(offsets, circuit.longest), haven.goal, entry))
        counts = np.array([circuit.safe_steps(own) for own in tubes])
        ends = [[own.states.shape[1] - 1 if own.met and haven.proved else -1] for own in tubes]
        lasts, wary = (counts == ends).all(axis=0).tolist()
        evidence = Evidence(whole := _hull(tubes), intended, tube.met or (tube.offsets == intended).all(), haven)
        return Attempt(offsets, np.inf if lasts else int(counts[:, 0].min()), wary, whole.states[:, 1:], evidence)

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        settle, longest = self._havens.settle, self._circuit.longest
        most = max(longest - settle, longest // 2)
        span = min(max(self._span, len(base.plan) - settle), most)
        if retry and span == most:
            return None
        span = most if retry else span
        steps = min(max(span + settle, 0 if afresh else len(base.plan)), longest)
        self._length = max(self._length, steps + settle)
        return self._local(base, self._knots(steps, min(span, steps - 1)), afresh, longest, base.evidence.haven)


class ToStop(_Prover):
    """A policy is enough if it stays safe for a horizon after its central path has stopped approaching any limit."""

    def __init__(self, circuit: Circuit, havens: Havens, present: Present, need: int) -> None:
        """`need` is how many steps the last policy had to be safe for."""
        super().__init__(circuit, havens, present)
        self._horizon, self._need = max(circuit.charge.horizon, 2 * circuit.charge.lag), need
        self._longest = min(max(FINITE, 4 * self._horizon), circuit.longest)

    def _approach(self, box: Floats) -> int:
        """The steps after which, for a horizon, the path comes no nearer to any limit; or slowly, beside its tube."""
        if box.shape[1] < 2:
            return 0
        walls = walls_of(self.regions, box[:, 1:], box[:, 1:])
        lo, hi = np.diff(box, axis=1)[:, walls.steps]
        nearer, wider = (walls.normals * (lo + hi)).sum(axis=1) / 2, (np.abs(walls.normals) * (hi - lo)).sum(axis=1) / 2
        approaching = nearer > np.abs(wider) / 10 + np.abs(walls.room(box[:, 1:])) / CREEP
        ends = np.r_[0, np.unique(walls.steps[approaching]) + 1]
        return int(ends[np.argmax(np.diff(ends, append=np.inf) > self._horizon)])

    def attempt(self, plan: Floats) -> Attempt:
        circuit, steps = self._circuit, min(max(len(plan), 2 * self._horizon), self._longest)
        intended = self._allowed(plan, steps + 1)
        first = self._run(0, intended, circuit.no_goal, trim=True)
        others = (self._run(lane, first.offsets, circuit.no_goal) for lane in range(1, len(self._present.lanes)))
        tube = _hull([first, *others])
        with np.errstate(all="ignore"):
            (safe, wary), need = (
                circuit.safe_steps(tube),
                min(self._approach(tube.states) + self._horizon, self._longest),
            )
        if wary == steps < need < steps + self._horizon:  # it has stopped, but too late to tell
            return self.attempt(intended[np.minimum(np.arange(need), steps)])
        settled = safe >= need or not self._havens.gain.any() or (first.offsets == intended).all()
        plan = (first.offsets if settled else intended)[:steps]
        return Attempt(plan, safe, wary >= need, tube.states[:, 1:], Evidence(tube, intended, settled, need=need))

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        if retry and len(base.plan) + self._horizon >= self._longest:
            return None
        tail, trusted = self._horizon // 2, min(base.evidence.need, self._need)
        steps = self._longest if retry else min(max(len(base.plan), self._need + tail), self._longest)
        self._need = max(self._need, base.evidence.need)
        return self._local(base, self._knots(steps, steps - tail - 1), afresh, trusted, None)
