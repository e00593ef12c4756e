"""The guarded demo as a GIF: the same driver without the guard and with it."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from streamreach.monitor.forecast import Forecast
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats
from streamreach.view.pictures import write
from streamreach.view.plots import plot_set

FRAMES, FRAME_MS = 150, 100
SETS = 4  # drawn of each forecast
DANGER, GUARDED, DRIVER = "#c62828", "#ef8a00", "#37474f"


class Course(NamedTuple):
    states: Floats  # one more than there are steps
    changed: Sequence[bool]  # by the guard, at each step
    forecasts: Sequence[Forecast | None]
    violations: Sequence[int]  # the steps that end in one


def _plane(regions: Sequence[Region]) -> list[int]:
    """The states that the regions name, filled up with the first others."""
    named = np.any([own.polytope.A.any(axis=0) for own in regions], axis=0)
    return sorted(np.argsort(~named, kind="stable")[:2].tolist())


def _stage(
    ax: Axes, title: str, regions: Sequence[Region], plane: list[int], view: Floats, names: Sequence[str]
) -> None:
    for region in regions:
        box = np.array(region.polytope.axis_bounds(), float)[:, plane]
        lo, hi = np.clip(box, 2 * view[0] - view[1], 2 * view[1] - view[0])
        style: dict[str, Any] = {"facecolor": "#b0a79f"} if region.keep_out else {"fill": False, "linestyle": "--"}
        ax.add_patch(Rectangle(lo, *(hi - lo), edgecolor="#6d635b", **style))
    ax.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=names[plane[0]], ylabel=names[plane[1]])
    ax.set_title(title, loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)


def _draw(ax: Axes, course: Course, plane: list[int], step: int) -> None:
    step = min(step, len(course.changed))
    points, changed = course.states[: step + 1, plane], np.array(course.changed[:step], bool)
    if step < len(course.forecasts) and (forecast := course.forecasts[step]) and (sets := forecast.sets):
        for at in np.linspace(len(sets) - 1, 0, SETS, endpoint=False).round().astype(int):
            plot_set(sets[at], plane, ax, 24, color=colormaps["winter"](at / len(sets)), linewidth=0.9)
    ax.plot(*points[:-1][~changed].T, ".", color=DRIVER, markersize=3)
    ax.plot(*points[:-1][changed].T, ".", color=GUARDED, markersize=4)
    ax.plot(*points[-1], "o", color=GUARDED if changed[-1:].any() else DRIVER, markersize=7, markeredgecolor="white")
    for at in (at for at in course.violations if at < step):
        ax.plot(*points[at + 1], "X", color=DANGER, markersize=16, markeredgecolor="white")


def animate(alone: Course, guarded: Course, regions: Sequence[Region], names: Sequence[str], path: Path) -> None:
    plane, figure = _plane(regions), Figure(figsize=(9.6, 4.2), dpi=90, layout="constrained")
    walls = np.vstack([np.array(own.polytope.axis_bounds(), float) for own in regions])
    points = np.vstack([alone.states, guarded.states, np.where(np.isfinite(walls), walls, np.nan)])[:, plane]
    view = np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])
    view += np.outer([-0.04, 0.04], view[1] - view[0])
    canvas, panels = FigureCanvasAgg(figure), figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, title in zip(panels, ("A reckless driver", "The same driver, guarded"), strict=True):
        _stage(ax, title, regions, plane, view, names)
    panels[1].label_outer()
    keys = [
        panels[0].plot([], [], "o", color=DRIVER, label="the driver's input")[0],
        panels[0].plot([], [], "o", color=GUARDED, label="changed by the guard")[0],
        Rectangle((0, 0), 1, 1, facecolor="#bfe3ef", edgecolor="#0080bf", label="where it may be in a few steps"),
        panels[0].plot([], [], "X", color=DANGER, markersize=9, label="violation")[0],
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    canvas.draw()
    stage, fixed = canvas.copy_from_bbox(figure.bbox), {*panels[0].get_children(), *panels[1].get_children()}
    frames, steps = [], len(guarded.changed)
    for step in [*range(0, steps, -(-steps // FRAMES)), steps]:
        canvas.restore_region(stage)
        for ax, course in zip(panels, (alone, guarded), strict=True):
            _draw(ax, course, plane, step)
            for artist in (own for own in ax.get_children() if own not in fixed):
                ax.draw_artist(artist)
                artist.remove()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[-2].quantize(96, Image.Quantize.FASTOCTREE)  # one for all frames, so that only changes are stored
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [FRAME_MS] * len(rest) + [1500]
    first.save(gif := io.BytesIO(), "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    write(gif.getvalue(), path)
