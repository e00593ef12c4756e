"""When a relay's commands are due, and which one was in force during a step. No I/O.

A sample's **usual time** is its stamp plus the delay with which samples mostly arrive. Its command is on time within
one period of that. A step's input is the command that was in force throughout the middle half of the step, by the same
reckoning, and is unknown if there was no single one. So the usual delay is part of the plant that is learnt.
"""

import math
from collections import deque

from streamreach.sets.rounding import Floats

DELAYS = 256  # samples by which the usual delay is judged
COMMANDS = 64  # changes that are remembered
OVERDUE = 1.9  # periods after a sample's usual time, at which the stop takes the place of its command
DRIFT = 5e-4  # seconds a second by which two clocks may part: the fastest that NTP slews one


class CommandClock:
    def __init__(self, period: float, timeout: float = math.inf) -> None:
        """The plant drops a command that is not repeated within `timeout`."""
        self._timeout, self._sent = timeout, -math.inf
        self._period, self._delay, self._t = period, 0.0, math.inf
        self._delays = deque[float](maxlen=DELAYS)
        self._changes = deque[tuple[float, Floats | None]](maxlen=COMMANDS)  # when each command came into force
        self.due = -math.inf  # when the stop leaves, unless a sample comes

    def arrive(self, t: float, now: float) -> None:
        """Note a sample with this stamp. The usual delay is the lower quartile, and grows no faster than clocks drift.

        So no backlog becomes usual, however long it lasts. Stamps that go back are of a new clock.
        """
        if t < self._t:
            self._delays.clear()
        most = self._delay + DRIFT * (t - self._t) if self._delays else math.inf
        self._delays.append(now - t)
        self._delay, self._t = min(sorted(self._delays)[len(self._delays) // 4], most), t

    def is_on_time(self, t: float, now: float) -> bool:
        return abs(self.lateness(t, now)) <= self._period

    def lateness(self, t: float, now: float) -> float:
        return now - t - self._delay

    def _lapse(self, now: float) -> None:
        """Note that the plant has dropped its last command, if it has. What it does then is not learnt from."""
        if self._changes and self._changes[-1][1] is not None and now > self._sent + self._timeout:
            self._changes.append((self._sent + self._timeout, None))

    def leave(self, u: Floats | None, now: float, t: float | None) -> None:
        """Note a command, or None if it is not known to have left.

        It answers the sample stamped `t`, or else is a stop.
        """
        self._lapse(now)
        self._sent, last = now, self._changes[-1][1] if self._changes else None
        if u is None or last is None or (u != last).any():
            self._changes.append((now, u))
        self.due = now + self._period if t is None else min(now, t + self._delay) + OVERDUE * self._period

    def applied(self, t: float) -> Floats | None:
        """During the step that ends at this stamp."""
        start, end = (t + self._delay - share * self._period for share in (0.75, 0.25))
        self._lapse(end)
        for since, u in reversed(self._changes):
            if since <= end:
                return u if since <= start else None
        return None
