"""The monitor as Python programs see it."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamreach.errors import ConfigError, MessageError
from streamreach.monitor.containers import has_names, plan_of, seconds_of, values_of
from streamreach.monitor.design import Design
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.guarding import warn_of_size
from streamreach.monitor.response_engine import engine_of
from streamreach.monitor.sample import Episode, Sample, make_sample, points_of, with_wish
from streamreach.monitor.settings import Settings
from streamreach.monitor.warmup import warm_up
from streamreach.sets.cpmz import CPMZ

Signals = ArrayLike | Mapping[str, float]


class Monitor:
    """Learns a plant from its samples and forecasts the sets that it can reach."""

    _precision: type = np.float64  # of the numbers that the plant takes as inputs

    def __init__(self, config: Settings) -> None:
        """Compile the kernels that this config needs, unless they are in the cache, so that no step has to."""
        if not isinstance(config, Settings):
            raise ConfigError(f"Monitor takes one plant's config from load_config, not a {type(config).__name__}")
        design = Design(config)
        warm_up([design])
        warn_of_size(design)
        self._engine = engine_of(design)

    def step(
        self,
        x: Signals,
        u: Signals | None = None,
        *,
        k: int | None = None,
        episode: Episode = None,
        t: float | datetime | None = None,
        plan: ArrayLike | None = None,
    ) -> Forecast:
        """Learn from the state `x` at step `k` and the input `u` applied to it, and forecast the steps that follow.

        A mapping or a pandas Series is read by name, and may hold the inputs too. Without `k`, each call is the next
        step. A malformed sample raises MessageError and counts as a gap.
        """
        self._engine.observe(self._sample(x, u, k, episode, t, plan))
        return self._engine.forecast()

    def guard(
        self,
        x: Signals,
        wish: Signals,
        *,
        k: int | None = None,
        episode: Episode = None,
        t: float | datetime | None = None,
        applied: Signals | None = None,
        obstacles: ArrayLike | None = None,
    ) -> Forecast:
        """Learn from the state as `step` does, and choose the input: the nearest to `wish` that is provably safe.

        It is `forecast.command["u"]`, and is taken as applied unless the next call says otherwise with `applied`.
        For a body with a footprint, `obstacles` are points in its frame, forward and left; None is a blind step.
        """
        sample = self._sample(x, None, k, episode, t, None, [None] if wish is None else wish, applied)
        if obstacles is not None:
            body = self._engine.design.settings.body
            if not (body and body.solid):
                raise ConfigError("obstacles need a [body] with a footprint or a radius")
            try:
                sample = sample._replace(obstacles=points_of(obstacles))
            except MessageError:  # the plant moves on all the same
                self._miss(k, t)
                raise
        return self._engine.command(sample, self._precision)

    def predict(self, x: Signals, plan: ArrayLike) -> Forecast:
        """Return what would follow from the state `x` under `plan`, whose first row is the input now. Nothing changes.

        Past values come from the samples so far: `x` stands for the last one if it has that state, and else follows it.
        """
        design, plant = self._engine.design, self._engine.design.settings.plant
        sample = make_sample(
            design.states,
            design.inputs,
            values_of("x", x, plant.states),
            None,
            None,
            None,
            None,
            plan_of(plan, plant.inputs),
        )
        assert sample.z is not None
        if sample.plan is not None and len(sample.plan):
            sample.z[design.states :], sample = sample.plan[0], sample._replace(plan=sample.plan[1:])
        return self._engine.preview(sample)

    def _sample(
        self, x: Any, u: Any, k: Any, episode: Any, t: Any, plan: Any, wish: Any = None, applied: Any = None
    ) -> Sample:
        design = self._engine.design
        try:
            sample = make_sample(design.states, design.inputs, x, u, k, episode, t, plan)
            return sample if wish is None else with_wish(sample, design.inputs, wish, applied)
        except MessageError:  # only the usual containers take the quick way
            pass
        try:
            plant = design.settings.plant
            u = x if u is None and wish is None and has_names(x, plant.inputs) else u
            u, wish, applied = (
                None if given is None else values_of(key, given, plant.inputs)
                for key, given in (("u", u), ("wish", wish), ("applied", applied))
            )
            x, t, plan = values_of("x", x, plant.states), seconds_of(t), plan_of(plan, plant.inputs)
            return with_wish(
                make_sample(design.states, design.inputs, x, u, k, episode, t, plan), design.inputs, wish, applied
            )
        except ValueError:
            self._miss(k, t)
            raise

    def _miss(self, k: Any, t: Any) -> None:
        engine = self._engine
        if k is None and t is None and engine.head:  # the call itself was the step
            engine.observe(Sample(None, None, engine.head.episode))
        else:
            engine.forget_recent()

    @property
    def monomials(self) -> list[str]:
        """Return the basis: what each column of the model multiplies."""
        return self._engine.terms()

    @property
    def model_set(self) -> CPMZ | None:
        """Return all models that explain the data so far; None while learning or once falsified."""
        return self._engine.model_set()

    @property
    def counts(self) -> dict[str, int]:
        """Return how many samples, transitions and events of each kind there have been."""
        return dict(self._engine.counts)
