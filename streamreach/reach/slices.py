"""Compiled: the forecast again, for each slice of the factors along one direction.

A slice is lo <= weights @ factors <= hi. Within it the argument of each curved function has a short range, over which a
line follows the function well. The slices cover all factors, so the union of their sets holds the state, and it bends.
That needs factors that mean the same in every slice: those of the start, the inputs and the noise, never fresh ones.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.reach import forms, images
from streamreach.reach.forms import Sheet
from streamreach.reach.layout import layout_of, noise_at, width_before
from streamreach.reach.propagation import Room, apply_model, load_variables, room_for, write_box, write_states
from streamreach.reach.task import Task, Trace
from streamreach.sets.rounding import TINY, Floats, Ints, gamma
from streamreach.terms import graph
from streamreach.terms.graph import MULTIPLY
from streamreach.terms.intervals import Interval, meet

PRICES = 6  # that are tried for one bound


class Direction(NamedTuple):
    columns: Ints  # in rising order
    weights: Floats
    edges: Floats  # slice k lies between the edges k and k + 1


@leaf
def _at_price(row: Floats, direction: Direction, sign: float, price: float) -> tuple[float, float]:
    """Return the row's part and the weights' part, at the corner that is best for sign * row - price * weights."""
    gain, use = 0.0, 0.0
    for k in range(len(direction.columns)):
        value = sign * row[direction.columns[k]] if direction.columns[k] < len(row) else 0.0
        side = 1.0 if value > price * direction.weights[k] else -1.0
        gain, use = gain + side * value, use + side * direction.weights[k]
    return gain, use


@leaf
def support(row: Floats, direction: Direction, piece: int, sign: float) -> float:
    """Return a guaranteed upper bound on sign * row over a slice.

    For any price p, c a = (c - p d) a + p d a <= |c - p d|_1 + max(p lo, p hi). That is convex in p and made of lines,
    so the next price to try is where the best lines from the left and from the right meet.
    """
    lo, hi, spread, inside, reach = direction.edges[piece], direction.edges[piece + 1], forms.spread_of(row), 0.0, 0.0
    for k in range(len(direction.columns)):
        inside += abs(row[direction.columns[k]]) if direction.columns[k] < len(row) else 0.0
        reach += abs(direction.weights[k])
    best, (gain, use) = inside, _at_price(row, direction, sign, 0.0)
    if inside > 0 and not lo <= use <= hi:
        edge, way = (hi, 1.0) if use > hi else (lo, -1.0)
        near, far = (gain, use), _at_price(row, direction, sign, way * 1e300)
        for _ in range(PRICES):
            price = (near[0] - far[0]) / (near[1] - far[1])
            if not way * price > 0:
                break
            gain, use = _at_price(row, direction, sign, price)
            error = 2 * gamma(len(direction.columns)) * abs(price) * (reach + abs(edge))
            best = min(best, gain + price * (edge - use) + error)
            if use == near[1] or use == far[1]:
                break
            near, far = ((gain, use), far) if way * (use - edge) > 0 else (near, (gain, use))
    return sign * row[0] + (spread - inside + best + 4 * gamma(len(row)) * spread + gamma(0) * abs(row[0]) + TINY)


@leaf
def _confine(sheet: Sheet, node: int, direction: Direction, piece: int) -> None:
    """Cut a node's range to what its form allows in the slice."""
    row, bounds = sheet.forms[node, : sheet.width], sheet.bounds[node]
    if bounds["spread"] > 0:
        error = bounds["error"] + gamma(0) * bounds["size"]
        lo, hi = -support(row, direction, piece, -1.0) - error, support(row, direction, piece, 1.0) + error
        span = meet(graph.read(sheet.ranges, node), Interval(lo, hi))
        if span.lo <= span.hi:
            graph.write(sheet.ranges, node, span)


@leaf
def _run(task: Task, trace: Trace, room: Room, outer: Floats, direction: Direction, piece: int, done: Ints) -> bool:
    """Forecast one slice, and return False if a step overflows, or may leave a domain.

    `outer` are boxes that are known to hold.
    """
    layout, nodes = layout_of(task), task.graph.nodes
    for i in range(layout.fresh):
        forms.clear(room.out, i, width_before(layout, task.course.steps))
    for step in range(task.course.steps):
        sheet = Sheet(room.forms, room.bounds, room.ranges, noise_at(layout, step), room.kept, room.places)
        load_variables(task, layout, trace, room, step, sheet)
        images.write_variables(task, trace.box, step, room.ranges)
        for node in range(len(nodes)):
            done[node] = 0
        for node in range(1 + len(task.graph.variables), len(nodes)):
            if nodes[node]["curved"] and (nodes[node]["operation"] >= 0 or nodes[node]["operation"] == MULTIPLY):
                for operand in (nodes[node]["left"], nodes[node]["right"]):
                    if not done[operand] and nodes[operand]["operation"] < 0:  # a function's range is good already
                        _confine(sheet, operand, direction, piece)
                    done[operand] = 1
            if not forms.operate(sheet, nodes, node):
                return False
        apply_model(task, layout, sheet, room, step)
        write_box(layout, trace, room, step, False)
        images.narrow_to_image(task, room.ranges, step, trace.box, room.scratch)
        for i in range(layout.fresh):
            lo, hi = max(trace.box[0, step, i], outer[0, step, i]), min(trace.box[1, step, i], outer[1, step, i])
            if lo <= hi:
                trace.box[0, step, i], trace.box[1, step, i] = lo, hi
        if not write_states(layout, trace, room, step):
            return False
    return True


@kernel
def slice_up(handle: Handle[Task], outer: Floats, direction: Direction) -> tuple[Floats, Floats, bool]:
    """Return the values and the boxes of each slice, and whether all could be bounded. The task keeps no products."""
    task, count = handle.record, len(direction.edges) - 1
    (trace, room), done = room_for(task, True), np.empty(len(task.graph.nodes), np.int64)
    values, boxes = np.empty((count, len(trace.values))), np.empty((count, 2, task.course.steps, outer.shape[2]))
    for piece in range(count):
        piece_trace = Trace(values[piece], trace.pairs, trace.even, boxes[piece], trace.steps, trace.undefined)
        if not _run(task, piece_trace, room, outer, direction, piece, done):
            return values, boxes, False
    return values, boxes, True


@kernel
def supports(rows: Floats, boxes: Floats, direction: Direction, normals: Floats) -> Floats:
    """Guaranteed upper bounds (slices, normals) on normal @ x, from the rows and the boxes of one step.

    Each slice may have normals of its own.
    """
    found, line, sizes = np.empty((len(rows), normals.shape[1])), np.empty(rows.shape[2]), np.empty(rows.shape[1])
    for piece in range(len(rows)):
        piece_rows, box = rows[piece], boxes[piece]
        for i in range(len(piece_rows)):
            sizes[i] = abs(piece_rows[i, 0]) + forms.spread_of(piece_rows[i]) + max(-box[0, i], box[1, i])
        for face in range(normals.shape[1]):
            plain, size = 0.0, 0.0
            for k in range(len(line)):
                line[k] = 0.0
            for i in range(len(piece_rows)):
                weight, row = normals[min(piece, len(normals) - 1), face, i], piece_rows[i]
                if weight != 0:
                    for k in range(len(line)):
                        line[k] += weight * row[k]
                    plain, size = plain + weight * box[1 if weight > 0 else 0, i], size + abs(weight) * sizes[i]
            found[piece, face] = min(plain, support(line, direction, piece, 1.0)) + 2 * gamma(len(piece_rows)) * size
    return found
