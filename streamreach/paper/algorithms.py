"""The paper's algorithms on the exact algebra. With `terms`, sets are reduced to that many generators at each step."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamreach.errors import SetError
from streamreach.learning.excitation import most_telling
from streamreach.learning.transitions import allowance
from streamreach.sets.algebra import Body
from streamreach.sets.checks import numbers
from streamreach.sets.cpmz import CPMZ
from streamreach.sets.cpz import CPZ
from streamreach.sets.monomials import is_even
from streamreach.sets.rounding import Floats, Ints, dominate, gamma, inverse_defect

CROWDED = 3  # times the budget of terms; with fewer products, plain reduction loses less
Inputs = CPZ | Iterable[CPZ] | None  # one set for all steps, one for each, or none at all


class Data(NamedTuple):
    """Transitions, one a column: the paper's X-, U- and X+."""

    states: ArrayLike
    inputs: ArrayLike
    successors: ArrayLike


def _right_inverse(regressors: Floats) -> Floats | None:
    """Return the pseudoinverse of a matrix of full row rank.

    Scaling the rows first changes it only by rounding less.
    """
    lengths = np.linalg.norm(regressors, axis=1)
    if not lengths.all():
        return None
    scaled = regressors / lengths[:, None]
    if np.linalg.matrix_rank(scaled, 1e-11 * np.linalg.norm(scaled, 2)) < len(regressors):
        return None
    return np.linalg.pinv(scaled, 0) / lengths


def model_set(successors: ArrayLike, regressors: ArrayLike, noise: CPZ) -> CPMZ:
    """Return (X+ - M_w) pinv(regressors), which holds every model that explains the data.

    Tiny further generators cover rounding. Without them, two such sets with flat noise would not meet.
    """
    successors = numbers("successors", successors, noise.dimension, None)
    regressors = numbers("regressors", regressors, None, successors.shape[1])
    inverse = _right_inverse(regressors)
    if inverse is None:
        raise SetError("the regressors lack full row rank, so they do not bound the model; give more varied data")
    models = (successors - CPMZ.from_columns(noise, successors.shape[1])) @ inverse
    # Theta = (X+ - W - e) P + Theta (I - H P), where e is the rounding in the data.
    sizes = np.abs(successors) + np.abs(noise._body.points.box()).max(axis=0)[:, None]
    slack = allowance(*models.shape) + gamma(successors.shape[1])
    gain = inverse_defect(regressors, inverse) + slack * np.abs(regressors) @ np.abs(inverse)
    size = dominate((2 * sizes @ np.abs(inverse)).T, gain.T)
    if size is None:
        raise SetError("the regressors are too nearly dependent to invert; give more varied data")
    error = slack * sizes @ np.abs(inverse)
    size = np.minimum(
        size.T, np.abs(models.entries._body.points.box()).max(axis=0).reshape(models.shape) + error + size.T @ gain
    )
    error += size @ gain
    return models + CPMZ.from_entries(CPZ.box(-error.ravel(), error.ravel()), models.shape)


class _Refinement:
    """The running intersection of the model sets of batches that are long enough and have full rank."""

    def __init__(self, offline: Data, h: Callable[[Floats], Floats], noise: CPZ, batch: int | None) -> None:
        self._h, self._noise = h, noise
        successors, regressors = self._columns(offline)
        self.models, self._batch = model_set(successors, regressors, noise), batch or len(regressors)
        self._waiting = successors[:, :0], regressors[:, :0]

    def _columns(self, data: Data) -> tuple[Floats, Floats]:
        states = numbers("states", data.states, self._noise.dimension, None)
        signals = np.vstack([states, numbers("inputs", data.inputs, None, states.shape[1])])
        return numbers("successors", data.successors, *states.shape), self._h(signals.T).T

    def add(self, data: Data | None) -> None:
        if data is None:
            return
        successors, regressors = (np.hstack(pair) for pair in zip(self._waiting, self._columns(data), strict=True))
        keep = np.arange(regressors.shape[1])
        if len(keep) >= self._batch and _right_inverse(regressors) is not None:
            self.models = self.models.intersection(model_set(successors, regressors, self._noise))
            keep = keep[:0]
        elif len(keep) > 8 * self._batch:
            keep = most_telling([regressors.T], 4 * self._batch)
        self._waiting = successors[:, keep], regressors[:, keep]


def _each_step(inputs: Inputs) -> Iterator[CPZ | None]:
    return repeat(inputs) if inputs is None or isinstance(inputs, CPZ) else iter(inputs)


def _joint(state: CPZ, inputs: CPZ | None) -> CPZ:
    return state if inputs is None else state.cartesian(inputs.independent())


def _budgeted(region: CPZ, terms: int | None) -> CPZ:
    return region if terms is None else region.reduce(max(terms, region.dimension))


