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
)
