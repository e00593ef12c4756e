"""What a log shows beside its bounds: weak excitation, outliers, a better basis, a plant that changes."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamreach.errors import ConfigError
from streamreach.learning import minimax
from streamreach.learning.basis import Basis
from streamreach.monitor.design import basis_of
from streamreach.monitor.sample import Sample
from streamreach.monitor.sequence import Arrival, Sequencer
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats, Ints

ROWS = 200_000  # the latest rows that are used
HELD_OUT = 0.3
MUCH_BETTER = 0.6  # share of a bound
SUSPECTS = 3  # transitions tried as outliers
PARTS = 5  # of the log, each of which gets a model of its own
DRIFT = 0.5  # share of the error that those models must stay under


class Record:
    """A log in memory."""

    def __init__(self, settings: Settings, samples: Iterable[Sample]) -> None:
        sequencer, self.n = Sequencer(settings.stream), len(settings.plant.states)
        self.samples = [
            sample for sample in deque(samples, maxlen=ROWS) if sequencer.place(sample) is not Arrival.DUPLICATE
        ]
        nothing, sequencer = np.full(len(settings.plant.signals), np.nan), Sequencer(settings.stream)
        self.z = np.array([nothing if sample.z is None else sample.z for sample in self.samples])
        follows = np.array([sequencer.place(sample) is Arrival.NEXT for sample in self.samples])
        self._breaks = np.cumsum(np.r_[0, ~(follows[1:] & ~np.isnan(self.z[:-1, -1]) & ~np.isnan(self.z[1:, 0]))])

    def starts(self, step: int) -> Ints:
        """The rows from which that many transitions follow without a break."""
        return (
            np.flatnonzero(self._breaks[:-step] == self._breaks[step:]) if step < len(self.z) else np.zeros(0, np.int64)
        )

    def data(self, step: int, starts: Ints) -> tuple[Floats, Floats]:
        signals = np.hstack([self.z[starts], *(self.z[starts + later, self.n :] for later in range(1, step))])
        return signals, self.z[starts + step, : self.n]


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


def _outliers(settings: Settings, record: Record, least: Floats) -> list[Outlier]:
    """Take away, one at a time, the transition whose loss lowers a bound most."""
    starts, found = record.starts(1), []
    signals, targets = record.data(1, starts)
    regressors = basis_of(settings)(signals)
    white = minimax.span(regressors)
    for state, target in enumerate(
        targets.T if settings.model.theta is None and len(starts) > 10 * white.shape[1] else ()
    ):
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


def _better_basis(settings: Settings, signals: Floats, targets: Floats) -> tuple[str, Floats] | None:
    """The simplest richer basis that predicts held-out rows much better, with its share of the present error."""
    split = round(len(targets) * (1 - HELD_OUT))

    def errors(basis: Basis) -> Floats:
        regressors = basis(signals)
        regressors /= np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
        misses = targets[split:] - regressors[split:] @ np.linalg.lstsq(regressors[:split], targets[:split])[0]
        return np.abs(misses).max(axis=0, initial=0) + 1e-12 * np.abs(targets).max(axis=0) + 1e-300

    present = errors(basis_of(settings))
    for degree in (1, 2, 3):
        try:
            basis = Basis.complete(settings.plant.signals, degree)
        except ConfigError:
            break
        if (
            5 * len(basis) < split
            and np.abs(signals).max() < 1e30
            and (shares := errors(basis) / present).min() < MUCH_BETTER
            and shares.max() < 1.5
        ):
            return 'basis = "affine"' if degree == 1 else f'basis = "polynomial" with degree = {degree}', shares
    return None


def _weakest(basis: Basis, regressors: Floats) -> tuple[str, float]:
    varying = [j for j, name in enumerate(basis.names) if name != "1"]
    columns = regressors[:, varying] - (regressors[:, varying].mean(axis=0) if len(varying) < len(basis) else 0)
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


def findings(settings: Settings, record: Record, least: Floats) -> Findings:
    """Outliers are left out when the basis and drift are judged, as a richer model could bend towards them."""
    basis, starts, outliers = basis_of(settings), record.starts(1), _outliers(settings, record, least)
    spoilt = [row + later for own in outliers for row in own.starts for later in (0, 1)]  # a bad reading spoils two
    signals, targets = record.data(1, np.setdiff1d(starts, spoilt))
    return Findings(
        _weakest(basis, basis(record.data(1, starts)[0])),
        outliers,
        _better_basis(settings, signals, targets),
        _drift(basis(signals), targets),
    )
