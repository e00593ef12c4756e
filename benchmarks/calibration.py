"""Calibration beside a replay of the same log."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import tomlkit

from benchmarks.common import FIVE_STATE, table, verdict
from benchmarks.ticks import write_log


def _seconds(*words: object) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "streamreach", *map(str, words)], check=True, capture_output=True)
    return time.perf_counter() - began


def row_for(config: Path, log: Path, folder: Path) -> tuple[float, float, str]:
    """Seconds to calibrate and to replay, and the first over three replays plus ten seconds."""
    took = _seconds("calibrate", config, log, "--out", folder / "fitted.toml")
    replay = _seconds("replay", folder / "fitted.toml", log, "--out", folder / "forecasts.jsonl")
    return took, replay, verdict(took / (3 * replay + 10), 1)


def calibrating() -> Iterator[str]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        draft = {key: value for key, value in FIVE_STATE.config().items() if key not in ("model", "noise")}
        config = Path(folder, "draft.toml")
        config.write_text(tomlkit.dumps(draft))
        for count in (3000, 30_000):
            log = Path(folder, "log.csv")
            write_log(FIVE_STATE, count, log)
            rows.append([f"{count:,}", *row_for(config, log, Path(folder))])
        limits = {"name": "limits", "keep": "in", "lo": {"x1": -9, "x2": -9}, "hi": {"x1": 9, "x2": 9}}
        guarded = Path(folder, "guard.toml")
        guarded.write_text(tomlkit.dumps(draft | {"region": [limits], "guard": {"lasting": True}}))
        took = _seconds("calibrate", guarded, log, "--out", Path(folder, "guarded.toml"))
    rows.append(["for a guard / last", verdict(took / rows[1][1], 2), "", ""])
    rows.append(["last / first", verdict(rows[1][1] / rows[0][1], 10), "", ""])
    header = ["Rows", "Calibrate", "Replay", "Calibrate / (3 replays + 10 s)"]
    yield table("Calibration of five states at horizon 10 (s)", header, rows)
