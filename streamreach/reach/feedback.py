"""The compiled forecast of a closed loop, u = offset + gain @ window, rounding included.

A window is the signals of the latest samples, oldest first and flattened. The step is that of propagation.py. But an
input's row is made from the rows of the window, so that their factors cancel in the next state. The gain sees readings:
a state's row plus one factor for that reading's error, which is the same factor for as long as it is in the window.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import aligned, kernel, leaf, padded
from streamreach.reach import forms
from streamreach.reach.forms import Sheet
from streamreach.reach.layout import Layout, input_at, layout_of, noise_at, start_at, width_before
from streamreach.reach.propagation import LARGE, Room, apply_model, box_states, room_for
from streamreach.reach.task import Course, Task, Terms, Trace
from streamreach.sets.rounding import TINY, Floats, Ints, gamma, middle
from streamreach.terms import graph
from streamreach.terms.intervals import Interval, around, minus, point, times

DISTRUST = 4.0  # the most times its size that a noise bound is taken at
CLEAR = 1e-9  # of an input's size: by this much a trimmed input stays within its limits


class Loop(NamedTuple):
    """What is the same for every policy of a plant."""

    chosen: Ints  # the signals that the policy sets
    noisy: Ints  # the states whose readings have an error
    errors: Floats  # of each state's readings
    limits: Floats  # (3, chosen): the least and the greatest input, and its rate or infinity
    probes: Floats  # rows of weights on a window, whose ranges are wanted
    margin: float  # times its bound at which the noise is taken
    known: Floats  # (2, signals): beyond these ranges the noise bound is taken to grow
    uses: Ints  # (states, variables): 1 where a row's terms have the variable
    precision: float  # the relative error of an input as it is applied


class Run(NamedTuple):
    window: Floats  # the readings at the start; with a `shape`, the centre of the true window
    shape: Floats  # generators of the true window, or no columns
    gain: Floats
    offsets: Floats  # a row for each step. From readings, the first row is the input itself
    given: Floats  # (2, times, inputs): where the inputs that are not chosen lie; the last time stands for later ones
    trim: bool  # whether to move offsets, so that the inputs keep to their limits
    goal: Floats  # rows (weights on a window, lo, hi): the run ends once all hold
    earliest: int  # but not before this step


class Ring(NamedTuple):
    """The rows of the true window, each in the slot of its time."""

    rows: Floats
    spreads: Floats
    ranges: Floats  # of each row; for a state, intervals may know better than the row
    signals: int
    weights: Floats  # this and the next are work arrays
    picks: Ints


@leaf
def _slot(ring: Ring, time: int, entry: int) -> int:
    """Return the slot of an entry of the window at that time."""
    return (time * ring.signals + entry) % len(ring.rows)


@leaf
def _present(ring: Ring, time: int, signal: int) -> int:
    return _slot(ring, time, len(ring.rows) - ring.signals + signal)


@leaf
def _error_at(layout: Layout, loop: Loop, ring: Ring, time: int) -> int:
    """Return the column of the first error of the readings at that time."""
    if time > 0:
        return input_at(layout, time) + ring.signals - layout.fresh
    return start_at(layout) + (time + len(ring.rows) // ring.signals - 1) * len(loop.noisy)


@leaf
def _gather(ring: Ring, weights: Floats, time: int) -> tuple[int, float, float]:
    """Note the weights that are not zero, and their slots. Returns their count, and the sum's centre and size."""
    count, center, size = 0, 0.0, 0.0
    for entry in range(len(ring.rows)):
        if weights[entry] != 0:
            slot = _slot(ring, time, entry)
            ring.weights[0, count], ring.picks[count] = weights[entry], slot
            center += weights[entry] * ring.rows[slot, 0]
            size += abs(weights[entry]) * (abs(ring.rows[slot, 0]) + ring.spreads[slot])
            count += 1
    return count, center, size


@leaf
def _range(ring: Ring, weights: Floats, time: int, width: int, lines: Floats) -> Interval:
    count, center, size = _gather(ring, weights, time)
    if count == 1:
        return times(point(ring.weights[0, 0]), graph.read(ring.ranges, ring.picks[0]))
    forms.combine(ring.weights, ring.picks[:count], ring.rows, width, lines)
    return around(center, forms.spread_in(lines, 0, width) + 2 * gamma(count) * size + TINY)


@leaf
def _settle(ring: Ring, slot: int, width: int) -> None:
    """Note the bounds of a row that has been written."""
    ring.spreads[slot] = forms.spread_in(ring.rows, slot, width)
    graph.write(ring.ranges, slot, around(ring.rows[slot, 0], ring.spreads[slot]))


