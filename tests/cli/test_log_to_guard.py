"""From a log to a guard through the commands, on physics that others wrote."""

import tomllib

import gymnasium
import numpy as np
import pytest
import tomlkit
from click.testing import CliRunner

from streamreach import Monitor, load_config
from streamreach.cli import main


class Pendulum:
    """Upright, so unstable."""

    states, most, limit = ["tilt", "spin"], 2.0, {"tilt": 0.3}

    def __init__(self, seed):
        self.env = gymnasium.make("Pendulum-v1").unwrapped
        self.env.reset(seed=seed, options={"x_init": 0.02, "y_init": 0.02})

    def holding(self, x, goal):
        return -5 * np.sin(goal) - 12 * (x[0] - goal) - 2.5 * x[1]


class Valley:
    """The mountain car, with its place measured from the valley's bottom."""

    states, most, limit = ["place", "speed"], 1.0, {"place": 0.3}

    def __init__(self, seed):
        self.env = gymnasium.make("MountainCarContinuous-v0").unwrapped
        self.env.reset(seed=seed, options={"low": -0.53, "high": -0.51})

    def holding(self, x, goal):
        return 5 * goal - 3 * (x[0] - goal) - 50 * x[1]


def drive(plant, controller, steps, monitor=None):
    rows = []
    for k in range(steps):
        x = np.array(plant.env.state, float) + np.array([np.pi / 6 * isinstance(plant, Valley), 0])
        wish = float(np.clip(controller(k, x), -plant.most, plant.most))
        command = monitor.guard(x, [wish], episode=id(controller)).command if monitor else {"u": [wish]}
        rows.append([*x, command["u"][0], command["u"][0] != wish, command.get("lasting", False)])
        plant.env.step(np.array(command["u"]))
    return np.array(rows)


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split())


def calibrated(folder, rows, states, limits, most):
    np.savetxt(log := folder / "run.csv", rows, delimiter=",", header=",".join([*states, "force"]), comments="")
    run("init", log, "--guard", "--out", draft := folder / "draft.toml")
    config = tomlkit.parse(draft.read_text())
    config["forecast"]["inputs"].update(lo=[-most], hi=[most])
    config["region"][0].update(lo={name: -limit for name, limit in limits.items()}, hi=limits)
    draft.write_text(tomlkit.dumps(config))
    return run("calibrate", draft, log, "--out", folder / "rig.toml"), folder / "rig.toml"


@pytest.mark.parametrize("kind", [Pendulum, Valley])
def test_a_log_and_the_limits_make_a_guard_that_holds_a_push_and_leaves_a_calm_controller_alone(kind, tmp_path):
    rng, (limit,), plant = np.random.default_rng(0), kind.limit.values(), kind(0)
    goals, shakes = np.repeat(rng.uniform(-0.12, 0.12, 30), 30), kind.most * rng.uniform(-0.4, 0.4, 900)
    log = drive(plant, lambda k, x: plant.holding(x, goals[k]) + shakes[k], 900)
    report, rig = calibrated(tmp_path, log[:, :3], kind.states, kind.limit, kind.most)
    assert report.startswith("A guard can work. It has a haven") and f"{kind.states[0]} is steered by force" in report
    assert (tmp_path / "rig.usable.png").read_bytes().startswith(b"\x89PNG")
    written = tomllib.loads(rig.read_text())
    assert "direct" not in written and "rate" not in written["forecast"] and len(rig.read_text().split("\n")) < 100

    def push(k, x):
        return kind.most * (np.sign(x[1]) or 1)

    monitor = Monitor(load_config(rig))
    alone, pushed = drive(kind(1), push, 150), drive(kind(1), push, 150, monitor)
    calm = drive(kind(2), lambda k, x: plant.holding(x, 0.1 * np.sin(k / 20)), 150, monitor)
    assert 0.75 * limit < np.abs(pushed[:, 0]).max() < limit < np.abs(alone[:, 0]).max()
    assert pushed[0, -1] and pushed[:, -1].mean() > 0.9 and not calm[:, -2].any()


def test_where_no_input_steers_the_report_says_first_that_no_guard_can_work(tmp_path):
    rng, level = np.random.default_rng(0), [0.0]
    for noise in rng.uniform(-0.1, 0.1, 599):
        level.append(0.9 * level[-1] + noise)
    report, _ = calibrated(tmp_path, np.c_[level, rng.uniform(-1, 1, 600)], ["level"], {"level": 0.5}, 1.0)
    assert report.startswith("No guard can work: in this log no input is seen to move level.")
    assert "record next: large steps of each input" in report


LAWS = {
    "clip(force[-2] - v, -0.15, 0.15)": lambda v, u: v + np.clip(u[-3] - v, -0.15, 0.15),
    "clip(force, -0.6, 0.6)": lambda v, u: 0.8 * v + 0.3 * np.clip(u[-1], -0.6, 0.6),
    "force - clip(force, -0.3, 0.3)": lambda v, u: 0.8 * v + 0.3 * (u[-1] - np.clip(u[-1], -0.3, 0.3)),
    "lag(force, 0.5, 5)": lambda v, u: 0.9 * v + 0.1 * 0.5 ** np.arange(5) @ u[:-6:-1],
}


@pytest.mark.parametrize("term", LAWS)
def test_what_an_actuator_does_is_found_with_its_constant(term, tmp_path):
    rng, speeds = np.random.default_rng(0), [0.0] * 6
    inputs = np.repeat(rng.uniform(-1, 1, 400), rng.integers(1, 6, 400))[:800]
    for k in range(6, 800):
        speeds.append(LAWS[term](speeds[-1], inputs[:k]))
    _, rig = calibrated(tmp_path, np.c_[speeds, inputs][6:], ["v"], {"v": 0.9}, 1.0)
    assert term in tomllib.loads(rig.read_text())["model"]["terms"]["v"]
