"""Compiled: narrow the boxes of a trace by a mean-value form in the start, inputs and noise, one side at a time.

`propagate` must bound the product of model error and state spread for the worst of both. Here an interval adjoint finds
the course that drives one side furthest. Along that course alone the state's spread is only the model's.

An interval is a centre and a radius here, in the two rows of an array.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.transitions import allowance
from streamreach.reach.facets import Solvers, narrow, upper
from streamreach.reach.images import write_variables
from streamreach.reach.layout import MODEL, layout_of, start_at, state_at
from streamreach.reach.propagation import Room, room_for, run
from streamreach.reach.task import Course, Task, Terms, Trace, inputs_at
from streamreach.sets.rounding import TINY, Floats, gamma, middle
from streamreach.terms.graph import differentiate, evaluate


class Pinned(NamedTuple):
    """One course, with nothing left to choose."""

    start: Floats
    known: Floats
    offsets: Floats
    adjoint: Floats  # for each time and signal, the derivative of the bound by it
    gradient: Floats  # the same, in the order of the start's rows


@kernel
def _derivative(task: Task, solvers: Solvers, slopes: Floats, out: Floats) -> None:
    """out (2, n) holds Theta @ slopes for every model, given the range of each node's derivative by one variable."""
    models, (n, m) = task.models, task.models.nominal.shape
    row, white = np.empty(start_at(layout_of(task))), np.empty((2, m))
    even = np.zeros(len(row), np.int64)
    for node in range(len(slopes)):
        slopes[node, 0], slopes[node, 1] = middle(slopes[node, 0], slopes[node, 1])
    for i in range(n):
        row[0], rest = 0.0, TINY
        for k in range(models.rows[i]["size"]):
            center, radius = slopes[models.picks[i, k]]
            row[0] += models.nominal[i, k] * center
            rest += abs(models.nominal[i, k]) * radius
            rest += models.sizes[i, k] * allowance(n, 2 * m) * (abs(center) + radius)
        if not rest < np.inf:
            out[0, i], out[1, i] = 0.0, np.inf
            continue
        for r in range(n):
            shape = models.rows[r]
            for k in range(shape["size"]):
                if r == shape["frame"]:
                    white[0, k] = white[1, k] = 0.0
                    for j in range(shape["size"]):
                        white[0, k] += models.frames[r, k, j] * slopes[models.picks[r, j], 0]
                        white[1, k] += abs(models.frames[r, k, j]) * slopes[models.picks[r, j], 1]
                weight = models.mix[i, r] * models.radius[r, k]
                row[MODEL + shape["first"] + k] = weight * white[0, k] if weight != 0 else 0.0
                rest += abs(weight) * white[1, k] if weight != 0 else 0.0
        center, radius = middle(-upper(models, solvers, row, even, -1.0), upper(models, solvers, row, even, 1.0))
        out[0, i], out[1, i] = center, (radius + rest) * (1 + gamma((n + 3) * m))  # that many terms in all


@leaf
def _is_free(course: Course, n: int, time: int) -> bool:
    return course.known.shape[1] > n and course.known[course.now + time, n] != course.known[course.now + time, n]


@kernel
def _jacobians(task: Task, solvers: Solvers, box: Floats, steps: int) -> Floats:
    """Bound the derivative by each variable at each step, everywhere in the reachable set."""
    graph, n = task.graph, len(task.models.rows)
    jacobians, curved = np.zeros((steps, len(graph.variables), 2, n)), False
    ranges, slopes = np.empty((len(graph.nodes), 2)), np.empty((len(graph.nodes), 2))
    for node in range(len(graph.nodes)):
        curved |= graph.nodes[node]["curved"] != 0
    open_at_first = not curved or len(task.start.even) > 1 or _is_free(task.course, n, 0)
    for v in range(len(graph.variables)):  # outermost, as each solve then starts near the last one's vertex
        for step in range(0 if open_at_first else 1, steps):
            out = jacobians[step, v]
            if step and not curved:
                for i in range(n):
                    out[0, i], out[1, i] = jacobians[0, v, 0, i], jacobians[0, v, 1, i]
                continue
            write_variables(task, box, step, ranges)
            evaluate(graph, ranges)
            defined = True
            for node in range(len(ranges)):
                defined &= abs(ranges[node, 0] + ranges[node, 1]) >= 0  # not if it is NaN
            differentiate(graph, ranges, v, slopes)
            _derivative(task, solvers, slopes, out)
            for i in range(n):
                if i == v and task.models.rows[i]["carried"]:
                    out[0, i], out[1, i] = out[0, i] + 1, out[1, i] + gamma(0) * (abs(out[0, i]) + 1)
                out[1, i] = out[1, i] if defined else np.inf
    return jacobians


@leaf
def _pin(terms: Terms, centers: Floats, radii: Floats, point: Floats) -> float:
    """Fix a set's terms where an interval gradient says the bound is highest; returns what that may cost.

    For a derivative within c +- r, the best place to fix a term in [-1, 1] is c / r, clipped (Baumann's centred form).
    It costs nothing where the derivative keeps its sign.
    """
    rows, cost = len(terms.coefficients), 0.0
    for i in range(rows):
        point[i] = terms.coefficients[i, 0]
    for k in range(1, len(terms.even)):
        center, radius = 0.0, TINY
        for i in range(rows):
            center += centers[i] * terms.coefficients[i, k]
            radius += (radii[i] + gamma(rows) * (abs(centers[i]) + radii[i])) * abs(terms.coefficients[i, k])
        if not radius < np.inf:
            return np.inf
        place, half = min(max(center / radius, -1.0), 1.0), 1 - 0.5 * terms.even[k]
        cost += half * (max((center + radius) * (1 - place), (radius - center) * (1 + place)) + gamma(0) * radius)
        for i in range(rows):
            point[i] += terms.coefficients[i, k] * (1 - half + half * place)
    return cost