@leaf
def _start(layout: Layout, loop: Loop, run: Run, ring: Ring) -> None:
    lag, errors = len(ring.rows) // ring.signals - 1, len(loop.noisy)
    for entry in range(len(ring.rows)):
        ring.rows[entry, 0] = run.window[entry]
        for k in range(run.shape.shape[1]):
            ring.rows[entry, start_at(layout) + (lag + 1) * errors + k] = run.shape[entry, k]
    for row in range(lag + 1 if run.shape.shape[1] == 0 else 0):
        for at, state in enumerate(loop.noisy):
            ring.rows[row * ring.signals + state, _error_at(layout, loop, ring, row - lag) + at] = -loop.errors[state]
    for entry in range(len(ring.rows)):
        _settle(ring, entry, width_before(layout, 0))


@leaf
def _trimmed(loop: Loop, ring: Ring, j: int, time: int, row: Floats, wanted: float) -> float:
    """Return the centre nearest to that wanted at which an input with this row keeps to its range and its rate."""
    lo, hi, rate = loop.limits[0, j], loop.limits[1, j], loop.limits[2, j]
    clear = CLEAR * max(abs(lo), abs(hi))
    if rate < np.inf:
        before, change = ring.rows[_present(ring, time - 1, loop.chosen[j])], clear
        for k in range(1, len(row)):
            change += abs(row[k] - before[k])
        reach = max(rate - change, 0.0)
        wanted = min(max(wanted, before[0] - reach), before[0] + reach)
    spread = min(forms.spread_of(row) + clear, hi / 2 - lo / 2)
    return min(max(wanted, lo + spread), hi - spread)


@leaf
def _feed_back(layout: Layout, loop: Loop, run: Run, ring: Ring, j: int, time: int, lines: Floats) -> None:
    """Write the row of a chosen input into the first line."""
    gain, width, lag = run.gain[j], noise_at(layout, time), len(ring.rows) // ring.signals - 1
    count, center, size = _gather(ring, gain, time)
    forms.combine(ring.weights, ring.picks[:count], ring.rows, width, lines)
    for row in range(lag + 1):
        for at, state in enumerate(loop.noisy):
            weight = gain[row * ring.signals + state] * loop.errors[state]
            lines[0, _error_at(layout, loop, ring, time - lag + row) + at] += weight
            size += abs(weight)
    # The same sum is rounded here and by whoever follows the policy. A trimmed offset is within size + largest.
    largest, offset = max(abs(loop.limits[0, j]), abs(loop.limits[1, j])), run.offsets[time, j]
    rounding = 2 * gamma(len(gain) + 4) * (2 * size + largest + abs(offset)) + loop.precision * largest + TINY
    lines[0, input_at(layout, time) + loop.chosen[j] - layout.fresh] = rounding
    target = _trimmed(loop, ring, j, time, lines[0, :width], center + offset) if run.trim else center + offset
    if target != center + offset:
        run.offsets[time, j] = target - center
    lines[0, 0] = center + run.offsets[time, j]


@leaf
def _write_inputs(layout: Layout, loop: Loop, run: Run, ring: Ring, time: int, lines: Floats) -> None:
    """First all as given, since the gain may look at those; it has no weight on the chosen ones of now."""
    n, width, at = layout.fresh, noise_at(layout, time), min(time, run.given.shape[1] - 1)
    for v in range(ring.signals - n):
        slot = _present(ring, time, n + v)
        forms.clear(ring.rows, slot, width)
        center, radius = middle(run.given[0, at, v], run.given[1, at, v])
        ring.rows[slot, 0], ring.rows[slot, input_at(layout, time) + v], ring.spreads[slot] = center, radius, radius
        graph.write(ring.ranges, slot, around(center, radius))
    for j, signal in enumerate(loop.chosen):
        slot = _present(ring, time, signal)
        if time == 0 and run.shape.shape[1] == 0:
            forms.clear(lines, 0, width)
            lines[0, 0] = run.offsets[0, j]
        else:
            _feed_back(layout, loop, run, ring, j, time, lines)
        forms.copy(lines, 0, ring.rows, slot, width)
        _settle(ring, slot, width)


@leaf
def _at_goal(goal: Floats, ring: Ring, time: int, width: int, lines: Floats) -> bool:
    """The centres are tried first, as they cost little."""
    size = len(ring.rows)
    for face in range(len(goal)):
        if not goal[face, size] <= _gather(ring, goal[face], time)[1] <= goal[face, size + 1]:
            return False
    for face in range(len(goal)):
        span = _range(ring, goal[face], time, width, lines)
        if not (goal[face, size] <= span.lo and span.hi <= goal[face, size + 1]):
            return False
    return len(goal) > 0


