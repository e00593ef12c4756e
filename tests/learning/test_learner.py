import pickle
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.optimize import linprog

from streamreach import CPZ, paper
from streamreach.formats.saved import engines
from tests.support.plants import QUADRATIC, THETA, bent, cart, misses, monitor_of, run, samples, scalar, stream, width

pytestmark = pytest.mark.floors


def transitions(rows):
    z, following = zip(*((a["x"] + a["u"], b["x"]) for a, b in pairwise(rows)), strict=True)
    return np.array(z), np.array(following)


def consistent_bounds(rows, normals, radii):
    """Bounds on each entry over all models whose residuals have |normals @ w| <= radii, by HiGHS on all the data."""
    z, following = transitions(rows)
    A, b, r = np.kron(normals, z), (normals @ following.T).ravel(), np.repeat(radii, len(z))
    sides = [
        [s * linprog(s * e, np.r_[A, -A], np.r_[b + r, r - b], bounds=(None, None)).fun for e in np.eye(6)]
        for s in (1, -1)
    ]
    return np.reshape(sides, (2, 2, 3))


@pytest.mark.parametrize(
    ("generators", "normals"),
    [
        ([[0.01, 0], [0, 0.02]], [[1, 0], [0, 1]]),
        ([[0.01, 0.01], [0, 0.02]], [[1, -1], [1, 0]]),
        ([[0.01, 0.02]], [[2, -1], [1, 0]]),
        ([[0.01, 0], [0, 0.01], [0.01, 0.01]], [[1, 0], [0, 1], [1, -1]]),
        ([[0.01, 0.02], [-0.005, -0.01]], [[2, -1], [1, 0]]),
    ],
    ids=["box", "parallelogram", "flat", "hexagon", "flat and dependent"],
)
def test_the_model_set_is_exactly_the_data_consistent_one(generators, normals):
    G, normals = np.array(generators).T, np.array(normals, float)
    rows = samples(150, noise=lambda rng: G @ rng.uniform(-1, 1, G.shape[1]))
    monitor, forecasts = run(cart(noise={"process": {"generators": generators}}), rows)
    expected = consistent_bounds(rows, normals, np.abs(normals @ G).sum(axis=1))
    np.testing.assert_allclose(monitor.model_set.bounds(), expected, atol=1e-7)
    assert monitor.model_set.contains(THETA) is True
    assert not misses(forecasts, rows)


def test_the_model_sets_are_nested_and_shrink():
    monitor, bounds = monitor_of(cart()), []
    for row in samples(400):
        monitor.step(**row)
        if row["k"] % 20 == 19:
            bounds.append(monitor.model_set.bounds())
    lo, hi = np.transpose(bounds, (1, 0, 2, 3))
    assert np.diff(lo, axis=0).min() > -1e-9 and np.diff(hi, axis=0).max() < 1e-9
    assert np.all(hi[-1] - lo[-1] < (hi[0] - lo[0]) / 4)


def test_noise_off_centre_or_nonconvex_is_learnt_with():
    arc = {"center": [0.02, 0], "generators": [[0.01, 0], [0, 0.01]], "exponents": [[1], [2]]}
    rows = samples(300, noise=lambda rng: [0.02 + 0.01 * (a := rng.uniform(-1, 1)), 0.01 * a * a])
    monitor, forecasts = run(cart(noise={"process": arc}), rows)
    assert monitor.model_set.contains(THETA) and not misses(forecasts, rows)
    assert width(forecasts[-1], 0)[1] < 0.012
    middle = (forecasts[-1].lo[0] + forecasts[-1].hi[0]) / 2
    assert forecasts[-1].sets[0].contains(middle) is False


