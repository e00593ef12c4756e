"""One reading's latest rows and its model set: it learns from each sample, and bounds the readings to come."""

from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamreach.responses import carrying, errors
from streamreach.responses.filters import ERROR, READING, TERMS
from streamreach.responses.inputs import Future, InputHistory
from streamreach.responses.spec import ResponseSpec
from streamreach.responses.weights import Weights, WeightSet, extents
from streamreach.sets.rounding import Floats, Ints, gamma, middle

RENEWAL = 64  # Samples for which the effects of unseen inputs may be those of an earlier, wider model set.
BRIDGED = 16  # The most missing readings in a row that forecasts stand in for.
UNSETTLED = 2  # Times the last bound. Until the means are whole, a missing residual is this near to the one before.


class Misfit(NamedTuple):
    """The step that the nominal weights explain worst at one sample."""

    step: int
    ratio: float  # Its error over its stated bound.
    contradicts: bool  # Whether no weights of the model set explain this sample.
    calm: bool  # Whether the stated bounds would do for it.


class Bounds(NamedTuple):
    box: Floats  # (2, steps)
    nominal: Floats
    end: Floats  # The terms at the last step.


@lru_cache(64)
def _steps_from(start: int, count: int) -> tuple[Ints, Ints]:
    return np.full(count, start, np.int64), np.arange(1, count + 1, dtype=np.int64)


