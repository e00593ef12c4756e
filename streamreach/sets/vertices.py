"""A dual simplex that walks from vertex to vertex, for problems with few axes and many slabs; see certificates.py.

A vertex is where d constraints, the basis, are each on one of their two bounds. As every constraint has two, any basis
is a valid start for any objective, and any iterate gives a bound. The box is scaled to the unit cube, and its axes
count as constraints that follow the slabs.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling import lanes
from streamreach.compiling.jit import kernel, leaf
from streamreach.compiling.lanes import LANES
from streamreach.sets.certificates import FEASIBLE, PIVOT, certify
from streamreach.sets.rounding import Floats, Ints

STRESS = 8.0  # on slabs over the box's axes. To mend violated slabs first takes under half the pivots at forty axes
TOUCHING = 1e-6  # a point this near a bound is taken to be on it
LOW, HIGH, SCALE, EXCESS, DUAL, NORMALS = range(6)  # rows of a table; DUAL is a result, and NORMALS the first of d
MIDDLE, RADIUS, SCALED, POINT, AT, ROOM, RATIO, ENTRY, COST, EDGES = range(10)  # rows of a basis; POINT is a result
SLABS, AXES, WORK, LIMIT = range(4)  # counters: the problem's size, multiply-adds so far, most pivots in a solve


class Walk(NamedTuple):
    """Column j of the EDGES is the move that raises constraint j of the basis by one, and keeps the others."""

    table: Floats  # a column for each constraint
    basis: Floats  # up to POINT a column for each axis, and then one for each constraint of the basis
    names: Ints  # the columns of those in the table
    counters: Ints


@leaf
def whole(length: int) -> int:
    return (length + LANES - 1) // LANES * LANES


@kernel
def _aligned(count: int, rows: int, columns: int) -> Floats:
    """Return an empty array that starts on a cache line, as lanes that straddle two lines take twice as long."""
    room = np.empty(count * rows * columns + LANES)
    first = (LANES - np.int64(room.ctypes.data) // 8 % LANES) % LANES
    return room[first : first + count * rows * columns].reshape((count, rows, columns))


@kernel
def walks(count: int, d: int, capacity: int) -> Walk:
    """Room for that many problems of up to `d` axes, stacked along a further dimension."""
    counters = np.empty((count, 4), np.int64)
    for at in range(count):
        counters[at, WORK], counters[at, LIMIT] = 0, 100 + 20 * d + capacity
    table, basis = _aligned(count, NORMALS + d, whole(capacity + d)), _aligned(count, EDGES + d, whole(d))
    return Walk(table, basis, np.empty((count, d), np.int64), counters)


@leaf
def restart(walk: Walk) -> None:
    """Start again from a corner of the box."""
    basis, d = walk.basis, walk.counters[AXES]
    for j in range(0, whole(d), LANES):
        for row in range(AT, EDGES + d):
            lanes.store(basis, row, j, lanes.filled(0.0))
    for k in range(d):
        basis[EDGES + k, k], walk.names[k] = 1.0, walk.counters[SLABS] + k


@leaf
def load(walk: Walk, slabs: Floats, count: int, box: Floats) -> None:
    """Each slab is scaled to a range of STRESS over the box."""
    table, basis, d = walk.table, walk.basis, len(slabs) - 2
    walk.counters[SLABS], walk.counters[AXES] = count, d
    walk.counters[WORK] += 4 * d * (count + d + 16)
    for k in range(d):
        basis[MIDDLE, k], basis[RADIUS, k] = 0.5 * (box[0, k] + box[1, k]), 0.5 * (box[1, k] - box[0, k])
        for f in range(count // LANES * LANES, whole(count + d), LANES):
            lanes.store(table, NORMALS + k, f, lanes.filled(0.0))
        source, target = slabs[k], table[NORMALS + k]
        for f in range(count):
            target[f] = source[f]
    for f in range(0, count, LANES):
        centers = scales = lanes.filled(0.0)
        for k in range(d):
            normals = lanes.load(table, NORMALS + k, f)
            centers, scales = centers + basis[MIDDLE, k] * normals, scales + basis[RADIUS, k] * lanes.sizes(normals)
        lanes.store(table, EXCESS, f, centers)
        lanes.store(table, SCALE, f, scales)
    for f in range(count):
        lo, hi = slabs[d, f] - table[EXCESS, f], slabs[d + 1, f] - table[EXCESS, f]
        scale = 1 / (table[SCALE, f] if table[SCALE, f] > 1e-300 else max(lo, max(-hi, 1e-300)))
        table[LOW, f], table[SCALE, f] = STRESS * min(max(lo * scale, -2.0), 2.0), STRESS * scale
        table[HIGH, f] = STRESS * min(max(hi * scale, -2.0), 2.0)
    for f in range(0, count, LANES):
        scales = lanes.load(table, SCALE, f)
        for k in range(d):
            lanes.store(table, NORMALS + k, f, basis[RADIUS, k] * lanes.load(table, NORMALS + k, f) * scales)
    for f in range(count, whole(count + d)):
        table[LOW, f], table[HIGH, f] = -1.0, 1.0
    for k in range(d):
        table[NORMALS + k, count + k] = 1.0
    restart(walk)


@leaf
def _write_excess(table: Floats, f: int, values: lanes.Lanes) -> lanes.Lanes:
    excess = lanes.larger(lanes.load(table, LOW, f) - values, values - lanes.load(table, HIGH, f))
    lanes.store(table, EXCESS, f, excess)
    return excess


@leaf
def _price(walk: Walk) -> float:
    """Write by how much the SCALED point passes each constraint's bounds, and return the most."""
    table, basis, d, worst = walk.table, walk.basis, walk.counters[AXES], lanes.filled(-1.0)
    end = whole(walk.counters[SLABS] + d)
    rest = end // (3 * LANES) * (3 * LANES)
    for f in range(0, rest, 3 * LANES):  # Three sums run side by side, as each addition has to wait for the last.
        first = second = third = lanes.filled(0.0)
        for k in range(d):
            first = first + basis[SCALED, k] * lanes.load(table, NORMALS + k, f)
            second = second + basis[SCALED, k] * lanes.load(table, NORMALS + k, f + LANES)
            third = third + basis[SCALED, k] * lanes.load(table, NORMALS + k, f + 2 * LANES)
        worst = lanes.larger(_write_excess(table, f, first), worst)
        worst = lanes.larger(_write_excess(table, f + LANES, second), worst)
        worst = lanes.larger(_write_excess(table, f + 2 * LANES, third), worst)
    for f in range(rest, end, LANES):
        values = lanes.filled(0.0)
        for k in range(d):
            values = values + basis[SCALED, k] * lanes.load(table, NORMALS + k, f)
        worst = lanes.larger(_write_excess(table, f, values), worst)
    walk.counters[WORK] += d * (walk.counters[SLABS] + d) + 400
    return lanes.largest(worst)


