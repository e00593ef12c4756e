"""Vector-valued polynomials in factors: the one structure behind both the points and the constraints of a set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamreach import limits
from streamreach.compiling.jit import kernel
from streamreach.errors import SetError
from streamreach.sets import monomials as mono
from streamreach.sets.rounding import Floats, Ints, add_up, gamma


def afford(terms: int, numbers_each: int, what: str) -> None:
    size = 8 * terms * numbers_each
    if size > limits.SET_BYTES:
        raise SetError(
            f"{what} would have {terms:,} terms and take {size / 2**30:,.1f} GiB of memory, over the limit of "
            f"{limits.SET_BYTES / 2**30:g} GiB; reduce() the operands first"
        )


@kernel
def contracted(left: Floats, right: Floats) -> tuple[Floats, bool]:
    """Return left @ right for a short inner dimension, and whether all of it is finite."""
    product, faults = np.zeros((len(left), right.shape[1])), 0
    for t in range(len(left)):
        out = product[t]
        for j in range(len(right)):
            weight, row = left[t, j], right[j]
            for k in range(len(out) if weight != 0 else 0):
                out[k] += weight * row[k]
        for k in range(len(out)):
            faults += not abs(out[k]) < np.inf
    return product, faults == 0


@dataclass(eq=False)
class Polynomial:
    """The sum over t of coefficients[t] times monomial t. Monomial 0 is the constant. Never changed once made."""

    coefficients: Floats
    monomials: Ints
    _by_column = np.zeros(0)

    @classmethod
    def affine(cls, constant: Floats, slopes: Floats, ids: Ints) -> "Polynomial":
        """Return constant + slopes @ factors."""
        return cls(np.vstack([constant, slopes.T]), mono.linear(ids))

    @property
    def dimension(self) -> int:
        return self.coefficients.shape[1]

    @cached_property
    def ids(self) -> Ints:
        return mono.used_ids(self.monomials)

    @cached_property
    def content(self) -> tuple[tuple[int, ...], bytes, bytes]:
        """Equal for polynomials that are written alike."""
        return self.coefficients.shape, self.coefficients.tobytes(), self.monomials.tobytes()

    @property
    def degrees(self) -> Ints:
        return self.monomials[:, :, 1].sum(axis=1)

    def with_coefficients(self, coefficients: Floats) -> "Polynomial":
        return Polynomial(coefficients, self.monomials)

    def select(self, terms: np.ndarray) -> "Polynomial":
        monomials = self.monomials[terms]
        width = max(1, int(monomials[:, :, 1].any(axis=0).sum()))
        return Polynomial(self.coefficients[terms], np.ascontiguousarray(monomials[:, :width]))

    def merged(self) -> "Polynomial":
        """Equal monomials added up, and zero terms dropped."""
        kind, first = mono.group(self.monomials)
        coefficients = self.coefficients
        if len(first) < len(kind):
            coefficients = np.column_stack([np.bincount(kind, column) for column in coefficients.T])
        keep = np.asarray(coefficients.any(axis=1))
        keep[0] = True
        return Polynomial(coefficients, self.monomials[first]).select(keep)

    def plus(self, other: "Polynomial") -> "Polynomial":
        coefficients = np.concatenate((self.coefficients, other.coefficients[1:]))
        coefficients[0] += other.coefficients[0]
        return Polynomial(coefficients, mono.join(self.monomials, other.monomials))

    def above(self, other: "Polynomial") -> "Polynomial":
        """Return the two values stacked into one vector."""
        terms, n = self.coefficients.shape
        coefficients = np.zeros((terms + len(other.coefficients) - 1, n + other.dimension))
        coefficients[:terms, :n] = self.coefficients
        coefficients[0, n:], coefficients[terms:, n:] = other.coefficients[0], other.coefficients[1:]
        return Polynomial(coefficients, mono.join(self.monomials, other.monomials))

    def times(self, other: "Polynomial") -> "Polynomial":
        """Return the entrywise product. A one-dimensional operand multiplies every entry."""
        n = max(self.dimension, other.dimension)
        monomials = self._products(other, n)
        with np.errstate(over="ignore"):
            return Polynomial((self.coefficients[:, None] * other.coefficients).reshape(-1, n), monomials)

    def under(self, matrix: "Polynomial") -> "Polynomial":
        """Return matrix @ self, where `matrix` holds its entries row by row."""
        m = self.coefficients.shape[1]
        n = matrix.coefficients.shape[1] // m
        monomials = self._products(matrix, n)
        coefficients, finite = contracted(np.ascontiguousarray(self.coefficients), matrix._columns(m))
        if not finite:
            raise SetError("a coefficient overflowed")
        return Polynomial(coefficients.reshape(-1, n), monomials)

    def _columns(self, count: int) -> Floats:
        """View the polynomial as matrices with that many columns: each column of all terms, end to end.

        A model set is used many times.
        """
        if len(self._by_column) != count:
            self._by_column = np.ascontiguousarray(self.coefficients.reshape(-1, count).T)
        return self._by_column

    def _products(self, other: "Polynomial", n: int) -> Ints:
        width = self.monomials.shape[1] + other.monomials.shape[1]
        afford(len(self.monomials) * len(other.monomials), n + 2 * width, "the product")
        return mono.products(self.monomials, other.monomials)

    def at(self, ids: Ints, values: Floats) -> Floats:
        term, position, power = mono.entries(self.monomials, ids)
        monomials = np.ones(len(self.monomials))
        np.multiply.at(monomials, term, values[position] ** power)
        return monomials @ self.coefficients

    def box(self) -> tuple[Floats, Floats]:
        """Return a guaranteed box, from the range of each monomial by itself."""
        constant = ~self.monomials[:, :, 1].any(axis=1)
        terms, even = self.coefficients[~constant], mono.is_even(self.monomials[~constant])[:, None]
        lo = hi = self.coefficients[0]
        for more in self.coefficients[constant][1:]:
            lo, hi = -add_up(-lo, -more), add_up(hi, more)
        outward = 1 + gamma(len(terms)) if len(terms) > 1 else 1
        down = np.where(even, np.maximum(-terms, 0), np.abs(terms)).sum(axis=0) * outward
        up = np.where(even, np.maximum(terms, 0), np.abs(terms)).sum(axis=0) * outward
        return -add_up(-lo, down), add_up(hi, up)
