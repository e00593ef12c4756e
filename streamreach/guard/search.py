"""The search for a certified plan, for one step.

1. The wish, followed by the rest of the last plan. That usually settles it.
2. A program on the forecast's linearisation proposes a plan, which is forecast in turn; a few times over.
3. Failing that, the last plan, and plans on the way from it to the last proposal.
4. Failing that, the plan that passes the limits least.

Whatever a solver returns, or raises, is only a proposal.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from streamreach.guard.inputs import Allowed
from streamreach.guard.programs import Program, input_rows, limits_of
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats

Evidence = TypeVar("Evidence")
MARGINS = (1e-3, 5e-3, 2e-2, 6e-2)  # by which each round draws the limits in, in units of half an input's range
SNAP = 1e-3  # a proposal this near the wish, in those units, is tried with the wish itself
RELINEARISE = 2  # rounds that share a linearisation
HALVINGS = 2


@contextmanager
def _proposing() -> Iterator[None]:
    """A solver's fault must cost no more than nearness to the wish."""
    with suppress(Exception), np.errstate(all="ignore"):
        yield


class Attempt(NamedTuple, Generic[Evidence]):
    plan: Floats
    steps: int  # for which it is proved to keep every region safe
    box: Floats
    evidence: Evidence

    @property
    def certified(self) -> bool:
        return self.steps == len(self.plan)


class Search(Generic[Evidence]):
    def __init__(
        self,
        allowed: Allowed,
        horizon: int,
        regions: list[Region],
        forecast: Callable[[Floats], Attempt[Evidence]],
        response: Callable[[Floats], Floats],
    ) -> None:
        self._allowed, self._inputs, self._regions = allowed, input_rows(allowed, horizon), regions
        self._forecast, self._response = forecast, response

    def _attempt(self, plan: Floats, before: Floats | None) -> Attempt[Evidence]:
        return self._forecast(self._allowed.along(plan, before))

    def _program(self, base: Attempt[Evidence], guide: Floats, before: Floats | None) -> tuple[Program, int]:
        """And the steps that it covers: those whose boxes have overflowed say nothing."""
        finite = np.abs(base.box).max(axis=(0, 2)) < 1e30
        steps = len(finite) if finite.all() else int(finite.argmin())
        box, response = base.box[:, :steps], self._response(base.plan)[:steps]
        limits = limits_of(self._regions, box, guide[:, :steps])
        return Program(self._allowed, self._inputs, base.plan, before, box, response, limits), steps

    def _improved(
        self, base: Attempt[Evidence], guide: Floats, wish: Floats, before: Floats | None
    ) -> Attempt[Evidence]:
        """The first proposal that is certified, or else the last."""
        with _proposing():
            for at, margin in enumerate(MARGINS):
                if at % RELINEARISE == 0:
                    program, _ = self._program(base, guide, before)
                if (plan := program.nearest(wish, base.plan, base.box, margin)) is None:
                    break
                if (np.abs(plan[0] - wish) <= SNAP * self._allowed.unit).all() and margin < MARGINS[-1]:
                    plan[0] = wish
                if (base := self._attempt(plan, before)).certified:
                    break
        return base

    def _gentlest(self, base: Attempt[Evidence], wish: Floats, before: Floats | None) -> Attempt[Evidence]:
        with _proposing():
            for _ in range(2):
                program, steps = self._program(base, base.box, before)
                if (plan := program.least_harmful(wish, base.box[:, :steps])) is None:
                    break
                base = self._attempt(plan, before)
        return base

    def run(self, wish: Floats, before: Floats | None, last: Floats, guide: Floats | None) -> Attempt[Evidence]:
        """`last` is the last plan from now on, and `guide` its boxes. The result may be certified for fewer steps."""
        wished = self._attempt(np.concatenate([wish[None], last[1:]]), before)
        if wished.certified:
            return wished
        kept = None
        if guide is None:
            guide = (kept := self._attempt(last, before)).box
        proposed = self._improved(wished, guide, wish, before)
        if proposed.certified:
            return proposed
        kept = kept or self._attempt(last, before)
        if (second := self._improved(kept, kept.box, wish, before)).certified and second is not kept:
            return second
        for _ in range(HALVINGS if kept.certified else 0):
            middle = self._attempt((kept.plan + proposed.plan) / 2, before)
            kept, proposed = (middle, proposed) if middle.certified else (kept, middle)
        if kept.certified:
            return kept
        return max([self._gentlest(kept, wish, before), kept, second, wished, proposed], key=lambda own: own.steps)
