import contextlib
import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest
import tomlkit
from matplotlib.image import imread

from streamreach import decode_forecast, load_config, load_monitor
from tests.support.clients import subscribed
from tests.support.plants import cart, misses, samples, table
from tests.support.servers import STREAMREACH, tcp


def test_help_loads_no_heavy_library():
    code = "import sys, streamreach.cli; print(sorted({'numpy', 'numba', 'pydantic', 'rich'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_replay_writes_one_line_a_row_and_plot_draws_them(command, tmp_path):
    command("replay", "cart.toml", "log.csv", "--sets", "--plan-from-log", "--out", "out.jsonl", "--save", "cart.state")
    forecasts = [decode_forecast(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [forecast.k for forecast in forecasts] == list(range(300)) and not misses(
        forecasts, samples(300, episode_length=100)
    )
    assert (forecasts[250].hi - forecasts[250].lo).max() < 0.1 and len(forecasts[250].sets) == 3
    assert load_monitor("cart.state").counts["transitions"] == 297
    for words in ([], ["--k", 250, "--states", "v,p", "--config", "cart.toml"]):
        command("plot", "out.jsonl", "--out", "picture.png", *words)
        assert imread("picture.png")[..., :3].std() > 0.03
    assert "its status is learning" in command("plot", "out.jsonl", "--out", "picture.png", "--k", 0, status=2).stderr


def test_a_falsified_model_and_a_missing_state_are_results_and_not_errors(command, tmp_path):
    (tmp_path / "bad.csv").write_text(table(samples(20)) + "0,20,,,\n0,21,1,1,0\n0,22,5,5,0\n")
    result = command("replay", "cart.toml", "bad.csv")
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert [line["status"] for line in lines[19:]] == ["ok", "learning", "ok", "falsified"] and "sets" not in lines[19]
    assert "1 gap" in result.stderr and "no model explains" in result.stderr
    assert [decode_forecast(line).x is None for line in result.stdout.splitlines()[19:22]] == [False, True, False]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("replay none.toml log.csv", "cannot read none.toml"),
        ("replay cart.toml none.csv --out kept", "cannot read none.csv"),
        ("replay cart.toml cart.toml --out kept", "there is no column 'p'"),
        ("replay cart.toml log.csv --out log.csv", "is also an input"),
        ("replay offline.toml log.csv --out kept", "is also an input"),
        ("calibrate offline.toml log.csv --out kept", "is also an input"),
        ("simulate cart.toml --log log.csv --out cart.toml", "is also an input"),
        ("replay cart.toml none.csv --out link", "cannot read none.csv"),
        ("replay cart.toml log.csv --out kept/in", "cannot write"),
        ("replay cart.toml log.csv --fast", "No such option"),
        ("run cart.toml", "no [[source]]"),
        ("demo crane", "there are cartpole, glider, lti, pendulum, polynomial, rover"),
        ("watch localhost:5556", "must start with"),
        ("watch cart.toml", "give it with --config"),
        ("init log.csv --out kept", "exists already"),
        ("init log.csv --states q", "no column 'q'"),
    ],
)
def test_a_bad_config_file_or_flag_exits_with_2_and_loses_nothing(command, tmp_path, words, cause):
    (tmp_path / "kept").write_text("precious")
    (tmp_path / "link").symlink_to("kept")
    (tmp_path / "offline.toml").write_text(tomlkit.dumps(cart(model={"offline": "kept"})))
    assert cause in command(*words.split(), status=2).stderr
    assert (tmp_path / "kept").read_text() == "precious" and not list(tmp_path.glob(".*tmp"))


def test_init_says_what_it_guessed_and_takes_the_time_of_day_over_the_date(command, tmp_path):
    lines = [f"2026-03-01,10:00:{row['k']:02},{row['x'][0]},{row['u'][0]}" for row in samples(50)]
    (tmp_path / "a log.csv").write_text("\n".join(["Date,Time,Speed (rpm),Drive Voltage (V)", *lines]))
    said = command("init", "a log.csv", "--out", "own.toml").stderr
    assert "states: Speed\n" in said and "inputs: Drive_Voltage\n" in said and "'a log.csv'" in said
    assert load_config("own.toml").stream.period == 1


