"""The quadratic programs that propose a plan. Their unknowns are the changes to a plan that has been forecast.

The forecast's boxes are taken to move rigidly with the plan. Inputs are in units of half their range.
"""

from typing import NamedTuple

import daqp
import numpy as np

from streamreach.guard.inputs import Allowed
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats, Ints

FAR = 1e30  # the solver's infinity
WISH = 1e5  # the weight of nearness to the wish, beside that of ending at rest
EFFORT = 1e-2  # the weight of each input's size, which keeps the program strictly convex
REST = 3.0  # the root of the weight of ending at rest
OVERSHOOT = 1.3  # of a correction, so that the next proposal lands on the safe side
HARM = 1e4  # the weight of a limit's violation, where none can be avoided


class Limits(NamedTuple):
    """normal @ x <= offset, each for the states of one step."""

    normals: Floats
    offsets: Floats
    steps: Ints

    def room(self, box: Floats) -> Floats:
        lo, hi = box[:, self.steps]
        return self.offsets - (self.normals * np.where(self.normals > 0, hi, lo)).sum(axis=1)


def _clearances(normals: Floats, offsets: Floats, box: Floats) -> Floats:
    """(steps, faces): by how much each box keeps to normal @ x <= offset."""
    return offsets - (box[1] @ np.maximum(normals, 0).T + box[0] @ np.minimum(normals, 0).T)


def _copies(region: Region, box: Floats) -> list[tuple[Floats, Floats]]:
    if not region.arcs:
        return [(region.polytope.A, region.polytope.b)]
    copies = region.copies(box[0].min(axis=0) - np.pi, box[1].max(axis=0) + np.pi) or [region.polytope]
    if not region.keep_out:
        copies = [max(copies, key=lambda own: _clearances(own.A, own.b, box[:, :1]).min())]
    return [(own.A, own.b) for own in copies]


def limits_of(regions: list[Region], box: Floats, guide: Floats) -> Limits:
    """To keep out of a region, each step keeps behind one face: the one that the `guide` boxes clear best."""
    parts, steps = [], np.arange(box.shape[1])
    for region in regions:
        for normals, offsets in _copies(region, box):
            if region.keep_out:
                lengths = np.sqrt((normals**2).sum(axis=1)) + 1e-300
                faces = (_clearances(-normals, -offsets, guide) / lengths).argmax(axis=1)
                parts.append(Limits(-normals[faces], -offsets[faces], steps))
            else:
                when, faces = np.divmod(np.arange(len(steps) * len(offsets)), len(offsets))
                parts.append(Limits(normals[faces], offsets[faces], when))
    return Limits._make(map(np.concatenate, zip(*parts, strict=True)))


def input_rows(allowed: Allowed, horizon: int) -> Floats:
    """Those for the faces of the input set, and then those for the rate."""
    m, size = len(allowed.unit), horizon * len(allowed.unit)
    steps = np.eye(size) - np.eye(size, k=-m) if allowed.rate is not None else np.zeros((0, size))
    return np.vstack([np.kron(np.eye(horizon), allowed.faces[:, :-2] * allowed.unit), steps])


def _input_bounds(allowed: Allowed, plan: Floats, before: Floats | None) -> Floats:
    """(lo, hi): first of the unknowns themselves, and then of the `input_rows`."""
    parts = [(allowed.inner[:, None] - plan) / allowed.unit]
    if len(allowed.faces):
        sides = allowed.faces[:, -2:].T
        parts.append((sides + 1e-6 * (sides[::-1] - sides))[:, None] - plan @ allowed.faces[:, :-2].T)
    if allowed.rate is not None:
        change = np.diff(plan, axis=0, prepend=[plan[0] if before is None else before])
        parts.append(((1 - 1e-5) * np.array([[-allowed.rate], [allowed.rate]]) - change) / allowed.unit)
        if before is None:
            parts[-1][:, 0] = [[-FAR], [FAR]]
    return np.hstack([part.reshape(2, -1) for part in parts])


