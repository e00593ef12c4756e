"""Tell a scanner that is frozen or covered from one that looks into open space. No I/O.

Many drivers write the same for a ray that meets nothing and for one that fails. So silence alone proves nothing, and
these tests look for what open space cannot do. They are precautions, and no part of the proof.
"""

import math

import numpy as np
from scipy import ndimage

from streamreach.formats.signals.scans import Rays
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Mask

WIDE = math.radians(45)  # The least width of a sector that can count as covered.
FAR = 0.8  # Of range_max. A surface further off than this may fade out at any time.
MOVED = 0.15  # Metres by which a frozen scan's points must have come out of place.
OUT_OF_PLACE = 0.05  # The share of the points that must.
PARALLAX = math.radians(8)  # By how much the edge of a real surface would have shifted, before it counts as stuck.
STUCK = math.radians(2)  # An edge that has shifted by less has stayed.
RIM = math.radians(6)  # Of the surface beside an edge, which tells at what angle the rays meet it.
STEEP = 1.0  # The tangent of the angle of incidence beyond which a surface may fade out by itself.
BACK = 0.25  # The share of a covered sector's rays that must have readings again.


def is_frozen(rays: Rays, first_seen: Floats) -> bool:
    """Return whether a repeated scan is at odds with the motion. `first_seen` are its points, moved by the odometry.

    In a simulator without noise, a corridor does look the same from everywhere, and so does a constant range.
    """
    if len(np.unique(rays.ranges[rays.met])) < 2:
        return False
    at, distances = rays.towards(first_seen)
    around = rays.ranges[(at[:, None] + np.arange(-1, 2)) % len(rays.ranges)]
    least, most = np.fmin.reduce(around, axis=1), np.fmax.reduce(around, axis=1)
    misplaced = (
        (at >= 0) & (distances < FAR * rays.longest) & ~((least - MOVED < distances) & (distances < most + MOVED))
    )
    return bool(misplaced.mean() > OUT_OF_PLACE)


def _sectors(rays: Rays, silent: Mask) -> list[Ints]:
    """Return the wide runs of silent rays. A lone reading within one is taken for noise."""
    mode = "wrap" if rays.is_round else "nearest"
    silent = ndimage.median_filter(silent.astype(np.int8), 3, mode=mode) > 0
    labels, count = ndimage.label(silent)
    wide = np.flatnonzero(np.bincount(labels)[1:] * abs(rays.increment) >= WIDE / 2) + 1
    joined = rays.is_round and count > 1 and silent[0] and silent[-1]
    runs = [np.flatnonzero(labels == label) for label in wide if not (joined and label in (1, count))]
    runs += [np.r_[np.flatnonzero(labels == count), np.flatnonzero(labels == 1)]] if joined else []
    return [run for run in runs if len(run) * abs(rays.increment) >= WIDE]


def vanished(rays: Rays, before: Floats) -> list[Ints]:
    """Return the sectors in which a wide surface has gone since the last scan, whose points are `before`."""
    at, distances = rays.towards(before)
    expected = np.zeros(len(rays.ranges), bool)
    expected[at[(at >= 0) & (distances < FAR * rays.longest)]] = True
    found = []
    for run in _sectors(rays, ~rays.met):
        lost = np.flatnonzero(expected[run])
        if len(lost) * abs(rays.increment) >= WIDE:
            found.append(run)
    return found


def cut_off(rays: Rays) -> list[tuple[Ints, Ints]]:
    """Return the sectors without readings at whose edges near surfaces end abruptly, each with those edges' rays."""
    count, found, rim = len(rays.ranges), [], max(round(RIM / (abs(rays.increment) or 1)), 2)
    for run in _sectors(rays, ~rays.met):
        edges = np.array([run[0] - 1, run[-1] + 1])
        inside = np.ones(2, bool) if rays.is_round else (edges >= rim) & (edges < count - rim)
        edge, beside = (rays.ranges[(edges + depth * np.array([-1, 1])) % count][inside] for depth in (0, rim))
        with np.errstate(invalid="ignore"):  # A ray without a reading is on no face.
            faces = np.abs(edge - beside) < STEEP * rim * abs(rays.increment) * edge
        if faces.any() and (edge < FAR * rays.longest).all():
            found.append((run, edges[inside] % count))
    return found


def have_stuck(rays: Rays, edges: Ints, first_seen: Floats) -> bool:
    """Return whether edges have stayed on their rays, though the surfaces that first ended there have moved on."""
    shifts = (first_seen - rays.origin) @ [1, 1j] / (rays.directions[edges] @ [1, 1j])
    return bool((np.abs(np.angle(shifts)) > PARALLAX).all())
