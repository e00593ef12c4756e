"""Terms for what actuators do: saturate, change at a limited rate, ignore small inputs, lag, and act late.

Each has one constant, or the two ends of a range, which are fitted to what a state's other terms leave unexplained.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamreach.calibration.candidates import Candidate, at
from streamreach.monitor.sections import Plant
from streamreach.sets.rounding import Floats

DELAYS = 7  # dead times that are tried, from none on
POLES = (0.3, 0.5, 0.65, 0.8)  # of a lag: the share of an input's effect that is still to come after a step
TAIL = 0.04  # the share of a lag that is left out
SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95)  # quantiles that a constant starts from
ALIKE = 5  # a state follows an input only if their ranges differ by less than this factor
WORTH = 0.1  # the share of the squared error that a shape must explain
RATE_WORTH = 0.5  # the most that a limited rate may leave of it, as that mimics other curves
TWINS = 0.02  # of their argument's spread: shapes whose ends are nearer than this count as one
BEST = 2  # shapes that are refined, for one state


class Shape(NamedTuple):
    """clip(argument, lo, hi), or what that cuts off."""

    text: str
    values: Floats  # of the argument
    lo: float
    hi: float
    rest: bool = False
    state: str | None = None  # whose rate it limits

    def column(self) -> Floats:
        clipped = np.clip(self.values, self.lo, self.hi)
        return self.values - clipped if self.rest else clipped

    def is_twin(self, other: "Shape") -> bool:
        near = np.isclose([self.lo, self.hi], [other.lo, other.hi], rtol=0, atol=TWINS * np.std(self.values))
        return (self.text, self.rest) == (other.text, other.rest) and bool(near.all())

    def candidate(self) -> Candidate:
        if self.lo == -np.inf or self.hi == np.inf:
            clipped = f"min({self.text}, {self.hi:.4g})" if self.lo == -np.inf else f"max({self.text}, {self.lo:.4g})"
        else:
            clipped = f"clip({self.text}, {self.lo:.4g}, {self.hi:.4g})"
        return Candidate(f"{self.text} - {clipped}" if self.rest else clipped, 3)


def lags(plant: Plant, lag: int) -> Iterator[Candidate]:
    for name in plant.inputs:
        for pole in POLES:
            count = int(np.ceil(np.log(TAIL) / np.log(pole)))
            for delay in range(min(DELAYS, lag - count + 2)):
                yield Candidate(f"lag({at(name, -delay)}, {pole}, {count})", 1 + (delay + count) / 16)


def _shapes(plant: Plant, past: Floats) -> Iterator[Shape]:
    def even(text: str, values: Floats, rest: bool = False, state: str | None = None) -> Iterator[Shape]:
        return (
            Shape(text, values, -end, end, rest, state) for end in np.unique(np.quantile(np.abs(values), SHARES)) if end
        )

    signals = dict(zip(plant.signals, np.moveaxis(past, 2, 0), strict=True))
    for name in plant.inputs:
        for delay in range(min(DELAYS, len(past))):
            text, u = at(name, -delay), signals[name][delay]
            if u.min() < 0 < u.max():
                yield from (*even(text, u), *even(text, u, rest=True))
            for end in np.unique(np.quantile(u, SHARES)):
                yield from (Shape(text, u, -np.inf, end), Shape(text, u, end, np.inf))
            for state in (state for state in plant.states if state not in plant.angles):
                x = signals[state][0]
                if np.ptp(u) / ALIKE < np.ptp(x) < ALIKE * np.ptp(u) and x.min() < np.median(u) < x.max():
                    yield from even(f"{text} - {state}", u - x, state=state)


def _zoomed(shape: Shape, moved: Callable[[Shape, float], Shape], error: Callable[[list[Shape]], Floats]) -> Shape:
    reach = float(np.std(shape.values)) / 2
    for _ in range(7):
        shapes = [shifted for by in np.linspace(-reach, reach, 9) if (shifted := moved(shape, by)).lo < shifted.hi]
        shape, reach = shapes[int(error(shapes).argmin())], reach / 4
    return shape


class Actuators:
    def __init__(self, plant: Plant, past: Floats) -> None:
        """`past` has the shape (samples ago, rows, signals)."""
        self._shapes = list(_shapes(plant, past))
        self._columns = np.array([shape.column() for shape in self._shapes]).reshape(-1, past.shape[1])
        self._fitted: list[tuple[float, Shape]] = []  # each with the share of a state's change that it leaves

    def candidates(self) -> list[Candidate]:
        """Return the candidate terms.

        Of two that are nearly alike only the better fit is kept, as a model would use their difference, with large
        weights that cancel.
        """
        kept: list[Shape] = []
        for _, shape in sorted(self._fitted, key=lambda pair: pair[0]):
            kept += [] if any(map(shape.is_twin, kept)) else [shape]
        return [shape.candidate() for shape in kept]

    def fit(self, state: str, white: Floats, target: Floats) -> None:
        """Note those that explain most of a state's change, beside these orthonormal columns."""
        rest = target - white @ (white.T @ target)

        def left(columns: Floats) -> Floats:
            lengths = np.square(columns).sum(axis=1)
            apart = lengths - np.square(columns @ white).sum(axis=1)
            return rest @ rest - np.square(columns @ rest) / np.where(apart > 1e-9 * lengths, apart, np.inf)

        def error(shapes: list[Shape]) -> Floats:
            return left(np.array([shape.column() for shape in shapes]))

        errors = np.where([shape.state in (None, state) for shape in self._shapes], left(self._columns), np.inf)
        seen: set[tuple[str, bool, bool]] = set()
        for place in np.argsort(errors):
            if not errors[place] < (1 - WORTH) * (rest @ rest) or len(seen) == BEST:
                return
            shape = self._shapes[place]
            if shape.state and not errors[place] < RATE_WORTH * (rest @ rest):
                continue
            kind = (shape.text, shape.rest, shape.lo == -shape.hi)
            if kind in seen:
                continue
            seen.add(kind)
            if shape.lo == -shape.hi:
                shape = _zoomed(shape, lambda limits, by: limits._replace(lo=limits.lo - by, hi=limits.hi + by), error)
            uneven = _zoomed(shape, lambda limits, by: limits._replace(lo=limits.lo + by), error)
            uneven = _zoomed(uneven, lambda limits, by: limits._replace(hi=limits.hi + by), error)
            even_error, uneven_error = error([shape, uneven])
            clearly = uneven_error < 0.7 * even_error and even_error > 1e-6 * (rest @ rest)
            shape = uneven if clearly or shape.lo != -shape.hi else shape
            self._fitted.append((error([shape])[0] / (target @ target), shape))
