"""The committed backup policy, and whether its proof still holds. The runtime and the plant's side each keep one.

- A certificate holds at most one policy, which was proved from the state at which it was adopted.
- At each step the policy gives an input, from the readings since. Applying any other input ends it.
- So do a missed step, an alarm, and its last step. A lasting policy has no last step.
- So does an input of its own that is not allowed. The proof rules that out, so an assumption must have broken.
- A lasting policy gives way only to another lasting one. So once there is one, there is one until an assumption breaks.
- Any other gives way to one that is enough for the guard, or that is safe for at least as long.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from streamreach.guard.causes import Proof
from streamreach.guard.inputs import InputSet
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns


class Policy(NamedTuple):
    """The first input is offsets[0]. Then, at step t, it is offsets[t] + gain @ window, and the last row repeats.

    The window has the signals of the latest samples, oldest first. Without a gain the policy is a plain plan.
    """

    offsets: Floats  # It has a column for each input that is not given.
    steps: float  # For how many it keeps every region safe; infinite if it lasts.
    enough: bool  # Whether it met the acceptance test for a policy that does not last.
    given: Sequence[int] = ()
    gain: Floats | None = None  # (inputs, samples, signals)
    window: Floats | None = None  # (samples, signals), at the first step.
    angles: Sequence[int] = ()

    @property
    def proof(self) -> Proof:
        if self.steps == math.inf:
            return Proof.LASTING
        return Proof.NONE if not self.steps else Proof.FINITE if self.enough else Proof.PARTIAL

    def described(self) -> dict[str, Any]:
        """Return the entry `policy` of a command."""
        assert self.gain is not None and self.window is not None
        numbers = {"offsets": self.offsets.tolist(), "gain": self.gain.tolist(), "window": self.window.tolist()}
        steps = None if self.steps == math.inf else int(self.steps)
        return numbers | {"steps": steps, "enough": self.enough, "angles": list(self.angles)}

    @classmethod
    def of(cls, command: dict[str, Any]) -> Self:
        """Read the policy that a command carries, or else its plan."""
        given, told = command.get("given", []), command.get("policy")
        if told is None:
            plan = np.delete(np.array([command["u"], *command["plan"]], float), given, axis=1)
            return cls(plan, command["steps"], command["certified"], given)
        offsets, gain, window = (np.array(told[key], float) for key in ("offsets", "gain", "window"))
        steps = math.inf if told["steps"] is None else told["steps"]
        return cls(offsets, steps, told["enough"], given, gain, window, told["angles"])


class Certificate:
    def __init__(self, precision: type = np.float64) -> None:
        """Inputs are rounded to `precision`, as their proofs allow for."""
        self.precision, self.alarms = precision, 0
        self.clear()

    def clear(self) -> None:
        self._policy: Policy | None = None
        self._window = np.zeros((0, 0))
        self._elapsed = 0
        self._input: Floats | None = None  # What the policy has given at this step.

    @property
    def steps(self) -> float:
        """Return for how many steps every region is safe from now on."""
        return self._policy.steps - self._elapsed if self._policy else 0

    @property
    def lasting(self) -> bool:
        return self.steps == math.inf

    @property
    def proof(self) -> Proof:
        """Return what had been proved of the stored policy when it was adopted."""
        return self._policy.proof if self._policy else Proof.NONE

    def note_alarms(self, alarms: int) -> None:
        """End the policy if the count of alarms has changed."""
        if alarms != self.alarms:
            self.alarms = alarms
            self.clear()

    def check(self, wish: Floats, allowed: InputSet, before: Floats | None) -> None:
        """End the policy if its feedback now asks for an input that is not allowed."""
        policy = self._policy
        if policy and self._elapsed and policy.gain is not None and not allowed.hold(self._plan(wish), before):
            self.clear()

    def advance(self, applied: Floats, x: Floats) -> None:
        """Note that exactly one step has passed, under this input, and has led to these readings."""
        policy, window = self._policy, self._window
        if policy is None or self._input is None or self.steps == 1 or applied.tolist() != self._input.tolist():
            self.clear()
            return
        self._elapsed, self._input = self._elapsed + 1, None
        if policy.gain is not None:
            now, angles = np.concatenate([x, np.zeros(len(applied))]), list(policy.angles)
            if angles:
                now[angles] += whole_turns(window[-1, angles] - x[angles])
            window[-1, len(x) :] = applied
            self._window = np.concatenate([window[1:], now[None]])

    def offer(self, policy: Policy) -> bool:
        """Offer a policy that was proved from the present state, and return whether it is adopted."""
        if not policy.steps or not (policy.steps >= self.steps or (policy.enough and not self.lasting)):
            return False
        self._policy, self._elapsed, self._input = policy, 0, None
        if policy.window is not None:
            self._window = policy.window.copy()
        return True

    def _plan(self, wish: Floats) -> Floats:
        policy, elapsed = self._policy, self._elapsed
        assert policy is not None
        if policy.gain is None:
            return policy.offsets[elapsed : int(policy.steps)]
        if elapsed == 0:
            return policy.offsets[:1]
        self._window[-1, -len(wish) :] = wish
        feedback = policy.gain.reshape(len(policy.gain), -1) @ self._window.ravel()
        u = policy.offsets[min(elapsed, len(policy.offsets) - 1)] + feedback
        return u[None].astype(self.precision).astype(float)

    def follow(self, wish: Floats) -> Floats:
        """Return the inputs that are safe if applied blindly from now on. Given ones keep the wish's value."""
        policy, plan = self._policy, self._plan(wish)
        assert policy is not None
        if policy.given:
            plan = with_given(plan, wish, policy.given)
        self._input = plan[0]
        return plan

    def remainder(self) -> Policy:
        """Return the policy from this step on, once it has given the step's input."""
        policy, elapsed = self._policy, self._elapsed
        assert policy is not None and self._input is not None
        if not elapsed:
            return policy
        later = policy.offsets[min(elapsed + 1, len(policy.offsets) - 1) :]
        offsets = np.concatenate([np.delete(self._input, list(policy.given))[None], later])
        return policy._replace(offsets=offsets, steps=self.steps, enough=self.lasting, window=self._window)


def with_given(plan: Floats, values: Floats, given: Sequence[int]) -> Floats:
    """Return a plan for the chosen inputs with columns put in for the given ones, which come from `values`."""
    whole = np.tile(values, (len(plan), 1))
    whole[:, [v for v in range(len(values)) if v not in given]] = plan
    return whole
