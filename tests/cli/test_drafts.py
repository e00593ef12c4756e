"""What `init` guesses, and how it checks each guess against the data."""

import json
import tomllib

import numpy as np
import openpyxl
import pytest

from streamreach import load_config


def rows(count=300):
    rng, level, valve = np.random.default_rng(0), 0.0, 0.0
    for k in range(count):
        valve = round(rng.uniform(-1, 1), 3) if k % 4 == 0 else valve
        yield {"k": k, "at": f"01/02/2024 {k // 60:02}:{k % 60:02}", "x": round(level, 5), "u": valve}
        level = 0.8 * level + 0.2 * valve + rng.uniform(-0.002, 0.002)


@pytest.fixture
def drafted(command, tmp_path):
    def drafted(header, line, *flags, count=300):
        lines = [line(row) if callable(line) else line.format(**row) for row in rows(count)]
        (tmp_path / "export.csv").write_text("\n".join([header, *lines, ""]))
        result = command("init", "export.csv", *flags)
        return tomllib.loads(result.stdout), result.stderr

    return drafted


@pytest.mark.parametrize(
    ("header", "state", "output"), [("PV,CV", "PV", "CV"), ("CV,MV", "CV", "MV"), ("T1_PV.F_CV,T1_OP.F_CV", "PV", "OP")]
)
def test_a_controllers_output_is_the_input(drafted, header, state, output):
    plant = drafted(f"time,{header}", "{k},{x},{u}")[0]["plant"]
    assert [state in name for name in plant["states"]] == [output in name for name in plant["inputs"]] == [True]


def test_a_stage_is_no_counter_and_a_flag_no_episode(drafted):
    draft, said = drafted(
        "time,Step,Run,x,u", lambda row: "{k},{0},{1},{x},{u}".format(row["k"] // 50, row["k"] // 30 % 2, **row)
    )
    assert draft["log"]["columns"] == {"t": "time"} and "Weak guess: Step is left out, as it does not count" in said


def test_the_period_of_sparse_rows_is_that_of_the_state(drafted):
    draft = drafted("time,x,u", "{k}0.0,{x},\n{k}0.02,,{u}")[0]
    assert draft["stream"] == {"period": 10, "resample": True, "align": "x"}


def test_limits_and_sentinels_come_from_the_whole_log(drafted):
    def line(row):
        return f"{row['k']},{ ({4000: 1.5, 4500: 32767}.get(row['k'], row['x'])) },{row['u']}"

    draft, said = drafted("time,x,u", line, "--guard", count=5000)
    assert draft["region"][0]["hi"] == {"x": 1.5} and 32767 in draft["log"]["missing"] and "32767 lies far" in said


def test_the_longest_sheet_is_taken_and_the_others_are_named(command, tmp_path):
    book = openpyxl.Workbook()
    for row in [("Day", "Most"), *enumerate([3, 4, 5])]:
        book.active.append(row)
    trend = book.create_sheet("Trend")
    for row in [("time", "x", "u"), *((row["k"], row["x"], row["u"]) for row in rows())]:
        trend.append(row)
    book.save(tmp_path / "book.xlsx")
    result = command("init", "book.xlsx")
    assert tomllib.loads(result.stdout)["log"]["sheet"] == "Trend" and "'Sheet' (4 rows)" in result.stderr


def gateway(row):
    tags = [("Tank.Valve", row["u"])] * (row["k"] % 4 == 0) + [("Tank.Level", row["x"])]
    return json.dumps({"timestamp": 60 * row["k"], "values": [{"id": tag, "v": value} for tag, value in tags]})


@pytest.mark.parametrize(
    "files",
    [
        {"tags.csv": ("Time,Tag,Value,Quality", "{at},Tank.Level,{x},Good\n{at},Tank.Valve,{u},Good".format_map)},
        {
            "Tank.Level.csv": ("Time,Value", "{at},{x}".format_map),
            "Tank.Valve.csv": ("Time,Value", "{at},{u}".format_map),
        },
        {"gateway.jsonl": ("", gateway)},
    ],
    ids=["tags in rows", "a file for each signal", "a gateway's messages"],
)
def test_an_export_goes_unedited_from_init_to_forecasts(command, tmp_path, files):
    for name, (header, line) in files.items():
        (tmp_path / name).write_text("\n".join([header, *map(line, rows())]).lstrip() + "\n")
    command("init", *files, "--out", "draft.toml")
    config = load_config("draft.toml")
    assert (config.plant.states, config.plant.inputs, config.stream.period) == (["Tank_Level"], ["Tank_Valve"], 60)
    command("calibrate", "draft.toml", *files, "--out", "rig.toml")
    forecasts = [json.loads(line) for line in command("replay", "rig.toml", *files).stdout.splitlines()]
    assert [forecast["x"] + forecast["u"] for forecast in forecasts] == [[row["x"], row["u"]] for row in rows()]
    assert forecasts[-1]["hi"][0][0] - forecasts[-1]["lo"][0][0] < 0.01


def test_replay_takes_the_logs_range_for_an_input_set_that_is_not_given(drafted, command, tmp_path):
    drafted("k,x,u", "{k},{x},{u}")
    model = '[model]\nbasis = "linear"\n[noise]\nprocess = { radius = 0.003 }\n'
    (tmp_path / "c.toml").write_text(command("init", "export.csv").stdout + model)
    result, inputs = command("replay", "c.toml", "export.csv"), [row["u"] for row in rows()]
    assert f"lo = [{min(inputs)}], hi = [{max(inputs)}]" in result.stderr
    assert json.loads(result.stdout.splitlines()[-1])["status"] == "ok" and "left" not in result.stderr


def test_a_second_clock_is_no_state_and_a_plant_or_a_plane_is_no_plan(drafted):
    def line(row):
        seconds = 10 * row["k"] + 4 * (row["k"] % 3)
        return f"{seconds},{5000.3 + seconds},{row['x']},{-row['x']},{row['u']},{row['u']}"

    draft, said = drafted("time,Test (Sec),Plant level,Plane tilt,valve,planned", line)
    assert draft["plant"]["states"] == ["Plant_level", "Plane_tilt"] and "keeps pace with the time" in said
