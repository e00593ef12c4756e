"""Whitened coordinates for the model, and a proved box around it in those coordinates."""

from typing import NamedTuple

import numpy as np

from streamreach.learning import transitions
from streamreach.learning.inequalities import facts_on_phi
from streamreach.learning.problem import Problem
from streamreach.learning.store import Store
from streamreach.learning.transitions import Law
from streamreach.learning.whitening import move, whiten
from streamreach.sets.rounding import Floats, dominate, gamma, inverse_defect, middles
from streamreach.terms.basis import SHIFT_ERROR


class Pinned(NamedTuple):
    """The two-sided facts on one row alone: |targets - rows @ Phi[row]| <= radii."""

    rows: Floats
    targets: Floats
    radii: Floats


def pinned(problem: Problem, origin: Floats) -> list[Pinned]:
    """Return the side information that bears on each row."""
    found: list[list[Floats]] = [[] for _ in range(problem.states)]
    for normal, _, lo, hi in facts_on_phi(problem, origin):
        rows = np.flatnonzero(normal.any(axis=1))
        if len(rows) == 1 and np.isfinite([lo, hi]).all():
            found[rows[0]].append(np.r_[normal[rows[0]], *middles(np.array(lo), np.array(hi))])
    tables = [np.array(row_facts).reshape(-1, problem.size + 2) for row_facts in found]
    sizes = problem.rows["size"]
    return [Pinned(table[:, :size], table[:, -2], table[:, -1]) for table, size in zip(tables, sizes, strict=True)]


