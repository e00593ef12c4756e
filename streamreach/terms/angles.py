"""Angles: states that are reported modulo a turn."""

import math
from fractions import Fraction

import numpy as np

from streamreach.sets.rounding import Floats
from streamreach.terms.expressions import Expression
from streamreach.terms.functions import FUNCTIONS

TURN = 2 * math.pi
GRAIN = 2.0**-36  # radians; covers the rounding of adding and taking away whole turns, here and in the plant


def whole_turns(radians: Floats) -> Floats:
    """Return the nearest multiple of a turn."""
    return TURN * np.rint(radians / TURN)


def _rational(expression: Expression) -> Fraction | None:
    """Return the value of an expression of numbers alone, where that is rational."""
    if expression.kind == "number":
        return Fraction(expression.number)
    values = [value for value in map(_rational, expression.operands) if value is not None]
    if not values or len(values) < len(expression.operands):
        return None
    if expression.kind == "product":
        value = math.prod((value**power for value, power in zip(values, expression.powers, strict=True)), start=1)
        return Fraction(value) if max(abs(value.numerator), value.denominator).bit_length() < 256 else None
    if expression.kind == "1/":
        return 1 / values[0] if values[0] else None
    return {"sum": sum(values, Fraction(0)), "negative": -values[0]}.get(expression.kind)


def winding(expression: Expression, angle: int) -> Fraction | None:
    """Return by how many turns the value rises when the angle and its past values all rise by one; None
    if that varies.
    """
    if expression.kind == "variable":
        return Fraction(expression.variable.signal == angle)
    windings = [turns for operand in expression.operands if (turns := winding(operand, angle)) is not None]
    if len(windings) < len(expression.operands):
        return None
    if not any(windings):
        return Fraction(0)
    if expression.kind in ("sum", "negative"):
        return sum(windings, Fraction(0)) * (1 if expression.kind == "sum" else -1)
    if expression.kind in ("min", "max"):
        return windings[0] if windings[0] == windings[1] else None
    if expression.kind == "product":
        result = Fraction(1)
        for factor, power, turns in zip(expression.operands, expression.powers, windings, strict=True):
            alone = power == 1 and sum(map(bool, windings)) == 1
            value = (turns if alone else None) if turns else _rational(factor)
            if value is None:
                return None
            result *= value**power
        return result
    period = FUNCTIONS[expression.kind].period
    return Fraction(0) if period and windings[0] % period == 0 else None
