"""What a log shows beside its bounds: its equations, weak excitation, outliers, a misfit, a plant that changes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamreach.calibration.bounds import Bound, fit
from streamreach.calibration.record import Record
from streamreach.learning import minimax
from streamreach.learning.problem import Problem
from streamreach.monitor.sample import Sample
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Basis

MUCH_BETTER = 0.6  # share of a bound
SUSPECTS = 3  # transitions tried as outliers
PARTS = 5  # of the log, each of which gets a model of its own
DRIFT = 0.5  # share of the error that those models must stay under
TURNS = {"radians": 2 * np.pi, "degrees": 360.0}


class Outlier(NamedTuple):
    state: int
    starts: list[int]  # the rows that the transitions start from
    samples: list[Sample]  # that they lead to
    without: float  # the least bound without them


class Findings(NamedTuple):
    equations: list[dict[str, float]]  # for each state, the coefficient of each term in the best fit
    weakest: tuple[str, float]  # the term with the least variation of its own, and that share
    outliers: list[Outlier]
    better: dict[str, tuple[list[str], float]]  # by state: terms that fit much better, and their share of the bound
    drift: tuple[int, float] | None
    wrapped: dict[str, str]  # states that wrap around and are not modelled as angles, with their unit
    still: list[str]  # inputs that never varied
    uneven: tuple[float, float] | None  # the shorter and the longer times between rows, where they differ much


def _equations(problem: Problem, record: Record, bound: Bound) -> list[dict[str, float]]:
    starts, _, targets = record.transitions(problem)
    terms, names, theta = record.terms(problem.basis, starts), problem.basis.names, problem.ones.copy()
    for state, used in enumerate(problem.term_mask if problem.theta is None else ()):
        theta[state, used] += fit(terms[:, used], targets[:, state] - bound.center[state])[0]
    rows = theta if problem.theta is None else problem.theta
    found = [{name: value for name, value in zip(names, row.tolist(), strict=True) if value} for row in rows]
    return [row | ({"1": center} if center else {}) for row, center in zip(found, bound.center.tolist(), strict=True)]


def _uneven(record: Record) -> tuple[float, float] | None:
    steps = np.diff([np.nan if sample.t is None else sample.t for sample in record.samples])
    steps = steps[steps > 0]
    if len(steps) < 10 or np.mean(np.abs(steps / np.median(steps) - 1) > 0.25) < 0.15:
        return None
    shorter, longer = np.quantile(steps, [0.05, 0.95]).tolist()
    return shorter, longer


def _outliers(problem: Problem, record: Record, bound: Bound) -> list[Outlier]:
    """Take away, one at a time, the transition whose loss lowers a bound most."""
    (starts, terms, targets), found = record.transitions(problem), []
    least = np.where(bound.least > bound.floor, bound.least, 0.0)  # A bound that is its floor rests on no row.
    for state, target in enumerate(targets.T if problem.theta is None and len(starts) > 10 * problem.size else ()):
        regressors = np.column_stack([terms[:, problem.term_mask[state]], np.ones(len(terms))])
        white = minimax.span(regressors)
        kept, removed = np.ones(len(starts), bool), []
        for _ in range(SUSPECTS):
            fit = np.linalg.lstsq(white[kept], target[kept], rcond=None)[0]
            removed.append(int(np.where(kept, np.abs(target - white @ fit), 0).argmax()))
            kept[removed[-1]] = False
            without = minimax.least_bound(regressors[kept], target[kept])
            if without < MUCH_BETTER * least[state]:
                rows = sorted(starts[removed].tolist())
                found.append(Outlier(state, rows, [record.samples[row + 1] for row in rows], without))
                break
    return found


def _better(problem: Problem, record: Record, spoilt: list[int], state: int, rivals: list[str]) -> float:
    """Return the share of the present bound that these terms would need for the state's change."""
    starts, terms, targets = record.transitions(problem)
    basis = Basis.parse(problem.basis.signals, dict.fromkeys([*rivals, "1"]))
    usable = np.isin(starts, record.starts(1, basis.lag)) & ~np.isin(starts, np.add.outer(spoilt, range(basis.lag + 1)))
    starts, least = starts[usable], fit(terms[usable][:, problem.term_mask[state]], targets[usable, state])[1]
    change = record.z[starts + 1, state] - record.z[starts, state]
    return fit(record.terms(basis, starts), change)[1] / least if least > 1e-9 * np.abs(change).max() else 1.0


def _weakest(basis: Basis, used: Ints, regressors: Floats) -> tuple[str, float]:
    varying = [j for j in used if basis.names[j] != "1"]
    if not varying:
        return "1", 1.0
    columns = regressors[:, varying] - (regressors[:, varying].mean(axis=0) if len(varying) < len(used) else 0)
    triangle = np.linalg.qr(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), mode="r")
    shares = 1 / np.maximum(np.linalg.norm(np.linalg.pinv(triangle), axis=1), 1)
    return basis.names[varying[shares.argmin()]], float(shares.min())


def _drift(regressors: Floats, targets: Floats) -> tuple[int, float] | None:
    """Return a state that a model for each part of the log fits much better than one for all, with the share of the
    error.
    """
    if len(targets) < 10 * PARTS * regressors.shape[1]:
        return None

    def misses(rows: Ints) -> Floats:
        white = minimax.span(regressors[rows])
        return targets[rows] - white @ np.linalg.lstsq(white, targets[rows], rcond=None)[0]

    rows, floor = np.arange(len(targets)), 1e-9 * np.linalg.norm(targets, axis=0) + 1e-300
    whole = misses(rows)
    parts = [
        (np.linalg.norm(misses(part), axis=0) + floor) / (np.linalg.norm(whole[part], axis=0) + floor)
        for part in np.array_split(rows, PARTS)
    ]
    shares = np.median(parts, axis=0)
    return (int(shares.argmin()), float(shares.min())) if shares.min() < DRIFT else None


def plain_findings(signals: Sequence[str], record: Record) -> Findings:
    """Return what the log shows without a one-step model."""
    spans = np.nanmax(record.z, axis=0) - np.nanmin(record.z, axis=0)
    wrapped = {signals[at]: unit for at in range(record.n) for unit, turn in TURNS.items() if record.wraps(at, turn)}
    still = [name for name, span in zip(signals[record.n :], spans[record.n :], strict=True) if not span]
    return Findings([], ("1", 1.0), [], {}, None, wrapped, still, _uneven(record))


def findings(problem: Problem, record: Record, bound: Bound, rivals: dict[str, list[str]]) -> Findings:
    """`rivals` are terms to hold against the model's own. Those, and drift, are judged without the outliers."""
    (starts, terms, targets), outliers = record.transitions(problem), _outliers(problem, record, bound)
    spoilt = [
        row + later for outlier in outliers for row in outlier.starts for later in (0, 1)
    ]  # a bad reading spoils two
    clean, signals = ~np.isin(starts, spoilt), problem.basis.signals
    shares = {name: _better(problem, record, spoilt, at, rivals[name]) for at, name in enumerate(rivals)}
    return plain_findings(signals, record)._replace(
        equations=_equations(problem, record, bound),
        weakest=min(
            (_weakest(problem.basis, column, terms) for column in problem.columns), key=lambda weakest: weakest[1]
        ),
        outliers=outliers,
        better={name: (rivals[name], share) for name, share in shares.items() if share < MUCH_BETTER},
        drift=_drift(np.column_stack([terms, np.ones(len(terms))])[clean], targets[clean]),
    )
