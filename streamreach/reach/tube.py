"""The sets of one forecast, in the compact form in which they are computed and sent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Self, overload

import numpy as np

from streamreach.errors import SetError
from streamreach.sets import algebra, reduction
from streamreach.sets import monomials as mono
from streamreach.sets.algebra import Body
from streamreach.sets.cpz import CPZ
from streamreach.sets.polynomial import Polynomial
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats, Ints, middles

USELESS = 1000  # a state whose terms are this many times as wide as its box is given as the box
Term = list[int]  # the factors multiplied, counted from zero; a factor stands once for each power


class Constraint(NamedTuple):
    """lo <= matrix @ terms <= hi, with the matrix flattened row by row."""

    terms: list[Term]
    matrix: Floats
    lo: Floats
    hi: Floats


def listed(monomials: Ints, ids: Ints) -> list[Term]:
    terms: list[Term] = [[] for _ in monomials]
    for term, factor, power in zip(*(array.tolist() for array in mono.entries(monomials, ids)), strict=True):
        terms[term] += [factor] * power
    return terms


def _monomials(terms: list[Term], ids: Ints) -> Ints:
    term = np.repeat(np.arange(len(terms)), [len(factors) for factors in terms])
    codes, powers = np.unique(term * len(ids) + np.fromiter(chain.from_iterable(terms), np.int64), return_counts=True)
    return mono.from_entries(len(terms), codes // max(len(ids), 1), ids[codes % max(len(ids), 1)], powers)


@dataclass(frozen=True, eq=False, repr=False)
class Tube(Sequence[CPZ]):
    """A sequence of CPZs over shared factors, made when asked for. It ends before a step that overflowed.

    Set j is the next n rows of widths[j] `values` times the first widths[j] `terms`, under the constraints and within
    box[:, j]. Term 0 is the constant. Every tube has fresh ids, so sets from different forecasts are independent.
    """

    factors: int
    terms: list[Term]
    widths: list[int]
    values: Floats
    constraints: list[Constraint]
    box: Floats

    @classmethod
    def of_boxes(cls, box: Floats) -> Self:
        finite = np.asarray(np.isfinite(box).all(axis=(0, 2)))
        steps, n = len(finite) if finite.all() else int(finite.argmin()), box.shape[2]
        widths = [1 + n * (step + 1) for step in range(steps)]
        values, first = np.zeros(n * sum(widths)), 0
        for width, center, radius in zip(widths, *middles(*box[:, :steps]), strict=True):
            rows, first = values[first : first + n * width].reshape(n, width), first + n * width
            rows[:, 0], rows[:, -n:] = center, np.diag(radius)
        return cls(steps * n, [[], *([f] for f in range(steps * n))], widths, values, [], box)

    def __len__(self) -> int:
        return len(self.widths)

    def __repr__(self) -> str:
        return f"<{len(self)} sets of dimension {self.box.shape[2]}>"

    @cached_property
    def _shared(self) -> tuple[Ints, Body]:
        ids = mono.fresh_ids(self.factors)
        monomials = _monomials(self.terms[1:], ids)
        body = Body(Polynomial(np.zeros((1, 1)), monomials[:1]), (), ids)
        for terms, matrix, lo, hi in self.constraints:
            coefficients = np.vstack([np.zeros(len(lo)), matrix.reshape(len(lo), len(terms)).T])
            body = algebra.confine(body, Polynomial(coefficients, _monomials(terms, ids)), lo, hi)
        return monomials, body

    @property
    def whole(self) -> Self:
        return self

    def rows(self, step: int) -> Floats:
        first, n = sum(self.widths[:step]), self.box.shape[2]
        return self.values[n * first : n * (first + self.widths[step])].reshape(n, -1)

    def clears(self, step: int, region: Polytope, keep_out: bool, cells: int) -> bool:
        """Return whether a step's set is proved to keep out of a region, or within it, by that many cells of its
        factors.
        """
        try:
            return (
                self[step].intersects(region, cells) is False if keep_out else self[step].within(region, cells) is True
            )
        except SetError:  # too large to compute with, so nothing is proved
            return False

    @overload
    def __getitem__(self, step: int) -> CPZ: ...
    @overload
    def __getitem__(self, step: slice) -> list[CPZ]: ...
    def __getitem__(self, step: int | slice) -> CPZ | list[CPZ]:
        if isinstance(step, slice):
            return [self[j] for j in range(len(self))[step]]
        step = range(len(self))[step]
        (monomials, shared), coefficients, width = self._shared, self.rows(step).T, self.widths[step]
        lo, hi = self.box[:, step]
        loose = np.abs(coefficients[1:]).sum(axis=0) > USELESS * (hi - lo) + 1e-12 * np.abs(hi)
        coefficients = np.where(loose, 0.0, coefficients)
        points = Polynomial(coefficients, monomials[:width]).select(np.r_[True, coefficients[1:].any(axis=1)])
        body = reduction.pruned(shared._replace(points=points))
        if loose.any():
            body = algebra.add(body, algebra.box(np.where(loose, lo, 0.0), np.where(loose, hi, 0.0)))
            points = body.points
        least, most = points.box()
        worth = 1e-9 * (most - least)
        lo, hi = np.where(lo > least + worth, lo, -np.inf), np.where(hi < most - worth, hi, np.inf)
        return CPZ._of(algebra.confine(body, points, lo, hi), self.box[:, step])
