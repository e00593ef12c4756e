"""The cost of one sample: against the baseline, and as the problem and the stream grow."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import tomlkit
from streamreach_simulators import Simulator

from benchmarks.common import (
    FIVE_STATE,
    QUADRATIC,
    baseline,
    beside,
    config_of,
    figures,
    median,
    samples,
    table,
    timed,
    verdict,
)
from streamreach import Monitor, load_config
from streamreach.commands.replay import replay
from streamreach.formats.logs import read_logs
from streamreach.monitor.engine import Engine

FIRST_FORECAST = """
from streamreach import Monitor, load_config
from streamreach_simulators import LTI
monitor = Monitor(load_config(LTI.config()))
next(sample for sample in LTI.samples() if monitor.step(**sample).status == "ok")
"""
ROWS, REPLAYED = 3000, 20_000


def write_log(plant: Simulator, count: int, path: Path) -> None:
    names = plant.config()["plant"]
    lines = [",".join(map(str, [row["episode"], row["k"], *row["x"], *row["u"]])) for row in samples(plant, count)]
    path.write_text("\n".join([",".join(["episode", "k", *names["states"], *names["inputs"]]), *lines, ""]))


def ticker(config: dict[str, Any]) -> Callable[..., object]:
    """The whole tick: check the sample, refine, propagate, boxes."""
    return Monitor(load_config(config)).step


def _replayed(plant: Simulator, count: int, other: Callable[[], object]) -> tuple[float, float]:
    """Mean µs of a replayed row, and of the other's medians, taken whenever the replay reports progress."""
    theirs: list[float] = []
    with tempfile.TemporaryDirectory() as folder, Path(folder, "out.jsonl").open("wb") as file:
        log = Path(folder, "log.csv")
        write_log(plant, count, log)
        job = partial(replay, load_config(plant.config()), [log], file, sets=False, plans=False)
        (took,) = timed(job, [{"progress": lambda _: theirs.extend(timed(other, [{}] * 20))}])
    return (took - sum(theirs)) / count, float(np.mean(np.median(np.reshape(theirs, (-1, 20)), axis=1)))


def tick() -> Iterator[str]:
    rows, replays = [], []
    for plant, effort, targets in (
        (replace(_chain(5, 2), name="five states"), "fast", (0.19, 2)),
        (replace(_chain(20, 2), name="twenty states"), "fast", (0.5, None)),
        (replace(_chain(40, 2), name="forty states"), "fast", (2, None)),
        (FIVE_STATE, "fast", (0.2, None)),
        (QUADRATIC, "fast", (0.2, None)),
        (FIVE_STATE, "tight", (1.5, None)),
        (QUADRATIC, "tight", (1.5, None)),
    ):
        times, base = beside(ticker(config_of(plant, effort=effort)), samples(plant, ROWS), baseline(plant))
        ticks = np.percentile(times, [50, 99.9])
        rows.append([plant.name, effort, base, *ticks, times.max(), *map(verdict, ticks / base, targets)])
    for plant in (FIVE_STATE, QUADRATIC):
        row, base = _replayed(plant, REPLAYED, baseline(plant))
        replays.append([plant.name, base, row, verdict(row / base, 0.4)])
    header = ["Plant", "Effort", "Baseline", "Median", "p99.9", "Worst", "Median / baseline", "p99.9 / baseline"]
    yield table(f"The whole tick over the first {ROWS:,} samples (µs)", header, rows)
    yield table(
        f"A replayed row, as a mean over {REPLAYED:,} rows (µs)", ["Plant", "Baseline", "Row", "Ratio"], replays
    )


