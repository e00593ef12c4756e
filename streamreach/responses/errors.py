"""How far the true terms and readings can be from the stored rows, where inputs or readings were not seen.

Each row gets two bounds on the error of its residual. The one in ERROR is for the row by itself. That in SUMMED_ERROR
adds up bounds on the error's change from row to row, so that an input of long ago, which moves all rows alike, cancels.
"""

import numpy as np

from streamreach.compiling.jit import kernel, leaf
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


@leaf
def _add(values: Floats, factor: float, others: Floats) -> None:
    for at in range(len(values)):
        values[at] += factor * others[at]


@leaf
def _raise(values: Floats, amount: float) -> None:
    for at in range(len(values)):
        values[at] += amount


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
                if not radius:
                    continue
                first, end = min(max(-age, 0), len(rows)), min(max(length - age, 0), len(rows))
                if at == 0:
                    _raise(change[:first], radius * tail[0])
                if first < end:
                    _add(change[first:end], radius, (tables[CHANGE, v, kind] if at else tail)[age + first :])
                _raise(change[end:], radius * tail[length - 1])
            effect, largest, planned = tables[EFFECT, v, kind], 0.0, min(now + len(radii), len(rows))
            for at in range(len(radii)):
                radius, largest = radii[at, v], max(largest, radii[at, v])
                if radius:
                    _add(level[now + at : planned], radius, effect)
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
