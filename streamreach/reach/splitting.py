"""Split a forecast whose remainders feed themselves, and enclose the pieces.

A step's remainder grows with the square of the set's width, so half a set has a quarter of it. The method is that of
Althoff, Stursberg and Buss, "Reachability Analysis of Nonlinear Systems with Uncertain Parameters using Conservative
Linearization", but the cuts are made in the factors, and each piece is carried from the start.

- Where the start set makes most of the width, the worst piece is halved along one of its factors, again and again.
- Where inputs make most of it, no single factor matters. The forecast is then cut into slices, as in slicing.py.

The pieces cover all factors, so each step's state lies in one of them. The result is cut to the unsplit boxes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamreach.reach.covers import Cover, Pieces
from streamreach.reach.excess import PRODUCTS, REMAINDERS, SPREAD, drivers_of, parts_of
from streamreach.reach.predictor import Job, Predictor, Shape, box_around, box_within
from streamreach.reach.slicing import Slicing, curved_uses
from streamreach.reach.task import Terms, Trace
from streamreach.sets.rounding import TINY, Floats, gamma

PIECES = 16  # The budget, unless the config has another.
# A forecast's excess is the largest share of a box that is owed to remainders.
HALVED = 0.15  # From this excess on, the start is halved,
SLICED = 0.3  # and from this on, slices are worth their cost.
SETTLED = 0.05  # A piece with less excess stays whole.
SWAMPED = 0.5  # A step with more says little of the true set.
SPENT = 0.75  # If a piece has more when the budget is spent, the forecast says so.


class Piece(NamedTuple):
    job: Job
    box: Floats
    steps: int  # Before it overflows.
    undefined: int
    excess: float
    depth: int  # How often it has been halved.


class Advice(NamedTuple):
    """What a piece's trace says about where to cut."""

    sane: int  # The steps before remainders swamp it, and at least one.
    bend: Floats  # For each state after those steps, the share of its width that products and remainders make.
    column: int | None  # The column of the start to halve; None if the inputs matter more.


class Split(NamedTuple):
    box: Floats
    steps: int
    undefined: int
    cover: Cover
    bend: Floats
    spent: bool  # Whether the budget was too small.


def halves(start: Terms, column: int) -> tuple[list[Terms], Floats]:
    """Return two sets that cover this one, and for each row a bound on their rounding error.

    A column's monomial lies in [-1, 1], or in [0, 1] if it is even. Each half gets a factor for half of that range.
    """
    center, generator = start.coefficients[:, 0], start.coefficients[:, column]
    shifts, share = ((0.25, 0.75), 0.25) if start.even[column] else ((-0.5, 0.5), 0.5)
    even, found = start.even.copy(), []
    even[column] = 0
    for shift in shifts:
        coefficients = start.coefficients.copy()
        coefficients[:, 0], coefficients[:, column] = center + shift * generator, share * generator
        found.append(Terms(coefficients, even))
    return found, (gamma(0) * (np.abs(center) + np.abs(generator)) + TINY) * (generator != 0)


def _excesses(parts: Floats, trace: Trace) -> Floats:
    """Return the excess at each step before an overflow. A box that is narrower than its row has less."""
    radii = (trace.box[1, : trace.steps] - trace.box[0, : trace.steps]) / 2
    return (1 - (parts[SPREAD] - parts[REMAINDERS]) / (radii + TINY)).max(axis=1)


