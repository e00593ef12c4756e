"""Response models against a separately written plant, which keeps to the corners of their assumptions."""

import json
from itertools import combinations_with_replacement

import numpy as np
import pytest

from streamreach import ConfigError, decode_forecast, load_monitor, save_monitor
from streamreach.formats.messages.forecasts import encode_forecast
from tests.support.plants import monitor_of
from tests.support.schema import check

pytestmark = pytest.mark.floors

HORIZON, NOISE, CARRY = 12, 0.01, [0.3, 0.5]


class Plant:
    """Its residual is a constant load plus noise. That keeps the assumption for a bound of 2 * NOISE, and meets it."""

    def __init__(self, seed, inputs=1, **shape):
        self.rng = rng = np.random.default_rng(seed)
        flags = {"integrates": rng.random() < 0.3, "immediate": rng.random() < 0.3, "curved": int(rng.integers(3))}
        self.shape = {"order": int(rng.integers(2, 5))} | flags | shape
        self.delay, self.lag = rng.integers(0, 9, inputs), rng.uniform(1, 8, inputs)
        self.stages, self.sums = np.zeros((inputs, self.shape["order"])), np.zeros(inputs)
        self.inputs = [np.zeros(inputs)] * 10
        size = len(self.terms(self.inputs[-1]))
        self.center, self.edges = rng.uniform(0.02, 0.3, size), np.tril(rng.uniform(-0.004, 0.004, (size, size)))
        self.weights = self.center + rng.choice([-1, 1], size) @ self.edges
        side = rng.choice([-1.0, 1.0], inputs)
        for _ in range(0 if self.shape["integrates"] else 60):  # This happens before the monitor starts.
            self.apply(side)

    def terms(self, u):
        extra = [self.sums] * self.shape["integrates"] + [u] * self.shape["immediate"]
        factors = self.stages[:, : self.shape["curved"]].ravel()
        return np.r_[
            np.column_stack([self.stages, *extra]).ravel(),
            [a * b for a, b in combinations_with_replacement(factors, 2)],
        ]

    def read(self, u):
        return 5 + self.weights @ self.terms(u) + NOISE * self.rng.choice([-1, 1])

    def apply(self, u):
        self.inputs = [*self.inputs[1:], u]
        value = np.array([self.inputs[-1 - delay][v] for v, delay in enumerate(self.delay)])
        pole, self.sums = np.exp(-1 / self.lag), self.sums + value
        for k in range(self.stages.shape[1]):
            stage = self.stages[:, k].copy()
            self.stages[:, k], value = pole * stage + (1 - pole) * value, (1 + pole) * stage - pole * value

    def response(self, state="y", **keys):
        return (
            self.shape
            | {
                "state": state,
                "delay": self.delay.tolist(),
                "lag": self.lag.tolist(),
                "center": [0.0] * len(self.lag),
                "steps": [1, 30],
                "bound": [2 * NOISE] * 2,
                "spans": [2, 6],
                "carry": [CARRY] * 2,
                "weights": self.center.tolist(),
                "generators": [row[: at + 1].tolist() for at, row in enumerate(self.edges)],
            }
            | keys
        )

    def config(self, **sections):
        names = [f"u{v}" for v in range(len(self.lag))]
        forecast = {"horizon": HORIZON} | ({"inputs": {"radius": 1}} if names else {})
        return {
            "plant": {"states": ["y"], "inputs": names},
            "forecast": forecast,
            "response": [self.response()],
        } | sections


def run(plant, steps):
    inputs = np.repeat(
        plant.rng.choice([-1.0, 1.0, 0.3], (steps, len(plant.lag))), plant.rng.integers(1, 15, steps), axis=0
    )[:steps]
    readings = []
    for u in inputs:
        readings.append(plant.read(u))
        plant.apply(u)
    return np.array(readings), inputs


def misses(forecast, readings, k):
    actual = readings[k + 1 : k + 1 + HORIZON, None]
    return int(((actual < forecast.lo) | (actual > forecast.hi)).sum())


