"""Compiled: a polynomial that lies above a union of convex pieces in a plane.

A piece lies between two values of t, and below each of some lines in t. Pieces come in families. The union of each
family holds the whole set, so the polynomial need only lie above the lowest family.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.sets.rounding import TINY, Floats, Ints, gamma

BINS = 64  # a power of two, so that their ends are exact
ROUNDS = 14  # of weighted least squares
STERN = 2.0  # by this factor the weight of a bin that sticks out grows in a round


class Pieces(NamedTuple):
    spans: Floats  # (pieces, 2): the least and the greatest t
    slopes: Floats  # (pieces, lines)
    heights: Floats  # of each line at t = 0
    firsts: Ints  # of each family, and then the number of pieces


@leaf
def _value(coefficients: Floats, s: float) -> float:
    value = 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        value = value * s + coefficients[power]
    return value


@leaf
def _excess(pieces: Pieces, middle: float, radius: float, curve: Floats, out: Floats) -> None:
    """For each bin, by how much the set may lie above the chord of the curve in s, where t = middle + radius s."""
    fuzz = gamma(2) * (abs(middle) + radius)
    for at in range(BINS):
        first, last = 2 * at / BINS - 1, 2 * (at + 1) / BINS - 1
        left, right, out[at] = middle + radius * first, middle + radius * last, np.inf
        below, above = _value(curve, first), _value(curve, last)
        for family in range(len(pieces.firsts) - 1):
            highest = -np.inf
            for piece in range(pieces.firsts[family], pieces.firsts[family + 1]):
                if pieces.spans[piece, 0] <= right + fuzz and left - fuzz <= pieces.spans[piece, 1]:
                    lowest = np.inf
                    for line in range(pieces.slopes.shape[1]):
                        slope, height = pieces.slopes[piece, line], pieces.heights[piece, line]
                        over = max(slope * left - below, slope * right - above)
                        lowest = min(lowest, height + over + gamma(2) * abs(height) + 2 * abs(slope) * fuzz)
                    highest = max(highest, lowest)
            out[at] = min(out[at], highest)


@leaf
def _fit(targets: Floats, weights: Floats, system: Floats, curve: Floats) -> None:
    """Add to the curve the weighted least-squares fit of targets at the middles of the bins."""
    size, moments = len(curve), system[len(curve)]
    for row in range(size + 1):
        for column in range(2 * size):
            system[row, column] = 0.0
    for at in range(BINS):
        s, power = (2 * at + 1) / BINS - 1, weights[at]
        for k in range(2 * size - 1 if power > 0 else 0):
            moments[k] += power
            if k < size:
                system[k, size] += power * targets[at]
            power *= s
    for row in range(size):
        for column in range(size):
            system[row, column] = moments[row + column] * (1 + 1e-12 * (row == column))
    for pivot in range(size):
        for row in range(size):
            share = system[row, pivot] / system[pivot, pivot] if row != pivot else 0.0
            for column in range(size + 1):
                system[row, column] -= share * system[pivot, column]
    for power in range(size):
        curve[power] += system[power, size] / system[power, power]


@kernel
def envelope(pieces: Pieces, middle: float, radius: float, degree: int) -> Floats:
    """The coefficients of a polynomial in s that lies above the set, wherever t = middle + radius s, |s| <= 1.

    However it is fitted, it is then raised by the most that it falls short; between the ends of a bin of length h, a
    curve with curvature c lies at most c h^2 / 8 below its chord.
    """
    curve, change, system = np.zeros(degree + 1), np.zeros(degree + 1), np.empty((degree + 2, 2 * degree + 2))
    excess, weights = np.empty(BINS), np.ones(BINS)
    for turn in range(ROUNDS):
        if turn < 2:
            _excess(pieces, middle, radius, curve, excess)
        for at in range(BINS):
            weights[at] = weights[at] if abs(excess[at]) < np.inf else 0.0
        for power in range(degree + 1):
            change[power] = 0.0
        _fit(excess, weights, system, change)
        for power in range(degree + 1):
            curve[power] += change[power]
        for at in range(BINS):
            excess[at] -= _value(change, (2 * at + 1) / BINS - 1)
            weights[at] *= STERN if turn and excess[at] > 0 else 1.0
    _excess(pieces, middle, radius, curve, excess)
    size, third, most = 0.0, 0.0, -np.inf
    for power in range(degree + 1):
        change[power] = (power + 2) * (power + 1) * curve[power + 2] if power + 2 <= degree else 0.0
        size, third = size + abs(curve[power]), third + power * abs(change[power])
    for at in range(BINS):
        curvature = max(_value(change, (2 * at + 1) / BINS - 1) + third / BINS, 0.0)
        most = max(most, excess[at] + curvature / (2 * BINS**2))
    curve[0] += most + gamma(4 * degree) * (size + abs(most)) + TINY if size < np.inf else np.nan
    return curve
