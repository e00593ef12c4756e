"""The demo in batches as a GIF: the last set from one start closes in on the true runs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats
from streamreach.view.animation import write_gif
from streamreach.view.outline import outline
from streamreach.view.plots import plot_set


def measure(region: CPZ, states: Floats) -> tuple[float, int]:
    """The area of a set's outline in the first two states, and how many of `states` lie outside it."""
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
