"""The robot's guard beside the "approach" rule of Nav2's collision monitor, on simulated bases.

The rule is written here from that node's documentation: follow the command for some seconds, and if the footprint then
meets a point, scale the command by the share of that time which was free. Nav2 itself is not run.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from streamreach_simulators.base import PERIOD, Base

from benchmarks.common import table
from streamreach import Monitor, load_config
from streamreach.calibration.procedure import calibrate
from streamreach.monitor.sample import Sample

AHEAD, TICK = 1.2, 0.1  # Seconds, as in Nav2's example parameters.
BASES = {
    "Agile: 1 m/s, 2.5 m/s²": Base(ramps=(2.5, 6), delay=1),
    "Usual: 1 m/s, 1.2 m/s²": Base(),
    "Loaded: 1.5 m/s, 0.4 m/s²": Base(limits=(1.5, 1), ramps=(0.4, 1), delay=5),
}
WALL = np.column_stack([np.full(800, 8.0), np.linspace(-8, 8, 800)])
Filter = Callable[[Base, np.ndarray, np.ndarray], np.ndarray]


def _rule(base: Base, wish: np.ndarray, points: np.ndarray) -> np.ndarray:
    ghost = replace(base, x=base.x.copy())
    for tick in range(round(AHEAD / TICK)):
        ghost.x[:3] += TICK * np.r_[wish[0] * np.cos(ghost.x[2]), wish[0] * np.sin(ghost.x[2]), wish[1]]
        if ghost.room(points) <= 0:
            return wish * tick * TICK / AHEAD
    return wish


def _guard(kind: Base) -> Filter:
    rows = replace(kind, x=np.zeros(5)).log(3600)
    samples = [Sample(np.array(row["x"] + row["u"]), row["k"], None, row["t"]) for row in rows]
    stop = calibrate(load_config(kind.draft()), samples, 1.15, lambda share: None).changes["body"]["stop"]
    monitor = Monitor(load_config(kind.draft(**stop)))

    def guarded(base: Base, wish: np.ndarray, points: np.ndarray) -> np.ndarray:
        episode = str(base.rng.bit_generator.seed_seq.entropy)  # type: ignore[attr-defined]
        return np.array(monitor.guard(base.read(), wish, episode=episode, obstacles=base.seen(points)).command["u"])

    return guarded


def _approaches(kind: Base, filtered: Filter) -> list[object]:
    """Drive at a wall ten times. Return the touches, the median gap, and the median time to get within 0.3 m."""
    gaps, seconds = [], []
    for seed in range(10):
        base = replace(kind, rng=np.random.default_rng(seed), x=np.array([0, 0, 0.05 * seed, 0, 0]))
        rooms = []
        for _ in range(400):
            base.step(filtered(base, np.array([base.limits[0], 0]), WALL))
            rooms.append(base.room(WALL) if base.x[0] < WALL[0, 0] else -1.0)
        gaps.append(min(rooms))
        seconds.append(PERIOD * np.argmax(np.r_[rooms, 0] < 0.3))
    return [int(np.sum(np.array(gaps) <= 0)), max(float(np.median(gaps)), 0.0), float(np.median(seconds))]


def collision_monitor() -> Iterator[str]:
    rows = [
        [name, label, *_approaches(kind, filtered)]
        for name, kind in BASES.items()
        for label, filtered in (("guard", _guard(kind)), ("rule", _rule))
    ]
    yield table("Ten runs at a wall", ["Base", "Filter", "Touches", "Gap (m)", "Seconds to come within 0.3 m"], rows)
