"""The guard around a Gymnasium environment. `GuardWrapper` is public."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamreach.errors import ConfigError
from streamreach.monitor.monitor import Monitor

try:
    import gymnasium
except ImportError:
    raise ConfigError('streamreach.gym needs the "gym" extra: pip install ".[gym]" in a clone') from None

__all__ = ["GuardWrapper"]


class GuardWrapper(gymnasium.Wrapper):
    """Takes each action for a wish, and applies the guard's command. That is in each step's `info["command"]`.

    `state` turns an observation into the plant's states; by default they are the same. Actions must be a Box.
    """

    def __init__(self, env: gymnasium.Env, monitor: Monitor, state: Callable[[Any], ArrayLike] = np.ravel) -> None:
        super().__init__(env)
        if not isinstance(env.action_space, gymnasium.spaces.Box):
            raise ConfigError(f"the guard needs actions that are a Box, not {env.action_space}")
        self.monitor, self._state, self._episode = monitor, state, 0
        self._x: ArrayLike | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._x, self._episode = self._state(observation), self._episode + 1
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._x is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        episode = f"gym {id(self)} {self._episode}"
        command = self.monitor.guard(self._x, np.ravel(action), episode=episode).command
        assert command is not None
        # Rounding the input to the space's own type could undo its certificate, so it stays in doubles.
        u = np.reshape(command["u"], np.shape(action)) if command["changed"] else action
        observation, reward, terminated, truncated, info = self.env.step(u)
        self._x = self._state(observation)
        return observation, reward, terminated, truncated, info | {"command": command}
