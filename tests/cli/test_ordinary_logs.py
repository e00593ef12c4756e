"""Calibration on logs of a control loop at work, and on logs that cannot support a model."""

import json
import tomllib
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from streamreach_simulators.exchanger import HOLD, LIMIT, Exchanger, export, history

from streamreach import Monitor, Subscriber, load_config
from streamreach.calibration import selector

GUARD = """[forecast.inputs]
lo = {lo}
hi = {hi}
[[region]]
name = "limit"
keep = "in"
hi = [{limit}]
[guard]
lasting = true
"""


def calibrated(command, rows, more, inputs=("u",)):
    np.savetxt("own.csv", rows, "%.9g", ",", header=",".join(["x", *inputs]), comments="")
    Path("draft.toml").write_text(f'[plant]\nstates = ["x"]\ninputs = {json.dumps(inputs)}\n{more}')
    said = " ".join(command("calibrate", "draft.toml", "own.csv", "--out", "rig.toml").stdout.split())
    return said, load_config("rig.toml")


def lagged(inputs, delay=0, pole=0.9, noise=0.02):
    rng, x, readings = np.random.default_rng(1), inputs[0], []
    for k in range(len(inputs)):
        readings.append(x + rng.normal(0, noise))
        x = pole * x + (1 - pole) * inputs[max(k - delay, 0)]
    return np.array(readings)


