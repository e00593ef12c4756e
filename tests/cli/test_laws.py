"""The search for a law of present values."""

import numpy as np
import pytest

from streamreach import Monitor, limits, load_config
from streamreach.calibration.laws import LawSearch
from streamreach.calibration.procedure import calibrate
from streamreach.calibration.record import Record
from streamreach.monitor.sample import Sample

DRAFT = {"plant": {"states": ["a", "b"], "inputs": ["u"]}, "forecast": {"horizon": 5}}


def samples_of(change, lo, hi, noise=1e-4):
    """Return short episodes in which `a` changes by this law, and `b` follows the input."""
    rng, samples = np.random.default_rng(0), []
    for episode in range(40):
        x = rng.uniform(lo, hi)
        for k in range(12):
            u = rng.uniform(-1, 1)
            samples.append(Sample(np.array([*x, u]), k, episode))
            x = x + np.array([change(*x), 0.05 * u]) + rng.uniform(-noise, noise, 2)
    return samples


def law_of(change, lo, hi):
    settings = load_config(DRAFT)
    return LawSearch(settings.plant, Record(settings, samples_of(change, lo, hi))).rows()


@pytest.mark.parametrize(
    ("change", "lo", "terms"),
    [
        (lambda a, b: 0.02 - 0.03 * a * a * b, -2, {"1", "a^2*b"}),
        (lambda a, b: 0.01 * a * b**3 - 0.02 * a * b * b, -2, {"a*b^2", "a*b^3"}),
        (lambda a, b: -0.05 * a * np.tanh(2.5 * b), -2, {"a*tanh(2.5*b)"}),
        (lambda a, b: -0.1 * a * b / (b + 0.8), 0.5, {"a*(1 - 0.8/(b + 0.8))"}),
    ],
)
def test_the_true_terms_are_found_with_their_constants(change, lo, terms):
    first, second = law_of(change, [lo, lo], [2, 2])
    assert set(first) == terms and second == ["u"]


@pytest.mark.parametrize("exponent", [lambda b: 19 - 8000 / b, lambda b: -0.05 * (b - 260)])
def test_the_rate_of_a_reaction_is_found_in_kelvin(exponent):
    (term,) = law_of(lambda a, b: -a * np.exp(exponent(b)), [1, 320], [5, 380])[0]
    temperatures = np.array([320.0, 350.0, 380.0])
    found = eval(term, {"exp": np.exp, "a": 1, "b": temperatures})
    assert np.ptp(np.log(found) - exponent(temperatures)) < 0.01


def test_noise_alone_gets_no_term():
    assert law_of(lambda a, b: 0, [-1, -1], [1, 1])[0] == []


def cubic(a, b):
    return 0.02 - 0.03 * a * a * b


@pytest.mark.parametrize("forecast", [{}, {"initial": {"radius": 0.5}}])
def test_calibration_prefers_the_law_to_past_values(forecast):
    settings = load_config(DRAFT | {"forecast": DRAFT["forecast"] | forecast})
    changes = calibrate(settings, samples_of(cubic, [-2, -2], [2, 2]), 1.15, lambda share: None).changes
    assert changes["model"]["terms"]["a"] == ["1", "a^2*b"] and changes["noise"]["process"]["radius"][0] < 1.2e-4


def test_a_law_that_passes_a_limit_of_size_is_left_out(monkeypatch):
    monkeypatch.setattr(LawSearch, "rows", lambda self: [["a*" * limits.TERM_CHARACTERS + "a"], ["u"]])
    changes = calibrate(load_config(DRAFT), samples_of(cubic, [-2, -2], [2, 2]), 1.15, lambda share: None).changes
    assert changes["model"]["terms"]["b"] == ["u"]


def test_a_long_forecast_keeps_fewer_products_and_is_not_refused():
    states = [f"x{at}" for at in range(8)]
    config = {
        "plant": {"states": states},
        "model": {"change": True, "terms": {state: [f"{state}^2"] for state in states}},
        "noise": {"process": {"radius": 0.1}},
        "forecast": {"horizon": 200, "initial": {"radius": 1}},
    }
    assert Monitor(load_config(config)).step([0] * 8).status == "learning"
