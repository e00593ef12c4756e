"""The terms h of a model x+ = Theta h + w."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from itertools import product as all_choices
from math import comb
from typing import Any, Self

import numpy as np

from streamreach import limits
from streamreach.errors import ConfigError
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.expressions import Term, Variable, monomial_term
from streamreach.terms.functions import FUNCTIONS
from streamreach.terms.graph import Builder, first_undefined, values_of
from streamreach.terms.parser import parse

Mask = Any  # an array of booleans; NumPy's stubs take each reduction of one for a scalar


class Basis:
    """Its variables are all present signals, states first, and then the past and later values that its terms name."""

    def __init__(self, signals: Sequence[str], terms: Iterable[Term]) -> None:
        self.signals, self.terms = list(signals), list(terms)
        self.names = [term.name for term in self.terms]
        if len(self.terms) > limits.MONOMIALS:
            raise ConfigError(f"a model would have {len(self.terms)} monomials, over the limit of {limits.MONOMIALS}")
        self._positions = {term.expression: j for j, term in reversed(list(enumerate(self.terms)))}
        for j, term in enumerate(self.terms):
            if self._positions[term.expression] != j:
                raise ConfigError(f"the monomial {term.name!r} is listed twice")
        others = sorted({variable for term in self.terms for variable in term.expression.variables if variable.offset})
        self.variables = [Variable(0, signal) for signal in range(len(signals))] + others
        self.lag = -min(variable.offset for variable in self.variables)
        builder, self._ends, picks = Builder(self.variables), [], []
        for term in self.terms:
            picks.append(builder.node(term.expression))
            self._ends.append(len(builder))
        self.graph, self.picks = builder.graph(), np.array(picks, np.int64)  # the node of each term
        self.curved = bool(self.graph.nodes["curved"].any())
        kinds = {part.kind for term in self.terms for part in term.expression.walk()}
        self.total = all(FUNCTIONS[kind].total for kind in kinds & FUNCTIONS.keys())  # defined for all values
        unknown = np.full(len(self.variables), np.nan)
        name = self.undefined(unknown, np.zeros(len(unknown)))
        if name:
            raise ConfigError(f"the term {name!r} is never defined: look at its numbers")

    @classmethod
    def complete(cls, signals: Sequence[str], degree: int, constant: bool = True) -> Self:
        """Return all monomials up to a degree, lowest degree first."""
        size = comb(len(signals) + degree, degree)
        if size > limits.MONOMIALS:
            raise ConfigError(
                f"degree {degree} in {len(signals)} signals makes {size:,} monomials, over the limit of "
                f"{limits.MONOMIALS}; list the ones that matter in model.monomials"
            )
        degrees, present = range(0 if constant else 1, degree + 1), [Variable(0, s) for s in range(len(signals))]
        picks = [pick for d in degrees for pick in combinations_with_replacement(present, d)]
        return cls(signals, (monomial_term({factor: pick.count(factor) for factor in pick}, signals) for pick in picks))

    @classmethod
    def parse(cls, signals: Sequence[str], texts: Iterable[str]) -> Self:
        return cls(signals, (parse(text, signals) for text in texts))

    def __len__(self) -> int:
        return len(self.terms)

    def extended(self, terms: Iterable[Term]) -> "Basis":
        """Return the basis with these terms added, where it lacks them."""
        new: dict[object, Term] = {}
        for term in terms:
            if term.expression not in self._positions:
                new.setdefault(term.expression, term)
        return Basis(self.signals, [*self.terms, *new.values()]) if new else self

    def position(self, term: Term) -> int:
        j = self._positions.get(term.expression)
        if j is None:
            raise ConfigError(f"the monomial {term.name!r} is not in the basis, which is {', '.join(self.names)}")
        return j

    def __call__(self, values: Floats, origin: Floats | None = None) -> Floats:
        """Return h for each row of variables, measured from `origin`. A term outside its domain is NaN."""
        rows = np.array(values, np.float64, order="C").reshape(-1, len(self.variables))
        origin = np.zeros(len(self.variables)) if origin is None else origin
        return values_of(self.graph, self.picks, rows, origin).reshape(*np.shape(values)[:-1], len(self))

    def name_of(self, node: int) -> str:
        """Return the first term that has this operation in it."""
        return self.names[bisect_right(self._ends, node)]

    def undefined(self, values: Floats, errors: Floats) -> str | None:
        """Return a term that may be outside its domain at these variables, of which those that are NaN
        are not known.
        """
        return None if self.total or (node := first_undefined(self.graph, values, errors)) < 0 else self.name_of(node)

    # Polynomials

    @cached_property
    def monomial(self) -> Mask:
        return np.array([term.expression.monomial is not None for term in self.terms], bool)

    @cached_property
    def powers(self) -> Ints:
        """Return the power of each variable in each monomial, and zeros for the other terms."""
        monomials = [term.expression.monomial or {} for term in self.terms]
        return np.array([[monomial.get(v, 0) for v in self.variables] for monomial in monomials], np.int64).reshape(
            -1, len(self.variables)
        )

    @cached_property
    def degrees(self) -> Ints:
        """Whitening in this order gives the same model set however the signals are shifted."""
        return np.array([term.expression.degree for term in self.terms], np.int64)

    @cached_property
    def _by_powers(self) -> dict[tuple[int, ...], int]:
        return {tuple(row): j for j, row in enumerate(self.powers.tolist()) if self.monomial[j]}

    def movable(self, term_mask: Mask) -> Mask:
        """Return the variables whose origin does not matter to rows with these terms, and is worth moving.

        Such a variable stands only in monomials, and each row that has one has the one of the next lower power too.
        """
        used, uses = term_mask.any(axis=0), self.graph.uses[self.picks]
        movable = uses[used].any(axis=0) & ~uses[~self.monomial].any(axis=0)
        for j, v in np.argwhere(self.powers * used[:, None]).tolist():
            lower = self._by_powers.get(tuple((self.powers[j] - (np.arange(len(movable)) == v)).tolist()))
            movable[v] &= lower is not None and term_mask[term_mask[:, j], lower].all()
        return movable & self.powers[used & (self.degrees > 1)].any(axis=0)

    @cached_property
    def _expansion(self) -> tuple[Ints, Ints, Floats]:
        """Return each monomial, each one that divides it, and their binomial coefficient."""
        entries = [
            (j, self._by_powers[lower], np.prod(list(map(comb, row, lower))))
            for row, j in self._by_powers.items()
            for lower in all_choices(*(range(power + 1) for power in row))
            if lower in self._by_powers
        ]
        whole, part, count = np.array(entries, np.int64).reshape(-1, 3).T
        return whole, part, count.astype(float)

    def shift(self, origin: Floats) -> Floats:
        """Return the matrix S with h(z - origin) = S h(z), for a movable origin.

        Its entries are off by gamma(SHIFT_ERROR).
        """
        matrix = np.eye(len(self))
        if origin.any():
            whole, part, count = self._expansion
            with np.errstate(over="ignore", invalid="ignore"):
                matrix[whole, part] = count * np.prod((-origin) ** (self.powers[whole] - self.powers[part]), axis=1)
        return matrix


SHIFT_ERROR = 3 * limits.DEGREE  # at most DEGREE powers, each within two roundings, and as many products
