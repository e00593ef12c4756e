"""Plants, timing and tables for the benchmarks."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
from streamreach_simulators import LTI, POLYNOMIAL, Simulator

from streamreach import load_config
from streamreach.monitor.problems import basis_of
from streamreach.paper.baselines import Forecaster

# With box noise every state has a polytope to keep up, which is the harder case for us.
FIVE_STATE = replace(LTI, noise=0.005 * np.eye(5), episode_length=100)
QUADRATIC = replace(POLYNOMIAL, noise=7e-3 * np.eye(2))
Figures = dict[str, tuple[str, str, list[tuple[str, Sequence[float], Sequence[float]]]]]
figures: Figures = {}  # title: x label, y label, and (name, x, y) for each curve
pictures: dict[str, Any] = {}  # Whole figures, by the name of their file.


def config_of(plant: Simulator, **forecast: Any) -> dict[str, Any]:
    config = plant.config()
    config["forecast"] |= forecast
    return config


def samples(plant: Simulator, count: int, seed: int = 1) -> list[dict[str, Any]]:
    return list(islice(plant.samples(seed), count))


def baseline(plant: Simulator) -> Callable[[], object]:
    """The NumPy matrix-zonotope forecast from 200 samples. It learns nothing and builds its model set beforehand."""
    rows, basis = samples(plant, 200), basis_of(load_config(plant.config()))
    pairs = [(a["x"] + a["u"], b["x"]) for a, b in pairwise(rows) if a["episode"] == b["episode"]]
    z, successors = (np.array(column) for column in zip(*pairs, strict=True))
    noise = np.column_stack([np.zeros(len(plant.noise)), plant.noise])
    inputs = np.column_stack([plant.inputs[0], np.diag(plant.inputs[1])])
    forecaster = Forecaster(
        successors.T, basis(z).T, noise, inputs, None if plant.model["basis"] == "linear" else basis.powers
    )
    x, u = np.array(rows[1]["x"]), np.array(rows[1]["u"])
    return lambda: forecaster(x, u, plant.horizon)


def timed(call: Callable[..., object], arguments: Iterable[dict[str, Any]]) -> list[float]:
    """Microseconds for each call."""
    times, clock = [], time.perf_counter
    for argument in arguments:
        began = clock()
        call(**argument)
        times.append(1e6 * (clock() - began))
    return times


def median(call: Callable[[], object], repeats: int = 200) -> float:
    call()
    return float(np.median(timed(call, [{}] * repeats)))


def beside(
    call: Callable[..., object], rows: Sequence[dict[str, Any]], other: Callable[[], object]
) -> tuple[np.ndarray, float]:
    """Our times and the other's median, taken in alternating blocks so that a busy machine slows both alike."""
    ours, theirs = [], []
    for first in range(0, len(rows), 100):
        ours += timed(call, rows[first : first + 100])
        theirs += timed(other, [{}] * 20)
    return np.array(ours), float(np.median(theirs))


def verdict(ratio: float, target: float | None) -> str:
    if target is None:
        return f"{ratio:.2f}x"
    return f"{ratio:.2f}x ({'meets' if ratio <= target else 'MISSES'} {target:g}x)"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}") if isinstance(value, float) else str(value)

    lines = ["| " + " | ".join(map(cell, row)) + " |" for row in [header, *rows]]
    return "\n".join([f"### {title}", "", lines[0], "|---" * len(header) + "|", *lines[1:], ""])
