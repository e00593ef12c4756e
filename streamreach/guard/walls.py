"""Regions as the search sees them: half-spaces, each for one step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamreach.reach.safety import Region
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats, Ints


class Walls(NamedTuple):
    """normal @ x <= offset, each for the states of one step."""

    normals: Floats
    offsets: Floats
    steps: Ints

    def room(self, box: Floats) -> Floats:
        lo, hi = box[:, self.steps]
        return self.offsets - (self.normals * np.where(self.normals > 0, hi, lo)).sum(axis=1)


def _clearances(normals: Floats, offsets: Floats, box: Floats) -> Floats:
    """(steps, faces): by how much each box keeps to normal @ x <= offset."""
    return offsets - (box[1] @ np.maximum(normals, 0).T + box[0] @ np.minimum(normals, 0).T)


def _copies(region: Region, box: Floats) -> list[tuple[Floats, Floats]]:
    if not region.arcs:
        return [(region.polytope.A, region.polytope.b)]
    copies = region.copies(box[0].min(axis=0) - np.pi, box[1].max(axis=0) + np.pi) or [region.polytope]
    if not region.keep_out:
        copies = [max(copies, key=lambda own: _clearances(own.A, own.b, box[:, :1]).min())]
    return [(own.A, own.b) for own in copies]


def walls_of(regions: Sequence[Region], box: Floats, guide: Floats) -> Walls:
    """To keep out of a region, each step keeps behind one face: the one that the `guide` boxes clear best.

    The last of those stands for later steps.
    """
    steps = np.arange(box.shape[1])
    parts = [Walls(np.zeros((0, box.shape[2])), np.zeros(0), steps[:0])] * (not regions)
    for region in regions:
        for normals, offsets in _copies(region, box):
            if region.keep_out:
                lengths = np.sqrt((normals**2).sum(axis=1)) + 1e-300
                faces = (_clearances(-normals, -offsets, guide) / lengths).argmax(axis=1).take(steps, mode="clip")
                parts.append(Walls(-normals[faces], -offsets[faces], steps))
            else:
                when, faces = np.divmod(np.arange(len(steps) * len(offsets)), len(offsets))
                parts.append(Walls(normals[faces], offsets[faces], when))
    return parts[0] if len(parts) == 1 else Walls._make(map(np.concatenate, zip(*parts, strict=True)))


def safe_steps(regions: Sequence[Region], box: Floats) -> int:
    """How many of these boxes, from the first on, are proved to violate no region."""
    risks = [step for region in regions if (step := region.first_risk(box))]
    return min(risks) - 1 if risks else box.shape[1]


def is_outside(regions: Sequence[Region], x: Floats, errors: Floats) -> bool:
    """Whether a state violates a region for certain, whatever the errors of these readings."""
    if safe_steps(regions, np.array([[x], [x]])):
        return False
    box = x + np.array([[[-1.0]], [[1.0]]]) * (errors + 1e-12 * (1 + np.abs(x)))
    return any(
        (_clearances(normals, offsets, box) > 0).all()
        if own.keep_out
        else (_clearances(-normals, -offsets, box) > 0).any()
        for own in regions
        for normals, offsets in _copies(own, box)
    )


def _across(region: Region) -> Floats:
    """For each face, the distance to its opposite in the units of its normal, or infinity."""
    normals, offsets = region.polytope.A, region.polytope.b
    opposite = (normals[:, None] == -normals).all(axis=2)
    return offsets + np.where(opposite, offsets, np.inf).min(axis=1)


def widths_of(region: Region, spans: Floats) -> Floats:
    """For each face, how much room there is to use: half that to its opposite, or else the states' `spans` along it."""
    across = np.full(len(region.polytope.b), np.inf) if region.keep_out else _across(region) / 2
    return np.where(np.isfinite(across), across, _along(region, spans))


def _along(region: Region, spans: Floats) -> Floats:
    return (np.abs(region.polytope.A) * np.where(region.polytope.A != 0, spans, 0)).sum(axis=1)


def standoffs(region: Region, spans: Floats, share: float) -> Floats:
    """For each face, a share of the region's extent, or of the states' spans along it if those are less."""
    reach = np.minimum(_across(region), _along(region, spans))
    return share * np.where(np.isfinite(reach), reach, 0)


def drawn_in(region: Region, by: Floats) -> Region:
    """With each face moved that far towards the safe side."""
    return replace(region, polytope=Polytope(region.polytope.A, region.polytope.b + (by if region.keep_out else -by)))


def lifted(regions: Sequence[Region], states: int, spare: int = 0) -> tuple[list[Region], Floats]:
    """The regions over more axes, and the matrix from the states to those. Each slanted face gets an axis of its own.

    A box over these axes is as good as the set itself. Faces that name an angle stay, as whole turns move them.
    The last `spare` axes are zero.
    """
    slanted = [
        (np.count_nonzero(own.polytope.A, axis=1) > 1) & ~own.polytope.A[:, list(own.arcs)].any(axis=1)
        for own in regions
    ]
    lift = np.vstack([np.eye(states), *(own.polytope.A[faces] for own, faces in zip(regions, slanted, strict=True))])
    lift = np.vstack([lift, np.zeros((spare, states))])
    found, axis = [], states
    for region, faces in zip(regions, slanted, strict=True):
        normals = np.pad(region.polytope.A, ((0, 0), (0, len(lift) - states)))
        normals[faces], axis = np.eye(len(lift))[axis : axis + faces.sum()], axis + faces.sum()
        found.append(replace(region, polytope=Polytope(normals, region.polytope.b)))
    return found, lift
