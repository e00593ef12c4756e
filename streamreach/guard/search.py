"""The search for a policy that is enough, for one step. A `Prover` says what is enough.

1. The wish, followed by the rest of the last policy. That usually settles it.
2. A program on the linearisation proposes a policy, which is tried in turn; a few times over.
3. Failing that, the same from the last policy, and then policies on the way from it to the last proposal.
4. Failing that, the policy that passes the limits least.

Whatever a solver returns, or raises, is only a proposal.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamreach.guard.inputs import Allowed
from streamreach.guard.programs import Local, Program
from streamreach.guard.walls import walls_of
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats

CAUTIONS = (0.01, 0.04, 0.15, 0.4)  # of each round
OVERSHOOT = 1.3  # of a correction, so that the next proposal lands on the safe side
SNAP = 1e-3  # a proposal this near the wish, in units of half an input's range, is tried with the wish itself
HALVINGS = 2


class Attempt(NamedTuple):
    plan: Floats  # the first input, and then the offsets, of which the last repeats
    steps: float  # for which its boxes keep every region safe
    enough: bool
    box: Floats
    evidence: Any  # the prover's own


class Prover(Protocol):
    regions: Sequence[Region]

    def attempt(self, plan: Floats) -> Attempt:
        """It may move the plan into the limits of the inputs."""

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        """If `afresh`, about a plan without the kinks that earlier steps have left between the knots.

        On a `retry` after a program without a solution, one with more freedom; None if there is no such.
        """


@contextmanager
def _proposing() -> Iterator[None]:
    """A solver's fault must cost no more than nearness to the wish."""
    with suppress(Exception), np.errstate(all="ignore"):
        yield


def lengthened(rows: Floats, count: int) -> Floats:
    """That many rows, with the last repeated."""
    return rows.take(np.arange(count), axis=0, mode="clip")


def starting_with(u: Floats, plan: Floats) -> Floats:
    return np.concatenate([u[None], plan[1:]])


class Search:
    def __init__(self, prover: Prover, allowed: Allowed, wish: Floats, before: Floats | None) -> None:
        self._prover, self._allowed, self._wish, self._before = prover, allowed, wish, before

    def _program(self, base: Attempt, guide: Floats | None, afresh: bool, retry: bool = False) -> Program | None:
        if (local := self._prover.local(base, afresh, retry)) is None:
            return None
        walls = walls_of(self._prover.regions, local.box, local.box if guide is None else guide)
        return Program(self._allowed, local, self._before, walls)

    def _improved(self, base: Attempt, guide: Floats | None, afresh: bool) -> Attempt:
        """The first proposal that is enough, or else the last."""
        with _proposing():
            for at, caution in enumerate(CAUTIONS):
                programs = filter(None, (self._program(base, guide, afresh, retry) for retry in (False, True)))
                plans = (own.nearest(self._wish, caution, OVERSHOOT if at else 1) for own in programs)
                if (plan := next((own for own in plans if own is not None), None)) is None:
                    break
                if (np.abs(plan[0] - self._wish) <= SNAP * self._allowed.unit).all() and caution < CAUTIONS[-1]:
                    plan[0] = self._wish
                if (base := self._prover.attempt(plan)).enough:
                    break
        return base

    def _gentlest(self, base: Attempt) -> Attempt:
        with _proposing():
            for _ in range(2):
                if (
                    not (program := self._program(base, None, True))
                    or (plan := program.least_harmful(self._wish)) is None
                ):
                    break
                base = self._prover.attempt(plan)
        return base

    def _towards(self, kept: Attempt, plan: Floats) -> Attempt:
        """From a policy that is enough, as far towards this plan as stays enough."""
        for _ in range(HALVINGS):
            steps = max(len(plan), len(kept.plan))
            middle = self._prover.attempt(half := (lengthened(kept.plan, steps) + lengthened(plan, steps)) / 2)
            kept, plan = (middle, plan) if middle.enough else (kept, half)
        return kept

    def run(
        self, last: Floats, guide: Floats | None, others: Callable[[], list[Floats]] = list, settle: bool = True
    ) -> Attempt:
        """`last` is the last policy from now on, `guide` its boxes, and `others` are plain ones that are worth a try.

        Where nothing is enough, it looks for the least harm only if it is to `settle` for less.
        """
        attempt, kept = self._prover.attempt, None
        if (wished := attempt(starting_with(self._wish, last))).enough:
            return wished
        plain = others()
        for plan in plain:
            if (own := attempt(starting_with(self._wish, plan))).enough:
                return own
        if guide is None:
            guide = (kept := attempt(last)).box
        if (proposed := self._improved(wished, guide if guide.shape[1] else None, True)).enough:
            return proposed
        kept = kept or attempt(last)
        for plan in plain:
            kept = kept if kept.enough else max(kept, attempt(plan), key=_rank)
        if (second := self._improved(kept, None, not kept.enough)).enough and second is not kept:
            return second
        if settle and not kept.enough:
            kept = max(self._gentlest(kept), kept, key=_rank)
        if not kept.enough:
            return max([kept, second, wished, proposed], key=_rank)
        if (own := attempt(plan := starting_with(self._wish, kept.plan))).enough:
            return own
        return self._towards(kept, plan if proposed is wished else proposed.plan)


def _rank(attempt: Attempt) -> tuple[bool, float]:
    return attempt.enough, attempt.steps
