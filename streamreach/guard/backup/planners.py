"""The planners that serve one line of model sets: one for the whole sets, and one for their nominal model."""

from functools import cached_property
from typing import Any

from streamreach.guard.backup.braking import BrakingPlanner
from streamreach.guard.backup.feedback import FeedbackPlanner
from streamreach.guard.backup.open_loop import OpenLoopPlanner
from streamreach.guard.causes import Cause, Proof, root_of
from streamreach.guard.propose.nominal import NominalModel, without_uncertainty
from streamreach.guard.spec import Aim, FilterSpec, Planner, Proposal, Situation
from streamreach.learning.models import ModelSet
from streamreach.sets.rounding import Floats

NO_TERMINAL_SET = {Cause.NO_WAY, Cause.TOO_WIDE, Cause.UNSTEERED, Cause.NO_REST}


class Planners:
    def __init__(self, spec: FilterSpec, trusted: Floats | None = None) -> None:
        self._spec, self._trusted, self._made = spec, trusted, list[Planner]()
        self._model_sets: list[NominalModel] = []
        self._exact: tuple[NominalModel | None, list[NominalModel]] = None, []

    def _planner(self, nominal: bool) -> Planner:
        spec = self._spec
        if spec.body:
            self._made.append(BrakingPlanner(spec, self._trusted, nominal))
        else:
            self._made.append(FeedbackPlanner(spec, self._trusted) if spec.lasting else OpenLoopPlanner(spec))
        return self._made[-1]

    @cached_property
    def whole(self) -> Planner:
        return self._planner(nominal=False)

    @cached_property
    def _nominal(self) -> Planner:
        return self._planner(nominal=True)

    def advance(self) -> None:
        for planner in self._made:
            planner.advance()

    def forget(self) -> None:
        for planner in self._made:
            planner.forget()

    def _prepare(self, models: Any) -> Any:
        return self._spec.nominal(models)

    def prepared(self, model_sets: list[ModelSet]) -> list[NominalModel]:
        """Return these model sets in the form that planners take. That is kept for as long as they stay the same."""
        if [model.models for model in self._model_sets] != model_sets:
            self._model_sets = list(map(self._prepare, model_sets))
        return self._model_sets

    def propose(self, situation: Situation, lasting: bool) -> Proposal:
        """Ask the planner for the whole sets. If the policy in force is `lasting`, no other kind is of use."""
        aim = Aim.LASTING if lasting else Aim.LASTING_IF_CHEAP if self._spec.fitted else Aim.BEST
        return self.whole.propose(situation, aim)

    def on_nominal(self, situation: Situation) -> Proposal:
        """Plan as if the nominal model were the only one. What that proves holds for no other."""
        first = situation.model_sets[0]
        if self._exact[0] is not first:
            self._exact = first, [self._spec.nominal(without_uncertainty(first.models))]
        return self._nominal.propose(situation._replace(model_sets=self._exact[1]), Aim.BEST)

    def _calls_for_nominal(self, failed: Proposal, situation: Situation) -> bool:
        lasts = failed.policy.proof is Proof.LASTING
        return self._spec.fitted and not lasts and root_of(failed.reason) in NO_TERMINAL_SET

    def retried_on_nominal(self, situation: Situation, failed: Proposal) -> Proposal | None:
        """Let the nominal model choose where a fitted model set has no terminal set. The whole set checks the result.

        A fitted bound rests on the log's worst few steps, so its set also holds models that explain all other steps
        badly. The policy that is safe longest for all of those would only steer to where their uncertainty is least.
        """
        if not self._calls_for_nominal(failed, situation):
            return None
        found = self.on_nominal(situation)
        if root_of(found.reason) is Cause.NO_REST:
            return None
        reason = (found.reason or Cause.STOP_UNPROVED.reason()) if found.cautious else failed.reason
        reason += tuple(note for note in found.reason if note.cause is Cause.CUT_SHORT)
        policy = self._nominal.rechecked(found.policy, situation)._replace(enough=True)
        return found._replace(policy=policy, reason=reason + Cause.NOMINAL.reason())