@leaf
def _express(walk: Walk, name: int) -> None:
    """Write a constraint as a combination of the basis, into the row ENTRY."""
    d = walk.counters[AXES]
    for j in range(0, d, LANES):
        entries = lanes.filled(0.0)
        for k in range(d):
            entries = entries + walk.table[NORMALS + k, name] * lanes.load(walk.basis, EDGES + k, j)
        lanes.store(walk.basis, ENTRY, j, entries)


@leaf
def _exchange(walk: Walk, name: int, place: int) -> None:
    """Take the constraint that was last expressed into the basis."""
    basis, d = walk.basis, walk.counters[AXES]
    inverse, walk.names[place] = 1 / basis[ENTRY, place], name
    basis[ENTRY, place] -= 1  # so that the column at `place` comes out divided by the pivot
    for row in range(COST, EDGES + d):
        share = basis[row, place] * inverse
        for j in range(0, d, LANES):
            lanes.store(basis, row, j, lanes.load(basis, row, j) - share * lanes.load(basis, ENTRY, j))
    walk.counters[WORK] += 4 * d * d + 400


@leaf
def start_from(walk: Walk, point: Floats) -> None:
    """Restart from the slabs that a point lies on. From a vertex that was just cut off, a few pivots then do."""
    basis, d, count, taken = walk.basis, walk.counters[AXES], walk.counters[SLABS], 0
    restart(walk)
    for k in range(d):
        basis[SCALED, k] = (point[k] - basis[MIDDLE, k]) / basis[RADIUS, k] if basis[RADIUS, k] > 0 else 0.0
    _price(walk)
    for f in range(count):
        if abs(walk.table[EXCESS, f]) < TOUCHING and taken < d:
            _express(walk, f)
            place, best, taken = -1, 1e-5, taken + 1
            for j in range(d):
                if walk.names[j] >= count and abs(basis[ENTRY, j]) > best:
                    place, best = j, abs(basis[ENTRY, j])
            if place >= 0:
                _exchange(walk, f, place)


