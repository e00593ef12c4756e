"""Runs the compiled forecast for one model, and lays its result out as sets."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from streamreach.compiling.handles import Handle, Held
from streamreach.compiling.jit import leaf
from streamreach.learning.models import Models, ModelSet
from streamreach.learning.problem import Problem
from streamreach.reach import layout as columns
from streamreach.reach.facets import Solvers, over_facets, solvers_for
from streamreach.reach.images import by_intervals
from streamreach.reach.layout import Layout
from streamreach.reach.propagation import propagate, roughly
from streamreach.reach.task import Course, Task, Terms, Trace, hold
from streamreach.reach.tightening import second_order
from streamreach.reach.tube import Constraint, Term, Tube, listed
from streamreach.sets import monomials as mono
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats
from streamreach.terms.graph import with_free_curves, with_sole_uses

NO_TERMS = np.zeros(0), np.zeros((0, 2), np.int64), np.zeros(0, np.int64)
MANY = 200  # coefficients, from which the model's factors take most of a forecast's time
BOXED = 0.06  # the share of a last box that may stand for those factors, boxed. It is then about half that wider
RELOAD = 256  # forecasts
SECOND_ORDER_STEPS = 32  # that pass costs the cube of its depth


@dataclass(frozen=True, eq=False)
class Shape:
    """A set taken apart: numbers for the kernels, and the structure that a tube repeats with factors of its own."""

    numbers: Terms
    factors: int = 0
    terms: list[Term] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)

    @property
    def is_box(self) -> bool:
        used = self.numbers.coefficients[:, 1:] != 0
        plain = not self.constraints and len(self.terms) == self.factors == sum(map(len, self.terms))
        return bool(plain and used.sum(axis=0).max(initial=0) <= 1 and used.sum(axis=1).max(initial=0) <= 1)

    @classmethod
    def apart(cls, numbers: Terms) -> Self:
        """Return the set in which each column has a factor of its own."""
        terms = [[factor] * (1 + even) for factor, even in enumerate(numbers.even[1:].tolist())]
        return cls(numbers, len(terms), terms)

    @classmethod
    def of(cls, region: CPZ | None) -> Self:
        if region is None:
            return cls(Terms(np.zeros((0, 1)), np.zeros(1, np.int64)))
        points, constraints, ids = region._body
        even = mono.is_even(points.monomials).astype(np.int64)
        even[0] = 0
        limits = [
            Constraint(listed(rows.monomials[1:], ids), rows.coefficients[1:].T.ravel(), *[-rows.coefficients[0]] * 2)
            for rows in constraints
        ]
        return cls(Terms(points.coefficients.T.copy(), even), len(ids), listed(points.monomials[1:], ids), limits)


class Warm:
    """A job's solvers, which are loaded anew now and then, as rounding errors gather in them. A copy starts cold."""

    def __init__(self) -> None:
        self._solvers: Handle[Solvers] | None = None
        self._uses = 0

    def __call__(self, task: Handle[Task]) -> Handle[Solvers]:
        self._uses += 1
        if self._solvers is None or self._uses % RELOAD == 0:
            self._solvers = solvers_for(task)
        return self._solvers

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Warm, ()


class Job(NamedTuple):
    """A forecast that is ready to run, as often as wanted, on whatever its course's `known` holds then."""

    models: ModelSet
    task: Held[Task]
    start: Shape
    noise: Shape
    solvers: Warm
    twin: Held[Task] | None  # The same task with the graph of `with_free_curves`, if that differs.


class Skeleton(NamedTuple):
    """Of a tube: the number of factors, the terms but for products, the constraints but for the model's, the widths."""

    factors: int
    terms: list[Term]
    constraints: list[Constraint]
    widths: list[int]


