"""The obstacles that a body's scanners show, moved by the odometry to where the body is at a sample. No I/O."""

from typing import Any

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.signals.frames import Frames
from streamreach.formats.signals.scans import Scan, scan_of
from streamreach.guard.verify.footprints import Footprint
from streamreach.monitor.sections import Signal
from streamreach.monitor.settings import Settings
from streamreach.runtime.odometry import Odometry
from streamreach.runtime.scanner import Scanner
from streamreach.sets.rounding import Floats

LONGEST_SWEEP = 1.0  # Seconds. A scan that says it took longer is of no use.
MOVING = 0.05  # Metres a second, from which on the body counts as heading somewhere.


def _headings_of(settings: Settings) -> Floats:
    """Return for each input the direction in which it drives the body, as a complex number; zero if none is known."""
    assert settings.body is not None
    named = {axis.command: key for key, axis in settings.body.stop.axes.items()} if settings.body.stop else {}
    for name, spec in settings.stream.fields.items() if not named else ():
        field = str(spec.field) if isinstance(spec, Signal) else ""
        named[name] = "forward" if field.endswith("linear.x") else "sideways" if field.endswith("linear.y") else ""
    return np.array([{"forward": 1, "sideways": 1j}.get(named.get(name, ""), 0j) for name in settings.plant.inputs])


class Surroundings:
    def __init__(self, settings: Settings, frames: Frames) -> None:
        assert settings.body is not None and settings.stream.period is not None
        self._stale, self._period, self._frames = settings.stale, settings.stream.period, frames
        self._footprint, self._headings = (
            Footprint.of(settings.body.footprint, settings.body.radius),
            _headings_of(settings),
        )
        self._odometry = Odometry(settings, self._stale + LONGEST_SWEEP)
        self._scanners = {
            topic: Scanner(settings.body, self._footprint, self._odometry) for topic in settings.body.scans
        }
        self._unused: set[str] = set()  # The topics whose newest scan its scanner has yet to take.
        self._stamps: dict[str, float] = {}
        self.frame = "base_link"  # The body's, until the odometry names it.
        self.scans: dict[str, tuple[Scan, float] | str] = dict.fromkeys(settings.body.scans, "has not come")
        self.touching = False  # Whether a scan of the last sample had a point within the footprint.

    def take(self, topic: str, message: Any, now: float) -> None:
        """Take a scanner's message. One that cannot be read also ends the one before it."""
        try:
            self.scans[topic] = scan_of(message, self._frames, self.frame, self._footprint), now
            self._unused.add(topic)
        except MessageError as error:
            self.scans[topic] = f"cannot be used: {error}"

    def _fault(self, topic: str, t: float, now: float) -> str | None:
        """Pass a new scan on to its scanner, and return why the scanner is of no use at this sample, if it is not."""
        newest, scanner = self.scans[topic], self._scanners[topic]
        if isinstance(newest, str):
            return newest
        scan, received_at = newest
        if topic in self._unused:
            self._stamps[topic] = t - (now - received_at) if scan.t is None else scan.t
        stamp = self._stamps[topic]
        if now - received_at > self._stale:
            return "is stale"
        if abs(stamp - t) > self._stale or scan.sweep > LONGEST_SWEEP:
            return "is stale by its stamp, or the odometry is"
        if stamp < self._odometry.since:
            return "waits for the odometry of its time"
        if topic in self._unused:
            self._unused.remove(topic)
            scanner.take(scan, stamp)
        if not scanner.has_read:
            return "cannot be used: none of its rays has had a reading"
        return "is frozen: its ranges stay the same while the robot moves" if scanner.frozen else None

    def _courses(self, wish: Floats | None) -> list[complex]:
        """Return the directions in which the body moves, and is wished to. A wish that is not understood is ahead."""
        wished = complex(np.nan_to_num(wish) @ self._headings) if wish is not None and self._headings.any() else 1 + 0j
        velocity = self._odometry.velocity
        return [wished, velocity] if abs(velocity) > MOVING else [wished]

    def points(self, x: Floats, t: float, now: float, wish: Floats | None = None, age: float = 0.0) -> Floats | str:
        """Return the obstacles for the sample with this state, or why the step is blind. Call it for every sample.

        The sample is `age` seconds old.
        """
        self._odometry.add(x, t)
        self.touching, found = False, []
        faults = {topic: self._fault(topic, t, now) for topic in self.scans}
        for topic, scanner in self._scanners.items():
            newest = self.scans[topic]
            if faults[topic] or isinstance(newest, str):
                return f"the scan on {topic} {faults[topic]}"
            if any(map(scanner.covers, self._courses(wish))):
                return f"the scan on {topic} is blind where the robot is heading, as if the scanner were covered"
            points, touches = scanner.points(t, t + age - (now - newest[1]) + self._period)
            self.touching |= touches
            found.append(points)
        return np.concatenate(found)

    def touches(self, points: Floats) -> bool:
        return bool(self._footprint.holds(points).any())
