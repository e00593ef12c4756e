"""Compiled: narrow the boxes of a forecast by plain interval arithmetic.

That forgets every dependence, but is exact for a term of independent signals. From a wide set it beats a forecast
which has to bound most products of its terms.
"""

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.models import Models
from streamreach.learning.transitions import allowance
from streamreach.reach.forms import row_range, spread_of
from streamreach.reach.task import Task, Terms, Trace, inputs_at
from streamreach.sets.rounding import TINY, Floats, gamma, middle
from streamreach.terms import graph
from streamreach.terms.intervals import Interval, around, meet, minus, plus, point


@leaf
def _range(terms: Terms, row: int) -> Interval:
    coefficients = terms.coefficients[row]
    return row_range(coefficients, terms.even, spread_of(coefficients), True)


@leaf
def write_variables(task: Task, box: Floats, step: int, ranges: Floats) -> None:
    """Write the range of each variable at a step, from the boxes of the steps before."""
    course, n = task.course, box.shape[2]
    graph.write(ranges, 0, point(1.0))
    for v in range(len(task.graph.variables)):
        time, signal = step * course.stride + task.graph.variables[v, 0], task.graph.variables[v, 1]
        given = course.known[course.now + time, signal]
        if signal < n and time > 0:
            span = Interval(box[0, time - 1, signal], box[1, time - 1, signal])
        elif given != given:
            span = _range(inputs_at(task, time), signal - n)
        else:
            span = around(given, course.blur[signal])
            if signal < n and (len(task.start.even) > 1 or task.start.coefficients[signal - time * n, 0] != 0):
                span = plus(span, _range(task.start, signal - time * n))
        origin = task.models.origin[v]
        graph.write(ranges, 1 + v, minus(span, point(origin)) if origin != 0 else span)


@leaf
def _write_doubts(models: Models, fresh: Floats, h: Floats, scratch: Floats) -> None:
    """Write into scratch[0] what the model's box and the noise add along each column of `mix`."""
    doubts, white = scratch[0], scratch[1]
    for row in range(len(models.rows)):
        layout, picks, doubts[row] = models.rows[row], models.picks[row], fresh[row]
        for k in range(layout["size"]):
            if row == layout["frame"]:
                weights, center, radius = models.frames[row, k], 0.0, 0.0
                for j in range(layout["size"]):
                    center += weights[j] * h[picks[j], 0]
                    radius += abs(weights[j]) * h[picks[j], 1]
                white[k] = abs(center) + radius
            doubts[row] += models.radius[row, k] * white[k]


@leaf
def narrow_to_image(task: Task, ranges: Floats, step: int, box: Floats, scratch: Floats) -> None:
    """Cut a step's box to Theta h + w over the nodes' `ranges`, which are used up."""
    models, course, noise, h = task.models, task.course, task.noise, ranges
    n, m = models.nominal.shape
    tolerance = allowance(n, m) + gamma(n + 2 * m + len(noise.even) + 8)
    for node in range(len(h)):
        h[node, 0], h[node, 1] = middle(ranges[node, 0], ranges[node, 1])
    _write_doubts(models, course.fresh, h, scratch)
    for i in range(n):
        center, radius = course.offsets[min(step, len(course.offsets) - 1), i], course.slop[i] + TINY
        size = abs(center)
        if models.rows[i]["carried"]:
            center, radius = center + (h[1 + i, 0] + models.origin[i]), radius + h[1 + i, 1]
            size += abs(h[1 + i, 0]) + abs(models.origin[i])
        for k in range(models.rows[i]["size"]):
            node = models.picks[i, k]
            center += models.nominal[i, k] * h[node, 0]
            radius += abs(models.nominal[i, k]) * h[node, 1]
            size += models.sizes[i, k] * (abs(h[node, 0]) + h[node, 1])
        for row in range(n):
            radius += abs(models.mix[i, row]) * scratch[0, row]
        for k in range(1, len(noise.even)):
            radius += abs(noise.coefficients[i, k])
        radius += tolerance * (size + radius)
        span = meet(Interval(box[0, step, i], box[1, step, i]), Interval(center - radius, center + radius))
        box[0, step, i], box[1, step, i] = span


@kernel
def by_intervals(handle: Handle[Task], trace: Trace) -> None:
    """Narrow each box to the image of those before it, once these have been tightened."""
    task = handle.record
    ranges, scratch = np.empty((len(task.graph.nodes), 2)), np.empty((2, max(task.models.nominal.shape)))
    for step in range(1, trace.steps):
        write_variables(task, trace.box, step, ranges)
        graph.evaluate(task.graph, ranges)
        narrow_to_image(task, ranges, step, trace.box, scratch)
