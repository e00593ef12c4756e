import json

import numpy as np
import pytest
from matplotlib.image import imread

from streamreach import load_config
from tests.support.plants import bent, linear, samples, table

pytestmark = pytest.mark.floors


def test_init_and_calibrate_lead_from_a_log_to_forecasts(command, tmp_path):
    lines = [f"{row['k'] * 0.02:.2f};{row['x'][0]};{row['x'][1]};{row['u'][0]};5;note" for row in samples(600)]
    (tmp_path / "rig.csv").write_text(
        "Rig 4\nTime (s);Position (m);Speed;Force (N);Set point;Remark\n" + "\n".join(lines).replace(".", ",")
    )
    command("init", "rig.csv", "--out", "rig.toml")
    draft = load_config("rig.toml")
    assert (draft.plant.states, draft.plant.inputs, draft.stream.period) == (["Position", "Speed"], ["Force"], 0.02)
    said = " ".join(command("calibrate", "rig.toml", "rig.csv", "--out", "fitted.toml").stdout.split())
    assert all(words in said for words in ("assumption drawn from data", "coverage: 100.0%", "next Speed = 0.8"))
    planned, free, likely, trivial, _ = map(float, said.partition("| Position |")[2].split("|")[:5])
    assert likely < planned < free / 2 < trivial and "Drift" not in said and imread("fitted.held-out.png").std() > 0.05
    np.testing.assert_allclose(load_config("fitted.toml").noise.process.radius, 0.0115, rtol=0.03)
    command("calibrate", "fitted.toml", "rig.csv", "--out", "again.toml")
    assert load_config("again.toml").model_dump() == load_config("fitted.toml").model_dump()
    text = (tmp_path / "again.toml").read_text()
    assert "which are inputs is a guess" in text and text.count("Held-out coverage") == 1
    assert "falsified" not in command("replay", "fitted.toml", "rig.csv").stdout


@pytest.mark.parametrize(
    ("options", "finding"),
    [
        (
            {"dynamics": lambda x, u, k: linear(x, u) + np.array([0, 0.3 * (k == 77)])},
            "the bound of v rests on the step to k = 78",
        ),
        ({"dynamics": bent}, "p*v, the bound of p would be 0."),
        ({"noise": lambda rng: 0.03 * rng.uniform(-1, 1, 2) ** 9}, "Direct models: on"),
        ({"dynamics": lambda x, u, k: linear(x, u * (1 + 0.4 * (k > 300)))}, "Drift: for v"),
    ],
)
def test_calibrate_reports_what_the_log_shows(command, tmp_path, options, finding):
    (tmp_path / "own.csv").write_text(table(samples(500, **options)))
    assert finding in " ".join(command("calibrate", "cart.toml", "own.csv", "--out", "fitted.toml").stdout.split())


def test_the_report_says_where_only_a_plan_beats_the_trivial_band(command, tmp_path):
    gentle = samples(500, dynamics=lambda x, u, k: linear(x, u / 5))[50:]  # a fifth of the input set
    (tmp_path / "own.csv").write_text(table([row | {"u": [row["u"][0] / 5]} for row in gentle]))
    said = " ".join(command("calibrate", "cart.toml", "own.csv", "--out", "fitted.toml").stdout.split())
    assert "Verdict: without a plan, the forecast of p, v is no better than the trivial band" in said


def test_a_glitch_is_an_outlier_and_no_reason_for_other_terms(command, tmp_path):
    rows = samples(500)
    rows[100]["x"][1] = 9999
    (tmp_path / "own.csv").write_text(table(rows))
    said = " ".join(command("calibrate", "cart.toml", "own.csv", "--out", "fitted.toml").stdout.split())
    assert "k = 100" in said and "Misfit" not in said and "Drift" not in said


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (samples(5), "make 4 transitions"),
        ([row | {"u": [np.nan]} for row in samples(50)], "50 rows lack an input"),
        ([row | {"u": [0]} for row in samples(50)], "f has always been zero"),
    ],
)
def test_calibrate_refuses_a_log_that_cannot_bound_the_model(command, tmp_path, rows, cause):
    (tmp_path / "own.csv").write_text(table(rows))
    assert cause in command("calibrate", "cart.toml", "own.csv", "--out", "fitted.toml", status=2).stderr
    assert not (tmp_path / "fitted.toml").exists()