@pytest.mark.parametrize("seed", range(12))
def test_no_reading_is_missed_through_a_start_gaps_late_samples_and_a_restart(seed, tmp_path):
    plant = Plant(seed, inputs=seed % 3)
    monitor, (readings, inputs), rng, answered = monitor_of(plant.config()), run(plant, 400), plant.rng, 0
    for k in range(len(readings) - HORIZON):
        if rng.random() < 0.05 or 150 <= k < 175:
            continue
        if k == 250:
            save_monitor(monitor, tmp_path / "state")
            monitor = load_monitor(tmp_path / "state")
        if k % 50 == 49:
            monitor.step([99.0], inputs[0], k=k - 30)
        plan = inputs[k + 1 : k + 1 + rng.choice([0, 4, HORIZON])]
        forecast = monitor.step(readings[[k]], None if rng.random() < 0.03 else inputs[k], k=k, plan=plan)
        if forecast.status == "ok":
            assert misses(forecast, readings, k) == 0, k
            answered += 1
    assert answered > 270 and "falsified" not in monitor.counts
    assert (
        not len(plant.weights)
        or monitor.model_set.contains([plant.weights * 0.999 + plant.center * 0.001]) is not False
    )


def test_the_weights_are_refined_until_the_box_is_hardly_wider_than_the_bound():
    plant = Plant(3, integrates=False, immediate=False)
    monitor, (readings, inputs) = monitor_of(plant.config()), run(plant, 1500)
    forecasts = [monitor.step(readings[[k]], inputs[k], plan=inputs[k + 1 : k + HORIZON]) for k in range(1480)]
    widths = np.array([np.max(forecast.hi - forecast.lo) for forecast in forecasts[10:]])
    assert widths[0] > 10 * NOISE and np.median(widths[-300:]) < 1.1 * 4 * NOISE
    assert monitor.monomials[0] == "y: stage1(u0)"


def test_a_bump_raises_the_bounds_and_they_return_while_a_lasting_load_costs_nothing():
    plant = Plant(1, integrates=False, immediate=False)
    monitor, (readings, inputs) = (
        monitor_of(plant.config(falsified={"policy": "widen", "recover": True})),
        run(plant, 500),
    )
    readings[300:] += 1
    forecasts = [monitor.step(readings[[k]], inputs[k], plan=inputs[k + 1 : k + HORIZON]) for k in range(480)]
    assert [forecasts[k].assumptions["noise"][0] > 0.5 for k in (299, 300, 479)] == [False, True, False]
    assert monitor.counts["recovered"] == 1 and sum(misses(forecasts[k], readings, k) for k in range(301, 480)) == 0


def test_a_forecast_crosses_the_wire_with_its_sets_and_its_likely_box():
    plant = Plant(1, immediate=False)
    config = plant.config(forecast={"horizon": HORIZON, "inputs": {"radius": 1}, "likely": 0.9})
    monitor, (readings, inputs) = monitor_of(config), run(plant, 200)
    for k in range(180):
        forecast = monitor.step(readings[[k]], inputs[k], plan=inputs[k + 1 : k + HORIZON])
    check("forecast", json.loads(payload := encode_forecast(forecast, "json", True)))
    heard = decode_forecast(payload)
    np.testing.assert_allclose(heard.sets[-1].bounds(), [forecast.lo[-1], forecast.hi[-1]], atol=1e-6)
    assert heard.assumptions["response"] == [2 * NOISE] and abs(heard.likely["hi"][-1, 0] - readings[191]) < 0.1


def test_predict_needs_a_run_of_samples_and_changes_nothing():
    plant = Plant(1, immediate=False)
    monitor, (readings, inputs) = monitor_of(plant.config()), run(plant, 120)
    assert monitor.predict([5], inputs[:HORIZON]).status == "learning"
    for k in range(100):
        monitor.step(readings[[k]], inputs[k])
    supposed = monitor.predict(readings[[100]], inputs[100 : 100 + HORIZON])
    assert misses(supposed, readings, 100) == 0 and monitor.counts["samples"] == 100
    monitor.step(readings[[100]], inputs[100])
    assert misses(monitor.predict(readings[[100]], inputs[100 : 100 + HORIZON]), readings, 100) == 0


