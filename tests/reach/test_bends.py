from itertools import product

import numpy as np
import pytest
import shapely
from scipy.optimize import linprog

from streamreach import Monitor, load_config
from streamreach.formats.messages.forecasts import decode_forecast, encode_forecast
from streamreach.reach import slicing
from streamreach.reach.envelopes import Pieces, envelope
from streamreach.reach.slices import Direction, support
from streamreach.view.outline import outline

pytestmark = pytest.mark.floors

HORIZON, NOISE = 10, 2e-3
PLANTS = {  # the terms of each state's change with their true weights, and the start
    "parabola": ({"a": {"u": 0.2}, "b": {"a^2": 0.4, "b": -0.5}}, [0.1, 0]),
    "glider": ({"a": {"cos(c)": 0.1}, "b": {"sin(c)": 0.1}, "c": {"u": 0.15}}, [0, 0, 0.5]),
    "product": ({"a": {"tanh(u)": 0.25}, "b": {"a*c": 0.4, "b": -0.3}, "c": {"a": 0.3, "c": -0.5}}, [0.1, 0, 0]),
    "kink": ({"a": {"u": 0.2}, "b": {"abs(a)": 0.4, "b": -0.5}}, [0.1, 0]),
}
FEATURES = ["none", "sensor", "skew", "hexagon", "rate", "plan", "initial", "past", "offset", "direct"]
EFFORTS = ["fast", "tight"]


def value(term, **signals):
    return eval(term.replace("^", "**").replace("a[-1]", "before"), {**vars(np), **signals})


