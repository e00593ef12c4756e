"""What one scanner tells of the obstacles: its newest scan, and the near points that it can no longer see. No I/O.

- Drivers differ in the order of their rays, and in the moment that they stamp. So a point counts wherever it can be if
  it was measured within one sweep of the stamp.
- A near point is remembered until its ray has a reading again. Within the blind radius that may be for ever, and
  elsewhere it is for a second.
- A scanner is frozen, or covered in a sector, when blindness.py says so. A sector stays so until it has readings again.
"""

import math

import numpy as np
from scipy import ndimage

from streamreach.formats.signals.scans import Rays, Scan
from streamreach.guard.verify.footprints import Footprint
from streamreach.monitor.sections import Body
from streamreach.runtime import blindness
from streamreach.runtime.odometry import Odometry
from streamreach.sets.rounding import Floats, Ints

BLIND_RADIUS = 0.25  # Metres. No common scanner is blind further out, whatever its driver says.
SLOWEST_SWEEP = 0.2  # Seconds that a sweep is taken to last at most, where its driver says less.
NEAR, MEMORY = 0.5, 1.0  # Metres beyond the body's circle within which points are remembered, and for how many seconds.
ASTRAY = math.radians(3)  # How far a remembered point in the blind radius may lie from its true direction.
DEEP = 0.1  # Metres within the footprint. Nothing can stay there, so a point there was a passing thing, such as a hand.
CELL, REMEMBERED = 0.01, 4000  # Metres within which two remembered points are one, and the most that are kept.
SPACING, COPIES = 0.04, 12  # Metres between the places of a near point within a sweep, and the most such places.


