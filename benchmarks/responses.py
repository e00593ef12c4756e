"""Response models, calibrated from the simulated heat exchanger's history, beside the NumPy forecast of five states."""

import subprocess
import sys
import tempfile
import time
import tomllib
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from streamreach_simulators.exchanger import HOLD, LIMIT, Exchanger, export, history

from benchmarks.common import FIVE_STATE, baseline, beside, table, timed, verdict
from streamreach import Monitor, load_config

ROWS, HORIZON = 15_000, 200
DRAFT = {
    "plant": {"states": ["outlet"], "inputs": ["valve"]},
    "log": {"columns": {"outlet": "TIC101.PV", "valve": "TIC101.OP"}},
    "region": [{"name": "spoils", "keep": "in", "hi": {"outlet": LIMIT}}],
}


def _calibrated(folder: str, **sections: Any) -> tuple[Monitor, float, int]:
    """Return the monitor, the seconds that calibration took, and the number of lines in the config."""
    draft, log, rig = (Path(folder, name) for name in ("draft.toml", "history.csv", "rig.toml"))
    export(history(steps=ROWS), log)
    draft.write_text(tomlkit.dumps(DRAFT | sections), encoding="utf-8")
    began = time.perf_counter()
    words = [sys.executable, "-m", "streamreach", "calibrate", draft, log, "--out", rig]
    subprocess.run(words, check=True, capture_output=True)
    took, text = time.perf_counter() - began, rig.read_text(encoding="utf-8")
    return Monitor(load_config(tomllib.loads(text))), took, len(text.splitlines())


def _guarded(monitor: Monitor) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the times of guarded steps, whether each changed the wish, and the baseline's median."""
    plant, other, rows, theirs, commands = Exchanger(2), baseline(FIVE_STATE), [], [], []
    for k in range(8 * HOLD):
        reading = plant.read()
        given = {"x": [reading], "wish": [plant.control(reading, (70, 66, 74, 90)[k // HOLD % 4])]}
        (ours,) = timed(lambda **sample: commands.append(monitor.guard(**sample).command), [given])
        rows.append((ours, commands[-1]["changed"]))
        plant.advance(commands.pop()["u"][0])
        theirs += timed(other, [{}] * 20 * (k % 100 == 0))
    ours, changed = np.array(rows[2 * HOLD :]).T
    return ours, changed.astype(bool), float(np.median(theirs))


def responses() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        monitor, seconds, lines = _calibrated(folder, forecast={"horizon": HORIZON})
        guard, guard_seconds, guard_lines = _calibrated(
            folder, forecast={"inputs": {"lo": [0], "hi": [100]}}, guard={"lasting": True}
        )
    samples = [{"x": [row.reading], "u": [row.valve]} for row in history(seed=1)]
    ticks, base = beside(monitor.step, samples[:4000], baseline(FIVE_STATE))
    planned = [sample | {"plan": np.tile(sample["u"], (HORIZON - 1, 1))} for sample in samples[4000:]]
    planned_ticks, planned_base = beside(monitor.step, planned, baseline(FIVE_STATE))
    tracemalloc.start()
    sizes = [(timed(monitor.step, samples), tracemalloc.get_traced_memory()[0])[1] for _ in range(4)]
    tracemalloc.stop()
    steps, changed, guard_base = _guarded(guard)
    rows = [
        ["A tick without a plan", verdict(np.median(ticks) / base, 1)],
        ["A tick with a plan", verdict(np.median(planned_ticks) / planned_base, 1)],
        ["A guarded step, untouched", verdict(np.median(steps[~changed]) / guard_base, 10)],
        ["A guarded step, changed", verdict(np.median(steps[changed]) / guard_base, 10)],
        [
            f"Memory gained from {len(samples):,} to {4 * len(samples):,} samples",
            f"{(sizes[-1] - sizes[0]) / 1e3:.1f} kB",
        ],
        [f"Calibrating {ROWS:,} rows, and for a guard", f"{seconds:.1f} s, {guard_seconds:.1f} s"],
        ["Lines in those configs", f"{lines}, {guard_lines}"],
    ]
    yield table(f"One output, {HORIZON} steps ahead, over the five-state baseline", ["", "Median"], rows)
