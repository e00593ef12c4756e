"""Find simulated plants, and run them from a set."""

from importlib.metadata import entry_points
from typing import Any

import numpy as np

from streamreach.errors import ConfigError
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats


def find_plant(name: str) -> Any:
    """Return a simulator from the entry point group "streamreach.plants"."""
    points = entry_points(group="streamreach.plants")
    if name not in points.names:
        raise ConfigError(f"there is no simulated plant {name!r}; there are {', '.join(sorted(points.names))}")
    return points[name].load()


def trajectories(plant: Any, initial: CPZ, steps: int, count: int) -> Floats:
    """Return states of shape (steps, count, n) that the plant reaches from members of a set."""
    rng = np.random.default_rng(0)
    clouds = [initial.sample(count, rng)]
    for _ in range(steps):
        clouds.append(np.array([plant.advance(x, rng)[1] for x in clouds[-1]]))
    return np.array(clouds[1:])
