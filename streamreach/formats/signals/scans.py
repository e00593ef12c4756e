"""From a scanner's message to points in the body's frame. docs/robot.md says how the common drivers fill it in."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.signals.frames import Frames
from streamreach.formats.signals.paths import follow, time_of
from streamreach.guard.verify.footprints import Footprint
from streamreach.monitor.sample import points_of, vector
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Mask

__all__ = ["Frames", "Rays", "Scan", "scan_of"]

RAYS = 20_000  # The most in one scan.


class Rays(NamedTuple):
    """The rays of a LaserScan, in the body's frame."""

    origin: Floats
    axes: Floats  # (2, 2). Its columns are the scanner's own forward and left.
    first: float
    increment: float
    ranges: Floats  # It is +Inf where the driver says that nothing is there, and NaN where it gives no reading.
    longest: float

    @property
    def met(self) -> Mask:
        return np.asarray(np.isfinite(self.ranges))

    @property
    def directions(self) -> Floats:
        angles = self.first + self.increment * np.arange(len(self.ranges))
        return np.column_stack([np.cos(angles), np.sin(angles)]) @ self.axes.T

    @property
    def is_round(self) -> bool:
        """Return whether the last ray is next to the first."""
        return abs(self.increment) * (len(self.ranges) + 1.5) >= math.tau

    def towards(self, points: Floats) -> tuple[Ints, Floats]:
        """Return for each point the ray that is nearest to it, or -1 if it is out of view, and its distance."""
        seen = (points - self.origin) @ self.axes @ [1, 1j]
        step = abs(self.increment) or math.tau
        angles = ((np.angle(seen) - self.first) * math.copysign(1, self.increment) + step / 2) % math.tau
        rays = (angles / step).astype(np.int64)
        return np.where(rays < len(self.ranges), rays, 0 if self.is_round else -1), np.abs(seen)


class Scan(NamedTuple):
    points: Floats  # Each is in the body's frame as that was when the point was measured.
    t: float | None  # Its stamp, on the states' clock.
    sweep: float = 0.0  # How long it says that it took.
    rays: Rays | None = None


def _rays_of(message: Any, mount: Floats) -> tuple[Rays, float]:
    """Read the ranges as REP 117 says: -Inf is too near to measure, and a number out of range is no reading."""
    names = ("angle_min", "angle_increment", "range_min")
    first, increment, least = (vector(name, getattr(message, name), 1)[0] for name in names)
    try:
        ranges, most = np.array(message.ranges, float), float(message.range_max)
    except (TypeError, ValueError):
        raise MessageError("its ranges are not plain numbers; give a LaserScan") from None
    if len(ranges) > RAYS:
        raise MessageError(f"it has {len(ranges):,} rays, over the limit of {RAYS:,}")
    if not most > least:
        raise MessageError(f"its range_max, {most:g}, is not above its range_min, {least:g}")
    valid = ((ranges >= least) & (ranges > 0) & (ranges <= most)) | (ranges == np.inf)
    ranges = np.where(ranges == -np.inf, least, np.where(valid, ranges, np.nan))
    return Rays(mount[:2, 3], mount[:2, :2], first, increment, ranges, most), least


def _points_of(rays: Rays, least: float, footprint: Footprint) -> Floats:
    """Where range_min reaches beyond the footprint, a point counts a second time, nearer by that much.

    So the body stops before the obstacle comes too near to be seen.
    """
    directions, ranges = rays.directions[rays.met], rays.ranges[rays.met]
    unseen = least - footprint.depth(rays.origin, directions)
    twice = unseen > 0
    return rays.origin + np.r_[ranges, (ranges - unseen)[twice]][:, None] * np.vstack([directions, directions[twice]])


def stamp_of(message: Any) -> float | None:
    """Return the time in a ROS message's header, unless it has none or leaves it at zero. Raises MessageError."""
    stamp = time_of(follow(message, ["header", "stamp"]))
    return vector("its stamp", stamp, 1)[0] if stamp else None


def scan_of(message: Any, frames: Frames, body: str, footprint: Footprint) -> Scan:
    """Read a LaserScan, or a map with `points` in the body's frame and perhaps a time `t`. Raises MessageError."""
    if isinstance(message, dict) and "points" in message:
        t, points = time_of(message.get("t")), points_of(message["points"], RAYS)
        return Scan(points, None if t is None else vector("t", t, 1)[0])
    if not hasattr(message, "ranges"):
        raise MessageError("it is no LaserScan, and no map with points")
    rays, least = _rays_of(message, frames.mount(message.header.frame_id, body))
    if not len(rays.ranges):
        raise MessageError("none of its rays has a reading")
    pace, whole = (abs(vector(name, getattr(message, name, 0.0), 1)[0]) for name in ("time_increment", "scan_time"))
    return Scan(_points_of(rays, least, footprint), stamp_of(message), max(pace * len(rays.ranges), whole), rays)
