"""The lasting guard's step beside the NumPy forecast of five states."""

import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import FIVE_STATE, baseline, table, timed, verdict
from streamreach import Monitor, load_config

STEPS = 2000


class Plant(NamedTuple):
    name: str
    terms: dict[str, list[str]]  # of each state's change
    change: Callable[[np.ndarray, np.ndarray], list[float]]
    noise: list[float]
    most: list[float]
    limits: dict[str, float]
    span: list[float]  # of the states that it learns from
    calm: list[float]  # a gain that holds it
    delay: int = 0
    more: dict[str, Any] = {}

    def config(self) -> dict[str, Any]:
        config = {
            "plant": {"states": list(self.terms), "inputs": ["u", "load"][: len(self.most)]},
            "model": {"change": True, "terms": self.terms},
            "noise": {"process": {"radius": self.noise}},
            "forecast": {"inputs": {"radius": self.most}},
            "region": [
                {"name": "limit", "keep": "in", "lo": {k: -v for k, v in self.limits.items()}, "hi": self.limits}
            ],
            "guard": {"lasting": True, "given": ["load"][: len(self.most) - 1]},
        }
        return config | {key: config[key] | additions for key, additions in self.more.items()}


CART = Plant(
    "cart",
    {"p": ["v"], "v": ["v", "u"]},
    lambda x, u: [x[1] / 10, u[0] / 10],
    [5e-4, 2e-3],
    [1],
    {"p": 5},
    [5, 3],
    [0.4, 1],
)
PLANTS = [
    CART,
    CART._replace(
        name="cart with dead time and a rate",
        terms={"p": ["v"], "v": ["v", "u[-3]"]},
        delay=3,
        more={"forecast": {"rate": 0.3}},
    ),
    CART._replace(name="cart with noisy sensors", more={"noise": {"measurement": {"radius": [0.01, 0.02]}}}),
    Plant(
        "cart-pole",
        {state: ["p", "a", "v", "w", "u"] for state in "pavw"},
        lambda x, u: [x[2] / 25, x[3] / 25, (u[0] - x[1]) / 25, (20 * x[1] - 2 * u[0]) / 25],
        [1e-5, 1e-5, 1e-3, 2e-3],
        [8],
        {"p": 1, "a": 0.2},
        [1, 0.2, 1.5, 1.5],
        [-1.5, -25, -2.5, -5.5],
    ),
    Plant(
        "pendulum",
        {"a": ["w"], "w": ["w", "sin(a)", "u"]},
        lambda x, u: [x[1] / 50, (9.8 * np.sin(x[0]) + u[0]) / 50],
        [1e-4, 2e-3],
        [4],
        {"a": 0.6},
        [0.6, 2],
        [30, 8],
    ),
    Plant(
        "tank with a given outflow",
        {"level": ["flow", "load"], "flow": ["flow", "u"]},
        lambda x, u: [(x[1] - u[1]) / 20, (u[0] - x[1]) / 15],
        [5e-4, 1e-3],
        [1, 0.3],
        {"level": 1},
        [1, 1],
        [1, 0.8],
    ),
]


def _times(plant: Plant, other: Callable[[], object]) -> tuple[np.ndarray, np.ndarray, float]:
    """Of guarded steps, whether each changed the input, and the other's median. The driver is reckless by turns."""
    rng, monitor, rows, theirs = np.random.default_rng(1), Monitor(load_config(plant.config())), [], []
    sensor = plant.more.get("noise", {}).get("measurement", {}).get("radius", 0)
    rate, commands = plant.more.get("forecast", {}).get("rate", np.inf), []
    for k in range(-1000, STEPS):
        if k <= 0 and k % 10 == 0:
            x, inputs = plant.span * rng.uniform(-1, 1, len(plant.span)) * (k < 0), [0.0 * np.array(plant.most)] * 4
        seen, u = x + sensor * rng.uniform(-1, 1, len(x)), plant.most * rng.uniform(-1, 1, len(plant.most))
        if k < plant.delay:
            u = u * (k < 0)
            monitor.step(seen, u, episode=min(k // 10, 0))
        else:
            u[0] = -np.dot(plant.calm, seen) if k // 150 % 2 else plant.most[0] * (-1) ** (k // 300)
            u = np.clip(
                u,
                np.maximum(inputs[-1] - 0.99 * rate, np.negative(plant.most)),
                np.minimum(inputs[-1] + 0.99 * rate, plant.most),
            )
            given = {"x": seen, "wish": u, "episode": 0}
            (ours,) = timed(lambda **sample: commands.append(monitor.guard(**sample).command), [given])
            assert commands[-1]["lasting"]
            rows.append((ours, commands[-1]["changed"]))
            u = np.array(commands.pop()["u"])
            theirs += timed(other, [{}] * 20 * (k % 100 == 50))
        inputs = [*inputs[1:], u]
        x = x + plant.change(x, inputs[-1 - plant.delay]) + plant.noise * rng.uniform(-1, 1, len(x))
    ours, changed = np.array(rows).T
    return ours, changed.astype(bool), float(np.median(theirs))


def lasting() -> Iterator[str]:
    rows, other = [], baseline(FIVE_STATE)
    for plant in PLANTS:
        ours, changed, base = _times(plant, other)
        ratios = np.r_[np.median(ours[~changed]), np.percentile(ours[changed], [50, 99]), ours.max()] / base
        rows.append([plant.name, base, *map(verdict, ratios, (4, 15, 60, 300))])
    header = ["Plant", "Baseline (µs)", "Untouched", "Changed, median", "Changed, p99", "Slowest step"]
    yield table("The lasting guard, over the five-state baseline", header, rows)


def _among(count: int) -> tuple[float, float]:
    """Return the median time of a guarded step among that many turned regions, and the peak of memory in MB."""
    rng, config = np.random.default_rng(0), CART.config()
    config["model"] = {"monomials": ["p", "v", "u"], "theta": [[1, 0.1, 0], [0, 1, 0.1]]}
    for at, turn in enumerate(rng.uniform(0, np.pi, count)):
        normals = np.array([[np.cos(turn + side), np.sin(turn + side)] for side in np.arange(4) * np.pi / 2])
        offsets = normals @ [rng.uniform(-4, 4), rng.uniform(6, 9)] + 0.5
        config["region"].append(
            {"name": f"r{at}", "keep": "out", "normals": normals.tolist(), "offsets": offsets.tolist()}
        )
    monitor, states = (
        Monitor(load_config(config)),
        [{"x": [3.0, 1.8], "wish": [1.0], "episode": at} for at in range(20)],
    )
    median = float(np.median(timed(monitor.guard, states)))
    tracemalloc.start()
    Monitor(load_config(config)).guard(**states[0])
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return median, peak


def regions() -> Iterator[str]:
    few, many = _among(25), _among(250)
    rows = [
        [name, a, b, verdict(b / a, 10)]
        for name, a, b in zip(("Step (µs)", "Peak memory (MB)"), few, many, strict=True)
    ]
    yield table("A changed wish among turned regions", ["", "25 regions", "250 regions", "Ratio"], rows)
