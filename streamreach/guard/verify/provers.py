"""What is enough for a policy with feedback: that it ends in a terminal set, or failing that, that it stops in time."""

from typing import NamedTuple

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.propose.nominal import Path
from streamreach.guard.propose.programs import Local, knots_for
from streamreach.guard.propose.search import Attempt, lengthened
from streamreach.guard.spec import Situation
from streamreach.guard.verify.closed_loop import ClosedLoop, LoopTube
from streamreach.guard.verify.terminal_sets import TerminalSet, TerminalSets
from streamreach.reach.predictor import box_around
from streamreach.sets.rounding import Floats


class Evidence(NamedTuple):
    tube: LoopTube  # It covers all model sets.
    intended: Floats  # The offsets before trimming.
    settled: bool  # Whether trimming has left the policy near its intended path.
    terminal_set: TerminalSet | None = None
    need: int = 0  # Without a terminal set, the steps for which it has to be safe.
    cut_short: bool = False  # Whether it would need more steps than a proof may have.


def _hull(tubes: list[LoopTube]) -> LoopTube:
    if len(tubes) == 1:
        return tubes[0]
    times = min(tube.states.shape[1] for tube in tubes)
    states = box_around([tube.states[:, :times] for tube in tubes])
    inputs = box_around([tube.inputs[:, :times] for tube in tubes])
    return LoopTube(states, inputs, tubes[0].offsets, all(tube.met for tube in tubes))


def _last_change(offsets: Floats) -> int:
    """Return the step from which the offsets stay as they are; at least one."""
    return int(np.flatnonzero((offsets != offsets[-1]).any(axis=1)).max(initial=0)) + 1


class _Prover:
    def __init__(self, loop: ClosedLoop, terminal_sets: TerminalSets, situation: Situation) -> None:
        self._loop, self._terminal_sets, self._situation = loop, terminal_sets, situation
        self._given = loop.given_from(situation.window)
        self._trims = bool(loop.spec.allowed.solid.all())
        self.limits = loop.wary

    def _run(self, which: int, offsets: Floats, goal: Floats, earliest: int = 1, trim: bool = False) -> LoopTube:
        model_sets, window, gain = self._situation.model_sets, self._situation.window, self._terminal_sets.gain
        return self._loop.run(
            model_sets[which],
            window,
            gain,
            offsets,
            self._given,
            goal,
            earliest,
            (trim and self._trims) * len(model_sets),
        )

    def _allowed(self, plan: Floats, times: int) -> Floats:
        """Return the plan at this length, with an allowed first input.

        Where a limit leaves no room, rounding alone would carry feedback past it. Then there is no gain and no
        trimming, and all offsets are made allowed inputs, just clear of the other limits.
        """
        plan, allowed = lengthened(plan, times), self._loop.spec.allowed
        plan[0] = allowed.near(plan[0], self._situation.before)
        if not self._trims:
            held = allowed.along(plan[1:], plan[0])
            plan[1:] = allowed.along(held + 1e-8 * (allowed.middle - held), plan[0])
        return plan

    def _tube_of(self, base: Attempt, end: TerminalSet | None) -> tuple[Floats, LoopTube]:
        """Return the plan and the tube to linearise about. One that ran away under trimming is run again without."""
        evidence = base.evidence
        if evidence.settled:
            return base.plan, evidence.tube
        return evidence.intended, self._run(0, evidence.intended, end.goal if end else self._loop.no_goal)

    def _path(self, plan: Floats, knots: Floats | None = None) -> Path:
        """Return the nominal path from the present step on."""
        spec, situation = self._loop.spec, self._situation
        signals, response = situation.model_sets[0].path(
            situation.window, self._terminal_sets.gain, plan, self._given.mean(axis=0), knots
        )
        return Path(signals[spec.lag :], response[spec.lag :])

    def _local(self, base: Attempt, knots: Floats, afresh: bool, trusted: int, end: TerminalSet | None) -> Local | None:
        """Linearise about an attempt. After the `trusted` steps, its tube is taken to grow no more."""
        loop, (tried, tube), steps = self._loop, self._tube_of(base, end), len(knots)
        spec, n = loop.spec, loop.spec.problem.states
        known = min(tube.states.shape[1] - 1, trusted, steps)
        if known < 1:
            return None
        plan = tried = lengthened(tried, steps)
        if afresh:
            plan = knots @ tried[knots.argmax(axis=0)]
        path, (lo, hi) = self._path(plan, knots), tube.states[:, 1 : known + 1]
        middle, radii = path.signals[1:, :n] @ loop.lift.T, lengthened(hi / 2 - lo / 2, steps)
        if spec.problem.basis.curved or len(self._situation.model_sets) > 1:  # Then the tube is off centre.
            followed = (self._path(tried[:known]) if afresh else path).signals[1 : known + 1, :n]
            middle += lengthened(lo / 2 + hi / 2 - followed @ loop.lift.T, steps)
        spreads = lengthened((tube.inputs[1, : known + 1] - tube.inputs[0, : known + 1]) / 2, steps)
        spreads[0] = 0
        if end:
            radii[-1] = np.maximum(radii[-1], tuning.REST_CLEARANCE * end.states)
            spreads[-1] = np.maximum(spreads[-1], tuning.REST_CLEARANCE * end.inputs)
        box, response = np.array([middle - radii, middle + radii]), loop.lift @ path.response[1:, :n]
        inputs, input_response = path.signals[:-1, spec.signals], path.response[:-1, spec.signals]
        return Local(plan, knots, box, response, inputs, input_response, spreads, resting=False, stride=loop.stride)

    def _knots(self, steps: int, last: int) -> Floats:
        return knots_for(steps, last, len(self._terminal_sets.gain), bool(self._terminal_sets.gain.any()))