def sensors() -> Iterator[str]:
    """Ten states and ten inputs, each state read to 5% of the inputs' half range."""
    plant, rng = replace(_chain(10, 10, 0.7), horizon=1), np.random.default_rng(1)
    config, rows, forecasts = plant.config(), samples(plant, 1000), []
    config["noise"]["measurement"] = {"radius": 0.05}
    step = ticker(config)
    noisy = [row | {"x": row["x"] + rng.uniform(-0.05, 0.05, 10)} for row in rows]
    times, base = beside(lambda **row: forecasts.append(step(**row)), noisy, baseline(FIVE_STATE))
    width = np.median([(forecast.hi - forecast.lo).max() for forecast in forecasts[-100:]])
    row = [np.median(times), np.percentile(times, 99), times.max(), verdict(np.median(times) / base, 4), float(width)]
    header = ["Median", "p99", "Worst", "Median / five-state baseline", "Width of a step, last 100"]
    yield table("Sensor noise (µs)", header, [row])


def rover() -> Iterator[str]:
    """Three states in map coordinates, one of them an angle, with sines in their terms."""
    rows = {"east": ["east", "speed*cos(heading)"], "north": ["north", "speed*sin(heading)"], "heading": ["turn"]}
    config = {
        "plant": {"states": list(rows), "inputs": ["speed", "turn"], "angles": ["heading"]},
        "model": {"terms": rows},
        "noise": {"process": {"radius": (noise := np.array([0.002, 0.002, 0.001]))}},
        "forecast": {"horizon": QUADRATIC.horizon, "inputs": {"lo": [0.8, 0.2], "hi": [1.2, 0.6]}},
    }
    rng, x, drive = np.random.default_rng(1), np.array([690_000, 5_330_000, 0.0]), []
    for k, (speed, turn) in enumerate(rng.uniform([0.8, 0.2], [1.2, 0.6], (ROWS, 2)).tolist()):
        drive.append({"x": x.tolist(), "u": [speed, turn], "k": k, "episode": 0})
        x = x + 0.25 * np.array([speed * np.cos(x[2]), speed * np.sin(x[2]), turn]) + noise * rng.uniform(-1, 1, 3)
        x[2] = (x[2] + np.pi) % (2 * np.pi) - np.pi
    other = baseline(QUADRATIC)
    ours, base = beside(ticker(config), drive, other)
    theirs, their_base = beside(ticker(QUADRATIC.config()), samples(QUADRATIC, ROWS), other)
    ratio = float(np.median(ours) / base / (np.median(theirs) / their_base))
    header = ["Rover", "Polynomial", "Ratio, each over its baseline"]
    yield table("Terms with functions (µs)", header, [[np.median(ours), np.median(theirs), verdict(ratio, 2)]])


def _chain(states: int, inputs: int = 1, gain: float = 0.9) -> Simulator:
    """A stable plant of any size: a random rotation, shrunk."""
    rng = np.random.default_rng(states)
    a, b = gain * np.linalg.qr(rng.normal(size=(states, states)))[0], rng.normal(size=(states, inputs)) / 3
    start = [0.0] * states, [1.0] * states
    return replace(
        FIVE_STATE,
        dynamics=lambda x, u: a @ x + b @ u,
        noise=0.005 * np.eye(states),
        start=start,
        inputs=([0.0] * inputs, [1.0] * inputs),
    )


def growth() -> Iterator[str]:
    sweeps = {
        "states": [(n, _chain(n)) for n in (2, 5, 10, 20, 40, 64)],
        "horizon": [(h, replace(FIVE_STATE, horizon=h)) for h in (1, 10, 30, 100)],
        "degree": [
            (d, replace(_chain(2), horizon=3, model={"basis": "polynomial", "degree": d})) for d in (1, 2, 3, 4)
        ],
    }
    rows = []
    for name, cases in sweeps.items():
        ours, theirs = [], []
        for size, plant in cases:
            step, (*stream, last) = ticker(plant.config()), samples(plant, ROWS + 1)
            times, base = beside(step, stream, baseline(plant))
            forecast = step(**last)
            width = float(np.mean(forecast.hi[0] - forecast.lo[0]) / 0.01)
            ours.append(float(np.median(times)))
            theirs.append(base)
            rows.append([name, size, base, ours[-1], np.percentile(times, 99), f"{ours[-1] / base:.2f}x", width])
        sizes = [size for size, _ in cases]
        figures[f"Growth with {name}"] = name, "median µs", [("streamreach", sizes, ours), ("baseline", sizes, theirs)]
    header = ["Of", "Size", "Baseline", "Median", "p99", "Median / baseline", "Last width of a step / the noise's"]
    yield table("Growth with the problem (µs)", header, rows)


