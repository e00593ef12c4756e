"""The regions, in the form in which the guard checks tubes against them. A tube is a box for each step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from streamreach.reach.safety import Region
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats, Ints

Risk = dict[str, Any]
"""What a wish would have endangered, as a command tells it."""


class HalfSpaces(NamedTuple):
    """Each row demands weights @ x[axes] <= offset, where x is the tube's point at one step."""

    weights: Floats
    axes: Ints
    offsets: Floats
    steps: Ints

    def picked(self, values: Floats) -> Floats:
        """Return each row's own entries from an array of the shape (steps, axes, ...)."""
        return values[self.steps[:, None], self.axes]

    def room(self, box: Floats) -> Floats:
        """Return by how much the tube keeps to each row."""
        worst = box[(self.weights > 0).view(np.int8), self.steps[:, None], self.axes]
        return self.offsets - (self.weights * worst).sum(axis=1)

    def distances(self, box: Floats) -> Floats:
        return self.room(box) / np.sqrt((self.weights**2).sum(axis=1) + 1e-300)


def _clearances(normals: Floats, offsets: Floats, box: Floats) -> Floats:
    """Return by how much each box keeps to normal @ x <= offset, with the shape (steps, faces)."""
    return offsets - (box[1] @ np.maximum(normals, 0).T + box[0] @ np.minimum(normals, 0).T)


def _offsets_near(region: Region, box: Floats) -> list[Floats]:
    """Return the offsets of each copy of the region that matters. A region with angles repeats every whole turn."""
    if not region.arcs:
        return [region.polytope.b]
    copies = region.copies(box[0].min(axis=0) - np.pi, box[1].max(axis=0) + np.pi) or [region.polytope]
    if not region.keep_out:
        copies = [max(copies, key=lambda copy: _clearances(copy.A, copy.b, box[:, :1]).min())]
    return [copy.b for copy in copies]


def _on(axes: Ints | None, box: Floats) -> Floats:
    return np.ascontiguousarray(box if axes is None else box[:, :, axes])


