"""One step's search for a policy that is enough. A `Prover` says what is enough. These are tried in turn:

1. The wish, followed by the rest of the last policy. That usually settles it.
2. A program on the linearisation proposes a policy, which is tried in turn; a few times over.
3. Failing that, the same from the last policy, and then policies on the way from it to the last proposal.
4. Failing that, the policy that passes the limits least.

Whatever a solver returns, or raises, is only a proposal.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.inputs import InputSet
from streamreach.guard.propose.programs import Local, Program
from streamreach.guard.verify.limits import Limits, Risk
from streamreach.sets.rounding import Floats


class Attempt(NamedTuple):
    plan: Floats  # The first input, and then the offsets, of which the last repeats.
    steps: float  # For how many its tube keeps every region safe.
    enough: bool
    box: Floats  # Its tube.
    evidence: Any  # What else the prover has found.


class Prover(Protocol):
    limits: Limits

    def attempt(self, plan: Floats) -> Attempt:
        """Try to prove this plan safe, after moving it into the input set."""

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        """Linearise about an attempt; if `afresh`, without the kinks that earlier steps have left between the knots.

        A `retry` follows a program without a solution. It gets more freedom, or None if there is no more to give.
        """


@contextmanager
def _proposing() -> Iterator[None]:
    """A solver's fault must cost no more than nearness to the wish."""
    with suppress(Exception), np.errstate(all="ignore"):
        yield


def lengthened(rows: Floats, count: int) -> Floats:
    """Return that many rows, with the last repeated as needed."""
    return rows.take(np.arange(count), axis=0, mode="clip")


def starting_with(u: Floats, plan: Floats) -> Floats:
    return np.concatenate([u[None], plan[1:]])


class Search:
    def __init__(self, prover: Prover, allowed: InputSet, wish: Floats, before: Floats | None) -> None:
        self._prover, self._allowed, self._wish, self._before = prover, allowed, wish, before
        self._wished: Attempt | None = None

    def risk(self) -> Risk | None:
        """Say what the wish, followed by the last policy, would have put at risk."""
        return self._prover.limits.risk(self._wished.box) if self._wished else None

    def _attempt(self, plan: Floats) -> Attempt:
        """Try a plan, after taking the solver's rounding out of its first input.

        An input that is only on or off cannot follow the wish in part, so any change to it is a whole one.
        """
        allowed, change = self._allowed, plan[0] - self._wish
        same = np.abs(change) <= tuning.SAME_INPUT * allowed.unit
        first = np.where(allowed.on_off, np.where(change > 0, allowed.hi, allowed.lo), plan[0])
        return self._prover.attempt(starting_with(np.where(same, self._wish, first), plan))

    def _program(self, base: Attempt, guide: Floats | None, afresh: bool, retry: bool = False) -> Program | None:
        local = self._prover.local(base, afresh, retry)
        if local is None:
            return None
        walls = self._prover.limits.half_spaces(local.box, local.box if guide is None else guide)
        return Program(self._allowed, local, self._before, walls)

    def _nearest(self, base: Attempt, guide: Floats | None, afresh: bool, at: int) -> Floats | None:
        for retry in (False, True):
            program = self._program(base, guide, afresh, retry)
            plan = program.nearest(self._wish, tuning.CAUTIONS[at], tuning.OVERSHOOT if at else 1) if program else None
            if plan is not None:
                return plan
        return None

    def _improved(self, base: Attempt, guide: Floats | None, afresh: bool) -> Attempt:
        """Return the first proposal that is enough, or else the last."""
        with _proposing():
            for at, caution in enumerate(tuning.CAUTIONS):
                plan = self._nearest(base, guide, afresh, at)
                if plan is None:
                    break
                near = (np.abs(plan[0] - self._wish) <= tuning.SNAP * self._allowed.unit).all()
                if near and caution < tuning.CAUTIONS[-1]:
                    plan[0] = self._wish
                base = self._attempt(plan)
                if base.enough:
                    break
        return base

    def _onwards(self, kept: Attempt, guide: Floats | None) -> Attempt:
        """Go from a policy that is enough towards a program's proposal, for as far as it stays enough."""
        with _proposing():
            plan = self._nearest(kept, guide, True, 0)
            if plan is not None:
                near = (np.abs(plan[0] - self._wish) <= tuning.SNAP * self._allowed.unit).all()
                found = self._attempt(starting_with(self._wish, plan) if near else plan)
                return found if found.enough else self._towards(kept, plan)
        return kept

    def _gentlest(self, base: Attempt) -> Attempt:
        with _proposing():
            for _ in range(2):
                program = self._program(base, None, True)
                plan = program.least_harmful(self._wish) if program else None
                if plan is None:
                    break
                base = self._attempt(plan)
        return base

    def _towards(self, kept: Attempt, plan: Floats) -> Attempt:
        """Move from a policy that is enough towards this plan, for as far as it stays enough."""
        for _ in range(tuning.BISECTIONS):
            steps = max(len(plan), len(kept.plan))
            half = (lengthened(kept.plan, steps) + lengthened(plan, steps)) / 2
            middle = self._attempt(half)
            kept, plan = (middle, plan) if middle.enough else (kept, half)
        return kept

    def run(
        self,
        last: Floats,
        guide: Floats | None,
        others: Callable[[], list[Floats]] = list,
        settle: bool = True,
        from_last: bool = False,
    ) -> Attempt:
        """Return the best policy found.

        `last` is the last policy from now on, `guide` is its tube, and `others` gives plain plans that are worth a
        try. Where nothing is enough, it looks for the least harm only if it is to `settle` for less. The first program
        starts `from_last` where the wish's own tube is unlike that of any safe policy.
        """
        attempt, kept = self._prover.attempt, None
        self._wished = wished = attempt(starting_with(self._wish, last))
        if wished.enough:
            return wished
        plain = others()
        for plan in plain:
            found = attempt(starting_with(self._wish, plan))
            if found.enough:
                return found
        if guide is None:
            kept = self._attempt(last)
            guide = kept.box
        if from_last and kept and kept.enough:
            return self._onwards(kept, guide)
        proposed = self._improved(kept if kept and from_last else wished, guide if guide.shape[1] else None, True)
        if proposed.enough:
            return proposed
        kept = kept or self._attempt(last)
        for plan in plain:
            kept = kept if kept.enough else max(kept, attempt(plan), key=_rank)
        second = self._improved(kept, None, not kept.enough)
        if second.enough and second is not kept:
            return second
        if settle and not kept.enough:
            kept = max(self._gentlest(kept), kept, key=_rank)
        if not kept.enough:
            return max([kept, second, wished, proposed], key=_rank)
        plan = starting_with(self._wish, kept.plan)
        found = attempt(plan)
        return found if found.enough else self._towards(kept, plan if proposed is wished else proposed.plan)


def _rank(attempt: Attempt) -> tuple[bool, float]:
    return attempt.enough, attempt.steps
