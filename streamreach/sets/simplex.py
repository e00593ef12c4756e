"""A dual simplex on a dense tableau, for problems with many axes. certificates.py describes them."""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel, leaf, padded
from streamreach.sets.certificates import FEASIBLE, PIVOT
from streamreach.sets.rounding import Floats, Ints

VALUE, LOW, HIGH, COST, NORM, SCORE = 0, 1, 2, 3, 3, 4
ROWS, AXES, LIMIT = 0, 1, 2


class Simplex(NamedTuple):
    """A dense dual simplex tableau. Every variable has two bounds, so any basis is a valid start for any objective."""

    tableau: Floats  # basic variable i is the sum over j of tableau[j, i] times nonbasic variable j
    basics: Floats  # rows VALUE, LOW, HIGH, the squared NORM of each one's tableau entries, and its SCORE in pricing
    nonbasics: Floats  # rows VALUE, LOW, HIGH and COST
    names: Ints  # of the d nonbasic variables, then the basic ones: k < d is x[k], d + f is slab f
    scales: Floats  # by name: half the variable's range over the box
    dual: Floats  # result: a multiplier for each slab
    point: Floats  # result: the last vertex
    counters: Ints  # ROWS and AXES of the loaded problem, and a LIMIT on the pivots of a solve


@kernel
def workspace(d: int, capacity: int) -> Simplex:
    counters, room = np.zeros(3, np.int64), padded(capacity)
    counters[LIMIT] = 100 + 20 * min(d, capacity) + capacity
    return Simplex(
        tableau=np.empty((d, room)),
        basics=np.empty((5, room)),
        nonbasics=np.empty((4, d)),
        names=np.empty(d + capacity, np.int64),
        scales=np.empty(d + capacity),
        dual=np.empty(capacity),
        point=np.empty(d),
        counters=counters,
    )


@leaf
def load(work: Simplex, slabs: Floats, count: int, box: Floats) -> None:
    """Start from the box, scaled to the unit cube. Inner loops run along the slabs, which lets them vectorise."""
    d, centers, scales, norms = len(slabs) - 2, work.basics[VALUE], work.basics[SCORE], work.basics[NORM]
    for f in range(count):
        centers[f], scales[f], norms[f] = 0.0, 0.0, 1.0
    for k in range(d):
        middle, radius, row = 0.5 * (box[0, k] + box[1, k]), 0.5 * (box[1, k] - box[0, k]), slabs[k]
        work.names[k], work.scales[k] = k, radius
        work.nonbasics[LOW, k], work.nonbasics[HIGH, k] = -1.0, 1.0
        for f in range(count):
            centers[f] += row[f] * middle
            scales[f] += abs(row[f]) * radius
    for f in range(count):
        lo, hi = slabs[d, f] - centers[f], slabs[d + 1, f] - centers[f]
        scale = scales[f] if scales[f] > 1e-300 else max(lo, -hi, 1e-300)
        work.names[d + f], work.scales[d + f], scales[f] = d + f, scale, 1 / scale
        work.basics[LOW, f] = min(max(lo * scales[f], -2.0), 2.0)
        work.basics[HIGH, f] = min(max(hi * scales[f], -2.0), 2.0)
    for k in range(d):
        radius, row, column = work.scales[k], slabs[k], work.tableau[k]
        for f in range(count):
            column[f] = entry = row[f] * radius * scales[f]
            norms[f] += entry * entry
    for f in range(count, padded(count)):  # rows that never bind
        work.basics[VALUE, f], work.basics[LOW, f], work.basics[HIGH, f], norms[f] = 0.0, -1.0, 1.0, 1.0
        for k in range(d):
            work.tableau[k, f] = 0.0
    work.counters[ROWS], work.counters[AXES] = count, d


@leaf
def _move(work: Simplex, j: int, step: float) -> None:
    column, values = work.tableau[j], work.basics[VALUE]
    for i in range(padded(work.counters[ROWS])):
        values[i] += column[i] * step


@leaf
def _leaving(work: Simplex) -> int:
    """Return the basic variable that is furthest out of bounds by the steepest edge; -1 if none is."""
    basics, best, highest = work.basics, -1, 0.0
    values, lows, highs, norms, scores = basics[VALUE], basics[LOW], basics[HIGH], basics[NORM], basics[SCORE]
    for i in range(padded(work.counters[ROWS])):
        below, above = lows[i] - values[i], values[i] - highs[i]
        violation = below if below > above else above
        scores[i] = violation * violation / norms[i] if violation > FEASIBLE else 0.0
    for i in range(work.counters[ROWS]):
        if scores[i] > highest:
            best, highest = i, scores[i]
    return best