class Limits:
    def __init__(self, regions: Sequence[Region], axes: Sequence[Ints | None] | None = None) -> None:
        """Each region is stated over its own `axes` of a tube, or over all of them. That keeps the cost linear."""
        self.regions, self._axes = regions, axes or [None] * len(regions)

    @classmethod
    def lifted(cls, regions: Sequence[Region], states: int, spare: int = 0) -> tuple[Self, Floats]:
        """Give each slanted face an axis of its own, so that a box over all axes is as good as the set itself.

        Also return the matrix from the states to those axes, whose last `spare` rows are zero. Faces that name an
        angle stay as they are, since whole turns move them.
        """
        rows, found, axes, count = [np.eye(states)], [], [], states
        for region in regions:
            normals = region.polytope.A
            slanted = (np.count_nonzero(normals, axis=1) > 1) & ~normals[:, list(region.arcs)].any(axis=1)
            added = int(slanted.sum())
            rows.append(normals[slanted])
            normals = np.pad(normals, ((0, 0), (0, added)))
            normals[slanted] = np.eye(added, states + added, k=states)
            found.append(replace(region, polytope=Polytope(normals, region.polytope.b)))
            axes.append(np.r_[:states, count : count + added])
            count += added
        return cls(found, axes if count + spare > states else None), np.vstack([*rows, np.zeros((spare, states))])

    def drawn_in(self, distances: Sequence[Floats]) -> "Limits":
        """Return these limits with each face moved so far towards its safe side."""
        regions = [
            replace(region, polytope=Polytope(region.polytope.A, region.polytope.b + (by if region.keep_out else -by)))
            for region, by in zip(self.regions, distances, strict=True)
        ]
        return Limits(regions, self._axes)

    @cached_property
    def _faces(self) -> list[tuple[Floats, Ints]]:
        """For each region, the weights of its faces that are not zero and their axes, padded to one length."""
        longest = max(np.count_nonzero(region.polytope.A, axis=1).max(initial=1) for region in self.regions)
        faces = []
        for region, axes in zip(self.regions, self._axes, strict=True):
            columns = np.argsort(region.polytope.A == 0, axis=1, kind="stable")[:, :longest]
            weights = np.take_along_axis(region.polytope.A, columns, axis=1)
            faces.append((weights, columns if axes is None else axes[columns]))
        return faces

    def _half_spaces_of(self, at: int, box: Floats, guide: Floats) -> list[HalfSpaces]:
        region, (weights, axes), steps = self.regions[at], self._faces[at], np.arange(box.shape[1])
        normals, parts = region.polytope.A, []
        for offsets in _offsets_near(region, _on(self._axes[at], box) if region.arcs else box):
            if region.keep_out:
                lengths = np.sqrt((normals**2).sum(axis=1)) + 1e-300
                gaps = _clearances(-normals, -offsets, _on(self._axes[at], guide)) / lengths
                faces = gaps.argmax(axis=1).take(steps, mode="clip")
                parts.append(HalfSpaces(-weights[faces], axes[faces], -offsets[faces], steps))
            else:
                when, faces = np.divmod(np.arange(len(steps) * len(offsets)), len(offsets))
                parts.append(HalfSpaces(weights[faces], axes[faces], offsets[faces], when))
        return parts

    def half_spaces(self, box: Floats, guide: Floats) -> HalfSpaces:
        """Return convex constraints that keep a tube like this one safe.

        To keep out of a region, each step stays behind the face that the `guide` tube clears best. The guide's last
        box stands for later steps.
        """
        parts = [part for at in range(len(self.regions)) for part in self._half_spaces_of(at, box, guide)]
        if not parts:
            return HalfSpaces(np.zeros((0, 1)), np.zeros((0, 1), int), np.zeros(0), np.zeros(0, int))
        return parts[0] if len(parts) == 1 else HalfSpaces._make(map(np.concatenate, zip(*parts, strict=True)))

    def _first_risks(self, box: Floats) -> list[int]:
        """Return for each region the first step, counted from one, that is not proved safe; or else one too many."""
        pairs = zip(self.regions, self._axes, strict=True)
        return [region.first_risk(_on(axes, box)) or box.shape[1] + 1 for region, axes in pairs]

    def safe_steps(self, box: Floats) -> int:
        """Return how many of these boxes, from the first on, are proved to violate no region."""
        steps = box.shape[1]
        for region, axes in zip(self.regions, self._axes, strict=True):
            risk = region.first_risk(_on(axes, box))
            steps = min(steps, risk - 1) if risk else steps
        return int(steps)

    def risk(self, box: Floats) -> Risk | None:
        """Name the region that the tube may violate first, with the step; or else the one that it comes nearest."""
        if not self.regions or not box.shape[1]:
            return None
        steps = self._first_risks(box)
        if min(steps) <= box.shape[1]:
            return {"region": self.regions[steps.index(min(steps))].name, "step": min(steps)}
        gaps = [
            min(
                (part.distances(box).min(initial=np.inf) for part in self._half_spaces_of(at, box, box)), default=np.inf
            )
            for at in range(len(self.regions) if len(self.regions) > 1 else 0)
        ]
        return {"region": self.regions[int(np.argmin(gaps or [0]))].name}

    def violated_by(self, x: Floats, errors: Floats) -> bool:
        """Return whether a state violates a region for certain, whatever the errors of these readings."""
        if self.safe_steps(np.array([[x], [x]])):
            return False
        box = x + np.array([[[-1.0]], [[1.0]]]) * (errors + 1e-12 * (1 + np.abs(x)))
        return any(
            (_clearances(region.polytope.A, offsets, box) > 0).all()
            if region.keep_out
            else (_clearances(-region.polytope.A, -offsets, box) > 0).any()
            for region in self.regions
            for offsets in _offsets_near(region, box)
        )


def _across(region: Region) -> Floats:
    """Return each face's distance to its opposite in the units of its normal, or infinity."""
    normals, offsets = region.polytope.A, region.polytope.b
    opposite = (normals[:, None] == -normals).all(axis=2)
    return offsets + np.where(opposite, offsets, np.inf).min(axis=1)


def _along(region: Region, spans: Floats) -> Floats:
    return (np.abs(region.polytope.A) * np.where(region.polytope.A != 0, spans, 0)).sum(axis=1)


def widths_of(region: Region, spans: Floats) -> Floats:
    """Return the room at each face: half the distance to its opposite, or else the states' `spans` along it."""
    across = np.full(len(region.polytope.b), np.inf) if region.keep_out else _across(region) / 2
    return np.where(np.isfinite(across), across, _along(region, spans))


def standoffs(region: Region, spans: Floats, share: float) -> Floats:
    """Return for each face a share of the region's extent, or of the states' spans along it if those are less."""
    reach = np.minimum(_across(region), _along(region, spans))
    return share * np.where(np.isfinite(reach), reach, 0)
