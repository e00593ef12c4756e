"""What every simulated plant has in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count, takewhile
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
    nonconvex: dict[str, Any]  # a nonconvex initial set
    names: dict[str, list[str]] | None = None  # for [plant]: states, inputs and angles
    regions: tuple[dict[str, Any], ...] = ()  # that a guard is to keep safe
    driver: Callable[[Floats, int], Floats] | None = None  # a reckless controller, of the state and the step
    authority: tuple[list[float], list[float]] | None = None  # the inputs under a guard, if not `inputs`
    shown_length: int | None = None  # of an episode in the demo, if not `episode_length`
    lasting: bool = False  # whether its guard has `guard.lasting`
    learning_runs: int = 0  # episodes that the demo's runtime sees before it guards
    batches: tuple[int, ...] = ()  # counts of samples after which the demo forecasts from the middle of `start`
    cart: dict[str, Any] | None = None  # to draw it as a cart: the states for `place` and `tilt`, the `pole`'s length

    def config(self) -> dict[str, Any]:
        states, inputs = range(1, len(self.start[0]) + 1), range(1, len(self.inputs[0]) + 1)
        return {
            "plant": {"name": self.name, "states": [f"x{i}" for i in states], "inputs": [f"u{i}" for i in inputs]}
            | (self.names or {}),
            "model": dict(self.model),
            "noise": {"process": {"generators": self.noise.T.tolist()}},
            "forecast": {"horizon": self.horizon, "inputs": {"center": self.inputs[0], "radius": self.inputs[1]}},
        }

    def guarded_config(self) -> dict[str, Any]:
        """Return the config for a runtime that answers wishes with commands."""
        config, (center, radius) = self.config(), self.authority or self.inputs
        config["forecast"]["inputs"] = {"center": center, "radius": radius}
        guard = {"commands": True, "lasting": True} if self.lasting else {"commands": True}
        return config | {"region": list(self.regions), "guard": guard}

    def first_state(self, rng: np.random.Generator) -> Floats:
        return _draw(self.start, rng)

    def wish(self, x: Floats, k: int, rng: np.random.Generator) -> Floats:
        """Return what its driver wants, with a tremor that tells the inputs' effects apart."""
        center, radius = np.array(self.authority or self.inputs)
        tremor = radius * rng.uniform(-1, 1, len(radius))
        wanted = center + tremor if self.driver is None else self.driver(x, k) + 0.1 * tremor
        return np.clip(wanted, center - radius, center + radius)

    def respond(self, x: Floats, u: Floats, rng: np.random.Generator) -> Floats:
        """Return the state that follows an input."""
        following = self.dynamics(x, u) + self.noise @ rng.uniform(-1, 1, self.noise.shape[1])
        for name in (self.names or {}).get("angles", ()):
            at = (self.names or {})["states"].index(name)
            following[at] = (following[at] + np.pi) % (2 * np.pi) - np.pi
        return following

    def advance(self, x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return a random input, and the state that follows."""
        u = _draw(self.inputs, rng)
        return u, self.respond(x, u, rng)

    def samples(self, seed: int = 0, episode_length: int | None = None) -> Iterator[dict[str, Any]]:
        """Sample messages, without end. An episode is also cut short before its state diverges."""
        rng, steps = np.random.default_rng(seed), count()
        for episode in count():
            x = _draw(self.start, rng)
            for _ in range(episode_length or self.episode_length):
                u, following = self.advance(x, rng)
                yield {"k": next(steps), "episode": episode, "x": x.tolist(), "u": u.tolist()}
                x = following
                if np.abs(x).max() > 1e6:
                    break

    def learning_samples(self, seed: int = 0) -> list[dict[str, Any]]:
        """Return the learning runs, with random inputs from all that a guard may give."""
        samples = replace(self, inputs=self.authority or self.inputs).samples(seed, self.shown_length)
        return list(takewhile(lambda sample: sample["episode"] < self.learning_runs, samples))


def _draw(box: tuple[list[float], list[float]], rng: np.random.Generator) -> Floats:
    return np.add(box[0], np.multiply(box[1], rng.uniform(-1, 1, len(box[0]))))