@pytest.mark.parametrize("basis", ["linear", "affine"])
def test_data_that_no_model_explains_are_falsified_and_give_no_set(basis):
    monitor, forecasts = run(scalar(model={"basis": basis}), [{"x": [1]}, {"x": [1]}, {"x": [2]}, {"x": [2]}])
    for forecast in forecasts[2:]:
        assert (forecast.status, forecast.lo, forecast.hi, forecast.sets) == ("falsified", None, None, None)
    assert monitor.model_set is None
    assert forecasts[2].events[-1]["least"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("basis", "control", "reason"),
    [
        ("affine", lambda x: 0.3, "f has not varied"),
        ("linear", lambda x: -0.5 * x[0], "f does not vary independently of p"),
    ],
)
def test_signals_that_do_not_vary_independently_are_named_in_flat_memory(basis, control, reason):
    monitor, rng, x, sizes = monitor_of(cart(model={"basis": basis})), np.random.default_rng(0), np.ones(2), []
    for k in range(4200):
        forecast = monitor.step(x, u := control(x))
        x = THETA @ [*x, u] + rng.uniform(-0.01, 0.01, 2)
        sizes += [len(pickle.dumps(engines.saved(monitor._engine)))] * (k % 50 == 0)
    assert (forecast.status, forecast.reason) == ("learning", reason)
    assert max(sizes[42:]) < 1.05 * max(sizes[:42])
    for _ in range(80):
        forecast = monitor.step(x, u := rng.uniform(-1, 1))
        x = THETA @ [*x, u]
    assert forecast.status == "ok"


def test_what_is_kept_does_not_grow_with_the_stream():
    monitor, rows, sizes = monitor_of(cart()), stream(), []
    for length in (2000, 18_000):
        for row in islice(rows, length):
            monitor.step(**row)
        sizes.append(len(pickle.dumps(engines.saved(monitor._engine))))
    assert sizes[1] < 1.5 * sizes[0]


def test_a_low_cap_on_facets_costs_only_width():
    rows = samples(600, dynamics=bent)
    (_, full), (capped, forecasts) = (run(cart(model=QUADRATIC | extra), rows) for extra in ({}, {"facets": 12}))
    assert len(capped.model_set.constraints()[1]) <= 2 * 3 * 10 and not misses(forecasts, rows)
    assert np.all(width(forecasts[-1], 0) > width(full[-1], 0))


def test_a_shifted_signal_gives_the_same_widths():
    rows = samples(500)
    shifted = ([row | {"x": [value + shift for value in row["x"]]} for row in rows] for shift in (0, 273.15, 1e6))
    widths = [
        [width(forecast) for forecast in run(cart(model={"basis": "affine"}), each)[1][50::50]] for each in shifted
    ]
    np.testing.assert_allclose(widths[1:], [widths[0]] * 2, rtol=0.01)


def test_the_first_batch_waits_for_its_size():
    _, forecasts = run(cart(model={"batch": 30}), samples(40))
    assert [forecast.status for forecast in forecasts] == ["learning"] * 30 + ["ok"] * 10
    assert forecasts[10].reason == "10 of at least 30 transitions have arrived"


def test_the_pseudoinverse_refinement_encloses_the_papers_set_and_stays_close():
    rows = samples(201)
    monitor, forecasts = run(cart(model={"refinement": "pseudoinverse", "batch": 50}), rows)
    z, following = transitions(rows)
    first, *later = (
        paper.model_set(following[t : t + 50].T, z[t : t + 50].T, CPZ([0, 0], 0.01 * np.eye(2)))
        for t in range(0, 200, 50)
    )
    for batch in later:
        first = first.intersection(batch)
    (lo, hi), (least, most) = monitor.model_set.bounds(), first.bounds()
    assert np.all(lo <= least + 1e-9) and np.all(most <= hi + 1e-9) and np.all(hi - lo < 1.3 * (most - least))
    assert not misses(forecasts, rows)


def test_a_known_model_forecasts_from_the_first_sample_and_can_be_falsified():
    rows = samples(50)
    _, forecasts = run(cart(model={"theta": THETA}), [*rows, {"k": 50, "episode": 0, "x": [9, 9]}])
    np.testing.assert_allclose(width(forecasts[0], 0), 0.02)
    assert not misses(forecasts, rows) and forecasts[-1].status == "falsified"


