"""Compiled: least squares that forgets, one row at a time.

A fit is a `triangle`, the R factor of the rows [features, targets] so far, and three `moments` for each feature. The
first feature is the constant. Each other one is held back by a ridge that follows its variance, so units do not matter.
"""

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.sets.rounding import Floats

MEAN, VARIANCE, RIDGE = range(3)
RIDGE_SHARE = 0.02  # of one typical row
OUTLANDISH = 100  # standard deviations; a feature further out counts as this far, so that one glitch is soon forgotten
UNEXCITED = 1e-3  # of the usual size of what is new in a feature


@leaf
def learn(triangle: Floats, row: Floats, features: int, keep: float) -> None:
    """Take in a row, which is used up, after weighting all earlier ones by `keep` squared.

    Nothing is forgotten in a direction that the row does not excite, or a signal at rest would wind the fit up.
    """
    unexcited = UNEXCITED * np.sqrt(1 - keep * keep)
    for k in range(features):
        upper, rest = triangle[k, k : len(row)], row[k:]
        kept = keep if abs(rest[0]) > unexcited * triangle[k, k] else 1.0
        pivot = kept * triangle[k, k]
        length = np.sqrt(pivot * pivot + rest[0] * rest[0])
        cosine, sine = (pivot / length, rest[0] / length) if length > 1e-140 else (0.0, 0.0)
        for j in range(len(rest) if rest[0] != 0 or kept != 1 else 0):
            old = kept * upper[j]
            upper[j], rest[j] = (
                cosine * old + sine * rest[j],
                (cosine * rest[j] - sine * old if length > 1e-140 else rest[j]),
            )


@leaf
def follow(triangle: Floats, moments: Floats, row: Floats, features: int, weight: float, scratch: Floats) -> None:
    """Note the features of a new row in the moments, with this weight, and top up each ridge that has fallen behind."""
    for k in range(1, features):
        deviation, variance = row[k] - moments[MEAN, k], moments[VARIANCE, k]
        if variance > 0 and deviation * deviation > OUTLANDISH**2 * variance:
            deviation = np.sign(deviation) * OUTLANDISH * np.sqrt(variance)
        moments[MEAN, k] += weight * deviation
        moments[VARIANCE, k] = variance = (1 - weight) * (variance + weight * deviation * deviation)
        moments[RIDGE, k] *= 1 - weight
        if moments[RIDGE, k] < RIDGE_SHARE * variance / 2:
            for j in range(len(scratch)):
                scratch[j] = 0.0
            scratch[k], moments[RIDGE, k] = np.sqrt(RIDGE_SHARE * variance - moments[RIDGE, k]), RIDGE_SHARE * variance
            learn(triangle, scratch, features, 1.0)


@leaf
def predict(triangle: Floats, row: Floats, features: int) -> float:
    """Turn a row whose targets are zero into minus their prediction. Returns how novel it is: one if not at all."""
    leverage = 1.0
    for k in range(features):
        if triangle[k, k] > 0:
            upper, rest, share = triangle[k, k : len(row)], row[k:], row[k] / triangle[k, k]
            leverage += share * share
            for j in range(len(rest)):
                rest[j] -= share * upper[j]
    return np.sqrt(leverage)
