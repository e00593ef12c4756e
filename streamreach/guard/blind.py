"""The planner without feedback: a plan is enough if the published forecast proves it safe over the horizon."""

from collections.abc import Sequence

import numpy as np

from streamreach.guard.certificate import Policy
from streamreach.guard.charge import Charge, Present, Proposal
from streamreach.guard.programs import Local, knots_for
from streamreach.guard.search import Attempt, Search
from streamreach.guard.walls import safe_steps
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats

NO_PLAN = "no plan was found that is safe over the whole horizon"
CLASH = "the direct and the iterated model contradict each other, so nothing is proved"


class _Prover:
    def __init__(self, charge: Charge, present: Present) -> None:
        self._charge, self._present = charge, present
        self.regions: Sequence[Region] = charge.regions

    def attempt(self, plan: Floats) -> Attempt:
        """After a clash the boxes prove nothing, but still tell which plan does least harm."""
        reach = self._present.forecast(plan := self._charge.allowed.along(plan, self._present.before))
        steps = safe_steps(self.regions, reach.box)
        return Attempt(plan, steps, steps == len(plan) and not reach.clash, reach.box, reach)

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        """Over the steps whose boxes have not overflowed."""
        charge, window, plan = self._charge, self._present.window, base.plan
        finite = np.abs(base.box).max(axis=(0, 2)) < 1e30
        if retry or not (steps := len(finite) if finite.all() else int(finite.argmin())):
            return None
        knots, n = knots_for(len(plan), len(plan) - 1, plan.shape[1], False), charge.problem.states
        gain = np.zeros((plan.shape[1], *window.shape))
        path = self._present.lanes[0].path(window, gain, plan[:steps], window[-1:, n:], knots[:steps])
        response = path.response[charge.lag :]
        inputs = response[:-1, charge.signals]
        return Local(plan, knots, base.box[:, :steps], response[1:, :n], plan[:steps], inputs, 0.0, resting=True)


class Blind:
    def __init__(self, charge: Charge) -> None:
        self._charge = charge
        self.forget()

    def forget(self) -> None:
        self._plan = np.tile(self._charge.allowed.rest, (self._charge.horizon, 1))  # from the present step on
        self._boxes: Floats | None = None
        self._found: Attempt | None = None

    def advance(self, z: Floats) -> None:
        self._plan = np.concatenate([self._plan[1:], self._plan[-1:]])
        if self._boxes is not None:
            self._boxes = np.concatenate([self._boxes[:, 1:], self._boxes[:, -1:]], axis=1)

    def propose(self, present: Present, lasts: bool) -> Proposal:
        search = Search(_Prover(self._charge, present), self._charge.allowed, present.wish, present.before)
        self._found = best = search.run(self._plan, self._boxes)
        clash = best.evidence.clash
        policy = Policy(best.plan, 0 if clash else best.steps, best.enough, self._charge.given)
        reason = None if best.enough else CLASH if clash else NO_PLAN
        return Proposal(policy, best.plan, reason, best.evidence)

    def adopt(self) -> None:
        """The last proposal is what the next search starts from."""
        assert self._found is not None
        self._plan, self._boxes = self._found.plan, self._found.box
