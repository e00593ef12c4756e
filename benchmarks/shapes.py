"""Sets that bend: their area beside the true set's, and their cost."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely

from benchmarks.common import FIVE_STATE, baseline, median, table, verdict
from streamreach import Monitor, load_config
from streamreach.formats.messages.forecasts import encode_forecast
from streamreach.view.outline import outline

RUNS = 40_000


class Plant(NamedTuple):
    name: str
    terms: dict[str, list[str]]  # of each state's change
    most: dict[str, float]  # of each input
    change: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
    noise: list[float]
    start: list[float]
    horizon: int

    def move(self, x: np.ndarray, drive: np.ndarray) -> np.ndarray:
        """`drive` has the inputs and then the noise, as shares of their limits."""
        u, w = np.split((drive.T * [*self.most.values(), *self.noise]).T, [len(self.most)])
        return x + np.array(self.change(x, u)) + w

    def monitor(self, effort: str, rng: np.random.Generator) -> Monitor:
        config = {
            "plant": {"states": list(self.terms), "inputs": list(self.most)},
            "model": {"change": True, "terms": self.terms},
            "noise": {"process": {"radius": self.noise}},
            "forecast": {"horizon": self.horizon, "inputs": {"radius": list(self.most.values())}, "effort": effort},
        }
        monitor = Monitor(load_config(config))
        for k in range(600):
            if k % self.horizon == 0:
                x = self.start + rng.uniform(-0.5, 0.5, len(self.start))
            drive = rng.uniform(-1, 1, len(self.most) + len(x))
            monitor.step(x, drive[: len(self.most)] * list(self.most.values()), episode=k // self.horizon)
            x = self.move(x, drive)
        return monitor

    def reached(self, rng: np.random.Generator) -> shapely.Polygon:
        """By runs whose inputs and noise switch between their limits a few times, after a first input of zero."""
        x, size = (
            np.repeat(np.array(self.start, float)[:, None], RUNS, axis=1),
            (len(self.most) + len(self.start), RUNS),
        )
        drive = np.zeros(size)
        for step in range(self.horizon):
            drive = np.where(
                (rng.random(size) < 1.5 / self.horizon) | (step < 2), rng.uniform(-2.5, 2.5, size).clip(-1, 1), drive
            )
            drive[: len(self.most)] *= step > 0
            x = self.move(x, drive)
        return shapely.concave_hull(shapely.multipoints(x[:2].T), ratio=0.08)


PLANTS = [
    Plant(
        "glider",
        {"east": ["cos(heading)"], "north": ["sin(heading)"], "heading": ["turn"]},
        {"turn": 1.0},
        lambda x, u: [np.cos(x[2]) / 10, np.sin(x[2]) / 10, u[0] / 10],
        [1e-3, 1e-3, 2e-3],
        [0, 0, 0.5],
        15,
    ),
    Plant(
        "parabola",
        {"a": ["u"], "b": ["a^2", "b"]},
        {"u": 1.0},
        lambda x, u: [u[0] / 5, 0.4 * x[0] ** 2 - x[1] / 2],
        [2e-3, 2e-3],
        [0.1, 0],
        10,
    ),
    Plant(
        "rover",
        {
            "east": ["speed*cos(heading)"],
            "north": ["speed*sin(heading)"],
            "heading": ["turn"],
            "speed": ["speed", "push"],
        },
        {"push": 2.0, "turn": 1.5},
        lambda x, u: [x[3] * np.cos(x[2]) / 10, x[3] * np.sin(x[2]) / 10, u[1] / 10, (u[0] - 0.8 * x[3]) / 10],
        [1e-3, 1e-3, 0.06, 3e-3],
        [0, 0, 0.8, 1.3],
        15,
    ),
]


def shapes() -> Iterator[str]:
    rows, other = [], baseline(FIVE_STATE)
    for plant in PLANTS:
        rng = np.random.default_rng(1)
        true = plant.reached(rng)
        for effort, target in (("fast", 10), ("tight", 40)):
            monitor = plant.monitor(effort, rng)

            def forecast(monitor: Monitor = monitor, plant: Plant = plant) -> object:
                return monitor.predict(plant.start, np.zeros((1, len(plant.most))))

            area = sum(shapely.Polygon(rings[0], rings[1:]).area for rings in outline(forecast().sets[-1][[0, 1]]))
            cost = np.median([median(lambda: forecast().sets[-1], 10) / median(other, 20) for _ in range(5)])
            bent, plain = forecast(), forecast()
            plain._stamp(_tube=lambda plain=plain.sets: getattr(plain, "_plain", plain))
            size = len(encode_forecast(bent, "msgpack", True)) / len(encode_forecast(plain, "msgpack", True))
            figures = area / true.area, true.convex_hull.area / true.area
            rows.append(
                [
                    plant.name,
                    effort,
                    *(verdict(figure, None) for figure in figures),
                    verdict(cost, target),
                    verdict(size, 2),
                ]
            )
    header = ["Plant", "Effort", "Area / true", "Hull / true", "Last set / baseline", "Message / unbent"]
    yield table("Sets that bend", header, rows)
