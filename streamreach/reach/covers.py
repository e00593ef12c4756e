"""Families of convex pieces whose union holds a step's state. Bent sets and region checks are made from them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from streamreach.reach import layout as columns
from streamreach.reach.layout import Layout
from streamreach.reach.predictor import Job, Predictor
from streamreach.reach.slices import Direction, supports
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import TINY, Floats, Ints, gamma, inverse_defect, middles

KEPT = 3  # For each state, this many of a piece's generators stay as they are.


class Family(NamedTuple):
    """The pieces at one step, in their order along the set."""

    rows: Floats  # (pieces, states, terms)
    boxes: Floats
    direction: Direction  # Along which they are slices. One without columns leaves all factors free.
    ways: Floats  # (pieces, states): the direction in which each is stretched.

    @classmethod
    def of_zonotopes(cls, rows: Floats, boxes: Floats, ways: Floats) -> "Family":
        return cls(rows, boxes, Direction(np.zeros(0, np.int64), np.zeros(0), np.zeros(len(rows) + 1)), ways)

    def supports(self, normals: Floats) -> Floats:
        """Return guaranteed upper bounds (pieces, normals). The first axis of `normals` is one, or the pieces."""
        return supports(self.rows, self.boxes, self.direction, np.ascontiguousarray(normals))

    def clears(self, region: Polytope, keep_out: bool) -> bool:
        """Return whether all pieces are proved to keep out of a region, or within it."""
        normals, offsets = (-region.A, -region.b) if keep_out else (np.array(region.A), region.b)
        kept = self.supports(normals[None]) < offsets
        return bool((kept.any(axis=1) if keep_out else kept).all())


class Cover(Protocol):
    def at(self, step: int) -> list[Family]:
        """Return the families for a step of the course. Each by itself holds the state."""


def rows_at(layout: Layout, values: Floats, step: int) -> Floats:
    first, width = columns.values_before(layout, step), columns.width_before(layout, step + 1)
    return values[..., first : first + layout.fresh * width].reshape(*values.shape[:-1], layout.fresh, width)


def enclosing_rows(rows: Floats, even: Ints) -> Floats:
    """Return a zonotope of few generators that holds these rows' set: its centre, and then the longest generator first.

    The longest generators stay. The others go into a box along their principal axes, as in Kopetzki, Schürmann and
    Althoff, "Methods for Order Reduction of Zonotopes". The last columns cover the rounding.
    """
    n, is_even = len(rows), even[1 : rows.shape[1]] != 0
    generators = np.hstack([rows[:, 1:] * np.where(is_even, 0.5, 1), np.zeros((n, KEPT * n))])
    center, spreads = rows[:, 0] + generators[:, : len(is_even)] @ is_even, np.abs(generators).sum(axis=1) + TINY
    lengths = np.square(generators / spreads[:, None]).sum(axis=0)
    longest = np.argpartition(-lengths, KEPT * n)[: KEPT * n]
    kept = generators[:, longest[np.argsort(-lengths[longest])]]
    generators[:, longest] = 0
    scaled = generators / spreads[:, None]
    axes = np.linalg.eigh(scaled @ scaled.T)[1]
    frame, inverse = spreads[:, None] * axes, axes.T / spreads
    tolerance = gamma(generators.shape[1] + 2 * n)
    radii = np.abs(inverse @ generators).sum(axis=1) + tolerance * np.abs(inverse) @ spreads
    slack = inverse_defect(frame, inverse) @ spreads + tolerance * (np.abs(frame) @ radii + spreads + np.abs(center))
    return np.column_stack([center, kept, frame * radii, np.diag(slack * (1 + tolerance) + TINY)])


class Pieces:
    """The pieces of a split forecast. Their rows are too many to keep, so they are run again on demand."""

    def __init__(self, predictor: Predictor, jobs: Sequence[Job], boxes: Sequence[Floats]) -> None:
        self._predictor, self._jobs, self._boxes = predictor, jobs, np.array(boxes)

    @cached_property
    def _rows(self) -> Floats:
        """Return the zonotope of each piece at each step. From the step at which a piece overflows, that is its box."""
        count, _, steps, n = self._boxes.shape
        found = np.zeros((count, steps, n, 1 + (KEPT + 2) * n))
        for job, box, rows in zip(self._jobs, self._boxes, found, strict=True):
            trace, layout = self._predictor.trace(job, pinned=False), columns.layout_of(job.task.record)
            for step in range(steps):
                if step < trace.steps and np.abs(given := rows_at(layout, trace.values, step)).max() < 1e100:
                    rows[step] = enclosing_rows(given, trace.even)
                else:
                    center, radius = middles(*box[:, step])
                    rows[step, :, 0], rows[step, :, 1 : 1 + n] = center, np.diag(radius)
        return found

    def at(self, step: int) -> list[Family]:
        with np.errstate(all="ignore"):
            rows, boxes = self._rows[:, step], self._boxes[:, :, step]
            places = (rows[:, :, 0] - rows[:, :, 0].mean(axis=0)) / (boxes[:, 1].max(0) - boxes[:, 0].min(0) + TINY)
        if not (np.isfinite(rows).all() and np.isfinite(places).all()):
            return []
        order = np.argsort(places @ np.linalg.eigh(places.T @ places)[1][:, -1])
        return [Family.of_zonotopes(rows[order], boxes[order], rows[order, :, 1])]
