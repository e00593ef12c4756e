import json

import numpy as np
import pytest

from streamreach import load_config


def write_log(path, law, inputs, shown=lambda x: x):
    x, lines = 0.0, ["x,u"]
    for k, u in enumerate(inputs):
        lines.append(f"{float(shown(x))!r},{float(u)!r}")
        x = law(x, inputs[: k + 1])
    path.write_text("\n".join(lines))


def calibrated(command, tmp_path, law, shown=lambda x: x, more=""):
    write_log(tmp_path / "own.csv", law, np.random.default_rng(0).uniform(-1, 1, 1500), shown)
    (tmp_path / "own.toml").write_text(f"plant = {{states = ['x'], inputs = ['u']}}\nforecast.horizon = 4\n{more}")
    said = " ".join(command("calibrate", "own.toml", "own.csv", "--out", "fitted.toml").stdout.split())
    return said, load_config("fitted.toml")


def test_an_input_whose_effect_is_within_the_noise_is_found(command, tmp_path):
    rng = np.random.default_rng(1)
    said, config = calibrated(command, tmp_path, lambda x, u: x + 0.2 * u[-1] + rng.normal())
    assert config.model.terms == {"x": ["u"]} and "*u" in said


@pytest.mark.parametrize(
    ("gain", "delay", "model"),
    [(0, 0, ""), (1, 9, ""), (1, 0, "model.terms.x = ['x']")],
    ids=["no effect", "after the horizon", "left out by the user"],
)
def test_an_input_that_moves_no_forecast_is_named(command, tmp_path, gain, delay, model):
    rng = np.random.default_rng(1)

    def law(x, u):
        return 0.6 * x + gain * u[max(len(u) - 1 - delay, 0)] + rng.uniform(-0.01, 0.01)

    said, _ = calibrated(command, tmp_path, law, more=model)
    if model:  # Direct models see the input, and the table shows that a plan narrows the box.
        assert "so a guard cannot steer there" in said and "little or not at all" not in said
    else:
        assert "Missing input: u moves the forecast of x little or not at all" in said and "No guard can steer" in said


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1, 1e5)])
def test_an_exact_plant_raises_no_alarm_at_larger_values(command, tmp_path, unit, offset):
    def law(x, u):
        return 0.7 * x + 0.3 * u[-1]

    said, config = calibrated(command, tmp_path, law, lambda x: unit * x + offset)
    assert 1e-7 < config.noise.process.radius[0] / unit < 1e-5 and "Outliers" not in said
    inputs = np.random.default_rng(2).uniform(-1, 1, 600) * np.repeat([1, 20], 300)
    write_log(tmp_path / "later.csv", law, inputs, lambda x: unit * x + offset)
    replay = command("replay", "fitted.toml", "later.csv").stdout
    assert "falsified" not in replay and json.loads(replay.splitlines()[-1])["status"] == "ok"


def test_a_sum_of_inputs_is_written_as_one(command, tmp_path):
    rng = np.random.default_rng(1)
    said, config = calibrated(command, tmp_path, lambda x, u: x + u[-9:-1].sum() + rng.uniform(-0.01, 0.01))
    assert config.model.terms == {"x": ["sum(u[-8..-1])"]} and "Missing input" not in said