@leaf
def _distrust(task: Task, loop: Loop, ring: Ring, time: int, stated: Task) -> None:
    """Set this step's noise: the `stated` one times the margin, and more beyond the ranges that the data have covered.

    A row's noise grows with the square of the distance from those, in halves of their width. Noise terms that rows
    share grow by the largest factor of any row. The step's tolerance covers the rounding of `fresh`, and `slop` that of
    the shared terms.
    """
    variables, fresh, usual, most = task.graph.variables, task.course.fresh, stated.course.fresh, loop.margin
    for i in range(len(usual)):
        fresh[i] = loop.margin * usual[i]
    for v in range(len(variables)):
        lo, hi = loop.known[0, variables[v, 1]], loop.known[1, variables[v, 1]]
        value = ring.rows[_present(ring, time + variables[v, 0], variables[v, 1]), 0]
        beyond = max(lo - value, value - hi)
        for i in range(len(usual) if beyond > 0 else 0):
            if loop.uses[i, v]:
                growth = min((1 + 2 * beyond / (hi - lo)) ** 2, DISTRUST)
                fresh[i], most = max(fresh[i], loop.margin * usual[i] * growth), max(most, loop.margin * growth)
    terms = stated.noise.coefficients
    for i in range(len(usual) if terms.shape[1] > 1 else 0):
        task.course.slop[i] = stated.course.slop[i]
        for k in range(1, terms.shape[1]):
            task.noise.coefficients[i, k] = most * terms[i, k]
            task.course.slop[i] += gamma(2) * abs(most * terms[i, k]) * (most != 1)


@leaf
def _step(task: Task, layout: Layout, trace: Trace, room: Room, ring: Ring, time: int) -> bool:
    """Advance by one step. Return False if a term may be outside its domain, or a state has overflowed."""
    sheet = Sheet(room.forms, room.bounds, room.ranges, noise_at(layout, time), room.kept, room.places)
    forms.clear(sheet.forms, 0, sheet.width)
    sheet.forms[0, 0] = 1.0
    forms.settle(sheet, 0, 0.0, 0.0)
    graph.write(sheet.ranges, 0, Interval(1.0, 1.0))
    for v in range(len(task.graph.variables)):
        slot = _present(ring, time + task.graph.variables[v, 0], task.graph.variables[v, 1])
        forms.copy(ring.rows, slot, sheet.forms, 1 + v, sheet.width)
        sheet.forms[1 + v, 0] -= task.models.origin[v]
        error = gamma(0) * abs(sheet.forms[1 + v, 0]) * (task.models.origin[v] != 0)
        forms.settle(sheet, 1 + v, ring.spreads[slot], error)
        span = graph.read(ring.ranges, slot)
        graph.write(sheet.ranges, 1 + v, minus(span, point(task.models.origin[v])) if task.models.origin[v] else span)
    curved = False
    for node in range(1 + len(task.graph.variables), len(task.graph.nodes)):
        if not forms.operate(sheet, task.graph.nodes, node):
            return False
        curved |= task.graph.nodes[node]["curved"] != 0
    apply_model(task, layout, sheet, room, time)
    box_states(task, layout, trace, room, time, False, curved)
    finite, width = True, width_before(layout, time + 1)
    for i in range(layout.fresh):
        slot = _present(ring, time + 1, i)
        forms.copy(room.out, i, ring.rows, slot, width)
        ring.spreads[slot] = room.spreads[time, i]
        graph.write(ring.ranges, slot, Interval(trace.box[0, time, i], trace.box[1, time, i]))
        finite &= abs(ring.rows[slot, 0]) + ring.spreads[slot] < LARGE
    return finite


@leaf
def _run(
    task: Task, loop: Loop, run: Run, trace: Trace, room: Room, ring: Ring, stated: Task, ranges: Floats
) -> tuple[int, bool]:
    layout, time = layout_of(task), 0
    _start(layout, loop, run, ring)
    for i in range(layout.fresh):
        forms.clear(room.out, i, width_before(layout, task.course.steps))
    for time in range(len(run.offsets)):
        width = noise_at(layout, time)
        _write_inputs(layout, loop, run, ring, time, room.lines)
        for probe in range(len(loop.probes)):
            ranges[0, time, probe], ranges[1, time, probe] = _range(ring, loop.probes[probe], time, width, room.lines)
        if time >= run.earliest and _at_goal(run.goal, ring, time, width, room.lines):
            return time, True
        _distrust(task, loop, ring, time, stated)
        if time + 1 == len(run.offsets) or not _step(task, layout, trace, room, ring, time):
            break
    return time, False


