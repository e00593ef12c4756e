"""Polytopes given by inequalities: the regions that sets are asked about."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamreach.errors import SetError
from streamreach.sets.checks import numbers
from streamreach.sets.rounding import Floats


class Polytope:
    """{x : A x <= b}. It may be unbounded."""

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A = numbers("A", A, None, None)
        self.b = numbers("b", b, len(self.A))
        self.A.flags.writeable = self.b.flags.writeable = False

    @classmethod
    def box(cls, lo: ArrayLike, hi: ArrayLike) -> Self:
        """Return {x : lo <= x <= hi}. An infinite bound leaves that side open."""
        lo = numbers("lo", lo, None, infinite=True)
        hi = numbers("hi", hi, len(lo), infinite=True)
        if np.any((lo > hi) | (lo == np.inf) | (hi == -np.inf)):
            raise SetError("lo must not exceed hi")
        b = np.concatenate([hi, -lo])
        return cls(np.vstack([np.eye(len(lo)), -np.eye(len(lo))])[b < np.inf], b[b < np.inf])

    @property
    def dimension(self) -> int:
        return self.A.shape[1]

    def axis_bounds(self) -> Floats:
        """Return a box (lo, hi) around it, from those faces that bound one coordinate alone."""
        box = np.outer([-np.inf, np.inf], np.ones(self.dimension))
        for face in np.flatnonzero(np.count_nonzero(self.A, axis=1) == 1):
            axis = int(np.flatnonzero(self.A[face])[0])
            weight, side = abs(self.A[face, axis]), int(self.A[face, axis] > 0)
            bound = self.b[face] if weight == 1 else np.nextafter(self.b[face] / weight, np.inf)
            box[side, axis] = min(box[1, axis], bound) if side else max(box[0, axis], -bound)
        return box

    def __contains__(self, point: ArrayLike) -> bool:
        return bool(np.all(self.A @ numbers("the point", np.ravel(point), self.dimension) <= self.b))

    def __repr__(self) -> str:
        return f"Polytope(dimension={self.dimension}, inequalities={len(self.b)})"