@leaf
def _aim(work: Simplex, objective: Floats) -> None:
    """Price the basis, and put each nonbasic variable on the bound that its cost favours."""
    d, free, largest = work.counters[AXES], work.nonbasics, 0.0
    for j in range(d):
        name = work.names[j]
        free[COST, j] = objective[name] * work.scales[name] if name < d else 0.0
        largest = max(largest, abs(objective[j]) * work.scales[j])
    for i in range(work.counters[ROWS]):
        name = work.names[d + i]
        work.basics[VALUE, i] = 0.0
        if name < d and objective[name] != 0:
            for j in range(d):
                free[COST, j] += objective[name] * work.scales[name] * work.tableau[j, i]
    for j in range(d):
        nudge = largest * 1e-13 * (1 + (j * 0.618034) % 1)  # ties would let the method cycle
        free[COST, j] += nudge if free[COST, j] >= 0 else -nudge
        free[VALUE, j] = free[HIGH, j] if free[COST, j] > 0 else free[LOW, j]
        _move(work, j, free[VALUE, j])


@leaf
def _entering(work: Simplex, i: int, goal: float) -> int:
    """The long-step ratio test: flip variables that cannot take row i to its goal. -1 if all of them together fail."""
    free = work.nonbasics
    while True:
        need = goal - work.basics[VALUE, i]
        best, ratio, step = -1, np.inf, 0.0
        for j in range(work.counters[AXES]):
            entry = work.tableau[j, i]
            room = free[HIGH, j] - free[LOW, j] if free[VALUE, j] == free[LOW, j] else free[LOW, j] - free[HIGH, j]
            if entry * room * need > 0 and abs(entry) > PIVOT and abs(free[COST, j]) < ratio * abs(entry):
                best, ratio, step = j, abs(free[COST, j] / entry), room
        if best < 0 or not abs(work.tableau[best, i] * step) < abs(need) - FEASIBLE:
            return best
        free[VALUE, best] = free[HIGH, best] if step > 0 else free[LOW, best]
        _move(work, best, step)


@leaf
def _eliminate(other: Floats, column: Floats, entry: float, norms: Floats, rows: int) -> None:
    for r in range(rows):
        other[r] = updated = other[r] - entry * column[r]
        norms[r] += updated * updated


@leaf
def _pivot(work: Simplex, i: int, q: int, goal: float) -> None:
    tableau, basics, free = work.tableau, work.basics, work.nonbasics
    d, rows, inverse = work.counters[AXES], padded(work.counters[ROWS]), 1 / tableau[q, i]
    step = (goal - basics[VALUE, i]) * inverse
    _move(work, q, step)
    basics[VALUE, i], free[VALUE, q] = free[VALUE, q] + step, goal
    for side in (LOW, HIGH):
        basics[side, i], free[side, q] = free[side, q], basics[side, i]
    work.names[q], work.names[d + i] = work.names[d + i], work.names[q]
    # A copy of the pivot column, as the compiler will not vectorise a loop between rows of one array.
    column, entering, norms, norm = basics[SCORE], tableau[q], basics[NORM], 1.0
    for r in range(rows):
        entering[r] = column[r] = scaled = entering[r] * inverse
        norms[r] = 1 + scaled * scaled
    free[COST, q] *= inverse
    for j in range(d):
        if j != q:
            entry = tableau[j, i]
            _eliminate(tableau[j], column, entry, norms, rows)
            tableau[j, i], norm = -entry * inverse, norm + entry * entry
            free[COST, j] -= entry * free[COST, q]
    entering[i], norms[i] = inverse, 1 + norm * inverse * inverse


@leaf
def solve(work: Simplex, box: Floats, objective: Floats) -> bool:
    """Maximise from the last basis. False means that `dual` should prove emptiness."""
    d, rows, basics = work.counters[AXES], work.counters[ROWS], work.basics
    _aim(work, objective)
    for f in range(len(work.dual)):
        work.dual[f] = 0.0
    for _ in range(work.counters[LIMIT]):
        i = _leaving(work)
        if i < 0:
            break
        sign = 1.0 if basics[VALUE, i] < basics[LOW, i] else -1.0
        goal = basics[LOW, i] if sign > 0 else basics[HIGH, i]
        q = _entering(work, i, goal)
        if q < 0:
            for j in range(d + 1):
                name = work.names[j if j < d else d + i]
                if name >= d:
                    work.dual[name - d] = sign * (work.tableau[j, i] if j < d else -1.0) / work.scales[name]
            return False
        _pivot(work, i, q, goal)
    for j in range(d + rows):
        name = work.names[j]
        if name < d:
            value = work.nonbasics[VALUE, j] if j < d else basics[VALUE, j - d]
            work.point[name] = 0.5 * (box[0, name] + box[1, name]) + value * work.scales[name]
        elif j < d:
            work.dual[name - d] = work.nonbasics[COST, j] / work.scales[name]
    return True
