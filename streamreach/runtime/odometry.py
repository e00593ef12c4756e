"""A body's recent poses, in a frame that does not jump. Places in the plane are complex numbers here. No I/O."""

import cmath
import math
from collections import deque

import numpy as np

from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats

JUMP = 0.05, 0.15  # Metres and radians. A step that differs by more than this and half its way from the speeds jumped.
MOST = 10_000  # Poses that are kept.


class Odometry:
    def __init__(self, settings: Settings, seconds: float) -> None:
        """It keeps the poses of that many seconds."""
        assert settings.body is not None and settings.stream.period is not None
        states, stop = settings.plant.states, settings.body.stop
        self._pose, self._stale, self._seconds = [*map(states.index, settings.body.pose)], settings.stale, seconds
        self._speeds = {key: states.index(str(axis.speed)) for key, axis in stop.axes.items()} if stop else {}
        # Each row has a time, east, north and the unwrapped heading.
        self._rows = deque[Floats](maxlen=min(int(seconds / settings.stream.period) + 3, MOST))
        self._last, self._track = np.zeros(0), np.zeros((0, 4))
        self.velocity = 0j  # Over the last step, in the body's frame.

    def _step(self, x: Floats, elapsed: float) -> tuple[complex, float]:
        """Return the way and the turn since the last sample, in the body's frame as it was then."""
        (east, north, turn), heading = (x - self._last)[self._pose], self._last[self._pose[2]]
        way, turn = complex(east, north) * cmath.exp(-1j * heading), math.remainder(turn, math.tau)
        if self._speeds and 0 < elapsed <= self._stale:
            ways = {key: (x[at] + self._last[at]) / 2 * elapsed for key, at in self._speeds.items()}
            reckoned = complex(ways["forward"], ways.get("sideways", 0)) * cmath.exp(0.5j * ways["turn"])
            way = reckoned if abs(way - reckoned) > JUMP[0] + abs(reckoned) / 2 else way
            turn = ways["turn"] if abs(turn - ways["turn"]) > JUMP[1] + abs(ways["turn"]) / 2 else turn
        return way, turn

    def add(self, x: Floats, t: float) -> None:
        rows, row = self._rows, np.array([t, 0, 0, 0], float)
        if rows:
            elapsed, heading = t - rows[-1][0], rows[-1][3]
            way, turn = self._step(x, elapsed)
            moved = way * cmath.exp(1j * heading)
            row[1:], self.velocity = np.add(rows[-1][1:], [moved.real, moved.imag, turn]), way / max(elapsed, 1e-9)
            if not 0 < elapsed <= self._stale:
                rows.clear()
                self.velocity = 0j
        rows.append(row if np.abs(row[1:]).max() < 1e9 else row * [1, 0, 0, 0])
        self._last = x.copy()
        # Before the first pose and after the last, the body is taken to keep its pace.
        ends = (rows[0] - rows[1], rows[-1] - rows[-2]) if len(rows) > 1 else np.outer([-1, 1], [1, 0, 0, 0])
        before, after = (pace * self._seconds / abs(pace[0]) for pace in ends)
        self._track = np.array([rows[0] + before, *rows, rows[-1] + after])

    @property
    def since(self) -> float:
        """Return the time of the oldest pose."""
        return float(self._rows[0][0])

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the places and the headings at these times, as complex numbers."""
        east, north, heading = (np.interp(times, self._track[:, 0], values) for values in self._track.T[1:])
        return east + 1j * north, np.exp(1j * heading)

    def to_world(self, points: Floats, times: Floats) -> Floats:
        """Return a row for each time, with the places of these points if they were seen from the body then."""
        places, headings = self.at(times)
        return np.asarray(places[:, None] + headings[:, None] * (points @ [1, 1j]))

    def to_body(self, places: Floats, t: float) -> Floats:
        """Return places as points, forward and left of the body as it was at this time."""
        (origin,), (heading,) = self.at(np.array([t]))
        return np.asarray((np.ravel(places) - origin) / heading).view(float).reshape(-1, 2)
