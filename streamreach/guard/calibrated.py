"""The planner for a model that was fitted to a log, which no plant follows exactly.

Its bound rests on the worst few steps, so its model set also holds models that explain all other steps badly. Where
those leave no haven, "safe longest" would only steer to where their doubt is least. So then the central model chooses
the policy, and the whole set says for how long that is proved safe.
"""

import math
from dataclasses import replace

from streamreach.guard.central import Central
from streamreach.guard.charge import Charge, Present, Proposal
from streamreach.guard.lasting import Lasting
from streamreach.guard.loops import Circuit
from streamreach.guard.search import lengthened
from streamreach.learning.models import ModelSet
from streamreach.sets.rounding import Floats

CENTRAL = "; the central model chose this input"


def without_doubt(models: ModelSet) -> ModelSet:
    return replace(models, numbers=models.numbers._replace(radius=0 * models.numbers.radius), doubt=0 * models.doubt)


class Calibrated:
    def __init__(self, charge: Charge) -> None:
        self._charge, self._circuit = charge, Circuit(charge)
        self._whole, self._central = Lasting(self._circuit), Lasting(self._circuit)
        self._last = self._whole  # whose proposal was the last
        self._lanes: tuple[list[Central], list[Central]] = [], []

    def forget(self) -> None:
        self._whole.forget()
        self._central.forget()

    def advance(self, z: Floats) -> None:
        self._whole.advance(z)
        self._central.advance(z)

    def adopt(self) -> None:
        self._last.adopt()

    def whole(self, present: Present, urgent: bool) -> Proposal:
        """A policy that lasts for the whole model set, if one is found."""
        self._last = self._whole
        return self._whole.propose(present, True, urgent)

    def central(self, present: Present) -> Proposal:
        """It proves nothing."""
        if self._lanes[0] is not present.lanes:
            self._lanes = present.lanes, [self._charge.central(without_doubt(present.lanes[0].models))]
        self._last = self._central
        return self._central.propose(present._replace(lanes=self._lanes[1]), False)

    def propose(self, present: Present, lasts: bool) -> Proposal:
        found = self.whole(present, lasts)
        if lasts or found.policy.steps == math.inf:
            return found
        policy, inputs, *_ = self.central(present)
        circuit, steps = self._circuit, 0
        if policy.gain is not None:
            offsets = lengthened(policy.offsets, int(min(policy.steps, 2 * self._charge.horizon)) + 1)
            given = circuit.given_from(present.window)
            tubes = (
                circuit.run(lane, present.window, policy.gain, offsets, given, circuit.no_goal)
                for lane in present.lanes
            )
            policy, steps = policy._replace(offsets=offsets), min(circuit.safe_steps(tube)[0] for tube in tubes)
        return Proposal(policy._replace(steps=steps, enough=True), inputs, f"{found.reason}{CENTRAL}")