def fitted(command, tmp_path, law, inputs, shown=lambda x: x, model="", horizon=3):
    """What calibrate says of a plant with noise of 0.001, its config, and the last forecasts of a replay."""
    rng, x, lines = np.random.default_rng(0), 0.5, ["x,u"]
    for k, u in enumerate(inputs := inputs(rng)):
        lines.append(f"{float(shown(x))!r},{u}")
        x = law(x, inputs[: k + 1]) + rng.uniform(-1e-3, 1e-3)
    (tmp_path / "own.csv").write_text("\n".join(lines))
    (tmp_path / "own.toml").write_text(
        f"plant = {{states = ['x'], inputs = ['u']}}\nforecast.horizon = {horizon}\n{model}"
    )
    said = " ".join(command("calibrate", "own.toml", "own.csv", "--out", "fitted.toml").stdout.split())
    forecasts = command("replay", "fitted.toml", "own.csv").stdout.splitlines()[-100:]
    return said, load_config("fitted.toml"), [json.loads(line) for line in forecasts]


def uniform(rng):
    return rng.uniform(-1, 1, 600)


def on_and_off(rng):
    return rng.integers(2, size=600)


@pytest.mark.parametrize(
    ("law", "inputs", "shown", "terms"),
    [
        (lambda x, u: x + 0.3 + 0.2 * u[-1], uniform, lambda x: x % (2 * np.pi), {"u"}),
        (lambda x, u: 0.7 * x + u[max(len(u) - 7, 0)], uniform, lambda x: x, {"x", "u[-6]"}),
        (lambda x, u: x - 0.2 * x * x + 0.3 * u[-1], on_and_off, lambda x: x, None),
        (lambda x, u: 0.5 * x - 0.1 * x * x + 0.6 * u[-1], uniform, lambda x: x + 273, None),
        (lambda x, u: x - 0.3 * np.sin(x) + u[-1], uniform, lambda x: x, {"u", "sin(x)"}),
        (lambda x, u: 0.9 * x - 0.05 * np.sign(x) + u[-1], uniform, lambda x: x, {"x", "u", "sign(x)"}),
    ],
    ids=["wrapped angle", "late input", "on and off", "kelvin", "sine", "friction"],
)
def test_without_a_model_the_true_terms_are_found(command, tmp_path, law, inputs, shown, terms):
    said, config, forecasts = fitted(command, tmp_path, law, inputs, shown)
    assert np.median([forecast["hi"][0][0] - forecast["lo"][0][0] for forecast in forecasts]) < 2 * 2e-3
    assert (
        terms in (None, set(config.model.terms["x"]))
        and "| useful |" in said
        and forecasts[-1]["likely"]["level"] == 0.99
    )


def test_noise_gets_no_terms_and_the_trivial_band_with_a_plain_verdict(command, tmp_path):
    walk = np.random.default_rng(1)
    said, config, forecasts = fitted(command, tmp_path, lambda x, u: x + walk.normal(), uniform, horizon=15)
    x = np.loadtxt(tmp_path / "own.csv", delimiter=",", skiprows=1)[:, 0]
    assert config.model.terms == {"x": []} and "no better than the trivial band" in said
    for step in range(1, 16):
        width = np.median([forecast["hi"][step - 1][0] - forecast["lo"][step - 1][0] for forecast in forecasts])
        assert width < 1.2 * np.ptp(x[step:] - x[:-step])


def test_a_given_model_is_kept_but_for_terms_that_the_log_cannot_tell_apart(command, tmp_path):
    model = "[model]\nbasis = 'polynomial'\ndegree = 2\n"
    said, config, _ = fitted(command, tmp_path, lambda x, u: x - 0.2 * x * x + 0.3 * u[-1], on_and_off, model=model)
    assert config.model.monomials == ["1", "x", "u", "x^2", "x*u"] and "u^2 does not vary independently of u" in said
    model = "[model]\nbasis = 'affine'\n"
    said, config, _ = fitted(
        command, tmp_path, lambda x, u: x + 0.3 + u[-1] / 9, uniform, lambda x: x % (2 * np.pi), model
    )
    assert config.model.basis == "affine" and "x wraps around in radians" in said


def test_a_slow_input_gets_a_rate(command, tmp_path):
    _, config, forecasts = fitted(
        command, tmp_path, lambda x, u: 0.8 * x + u[-1], lambda _: np.sin(np.arange(600) ** 1.5 / 400)
    )
    assert config.forecast.rate == [pytest.approx(0.1, rel=0.1)] and not any(
        forecast["input_left"] for forecast in forecasts
    )
    assert forecasts[-1]["hi"][-1][0] - forecasts[-1]["lo"][-1][0] < 0.7


def test_uneven_times_are_named(command, tmp_path):
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 300))
    rows = [f"{t},{row['x'][0]},{row['x'][1]},{row['u'][0]}" for t, row in zip(times, samples(300), strict=True)]
    (tmp_path / "own.csv").write_text("\n".join(["t,p,v,f", *rows]))
    assert "Uneven times" in command("calibrate", "cart.toml", "own.csv", "--out", "fitted.toml").stdout
