"""Compile or load the kernels before the first sample, so that no step waits for them.

Each exercise runs a toy plant through one group of kernels, and a design gets only those that it can need. If anything
has to be compiled, a second process takes on some exercises, and this one then finds its results in the cache.
"""

import gc
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from streamreach.compiling import jit
from streamreach.guard.stops import envelope
from streamreach.guard.verify import fans
from streamreach.guard.verify.footprints import Footprint, sweep
from streamreach.learning import minimax
from streamreach.learning.transitions import allowance
from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.response_engine import engine_of
from streamreach.monitor.sample import Sample
from streamreach.monitor.settings import Settings
from streamreach.reach.propagation import roughly
from streamreach.sets.cpz import CPZ, frozen

TOY: dict[str, Any] = {
    "plant": {"states": ["x"], "inputs": ["u"]},
    "model": {"monomials": ["x", "u"]},
    "noise": {"process": {"radius": 0.1}},
    "forecast": {"horizon": 2, "inputs": {"radius": 1}},
}
SELDOM = 100_000, 1000, 1000  # compiling makes millions of objects; scanning the old ones took a sixth of its time
KNOWN = {"theta": [[0.5, 1.0]]}
WALL = {"name": "wall", "keep": "in", "hi": [0.0]}


def _run(samples: int, answer: bool = True, **sections: Any) -> Engine:
    settings = TOY | {key: TOY[key] | section if key in TOY else section for key, section in sections.items()}
    engine, x = Engine(Design(Settings.model_validate(settings))), 0.0
    for k in range(samples):
        u = math.sin(k * k)
        engine.observe(Sample(np.array([x, u]), k))
        x = 0.5 * x + u
    if answer:
        engine.forecast()
    return engine


def _forecasting() -> None:
    engine = _run(1, answer=False, model=KNOWN)
    engine.supervisor.model_sets()  # the exercise "learning" needs this kernel late, so it comes first here
    engine.forecast()
    engine.extent.left(engine.extent.ranges[0], frozen(np.zeros((2, 2, 1))), np.zeros(2), None)
    allowance(1, 1)  # Python calls it only for some plants, and then in a step
    minimax.least_bound(np.eye(3)[:, :1], np.arange(3.0))


def _large() -> None:
    design = Design(Settings.model_validate(TOY | {"model": TOY["model"] | KNOWN}))
    models = Engine(design).supervisor.model_sets()[0]
    roughly(design.predictors[0].job(models, design.start, np.zeros((1, 2)), 0, 1).task.handle)


def _guarding(lasting: bool = False) -> None:
    engine = _run(1, model=KNOWN, region=[WALL | {"budget": 0}], guard={"lasting": lasting})
    engine.command(Sample(np.array([-1, np.nan]), 0, 1, wish=np.ones(1)))


def _responding() -> None:
    response = {"state": "x", "delay": [0], "lag": [1.0], "center": [0.0], "weights": [2.0], "generators": [[1.0]]}
    response |= {"steps": [1, 2], "bound": [1.0, 1.0], "spans": [2], "carry": [[0.0], [0.0]]}
    settings = {"plant": TOY["plant"], "forecast": TOY["forecast"] | {"likely": 0.9}, "response": [response]}
    engine = engine_of(Design(Settings.model_validate(settings)))
    for k in (0, 1, 2, 4):
        engine.observe(Sample(np.zeros(2), k))
    engine.forecast()


def _body() -> None:
    points, row, starts, braking = np.zeros((0, 2)), np.zeros((1, 1)), np.zeros(1, np.int64), np.ones((1, 5))
    sweep(Footprint.of(None, 1.0), np.zeros((2, 1, 3)), points, 0.0, 0.0)
    fans.threatened(np.zeros((0, 3)), 1.0, np.zeros(6), points, True)
    fans.extent(np.zeros(6), 0.0)
    envelope.excesses(braking, row, row, row, starts, starts, 1.0)
    envelope.ways_left(braking, row, row, row, starts, 1.0)
    envelope.holding_time(braking[0], 0.0)


def _queries() -> None:
    sets = _run(1, model=KNOWN, region=[WALL, WALL | {"name": "pit", "keep": "out"}]).forecast().sets
    assert sets
    (sets[1].independent().quadratic_map([[[1]]]) + CPZ.box([0], [1])).bounds()


