"""A glider in gusts. It can turn but not slow down, so the places that it can reach form a crescent."""

import numpy as np

from .simulator import Floats, Simulator

STEP, SPEED = 0.5, 20.0  # seconds, and metres a second
STATES = ["east", "north", "heading"]


def _fly(x: Floats, u: Floats) -> Floats:
    return x + STEP * np.array([SPEED * np.cos(x[2]), SPEED * np.sin(x[2]), u[0]])


GLIDER = Simulator(
    name="glider",
    dynamics=_fly,
    model={"change": True, "terms": {state: ["cos(heading)", "sin(heading)", "turn"] for state in STATES}},
    noise=np.diag([0.4, 0.4, 0.004]),
    start=([0.0, 0.0, np.pi / 2], [0.0, 0.0, 1.5]),
    inputs=([0.0], [0.25]),
    horizon=15,
    episode_length=60,
    nonconvex={"center": [0.0, 0.0, np.pi / 2], "generators": [[0.0, 0.0, 0.8]]},
    names={"states": STATES, "inputs": ["turn"], "angles": ["heading"]},
    shown_length=4,  # short launches show many headings early
    batches=(10, 15, 60),
)
