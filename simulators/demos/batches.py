"""The demo in batches: after each batch of samples, the last set from one start closes in on the true runs."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from streamreach.monitor.forecast import Forecast
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats
from streamreach.view.outline import outline
from streamreach.view.plots import plot_set

from .animation import write_gif
from .base import Demo, Show

SHOWN_FOR = 4  # The page shows each batch's result for so many seconds.


class BatchDemo(Demo):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._forecasts: dict[int, Forecast] = {}  # From the start, by the number of samples seen.
        self._held: dict[int, Forecast] = {}  # The same as the page showed them, with a first input.

    async def perform(self, show: Show) -> None:
        """After each batch, ask for the forecast from one start, at which no input is given yet."""
        plant, k, seen, latest = self.plant, 0, 0, deque[Forecast](maxlen=1)
        samples = chain(islice(self.samples(), plant.batches[-1]), plant.samples(self.seed + 1))  # Whole episodes last.

        def keep(forecast: Forecast) -> None:
            latest.append(forecast)
            show(forecast)

        async def fly(number: int, rate: float) -> None:
            nonlocal k, seen
            batch = (sample | {"k": at} for at, sample in enumerate(islice(samples, number), k))
            start = {"k": k + number, "episode": f"start {k}", "x": plant.start[0]}
            await self.play(chain(batch, [start]), k + number + 1, rate, keep)
            k, seen = k + number + 1, seen + number

        for total in [*(size for size in plant.batches if size < self.steps), self.steps]:
            await fly(total - seen, 0 if self.page else self.rate)
            self._forecasts[seen] = latest[0]
            if self.page:
                self._compare(seen)
                k = await self.hold(plant.start[0], k, SHOWN_FOR, keep)
                self._held[seen] = latest[0]
        while self.endless and self.board is not None:
            self.board.earlier = {}
            self.say(f"the {plant.name} flies with random turns. The green sets hold every place that it can reach.")
            await fly(plant.episode_length, self.rate)
            self._compare(seen)
            k = await self.hold(plant.start[0], k, 3 * SHOWN_FOR, show)

    def _compare(self, seen: int) -> None:
        assert self.board is not None
        shown = [size for size in self.plant.batches if size < seen]
        self.board.earlier = {f"after {size} samples": self._held[size] for size in shown}
        self.say(
            f"where can the {self.plant.name} get to from its start? Green is the answer after {seen} samples."
            + " The dashed outlines are what fewer samples gave: the set shrinks as the runtime learns." * bool(shown)
        )

    def finish(self, stem: Path) -> Iterator[str]:
        sets = {
            seen: forecast.sets[-1]
            for seen, forecast in self._forecasts.items()
            if forecast.sets and forecast.overflow is None
        }
        if sets:
            runs, picture = true_runs(self.plant, 600, self.seed), Path(f"{stem}.gif")
            for seen, region in sets.items():
                area, outside = measure(region, runs[-1])
                yield f"after {seen} samples: area {area:.0f}, and {outside} of {len(runs[-1])} true runs end outside"
            animate(sets, runs, self.plant.config()["plant"]["states"], picture)
            yield f"wrote {picture}"
        elif self._forecasts:
            yield "Still learning: run more steps"


def true_runs(plant: Any, count: int, seed: int) -> Floats:
    """Return states (horizon + 1, count, n) from that start. To reach far, a run changes its input only once."""
    rng, (center, radius) = np.random.default_rng(seed), np.array(plant.inputs)
    held = center + radius * rng.uniform(-2, 2, (count, 2, len(center))).clip(-1, 1)
    changes, states = rng.integers(plant.horizon, size=count), [np.tile(plant.start[0], (count, 1))]
    for step in range(plant.horizon):
        inputs = held[np.arange(count), (step > changes).astype(int)]
        states.append(np.array([plant.respond(x, u, rng) for x, u in zip(states[-1], inputs, strict=True)]))
    return np.array(states)


def measure(region: CPZ, states: Floats) -> tuple[float, int]:
    """Return the area of a set's outline in the first two states, and how many of `states` lie outside it."""
    shape = shapely.MultiPolygon([(outer, holes) for outer, *holes in outline(region[[0, 1]])])
    return shape.area, int((~shapely.intersects_xy(shape, states[:, 0], states[:, 1])).sum())


def animate(sets: Mapping[int, CPZ], runs: Floats, names: Sequence[str], path: Path) -> None:
    """`sets` go by the samples seen. `runs` has the shape (steps + 1, count, n)."""
    figure = Figure(figsize=(9.6, 4.6), dpi=90, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), figure.add_subplot()
    for (seen, region), shade in zip(sets.items(), np.linspace(0.6, 0.1, len(sets))[::-1], strict=True):
        fill, edge = colormaps["Blues"](shade), colormaps["Blues"](shade + 0.35)
        plot_set(region, (0, 1), ax, facecolor=fill, edgecolor=edge, label=f"after {seen} samples")
    ax.plot(runs[:, :40, 0], runs[:, :40, 1], color="0.35", linewidth=0.4, alpha=0.5)
    ax.plot(*runs[-1, :, :2].T, ".", color="black", markersize=2, label="where true runs end")
    ax.plot(*runs[0, 0, :2], "^", color="C1", markersize=10, label="start")
    ax.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    ax.set_title(f"Where can it be in {len(runs) - 1} steps? Learnt from samples", loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    legend = figure.legend(loc="outside right center", frameon=False, fontsize=12)
    canvas.draw()
    figure.set_layout_engine("none")
    frames = []
    for shown in range(len(sets), 0, -1):
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
        for artists in (ax.patches, legend.get_patches(), legend.get_texts()):
            artists[shown - 1].set_alpha(0)
    write_gif([frames[0], *frames[:0:-1]], [3000] + [900] * (len(sets) - 1), frames[0], path)
