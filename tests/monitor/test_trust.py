"""Cases in which a wrong answer, or none, would be easy to give."""

import os
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from streamreach import CPZ, MessageError, Polytope, SetError, plot_set
from tests.support.plants import A, cart, linear, misses, monitor_of, run, samples, scalar

WALL = [{"name": "wall", "keep": "out", "lo": {"x": 50.0}}]


def climbing(**sections):
    """x+ = x + 1, from near zero."""
    forecast = {"horizon": 1, "initial": {"lo": 0, "hi": 0.2}}
    return scalar(1e-3, model={"basis": "affine", "theta": [[1, 1]]}, forecast=forecast, region=WALL) | sections


@pytest.mark.parametrize(
    "steps", [[(0, 0), (0, 1), (1, 2)], [(0, 0), (1, 0), (1, 1), (2, 2)], [(0, None), (1, None)]], ids=str
)
def test_the_middle_of_an_episode_is_not_taken_for_its_start(steps):
    rows = [{"x": [2.0 * episode if k is None else k], "k": k, "episode": episode} for episode, k in steps]
    forecast = run(climbing(), rows)[1][-1]
    assert forecast.status == "learning" and "start of this episode" in forecast.reason


@pytest.mark.parametrize(
    "sections",
    [
        {"falsified": {"policy": "relearn"}},
        {"falsified": {"policy": "widen"}, "model": {"basis": "affine", "window": 10}},
    ],
)
def test_an_initial_set_is_not_carried_over_steps_that_were_forgotten(sections):
    xs = np.cumsum([0.1] + [2.0] * 6 + [0.3] * 30)
    rows = [{"x": [x], "k": k} for k, x in enumerate(xs)]
    forecasts = run(climbing(model={"basis": "affine"}) | sections, rows)[1]
    assert not misses(forecasts[20:], rows) and "initial set is lost" in forecasts[-1].reason


def test_an_initial_set_that_overflowed_under_an_early_model_is_tried_again():
    config = cart(
        model={"basis": "polynomial", "degree": 2},
        noise={"process": {"radius": 0.06}},
        forecast={"initial": {"radius": 1}},
    )
    forecasts = run(
        config,
        samples(
            1500,
            dynamics=lambda x, u, k: 0.3 * x + [0.2 * u * u, 0.5 * u] - [0.1, 0],
            noise=lambda rng: rng.uniform(-0.06, 0.06, 2),
        ),
    )[1]
    assert (
        any(forecast.overflow for forecast in forecasts[40:])
        and forecasts[-1].status == "ok"
        and not forecasts[-1].overflow
    )


def test_no_region_is_safe_under_an_assumption_that_is_known_to_be_broken():
    monitor = run(cart(region=[{"name": "wall", "keep": "out", "lo": {"p": 50.0}}]), samples(50))[0]
    free, planned, back = (
        monitor.step([0, 0], [u], episode=f"{u}{plan}", plan=plan)
        for u, plan in ((3, None), (3, [[0], [0]]), (0, None))
    )
    assert [forecast.safety["wall"]["safe"] for forecast in (free, planned, back)] == [
        False,
        True,
        True,
    ] and "input is outside" in free.reason
    forecasts = run(climbing(), [{"x": [9.0 + k], "k": k} for k in range(3)] + [{"x": [0.1], "k": 0, "episode": 1}])[1]
    assert [forecast.safety["wall"]["safe"] for forecast in forecasts] == [False, False, False, True]


@pytest.mark.parametrize("policy", ["tolerate", "relearn", "widen"])
@pytest.mark.parametrize(("model", "glitch"), [({}, 3.4e38), ({"basis": "polynomial", "degree": 3}, 32767.0)])
def test_it_recovers_from_an_early_sentinel_reading(policy, model, glitch):
    rows = samples(400, episode_length=10)
    rows[2]["x"] = [glitch, glitch]
    config = cart(model=model, falsified={"policy": policy, "outliers": 2 * (policy == "tolerate")})
    forecasts = run(config, rows)[1]
    assert forecasts[-1].status == "ok" and not misses(forecasts[100:], rows)


