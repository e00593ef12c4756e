"""Bounds on a polynomial program over one cell of its factors, from a linear enclosure of every monomial."""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel
from streamreach.sets import monomials as mono
from streamreach.sets import simplex
from streamreach.sets.algebra import finite
from streamreach.sets.polynomial import Polynomial
from streamreach.sets.rounding import TINY, Floats, Ints, gamma


class Program(NamedTuple):
    """Polynomial rows over one table of monomials. The first `outputs` rows are a point; the rest have ranges."""

    starts: Ints  # monomial t owns the entries starts[t] to starts[t + 1] of the next two arrays
    factors: Ints
    powers: Ints
    terms: Ints  # with the next two arrays, the nonzero coefficients
    rows: Ints
    values: Floats
    constants: Floats
    ranges: Floats  # (2, rows)
    tied: Ints  # the factors that occur in a row with a range
    outputs: int
    degree: int


class Enclosure(NamedTuple):
    """On a cell with centre c, monomial t lies within errors[t] of centers[t] + its slopes times (a - c)."""

    centers: Floats
    errors: Floats
    slopes: Floats  # one for each entry of Program.factors
    ranges: Floats  # (2, monomials): the range of each by itself


def program(points: Polynomial, conditions: list[tuple[Polynomial, Floats, Floats]], ids: Ints) -> Program:
    """Return rows for `points`, then for each condition (values, lo, hi)."""
    parts = [finite(points), *(values for values, _, _ in conditions)]
    table = np.zeros((sum(len(part.monomials) - 1 for part in parts), max(p.monomials.shape[1] for p in parts), 2), int)
    terms, rows, values, start, first_row = [], [], [], 0, 0
    for part in parts:
        table[start : start + len(part.monomials) - 1, : part.monomials.shape[1]] = part.monomials[1:]
        term, row = np.nonzero(part.coefficients[1:])
        terms.append(term + start)
        rows.append(row + first_row)
        values.append(part.coefficients[1:][term, row])
        start, first_row = start + len(part.monomials) - 1, first_row + part.dimension
    kind, first = mono.group(table)
    owner, factors, powers = mono.entries(table[first], ids)
    all_terms, all_rows = kind[np.concatenate(terms)], np.concatenate(rows)
    constrained = np.zeros(len(first), bool)
    constrained[all_terms[all_rows >= points.dimension]] = True
    free = np.full(points.dimension, np.inf)
    return Program(
        np.searchsorted(owner, np.arange(len(first) + 1)),
        factors,
        powers,
        all_terms,
        all_rows,
        np.concatenate(values),
        np.concatenate([part.coefficients[0] for part in parts]),
        np.hstack([np.array([-free, free]), *(np.array([lo, hi]) for _, lo, hi in conditions)]),
        np.unique(factors[constrained[owner]]),
        points.dimension,
        int(table[:, :, 1].sum(axis=1).max(initial=0)),
    )


@kernel
def enclose(program: Program, cell: Floats) -> Enclosure:
    """Taylor's formula at the centre, or the monomial's plain range where that leaves less error.

    A cell comes from halving [-1, 1], so its centre and radius are exact, and no quantity here exceeds one.
    """
    count = len(program.starts) - 1
    result = Enclosure(np.empty(count), np.empty(count), np.empty(len(program.factors)), np.empty((2, count)))
    for t in range(count):
        first, last = program.starts[t], program.starts[t + 1]
        value, outer, lo, hi, linear = 1.0, 1.0, 1.0, 1.0, 0.0
        for e in range(first, last):
            left, right, power = cell[0, program.factors[e]], cell[1, program.factors[e]], program.powers[e]
            center = 0.5 * (left + right)
            lower = center ** (power - 1)
            for earlier in range(first, e):
                result.slopes[earlier] *= lower * center
            result.slopes[e] = value * power * lower
            value, outer = value * lower * center, outer * max(-left, right) ** power
            a, b = left**power, right**power
            if power % 2 == 0:
                a, b = 0.0 if left < 0 < right else min(a, b), max(a, b)
            lo, hi = min(lo * a, lo * b, hi * a, hi * b), max(lo * a, lo * b, hi * a, hi * b)
        for e in range(first, last):
            linear += abs(result.slopes[e]) * 0.5 * (cell[1, program.factors[e]] - cell[0, program.factors[e]])
        error = max(outer - abs(value) - linear, 0.0)
        if last == first + 1 and program.powers[first] % 2 == 0:  # a convex function lies above its tangent
            value, error = value + 0.5 * error, 0.5 * error
        if 0.5 * (hi - lo) < error:
            value, error = 0.5 * (lo + hi), 0.5 * (hi - lo)
            for e in range(first, last):
                result.slopes[e] = 0.0
        result.centers[t], result.errors[t], result.ranges[0, t], result.ranges[1, t] = value, error, lo, hi
    return result


