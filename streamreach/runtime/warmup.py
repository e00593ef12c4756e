"""Compile or load the kernels before the first sample, so that no sample waits for them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from numba.core import event

from streamreach.formats.config import load_config
from streamreach.monitor.design import Design
from streamreach.monitor.monitor import Monitor
from streamreach.sets.cpz import CPZ
from streamreach.transports.base import logger


class _Notice(event.Listener):
    said = False

    def on_start(self, _: event.Event) -> None:
        if not _Notice.said:
            _Notice.said = True
            logger.info("compiling the kernels that this needs, which takes a minute or two; they are kept")

    def on_end(self, _: event.Event) -> None:
        """The start is all that a user needs to hear of."""


@contextmanager
def compiling_notice() -> Iterator[None]:
    """Say so if a kernel has to be compiled within this block."""
    with event.install_listener("numba:compile", _Notice()):
        yield


def warm_up(designs: Iterable[Design] | None = None) -> None:
    """Run a toy plant through every kernel that these designs can need; without designs, through all kernels."""
    designs = None if designs is None else list(designs)
    needs = None if designs is None else [design.settings for design in designs]
    config = {
        "plant": {"states": ["x"], "inputs": ["u"]},
        "model": {"basis": "affine"},
        "noise": {"process": {"radius": 0.1}},
        "forecast": {"horizon": 2, "inputs": {"radius": 1}},
        "falsified": {"policy": "widen"},
    }
    variants: list[dict[str, object]] = [{}]
    if needs is None or any(settings.forecast.likely or settings.forecast.rate is not None for settings in needs):
        variants.append({"forecast": {"horizon": 2, "inputs": {"radius": 1}, "likely": 0.99, "rate": 2}})
    if needs is None or any(settings.direct for settings in needs):
        variants.append({"direct": [{"step": 2, "noise": {"radius": 1}}]})
    if needs is None or any(settings.forecast.effort == "tight" for settings in needs):
        tight = {"horizon": 2, "inputs": {"radius": 1}, "effort": "tight"}
        variants.append({"forecast": tight, "model": {"monomials": ["x", "u", "x^2"]}})
    if needs is None or any(settings.region or settings.forecast.initial for settings in needs):
        variants.append(
            {"region": [{"name": "r", "keep": "out", "lo": [0.0]}, {"name": "s", "keep": "in", "hi": [0.0]}]}
        )
    if needs is None or len(variants) > 1:
        (CPZ.box([0], [1]).independent().quadratic_map([[[1]]]) + CPZ.box([0], [1])).bounds()
    if designs is None or not all(problem.basis.total for design in designs for problem in design.problems):
        variants.append({"model": {"monomials": ["x", "u", "sqrt(9 + x^2)"]}})
    for variant in variants:
        monitor, x = Monitor(load_config(config | variant)), 0.0
        for k in range(12):
            forecast = monitor.step(x, u := math.sin(k * k))
            x = 0.5 * x + u + (k == 9)
        assert forecast.sets
        if "region" in variant:
            monitor.guard(-1.0, 1.0, episode=1)
