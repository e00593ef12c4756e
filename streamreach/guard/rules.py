"""The one table of rules that decides a guard's input. The first rule that applies gives it.

`Monitor`, bodies, the relay and `RemoteGuard` all go through this table; they differ only in their `Options`.
docs/guard.md lists the same rules in the same order.
"""

from collections.abc import Callable
from enum import StrEnum, auto
from functools import partial
from typing import NamedTuple

from streamreach.guard.causes import Cause, Proof, Reason
from streamreach.guard.certificate import Certificate
from streamreach.guard.spec import Proposal
from streamreach.sets.rounding import Floats


class Rule(StrEnum):
    """A command's `rule` is one of these names."""

    NEW_POLICY = auto()
    EARLIER_WINDOW = auto()
    COMMITTED_POLICY = auto()
    WISH_AMID_DOUBT = auto()
    PROTECTION_AMID_DOUBT = auto()
    NOMINAL_MODEL = auto()
    LONGEST_PROOF = auto()
    WAY_BACK = auto()
    CRAWL = auto()
    FALLBACK = auto()
    LEAST_HARM = auto()
    NO_MODEL = auto()


class Choice(NamedTuple):
    reason: Reason
    u: Floats | None = None  # An input that nothing proves. Without one, the certificate's policy gives the input.
    proposal: Proposal | None = None  # What the input comes from, unless that is an earlier step's policy.


class Options:
    """What is at hand at one step. A subclass works each thing out only when a rule asks for it."""

    certificate: Certificate
    sufficient: tuple[Proof, ...]  # The kinds of proof that the guard aims for.
    proposal: Proposal | None  # The best new policy for the present model sets.
    reason: Reason  # Why there is none, or why it is not sufficient.

    def adopt(self, proposal: Proposal) -> bool:
        """Offer a proposal to the certificate, and return whether it is the policy in force now."""
        adopted = self.certificate.offer(proposal.policy)
        if adopted and proposal.planner:
            proposal.planner.adopt()
        return adopted

    def following(self) -> Choice:
        """Return the choice to follow the policy of an earlier step."""
        return Choice(self.reason + Cause.GOES_ON.reason())

    def under_earlier_window(self) -> Proposal | None:
        return None

    def on_nominal(self) -> Proposal | None:
        return None

    def unproved(self, rule: Rule) -> Choice | None:
        """Return the input of a rule that proves nothing, if that rule applies. unproved.py has those rules."""
        raise NotImplementedError


def _new_policy(options: Options) -> Choice | None:
    """Adopt the new policy if it is sufficient, or is safe for as long as a committed one that was."""
    found = options.proposal
    if found and (found.policy.proof in options.sufficient or options.certificate.proof in options.sufficient):
        return Choice(options.reason, proposal=found) if options.adopt(found) else None
    return None


def _earlier_window(options: Options) -> Choice | None:
    """Go on with the model sets that proved the lasting policy in force, after a window has dropped them."""
    found = options.under_earlier_window() if options.certificate.lasting else None
    if found and options.adopt(found):
        return Choice(options.reason + Cause.EARLIER_WINDOW.reason(), proposal=found)
    return None


def _committed_policy(options: Options) -> Choice | None:
    """Follow the committed policy if it was sufficient when it was adopted."""
    return options.following() if options.certificate.proof in options.sufficient else None


def _nominal_model(options: Options) -> Choice | None:
    """Take the nominal model's policy if the whole set proves its first steps, or if it is a body's stop."""
    found = options.on_nominal()
    if found and options.adopt(found):
        return Choice(options.reason, proposal=found)
    return Choice(options.reason, found.inputs[0], found) if found and found.cautious else None


def _longest_proof(options: Options) -> Choice | None:
    """Take the new policy or the committed one, whichever is safe for longer."""
    if options.proposal and options.adopt(options.proposal):
        return Choice(options.reason, proposal=options.proposal)
    return options.following() if options.certificate.steps else None


def _unproved(rule: Rule, options: Options) -> Choice | None:
    return options.unproved(rule)


_PROVED = {
    Rule.NEW_POLICY: _new_policy,
    Rule.EARLIER_WINDOW: _earlier_window,
    Rule.COMMITTED_POLICY: _committed_policy,
    Rule.NOMINAL_MODEL: _nominal_model,
    Rule.LONGEST_PROOF: _longest_proof,
}
RULES: dict[Rule, Callable[[Options], Choice | None]] = {
    rule: _PROVED.get(rule, partial(_unproved, rule)) for rule in Rule
}


def decide(options: Options) -> tuple[Rule, Choice]:
    for rule, choose in RULES.items():
        choice = choose(options)
        if choice:
            return rule, choice
    raise AssertionError("the last rule always applies")
