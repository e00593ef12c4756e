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
    risks = [step for region in regions if (step := region.first_risk(box, tuple))]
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


def lifted(regions: Sequence[Region], states: int) -> tuple[list[Region], Floats]:
    """The regions over more axes, and the matrix from the states to those. Each slanted face gets an axis of its own.

    A box over these axes is as good as the set itself. Faces that name an angle stay, as whole turns move them.
    """
    slanted = [
        (np.count_nonzero(own.polytope.A, axis=1) > 1) & ~own.polytope.A[:, list(own.arcs)].any(axis=1)
        for own in regions
    ]
    lift = np.vstack([np.eye(states), *(own.polytope.A[faces] for own, faces in zip(regions, slanted, strict=True))])
    found, axis = [], states
    for region, faces in zip(regions, slanted, strict=True):
        normals = np.pad(region.polytope.A, ((0, 0), (0, len(lift) - states)))
        normals[faces], axis = np.eye(len(lift))[axis : axis + faces.sum()], axis + faces.sum()
        found.append(replace(region, polytope=Polytope(normals, region.polytope.b)))
    return found, lift
