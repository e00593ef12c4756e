"""What is known of one signal: its last good value, until when that holds, and why it does not.

Times are in periods here, so step k is at the time k. An infinite value is a bad reading.
"""

import math
from bisect import insort
from dataclasses import dataclass, field
from typing import Any

from streamreach.terms.angles import TURN

DEPTH = 1000  # steps that may wait for a slow signal
CLOSE = 2.5  # neighbours may be this many periods apart, or this many of the signal's usual intervals
SKIPPED = 1.5  # an interval this many times the usual one has lost a reading, which may yet come
ON_STEP = 1e-4  # a time this near a step is that step's, as stamps since 1970 are coarse in doubles
REGULAR = 3  # steps in a row with a value of their own, after which an input is expected at the next

SILENT = "does not arrive, or too seldom for stream.stale"
UNREADABLE = "is not a finite number, or its source says that it is bad"
STUCK = "has a stamp that stands still"
WILD = "has stamps that jump back and forth"
LATE = "comes after the step that its stamp belongs to: it is delayed, or its clock is behind that of the states"
AHEAD = "has stamps ahead of the states': those are delayed, or the clocks disagree"
BEHIND = "has stamps far behind those of another state: it is delayed, or the clocks disagree"


def step_of(t: float, slack: float) -> int:
    """Return the first step for which an input of this time counts.

    At each step, the latest that counts is in force.
    """
    return math.ceil(t - slack - ON_STEP)


@dataclass
class State:
    """Interpolated between two good neighbours that are within `reach`, and never held."""

    t: float = -math.inf  # this and the next two are of its last reading
    value: float = math.inf
    born: float = 0.0
    reach: float = CLOSE
    why: str = SILENT  # it would have no value at a step
    intervals: list[float] = field(default_factory=list)
    steps: list[list[Any]] = field(default_factory=list)  # [k, value, born] for those that are not yet released
    skipped: float = math.inf  # the time after which a reading was left out, until the next one comes

    def add(self, t: float, value: float, born: float, angle: bool, released: float) -> str | None:
        """Add a reading. Return why it is of no use, or why it must not be interpolated from the last."""
        interval, good = t - self.t, math.isfinite(value)
        if interval <= 0:
            if self.skipped < t < self.t:
                self.steps = [step for step in self.steps if not self.skipped + ON_STEP < step[0] < self.t - ON_STEP]
                self.skipped, self.why = math.inf, WILD
            return WILD if interval else STUCK
        joined = good and interval <= self.reach and math.isfinite(self.value)
        first = math.floor(self.t + ON_STEP) + 1 if joined else math.ceil(t - ON_STEP)
        last = math.floor(t + ON_STEP)
        for k in range(max(first, last - DEPTH), last + 1) if good else ():
            if k > released and abs(t - k) <= ON_STEP:
                self.steps.append([k, value, born])
            elif k > released:
                back = (t - k) / interval
                change = math.remainder(value - self.value, TURN) if angle else value - self.value
                self.steps.append([k, value - back * change, born - back * (born - self.born)])
        fault = UNREADABLE if not good else SILENT if self.reach < interval < math.inf else None
        known = self.intervals
        steady = joined and interval > SKIPPED and known and SKIPPED * max(known) < interval
        self.skipped = self.t if steady else math.inf
        if interval < math.inf:
            self.intervals = [*known[-4:], interval]
        self.why = fault or (SILENT if joined else self.why)
        self.t, self.value, self.born = t, value, born
        return fault

    def usual_reach(self) -> float:
        known = sorted(self.intervals)
        usual = known[len(known) // 2 if len(known) > 2 else 0] if known else 0.0
        return min(CLOSE * max(1.0, usual), DEPTH)


@dataclass
class Input:
    """Held until it changes, turns bad or times out."""

    slack: float
    timeout: float | None = None
    rest: float = math.inf
    t: float = -math.inf  # of its latest reading
    held: list[float] = field(default_factory=lambda: [-math.inf, math.inf])  # [t, value] at the last step released
    used: float = math.inf  # for that step
    why: str | None = None  # it was last unknown
    changes: list[list[float]] = field(default_factory=list)  # [t, value], the latest for each step to come
    intervals: list[float] = field(default_factory=list)
    stray: list[float] | None = None  # [t, value] of its last reading, if the stamp of that is not believed
    streak: int = 0  # steps in a row with a value of their own
    awaited: int | None = None  # the step that broke such a run
    leading: int = 0  # readings in a row that were stamped well ahead of the states

    def add(self, t: float, value: float, released: float) -> bool:
        """Return whether the last step released has turned out to have a wrong input."""
        k = step_of(t, self.slack)
        if self.awaited is not None and (k == self.awaited or 0 < t - self.held[0] < SKIPPED):
            self.awaited = None
        if t > self.t:
            self.intervals, self.t = [*self.intervals[-7:], min(t - self.t, DEPTH)], t
        if k <= released:
            if t >= self.held[0]:
                self.held = [t, value]
            return self._value_at(released) != self.used
        changes = self.changes
        if not changes or t >= changes[-1][0]:
            if changes and step_of(changes[-1][0], self.slack) == k:
                changes.pop()
            changes.append([t, value])
        else:
            insort(changes, [t, value], key=lambda change: change[0])
        if len(changes) > DEPTH:
            self.held = changes.pop(0)
        return False

    def _value_at(self, k: float) -> float:
        t, value = self.held
        if self.timeout and math.isfinite(t + value) and step_of(t + self.timeout, self.slack) <= k:
            return self.rest
        return value

    def is_settled(self, k: int) -> bool:
        """Return whether its value for this step has come, and at its pace no other will."""
        return self.t >= k - ON_STEP and step_of(self.t + min(self.intervals, default=1.0), self.slack) > k

    def take(self, k: int) -> float:
        """Return its value at the step that is being released."""
        arrived = False
        while self.changes and (step := step_of(self.changes[0][0], self.slack)) <= k:
            self.held, arrived = self.changes.pop(0), step == k
        if self.stray and self.stray[0] > self.t and step_of(self.stray[0], self.slack) <= k:
            self.held, self.t, self.stray = self.stray, self.stray[0], None  # its time has come, and none came since
        follows = self.changes and self.changes[0][0] - self.held[0] < SKIPPED
        self.awaited = k if self.streak >= REGULAR and not arrived and not follows else None
        self.streak = self.streak + 1 if arrived else 0
        self.used = self._value_at(k)
        return self.used

    def restarted(self, released: float) -> "Input":
        """On a new clock it keeps its value, unless that has an age to go by or is sent at every step."""
        value = self.changes[-1][1] if self.changes else self._value_at(released)
        unknown = self.streak >= REGULAR or (self.timeout and value != self.rest)
        return Input(self.slack, self.timeout, self.rest, held=[-math.inf, math.inf if unknown else value])
