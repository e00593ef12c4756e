"""Compiled: bounds on a row of a forecast with the model's factors held to their polytopes, not just their box."""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.models import Models
from streamreach.reach.layout import MODEL, layout_of, state_at
from streamreach.reach.task import Task, Trace
from streamreach.sets import vertices
from streamreach.sets.rounding import Floats, Ints, gamma
from streamreach.sets.vertices import Walk

WORTH = 1e-4  # a block with less than this share of a bound is left to its box


class Solvers(NamedTuple):
    walks: Walk  # stacked: a loaded problem for each block and sign, so that each solve starts from a like one
    cube: Floats
    objective: Floats


@leaf
def _walk(solvers: Solvers, at: int) -> Walk:
    stack = solvers.walks
    return Walk(stack.table[at], stack.basis[at], stack.names[at], stack.counters[at])


@leaf
def _load_all(models: Models, solvers: Solvers) -> None:
    for at in range(2 * len(models.counts)):
        slabs = models.slabs[at // 2, : models.rows[at // 2]["axes"] + 2]
        vertices.load(_walk(solvers, at), slabs, models.counts[at // 2], solvers.cube)


@kernel
def solvers_of(models: Models) -> Solvers:
    d = models.slabs.shape[1] - 2
    solvers = Solvers(vertices.walks(2 * len(models.counts), d, models.slabs.shape[2]), np.empty((2, d)), np.empty(d))
    for k in range(d):
        solvers.cube[0, k], solvers.cube[1, k] = -1.0, 1.0
    _load_all(models, solvers)
    return solvers


@leaf
def upper(models: Models, solvers: Solvers, row: Floats, even: Ints, sign: float) -> float:
    """Return a guaranteed upper bound on sign * row."""
    objective, first, total, size = solvers.objective, MODEL, 0.0, 0.0
    for k in range(1, len(row)):
        size += abs(row[k])
    for block in range(len(models.counts)):
        axes, bound = models.rows[block]["axes"], 0.0
        for k in range(axes):
            objective[k] = sign * row[first + k]
            bound += abs(objective[k])
        if bound > WORTH * size:
            walk, slabs = _walk(solvers, 2 * block + (sign > 0)), models.slabs[block, : axes + 2]
            better = vertices.maximise(walk, slabs, solvers.cube, objective, -np.inf)
            bound = better if -bound <= better < bound else bound
        first, total = first + axes, total + bound
    for k in range(first, len(row)):
        total += max(sign * row[k], 0.0) if even[k] else abs(row[k])
    return sign * row[0] + (total + gamma(len(row) + len(objective)) * size + gamma(0) * abs(row[0]))


@leaf
def narrow(box: Floats, step: int, state: int, sign: float, bound: float) -> None:
    """Take in an upper bound on sign * state."""
    if sign > 0 and bound < box[1, step, state]:
        box[1, step, state] = bound
    elif sign < 0 and -bound > box[0, step, state]:
        box[0, step, state] = -bound


@leaf
def _narrow_all(task: Task, solvers: Solvers, trace: Trace, depth: int) -> None:
    layout = layout_of(task)
    for state in range(len(task.models.rows)):
        for step in range(min(trace.steps, depth)):
            for sign in (-1.0, 1.0):
                bound = upper(task.models, solvers, trace.values[state_at(layout, step, state)], trace.even, sign)
                narrow(trace.box, step, state, sign, bound)


@kernel
def solvers_for(handle: Handle[Task]) -> Handle[Solvers]:
    return Handle(solvers_of(handle.record.models))


@kernel
def over_facets(handle: Handle[Task], solvers: Handle[Solvers], trace: Trace, depth: int) -> None:
    """Narrow the first `depth` boxes by linear programs over the model set. Each starts where the last ended."""
    _narrow_all(handle.record, solvers.record, trace, depth)
