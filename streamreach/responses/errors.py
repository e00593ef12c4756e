"""How far the true terms and readings can be from the stored rows, where inputs or readings were not seen.

Each row gets two bounds on the error of its residual. The one in ERROR is for the row by itself. That in SUMMED_ERROR
adds up bounds on the error's change from row to row, so that an input of long ago, which moves all rows alike, cancels.
"""

import numpy as np

from streamreach.compiling.jit import kernel
from streamreach.responses.filters import ERROR, READING, SUMMED_ERROR, TERMS
from streamreach.responses.spec import ResponseSpec
from streamreach.responses.weights import Weights
from streamreach.sets.rounding import Floats, Ints, gamma

CHANGE, CHANGE_TAIL, EFFECT, EFFECT_SUM = range(4)


def effects_of(spec: ResponseSpec, weights: Weights) -> Floats:
    """Bound what a unit of each input does at each age, in the shape (4, inputs, 1 + curved, ages).

    EFFECT has its effect on the weighted linear terms, and then on each stage that is multiplied. CHANGE has the change
    of the first since the age before, and the same stages. CHANGE_TAIL sums that from each age on for ever, and
    EFFECT_SUM sums the effect up to each age.
    """
    filters, impulses = spec.filters, spec.impulses
    count, length, curved = len(filters.delays), impulses.values.shape[1], filters.curved
    tables = np.empty((4, count, 1 + curved, length))
    for v, (values, errors, rest) in enumerate(zip(impulses.values, impulses.errors, impulses.rest, strict=True)):
        first = v * filters.each
        sizes = spec.sizes[first : first + filters.each]
        error = errors @ sizes
        tables[EFFECT, v, 0] = weights.sizes_along(values, first) + error
        changes = weights.sizes_along(np.diff(values, axis=0, prepend=0), first)
        tables[CHANGE, v, 0] = changes + 2 * (error + np.r_[0, error[:-1]])
        tables[EFFECT, v, 1:] = tables[CHANGE, v, 1:] = (np.abs(values) + errors)[:, :curved].T
        tables[CHANGE_TAIL, v] = tables[CHANGE, v, :, ::-1].cumsum(axis=1)[:, ::-1]
        tables[CHANGE_TAIL, v] += np.r_[2 * sizes @ rest, rest[:curved]][:, None]
    tables[EFFECT_SUM] = tables[EFFECT].cumsum(axis=2)
    return tables * (1 + gamma(length + filters.size))


@kernel
def add_errors(
    rows: Floats, now: int, doubts: Floats, radii: Floats, tables: Floats, sizes: Floats, grain: Floats, factors: Ints
) -> float:
    """Write the errors of rows in which `now` is the present sample. Return a bound on any row's weighted size.

    `sizes` bounds the weights, and `grain` the rounding error of each linear term.
    """
    _, count, kinds, length = tables.shape
    changes, levels = np.zeros((count, kinds, len(rows))), np.zeros((count, kinds, len(rows)))
    for v in range(count):
        for kind in range(kinds):
            change, level, tail = changes[v, kind], levels[v, kind], tables[CHANGE_TAIL, v, kind]
            for at in range(len(doubts)):
                age, radius = int(doubts[at, 0]) - now, doubts[at, 1 + v]
                table = tables[CHANGE, v, kind] if at else tail
                for row in range(max(-age, 0) if at else 0, len(rows) if radius else 0):
                    change[row] += radius * (table[max(age + row, 0)] if age + row < length else tail[length - 1])
            effect, largest, planned = tables[EFFECT, v, kind], 0.0, min(now + len(radii), len(rows))
            for at in range(len(radii)):
                radius, largest = radii[at, v], max(largest, radii[at, v])
                for age in range(planned - now - at if radius else 0):
                    level[now + at + age] += radius * effect[age]
            for row in range(planned, len(rows) if largest else 0):
                level[row] += largest * tables[EFFECT_SUM, v, kind, row - now]
    rounded, summed, most, stages = 0.0, 0.0, 0.0, np.empty(len(factors))
    for k in range(len(grain)):
        rounded += sizes[k] * grain[k]
    for row in range(len(rows)):
        error, size, term = rows[row, ERROR] + rounded, abs(rows[row, READING]), len(grain)
        for v in range(count):
            summed, error = summed + changes[v, 0, row], error + levels[v, 0, row]
            for kind in range(1, kinds):
                at = v * (kinds - 1) + kind - 1
                stages[at] = changes[v, kind, row] + levels[v, kind, row] + grain[factors[at]]
        for one in range(len(factors)):
            for other in range(one, len(factors)):
                a, b = abs(rows[row, TERMS + factors[one]]), abs(rows[row, TERMS + factors[other]])
                error += sizes[term] * (a * stages[other] + b * stages[one] + stages[one] * stages[other])
                term += 1
        for k in range(len(sizes)):
            size += sizes[k] * abs(rows[row, TERMS + k])
        rows[row, SUMMED_ERROR], rows[row, ERROR] = summed, error
        most = max(most, size + error + summed * (row + len(doubts))) if size == size else np.inf
    return most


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
