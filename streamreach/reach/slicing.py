"""One forecast's slices: along which directions to cut, and what the slices say of a step. See slices.py."""

from functools import cached_property, lru_cache

import numpy as np

from streamreach.compiling.handles import Held
from streamreach.compiling.jit import padded
from streamreach.reach import layout as columns
from streamreach.reach.covers import Family, rows_at
from streamreach.reach.layout import Layout
from streamreach.reach.predictor import box_within
from streamreach.reach.slices import Direction, slice_up
from streamreach.reach.task import Task, Terms, hold
from streamreach.sets.rounding import Floats, Ints, gamma

NUMBERS = 1 << 22  # in all slices of a forecast
SLIGHT = 0.03  # of the largest weight: a direction leaves out the factors below that
LOOKS = 12  # most steps whose arguments decide a direction
WHOLE = Direction(np.zeros(0, np.int64), np.zeros(0), np.array([-1.0, 1.0]))


def curved_uses(task: Task) -> Floats:
    """Return for each state how many curved operations depend on it."""
    n = len(task.models.rows)
    return np.bincount(task.graph.variables[:, 1], task.graph.nodes["curved"] @ task.graph.uses, n)[:n]


def _sliceable(task: Task) -> Task:
    """Return the task without products, and with separate factors for the noise."""
    box, nodes = task.models.mix * task.course.fresh, task.graph.nodes.copy()
    noise = Terms(np.hstack([task.noise.coefficients, box]), np.append(task.noise.even, [0] * len(box)))
    course = task.course._replace(
        fresh=0 * task.course.fresh, slop=task.course.slop + gamma(0) * np.abs(box).sum(axis=1)
    )
    nodes["sole"] = 0
    return task._replace(graph=task.graph._replace(nodes=nodes), noise=noise, course=course, keep=0)


@lru_cache(64)
def _places(layout: Layout, steps: int) -> tuple[Ints, Ints, Ints, Floats]:
    """Return the columns that mean the same in every slice, and the steps to look at.

    Then, for the states before those steps, where each of those columns stands among the values, and whether it does.
    """
    every, first = (
        np.arange(columns.start_at(layout), columns.width_before(layout, steps)),
        columns.width_before(layout, 0),
    )
    growth = columns.width_before(layout, 1) - first
    shared = every[(every < first) | ((every - first) % growth < growth - layout.fresh)]
    looks = np.unique(np.linspace(1, steps - 1, LOOKS).round().astype(int)) if steps > 1 else np.zeros(0, int)
    widths = np.array([columns.width_before(layout, step) for step in looks], int)[:, None, None]
    starts = np.array([columns.values_before(layout, step - 1) for step in looks], int)[:, None, None]
    there = shared < widths
    return shared, looks, (starts + widths * np.arange(layout.fresh)[:, None] + shared) * there, there * 1.0


def _principal(rows: Floats) -> list[Floats]:
    """Return the direction in which these rows vary most, if they do."""
    if not rows.any() or not np.isfinite(rows).all():
        return []
    rows = rows / np.abs(rows).max()
    return [np.linalg.eigh(rows @ rows.T.copy())[1][:, -1] @ rows]


class Slicing:
    def __init__(self, task: Task, outer: Floats, bend: Floats, counts: tuple[int, ...], sane: int) -> None:
        """`outer` are the forecast's boxes, and `counts` the slices along each direction. They are cut on demand.

        The directions are chosen from the first `sane` steps. `bend` is each state's curved share after those.
        """
        self._task, self._outer, self._bend, self._counts = _sliceable(task), outer, bend, counts
        self._sane = sane
        self._layout = columns.layout_of(self._task)

    def _directions(self, whole: Floats) -> tuple[Ints, list[Floats]]:
        """First that which moves the curved terms' arguments most, each step by how much its remainders matter at the
        end; then that which moves the last state most.
        """
        task, layout, steps = self._task, self._layout, self._sane
        (shared, looks, places, there), n = _places(layout, steps), layout.fresh
        last = (
            rows_at(layout, whole, steps - 1)
            * (self._bend / (self._outer[1, steps - 1] - self._outer[0, steps - 1] + 1e-300))[:, None]
        )
        matters = np.abs(last[:, columns.width_before(layout, 0) :]).sum(axis=0).reshape(steps, -1)[:, -n:].sum(axis=1)
        uses = curved_uses(task)
        arguments = (whole[places] * there)[:, uses > 0]
        arguments *= (np.sqrt(matters[looks, None]) * uses[uses > 0] / (np.abs(arguments).sum(axis=2) + 1e-300))[
            ..., None
        ]
        found = _principal(arguments.reshape(-1, len(shared)))
        return shared, found + (_principal(last[:, shared]) if len(found) < len(self._counts) else [])

    @cached_property
    def _cuts(self) -> list[tuple[Floats, Floats, Direction]]:
        held = Held(hold, self._task)
        found: list[tuple[Floats, Floats, Direction]] = []
        first = Held(hold, self._task._replace(course=self._task.course._replace(steps=self._sane)))
        values, _, bounded = slice_up(first.handle, self._outer, WHOLE)
        if not (bounded and np.isfinite(self._outer[:, : self._sane]).all()):
            return []
        with np.errstate(all="ignore"):
            shared, directions = self._directions(values[0])
        left = NUMBERS // (columns.values_before(self._layout, self._task.course.steps) + padded(1))
        for weights, wanted in zip(directions, self._counts, strict=False):
            used, count = np.abs(weights) > SLIGHT * np.abs(weights).max(), min(wanted, left)
            if count < 2:
                break
            weights = weights[used] / np.abs(weights[used]).sum()
            direction = Direction(
                shared[used], weights, (np.arange(count + 1) * (2 / count) - 1) * (1 + gamma(len(weights) + 4))
            )
            values, boxes, bounded = slice_up(held.handle, self._outer, direction)
            found, left = found + [(values, boxes, direction)] * bounded, left - count
        return found

    def at(self, step: int) -> list[Family]:
        families = []
        for values, boxes, direction in self._cuts:
            rows = np.ascontiguousarray(rows_at(self._layout, values, step))
            used = direction.columns < rows.shape[2]
            ways = rows[:, :, direction.columns[used]] @ direction.weights[used]
            families.append(Family(rows, boxes[:, :, step].copy(), direction, ways))
        return families

    def boxes(self) -> Floats:
        """Return the forecast's boxes, cut to the box around each family."""
        box, n = self._outer.copy(), self._layout.fresh
        normals = np.vstack([-np.eye(n), np.eye(n)])[None]
        for step in range(box.shape[1]):
            for family in self.at(step):
                most = family.supports(normals).max(axis=0)
                box[:, step] = box_within(box[:, step], np.array([-most[:n], most[n:]]))
        return box
