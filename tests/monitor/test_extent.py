"""A forecast says where it leaves the range of the data."""

import numpy as np
import pytest

from streamreach import Monitor, load_config, load_monitor, save_monitor
from streamreach.formats.messages.forecasts import decode_forecast, encode_forecast

pytestmark = pytest.mark.floors


def learnt(model=None, **forecast):
    """Return a monitor of an integrator, whose data have states within 5 and inputs within 1."""
    config = {
        "plant": {"states": ["x"], "inputs": ["u"]},
        "model": {"monomials": ["x", "u"]} | (model or {}),
        "noise": {"process": {"radius": 0.01}},
        "forecast": {"horizon": 4, "inputs": {"radius": 1}} | forecast,
    }
    monitor = Monitor(load_config(config))
    teach(monitor, 5)
    return monitor


def teach(monitor, size):
    for at, x in enumerate(np.linspace(-size, size, 150)):
        monitor.step([x], [(-1) ** at], k=0, episode=f"{size} {at}")
        monitor.step([x + (-1) ** at], k=1, episode=f"{size} {at}")


def test_it_names_the_first_step_and_the_signals_also_when_sent_and_after_a_restart(tmp_path):
    save_monitor(monitor := learnt(), tmp_path / "state")
    for current in (monitor, load_monitor(tmp_path / "state")):
        assert current.step([0], episode="within").beyond_data is None
        forecast = current.step([3.5], episode="near")
        assert forecast.beyond_data == {"step": 3, "signals": ["x"]}
        assert decode_forecast(encode_forecast(forecast, "json", False)).beyond_data == forecast.beyond_data


def test_inputs_count_as_far_as_the_plan_and_the_rate_let_them_go():
    assert learnt(inputs={"radius": 1.4}).step([0], [0], episode=1).beyond_data == {"step": 2, "signals": ["u"]}
    assert learnt(inputs={"radius": 9}).step([0], [0], episode=1, plan=[[1], [0], [-1]]).beyond_data is None
    assert learnt(inputs={"radius": 9}, rate=0.5).step([0], [0], episode=1).beyond_data == {"step": 4, "signals": ["u"]}


def test_a_window_forgets_the_range_and_a_forecast_keeps_that_of_its_time():
    monitor = learnt({"window": 100})
    teach(monitor, 1)
    forecast = monitor.step([0], episode="probe")
    teach(monitor, 50)
    assert forecast.beyond_data == {"step": 1, "signals": ["x"]}


def test_a_known_model_rests_on_no_data():
    assert learnt({"theta": [[1, 1]]}).step([100], episode="far").beyond_data is None
