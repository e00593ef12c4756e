"""The process noise, in coordinates where it is a box.

With w = mix @ v and Theta = mix @ Phi, a transition bounds each row of Phi by itself. The columns of `mix` are
independent generators of the noise, filled up with unit vectors; those directions carry no noise at all.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice
from typing import Self

import numpy as np

from streamreach.errors import ConfigError, EmptySetError
from streamreach.sets import algebra
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats, add_up, dominate, gamma, inverse_defect

FACES = 64  # most faces of the noise beyond those of its box
DEPENDENT = 1e-3  # nearer than this to the others, a generator is left out of `mix`, whose condition magnifies rounding


def _independent_columns(columns: Floats, preferred: int) -> list[int]:
    """Return a basis among the columns by pivoted Gram-Schmidt, taken from the first `preferred` for as long as they
    last.
    """
    rest, chosen = columns.copy(), []
    lengths = np.linalg.norm(columns, axis=0)
    for _ in range(len(columns)):
        left = np.linalg.norm(rest, axis=0)
        left[left <= DEPENDENT * lengths] = 0
        best = int(left[:preferred].argmax() if left[:preferred].any() else left.argmax())
        chosen.append(best)
        rest -= np.outer(rest[:, best], rest[:, best] @ rest) / left[best] ** 2
    return chosen


def coordinates(generators: Floats) -> tuple[Floats, Floats, Floats]:
    """Return `mix`; the generators' extent along its columns if they are among them, or else NaN; and further face
    normals.
    """
    n, sizes = len(generators), np.abs(generators)
    if np.all(np.count_nonzero(generators, axis=0) <= 1):
        outward = np.where(np.count_nonzero(generators, axis=1) > 1, 1 + gamma(generators.shape[1]), 1)
        return np.eye(n), sizes.sum(axis=1) * outward, np.zeros((0, n))
    generators = generators[:, sizes.any(axis=0)]
    p, scale = generators.shape[1], np.where(sizes.any(axis=1), sizes.max(axis=1), 1)
    candidates = np.hstack([generators, np.diag(scale)])
    chosen = _independent_columns(candidates / scale[:, None], p)
    mix, rank = np.ascontiguousarray(candidates[:, chosen]), sum(column < p for column in chosen)
    if rank == p:
        return mix, (np.arange(n) < rank).astype(float), np.zeros((0, n))
    inner = np.linalg.solve(mix, generators)[:rank]
    inner = inner[:, np.argsort(-np.linalg.norm(inner, axis=0), kind="stable")]
    normals = list(np.eye(rank))
    for spanning in islice(combinations(inner.T, rank - 1), 8 * FACES if rank > 1 else 0):
        _, values, vectors = np.linalg.svd(np.array(spanning))
        if values[-1] > DEPENDENT * values[0] and np.abs(np.array(normals) @ vectors[-1]).max() < 1 - 1e-12:
            normals.append(vectors[-1])
    return mix, np.full(n, np.nan), np.pad(np.array(normals)[rank : rank + FACES], ((0, 0), (0, n - rank)))


def face_ranges(region: CPZ, directions: Floats) -> Floats:
    """Guaranteed bounds (2, faces) on directions @ x over a set."""
    values, error = algebra.image(region._body.points, directions)
    lo, hi = CPZ._of(region._body._replace(points=values)).bounds()
    return np.array([-add_up(-lo, error), add_up(hi, error)])


@dataclass(frozen=True, eq=False)
class Noise:
    """w = terms + mix @ v with |v| <= fresh. In particular, ranges[0] <= normals @ inverse(mix) @ w <= ranges[1]."""

    mix: Floats
    unmix: Floats  # close to the inverse of mix
    unmix_size: Floats  # bounds the true inverse entrywise, with room for rounding a product with mix
    unmix_error: Floats  # |computed unmix @ v - inverse(mix) @ v| <= unmix_error @ |v|
    normals: Floats  # the identity, then the other faces
    ranges: Floats
    terms: CPZ  # only the centre, unless the generators are dependent or the set is no zonotope
    fresh: Floats

    @classmethod
    def of(cls, region: CPZ, mixed: bool = True) -> Self:
        """Unless `mixed`, the coordinates are the states themselves, and all other faces come on top of that box."""
        n, body = region.dimension, region._body
        mix, extent, faces = coordinates(np.array(region.generators))
        if not mixed and (mix != np.eye(n)).any():
            faces = np.vstack([np.eye(n), faces]) @ np.linalg.inv(mix)
            faces = faces[np.count_nonzero(faces, axis=1) > 1]
            mix, extent, faces = np.eye(n), np.full(n, np.nan), faces / np.abs(faces).max(axis=1, keepdims=True)
        unmix = np.linalg.inv(mix)
        defect = inverse_defect(unmix, mix) if (mix != np.eye(n)).any() else np.zeros((n, n))
        size = dominate(np.abs(unmix), 2 * defect) if defect.any() else np.eye(n)
        if size is None:
            raise ConfigError("the noise generators are too nearly dependent to invert; enclose them in a simpler set")
        error, normals = defect @ size + gamma(2 * n) * np.abs(unmix), np.vstack([np.eye(n), faces])
        try:
            ranges = face_ranges(region, normals @ unmix)
        except EmptySetError:
            raise ConfigError("the noise set is empty: its constraints have no solution") from None
        slack = np.abs(normals) @ error @ np.abs(body.points.box()).max(axis=0)
        ranges = np.array([-add_up(-ranges[0], slack), add_up(ranges[1], slack)])
        plain = not body.constraints and np.all(body.points.degrees[1:] == 1) and np.isfinite(extent).all()
        terms, fresh = (CPZ(region.center), extent) if plain else (region, np.zeros(n))
        return cls(mix, unmix, size, error, normals, ranges, terms, fresh)

    def widened(self, extra: Floats) -> Self:
        """Return the noise plus a box of radius `extra` along the columns of `mix`."""
        more = np.abs(self.normals) @ extra * (1 + gamma(len(extra)))
        ranges = np.array([-add_up(-self.ranges[0], more), add_up(self.ranges[1], more)])
        return replace(self, ranges=ranges, fresh=add_up(self.fresh, extra))

    @cached_property
    def radius(self) -> list[float]:
        """Half the width of its box, for each state."""
        lo, hi = self.terms._body.points.box()
        return (0.5 * (hi - lo) + np.abs(self.mix) @ self.fresh).tolist()