def test_a_periodic_input_does_not_starve_a_lane():
    monitor, x, rng = (
        monitor_of(cart(model={"basis": "affine"}, falsified={"policy": "tolerate", "outliers": 1})),
        np.ones(2),
        np.random.default_rng(0),
    )
    for k in range(100):
        forecast = monitor.step(x, u := k % 2)
        x = linear(x, u) + rng.uniform(-0.01, 0.01, 2)
    assert forecast.status == "ok"


def test_a_plant_that_decays_into_underflow_is_not_falsified():
    config = scalar(0, model={"basis": "linear", "window": 20})
    assert all(forecast.status != "falsified" for forecast in run(config, [{"x": [0.5**k]} for k in range(1200)])[1])


def test_side_information_stands_in_for_a_still_input_under_skew_noise():
    side = [{"state": state, "monomial": "f", "value": 0.0} for state in "pv"]
    config = cart(model={"side": side}, noise={"process": {"generators": [[0.02, 0.002], [0, 0.02]]}})
    rows = [row | {"u": [0]} for row in samples(50, dynamics=lambda x, u, k: A @ x)]
    assert run(config, rows)[1][-1].status == "ok"


def test_a_set_never_answers_for_points_beyond_its_box():
    huge = CPZ([0], [[1e30]]).intersection(Polytope.box([-1], [2]))
    assert huge.contains([100]) is huge.intersects(Polytope.box([50], [60])) is False
    assert np.ravel(huge.bounds()).tolist() == [-1, 2] and huge.support([1]) == 2
    config = scalar(0.05, 25, model={"monomials": ["1", "x^2"], "theta": [[1, -1.4]]})
    forecast = monitor_of(config).step([0.2])
    assert forecast.overflow is None
    for region, lo, hi in zip(forecast.sets, forecast.lo, forecast.hi, strict=True):
        assert (
            region.contains(hi + 0.01, 20) is False
            and lo <= region.bounds(budget=5)[0] <= region.bounds(budget=5)[1] <= hi
        )


def test_a_constant_generator_is_exact():
    region = CPZ([1], [[3, 2]], [[0, 1]])
    for enclosure in (region, region.reduce(1), region.enclosing_zonotope(), region.enclosing_box()):
        np.testing.assert_allclose(enclosure.bounds(), [[2], [6]])


def test_operands_get_an_answer_or_a_refusal():
    square = CPZ.box([0, 0], [1, 1])
    assert [0.5, 0.5] in square and [2, 0] not in square and [0, 0] in Polytope.box([0, 0], [1, 1])
    assert plot_set(Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0]), ax=Figure().subplots()).patches
    for call in (
        lambda: square.within(square),
        lambda: square + Polytope([[1, 0]], [1]),
        lambda: plot_set(Polytope([[1, 0]], [1])),
    ):
        with pytest.raises(SetError, match=r"(?i)polytope"):
            call()


def test_a_level_segment_is_drawn_as_a_line():
    ax = plot_set(CPZ([0, 3], [[2], [0]]), ax=Figure().subplots())
    assert set(ax.patches[0].get_path().vertices[:, 1]) == {3} and np.ptp(ax.get_ylim()) > 0.01


@pytest.mark.parametrize(
    ("x", "u"),
    [
        (pd.Series({"v": 2, "p": 1}), True),
        (pd.Series([1, 2]), np.array([True])),
        (pd.DataFrame({"f": [1], "v": [2], "p": [1]}).iloc[0], None),
        ({"p": 1, "v": 2}, {"f": 1}),
        (np.array([[1], [2]]), np.ones((1, 1))),
        (range(1, 3), [np.array(1.0)]),
    ],
)
def test_step_takes_the_containers_that_programs_hold(x, u):
    forecast = monitor_of(cart()).step(x, u, t=datetime(1970, 1, 2, tzinfo=UTC), plan=pd.DataFrame({"f": [0, 1]}))
    assert (forecast.x.tolist(), forecast.u.tolist(), forecast.t, forecast.assumptions["planned"]) == (
        [1, 2],
        [1],
        86400,
        2,
    )


def test_a_series_with_other_names_is_not_read_by_position():
    with pytest.raises(MessageError, match="no entry named 'v'"):
        monitor_of(cart()).step(pd.Series({"p": 1, "speed": 2}))


def test_machine_code_is_never_kept_where_no_digest_names_it(tmp_path):
    (tmp_path / "file").touch()
    code = "from streamreach.sets.rounding import gamma; print(gamma.stats.cache_path)"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "below")}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True) == "None\n"
