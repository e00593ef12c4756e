"""The constrained polynomial zonotope."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from streamreach.errors import EmptySetError, SetError
from streamreach.sets import algebra, checks, reduction
from streamreach.sets import monomials as mono
from streamreach.sets.algebra import Body
from streamreach.sets.checks import numbers
from streamreach.sets.polynomial import Polynomial
from streamreach.sets.polytope import Polytope
from streamreach.sets.queries import BUDGET, Answer, Search
from streamreach.sets.rounding import EPS, Floats, Ints, add_up, gamma

if TYPE_CHECKING:
    from scipy.sparse import csc_array


def frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _sparse_exponents(polynomial: Polynomial, ids: Ints) -> "csc_array":
    from scipy.sparse import csc_array

    term, factor, power = mono.entries(polynomial.monomials[1:], ids)
    return csc_array((power, (factor, term)), shape=(len(ids), len(polynomial.monomials) - 1))


class CPZ:
    """A constrained polynomial zonotope (Kochdumper and Althoff, "Constrained polynomial zonotopes"):

        { c + sum_i G[:, i] prod_k a_k^E[k, i]  :  sum_i A[:, i] prod_k a_k^R[k, i] = b,  a in [-1, 1]^p }.

    `E` and `R` may be sparse and default to the identity, so CPZ(c, G) is a zonotope and CPZ(c, G, A=A, b=b) a
    constrained zonotope. `ids` names the factors: equal ids in two sets are the same factor, and absent ids are fresh.
    Sets are immutable. `+`, `-`, `*` (entrywise), `**`, `M @` and indexing are exact, up to coefficients' rounding.
    """

    __array_ufunc__ = None  # makes `array @ set` come here
    __slots__ = ("_body", "_cut")
    _cut: Floats | None  # a box that the set was cut to. Searches have tolerances that scale with the uncut set

    def __init__(
        self,
        c: ArrayLike,
        G: ArrayLike | None = None,
        E: Any = None,
        A: Any = None,
        b: ArrayLike | None = None,
        R: Any = None,
        ids: ArrayLike | None = None,
    ) -> None:
        center = _vector("c", c)
        if not len(center):
            raise SetError("c is empty, but a set needs at least one dimension")
        if (A is None) != (b is None) or (A is None and R is not None):
            raise SetError("constraints need both A and b")
        generators = numbers("G", [] if G is None else G, len(center), None)
        rhs, self._cut = _vector("b", [] if b is None else b), None
        self._body = checks.body(
            center, generators.T, E, numbers("A", [] if A is None else A, len(rhs), None).T, rhs, R, ids
        )

    @classmethod
    def _of(cls, body: Body, cut: Floats | None = None) -> Self:
        made = cls.__new__(cls)
        made._body, made._cut = body, cut
        return made

    @classmethod
    def box(cls, lo: ArrayLike, hi: ArrayLike) -> Self:
        """Return the box from `lo` to `hi`."""
        lo = _vector("lo", lo)
        hi = numbers("hi", _vector("hi", hi), len(lo))
        if np.any(lo > hi) or not len(lo):
            raise SetError("lo must have at least one entry, and must not exceed hi")
        return cls._of(algebra.box(lo, hi))

    @property
    def dimension(self) -> int:
        return self._body.points.dimension

    @property
    def center(self) -> Floats:
        return frozen(self._body.points.coefficients[0])

    @property
    def generators(self) -> Floats:
        """G, with one generator a column."""
        return frozen(self._body.points.coefficients[1:].T)

    @property
    def exponents(self) -> "csc_array":
        """E, sparse, with one row for each of `ids`."""
        return _sparse_exponents(self._body.points, self._body.ids)

    @property
    def constraints(self) -> tuple[Floats, Floats, "csc_array"]:
        """Return the constraints as (A, b, R)."""
        rows = reduction.stacked(self._body.constraints)
        return frozen(rows.coefficients[1:].T), -rows.coefficients[0], _sparse_exponents(rows, self._body.ids)

    @property
    def ids(self) -> Ints:
        return frozen(self._body.ids)

    def __repr__(self) -> str:
        rows = sum(part.dimension for part in self._body.constraints)
        terms = len(self._body.points.coefficients) - 1
        return f"CPZ(dimension={self.dimension}, terms={terms}, factors={len(self.ids)}, constraints={rows})"

    def evaluate(self, factors: Mapping[int, float]) -> Floats:
        """Return the point at these factor values, by id. Whether they meet the constraints is not checked."""
        ids = self._body.points.ids
        missing = [name for name in ids.tolist() if name not in factors]
        if missing:
            raise SetError(f"no value is given for the factor with id {missing[0]}")
        return self._body.points.at(ids, numbers("factors", [factors[name] for name in ids.tolist()], len(ids)))

    # Exact operations

    def _operand(self, other: "CPZ | ArrayLike", broadcast: bool = False) -> Body:
        if isinstance(other, Polytope):
            raise SetError("this operation takes a CPZ or a vector; a Polytope serves in intersection and the queries")
        if not isinstance(other, CPZ):
            values = _vector("the operand", other)
            other = CPZ(np.repeat(values, self.dimension) if len(values) == 1 else values)
        sizes = self._body.points.coefficients.shape[1], other._body.points.coefficients.shape[1]
        if sizes[0] != sizes[1] and not (broadcast and 1 in sizes):
            raise SetError(f"the operands have dimensions {self.dimension} and {other.dimension}")
        return other._body

    def __add__(self, other: "CPZ | ArrayLike") -> "CPZ":
        """Return the exact sum. Shared factors stay shared; `P + P.independent()` is the Minkowski sum."""
        return CPZ._of(algebra.add(self._body, self._operand(other)))

    def __mul__(self, other: "CPZ | ArrayLike") -> "CPZ":
        return CPZ._of(algebra.multiply(self._body, self._operand(other, broadcast=True)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "CPZ":
        return CPZ._of(algebra.recoefficient(self._body, -self._body.points.coefficients))

    def __sub__(self, other: "CPZ | ArrayLike") -> "CPZ":
        return self + -CPZ._of(self._operand(other))

    def __rsub__(self, other: ArrayLike) -> "CPZ":
        return -self + other

    def __pow__(self, power: int) -> "CPZ":
        if not isinstance(power, int | np.integer) or power < 0:
            raise SetError(f"the power must be a whole number of at least 0, not {power!r}")
        if power < 2:
            return self if power else self * 0 + 1
        half = self ** (power // 2)
        return half * half * self if power % 2 else half * half

    def __rmatmul__(self, matrix: ArrayLike) -> "CPZ":
        matrix = numbers("the matrix", np.atleast_2d(matrix), None, self.dimension)
        with np.errstate(over="ignore", invalid="ignore"):
            return CPZ._of(algebra.recoefficient(self._body, self._body.points.coefficients @ matrix.T))

    def __getitem__(self, coordinates: int | slice | Sequence[int] | Ints) -> "CPZ":
        """Return the projection onto these coordinates, counted from zero."""
        try:
            chosen = np.arange(self.dimension)[list(coordinates) if isinstance(coordinates, tuple) else coordinates]
        except IndexError:
            raise SetError(f"{coordinates} does not index the {self.dimension} coordinates of this set") from None
        if not np.size(chosen):
            raise SetError("a projection needs at least one coordinate")
        points = self._body.points.with_coefficients(self._body.points.coefficients[:, np.ravel(chosen)])
        return CPZ._of(
            self._body._replace(points=points), None if self._cut is None else self._cut[:, np.ravel(chosen)]
        )

    def cartesian(self, *others: "CPZ") -> "CPZ":
        """Return the Cartesian product. Shared factors stay shared."""
        body = self._body
        for other in others:
            if not isinstance(other, CPZ):
                raise SetError(f"a Cartesian product takes CPZs, not a {type(other).__name__}")
            body = algebra.cartesian(body, other._body)
        return CPZ._of(body)

    def merge_ids(self, other: "CPZ") -> tuple["CPZ", "CPZ"]:
        """Return both sets over one list of factors, as the paper's mergeID does.

        The operations do this by themselves.
        """
        ids = mono.merge_ids(self._body.ids, other._body.ids)
        return CPZ._of(self._body._replace(ids=ids)), CPZ._of(other._body._replace(ids=ids))

    def independent(self) -> "CPZ":
        """Return the same set over fresh factors, as an input or noise set needs at every step."""
        return CPZ._of(algebra.independent(self._body))

    def quadratic_map(self, matrices: ArrayLike) -> "CPZ":
        """Return { (x' Q x for Q in matrices) : x in the set }."""
        forms = numbers("matrices", matrices, None, self.dimension, self.dimension)
        slopes = forms.reshape(-1, self.dimension) @ self
        return CPZ._of(algebra.apply(slopes._body, self._body))

    def intersection(self, other: "CPZ | Polytope") -> "CPZ":
        """Return the points in both.

        This set's factors keep their ids; those of `other` are made distinct from them.
        """
        if isinstance(other, Polytope):
            body, cut = algebra.confine(self._body, *self._inside(other)), other.axis_bounds()
        else:
            body = algebra.intersect(self._body, operand := self._operand(other))
            cut = np.array(operand.points.box())
        return CPZ._of(body, cut if self._cut is None else _common(cut, self._cut))

    def union(self, other: "CPZ") -> "CPZ":
        return CPZ._of(algebra.union(self._body, self._operand(other)))

    def convex_hull(self, other: "CPZ | None" = None) -> "CPZ":
        """Return the convex hull of this set, and of `other` with it."""
        bodies = [self._body] if other is None else [self._body, self._operand(other)]
        bodies = [body for body in bodies if not CPZ._of(body).is_empty()] or [self._body]
        convex = all(part.degrees.max() <= 1 for body in bodies for part in (body.points, *body.constraints))
        joined = algebra.between(*bodies) if len(bodies) == 2 else bodies[0]
        return CPZ._of(joined if convex else algebra.convex_hull(joined))

    def simplify(self, budget: int = BUDGET) -> "CPZ":
        """Return the same set without repeated terms, redundant constraints or idle factors."""
        return CPZ._of(reduction.simplify(self._body, budget))

    # Enclosures

    def reduce(self, terms: int) -> "CPZ":
        """Return an enclosure with at most this many generators.

        Constraints that no longer bear on them are dropped.
        """
        if terms < self.dimension:
            raise SetError(f"a set of dimension {self.dimension} needs a budget of at least that many terms")
        return CPZ._of(reduction.reduce(self._body, terms))

    def enclosing_constrained_zonotope(self) -> "CPZ":
        return CPZ._of(reduction.lifted(self._body))

    def enclosing_zonotope(self) -> "CPZ":
        return CPZ._of(reduction.lifted(self._body._replace(constraints=())))

    def enclosing_box(self) -> "CPZ":
        return CPZ.box(*self.bounds())

    # Queries. A budget counts cells of factor values; a tolerance is a share of the set's extent.

    def _search(self, budget: int) -> Search:
        search = Search(self._body)
        if self._body.constraints and search.program.degree > 1 and search.find(budget).found is False:
            raise EmptySetError("the set is empty: its constraints have no solution")
        return search

    def support(self, direction: ArrayLike, tolerance: float = 1e-6, budget: int = BUDGET) -> float:
        """Return a guaranteed upper bound on direction @ x. Raise EmptySetError for a set that is proved empty."""
        direction = numbers("direction", direction, self.dimension)
        support = self._search(budget).support(direction, tolerance, budget)
        return support if self._cut is None else min(support, _support(self._cut, direction))

    def bounds(self, tolerance: float = 1e-4, budget: int = 200) -> tuple[Floats, Floats]:
        """Return a guaranteed box (lo, hi), with `budget` cells a side. Raise EmptySetError for a set proved empty."""
        box = np.array(self._body.points.box())
        lo, hi = box if self._cut is None else _common(box, self._cut)
        if self._body.constraints or self._body.points.degrees.max() > 1:
            search = self._search(budget)
            for i, axis in enumerate(np.eye(self.dimension)):
                lo[i] = max(lo[i], -search.support(-axis, tolerance, budget))
                hi[i] = min(hi[i], search.support(axis, tolerance, budget))
        if np.any(lo > hi):
            raise EmptySetError("the set is empty: its constraints have no solution")
        return lo, hi

    def _inside(self, region: Polytope) -> tuple[Polynomial, Floats, Floats]:
        if not isinstance(region, Polytope):
            raise SetError(
                f"the region must be a Polytope, such as Polytope.box(lo, hi), not a {type(region).__name__}"
            )
        if region.dimension != self.dimension:
            raise SetError(f"the operands have dimensions {self.dimension} and {region.dimension}")
        values, error = algebra.image(self._body.points, region.A)
        return values, np.full(len(error), -np.inf), add_up(region.b, error)

    def find(self, target: "ArrayLike | CPZ | Polytope | None" = None, budget: int = BUDGET) -> Answer:
        """Look for a member that equals a point, or lies in a set or polytope. The answer has a witness or a proof."""
        if target is None:
            return self._checked(Search(self._body).find(budget), None)
        if isinstance(target, CPZ):
            return self.intersection(target).find(None, budget)
        if isinstance(target, Polytope):
            return self._checked(Search(self._body, [self._inside(target)]).find(budget), target.axis_bounds())
        point, points = numbers("the point", _vector("the point", target), self.dimension), self._body.points
        blur = gamma(len(points.coefficients)) * np.abs(points.coefficients[1:]).sum(axis=0) + 2 * EPS * np.abs(point)
        return self._checked(
            Search(self._body, [(points, point - blur, point + blur)]).find(budget), np.array([point] * 2)
        )

    def _checked(self, answer: Answer, wanted: Floats | None) -> Answer:
        """Hold an answer against the box that the set was cut to. `wanted` is a box around the target."""
        if self._cut is None or answer.found is False:
            return answer
        sizes = np.where(np.isfinite(self._cut), np.abs(self._cut), 0).max(axis=0)
        lo, hi = self._cut if wanted is None else _common(self._cut, wanted)
        if np.any(lo - hi > 4 * EPS * sizes):
            return Answer(False, proof=())
        width = self._cut[1] - self._cut[0]
        slack = 1e-6 * np.maximum(sizes, np.where(np.isfinite(width), width, 1))
        slack = np.maximum(slack, 1e-8 * (sizes == 0))
        stray = answer.point is not None and np.any((answer.point < lo - slack) | (answer.point > hi + slack))
        return Answer(None) if stray else answer

    def __contains__(self, point: ArrayLike) -> bool:
        found = self.contains(point)
        if found is None:
            raise SetError("whether the set holds the point is undecided; call contains() with a larger budget")
        return found

    def __iter__(self) -> NoReturn:
        raise TypeError("a set cannot be iterated over; sample() gives some of its points")

    def contains(self, point: ArrayLike, budget: int = BUDGET) -> bool | None:
        """Return whether the set holds a point, or None where that is undecided within the budget."""
        return self.find(_vector("the point", point), budget).found

    def intersects(self, other: "CPZ | Polytope", budget: int = BUDGET) -> bool | None:
        return self.find(other, budget).found

    def is_empty(self, budget: int = BUDGET) -> bool | None:
        found = self.find(None, budget).found
        return None if found is None else not found

    def within(self, region: Polytope, budget: int = BUDGET) -> bool | None:
        """Return whether every member lies in the region.

        `find` on the far side of a face gives a member that does not.
        """
        _, _, far = self._inside(region)
        verdict: bool | None = True
        search = Search(self._body)
        for normal, bound, beyond in zip(region.A, region.b, far, strict=True):
            try:
                if search.support(normal.copy(), 0, budget, enough=bound) <= bound:
                    continue
            except EmptySetError:
                return True
            margin = 2 * (beyond - bound) + 1e-8 * (np.abs(normal) @ search.scales[: self.dimension])
            outside = self.find(Polytope([-normal], [-bound - margin]), budget).point
            if outside is not None and normal @ outside > beyond:
                return False
            verdict = None
        return verdict

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> Floats:
        """Return true members, one in each row. They cover the set, but not uniformly."""
        return Search(self._body).sample(count, np.random.default_rng(seed))


def _common(first: Floats, second: Floats) -> Floats:
    return np.array([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])


def _support(box: Floats, direction: Floats) -> float:
    terms = direction[direction != 0] * np.where(direction > 0, box[1], box[0])[direction != 0]
    exact = len(terms) == 1 and np.abs(direction).max() == 1
    return float(terms.sum() + (0 if exact else gamma(len(terms)) * np.abs(terms).sum()))


def _vector(name: str, value: Any) -> Floats:
    """Read a number, a list, or a single column as the paper writes vectors."""
    if np.isscalar(value):
        return numbers(name, [value], None)
    try:
        return numbers(name, value, None, 1).ravel()
    except SetError:
        return numbers(name, value, None)