class Program:
    """About one plan and its boxes. `response` is how those move with it, and `inputs` are the `input_rows`."""

    def __init__(
        self,
        allowed: Allowed,
        inputs: Floats,
        plan: Floats,
        before: Floats | None,
        box: Floats,
        response: Floats,
        limits: Limits,
    ) -> None:
        self._allowed, self._plan, self._limits = allowed, plan, limits
        self._inputs, self._bounds = inputs, _input_bounds(allowed, plan, before)
        self._rows = (limits.normals[:, None] @ response[limits.steps])[:, 0]
        self._lengths = np.sqrt((self._rows**2).sum(axis=1))
        # The states are to come to rest, the more so the later; each by the most that the inputs do to its movement.
        middle = box[0] / 2 + box[1] / 2
        moves, by_inputs = middle[1:] - middle[:-1], response[1:] - response[:-1]
        reach = np.abs(by_inputs).sum(axis=2).max(axis=0, initial=0)
        scales = np.arange(1, len(moves) + 1)[:, None] * (
            REST / max(len(moves), 1) / np.where(reach > 0, reach, np.inf)
        )
        rows = (by_inputs * scales[..., None]).reshape(-1, plan.size)
        self._hessian, self._gradient = rows.T @ rows, (moves * scales).ravel() @ rows

    def _cost(self, wish: Floats, weight: float) -> tuple[Floats, Floats]:
        """Near the wish now, by this weight; later, small inputs that bring the states to rest."""
        allowed, plan = self._allowed, self._plan
        weights, away = np.full(plan.shape, EFFORT), plan - allowed.rest
        weights[0], away[0] = weight, plan[0] - wish
        return self._hessian + np.diag(weights.ravel()), self._gradient + (weights * away / allowed.unit).ravel()

    def nearest(self, wish: Floats, tried: Floats, box: Floats, margin: float) -> Floats | None:
        """The plan that keeps to the limits and starts nearest the wish; None if there seems to be none.

        The limits are measured against the `box` of the plan last `tried`, which corrects for the linearisation.
        """
        room, change = self._limits.room(box), ((tried - self._plan) / self._allowed.unit).ravel()
        room = np.where(room < 0, (OVERSHOOT if change.any() else 1) * room, room) + self._rows @ change
        moved = self._lengths > 1e-9 * self._lengths.max(initial=0)
        if not (room[~moved] >= 0).all() or np.isnan(room).any():
            return None
        moved &= room < 2 * np.abs(self._rows).sum(axis=1)  # the others are out of reach
        lengths = self._lengths[moved]
        bounds = np.hstack([self._bounds, [np.full(len(lengths), -FAR), room[moved] / lengths - margin]])
        rows = np.vstack([self._inputs, self._rows[moved] / lengths[:, None]])
        return self._solved(*self._cost(wish, WISH), rows, bounds)

    def least_harmful(self, wish: Floats, box: Floats) -> Floats | None:
        """The plan that passes the limits least, with a further unknown for each step's excess."""
        scale, steps, size = self._lengths.max(initial=1e-300), box.shape[1], self._plan.size
        hessian, gradient = np.diag(np.r_[np.zeros(size), HARM / np.arange(1, steps + 1)]), np.zeros(size + steps)
        hessian[:size, :size], gradient[:size] = self._cost(wish, EFFORT)
        excess, room = -np.eye(steps)[self._limits.steps], np.clip(self._limits.room(box) / scale, -1e6, FAR)
        rows = np.block([[self._inputs, np.zeros((len(self._inputs), steps))], [self._rows / scale, excess]])
        own, of_rows = self._bounds[:, :size], self._bounds[:, size:]
        bounds = np.hstack([own, np.outer([0, FAR], np.ones(steps)), of_rows, [np.full(len(room), -FAR), room]])
        return self._solved(hessian, gradient, rows, bounds)

    def _solved(self, hessian: Floats, gradient: Floats, rows: Floats, bounds: Floats) -> Floats | None:
        plan, allowed = self._plan, self._allowed
        if not np.isfinite(hessian.sum() + gradient.sum()):
            return None
        changes, _, outcome, _ = daqp.solve(
            hessian, gradient, rows, bounds[1], bounds[0], iter_limit=10 * plan.size + 100
        )
        proposal = plan + np.reshape(changes[: plan.size], plan.shape) * allowed.unit
        return proposal.clip(*allowed.inner) if outcome > 0 and np.isfinite(proposal).all() else None