class Case:
    """A plant whose model was learnt, its forecast from the start, and true runs from there."""

    def __init__(self, plant, feature="none", effort="fast", seed=0, samples=200, **more):
        terms, start = PLANTS[plant]
        self.terms, self.start = {state: dict(term) for state, term in terms.items()}, np.array(start, float)
        self.feature, self.rng, n = feature, np.random.default_rng(seed), len(start)
        self.noise = NOISE * np.eye(n)
        if feature == "skew":
            self.noise = self.noise + NOISE * self.rng.uniform(-0.6, 0.6, (n, n))
        if feature == "hexagon":
            self.noise = np.hstack([self.noise, np.full((n, 1), NOISE)])
        if feature == "past":
            self.terms["b"]["sin(a[-1])"] = 0.05
        if feature == "offset":
            self.terms["b"].pop("b", None)
            self.start[1] += 1e7
        self.sensor, self.spread = 5e-4 * (feature == "sensor"), 0.1 * (feature == "initial")
        self.plan = [[0.5], [-1.0]] if feature == "plan" else []
        config = {
            "plant": {"states": list(terms), "inputs": ["u"]},
            "model": {"change": True, "terms": {state: list(term) for state, term in self.terms.items()}},
            "noise": {"process": {"generators": self.noise.T.tolist()}},
            "forecast": {"horizon": HORIZON, "inputs": {"radius": 1.0}, "effort": effort},
            **more,
        }
        if self.sensor:
            config["noise"]["measurement"] = {"radius": self.sensor}
        if self.spread:
            config["forecast"]["initial"] = {"center": self.start.tolist(), "radius": self.spread}
        if feature == "rate":
            config["forecast"]["rate"] = 0.6
        if feature == "direct":
            config["direct"] = [
                {"step": 2, "noise": {"radius": 5.0}, "change": True, "terms": {s: ["u"] for s in terms}}
            ]
        self.monitor = Monitor(load_config(config))
        for k in range(samples):
            if k % HORIZON == 0:
                x = before = (self.start + self.rng.uniform(-1, 1, n) * (self.spread or 0.8))[:, None]
            u = self.rng.uniform(-1, 1, 1)
            read = x[:, 0] + self.sensor * self.rng.uniform(-1, 1, n)
            self.monitor.step(read, u, k=k % HORIZON, episode=k // HORIZON)
            x, before = self.move(x, before, u, self.rng.uniform(-1, 1, (self.noise.shape[1], 1))), x
        self.before, first = self.start[:, None], int(feature == "past")
        if first:
            self.monitor.step(self.start, [0.0], k=0, episode="probe")
            self.start = self.move(self.before, self.before, np.zeros(1), np.zeros((n, 1)))[:, 0]
        self.forecast = self.monitor.step(self.start, [0.0], k=first, episode="probe", plan=self.plan or None)
        assert self.forecast.status == "ok", self.forecast.reason

    def move(self, x, before, u, w):
        signals = dict(zip(self.terms, x, strict=True), u=u, before=before[0])
        change = [sum(weight * value(term, **signals) for term, weight in row.items()) for row in self.terms.values()]
        return x + (np.array(change) + self.noise @ w)

    def runs(self, count=3000):
        """(steps, states, runs). Inputs and noise stay on a corner, and jump to another now and then."""
        rng, found, u, before = self.rng, [], np.zeros(count), self.before
        x = self.start[:, None] + (self.sensor + self.spread) * rng.choice([-1, 1], (len(self.start), count))
        drive = rng.choice([-1.0, 1.0], (1 + self.noise.shape[1], count))
        chance = rng.choice([0, 0.1, 0.3], drive.shape)
        for step in range(HORIZON):
            drive = np.where(rng.random(drive.shape) < chance, -drive, drive)
            if step > len(self.plan):
                u = drive[0].clip(u - 0.6, u + 0.6) if self.feature == "rate" else drive[0]
            elif step:
                u = np.full(count, self.plan[step - 1][0])
            x, before = self.move(x, before, u, drive[1:]), x
            found.append(x)
        return np.array(found)


def largest_factors(tube, step, points):
    """For each point, the largest factor that it needs in a bent set as sent; None for a set of another form."""
    rows = tube.rows(step)
    n, used = len(rows), np.flatnonzero(rows[:, 1:].any(axis=0)) + 1
    first = tube.terms[len(rows[0]) - 1][0] + 1 - 2 * n
    if [first] * 6 not in tube.terms or min(min(tube.terms[column]) for column in used) != first:
        return None
    curves = np.zeros((n, 12, n))  # the middle and then each side, by power of the first factor
    for column in used:
        if (factor := max(term := tube.terms[column]) - first) < n:
            curves[factor, term.count(first)] += rows[:, column]
    normal = np.linalg.svd(curves[1:, 0])[2][-1]
    moved, slack = points - rows[:, :1], np.abs(rows[:, -n:]).sum(axis=1)
    along = normal @ moved / (normal @ curves[0, 1])
    at = np.einsum("rp,cpi->ric", along[:, None] ** np.arange(12), curves)
    sides = np.linalg.pinv(at[:, :, 1:])
    across = np.abs(np.einsum("rci,ri->rc", sides, moved.T - at[:, :, 0])) - np.abs(sides) @ slack
    return np.maximum(np.abs(along) - np.abs(normal) @ slack / abs(normal @ curves[0, 1]), across.max(axis=1))


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("feature", FEATURES)
def test_true_runs_lie_in_the_sets_when_read_late_and_when_sent(feature, effort):
    seed = 2 * FEATURES.index(feature) + EFFORTS.index(effort)
    case = Case(list(PLANTS)[(seed + seed // 4) % len(PLANTS)], feature, effort, seed)
    forecast, runs = case.forecast, case.runs(600)
    for k in range(3):
        case.monitor.step(case.start + 0.05, [0.7], k=0, episode=f"later {k}")
    assert np.all((forecast.lo[..., None] <= runs) & (runs <= forecast.hi[..., None]))
    sent = decode_forecast(encode_forecast(forecast, ["json", "msgpack"][seed % 2], True)).sets
    factors = [largest_factors(sent, step, points) for step, points in enumerate(runs)]
    assert factors[-1] is not None
    assert max(factor.max() for factor in factors if factor is not None) <= 1
    answers = [
        sets[step].contains(runs[step, :, run], 50)
        for step in range(HORIZON)
        for run, sets in enumerate([forecast.sets, sent])
    ]
    assert False not in answers and answers.count(True) > len(answers) / 2


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_set_shrunk_by_three_percent_is_caught(effort):
    case = Case("parabola", effort=effort)
    ends, tube = case.runs()[-1], case.forecast.sets.whole
    center = (case.forecast.lo[-1] + case.forecast.hi[-1])[:, None] / 2
    factors = largest_factors(tube, HORIZON - 1, center + (ends - center) / 0.97)
    assert largest_factors(tube, HORIZON - 1, ends).max() <= 1 < factors.max()
    shrunk = 0.97 * (case.forecast.sets[-1] - center[:, 0]) + center[:, 0]
    assert shrunk.contains(ends[:, factors.argmax()]) is False


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_gliders_last_set_is_smaller_than_any_convex_one(effort):
    case = Case("glider", effort=effort)
    ends = case.runs()[-1, :2]
    drawn = shapely.union_all(
        [shapely.Polygon(rings[0], rings[1:]) for rings in outline(case.forecast.sets[-1][[0, 1]])]
    )
    assert shapely.contains_xy(drawn, *ends).all()
    assert drawn.area < shapely.multipoints(ends.T).convex_hull.area


@pytest.mark.parametrize("effort", EFFORTS)
def test_an_obstacle_in_the_hollow_is_safe_and_none_that_a_run_touches(effort):
    hollow = {"keep": "out", "lo": [-0.3, 0.9], "hi": [0.3, 1.4]}
    ends = Case("parabola").runs()[-1]
    points = ends.T[[(way @ ends).argmax() for way in np.array([[1, 0], [-1, 0], [0, -1], [1, -1], [-1, -1]])]]
    regions = [{"name": "hollow", **hollow}, {"name": "boxes", "budget": 0, **hollow}]
    for at, point in enumerate(points):
        regions.append({"name": f"out{at}", "keep": "out", "lo": point.tolist(), "hi": (point + 1e-9).tolist()})
    regions.append(
        {"name": "within", "keep": "in", "normals": [[1, -1]], "offsets": [float(points[3] @ [1, -1] - 1e-9)]}
    )
    regions[2:] = [{**region, "budget": 1} for region in regions[2:]]
    safety = Case("parabola", effort=effort, samples=60, region=regions).forecast.safety
    assert [name for name, verdict in safety.items() if verdict["safe"]] == ["hollow"]


def test_support_is_never_below_the_linear_program_and_mostly_equal():
    rng, gaps = np.random.default_rng(0), []
    for _ in range(150):
        size = rng.integers(2, 14)
        columns = np.sort(rng.choice(np.arange(1, size + 1), rng.integers(1, size + 1), replace=False))
        weights, full = rng.normal(size=len(columns)), np.zeros(size)
        full[columns - 1] = weights = weights / np.abs(weights).sum()
        row = rng.normal(size=size + 1) * (rng.random(size + 1) < 0.8)
        width, edges = rng.integers(2, size + 2), np.linspace(-1, 1, 9)
        row[width:], piece, sign = 0, int(rng.integers(8)), rng.choice([-1.0, 1.0])
        best = linprog(-sign * row[1:], [full, -full], [edges[piece + 1], -edges[piece]], bounds=(-1, 1))
        gaps.append(support(row[:width], Direction(columns, weights, edges), piece, sign) - sign * row[0] + best.fun)
    assert min(gaps) > -1e-12 and np.quantile(gaps, 0.9) < 1e-9


@pytest.mark.parametrize("degree", [2, 3, 6, 10])
def test_an_envelope_lies_above_the_lowest_family(degree):
    rng, s = np.random.default_rng(degree), np.linspace(-1, 1, 2001)
    for _ in range(30):
        middle, radius = rng.normal() * 10, rng.uniform(0.1, 3)
        spans = middle + radius * np.sort(rng.uniform(-1.3, 1.3, (12, 2)), axis=1)
        spans[0], spans[6] = middle + radius * np.array([[-1, -0.2], [-1, 0.3]])
        slopes, t = rng.normal(size=(12, 3)), middle + radius * s
        heights = rng.normal(size=(12, 3)) - slopes * middle
        tops = (heights[..., None] + slopes[..., None] * t).min(axis=1)
        tops = np.where((spans[:, :1] <= t) & (t <= spans[:, 1:]), tops, -np.inf).reshape(2, 6, -1)
        curve = envelope(Pieces(spans, slopes, heights, np.array([0, 6, 12])), middle, radius, degree)
        assert np.all(np.polyval(curve[::-1], s) >= tops.max(axis=1).min(axis=0))


def known(monomials, theta, inputs, effort, noise=1e-4):
    return Monitor(
        load_config(
            {
                "plant": {"states": ["x", "y"], "inputs": ["u"]},
                "model": {"monomials": monomials, "theta": theta},
                "noise": {"process": {"radius": noise}},
                "forecast": {"horizon": 5, "effort": effort, "inputs": inputs},
            }
        )
    )


def test_neither_a_linear_plant_nor_a_reader_of_boxes_slices(monkeypatch):
    linear = known(["x", "y", "u"], [[1, 0.1, 0], [0, 1, 0.1]], {"radius": 1.0}, "tight")
    case, calls, slice_up = Case("parabola"), [], slicing.slice_up
    monkeypatch.setattr(slicing, "slice_up", lambda *arguments: calls.append(1) or slice_up(*arguments))
    assert len(list(linear.step([0, 0], [0]).sets)) == 5
    forecast = case.monitor.step(case.start, [0], episode="boxes")
    assert np.all(forecast.lo < forecast.hi) and encode_forecast(forecast, "json", False) and not calls
    assert forecast.sets[-1].dimension == 2 and calls


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_saturating_input_with_a_past_state_spans_little_more_than_the_truth(effort):
    monitor = known(["x", "x[-1]", "y", "tanh(3*u)"], [[1.2, -0.5, 0, 0.3], [0.1, 0, 0.9, 0]], {"radius": 1.0}, effort)
    monitor.step([0, 0], [0])
    forecast, pulse = monitor.step([0, 0], [0]), [0, 1]
    for _ in range(4):
        pulse.append(1.2 * pulse[-1] - 0.5 * pulse[-2])
    true = 2 * (0.3 * np.tanh(3) * np.abs(pulse[:-1]).sum() + 1e-4 * np.abs(pulse).sum())
    assert true <= forecast.hi[-1, 0] - forecast.lo[-1, 0] <= 1.05 * true


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("curve", ["tanh(u)", "tanh(u - u^2)", "abs(u - u^3)", "tanh(u*(1 - u))", "u*abs(u)"])
def test_a_curve_that_also_stands_at_a_lag_misses_nothing(curve, effort):
    for (lo, hi), gain, noise in product([(0, 1), (-0.3, 1)], [-1.5, -1, 1], [1e-4, 0.9]):
        monomials, theta = (
            [curve, curve.replace("u", "u[-1]"), "x", "y", "y^2"],
            [[1, gain, 1, 0, 0], [0, 0, 0, 0.5, 0.3]],
        )
        monitor = known(monomials, theta, {"lo": [lo], "hi": [hi]}, effort, [1e-4, noise])
        values, each = value(curve, u=np.linspace(lo, hi, 999)), (1 + gain) * value(curve, u=lo)
        monitor.step([0, 0], [lo])
        forecast = monitor.step([each, 0], [lo])
        for step in range(1, 5):
            parts, base = np.outer([1 + gain] * (step - 1) + [1], values), 2 * each + gain * values[0]
            assert forecast.lo[step, 0] <= base + parts.min(axis=1).sum()
            assert forecast.hi[step, 0] >= base + parts.max(axis=1).sum()


@pytest.mark.parametrize("curve", ["tanh(u)", "tanh(u - u^2)", "abs(u - u^3)"])
def test_a_curve_and_its_lag_agree_when_other_products_are_kept(curve):
    """z repeats x a step later, while y grows until its factors push the input's out of the kept ones."""
    monomials, theta = [curve, curve.replace("u", "u[-1]"), "y", "sin(y)"], [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 3]]
    config = {
        "plant": {"states": ["x", "z", "y"], "inputs": ["u"]},
        "model": {"monomials": monomials, "theta": theta},
        "noise": {"process": {"radius": [1e-6, 1e-6, 1]}},
        "forecast": {"horizon": 6, "inputs": {"lo": [0], "hi": [1]}},
    }
    monitor = Monitor(load_config(config))
    monitor.step([0, 0, 0], [0])
    sets = monitor.step([0, 0, 0], [0]).sets.whole
    for step, u in product(range(1, 5), [0.1, 0.5]):
        assert sets[step][[0]].cartesian(sets[step + 1][[1]]).contains([value(curve, u=u)] * 2, 20) is not False
