import numpy as np
import pytest

from streamreach import ConfigError
from tests.support.plants import cart, monitor_of


def integrator(rate, effort="fast"):
    model, plant = {"basis": "linear", "theta": [[1, 1]]}, {"states": ["x"], "inputs": ["u"]}
    forecast = {"horizon": 4, "inputs": {"radius": 1}, "rate": rate, "effort": effort}
    return monitor_of({"plant": plant, "model": model, "noise": {"process": {"radius": 0}}, "forecast": forecast})


@pytest.mark.parametrize("effort", ["fast", "tight"])
@pytest.mark.parametrize(
    ("rate", "plan", "lo", "hi"),
    [
        ([0.2], None, [0.7, 1.2, 1.5, 1.6], [0.7, 1.6, 2.6, 3.6]),
        (0, None, [0.7, 1.4, 2.1, 2.8], [0.7, 1.4, 2.1, 2.8]),
        (0.2, [None, [0.5]], [0.7, 1.2, 1.7, 2.0], [0.7, 1.6, 2.1, 2.8]),
    ],
)
def test_inputs_move_from_the_last_known_one_at_their_rate_within_their_set(rate, plan, lo, hi, effort):
    forecast = integrator(rate, effort).step([0], [0.7], plan=plan)
    np.testing.assert_allclose([forecast.lo[:, 0], forecast.hi[:, 0]], [lo, hi], atol=1e-9)
    np.testing.assert_allclose(forecast.sets[-1].bounds(), [lo[-1:], hi[-1:]], atol=1e-6)


def test_a_broken_rate_shows_and_a_gap_forgets_the_last_input():
    monitor = integrator(0.25)
    steps = [(0, 0, 0), (1, 0, 0.25), (2, 0.25, 0.75), (9, 0, -1)]
    assert [monitor.step([x], [u], k=k).input_left for k, x, u in steps] == [False, False, True, False]
    assert monitor.step([-1], k=10).hi[0] == pytest.approx(-1.75) and monitor.step([0], k=20).hi[0] == pytest.approx(1)


@pytest.mark.parametrize("forecast", [{"rate": [1, 1]}, {"rate": -1}, {"rate": 1, "initial": {"radius": 1}}])
def test_a_rate_that_cannot_hold_is_refused(forecast):
    with pytest.raises(ConfigError, match=r"forecast\.rate"):
        monitor_of(cart(forecast=forecast))
