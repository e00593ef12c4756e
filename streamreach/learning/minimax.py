"""The least noise bound under which some model explains the data."""

import numpy as np

from streamreach.sets.rounding import Floats
from streamreach.sets.vertices import optima


def span(regressors: Floats) -> Floats:
    """Orthonormal columns with the span of the regressors."""
    if not regressors.size:
        return regressors
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), np.finfo(float).tiny)
    left, values, _ = np.linalg.svd(regressors / lengths, full_matrices=False)
    return left[:, values > 1e-12 * values[0]]


def _best_fit(white: Floats, rest: Floats, reach: Floats) -> Floats:
    """Return the coefficients, each within its reach, that make the largest of these residuals least; none is above
    one.
    """
    count, d = white.shape
    slabs = np.empty((d + 3, 2 * count))  # on the coefficients and then the bound: |rest - white @ c| <= bound
    slabs[:d] = np.tile(white.T, 2)
    slabs[d] = np.repeat([1.0, -1.0], count)
    slabs[d + 1], slabs[d + 2] = np.r_[rest, np.full(count, -np.inf)], np.r_[np.full(count, np.inf), rest]
    box = np.array([np.r_[-reach, 0], np.r_[reach, 1]])
    return np.nan_to_num(optima(slabs, box, -np.eye(d + 1)[d:])[0, :d])


def residuals(white: Floats, targets: Floats) -> Floats:
    """Return the residuals of the fit on orthonormal columns whose largest residual is least.

    An estimate, not a proof.
    """
    rest = targets - white @ (white.T @ targets)
    scale, d = np.abs(rest).max(), white.shape[1]
    if not scale > 0 or not d:
        return rest
    rest, reach = (
        rest / scale,
        np.abs(white).sum(axis=0),
    )  # the best residuals are at most one, and c = -white' residuals
    best, active, bound, batch = rest, np.zeros(len(rest), bool), -1.0, min(100 + 10 * d, len(rest))
    while (np.abs(best[~active]) > bound).any():  # few rows decide the fit, so the worst are taken in by turns
        active[np.argpartition(np.where(active, 1, -np.abs(best)), batch - 1)[:batch]] = True
        best = rest - white @ _best_fit(white[active], rest[active], reach)
        bound = np.abs(best[active]).max() * (1 + 1e-9)
    return scale * (best if np.abs(best).max() < 1 else rest)


def least_bound(regressors: Floats, targets: Floats) -> float:
    return float(np.abs(residuals(span(regressors), targets)).max())
