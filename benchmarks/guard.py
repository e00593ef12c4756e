"""The guard's step, without lasting, beside a plain one of the same plant at the same horizon."""

from collections.abc import Iterator

import numpy as np
from streamreach_simulators import LTI, PENDULUM, ROVER, Simulator

from benchmarks.common import samples, table, timed, verdict
from streamreach import Monitor, load_config

STEPS = 1500


def _times(plant: Simulator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of guarded steps, whether each changed the input, and of plain steps through the same states.

    The driver is reckless and cautious by turns. The cautious one wishes for the next input of the guard's own plan.
    """
    rng, config = np.random.default_rng(1), load_config(plant.guarded_config() | {"guard": {}})
    guarded, plain, x, rows = Monitor(config), Monitor(config), plant.first_state(rng), []
    for sample in samples(plant, 400):
        guarded.step(**sample), plain.step(**sample)
    commands = [{"plan": []}]
    for k in range(STEPS):
        wish = commands[-1]["plan"][0] if k // 50 % 2 and commands[-1]["plan"] else plant.wish(x, k, rng)
        given = {"x": x, "wish": wish, "episode": "run"}
        (ours,) = timed(lambda **sample: commands.append(guarded.guard(**sample).command), [given])
        u = np.array(commands[-1]["u"])
        rows.append((ours, commands[-1]["changed"], *timed(plain.step, [{"x": x, "u": u, "episode": "run"}])))
        x = plant.respond(x, u, rng)
    ours, changed, theirs = np.array(rows).T
    return ours, changed.astype(bool), theirs


def guard() -> Iterator[str]:
    rows = []
    for plant in (LTI, PENDULUM, ROVER):
        ours, changed, theirs = _times(plant)
        base = float(np.median(theirs))
        ratios = np.r_[np.median(ours[~changed]), np.percentile(ours[changed], [50, 99])] / base
        rows.append([plant.name, plant.horizon, base, *map(verdict, ratios, (2, 15, 40))])
    header = ["Plant", "Horizon", "Plain step (µs)", "Untouched", "Changed, median", "Changed, p99"]
    yield table("The guard, over a plain step", header, rows)
