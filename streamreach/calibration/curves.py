"""Functions of one signal that have a constant to fit, such as the rate of a reaction.

The constants are fitted by variable projection: for each try, the weights of all terms follow by least squares. See
Golub and Pereyra, "The Differentiation of Pseudo-Inverses and Nonlinear Least Squares Problems Whose Variables
Separate".
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import least_squares

from streamreach.sets.rounding import Floats

DIGITS = range(1, 9)  # A constant is written with the fewest of these digits that fit nearly as well.
NEARLY = 1.002  # Times the squared error of the best constants.


class Form(Enum):
    """How a curve is written for a signal s. Its constants are a and b; m is the middle of the signal's range."""

    EXPONENTIAL = auto()  # exp(a (s - m))
    ARRHENIUS = auto()  # exp(a / (m + b) - a / (s + b)), where s + b is an absolute temperature
    SATURATION = auto()  # tanh(a s)
    MONOD = auto()  # s / (s + a), written so that it names s once
    WAVE = auto()  # sin(a s)


def _number(value: float, digits: int = 12) -> str:
    return f"{value:.{digits}g}"


def _plus(name: str, value: float) -> str:
    return f"({name} {'-' if value < 0 else '+'} {_number(abs(value))})" if value else name


class Curve(NamedTuple):
    form: Form
    name: str  # Of the signal.
    middle: float
    constants: tuple[float, ...]

    def values(self, signal: Floats) -> Floats:
        """Return the curve's values. They are NaN where a pole is near."""
        a, b = self.constants[0], self.constants[-1]
        if self.form is Form.EXPONENTIAL:
            return np.exp(a * (signal - self.middle))
        if self.form is Form.ARRHENIUS:
            return np.exp(self._level() - a / np.where(signal + b > np.ptp(signal) / 2, signal + b, np.nan))
        if self.form is Form.MONOD:
            return 1 - a / np.where(signal + a > 0, signal + a, np.nan)
        return np.tanh(a * signal) if self.form is Form.SATURATION else np.sin(a * signal)

    def _level(self) -> float:
        """Return the whole number that brings an Arrhenius rate near one."""
        return float(np.round(np.divide(self.constants[0], self.middle + self.constants[1])))

    @property
    def text(self) -> str:
        a, b = self.constants[0], self.constants[-1]
        if self.form is Form.EXPONENTIAL:
            return f"exp({_number(a)}*{_plus(self.name, -self.middle)})"
        if self.form is Form.ARRHENIUS:
            return f"exp({_number(self._level())} {'+' if a < 0 else '-'} {_number(abs(a))}/{_plus(self.name, b)})"
        if self.form is Form.MONOD:
            return f"(1 - {_number(a)}/{_plus(self.name, a)})"
        argument = self.name if a == 1 else f"{_number(a)}*{self.name}"
        return f"{'tanh' if self.form is Form.SATURATION else 'sin'}({argument})"

    def scaled(self, factor: float) -> Self:
        return self._replace(constants=(self.constants[0] * factor, *self.constants[1:]))

    def as_arrhenius(self, signal: Floats) -> Self:
        """Return an Arrhenius rate that has this exponential's slope in the middle, and bends only a little."""
        distance = 20 * float(np.ptp(signal))
        return self._replace(form=Form.ARRHENIUS, constants=(self.constants[0] * distance**2, distance - self.middle))

    def shortened(self, errors: Callable[[Self], Floats]) -> Self:
        """Return a curve with short constants that fits nearly as well."""

        def error(curve: Self) -> float:
            return float(np.square(errors(curve)).sum())

        best, enough = self, NEARLY * error(self)
        for at in range(len(self.constants)):
            for digits in DIGITS:
                constants = list(best.constants)
                constants[at] = float(_number(constants[at], digits))
                short = best._replace(constants=tuple(constants)).fitted(errors, at + 1)
                if error(short) <= enough:
                    best = short
                    break
        return best

    def fitted(self, errors: Callable[[Self], Floats], fixed: int = 0) -> Self:
        """Return the curve of this form whose errors are least. The first `fixed` constants stay as they are."""
        if fixed == len(self.constants):
            return self

        def changed(logarithms: Floats) -> Any:
            a, *others = self.constants
            factors = np.exp(np.clip(logarithms, -20, 20)).tolist()
            if self.form is not Form.ARRHENIUS:
                return self.scaled(factors[0])
            # The slope and the distance from the pole are nearly independent, where a and b are not.
            a, distance = a if fixed else a * factors[0] * factors[1] ** 2, (self.middle + others[0]) * factors[-1]
            return self._replace(constants=(a, distance - self.middle))

        start = np.zeros(len(self.constants) - fixed)
        return changed(least_squares(lambda x: errors(changed(x)), start, method="lm", max_nfev=60).x)


def first_guesses(name: str, signal: Floats) -> Sequence[Curve]:
    """Return a coarse grid of curves that bend within the signal's range."""
    lo, hi, doublings = float(signal.min()), float(signal.max()), 2.0 ** np.arange(-1, 3.5, 0.5)
    span, size = hi - lo, max(hi, -lo)
    middle = round((lo + hi) / 2, 1 - int(np.floor(np.log10(span))))
    grids = {Form.EXPONENTIAL: np.r_[doublings, -doublings] / span}
    if size < 3 * span:  # These curves bend near zero.
        grids |= {Form.SATURATION: doublings / size, Form.WAVE: np.arange(1, 9) / size}
    if 0 <= lo < hi / 1.5:
        grids[Form.MONOD] = hi / doublings**2
    return [Curve(form, name, middle, (float(value),)) for form, grid in grids.items() for value in grid]
