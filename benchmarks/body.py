"""A guarded step of a body among points, beside the NumPy forecast of five states."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import FIVE_STATE, baseline, median, table, timed, verdict
from streamreach import Monitor, load_config

STATES, NOISE, MOST = ["east", "north", "heading", "speed", "turn"], np.array([2e-4, 2e-4, 1e-4, 4e-3, 4e-3]), 1.5
CONFIG = {
    "plant": {"states": STATES, "inputs": ["v", "w"]},
    "model": {
        "change": True,
        "terms": {
            "east": ["speed*cos(heading)"],
            "north": ["speed*sin(heading)"],
            "heading": ["turn"],
            "speed": ["clip(v[-2] - speed, -0.25, 0.25)"],
            "turn": ["clip(w[-2] - turn, -0.35, 0.35)"],
        },
    },
    "noise": {"process": {"radius": NOISE.tolist()}},
    "forecast": {"inputs": {"radius": MOST}},
    "guard": {"lasting": True},
    "body": {"pose": STATES[:3], "footprint": [[0.5, 0.3], [-0.3, 0.3], [-0.3, -0.3], [0.5, -0.3]]},
}
MEASURED = {key: CONFIG[key] for key in ("plant", "forecast", "guard")} | {
    "stream": {"period": 0.05},
    "body": CONFIG["body"]
    | {
        "stop": {
            "forward": {"command": "v", "reaction": 0.3, "deceleration": 0.9},
            "turn": {"command": "w", "reaction": 0.25, "deceleration": 2.5},
        }
    },
}


def _scan(x: np.ndarray, rays: int) -> np.ndarray:
    """Of a square room, 8 m wide."""
    angles = np.arange(rays) * 2 * np.pi / rays
    ways = np.column_stack([np.cos(angles + x[2]), np.sin(angles + x[2])]) + 1e-12
    return ((4 * np.sign(ways) - x[:2]) / ways).min(axis=1)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def _times(config: dict[str, Any], rays: int) -> list[float]:
    """The driver holds wild commands, and so is at a wall for much of the time."""
    rng, monitor, times, commands = np.random.default_rng(1), Monitor(load_config(config)), [], []
    x, inputs = np.zeros(5), [np.zeros(2)] * 3
    for k in range(-1000, 1500):
        if k % (10 if k < 0 else 100) == 0:
            wish = MOST * (rng.uniform(-1, 1, 2) if k < 0 else np.array([rng.choice([-1, 1]), rng.uniform(-0.3, 0.3)]))
        if k == 0:
            x, inputs = np.zeros(5), [np.zeros(2)] * 3
        if k < 0:
            u = wish
            monitor.step(x, u)
        else:
            given = {"x": x, "wish": wish, "episode": 0, "obstacles": _scan(x, rays)}
            times += timed(lambda **sample: commands.append(monitor.guard(**sample).command), [given])
            u = np.array(commands.pop()["u"])
        inputs = [*inputs[1:], u]
        speeds = np.clip(inputs[0] - x[3:], [-0.25, -0.35], [0.25, 0.35]) * [0.2, 0.4]
        x = x + np.r_[x[3] * np.cos(x[2]) / 20, x[3] * np.sin(x[2]) / 20, x[4] / 20, speeds]
        x = x + NOISE * rng.uniform(-1, 1, 5) * (np.abs(x[3:]).max() > 0.01)
    return times


def body() -> Iterator[str]:
    rows, other = [], baseline(FIVE_STATE)
    for name, config in (("A fitted model", CONFIG), ("A measured stop", MEASURED)):
        medians = []
        for rays, targets in ((720, (25, 100)), (7200, (None, None))):
            before, times, after = median(other), _times(config, rays), median(other)
            ratios = np.percentile(times, [50, 99]) / min(before, after)
            rows.append([name, f"{rays:,}", *map(verdict, ratios, targets)])
            medians.append(ratios[0])
        rows.append([name, "last / first", verdict(medians[1] / medians[0], 3), ""])
    yield table("A body among points, over the five-state baseline", ["Stop", "Points", "Median", "p99"], rows)
