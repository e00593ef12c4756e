"""A heavy robot with a laser scanner, in a room. Its driver goes flat out, and turns only once it is held up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .simulator import Floats, Simulator

STEP = 0.1  # seconds
RAYS = np.linspace(-np.pi, np.pi, 360, endpoint=False)
OUTLINES = (  # the room, with an alcove; a pillar; a counter
    [(-3.6, -2.2), (3.6, -2.2), (3.6, 0.8), (2.4, 0.8), (2.4, 2.2), (-3.6, 2.2)],
    [(0.3, -0.3), (0.8, -0.3), (0.8, 0.2), (0.3, 0.2)],
    [(-2.2, 0.7), (-0.9, 0.7), (-0.9, 1.0), (-2.2, 1.0)],
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scanning(Simulator):
    """Its first three states are a pose."""

    walls: Floats  # (count, 2, 2): the ends of each
    footprint: Floats  # (2, 2): the least and the most of forward and left

    def guarded_config(self) -> dict[str, Any]:
        (back, right), (front, left) = (self.footprint + np.array([[-0.03], [0.03]])).tolist()  # for between the rays
        corners = [[front, left], [back, left], [back, right], [front, right]]
        config = super().guarded_config()
        return config | {"body": {"pose": config["plant"]["states"][:3], "footprint": corners}}

    def _seen(self, x: Floats) -> Floats:
        """Return the walls' ends in the body's frame, as complex numbers."""
        return (self.walls - x[:2]) @ [1, 1j] * np.exp(-1j * x[2])

    def scan(self, x: Floats) -> Floats:
        """Return where the rays meet a wall: forward and left."""
        start, end = (ends * np.exp(-1j * RAYS[:, None]) for ends in self._seen(x).T)
        with np.errstate(all="ignore"):
            ranges = (start + (end - start) * start.imag / (start.imag - end.imag)).real
        ranges = np.where((start.imag * end.imag <= 0) & (ranges > 0), ranges, np.inf).min(axis=1)
        met = np.isfinite(ranges)
        return ranges[met, None] * np.column_stack([np.cos(RAYS), np.sin(RAYS)])[met]

    def touches(self, x: Floats) -> bool:
        """Return whether a wall crosses the footprint."""
        seen = self._seen(x)
        ends = np.stack([seen.real, seen.imag], axis=-1)
        with np.errstate(all="ignore"):
            shares = (self.footprint - ends[:, :1]) / (ends[:, 1:] - ends[:, :1])
        return bool((shares.min(axis=1).max(axis=1).clip(0) <= shares.max(axis=1).min(axis=1).clip(None, 1)).any())


def _move(x: Floats, u: Floats) -> Floats:
    _, _, heading, speed, turn = x
    pushes = [np.clip(u[0] - speed, -0.3, 0.3) * 4, (u[1] - turn) * 5]
    return x + STEP * np.array([speed * np.cos(heading), speed * np.sin(heading), turn, *pushes])


def _drive(x: Floats, k: int) -> Floats:
    """Return the driver's wish. Every six seconds it backs away and turns."""
    return np.array([1.4, 0.1] if k % 60 < 40 else [-0.7, 0] if k % 60 < 47 else [0, 1.5])


SCANNER = Scanning(
    name="scanner",
    dynamics=_move,
    model={
        "change": True,
        "terms": {
            "east": ["speed*cos(heading)"],
            "north": ["speed*sin(heading)"],
            "heading": ["turn"],
            "speed": ["clip(speed_cmd - speed, -0.3, 0.3)"],
            "turn": ["turn", "turn_cmd"],
        },
    },
    noise=np.diag([1e-4, 1e-4, 1e-4, 2e-3, 2e-3]),
    start=([-2.8, -1.3, 0.0, 0.0, 0.0], [0.1, 0.1, 0.05, 0.0, 0.0]),
    inputs=([0.0, 0.0], [1.5, 1.5]),
    horizon=10,
    episode_length=60,
    nonconvex={"center": [0.0, 0.0, 0.0, 1.0, 0.0], "generators": [[0.0, 0.0, 0.8, 0.0, 0.0]]},
    names={
        "states": ["east", "north", "heading", "speed", "turn"],
        "inputs": ["speed_cmd", "turn_cmd"],
        "angles": ["heading"],
    },
    driver=_drive,
    lasting=True,
    learning_runs=5,
    walls=np.array([(outline[at - 1], outline[at]) for outline in OUTLINES for at in range(len(outline))]),
    footprint=np.array([[-0.2, -0.2], [0.35, 0.2]]),
)
