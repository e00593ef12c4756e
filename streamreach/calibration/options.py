"""For each state, a few lists of terms that fit its change. Which is best for a guard is decided in control.py."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from streamreach import limits
from streamreach.calibration.actuators import Actuators, lags
from streamreach.calibration.candidates import Candidate, candidates
from streamreach.calibration.proposals import Proposer
from streamreach.calibration.record import Record
from streamreach.calibration.steering import SIGNIFICANT, significance
from streamreach.learning import minimax
from streamreach.monitor.sections import Plant
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Basis
from streamreach.terms.expressions import Term
from streamreach.terms.parser import parse

ROWS = 3000  # spread over the log
LAG = 16
LOST = 0.15  # the share of the rows that may be lost for want of past values
TERMS = 8
PLAIN, CURVED = 1.07, 1.15  # by this factor a term must lower the error to earn its place
SHORTER = (1.0, 1.15, 1.4)  # the shortest list within each of these factors of the best is an option
FAITHFUL = 1.4  # times the bound of the best terms
EXACT = 1e-3  # of a state's largest change: a smaller error counts as none
AVERAGES = (4, 8, 16)  # samples, over which a noisy state is smoothed
RARE = 0.5  # a term that owes more than this share to three rows would learn their noise


class Offer(NamedTuple):
    candidate: Candidate
    term: Term
    column: Floats


def _deviations(plant: Plant, lag: int) -> Iterator[Candidate]:
    """Return terms for a state's deviation from its recent mean.

    They let a sensor's error fade, where it would otherwise add up.
    """
    for name in (name for name in plant.states if name not in plant.angles):
        for count in (count for count in AVERAGES if count <= lag):
            yield Candidate(f"{name} - {1 / count}*sum({name}[-{count}..-1])", 1 + count / 16)


class Options:
    def __init__(self, plant: Plant, record: Record, pose: Sequence[int] = ()) -> None:
        """No term names a state of the `pose`, and its first two stand for the way forward and the way left."""
        self._barred = set(pose)
        self._plant, self._record, everything = plant, record, len(record.starts(1))
        lag = next(lag for lag in range(LAG, -1, -1) if len(record.starts(1, lag)) >= (1 - LOST) * everything)
        starts = record.starts(1, lag)
        self._starts = starts = starts[np.unique(np.linspace(0, len(starts) - 1, ROWS).astype(int))]
        self._targets = (record.z[starts + 1] - record.z[starts]).T[: record.n]
        if pose:
            (east, north), heading = self._targets[pose[:2]], record.z[starts, pose[2]]
            cosine, sine = np.cos(heading), np.sin(heading)
            self._targets[pose[:2]] = cosine * east + sine * north, cosine * north - sine * east
        self._longest = max(min(TERMS, len(starts) // 12, limits.MONOMIALS // record.n - 2), 1)
        self._most = np.full(record.n, np.inf)
        self._offers: dict[str, Offer] = {}
        self._offer([*candidates(plant, record.z, lag, [1]), *lags(plant, lag), *_deviations(plant, lag)])
        actuators = Actuators(plant, record.z[starts - np.arange(min(lag + 1, 8))[:, None]])
        pool = self._pool(record.n)
        for state, target in zip(plant.states, self._targets, strict=True):
            for terms in ([], self._lists(pool, target)[0]):
                if not self._is_exact(terms, target):
                    actuators.fit(state, self._span(terms), target)
        fitted = actuators.candidates()
        waves = [f"{function}({name})" for name in plant.angles for function in ("sin", "cos")]
        self._offer(
            [
                *fitted,
                *(
                    Candidate(
                        f"({fitted_term.text})*{wave}"
                        if fitted_term.text[:4] != "clip"
                        else f"{fitted_term.text}*{wave}",
                        4,
                    )
                    for fitted_term in fitted
                    for wave in waves
                ),
            ]
        )
        self._pools = [self._pool(first) for first in (len(plant.signals), record.n, 0)]

    def _offer(self, found: Iterable[Candidate]) -> None:
        new, signals = (
            list({candidate.text: candidate for candidate in found if candidate.ahead <= 0}.values()),
            self._plant.signals,
        )
        for first in range(0, len(new), 32):
            terms = [parse(candidate.text, signals) for candidate in new[first : first + 32]]
            basis = Basis(signals, ()).extended(terms)
            columns = self._record.terms(basis, self._starts).T
            for newcomer, term in zip(new[first:], terms, strict=False):
                column = columns[basis.position(term)]
                squares = np.sort(np.square(column - column.mean()))
                barred = any(used.signal in self._barred for used in term.expression.variables)
                if np.ptp(column) > 0 and squares[-3:].sum() < RARE * squares.sum() and not barred:
                    self._offers[newcomer.text] = Offer(newcomer, term, column)

    def _pool(self, first: int) -> tuple[list[str], Proposer]:
        """Return the terms that name past values only of the signals from the `first` on."""
        offers = [
            offer
            for offer in self._offers.values()
            if all(used.offset == 0 or used.signal >= first for used in offer.term.expression.variables)
        ]
        columns = np.array([offer.column for offer in offers]).reshape(len(offers), len(self._starts)).T
        return [offer.candidate.text for offer in offers], Proposer(
            columns, np.array([offer.candidate.cost for offer in offers])
        )

    def _span(self, terms: list[str]) -> Floats:
        columns = (self._offers[text].column for text in terms)
        return minimax.span(
            np.column_stack([np.ones(len(self._starts)), *(column - column.mean() for column in columns)])
        )

    def _error(self, terms: list[str], target: Floats) -> float:
        """Return a measure of error between the largest residual, which makes the bound, and the usual one, which tells
        a weak effect sooner.
        """
        white = self._span(terms)
        largest, usual = np.abs(minimax.residuals(white, target)).max(), np.std(target - white @ (white.T @ target))
        return float(np.sqrt(largest * usual) + EXACT * np.abs(target).max())

    def _is_exact(self, terms: list[str], target: Floats) -> bool:
        return self._error(terms, target) <= 1.5 * EXACT * np.abs(target).max()

    def _priced(self, terms: list[str], target: Floats) -> float:
        price = np.prod([CURVED if self._offers[text].candidate.cost >= 2 else PLAIN for text in terms])
        return float(price * self._error(terms, target))

    def _merged(self, terms: list[str]) -> Iterator[list[str]]:
        """Beside the input itself, a saturation and a dead band fit alike, and the other of them may do alone."""
        for plain, shape in permutations(terms, 2):
            other = shape.removeprefix(f"{plain} - ") if shape.startswith(f"{plain} - ") else f"{plain} - {shape}"
            if other in self._offers:
                yield [other if text == shape else text for text in terms if text != plain]

    def _lists(self, pool: tuple[list[str], Proposer], target: Floats) -> list[list[str]]:
        """Offer lists of terms: the best first, then shorter ones, and last the longest in which every term is
        significant.
        """
        (texts, proposer), found, clear = pool, [(list[str](), self._error([], target))], []
        for chosen in proposer.lists(target, self._longest):
            terms = [texts[at] for at in sorted(chosen)]
            lists = ((choice, self._priced(choice, target)) for choice in (terms, *self._merged(terms)))
            found.append(min(lists, key=lambda pair: pair[1]))
            plain = all(self._offers[text].candidate.cost < 2.1 for text in terms)
            if (
                plain
                and self._significance([texts[at] for at in chosen[:-1]], [texts[chosen[-1]]], target)[0] > SIGNIFICANT
            ):
                clear = [terms]
            elif len(found) > 3 + min(range(len(found)), key=lambda at: found[at][1]):
                break
        best = min(error for _, error in found)
        return [next(terms for terms, error in found if error <= factor * best) for factor in SHORTER] + clear

    def of(self, state: int) -> list[list[str]]:
        """Offer the faithful choices of terms, the plainest first: without past values, then with past inputs, then
        with all.
        """
        found = [self._lists(pool, self._targets[state]) for pool in self._pools]
        self._most[state] = FAITHFUL * self._bound(state, found[1][0])
        lists = dict.fromkeys(tuple(terms) for group in found for terms in group)
        return [list(terms) for terms in lists if self.is_faithful(state, list(terms))]

    def is_faithful(self, state: int, terms: list[str]) -> bool:
        """An effect that is left to the noise keeps to its bound only under inputs like the log's. So however well a
        model scores, a state's bound must be near that of its best terms without past states.
        """
        return self._bound(state, terms) <= self._most[state]

    def _bound(self, state: int, terms: list[str]) -> float:
        target = self._targets[state]
        return float(np.abs(minimax.residuals(self._span(terms), target)).max() + EXACT * np.abs(target).max())

    def clearest(self, state: int, terms: list[str], signals: set[int]) -> str | None:
        """Return the plain term of these signals that explains most beside a state's terms, if it is significant."""
        plain = [
            offer
            for offer in self._offers.values()
            if offer.candidate.cost < 3 and offer.term.expression.degree == 1
            if {used.signal for used in offer.term.expression.variables} <= signals
        ]
        clarity = self._significance(terms, [offer.candidate.text for offer in plain], self._targets[state])
        return plain[int(clarity.argmax())].candidate.text if clarity.max(initial=0) > SIGNIFICANT else None

    def _significance(self, terms: list[str], others: list[str], target: Floats) -> Floats:
        kept, offered = (
            np.reshape([self._offers[text].column for text in texts], (-1, len(target))).T for texts in (terms, others)
        )
        return significance(kept, offered, target)
