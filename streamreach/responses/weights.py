"""The model set of one response: all weights that keep its bounds on the samples so far."""

from copy import deepcopy
from functools import cache
from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.learner import Learner
from streamreach.learning.problem import Problem
from streamreach.responses.spec import ResponseSpec
from streamreach.sets import vertices
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import TINY, Floats, gamma
from streamreach.sets.vertices import Walk
from streamreach.terms.basis import Basis


class Weights(NamedTuple):
    """The weights are center + a @ axes, give or take `slop`, for some `a` in the unit cube and within the slabs."""

    center: Floats
    axes: Floats
    slop: Floats
    slabs: Floats

    def sizes_along(self, terms: Floats, first: int) -> Floats:
        """Bound |weights @ t| for each row t, which has the terms from `first` on. This goes by the cube alone."""
        part = slice(first, first + terms.shape[1])
        sums = np.abs(terms @ self.center[part]) + np.abs(terms @ self.axes[:, part].T).sum(axis=1)
        return sums + np.abs(terms) @ self.slop[part]


@leaf
def _solve(walks: Walk, slabs: Floats, cube: Floats, direction: Floats, out: Floats, at: int) -> None:
    """Tighten how far the polytope reaches against a direction, and along it."""
    for side in range(2):
        for k in range(len(direction)):
            direction[k] = -direction[k]
        walk = Walk(walks.table[side], walks.basis[side], walks.names[side], walks.counters[side])
        bound = vertices.maximise(walk, slabs, cube, direction, -np.inf)
        if bound > -np.inf:
            out[side, at] = min(out[side, at], bound)


@leaf
def _interpolate(directions: Floats, sizes: Floats, first: int, last: int, tolerances: Floats, out: Floats) -> bool:
    """Bound the reach of the directions between two solved ones, by convexity. Return whether that is tight enough."""
    tight = True
    for at in range(first + 1, last):
        share, rest = (at - first) / (last - first), 0.0
        for k in range(directions.shape[1]):
            rest += abs(directions[at, k] - (1 - share) * directions[first, k] - share * directions[last, k])
        tight &= min(rest, sizes[at]) <= tolerances[at]
        rest += gamma(directions.shape[1] + 8) * (sizes[at] + sizes[first] + sizes[last])
        for side in range(2):
            out[side, at] = min(out[side, at], (1 - share) * out[side, first] + share * out[side, last] + rest)
    return tight


@kernel
def extents(terms: Floats, center: Floats, axes: Floats, slop: Floats, slabs: Floats, tolerances: Floats) -> Floats:
    """Return the least, the greatest and the nominal value of weights @ t, for each row t of `terms`.

    Rows change smoothly, so linear programs are solved for only a few, which are chosen by bisection.
    """
    (count, d), facets = terms.shape, slabs.shape[1]
    directions, sizes, found = np.empty((count, len(axes))), np.empty(count), np.empty((3, count))
    rounding = np.empty(count)
    for at in range(count):
        nominal, error, size = 0.0, TINY, 0.0
        for k in range(d):
            nominal, error = nominal + center[k] * terms[at, k], error + slop[k] * abs(terms[at, k])
        for axis in range(len(axes)):
            total = 0.0
            for k in range(d):
                total += axes[axis, k] * terms[at, k]
            directions[at, axis], size = total, size + abs(total)
        found[0, at] = found[1, at] = sizes[at] = size
        found[2, at], rounding[at] = nominal, error
    if facets:
        walks, cube, stack = vertices.walks(2, d, facets), np.empty((2, d)), np.empty((128, 2), np.int64)
        for k in range(d):
            cube[0, k], cube[1, k] = -1.0, 1.0
        for side in range(2):
            walk = Walk(walks.table[side], walks.basis[side], walks.names[side], walks.counters[side])
            vertices.load(walk, slabs, facets, cube)
        for at in (0, count - 1):
            if sizes[at] > tolerances[at]:
                _solve(walks, slabs, cube, directions[at], found, at)
        stack[0, 0], stack[0, 1], depth = 0, count - 1, 1
        while depth:
            depth -= 1
            first, last = stack[depth, 0], stack[depth, 1]
            if not _interpolate(directions, sizes, first, last, tolerances, found):
                middle = (first + last) // 2
                _solve(walks, slabs, cube, directions[middle], found, middle)
                stack[depth, 0], stack[depth + 1, 0], stack[depth + 1, 1] = middle, first, middle
                depth += 2
    for at in range(count):
        found[0, at] = found[2, at] - found[0, at] - rounding[at]
        found[1, at] = found[2, at] + found[1, at] + rounding[at]
    return found


@cache
def problem_of(size: int) -> Problem:
    """Return the problem of learning z from inequalities |target - z @ regressors| <= 1."""
    names, none = [f"z{k}" for k in range(size)], np.zeros(1, bool)
    basis = Basis.parse(["target", *names], names)
    return Problem(1, basis, np.ones((1, size), bool), none, none, CPZ.box([-1], [1]), np.zeros(1), facets=16 * size)


class WeightSet:
    """It is refined by the same learner as any model set, in the coordinates z of `ResponseSpec`."""

    def __init__(self, spec: ResponseSpec) -> None:
        self._spec, self._size = spec, len(spec.weights)
        self.trusted: Learner | None = None  # What the offline log has taught. A contradiction goes back to it.
        self.reset()

    def reset(self) -> None:
        """Go back to the trusted set, or else to the one that the config states."""
        if self.trusted or not self._size:
            self.resume(
                deepcopy(self.trusted, {id(self.trusted.problem): self.trusted.problem}) if self.trusted else None
            )
            return
        learner = Learner(problem_of(self._size))
        for axis in np.eye(self._size):
            learner.learn(np.r_[0, axis, 0])
        self.resume(learner)

    def resume(self, learner: Learner | None) -> None:
        self.learner, self._source = learner, learner and learner.models
        spec, size = self._spec, self._size
        center, axes, slabs, reach = np.zeros(size), np.eye(size), np.zeros((size + 2, 0)), np.ones(size)
        if self._source:
            models = self._source.numbers
            center, axes, reach = models.nominal[0], models.radius[0, :, None] * models.frames[0], models.sizes[0]
            slabs = np.ascontiguousarray(models.slabs[0, :, : models.counts[0]])
        # The slop also covers the rounding of every product of the centre or the axes with a row of terms.
        slop = gamma(8 * size + 32) * (np.abs(spec.weights) + (reach + 1) @ np.abs(spec.generators))
        self.now = Weights(spec.weights + center @ spec.generators, axes @ spec.generators, slop, slabs)

    def trust(self) -> None:
        self.trusted = self.learner
        self.reset()

    def cut(self, terms: Floats, target: float, bound: float) -> bool:
        """Keep the weights for which |target - weights @ terms| <= bound. Return False if there are none."""
        spec, learner = self._spec, self.learner
        if learner is None:
            return abs(target) <= bound
        if learner.learn(np.concatenate([[0], spec.generators @ terms, [target - spec.weights @ terms]]) / bound):
            return False
        if learner.models is not self._source:
            self.resume(learner)
        return True

    def as_cpz(self) -> CPZ:
        spec, slop = self._spec, self.now.slop
        factors = self._source.as_cpmz().entries if self._source else CPZ.box(-np.ones(self._size), np.ones(self._size))
        return spec.generators.T @ factors + spec.weights + CPZ.box(-slop, slop)
