"""The latest samples that followed one another without a break, and the transitions in them."""

from collections.abc import Sequence
from copy import copy
from math import isnan

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.learning.problem import Problem
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.angles import whole_turns


@leaf
def push(rows: Floats, z: Floats) -> None:
    for row in range(len(rows)):
        for signal in range(len(z)):
            rows[row, signal] = rows[row + 1, signal] if row + 1 < len(rows) else z[signal]


class History:
    """Angles are unwrapped backwards from the newest sample, on the assumption of under half a turn a step."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        first = problems[0]
        self._needs = [problem.basis.lag + problem.step + 1 for problem in problems]  # samples for a transition
        self.rows = np.full((max(self._needs), len(first.basis.signals)), np.nan)  # the newest last; NaN before a break
        self.length, self._states = 0, first.states
        self._angles = np.flatnonzero(first.angles)
        self._present = self._places(first, 0)
        states = np.arange(first.states) + self.rows.size - self.rows.shape[1]
        self._transitions = [np.r_[self._places(problem, problem.step), states] for problem in problems]

    def _places(self, problem: Problem, ago: int) -> Ints:
        """Return where a model's variables stand in `rows`, as of some samples ago."""
        offsets, signals = problem.basis.graph.variables.T
        return (len(self.rows) - 1 - ago + offsets) * self.rows.shape[1] + signals

    def clear(self) -> None:
        self.rows[:], self.length = np.nan, 0

    def append(self, z: Floats) -> Floats | None:
        """Return what was added to the earlier values of the angles, if one of them wrapped around."""
        rows, shift = self.rows, None
        if len(self._angles) and self.length and (turns := whole_turns((z - rows[-1])[self._angles])).any():
            rows[:, self._angles] += turns
            shift = turns
        if self.length and isnan(rows.item(-1)):  # the last sample lacked its input
            self.clear()
        push(rows, z)
        self.length += self.length < len(rows)
        return shift

    def supposing(self, z: Floats) -> "History":
        """Return a copy that ends with these signals: in place of the newest sample if that has their state, else after
        it.
        """
        other, n = copy(self), self._states
        other.rows = self.rows.copy()
        if self.length and (self.rows[-1, :n] == z[:n]).all():
            other.rows[-1] = z
        else:
            other.append(z)
        return other

    def filled_with(self, z: Floats) -> "History":
        """Return a copy in which these signals stand in for all that are not known."""
        other = copy(self)
        other.rows, other.length = np.where(np.isnan(self.rows), z, self.rows), len(self.rows)
        return other

    def present(self) -> Floats:
        """Return the one-step model's variables."""
        return self.rows.take(self._present)

    def transitions(self) -> list[Floats | None] | None:
        """Return the transition that the newest sample completes for each model, or None if the one-step model has
        none.
        """
        if self.length < self._needs[0]:
            return None
        if len(self._needs) == 1:
            return [self.rows.take(self._transitions[0])]
        pairs = zip(self._needs, self._transitions, strict=True)
        return [self.rows.take(places) if self.length >= need else None for need, places in pairs]
