"""A steam heat exchanger under PI control, as a historian sees it: one noisy temperature, a setpoint and a valve.

    python -m streamreach_simulators.exchanger FILE [SEED]

writes a day of it, with a row every ten seconds. The outlet lags the valve by a dead time and two time constants, the
valve is not linear, and the temperature of the feed wanders. The loop is tuned briskly, so it overshoots.
"""

import sys
from collections import deque
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

PERIOD = 10  # Seconds.
LIMIT = 80.0  # Degrees Celsius, above which the product spoils.
HOLD = 480  # Samples between two changes of the setpoint.
DAY = 8640


class Row(NamedTuple):
    reading: float
    setpoint: float
    valve: float
    outlet: float  # The true temperature, which no historian has.


class Exchanger:
    def __init__(self, seed: int = 0) -> None:
        self._rng, self._pipe = np.random.default_rng(seed), deque([50.0] * 12)
        self.outlet = self._shell = 70.0
        self._feed, self._integral = 0.0, 50.0
        self.upset = 0.0  # Degrees by which the feed is warmer than usual.

    def read(self) -> float:
        return round(self.outlet + self._rng.normal(0, 0.08), 2)

    def control(self, reading: float, setpoint: float) -> float:
        self._integral = min(max(self._integral + 0.04 * (setpoint - reading), 0), 100)
        return min(max(self._integral + 1.3 * (setpoint - reading), 0), 100)

    def advance(self, valve: float) -> None:
        self._pipe.append(valve)
        opening = self._pipe.popleft() - 50
        self._feed += self._rng.normal(0, 0.015) - self._feed / 600
        self.outlet += (self._shell - self.outlet) / 15
        self._shell += (70 + self._feed + self.upset + 0.7 * opening - 0.0012 * opening**2 - self._shell) / 45

    def run(self, setpoint: float, steps: int) -> Iterator[Row]:
        for _ in range(steps):
            reading = self.read()
            row = Row(reading, setpoint, self.control(reading, setpoint), self.outlet)
            self.advance(row.valve)
            yield row


def history(seed: int = 0, steps: int = DAY) -> list[Row]:
    """Return the rows of a time in which the operators try setpoints from 62 to 79 degrees."""
    plant, setpoints = Exchanger(seed), np.random.default_rng(seed).permutation(np.linspace(62, 79, -(-steps // HOLD)))
    return [row for setpoint in [70, *setpoints.round(1)] for row in plant.run(float(setpoint), HOLD)][HOLD:][:steps]


def export(rows: list[Row], path: Path) -> None:
    times = (datetime(2026, 1, 5) + timedelta(seconds=PERIOD * step) for step in range(len(rows)))
    lines = (f"{time},{row.reading},{row.setpoint},{row.valve:.2f}\n" for time, row in zip(times, rows, strict=True))
    path.write_text("Timestamp,TIC101.PV,TIC101.SP,TIC101.OP\n" + "".join(lines), encoding="utf-8")


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3 or not all(word.isdigit() for word in sys.argv[2:]):
        sys.exit(__doc__)
    export(history(*map(int, sys.argv[2:])), Path(sys.argv[1]))
