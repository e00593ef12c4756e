"""A wheeled rover among rocks, on slippery ground. Its driver follows an oval, and does not look for rocks."""

import numpy as np

from .simulator import Floats, Simulator

STEP = 0.1  # seconds
OVAL = np.array([2.6, 1.5])  # half its length and width
ROCKS = {"rock": (2.3, 3.2, -0.3, 0.5), "boulder": (-0.9, 0.0, 1.25, 2.0), "stone": (-3.1, -2.2, -0.9, -0.2)}


def _move(x: Floats, u: Floats) -> Floats:
    _, _, heading, speed = x
    return x + STEP * np.array([speed * np.cos(heading), speed * np.sin(heading), u[1], u[0] - 0.8 * speed])


def _drive(x: Floats, k: int) -> Floats:
    """It aims at a point of the oval ahead, and turns left whenever it finds itself held up."""
    ahead = np.arctan2(*(x[:2] / OVAL)[::-1]) + 0.7
    east, north = OVAL * [np.cos(ahead), np.sin(ahead)] - x[:2]
    bearing = (np.arctan2(north, east) - x[2] + np.pi) % (2 * np.pi) - np.pi
    return np.array([1.1, 1.5 if x[3] < 0.6 and k > 10 else 2.5 * bearing])


ROVER = Simulator(
    name="rover",
    dynamics=_move,
    model={
        "change": True,
        "terms": {
            "east": ["speed*cos(heading)"],
            "north": ["speed*sin(heading)"],
            "heading": ["turn"],
            "speed": ["speed", "push"],
        },
    },
    noise=np.diag([0.001, 0.001, 0.06, 0.003]),
    start=([-1.0, -1.5, 0.0, 0.0], [0.1, 0.1, 0.1, 0.0]),
    inputs=([0.0, 0.0], [2.0, 1.5]),
    horizon=15,
    episode_length=60,
    nonconvex={"center": [0.0, 0.0, 0.0, 1.0], "generators": [[0.0, 0.0, 0.8, 0.0]]},
    names={"states": ["east", "north", "heading", "speed"], "inputs": ["push", "turn"], "angles": ["heading"]},
    regions=(
        {
            "name": "yard",
            "keep": "in",
            "lo": {"east": -3.6, "north": -2.4},
            "hi": {"east": 3.6, "north": 2.4},
            "budget": 0,
        },
        *(
            {
                "name": name,
                "keep": "out",
                "lo": {"east": west, "north": south},
                "hi": {"east": east, "north": north},
                "budget": 0,
            }
            for name, (west, east, south, north) in ROCKS.items()
        ),
    ),
    driver=_drive,
)
