"""How the states of a forecast move with its plan, for any kind of model.

The forecast itself tells. Each input of the plan is given as a tiny box, and the coefficients of those boxes' factors
are the derivatives. Nothing here needs to be right: it only steers the search.
"""

import numpy as np

from streamreach.learning.models import ModelSet
from streamreach.learning.problem import Problem
from streamreach.reach import layout as columns
from streamreach.reach.predictor import Job, Predictor, Shape
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats, Ints

NUDGE = 1e-5  # of half an input's range


class Response:
    def __init__(self, problem: Problem, horizon: int, unit: Floats, start: Shape, lag: int) -> None:
        m, self._horizon, self._start, self._lag = len(unit), horizon, start, lag
        self._predictor = Predictor(problem, CPZ.box(-np.ones(m), np.ones(m)), "plain", 0)
        self._inputs = np.column_stack([np.zeros(horizon * m), np.tile(np.diag(NUDGE * unit), (horizon, 1))])
        self._known, self._n = np.full((lag + horizon, problem.states + m), np.nan), problem.states
        self._job: Job | None = None
        self._places: Ints | None = None

    def _gather(self, job: Job) -> Ints:
        """Where each derivative stands among a trace's values; -1 for an input that comes later than the state."""
        layout, m = columns.layout_of(job.task.record), self._inputs.shape[1] - 1
        inputs = np.add.outer([columns.input_at(layout, time) for time in range(self._horizon)], np.arange(m))
        places = np.full((self._horizon, self._n, self._horizon, m), -1)
        for step in range(self._horizon):
            rows = columns.values_before(layout, step) + columns.width_before(layout, step + 1) * np.arange(self._n)
            places[step, :, : step + 1] = np.add.outer(rows, inputs[: step + 1])
        return places.reshape(self._horizon, self._n, -1)

    def __call__(self, models: ModelSet, signals: Floats, plan: Floats) -> Floats:
        """(horizon, states, horizon * inputs), by inputs in units of half their range. `signals` end with now."""
        self._known[: self._lag + 1] = signals
        self._known[self._lag, self._n :], self._inputs[:, 0] = np.nan, plan.ravel()
        if self._job is None or self._job.models is not models:
            if self._job and self._job.models.problem.own.sum() != models.problem.own.sum():
                self._places = None
            self._job = self._predictor.job(models, self._start, self._known, self._lag, self._horizon, self._inputs)
        if self._places is None:
            self._places = self._gather(self._job)
        trace = self._predictor.trace(self._job)
        values = np.append(trace.values, 0.0)
        return values[np.minimum(self._places, len(trace.values))] / NUDGE
