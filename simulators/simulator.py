"""What every simulated plant has in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Simulator:
    """x+ = dynamics(x, u) + noise @ b, with b, the input and each episode's start drawn uniformly from their boxes."""

    name: str
    dynamics: Callable[[Floats, Floats], Floats]
    model: dict[str, Any]  # the [model] section that holds the dynamics
    noise: Floats  # one generator a column
    start: tuple[list[float], list[float]]  # centre and radius
    inputs: tuple[list[float], list[float]]
    horizon: int
    episode_length: int
    nonconvex: dict[str, Any]  # the paper's nonconvex initial set

    def config(self) -> dict[str, Any]:
        states, inputs = range(1, len(self.start[0]) + 1), range(1, len(self.inputs[0]) + 1)
        return {
            "plant": {"name": self.name, "states": [f"x{i}" for i in states], "inputs": [f"u{i}" for i in inputs]},
            "model": dict(self.model),
            "noise": {"process": {"generators": self.noise.T.tolist()}},
            "forecast": {"horizon": self.horizon, "inputs": {"center": self.inputs[0], "radius": self.inputs[1]}},
        }

    def advance(self, x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A random input, and the state that follows."""
        u = _draw(self.inputs, rng)
        return u, self.dynamics(x, u) + self.noise @ rng.uniform(-1, 1, self.noise.shape[1])

    def samples(self, seed: int = 0, episode_length: int | None = None) -> Iterator[dict[str, Any]]:
        """Sample messages, without end. An episode is also cut short before its state diverges."""
        rng, steps = np.random.default_rng(seed), count()
        for episode in count():
            x = _draw(self.start, rng)
            for _ in range(episode_length or self.episode_length):
                u, following = self.advance(x, rng)
                yield {"k": next(steps), "episode": episode, "x": x.tolist(), "u": u.tolist()}
                if np.abs(x := following).max() > 1e6:
                    break


def _draw(box: tuple[list[float], list[float]], rng: np.random.Generator) -> Floats:
    return np.add(box[0], np.multiply(box[1], rng.uniform(-1, 1, len(box[0]))))