@kernel
def linearise(program: Program, enclosure: Enclosure, p: int) -> tuple[Floats, Floats, Floats]:
    """Return each row's slopes (p, rows), value at the centre, and error. Rounding is not included."""
    slopes, centers = np.zeros((p, len(program.constants))), program.constants.copy()
    errors = np.zeros(len(centers))
    for k in range(len(program.terms)):
        t, row, value = program.terms[k], program.rows[k], program.values[k]
        centers[row] += value * enclosure.centers[t]
        errors[row] += abs(value) * enclosure.errors[t]
        for e in range(program.starts[t], program.starts[t + 1]):
            slopes[program.factors[e], row] += value * enclosure.slopes[e]
    return slopes, centers, errors


@kernel
def lagrangian(program: Program, enclosure: Enclosure, cell: Floats, weights: Floats, blame: Floats) -> float:
    """Return a guaranteed upper bound on weights @ point over the members in the cell, whatever the other rows'
    weights.

    `blame` receives, for each factor, how much of the bound is enclosure error that halving it would lessen.
    """
    coefficients, gradient = np.zeros(len(enclosure.centers)), np.zeros(cell.shape[1])
    size, constant, constant_size, taylor, plain = 0.0, 0.0, 0.0, 0.0, 0.0
    for row in range(len(weights)):
        if weights[row] != 0:
            side = 0.0 if row < program.outputs else program.ranges[0 if weights[row] > 0 else 1, row]
            term = weights[row] * (program.constants[row] - side)
            constant, constant_size = constant + term, constant_size + abs(term)
    for k in range(len(program.terms)):
        term = weights[program.rows[k]] * program.values[k]
        coefficients[program.terms[k]] += term
        size += abs(term)
    for t in range(len(coefficients)):
        c = coefficients[t]
        taylor += c * enclosure.centers[t] + abs(c) * enclosure.errors[t]
        plain += c * enclosure.ranges[1 if c > 0 else 0, t]
        for e in range(program.starts[t], program.starts[t + 1]):
            f = program.factors[e]
            gradient[f] += c * enclosure.slopes[e]
            blame[f] += abs(c) * enclosure.errors[t] * program.powers[e] * (cell[1, f] - cell[0, f])
    for f in range(len(gradient)):
        taylor += abs(gradient[f]) * 0.5 * (cell[1, f] - cell[0, f])
    operations = len(program.terms) + len(program.factors) + len(gradient) + 8 * program.degree
    bound = constant + min(taylor, plain) + (2 * gamma(operations) * size + gamma(len(weights)) * constant_size + TINY)
    return bound if bound == bound else np.inf


@kernel
def bound_cell(program: Program, cell: Floats, directions: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Guaranteed supports of the members in a cell, all minus infinity if it is proved to have none.

    Also returns, for the last direction, the rows' weights that prove the bound and the factor values that the
    relaxation favours; and each factor's blame over all directions.
    """
    p, n, tied = cell.shape[1], program.outputs, program.tied
    enclosure = enclose(program, cell)
    slopes, centers, errors = linearise(program, enclosure, p)
    d, count = len(tied), len(centers) - n
    slabs, box = np.empty((d + 2, count)), np.empty((2, d))
    for k in range(d):
        box[1, k] = 0.5 * (cell[1, tied[k]] - cell[0, tied[k]])
        box[0, k] = -box[1, k]
        for r in range(count):
            slabs[k, r] = slopes[tied[k], n + r]
    for r in range(count):
        slabs[d, r] = program.ranges[0, n + r] - centers[n + r] - errors[n + r]
        slabs[d + 1, r] = program.ranges[1, n + r] - centers[n + r] + errors[n + r]
    work = simplex.workspace(d, count)
    simplex.load(work, slabs, count, box)
    bounds, weights, favourite, blame = np.empty(len(directions)), np.zeros(len(centers)), np.empty(p), np.zeros(p)
    objective = np.empty(d)
    for j in range(len(directions)):
        for f in range(p):
            favourite[f] = 0.0
            for i in range(n):
                favourite[f] += directions[j, i] * slopes[f, i]
        for k in range(d):
            objective[k] = favourite[tied[k]]
        for f in range(p):
            favourite[f] = cell[1, f] if favourite[f] > 0 else cell[0, f]
        feasible = simplex.solve(work, box, objective)
        for i in range(n):
            weights[i] = directions[j, i] if feasible else 0.0
        for r in range(count):
            weights[n + r] = -work.dual[r]
        for k in range(d):
            favourite[tied[k]] = cell[0, tied[k]] + box[1, k] + (work.point[k] if feasible else 0.0)
        bounds[j] = lagrangian(program, enclosure, cell, weights, blame)
        if not feasible:
            if bounds[j] < 0:
                return np.full(len(directions), -np.inf), weights, favourite, blame
            for r in range(len(weights)):
                weights[r] = directions[j, r] if r < n else 0.0
            bounds[j] = lagrangian(program, enclosure, cell, weights, blame)
            simplex.load(work, slabs, count, box)
    return bounds, weights, favourite, blame
