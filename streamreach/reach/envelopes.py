"""Compiled: a polynomial that lies above a union of convex pieces in a plane.

A piece lies between two values of t, and below each of some lines in t. Pieces come in families. The union of each
family holds the whole set, so the polynomial need only lie above the lowest family.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.sets.rounding import TINY, Floats, Ints, gamma

BINS = 64  # a power of two, so that their ends are exact
ROUNDS = 8  # of the interior-point method
AIM = 0.15  # the share of its gap that each aims for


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
    """Return, for each bin, by how much the set may lie above the chord of the curve in s, where t =
    middle + radius s.
    """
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


@leaf
def _press(work: Floats, system: Floats, change: Floats, curve: Floats) -> None:
    """Add the polynomial of least area that lies above the first row of `work`, by an interior-point method."""
    room, weights, prices, targets, moves = work[0], work[1], work[2], work[3], work[4]
    highest, lowest = -np.inf, np.inf
    for at in range(BINS):
        prices[at] = abs(room[at]) < np.inf
        highest, lowest = (max(highest, room[at]), min(lowest, room[at])) if prices[at] else (highest, lowest)
    curve[0] += highest + (highest - lowest) / 2
    for at in range(BINS):
        room[at] = highest + (highest - lowest) / 2 - room[at] if prices[at] else 1.0
    for _ in range(ROUNDS if highest > lowest else 0):
        aim, share = 0.0, 1.0
        for at in range(BINS):
            aim += AIM * room[at] * prices[at] / BINS
        for at in range(BINS):
            weights[at], targets[at] = prices[at] / room[at], (aim - room[at]) / prices[at] if prices[at] else 0.0
        for power in range(len(change)):
            change[power] = 0.0
        _fit(targets, weights, system, change)
        for at in range(BINS):
            moves[at] = _value(change, (2 * at + 1) / BINS - 1) * (prices[at] > 0)
            targets[at] = (aim / room[at] - prices[at] - weights[at] * moves[at]) * (prices[at] > 0)
            share = min(share, -0.95 * room[at] / moves[at]) if moves[at] < 0 else share
            share = min(share, -0.95 * prices[at] / targets[at]) if targets[at] < 0 else share
        for power in range(len(change)):
            curve[power] += share * change[power]
        for at in range(BINS):
            room[at], prices[at] = room[at] + share * moves[at], prices[at] + share * targets[at]


@leaf
def _curvature(curve: Floats, s: float, shifted: Floats) -> float:
    """Return the most curvature, or zero, over the bin about s.

    It uses the curve's coefficients about s, where they no longer cancel.
    """
    for power in range(len(curve)):
        shifted[power] = curve[power]
    for done in range(len(curve)):
        for power in range(len(curve) - 2, done - 1, -1):
            shifted[power] += s * shifted[power + 1]
    rest = 0.0
    for power in range(len(curve) - 1, 2, -1):
        rest = (rest + power * (power - 1) * abs(shifted[power])) / BINS
    return max(2 * shifted[2] + rest, 0.0)


@kernel
def envelope(pieces: Pieces, middle: float, radius: float, degree: int) -> Floats:
    """Return the coefficients of a polynomial in s that lies above the set, wherever t = middle + radius s, |s| <= 1.

    However it is fitted, it is then raised by the most that it falls short; between the ends of a bin of length h, a
    curve with curvature c lies at most c h^2 / 8 below its chord.
    """
    curve, change, system = np.zeros(degree + 1), np.zeros(degree + 1), np.empty((degree + 2, 2 * degree + 2))
    work = np.zeros((5, BINS))
    excess, weights = work[0], work[1]
    _excess(pieces, middle, radius, curve, excess)
    for at in range(BINS):
        weights[at] = abs(excess[at]) < np.inf
    _fit(excess, weights, system, curve)
    _excess(pieces, middle, radius, curve, excess)
    _press(work, system, change, curve)
    _excess(pieces, middle, radius, curve, excess)
    size, most = 0.0, -np.inf
    for power in range(degree + 1):
        size += (1 + power * power) * abs(curve[power])
    for at in range(BINS):
        most = max(most, excess[at] + _curvature(curve, (2 * at + 1) / BINS - 1, change) / (2 * BINS**2))
    curve[0] += most + gamma(8 * degree) * (size + abs(most)) + TINY if size < np.inf else np.nan
    return curve
