"""The newest scan of each scanner, moved by the odometry to where the body is at a sample. No I/O."""

from collections import deque
from typing import Any

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.signals.scans import Frames, Scan, scan_of
from streamreach.guard.verify.footprints import Footprint
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns


class Surroundings:
    def __init__(self, settings: Settings, frames: Frames) -> None:
        assert settings.body is not None and settings.stream.period is not None
        self._stale, self._frames = settings.stale, frames
        self._pose = [settings.plant.states.index(name) for name in settings.body.pose]
        self._footprint = Footprint.of(settings.body.footprint, settings.body.radius)
        self._poses = deque[Floats](maxlen=min(int(self._stale / settings.stream.period) + 3, 10_000))
        self.frame = "base_link"  # the body's, until the odometry names it
        self.scans: dict[str, tuple[Scan, float] | str] = dict.fromkeys(settings.body.scans, "has not come")

    def take(self, topic: str, message: Any, now: float) -> None:
        """One that cannot be read also ends the one before it."""
        try:
            self.scans[topic] = scan_of(message, self._frames, self.frame, self._footprint), now
        except MessageError as error:
            self.scans[topic] = f"cannot be used: {error}"

    def _remember(self, x: Floats, t: float) -> Floats:
        """Rows of a time, east, north and the unwrapped heading. The last goes on at the newest pace."""
        poses, pose = self._poses, np.r_[t, x[self._pose]]
        if poses and not 0 < t - poses[-1][0] <= self._stale:
            poses.clear()
        pose[3] += whole_turns(poses[-1][3] - pose[3]) if poses else 0
        poses.append(pose)
        step = pose - poses[-2] if len(poses) > 1 else np.zeros(4)
        return np.array([*poses, pose + step * self._stale / (step[0] or 1)])

    def points(self, x: Floats, t: float, now: float) -> Floats | str:
        """For the sample with this state, or else why the step is blind. Call it for every sample."""
        poses, found = self._remember(x, t), []
        here, heading = complex(*poses[-2, 1:3]), poses[-2, 3]
        for topic, newest in self.scans.items():
            if isinstance(newest, str):
                return f"the scan on {topic} {newest}"
            scan, heard = newest
            times = (t - (now - heard) if scan.t is None else scan.t) + np.r_[0, scan.delays]
            if now - heard > self._stale:
                return f"the scan on {topic} is stale"
            if np.abs(times - t).max() > self._stale:
                return f"the scan on {topic} is stale by its stamp, or the odometry is"
            if times.min() < poses[0, 0] or times.max() > poses[-1, 0]:
                return f"the scan on {topic} waits for the odometry of its time"
            east, north, turn = (np.interp(times[1:], poses[:, 0], own) for own in poses.T[1:])
            world = east + 1j * north + (scan.points @ [1, 1j]) * np.exp(1j * turn)
            found.append((world - here) * np.exp(-1j * heading))
        return np.concatenate(found).view(float).reshape(-1, 2)

    def touches(self, points: Floats) -> bool:
        return bool(self._footprint.holds(points).any())
