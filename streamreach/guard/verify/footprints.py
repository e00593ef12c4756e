"""A body's outline, and how far its possible poses keep from some points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.errors import ConfigError
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask

SIDES = 24  # Of the polygon that stands for a round body where it is drawn.
GRAIN = 2e-4  # Metres. It covers the rounding here, and that of points on the wire.
NEAR = 0.1  # Metres beyond where the body may be, within which a point counts as near.


class Footprint(NamedTuple):
    """A convex polygon in the body's frame, or a circle about its origin."""

    faces: Floats  # rows (a, b, c) of a forward + b left <= c, with a normal of length one
    reach: float  # of its furthest corner, or its radius
    round: bool

    @classmethod
    def of(cls, corners: Sequence[Sequence[float]] | None, radius: float | None) -> "Footprint":
        """Return the convex hull of the corners, or a polygon about the circle."""
        if corners is None:
            assert radius is not None
            angles = np.arange(SIDES) * 2 * np.pi / SIDES
            faces = np.column_stack([np.cos(angles), np.sin(angles), np.full(SIDES, radius)])
            return cls(faces, float(radius), True)
        import shapely

        hull = shapely.MultiPoint(corners).convex_hull
        if hull.area == 0:
            raise ConfigError("body.footprint needs at least three corners that are not on one line")
        ring = np.array(shapely.geometry.polygon.orient(hull).exterior.coords)
        sides = np.diff(ring, axis=0)
        normals = sides[:, ::-1] * [1, -1] / np.hypot(*sides.T)[:, None]
        faces = np.column_stack([normals, (normals * ring[1:]).sum(axis=1)])
        return cls(faces, float(np.hypot(*ring.T).max()), False)

    def holds(self, points: Floats) -> Mask:
        if self.round:
            return np.hypot(*points.T) <= self.reach
        return np.asarray((points @ self.faces[:, :2].T <= self.faces[:, 2]).all(axis=1))

    def corners(self) -> Floats:
        pairs = np.stack([self.faces, np.roll(self.faces, -1, axis=0)], axis=1)
        return np.linalg.solve(pairs[..., :2], pairs[..., 2:])[..., 0]

    def depth(self, origin: Floats, directions: Floats) -> Floats:
        """Return how many times each direction leads from the origin to the outline; zero from outside."""
        room, pace = self.faces[:, 2] - self.faces[:, :2] @ origin, directions @ self.faces[:, :2].T
        return (np.maximum(room, 0) / np.maximum(pace, 1e-12)).min(axis=1) * (room >= 0).all()


@leaf
def _distance(first: float, second: float, cosine: float) -> float:
    """Return how far a point is from the corner of two faces, or else from the first.

    It lies `first` and `second` beyond them, and their normals have this cosine.
    """
    if first > cosine * second and second > cosine * first and max(first, second) > 0 and abs(cosine) < 1 - 1e-9:
        return math.sqrt(first * first + (second - cosine * first) ** 2 / (1 - cosine * cosine))
    return first


@kernel
def sweep(footprint: Footprint, poses: Floats, points: Floats, drifted: float, drift: float) -> tuple[int, Floats]:
    """Return how many poses, from the first on, are proved to touch no point, and the clearance of each one's middle.

    A clearance is the distance to the nearest point. It is negative for one within, and capped where none is near.

    `poses` (2, steps, 3) bound the way forward, the way left and the turn. Points may have `drifted` by the first,
    and move by `drift` in each step. A body that is turned by up to t more lies within reach t of itself, so a point is
    clear if it is that far beyond a face.
    """
    steps, faces, near, count = poses.shape[1], footprint.faces, np.empty_like(points), 0
    way, sight = 0.0, 0.0  # the furthest middle; and the largest clearance that is told, the same for all steps
    for step in range(steps):
        lo, hi = poses[0, step], poses[1, step]
        way = max(way, math.hypot(lo[0] + hi[0], lo[1] + hi[1]) / 2)
        sight = max(sight, math.hypot(hi[0] - lo[0], hi[1] - lo[1]) / 2 + drifted + drift * step + NEAR)
    far = way + footprint.reach + sight
    for at in range(len(points)):
        if not points[at, 0] ** 2 + points[at, 1] ** 2 > far * far:
            near[count, 0], near[count, 1], count = points[at, 0], points[at, 1], count + 1
    turned, safe, clearances = np.empty((len(faces), 4)), steps, np.empty(steps)
    for step in range(steps):
        lo, hi = poses[0, step], poses[1, step]
        forward, left, turn = (lo[0] + hi[0]) / 2, (lo[1] + hi[1]) / 2, (lo[2] + hi[2]) / 2
        moved = drifted + drift * step
        slack, last = footprint.reach * (hi[2] - lo[2]) / 2 + moved + GRAIN, sight
        for face in range(len(faces)):
            a = math.cos(turn) * faces[face, 0] - math.sin(turn) * faces[face, 1]
            b = math.sin(turn) * faces[face, 0] + math.cos(turn) * faces[face, 1]
            turned[face, 0], turned[face, 1], turned[face, 2] = a, b, faces[face, 2] + a * forward + b * left
            turned[face, 3] = (abs(a) * (hi[0] - lo[0]) + abs(b) * (hi[1] - lo[1])) / 2 + slack
        circle = footprint.reach + math.hypot(hi[0] - lo[0], hi[1] - lo[1]) / 2 + moved + GRAIN
        for at in range(count):
            squared = (near[at, 0] - forward) ** 2 + (near[at, 1] - left) ** 2
            if squared > (footprint.reach + sight) ** 2:
                continue
            clear = squared > circle * circle
            clearance = math.sqrt(squared) - footprint.reach if footprint.round else -np.inf
            before = turned[-1, 0] * near[at, 0] + turned[-1, 1] * near[at, 1] - turned[-1, 2]
            for face in range(0 if footprint.round else len(faces)):
                beyond = turned[face, 0] * near[at, 0] + turned[face, 1] * near[at, 1] - turned[face, 2]
                cosine = faces[face, 0] * faces[face - 1, 0] + faces[face, 1] * faces[face - 1, 1]
                clearance, clear = max(clearance, _distance(beyond, before, cosine)), clear or beyond > turned[face, 3]
                before = beyond
            last, safe = min(last, clearance), safe if clear else min(safe, step)
        clearances[step] = last
    return safe, clearances
