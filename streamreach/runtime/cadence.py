"""When a state was measured, told from when it arrived.

Mostly the two are the same. But while a broker or this process is paused, samples pile up, and then arrive in a burst
that looks new. So for a plant that has kept a steady pace, the samples after a silence are dated by that pace, until
they have caught up with the clock or keep the pace again. The first of them is new only if no other follows at once.
"""

from collections import deque

STEADY = 8  # intervals that show a pace
AGAIN = 3  # intervals at that pace, which show that no backlog is left
HOLD = 0.05  # seconds for which the first sample after a silence waits for a second


class Cadence:
    def __init__(self) -> None:
        self._intervals: deque[float] = deque(maxlen=4 * STEADY)
        self._arrived = self._born = 0.0  # of the last sample
        self._pace = 0.0  # while a backlog is suspected, else zero
        self._regular = 0
        self.doubtful = False  # whether the last sample is the first after a silence

    def _steady_pace(self) -> float:
        """Return the mean of the latest intervals, if most are near it."""
        mean = sum(self._intervals) / max(len(self._intervals), 1)
        near = sum(mean / 2 <= interval <= 2 * mean for interval in self._intervals)
        return mean if near >= max(STEADY, 0.6 * len(self._intervals)) else 0.0

    def born(self, now: float) -> float:
        """Return when a state that arrives now was measured."""
        interval, self._arrived, self.doubtful = now - self._arrived, now, False
        if not self._pace and interval > HOLD and 0 < (pace := self._steady_pace()) < (interval - HOLD) / 2:
            self._pace, self._regular, self.doubtful = pace, 0, True
        if self._pace:
            self._regular = self._regular + 1 if self._pace / 2 <= interval <= 2 * self._pace else 0
            self._born = min(self._born + self._pace, now)
            if self._regular < AGAIN and self._born < now - self._pace:
                return self._born
            self._pace = 0.0
        elif self._born:
            self._intervals.append(interval)
        self._born = now
        return now

    def confirm(self) -> float:
        """No other sample has followed the doubtful one, so the plant itself had paused. Returns when it arrived.

        The pace is forgotten. A plant that waits for each answer would else turn every hold into the next silence.
        """
        self._intervals.clear()
        self._pace, self._born, self.doubtful = 0.0, self._arrived, False
        return self._arrived
