"""Which inputs move which forecasts. A guard takes a state that no input moves for safe under any command."""

from collections.abc import Sequence

import numpy as np

from streamreach.learning import minimax
from streamreach.learning.problem import Problem
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask
from streamreach.terms.expressions import Term

SIGNIFICANT = 4.5  # standard errors; chance gives that to one of a hundred candidates in under one log of a thousand


def moved(rows: Sequence[Sequence[Term]], inputs: int, horizon: int) -> Mask:
    """Tell for each state and input, whether a one-step model with these rows lets it move the state within the
    horizon.
    """
    n = len(rows)
    links = {(state, used) for state, row in enumerate(rows) for term in row for used in term.expression.variables}
    delays = np.vstack([np.full((n, inputs), np.inf), np.where(np.eye(inputs), 0, np.inf)])  # to each signal, in steps
    for _ in range(n):
        for state, used in links:
            delays[state] = np.minimum(delays[state], delays[used.signal] + 1 - used.offset)
    return delays[:n] <= horizon


def moved_under(problem: Problem, horizon: int) -> Mask:
    used = problem.term_mask if problem.theta is None else problem.theta != 0
    rows = [[problem.basis.terms[j] for j in np.flatnonzero(row)] for row in used]
    return moved(rows, len(problem.basis.signals) - problem.states, horizon)


def significance(kept: Floats, offered: Floats, target: Floats) -> Floats:
    """Return the significance of each offered column, in standard errors of least squares, beside a constant and the
    kept columns.
    """
    white = minimax.span(np.column_stack([np.ones(len(target)), kept - kept.mean(axis=0)]))
    both = np.column_stack([offered, target])
    both -= both.mean(axis=0)
    rest = both - white @ np.linalg.lstsq(white, both, rcond=None)[0]
    lengths = np.linalg.norm(rest, axis=0)
    rest /= np.where(lengths > 1e-6 * np.linalg.norm(both, axis=0), lengths, np.inf)  # else it is rounding
    explained = np.square(rest[:, -1] @ rest[:, :-1])
    # Rows count for less where both a column and the errors are like those of the row before.
    likeness = (rest[1:] * rest[:-1]).sum(axis=0)
    shared = np.maximum(likeness[:-1] * likeness[-1], 0)
    rows = (len(target) - white.shape[1] - 1) * (1 - shared) / (1 + shared)
    return np.sqrt(np.maximum(rows, 0) * explained / np.maximum(1 - explained, 1e-12))
