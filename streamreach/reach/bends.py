"""Sets that follow the bend of a nonlinear forecast, made from its slices or pieces when they are asked for.

In a frame y = Y x, the first coordinate is a factor s of its own, and each other one lies between two polynomials in s:
y = (upper + lower) / 2 + (upper - lower) / 2 a, with one more factor a. That is a polynomial zonotope of few terms.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple, overload

import numpy as np

from streamreach.reach import layout as columns
from streamreach.reach.covers import Cover, Family
from streamreach.reach.envelopes import Pieces, envelope
from streamreach.reach.excess import PRODUCTS, REMAINDERS, SPREAD, parts_of
from streamreach.reach.predictor import Job
from streamreach.reach.slicing import Slicing
from streamreach.reach.splitting import Split
from streamreach.reach.task import Trace
from streamreach.reach.tube import Term, Tube
from streamreach.sets.cpz import CPZ
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import TINY, Floats, gamma, inverse_defect, middle


class Effort(NamedTuple):
    slices: tuple[int, ...]  # along each direction
    degrees: tuple[int, int]  # of the polynomials in the plane that bends most, and of the others


EFFORTS = {"fast": Effort((8,), (6, 2)), "tight": Effort((28, 8), (10, 3))}
BENT = 0.08  # of a state's width: below that, products and remainders are not worth slicing for
WORTH = 0.9  # the share of the plain set's area under which the bent one is published
FANS = np.radians([0, -15, 15, -35, 35, -60, 60, -80, 80]), np.radians([0, -45, 45])  # of lines about a piece's slope


def _frame(family: Family, bend: Floats, widths: Floats) -> Floats:
    """Y. In the plane of the two states that bend most, its first row points along the slices, the second across."""
    way = (family.boxes[-1] - family.boxes[0]).sum(axis=0) / widths
    order = np.argsort(-(np.maximum(bend - BENT / 4, 0) + 1e-3 * np.abs(way) / (np.abs(way).max() + 1e-300)))
    frame, angle = np.eye(len(widths))[order], np.arctan2(way[order[1]], way[order[0]])
    frame[:2] = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ frame[:2]
    return frame / widths


def _lines(family: Family, frame: Floats, fan: Floats, owners: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each piece's span of the first coordinate, and the slopes and heights of lines above `owners` @ y."""
    rows, way = family.rows, family.ways @ frame.T
    angles = np.arctan(way @ owners.T / (way[:, :1] + 1e-9 * np.abs(way).sum(axis=1, keepdims=True) + 1e-300))
    slopes = np.tan((angles.clip(-1.2, 1.2) + fan).clip(-1.53, 1.53))
    normals = np.empty((len(rows), 2 + len(fan), len(frame)))
    normals[:, 0], normals[:, 1], normals[:, 2:] = -frame[0], frame[0], owners @ frame - slopes[..., None] * frame[0]
    found, sizes = family.supports(normals), np.abs(frame) @ np.abs(family.boxes).max(axis=(0, 1))
    return (
        found[:, :2] * [-1, 1],
        slopes,
        found[:, 2:] + gamma(2) * (np.abs(owners) @ sizes + np.abs(slopes) * sizes[0]),
    )


@cache
def _outline(n: int, degrees: tuple[int, int]) -> tuple[Floats, Floats, list[tuple[slice, int]], list[Term]]:
    """Return the angle and the signed coordinate of every line; the lines and the degree of each
    envelope; the terms.
    """
    fans, envelopes = list[float](), []
    owners: list[Floats] = []
    terms: list[Term] = [[0] * power for power in range(1, degrees[0] + 1)]
    for coordinate in range(1, n):
        fan, degree = FANS[coordinate > 1], degrees[coordinate > 1]
        terms += [[0] * power + [coordinate] for power in range(degree + 1)]
        for sign in (1, -1):
            envelopes.append((slice(len(fans), len(fans) + len(fan)), degree))
            fans, owners = [*fans, *fan], [*owners, *[sign * np.eye(n)[coordinate]] * len(fan)]
    return np.array(fans), np.array(owners), envelopes, [*terms, *([n + state] for state in range(n))]


