"""The least noise bound under which some model explains the data."""

import numpy as np

from streamreach.sets import simplex
from streamreach.sets.rounding import Floats


def span(regressors: Floats) -> Floats:
    """Orthonormal columns with the span of the regressors."""
    if not regressors.size:
        return regressors
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), np.finfo(float).tiny)
    left, values, _ = np.linalg.svd(regressors / lengths, full_matrices=False)
    return left[:, values > 1e-12 * values[0]]


def residuals(white: Floats, targets: Floats) -> Floats:
    """The residuals of the fit on orthonormal columns whose largest residual is least. An estimate, not a proof."""
    rest = targets - white @ (white.T @ targets)
    scale, (count, d) = np.abs(rest).max(), white.shape
    if not scale > 0 or not d:
        return rest
    rest = rest / scale
    slabs = np.empty((d + 3, 2 * count))  # on the coefficients and then the bound: |rest - white @ c| <= bound
    slabs[:d] = np.tile(white.T, 2)
    slabs[d] = np.repeat([1.0, -1.0], count)
    slabs[d + 1], slabs[d + 2] = np.r_[rest, np.full(count, -np.inf)], np.r_[np.full(count, np.inf), rest]
    reach = np.abs(white).sum(axis=0)  # the best residuals are at most one, and c = -white' residuals
    box = np.array([np.r_[-reach, 0], np.r_[reach, 1]])
    work = simplex.workspace(d + 1, 2 * count)
    simplex.load(work, slabs, 2 * count, box)
    best = rest - white @ work.point[:d] if simplex.solve(work, box, -np.eye(d + 1)[d], -np.inf) else rest
    return scale * (best if np.abs(best).max() < 1 else rest)


def least_bound(regressors: Floats, targets: Floats) -> float:
    return float(np.abs(residuals(span(regressors), targets)).max())
