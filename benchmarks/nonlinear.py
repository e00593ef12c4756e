"""Long forecasts from an initial set: their width against true runs, their time, and a picture of the sets."""

import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.common import pictures, table, verdict
from benchmarks.nonlinear_plants import FLOWS, MAPS, NOISE, Plant
from streamreach import Forecast, Monitor, load_config
from streamreach.sets.rounding import Floats
from streamreach.view.outline import outline

RUNS = 6000


def config_for(plant: Plant, folder: Path, told: bool) -> dict[str, Any]:
    """Record a log. Return the config with the true terms and bound, or the one that `calibrate` finds."""
    x, u = plant.runs(plant.episodes, np.random.default_rng(0), extreme=False)
    states, inputs = ([f"{letter}{i + 1}" for i in range(values.shape[1])] for letter, values in (("x", x), ("u", u)))
    rows = [[run, k, *x[k, :, run], *u[k, :, run]] for run in range(plant.episodes) for k in range(len(x))]
    np.savetxt(folder / "run.csv", rows, "%.17g", ",", header=",".join(["episode", "k", *states, *inputs]), comments="")
    forecast = {
        "horizon": plant.horizon,
        "effort": "tight",
        "initial": {"center": plant.center, "radius": plant.radius},
    }
    forecast |= {"inputs": dict(zip(("center", "radius"), plant.inputs, strict=True))} if inputs else {}
    config: dict[str, Any] = {"plant": {"states": states, "inputs": inputs}, "forecast": forecast}
    if told and plant.terms:
        config["model"] = {"change": True, "terms": dict(zip(states, plant.terms, strict=True))}
        config["noise"] = {"process": {"radius": NOISE}}
    else:
        (folder / "draft.toml").write_text(tomlkit.dumps(config), encoding="utf-8")
        words = "calibrate", "draft.toml", "run.csv", "--out", "rig.toml"
        subprocess.run([sys.executable, "-m", "streamreach", *words], cwd=folder, check=True, capture_output=True)
        config = tomllib.loads((folder / "rig.toml").read_text(encoding="utf-8"))
    config["model"]["offline"] = str(folder / "run.csv")
    return config


def forecast_of(plant: Plant, config: dict[str, Any], **keys: Any) -> tuple[Forecast, float]:
    """Return the forecast from the initial set, and the least seconds of three."""
    monitor, seconds = Monitor(load_config(config | {"forecast": config["forecast"] | keys})), []
    for episode in "abc":
        began = time.process_time()
        forecast = monitor.step(plant.center, k=0, episode=episode)
        seconds.append(time.process_time() - began)
    return forecast, min(seconds)


def judged(forecast: Forecast, runs: Floats) -> tuple[str, int]:
    """Return the last box over the range of the runs, for the worst state; and how many runs leave a box."""
    assert forecast.lo is not None and forecast.hi is not None
    outside = ((runs < forecast.lo[..., None]) | (runs > forecast.hi[..., None])).any(axis=(0, 1))
    ratio = ((forecast.hi[-1] - forecast.lo[-1]) / np.ptp(runs[-1], axis=1)).max()
    return f"{ratio:.2f}x" if ratio < 1e3 else "Unbounded", int(outside.sum())


def draw(ax: Axes, forecast: Forecast, runs: Floats, states: list[int]) -> None:
    sets = forecast.sets or []
    for step in range(len(runs) // 10 - 1, len(sets), len(runs) // 10):
        for ring, *_ in outline(sets[step][states], 60):
            ax.fill(*ring.T, facecolor="#bcd7ee", edgecolor="#1f5f99", linewidth=0.6)
        ax.plot(*runs[step, states, :400], ".", color="black", markersize=0.6)
    ax.plot(*runs[:, states].mean(axis=2).T, color="grey", linewidth=0.5, zorder=0)
    ax.set(xlabel=f"x{states[0] + 1}", ylabel=f"x{states[1] + 1}")


def nonlinear() -> Iterator[str]:
    figure, rows = Figure(figsize=(11, 3.6), layout="constrained"), list[list[object]]()
    with tempfile.TemporaryDirectory() as folder:
        for at, (name, plant) in enumerate(MAPS.items(), 1):
            runs, told = plant.runs(RUNS, np.random.default_rng(1), True)[0][1:], config_for(plant, Path(folder), True)
            (whole, unsplit), (split, seconds) = forecast_of(plant, told, pieces=1), forecast_of(plant, told)
            found = forecast_of(plant, config_for(plant, Path(folder), False))[0]
            widths, misses = zip(*(judged(forecast, runs) for forecast in (whole, split, found)), strict=True)
            rows.append([name, plant.horizon, *widths, sum(misses), seconds, verdict(seconds / unsplit, 40)])
            draw(figure.add_subplot(1, 3, at, title=name), found, runs, [2, 3] if len(plant.center) > 2 else [0, 1])
        header = ["Plant", "Steps", "Told, whole", "Told", "Found", "Runs outside", "Seconds", "Split / whole"]
        yield table("The last box from an initial set, over the range of true runs", header, rows)
        pictures["nonlinear"], rows = figure, []
        for name, plant in FLOWS.items():
            assert plant.limit
            (state, limit), runs = plant.limit, plant.runs(RUNS, np.random.default_rng(1), True)[0][1:]
            forecast = forecast_of(plant, config_for(plant, Path(folder), False))[0]
            assert forecast.hi is not None
            bound, reached = float(forecast.hi[:, state].max()), float(runs[:, state].max())
            proved = "Yes" if bound < limit else "No"
            rows.append([name, f"x{state + 1} < {limit}", reached, bound, proved, *judged(forecast, runs)])
    header = ["Plant", "Limit", "Runs reach", "Our bound", "Proved", "Last box", "Runs outside"]
    yield table("Sampled flows, with terms that calibration found", header, rows)