class Predictor:
    def __init__(self, problem: Problem, inputs: CPZ | None, effort: str, keep: int) -> None:
        """`effort` is "plain", "fast", "facets" or "tight"; the products of `keep` terms a step stay exact."""
        self._problem, self._effort, self._keep = problem, effort, keep if problem.basis.curved else 0
        self._graph, self._inputs = problem.basis.graph, Shape.of(inputs)
        picks, signals = (
            problem.basis.picks[problem.term_mask.any(axis=0)],
            range(problem.states, len(problem.basis.signals)),
        )
        if effort != "plain" and self._inputs.is_box:
            self._graph = with_sole_uses(self._graph, picks, signals)
        self._twin_graph = None if effort == "plain" else with_free_curves(self._graph, picks, signals)
        self._blur, self._slop = problem.grain[: len(problem.basis.signals)].copy(), np.zeros(problem.states)
        # With sensor noise the model's box stays far wider than its polytope, so even a fast forecast needs that.
        self._depth = {"plain": 0, "fast": int(problem.sensor.any() and problem.theta is None)}.get(effort, 1 << 30)
        self._needs_values = bool(self._depth or problem.basis.lag)
        self.large = bool(problem.term_mask.sum() >= MANY and problem.basis.total and not self._needs_values)
        self._noises: dict[CPZ, tuple[Shape, Floats]] = {}
        self._skeletons: dict[tuple[Shape, Shape, int, int], Skeleton] = {}

    def size(self, start: Shape, steps: int) -> int:
        """Return how many numbers the kernels hold for one forecast."""
        problem, products = self._problem, self._keep * (self._keep + 1) // 2
        counts = (
            len(start.terms),
            len(self._inputs.terms),
            problem.step,
            products,
            problem.noise.terms.generators.shape[1],
        )
        layout = Layout(int(problem.term_mask.sum()), *counts, problem.states)
        return columns.values_before(layout, steps) + len(self._graph.nodes) * columns.width_before(layout, steps)

    def job(
        self, models: ModelSet, start: Shape, known: Floats, now: int, steps: int, inputs: Floats | None = None
    ) -> Job:
        """`known` and `now` are as in a Course. `inputs` replaces the input set's coefficients, for each time."""
        terms = models.noise.terms
        if terms not in self._noises:
            self._noises[terms] = Shape.of(terms), terms.center[None].copy()
        noise, offsets = self._noises[terms]
        course = Course(known, now, steps, self._problem.step, self._blur, offsets, self._slop, models.fresh)
        free = self._inputs.numbers if inputs is None else self._inputs.numbers._replace(coefficients=inputs)
        task = Task(self._graph, models.numbers, start.numbers, free, noise.numbers, course, self._keep)
        return Job(models, Held(hold, task), start, noise, Warm(), self._twin(task))

    def _twin(self, task: Task) -> Held[Task] | None:
        return None if self._twin_graph is None else Held(hold, task._replace(graph=self._twin_graph))

    def changed(self, job: Job, task: Task) -> Job:
        """Return the job with another task for the same models."""
        return job._replace(task=Held(hold, task), twin=self._twin(task))

    def detached(self, job: Job) -> Job:
        """Return the job with arrays and solvers of its own, so that any thread may run it later."""
        job = job._replace(solvers=Warm())
        task = job.task.record
        inputs = task.inputs._replace(coefficients=task.inputs.coefficients.copy())
        return self.changed(
            job, task._replace(inputs=inputs, course=task.course._replace(known=task.course.known.copy()))
        )

    def trace(self, job: Job, whole: bool = True, pinned: bool = True) -> Trace:
        """Run a job. Unless `whole`, the trace may lack its values; unless `pinned`, no second-order pass is made."""
        task = job.task.handle
        trace, solvers = self._propagated(job, task, whole)
        if job.twin and np.isnan(job.task.record.course.known[-1, -1]):
            other = self._propagated(job, job.twin.handle, False)[0].box[:, : trace.steps]
            box = trace.box[:, : trace.steps]
            box[:] = box_within(box, other)
        if self._effort == "tight":
            if pinned:
                second_order(task, solvers, trace, SECOND_ORDER_STEPS)
            if self._keep:
                by_intervals(task, trace)
        return trace

    def _propagated(self, job: Job, task: Handle[Task], whole: bool) -> tuple[Trace, Any]:
        box, steps, undefined, terms = propagate(task, whole or self._needs_values)
        values, pairs, even = terms or NO_TERMS
        trace, solvers = Trace(values, pairs, even, box, steps, undefined), None
        if self._depth:
            solvers = job.solvers(task)
            over_facets(task, solvers, trace, self._depth)
        return trace, solvers

    def rough(self, job: Job) -> Trace | None:
        """Return a large model's trace without values, at a fraction of the cost, if its boxes are nearly as narrow."""
        if not self.large or job.twin:
            return None
        box, lost = roughly(job.task.handle)
        return Trace(*NO_TERMS, box, box.shape[1], -1) if lost <= BOXED else None

    def _skeleton(self, job: Job) -> Skeleton:
        layout, steps = columns.layout_of(job.task.record), job.task.record.course.steps
        count, constraints = layout.model, []
        terms: list[Term] = [[] for _ in range(columns.width_before(layout, steps))]
        terms[columns.MODEL : columns.start_at(layout)] = ([factor] for factor in range(count))
        fresh = Shape(job.start.numbers, layout.fresh, [[i] for i in range(layout.fresh)])
        placed = [(columns.start_at(layout), job.start)]
        for step in range(steps):
            placed += [(columns.input_at(layout, step), self._inputs), (columns.noise_at(layout, step), job.noise)]
            placed.append((columns.fresh_at(layout, step), fresh))
        for first, shape in placed:
            terms[first : first + len(shape.terms)] = _shifted(shape.terms, count)
            constraints += [limits._replace(terms=_shifted(limits.terms, count)) for limits in shape.constraints]
            count += shape.factors
        return Skeleton(count, terms, constraints, [columns.width_before(layout, step + 1) for step in range(steps)])

    def tube(self, facets: list[Constraint], job: Job, trace: Trace, box: Floats) -> Tube:
        """Return the last steps of a one-step model's trace, as many as `box` has."""
        steps = trace.box.shape[1]
        key = job.start, job.noise, len(trace.even), steps
        if key not in self._skeletons:
            if len(self._skeletons) > 64:
                self._skeletons.clear()
            self._skeletons[key] = self._skeleton(job)
        factors, terms, constraints, widths = self._skeletons[key]
        if self._keep:
            terms, products = terms.copy(), trace.pairs[:, 0].nonzero()[0]
            for column, (first, second) in zip(products.tolist(), trace.pairs[products].tolist(), strict=True):
                terms[column] = terms[first] + terms[second]
        past = steps - box.shape[1]
        values = trace.values[box.shape[2] * sum(widths[:past]) :]
        return Tube(factors, terms, widths[past : trace.steps], values, facets + constraints, box)


