"""The records that the compiled forecast takes and returns."""

from typing import NamedTuple

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.models import Models
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.graph import Graph


class Terms(NamedTuple):
    """A set without its constraints: the centre in column 0, then the generators."""

    coefficients: Floats
    even: Ints  # 1 for the columns whose monomial cannot be negative


class Course(NamedTuple):
    """What is known of the signals, and what drives the plant. Time counts samples, and is zero at the present one."""

    known: Floats  # the signals at time t are in row now + t: states up to the present, and inputs or NaN for any
    now: int
    steps: int  # applications of the model
    stride: int  # samples that one application covers
    blur: Floats  # for each signal, how far off `known` may be
    offsets: Floats  # the noise's centre at each step; the last row stands for all later ones
    slop: Floats  # how far off the offsets may be
    fresh: Floats  # the noise's radius along the columns of mix


class Task(NamedTuple):
    graph: Graph
    models: Models
    start: Terms  # added to the known states; row lag * n + i is for state i, `lag` samples ago
    inputs: Terms  # a row for each input; or such rows for each time in turn, where the set changes
    noise: Terms  # what `fresh` does not cover; its centre is not used
    course: Course
    keep: int  # terms a step whose products stay exact


class Trace(NamedTuple):
    values: Floats  # for each step in turn, n rows of coefficients; see layout.py
    pairs: Ints  # (columns, 2): for a product, the columns multiplied; else zeros
    even: Ints
    box: Floats  # (2, steps, n); infinite from the step that overflows, or leaves a function's domain
    steps: int  # before that
    undefined: int  # the node that may have left its domain, or -1


@kernel
def hold(task: Task) -> Handle[Task]:
    return Handle(task)


@leaf
def inputs_at(task: Task, time: int) -> Terms:
    count, rows = task.course.known.shape[1] - len(task.models.rows), task.inputs.coefficients
    first = min(max(time, 0) * count, len(rows) - count)
    return Terms(rows[first : first + count], task.inputs.even)
