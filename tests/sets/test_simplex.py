import numpy as np
import pytest
from scipy.optimize import linprog

from streamreach.sets import simplex, vertices
from streamreach.sets.certificates import certify
from streamreach.sets.rounding import dominate
from tests.support.sets import exact


def problem(seed, scale=1.0):
    rng = np.random.default_rng(seed)
    d, count = rng.integers(1, 16), rng.integers(1, 80)
    A, inside = rng.normal(size=(count, d)), scale * rng.uniform(-0.9, 0.9, d)
    slabs = np.vstack(
        [A.T, A @ inside - scale * rng.uniform(0.01, 1, count), A @ inside + scale * rng.uniform(0.01, 1, count)]
    )
    box, objective = scale * np.array([-np.ones(d), np.ones(d)]), rng.normal(size=d)
    best = linprog(-objective, np.r_[A, -A], np.r_[slabs[-1], -slabs[-2]] / scale, bounds=(-1, 1))
    walk = vertices.Walk._make(array[0] for array in vertices.walks(1, d, count))
    vertices.load(walk, slabs := np.ascontiguousarray(slabs), count, box)
    return walk, (slabs, box, objective), -scale * best.fun


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.long
def test_the_bounds_of_both_solvers_agree_with_highs_at_every_scale(scale):
    for seed in range(40):
        walk, (slabs, box, objective), best = problem(seed, scale)
        vertices.maximise(walk, slabs, box, -objective, -np.inf)  # leaves a warm start that is as wrong as can be
        assert vertices.maximise(walk, slabs, box, objective, -np.inf) == pytest.approx(best, abs=1e-8 * scale)
        work, count = simplex.workspace(len(objective), slabs.shape[1]), slabs.shape[1]
        simplex.load(work, slabs, count, box)
        assert simplex.solve(work, box, -objective) and simplex.solve(work, box, objective)
        bound = certify(slabs, count, box, objective, 1.0, work.dual, np.empty(len(objective)))
        assert bound == pytest.approx(best, abs=1e-8 * scale)


def test_a_walk_that_starts_from_the_best_vertex_needs_no_pivot():
    for seed in range(40):
        walk, lp, best = problem(seed)
        vertices.maximise(walk, *lp, -np.inf)
        point = walk.basis[vertices.POINT].copy()
        if np.abs(point[: len(lp[2])]).max() < 0.999:  # else the box is part of its basis
            vertices.start_from(walk, point)
            walk.counters[vertices.LIMIT] = 0
        assert vertices.maximise(walk, *lp, -np.inf) == pytest.approx(best, abs=1e-8)


def test_stopping_early_only_loosens_the_bound():
    looser = 0
    for seed in range(40):
        walk, lp, best = problem(seed)
        walk.counters[vertices.LIMIT] = seed % 3
        bound = vertices.maximise(walk, *lp, -np.inf)
        assert bound >= best - 1e-9
        looser += bound > best + 1e-3
    assert looser > 20


def test_any_multipliers_give_a_bound_that_holds_in_rational_arithmetic():
    for seed in range(30):
        _, (slabs, box, objective), best = problem(seed)
        count = slabs.shape[1]
        dual, scratch = np.random.default_rng(seed).normal(size=count) * 10.0 ** (seed - 15), np.empty(len(objective))
        residual = exact(objective) - exact(slabs[:-2]) @ exact(dual)
        true = np.maximum(*(exact(slabs[-2:]) * exact(dual))).sum() + np.maximum(*(exact(box) * residual)).sum()
        assert certify(slabs, count, box, objective, 1.0, dual, scratch) >= max(true, best - 1e-9)
        assert certify(slabs, count, box, objective, 0.0, dual, scratch) >= 0
        assert certify(slabs, count, box, objective, 1.0, dual * np.nan, scratch) == np.inf


def test_only_a_contraction_bounds_a_fixed_point():
    assert dominate(np.ones(2), np.array([[0, 2], [0.6, 0]])) is None
    bound = dominate(np.ones(2), np.array([[0, 2], [0.4, 0]]))
    assert np.all(bound >= [15, 7]) and np.allclose(bound, [15, 7], rtol=1e-4)


def test_a_walk_that_reaches_no_vertex_still_leaves_a_point_in_the_box():
    walk, (slabs, box, objective), _ = problem(0)
    slabs[-2:, 0], walk.basis[vertices.POINT] = (1e3, 2e3), np.nan
    vertices.load(walk, slabs, slabs.shape[1], box)
    assert vertices.maximise(walk, slabs, box, objective, -np.inf) == -np.inf
    assert np.all(np.abs(walk.basis[vertices.POINT, : len(objective)]) <= 1)
