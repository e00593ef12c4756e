"""The one-step model that fits a log best, as a simulator. It answers what the plant would do under other inputs."""

from copy import copy
from itertools import product

import numpy as np

from streamreach.calibration.record import Record
from streamreach.calibration.steering import moved_under
from streamreach.learning.problem import Problem
from streamreach.sets.rounding import Floats, Ints

WHAT_IFS = 40  # Rows of the log from which each other plan is tried.


class Nominal:
    def __init__(self, problem: Problem, record: Record) -> None:
        self._problem, self._record, self.lag = problem, record, problem.basis.lag
        _, terms, targets = record.transitions(problem)
        self._origin = record.origin(problem, record.starts(1, self.lag))
        self._theta = np.zeros((record.n, terms.shape[1] + 1))
        columns = np.column_stack([terms, np.ones(len(terms))])
        lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        for state, used in enumerate(np.column_stack([problem.term_mask, np.ones(record.n, bool)])):
            if problem.theta is None:
                scaled = np.linalg.lstsq((columns / lengths)[:, used], targets[:, state], rcond=None)[0]
                self._theta[state, used] = scaled / lengths[used]
            else:
                self._theta[state, :-1] = (problem.theta - problem.ones)[state]
        self.residuals = targets - columns @ self._theta.T

    def step(self, windows: Floats) -> Floats:
        """Return the next states after each of these windows of signals, whose newest sample is last."""
        problem = self._problem
        offsets, signals = problem.basis.graph.variables.T
        with np.errstate(all="ignore"):
            terms = problem.basis(windows[:, windows.shape[1] - 1 + offsets, signals], self._origin)
            return (
                problem.carried * windows[:, -1, : problem.states] + terms @ self._theta[:, :-1].T + self._theta[:, -1]
            )

    def runs(self, starts: Ints, plans: Floats) -> Floats:
        """Return the states after each step of a plan, for each start."""
        n, signals = self._record.n, self._record.z[starts[:, None] + np.arange(-self.lag, plans.shape[1] + 1)]
        signals[:, self.lag : -1, n:] = plans
        for step in range(plans.shape[1]):
            signals[:, self.lag + step + 1, :n] = self.step(signals[:, step : self.lag + step + 1])
        return signals[:, self.lag + 1 :, :n]

    def logged_plans(self, starts: Ints, steps: int) -> Floats:
        return self._record.z[starts[:, None] + np.arange(steps), self._record.n :]

    def skill(self, steps: int, first: int) -> Floats:
        """Return each state's error after that many steps over its change, for the rows from `first` on."""
        starts = self._record.starts(steps, self.lag)
        starts = starts[starts >= first][-2000:]
        if not len(starts):
            return np.zeros(self._record.n)
        actual, present = (self._record.z[rows, : self._record.n] for rows in (starts + steps, starts))
        errors = np.nan_to_num(np.abs(self.runs(starts, self.logged_plans(starts, steps))[:, -1] - actual), nan=np.inf)
        return np.median(errors, axis=0) / (np.abs(actual - present).mean(axis=0) + 1e-300)

    def with_what_ifs(self, box: Floats, rate: Floats, steps: int, lag: int, upto: int | None) -> Record:
        """Return the log with more runs, in which one input is taken to one of its limits and held there.

        Each is a run of the log, plus the difference that the plan makes to this model. A direct model that is fitted
        to those too cannot ignore an input whose moves in the log were small, or were those of a controller.
        """
        record, lag = self._record, max(lag, self.lag, 1)
        starts = record.starts(steps, lag)
        starts = starts if upto is None else starts[starts + steps < upto]
        acting = moved_under(self._problem, steps).any(axis=0)
        if not len(starts) or not acting.any():
            return record
        starts, added = starts[np.linspace(0, len(starts) - 1, WHAT_IFS).astype(int)], []
        logged, reach = self.logged_plans(starts, steps), np.outer(np.arange(1, steps + 1), rate)
        usual, before = self.runs(starts, logged), record.z[starts - 1, record.n :]
        for v, side in product(np.flatnonzero(acting), (0, 1)):
            plans, runs = logged.copy(), record.z[starts[:, None] + np.arange(-lag, steps + 1)]
            plans[:, :, v] = np.clip(box[side, v], before[:, [v]] - reach[:, v], before[:, [v]] + reach[:, v])
            runs[:, lag:-1, record.n :] = plans
            runs[:, lag + 1 :, : record.n] += self.runs(starts, plans) - usual
            added += [run for run in runs if np.abs(run[:, : record.n]).max() < 1e30]
        other, length = copy(record), lag + steps + 1
        other.z = np.vstack([*added, record.z])
        other.runs = np.r_[np.repeat(np.arange(-len(added), 0), length), record.runs]
        other.may_start = np.r_[np.tile(np.arange(length) == lag, len(added)), record.may_start]
        return other