def box_around(boxes: list[Floats]) -> Floats:
    if len(boxes) == 1:
        return boxes[0]
    return np.array([np.min(boxes, axis=0)[0], np.max(boxes, axis=0)[1]])


def box_within(box: Floats, outer: Floats) -> Floats:
    """Cut boxes to others that hold the same states. A side for which they share no point stays as it is."""
    cut = np.array([np.maximum(box[0], outer[0]), np.minimum(box[1], outer[1])])
    return np.where(cut[0] <= cut[1], cut, box)


@leaf
def cut_step(box: Floats, step: int, other: Floats) -> bool:
    """Cut a step of a box to the only step of another, unless they have no point in common."""
    for i in range(box.shape[2]):
        if other[0, 0, i] > box[1, step, i] or other[1, 0, i] < box[0, step, i]:
            return False
    for i in range(box.shape[2]):
        box[0, step, i], box[1, step, i] = max(box[0, step, i], other[0, 0, i]), min(box[1, step, i], other[1, 0, i])
    return True


def _shifted(terms: list[Term], offset: int) -> list[Term]:
    return [[factor + offset for factor in term] for term in terms]


def facets_of(models: Models) -> list[Constraint]:
    """Return the model set's slabs, as constraints on the first factors of a tube."""
    blocks = zip(models.rows[["first", "axes"]].tolist(), models.slabs, models.counts.tolist(), strict=False)
    return [
        Constraint([[first + k] for k in range(d)], slabs[:d, :count].T.ravel(), slabs[d, :count], slabs[d + 1, :count])
        for (first, d), slabs, count in blocks
        if count
    ]
