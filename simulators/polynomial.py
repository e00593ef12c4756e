"""The paper's quadratic plant, with two states."""

import numpy as np

from .simulator import Simulator

POLYNOMIAL = Simulator(
    name="polynomial",
    dynamics=lambda x, u: np.array(
        [0.7 * x[0] + u[0] + 0.32 * x[0] ** 2, 0.09 * x[0] + 0.32 * u[1] * x[0] + 0.4 * x[1] ** 2]
    ),
    model={"basis": "polynomial", "degree": 2},
    noise=np.full((2, 1), 7e-3),
    start=([1.0, 1.6], [0.1, 0.2]),
    inputs=([0.2, 0.3], [0.01, 0.02]),
    horizon=3,
    episode_length=8,
    nonconvex={"center": [1.0, 2.2], "generators": [[0.1, 0.0], [0.0, 0.1]], "exponents": [[2, 1], [1, 2]]},
    regions=({"name": "fence", "keep": "in", "lo": [-1.8, -2.2], "hi": [1.8, 2.2], "budget": 0},),
    driver=lambda x, k: np.array([0.2 + 0.5 * np.sin(k / 9), np.cos(k / 5)]),
    lasting=True,
    learning_runs=25,
    authority=([0.0, 0.0], [1.5, 1.5]),  # within the paper's inputs, nothing can hold this plant
    shown_length=4,  # later states run off, and their forecasts with them
)