def _coefficients(families: list[Family], frame: Floats, degrees: tuple[int, int]) -> Floats:
    """Return the coefficients of y, on the constant and the terms of `_outline`, but for the last n."""
    n = len(frame)
    fan, owners, envelopes, terms = _outline(n, degrees)
    parts = [_lines(family, frame, fan, owners) for family in families]
    spans, slopes, heights = map(np.concatenate, zip(*parts, strict=True))
    firsts = np.cumsum([0, *(len(family.rows) for family in families)])
    center, radius = middle(max(part[0][:, 0].min() for part in parts), min(part[0][:, 1].max() for part in parts))
    curves = [
        envelope(Pieces(spans, slopes[:, lines].copy(), heights[:, lines].copy(), firsts), center, radius, degree)
        for lines, degree in envelopes
    ]
    found, column = np.zeros((n, 1 + len(terms) - n)), 1 + degrees[0]
    found[0, :2] = center, radius
    for coordinate, (upper, below) in enumerate(zip(curves[::2], curves[1::2], strict=True), 1):
        found[coordinate, : len(upper)] = (upper - below) / 2
        found[coordinate, column : column + len(upper)] = (upper + below) / 2
        column += len(upper)
    return found


def _area(generators: Floats) -> float:
    """Return the area of a zonotope in the plane."""
    upward = generators * np.where(generators[1] < 0, -1, 1)
    x, y = upward[:, np.argsort(np.arctan2(upward[1], upward[0]))]
    return float(4 * abs(np.cumsum(x) @ y - np.cumsum(y) @ x))