@leaf
def _aim(walk: Walk, objective: Floats) -> None:
    """Price the basis, and put each of its constraints on the bound that its cost favours."""
    table, basis, d, largest = walk.table, walk.basis, walk.counters[AXES], 0.0
    for j in range(0, d, LANES):
        costs = lanes.filled(0.0)
        for k in range(d):
            costs = costs + objective[k] * basis[RADIUS, k] * lanes.load(basis, EDGES + k, j)
            largest = max(largest, abs(objective[k]) * basis[RADIUS, k])
        lanes.store(basis, COST, j, costs)
    for j in range(d):
        nudge = largest * 1e-13 * (1 + (j * 633 & 1023) / 1024)  # ties would let the method cycle
        lo, hi = table[LOW, walk.names[j]], table[HIGH, walk.names[j]]
        if basis[COST, j] >= 0:
            basis[COST, j], basis[AT, j], basis[ROOM, j] = basis[COST, j] + nudge, hi, lo - hi
        else:
            basis[COST, j], basis[AT, j], basis[ROOM, j] = basis[COST, j] - nudge, lo, hi - lo


@leaf
def _at_vertex(walk: Walk, row: int) -> float:
    """Return the value of what a row of the basis expresses."""
    total = lanes.filled(0.0)
    for j in range(0, walk.counters[AXES], LANES):
        total = total + lanes.load(walk.basis, row, j) * lanes.load(walk.basis, AT, j)
    return lanes.total(total)


@leaf
def _leaving(walk: Walk, need: float) -> int:
    """The long-step ratio test: flip constraints that cannot move the new one by `need`. -1 if all together fail."""
    basis = walk.basis
    for j in range(walk.counters[AXES]):  # These loops have no branches, which would be mispredicted half the time.
        size = abs(basis[ENTRY, j])
        helps = (basis[ENTRY, j] * basis[ROOM, j] * need > 0) & (size > PIVOT)
        basis[RATIO, j] = (size / (abs(basis[COST, j]) + 1e-200)) * helps
    while True:
        most = lanes.filled(0.0)
        for j in range(0, walk.counters[AXES], LANES):
            most = lanes.larger(lanes.load(basis, RATIO, j), most)
        ratio = lanes.largest(most)
        if not ratio > 0:
            return -1
        best = 0
        for j in range(walk.counters[AXES]):
            best = max(best, j * (basis[RATIO, j] == ratio))
        if not abs(basis[ENTRY, best] * basis[ROOM, best]) < abs(need) - FEASIBLE:
            return best
        need -= basis[ENTRY, best] * basis[ROOM, best]
        basis[AT, best], basis[ROOM, best] = basis[AT, best] + basis[ROOM, best], -basis[ROOM, best]
        basis[RATIO, best] = 0.0


