"""What the live page is given to draw: a summary of each plant, and the details of one."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamreach.monitor.forecast import Forecast
from streamreach.runtime.dispatch import describe
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns
from streamreach.view.description import Description
from streamreach.view.track import RECENT, Track, answers_of

PLANTS = 10_000
SCAN_POINTS = 720  # A scan is thinned to at most so many points for the map.
COMMAND = "wish", "u", "changed", "certified", "steps", "lasting", "reason", "cause", "path"  # These are shown.

Scan = tuple[Floats, Floats]  # A state, and the obstacles that were seen from it in the body's frame.


class Board(dict[str, Track]):
    def __init__(
        self,
        liveness: Callable[[str], str],
        description: Callable[[str], Description | None],
        scan: Callable[[str], Scan | None] = lambda name: None,
    ) -> None:
        """Each function takes a plant's name. The last two return None where they know nothing."""
        self._liveness, self._description, self.scan = liveness, description, scan
        self.caption: str | None = None  # A demo says here what is being shown.
        self.earlier: dict[str, Forecast] = {}  # A demo puts forecasts here, by label, to be outlined for comparison.

    def add(self, forecast: Forecast) -> None:
        name = forecast.plant
        if name not in self and len(self) >= PLANTS:
            return
        description, track = self._described(forecast), self.get(name)
        if track is None or track.latest.sender != forecast.sender:  # Another runtime may have other states.
            track = self[name] = Track(forecast)
        track.add(forecast, description.violations(forecast.x) if description else {})

    def summary(self, name: str) -> dict[str, Any]:
        track = self[name]
        forecast, lo, hi = track.latest, track.latest.lo, track.latest.hi
        return {
            "name": name,
            "k": str(forecast.k),
            "status": forecast.status,
            "liveness": self._liveness(name),
            "risks": [region for region, answer in answers_of(forecast).items() if not answer.get("safe")],
            "violations": track.violations,
            "width": None if lo is None or hi is None else float(np.max(hi[-1] - lo[-1])),
            "samples": track.count,
            **track.freshness(),
        }

    def details(self, name: str) -> dict[str, Any]:
        track = self[name]
        forecast, last = track.latest, track.intervention
        description = self._described(forecast) or _unnamed(track)
        return self.summary(name) | {
            "caption": self.caption,
            "earlier": list(self.earlier),
            "sender": forecast.sender,
            "states": description.states,
            "inputs": description.inputs,
            "angles": description.angles,
            "period": description.period,
            "pose": description.pose,
            "footprint": description.footprint,
            "limits": description.limits(forecast.x),
            "obstacles": _on_the_map(self.scan(name), description.pose),
            "likely": forecast.likely,
            "command": _command(forecast.command),
            "intervention": last and {"text": last.text, "ago": time.monotonic() - last.time},
            "episode": None if forecast.episode is None else str(forecast.episode),
            "reason": forecast.reason,
            "overflow": forecast.overflow,
            "lo": forecast.lo,
            "hi": forecast.hi,
            "history": _history(track, description.angles),
            "trend": track.trend,
            "safety": forecast.safety,
            "assumptions": forecast.assumptions,
            "events": [
                {"number": number, "time": when, "kind": str(event.get("kind")), "text": describe(event)}
                for number, when, event in track.events
            ],
        }

    def _described(self, forecast: Forecast) -> Description | None:
        """A config with another number of states is not this plant's, so its names and regions are not used."""
        description = self._description(forecast.plant)
        return description if description and _states_in(forecast) in (0, len(description.states)) else None


def _states_in(forecast: Forecast) -> int:
    return len(forecast.x) if forecast.x is not None else 0 if forecast.lo is None else forecast.lo.shape[1]


def _unnamed(track: Track) -> Description:
    inputs = max((len(entry.u) for entry in track.recent if entry.u is not None), default=0)
    return Description([f"x{i + 1}" for i in range(_states_in(track.latest))], [f"u{i + 1}" for i in range(inputs)])


def _command(command: dict[str, Any] | None) -> dict[str, Any] | None:
    """Leave out a command's plan and policy, which are long."""
    return {key: command.get(key) for key in COMMAND} if command else None


def _on_the_map(scan: Scan | None, pose: Sequence[int] | None) -> Floats | None:
    if scan is None or pose is None:
        return None
    state, points = scan
    east, north, heading = state[list(pose)]
    thinned = points[:: len(points) // SCAN_POINTS + 1]
    placed = thinned @ [1, 1j] * np.exp(1j * heading) + complex(east, north)
    return np.column_stack([placed.real, placed.imag]).round(3)


def _history(track: Track, angles: Sequence[int]) -> list[dict[str, Any]]:
    """Return the recent samples, each with its place on the time axis and the bounds that were promised for it."""
    promised = {
        (entry.episode, entry.k + entry.promise[0]): entry.promise[1] for entry in track.recent if entry.promise
    }
    history, place, before = [], 0, track.recent[0]
    for entry in track.recent:
        joined = entry.episode == before.episode and 0 < entry.k - before.k <= RECENT
        place += entry.k - before.k if joined else 1
        bounds = _turned(promised.get((entry.episode, entry.k)), entry.x, angles)
        history.append(
            {"at": place, "joined": joined, "x": entry.x, "u": entry.u, "wish": entry.wish, "bounds": bounds}
        )
        before = entry
    return history


def _turned(bounds: Floats | None, x: Floats | None, angles: Sequence[int]) -> Floats | None:
    """Move earlier bounds by whole turns, to the turn in which the angles were then reported."""
    if bounds is None or x is None:
        return bounds
    bounds = bounds.copy()
    for angle in angles:
        if angle < min(len(x), bounds.shape[1]) and np.isfinite(bounds[:, angle]).all():
            bounds[:, angle] += whole_turns(x[angle] - bounds[:, angle].mean())
    return bounds
