"""Whether the inputs of a log have moved by themselves. Otherwise it cannot tell what each of them does."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamreach.calibration.record import Record
from streamreach.learning import minimax
from streamreach.sets.rounding import Floats

TOGETHER = 0.97  # The correlation from which two inputs count as having moved together.
FOLLOWS = 0.01  # An input only follows the readings if they leave this share of what its own past does not explain.
FEWEST = 100  # Rows that are needed to say so.


class Excitation(NamedTuple):
    together: list[tuple[str, str]]
    following: list[str]  # Inputs that a linear controller with a fixed setpoint would explain.


def _follows(record: Record, signal: int) -> bool:
    starts, values = record.starts(1, 1), record.z[:, signal]
    free = (values > np.nanmin(values)) & (values < np.nanmax(values))  # At a limit, a controller is not linear.
    starts = starts[free[starts - 1] & free[starts] & free[starts + 1]]
    readings = [record.z[starts + ahead, : record.n] for ahead in (1, 0, -1)]
    columns, changes = (
        np.column_stack([*readings, values[starts], values[starts - 1]]),
        values[starts + 1] - values[starts],
    )
    if len(starts) < max(FEWEST, 10 * columns.shape[1]) or not changes.any():
        return False
    changes -= changes.mean()

    def unexplained(columns: Floats) -> Floats:
        white = minimax.span(columns - columns.mean(axis=0))
        return np.abs(changes - white @ (white.T @ changes))

    alone, left = unexplained(columns[:, -2:]), unexplained(columns)
    # The readings also explain an input that acts on them at once. But a controller moves at every step.
    restless = np.median(np.abs(values[starts + 1] - values[starts])) > 0 and alone.max() > 1e-6 * np.abs(changes).max()
    return bool(restless and left.max() < FOLLOWS * alone.max())


def excitation_of(record: Record, names: list[str]) -> Excitation:
    inputs = record.z[~np.isnan(record.z).any(axis=1), record.n :]
    varied = [v for v in range(len(names)) if len(inputs) and np.ptp(inputs[:, v]) > 0]
    pairs = (pair for pair in combinations(varied, 2) if abs(np.corrcoef(inputs[:, pair].T)[0, 1]) > TOGETHER)
    following = [names[v] for v in varied if _follows(record, record.n + v)]
    return Excitation([(names[a], names[b]) for a, b in pairs], following)
