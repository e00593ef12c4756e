"""Compiled interval arithmetic. Every result is rounded outwards, and keeps a sign that the operands prove."""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.sets.rounding import EPS

ULPS = 8  # units in the last place by which a function of the C library may be off
LARGEST = float(np.finfo(float).max)
UNDERFLOW = 1e-300


class Interval(NamedTuple):
    """An end may be infinite. Both are NaN where a function is not defined."""

    lo: float
    hi: float


ZERO, ONE, UNIT = Interval(0.0, 0.0), Interval(1.0, 1.0), Interval(-1.0, 1.0)
ANYTHING, UNDEFINED = Interval(-np.inf, np.inf), Interval(np.nan, np.nan)


@leaf
def point(value: float) -> Interval:
    return Interval(value, value)


@leaf
def outward(lo: float, hi: float, ulps: float) -> Interval:
    """Room for results that are off by that many units in the last place, or have overflowed."""
    lo, hi = min(lo, LARGEST), max(hi, -LARGEST)
    return Interval(lo - abs(lo) * (ulps * EPS), hi + abs(hi) * (ulps * EPS))


@leaf
def around(center: float, radius: float) -> Interval:
    return outward(center - radius, center + radius, 1.0) if radius != 0 else point(center)


@leaf
def computed(lo: float, hi: float) -> Interval:
    """Room for two results of the C library, which gets the sign right even where it underflows."""
    loose = outward(lo, hi, float(ULPS))
    return Interval(
        max(loose.lo - UNDERFLOW, 0.0) if lo >= 0 else loose.lo - UNDERFLOW,
        min(loose.hi + UNDERFLOW, 0.0) if hi <= 0 else loose.hi + UNDERFLOW,
    )


@leaf
def hull(a: Interval, b: Interval) -> Interval:
    return Interval(min(a.lo, b.lo), max(a.hi, b.hi))


@leaf
def meet(a: Interval, b: Interval) -> Interval:
    """Return the common part of two intervals that hold the same number. An end of `b` that is NaN says nothing."""
    return Interval(b.lo if b.lo > a.lo else a.lo, b.hi if b.hi < a.hi else a.hi)


@leaf
def negative(a: Interval) -> Interval:
    return Interval(-a.hi, -a.lo)


@leaf
def plus(a: Interval, b: Interval) -> Interval:
    return outward(a.lo + b.lo, a.hi + b.hi, 1.0)


@leaf
def minus(a: Interval, b: Interval) -> Interval:
    return plus(a, negative(b))


@leaf
def _product(a: float, b: float) -> Interval:
    if a == 0 or b == 0:  # even beside infinity, which only stands for a large number
        return ZERO
    value = a * b
    if abs(value) < UNDERFLOW:
        return Interval(0.0, 2 * UNDERFLOW) if (a > 0) == (b > 0) else Interval(-2 * UNDERFLOW, 0.0)
    return point(value)


@leaf
def times(a: Interval, b: Interval) -> Interval:
    p, q, r, s = a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi
    if abs(p) > UNDERFLOW and abs(q) > UNDERFLOW and abs(r) > UNDERFLOW and abs(s) > UNDERFLOW:  # the usual case
        return outward(min(p, q, r, s), max(p, q, r, s), 1.0)
    corners = hull(hull(_product(a.lo, b.lo), _product(a.lo, b.hi)), hull(_product(a.hi, b.lo), _product(a.hi, b.hi)))
    return outward(corners.lo, corners.hi, 1.0)


@leaf
def magnitude(a: Interval) -> Interval:
    return Interval(max(a.lo, -a.hi, 0.0), max(-a.lo, a.hi))


@leaf
def square(a: Interval) -> Interval:
    return times(magnitude(a), magnitude(a))


@leaf
def inverse(a: Interval) -> Interval:
    """Return the inverse of an interval of positive numbers. Zero as the lower end gives infinity."""
    return computed(1 / a.hi if a.hi > 0 else np.inf, max(1 / a.lo, UNDERFLOW) if a.lo > 0 else np.inf)