class Response:
    def __init__(self, spec: ResponseSpec, inputs: InputHistory) -> None:
        self.spec, self._inputs, self.weights = spec, inputs, WeightSet(spec)
        self._kept = spec.past + spec.last
        self._rows, self._end = np.zeros((2 * self._kept, TERMS + spec.filters.size)), self._kept
        self._grain = spec.filters.rounding(len(self._rows) + spec.settled(spec.last))
        self._grain_now = self._grain  # The same for the inputs so far.
        self._effects: tuple[Weights | None, Floats] = None, np.zeros(0)
        self._cuts = np.empty(len(spec.knots))
        self.scale = 1.0  # The bounds in force, over the stated ones.
        self.unbroken = 0  # How many of the latest rows have a reading, or a bound on it.
        self.missing = 0  # How many of the latest rows have no reading.
        self.clock = 0

    @property
    def rows(self) -> Floats:
        """Return the latest rows, with the newest last. The array is live."""
        return self._rows[self._end - self._kept : self._end]

    @property
    def ready(self) -> bool:
        return self.unbroken >= self.spec.past

    def restart(self, reading: float) -> None:
        """Start as if the plant had been at rest. The input history knows how wrong that may be."""
        self.rows[:] = np.r_[reading, 0, 0, self.spec.filters.at_rest(self._inputs.values[0])]
        self.unbroken, self.missing = 1, 0

    def append(self, reading: float | None) -> None:
        """Add the row of the input history's newest sample."""
        filters, values = self.spec.filters, self._inputs.values
        if self._end == len(self._rows):
            self._rows[: self._kept], self._end = self.rows, self._kept
            self._rows[:, TERMS + filters.sums] -= self._rows[self._end - 1, TERMS + filters.sums]
        self._end, self.clock = self._end + 1, self.clock + 1
        filters.run(values, len(values) - 2, self._rows[self._end - 2 : self._end])
        row = self._rows[self._end - 1]
        row[READING], row[ERROR] = reading or 0.0, 0.0
        self.missing = self.missing + 1 if reading is None else 0
        if reading is None and not (self.unbroken and self.missing <= BRIDGED):
            self.unbroken = 0
            return
        if reading is None:
            row[READING], row[ERROR] = middle(*self._missing_reading())
        elif not self.unbroken:  # These guesses serve a guard until there are readings enough.
            self.rows[:, READING], self.rows[:, ERROR] = reading, 0.0
        self.unbroken = min(self.unbroken + 1, self._kept)

    def _missing_reading(self) -> Floats:
        """Return the least and the greatest value that the newest row's reading can have had."""
        spec, rows = self.spec, self.rows[-self.spec.past - 1 :].copy()
        margin, carry = (
            (1.0, spec.carry) if self.ready else (UNSETTLED * spec.curve[-1] / spec.curve[0], 0 * spec.carry)
        )
        return self._bounds(rows, len(rows) - 1, 1, self._inputs.values[:0], margin, carry, False).box[:, 0]

    def forget_effects(self) -> None:
        """Note that the model set has grown."""
        self._effects = None, np.zeros(0)

    def _add_errors(self, rows: Floats, now: int, radii: Floats, nominal: bool = False) -> float:
        spec, inputs = self.spec, self._inputs
        if self._effects[0] is None:
            self._effects = self.weights.now, errors.effects_of(spec, self.weights.now)
        doubts = inputs.doubts[:0] if nominal else inputs.doubts
        return errors.add_errors(
            rows, now, doubts, radii, self._effects[1], spec.sizes, self._grain_now, spec.filters.factors
        )

    def note_size(self, largest: Floats) -> None:
        """Allow for the rounding of the filters under inputs of up to these sizes."""
        self._grain_now = self._grain * np.repeat(largest + np.abs(self.spec.filters.center), self.spec.filters.each)

    def learn(self) -> Misfit | None:
        """Cut the model set by the forecasts that the newest reading settles.

        Those of the knots are looked at. The worst explained one is used, and another in turn, if they can cut at all.
        """
        spec, weights = self.spec, self.weights.now
        if self.clock % RENEWAL == 0 and self._effects[0] is not weights:
            self.forget_effects()
        steps = spec.knots if self.unbroken == self._kept else spec.knots[spec.knots <= self.unbroken - spec.past]
        if not len(steps):
            return None
        rows = self.rows.copy()
        most = self._add_errors(rows, len(rows) - 1, self._inputs.values[:0])
        found, cuts = carrying.carried(rows, len(rows) - 1 - steps, steps, spec.spans, spec.carry, most), self._cuts
        worst, ratio, calm = carrying.worst_of(found, spec.knot_bounds, self.scale, weights.center, weights.axes, cuts)
        if worst < 0:
            return None
        tried = (at for at in sorted({worst, self.clock % len(steps)}) if cuts[at])
        explained = all(self.weights.cut(found[at, TERMS:], found[at, READING], cuts[at]) for at in tried)
        return Misfit(int(steps[worst]), ratio, not explained, calm and explained)

    def _bounds(
        self, rows: Floats, now: int, count: int, radii: Floats, margin: float, carry: Floats, nominal: bool
    ) -> Bounds:
        """Bound the readings of the last `count` rows, from the row before those."""
        spec, (center, axes, slop, slabs) = self.spec, self.weights.now
        if nominal:
            axes, slabs = axes[:0], slabs[:, :0].copy()
        most = self._add_errors(rows, now, radii, nominal)
        found = carrying.carried(rows, *_steps_from(len(rows) - count - 1, count), spec.spans, carry, most)
        values = carrying.readings(found, spec.bounds, margin * self.scale, center, axes, slop, slabs)
        return Bounds(values[:2], values[2], rows[-1, TERMS:])

    def _rows_ahead(self, inputs: Floats, now: int, count: int) -> Floats:
        past = self.spec.past
        rows = np.zeros((past + count, self._rows.shape[1]))
        rows[:past] = self._rows[self._end - past : self._end]
        self.spec.filters.run(inputs, now, rows[past - 1 :])
        return rows

    def ahead(self, future: Future, count: int, margin: float = 1.0, nominal: bool = False) -> Bounds:
        """Bound the next readings, for bounds of `margin` times their size.

        If `nominal`, that is only for the nominal weights and the nominal past inputs.
        """
        rows = self._rows_ahead(future.values, future.now, count)
        return self._bounds(rows, self.spec.past - 1, count, future.radii, margin, self.spec.carry, nominal)

    def expected(self, inputs: Floats, now: int, count: int) -> Floats:
        """Return the nominal model's next readings, for inputs as `Filters.run` takes them."""
        spec, rows = self.spec, self._rows_ahead(inputs, now, count)
        return carrying.nominal_readings(rows, spec.past, self.weights.now.center, spec.spans, spec.carry)

    def _left_of_unseen(self, steps: int) -> Floats:
        """Bound for each input what its unseen past values do to any stage, from this many steps ahead on."""
        tails, ages, radii = self.spec.impulses.tails, self._inputs.doubts[:, 0], self._inputs.doubts[:, 1:].T
        each = radii * tails[:, np.minimum(ages + steps, tails.shape[1] - 1).astype(np.int64)]
        return np.asarray(np.minimum(each.sum(axis=1), radii.max(axis=1) * tails[:, steps]))

    def for_ever(self, future: Future, bounds: Bounds, margin: float, nominal: bool) -> tuple[Floats, Floats]:
        """Bound all readings after these, while the last input goes on, by a box that moves at a bounded speed.

        Return the box and the least and greatest speed. The last step must be past every dead time.
        """
        spec, filters, impulses = self.spec, self.spec.filters, self.spec.impulses
        count, inputs = bounds.box.shape[1], len(filters.delays)
        assert spec.drift is not None and len(future.values) - future.now + max(filters.delays, default=0) < count
        u, radius = future.values[-1] - filters.center, future.radii.max(axis=0, initial=0)
        unseen = self._left_of_unseen(count) * (not nominal)
        stages, grain = (
            terms[: filters.linear].reshape(inputs, filters.each)[:, : filters.order]
            for terms in (bounds.end, self._grain_now)
        )
        # The stages are an orthonormal realisation, so their distance from rest never grows. Unknown inputs of the
        # latest `count` steps are in the last box already, and older ones act through the tail of the impulse response.
        distances = np.linalg.norm(np.abs(stages - u[:, None]) + 2 * grain, axis=1)
        moves = np.repeat(distances + unseen + radius * impulses.tails[:, count], filters.each)
        moves[np.arange(filters.linear) % filters.each >= filters.order] = 0
        largest = (np.abs(u) + distances + unseen + 3.0**filters.curved * radius).max(initial=0)
        reach = 2 * spec.sizes[: filters.linear] @ moves
        reach += 8 * spec.sizes[filters.linear :].sum() * largest * moves.max(initial=0)
        factor, speeds = margin * self.scale, np.zeros(2)
        if spec.load < np.inf:
            reach += factor * (spec.load + spec.curve[-1] - spec.bounds[count - 1])
        else:
            speeds += factor * spec.drift * np.array([-1, 1])
        if filters.integrates:
            weights, terms = self.weights.now, np.zeros((1, filters.size))
            terms[0, filters.sums] = u
            slope = extents(terms, *weights, np.zeros(1))[:, 0]
            speeds += slope[[2, 2] if nominal else [0, 1]] + spec.sizes[filters.sums] @ radius * np.array([-1, 1])
        slack = gamma(impulses.values.shape[1] + filters.size)
        reach += slack * (reach + np.abs(bounds.box[:, -1]).max())
        speeds += (
            slack
            * (np.abs(speeds).max() + spec.sizes[filters.sums] @ np.abs(u[: len(filters.sums)]))
            * np.array([-1, 1])
        )
        return bounds.box[:, -1] + reach * np.array([-1, 1]), speeds

    def impulse(self, v: int) -> Floats:
        """Return the nominal effect of a unit of one input at each age, without the products."""
        each = self.spec.filters.each
        return self.spec.impulses.values[v] @ self.weights.now.center[v * each : (v + 1) * each]

    def resting(self, u: Floats) -> float:
        """Return the nominal reading at rest under a constant input, with the residual of the latest rows."""
        rows, weights = self.rows[-self.spec.past :], self.weights.now.center
        return float((rows[:, READING] + (self.spec.filters.at_rest(u) - rows[:, TERMS:]) @ weights).mean())

    def step_response(self, change: Floats, step: int) -> Floats:
        """Return the least and the greatest effect of a lasting change of the inputs about their centres."""
        terms = np.zeros((1, self.spec.filters.size))
        terms[0, : self.spec.filters.linear] = (
            change[:, None] * self.spec.impulses.values[:, : step + 1].sum(axis=1)
        ).ravel()
        return extents(terms, *self.weights.now, np.zeros(1))[:2, 0]

    def supposing(self, inputs: InputHistory, reading: float, replaces: bool) -> "Response":
        """Return a copy with one more row, or with another in place of the newest. It shares the model set."""
        other = copy(self)
        other._inputs, other._rows, other._end = inputs, self._rows.copy(), self._end - replaces
        other.append(reading)
        return other
