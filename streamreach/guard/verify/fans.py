"""Which points a body can touch, if all that is known is how far it goes in each direction and how far it turns.

The turn stays between two angles, so the way of the body's origin lies in a fan. A point is clear if a line separates
it from the fan widened by the turned footprint. The test uses support functions, and holds between the steps too.
"""

import math

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.guard.verify.footprints import GRAIN
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask

PIECE = 0.15  # Radians. The footprint's turn is cut into pieces of this size, as each gets one convex hull.
RING = 24  # Normals that are tried all round, besides those of the footprint's faces and the fan's sides.


@leaf
def _nearest_cosine(angle: float, lo: float, hi: float) -> float:
    """Return the largest cosine of `angle` less any turn between `lo` and `hi`."""
    off = abs((angle - (lo + hi) / 2 + math.pi) % (2 * math.pi) - math.pi)
    return math.cos(max(off - (hi - lo) / 2, 0.0))


@leaf
def extent(ways: Floats, angle: float) -> float:
    """Return how far the origin can go along an angle. `ways` are forward, back, left, right, and the two turns."""
    total = 0.0
    for row, heading in enumerate((0.0, math.pi, math.pi / 2, -math.pi / 2)):
        if ways[row] > 0:
            total += ways[row] * max(_nearest_cosine(angle - heading, -ways[5], ways[4]), 0.0)
    return total


@kernel
def threatened(outline: Floats, radius: float, ways: Floats, points: Floats, one_is_enough: bool) -> Mask:
    """Return which points are not proved to be clear. The body is its outline, widened by the radius.

    `outline` has a row for each corner: its distance, its angle, and the angle of the normal of a face. A round body
    has none.
    """
    found, reach = np.zeros(len(points), np.bool_), radius + GRAIN + (outline[:, 0].max() if len(outline) else 0.0)
    if not ways.sum() < np.inf:
        return ~found
    far = reach + ways[:4].sum()  # A turn can bring the ways of two axes into line.
    near = np.flatnonzero(points[:, 0] ** 2 + points[:, 1] ** 2 <= far * far)
    if len(near) == 0:
        return found
    span = min(ways[4] + ways[5], 2 * math.pi)
    pieces, faces = int(span / PIECE) + 1 if len(outline) else 1, len(outline)
    lines = np.empty((2 * faces + 8 + RING, 3))
    for piece in range(pieces):
        lo, hi = span * piece / pieces - ways[5], span * (piece + 1) / pieces - ways[5]
        for line in range(len(lines)):
            if line < 2 * faces:
                angle = outline[line // 2, 2] + (hi if line % 2 else lo)
            elif line < 2 * faces + 8:
                angle = (line // 2) * math.pi / 2 + (ways[4] if line % 2 else -ways[5])
            else:
                angle = (lo + hi) / 2 + (line - 2 * faces - 8) * 2 * math.pi / RING
            support = -np.inf if faces else 0.0
            for corner in range(faces):
                support = max(support, outline[corner, 0] * _nearest_cosine(angle - outline[corner, 1], lo, hi))
            lines[line, 0], lines[line, 1] = math.cos(angle), math.sin(angle)
            lines[line, 2] = support + radius + GRAIN + extent(ways, angle)
        for at in near:
            forward, left, clear = points[at, 0], points[at, 1], found[at]
            for line in range(len(lines)):
                clear = clear or lines[line, 0] * forward + lines[line, 1] * left > lines[line, 2]
                if clear:
                    break
            if not clear and math.hypot(forward, left) <= reach + extent(ways, math.atan2(left, forward)):
                found[at] = True
                if one_is_enough:
                    return found
    return found
