"""The nominal model, in the middle of a model set, followed along a policy. It steers the search and proves nothing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.models import ModelSet
from streamreach.reach.predictor import Predictor, Shape
from streamreach.reach.task import Task
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms import graph

NOTHING = Shape.of(None)


class Path(NamedTuple):
    """Each array starts with the first window's samples, and has one more for each step."""

    signals: Floats
    response: Floats  # (samples, signals, unknowns): how they move with the offsets' knots.


@leaf
def _linearise(task: Task, window: Floats, work: Floats, ranges: Floats, slopes: Floats, out: Floats) -> None:
    """Write the next states into the last column of `out`, and their derivatives by each variable before it."""
    models, variables = task.models, task.graph.variables
    for v in range(len(variables)):
        work[0, v], work[1, v] = window[len(window) - 1 + variables[v, 0], variables[v, 1]], 0.0
    graph.evaluate_at(task.graph, work[0], work[1], models.origin, ranges)
    for v in range(len(variables) + 1):
        if v < len(variables):
            graph.differentiate(task.graph, ranges, v, slopes)
        table = slopes if v < len(variables) else ranges
        for i in range(len(out)):
            total = 0.0
            for k in range(models.rows[i]["size"]):
                total += models.nominal[i, k] * (table[models.picks[i, k], 0] + table[models.picks[i, k], 1]) / 2
            carried = models.rows[i]["carried"]
            if v == len(variables):
                out[i, v] = total + task.course.offsets[0, i] + carried * work[0, i]
            else:
                out[i, v] = (total if abs(total) < np.inf else 0.0) + carried * (v == i)


@leaf
def _add(path: Path, row: int, signal: int, weight: float, other_row: int, other: int) -> None:
    for k in range(path.response.shape[2] if weight != 0 else 0):
        path.response[row, signal, k] += weight * path.response[other_row, other, k]


@kernel
def roll(
    handle: Handle[Task], path: Path, chosen: Ints, gain: Floats, offsets: Floats, knots: Floats, unit: Floats
) -> Floats:
    """Fill in a path that has its first window and its given inputs. Return the last step's `_linearise`."""
    task, (lag, signals) = handle.record, (gain.shape[1] - 1, gain.shape[2])
    variables, nodes, n = task.graph.variables, len(task.graph.nodes), len(task.models.rows)
    work, ranges, slopes = np.empty((2, len(variables))), np.empty((nodes, 2)), np.empty((nodes, 2))
    step = np.empty((n, len(variables) + 1))
    for time in range(len(offsets)):
        now = lag + time
        for j, signal in enumerate(chosen):
            value = offsets[time, j]
            for row in range(lag + 1 if time else 0):
                for other in range(signals):
                    value += gain[j, row, other] * path.signals[time + row, other] if gain[j, row, other] else 0.0
                    _add(path, now, signal, gain[j, row, other], time + row, other)
            path.signals[now, signal] = value
            for knot in range(knots.shape[1]):
                path.response[now, signal, knot * len(chosen) + j] += knots[time, knot] * unit[j]
        _linearise(task, path.signals[time : now + 1], work, ranges, slopes, step)
        for i in range(n):
            path.signals[now + 1, i] = step[i, len(variables)]
            for v in range(len(variables)):
                _add(path, now + 1, i, step[i, v], now + variables[v, 0], variables[v, 1])
    return step


def without_uncertainty(models: ModelSet) -> ModelSet:
    """Return the set that holds only the nominal model of this one, with the same noise."""
    return replace(models, numbers=models.numbers._replace(radius=0 * models.numbers.radius), doubt=0 * models.doubt)


class NominalModel:
    """It also carries its whole set, as `models` and as the compiled `task`, for the proofs."""

    def __init__(self, models: ModelSet, predictor: Predictor, chosen: Ints, unit: Floats) -> None:
        """Changes of the offsets count in a `unit` for each of the `chosen` signals."""
        self.models, self._chosen, self._unit, self._n = models, chosen, unit, models.problem.states
        self._offsets, self._signals = models.problem.basis.graph.variables.T
        self.task = predictor.job(models, NOTHING, np.zeros((1, 1)), 0, 1).task

    def _roll(
        self, window: Floats, gain: Floats, plan: Floats, given: Floats, knots: Floats | None
    ) -> tuple[Path, Floats]:
        lag, signals = len(window) - 1, np.empty((len(window) + len(plan), window.shape[1]))
        knots = np.empty((len(plan), 0)) if knots is None else knots
        signals[: lag + 1] = window
        signals[lag:, self._n :] = given[-1]
        signals[lag : lag + len(given), self._n :] = given[: len(plan) + 1]
        path = Path(signals, np.zeros((*signals.shape, knots.shape[1] * len(self._chosen))))
        return path, roll(self.task.handle, path, self._chosen, gain, np.ascontiguousarray(plan), knots, self._unit)

    def path(self, window: Floats, gain: Floats, plan: Floats, given: Floats, knots: Floats | None = None) -> Path:
        """Return the path under a policy, and how it moves with unknowns on which the offsets have the weights `knots`.

        `given` has rows of all inputs, of which the last repeats.
        """
        return self._roll(window, gain, plan, given, knots)[0]

    @property
    def noise(self) -> float:
        return max(self.models.noise.radius)

    @property
    def reaction(self) -> int:
        """Return the steps after which a held input has shown its effect."""
        return self.models.problem.basis.lag + 2

    def course(self, window: Floats, plan: Floats) -> Floats:
        """Return the present states, and those after each step of a plan without feedback."""
        gain = np.zeros((plan.shape[1], *window.shape))
        return self.path(window, gain, plan, window[-1:, self._n :]).signals[len(window) - 1 :, : self._n]

    def step(self, window: Floats) -> tuple[Floats, Floats]:
        """Return the next states, and their derivatives (states, samples, signals) by the window."""
        now, none = window[-1:], np.zeros((len(self._chosen), *window.shape))
        step = self._roll(window, none, now[:, self._chosen], now[:, self._n :], None)[1]
        derivatives = np.zeros((self._n, *window.shape))
        derivatives[:, len(window) - 1 + self._offsets, self._signals] = step[:, :-1]
        return step[:, -1], derivatives

    def variables(self, window: Floats) -> Floats:
        return window[len(window) - 1 + self._offsets, self._signals]

    def secants(self, window: Floats, nudges: Floats) -> Floats:
        """Return the slopes of each state's terms, over a nudge of each signal either way.

        The shape is (samples, signals, states, terms). Unlike a tangent, a secant sees across a narrow dead band.
        """
        values, steps = self.variables(window), np.diag(nudges[self._signals])
        for share in (1, 1e-3):  # The second is for the edge of a function's domain.
            more, less = self.models.terms_at(np.array([values + share * steps, values - share * steps]))
            slopes = (more - less) / (2 * share * nudges[self._signals, None, None])
            if np.isfinite(slopes).all():
                break
        found = np.zeros((*window.shape, *slopes.shape[1:]))
        found[len(window) - 1 + self._offsets, self._signals] = np.where(np.isfinite(slopes), slopes, 0)
        return found

    def effect(self, window: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return what holding the second input in place of the first does to each next state, and its uncertainty."""
        one, other = window.copy(), window.copy()
        one[:, self._chosen], other[:, self._chosen] = first, second
        return self.models.effect(self.variables(one), self.variables(other))