@pytest.mark.parametrize("noise", [{"radius": [0.01, 0.01]}, {"generators": [[0.01, 0.01], [0.01, -0.01]]}])
def test_side_information_holds_in_the_model_set_and_tightens_it(noise):
    side = [
        {"state": "v", "monomial": "f", "value": 0.5},
        {"state": "v", "monomial": "p", "sign": "-"},
        {"state": "p", "monomial": "p", "lo": 0.8999, "hi": 1},
        {"weights": {"p": 1, "v": 1}, "monomial": "v", "value": 0.9},
    ]
    rows, config = samples(60), cart(noise={"process": noise})
    plain, _ = run(config, rows)
    monitor, forecasts = run(config | {"model": {"basis": "linear", "side": side, "terms": {"p": ["p", "v"]}}}, rows)
    lo, hi = monitor.model_set.bounds()
    np.testing.assert_allclose([lo[:, 2], hi[:, 2]], [[0, 0.5]] * 2, atol=1e-8)
    assert lo[0, 0] > 0.8999 - 1e-8 and monitor.model_set.entries.support([0, 1, 0, 0, 1, 0]) < 0.9 + 1e-8
    assert np.all(hi - lo < np.ptp(plain.model_set.bounds(), axis=0))
    assert monitor.model_set.contains(THETA) and not misses(forecasts, rows)


def test_side_information_makes_up_for_a_signal_that_never_varies():
    config, rng, x = (
        cart(model={"basis": "affine", "terms": {"p": ["p", "v"], "v": ["p", "v", "f"]}}),
        np.random.default_rng(0),
        np.ones(2),
    )
    monitor = monitor_of(config)
    for _ in range(30):
        forecast = monitor.step(x, 0.3)
        x = THETA @ [*x, 0.3] + rng.uniform(-0.01, 0.01, 2)
    assert np.all((forecast.lo[0] <= x) & (x <= forecast.hi[0])) and width(forecast, 0).max() < 0.1


def test_side_information_that_the_data_contradict_is_falsified():
    _, forecasts = run(cart(model={"side": [{"state": "v", "monomial": "f", "sign": "-"}]}), samples(30))
    assert forecasts[-1].status == "falsified"


@pytest.mark.parametrize(
    ("model", "dynamics"), [({}, {}), (QUADRATIC, {"dynamics": bent})], ids=["linear", "quadratic"]
)
@pytest.mark.parametrize("effort", ["fast", "tight"])
def test_measurement_noise_never_hides_the_true_state(model, dynamics, effort):
    truth, rng = (
        samples(400, noise=lambda rng: rng.choice([-0.002, 0.002], 2), episode_length=20, **dynamics),
        np.random.default_rng(1),
    )
    measured = [row | {"x": row["x"] + rng.choice([-0.002, 0.002], 2)} for row in truth]
    config = cart(model=model, noise={"process": {"radius": 0.002}}, forecast={"effort": effort})
    assert run(config, measured)[1][-1].status == "falsified"
    config["noise"]["measurement"] = {"radius": 0.002}
    _, forecasts = run(config, measured)
    assert {forecast.status for forecast in forecasts[100:]} == {"ok"} and not misses(forecasts, truth)
    assert not any(forecast.state_left for forecast in forecasts)
    assert np.median([width(forecast, 0) for forecast in forecasts[300:]]) < 0.02


