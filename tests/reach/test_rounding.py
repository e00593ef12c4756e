"""The guarantee to the last bit, against rational arithmetic and against a solver that lies."""

import subprocess
import sys
from itertools import product
from textwrap import dedent

import numpy as np
import pytest

from streamreach.terms.basis import Basis
from tests.support.plants import cart, monitor_of
from tests.support.servers import ROOT
from tests.support.sets import exact

NOISES = {
    "box": np.eye(2),
    "flat": np.array([[1.0], [3.0]]),
    "skew": np.array([[1, 1], [1, 1.001]]),
    "none": np.zeros((2, 1)),
}


@pytest.mark.parametrize("effort", ["fast", "tight"])
@pytest.mark.parametrize("shape", NOISES)
@pytest.mark.parametrize(
    ("scales", "shift", "degree"),
    [([1e-9, 1e-9], 0, 1), ([1e9, 1e9], 0, 2), ([1e-9, 1e9], 0, 2), ([1, 1], 1e7, 1), ([1e-3, 1e-3], 30, 2)],
)
def test_noise_on_its_corners_gives_no_miss_and_no_false_alarm(effort, shape, scales, shift, degree):
    """The model set shrinks to a point, so every corner of the noise and input lies on a face of the forecast."""
    rng, scales, basis = np.random.default_rng(0), np.array(scales), Basis.complete(["p", "v", "f"], degree)
    theta, G = np.zeros((2, len(basis))), scales[:, None] * NOISES[shape] / 64
    theta[:, 1:4] = scales[:, None] * np.array([[0.6, 0.1, 0.2], [-0.2, 0.7, 0.3]]) / np.r_[scales, 1]
    if degree == 2:
        theta[1, basis.names.index("p*v")] = 0.01 / scales[0] / (1 + shift)
    middle = scales * shift
    theta[:, 0] = middle - theta @ basis(np.r_[middle, 0])
    config = cart(
        model={"basis": "polynomial", "degree": degree},
        noise={"process": {"generators": G.T}},
        forecast={"horizon": 2, "effort": effort},
    )
    monitor, corners = monitor_of(config), [exact(G) @ signs for signs in product([-1, 1], repeat=G.shape[1])]

    def following(x, u):
        return exact(theta) @ np.prod(np.r_[x, exact([u])] ** basis.powers.astype(object), axis=1)

    for k in range(240):
        if k % 6 == 0:
            x = middle + scales * rng.uniform(-1, 1, 2)
        forecast = monitor.step(x, u := rng.uniform(-1, 1), episode=k // 6)
        assert forecast.status == "ok" or (k < 30 and forecast.status == "learning")
        firsts = [following(exact(x), u) + w for w in corners]
        if k % 10 == 9 and forecast.status == "ok":
            seconds = [following(first, later) + w for first in firsts for later in (-1, 1) for w in corners]
            for lo, hi, states in zip(exact(forecast.lo), exact(forecast.hi), (firsts, seconds), strict=True):
                assert all(np.all((lo <= state) & (state <= hi)) for state in states)
        x = firsts[rng.integers(len(firsts))].astype(float)
    assert np.all(forecast.hi[0] - forecast.lo[0] < 2 * np.abs(G).sum(axis=1) + 1e-3 * scales)


@pytest.mark.parametrize("fault", ["stops at once", "garbles its multipliers", "always claims emptiness"])
@pytest.mark.long
def test_a_faulty_solver_costs_only_width(fault):
    """Numba is turned off so that the solver can be replaced under the kernels."""
    code = f"""
        import numpy as np
        from streamreach import CPZ
        from streamreach.sets import simplex, vertices
        from tests.support.plants import THETA, cart, misses, run, samples, width

        def faulty(work, box, objective):
            work.counters[simplex.LIMIT] = 0 if {fault!r} == "stops at once" else 50
            feasible = honest(work, box, objective)
            if {fault!r} == "garbles its multipliers":
                work.dual[:] = work.dual * rng.normal(size=len(work.dual)) + (rng.random(len(work.dual)) < 0.05)
                work.point[:] = rng.normal(size=len(work.point))
            return feasible and {fault!r} != "always claims emptiness"

        def faulty_walk(walk, objective, enough):
            walk.counters[vertices.LIMIT] = 0 if {fault!r} == "stops at once" else 50
            feasible, dual = honest_walk(walk, objective, enough), walk.table[vertices.DUAL]
            if {fault!r} == "garbles its multipliers":
                dual[:] = dual * rng.normal(size=len(dual)) + (rng.random(len(dual)) < 0.05)
                walk.basis[vertices.POINT] = rng.normal(size=walk.basis.shape[1])
            return feasible and {fault!r} != "always claims emptiness"

        rng, rows, config = np.random.default_rng(0), samples(24), cart(forecast=dict(effort="tight", horizon=2))
        good, honest, simplex.solve = run(config, rows)[1], simplex.solve, faulty
        honest_walk, vertices.solve = vertices.solve, faulty_walk
        monitor, bad = run(config, rows)
        cut = CPZ([0], [[1, 0]], A=[[1, 1]], b=[-1.5])
        assert cut.is_empty() is not True and cut.support([1]) >= -0.5
        simplex.solve = honest
        assert [each.status for each in bad] == [each.status for each in good] and not misses(bad, rows)
        assert monitor.model_set.contains(THETA)
        assert np.all(width(bad[-1], 0) > width(good[-1], 0))
    """
    prelude = "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'\n"
    done = subprocess.run([sys.executable, "-c", prelude + dedent(code)], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
