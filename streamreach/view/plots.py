"""Matplotlib drawings of sets and forecasts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from streamreach.errors import SetError
from streamreach.monitor.forecast import Forecast
from streamreach.sets.cpz import CPZ
from streamreach.sets.polytope import Polytope
from streamreach.view.outline import outline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OUTSIZE = 3  # times the median width; a wider tube, as the first ones are by far, does not set the scale


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def _bounded(region: Polytope) -> CPZ:
    from scipy.optimize import linprog

    axes = np.eye(region.dimension)
    sides = [[linprog(sign * axis, region.A, region.b, bounds=(None, None)) for axis in axes] for sign in (1, -1)]
    if any(side.status for both in sides for side in both):
        raise SetError("the polytope is empty or unbounded; draw CPZ.box(lo, hi).intersection(polytope) instead")
    lo, hi = np.array([[side.fun for side in both] for both in sides]) * [[1], [-1]]
    return CPZ.box(np.minimum(lo, hi), hi).intersection(region)


def plot_set(
    region: CPZ | Polytope, dims: Sequence[int] = (0, 1), ax: "Axes | None" = None, budget: int = 400, **style: Any
) -> "Axes":
    """Draw the projection onto two coordinates, with its dents and holes. A set on a line is drawn as a segment.

    The outline encloses the set, more closely with a larger `budget` of pieces. `style` goes to Matplotlib's patch.
    """
    ax = _axes(ax)
    if len(dims) not in (1, 2):
        raise SetError(f"dims must name two coordinates, not {len(dims)}")
    if not isinstance(region, CPZ | Polytope):
        raise SetError(f"plot_set draws a CPZ or a Polytope, not a {type(region).__name__}")
    region = _bounded(region) if isinstance(region, Polytope) else region
    plane = region[dims[0]].cartesian(CPZ([0])) if region.dimension == 1 or len(dims) == 1 else region[list(dims)]
    rings = [ring for polygon in outline(plane, budget) for ring in polygon]
    color = style.pop("color", "C0")
    style = {"edgecolor": color, "facecolor": to_rgba(color, 0.25), "linewidth": 1.2, "joinstyle": "round"} | style
    if rings and not np.ptp(np.vstack(rings), axis=0).any():
        ax.plot(*rings[0][0], "o", color=style["edgecolor"], markersize=4, label=style.get("label"))
    elif rings:
        ax.add_patch(PathPatch(Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)), **style))
    ax.autoscale_view()
    return ax


def plot_tube(
    forecasts: Sequence[Forecast], state: int = 0, step: int | None = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw one state as measured, within the bounds forecast for it `step` steps before (default: the horizon)."""
    ax, answered = _axes(ax), [forecast.lo for forecast in forecasts if forecast.lo is not None]
    answered = answered or [forecast.likely["lo"] for forecast in forecasts if forecast.likely]
    horizon, n = answered[0].shape if answered else (step or 1, state + 1)
    step = step or horizon
    if not (1 <= step <= horizon and 0 <= state < n):
        raise SetError(f"these forecasts have {n} states and {horizon} steps, so no state {state + 1} at step {step}")
    place, bounds, measured = 0.0, [], []
    for at, forecast in enumerate(forecasts):
        before = forecasts[max(at - 1, 0)]
        if at and (forecast.episode != before.episode or forecast.k != before.k + 1):
            measured.append((place, np.nan))
            bounds.append((place, *[np.nan] * 4))
        place = forecast.k if not at or forecast.k > place else place + 1
        measured.append((place, np.nan if forecast.x is None else forecast.x[state]))
        source = forecasts[max(at - step, 0)]
        sides = source.lo, source.hi, *((source.likely or {}).get(side) for side in ("lo", "hi"))
        meant = (source.episode, source.k + step) == (forecast.episode, forecast.k)
        bounds.append((place, *(side[step - 1, state] if meant and side is not None else np.nan for side in sides)))
    style = {"color": "C0", "alpha": 0.35, "label": f"forecast {step} step{'s' * (step > 1)} before", **style}
    places, lo, hi, *likely = np.array(bounds).reshape(-1, 5).T
    ax.fill_between(places, lo, hi, **style)
    if np.isfinite(likely).any():
        ax.plot(places, np.transpose(likely), "--", color="C1", linewidth=0.8, label=["likely, not guaranteed", "_"])
    ax.plot(*np.array(measured).reshape(-1, 2).T, ".-", color="black", linewidth=0.8, markersize=2, label="measured")
    ax.set_xlabel("step k")
    finite = np.flatnonzero(np.isfinite(hi - lo))
    if len(finite):
        usual = finite[(hi - lo)[finite] <= OUTSIZE * np.median((hi - lo)[finite])]
        shown = np.r_[lo[usual], hi[usual], [value for _, value in measured]]
        if len(usual) < len(finite) and (margin := 0.05 * (np.nanmax(shown) - np.nanmin(shown))):
            ax.set_ylim(np.nanmin(shown) - margin, np.nanmax(shown) + margin)
    return ax