@kernel
def close_loop(handle: Handle[Task], loop: Loop, run: Run) -> tuple[Floats, int, bool, Floats, int]:
    """Return the ranges (2, times, probes) of the probes, the last time that has any, and whether the goal was met
    then.

    Last come the rows of the true window at that time, each in the slot that `_slot` gives, and the column at
    which the factors of `run.shape` start in them. Of the task only the model and its noise count.
    """
    given, size, count = handle.record, len(run.window), len(run.offsets)
    known, now, _, stride, blur, offsets, slop, fresh = given.course
    signals, n = len(blur), len(fresh)
    columns = size // signals * len(loop.noisy) + run.shape.shape[1], signals - n + len(loop.noisy)
    start, inputs = Terms(known, np.zeros(1 + columns[0], np.int64)), Terms(known, np.zeros(1 + columns[1], np.int64))
    course = Course(known, now, count, stride, blur, offsets, slop.copy(), fresh.copy())
    noise = Terms(given.noise.coefficients.copy(), given.noise.even)
    task = Task(given.graph, given.models, start, inputs, noise, course, 0 * given.keep)
    (trace, room), rows = room_for(task, False), aligned(size, padded(width_before(layout_of(task), count)))
    for entry in range(size):
        forms.clear(rows, entry, rows.shape[1])
    ring = Ring(rows, np.zeros(size), np.empty((size, 2)), signals, np.empty((1, size)), np.empty(size, np.int64))
    ranges = np.empty((2, count, len(loop.probes)))
    last, met = _run(task, loop, run, trace, room, ring, given, ranges)
    return ranges, last, met, rows, start_at(layout_of(task)) + size // signals * len(loop.noisy)


def _boxed(generators: Floats) -> Floats:
    """Enclose a zonotope in a box along its principal axes, plus an upright box for the error of that change of frame.

    For any F and C, G = F C + R with R = G - F C. So G y lies in F diag(|C| 1) [-1, 1] + diag(|R| 1) [-1, 1].
    """
    size, count = generators.shape
    scale = np.abs(generators).sum(axis=1, keepdims=True) + TINY
    axes = np.linalg.eigh((generators / scale) @ (generators / scale).T)[1]
    frame, factors = scale * axes, axes.T @ (generators / scale)
    radii = np.abs(factors).sum(axis=1) * (1 + gamma(count + 2))
    rounding = gamma(size + 4) * (np.abs(frame) @ radii + scale[:, 0])
    rest = (np.abs(generators - frame @ factors).sum(axis=1) + rounding) * (1 + gamma(count + size + 4)) + TINY
    return np.hstack([frame * radii, np.diag(rest)])


def close_loop_in_segments(handle: Handle[Task], loop: Loop, run: Run, length: int) -> tuple[Floats, int, bool]:
    """Do as `close_loop` does, at a cost that grows about linearly with the steps and not with their square.

    Each segment starts from a zonotope around the window at which the one before it ended. That keeps the generators
    that the segment started with, and boxes those that it added. Treating a factor as new at each start only adds
    behaviours, so the ranges still enclose the loop.
    """
    signals, count = loop.known.shape[1], len(run.offsets)
    ranges, window, shape, begin = np.empty((2, count, len(loop.probes))), run.window, run.shape, 0
    while True:
        given = np.ascontiguousarray(run.given[:, min(begin, run.given.shape[1] - 1) :][:, : length + 1])
        offsets, earliest = run.offsets[begin : begin + length + 1], max(run.earliest - begin, 0)
        part = run._replace(window=window, shape=shape, offsets=offsets, given=given, earliest=earliest)
        found, last, met, rows, kept_at = close_loop(handle, loop, part)
        ranges[:, begin : begin + last + 1] = found[:, : last + 1]
        if met or last < length or begin + last + 1 == count or not np.abs(rows).max() < 1e100:
            return ranges, begin + last, met
        rows, kept = np.roll(rows, -last * signals, axis=0), slice(kept_at, kept_at + shape.shape[1])
        added = np.hstack([rows[:, 1 : kept.start], rows[:, kept.stop :]])
        window, shape, begin = rows[:, 0].copy(), np.hstack([rows[:, kept], _boxed(added)]), begin + last
        shape = np.ascontiguousarray(shape)
