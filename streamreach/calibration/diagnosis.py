"""What a log shows beside its bounds: weak excitation, outliers, a better basis, a plant that changes."""

from typing import NamedTuple

import numpy as np

from streamreach.calibration.record import Record
from streamreach.errors import ConfigError
from streamreach.learning import minimax
from streamreach.learning.problem import Problem
from streamreach.monitor.sample import Sample
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Basis

HELD_OUT = 0.3
MUCH_BETTER = 0.6  # share of a bound
SUSPECTS = 3  # transitions tried as outliers
PARTS = 5  # of the log, each of which gets a model of its own
DRIFT = 0.5  # share of the error that those models must stay under


class Outlier(NamedTuple):
    state: int
    starts: list[int]  # the rows that the transitions start from
    samples: list[Sample]  # that they lead to
    without: float  # the least bound without them


class Findings(NamedTuple):
    weakest: tuple[str, float]  # the monomial with the least variation of its own, and that share
    outliers: list[Outlier]
    better: tuple[str, Floats] | None
    drift: tuple[int, float] | None


def _outliers(problem: Problem, record: Record, least: Floats) -> list[Outlier]:
    """Take away, one at a time, the transition whose loss lowers a bound most."""
    (starts, terms, targets), found = record.transitions(problem), []
    for state, target in enumerate(targets.T if problem.theta is None and len(starts) > 10 * problem.size else ()):
        white = minimax.span(regressors := terms[:, problem.own[state]])
        kept, removed = np.ones(len(starts), bool), []
        for _ in range(SUSPECTS):
            fit = np.linalg.lstsq(white[kept], target[kept])[0]
            removed.append(int(np.where(kept, np.abs(target - white @ fit), 0).argmax()))
            kept[removed[-1]] = False
            if (bound := minimax.least_bound(regressors[kept], target[kept])) < MUCH_BETTER * least[state]:
                rows = sorted(starts[removed].tolist())
                found.append(Outlier(state, rows, [record.samples[row + 1] for row in rows], bound))
                break
    return found


def _better_basis(problem: Problem, signals: Floats, terms: Floats, targets: Floats) -> tuple[str, Floats] | None:
    """The simplest richer basis that predicts held-out rows much better, with its share of the present error."""
    split = round(len(targets) * (1 - HELD_OUT))

    def errors(regressors: Floats) -> Floats:
        regressors = regressors / np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
        misses = targets[split:] - regressors[split:] @ np.linalg.lstsq(regressors[:split], targets[:split])[0]
        return np.abs(misses).max(axis=0, initial=0) + 1e-12 * np.abs(targets).max(axis=0) + 1e-300

    present = errors(terms)
    for degree in () if problem.carried.any() else (1, 2, 3):
        try:
            basis = Basis.complete(problem.basis.signals, degree)
        except ConfigError:
            break
        if (
            5 * len(basis) < split
            and np.abs(signals).max() < 1e30
            and (shares := errors(basis(signals - np.median(signals, axis=0))) / present).min() < MUCH_BETTER
            and shares.max() < 1.5
        ):
            return 'basis = "affine"' if degree == 1 else f'basis = "polynomial" with degree = {degree}', shares
    return None


def _weakest(basis: Basis, own: Ints, regressors: Floats) -> tuple[str, float]:
    varying = [j for j in own if basis.names[j] != "1"]
    columns = regressors[:, varying] - (regressors[:, varying].mean(axis=0) if len(varying) < len(own) else 0)
    triangle = np.linalg.qr(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), mode="r")
    shares = 1 / np.maximum(np.linalg.norm(np.linalg.pinv(triangle), axis=1), 1)
    return (basis.names[varying[shares.argmin()]], float(shares.min())) if varying else ("1", 1.0)


def _drift(regressors: Floats, targets: Floats) -> tuple[int, float] | None:
    """A state that a model for each part of the log fits much better than one for all, with the share of the error."""
    if len(targets) < 10 * PARTS * regressors.shape[1]:
        return None

    def misses(rows: Ints) -> Floats:
        white = minimax.span(regressors[rows])
        return targets[rows] - white @ np.linalg.lstsq(white, targets[rows])[0]

    rows, floor = np.arange(len(targets)), 1e-9 * np.linalg.norm(targets, axis=0) + 1e-300
    whole = misses(rows)
    parts = [
        (np.linalg.norm(misses(part), axis=0) + floor) / (np.linalg.norm(whole[part], axis=0) + floor)
        for part in np.array_split(rows, PARTS)
    ]
    shares = np.median(parts, axis=0)
    return (int(shares.argmin()), float(shares.min())) if shares.min() < DRIFT else None


def findings(problem: Problem, record: Record, least: Floats) -> Findings:
    """Outliers are left out when the basis and drift are judged, as a richer model could bend towards them."""
    (starts, terms, targets), outliers = record.transitions(problem), _outliers(problem, record, least)
    spoilt = [row + later for own in outliers for row in own.starts for later in (0, 1)]  # a bad reading spoils two
    clean = ~np.isin(starts, spoilt)
    return Findings(
        min((_weakest(problem.basis, own, terms) for own in problem.columns), key=lambda weakest: weakest[1]),
        outliers,
        _better_basis(problem, record.z[starts[clean]], terms[clean], targets[clean]),
        _drift(terms[clean], targets[clean]),
    )
