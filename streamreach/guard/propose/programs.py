"""The quadratic programs that propose a policy. Their unknowns are changes to the offsets of one that has been tried.

That policy's tube is taken to move rigidly with it. A change is given at knots, in units of half an input's range,
is straight between them, and holds after the last.
"""

from functools import lru_cache
from typing import NamedTuple

import daqp
import numpy as np

from streamreach.guard import tuning
from streamreach.guard.inputs import InputSet
from streamreach.guard.verify.limits import HalfSpaces
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Mask

FAR = 1e30  # The solver's infinity.


def _knots(steps: int, last: int, inputs: int, feedback: bool) -> Floats:
    times, spacing = [0], tuning.KNOT_SPACING if feedback or last * inputs > tuning.DENSE_UNKNOWNS else 1
    while times[-1] < last:
        times.append(min(max(round(times[-1] * spacing), times[-1] + 1), last))
    return np.column_stack([np.interp(np.arange(steps), times, unit) for unit in np.eye(len(times))])


_short_knots = lru_cache(256)(_knots)


def knots_for(steps: int, last: int, inputs: int, feedback: bool) -> Floats:
    """Return each knot's share in each step's change, with the shape (steps, knots). The last knot is at `last`."""
    return (_short_knots if steps <= tuning.LONGEST else _knots)(steps, last, inputs, feedback)


class Local(NamedTuple):
    """How things stand under a policy at each step, and how they move with the unknowns."""

    plan: Floats
    knots: Floats
    box: Floats  # Of the states after each step.
    response: Floats  # (steps, states, unknowns), to changes of one unit.
    inputs: Floats
    input_response: Floats
    spreads: Floats | float  # By how much feedback may move the quantities that `InputSet.bounds` limit.
    resting: bool  # Whether inputs are to be near zero, or else near the last one.
    stride: int = 1
    roughness: float = 0.0  # The weight of the inputs' changes from step to step, where a safe policy exists.

    def constrains(self, steps: Ints) -> Mask:
        """Return which of these steps get constraints: the early ones, one in each stride, and the last."""
        return (steps % self.stride == 0) | (steps < 4 * self.stride) | (steps == len(self.inputs) - 1)


