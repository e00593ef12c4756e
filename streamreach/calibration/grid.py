"""A log on an even grid of steps, as response models need it. Short gaps are filled in, and marked."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamreach.calibration.record import Record
from streamreach.responses.response import BRIDGED
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Mask

ROWS = 40_000  # The latest steps that are used.
SPIKE = 3  # Times nearly the largest change in a step, by which a spike stands out from the readings around it.
RARE = 0.002  # The largest share of the rows that counts as spikes. More are part of the noise.


def _spikes(readings: Floats) -> Mask:
    """Return which rows have a reading that leaps away for one or two samples."""
    if len(readings) < 1 / RARE:
        return np.zeros(len(readings), bool)
    middles = np.median(sliding_window_view(np.pad(readings, ((2, 2), (0, 0)), "edge"), 5, axis=0), axis=2)
    usual = np.quantile(np.abs(np.diff(readings, axis=0)), 0.995, axis=0)
    found = np.asarray(((np.abs(readings - middles) > SPIKE * usual) & (usual > 0)).any(axis=1))
    return found & (found.mean() <= RARE)


class Grid:
    """A stretch is a run of steps whose gaps are all short. Gaps and spikes are filled in, and are not `seen`."""

    def __init__(self, record: Record, upto: int | None = None) -> None:
        whole = np.flatnonzero(~np.isnan(record.z[:upto]).any(axis=1))[-ROWS:]
        spikes = _spikes(record.z[whole, : record.n])
        self.spikes, whole = whole[spikes], whole[~spikes]
        steps = np.diff(record.steps[whole], prepend=-np.inf)
        begins = ~((steps >= 1) & (steps <= BRIDGED + 1))
        places = np.cumsum(np.where(begins, 1, steps)).astype(int) - 1
        count = int(places.max(initial=-1)) + 1
        self.seen = np.isin(np.arange(count), places)
        latest = np.cumsum(self.seen) - 1
        self.readings = np.zeros((count, record.n))
        for state in range(record.n if count else 0):
            self.readings[:, state] = np.interp(np.arange(count), places, record.z[whole, state])
        self.inputs = np.ascontiguousarray(record.z[whole[latest], record.n :])
        for row in self.spikes:  # A controller answers a spike, and the plant feels that input.
            before = np.searchsorted(whole, row) - 1
            if 0 <= before < len(whole) - 1 and not begins[before + 1]:
                self.inputs[places[before] + int(record.steps[row] - record.steps[whole[before]])] = record.z[
                    row, record.n :
                ]
        self.edges = np.r_[places[begins], count]  # The first step of each stretch, and the end of the last.
        stretch = np.cumsum(begins)[latest] - 1
        self.age = np.arange(count) - self.edges[stretch]
        self.room = self.edges[stretch + 1] - 1 - np.arange(count)  # Steps until the stretch ends.
        self.rests = np.tile(self.inputs[self.edges[:-1]], (record.n, 1, 1))
        """For each state and stretch, the inputs at which the plant is taken to have rested before it."""
        self.rows = whole[latest]  # Those of the record.

    def __len__(self) -> int:
        return len(self.seen)

    @property
    def typical(self) -> int:
        """Return the length of the stretch that a typical step lies in."""
        return int(np.median(self.age + self.room + 1)) if len(self) else 0

    def starts(self, past: int, ahead: int) -> Ints:
        """Return the steps with a reading and so many steps on each side. The filters settle in the first few."""
        return np.flatnonzero(self.seen & (self.age >= past + (self.age + self.room) // 30) & (self.room >= ahead))