def test_a_new_setpoint_under_a_rate_of_zero_is_no_broken_assumption():
    plant = Plant(1, integrates=False, immediate=False)
    forecast, region = {"horizon": HORIZON, "inputs": {"radius": 1}, "rate": 0}, {"name": "r", "keep": "in", "hi": [9]}
    monitor, (readings, inputs) = monitor_of(plant.config(forecast=forecast, region=[region])), run(plant, 200)
    forecasts = [monitor.step(readings[[k]], inputs[k]) for k in range(200)][100:]
    assert all(forecast.safety["r"]["safe"] and not forecast.events for forecast in forecasts)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"steps": [1, 5]}, "bounds up to step 5, but forecast.horizon is 12"),
        ({"bound": [2.0, 1.0]}, "must never fall"),
        ({"weights": [1.0]}, "so it needs"),
        ({"delay": []}, "delay needs a number for each input"),
        ({"state": "z"}, "give one for each state"),
    ],
)
def test_a_response_that_does_not_fit_is_refused_with_the_cause(keys, cause):
    plant = Plant(0)
    with pytest.raises(ConfigError, match=cause):
        monitor_of(plant.config(response=[plant.response(**keys)]))


def guarded(plant, limits, **keys):
    response = plant.response(drift=0.002, **({} if plant.shape["integrates"] else {"load": 0.1}) | keys)
    return plant.config(
        response=[response], region=[{"name": "limit", "keep": "in", **limits}], guard={"lasting": True}
    )


@pytest.mark.parametrize("integrates", [False, True])
def test_a_lasting_policy_alone_keeps_the_limit_under_the_worst_load_that_is_assumed(integrates):
    plant = Plant(4, integrates=integrates, immediate=False, curved=0)
    monitor, readings = monitor_of(guarded(plant, {"hi": [limit := 5.2 + 3 * integrates]})), []
    for k in range(260):
        readings.append(plant.read(None))
        command = monitor.guard(readings[-1:], [1.0 if k > 100 else -0.5 * (not integrates)]).command
        plant.apply(np.array(command["u"]))
    assert command["lasting"] and command["risk"]["region"] == "limit" and limit - 0.15 < max(readings[100:]) <= limit
    offsets = np.array(command["policy"]["offsets"])
    for step in range(1, 1500):
        load = min(0.002 * max(step - 30, 0), np.inf if integrates else 0.1)
        assert plant.read(None) + load <= limit
        plant.apply(offsets[min(step, len(offsets) - 1)])


def test_between_limits_that_are_closer_than_the_load_commands_are_certified_and_do_not_last():
    plant = Plant(4, integrates=False, immediate=False, curved=0)
    monitor, readings = monitor_of(guarded(plant, {"lo": [4.8], "hi": [5.2]}, load=0.5)), []
    for k in range(200):
        readings.append(plant.read(None))
        command = monitor.guard(readings[-1:], [float(k > 100)]).command
        plant.apply(np.array(command["u"]))
    assert (command["certified"], command["lasting"], command["cause"]) == (True, False, "no_hold")
    assert 5.1 < max(readings[100:]) <= 5.2


def test_a_state_with_a_longer_curve_than_the_plan_is_checked_to_its_end():
    plant = Plant(4, integrates=True, immediate=False, curved=0)
    plant.lag[:], plant.delay[:] = 0.5, 0
    short, long = (
        plant.response("z", steps=[1, HORIZON], drift=0.001),
        plant.response(steps=[1, 300], bound=[0.02, 900.0], drift=0.001),
    )
    config = guarded(plant, {"hi": {"y": 200}}) | {"response": [long, short]}
    monitor = monitor_of(config | {"plant": {"states": ["y", "z"], "inputs": ["u0"]}})
    commands = [monitor.guard([5, 5], [0]).command for _ in range(30)]
    assert commands[-1]["certified"] and not commands[-1]["lasting"]


def lagged(delay=0):
    """Return a plant at rest that is one lag with a gain of about one."""
    plant = Plant(0, order=1, integrates=False, immediate=False, curved=0)
    plant.lag[:], plant.delay[:], plant.stages[:], plant.inputs = 2.0, delay, 0, [np.zeros(1)] * 10
    plant.center, plant.edges, plant.weights = np.ones(1), np.array([[0.004]]), np.array([1.002])
    return plant


