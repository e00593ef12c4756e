"""The constrained polynomial matrix zonotope."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from streamreach.errors import SetError
from streamreach.sets import algebra, checks
from streamreach.sets.checks import numbers
from streamreach.sets.cpz import CPZ
from streamreach.sets.queries import BUDGET
from streamreach.sets.rounding import Floats, Ints, add_up

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class CPMZ:
    """A set of matrices (Zhang, Niazi, Chong, Johansson and Alanwar, "Data-Driven Nonconvex Reachability Analysis using
    Exact Set Propagation"):

        { C + sum_i G[i] prod_k a_k^E[k, i]  :  sum_i A[i] prod_k a_k^R[k, i] = B,  a in [-1, 1]^p }.

    `G` and `A` are sequences of matrices. With the default exponents, CPMZ(C, G) is a matrix zonotope and
    CPMZ(C, G, A=A, B=B) a constrained one. `entries` is the same set as a CPZ of the entries, row by row.
    """

    __array_ufunc__ = None
    __slots__ = ("_entries", "_shape")

    def __init__(
        self,
        C: ArrayLike,
        G: ArrayLike | None = None,
        E: Any = None,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        R: Any = None,
        ids: ArrayLike | None = None,
    ) -> None:
        center = numbers("C", C, None, None)
        if not center.size:
            raise SetError("C is empty, but a matrix needs at least one entry")
        if (A is None) != (B is None) or (A is None and R is not None):
            raise SetError("constraints need both A and B")
        generators = numbers("G", [] if G is None else G, None, *center.shape).reshape(-1, center.size)
        try:
            rhs = numbers("B", [] if B is None else B, None, None)
        except SetError:
            rhs = numbers("B", B, None)
        terms = numbers("A", [] if A is None else A, None, *rhs.shape)
        body = checks.body(center.ravel(), generators, E, terms.reshape(len(terms), rhs.size), rhs.ravel(), R, ids)
        self._entries, self._shape = CPZ._of(body), (center.shape[0], center.shape[1])

    @classmethod
    def from_entries(cls, entries: CPZ, shape: tuple[int, int]) -> Self:
        """Return the matrices of this shape whose entries, row by row, lie in a CPZ."""
        if min(shape) < 1 or shape[0] * shape[1] != entries.dimension:
            raise SetError(f"a set of dimension {entries.dimension} cannot hold matrices of shape {shape}")
        made = cls.__new__(cls)
        made._entries, made._shape = entries, shape
        return made

    @classmethod
    def from_columns(cls, column: CPZ, count: int) -> Self:
        """Return the noise CPMZ: `count` columns that each lie in a set, independently, with factors of their own."""
        if count < 1:
            raise SetError(f"a matrix needs at least one column, not {count}")
        return cls.from_entries(CPZ._of(algebra.columns(column._body, count)), (column.dimension, count))

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def entries(self) -> CPZ:
        return self._entries

    @property
    def center(self) -> Floats:
        return self._entries.center.reshape(self._shape)

    @property
    def generators(self) -> Floats:
        return self._entries.generators.T.reshape(-1, *self._shape)

    @property
    def exponents(self) -> "csc_array":
        return self._entries.exponents

    @property
    def ids(self) -> Ints:
        return self._entries.ids

    def constraints(self, rows: int | None = None) -> tuple[Floats, Floats, "csc_array"]:
        """Return (A, B, R), with B a column; or, as the paper's Convert does, reshaped column by column to this many
        rows.
        """
        A, b, R = self._entries.constraints
        if rows is not None and (rows < 1 or len(b) % rows):
            raise SetError(f"{len(b)} constraints cannot be reshaped to {rows} rows")
        shape = (len(b) // rows, rows) if rows else (1, len(b))
        return A.T.reshape(A.shape[1], *shape).transpose(0, 2, 1), b.reshape(shape).T, R

    def __repr__(self) -> str:
        return f"CPMZ(shape={self._shape},{repr(self._entries).partition(',')[2]}"

    def _like(self, entries: CPZ) -> "CPMZ":
        return CPMZ.from_entries(entries, self._shape)

    def _operand(self, other: "CPMZ | ArrayLike") -> CPZ:
        if not isinstance(other, CPMZ):
            return CPZ(numbers("the matrix", other, *self._shape).ravel())
        if other.shape != self._shape:
            raise SetError(f"the operands have shapes {self._shape} and {other.shape}")
        return other.entries

    def _matrices(self) -> Floats:
        return self._entries._body.points.coefficients.reshape(-1, *self._shape)

    def _with_matrices(self, matrices: Floats) -> "CPMZ":
        body = algebra.recoefficient(self._entries._body, matrices.reshape(len(matrices), -1))
        return CPMZ.from_entries(CPZ._of(body), (matrices.shape[1], matrices.shape[2]))

    def evaluate(self, factors: Mapping[int, float]) -> Floats:
        """Return the matrix at these factor values, by id."""
        return self._entries.evaluate(factors).reshape(self._shape)

    def __add__(self, other: "CPMZ | ArrayLike") -> "CPMZ":
        return self._like(self._entries + self._operand(other))

    __radd__ = __add__

    def __neg__(self) -> "CPMZ":
        return self._like(-self._entries)

    def __sub__(self, other: "CPMZ | ArrayLike") -> "CPMZ":
        return self._like(self._entries - self._operand(other))

    def __rsub__(self, other: ArrayLike) -> "CPMZ":
        return -self + other

    @overload
    def __matmul__(self, other: CPZ) -> CPZ: ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Any: ...
    def __matmul__(self, other: CPZ | ArrayLike) -> Any:
        """Return the exact product: a CPZ with a CPZ or a vector, and a CPMZ with a matrix."""
        if not isinstance(other, CPZ):
            if np.ndim(other) != 1:
                return self._with_matrices(self._matrices() @ numbers("the matrix", other, self._shape[1], None))
            other = CPZ(other)
        if other.dimension != self._shape[1]:
            raise SetError(f"matrices of shape {self._shape} cannot multiply a set of dimension {other.dimension}")
        return CPZ._of(algebra.apply(self._entries._body, other._body))

    def __rmatmul__(self, matrix: ArrayLike) -> "CPMZ":
        return self._with_matrices(numbers("the matrix", matrix, None, self._shape[0]) @ self._matrices())

    def intersection(self, other: "CPMZ") -> "CPMZ":
        """Return the matrices in both.

        This set's factors keep their ids; those of `other` are made distinct from them.
        """
        return self._like(self._entries.intersection(self._operand(other)))

    def restrict(self, Q: ArrayLike, Y: ArrayLike, R: ArrayLike) -> "CPMZ":
        """Return the members M that meet the side information |Q M - Y| <= R, entry by entry. R may hold infinities."""
        Q = numbers("Q", Q, None, self._shape[0])
        Y = numbers("Y", Y, len(Q), self._shape[1]).ravel()
        R = numbers("R", R, len(Q), self._shape[1], infinite=True).ravel()
        if np.any(R < 0):
            raise SetError("R holds a negative entry, but it is a radius")
        body = self._entries._body
        values, error = algebra.image(body.points, np.kron(Q, np.eye(self._shape[1])))
        reach = add_up(R, error)
        return self._like(CPZ._of(algebra.confine(body, values, -add_up(-Y, reach), add_up(Y, reach))))

    def independent(self) -> "CPMZ":
        """Return the same set over fresh factors."""
        return self._like(self._entries.independent())

    def simplify(self, budget: int = BUDGET) -> "CPMZ":
        """Return the same set without repeated terms, redundant constraints or idle factors."""
        return self._like(self._entries.simplify(budget))

    def reduce(self, terms: int) -> "CPMZ":
        """Return an enclosure with at most this many generators."""
        return self._like(self._entries.reduce(terms))

    def bounds(self, tolerance: float = 1e-4, budget: int = 200) -> tuple[Floats, Floats]:
        """Guaranteed bounds on every entry. Raises EmptySetError for a set that is proved empty."""
        lo, hi = self._entries.bounds(tolerance, budget)
        return lo.reshape(self._shape), hi.reshape(self._shape)

    def contains(self, matrix: ArrayLike, budget: int = BUDGET) -> bool | None:
        """Return whether the set holds a matrix, or None where that is undecided within the budget."""
        return self._entries.contains(numbers("the matrix", matrix, *self._shape).ravel(), budget)

    def __contains__(self, matrix: ArrayLike) -> bool:
        return numbers("the matrix", matrix, *self._shape).ravel() in self._entries

    def is_empty(self, budget: int = BUDGET) -> bool | None:
        return self._entries.is_empty(budget)

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> Floats:
        """Return matrices that are true members of the set."""
        return self._entries.sample(count, seed).reshape(count, *self._shape)