class Splitter:
    def __init__(self, predictor: Predictor, budget: int) -> None:
        """It makes at most `budget` pieces, in under twice as many runs; or twice as many slices."""
        self._predictor, self.budget = predictor, budget

    def _piece(self, job: Job, trace: Trace, depth: int) -> tuple[Piece, Floats]:
        parts = parts_of(job.task.handle, trace)
        excess = _excesses(parts, trace).max() if trace.steps == trace.box.shape[1] else 1.0
        return Piece(job, trace.box, trace.steps, trace.undefined, float(excess), depth), parts

    def _advice(self, job: Job, trace: Trace, parts: Floats) -> Advice:
        task, n = job.task.record, parts.shape[2]
        if not trace.steps:  # The start itself leaves a function's domain, so its longest column is halved.
            sizes = np.abs(task.start.coefficients[:, 1:])
            shares = (sizes / (sizes.sum(axis=1, keepdims=True) + TINY)).sum(axis=0)
            return Advice(1, np.ones(n), 1 + int(shares.argmax()) if shares.any() else None)
        sane = max(int(np.argmax(np.append(_excesses(parts, trace) > SWAMPED, True))), 1)
        spreads = parts[SPREAD, :sane]
        sums = drivers_of(job.task.handle, trace, curved_uses(task) / spreads)
        bend = (parts[PRODUCTS, sane - 1] + parts[REMAINDERS, sane - 1]) / spreads[-1]
        return Advice(sane, bend, 1 + int(sums[:-1].argmax()) if sums[:-1].sum() > sums[-1] else None)

    def _halved(self, job: Job, column: int) -> list[Job]:
        task, n = job.task.record, len(job.task.record.models.rows)
        starts, errors = halves(task.start, column)
        blur = task.course.blur.copy()
        blur[:n] = (blur[:n] + errors.reshape(-1, n).max(axis=0)) * (1 + gamma(0))
        course = task.course._replace(blur=blur)
        return [
            self._predictor.changed(job._replace(start=Shape.apart(start)), task._replace(start=start, course=course))
            for start in starts
        ]

    def _refined(self, found: list[tuple[Piece, Advice]]) -> list[Piece]:
        """Halve the worst piece until all are settled or the budget is spent. A larger piece counts as worse."""

        def urgency(at: int) -> float:
            piece = found[at][0]
            return piece.excess / (1 - piece.excess + 1e-3) * 0.8**piece.depth

        while len(found) < self.budget:
            unsettled = [at for at, (piece, advice) in enumerate(found) if piece.excess > SETTLED and advice.column]
            if not unsettled:
                break
            parent, advice = found.pop(max(unsettled, key=urgency))
            assert advice.column
            for job in self._halved(parent.job, advice.column):
                trace = self._predictor.trace(job, pinned=False)
                piece, parts = self._piece(job, trace, parent.depth + 1)
                piece = piece._replace(box=box_within(piece.box, parent.box), steps=max(piece.steps, parent.steps))
                found.append((piece, self._advice(job, trace, parts)))
        return [piece for piece, _ in found]

    def _sliced(self, whole: Piece, advice: Advice) -> Split:
        counts = 3 * self.budget // 2, self.budget // 2
        slicing = Slicing(whole.job.task.record, whole.box, advice.bend, counts, advice.sane)
        box = box_within(slicing.boxes(), whole.box)
        steps = box.shape[1] if np.isfinite(box).all() else whole.steps
        return Split(box, steps, whole.undefined if steps < box.shape[1] else -1, slicing, advice.bend, False)

    def judged(self, job: Job, trace: Trace, is_alone: bool) -> list[tuple[Piece, Advice]]:
        """Return a forecast as a piece with its advice; or nothing if it is the only one, and needs no split."""
        with np.errstate(all="ignore"):
            piece, parts = self._piece(job, trace, 0)
            if is_alone and not piece.excess > HALVED:
                return []
            return [(piece._replace(job=self._predictor.detached(job)), self._advice(job, trace, parts))]

    def tried(self, jobs: Sequence[Job]) -> list[tuple[Piece, Advice]]:
        """Run and judge these jobs, one at a time."""
        return [found for job in jobs for found in self.judged(job, self._predictor.trace(job), len(jobs) == 1)]

    def _pieces(self, judged: list[tuple[Piece, Advice]]) -> list[Piece]:
        needed = any(piece.excess > HALVED for piece, _ in judged)
        return self._refined(list(judged)) if needed else [piece for piece, _ in judged]

    def split(self, judged: list[tuple[Piece, Advice]]) -> Split | None:
        """Enclose the union of these forecasts; or return None if no split is needed."""
        if not judged:
            return None
        with np.errstate(all="ignore"):
            pieces, advice = self._pieces(judged), max(judged, key=lambda found: found[0].excess)[1]
            if len(pieces) == 1:
                return self._sliced(pieces[0], advice) if pieces[0].excess > SLICED and self.budget > 1 else None
        first = min(pieces, key=lambda piece: piece.steps)
        box = box_around([piece.box for piece in pieces])
        cover = Pieces(self._predictor, [piece.job for piece in pieces], [piece.box for piece in pieces])
        spent = len(pieces) >= self.budget and max(piece.excess for piece in pieces) > SPENT
        return Split(box, first.steps, first.undefined if first.steps < box.shape[1] else -1, cover, advice.bend, spent)

    def jobs(self, jobs: Sequence[Job]) -> list[Job]:
        """Return a job for each piece into which these would be split."""
        with np.errstate(all="ignore"):
            return [piece.job for piece in self._pieces(self.tried(jobs))] or list(jobs)