class Scanner:
    def __init__(self, body: Body, footprint: Footprint, odometry: Odometry) -> None:
        self._footprint, self._odometry = footprint, odometry
        self._blind = BLIND_RADIUS if body.blind_radius is None else body.blind_radius
        self._detects_cover = body.detect_cover is not False
        self._scan, self._stamp, self._sweep = Scan(np.zeros((0, 2)), None), -math.inf, 0.0
        # Places are complex numbers in the odometry's frame.
        self._places = np.zeros(0, complex)  # What the rays met when these very ranges first came.
        self._memory, self._seen = np.zeros(0, complex), np.zeros(0)  # Near places, and when each was last seen.
        self._edges: list[tuple[Ints, Floats]] = []  # The rays beside silent sectors, and where they first ended.
        self._covered: list[Ints] = []
        self._repeated = self.frozen = self.has_read = False

    def take(self, scan: Scan, stamp: float) -> None:
        """Take a new scan, once the odometry of its time is known."""
        rays, before, interval = scan.rays, self._scan.rays, stamp - self._stamp
        self._scan, self._stamp = scan, stamp
        self._sweep = max(scan.sweep, min(abs(interval), SLOWEST_SWEEP)) if rays else 0.0
        if rays is None:
            self.has_read = True
            return
        self.has_read |= not np.isnan(rays.ranges).all()
        self._repeated = before is not None and np.array_equal(rays.ranges, before.ranges, equal_nan=True)
        earlier = self._odometry.to_body(self._places, stamp)
        self.frozen = self._repeated and (self.frozen or blindness.is_frozen(rays, earlier))
        met = rays.origin + rays.ranges[rays.met, None] * rays.directions[rays.met]
        places = self._odometry.to_world(met, np.array([stamp]))[0]
        if self._detects_cover:
            self._look_for_cover(rays, earlier if abs(interval) <= MEMORY else earlier[:0])
        self._remember(rays, places[np.hypot(*met.T) < self._footprint.reach + NEAR])
        self._places = self._places if self._repeated else places

    def _look_for_cover(self, rays: Rays, earlier: Floats) -> None:
        count, stuck, edges_now = len(rays.ranges), math.ceil(blindness.STUCK / (abs(rays.increment) or 1)), []
        found = blindness.vanished(rays, earlier)
        for sector, edges in blindness.cut_off(rays):
            ends = rays.origin + rays.ranges[edges, None] * rays.directions[edges]
            same = (old for old in self._edges if len(old[0]) == len(edges) and np.abs(old[0] - edges).max() <= stuck)
            first = next(same, (edges, self._odometry.to_world(ends, np.array([self._stamp]))[0]))
            edges_now.append(first)
            if blindness.have_stuck(rays, edges, self._odometry.to_body(first[1], self._stamp)):
                found.append(sector)
        for sector in self._covered:
            sector = sector[sector < count]
            is_back = not len(sector) or rays.met[sector].mean() > blindness.BACK
            if not (is_back or any(np.isin(sector, other).any() for other in found)):
                found.append(sector)
        self._edges, self._covered = edges_now, found

    def _remember(self, rays: Rays, near: Floats) -> None:
        remembered, faces = self._odometry.to_body(self._memory, self._stamp), self._footprint.faces
        at, distances = rays.towards(remembered)
        hidden = (distances < self._blind) & (remembered @ faces[:, :2].T > faces[:, 2] - DEEP).any(axis=1)
        beside = math.ceil(ASTRAY / max(abs(rays.increment), 1e-3))
        silent = ~ndimage.minimum_filter1d(rays.met, 2 * beside + 1, mode="wrap")
        recent = np.abs(self._stamp - self._seen) < MEMORY
        kept = np.where(hidden, (at < 0) | silent[at], ((at < 0) | ~rays.met[at]) & recent)
        places = np.r_[self._memory[kept], near]
        seen = np.r_[np.where(hidden, self._stamp, self._seen)[kept], np.full(len(near), self._stamp)]
        distinct = np.sort(np.unique(np.round(places / CELL), return_index=True)[1])[-REMEMBERED:]
        self._memory, self._seen = places[distinct], seen[distinct]

    def covers(self, direction: complex) -> bool:
        """Return whether this direction of motion leads into a covered sector. With all covered, any direction does."""
        rays = self._scan.rays
        if rays is None or not self._covered:
            return False
        sectors = np.concatenate(self._covered)
        if len(sectors) > 0.9 * len(rays.ranges):
            return True
        ahead = (rays.directions[sectors] @ [1, 1j] * direction.conjugate()).real
        return bool((ahead > abs(direction) * math.cos(blindness.WIDE / 2)).any())

    def points(self, t: float, latest: float) -> tuple[Floats, bool]:
        """Return the obstacles as seen from the body at this time, and whether the scan has one within the footprint.

        No ray was measured after `latest`.
        """
        odometry, scan, stamp = self._odometry, self._scan, self._stamp
        stated = odometry.to_body(odometry.to_world(scan.points, np.array([stamp])), t)
        found = [stated, odometry.to_body(self._memory, t)]
        # The way from the sample to a later scan is only a guess. It may be nil, as the body may have braked.
        ends = np.array([min(stamp - self._sweep, t), np.clip(latest, stamp, stamp + self._sweep)])
        places, headings = odometry.at(np.linspace(ends[0], ends[1], 5))
        way = np.abs(np.diff(places)).sum() + np.abs(np.diff(headings)).sum() * (self._footprint.reach + NEAR)
        if way > CELL / 10:
            times = np.linspace(ends[0], ends[1], min(int(way / SPACING) + 2, COPIES))
            copies = odometry.to_body(odometry.to_world(scan.points, times), t)
            near = np.flatnonzero(np.hypot(*copies.T) <= self._footprint.reach)
            found.append(np.delete(copies, near[self._footprint.holds(copies[near])], axis=0))  # It has hit nothing.
        if self._repeated:  # The scanner may have frozen when these ranges first came.
            found.append(odometry.to_body(self._places, t))
        return np.concatenate(found), bool(self._footprint.holds(stated).any())
