"""Reading a historian's export of tags and values: how its time and its memory grow with its length."""

import tempfile
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import psutil

from benchmarks.common import table, verdict
from streamreach import load_config
from streamreach.formats.logs import read_logs

TAGS = [f"tag{number}" for number in range(5)]


def _write(path: Path, steps: int) -> None:
    """Write one tag after the other, which is the order that needs the most sorting."""
    start = datetime(2025, 3, 14)
    with path.open("w", encoding="utf-8") as file:
        file.write("DateTime,TagName,Value,Quality\n")
        for tag in TAGS:
            file.writelines(f"{start + timedelta(seconds=k)},{tag},{k % 977 / 7:.4f},Good\n" for k in range(steps))


def exports() -> Iterator[str]:
    config, process = load_config({"plant": {"states": TAGS}, "stream": {"period": 1}}), psutil.Process()
    rows, seconds = list[list[object]](), list[float]()
    with tempfile.TemporaryDirectory() as folder:
        for steps in (40_000, 400_000):
            path = Path(folder, "export.csv")
            _write(path, steps)
            began, before = time.process_time(), process.memory_info().rss
            samples = enumerate(read_logs(config, config.log, [path]))
            gained = max(process.memory_info().rss for count, _ in samples if count % 4000 == 0) - before
            seconds.append(time.process_time() - began)
            size = 8 * steps * (1 + len(TAGS))
            rows.append([f"{steps * len(TAGS):,}", seconds[-1], gained / 1e6, size / 1e6])
    rows.append(["last / first; memory / table", verdict(seconds[1] / seconds[0], 12), verdict(gained / size, 1), ""])
    yield table("A tag-and-value export", ["Rows", "Seconds", "Memory gained (MB)", "The table, in doubles (MB)"], rows)