class Bent(Sequence[CPZ]):
    """A step keeps its plain set where that is about as good: it is exact in linear terms, and tied to the others."""

    def __init__(self, plain: Tube, covers: list[Cover], past: int, bends: Floats, model: int, effort: str) -> None:
        """The covers begin `past` steps before the plain sets, whose first `model` factors are the model's.

        `bends` tells for each step and state the share of the width that products and remainders make.
        """
        self._plain, self._covers, self._past, self._bends = plain, covers, past, bends
        self._model, self._effort = model, EFFORTS[effort]
        self._forms: dict[int, Floats | None] = {}
        self._made: dict[int, CPZ] = {}

    def __len__(self) -> int:
        return len(self._plain)

    def __repr__(self) -> str:
        return repr(self._plain)

    def _form(self, step: int) -> Floats | None:
        if step not in self._forms:
            with np.errstate(all="ignore"):
                self._forms[step] = self._new_form(step)
        return self._forms[step]

    def _new_form(self, step: int) -> Floats | None:
        """Return the coefficients of a step's bent set; None if the plain one is to stay."""
        box = self._plain.box[:, step]
        if step + 1 < len(self) and not self._bends[step].max() > BENT:
            return None
        families = self._families(step)
        if not families or not (box[1] > box[0]).all():
            return None
        rows = self._plain.rows(step)
        frame = _frame(families[0], self._bends[-1], box[1] - box[0])
        plain = Family.of_zonotopes(rows[None].copy(), box[None].copy(), np.zeros((1, len(rows))))
        y = _coefficients([*families, plain], frame, self._effort.degrees)
        degree = self._effort.degrees[0]
        area = 4 * y[0, 1] * (y[1, 1 + degree : 2 + 2 * degree : 2] / np.arange(1, degree + 2, 2)).sum()
        if not abs(area) < WORTH * _area(frame[:2] @ rows[:, 1:] * self._shares[: rows.shape[1] - 1]):
            return None
        back = np.linalg.inv(frame)
        slack = inverse_defect(back, frame) @ np.abs(box).max(axis=0)
        slack += gamma(len(frame) + 4) * np.abs(back) @ np.abs(y).sum(axis=1)
        form = np.hstack([back @ y, np.diag(slack * (1 + gamma(y.size)))])
        return form if np.isfinite(form).all() else None

    @cached_property
    def _shares(self) -> Floats:
        """Return how much each plain term counts.

        Products and the model's constraints make a set smaller than its terms.
        """
        shares = np.array([len(term) == 1 for term in self._plain.terms[1:]], float)
        shares[: self._model] = 0.5
        return shares

    def _families(self, step: int) -> list[Family]:
        return [family for cover in self._covers for family in cover.at(self._past + step)]

    def _tube(self, steps: Sequence[int]) -> Tube:
        """Each bent step has factors of its own, after those of the plain steps."""
        plain, n = self._plain, self._plain.box.shape[2]
        forms = [self._form(step) for step in steps]
        kept = max((plain.widths[step] for step, form in zip(steps, forms, strict=True) if form is None), default=1)
        terms, factors, values = plain.terms[:kept], plain.factors * (kept > 1), []
        for step, form in zip(steps, forms, strict=True):
            if form is None:
                values.append(plain.rows(step))
                continue
            values.append(np.hstack([form[:, :1], np.zeros((n, len(terms) - 1)), form[:, 1:]]))
            terms += [[factors + factor for factor in term] for term in _outline(n, self._effort.degrees)[3]]
            factors += 2 * n
        widths, flat = [value.shape[1] for value in values], np.concatenate([value.ravel() for value in values])
        return Tube(factors, terms, widths, flat, plain.constraints * (kept > 1), plain.box[:, list(steps)])

    @cached_property
    def whole(self) -> Tube:
        """Return all steps, as they are sent."""
        return (
            self._tube(range(len(self)))
            if any(self._form(step) is not None for step in range(len(self)))
            else self._plain
        )

    @overload
    def __getitem__(self, step: int) -> CPZ: ...
    @overload
    def __getitem__(self, step: slice) -> list[CPZ]: ...
    def __getitem__(self, step: int | slice) -> CPZ | list[CPZ]:
        if isinstance(step, slice):
            return [self[j] for j in range(len(self))[step]]
        step = range(len(self))[step]
        if self._form(step) is None:
            return self._plain[step]
        if step not in self._made:
            self._made[step] = self._tube([step])[0]
        return self._made[step]

    def clears(self, step: int, region: Polytope, keep_out: bool, cells: int) -> bool:
        """The slices and pieces come first. The plain set may still know better, as its products are exact."""
        if any(family.clears(region, keep_out) for family in self._families(step)):
            return True
        return self._plain.clears(step, region, keep_out, cells)


def bent(job: Job, trace: Trace, plain: Tube, effort: str, split: Split | None = None) -> Bent | Tube:
    """Return the sets of a forecast that has not overflowed as a whole. The job has arrays of its own."""
    task, past = job.task.record, trace.steps - len(plain)
    if trace.steps < task.course.steps or len(task.models.rows) < 2:
        return plain
    with np.errstate(all="ignore"):
        parts = parts_of(job.task.handle, trace)[:, past:]
        bends = np.nan_to_num((parts[PRODUCTS] + parts[REMAINDERS]) / parts[SPREAD])
    covers: list[Cover] = [split.cover] if split else []
    if bends[-1].max() > BENT and not (split and isinstance(split.cover, Slicing)):
        outer = trace.box.copy()
        outer[:, past:] = plain.box
        covers.append(Slicing(task, outer, bends[-1], EFFORTS[effort].slices, trace.steps))
    return Bent(plain, covers, past, bends, columns.layout_of(task).model, effort) if covers else plain


def from_pieces(split: Split, box: Floats, effort: str) -> Bent | Tube:
    """Return the sets of a forecast of which only the pieces are known. `box` holds its last steps."""
    plain = Tube.of_boxes(box)
    if box.shape[2] < 2 or not len(plain):
        return plain
    bends = np.tile(1 + split.bend / (split.bend.max() + TINY), (len(plain), 1))
    return Bent(plain, [split.cover], split.box.shape[1] - box.shape[1], bends, 0, effort)
