"""The functions that terms may use. Each is defined here, once; to add one, write one more definition.

A definition takes an interval and returns a Jet. The parser, learning, both efforts of forecast and calibration take
all they know of the function from that. A kink or jump may lie only at zero.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from streamreach.compiling.jit import leaf, link
from streamreach.terms.intervals import (
    ANYTHING,
    ONE,
    UNDEFINED,
    UNDERFLOW,
    UNIT,
    ZERO,
    Interval,
    computed,
    hull,
    inverse,
    magnitude,
    meet,
    minus,
    negative,
    plus,
    point,
    square,
    times,
)

HALF_TURN = 3.1  # safely under pi


class Jet(NamedTuple):
    """Ranges of a function and its first two derivatives over an interval. One that does not exist is ANYTHING."""

    value: Interval
    slope: Interval
    curvature: Interval


class Function(NamedTuple):
    code: int
    period: Fraction | None  # in turns
    total: bool  # whether it is defined everywhere


Definition = Callable[[Interval], Jet]
FUNCTIONS: dict[str, Function] = {}


@leaf
def _outside() -> Jet:
    return Jet(UNDEFINED, UNDEFINED, UNDEFINED)


@leaf
def jet(code: int, x: Interval) -> Jet:
    """Return the function with this code, over `x`. Each definition puts itself in front of this."""
    return _outside()


def _defines(name: str, period: Fraction | None = None, total: bool = True) -> Callable[[Definition], None]:
    def register(definition: Definition) -> None:
        global jet
        compiled_definition, own_code, others = leaf(definition), len(FUNCTIONS), jet
        FUNCTIONS[name] = Function(own_code, period, total)

        def chosen(code: int, x: Interval) -> Jet:
            return compiled_definition(x) if code == own_code else others(code, x)

        chosen.__qualname__ = f"jet_{own_code}"  # a symbol of its own
        jet = link(chosen)

    return register


@leaf
def _arc(lo: float, hi: float) -> tuple[Interval, Interval]:
    """Sine and cosine over less than a half turn, where each has at most one extreme: at the other's change of sign."""
    if not hi - lo < HALF_TURN:
        return UNIT, UNIT
    sin_lo, cos_lo = math.sin(lo), math.cos(lo)
    sin_hi, cos_hi = (math.sin(hi), math.cos(hi)) if hi != lo else (sin_lo, cos_lo)
    sine = computed(
        -1.0 if cos_lo < 0 < cos_hi else min(sin_lo, sin_hi), 1.0 if cos_lo > 0 > cos_hi else max(sin_lo, sin_hi)
    )
    cosine = computed(
        -1.0 if sin_lo > 0 > sin_hi else min(cos_lo, cos_hi), 1.0 if sin_lo < 0 < sin_hi else max(cos_lo, cos_hi)
    )
    return meet(sine, UNIT), meet(cosine, UNIT)


@leaf
def _circle(x: Interval) -> tuple[Interval, Interval]:
    if x.hi - x.lo < HALF_TURN:
        return _arc(x.lo, x.hi)
    first, second = _arc(x.lo, 0.5 * x.lo + 0.5 * x.hi), _arc(0.5 * x.lo + 0.5 * x.hi, x.hi)
    return hull(first[0], second[0]), hull(first[1], second[1])


@_defines("sin", period=Fraction(1))
def _sin(x: Interval) -> Jet:
    sine, cosine = _circle(x)
    return Jet(sine, cosine, negative(sine))


@_defines("cos", period=Fraction(1))
def _cos(x: Interval) -> Jet:
    sine, cosine = _circle(x)
    return Jet(cosine, negative(sine), negative(cosine))


@_defines("tan", period=Fraction(1, 2), total=False)
def _tan(x: Interval) -> Jet:
    if not x.hi - x.lo < math.pi or (math.cos(x.lo) > 0) != (math.cos(x.hi) > 0):
        return _outside()
    value = computed(math.tan(x.lo), math.tan(x.hi))
    slope = plus(ONE, square(value))
    return Jet(value, slope, times(plus(value, value), slope))


@_defines("atan")
def _atan(x: Interval) -> Jet:
    slope = inverse(plus(ONE, square(x)))
    return Jet(computed(math.atan(x.lo), math.atan(x.hi)), slope, times(negative(plus(x, x)), square(slope)))


@_defines("tanh")
def _tanh(x: Interval) -> Jet:
    value = meet(computed(math.tanh(x.lo), math.tanh(x.hi)), UNIT)
    slope = minus(ONE, square(value))
    return Jet(value, slope, times(negative(plus(value, value)), slope))


@_defines("exp")
def _exp(x: Interval) -> Jet:
    value = computed(math.exp(x.lo), max(math.exp(x.hi), UNDERFLOW))
    return Jet(value, value, value)


@_defines("log", total=False)
def _log(x: Interval) -> Jet:
    if not x.lo > 0:
        return _outside()
    return Jet(computed(math.log(x.lo), math.log(x.hi)), inverse(x), negative(square(inverse(x))))


@_defines("sqrt", total=False)
def _sqrt(x: Interval) -> Jet:
    if not x.lo >= 0:
        return _outside()
    value = computed(math.sqrt(x.lo), math.sqrt(x.hi))
    slope = inverse(plus(value, value))
    return Jet(value, slope, times(point(-2.0), times(slope, square(slope))))


@_defines("abs")
def _abs(x: Interval) -> Jet:
    if x.lo < 0 < x.hi:
        return Jet(magnitude(x), UNIT, ANYTHING)
    return Jet(magnitude(x), ONE if x.hi > 0 else negative(ONE), ZERO)


@_defines("sign")
def _sign(x: Interval) -> Jet:
    value = Interval(1.0 * (x.lo > 0) - 1.0 * (x.lo < 0), 1.0 * (x.hi > 0) - 1.0 * (x.hi < 0))
    return Jet(value, ZERO, ZERO) if value.lo == value.hi else Jet(value, ANYTHING, ANYTHING)


@_defines("1/", total=False)  # written as a division, or a negative power
def _reciprocal(x: Interval) -> Jet:
    if x.lo <= 0 <= x.hi:
        return _outside()
    value = inverse(x) if x.lo > 0 else negative(inverse(negative(x)))
    return Jet(value, negative(square(value)), times(plus(value, value), square(value)))
