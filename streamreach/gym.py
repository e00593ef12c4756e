"""The guard around a Gymnasium environment. `GuardWrapper` is public."""

import warnings
from collections.abc import Callable
from copy import copy
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from streamreach.errors import ConfigError
from streamreach.monitor.guarding import filter_spec_of
from streamreach.monitor.monitor import Monitor

try:
    import gymnasium
except ImportError:
    raise ConfigError('streamreach.gym needs the "gym" extra: pip install ".[gym]" in a clone') from None

__all__ = ["GuardWrapper"]

UNSEEN = "the environment was reset past the wrapper, which has not seen its new state"


class _CountedReset:
    """Stands in for the innermost `reset`, as Gymnasium tells a wrapper nothing of resets that are made beneath it."""

    def __init__(self, reset: Callable[..., Any]) -> None:
        self.__wrapped__, self.calls = reset, 0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.calls += 1
        return self.__wrapped__(*args, **kwargs)


def _resets(env: gymnasium.Env) -> int:
    """Return how often the environment has been reset since this was first asked."""
    attributes = vars(env.unwrapped)
    if not isinstance(attributes.get("reset"), _CountedReset):
        attributes["reset"] = _CountedReset(env.unwrapped.reset)
    return int(attributes["reset"].calls)


def _misfit(monitor: Monitor, space: gymnasium.spaces.Box) -> str | None:
    """Return why a command might not be in the action space."""
    if not np.issubdtype(space.dtype, np.floating):
        return f"the guard's commands are real numbers, but the action space is {space}"
    design = monitor._engine.design
    if design.input_set is None or design.inputs != space.low.size:
        return None  # the first step refuses these
    lo, hi = filter_spec_of(design, monitor._precision).allowed.inner
    chosen = np.delete(np.arange(design.inputs), design.given)
    if (lo < space.low.ravel()[chosen]).any() or (hi > space.high.ravel()[chosen]).any():
        return (
            f"forecast.inputs reaches from {lo.tolist()} to {hi.tolist()}, beyond the action space {space}. Narrow it: "
            "if the environment clips a command, what it applies is not what was certified"
        )
    return None


def _voided(command: dict[str, Any]) -> dict[str, Any]:
    """Return the command without its claims, as it was chosen for another state."""
    claims = {"certified": False, "lasting": False, "steps": 0, "plan": []}
    return {key: claims.get(key, value) for key, value in command.items() if key != "policy"} | {"reason": UNSEEN}


class GuardWrapper(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Takes each action for a wish, and applies the guard's command. That is in each step's `info["command"]`.

    `state` turns an observation into the plant's states; by default they are the same. Actions must be a Box. From now
    on the monitor chooses and proves only inputs of that Box's float type. Nothing is learnt across a reset.
    """

    def __init__(self, env: gymnasium.Env, monitor: Monitor, state: Callable[[Any], ArrayLike] = np.ravel) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, monitor=monitor, state=state, _disable_deepcopy=True)
        gymnasium.Wrapper.__init__(self, env)
        space = env.action_space
        if not isinstance(space, gymnasium.spaces.Box):
            raise ConfigError(f"the guard needs actions that are a Box, not {space}")
        self.monitor, self._state = monitor, state
        self._precision: type = space.dtype.type if space.dtype in (np.float16, np.float32) else np.float64
        monitor._precision = self._precision
        misfit = _misfit(monitor, space)
        if misfit:
            warnings.warn(misfit, stacklevel=2)
        self._x: ArrayLike | None = None
        self._episode, self._resets, self._ended = "", 0, False

    def _see(self, observation: Any, ended: bool, afresh: bool) -> None:
        self._x, self._resets, self._ended = copy(self._state(observation)), _resets(self.env), ended
        if afresh:
            self._episode = f"gym {uuid4().hex}"

    def _wish(self, action: Any) -> Any:
        """Rounded already, so that rounding does not count as a change by the guard."""
        wish = np.ravel(action)
        if wish.dtype.kind != "f" or (np.abs(wish) > np.finfo(self._precision).max).any():
            return wish
        return wish.astype(self._precision)

    def _action(self, u: list[float]) -> Any:
        """Return the command in the space's type, unless that would change it and so undo its certificate."""
        exact, space = np.array(u), self.env.action_space
        action = exact.astype(space.dtype)
        return (action if (action == exact).all() else exact).reshape(space.shape)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._see(observation, ended=False, afresh=True)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._x is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        self.monitor._precision = self._precision  # another wrapper may share the monitor
        command = self.monitor.guard(self._x, self._wish(action), episode=self._episode).command
        assert command is not None
        if _resets(self.env) != self._resets:
            command = _voided(command)
        observation, reward, terminated, truncated, info = self.env.step(self._action(command["u"]))
        # An environment may also start anew without a call of `reset`: in the step that ends it, or in the next.
        ended = bool(terminated or truncated)
        self._see(observation, ended, afresh=_resets(self.env) != self._resets or ended != self._ended)
        return observation, reward, terminated, truncated, info | {"command": command}