def endurance() -> Iterator[str]:
    monitor, stream, other = Monitor(load_config(FIVE_STATE.config())), FIVE_STATE.samples(1), baseline(FIVE_STATE)
    marks, done, rows = [10_000, 100_000, 1_000_000], 0, []
    for mark in marks:
        for sample in islice(stream, mark - 3000 - done):
            monitor.step(**sample)
        times, base = beside(monitor.step, list(islice(stream, 3000)), other)
        rows.append(
            [
                f"{mark:,}",
                float(np.median(times)),
                float(np.median(times)) / base,
                psutil.Process().memory_info().rss / 1e6,
            ]
        )
        done = mark
    rows.append(["last / first", "", verdict(rows[-1][2] / rows[0][2], 1.1), verdict(rows[-1][3] / rows[0][3], 1.1)])
    figures["Growth with the stream"] = "samples", "median µs", [("streamreach", marks, [row[1] for row in rows[:3]])]
    yield table(
        "Growth with the stream", ["Samples", "Median tick (µs)", "Tick / baseline", "Process memory (MB)"], rows
    )


def measured(config: Path, log: Path) -> Iterator[str]:
    loaded = load_config(config)
    engine, rows = Engine(loaded.design()), list(read_logs(loaded, loaded.log, [log]))
    period = 1e6 * float(np.median(np.diff([row.t for row in rows])))
    statuses = []
    times, base = beside(
        lambda row: (engine.observe(row), statuses.append(engine.forecast().status)),
        [{"row": row} for row in rows],
        baseline(FIVE_STATE),
    )
    size = f"{len(loaded.plant.states)}, {loaded.forecast.horizon}"
    row = [log.name, size, f"{statuses.count('ok')} of {len(rows)}", period, *np.percentile(times, [50, 99, 100])]
    header = ["Log", "States, horizon", "Answered", "Period", "Median", "p99", "Worst", "p99 / five-state baseline"]
    yield table("A measured log (µs)", header, [[*row, verdict(float(np.percentile(times, 99)) / base, 20)]])


def start_up() -> Iterator[str]:
    def seconds(*words: object) -> float:
        command = [sys.executable, *map(str, words)]
        return median(lambda: subprocess.run(command, env=warm, check=True, capture_output=True), 9) / 1e6

    with tempfile.TemporaryDirectory() as folder:
        warm = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        log = Path(folder, "log.csv")
        write_log(FIVE_STATE, 10, log)
        config = Path(folder, "plant.toml")
        config.write_text(tomlkit.dumps(FIVE_STATE.config()))
        rows = [
            ["Python alone", seconds("-c", "pass")],
            ["`streamreach --help`", seconds("-m", "streamreach", "--help")],
            [
                "`streamreach replay`, to its first forecasts and exit",
                seconds("-m", "streamreach", "replay", config, log),
            ],
        ]
        first = [sys.executable, "-c", FIRST_FORECAST]
        empty = warm | {"NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}
        cold, *later = timed(lambda: subprocess.run(first, env=empty, check=True, capture_output=True), [{}] * 6)
    yield table("Start-up with warm caches", ["Command", "Seconds"], rows)
    ratio = verdict(cold / np.median(later), 18)
    yield table(
        "To the first forecast (s)",
        ["Empty kernel cache", "Warm", "Ratio"],
        [[cold / 1e6, np.median(later) / 1e6, ratio]],
    )
