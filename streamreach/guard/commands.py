"""Turn a rule's choice into a command, with the plan and the forecast that are published beside it."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamreach.guard.causes import Cause, described, root_of
from streamreach.guard.certificate import Certificate, with_given
from streamreach.guard.propose.search import lengthened
from streamreach.guard.rules import Choice, Rule
from streamreach.guard.spec import FilterSpec, Proposal, Situation
from streamreach.guard.verify.limits import Risk
from streamreach.sets.rounding import Floats


class Decision(NamedTuple):
    plan: Floats  # The inputs that are published, from now on.
    forecast: Any  # The forecast under those and no others, or the reason why there is none.
    command: dict[str, Any]


def risk_text(command: dict[str, Any]) -> str:
    """Return a clause to follow "the wish", which says what it put at risk; or nothing if the command does not say."""
    risk = command.get("risk", {})
    if "obstacle" in risk:
        forward, left = risk["obstacle"]
        along, across = "ahead" if forward >= 0 else "behind", "left" if left >= 0 else "right"
        return f", which risks the obstacle {abs(forward):.2f} m {along} and {abs(left):.2f} m to the {across}"
    if "region" in risk:
        return f", which risks the region {risk['region']!r}"
    return f", which is beyond the limits of {risk['input']}" if "input" in risk else ""


class Writer:
    def __init__(self, spec: FilterSpec, certificate: Certificate, remote: bool) -> None:
        self._spec, self._certificate, self._remote = spec, certificate, remote

    def decision(
        self,
        wish: Floats,
        no_forecast: str | None,
        situation: Situation,
        rule: Rule,
        choice: Choice,
        found: Proposal | None,
    ) -> Decision:
        """`found` is this step's best proposal, whether or not it was chosen."""
        spec, certificate, found = self._spec, self._certificate, choice.proposal or found
        assert situation.forecast is not None
        if choice.u is None:
            inputs, forecast = self._safe_plan(wish, no_forecast, situation, choice.proposal)
        else:
            inputs, forecast = choice.u[None], no_forecast or situation.forecast(choice.u[None])
        plan = with_given(inputs, wish, spec.given) if spec.given else inputs
        (u, *later), steps = plan.tolist(), len(plan) if choice.u is None else 0
        proved = certificate.steps if steps and root_of(choice.reason) is not Cause.OUTSIDE else 0
        command = {
            "u": u,
            "certified": proved >= spec.horizon,
            "wish": wish.tolist(),
            "changed": u != wish.tolist(),
            "steps": steps,
            "plan": later,
            "alarms": certificate.alarms,
            "rule": rule.value,
        }
        if spec.lasting:
            command["lasting"] = proved == math.inf
        if spec.given:
            command["given"] = spec.given
        if spec.lasting and steps:
            command["policy"] = certificate.remainder().described()
        if found and found.path is not None:
            command["path"] = found.path.tolist()
        if choice.proposal and choice.proposal.hold:
            command["hold"] = choice.proposal.hold
        if self._remote:
            command["limits"] = spec.allowed.described()
        risk = self._risk(situation, inputs[0], found) if command["changed"] else None
        if risk:
            command["risk"] = risk
        return Decision(plan, forecast, command | described(choice.reason))

    def _safe_plan(
        self, wish: Floats, no_forecast: str | None, situation: Situation, new: Proposal | None
    ) -> tuple[Floats, Any]:
        """Return the chosen inputs that are safe if applied blindly under the policy in force, and their forecast."""
        spec, plan = self._spec, self._certificate.follow(wish)
        assert situation.forecast is not None
        inputs = plan[:, spec.chosen] if spec.given else plan
        if spec.body:  # Its policy has no gain, so all of it is safe blindly.
            inputs = lengthened(self._certificate.remainder().offsets, spec.horizon)
            return inputs, no_forecast or situation.forecast(inputs)
        if no_forecast:
            return inputs, no_forecast
        forecast = new.forecast if new else None
        if spec.lasting:  # A policy's later inputs depend on readings, so a blind plan needs a proof of its own.
            later = lengthened(new.inputs if new else inputs, spec.horizon)[1:]
            inputs = np.concatenate([inputs, spec.allowed.along(later, inputs[0]) if len(later) else later])
            forecast = situation.forecast(inputs)
            inputs = inputs[: 1 if forecast.clash else max(spec.limits.safe_steps(forecast.box), 1)]
        if forecast is None or len(inputs) < spec.horizon:
            forecast = situation.forecast(inputs)
        return inputs, forecast

    def _risk(self, situation: Situation, u: Floats, found: Proposal | None) -> Risk | None:
        """Say why the wish was changed: an input that is beyond its own limits, or else what the wish endangered."""
        spec, wish = self._spec, situation.wish
        nearest = spec.allowed.near(wish, situation.before)
        risk = None
        with np.errstate(all="ignore"):
            if (u != nearest).any() and found and found.risk:
                risk = found.risk()
            if risk is None and (u != nearest).any() and not spec.body:
                risk = spec.limits.risk(np.tile(situation.window[-1, : spec.problem.states], (2, 1, 1)))
                risk = risk and {"region": risk["region"]}
        if risk is None and (wish != nearest).any():
            return {"input": spec.problem.basis.signals[spec.signals[(wish != nearest).argmax()]]}
        return risk
