from itertools import product

import numpy as np
import pytest

from streamreach import CPZ, MessageError, SetError, load_config, load_monitor, paper, save_monitor
from streamreach.paper.algorithms import monomials
from streamreach.reach import predictor
from streamreach.terms.basis import Basis
from tests.support.plants import QUADRATIC, THETA, bent, cart, misses, monitor_of, run, samples, scalar, width
from tests.support.sets import exact

CLOVER = {"center": [0.3, -0.2], "generators": [[0.2, 0], [0, 0.2]], "exponents": [[2, 1], [1, 2]]}


@pytest.mark.parametrize("effort", ["fast", "tight"])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("initial", [{}, {"initial": CLOVER}], ids=["measured", "initial"])
def test_the_compiled_path_encloses_the_exact_algebra(effort, degree, initial):
    """Members of M h(R x U) + W, taken point by point with one model for the whole horizon, pushed to the corners."""
    rng, config = (
        np.random.default_rng(degree),
        cart(model={"basis": "polynomial", "degree": degree}, forecast={"effort": effort, **initial}),
    )
    monitor, _ = run(config, samples(120, episode_length=10, **({"dynamics": bent} if degree > 1 else {})))
    forecast, basis = monitor.step([0.3, -0.2], k=0, episode="probe"), Basis.complete(["p", "v", "f"], degree)
    models, start = monitor.model_set, load_config(config).design().initial or CPZ([0.3, -0.2])
    extremes = [models.entries.find(None, 50).point.reshape(2, -1), *models.sample(15, rng)]
    for count, (theta, x) in enumerate(product(extremes, start.sample(12, rng))):
        for step in range(3):
            x = theta @ basis(np.r_[x, rng.choice([-1, 1, rng.uniform(-1, 1)])]) + rng.choice([-0.01, 0.01], 2)
            assert np.all((forecast.lo[step] <= x) & (x <= forecast.hi[step]))
            assert count % 40 or forecast.sets[step].contains(x, 200) is not False
    if degree < 3:
        image = models @ monomials(start.cartesian(CPZ([0], [[1]])), basis.powers) + CPZ([0, 0], 0.01 * np.eye(2))
        points = image.sample(30, rng)
        assert np.all((forecast.lo[0] <= points) & (points <= forecast.hi[0]))
        assert all(forecast.sets[0].contains(point) for point in points[:5])


def test_a_known_linear_model_gives_the_exact_sets():
    forecast = monitor_of(cart(model={"theta": THETA}, forecast={"initial": CLOVER})).step([0.3, -0.2])
    initial = CPZ(CLOVER["center"], CLOVER["generators"], CLOVER["exponents"])
    sets = paper.model_based_polynomial(THETA, np.eye(3), initial, CPZ([0, 0], 0.01 * np.eye(2)), CPZ([0], [[1]]), 3)
    for ours, theirs, direction in zip(forecast.sets, sets[1:], [[1, 0], [1, 2], [-3, 1]], strict=True):
        assert ours.support(direction) == pytest.approx(theirs.support(direction), abs=1e-5)


def test_published_sets_keep_the_bend_that_the_dynamics_make():
    model = {"monomials": ["f", "f^2"], "theta": [[1, 0], [0, 1]]}
    forecast = monitor_of(cart(model=model)).step([0, 0])
    assert [forecast.sets[0].contains(point) for point in ([0.5, 0.25], [0, 0.5])] == [True, False]
    np.testing.assert_allclose([forecast.lo[0], forecast.hi[0]], [[-1.01, -0.01], [1.01, 1.01]])


@pytest.mark.parametrize("effort", ["fast", "tight"])
@pytest.mark.parametrize("scale", [1e-9, 0.7, 1e9])
def test_monotone_dynamics_from_a_wide_set_give_the_exact_box_and_no_less(effort, scale):
    theta = [[0.3 / scale, 0.1 / scale**2, 0.2 * scale], [-0.1 / scale, 0, 0.3 * scale]]
    config = cart(
        model={"monomials": ["p^2", "p^3", "f"], "theta": theta},
        noise={"process": {"radius": 0.01 * scale}},
        forecast={"effort": effort, "horizon": 2, "initial": {"lo": [scale, 0], "hi": [2 * scale, scale]}},
    )
    forecast, (a, b, c) = monitor_of(config).step([scale, 0]), exact(theta[0])
    lo, hi, noise = exact([scale, 2 * scale, 0.01 * scale])
    for step in range(2):
        lo, hi = a * lo**2 + b * lo**3 - c - noise, a * hi**2 + b * hi**3 + c + noise
        ours = exact([forecast.lo[step, 0], forecast.hi[step, 0]])
        assert lo - 1e-12 * scale <= ours[0] <= lo and hi <= ours[1] <= hi + 1e-12 * scale


def test_tight_effort_is_sound_and_narrower():
    rows = samples(200, dynamics=bent, episode_length=10)
    fast, tight = (run(cart(model=QUADRATIC, forecast={"effort": effort}), rows)[1] for effort in ("fast", "tight"))
    assert not misses(tight, rows)
    assert np.mean([width(a) / width(b) for a, b in zip(tight[100:], fast[100:], strict=True)]) < 0.95
    assert np.all(np.ptp(tight[-1].sets[-1].bounds(), axis=0) <= width(tight[-1]) * (1 + 1e-6))