def stairs(count, hold=25, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, count // hold), hold)


@pytest.mark.parametrize(
    ("header", "inputs", "setpoints"),
    [
        ("TIC101.PV,TIC101.SP,TIC101.OP", ["TIC101_OP"], ["TIC101_SP"]),
        ("PV (degC),SP (degC),CO (%)", ["CO"], ["SP"]),
        ("TC3/PV.CV,TC3/SP.CV,TC3/OUT.CV", ["TC3_OUT_CV"], ["TC3_SP_CV"]),
        ("level,level_setpoint,level_MV", ["level_MV"], ["level_setpoint"]),
    ],
)
def test_init_knows_a_loop_by_its_names(command, header, inputs, setpoints):
    np.savetxt("loop.csv", [row[:3] for row in history(steps=600)], "%.5g", ",", header=header, comments="")
    plain = command("init", "loop.csv")
    assert tomllib.loads(plain.stdout)["plant"]["inputs"] == inputs and "add --loop" in plain.stderr
    draft = tomllib.loads(command("init", "loop.csv", "--loop").stdout)
    assert (len(draft["plant"]["states"]), draft["plant"]["inputs"], draft["forecast"]["rate"]) == (1, setpoints, [0])


def test_init_says_when_there_is_no_loop(command):
    assert "no loop with a measurement and a setpoint" in command("init", "log.csv", "--loop", status=2).output


def test_a_long_dead_time_is_found_and_the_config_can_be_calibrated_again(command):
    inputs = stairs(2500)
    said, config = calibrated(command, np.c_[lagged(inputs, 137), inputs], "[forecast]\nhorizon = 25\n")
    assert 130 <= config.response[0].delay[0] <= 137 and config.response[0].bound[-1] < 0.15
    assert said.startswith("Verdict: with a plan, every") and len(Path("rig.toml").read_text().splitlines()) < 40
    command("calibrate", "rig.toml", "own.csv", "--out", "again.toml")
    assert load_config("again.toml").response == config.response


def test_a_spike_is_left_out_and_named_and_a_bump_is_named(command):
    inputs = stairs(2500)
    readings = lagged(inputs, 40)
    readings[700] += 30
    readings[1500:] += 0.5
    said, config = calibrated(command, np.c_[readings, inputs], "[forecast]\nhorizon = 25\n")
    assert "Spikes: the bounds leave out the readings at k = 700." in said and config.response[0].bound[-1] < 0.8
    assert "Outliers: the bound of x rests on what happened soon after k = 14" in said


def test_an_input_that_acts_in_its_own_row_is_used(command):
    inputs = stairs(1000, 5)
    said, config = calibrated(command, np.c_[lagged(inputs, noise=0.002) + inputs, inputs], "[forecast]\nhorizon = 5\n")
    lines = command("replay", "rig.toml", "own.csv", "--plan-from-log").stdout.splitlines()
    forecast = json.loads(lines[900])
    assert (
        config.response[0].immediate
        and "in the same row" in said
        and forecast["hi"][-1][0] - forecast["lo"][-1][0] < 0.05
    )


@pytest.mark.parametrize(
    "more", ["[forecast]\nhorizon = 30\n", GUARD.format(lo=[0], hi=[100], limit=LIMIT)], ids=["forecast", "guard"]
)
def test_a_loop_with_a_fixed_setpoint_is_refused_with_what_to_record(command, more):
    said, config = calibrated(command, [(row.reading, row.valve) for row in Exchanger().run(70, 1500)], more)
    assert said.startswith(("No guard can work: u only followed", "Verdict: no forecast under other inputs"))
    assert "changes of the setpoint" in said and not config.response and not config.direct


def test_no_guard_steers_by_an_input_that_only_moved_with_another(command):
    load = stairs(1500)
    rows = np.c_[lagged(load), load + 0.02 * stairs(1500, seed=1), load]
    more = GUARD.format(lo=[-1, -1], hi=[1, 1], limit=1.5) + 'given = ["load"]\n'
    assert calibrated(command, rows, more, ("u", "load"))[0].startswith("No guard can work: u and load moved together")


def test_a_direct_model_does_not_cut_off_what_a_held_input_does(command):
    rng, x, integral, rows = np.random.default_rng(0), 0.0, 0.0, []
    for setpoint in np.repeat([0, 2, 1, 3, 0.5], 250):
        reading = x + rng.uniform(-0.03, 0.03)
        integral += 0.02 * (setpoint - reading)
        rows.append([reading, integral + setpoint - reading])
        x += 0.02 * (rows[-1][1] - x)
    _, config = calibrated(
        command, rows, '[forecast]\nhorizon = 20\nrate = [9]\n[model]\nbasis = "affine"\noffline = "own.csv"\n'
    )
    monitor, top = Monitor(config), config.forecast.inputs.hi[0]
    for _ in range(40):
        monitor.step([0], [0])
    forecast = monitor.step([0], [top], plan=[[top]] * 19)
    assert (forecast.hi[:, 0] >= top * (1 - 0.98 ** np.arange(1, 21))).all()


@pytest.mark.long
def test_a_guard_from_a_loop_s_log_holds_the_limit_and_goes_on_through_a_change_of_load(command):
    rows = [(row.reading, row.valve) for row in history()]
    said, config = calibrated(command, rows, GUARD.format(lo=[0], hi=[100], limit=LIMIT))
    assert said.startswith("A guard can work. Its commands can be safe for all time. In a closed-loop rehearsal")
    monitor, plant, commands, outlets = Monitor(config), Exchanger(5), [], []
    for k in range(6 * HOLD):
        plant.upset, reading = 8 * np.clip(k / HOLD - 4, 0, 1), plant.read()
        commands.append(monitor.guard([reading], [plant.control(reading, (70, 74, 90)[min(k // HOLD, 2)])]).command)
        plant.advance(commands[-1]["u"][0])
        outlets.append(plant.outlet)
    assert all(command["lasting"] for command in commands[HOLD : 4 * HOLD])
    assert not any(command["changed"] for command in commands[HOLD : 2 * HOLD])
    assert LIMIT - 1.5 < max(outlets[: 4 * HOLD]) <= LIMIT and max(outlets) < LIMIT + 0.5


def test_the_export_of_the_simulator_is_read_with_its_times(command):
    export(history(steps=300), Path("history.csv"))
    assert tomllib.loads(command("init", "history.csv", "--loop").stdout)["stream"] == {"period": 10}


@pytest.mark.long
def test_the_guide_leads_from_an_export_to_a_warning_over_mqtt(command, processes, broker):
    export(history(steps=10 * HOLD), Path("history.csv"))
    plant = Exchanger(1)
    export([*plant.run(64, HOLD), *plant.run(70, HOLD), *plant.run(78.5, 150)], Path("later.csv"))
    command("init", "history.csv", "--loop", "--out", "draft.toml")
    command("calibrate", "draft.toml", "history.csv", "--out", "rig.toml")
    config = tomllib.loads(Path("rig.toml").read_text())
    config["region"][0]["hi"]["TIC101_PV"] = LIMIT
    config |= {
        "source": [{"mqtt": broker.address}],
        "sink": [{"mqtt": broker.address, "format": "json", "sets": False}],
    }
    processes.streamreach("run", path := processes.write(config)).says("ready on")
    with Subscriber(broker.address) as forecasts:
        processes.streamreach("simulate", path, "--log", "later.csv", "--rate", 200)
        heard = []
        while not heard or heard[-1].k < 2 * HOLD + 20:
            heard.append(forecasts.receive(60))
    assert all(forecast.safety["limit"]["safe"] for forecast in heard if 1.5 * HOLD < forecast.k < 2 * HOLD)
    assert not heard[-1].safety["limit"]["safe"] and heard[-1].x[0] < LIMIT - 4


def ringing(x, force):
    """Two masses on springs. The second is pushed, and the first is seen."""
    speeds = x[2:] + 0.1 * (np.array([2 * (x[1] - x[0]), force + 2 * x[0] - 4 * x[1]]) - 0.8 * x[2:])
    return np.r_[x[:2] + 0.1 * speeds, speeds]


def test_a_one_step_guard_that_fails_on_the_better_model_s_plant_is_not_chosen(command, monkeypatch):
    rng, x, integral, rows = np.random.default_rng(1), np.zeros(4), 0.0, []
    for setpoint in np.repeat(rng.permutation(np.linspace(-0.5, 0.5, 12)), 250):
        reading = x[0] + rng.normal(0, 0.004)
        integral += 0.04 * (setpoint - reading)
        rows.append([reading, integral + 0.5 * (setpoint - reading)])
        x = ringing(x, rows[-1][1])
    np.savetxt("run.csv", rows, delimiter=",", header="place,force", comments="")
    Path("draft.toml").write_text(
        'plant = { states = ["place"], inputs = ["force"] }\nforecast.inputs = { radius = 2 }\nguard.lasting = true\n'
        'region = [{ name = "limit", keep = "in", hi = [0.7] }]\n'
    )
    monkeypatch.setattr(selector, "LASTING", 100)  # No width rules the one-step model out.
    monkeypatch.setattr(selector, "_holds_on", holds_on := Mock(wraps=selector._holds_on))
    command("calibrate", "draft.toml", "run.csv", "--out", "rig.toml")
    assert not holds_on.call_args_list[0].args[0].rehearsal.responses and "[[response]]" in Path("rig.toml").read_text()
