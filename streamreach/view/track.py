"""The recent past of one plant, as the live page shows it. Its memory is bounded, and noting a forecast is cheap."""

import math
import time
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from streamreach.guard.commands import risk_text
from streamreach.monitor.forecast import Event, Forecast
from streamreach.monitor.sample import Episode
from streamreach.sets.rounding import Floats

RECENT = 200  # So many forecasts are kept, or three horizons of them if that is more.
LONGEST = 600  # No more than so many are kept, whatever the horizon.
TREND = 256  # The curve of the model's uncertainty is thinned to so many points, to span the whole run.
EVENTS = 40
STALE = 1.0  # A forecast is stale after so many seconds, unless samples come more slowly.
CALM = 10  # After so many forecasts without one, an intervention for the same cause is a new event.


class Entry(NamedTuple):
    k: int
    episode: Episode
    x: Floats | None
    u: Floats | None
    wish: list[float] | None
    promise: tuple[int, Floats] | None  # A number of steps ahead, and the bounds for that step.


class Intervention(NamedTuple):
    cause: str
    text: str
    seen: int  # The number of forecasts until then.
    time: float


def answers_of(forecast: Forecast) -> dict[str, Any]:
    """A command that lasts keeps every region safe. The forecast's answers allow any input after its plan."""
    lasts = forecast.command and forecast.command.get("lasting")
    return {name: {"safe": True} for name in forecast.safety} if lasts else forecast.safety


class Track:
    def __init__(self, forecast: Forecast) -> None:
        self.latest, self.received, self.count, self._stride = forecast, 0.0, 0, 1
        self._intervals: deque[float] = deque(maxlen=9)
        self._event_numbers = count()
        self.recent: deque[Entry] = deque(maxlen=RECENT)
        self.trend: list[tuple[int, list[float]]] = []
        self.events: deque[tuple[int, float, Event]] = deque(maxlen=EVENTS)  # Each has its number and its time.
        self.violations: Mapping[str, list[str]] = {}
        self.intervention: Intervention | None = None

    def add(self, forecast: Forecast, violations: Mapping[str, list[str]]) -> None:
        before, answers = answers_of(self.latest) if self.count else {}, answers_of(forecast)
        for event in _safety_changes(before, answers) if before != answers else ():
            self._note(event | {"k": forecast.k})
        for name in violations:
            if name not in self.violations:
                text = f"{name} is violated by {' and '.join(violations[name])}"
                self._note({"kind": "violated", "k": forecast.k, "text": text})
        for event in forecast.events[-EVENTS:]:
            self._note(event)
        if self.count:
            self._intervals.append(time.monotonic() - self.received)
        self.latest, self.received, self.violations = forecast, time.monotonic(), violations
        self.count += 1 + forecast.skipped
        if forecast.command and forecast.command.get("changed"):
            self._note_intervention(forecast.command, forecast.k)
        self._remember(forecast)

    def freshness(self) -> dict[str, float]:
        """Return the age of the latest state, and the age from which it is stale."""
        usual = sorted(self._intervals)[(len(self._intervals) - 1) // 2] if self._intervals else 0.0
        age = min(self.latest.age or 0.0, 1e9) + time.monotonic() - self.received
        return {"age": age, "limit": max(STALE, 3 * usual)}

    def _note(self, event: Event) -> None:
        self.events.append((next(self._event_numbers), time.time(), event))

    def _note_intervention(self, command: dict[str, Any], k: int) -> None:
        try:
            clause = risk_text(command)
            cause = "obstacle" if "obstacle" in command.get("risk", {}) else clause
        except (TypeError, ValueError, LookupError):  # The message came from another program.
            clause = cause = ""
        text, last = f"the guard changed the wish{clause}", self.intervention
        if last is None or last.cause != cause or self.count - last.seen > CALM:
            self._note({"kind": "changed", "k": k, "text": text})
        self.intervention = Intervention(cause, text, self.count, self.received)

    def _remember(self, forecast: Forecast) -> None:
        lo, hi, promise = forecast.lo, forecast.hi, None
        if lo is not None and hi is not None:
            ahead = 1 if forecast.command else len(lo)  # A guard's plan is not meant to be kept.
            promise = ahead, np.array([lo[ahead - 1], hi[ahead - 1]])
            wanted = min(3 * len(lo), LONGEST)
            if wanted > (self.recent.maxlen or math.inf):
                self.recent = deque(self.recent, wanted)
        wish = (forecast.command or {}).get("wish")
        self.recent.append(Entry(forecast.k, forecast.episode, forecast.x, forecast.u, wish, promise))
        if forecast.uncertainty and (not self.trend or self.count - self.trend[-1][0] >= self._stride):
            self.trend.append((self.count, forecast.uncertainty))
            if len(self.trend) > TREND:
                self.trend, self._stride = self.trend[::2], 2 * self._stride


def _safety_changes(before: dict[str, Any], now: dict[str, Any]) -> Iterator[Event]:
    for name in before | now:
        safe, step = now.get(name, {}).get("safe"), now.get(name, {}).get("step")
        if safe == before.get(name, {}).get("safe") or (safe and name not in before):
            continue
        text = "is safe again" if safe else "is no longer checked" if safe is None else f"is at risk from step {step}"
        yield {"kind": "safe" if safe else "at_risk", "text": f"{name} {text}"}