class Program:
    def __init__(self, allowed: InputSet, local: Local, before: Floats | None, walls: HalfSpaces) -> None:
        if local.stride > 1:
            kept = local.constrains(walls.steps)
            walls = HalfSpaces._make(column[kept] for column in walls)
        self._allowed, self._local, self._walls = allowed, local, walls
        self._rows = (walls.weights[:, None] @ walls.picked(local.response))[:, 0]
        self._lengths = np.sqrt((self._rows**2).sum(axis=1))
        moved = allowed.now @ local.input_response
        if allowed.rate is not None:
            moved[1:] += allowed.before @ local.input_response[:-1]
            moved[0] += allowed.before @ local.input_response[0] * (before is None)
        self._input_rows, self._values = moved.reshape(-1, moved.shape[2]), allowed.measured(local.inputs, before)
        self._hessian, self._gradient = self._tail_cost()

    def _tail_cost(self) -> tuple[Floats, Floats]:
        """Return the cost of moving, which grows with time, and of large inputs, as a Hessian and a gradient."""
        local, unit, stride = self._local, self._allowed.unit, 1 + len(self._local.inputs) // tuning.COSTED_STEPS
        middle, response = local.box[0, ::stride] / 2 + local.box[1, ::stride] / 2, local.response[::stride]
        moves, by_inputs, size = middle[1:] - middle[:-1], response[1:] - response[:-1], response.shape[2]
        reach = np.abs(by_inputs).sum(axis=2).max(axis=0, initial=0)  # The most that inputs do to each movement.
        lateness = np.arange(1, len(moves) + 1)[:, None] / max(len(moves), 1)
        scales = lateness * (tuning.REST_WEIGHT / np.where(reach > 0, reach, np.inf))
        away, efforts = local.inputs[stride::stride], local.input_response[stride::stride]
        if local.resting:
            away = away - self._allowed.rest
        else:
            away, efforts = away - local.inputs[-1], efforts - local.input_response[-1]
        rows = np.concatenate(
            [by_inputs * scales[..., None], efforts * (tuning.EFFORT_WEIGHT**0.5 / unit[:, None])], axis=1
        )
        values, rows = (
            np.hstack([moves * scales, away * (tuning.EFFORT_WEIGHT**0.5 / unit)]).ravel(),
            rows.reshape(-1, size),
        )
        # With a copy, BLAS does not take the way for symmetric products, on which it wakes its threads.
        return rows.T.copy() @ rows + 1e-4 * tuning.EFFORT_WEIGHT * np.eye(size), values @ rows

    def _cost(self, wish: Floats, weight: float) -> tuple[Floats, Floats]:
        hessian, gradient, first = self._hessian.copy(), self._gradient.copy(), np.arange(len(wish))
        hessian[first, first] += weight
        gradient[first] += weight * (self._local.inputs[0] - wish) / self._allowed.unit
        return hessian, gradient

    def _input_limits(self, caution: float) -> tuple[Floats, Floats]:
        """Return the constraints on the inputs as rows of length one, and their bounds (2, rows)."""
        lo, hi = self._allowed.bounds
        inset = np.minimum((1 + caution) * self._local.spreads, (hi - lo) / 2.001)
        inset = inset + 1e-6 * (hi - lo) * (np.arange(len(lo)) >= len(self._allowed.unit))
        bounds = np.array([lo + inset - self._values, hi - inset - self._values]).reshape(2, -1)
        lengths = np.sqrt((self._input_rows**2).sum(axis=1))
        moved = lengths > 1e-9 * lengths.max()
        if self._local.stride > 1:
            moved &= self._local.constrains(np.arange(len(moved)) // len(lo))
        return self._input_rows[moved] / lengths[moved, None], bounds[:, moved] / lengths[moved]

    def nearest(self, wish: Floats, caution: float, overshoot: float) -> Floats | None:
        """Return the policy that keeps to the limits and starts nearest the wish, or None if there seems to be none.

        The boxes are taken to grow by the share `caution`, and a limit that is passed to be `overshoot` times as far.
        """
        box, walls = self._local.box, self._walls
        room = walls.room(box)
        moved = self._lengths > 1e-9 * self._lengths.max(initial=0)
        if not (room[~moved] >= 0).all() or np.isnan(room).any():
            return None
        doubt = self._lengths / 10
        if not self._local.resting:  # A long policy's tube depends much on its path.
            widths = (np.abs(walls.weights) * walls.picked(box[1] - box[0])).sum(axis=1) / 2
            doubt = np.minimum(doubt + widths, self._lengths)
        room = np.where(room < 0, overshoot * room, room) - caution * doubt
        lengths, (inputs, bounds) = self._lengths[moved], self._input_limits(caution)
        bounds = np.hstack([bounds, [np.full(len(lengths), -FAR), room[moved] / lengths]])
        local, (hessian, gradient) = self._local, self._cost(wish, tuning.WISH_WEIGHT)
        if local.roughness:
            rows = (np.diff(local.input_response, axis=0) / self._allowed.unit[:, None]).reshape(-1, len(gradient))
            hessian += local.roughness * (rows.T.copy() @ rows)
            gradient += local.roughness * ((np.diff(local.inputs, axis=0) / self._allowed.unit).ravel() @ rows)
        return self._solved(hessian, gradient, np.vstack([inputs, self._rows[moved] / lengths[:, None]]), bounds)

    def least_harmful(self, wish: Floats) -> Floats | None:
        """Return the policy that passes the limits least. The excess about each knot is a further unknown."""
        local, scale, (inputs, bounds) = self._local, self._lengths.max(initial=1e-300), self._input_limits(0)
        size, count = len(self._gradient), local.knots.shape[1]
        weights = tuning.HARM_WEIGHT / np.arange(1, len(local.knots) + 1) @ local.knots
        hessian, gradient = np.diag(np.r_[np.zeros(size), weights]), np.zeros(size + count)
        hessian[:size, :size], gradient[:size] = self._cost(wish, tuning.EFFORT_WEIGHT)
        room = np.clip(self._walls.room(local.box) / scale, -1e6, FAR)
        rows = np.block(
            [[inputs, np.zeros((len(inputs), count))], [self._rows / scale, -local.knots[self._walls.steps]]]
        )
        return self._solved(hessian, gradient, rows, np.hstack([bounds, [np.full(len(room), -FAR), room]]))

    def _solved(self, hessian: Floats, gradient: Floats, rows: Floats, bounds: Floats) -> Floats | None:
        local, size = self._local, len(self._gradient)
        if not np.isfinite(hessian.sum() + gradient.sum() + rows.sum() + bounds.sum()):
            return None
        arrays = map(np.ascontiguousarray, (hessian, gradient, rows, bounds[1], bounds[0]))  # daqp ignores strides.
        changes, _, outcome, _ = daqp.solve(*arrays, iter_limit=15 * size + 100)
        proposal = (
            local.plan + local.knots @ np.reshape(changes[:size], (local.knots.shape[1], -1)) * self._allowed.unit
        )
        return proposal if outcome > 0 and np.isfinite(proposal).all() else None
