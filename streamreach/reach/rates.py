"""Compiled: where inputs that change at a bounded rate can be at each later step."""

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.sets.rounding import EPS, Floats, middle


@leaf
def spread(known: Floats, now: int, before: Floats, rate: Floats, box: Floats, out: Floats) -> None:
    """Write the box of each input that is not `known`, as the rows of a task's inputs.

    `before` holds the signals of the sample before the present one, or NaN. An input that has left its set is taken to
    stay within reach of where it is.
    """
    count = len(rate)
    for v in range(count):
        signal = known.shape[1] - count + v
        lo, hi = (before[signal], before[signal]) if before[signal] == before[signal] else (-np.inf, np.inf)
        for time in range(len(known) - now):
            given = known[now + time, signal]
            if given == given:
                lo, hi = given, given
            else:
                reach = rate[v] + 4 * EPS * (rate[v] + max(-lo, hi)) if rate[v] > 0 else 0.0
                lo, hi = lo - reach, hi + reach
                if lo <= box[1, v] and box[0, v] <= hi:
                    lo, hi = max(lo, box[0, v]), min(hi, box[1, v])
            out[time * count + v, 0], out[time * count + v, 1 + v] = middle(lo, hi)
