"""A wheeled base with everyday faults: a ramp, a lag, noisy odometry, and commands that sometimes come late."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .simulator import Floats

PERIOD, TICKS = 0.05, 5  # Seconds in a step, and the parts in which one is integrated.
STATES, INPUTS = ["east", "north", "heading", "speed", "turn"], ["speed_cmd", "turn_cmd"]
CORNERS = [[0.35, 0.2], [-0.2, 0.2], [-0.2, -0.2], [0.35, -0.2]]


@dataclass
class Base:
    limits: tuple[float, float] = (1.0, 1.5)  # Of the speed and the turn.
    ramps: tuple[float, float] = (1.2, 3.0)  # Their largest accelerations.
    delay: int = 2  # Steps.
    late: float = 0.02  # The chance that a command is held up for two more steps.
    noise: float = 0.01  # Of the speeds that it reports.
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    x: Floats = field(default_factory=lambda: np.zeros(5))

    def __post_init__(self) -> None:
        self._queue, self._obeyed, self._held = deque([np.zeros(2)] * self.delay), np.zeros(2), 0

    def read(self) -> Floats:
        return self.x + np.r_[0, 0, 0, self.rng.uniform(-self.noise, self.noise, 2)]

    def step(self, u: Floats) -> None:
        self._queue.append(np.array(u, float))
        newest = self._queue.popleft()
        self._held = self._held - 1 if self._held else 2 * (self.rng.random() < self.late)
        self._obeyed = self._obeyed if self._held else newest
        for _ in range(TICKS):
            pushes = np.clip((self._obeyed - self.x[3:]) / 0.1, np.negative(self.ramps), self.ramps)
            heading, speed, turn = self.x[2:]
            self.x = self.x + PERIOD / TICKS * np.r_[speed * np.cos(heading), speed * np.sin(heading), turn, pushes]

    def seen(self, points: Floats) -> Floats:
        """Return points of the world in the body's frame."""
        return np.asarray((points - self.x[:2]) @ [1, 1j] * np.exp(-1j * self.x[2])).view(float).reshape(-1, 2)

    def room(self, points: Floats) -> float:
        """Return the distance from the footprint to the nearest point. It is negative if one is inside."""
        beyond = np.maximum(np.min(CORNERS, axis=0) - self.seen(points), self.seen(points) - np.max(CORNERS, axis=0))
        return float((np.hypot(*np.maximum(beyond, 0).T) + np.minimum(beyond.max(axis=1), 0)).min())

    def log(self, steps: int) -> list[dict[str, Any]]:
        """Drive about in the open, with a stop after each move, and return the samples."""
        rows, u = [], np.zeros(2)
        for k in range(steps):
            if k % 120 == 0:
                u = np.multiply(self.limits, self.rng.choice([-1, -0.5, 0.6, 1, 1], 2))
            given = u * (k % 120 < 60)
            rows.append({"k": k, "t": k * PERIOD, "x": self.read().tolist(), "u": given.tolist()})
            self.step(given)
        return rows

    def draft(self, **stop: Any) -> dict[str, Any]:
        """Return the config of its guard, with the numbers of these axes stated."""
        return {
            "plant": {"states": STATES, "inputs": INPUTS},
            "stream": {"period": PERIOD},
            "forecast": {"inputs": {"radius": list(self.limits)}},
            "guard": {"lasting": True},
            "body": {"pose": STATES[:3], "footprint": CORNERS, "stop": {"forward": {}, "turn": {}} | stop},
        }