def test_a_log_is_played_live_recorded_and_calibrated(command, processes):
    config = processes.write(cart(source=[{"zmq": tcp()}]))
    assert "ok      source" in command("check", config).stdout
    recorder = processes.streamreach("record", config, "--out", "run.jsonl", "--count", 300).says("recording from")
    command("simulate", config, "--log", "log.csv", "--rate", 0)
    assert recorder.wait(30) == 0
    assert command("replay", config, "run.jsonl").stdout == command("replay", config, "log.csv").stdout
    assert "297 transitions" in command("calibrate", config, "run.jsonl", "--out", "fitted.toml").stdout


@pytest.mark.parametrize(("plant", "transport"), [("lti", "zmq"), ("polynomial", "mqtt")])
@pytest.mark.long
def test_simulate_run_and_watch_work_together(command, processes, request, plant, transport):
    inlet, outlet = (tcp(), tcp()) if transport == "zmq" else [request.getfixturevalue("broker").address] * 2
    text = command("simulate", plant, "--print-config").stdout.replace("zmq", transport)
    (processes.folder / "own.toml").write_text(
        text.replace("tcp://127.0.0.1:5555", inlet).replace("tcp://127.0.0.1:5556", outlet)
    )
    processes.streamreach("run", "own.toml").says("ready on")
    watcher, subscriber = processes.streamreach("watch", "--config", "own.toml"), subscribed(processes, outlet, plant)
    simulator = processes.streamreach("simulate", plant, "--to", inlet, "--seed", 3, "--format", "json")
    forecasts = [subscriber.receive(30) for _ in range(80)]
    rows = [json.loads(line) for line in command("simulate", plant, "--seed", 3, "--out", "-").stdout.splitlines()]
    assert (
        forecasts[-1].status == "ok"
        and forecasts[-1].x.tolist() == rows[forecasts[-1].k]["x"]
        and not misses(forecasts, rows)
    )
    watcher.says("ok: mean width")
    assert simulator.end(signal.SIGINT) == 0
    watcher.says("the plant has fallen silent")
    assert watcher.end(signal.SIGINT) == 0 and "Traceback" not in watcher.output + simulator.output


@pytest.mark.parametrize(
    ("words", "shown"),
    [("replay cart.toml log.csv --out out.jsonl", "replaying"), ("demo --steps 60", "width over time")],
)
def test_a_terminal_gets_a_live_display(command, words, shown):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*STREAMREACH, *words.split()], stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        screen = b""
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(ours, 4096):
                screen += chunk
    os.close(ours)
    assert process.returncode == 0 and shown in screen.decode()


@pytest.mark.parametrize(
    ("header", "line", "roles"),
    [
        (
            ",p,v,force,ts,timestamp_sample,once",
            "2026-03-01 10:{m:02}:{s:02},{p},{v},{f},{k},{k},",
            (["p", "v"], ["force"], 1),
        ),
        ("time,q,force", '{day},"[{p}, {v}]",{f}', (["q_0", "q_1"], ["force"], 60)),
        ("", "{uneven} {p} {switch}", (["column2"], ["column3"], 1)),
    ],
    ids=["an unnamed date", "serial dates and lists", "no header"],
)
def test_init_drafts_tables_as_they_come(command, tmp_path, header, line, roles):
    jitter = np.random.default_rng(0).uniform(0, 0.6, 200)
    values = [
        {"k": k, "m": k // 60, "s": k % 60, "day": 45000 + k / 1440, "uneven": k + jitter[k], "switch": k % 3}
        for k in range(200)
    ]
    lines = [
        line.format(p=row["x"][0], v=row["x"][1], f=row["u"][0], **value)
        for row, value in zip(samples(200), values, strict=True)
    ]
    (tmp_path / "own.csv").write_text("\n".join([header, lines[0] + "5" * header.endswith("once"), *lines[1:]]))
    command("init", "own.csv", "--out", "own.toml")
    config = load_config("own.toml")
    assert (
        config.plant.states,
        config.plant.inputs,
        round(config.stream.period, 1),
    ) == roles and config.stream.resample == (not header)
    command("calibrate", "own.toml", "own.csv", "--out", "fitted.toml")
    assert json.loads(command("replay", "fitted.toml", "own.csv").stdout.splitlines()[-1])["status"] == "ok"
