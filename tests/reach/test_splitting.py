"""Forecasts that split a growing set."""

from itertools import product

import numpy as np
import pytest

from streamreach import Monitor, load_config
from streamreach.formats.messages.forecasts import decode_forecast, encode_forecast
from streamreach.reach import predictor
from streamreach.reach.covers import enclosing_rows
from streamreach.reach.splitting import halves
from streamreach.reach.task import Terms

pytestmark = pytest.mark.floors

NOISE, CENTER, RADIUS = 1e-6, np.array([0.9, 0.1]), 0.15
# The Brusselator, with a feed as its input.
THETA = np.array([[0.1, 0.75, 0, 0.1, 0.1], [0, 0.15, 1, -0.1, 0]])


def monitor_of(horizon=45, feed=0.0, regions=(), sensor=None, **forecast):
    config = {
        "plant": {"states": ["a", "b"], "inputs": ["u"]},
        "model": {"monomials": ["1", "a", "b", "a^2*b", "u"], "theta": THETA.tolist()},
        "noise": {"process": {"radius": NOISE}} | ({"measurement": {"radius": sensor}} if sensor else {}),
        "forecast": {"horizon": horizon, "effort": "tight", "inputs": {"radius": feed}} | forecast,
        "region": list(regions),
    }
    return Monitor(load_config(config))


def from_set(**keys):
    return monitor_of(initial={"center": CENTER.tolist(), "radius": RADIUS}, **keys)


def runs(steps, radius=RADIUS, feed=0.0, count=2000):
    """Return (steps, states, runs). They start on the edges of a box, and all that drives them is at its limits."""
    rng, found = np.random.default_rng(0), []
    x, drive = CENTER[:, None] + radius * rng.uniform(-2, 2, (2, count)).clip(-1, 1), rng.choice([-1, 1], (3, count))
    for _ in range(steps):
        drive = np.where(rng.random(drive.shape) < 0.04, -drive, drive)
        x = THETA @ [np.ones(count), *x, x[0] ** 2 * x[1], feed * drive[2]] + NOISE * drive[:2]
        found.append(x)
    return np.array(found)


def looseness(forecast, true):
    assert np.all((forecast.lo[..., None] <= true) & (true <= forecast.hi[..., None]))
    return ((forecast.hi - forecast.lo)[-1] / np.ptp(true[-1], axis=1)).max()


@pytest.mark.parametrize(
    ("keys", "radius", "feed"),
    [
        ({"initial": {"center": CENTER.tolist(), "radius": RADIUS}}, RADIUS, 0),
        ({"sensor": RADIUS}, RADIUS, 0),
        ({}, 0, 0.08),
    ],
    ids=["initial set", "noisy reading", "inputs"],
)
def test_pieces_hold_all_runs_in_far_narrower_boxes_and_sets(keys, radius, feed):
    true, whole = runs(45, radius, feed), monitor_of(feed=feed, pieces=1, **keys).step(CENTER, k=0)
    monitor = monitor_of(feed=feed, **keys)
    split = monitor.step(CENTER, k=0)
    monitor.step(CENTER + 0.05, [0.0], k=0, episode="later")  # The sets are read only after this.
    assert looseness(split, true) < min(1.6, 0.7 * looseness(whole, true)) and split.reason is None
    sent = decode_forecast(encode_forecast(split, "msgpack", True)).sets
    for sets, step in product((split.sets, sent), (4, 24, 44)):
        assert False not in [sets[step].contains(point, 50) for point in true[step].T[:4]]
    corners = [list(corner) for corner in product(*zip(split.lo[24], split.hi[24], strict=True))]
    assert False in [split.sets[24].contains(corner, 50) for corner in corners]


def test_a_region_in_a_corner_of_a_box_is_safe_and_none_that_a_run_touches():
    last = runs(45)[-1]
    slanted = [
        {"name": f"{kind} {at}", "keep": "in", "normals": [way], "offsets": [float((way @ runs(45)).max() + room)]}
        for at, way in enumerate([[1, 1], [1, -1]])
        for kind, room in (("free", 0.05), ("touched", -1e-9))
    ]
    point = {"name": "point", "keep": "out", "lo": last[:, 0].tolist(), "hi": (last[:, 0] + 1e-9).tolist()}
    safety = from_set(regions=[*slanted, point]).step(CENTER, k=0).safety
    assert [name for name, verdict in safety.items() if verdict["safe"]] == ["free 0", "free 1"]


def test_a_long_episode_keeps_its_pieces_and_their_number_stays_within_the_budget():
    true, widths = runs(95), []
    for pieces in (1, 8):
        monitor = from_set(horizon=45, pieces=pieces)
        monitor.step(CENTER, [0.0], k=0)
        widths.append(looseness(monitor.step(true[49, :, 0], [0.0], k=50), true[50:]))
        assert len(monitor._engine._forecaster.anchor.shapes) == pieces
    assert widths[1] < 0.5 * widths[0]


