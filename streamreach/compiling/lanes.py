"""Eight numbers at a time, for the inner loops of kernels.

A loop that the compiler vectorises by itself is slow to compile, and its set-up costs as much as a short row's work.
Lanes add, subtract and multiply like arrays, and a product may be fused with a sum, which only drops a rounding. The
Python bodies below say what each function does, and run wherever `internals/vectors.py` does not stand in for them.
"""

from typing import Any

import numpy as np

from streamreach.compiling import LANES
from streamreach.compiling.gate import on_lanes

Lanes = Any  # an array of that many floats, which a kernel keeps in registers


@on_lanes
def load(matrix: Any, row: int, column: int) -> Lanes:
    """The row must have room for all of them."""
    return matrix[row, column : column + LANES].copy()


@on_lanes
def store(matrix: Any, row: int, column: int, values: Lanes) -> None:
    matrix[row, column : column + LANES] = values


@on_lanes
def store_in(vector: Any, place: int, values: Lanes) -> None:
    vector[place : place + LANES] = values


@on_lanes
def filled(value: float) -> Lanes:
    return np.full(LANES, value)


@on_lanes
def sizes(values: Lanes) -> Lanes:
    return np.abs(values)


@on_lanes
def but_first(values: Lanes) -> Lanes:
    """Return the values with zero in the first lane."""
    rest = values.copy()
    rest[0] = 0.0
    return rest


@on_lanes
def larger(first: Lanes, second: Lanes) -> Lanes:
    """Beside a NaN, the second."""
    return np.where(first > second, first, second)


@on_lanes
def total(values: Lanes) -> float:
    return values.sum()


@on_lanes
def largest(values: Lanes) -> float:
    return values.max()
