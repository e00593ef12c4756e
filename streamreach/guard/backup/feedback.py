"""The planner with feedback. It keeps a gain and the last policy's offsets, and aims for a policy that lasts."""

import math

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.causes import Cause, Reason
from streamreach.guard.certificate import Policy
from streamreach.guard.propose.linear import resting_point
from streamreach.guard.propose.search import Attempt, Search, lengthened, starting_with
from streamreach.guard.spec import Aim, FilterSpec, Proposal, Situation
from streamreach.guard.verify.closed_loop import ClosedLoop
from streamreach.guard.verify.influence import unsteered
from streamreach.guard.verify.provers import ToStop, ToTerminalSet
from streamreach.guard.verify.terminal_sets import TerminalSets
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns


class FeedbackPlanner:
    def __init__(self, spec: FilterSpec, trusted: Floats | None = None) -> None:
        self._spec, self._loop = spec, ClosedLoop(spec, trusted)
        self._angles = np.flatnonzero(spec.problem.angles).tolist()
        self._normals = np.vstack([np.zeros((0, spec.problem.states)), *(region.polytope.A for region in spec.regions)])
        loose = unsteered(spec, self._loop.relevant)
        self._no_terminal_set = Cause.UNSTEERED.reason(" or ".join(loose)) if loose else Cause.TOO_WIDE.reason()
        self._terminal_sets: TerminalSets | None = None
        self._premises: tuple[object, int] = None, 0  # The epoch and the transitions that the gain was chosen with.
        self._x = np.zeros(spec.problem.states)
        self._search: Search | None = None  # The last one.
        self.forget()

    def forget(self) -> None:
        self._last: Attempt | None = None
        self._found: Attempt | None = None
        self._elapsed = 0  # Steps since the last policy was adopted.
        self._misses = 0  # Searches for a lasting policy that have failed in a row.
        self._pause = 0  # Steps until the next of those, unless it is urgent.
        self._stale = 0  # Steps without a lasting policy under this gain.
        self._overruling = 0  # Steps for which the last policy, which overruled the wish, is followed without a search.
        self._timed = 0  # Steps until the stride is looked at again.

    def advance(self) -> None:
        self._elapsed, self._stale = self._elapsed + 1, self._stale + 1
        self._pause, self._overruling, self._timed = self._pause - 1, self._overruling - 1, self._timed - 1

    def adopt(self) -> None:
        self._last, self._elapsed = self._found, 0

    def rechecked(self, policy: Policy, situation: Situation) -> Policy:
        """The check covers two horizons, which is enough to certify a command."""
        loop, window = self._loop, situation.window
        if policy.gain is None:
            return policy._replace(steps=0)
        offsets = lengthened(policy.offsets, int(min(policy.steps, 2 * self._spec.horizon)) + 1)
        given = loop.given_from(window)
        tubes = (loop.run(model, window, policy.gain, offsets, given, loop.no_goal) for model in situation.model_sets)
        return policy._replace(offsets=offsets, steps=min(loop.safe_steps(tube)[0] for tube in tubes))

    def _needs_new_gain(self, situation: Situation) -> bool:
        """Return whether the model set has changed much since the gain was chosen, or that has long been of no use."""
        (epoch, transitions), kept = self._premises, self._terminal_sets
        if not kept or situation.epoch != epoch or situation.transitions >= 2 * transitions + 10:
            return True
        learning = not kept.in_sight and situation.transitions > 1.1 * transitions
        return learning or self._stale >= tuning.STALE_GAIN * self._loop.stride

    def _choose_gain(self, situation: Situation) -> TerminalSets:
        model, old, stride = situation.model_sets[0], self._terminal_sets, self._loop.stride
        same_epoch = situation.epoch == self._premises[0]
        z = resting_point(self._loop, model, situation.window[-1, : len(self._x)])
        self._terminal_sets = new = TerminalSets(self._loop, model, z)
        if not (old and same_epoch and stride == self._loop.stride) or old.gain.any() or new.gain.any():
            self.forget()  # The offsets of the last policy mean nothing under another gain.
        self._premises, self._stale = (situation.epoch, situation.transitions), 0
        return new

    def _stride_to_stop(self, terminal_sets: TerminalSets, situation: Situation) -> int:
        """Return the stride that the plant's present speed needs. Speed changes slowly, so few steps look at it.

        Without a terminal set the linearisation says little, as of a parked rover that cannot move sideways. The
        stride then only doubles, and only after a proof that was cut short.
        """
        stride, found = self._loop.stride, self._found
        cut_short = bool(found and found.enough and found.evidence.cut_short)
        if self._timed > 0 or not (terminal_sets.in_sight or cut_short) or not terminal_sets.timescale.can_grow(stride):
            return 1
        self._timed, window = tuning.BRIEF, situation.window.copy()
        window[-1, self._spec.signals] = self._spec.allowed.middle
        change = situation.model_sets[0].step(window)[0] - window[-1, : len(self._x)]
        needed = terminal_sets.timescale.to_stop(self._normals @ change)
        return needed if terminal_sets.in_sight else min(needed, 2 * stride)

    def _terminal_sets_for(self, situation: Situation) -> TerminalSets:
        x, kept = situation.window[-1, : len(self._x)], self._terminal_sets
        if situation.epoch != self._premises[0]:
            self._loop.stride = 1
        if not kept or self._needs_new_gain(situation):
            kept = self._choose_gain(situation)
        elif self._angles:
            self._follow_turns(kept, whole_turns(x - self._x) * self._spec.problem.angles)
        self._x = x.copy()
        stride = self._stride_to_stop(kept, situation)
        if stride > self._loop.stride:
            self._loop.stride = stride
            kept = self._choose_gain(situation)
        return kept

    def _follow_turns(self, terminal_sets: TerminalSets, shift: Floats) -> None:
        """Move the last policy along with angles that are now reported with whole turns added."""
        if shift.any():
            change, last = terminal_sets.turned(shift), self._last
            self._last = last and last._replace(plan=last.plan + change, box=last.box + self._loop.lift @ shift)

    def _holding(self, gain: Floats, situation: Situation, offsets: Floats) -> Floats:
        """Return the plan of a policy that has these offsets from now on. Its first row is the input itself."""
        u = offsets[0] + gain.reshape(len(gain), -1) @ situation.window.ravel()
        return starting_with(u, offsets if len(offsets) > 1 else offsets[[0, 0]])

    def _resting(self, terminal_sets: TerminalSets, situation: Situation) -> Floats:
        z = resting_point(self._loop, situation.model_sets[0], self._x)
        return self._holding(terminal_sets.gain, situation, terminal_sets.offset_at(z)[None])

    def _start(self, terminal_sets: TerminalSets, situation: Situation, usable: bool) -> tuple[Floats, Floats | None]:
        """Return the last policy from now on and its tube, or else a policy that comes to rest nearby."""
        if not (self._last and usable):
            return self._resting(terminal_sets, situation), None
        plan, box = self._last.plan, self._last.box
        if self._elapsed:
            plan = self._holding(terminal_sets.gain, situation, plan[min(self._elapsed, len(plan) - 1) :])
        return plan, box[:, min(self._elapsed, box.shape[1] - 1) :] if box.shape[1] else None

    def _to_terminal_set(self, terminal_sets: TerminalSets, situation: Situation) -> Attempt:
        prover, stride = ToTerminalSet(self._loop, terminal_sets, situation), self._loop.stride
        self._search = Search(prover, self._spec.allowed, situation.wish, situation.before)
        start = self._start(terminal_sets, situation, bool(self._last and self._last.steps == math.inf))
        best = self._search.run(*start, settle=bool(self._spec.standoff))
        if best.steps == math.inf:
            self._misses = self._stale = 0
        else:
            terminal_sets.missed()
            self._misses, self._pause = self._misses + 1, stride * min(2**self._misses // 2, tuning.LONGEST_PAUSE)
        if stride > 1:
            wish = self._spec.allowed.near(situation.wish, situation.before)
            self._overruling = 0 if best.steps == math.inf and (best.plan[0] == wish).all() else stride
        return best

    def _to_stop(self, terminal_sets: TerminalSets, situation: Situation) -> Attempt:
        allowed, last = self._spec.allowed, self._last
        finite = last and last.enough and last.steps < math.inf
        need = last.evidence.need if last and finite else 2 * self._spec.horizon * self._loop.stride
        prover = ToStop(self._loop, terminal_sets, situation, need)
        self._search = Search(prover, allowed, situation.wish, situation.before)

        def plain_plans() -> list[Floats]:
            """Return the plan that comes to rest; and without feedback, each input at each of its limits."""
            resting = self._resting(terminal_sets, situation)
            axes = () if terminal_sets.gain.any() else np.eye(len(allowed.unit), dtype=bool)
            return [resting, *(np.where(axis, side, resting) for axis in axes for side in allowed.inner)]

        return self._search.run(*self._start(terminal_sets, situation, True), plain_plans)

    def propose(self, situation: Situation, aim: Aim) -> Proposal:
        spec = self._spec
        if not len(self._loop.relevant):  # No region limits any state, so every input is safe for all time.
            plan = spec.allowed.near(situation.wish, situation.before)[None].repeat(2, axis=0)
            gain = np.zeros((plan.shape[1], *situation.window.shape))
            return Proposal(Policy(plan, math.inf, True, spec.given, gain, situation.window), plan)
        try:
            with np.errstate(all="ignore"):  # What is not finite passes no check.
                return self._searched(situation, aim)
        except np.linalg.LinAlgError:
            self._terminal_sets = self._found = None
            return self._nothing(situation, self._no_terminal_set)

    def _nothing(self, situation: Situation, reason: Reason) -> Proposal:
        plan = self._spec.allowed.near(situation.wish, situation.before)[None]
        policy = Policy(plan, 0, False, self._spec.given)
        return Proposal(policy, plan, reason, self, self._search.risk if self._search else None)

    def _searched(self, situation: Situation, aim: Aim) -> Proposal:
        spec, terminal_sets, best = self._spec, self._terminal_sets_for(situation), None
        # At a high sample rate a policy that overrules the wish is followed for a stride, as little changes meanwhile.
        due = self._overruling <= 0 if aim is Aim.LASTING else self._pause <= 0
        if terminal_sets.in_sight and due:
            best = self._to_terminal_set(terminal_sets, situation)
        reason: Reason = ()
        if not (best and best.steps == math.inf):
            reason = Cause.NO_WAY.reason() if terminal_sets.in_sight else self._no_terminal_set
        if reason and aim is Aim.BEST:
            best = self._to_stop(terminal_sets, situation)
            if best.steps < best.evidence.need:
                reason += Cause.NO_STOP.reason()
            elif best.evidence.cut_short:
                reason += Cause.CUT_SHORT.reason(best.evidence.need)
        if best is None:
            return self._nothing(situation, reason)
        self._found, tube = best, best.evidence.tube
        offsets = best.plan if best.steps == math.inf else tube.offsets[: max(int(best.steps), 1)]
        published = max(min(tube.inputs.shape[1] - 1, spec.horizon), 1)
        lo, hi = tube.inputs[:, :published, : offsets.shape[1]]
        inputs = (lo + hi) / 2
        inputs[0] = offsets[0]
        enough = best.steps == math.inf or best.steps >= best.evidence.need > 0
        policy = Policy(offsets, best.steps, enough, spec.given, terminal_sets.gain, situation.window, self._angles)
        return Proposal(policy, inputs, reason, self, self._search.risk if self._search else None)