def test_a_large_model_never_loses_what_it_has_learnt_when_its_frame_changes():
    rng, widths = np.random.default_rng(0), []
    config = cart(
        plant={"states": ["a", "b", "c"]},
        model={"basis": "polynomial", "degree": 3},
        noise={"process": {"radius": 0.01}},
    )
    monitor = monitor_of(config)
    for k in range(500):
        if k % 5 == 0:
            x = rng.uniform(-1, 1, 3)
        forecast = monitor.step(x, u := rng.uniform(-1, 1), episode=k // 5)
        x = 0.6 * np.roll(x, 1) + 0.3 * u - 0.1 * x**3 + rng.uniform(-0.01, 0.01, 3)
        widths += [width(forecast, 0).max()] if k >= 200 else []
    assert np.median(np.reshape(widths, (-1, 20)), axis=1).max() < 4


def test_rounding_in_a_plant_without_noise_is_no_contradiction_before_full_rank():
    config = cart(plant={"inputs": ["a", "b", "c"]}, noise={"process": {"radius": 0}}) | {
        "forecast": {"inputs": {"radius": 9}}
    }
    monitor, x = monitor_of(config), 0.0
    for k in range(12):
        forecast = monitor.step([0, x], [u := 1 + k % 5] * 3, episode=k // 2)
        x = 0.1 * u + 0.2 * u - 0.3 * u if k % 2 == 0 else 0.0
    assert forecast.status == "learning"


@pytest.mark.parametrize("refinement", ["exact", "pseudoinverse"])
@pytest.mark.parametrize("growth", [1e-3, 1e3])
def test_signals_that_change_their_scale_are_neither_missed_nor_called_falsified(refinement, growth):
    model = {"basis": "polynomial", "degree": 2, "refinement": refinement, "batch": 30}
    monitor, rng = monitor_of(cart(model=model)), np.random.default_rng(0)
    for episode in range(20):
        size = growth if episode >= 12 else 1
        x = rng.uniform(-size, size, 2)
        for u in rng.uniform(-size, size, (10, 1)):
            forecast = monitor.step(x, u, episode=episode)
            x = THETA @ np.r_[x, u] + rng.choice([-0.01, 0.01], 2)
            assert episode < 5 or (forecast.status == "ok" and np.all((forecast.lo[0] <= x) & (x <= forecast.hi[0])))


def large(states, inputs, gain, **sections):
    rng = np.random.default_rng(1)
    theta = np.c_[gain * np.linalg.qr(rng.normal(size=(states, states)))[0], rng.normal(size=(states, inputs)) / 3]
    config = {
        "plant": {"states": [f"x{i}" for i in range(states)], "inputs": [f"u{i}" for i in range(inputs)]},
        "model": {"basis": "linear"},
        "noise": {"process": {"radius": 0.01}},
        "forecast": {"horizon": 1, "inputs": {"radius": 1}},
    }
    return monitor_of({key: section | sections.get(key, {}) for key, section in config.items()}), theta, rng


def test_with_sensor_noise_ten_states_end_far_narrower_than_their_range():
    (monitor, theta, rng), x, widths = large(10, 10, 0.7, noise={"measurement": {"radius": 0.05}}), np.zeros(10), []
    for u in rng.uniform(-1, 1, (800, 10)):
        forecast = monitor.step(x + rng.uniform(-0.05, 0.05, 10), u)
        x = theta @ np.r_[x, u] + rng.uniform(-0.01, 0.01, 10)
        if forecast.status == "ok":
            assert np.all((forecast.lo[0] <= x) & (x <= forecast.hi[0]))
            widths.append(width(forecast).max())
    assert np.median(widths[-100:]) < 2


def test_bounds_on_single_coefficients_do_not_outlive_a_widening():
    sections = {"noise": {"process": {"radius": 0.01}, "measurement": {"radius": 0.002}}}
    monitor, _ = run(cart(**sections), samples(300))
    (learner,) = monitor._engine.supervisor.learners()
    narrow = learner.store.spans[:, 0].copy()
    assert np.all((narrow[1] - narrow[0])[:2] < 0.1)  # those of the two sensed states
    assert learner.widen(0, 0.5) is None
    spans, center = learner.store.spans[:, 0], learner.store.center[0]
    models = center + learner.store.corners[0] @ learner.store.frame(0)
    assert np.any((models < narrow[0]) | (narrow[1] < models))
    assert np.all((spans[0] <= models + 1e-6) & (models - 1e-6 <= spans[1]))


def test_a_large_first_batch_is_spread_over_later_steps_and_none_of_it_is_lost():
    (monitor, theta, rng), x, waiting = large(20, 2, 0.9, model={"batch": 2000}), np.zeros(20), []
    for u in rng.uniform(-1, 1, (2050, 2)):
        forecast = monitor.step(x, u)
        x = theta @ np.r_[x, u] + rng.uniform(-0.01, 0.01, 20)
        waiting.append(len(monitor._engine.supervisor.learners()[0].waiting))
        assert forecast.status == "learning" or np.all((forecast.lo[0] <= x) & (x <= forecast.hi[0]))
    assert 2000 > waiting[2000] > waiting[2001] > waiting[-1] == 0 and width(forecast).mean() < 0.06


def test_the_sets_of_a_large_forecast_are_the_same_whenever_they_are_read():
    (monitor, theta, rng), x, forecasts = large(12, 2, 0.9, forecast={"horizon": 10}), np.zeros(12), []
    for u in rng.uniform(-1, 1, (200, 2)):
        forecasts.append(monitor.step(x, u))
        x = theta @ np.r_[x, u] + rng.uniform(-0.01, 0.01, 12)
    for forecast in forecasts[150:152]:
        np.testing.assert_allclose(forecast.sets[-1].center, (forecast.lo[-1] + forecast.hi[-1]) / 2, atol=1e-9)
