"""Compiled: how much of a forecast's width stems from its curved terms, and which factors move their arguments.

These are estimates. They decide where work is spent, and no bound rests on them.
"""

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel
from streamreach.reach.layout import fresh_at, input_at, layout_of, noise_at, products_at, start_at, state_at
from streamreach.reach.task import Task, Trace
from streamreach.sets.rounding import TINY, Floats

SPREAD, PRODUCTS, REMAINDERS = range(3)
ROUNDING = 1e-9  # A spread below this share of a state's value is taken for rounding.


@kernel
def parts_of(handle: Handle[Task], trace: Trace) -> Floats:
    """Return (3, steps, states): each row's spread, and the parts of it that exact products and remainders make."""
    task = handle.record
    layout, n = layout_of(task), len(task.models.rows)
    parts, beyond_noise = np.zeros((3, trace.steps, n)), np.empty((trace.steps, n))
    for step in range(trace.steps):
        for column in range(n):
            noise, whole = 0.0, TINY
            for i in range(n):
                noise += abs(task.models.mix[i, column]) * task.course.fresh[column]
                whole += abs(trace.values[state_at(layout, step, i)][fresh_at(layout, step) + column])
            beyond_noise[step, column] = max(1 - noise / whole, 0.0)
        for i in range(n):
            row = trace.values[state_at(layout, step, i)]
            spread, products, remainders = ROUNDING * abs(row[0]) + TINY, 0.0, 0.0
            for k in range(1, len(row)):
                spread += abs(row[k])
            for earlier in range(step + 1):
                for k in range(products_at(layout, earlier), noise_at(layout, earlier)):
                    products += abs(row[k])
                for column in range(n):
                    remainders += abs(row[fresh_at(layout, earlier) + column]) * beyond_noise[earlier, column]
            parts[SPREAD, step, i], parts[PRODUCTS, step, i], parts[REMAINDERS, step, i] = spread, products, remainders
    return parts


@kernel
def drivers_of(handle: Handle[Task], trace: Trace, weights: Floats) -> Floats:
    """Return the weighted sum of the sizes of each of the start's columns, and last that of all inputs and noise.

    `weights` has a row for each of the first steps, and a column for each state.
    """
    layout = layout_of(handle.record)
    sums = np.zeros(layout.start + 1)
    for step in range(len(weights)):
        for i in range(layout.fresh):
            row, driven = trace.values[state_at(layout, step, i)], 0.0
            for k in range(layout.start):
                sums[k] += weights[step, i] * abs(row[start_at(layout) + k])
            for earlier in range(step + 1):
                for k in range(input_at(layout, earlier * layout.stride), products_at(layout, earlier)):
                    driven += abs(row[k])
                for k in range(noise_at(layout, earlier), fresh_at(layout, earlier)):
                    driven += abs(row[k])
            sums[layout.start] += weights[step, i] * driven
    return sums