def _image(models: CPMZ, regressor: CPZ, terms: int | None) -> CPZ:
    """Return models @ regressor; or with a budget of terms, an enclosure of it that uses the models' constraints.

    A refinement adds only constraints, and those say nothing of a product of a model's factor and another. So for the
    generators g whose products the budget has no room for, M g is bounded by linear programs over the constrained set.
    """
    products = len(models.generators) * regressor.generators.shape[1]
    if terms is None or products <= CROWDED * terms or not len(models.constraints()[1]):
        return models @ regressor
    n, (points, constraints, ids), spans = models.shape[0], regressor._body, np.hstack(list(models.generators))
    order = 1 + np.argsort(-np.abs(models.generators @ regressor.generators).sum(axis=(0, 1)), kind="stable")
    exact, others = map(np.sort, np.split(order, [max(terms // len(models.generators) - 1, 0)]))
    kept, rest = points.select(np.r_[0, exact]), points.select(np.r_[0, others])
    halves = np.where(is_even(rest.monomials[1:]), 0.5, 0.0)  # an even monomial lies within a half of a half
    kept.coefficients[0] += halves @ rest.coefficients[1:]
    axes, lengths, _ = np.linalg.svd(spans @ spans.T)  # flat noise leaves the models open in few directions
    images = (axes.T @ models @ rest.coefficients[1:].T).entries
    lo, hi = np.array(images._body.points.box()).reshape(2, n, len(others))
    for axis in np.flatnonzero(lengths > 1e-12 * lengths[0]).tolist():
        lo[axis], hi[axis] = images[axis * len(others) : (axis + 1) * len(others)].bounds(budget=1)
    middles, radius = (axes @ (lo + hi) / 2).T, (hi - lo) / 2 @ (1 - halves)
    central = CPZ._of(Body(rest.with_coefficients(np.vstack([-halves @ middles, middles])), constraints, ids))
    return models @ CPZ._of(Body(kept, constraints, ids)) + central + axes @ CPZ.box(-radius, radius)


def _powers(exponents: ArrayLike, signals: int | None = None) -> Ints:
    powers = numbers("exponents", exponents, None, signals)
    if not powers.size or np.any((powers < 0) | (powers != powers.round()) | (powers > 1024)):
        raise SetError("exponents must be whole numbers from 0 to 1024, with a row for each monomial")
    return powers.astype(np.int64)


def _values(powers: Ints, z: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.prod(z[..., None, :] ** powers, axis=-1)


def monomials(joint: CPZ, powers: Ints) -> CPZ:
    """Return h(Z), exactly. The paper's loop over monomials and coordinates, done for all monomials at once."""
    if powers.shape[1] != joint.dimension:
        raise SetError(f"the exponents have {powers.shape[1]} columns, but state and input have {joint.dimension}")
    padded, ends = CPZ([1.0]).cartesian(joint), powers.cumsum(axis=1)
    factors = (((ends <= at).sum(axis=1) + 1) % padded.dimension for at in range(max(ends.max(), 1)))
    return reduce(CPZ.__mul__, (padded[coordinates] for coordinates in factors))


def data_driven_lti(
    offline: Data,
    online: Iterable[Data | None],
    initial: CPZ,
    noise: CPZ,
    inputs: Inputs,
    batch: int | None = None,
    terms: int | None = None,
) -> list[CPZ]:
    """Algorithm 1. One step is taken for each item of `online`: the data that arrive before it, or None."""
    reachable = [initial]
    refinement = _Refinement(offline, lambda z: z, noise, batch)
    for data, input_set in zip(online, _each_step(inputs), strict=False):
        refinement.add(data)
        following = _image(refinement.models, _joint(reachable[-1], input_set), terms) + noise.independent()
        reachable.append(_budgeted(following, terms))
    return reachable


def model_based_polynomial(
    theta: ArrayLike,
    exponents: ArrayLike,
    initial: CPZ,
    noise: CPZ,
    inputs: Inputs,
    steps: int,
    terms: int | None = None,
) -> list[CPZ]:
    """Algorithm 2. `exponents` has a row for each monomial, over the states and then the inputs."""
    reachable, powers = [initial], _powers(exponents)
    for step, input_set in zip(range(1, steps + 1), _each_step(inputs), strict=False):
        with _naming(step):
            following = theta @ monomials(_joint(reachable[-1], input_set), powers) + noise.independent()
        reachable.append(_budgeted(following, terms))
    return reachable


def data_driven_polynomial(
    offline: Data,
    online: Iterable[Data | None],
    exponents: ArrayLike,
    initial: CPZ,
    noise: CPZ,
    inputs: Inputs,
    batch: int | None = None,
    terms: int | None = None,
) -> list[CPZ]:
    """Algorithm 3, with `online` as in Algorithm 1 and `exponents` as in Algorithm 2."""
    reachable, powers = [initial], _powers(exponents, initial.dimension + len(np.atleast_1d(offline.inputs)))
    refinement = _Refinement(offline, partial(_values, powers), noise, batch)
    for step, (data, input_set) in enumerate(zip(online, _each_step(inputs), strict=False), 1):
        refinement.add(data)
        with _naming(step):
            regressor = _budgeted(monomials(_joint(reachable[-1], input_set), powers), terms)
            following = _image(refinement.models, regressor, terms) + noise.independent()
        reachable.append(_budgeted(following, terms))
    return reachable


@contextmanager
def _naming(step: int) -> Iterator[None]:
    try:
        yield
    except SetError as error:
        raise SetError(f"at step {step}, {error}") from None