def _tight() -> None:
    """The square of a wide set swamps this forecast, so it is split."""
    forecast = {"effort": "tight", "horizon": 8, "inputs": {"radius": 2}}
    _run(1, model=KNOWN | {"monomials": ["x^2", "u"]}, forecast=forecast)


def _bends() -> None:
    model = {"monomials": ["x^2", "u"], "theta": [[0.0, 1.0], [1.0, 0.0]]}
    settings = TOY | {"plant": {"states": ["x", "y"], "inputs": ["u"]}, "model": model}
    engine = Engine(Design(Settings.model_validate(settings)))
    engine.observe(Sample(np.array([0.0, 0.0, np.nan]), 0))
    list(engine.forecast().sets or ())


class Exercise(NamedTuple):
    run: Callable[[], object]
    needed: Callable[[Design], object]
    apart: bool = False  # whether the second process takes it


EXERCISES = {
    "learning": Exercise(lambda: _run(12, answer=False), lambda design: True),
    "forecasting": Exercise(_forecasting, lambda design: True, apart=True),
    "large": Exercise(_large, lambda design: design.predictors[0].large and not design.responses, apart=True),
    "tight": Exercise(
        _tight,
        lambda design: design.settings.forecast.effort == "tight",
        apart=True,
    ),
    "facets": Exercise(
        lambda: _run(12, direct=[{"step": 2, "noise": {"radius": 1}}]),
        lambda design: design.direct or design.sensor.any(),
        apart=True,
    ),
    "batches": Exercise(
        lambda: _run(12, answer=False, model={"refinement": "pseudoinverse", "batch": 5}),
        lambda design: any(
            problem.pseudoinverse or problem.sensor.any() or problem.facts or not problem.term_mask.all()
            for problem in design.problems
        ),
    ),
    "likely": Exercise(lambda: _run(12, forecast={"likely": 0.99}), lambda design: design.likely),
    "responses": Exercise(_responding, lambda design: design.responses, apart=True),
    "rates": Exercise(lambda: _run(1, model=KNOWN, forecast={"rate": 2}), lambda design: design.pace is not None),
    "domains": Exercise(
        lambda: _run(1, answer=False, model={"monomials": ["sqrt(9 + x)"]}),
        lambda design: not all(problem.basis.total for problem in design.problems),
    ),
    "regions": Exercise(_guarding, lambda design: design.regions),
    "lasting": Exercise(
        lambda: _guarding(lasting=True),
        lambda design: design.settings.guard.lasting and not design.responses,
        apart=True,
    ),
    "body": Exercise(_body, lambda design: design.settings.body),
    "bends": Exercise(_bends, lambda design: design.problems[0].basis.curved and design.states > 1, apart=True),
    "queries": Exercise(_queries, lambda design: design.initial or any(region.budget for region in design.regions)),
}
_done: set[str] = set()


def _start_helper(names: list[str]) -> "subprocess.Popen[bytes] | None":
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if names and cores > 1 and sys.executable and not getattr(sys, "frozen", False):
        env, quiet = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}, subprocess.DEVNULL
        with suppress(OSError):
            command = [sys.executable, "-P", "-m", __name__, *names]
            return subprocess.Popen(command, env=env, stdin=quiet, stdout=quiet, stderr=quiet)
    return None


def warm_up(designs: Iterable[Design] | None = None) -> None:
    """Compile the kernels for these designs, or without any for all."""
    designs = None if designs is None else list(designs)
    due = [
        name
        for name, exercise in EXERCISES.items()
        if name not in _done and (designs is None or any(map(exercise.needed, designs)))
    ]
    if not due:
        return
    apart = [name for name in due if EXERCISES[name].apart]
    helpers: list[subprocess.Popen[bytes] | None] = []
    with ExitStack() as stack:

        def share() -> None:
            if not helpers and len(_done.intersection(due)) < len(due) - len(apart):
                helper = _start_helper(apart)
                helpers.append(helper)
                if helper:
                    stack.callback(helper.wait)
                    stack.callback(helper.kill)

        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(*SELDOM)
        stack.enter_context(jit.before_compiling(share))
        for name in sorted(due, key=lambda name: name in apart):
            if name in apart and helpers and helpers[0]:
                helpers[0].wait()
            EXERCISES[name].run()
            _done.add(name)


if __name__ == "__main__":
    gc.set_threshold(*SELDOM)
    for given in sys.argv[1:]:
        EXERCISES[given].run()
    os._exit(0)  # without the seconds that freeing all those objects takes
