"""Compiled: how many typical errors wide a band must be, for one horizon step.

A score is a forecast's largest error over the states, each in units of its typical error. The band is a quantile of the
scores so far, times a factor that grows with the excess: the misses beyond the share that is allowed. That factor grows
so fast that the excess is bounded on any stream. This is adaptive conformal inference (Gibbs and Candès, 2021) with the
saturating integrator of conformal PID control (Angelopoulos, Candès and Tibshirani, 2023).
"""

import numpy as np

from streamreach.compiling.jit import leaf, summing
from streamreach.sets.rounding import Floats

OUTCOMES, ISSUED, MISSES, EXCESS = range(4)  # places in a tally
BINS, PER_UNIT, LOWEST = 160, 20, -3.0  # of the histogram of the scores' logarithms
MEMORY = 2000  # scores
UNSCORED, WARM = 30, 40  # outcomes before scores count, and before a box is given
FEW = 5  # with less weight than this in the histogram, the band is that of Laplace errors, and wider until WARM
CREDIT = 40  # most misses that a quiet spell can save up
LARGEST = 600.0  # logarithm of the factor; by then a band holds every value up to 1e100


@leaf
def note(tally: Floats, histogram: Floats, score: float, issued: bool, missed: bool, allowed: float) -> None:
    """An outcome whose score is NaN is not typical, and earns no credit. A miss always counts."""
    scored = score == score
    tally[OUTCOMES] += 1
    if tally[OUTCOMES] > UNSCORED and scored:
        keep = 1 - max(1 / MEMORY, 1 / tally[OUTCOMES])
        for at in range(BINS):
            histogram[at] = histogram[at] * keep if histogram[at] > 1e-30 else 0.0
        place = (np.log(score + 1e-300) - LOWEST) * PER_UNIT
        histogram[int(max(place, 0.0)) if place < BINS else BINS - 1] += 1
    if issued:
        tally[ISSUED] += 1
        tally[MISSES] += missed
        least = -CREDIT if scored else min(tally[EXCESS], 0.0)
        tally[EXCESS] = max(tally[EXCESS] + missed - allowed, least)


@leaf
def restart(tally: Floats, histogram: Floats) -> None:
    """Drop the scores and the credit. An excess stays, as the bound on the misses rests on it."""
    tally[OUTCOMES], tally[EXCESS] = 0.0, max(tally[EXCESS], 0.0)
    for at in range(BINS):
        histogram[at] = 0.0


@summing
def _total(histogram: Floats) -> float:
    total = 0.0
    for at in range(len(histogram)):
        total += histogram[at]
    return total


@leaf
def width(tally: Floats, histogram: Floats, allowed: float, step: int) -> tuple[float, float]:
    """Return the quantile in typical errors, and the factor that steers it.

    One surprise spoils `step` forecasts, so later steps are steered more gently.
    """
    left, at = allowed * _total(histogram), BINS - 1
    few = left < allowed * FEW
    while at > 0 and histogram[at] < left:
        left, at = left - histogram[at], at - 1
    quantile = LOWEST + (at + 1 - min(left / (histogram[at] + 1e-300), 1.0)) / PER_UNIT
    if few:
        quantile = np.log((1 - np.log(allowed)) * max(WARM / (1 + tally[OUTCOMES]), 1.0))
    steering = 0.005 * tally[EXCESS] + (tally[EXCESS] / (30 + 2 * step)) ** 3
    return np.exp(quantile), np.exp(min(steering, LARGEST))
