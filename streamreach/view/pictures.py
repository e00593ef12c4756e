"""Whole figures, for `plot`, `calibrate`, `check` and `paper`."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from streamreach.errors import ConfigError, StateError
from streamreach.formats.saved.state import write_atomically
from streamreach.monitor.forecast import Forecast
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats
from streamreach.view.plots import plot_set, plot_tube

USABLE = {"not allowed": "#595959", "too late": "#e8a798", "stops in time": "#b9d7ee", "lasts": "#5aa469"}
PANELS = 12  # most states in the picture of held-out rows


def write(picture: bytes, path: Path) -> None:
    try:
        write_atomically(path.resolve(), picture)
    except StateError as error:
        raise ConfigError(str(error)) from None
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None


def save(figure: Figure, path: Path) -> None:
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    try:
        picture = io.BytesIO()
        figure.savefig(picture, dpi=110, format=path.suffix[1:] or "png")
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    write(picture.getvalue(), path if path.suffix else path.with_suffix(".png"))


def draw_sets(ax: Axes, sets: Sequence[CPZ], dims: Sequence[int], names: Sequence[str]) -> None:
    for step, region in enumerate(sets):
        label = f"step {step + 1}" if step in (0, len(sets) - 1) else None
        plot_set(region, dims, ax, color=colormaps["viridis"](0.85 * step / max(len(sets) - 1, 1)), label=label)
    ax.set(xlabel=names[dims[0]], ylabel=names[dims[-1]] if len(dims) > 1 else "")


def states_after(forecasts: Sequence[Forecast], at: int) -> Floats:
    """Return the measured states that the forecast at this position spoke of."""
    source, states = forecasts[at], []
    for later in forecasts[at + 1 : at + 1 + len(source.sets or ())]:
        if later.episode == source.episode and 0 < later.k - source.k <= len(source.sets or ()) and later.x is not None:
            states.append(later.x)
    return np.array(states).reshape(len(states), -1 if states else 0)


def draw_forecast(ax: Axes, forecasts: Sequence[Forecast], at: int, dims: Sequence[int], names: Sequence[str]) -> None:
    draw_sets(ax, forecasts[at].sets or (), dims, names)
    states = states_after(forecasts, at)
    if len(states):
        second = states[:, dims[1]] if len(dims) > 1 else np.zeros(len(states))
        ax.plot(states[:, dims[0]], second, ".", color="black", markersize=5, label="what happened")
    ax.set_title(f"Sets forecast at k = {forecasts[at].k}")
    ax.legend(frameon=False)


def projection(forecasts: Sequence[Forecast], at: int, dims: Sequence[int], names: Sequence[str]) -> Figure:
    figure = Figure(figsize=(7, 6), layout="constrained")
    draw_forecast(figure.add_subplot(), forecasts, at, dims, names)
    return figure


def tubes(forecasts: Sequence[Forecast], states: Sequence[int], step: int | None, names: Sequence[str]) -> Figure:
    figure = Figure(figsize=(11, 1 + 2 * len(states)), layout="constrained")
    for ax, state in zip(figure.subplots(len(states), sharex=True, squeeze=False)[:, 0], states, strict=True):
        plot_tube(forecasts, state, step, ax).set_ylabel(names[state])
        ax.label_outer()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return figure


def held_out(rows: Floats, actual: Floats, boxes: Floats, likely: Floats, names: Sequence[str]) -> Figure:
    """Draw each state beside its forecasts: as it is, and as seen from the middle of the guaranteed box."""
    names = names[:PANELS]
    figure = Figure(figsize=(12, 0.9 + 1.6 * len(names)))
    panels = figure.subplots(len(names), 2, sharex=True, squeeze=False)
    figure.subplots_adjust(0.07, 0.5 / figure.get_figheight(), 0.99, 1 - 0.55 / figure.get_figheight(), 0.14, 0.15)
    for state, name in enumerate(names):
        with np.errstate(invalid="ignore"):
            sure, x = np.where(np.isfinite(boxes[..., state]), boxes[..., state], np.nan), actual[:, state]
        missed, usual = (x < sure[0]) | (x > sure[1]), np.nanmedian(np.r_[sure[1] - sure[0], np.ptp(x)])
        for ax, middle in zip(panels[state], (0 * x, sure.mean(axis=0)), strict=True):
            ax.fill_between(rows, *(sure - middle), color="C0", alpha=0.3, linewidth=0, label="guaranteed")
            ax.plot(rows, (likely[..., state] - middle).T, "--", color="C1", linewidth=0.8, label=["likely", "_"])
            ax.plot(rows, x - middle, color="black", linewidth=0.8, label="measured")
            ax.plot(rows[missed], (x - middle)[missed], "x", color="C3", label="missed")
        if usual > 0:
            panels[state, 0].set_ylim(x.min() - usual, x.max() + usual)
            panels[state, 1].set_ylim(-usual, usual)
        panels[state, 0].set_ylabel(name)
    for column, title in enumerate(("Held-out rows, at the horizon", "Less the middle of the guaranteed box")):
        panels[0, column].set_title(title, fontsize=10, loc="left")
        panels[-1, column].set_xlabel("row")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="upper right", ncols=4, frameon=False)
    return figure


def usable(planes: Sequence[Any], names: Sequence[str]) -> Figure:
    """Draw, for each region, a dot for each state that was tried, coloured by what a guard can prove from there."""
    figure = Figure(figsize=(max(4.2 * len(planes), 6.4), 4.2), layout="constrained")
    for (region, axes, values, cells), ax in zip(
        planes, figure.subplots(1, len(planes), squeeze=False)[0], strict=True
    ):
        across, up = np.meshgrid(values[0], values[1] if len(axes) > 1 else [0], indexing="ij")
        ax.scatter(across, up, s=90, c=np.array(list(USABLE.values()))[cells.astype(int).ravel()])
        ax.set(title=region, xlabel=names[axes[0]], **({"ylabel": names[axes[1]]} if len(axes) > 1 else {"yticks": []}))
    keys = [Patch(color=color, label=label) for label, color in USABLE.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def comparison(
    title: str, methods: Mapping[str, Sequence[CPZ]], states: Floats, planes: Sequence[tuple[int, int]]
) -> Figure:
    """Draw the sets of several methods, widest first, with simulated states. One plane is shown step by step."""
    steps = list(range(len(states)))
    panels = [(plane, steps) for plane in planes] if len(planes) > 1 else [(planes[0], [step]) for step in steps]
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    for ax, (plane, shown) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for (name, sets), color in zip(methods.items(), ["C3", "C1", "C0", "C2"][-len(methods) :], strict=True):
            for step in shown:
                label, cells = name if step == shown[0] else None, 120 if len(shown) > 1 else 500
                plot_set(sets[step], plane, ax, cells, color=color, label=label, linewidth=0.9)
        ax.plot(*states[shown][..., plane].reshape(-1, 2).T, ".", color="black", markersize=1.2, label="simulated")
        ax.set(xlabel=f"x{plane[0] + 1}", ylabel=f"x{plane[1] + 1}")
        ax.set_title(f"step {shown[0] + 1}" if len(shown) == 1 else f"steps 1 to {len(shown)}", fontsize=10)
    figure.suptitle(title)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