class ToTerminalSet(_Prover):
    """A policy is enough if it is safe until all of its tube is in the terminal set of its last offset."""

    def __init__(self, loop: ClosedLoop, terminal_sets: TerminalSets, situation: Situation) -> None:
        super().__init__(loop, terminal_sets, situation)
        self._span = max(tuning.FIRST_SPAN * loop.stride, 2 * loop.spec.lag)
        # Trimmed feedback alone may swing for long. A program finds a shorter way, so that is not waited for.
        self._length = self._span + 2 * terminal_sets.settle

    def attempt(self, plan: Floats) -> Attempt:
        loop, model_sets = self._loop, self._situation.model_sets
        intended = self._allowed(plan, min(max(len(plan) + 3, self._length), loop.longest))
        terminal_set = self._terminal_sets.about(model_sets, intended[-1])
        tube = self._run(0, intended, terminal_set.goal, 1 if self._trims else _last_change(intended), trim=True)
        entry = tube.states.shape[1] - 1
        offsets = (
            np.concatenate([tube.offsets[:entry], terminal_set.offset[None]]) if tube.met else intended[: len(plan)]
        )
        tubes = [tube]
        for which in range(1, len(model_sets) if tube.met else 0):
            tubes.append(self._run(which, lengthened(offsets, loop.longest), terminal_set.goal, entry))
        safe, standing_off = zip(*map(loop.safe_steps, tubes), strict=True)
        ends = tuple(each.states.shape[1] - 1 if each.met and terminal_set.proved else -1 for each in tubes)
        whole = _hull(tubes)
        evidence = Evidence(whole, intended, tube.met or (tube.offsets == intended).all(), terminal_set)
        steps = np.inf if safe == ends else min(safe)
        return Attempt(offsets, steps, standing_off == ends, whole.states[:, 1:], evidence)

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        settle, longest = self._terminal_sets.settle, self._loop.longest
        most = max(longest - settle, longest // 2)
        span = min(max(self._span, len(base.plan) - settle), most)
        if retry and span == most:
            return None
        span = most if retry else span
        steps = min(max(span + settle, 0 if afresh else len(base.plan)), longest)
        self._length = max(self._length, steps + settle)
        return self._local(base, self._knots(steps, min(span, steps - 1)), afresh, longest, base.evidence.terminal_set)


class ToStop(_Prover):
    """A policy is enough if it stays safe for a horizon after its nominal path has stopped approaching any limit."""

    def __init__(self, loop: ClosedLoop, terminal_sets: TerminalSets, situation: Situation, need: int) -> None:
        """`need` is how many steps the last policy had to be safe for."""
        super().__init__(loop, terminal_sets, situation)
        self._horizon, self._need = max(loop.spec.horizon * loop.stride, 2 * loop.spec.lag), need
        self._longest = min(max(tuning.FINITE * loop.stride, 4 * self._horizon), loop.longest)

    def _approach(self, box: Floats) -> int:
        """Return the step after which, for a horizon, the path nears no limit; or only slowly beside its tube."""
        if box.shape[1] < 2:
            return 0
        walls = self.limits.half_spaces(box[:, 1:], box[:, 1:])
        lo, hi = map(walls.picked, np.diff(box, axis=1))
        nearer, wider = (walls.weights * (lo + hi)).sum(axis=1) / 2, (np.abs(walls.weights) * (hi - lo)).sum(axis=1) / 2
        creep = np.abs(walls.room(box[:, 1:])) / (tuning.CREEP * self._loop.stride)
        approaching = nearer > np.abs(wider) / 10 + creep
        ends = np.r_[0, np.unique(walls.steps[approaching]) + 1]
        return int(ends[np.argmax(np.diff(ends, append=np.inf) > self._horizon)])

    def attempt(self, plan: Floats) -> Attempt:
        loop, steps = self._loop, min(max(len(plan), 2 * self._horizon), self._longest)
        intended = self._allowed(plan, steps + 1)
        first = self._run(0, intended, loop.no_goal, trim=True)
        others = (self._run(which, first.offsets, loop.no_goal) for which in range(1, len(self._situation.model_sets)))
        tube = _hull([first, *others])
        with np.errstate(all="ignore"):
            (safe, wary), wanted = loop.safe_steps(tube), self._approach(tube.states) + self._horizon
        need = min(wanted, self._longest)
        if wary == steps < need < steps + self._horizon:  # It has stopped, but too late to tell.
            return self.attempt(intended[np.minimum(np.arange(need), steps)])
        settled = safe >= need or not self._terminal_sets.gain.any() or (first.offsets == intended).all()
        plan = (first.offsets if settled else intended)[:steps]
        evidence = Evidence(tube, intended, settled, need=need, cut_short=wanted > need)
        return Attempt(plan, safe, wary >= need, tube.states[:, 1:], evidence)

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        if retry and len(base.plan) + self._horizon >= self._longest:
            return None
        tail, trusted = self._horizon // 2, min(base.evidence.need, self._need)
        steps = self._longest if retry else min(max(len(base.plan), self._need + tail), self._longest)
        self._need = max(self._need, base.evidence.need)
        return self._local(base, self._knots(steps, steps - tail - 1), afresh, trusted, None)
