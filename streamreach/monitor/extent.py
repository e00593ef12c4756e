"""The range of the data that the model rests on, and where a forecast leaves it.

A fitted model's noise bound was only seen to hold within that range. Beyond it, the sets are as sure as the terms are.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.monitor.design import Design
from streamreach.sets.rounding import Floats, Ints

MARGIN = 0.1  # The share of a signal's range by which a forecast may pass it, as data seldom reach their own limits.


@leaf
def widen(ranges: Floats, rows: Floats) -> bool:
    """Take in the last row, at which a transition begins if it has its inputs. Return whether a range has grown."""
    z, grown = rows[-1], False
    for generation in range(len(ranges) if z[-1] == z[-1] else 0):
        for signal in range(len(z)):
            if z[signal] < ranges[generation, 0, signal]:
                ranges[generation, 0, signal], grown = z[signal], True
            if z[signal] > ranges[generation, 1, signal]:
                ranges[generation, 1, signal], grown = z[signal], True
    return grown


@leaf
def mark_outside(seen: Floats, box: Floats, told: Floats, limits: Floats, steps: Ints) -> None:
    """Write for each signal the first step at which it may be outside the range `seen`, or zero.

    `told` has a row for each input that is known, and `limits` holds the inputs' least and most values, and their rate.
    """
    n = box.shape[2]
    for signal in range(seen.shape[1]):
        margin, lo, hi = MARGIN * max(seen[1, signal] - seen[0, signal], 0.0), -np.inf, np.inf
        steps[signal] = 0
        for step in range(box.shape[1]):
            if signal < n:
                lo, hi = box[0, step, signal], box[1, step, signal]
            elif step < len(told) and told[step, signal - n] == told[step, signal - n]:
                lo = hi = told[step, signal - n]
            else:
                least, most, rate = limits[0, signal - n], limits[1, signal - n], limits[2, signal - n]
                lo, hi = max(lo - rate, least), min(hi + rate, most)
            if lo < seen[0, signal] - margin or hi > seen[1, signal] + margin:
                steps[signal] = step + 1
                break


class Extent:
    def __init__(self, design: Design) -> None:
        plant, body = design.settings.plant, design.settings.body
        self._signals, self._states, self._births = plant.signals, design.states, [0]
        self._from_sample = design.initial is None  # A forecast from an initial set takes no input for known.
        self._limits = np.vstack(
            [design.input_box, np.full(design.inputs, np.inf) if design.rate is None else design.rate]
        )
        self._ignored = {
            *plant.angles,
            *(body.pose if body else ()),
        }  # No term depends on a turn, or on where a body is.
        self.ranges = self._empty()[None]  # For each generation of learners, the least and the most of each signal.
        self._seen: Floats | None = None

    def _empty(self) -> Floats:
        return np.outer([np.inf, -np.inf], np.ones(len(self._signals)))

    def seen(self) -> Floats:
        """Return the ranges of the generation that forecasts, as a copy that a forecast may keep."""
        if self._seen is None:
            self._seen = self.ranges[0].copy()
        return self._seen

    def take_in(self, rows: Floats) -> None:
        if widen(self.ranges, rows):
            self._seen = None

    def follow(self, births: Sequence[int]) -> None:
        """Keep the ranges of the generations that live on, and start one for each that is new."""
        known = dict(zip(self._births, self.ranges, strict=True))
        self._births, self.ranges = list(births), np.array([known.get(birth, self._empty()) for birth in births])
        self._seen = None

    def left(self, seen: Floats, box: Floats, z: Floats, plan: Floats | None) -> dict[str, Any] | None:
        """Return the first step at which a forecast may be outside the range `seen`, and the signals that may be."""
        told, steps = z[None, self._states :], np.empty(len(z), np.int64)
        told = np.array(told if plan is None else np.vstack([told, plan]))[: box.shape[1] * self._from_sample]
        mark_outside(seen, box, told, self._limits, steps)
        found = {
            name: at for name, at in zip(self._signals, steps.tolist(), strict=True) if at and name not in self._ignored
        }
        return {"step": min(found.values()), "signals": list(found)} if found else None
