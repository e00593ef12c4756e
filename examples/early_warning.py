"""Compare an early warning with plain thresholds, on a simulated heat exchanger. See docs/warning.md."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from streamreach_simulators.exchanger import HOLD, LIMIT, PERIOD, Exchanger, export, history

from streamreach import Monitor, load_config

with tempfile.TemporaryDirectory() as folder:
    log, draft, rig = (Path(folder, name) for name in ("history.csv", "draft.toml", "rig.toml"))
    export(history(), log)
    for words in (["init", log, "--loop", "--out", draft], ["calibrate", draft, log, "--out", rig]):
        subprocess.run([sys.executable, "-m", "streamreach", *words], check=True, capture_output=True)
    config = tomllib.loads(rig.read_text(encoding="utf-8"))
    config["region"] = [{"name": "spoils", "keep": "in", "hi": {"TIC101_PV": LIMIT}}]
    monitor = Monitor(load_config(config))

# Each trial holds one setpoint. In some of them the loop overshoots the limit, and in some the feed suddenly warms.
rng, plant, trials = np.random.default_rng(1), Exchanger(seed=1), []
for trial in range(-2, 80):
    setpoint = round(rng.uniform(74, 79) if trial % 2 else rng.uniform(62, 72), 1)
    rows = list(plant.run(setpoint, HOLD))
    upset = trial % 10 == 9
    if upset:
        plant.upset = 9.0
        rows += plant.run(setpoint, HOLD)
        plant.upset = 0.0
    at_risk = [not monitor.step([row.reading], [row.setpoint]).safety.get("spoils", {}).get("safe") for row in rows]
    readings, over = np.array([row.reading for row in rows]), np.array([row.outlet > LIMIT for row in rows])
    alarms = {"Forecast": np.array(at_risk)} | {f"Threshold at {level}": readings > level for level in (79, 78, 76)}
    if trial >= 0:  # The filters settle in the first two.
        trials.append((slice(0, HOLD), "setpoint", over, alarms))
        trials += [(slice(HOLD, None), "feed", over, alarms)] * upset

counts = [sum(over[part].any() for part, kind, over, _ in trials if kind == cause) for cause in ("setpoint", "feed")]
print(
    f"{len(trials)} trials; the limit was passed after {counts[0]} changes of the setpoint and {counts[1]} of the feed"
)
print(
    "| Alarm | Lead after a new setpoint | Lead after a change of the feed | False alarms | Their share of the time |"
)
for name in trials[0][3]:
    leads, quiet = {"setpoint": [], "feed": []}, []
    for part, kind, over, alarms in trials:
        if over[part].any():  # The lead is how long the alarm has been on by then.
            before = alarms[name][part][: over[part].argmax()][::-1]
            leads[kind].append(PERIOD * (len(before) if before.all() else before.argmin()))
        else:
            quiet.append(alarms[name][part][HOLD // 10 :])  # An alarm of the trial before may take a while to end.
    medians = " | ".join(f"{np.median(seconds):.0f} s" for seconds in leads.values())
    print(f"| {name} | {medians} | {sum(map(np.any, quiet))} of {len(quiet)} | {np.mean(quiet):.1%} |")
