"""The planner without feedback: a plan is enough if the published forecast proves it safe over the horizon."""

from typing import Any

import numpy as np

from streamreach.guard.causes import Cause, Reason
from streamreach.guard.certificate import Policy
from streamreach.guard.propose.programs import Local, knots_for
from streamreach.guard.propose.search import Attempt, Search
from streamreach.guard.spec import Aim, FilterSpec, Proposal, Situation
from streamreach.sets.rounding import Floats


class _Prover:
    def __init__(self, spec: FilterSpec, situation: Situation) -> None:
        assert situation.forecast is not None
        self._spec, self._situation, self._forecast, self.limits = spec, situation, situation.forecast, spec.limits

    def attempt(self, plan: Floats) -> Attempt:
        """After a clash of two models the boxes prove nothing, but still tell which plan does least harm."""
        plan = self._spec.allowed.along(plan, self._situation.before)
        reach = self._forecast(plan)
        steps = self.limits.safe_steps(reach.box)
        return Attempt(plan, steps, steps == len(plan) and not reach.clash, reach.box, reach)

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        """Linearise over the steps whose boxes have not overflowed."""
        spec, window, plan = self._spec, self._situation.window, base.plan
        finite = np.abs(base.box).max(axis=(0, 2)) < 1e30
        steps = len(finite) if finite.all() else int(finite.argmin())
        if retry or not steps:
            return None
        knots, n = knots_for(len(plan), len(plan) - 1, plan.shape[1], False), spec.problem.states
        gain = np.zeros((plan.shape[1], *window.shape))
        path = self._situation.model_sets[0].path(window, gain, plan[:steps], window[-1:, n:], knots[:steps])
        response = path.response[spec.lag :]
        inputs = response[:-1, spec.signals]
        return Local(plan, knots, base.box[:, :steps], response[1:, :n], plan[:steps], inputs, 0.0, resting=True)


def _reason_of(best: Attempt, reach: Any) -> Reason:
    return () if best.enough else (Cause.MODELS_CLASH if reach.clash else Cause.NO_PLAN).reason()


class OpenLoopPlanner:
    def __init__(self, spec: FilterSpec) -> None:
        self._spec = spec
        self.forget()

    def forget(self) -> None:
        self._plan = np.tile(self._spec.allowed.rest, (self._spec.horizon, 1))  # From the present step on.
        self._boxes: Floats | None = None
        self._found: Attempt | None = None

    def advance(self) -> None:
        self._plan = np.concatenate([self._plan[1:], self._plan[-1:]])
        if self._boxes is not None:
            self._boxes = np.concatenate([self._boxes[:, 1:], self._boxes[:, -1:]], axis=1)

    def adopt(self) -> None:
        assert self._found is not None
        self._plan, self._boxes = self._found.plan, self._found.box

    def rechecked(self, policy: Policy, situation: Situation) -> Policy:
        attempt = _Prover(self._spec, situation).attempt(policy.offsets)
        return policy._replace(steps=0 if attempt.evidence.clash else attempt.steps)

    def propose(self, situation: Situation, aim: Aim) -> Proposal:
        """No plan without feedback lasts, so the aim makes no difference."""
        search = Search(_Prover(self._spec, situation), self._spec.allowed, situation.wish, situation.before)
        self._found = best = search.run(self._plan, self._boxes)
        reach = best.evidence
        policy = Policy(best.plan, 0 if reach.clash else best.steps, best.enough, self._spec.given)
        return Proposal(policy, best.plan, _reason_of(best, reach), self, search.risk, reach)
