"""Make a set smaller to store: `simplify` keeps it equal, and `reduce` encloses it."""

import numpy as np

from streamreach.sets import algebra
from streamreach.sets import monomials as mono
from streamreach.sets.algebra import Body
from streamreach.sets.polynomial import Polynomial
from streamreach.sets.queries import Search
from streamreach.sets.rounding import Ints, add_up

TOUCHING = 1e-11  # a bound that passes a constraint by this share is the solver's rounding
DEPENDENT = 1e-13  # a normalised row this close to the span of others says nothing new


def _linked(ids: Ints, constraints: list[Polynomial]) -> list[Polynomial]:
    """Return the constraints that bear on these factors, directly or through one another."""
    reached, linked, rest = set(ids.tolist()), list[Polynomial](), constraints
    while found := [rows for rows in rest if not reached.isdisjoint(rows.ids.tolist())]:
        reached.update(*(rows.ids.tolist() for rows in found))
        linked, rest = linked + found, [rows for rows in rest if rows not in found]
    return linked


def _without_idle_factors(points: Polynomial, constraints: list[Polynomial], ids: Ints) -> Body:
    used = np.concatenate([points.ids, *(rows.ids for rows in constraints)])
    return Body(points, tuple(constraints), ids[np.isin(ids, used)])


def pruned(body: Body) -> Body:
    """Return the set without the constraints and factors that do not bear on its points.

    It is the same set, unless it was empty.
    """
    return _without_idle_factors(body.points, _linked(body.points.ids, list(body.constraints)), body.ids)


def reduce(body: Body, terms: int) -> Body:
    """Keep the terms that matter most and fold the rest into a box with fresh factors.

    A term that is a factor of its own loses nothing along its longest axis (Girard's measure). Any other term also
    loses its tie to the rest, so its whole length counts.
    """
    points, ids = body.points, body.ids
    if len(points.coefficients) - 1 > terms:
        sizes = np.abs(points.coefficients[1:])
        sizes = sizes / np.maximum(sizes.sum(axis=0), np.finfo(float).tiny)
        everywhere = [part.monomials[:, :, 0][part.monomials[:, :, 1] > 0] for part in (points, *body.constraints)]
        names, uses = np.unique(np.concatenate(everywhere), return_counts=True)
        alone = (points.degrees[1:] == 1) & np.isin(points.monomials[1:, 0, 0], names[uses == 1])
        order = 1 + np.argsort(np.where(alone, sizes.max(axis=1), 0) - sizes.sum(axis=1), kind="stable")
        kept, folded = np.sort(order[: terms - points.dimension]), order[terms - points.dimension :]
        box = algebra.box(*points.select(np.r_[0, folded]).box())
        points = points.select(np.r_[0, kept])
        points.coefficients[0] = 0
        points, ids = points.plus(box.points), np.concatenate([ids, box.ids])
    return pruned(Body(points, body.constraints, ids))


def stacked(constraints: tuple[Polynomial, ...]) -> Polynomial:
    """Return all constraints as the rows of one polynomial."""
    if len(constraints) < 2:
        return constraints[0] if constraints else Polynomial(np.zeros((1, 0)), mono.linear(np.zeros(0, np.int64)))
    half = len(constraints) // 2
    return stacked(constraints[:half]).above(stacked(constraints[half:])).merged()


def _independent_rows(rows: Polynomial) -> list[Polynomial]:
    from scipy.linalg import qr

    matrix = rows.coefficients[:, rows.coefficients.any(axis=0)]
    if not matrix.size:
        return []
    triangle, order = qr(matrix / np.abs(matrix).max(axis=0), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > DEPENDENT)
    return [rows.with_coefficients(matrix[:, [row]]).merged() for row in np.sort(order[:rank])]


def _is_implied(row: Polynomial, others: list[Polynomial], points: Polynomial, ids: Ints) -> bool:
    """Return whether slack factors that occur nowhere else can always make up the row, given the other rows."""
    nonlinear = mono.used_ids(row.monomials[row.degrees > 1])
    elsewhere = np.concatenate([points.ids, nonlinear, *(other.ids for other in others)])
    slack = (row.degrees == 1) & ~np.isin(row.monomials[:, 0, 0], elsewhere)
    if not slack.any():
        return False
    room, rest = np.abs(row.coefficients[slack]).sum(), row.select(~slack)
    search = Search(Body(rest, tuple(_linked(rest.ids, others)), ids))
    return all(search.support(np.array([sign]), 0, 1) <= room * (1 + TOUCHING) for sign in (1.0, -1.0))


def simplify(body: Body, budget: int) -> Body:
    """Merge equal terms, and drop idle factors and the constraints that change nothing."""
    points, rows = body.points.merged(), _independent_rows(stacked(body.constraints).merged())
    if rows and Search(Body(points, tuple(rows), body.ids)).find(budget).found:
        rows = _linked(points.ids, rows)  # the others have a solution, and bear on nothing
        for row in list(rows):
            others = [other for other in rows if other is not row]
            if _is_implied(row, others, points, body.ids):
                rows = others
    return _without_idle_factors(points, rows, body.ids)


def lifted(body: Body) -> Body:
    """Return a constrained zonotope that holds the set: each monomial becomes a factor of its own."""
    n = body.points.dimension
    whole = body.points.above(stacked(body.constraints)).merged()
    coefficients, even = whole.coefficients.copy(), np.r_[False, mono.is_even(whole.monomials[1:])]
    coefficients[even] /= 2  # m = (1 + s) / 2 for a monomial m in [0, 1]
    lo = hi = coefficients[0]
    for half in coefficients[even]:
        lo, hi = -add_up(-lo, -half), add_up(hi, half)
    constant = algebra.box(lo, hi)
    ids = np.where(whole.degrees[1:] == 1, whole.monomials[1:, 0, 0], mono.fresh_ids(len(even) - 1))
    whole = Polynomial.affine(np.zeros(whole.dimension), coefficients[1:].T, ids).plus(constant.points)
    points, rows = (whole.with_coefficients(part).merged() for part in np.hsplit(whole.coefficients, [n]))
    return Body(points, (rows,) if rows.dimension else (), np.concatenate([ids, constant.ids]))
