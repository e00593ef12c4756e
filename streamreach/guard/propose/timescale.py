"""Find a plant's stride: how many of its steps count as one for the lengths of time in tuning.py.

It is judged from the linearised plant's response to a step of full input, at RESPONSE steps times each power of two.
"""

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.propose.gains import Linear
from streamreach.sets.rounding import Floats

RISEN = 0.63  # The share of its final value that a first-order response has after one time constant.
EARLIER = 5  # Doublings before RESPONSE steps at which the response is looked at too, as it may swing.


class Timescale:
    def __init__(self, plant: Linear) -> None:
        affordable = min(max(tuning.STRIDE_WORK // max(len(plant.a), 1) ** 2, 1), tuning.MAX_STRIDE)
        first = tuning.RESPONSE >> EARLIER
        power = np.linalg.matrix_power(plant.a, first)
        response = sum(np.linalg.matrix_power(plant.a, step) @ plant.b for step in range(first))
        ways, paces = [], []
        for _ in range(EARLIER + affordable.bit_length()):
            ways.append(np.abs(plant.walls @ response).sum(axis=1))
            paces.append(np.abs(plant.walls @ (power @ plant.b)).sum(axis=1))
            response, power = response + power @ response, power @ power
        # Row k says how far, and how fast, full input moves the plant towards each limit within a stride of 2**k.
        way, self._pace = (np.fmax.accumulate(values)[EARLIER:] for values in (ways, paces))
        needed = np.where(np.isfinite(plant.widths), np.minimum(plant.widths, RISEN * way[-1]), 0)
        self.to_cross = 1 << int((way < needed).sum(axis=0).max(initial=0))
        """The stride in which full input takes the plant across its room, or most of the way that it ever does."""

    def can_grow(self, stride: int) -> bool:
        """Return whether any speed would need a longer stride than this one."""
        row = stride.bit_length() - 1
        return row < len(self._pace) and bool((RISEN * self._pace[-1] > self._pace[row]).any())

    def to_stop(self, speeds: Floats) -> int:
        """Return the stride in which full input cancels these changes per step, one along each limit's normal.

        A speed that input cannot cancel within the longest stride asks for that one, unless waiting gains little.
        """
        needed = np.minimum(np.abs(speeds), RISEN * self._pace[-1])
        return 1 << int((self._pace < needed).sum(axis=0).max(initial=0))
