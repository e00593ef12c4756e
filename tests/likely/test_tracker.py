import json

import numpy as np
import pytest

from streamreach import decode_forecast, load_config, load_monitor, save_monitor
from streamreach.formats.messages.forecasts import encode_forecast
from streamreach.monitor.engine import Engine
from streamreach.monitor.sample import Sample
from tests.support.plants import cart, monitor_of, run, samples, scalar
from tests.support.schema import check

LENGTH = 6000
CONFIG = cart(forecast={"likely": 0.95})


def against(k, x, box, rng):
    """Steps just outside the box, wherever that is within its limits."""
    outside = [value for value in (box["hi"][0, 0] + 1e-3, box["lo"][0, 0] - 1e-3) if abs(value) < 50] if box else []
    return outside[0] if outside else rng.normal()


STREAMS = {
    "steady": lambda k, x, box, rng: 0.8 * x + rng.normal(),
    "heavy tails": lambda k, x, box, rng: 0.5 * x + rng.standard_cauchy(),
    "shift": lambda k, x, box, rng: (0.9 * x + rng.normal()) if k // 1500 % 2 else 40 - 0.5 * x + 30 * rng.normal(),
    "drift": lambda k, x, box, rng: np.cos(k / 900) * x + np.exp(k / 1000) * rng.normal(),
    "glitches": lambda k, x, box, rng: 3e38 if k % 2000 == 500 else rng.normal(),
    "still, then not": lambda k, x, box, rng: 0.0 if k < 3000 else rng.normal(),
    "against": against,
}


@pytest.mark.parametrize("name", STREAMS)
def test_misses_keep_to_the_level_on_any_stream_and_widths_stay_finite(name):
    config = scalar(horizon=3)
    config["forecast"]["likely"] = 0.95
    monitor, rng, x, xs, boxes = monitor_of(config), np.random.default_rng(0), 0.0, [], []
    for k in range(LENGTH):
        xs.append(x)
        boxes.append(monitor.step([x]).likely)
        x = STREAMS[name](k, x, boxes[-1], rng)
    assert all(boxes[50:]) and all(np.isfinite([box["lo"], box["hi"]]).all() for box in boxes[50:])
    for step in (1, 2, 3):
        held = [
            box["lo"][step - 1, 0] <= x <= box["hi"][step - 1, 0]
            for box, x in zip(boxes, xs[step:], strict=False)
            if box
        ]
        assert 0.93 < np.mean(held) < (1 if name in ("still, then not", "against") else 0.96)
    assert boxes[-1]["covered"] == pytest.approx(np.mean(held)) and boxes[-1]["level"] == 0.95
    if name in ("steady", "glitches"):
        assert np.median([box["hi"][0] - box["lo"][0] for box in boxes[-1000:]]) < 1.3 * 2 * 1.96


def test_it_follows_a_plan_and_without_one_the_usual_controller():
    rows = samples(1000)
    plans = [row | {"plan": [row["u"] for row in rows[k + 1 : k + 3]]} for k, row in enumerate(rows[:-3])]
    free, planned = run(CONFIG, rows)[1][-1], run(CONFIG, plans)[1][-1]
    assert (
        (planned.likely["hi"] - planned.likely["lo"])[-1, 1] < 0.05 < 1 < (free.likely["hi"] - free.likely["lo"])[-1, 1]
    )
    monitor, x, rng = monitor_of(CONFIG), np.zeros(2), np.random.default_rng(0)
    for _ in range(1000):
        forecast = monitor.step(x, u := -0.5 * x[1])
        x = np.array([0.9 * x[0] + 0.1 * x[1], 0.8 * x[1] + 0.5 * u]) + rng.uniform(-0.01, 0.01, 2)
    assert forecast.status == "learning" and (forecast.likely["hi"] - forecast.likely["lo"]).max() < 0.05


def test_it_is_the_same_whichever_samples_are_answered_and_after_saving(tmp_path):
    rows, engine = samples(300, episode_length=100), Engine(load_config(CONFIG).design())
    monitor, forecasts = run(CONFIG, rows[:200])
    save_monitor(monitor, tmp_path / "state")
    restored = load_monitor(tmp_path / "state")
    for row in rows:
        engine.observe(Sample(np.array(row["x"] + row["u"]), row["k"], row["episode"]))
    last, again = ([watcher.step(**row) for row in rows[200:]][-1] for watcher in (monitor, restored))
    np.testing.assert_equal(engine.forecast().likely, last.likely)
    np.testing.assert_equal(again.likely, last.likely)
    for format in ("json", "msgpack"):
        np.testing.assert_equal(decode_forecast(encode_forecast(last, format, True)).likely, last.likely)
    check("forecast", json.loads(encode_forecast(last, "json", True)))
    longer = load_config(cart(forecast={"likely": 0.95, "horizon": 4}))
    assert forecasts[10].likely is load_monitor(tmp_path / "state", longer).step(**rows[200]).likely is None


def test_an_angle_runs_on_through_a_whole_turn():
    config = scalar(horizon=2, model={"terms": {"x": ["1"]}}, plant={"states": ["x"], "angles": ["x"]})
    config["forecast"]["likely"] = 0.99
    angles = np.cumsum(0.5 + np.random.default_rng(0).uniform(-0.05, 0.05, 500))
    for forecast in run(config, [{"x": [angle % (2 * np.pi)]} for angle in angles])[1][300:]:
        np.testing.assert_allclose([forecast.likely[side][1] - forecast.x for side in ("lo", "hi")], 1, atol=0.25)
