"""The options of a guard that has the model sets at hand, at one step."""

from collections.abc import Callable
from functools import cached_property

from streamreach.guard.backup.planners import Planners
from streamreach.guard.causes import Cause, Proof, Reason, root_of
from streamreach.guard.certificate import Certificate
from streamreach.guard.rules import Choice, Options, Rule
from streamreach.guard.spec import FilterSpec, Proposal, Situation
from streamreach.guard.unproved import Advice, Guesses, crawling


class LocalOptions(Options):
    def __init__(
        self,
        spec: FilterSpec,
        certificate: Certificate,
        planners: Planners,
        situation: Situation,
        hindrance: Reason,
        earlier: Callable[[], tuple[Planners, Situation] | None],
        dropped: Callable[[], tuple[Planners, Situation] | None],
        halted: bool,
    ) -> None:
        """A `hindrance` says why this step cannot be certified.

        `earlier` gives the last usable model sets before the present ones. `dropped` gives those that proved the
        policy in force, if a window has replaced them since.
        """
        self._spec, self.certificate, self._planners, self._situation = spec, certificate, planners, situation
        self._earlier, self._dropped, self._halted = earlier, dropped, halted
        self.sufficient = (Proof.LASTING,) if spec.lasting else (Proof.FINITE,)
        self._hindrance = root_of(hindrance)
        # From a state that violates a region already, a policy can still be proved safe from the next step on.
        self._provable = self._hindrance in (None, Cause.OUTSIDE)
        sees = situation.obstacles is not None and bool(situation.model_sets or situation.stops)
        self.found = self._nominal = None
        if sees if spec.body else self._provable:
            self.found = planners.propose(situation, certificate.lasting)
            if not certificate.lasting:
                self._nominal = planners.retried_on_nominal(situation, self.found)
                self.found = self._nominal or self.found
        self.proposal = self.found if self._provable and not self._nominal else None
        self.reason = hindrance or (self.found.reason if self.found else ())

    def following(self) -> Choice:
        if self._spec.body:
            return Choice(self.reason)
        return Choice(()) if self.certificate.lasting else super().following()

    def on_nominal(self) -> Proposal | None:
        return self._nominal

    def under_earlier_window(self) -> Proposal | None:
        lost_to_window = self._hindrance is None or (
            self._hindrance is Cause.NO_FORECAST and not self._situation.model_sets
        )
        earlier = self._dropped() if lost_to_window and not self._spec.body else None
        return earlier[0].propose(earlier[1], lasting=True) if earlier else None

    def _recall(self) -> Advice | None:
        """Ask the last usable model sets; or the present ones, if only a gap in the stream keeps them from a proof."""
        if self._situation.model_sets and not self.found:
            planners, situation = self._planners, self._situation
        elif earlier := self._earlier():
            planners, situation = earlier
        else:
            return None
        if self._spec.body:
            situation = situation._replace(wish=crawling(self._spec, situation))
        if self._halted:
            situation = situation._replace(wish=self._spec.allowed.near(self._spec.allowed.rest, situation.before))
        found = planners.propose(situation, lasting=False)
        return Advice(situation, planners.retried_on_nominal(situation, found) or found)

    @cached_property
    def _guesses(self) -> Guesses:
        return Guesses(self._spec, self._situation, self.reason, self.found, self._recall, self._halted)

    def unproved(self, rule: Rule) -> Choice | None:
        return self._guesses.choice(rule)
