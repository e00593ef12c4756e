"""What the live page shows, kept in bounded memory. Noting a forecast costs a few appends."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from streamreach.monitor.design import Design
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.sample import Episode
from streamreach.reach.safety import Region
from streamreach.runtime.dispatch import describe
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns

RECENT = 200  # forecasts
TREND = 256  # points of the uncertainty curve, which is thinned to span the whole run
EVENTS = 40
PLANTS = 10_000
COMMAND = "wish", "u", "changed", "certified", "steps", "lasting", "reason"  # the fields that are shown
STALE = 1.0  # seconds after which a forecast is stale, unless samples come more slowly


class Description(NamedTuple):
    states: Sequence[str]
    inputs: Sequence[str]
    regions: Sequence[Region] = ()
    angles: Sequence[int] = ()  # of the states

    @classmethod
    def of(cls, design: Design) -> Self:
        return cls(design.settings.plant.states, design.settings.plant.inputs, design.regions, design.angles.tolist())


class Entry(NamedTuple):
    k: int
    episode: Episode
    x: Floats | None
    u: Floats | None
    wish: list[float] | None
    promise: tuple[int, Floats] | None  # how many steps ahead, and the bounds then


def _command(command: dict[str, Any] | None) -> dict[str, Any] | None:
    """Without its plan and policy, which are long."""
    return {key: command.get(key) for key in COMMAND} if command else None


def _limits(region: Region, x: Floats | None) -> Floats:
    """For the time charts. An obstacle limits a state only while the other states put the plant in line with it."""
    box = region.polytope.axis_bounds()
    if region.keep_out and x is not None and len(x) == box.shape[1]:
        beside = (x < box[0]) | (box[1] < x)
        beside[list(region.arcs)] = False  # it may be met a whole turn on
        box[:, beside.sum() > beside] = np.nan
    return box


def _turned(bounds: Floats | None, x: Floats | None, angles: Sequence[int]) -> Floats | None:
    """Earlier bounds, in the turn in which the angles were then reported."""
    if bounds is None or x is None:
        return bounds
    bounds = bounds.copy()
    for angle in angles:
        if angle < min(len(x), bounds.shape[1]) and np.isfinite(bounds[:, angle]).all():
            bounds[:, angle] += whole_turns(x[angle] - bounds[:, angle].mean())
    return bounds


def _answers(forecast: Forecast) -> dict[str, Any]:
    """A command that lasts keeps every region safe. The forecast's own answers allow any input after its plan."""
    lasts = forecast.command and forecast.command.get("lasting")
    return {name: {"safe": True} for name in forecast.safety} if lasts else forecast.safety


def _safety_changes(before: Forecast | None, now: Forecast) -> Iterator[dict[str, Any]]:
    earlier, answers = _answers(before) if before else {}, _answers(now)
    for name in {**earlier, **answers}:
        safe, step = answers.get(name, {}).get("safe"), answers.get(name, {}).get("step")
        if safe != earlier.get(name, {}).get("safe") and not (safe and name not in earlier):
            text = (
                "is safe again" if safe else "is no longer checked" if safe is None else f"is at risk from step {step}"
            )
            yield {"kind": "safe" if safe else "at_risk", "k": now.k, "text": f"{name} {text}"}