@leaf
def _write_duals(walk: Walk, row: int, sign: float) -> None:
    for f in range(0, walk.counters[SLABS], LANES):
        lanes.store(walk.table, DUAL, f, lanes.filled(0.0))
    for j in range(walk.counters[AXES]):
        name = walk.names[j]
        if name < walk.counters[SLABS]:
            walk.table[DUAL, name] = sign * walk.basis[row, j] * walk.table[SCALE, name]


@leaf
def _most_violated(walk: Walk) -> int:
    """Return the most violated constraint.

    Return -1 if there is none, or if it is in the basis, where only rounding can make it seem violated.
    """
    worst, name = _price(walk), 0
    if not worst > FEASIBLE:
        return -1
    while lanes.largest(lanes.larger(lanes.load(walk.table, EXCESS, name), lanes.filled(0.0))) < worst:  # Skips NaN.
        name += LANES
    while walk.table[EXCESS, name] != worst:
        name += 1
    for j in range(walk.counters[AXES]):
        if walk.names[j] == name:
            return -1
    return name


@leaf
def solve(walk: Walk, objective: Floats, enough: float) -> bool:
    """Maximise from the last basis, until the bound is `enough`. False means that the DUAL should prove emptiness."""
    table, basis, d = walk.table, walk.basis, walk.counters[AXES]
    _aim(walk, objective)
    for k in range(d):
        enough -= objective[k] * basis[MIDDLE, k]
    for pivots in range(walk.counters[LIMIT] + 1):
        for k in range(d):
            basis[SCALED, k] = _at_vertex(walk, EDGES + k)
        name = -1 if pivots == walk.counters[LIMIT] or _at_vertex(walk, COST) < enough else _most_violated(walk)
        if name < 0:
            break
        _express(walk, name)
        value, lo, hi = _at_vertex(walk, ENTRY), table[LOW, name], table[HIGH, name]
        goal, other, sign = (lo, hi, 1.0) if value < lo else (hi, lo, -1.0)
        place = _leaving(walk, goal - value)
        if place < 0:
            _write_duals(walk, ENTRY, sign)
            if name < walk.counters[SLABS]:
                table[DUAL, name] = -sign * table[SCALE, name]
            return False
        _exchange(walk, name, place)
        basis[AT, place], basis[ROOM, place] = goal, other - goal
    _write_duals(walk, COST, 1.0)
    for k in range(d):
        basis[POINT, k] = basis[MIDDLE, k] + basis[SCALED, k] * basis[RADIUS, k]
    return True


@leaf
def maximise(walk: Walk, slabs: Floats, box: Floats, objective: Floats, enough: float) -> float:
    """Return a guaranteed upper bound over the loaded slabs and this box; minus infinity only if they
    are proved empty.
    """
    count, dual, scratch = walk.counters[SLABS], walk.table[DUAL], walk.basis[SCALED]
    weight = 1.0 if solve(walk, objective, enough) else 0.0
    bound = certify(slabs, count, box, objective, weight, dual, scratch)
    if weight:
        return bound
    restart(walk)
    for k in range(walk.counters[AXES]):  # no vertex was reached, but callers read the point
        walk.basis[POINT, k] = walk.basis[MIDDLE, k]
    return -np.inf if bound < 0 else certify(slabs, 0, box, objective, 1.0, dual, scratch)


@kernel
def optima(slabs: Floats, box: Floats, objectives: Floats) -> Floats:
    """Return a point at which each objective seems highest; NaN if the problem seems empty.

    An estimate, not a proof.
    """
    d, points = len(slabs) - 2, np.empty(objectives.shape)
    stack = walks(1, d, slabs.shape[1])
    walk = Walk(stack.table[0], stack.basis[0], stack.names[0], stack.counters[0])
    load(walk, slabs, slabs.shape[1], box)
    for at in range(len(objectives)):
        restart(walk)
        feasible = solve(walk, objectives[at], -np.inf)
        for k in range(d):
            points[at, k] = walk.basis[POINT, k] if feasible else np.nan
    return points
