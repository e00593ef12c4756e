"""Exact operations on sets. `CPZ` and `CPMZ` check their arguments and call these."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamreach import limits
from streamreach.errors import SetError
from streamreach.sets import monomials as mono
from streamreach.sets.polynomial import Polynomial, afford
from streamreach.sets.rounding import Floats, Ints, add_up, gamma, middles


class Body(NamedTuple):
    """{points(a) : every constraint(a) = 0, a in [-1, 1]^p}, where `ids` names the p factors."""

    points: Polynomial
    constraints: tuple[Polynomial, ...]
    ids: Ints


def zonotope(center: Floats, generators: Floats) -> Body:
    ids = mono.fresh_ids(generators.shape[1])
    return Body(Polynomial.affine(center, generators, ids), (), ids)


def box(lo: Floats, hi: Floats) -> Body:
    center, radius = middles(lo, hi)
    return zonotope(center, np.diag(radius)[:, radius > 0])


def distinct(constraints: Iterable[Polynomial]) -> tuple[Polynomial, ...]:
    return tuple({constraint.content: constraint for constraint in constraints}.values())


def finite(points: Polynomial) -> Polynomial:
    if np.count_nonzero(np.isfinite(points.coefficients)) < points.coefficients.size:
        raise SetError("a coefficient overflowed")
    return points


def combined(first: Body, second: Body, points: Polynomial) -> Body:
    """Return the set with these points, over the factors and under the constraints of both operands."""
    ids, constraints = mono.merge_ids(first.ids, second.ids), first.constraints + second.constraints
    if len(ids) < len(first.ids) + len(second.ids):
        points, constraints = points.merged(), distinct(constraints)
        if points.monomials[:, :, 1].max() > limits.EXPONENT:
            raise SetError(f"an exponent would pass the limit of {limits.EXPONENT}; reduce() the operands first")
    return Body(points, constraints, ids)


def add(first: Body, second: Body) -> Body:
    return combined(first, second, first.points.plus(second.points))


def cartesian(first: Body, second: Body) -> Body:
    return combined(first, second, first.points.above(second.points))


def multiply(first: Body, second: Body) -> Body:
    return combined(first, second, finite(first.points.times(second.points)))


def apply(matrix: Body, vector: Body) -> Body:
    return combined(matrix, vector, vector.points.under(matrix.points))


def recoefficient(body: Body, coefficients: Floats) -> Body:
    return Body(finite(body.points.with_coefficients(coefficients)), body.constraints, body.ids)


def independent(body: Body) -> Body:
    """Return the same set over fresh factors."""
    ordered, first = np.sort(body.ids) if len(body.ids) > 1 else body.ids, mono.fresh_ids.reserve(len(body.ids))
    monomials, ids = mono.renamed(body.points.monomials, body.ids, ordered, first)
    constraints: tuple[Polynomial, ...] = ()
    for rows in body.constraints:
        constraints += (Polynomial(rows.coefficients, mono.renamed(rows.monomials, ids[:0], ordered, first)[0]),)
    return Body(Polynomial(body.points.coefficients, monomials), constraints, ids)


def columns(body: Body, count: int) -> Body:
    """Return the entries, row by row, of matrices whose `count` columns are independent points of the set."""
    coefficients, n = body.points.coefficients, body.points.dimension
    afford(count * len(coefficients), count * n, "the matrix set")
    copies = [independent(body) for _ in range(count)]
    generators = np.einsum("tc,gi->tgic", np.eye(count), coefficients[1:]).reshape(-1, n * count)
    monomials = np.concatenate([copies[0].points.monomials[:1], *(copy.points.monomials[1:] for copy in copies)])
    points = Polynomial(np.vstack([np.repeat(coefficients[0], count), generators]), monomials)
    constraints = tuple(rows for copy in copies for rows in copy.constraints)
    return Body(points, constraints, np.concatenate([copy.ids for copy in copies]))


def apart(first: Body, second: Body) -> Body:
    """Return `second`, with fresh factors if it shares any with `first`."""
    shared = len(mono.merge_ids(first.ids, second.ids)) < len(first.ids) + len(second.ids)
    return independent(second) if shared else second


def intersect(first: Body, second: Body) -> Body:
    """Return the points of `first` that equal some point of `second`. The factors of `first` keep their ids."""
    second = apart(first, second)
    both = combined(first, second, first.points)
    equal = first.points.plus(second.points.with_coefficients(-second.points.coefficients))
    return both._replace(constraints=(*both.constraints, equal))


def confine(body: Body, values: Polynomial, lo: Floats, hi: Floats) -> Body:
    """Add the condition lo <= values <= hi, with one slack factor for each row that it can cut."""
    least, most = values.box()
    cuts = (lo > least) | (hi < most)
    if not cuts.any():
        return body
    lo, hi, values = lo[cuts], hi[cuts], values.with_coefficients(values.coefficients[:, cuts])
    lo, hi = np.minimum(np.maximum(lo, least[cuts]), hi), np.maximum(np.minimum(hi, most[cuts]), lo)
    constant = values.coefficients[0]
    slack = box(-add_up(hi, -constant), add_up(constant, -lo))  # holds constant - [lo, hi], rounded outwards
    coefficients = np.vstack([np.zeros_like(constant), values.coefficients[1:]])
    row = values.with_coefficients(coefficients).plus(slack.points)
    return Body(body.points, (*body.constraints, row), np.concatenate([body.ids, slack.ids]))


def image(points: Polynomial, matrix: Floats) -> tuple[Polynomial, Floats]:
    """Return matrix @ points, and a bound on the rounding error of its value."""
    error = gamma(points.dimension) * (np.abs(matrix) @ np.abs(points.coefficients).sum(axis=0))
    return finite(points.with_coefficients(points.coefficients @ matrix.T)), error


def _weights() -> tuple[Body, Body]:
    """Return (1 + s) / 2 and (1 - s) / 2 for a fresh factor s."""
    rising = zonotope(np.array([0.5]), np.array([[0.5]]))
    return rising, recoefficient(rising, np.array([[0.5], [-0.5]]))


def between(first: Body, second: Body) -> Body:
    """Return all segments from a point of `first` to a point of `second`."""
    rising, falling = _weights()
    return add(multiply(rising, first), multiply(falling, apart(first, second)))


def union(first: Body, second: Body) -> Body:
    """A switch s with s^2 = 1 picks one operand, and turns the other's constraints off."""
    rising, falling = _weights()
    parts = []
    for weight, body in ((rising, first), (falling, apart(first, second))):
        constraints = tuple(weight.points.times(constraint) for constraint in body.constraints)
        parts.append(multiply(weight, body._replace(constraints=constraints)))
    either = add(*parts)
    return either._replace(constraints=(*either.constraints, multiply(rising, falling).points))


def convex_hull(body: Body) -> Body:
    """Convex combinations of n + 1 independent points, which by Caratheodory's theorem is all of them."""
    count = body.points.dimension + 1
    weights = zonotope(np.full(count, 0.5), 0.5 * np.eye(count))
    hull = zonotope(np.zeros(count - 1), np.zeros((count - 1, 0)))
    for column in weights.points.coefficients.T:
        hull = add(hull, multiply(recoefficient(weights, column[:, None]), independent(body)))
    total = Polynomial.affine(np.array([0.5 * count - 1]), np.full((1, count), 0.5), weights.ids)
    return hull._replace(constraints=(*hull.constraints, total))
