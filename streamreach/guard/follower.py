"""The plant's side of a remote guard, without any I/O. It goes through the same table of rules as the runtime.

A reply is this side's only new proposal. While replies are missing it follows the last proved policy by itself. It ends
that policy for the same causes as the runtime would, and never claims more than a reply of the same step does.
"""

from typing import Any

import numpy as np

from streamreach.guard import rules
from streamreach.guard.causes import Cause, Note, Proof, Reason, described
from streamreach.guard.certificate import Certificate, Policy
from streamreach.guard.inputs import InputSet
from streamreach.guard.rules import Choice, Options, Rule
from streamreach.guard.spec import Proposal
from streamreach.sets.rounding import Floats

Command = dict[str, Any]


def _reason_of(reply: Command) -> Reason:
    if "reason" not in reply:
        return ()
    return (Note(Cause.__members__.get(str(reply.get("cause")).upper(), Cause.NO_FORECAST), reply["reason"]),)


class _RemoteOptions(Options):
    def __init__(self, certificate: Certificate, reply: Command | None, feedback: bool, fallback: Floats) -> None:
        self.certificate, self._reply, self._fallback = certificate, reply, fallback
        self.sufficient = (Proof.LASTING,) if feedback else (Proof.FINITE,)
        self.proposal = Proposal(Policy.of(reply), np.array([reply["u"]])) if reply else None
        self.reason = _reason_of(reply) if reply else Cause.NO_REPLY.reason()

    def unproved(self, rule: Rule) -> Choice | None:
        """Take the runtime's unproved input at the place of its own rule, or at the last place if it names none."""
        if not (self._reply and self.proposal):
            return Choice(self.reason + Cause.FALLBACK.reason(), self._fallback) if rule is Rule.FALLBACK else None
        if rule == self._reply.get("rule") or rule is Rule.NO_MODEL:
            return Choice(self.reason, self.proposal.inputs[0], self.proposal)
        return None


class Follower:
    def __init__(self, fallback: Floats) -> None:
        self._fallback, self._certificate = fallback, Certificate()
        # The next four are as the runtime last told.
        self._given: list[int] = []
        self._feedback = False
        self._limits: dict[str, Any] | None = None
        self._allowed: InputSet | None = None

    def reset(self) -> None:
        self._certificate.clear()

    def note_late(self, reply: Command) -> None:
        """Heed what a reply to an earlier step says against the policy in force."""
        self._certificate.note_alarms(reply["alarms"])
        if reply.get("cause") == Cause.OUTSIDE.name.lower():
            self._certificate.clear()
        self._given, self._feedback = reply.get("given", []), "lasting" in reply
        if reply.get("limits") != self._limits:
            self._limits = reply.get("limits")
            self._allowed = InputSet.of(self._limits) if self._limits else None

    def command(self, x: Floats, wish: Floats, applied: Floats | None, scanned: bool, reply: Command | None) -> Command:
        """Return this step's command. `scanned` says whether the step has new obstacle points."""
        certificate = self._certificate
        if applied is not None:
            certificate.advance(applied, x)
        if reply:
            self.note_late(reply)
        chosen, fallback = np.delete(np.arange(len(wish)), self._given), self._fallback.copy()
        fallback[self._given] = wish[self._given]
        if self._allowed:
            before = None if applied is None else applied[chosen]
            certificate.check(wish, self._allowed, before)
            fallback[chosen] = self._allowed.near(fallback[chosen], before)
        if scanned:  # The policy in force knows nothing of these points.
            certificate.clear()
        rule, choice = rules.decide(_RemoteOptions(certificate, reply, self._feedback, fallback))
        u, *later = (certificate.follow(wish) if choice.u is None else choice.u[None]).tolist()
        if reply and choice.proposal:
            return reply
        lasting = choice.u is None and certificate.lasting and not reply
        command = {
            "u": u,
            "certified": lasting,
            "wish": wish.tolist(),
            "changed": u != wish.tolist(),
            "steps": len(later) + 1 if choice.u is None else 0,
            "plan": later,
            "alarms": certificate.alarms,
            "rule": rule.value,
        }
        if self._feedback:
            command["lasting"] = lasting
        if reply and "risk" in reply and command["changed"]:
            command["risk"] = reply["risk"]
        return command | described(choice.reason)