class Track:
    def __init__(self, forecast: Forecast) -> None:
        self.latest, self.heard, self.count, self._stride = forecast, 0.0, 0, 1
        self._intervals: deque[float] = deque(maxlen=9)
        self.recent: deque[Entry] = deque(maxlen=RECENT)
        self.trend: list[tuple[int, list[float]]] = []
        self.events: deque[tuple[float, dict[str, Any]]] = deque(maxlen=EVENTS)

    def add(self, forecast: Forecast) -> None:
        if _answers(forecast) != _answers(self.latest) or not self.count:
            self.events.extend(
                (time.time(), own) for own in _safety_changes(self.latest if self.count else None, forecast)
            )
        if self.count:
            self._intervals.append(time.monotonic() - self.heard)
        self.latest, self.heard, lo, hi = forecast, time.monotonic(), forecast.lo, forecast.hi
        self.count += 1 + forecast.skipped
        last = None
        if lo is not None and hi is not None:
            ahead = 1 if forecast.command else len(lo)  # a guard's plan is not meant to be kept
            last = ahead, np.array([lo[ahead - 1], hi[ahead - 1]])
        wish = (forecast.command or {}).get("wish")
        self.recent.append(Entry(forecast.k, forecast.episode, forecast.x, forecast.u, wish, last))
        self.events.extend((time.time(), event) for event in forecast.events[-EVENTS:])
        if forecast.uncertainty and (not self.trend or self.count - self.trend[-1][0] >= self._stride):
            self.trend.append((self.count, forecast.uncertainty))
            if len(self.trend) > TREND:
                self.trend, self._stride = self.trend[::2], 2 * self._stride

    def freshness(self) -> dict[str, float]:
        """The age of the latest state, and that from which it is stale."""
        usual = sorted(self._intervals)[(len(self._intervals) - 1) // 2] if self._intervals else 0.0
        return {"age": min(self.latest.age or 0.0, 1e9) + time.monotonic() - self.heard, "limit": max(STALE, 3 * usual)}


class Board(dict[str, Track]):
    def __init__(self, liveness: Callable[[str], str], description: Callable[[str], Description | None]) -> None:
        """`description` gives a plant's state names and regions, where its config is known."""
        self._liveness, self.description = liveness, description

    def add(self, forecast: Forecast) -> None:
        if forecast.plant in self or len(self) < PLANTS:
            (self.get(forecast.plant) or self.setdefault(forecast.plant, Track(forecast))).add(forecast)

    def summary(self, name: str) -> dict[str, Any]:
        track = self[name]
        forecast, lo, hi = track.latest, track.latest.lo, track.latest.hi
        return {
            "name": name,
            "k": str(forecast.k),
            "status": forecast.status,
            "liveness": self._liveness(name),
            "risks": [region for region, answer in _answers(forecast).items() if not answer.get("safe")],
            "width": None if lo is None or hi is None else float(np.max(hi[-1] - lo[-1])),
            "samples": track.count,
            **track.freshness(),
        }

    def details(self, name: str) -> dict[str, Any]:
        track = self[name]
        forecast, history, place = track.latest, [], 0
        n = forecast.lo.shape[1] if forecast.lo is not None else 0 if forecast.x is None else len(forecast.x)
        promised = {(own.episode, own.k + own.promise[0]): own.promise[1] for own in track.recent if own.promise}
        inputs = max((len(own.u) for own in track.recent if own.u is not None), default=0)
        unknown = Description([f"x{i + 1}" for i in range(n)], [f"u{i + 1}" for i in range(inputs)])
        description = self.description(name) or unknown
        for (before, episode_before, *_), (k, episode, x, u, wish, _) in zip(
            [track.recent[0], *track.recent], track.recent, strict=False
        ):
            joined = episode == episode_before and 0 < k - before <= RECENT
            place += k - before if joined else 1
            bounds = _turned(promised.get((episode, k)), x, description.angles)
            history.append({"at": place, "joined": joined, "x": x, "u": u, "wish": wish, "bounds": bounds})
        return self.summary(name) | {
            "states": description.states,
            "inputs": description.inputs,
            "limits": [
                {"name": own.name, "keep_out": own.keep_out, "box": _limits(own, forecast.x)}
                for own in description.regions
            ],
            "likely": forecast.likely,
            "changed": bool(forecast.command and forecast.command.get("changed")),
            "command": _command(forecast.command),
            "episode": None if forecast.episode is None else str(forecast.episode),
            "reason": forecast.reason,
            "overflow": forecast.overflow,
            "lo": forecast.lo,
            "hi": forecast.hi,
            "history": history,
            "trend": track.trend,
            "safety": forecast.safety,
            "assumptions": forecast.assumptions,
            "events": [
                {"time": when, "kind": str(event.get("kind")), "text": describe(event)} for when, event in track.events
            ],
        }
