"""The inputs so far and to come, each as a nominal value and a radius. One that was not seen lies in the input set."""

from math import isnan
from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.reach import rates
from streamreach.sets.rounding import EPS, Floats, middles

GAPS = 256  # The most unseen samples that are kept apart. Older ones count as if nothing before them had been seen.
FADING = 1e-3  # A stable filter keeps far less than this share of an input once its memory has passed.


class Future(NamedTuple):
    values: Floats  # The nominal inputs, from as far back as the longest dead time. The last row repeats.
    now: int  # The present sample's row.
    radii: Floats  # From the present sample on. It has no rows if every input is known.


@leaf
def move_on(values: Floats, before: Floats, extent: Floats, doubts: Floats, u: Floats) -> None:
    last = len(values) - 1
    for v in range(len(u)):
        before[0, v] = before[1, v] = values[last, v]
        extent[0, v], extent[1, v] = min(extent[0, v], values[last, v]), max(extent[1, v], values[last, v])
        for row in range(last):
            values[row, v] = values[row + 1, v]
        values[last, v] = u[v]
    for row in range(len(doubts)):
        doubts[row, 0] += 1


@leaf
def raise_sizes(sizes: Floats, values: Floats) -> bool:
    """Raise each input's size to twice that of any of these values which passes it. Return whether there was one."""
    raised = False
    for row in range(len(values)):
        for v in range(len(sizes)):
            if abs(values[row, v]) > sizes[v]:
                sizes[v], raised = 2 * abs(values[row, v]), True
    return raised


class InputHistory:
    def __init__(self, box: Floats, rate: Floats | None, delay: int) -> None:
        self._box, self._rate = box, np.full(box.shape[1], np.inf) if rate is None else rate
        self.values = np.full((delay + 3, box.shape[1]), np.nan)  # The newest is last, and is NaN until it is known.
        self.extent = box.copy()  # The input set, and the inputs that were seen outside it since the last fading.
        self._faded = box.copy()  # The same for earlier inputs, drawn in towards the input set.
        self.restart(np.full(box.shape[1], np.nan), box.mean(axis=0))

    @property
    def widest(self) -> Floats:
        """Return a range for all inputs that still have an effect."""
        return np.array([np.minimum(self.extent[0], self._faded[0]), np.maximum(self.extent[1], self._faded[1])])

    def fade(self) -> None:
        """Note that the filters' memory has passed since the last call, so that no wild input counts for ever."""
        self._faded = self._box + FADING * (self._faded - self._box)
        self._faded, self.extent = self.widest, self._box.copy()

    def restart(self, u: Floats, guess: Floats) -> None:
        """Forget all inputs before this one. They are taken to have been the same, give or take the input set.

        The `guess` stands in for an input that is not known yet.
        """
        held = np.where(np.isnan(u), guess, u)
        self.extent = np.array([np.fmin(self.extent[0], self.values[-1]), np.fmax(self.extent[1], self.values[-1])])
        self.values[:], self.values[-1] = held, u
        self.before = np.full((2, len(u)), np.nan)  # The range of the input before the newest.
        self._range: Floats | None = None  # That of the newest, if it was not seen.
        # Each row has an age in steps, and a radius for each input. The first stands for all samples of at least its
        # age, and each later one for a single sample.
        self.doubts = np.r_[1, np.abs(self.widest - held).max(axis=0) * (1 + 2 * EPS)][None]

    def append(self, u: Floats) -> None:
        """Move on to the next sample, which has this input or NaN."""
        self.settle()
        move_on(self.values, self.before, self.extent, self.doubts, u)
        if self._range is not None:
            self.before, self._range = self._range, None

    def forget_newest(self) -> None:
        """Take the newest input as not seen, and as not bound to the one before it by any rate."""
        self.values[-1] = self.before[:] = np.nan

    def settle(self, following: Floats | None = None, steps: int = 1) -> None:
        """Enclose the newest input if it was not seen.

        A rate is trusted only if the `following` input, so many steps later, is known and has kept to it.
        """
        if not (self.values.size and isnan(self.values[-1, -1])):
            return
        reach = self._rate * (1 + 4 * EPS) + 4 * EPS * (self._rate > 0) * np.abs(self.widest).max(axis=0)
        lo, hi = self.before[0] - reach, self.before[1] + reach
        trusted = (lo <= self._box[1]) & (hi >= self._box[0])
        if following is not None:
            trusted &= (following >= lo - steps * reach) & (following <= hi + steps * reach)
        widest = np.fmin(self._box[0], self.before[0]), np.fmax(self._box[1], self.before[1])
        if following is not None:
            widest = np.fmin(widest[0], following), np.fmax(widest[1], following)
        self._range = np.where(trusted, [np.maximum(lo, widest[0]), np.minimum(hi, widest[1])], widest)
        self.values[-1], radius = middles(*self._range)
        if radius.any():
            self.doubts = np.vstack([self.doubts, np.r_[0, radius]])
        if len(self.doubts) > GAPS:
            self.doubts[1, 1:] = self.doubts[:2, 1:].max(axis=0)
            self.doubts = self.doubts[1:].copy()

    def for_ever(self, future: Future, given: list[int]) -> Future:
        """Return the same with one more row, in which these inputs are anywhere that their rates ever let them be."""
        lo, hi = (
            np.minimum(self._box[0], future.values[future.now]),
            np.maximum(self._box[1], future.values[future.now]),
        )
        moving = np.isin(np.arange(len(lo)), given) & (self._rate > 0)
        radii = future.radii if len(future.radii) else np.zeros((len(future.values) - future.now, len(lo)))
        last, radius = np.where(moving, middles(lo, hi), [future.values[-1], radii[-1]])
        return Future(np.vstack([future.values, last]), future.now, np.vstack([radii, radius]))

    def future(self, plan: Floats) -> Future:
        """Return the inputs under a plan from the present sample on, in which NaN stands for any allowed input."""
        now, count = len(self.values) - 1, plan.shape[1]
        values = np.concatenate([self.values[:-1], plan])
        if not isnan(plan.sum()):
            return Future(values, now, plan[:0])
        boxes = np.zeros((*plan.shape, 1 + count))
        before = np.where(self.before[0] == self.before[1], self.before[0], np.nan)
        rates.spread(plan, 0, before, self._rate, self._box, boxes.reshape(-1, 1 + count))
        values[now:] = boxes[:, :, 0]
        return Future(values, now, boxes[:, :, 1:].diagonal(axis1=1, axis2=2).copy())

    def expected(self, later: Floats | None) -> Floats:
        """Return the inputs so far and these later ones, with each one that is not known held at its last value."""
        values = self.values if later is None else np.concatenate([self.values, later])
        if not isnan(values.sum()):
            return values
        latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]))
        return np.take_along_axis(values, latest, axis=0)
