"""A pole on a cart, which falls over unless the cart stays under it. The track is short, and the motor sets the cart's
acceleration. Its driver balances the pole, but heads for places beyond the track's ends.
"""

import numpy as np

from .simulator import Floats, Simulator

STEP = 0.04  # seconds
POLE, TRACK = 0.8, 1.0  # metres: the pole's length, and half the track's
GRAVITY = 9.8


def _move(x: Floats, u: Floats) -> Floats:
    _, speed, tilt, spin = x
    return x + STEP * np.array([speed, u[0], spin, (GRAVITY * np.sin(tilt) - u[0] * np.cos(tilt)) / POLE])


def _drive(x: Floats, k: int) -> Floats:
    place, speed, tilt, spin = x
    goal = 1.8 * TRACK * np.sin(k / 32)
    return np.array([3 * (place - goal) + 4.5 * speed + 33 * tilt + 9 * spin])


CARTPOLE = Simulator(
    name="cartpole",
    dynamics=_move,
    model={
        "change": True,
        "terms": {"place": ["speed"], "speed": ["push"], "tilt": ["spin"], "spin": ["sin(tilt)", "push*cos(tilt)"]},
    },
    noise=np.diag([1e-4, 1e-3, 1e-4, 1e-3]),
    start=([0.0] * 4, [0.1, 0.05, 0.03, 0.05]),
    inputs=([0.0], [10.0]),
    horizon=10,
    episode_length=15,
    nonconvex={"center": [0.0] * 4, "generators": [[0.1, 0, 0, 0], [0, 0.1, 0, 0]], "exponents": [[2, 1], [1, 2]]},
    names={"states": ["place", "speed", "tilt", "spin"], "inputs": ["push"]},
    regions=(
        {"name": "track", "keep": "in", "lo": {"place": -TRACK}, "hi": {"place": TRACK}, "budget": 0},
        {"name": "upright", "keep": "in", "lo": {"tilt": -0.4}, "hi": {"tilt": 0.4}, "budget": 0},
    ),
    driver=_drive,
    lasting=True,
    cart={"place": "place", "tilt": "tilt", "pole": POLE},
)