def _weighted(problem: Problem, row: int, facts: Pinned, regressors: Floats) -> Pinned:
    """Return the facts scaled to match the row's own regressors."""
    if not len(facts.rows):
        return facts
    lengths = np.linalg.norm(regressors, axis=0)
    sizes = np.abs(facts.rows / np.where(lengths > 0, lengths, 1)).max(axis=1, initial=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        wish = np.where(facts.radii > 0, np.ptp(problem.noise.ranges[:, row]) / facts.radii, np.inf)
    scale = np.clip(wish, 1e-3 / sizes, 1e3 / sizes)
    radii = facts.radii + gamma(4) * (np.abs(facts.targets) + facts.radii)
    return Pinned(scale[:, None] * facts.rows, scale * facts.targets, scale * radii)


def stacked(problem: Problem, facts: list[Pinned], regressors: list[Floats]) -> Floats:
    """Return each frame's regressors and its row's facts, in one array that is filled up with zeros."""
    if problem.facts:
        regressors = [
            np.vstack([regressor, _weighted(problem, row, facts[row], regressor).rows])
            for row, regressor in enumerate(regressors)
        ]
    stack = np.zeros((len(regressors), max(map(len, regressors)), problem.size))
    for row, row_regressors in enumerate(regressors):
        stack[row, : len(row_regressors), : row_regressors.shape[1]] = row_regressors
    return stack


def by_frame(problem: Problem, regressors: Floats) -> list[Floats]:
    """Split regressors of the whole basis into the columns of each frame."""
    return [regressors[:, column] for column in problem.columns[: 1 if problem.alike else None]]


def changes(problem: Problem, data: Floats) -> Floats:
    """Return what the terms and the noise have to explain in each transition."""
    return data[:, -problem.states :] - problem.carried * data[:, : problem.states]


def least_squares(problem: Problem, law: Law, facts: list[Pinned], store: Store, data: Floats) -> None:
    """Set the centre of a new store."""
    regressors = problem.basis(data[:, : -problem.states], law.origin)
    targets = changes(problem, data) @ law.unmix.T - law.ranges[:, : problem.states].mean(axis=0)
    for row, columns in enumerate(problem.columns):
        frame, weighted = store.frame(row), _weighted(problem, row, facts[row], regressors[:, columns])
        stack, wanted = (
            np.vstack([regressors[:, columns], weighted.rows]),
            np.concatenate([targets[:, row], weighted.targets]),
        )
        white, center = stack @ frame.T, store.center[row, : len(columns)]
        for _ in range(2):
            center += (wanted - stack @ center) @ white @ frame


def remember(problem: Problem, store: Store, regressors: Floats) -> None:
    """Take more regressors into the triangles."""
    for triangle, row_regressors in zip(store.triangles, by_frame(problem, regressors), strict=True):
        size = row_regressors.shape[1]
        triangle[:size, :size] = np.linalg.qr(np.vstack([triangle[:size, :size], row_regressors]), mode="r")


def bound_rows(problem: Problem, law: Law, facts: list[Pinned], store: Store, data: Floats, rows: range) -> bool:
    """Set the box of these rows from transitions alone. False if the transitions are not proved to bound them.

    They say white @ delta = residual, give or take margin + gain @ |delta|. For any matrix P,
    delta = P @ white @ delta + (I - P @ white) @ delta, which bounds |delta| if the gains make a contraction.
    """
    n = problem.states
    h, all_targets, bases, gains, *_ = transitions.readings(law, store, data)
    noise_center, noise_radius = middles(*law.ranges[:, :n])
    shared = None  # by rows that are alike
    for row in rows:
        m = int(store.rows["size"][row])
        if not m:
            continue
        frame, center, regressors = store.frame(row), store.center[row, :m], h[:, law.picks[row, :m]]
        weighted = _weighted(problem, row, facts[row], regressors)
        rounding, stack = (
            gamma(m + 4 + (SHIFT_ERROR if len(weighted.rows) else 0)),
            np.vstack([regressors, weighted.rows]),
        )
        if shared is None or not problem.alike:
            gain = rounding * np.abs(stack) @ np.abs(frame).T
            gain[: len(data)] += gains[:, store.rows["frame"][row], :m]
            inverse = np.linalg.pinv(white := stack @ frame.T)
            shared = inverse, np.abs(inverse) @ gain + inverse_defect(inverse, white)
        inverse, feedback = shared
        targets = np.concatenate([all_targets[:, row] - noise_center[row], weighted.targets])
        margin = np.concatenate([bases[:, row] + noise_radius[row], weighted.radii])
        margin += rounding * (np.abs(targets) + np.abs(stack) @ np.abs(center))
        residual, outward = targets - stack @ center, 1 + gamma(len(stack) + 4 * (n + problem.width + m))
        base = np.abs(inverse @ residual) + np.abs(inverse) @ (margin + gamma(len(stack)) * np.abs(residual))
        radius = dominate(base * outward, feedback * outward)
        if radius is None or not radius.max() < transitions.HUGE:
            return False
        store.row_box(row)[:] = -radius, radius
    return True


def known(problem: Problem, origin: Floats) -> Store:
    """Return the store of a known model: a point, but for the rounding of the change to noise coordinates and the
    origin.
    """
    assert problem.theta is not None
    noise, shift = problem.noise, problem.basis.shift(-origin)
    theta = problem.theta - problem.ones
    sizes = np.abs(theta) @ np.abs(shift)
    radius = gamma(0) * problem.ones + (gamma(len(shift) + SHIFT_ERROR) * sizes if origin.any() else 0)
    if np.any(noise.mix != np.eye(len(theta))):
        radius = noise.unmix_size @ radius + 2 * noise.unmix_error @ sizes
    frames = np.tile(np.eye(problem.size), (1 if problem.alike else len(theta), 1, 1))
    store = problem.blank(problem.packed(noise.unmix @ (theta @ shift)), frames)
    store.box[:, 1] = store.by_block(problem.packed(radius))
    store.box[:, 0], store.stale[:] = -store.box[:, 1], 0
    return store


def reframed(problem: Problem, facts: list[Pinned], store: Store) -> Store | None:
    """Return the same slabs in frames that suit all data so far, centred on the box; None if that is not proved to
    work.
    """
    stack = store.triangles
    if problem.facts:
        stack = stacked(problem, facts, [matrix[:m, :m] for matrix, m in zip(stack, store.rows["size"], strict=False)])
    frames, inverses, full = whiten(stack, problem.orders, store.rows, problem.slight)
    # The rest is shared with the old store, which is not used again.
    moved = store._replace(center=store.center.copy(), frames=frames, box=store.box.copy())
    return moved if full and move(moved, store.frames, inverses) else None
