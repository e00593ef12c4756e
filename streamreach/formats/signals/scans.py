"""From a scanner's message to points in the body's frame."""

from typing import Any, NamedTuple

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.signals.paths import follow, time_of
from streamreach.guard.verify.footprints import Footprint
from streamreach.monitor.sample import points_of, vector
from streamreach.sets.rounding import Floats

FRAMES = 1000  # most that are kept
RAYS = 20_000  # most in one scan


class Scan(NamedTuple):
    points: Floats  # each in the body's frame as it was when the point was measured
    t: float | None  # of the first, on the states' clock
    delays: Floats  # of each after that


def _placement(transform: Any) -> Floats:
    """The 4 x 4 matrix of a geometry_msgs Transform."""
    shift, turn, matrix = transform.translation, transform.rotation, np.eye(4)
    x, y, z, w = quaternion = np.array([turn.x, turn.y, turn.z, turn.w])
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    with np.errstate(all="ignore"):  # what is not finite is refused where it is used
        matrix[:3, :3] += 2 * (w * cross + cross @ cross) / (quaternion @ quaternion)
    matrix[:3, 3] = shift.x, shift.y, shift.z
    return matrix


class Frames:
    """The newest transform of each frame in TF."""

    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Any]] = {}  # by frame: its parent, and its place in that

    def add(self, message: Any) -> None:
        """A TFMessage, or one TransformStamped."""
        for own in getattr(message, "transforms", [message]):
            if (frame := own.child_frame_id.lstrip("/")) in self._links or len(self._links) < FRAMES:
                self._links[frame] = own.header.frame_id.lstrip("/"), own.transform

    def _ancestors(self, frame: str) -> dict[str, Floats]:
        """The frame's place in itself, in its parent, and so on."""
        places = {frame: np.eye(4)}
        while (link := self._links.get(frame)) and link[0] not in places:
            places[link[0]], frame = _placement(link[1]) @ places[frame], link[0]
        return places

    def mount(self, scanner: str, body: str) -> Floats:
        """The scanner's place in the body's frame. Raises MessageError."""
        ours, theirs = self._ancestors(scanner.lstrip("/")), self._ancestors(body.lstrip("/"))
        for frame in (own for own in ours if own in theirs):
            if np.isfinite([ours[frame], theirs[frame]]).all():
                return np.linalg.solve(theirs[frame], ours[frame])
            break
        raise MessageError(f"TF does not lead from the scanner's frame {scanner!r} to the body's, {body!r}")


def _of_rays(message: Any, mount: Floats, footprint: Footprint) -> tuple[Floats, Floats]:
    """As REP 117 says: +Inf met nothing, -Inf is too near to measure, NaN and what is out of range are discarded.

    Where range_min reaches beyond the footprint, an obstacle could come too near to be seen. So each point on such a
    ray counts a second time, nearer by that much.
    """
    names = ("angle_min", "angle_increment", "time_increment", "range_min")
    first, increment, pace, least = (vector(name, getattr(message, name), 1)[0] for name in names)
    try:
        ranges, most = np.array(message.ranges, float), float(message.range_max)
    except (TypeError, ValueError):
        raise MessageError("its ranges are not plain numbers; give a LaserScan") from None
    if len(ranges) > RAYS:
        raise MessageError(f"it has {len(ranges):,} rays, over the limit of {RAYS:,}")
    if not most > least:
        raise MessageError(f"its range_max, {most:g}, is not above its range_min, {least:g}")
    near, measured = ranges == -np.inf, (ranges >= least) & (ranges > 0) & (ranges <= most) & (ranges < np.inf)
    if not (measured | np.isinf(ranges)).any():
        raise MessageError("none of its rays has a reading")
    rays = np.flatnonzero(near | measured)
    angles, ranges = first + increment * rays, np.where(near, least, ranges)[rays]
    origin, directions = mount[:2, 3], np.column_stack([np.cos(angles), np.sin(angles)]) @ mount[:2, :2].T
    unseen = least - footprint.depth(origin, directions)
    twice = np.flatnonzero(unseen > 0)
    ranges, both = np.r_[ranges, (ranges - unseen)[twice]], np.r_[np.arange(len(rays)), twice]
    return origin + ranges[:, None] * directions[both], pace * rays[both]


def scan_of(message: Any, frames: Frames, body: str, footprint: Footprint) -> Scan:
    """A LaserScan, or a map with `points` in the body's frame and perhaps a time `t`. Raises MessageError."""
    if isinstance(message, dict) and "points" in message:
        t, points = time_of(message.get("t")), points_of(message["points"], RAYS)
        return Scan(points, None if t is None else vector("t", t, 1)[0], np.zeros(len(points)))
    if not hasattr(message, "ranges"):
        raise MessageError("it is no LaserScan, and no map with points")
    points, delays = _of_rays(message, frames.mount(message.header.frame_id, body), footprint)
    return Scan(points, time_of(follow(message, ["header", "stamp"])) or None, delays)
