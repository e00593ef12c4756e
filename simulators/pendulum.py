"""An inverted pendulum on a motor, which falls over unless it is held."""

import numpy as np

from .simulator import Simulator

PENDULUM = Simulator(
    name="pendulum",
    dynamics=lambda x, u: np.array([x[0] + 0.025 * x[1], 0.995 * x[1] + 0.025 * (9.8 * np.sin(x[0]) + u[0])]),
    model={"terms": {"tilt": ["speed"], "speed": ["speed", "sin(tilt)", "torque"]}},
    noise=np.diag([1e-4, 2e-3]),
    start=([0.0, 0.0], [0.05, 0.05]),
    inputs=([0.0], [9.0]),
    horizon=20,
    episode_length=40,
    nonconvex={"center": [0.0, 0.0], "generators": [[0.1, 0.0], [0.0, 0.1]], "exponents": [[2, 1], [1, 2]]},
    names={"states": ["tilt", "speed"], "inputs": ["torque"], "angles": ["tilt"]},
    regions=({"name": "upright", "keep": "in", "lo": {"tilt": -0.5}, "hi": {"tilt": 0.5}, "budget": 0},),
    driver=lambda x, k: np.array([3 * np.cos(k / 40)]),
    lasting=True,
)
