"""The methods that the paper compares with, in vectorised NumPy: the matrix-zonotope and interval methods of Alanwar,
Koch, Allgower and Johansson, written from the paper's description. They ignore rounding and serve as yardsticks.

A zonotope here is one array: the centre in column 0, then the generators.
"""

import numpy as np

from streamreach.sets.rounding import Floats, Ints


def matrix_zonotope(successors: Floats, regressors: Floats, noise: Floats) -> Floats:
    """Return (X+ - M_w) pinv(regressors): the centre, then a generator for each noise generator and sample."""
    inverse = np.linalg.pinv(regressors)
    generators = -np.einsum("ig,tj->gtij", noise[:, 1:], inverse).reshape(-1, len(noise), len(regressors))
    return np.concatenate([((successors - noise[:, :1]) @ inverse)[None], generators])


def _joint(state: Floats, inputs: Floats) -> Floats:
    (n, width), joint = state.shape, np.zeros((len(state) + len(inputs), state.shape[1] + inputs.shape[1] - 1))
    joint[:n, :width], joint[n:, 0], joint[n:, width:] = state, inputs[:, 0], inputs[:, 1:]
    return joint


def _apply(models: Floats, regressor: Floats, noise: Floats) -> Floats:
    """Each product of a model generator and a regressor generator becomes an independent generator."""
    products = (regressor.T @ models.reshape(-1, len(regressor)).T).reshape(-1, len(noise))
    following = np.concatenate([products, noise.T[1:]])
    following[0] += noise[:, 0]
    return following.T


def linear_step(models: Floats, state: Floats, inputs: Floats, noise: Floats) -> Floats:
    return _apply(models, _joint(state, inputs), noise)


def box(zonotope: Floats) -> Floats:
    radius = np.abs(zonotope[:, 1:]).sum(axis=1)
    return np.array([zonotope[:, 0] - radius, zonotope[:, 0] + radius])


def _interval_monomials(joint: Floats, powers: Ints) -> Floats:
    ends = box(joint)[:, None, :] ** powers
    straddles = (box(joint).prod(axis=0) < 0) & (powers % 2 == 0) & (powers > 0)
    lo, hi = np.where(straddles, 0, ends.min(axis=0)), ends.max(axis=0)
    least, most = lo[:, 0], hi[:, 0]
    for v in range(1, powers.shape[1]):
        corners = np.array([least * lo[:, v], least * hi[:, v], most * lo[:, v], most * hi[:, v]])
        least, most = corners.min(axis=0), corners.max(axis=0)
    return np.column_stack([(least + most) / 2, np.diag((most - least) / 2)])


def interval_step(models: Floats, powers: Ints, state: Floats, inputs: Floats, noise: Floats) -> Floats:
    """Box the state and input, take the monomials by interval arithmetic, and apply the model set."""
    return _apply(models, _interval_monomials(_joint(state, inputs), powers), noise)


def girard(zonotope: Floats, terms: int) -> Floats:
    """Reduce a zonotope to at most this many generators, by Girard's method."""
    sizes, kept = np.abs(zonotope[:, 1:]), terms - len(zonotope)
    if sizes.shape[1] <= terms:
        return zonotope
    order = np.argpartition(sizes.max(axis=0) - sizes.sum(axis=0), kept)
    return np.column_stack([zonotope[:, 0], zonotope[:, 1 + order[:kept]], np.diag(sizes[:, order[kept:]].sum(axis=1))])


class Forecaster:
    """The same methods as a forecast from a point, as fast as NumPy allows.

    Every model generator is a noise generator times a row of the pseudoinverse. So the products that share a noise
    generator are parallel, and add up to one generator without loss and without reduction.
    """

    def __init__(
        self, successors: Floats, regressors: Floats, noise: Floats, inputs: Floats, powers: Ints | None
    ) -> None:
        self._inverse = np.linalg.pinv(regressors)
        self._center = (successors - noise[:, :1]) @ self._inverse
        self._noise, self._inputs, self._powers = noise, inputs, powers

    def __call__(self, x: Floats, u: Floats, horizon: int) -> list[Floats]:
        state, boxes = x[:, None], []
        for step in range(horizon):
            regressor = _joint(state, self._inputs if step else u[:, None])
            if self._powers is not None:
                regressor = _interval_monomials(regressor, self._powers)
            scale = 1 + np.abs(self._inverse @ regressor).sum()
            state = np.hstack([self._center @ regressor, scale * self._noise[:, 1:]])
            state[:, 0] += self._noise[:, 0]
            boxes.append(box(state))
        return boxes
