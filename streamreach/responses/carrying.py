"""Compiled: the assumption of spec.py, applied to rows. It gives slabs for past steps, and boxes for later ones."""

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.responses.filters import ERROR, READING, SUMMED_ERROR, TERMS
from streamreach.responses.weights import extents
from streamreach.sets.rounding import EPS, Floats, Ints, gamma

TOLERANCE = 0.03  # Of a step's bound: the width that may be given away to save linear programs.
LOOSER = 200  # Steps by which that has doubled. Only a guard looks much further, where it has room to spare.


@kernel
def carried(rows: Floats, starts: Ints, steps: Ints, spans: Ints, carry: Floats, most: float) -> Floats:
    """Return the left side of the assumption in spec.py, column by column, for each pair of a start and a step.

    The column ERROR of the result bounds how far it is from that of the true residual, with the rounding of this and
    of any later weighted sum. `most` is what `add_errors` has returned.
    """
    columns, start = rows.shape[1], -1
    found, departures, total = np.empty((len(steps), columns)), np.empty((len(spans), columns)), np.empty(columns)
    rounding = 8 * gamma(spans[-1] + 2 * columns + 512) * most
    for at in range(len(steps)):
        if starts[at] != start:  # The present row's departure from each mean is shared by all its steps.
            start, age = starts[at], 0
            for column in range(columns):
                total[column] = 0.0
            for m in range(len(spans)):
                while age < spans[m]:
                    for column in range(columns):
                        total[column] += rows[start, column] - rows[start - age, column]
                    age += 1
                for column in range(columns):
                    departures[m, column] = total[column] / spans[m]
        end, shares, carry_row = start + steps[at], 0.0, min(steps[at], len(carry)) - 1
        for column in range(columns):
            found[at, column] = rows[end, column] - rows[start, column]
        error = found[at, SUMMED_ERROR] + rows[end, ERROR] + rounding
        for m in range(len(spans)):
            share = carry[carry_row, m]
            for column in range(columns):
                found[at, column] += share * departures[m, column]
            mean_error = rows[start, ERROR] - departures[m, ERROR]
            shares, error = shares + share, error + abs(share) * (departures[m, SUMMED_ERROR] + mean_error + rounding)
        found[at, ERROR] = error + abs(1 - shares) * rows[start, ERROR]
    return found


@kernel
def readings(
    found: Floats, stated: Floats, scale: float, center: Floats, axes: Floats, slop: Floats, slabs: Floats
) -> Floats:
    """Solve what `carried` has found for each last reading. Return its least, its greatest and its nominal value."""
    count = len(found)
    terms, bounds, tolerances = np.empty((count, len(center))), np.empty(count), np.empty(count)
    for at in range(count):
        bounds[at] = (scale * stated[at] + found[at, ERROR]) * (1 + 8 * EPS)
        tolerances[at] = TOLERANCE * bounds[at] * (1 + (at / LOOSER) ** 2)
        for k in range(len(center)):
            terms[at, k] = found[at, TERMS + k]
    values = extents(terms, center, axes, slop, slabs, tolerances)
    for at in range(count):
        lo, hi = values[0, at] - found[at, READING] - bounds[at], values[1, at] - found[at, READING] + bounds[at]
        values[0, at], values[1, at] = (lo, hi) if abs(lo) + abs(hi) < np.inf else (-np.inf, np.inf)
        values[2, at] -= found[at, READING]
    return values


@leaf
def worst_of(
    found: Floats, stated: Floats, scale: float, center: Floats, axes: Floats, cuts: Floats
) -> tuple[int, float, bool]:
    """Return the row of `found` that the nominal weights explain worst, and its error over its stated bound.

    Last comes whether each row is within its stated bound for some weights of the model set's box.
    For each row, `cuts` gets the bound in force if some weights of the model set's box may break it, and else zero.
    """
    worst, highest, calm = -1, -np.inf, True
    for at in range(len(found)):
        miss, reach, bound = found[at, READING], 0.0, scale * stated[at] + found[at, ERROR]
        for k in range(len(center)):
            miss -= center[k] * found[at, TERMS + k]
        for axis in range(len(axes)):
            total = 0.0
            for k in range(len(center)):
                total += axes[axis, k] * found[at, TERMS + k]
            reach += abs(total)
        cuts[at], ratio = (
            bound if bound < abs(miss) + reach < np.inf else 0.0,
            (abs(miss) - found[at, ERROR]) / stated[at],
        )
        calm &= ratio <= 1 + reach / stated[at]
        if highest < ratio < np.inf:
            worst, highest = at, ratio
    return worst, highest, calm


@kernel
def nominal_readings(rows: Floats, past: int, center: Floats, spans: Ints, carry: Floats) -> Floats:
    """Return the readings that the nominal weights expect in the rows after the first `past`."""
    weighted, departures = np.zeros(len(rows)), np.empty(len(spans))
    for row in range(len(rows)):
        for k in range(len(center)):
            weighted[row] += center[k] * rows[row, TERMS + k]
    residual, total, age = rows[past - 1, READING] - weighted[past - 1], 0.0, 0
    for m in range(len(spans)):
        while age < spans[m]:
            total, age = total + rows[past - 1 - age, READING] - weighted[past - 1 - age], age + 1
        departures[m] = residual - total / spans[m]
    for row in range(past, len(rows)):
        weighted[row] += residual
        for m in range(len(spans)):
            weighted[row] -= carry[min(row - past, len(carry) - 1), m] * departures[m]
    return weighted[past:]
