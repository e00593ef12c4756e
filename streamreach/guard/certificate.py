"""What a guard has proved, and whether that still holds. The runtime and the plant's side each keep one. Its rules:

- It holds at most one policy, which was proved from the state at which it was taken on.
- At each step the policy gives an input, from the readings since. Any other input ends it.
- So do a step that was missed, an alarm, and the last of its steps. A lasting policy has no last step.
- A lasting policy gives way only to another lasting one. So once there is one, there is one until an assumption breaks.
- Any other gives way to one that is enough for the guard, or that is safe for at least as long.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns


class Policy(NamedTuple):
    """The first input is offsets[0]. Then, at step t, it is offsets[t] + gain @ window, and the last row repeats.

    The window has the signals of the latest samples, oldest first. Without a gain the policy is a plain plan.
    """

    offsets: Floats  # a column for each input that is not given
    steps: float  # for which it keeps every region safe; infinite if it lasts
    enough: bool  # whether that is all that the guard asks of a policy that does not last
    given: Sequence[int] = ()
    gain: Floats | None = None  # (inputs, samples, signals)
    window: Floats | None = None  # (samples, signals), at the first step
    angles: Sequence[int] = ()

    def described(self) -> dict[str, Any]:
        """The feedback, for a command."""
        assert self.gain is not None and self.window is not None
        numbers = {"offsets": self.offsets.tolist(), "gain": self.gain.tolist(), "window": self.window.tolist()}
        steps = None if self.steps == math.inf else int(self.steps)
        return numbers | {"steps": steps, "enough": self.enough, "angles": list(self.angles)}

    @classmethod
    def of(cls, command: dict[str, Any]) -> Self:
        given = command.get("given", [])
        if (own := command.get("policy")) is None:
            plan = np.delete(np.array([command["u"], *command["plan"]], float), given, axis=1)
            return cls(plan, command["steps"], command["certified"], given)
        offsets, gain, window = (np.array(own[key], float) for key in ("offsets", "gain", "window"))
        steps = math.inf if own["steps"] is None else own["steps"]
        return cls(offsets, steps, own["enough"], given, gain, window, own["angles"])


class Certificate:
    def __init__(self, precision: type = np.float64) -> None:
        """Inputs are rounded to `precision`, as their proofs allow for."""
        self.precision, self.alarms = precision, 0
        self.clear()

    def clear(self) -> None:
        self._policy: Policy | None = None
        self._window = np.zeros((0, 0))
        self._elapsed = 0
        self._input: Floats | None = None  # that it has given at this step

    @property
    def steps(self) -> float:
        """For which every region is safe from now on."""
        return self._policy.steps - self._elapsed if self._policy else 0

    @property
    def lasting(self) -> bool:
        return self.steps == math.inf

    @property
    def enough(self) -> bool:
        """Whether its policy was that when it was taken on."""
        return self._policy is not None and self._policy.enough

    def hear(self, alarms: int) -> None:
        if alarms != self.alarms:
            self.alarms = alarms
            self.clear()

    def advance(self, applied: Floats, x: Floats) -> None:
        """Exactly one step has passed, under this input, and has led to these readings."""
        policy, window = self._policy, self._window
        if policy is None or self._input is None or self.steps == 1 or not (applied == self._input).all():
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
        """Of a policy that was proved from the present state. Returns whether it is taken on."""
        if not policy.steps or not (policy.steps >= self.steps or (policy.enough and not self.lasting)):
            return False
        self._policy, self._elapsed, self._input = policy, 0, None
        if policy.window is not None:
            self._window = policy.window.copy()
        return True

    def follow(self, wish: Floats) -> Floats:
        """The inputs that are safe if applied blindly, from now on. Given ones keep the value that the wish has."""
        policy, elapsed = self._policy, self._elapsed
        assert policy is not None
        if policy.gain is None:
            plan = policy.offsets[elapsed : int(policy.steps)]
        elif elapsed == 0:
            plan = policy.offsets[:1]
        else:
            self._window[-1, -len(wish) :] = wish
            feedback = policy.gain.reshape(len(policy.gain), -1) @ self._window.ravel()
            plan = (policy.offsets[min(elapsed, len(policy.offsets) - 1)] + feedback)[None]
            plan = plan.astype(self.precision).astype(float)
        if policy.given:
            plan = with_given(plan, wish, policy.given)
        self._input = plan[0]
        return plan

    def remainder(self) -> Policy:
        """The policy from this step on, once it has given the step's input."""
        policy, elapsed = self._policy, self._elapsed
        assert policy is not None and self._input is not None
        if not elapsed:
            return policy
        later = policy.offsets[min(elapsed + 1, len(policy.offsets) - 1) :]
        offsets = np.concatenate([np.delete(self._input, list(policy.given))[None], later])
        return policy._replace(offsets=offsets, steps=self.steps, enough=self.lasting, window=self._window)


def with_given(plan: Floats, values: Floats, given: Sequence[int]) -> Floats:
    """A plan for the chosen inputs, with columns put in for the given ones, from `values`."""
    whole = np.tile(values, (len(plan), 1))
    whole[:, [v for v in range(len(values)) if v not in given]] = plan
    return whole
