"""How an animation shows a plant."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Polygon, Rectangle

from streamreach.monitor.forecast import Forecast
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats
from streamreach.view.plots import plot_set

SETS = 4  # drawn of each forecast
DANGER, GUARDED, DRIVER = "#c62828", "#ef8a00", "#37474f"
AHEAD, SOLID, EDGE = "#bfe3ef", "#b0a79f", "#6d635b"


class Course(NamedTuple):
    states: Floats  # one more than there are steps
    changed: Sequence[bool]  # by the guard, at each step
    forecasts: Sequence[Forecast | None]
    violations: Sequence[int]  # the steps that end in one

    def forecast_at(self, step: int) -> Forecast | None:
        return self.forecasts[step] if step < len(self.forecasts) else None


def _mark_violation(ax: Axes, point: Sequence[float] | Floats) -> None:
    ax.plot(*point, "X", color=DANGER, markersize=16, markeredgecolor="white")


class Scene(ABC):
    height = 4.2  # inches
    ahead = "where it may be in a few steps"

    @abstractmethod
    def stage(self, ax: Axes) -> None:
        """Draw the parts of the scene that do not move."""

    @abstractmethod
    def draw(self, ax: Axes, course: Course, step: int) -> None: ...


class Plane(Scene):
    """A trail through two states: those that the regions name, filled up with the first others."""

    def __init__(self, regions: Sequence[Region], names: Sequence[str], courses: Sequence[Course]) -> None:
        named = np.any([region.polytope.A.any(axis=0) for region in regions], axis=0)
        self._regions, self._names, self._plane = regions, names, sorted(np.argsort(~named, kind="stable")[:2].tolist())
        walls = np.vstack([np.array(region.polytope.axis_bounds(), float) for region in regions])
        points = np.vstack([*(course.states for course in courses), np.where(np.isfinite(walls), walls, np.nan)])
        view = np.array([np.nanmin(points[:, self._plane], axis=0), np.nanmax(points[:, self._plane], axis=0)])
        self._view = view + np.outer([-0.04, 0.04], view[1] - view[0])

    def stage(self, ax: Axes) -> None:
        plane, view = self._plane, self._view
        for region in self._regions:
            box = np.array(region.polytope.axis_bounds(), float)[:, plane]
            lo, hi = np.clip(box, 2 * view[0] - view[1], 2 * view[1] - view[0])
            style: dict[str, Any] = {"facecolor": SOLID} if region.keep_out else {"fill": False, "linestyle": "--"}
            ax.add_patch(Rectangle(lo, *(hi - lo), edgecolor=EDGE, **style))
        ax.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=self._names[plane[0]], ylabel=self._names[plane[1]])
        ax.spines[["top", "right"]].set_visible(False)

    def draw(self, ax: Axes, course: Course, step: int) -> None:
        points, changed = course.states[: step + 1, self._plane], np.array(course.changed[:step], bool)
        forecast = course.forecast_at(step)
        if forecast and (sets := forecast.sets):
            for at in np.linspace(len(sets) - 1, 0, SETS, endpoint=False).round().astype(int):
                plot_set(sets[at], self._plane, ax, 24, color=colormaps["winter"](at / len(sets)), linewidth=0.9)
        ax.plot(*points[:-1][~changed].T, ".", color=DRIVER, markersize=3)
        ax.plot(*points[:-1][changed].T, ".", color=GUARDED, markersize=4)
        ax.plot(
            *points[-1], "o", color=GUARDED if changed[-1:].any() else DRIVER, markersize=7, markeredgecolor="white"
        )
        for at in (at for at in course.violations if at < step):
            _mark_violation(ax, points[at + 1])


class Cart(Scene):
    """A cart with a pole, from the side. The track ends where the regions limit its place."""

    height = 2.9

    def __init__(self, regions: Sequence[Region], names: Sequence[str], place: str, tilt: str, pole: float) -> None:
        self._name, self._place, self._tilt, self._pole = place, names.index(place), names.index(tilt), pole
        limits = np.array([region.polytope.axis_bounds() for region in regions if not region.keep_out], float)[
            ..., self._place
        ]
        self._ends, self._half = np.array([limits[:, 0].max(), limits[:, 1].min()]), pole / 6  # half the cart's length

    def stage(self, ax: Axes) -> None:
        half, (left, right) = self._half, self._ends
        for start in (left - 2 * half, right + half):  # the cart touches these when its middle is at a limit
            ax.add_patch(Rectangle((start, -1.5 * half), half, 2.5 * half, facecolor=SOLID, edgecolor=EDGE))
        ax.set(xlim=(left - 3 * half, right + 3 * half), ylim=(-1.5 * half, 1.15 * self._pole), aspect="equal")
        ax.set(xlabel=self._name, yticks=[])
        ax.spines[["top", "right", "left"]].set_visible(False)

    def draw(self, ax: Axes, course: Course, step: int) -> None:
        half, (place, tilt) = self._half, course.states[step, [self._place, self._tilt]]
        forecast = course.forecast_at(step)
        if forecast and forecast.lo is not None and forecast.hi is not None:
            lo, hi = np.clip([forecast.lo[:, self._place].min(), forecast.hi[:, self._place].max()], *ax.get_xlim())
            ax.add_patch(Rectangle((lo, -1.5 * half), hi - lo, 0.45 * half, facecolor=AHEAD, edgecolor="#0080bf"))
        color = GUARDED if step and course.changed[step - 1] else DRIVER
        ax.add_patch(Rectangle((place - half, -half), 2 * half, half, facecolor=color))
        ax.plot(place + half * np.array([-0.6, 0.6]), [-1.15 * half] * 2, "o", color=DRIVER, markersize=8)
        tip = place + self._pole * np.sin(tilt), self._pole * np.cos(tilt)
        ax.plot([place, tip[0]], [0, tip[1]], "-o", color=EDGE, linewidth=3, markersize=7)
        if step - 1 in course.violations:
            off_track = not self._ends[0] <= place <= self._ends[1]
            _mark_violation(ax, (place + np.copysign(half, place - self._ends.mean()), 0) if off_track else tip)


class Room(Scene):
    """A body among walls, from above, with what its scanner sees."""

    height, ahead = 3.7, "its proved stop"

    def __init__(self, walls: Floats, footprint: Floats, scan: Callable[[Floats], Floats]) -> None:
        (back, right), (front, left) = footprint
        self._walls, self._scan = walls, scan
        self._corners = np.array([[front, left], [back, left], [back, right], [front, right]])

    def stage(self, ax: Axes) -> None:
        ax.plot(*self._walls.T, color=SOLID, linewidth=2)
        ax.set(aspect="equal", xlim=ax.get_xlim(), ylim=ax.get_ylim())
        ax.set_axis_off()

    def draw(self, ax: Axes, course: Course, step: int) -> None:
        def placed(points: Floats, pose: Sequence[float] | Floats) -> Floats:
            cosine, sine = np.cos(pose[2]), np.sin(pose[2])
            return points @ np.array([[cosine, sine], [-sine, cosine]]) + pose[:2]

        x, color = course.states[step], GUARDED if step and course.changed[step - 1] else DRIVER
        ax.plot(*course.states[max(step - 60, 0) : step + 1, :2].T, ".", color=DRIVER, markersize=2)
        forecast = course.forecast_at(step)
        if forecast and forecast.command:
            ax.plot(*placed(self._scan(x), x).T, ".", color=DANGER, markersize=1.5)
            for pose in forecast.command.get("path", ()):
                ax.add_patch(Polygon(placed(placed(self._corners, pose), x), facecolor=AHEAD, edgecolor="#0080bf"))
        ax.add_patch(Polygon(placed(self._corners, x), facecolor=color))
        if step - 1 in course.violations:
            _mark_violation(ax, placed(self._corners[[0, -1]], x).mean(axis=0))