def test_the_step_that_overflows_is_named_and_nothing_is_nan():
    config = scalar(
        0.0, model={"monomials": ["x^2"], "theta": [[1]]}, forecast={"horizon": 12, "initial": {"lo": [2], "hi": [3]}}
    )
    forecast = monitor_of(config).step([2.5])
    assert forecast.overflow == 10 and len(forecast.sets) == 9
    assert forecast.hi[8, 0] >= 3.0**512 and np.all(forecast.lo[9:] == -np.inf) and np.all(forecast.hi[9:] == np.inf)
    with pytest.raises(SetError, match="at step 10, a coefficient overflowed"):
        paper.model_based_polynomial([[1]], [[2]], CPZ.box([2], [3]), CPZ([0]), None, 12)


def test_the_papers_mode_carries_one_set_through_a_long_episode_in_flat_memory():
    rows, others = samples(400), [samples(400, seed) for seed in range(1, 6)]
    _, forecasts = run(cart(forecast={"initial": {"radius": 1}}), rows[:150] + rows[170:])
    assert not any(misses(forecasts, trajectory) for trajectory in [rows, *others])
    assert max(forecast.sets[-1].generators.shape[1] for forecast in forecasts[-40:]) < 160
    steady = np.sum(
        [np.abs(np.linalg.matrix_power(THETA[:, :2], j) @ np.c_[THETA[:, 2], 0.01 * np.eye(2)]) for j in range(200)],
        axis=(0, 2),
    )
    assert np.all(width(forecasts[-1]) < 1.25 * 2 * steady)


def test_the_papers_mode_starts_again_with_each_episode_and_flags_a_start_outside_the_set():
    monitor, _ = run(cart(forecast={"initial": {"radius": 1}}), samples(100, episode_length=50))
    first, second = monitor.step([0, 0], [0], k=0, episode="a"), monitor.step([5, 0], [0], k=0, episode="b")
    np.testing.assert_allclose(width(first, 0), [2.02, 3.02], rtol=0.01)
    assert (first.state_left, second.state_left) == (False, True)
    assert "was not seen" in monitor.step([5, 0], [0], episode="c").reason  # its first samples may have been lost


COUNTER = scalar(
    0.001, model={"basis": "affine", "theta": [[1, 1]]}, forecast={"horizon": 1, "initial": {"radius": 0.1}}
)


@pytest.mark.parametrize(
    ("arrivals", "known"),
    [
        ([(1, 0), (1, 1), (2, 0), (2, 1), (1, 1), (2, 2)], True),
        ([(1, 0), (1, 1), (1, 2), (2, 1), (2, 2)], False),
        ([(1, 4), (1, 5)], False),
        ([(1, 0), (1, 7), (1, 3), (1, 8)], True),
        ([(None, 0), (None, 5), (None, 1), (None, 2)], True),
    ],
    ids=["an old sample again", "the first sample lost", "joined midway", "gaps and disorder", "a restart unseen"],
)
def test_the_papers_mode_answers_only_where_it_knows_the_step_of_the_episode(arrivals, known):
    _, forecasts = run(COUNTER, [{"episode": episode, "k": k, "x": [k]} for episode, k in arrivals])
    assert (forecasts[-1].status == "ok") == known
    assert all(
        forecast.lo[0, 0] <= forecast.k + 1 <= forecast.hi[0, 0] for forecast in forecasts if forecast.status == "ok"
    )


def test_the_papers_mode_keeps_its_step_through_a_bad_sample_and_a_restart(tmp_path):
    monitor, _ = run(COUNTER, [{"x": [k]} for k in range(4)])
    with pytest.raises(MessageError):
        monitor.step([np.nan])
    assert monitor.step([5]).lo[0, 0] == pytest.approx(5.9, abs=0.01)
    save_monitor(monitor, tmp_path / "state")
    assert load_monitor(tmp_path / "state").step([9], k=9).lo[0, 0] == pytest.approx(9.9, abs=0.02)
    assert load_monitor(tmp_path / "state").step([9]).status == "learning"


def test_a_large_model_gets_quick_boxes_that_hold_its_runs_and_are_nearly_as_narrow(monkeypatch):
    rng, n = np.random.default_rng(0), 15
    theta = np.c_[0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], 0.3 * rng.normal(size=(n, 1))]
    config = {
        "plant": {"states": [f"x{i}" for i in range(n)], "inputs": ["u"]},
        "model": {"basis": "linear"},
        "noise": {"process": {"radius": 0.01}},
        "forecast": {"horizon": 5, "inputs": {"radius": 1.0}},
    }
    quick, reading, x = monitor_of(config), monitor_of(config), np.zeros(n)
    monkeypatch.setattr(predictor, "MANY", 10**6)
    full = monitor_of(config)
    for u in rng.uniform(-1, 1, (1500, 1)):
        start, (ours, read, theirs) = x, (monitor.step(x, u) for monitor in (quick, reading, full))
        if read.status == "ok" and rng.random() < 0.02:
            assert len(list(read.sets)) == 5
        if ours.status == "ok":
            np.testing.assert_array_equal([ours.lo, ours.hi], [read.lo, read.hi])
            assert np.mean(ours.hi[-1] - ours.lo[-1]) <= 1.04 * np.mean(theirs.hi[-1] - theirs.lo[-1])
        x = theta @ np.r_[x, u] + rng.uniform(-0.01, 0.01, n)

    assert np.all(ours.hi[-1] > theirs.hi[-1])  # so the quick way was taken
    powers = [np.linalg.matrix_power(theta[:, :n], k) for k in range(5)]
    middle = powers[4] @ theta @ np.r_[start, u]
    radius = sum(0.01 * np.abs(power).sum(axis=1) for power in powers)
    radius += sum(np.abs(power @ theta[:, n]) for power in powers[:4])
    assert np.all((ours.lo[-1] <= middle - radius) & (middle + radius <= ours.hi[-1]))
