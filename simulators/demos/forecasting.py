"""The demo without a guard: the sets of a plant under random inputs tighten as samples arrive."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from streamreach.formats.configs.loading import load_config
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.monitor import Monitor
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats
from streamreach.simulation import trajectories
from streamreach.view.pictures import draw_forecast, draw_sets, save, states_after

from .base import KEPT, Demo, Show


class ForecastDemo(Demo):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._forecasts = deque[Forecast](maxlen=KEPT)

    async def perform(self, show: Show) -> None:
        def note(forecast: Forecast) -> None:
            if forecast.k < self.steps:
                self._forecasts.append(forecast)
            if self._comparable(forecast):
                show(forecast)

        self.say(
            "a simulated plant gets random inputs, and starts anew from time to time. The runtime is not told its "
            "coefficients. The green sets hold every state that it can reach, and tighten as samples arrive."
        )
        await self.play(self.samples(), None if self.endless else self.steps, self.rate, note)

    def finish(self, stem: Path) -> Iterator[str]:
        forecasts, picture = list(self._forecasts), Path(f"{stem}.png")
        if forecasts:
            left = sum(forecast.state_left for forecast in forecasts)
            yield f"{len(forecasts)} forecasts, and {left} states outside them. Drawing..."
            self._draw(forecasts, picture)
            yield f"wrote {picture}"

    def _comparable(self, forecast: Forecast) -> bool:
        """A plant with short episodes diverges within each, so only their first forecasts show how the sets tighten."""
        return self.episode_length > 10 or forecast.k % self.episode_length == 0

    def _draw(self, forecasts: list[Forecast], path: Path) -> None:
        """Besides the live forecasts, show what the same samples say about the paper's nonconvex initial set."""
        plant, settings = self.plant, self.plant.config()
        settings["forecast"] |= {"initial": plant.nonconvex, "horizon": min(plant.horizon, 5)}
        config = load_config(settings)
        monitor, initial = Monitor(config), config.design().initial
        for sample in islice(self.samples(), forecasts[-1].k + 1):
            monitor.step(**sample)
        assert initial is not None
        shapes = monitor.step(initial.center, k=0, episode="shapes").sets or ()
        clouds = trajectories(plant, initial, len(shapes), 300) if shapes else np.zeros((0, 0, initial.dimension))
        compared = [forecast for forecast in forecasts if self._comparable(forecast)]
        save(_figure(forecasts, compared, config.plant.states, shapes, clouds.reshape(-1, initial.dimension)), path)


def _figure(
    forecasts: Sequence[Forecast],
    compared: Sequence[Forecast],
    names: Sequence[str],
    shapes: Sequence[CPZ],
    clouds: Floats,
) -> Figure:
    """Draw a late forecast, sets from a nonconvex start with simulated states, and the widths of `compared`."""
    figure = Figure(figsize=(13, 4.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    answered = [at for at, forecast in enumerate(forecasts) if forecast.sets]
    compared = [forecast for forecast in compared if forecast.lo is not None]
    if answered and compared:
        best = max(
            answered,
            key=lambda at: (len(states_after(forecasts, at)), forecasts[at - 1].episode != forecasts[at].episode, at),
        )
        draw_forecast(left, forecasts, best, (0, 1), names)
        bounds = np.array([[forecast.lo, forecast.hi] for forecast in compared], float)
        widths, steps = (bounds[:, 1] - bounds[:, 0]).mean(axis=2), [forecast.k for forecast in compared]
        right.semilogy(steps, widths[:, -1], color=colormaps["viridis"](0.75), label=f"step {widths.shape[1]}")
        right.semilogy(steps, widths[:, 0], color=colormaps["viridis"](0.0), label="step 1")
        right.set_ylim(widths.min() / 2, min(widths.max() * 2, widths[-1].max() * 300))
        right.legend(frameon=False)
    else:
        left.set_title("Still learning: run more steps")
    right.set(title="The sets tighten as data arrive", xlabel="sample k", ylabel="mean width")
    middle.set_title("From a nonconvex initial set")
    if shapes:
        draw_sets(middle, shapes, (0, 1), names)
        middle.plot(*clouds[:, :2].T, ".", color="black", markersize=0.8, label="simulated states")
        middle.legend(frameon=False)
    return figure
