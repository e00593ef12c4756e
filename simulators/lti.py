"""The paper's linear plant, with five states."""

import numpy as np

from .simulator import Simulator

PHI = np.array(
    [
        [0.9323, -0.1890, 0, 0, 0],
        [0.1890, 0.9323, 0, 0, 0],
        [0, 0, 0.8596, 0.0430, 0],
        [0, 0, -0.0430, 0.8596, 0],
        [0, 0, 0, 0, 0.9048],
    ]
)
GAMMA = np.array([[0.0436], [0.0533], [0.0475], [0.0453], [0.0476]])

LTI = Simulator(
    name="lti",
    dynamics=lambda x, u: PHI @ x + GAMMA @ u,
    model={"basis": "linear"},
    noise=np.full((5, 1), 0.005),
    start=([1.0] * 5, [0.1] * 5),
    inputs=([10.0], [0.25]),
    horizon=10,
    episode_length=40,
    nonconvex={
        "center": [1.0] * 5,
        "generators": (0.1 * np.eye(5)).tolist(),
        "exponents": [[2, 1, 0, 0, 0], [1, 2, 0, 0, 0], [0, 0, 2, 1, 0], [0, 0, 1, 2, 1], [0, 0, 0, 1, 2]],
    },
    regions=({"name": "ceiling", "keep": "in", "hi": {"x5": 5.03}, "budget": 0},),
    driver=lambda x, k: np.array([10.25]),
    lasting=True,
    learning_runs=10,
)
