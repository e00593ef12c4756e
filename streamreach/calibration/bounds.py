"""The least noise bounds under which a config's models explain a log."""

from typing import Any, NamedTuple

import numpy as np

from streamreach.calibration.candidates import rounded
from streamreach.calibration.record import Record
from streamreach.learning import excitation, minimax
from streamreach.learning.problem import Problem
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask

FLOOR = 1e-6  # of a state's largest change
ROUNDING = 1e-13  # of its largest value, which matters only where it lies far from zero


class Bound(NamedTuple):
    center: Floats
    least: Floats  # the largest residual of the best model
    floor: Floats | float = 0.0  # a smaller residual may be rounding, which grows with the values

    def with_margin(self, margin: float) -> dict[str, Any]:
        """Return the bound with this margin, rounded up to three digits as a config states it."""
        least = np.maximum(self.least, self.floor)
        center = [rounded(middle, size / 1000) + 0.0 for middle, size in zip(self.center.tolist(), least, strict=True)]
        radius = [float(f"{radius:.3g}") for radius in 1.005 * margin * (least + np.abs(center - self.center))]
        return ({"center": center} if any(center) else {}) | {"radius": radius}


def without_constant(problem: Problem) -> Mask:
    """Return the rows that lack the term 1."""
    return ~problem.term_mask[:, [name == "1" for name in problem.basis.names]].any(axis=1)


def fit(regressors: Floats, target: Floats) -> tuple[Floats, float]:
    """Return the coefficients whose largest residual is least, and that residual."""
    residuals = minimax.residuals(minimax.span(regressors), target.copy())
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
    weights = np.linalg.lstsq(regressors / lengths, target - residuals, rcond=None)[0] / lengths
    return weights, float(np.abs(residuals).max())


def bound_of(problem: Problem, record: Record, centred: bool | Mask, upto: int | None = None) -> Bound:
    """Fit the bound to the rows before `upto`.

    If `centred`, a row without the term 1 gets a constant as its noise's centre.
    """
    starts, terms, targets = record.transitions(problem, upto)
    before, after = record.z[starts, : record.n], record.z[starts + problem.step, : record.n]
    floor = np.maximum(FLOOR * np.abs(after - before), ROUNDING * np.abs(after)).max(axis=0, initial=0)
    center, least, ones = np.zeros(record.n), np.zeros(record.n), np.ones((len(terms), 1))
    if problem.theta is not None:
        return Bound(center, np.abs(targets - terms @ (problem.theta - problem.ones).T).max(axis=0), floor)
    for state, (used, free) in enumerate(zip(problem.term_mask, without_constant(problem) & centred, strict=True)):
        coefficients, least[state] = fit(np.hstack([terms[:, used], ones[:, : int(free)]]), targets[:, state])
        center[state] = coefficients[-1] if free else 0.0
    return Bound(center, least, floor)


def dependences(problem: Problem, record: Record) -> dict[str, str]:
    """Return the terms that the log cannot tell from simpler ones of their row, each with the reason."""
    terms, names, found = record.transitions(problem)[1], problem.basis.names, dict[str, str]()
    for column in problem.columns[: 1 if problem.alike else None]:
        kept = column
        while first := excitation.first_dependent(problem.basis, kept, terms):
            found[names[first[0]]], kept = first[1], kept[kept != first[0]]
    return found