@leaf
def _pull_back(adjoint: Floats, after: int, derivative: Floats, before: int, signal: int) -> None:
    """To the adjoint of a signal at one time, add that of the states at a later one times their derivative by it."""
    center, radius, n = adjoint[0, before, signal], adjoint[1, before, signal], derivative.shape[1]
    size = abs(center)
    for i in range(n):
        weight, doubt = adjoint[0, after, i], adjoint[1, after, i]
        if weight != 0 or doubt != 0:
            center, size = center + weight * derivative[0, i], size + abs(weight * derivative[0, i])
            radius += abs(weight) * derivative[1, i] + doubt * (abs(derivative[0, i]) + derivative[1, i])
    adjoint[0, before, signal], adjoint[1, before, signal] = center, radius + gamma(2 * n + 1) * (radius + size) + TINY


@kernel
def _whole_noise(task: Task) -> Terms:
    noise, n, count = task.noise, len(task.models.rows), len(task.noise.even)
    whole = Terms(np.empty((n, count + n)), np.zeros(count + n, np.int64))
    for k in range(count + n):
        whole.even[k] = noise.even[k] if k < count else 0
        for i in range(n):
            r = k - count
            whole.coefficients[i, k] = (
                noise.coefficients[i, k] if r < 0 else task.models.mix[i, r] * task.course.fresh[r]
            )
    return whole


@leaf
def _steer(task: Task, noise: Terms, jacobians: Floats, state: int, sign: float, pinned: Pinned) -> float:
    """Fill in the course that drives sign * state furthest at the last of the steps; returns the cost."""
    course, variables, n, cost = task.course, task.graph.variables, len(task.models.rows), 0.0
    adjoint, gradient = pinned.adjoint, pinned.gradient
    for row in range(course.now + len(jacobians) + 1):
        for signal in range(adjoint.shape[2]):
            adjoint[0, row, signal] = adjoint[1, row, signal] = 0.0
    adjoint[0, course.now + len(jacobians), state] = sign
    for step in range(len(jacobians) - 1, -1, -1):
        row = course.now + step
        cost += _pin(noise, adjoint[0, row + 1], adjoint[1, row + 1], pinned.offsets[step])
        for v in range(len(variables)):
            _pull_back(adjoint, row + 1, jacobians[step, v], row + variables[v, 0], variables[v, 1])
        if _is_free(course, n, step):
            cost += _pin(inputs_at(task, step), adjoint[0, row, n:], adjoint[1, row, n:], pinned.known[row, n:])
    for at in range(len(pinned.start)):
        for side in range(2):
            gradient[side, at] = adjoint[side, course.now - at // n, at % n]
    return cost + _pin(task.start, gradient[0], gradient[1], pinned.start)


@leaf
def _add_pin_errors(task: Task, terms: Terms, errors: Floats) -> None:
    """Add how far off a pinned point may be. Rows beyond `errors` are the same signals at earlier times."""
    n, m = task.models.nominal.shape
    for row in range(len(terms.coefficients)):
        for k in range(len(terms.even)):
            errors[row % len(errors)] += allowance(n, m + len(terms.even)) * abs(terms.coefficients[row, k])


@leaf
def _bound_along(along: Task, solvers: Solvers, path: Trace, room: Room, last: int, state: int, sign: float) -> float:
    """Return an upper bound on sign * state after the `last` step of a course that leaves only the model open."""
    known, now, _, stride, blur, offsets, slop, fresh = along.course
    course = Course(known, now, last + 1, stride, blur, offsets, slop, fresh)
    task = Task(along.graph, along.models, along.start, along.inputs, along.noise, course, along.keep)
    if run(task, layout_of(task), path, room)[0] <= last:
        return np.inf
    return upper(task.models, solvers, path.values[state_at(layout_of(task), last, state)], path.even, sign)


@kernel
def second_order(handle: Handle[Task], warm: Handle[Solvers], trace: Trace, depth: int) -> None:
    """Narrow the first `depth` boxes."""
    task = handle.record
    course, n, depth = task.course, len(task.models.rows), min(depth, trace.steps)
    solvers, noise, blur, slop = warm.record, _whole_noise(task), course.blur.copy(), np.zeros(n)
    _add_pin_errors(task, task.start, blur[:n])
    _add_pin_errors(task, task.inputs, blur[n:])
    _add_pin_errors(task, noise, slop)
    no_terms, rows, signals = np.zeros(1, np.int64), len(task.start.coefficients), course.known.shape[1]
    point, nothing = Terms(np.empty((rows, 1)), no_terms), Terms(np.zeros((signals, 1)), no_terms)
    adjoint = np.empty((2, course.now + depth + 1, signals))
    pinned = Pinned(point.coefficients.ravel(), course.known.copy(), np.empty((depth, n)), adjoint, np.empty((2, rows)))
    quiet = Course(pinned.known, course.now, depth, course.stride, blur, pinned.offsets, slop, np.zeros(n))
    along = Task(task.graph, task.models, point, nothing, nothing, quiet, no_terms[0])
    jacobians, (path, room) = _jacobians(task, solvers, trace.box, depth), room_for(along, True)
    for state in range(n):
        for last in range(0 if len(task.start.even) > 1 or _is_free(course, n, 0) else 1, depth):
            for sign in (-1.0, 1.0):
                cost = _steer(task, noise, jacobians[: last + 1], state, sign, pinned)
                if cost < np.inf:
                    bound = _bound_along(along, solvers, path, room, last, state, sign)
                    slack = gamma(0) * abs(bound) + gamma(len(trace.even) + 8) * cost
                    narrow(trace.box, last, state, sign, bound + (cost + slack))
