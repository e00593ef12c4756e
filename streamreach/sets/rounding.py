"""Bounds on floating-point error. docs/guarantee.md says where each is used."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamreach.compiling.jit import leaf, summing

Floats = NDArray[Any]  # always float64; NumPy's stubs lose that in every other call
Ints = NDArray[np.int64]

EPS = 2.0**-52  # twice the unit roundoff
TINY = 1e-150  # covers underflow; its square is still a normal number, so nothing slows down


@leaf
def gamma(operations: int) -> float:
    """Return a bound on the relative error of that many operations in a row, in any order.

    It is over twice the textbook n u / (1 - n u). The excess covers the rounding of the error bound itself.
    """
    return (operations + 4) * EPS


@leaf
def middle(lo: float, hi: float) -> tuple[float, float]:
    """Return a centre and a radius whose interval holds [lo, hi]."""
    center = 0.5 * lo + 0.5 * hi
    return center, max(hi - center, center - lo) * (1 + 2 * EPS)


@summing
def dot_and_size(first: Floats, second: Floats, length: int) -> tuple[float, float]:
    """Return a dot product, and the sum of the sizes of its terms, to which its rounding error is relative."""
    total, size = 0.0, 0.0
    for k in range(length):
        total, size = total + first[k] * second[k], size + abs(first[k] * second[k])
    return total, size


def middles(lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """Do as `middle` does, for arrays. A radius is enlarged only where its subtraction was inexact."""
    center = 0.5 * lo + 0.5 * hi
    return center, np.maximum(add_up(hi, -center), add_up(center, -lo))


def add_up(a: Any, b: Any) -> Floats:
    """Return a + b, rounded upwards. Knuth's two-sum gives the error exactly."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.add(a, b)
        part = total - a
        return np.where((a - (total - part)) + (b - part) > 0, np.nextafter(total, np.inf), total)


def dominate(base: Floats, gain: Floats) -> Floats | None:
    """Return a bound on every x >= 0 with x <= base + gain @ x, or None if `gain` is not proved a contraction.

    A positive b with base + gain @ b < b shows that the spectral radius of `gain` is below one, and then x <= b.
    """
    base = base + TINY
    with np.errstate(all="ignore"):
        try:
            bound = np.abs(np.linalg.solve(np.eye(gain.shape[-1]) - gain * (1 + 2**-20), base * (1 + 2**-20)))
        except np.linalg.LinAlgError:
            return None
        for _ in range(8):  # the solver's error is relative to the largest entry; iterating mends the small ones
            image = (base + gain @ bound) * (1 + gamma(gain.shape[-1]))
            if np.all(image < bound):
                return bound
            bound = np.maximum(bound, image * (1 + 2**-20))
    return None


def inverse_defect(inverse: Floats, matrix: Floats) -> Floats:
    """Return an entrywise bound on |I - inverse @ matrix|."""
    defect = np.abs(np.eye(inverse.shape[-2]) - inverse @ matrix)
    return defect * (1 + 2 * EPS) + gamma(matrix.shape[-2]) * (np.abs(inverse) @ np.abs(matrix))