def test_the_guard_s_answer_to_a_late_sample_counts_as_applied():
    plant, readings = lagged(delay=3), []
    monitor = monitor_of(guarded(plant, {"hi": [5.5]}))
    for k in range(160):
        readings.append(plant.read(None))
        command = monitor.guard(readings[-1:], [float(k > 100)], k=k).command
        if k == 100:
            command = monitor.guard([readings[-1] + 1e-6], [1.0], k=k).command
            assert command["u"][0] > 0.5
        plant.apply(np.array(command["u"]))
    assert 5.4 < max(readings) <= 5.5 and "falsified" not in monitor.counts


def test_a_rate_is_not_trusted_across_inputs_that_nobody_has_seen():
    plant, inputs, readings = lagged(delay=6), 1.0 * (np.arange(130) > 100)[:, None], []
    monitor = monitor_of(plant.config(forecast={"horizon": HORIZON, "inputs": {"radius": 1}, "rate": 0}))
    for u in inputs:
        readings.append(plant.read(u))
        plant.apply(u)
    forecasts = [monitor.step(readings[k : k + 1], None if k in (101, 102) else inputs[k], k=k) for k in range(112)]
    assert misses(forecasts[103], np.array(readings), 103) == 0 and "falsified" not in monitor.counts


def test_times_alone_make_a_restart_a_gap(tmp_path):
    plant = lagged()
    monitor, (readings, inputs) = monitor_of(plant.config(stream={"period": 1.0})), run(plant, 120)
    for k in range(100):
        monitor.step(readings[[k]], inputs[k], t=float(k))
    save_monitor(monitor, tmp_path / "state")
    forecast = load_monitor(tmp_path / "state").step(readings[[102]], inputs[102], t=102.0)
    assert forecast.status == "ok" and misses(forecast, readings, 102) == 0


def test_a_stream_that_never_has_a_whole_span_gets_forecasts():
    plant = lagged()
    monitor, (readings, inputs) = monitor_of(plant.config(response=[plant.response(spans=[2, 100])])), run(plant, 320)
    forecasts = {k: monitor.step(readings[[k]], inputs[k], k=k) for k in range(300) if k % 20 != 19}
    assert all(forecasts[k].status == "ok" and not misses(forecasts[k], readings, k) for k in forecasts if k >= 100)


@pytest.mark.parametrize("wild", ["input", "plan"])
def test_a_wild_input_fades_and_a_wild_supposed_plan_leaves_no_trace(wild):
    plant, widths = lagged(), []
    monitor = monitor_of(plant.config(falsified={"policy": "widen", "recover": True}))
    readings, inputs = run(plant, 1900 if wild == "input" else 120)
    for k in range(len(readings) - HORIZON):
        if k == 100 and wild == "plan":
            monitor.predict([7.0], np.full((3, 1), 1e20))
        u = [1e20] if k == 100 and wild == "input" else inputs[k]
        forecast = monitor.step(readings[[k]], u, plan=inputs[k + 1 : k + HORIZON])
        widths.append(np.inf if forecast.lo is None else np.max(forecast.hi - forecast.lo))
    assert widths[-1] < 1.2 * widths[99]


def test_the_inputs_before_a_start_fade_from_the_bound_for_all_time():
    plant = Plant(4, integrates=False, immediate=False, curved=2)
    monitor, added = monitor_of(guarded(plant, {"hi": [9]}, load=1e-9)), []
    for _ in range(300):
        monitor.step([5.0], [0.0])
        responses = monitor._engine.responses
        future, (model,) = responses.future(np.zeros((2, 1))), responses.models
        bounds = model.ahead(future, model.spec.settled(30))
        added.append(model.for_ever(future, bounds, 1.0, False)[0][1] - bounds.box[1, -1])
    assert 0 < added[-1] < added[10] / 100


def test_a_guard_that_has_just_started_leaves_a_calm_plant_alone_until_its_commands_last():
    plant = lagged()
    plant.lag[:] = 40
    monitor, commands = monitor_of(guarded(plant, {"hi": [5.15]}, load=0.02)), []
    for _ in range(200):
        commands.append(monitor.guard([plant.read(None)], [0.0]).command)
        plant.apply(np.array(commands[-1]["u"]))
    assert not any(command["changed"] for command in commands) and commands[-1]["lasting"]
