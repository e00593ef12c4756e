"""Where a robot's scanners are mounted, as TF tells it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamreach.errors import MessageError
from streamreach.sets.rounding import Floats

FRAMES = 1000  # The most that are kept.


def tf_topics(scans: Iterable[str]) -> list[str]:
    """Return where the TF of these scanners may be: at the root, or in a namespace that holds one of them."""
    spaces = [""]
    for topic in scans:
        levels = topic.split("/")[:-1]
        spaces += ["/".join(levels[: count + 1]) for count in range(len(levels))]
    return [f"{space}/{name}" for space in dict.fromkeys(spaces) for name in ("tf_static", "tf")]


def _placement(transform: Any) -> Floats:
    """Return the 4 x 4 matrix of a geometry_msgs Transform."""
    shift, turn, matrix = transform.translation, transform.rotation, np.eye(4)
    x, y, z, w = quaternion = np.array([turn.x, turn.y, turn.z, turn.w])
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    with np.errstate(all="ignore"):  # What is not finite is refused where it is used.
        matrix[:3, :3] += 2 * (w * cross + cross @ cross) / (quaternion @ quaternion)
    matrix[:3, 3] = shift.x, shift.y, shift.z
    return matrix


class Frames:
    """The newest transform of each frame in TF."""

    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Any, int]] = {}  # By frame: its parent, its place there, and a depth.

    def add(self, message: Any, topic: str = "/tf") -> None:
        """Take a TFMessage, or one TransformStamped. A deeper namespace wins, as the root's may be another robot's."""
        depth = topic.count("/")
        for link in getattr(message, "transforms", [message]):
            frame = link.child_frame_id.lstrip("/")
            known = self._links.get(frame)
            if known[2] <= depth if known else len(self._links) < FRAMES:
                self._links[frame] = link.header.frame_id.lstrip("/"), link.transform, depth

    def _ancestors(self, frame: str) -> dict[str, Floats]:
        """Return the frame's place in itself, in its parent, and so on."""
        places = {frame: np.eye(4)}
        while (link := self._links.get(frame)) and link[0] not in places:
            places[link[0]], frame = _placement(link[1]) @ places[frame], link[0]
        return places

    def mount(self, scanner: str, body: str) -> Floats:
        """Return the scanner's place in the body's frame. Raises MessageError."""
        ours, theirs = self._ancestors(scanner.lstrip("/")), self._ancestors(body.lstrip("/"))
        common = next((frame for frame in ours if frame in theirs), None)
        if common is not None and np.isfinite([ours[common], theirs[common]]).all():
            return np.linalg.solve(theirs[common], ours[common])
        raise MessageError(f"TF does not lead from the scanner's frame {scanner!r} to the body's, {body!r}")