def test_an_angle_is_in_the_readings_turn_where_only_the_pieces_stay_finite():
    theta = np.vstack([THETA[:, :4], [0.3, 0, 0, 0]])
    initial = {"center": [*CENTER, 0], "radius": [0.45, 0.45, 0.01]}
    config = {
        "plant": {"states": ["a", "b", "angle"], "angles": ["angle"]},
        "model": {"monomials": ["1", "a", "b", "a^2*b"], "theta": theta.tolist()},
        "noise": {"process": {"radius": NOISE}},
        "forecast": {"horizon": 2, "effort": "tight", "initial": initial},
    }
    monitor, angle = Monitor(load_config(config)), 30 * 0.3 - 2 * np.pi
    monitor.step(initial["center"], k=0)
    forecast = monitor.step([*runs(30, 0)[-1, :, 0], angle], k=30)
    assert angle + 0.2 < forecast.lo[0, 2] < angle + 0.3 < forecast.hi[0, 2] < angle + 0.4


def test_nested_powers_of_an_input_are_analysed_without_a_blow_up():
    term = "(" * 14 + "u" + " + 1)^8" * 14
    config = {
        "plant": {"states": ["y"], "inputs": ["u"]},
        "model": {"monomials": ["y", "u", term], "theta": [[0.5, 0.3, 0]]},
        "noise": {"process": {"radius": 1}},
        "forecast": {"inputs": {"radius": 2}},
    }
    assert len(Monitor(load_config(config)).monomials) == 3


def test_a_spent_budget_gives_a_reason_after_a_bounded_number_of_runs(monkeypatch):
    calls, propagate = [], predictor.propagate
    monkeypatch.setattr(predictor, "propagate", lambda *arguments: calls.append(1) or propagate(*arguments))
    monitor = monitor_of(pieces=3, initial={"center": CENTER.tolist(), "radius": 0.7})
    calls.clear()
    forecast = monitor.step(CENTER, k=0)
    assert looseness(forecast, runs(45, 0.7)) == np.inf and len(calls) == 5
    assert f"from step {forecast.overflow} on" in forecast.reason and "3 pieces of forecast.pieces" in forecast.reason
    assert len(forecast.sets) == forecast.overflow - 1


@pytest.mark.parametrize("keys", [{"horizon": 5}, {"effort": "fast"}])
def test_a_set_that_needs_no_split_and_the_fast_effort_run_once(keys, monkeypatch):
    calls, propagate, monitor = [], predictor.propagate, from_set(**keys)
    monkeypatch.setattr(predictor, "propagate", lambda *arguments: calls.append(1) or propagate(*arguments))
    assert monitor.step(CENTER, k=0).status == "ok" and len(calls) == 1


@pytest.mark.parametrize(("even", "values"), [(0, [-1, 0, 0, 1]), (1, [0, 0.5, 0.5, 1])])
def test_the_halves_of_a_column_meet_and_reach_its_ends(even, values):
    found = halves(Terms(np.array([[3.0, 8.0, 5.0]]), np.array([0, even, 1])), 1)[0]
    ends = [half.coefficients[0, 0] + side * half.coefficients[0, 1] for half in found for side in (-1, 1)]
    assert ends == [3 + 8 * value for value in values] and [half.even.tolist() for half in found] == [[0, 0, 1]] * 2


def test_a_reduced_piece_reaches_at_least_as_far_in_every_direction():
    rng = np.random.default_rng(0)
    for n, count in product([1, 2, 5], [1, 4, 60]):
        rows = rng.normal(size=(n, 1 + count)) * 10.0 ** rng.integers(-6, 6, (n, 1))
        even, ways = rng.integers(0, 2, 1 + count), rng.normal(size=(200, n)) / np.abs(rows).max(axis=1)
        before, after = ways @ rows, ways @ enclosing_rows(rows, even)
        reach = before[:, 0] + np.where(even[1:], before[:, 1:].clip(0), np.abs(before[:, 1:])).sum(axis=1)
        assert np.all(reach <= after[:, 0] + np.abs(after[:, 1:]).sum(axis=1))


@pytest.mark.parametrize("gain", [0.01, -0.2])
def test_a_saturating_input_that_another_term_reads_spans_little_more_than_the_truth(gain):
    config = {
        "plant": {"states": ["y"], "inputs": ["u"]},
        "model": {"monomials": ["y", "tanh(u)", "u"], "theta": [[0.5, 0.3, gain]]},
        "noise": {"process": {"radius": 1e-9}},
        "forecast": {"horizon": 4, "inputs": {"radius": 2}},
    }
    u, forecast = np.linspace(-2, 2, 4001), Monitor(load_config(config)).step([0])
    true = 1.875 * (0.3 * np.tanh(u) + gain * u).max()
    assert true <= forecast.hi[-1, 0] <= (1.01 if gain > 0 else 2.3) * true
