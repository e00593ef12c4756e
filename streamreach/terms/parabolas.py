"""Compiled: a line or parabola that follows a function over an interval, with a proved bound on its error."""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.sets.rounding import TINY, middle
from streamreach.terms.functions import Jet, jet
from streamreach.terms.intervals import Interval, hull, meet, minus, plus, point, square, times

WORTH = 0.8  # a curve must leave less than this share of the error of a constant


class Parabola(NamedTuple):
    """f(x) = level + slope d + bend d^2, give or take `error`, where d = x - center."""

    center: float
    level: float
    slope: float
    bend: float
    error: float


@leaf
def _height(curve: Parabola, x: Interval) -> Interval:
    d = minus(x, point(curve.center))
    return plus(times(point(curve.slope), d), times(point(curve.bend), square(d)))


@leaf
def _gap(curve: Parabola, piece: Interval, ends: tuple[Interval, Interval], over: Jet) -> Interval:
    """Return the range of f - curve over a piece, from the values of f at its ends and its Jet over all of it.

    A function with curvature c lies below the chord between its ends by between 0 and c length^2 / 8.
    """
    first, last = minus(ends[0], _height(curve, point(piece.lo))), minus(ends[1], _height(curve, point(piece.hi)))
    room = times(point(0.125), square(minus(point(piece.hi), point(piece.lo))))
    sag = times(minus(over.curvature, point(2 * curve.bend)), Interval(0.0, room.hi))
    return meet(minus(over.value, _height(curve, piece)), minus(hull(first, last), sag))


@leaf
def _centred(curve: Parabola, gap: Interval) -> Parabola:
    level, error = middle(gap.lo, gap.hi)
    return Parabola(curve.center, level, curve.slope, curve.bend, error + TINY)


@leaf
def follow(code: int, x: Interval, center: float, price: float) -> Parabola:
    """Return the best of a constant, the chord, and the parabola through three points, over an `x` within the domain.

    `price` is the error that the caller makes in d^2. Whatever curve is tried, its error is proved on four pieces.
    """
    whole = jet(code, x)
    best = _centred(Parabola(center, 0.0, 0.0, 0.0, 0.0), whole.value)
    if not (0 < x.hi - x.lo < np.inf and best.error < np.inf and abs(center) < np.inf):
        return best
    kinked = x.lo < 0 < x.hi and not whole.curvature.hi < np.inf
    split = 0.0 if kinked else 0.5 * x.lo + 0.5 * x.hi
    grid = x.lo, max(0.5 * x.lo + 0.5 * split, x.lo), split, min(0.5 * split + 0.5 * x.hi, x.hi), x.hi
    first, between, last = jet(code, point(x.lo)).value, jet(code, point(split)).value, jet(code, point(x.hi)).value
    values = first, jet(code, point(grid[1])).value, between, jet(code, point(grid[3])).value, last
    chord = (last.lo - first.lo) / (x.hi - x.lo)
    bend = ((last.lo - between.lo) / (x.hi - split) - chord) / (split - x.lo)
    if not abs(chord) < 1e300:
        return best
    tilt = bend * (2 * center - x.lo - x.hi)
    bend, tilt = (bend, tilt) if abs(bend) + abs(tilt) < 1e300 else (0.0, 0.0)
    line, curve = Parabola(center, 0.0, chord, 0.0, 0.0), Parabola(center, 0.0, chord + tilt, bend, 0.0)
    line_gap = curve_gap = Interval(np.inf, -np.inf)
    for at in range(4):
        piece, ends = Interval(grid[at], grid[at + 1]), (values[at], values[at + 1])
        over = jet(code, piece)
        line_gap = hull(line_gap, _gap(line, piece, ends, over))
        curve_gap = hull(curve_gap, _gap(curve, piece, ends, over))
    line, curve, least = _centred(line, line_gap), _centred(curve, curve_gap), WORTH * best.error
    if line.error < least:
        best, least = line, line.error
    return curve if curve.error + abs(bend) * price < least else best
