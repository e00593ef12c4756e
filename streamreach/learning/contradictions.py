"""How far the data are from any model."""

from typing import NamedTuple

import numpy as np

from streamreach.learning import excitation, frames, minimax, transitions
from streamreach.learning.problem import Problem
from streamreach.learning.store import Store
from streamreach.learning.transitions import HUGE, Law
from streamreach.sets.rounding import TINY, Floats


class Contradiction(NamedTuple):
    """No model explains the data. Along one face of the noise, a radius between `least` and `enough` would have."""

    face: int  # -1 if side information is to blame
    bound: float  # the radius assumed
    least: float
    enough: float


def _sensor_share(law: Law, store: Store, face: int, data: Floats) -> float:
    """Return the most by which measurement noise widens these transitions' slabs."""
    notes = transitions.inequalities_of(law, store, data).notes[face :: len(law.normals)]
    return float((notes["hi"] - notes["lo"]).max() - np.ptp(law.ranges[:, face])) / 2


def _least(problem: Problem, law: Law, face: int, data: Floats) -> float:
    """Return the least radius along a face under which the terms of its rows explain the data."""
    regressors = problem.basis(data[:, : -problem.states], law.origin)
    targets = frames.changes(problem, data) @ (law.normals[face] @ law.unmix) - law.ranges[:, face].mean()
    return minimax.least_bound(regressors[:, problem.term_mask[law.normals[face] != 0].any(axis=0)], targets)


def measured(problem: Problem, law: Law, store: Store, face: int, gap: float, transition: Floats) -> Contradiction:
    """Return the contradiction of a slab that misses its polytope by `gap`. That is NaN if no one slab is to blame."""
    radius = float(np.ptp(law.ranges[:, face]) / 2)
    enough = least = radius + (gap if np.isfinite(gap) else 0.0)
    data = np.vstack([store.behind(0 if problem.joint else face), transition])
    data = data[~np.isnan(data[:, -1])]
    if problem.theta is None and len(data) and np.abs(data).max() < HUGE:
        least = _least(problem, law, face, data) - (_sensor_share(law, store, face, data) if law.sensor.any() else 0)
        enough = enough if np.isfinite(gap) else max(enough, least)
    return Contradiction(face, radius, float(np.clip(least, radius, enough)), enough)


def without_rank(problem: Problem, law: Law, data: Floats) -> Contradiction | None:
    """Data can contradict each other before they bound the model: the same regressor, and two outcomes."""
    n, used = problem.states, problem.term_mask.any(axis=0)
    if len(data) < 2 or problem.sensor.any() or problem.angles.any() or not used.any():
        return None
    regressors = problem.basis(data[:, :-n], law.origin)[:, used]
    rows = [*excitation.spanning_rows(regressors[:-1]), len(data) - 1]
    targets = frames.changes(problem, data[rows]) @ (law.normals @ law.unmix).T - law.ranges.mean(axis=0)
    sizes = 1e-9 * (np.abs(data[rows, -n:]) + problem.carried * np.abs(data[rows, :n]))
    sizes += 1e-12 * np.abs(problem.basis(data[rows, :-n])[:, used]).sum(axis=1)[:, None]
    rounding, radii = sizes @ (np.abs(law.normals) @ law.unmix_size).T + TINY, np.ptp(law.ranges, axis=0) / 2

    def needed(weights: Floats) -> Floats:
        return (np.abs(weights @ targets) - np.abs(weights) @ rounding) / np.abs(weights).sum()

    with np.errstate(all="ignore"):
        guess = np.r_[-np.linalg.lstsq(regressors[rows[:-1]].T, regressors[-1], rcond=None)[0], 1]
        cancels = np.all(np.abs(guess @ regressors[rows]) <= 1e-9 * np.abs(guess) @ np.abs(regressors[rows]))
        if not cancels or not np.any(needed(guess) > radii):
            return None
    weights = excitation.exact_dependence(problem.basis, used, data[rows, :-n])
    if weights is None or np.all(needed(weights) <= radii * (1 + 1e-9)):
        return None
    face = int(np.argmax(needed(weights) - radii))
    least = max(_least(problem, law, face, data), float(radii[face]))
    return Contradiction(face, float(radii[face]), least, least)
