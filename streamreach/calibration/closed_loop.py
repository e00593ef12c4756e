"""Rehearse the guard in a closed loop: a simulated plant, the log's disturbances, and wishes at the input limits."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, product
from typing import NamedTuple, Protocol

import numpy as np

from streamreach import limits
from streamreach.calibration.grid import Grid
from streamreach.calibration.nominal import Nominal
from streamreach.calibration.response_fit import Frame, fitted, table_of
from streamreach.monitor.engine import Engine
from streamreach.monitor.guarding import filter_spec_of
from streamreach.monitor.sample import Sample
from streamreach.responses.filters import TERMS, Filters
from streamreach.sets.rounding import Floats

APPROACH = 6  # Times the steps of pressing, for which a wish is held while the guard has no need to change it.


class Held(NamedTuple):
    steps: int
    violations: int
    region: str | None  # The first that was violated.
    lasting: float  # The share of the commands.


class Simulated(Protocol):
    signals: Floats  # The present readings, and the last inputs.

    def step(self, u: Floats) -> None: ...


class ResponsePlant:
    """It goes on from the log's end, with the residuals in reverse, and one more stage than the guard knows."""

    def __init__(self, grid: Grid, found: list[Filters], last: int) -> None:
        frame, self._models = Frame.of(grid, last), []
        self._inputs = grid.inputs[[0] * (limits.DEAD_TIME + 1) + list(range(len(grid)))][
            -limits.DEAD_TIME - 2 :
        ].copy()
        self.signals = np.r_[grid.readings[-1], grid.inputs[-1]]
        for state, filters in enumerate(found):
            fit = fitted(
                grid, state, replace(filters, order=filters.order + 1), frame, grid.starts(frame.spans[-1], last)
            )
            table = table_of(grid, state, fit.filters)[grid.edges[-2] :]
            residuals = (grid.readings[grid.edges[-2] :, state] - table[:, 1:] @ fit.weights)[len(table) // 30 :]
            rows = np.tile(np.r_[np.zeros(TERMS), table[-1, 1:]], (2, 1))
            self._models.append((fit, rows, cycle(np.r_[residuals[-2::-1], residuals])))

    def step(self, u: Floats) -> None:
        self._inputs[-1] = self.signals[len(self._models) :] = u
        for state, (fit, rows, residuals) in enumerate(self._models):
            fit.filters.run(self._inputs, len(self._inputs) - 1, rows)
            rows[0], self.signals[state] = rows[1], rows[1, TERMS:] @ fit.weights + next(residuals)
        self._inputs[:-1] = self._inputs[1:]


class IteratedPlant:
    """It starts at rest, and is disturbed by the errors that the log has from one step to the next.

    The states keep within `bounds`. Without them, one that no input reaches, such as the speed of a car ahead, would
    drift to where the log never was.
    """

    def __init__(self, nominal: Nominal, rest: Floats, bounds: Floats) -> None:
        self._bounds = bounds
        self._nominal, self._window = nominal, np.tile(rest, (nominal.lag + 1, 1))
        self._residuals, self.signals = cycle(nominal.residuals), rest.copy()

    def step(self, u: Floats) -> None:
        self._window[-1, -len(u) :] = u
        states = self._nominal.step(self._window[None])[0] + next(self._residuals)
        self.signals = np.r_[np.clip(states, *self._bounds), u]
        self._window = np.vstack([self._window[1:], self.signals])


def _wishes(lo: Floats, hi: Floats) -> Iterator[Floats]:
    """Give each corner of the inputs' box; or for many inputs, the two at which all are at one side."""
    return map(np.array, product(*zip(hi, lo, strict=True)) if len(lo) <= 2 else (hi, lo))


def rehearse(engine: Engine, plant: Simulated, pressing: int, calm: int = 0) -> Held:
    """Hold each wish until the guard has resisted it for `pressing` steps. For the first `calm` steps none is pressed.

    Violations count from the first step at which all regions hold, since the log may end outside of one.
    """
    spec, n, period = filter_spec_of(engine.design), engine.design.states, engine.design.settings.stream.period
    commands, violated, entered = [], list[str](), False
    if calm:
        engine.break_stream()
    else:  # The plant goes on from the last sample, whose input has been applied.
        plant.step(plant.signals[n:].copy())
    phases = [(plant.signals[spec.signals], calm)] + [
        (wish, APPROACH * pressing) for wish in _wishes(*spec.allowed.inner)
    ]
    for chosen, most in phases:
        resisted = 0
        for _ in range(most):
            x, wish, head = plant.signals[:n].copy(), plant.signals[n:].copy(), engine.head
            wish[spec.chosen] = chosen
            risks = [region.name for region in spec.regions if region.first_risk(np.array([[x], [x]]))]
            violated, entered = violated + risks[:1] * entered, entered or not risks
            if resisted >= pressing or not np.abs(x).max() < 1e30:
                break
            t = head.t + period if head and head.t is not None and period else None
            sample = Sample(np.r_[x, np.full(len(wish), np.nan)], None, head.episode if head else None, t, wish=wish)
            command = engine.command(sample).command
            assert command is not None
            commands.append(command["lasting"])
            resisted += bool(resisted or "region" in command.get("risk", ()))
            plant.step(np.array(command["u"]))
    return Held(len(commands), len(violated), violated[0] if violated else None, float(np.mean(commands or [0])))
