"""Search for a plant's law: a few terms of present values that explain each state's change.

This is sparse regression in the manner of SINDy (Brunton, Proctor and Kutz, "Discovering governing equations from data
by sparse identification of nonlinear dynamical systems"). The candidates are products of up to three signals, longer
products grown from the terms that were chosen, and the curves of curves.py times a signal. A beam search finds the best
list of each length, and an information criterion chooses between them.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement, groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamreach import limits
from streamreach.calibration.candidates import PAIRED_SIGNALS
from streamreach.calibration.curves import Curve, Form, first_guesses
from streamreach.calibration.proposals import Proposer
from streamreach.calibration.record import Record
from streamreach.learning import minimax
from streamreach.monitor.sections import Plant
from streamreach.sets.rounding import Floats

ROWS = 2000  # They are spread over the log.
TERMS = 8
CUBIC_SIGNALS = 10  # A plant with more gets products of three only by growing them.
GROWTHS = 2  # Times that products are grown.
LEAST_GAIN = 0.03  # The share of the squared error that each term or constant must remove, however long the log.
EXACT = 1e-7  # An error below this share of a state's change counts as none.
CURVES_TRIED = 3
SLIGHT = 0.8  # A first guess of a curve is worth fitting if it brings the squared error to this share.
CLOSE = 0.01  # A law that leaves less than this share of a change's variance fits closely.


class Product(NamedTuple):
    factors: tuple[str, ...]  # Sorted, and each as often as its power.
    curve: Curve | None = None

    @property
    def text(self) -> str:
        powers = [(name, len(list(same))) for name, same in groupby(self.factors)]
        parts = [name if power == 1 else f"{name}^{power}" for name, power in powers]
        return "*".join([*parts, self.curve.text] if self.curve else parts)

    @property
    def cost(self) -> float:
        """Return how much less plain it is than a signal."""
        return len(self.factors) - 1 + 2 * bool(self.curve)


class Law(NamedTuple):
    terms: list[Product]
    error: float  # The mean square.
    score: float  # The lower the better.

    @property
    def curves(self) -> list[Curve]:
        return list(dict.fromkeys(term.curve for term in self.terms if term.curve))


class Guess(NamedTuple):
    error: float
    curve: Curve
    terms: list[Product]


ERROR, SCORE = attrgetter("error"), attrgetter("score")


class LawSearch:
    def __init__(self, plant: Plant, record: Record) -> None:
        starts = record.starts(1)
        starts = starts[np.unique(np.linspace(0, len(starts) - 1, ROWS).astype(int))]
        self._changes = (record.z[starts + 1] - record.z[starts]).T[: record.n]
        self._signals, self._factors = dict[str, Floats](), dict[str, Floats]()
        for name, values in zip(plant.signals, record.z[starts].T, strict=True):
            if name in plant.angles:
                self._factors |= {f"sin({name})": np.sin(values), f"cos({name})": np.cos(values)}
            elif 1e-30 < np.ptp(values) < 1e30:
                self._signals[name] = self._factors[name] = values
        count = len(self._factors)
        degree = 3 if count <= CUBIC_SIGNALS else 2 if count <= PAIRED_SIGNALS else 1
        self._products = [
            Product(factors)
            for power in range(1, degree + 1)
            for factors in combinations_with_replacement(sorted(self._factors), power)
        ]
        self._longest = min(TERMS, len(starts) // 12, limits.MONOMIALS // record.n - 2)
        # The extended Bayesian information criterion of Chen and Chen, for each row.
        self._price = max((math.log(len(starts)) + 2 * math.log(len(self._products) + 1)) / len(starts), LEAST_GAIN)

    def _column(self, term: Product) -> Floats:
        column = term.curve.values(self._signals[term.curve.name]) if term.curve else np.ones(self._changes.shape[1])
        for name in term.factors:
            column = column * self._factors[name]
        return column

    def _span(self, terms: Iterable[Product], constant: bool = True) -> Floats:
        """Return orthonormal columns that span these terms. One that is not defined on every row is left out."""
        columns = [column for column in map(self._column, terms) if np.abs(column).max() < 1e100]
        columns = [np.ones(self._changes.shape[1]), *(c - c.mean() for c in columns)] if constant else columns
        return minimax.span(np.column_stack(columns))

    def _errors(self, terms: list[Product], target: Floats, constant: bool = True) -> Floats:
        span = self._span(terms, constant)
        return target - span @ (span.T @ target)

    def _law(self, terms: list[Product], target: Floats, free: Iterable[Curve] = ()) -> Law:
        """Judge a list of terms. The constants of the `free` curves have been paid for by another state."""
        error = float(np.mean(np.square(self._errors(terms, target))) + np.mean(np.square(EXACT * target)) + 1e-300)
        curves = {term.curve for term in terms if term.curve} - set(free)
        size = sum(1 + 0.1 * term.cost for term in terms) + sum(len(curve.constants) for curve in curves)
        return Law(terms, error, math.log(error) + self._price * size)

    def _best_of(self, pool: Iterable[Product], target: Floats, free: Iterable[Curve] = ()) -> Law:
        offered = {term: self._column(term) for term in pool}
        offered = {term: column for term, column in offered.items() if np.abs(column).max() < 1e100 and np.ptp(column)}
        terms, laws = list(offered), [self._law([], target)]
        if terms:
            proposer = Proposer(np.column_stack(list(offered.values())), np.array([term.cost for term in terms]))
            for chosen in proposer.best_lists(target, self._longest):
                laws.append(self._law([terms[at] for at in sorted(chosen)], target, free))
        return min(laws, key=SCORE)

    def _grown(self, law: Law) -> Iterator[Product]:
        """Yield the law's terms, and each of them times one more factor."""
        for term in law.terms:
            yield term
            if len(term.factors) < limits.DEGREE - 1:
                yield from (term._replace(factors=tuple(sorted((*term.factors, name)))) for name in self._factors)

    def _with_partners(self, curve: Curve) -> list[Product]:
        return [Product((), curve), *(Product((name,), curve) for name in self._factors if name != curve.name)]

    def _searched(self, target: Floats, more: Iterable[Product] = (), free: Iterable[Curve] = ()) -> Law:
        pool = [*self._products, *more]
        law = self._best_of(pool, target, free)
        for _ in range(GROWTHS):
            new = [term for term in self._grown(law) if term not in pool]
            if not new:
                break
            pool += new
            longer = self._best_of(pool, target, free)
            if longer.score >= law.score - 1e-9:
                break
            law = longer
        return law

    def _refitted(self, terms: list[Product], old: Curve, start: Curve, target: Floats, short: bool = False) -> Law:
        """Return the law in which one curve has given way to the best, or a `short` one, of the form of `start`."""

        def with_curve(curve: Curve) -> list[Product]:
            return [term._replace(curve=curve) if term.curve == old else term for term in terms]

        fit = start.shortened if short else start.fitted
        return self._law(with_curve(fit(lambda curve: self._errors(with_curve(curve), target))), target)

    def _polished(self, terms: list[Product], target: Floats, short: bool = False) -> Law:
        law = self._law(terms, target)
        for curve in law.curves:
            law = self._refitted(law.terms, curve, curve, target, short)
        return law

    def _pruned(self, law: Law, target: Floats) -> Law:
        """Take out the terms that only made up for a constant that was off, and then shorten the constants."""
        while law.curves and len(law.terms) > 1:
            fewer = (self._polished([term for term in law.terms if term != left], target) for left in law.terms)
            best = min(fewer, key=SCORE)
            if best.score >= law.score:
                break
            law = best
        return self._polished(law.terms, target, short=True)

    def _screened(self, curve: Curve, span: Floats, rest: Floats) -> Guess:
        """Try a curve by itself and times its best partner, on the part `rest` of a change that `span` leaves."""
        terms = self._with_partners(curve)
        columns = np.column_stack([self._column(term) for term in terms])
        columns -= span @ (span.T @ columns)
        alone = columns[:, 0] / (np.linalg.norm(columns[:, 0]) + 1e-300)
        columns -= np.outer(alone, alone @ columns)
        gains = np.square(rest @ columns) / (np.square(columns).sum(axis=0) + 1e-300)
        gains[0] = 0
        error = float((rest @ rest - (alone @ rest) ** 2 - gains.max()) / len(rest))
        return Guess(error if error >= 0 else np.inf, curve, [terms[0], terms[gains.argmax()]])

    def _guesses(self, name: str, law: Law, target: Floats) -> list[Guess]:
        """Return the best curves of a signal. Each takes the place of all terms that bend along that signal."""
        straight = [t for t in law.terms if t.factors.count(name) < 2 and not (t.curve and t.curve.name == name)]
        base = [*(Product((factor,)) for factor in self._factors), *straight]
        span, found = self._span(base), []
        rest = target - span @ (span.T @ target)
        for _, grid in groupby(first_guesses(name, self._signals[name]), lambda curve: curve.form):
            best = min((self._screened(curve, span, rest) for curve in grid), key=ERROR)
            for zoom in range(2, 6):
                near = (best.curve.scaled(2 ** (sign / 2**zoom)) for sign in (1, -1))
                best = min(best, *[self._screened(curve, span, rest) for curve in near], key=ERROR)
            found.append(best._replace(terms=list(dict.fromkeys([*base, *best.terms]))))
        return sorted(found, key=ERROR)[: CURVES_TRIED - 1]

    def _with_a_curve(self, law: Law, target: Floats) -> Law:
        """Return the best of this law, and of those that have one more curve."""
        varied = [name for name, values in self._signals.items() if len(np.unique(values)) > 5]
        guesses = sorted((guess for name in varied for guess in self._guesses(name, law, target)), key=ERROR)
        # A curve may say in fewer terms what a close fit of products says. Otherwise it must lower the error.
        laws, is_close = [law], any(term.cost > 0 for term in law.terms) and law.error < CLOSE * np.var(target)
        for error, guess, terms in guesses[:CURVES_TRIED]:
            if not error < (np.inf if is_close else SLIGHT * law.error):
                break
            fits = [self._refitted(terms, guess, guess, target)]
            if guess.form is Form.EXPONENTIAL:
                plain = fits[0].curves[-1]
                fits.append(self._refitted(fits[0].terms, plain, plain.as_arrhenius(self._signals[plain.name]), target))
            for fit in fits:
                found = self._searched(target, [*law.terms, *self._with_partners(fit.curves[-1])])
                laws.append(self._polished(found.terms, target))
        best = min(laws, key=SCORE)
        return law if best is law else self._pruned(best, target)

    def _of_state(self, target: Floats) -> Law:
        law = self._searched(target)
        while len(self._signals) <= PAIRED_SIGNALS and len(law.curves) < 2:
            before, law = law, self._with_a_curve(law, target)
            if len(law.curves) <= len(before.curves):
                break
        return law

    def _texts(self, law: Law, target: Floats) -> list[str]:
        """Return a law's terms, with the constant if it earns its place."""
        without = self._errors(law.terms, target, False) if law.terms else target
        constant = np.mean(np.square(without)) > math.exp(self._price) * law.error
        return ["1"] * bool(constant) + [term.text for term in law.terms]

    def rows(self) -> list[list[str]]:
        """Return the terms of each state's change. A curve that one state shows clearly is offered to all others."""
        with np.errstate(all="ignore"):
            laws = [self._of_state(target) for target in self._changes]
            clearest = sorted(range(len(laws)), key=lambda at: laws[at].error / (np.var(self._changes[at]) + 1e-300))
            shared: list[Curve] = []
            for at in clearest:
                if shared:
                    partners = [term for curve in shared for term in self._with_partners(curve)]
                    rival = self._searched(self._changes[at], partners, shared)
                    laws[at] = min(laws[at], rival, key=SCORE)
                shared += [curve for curve in laws[at].curves if curve not in shared]
            return [self._texts(law, target) for law, target in zip(laws, self._changes, strict=True)]
