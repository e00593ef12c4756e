"""Whether a forecast keeps out of, or within, a region."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.reach.bends import Bent
from streamreach.reach.tube import Tube
from streamreach.sets.cpz import frozen
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import TINY, Floats, gamma
from streamreach.terms.angles import TURN

Sets = Callable[[], Tube | Bent] | None
COPIES = 100  # of a region with angles, whole turns apart, that one forecast is checked against


@leaf
def first_doubt(normals: Floats, offsets: Floats, keep_out: bool, box: Floats, first: int) -> int:
    """Return the first step from `first` on whose box is not proved safe; the number of steps if there is none."""
    n, side = box.shape[2], -1.0 if keep_out else 1.0
    for step in range(first, box.shape[1]):
        cleared = 0
        for face in range(len(offsets)):
            most, size = 0.0, 0.0
            for i in range(n):
                weight = side * normals[face, i]
                if weight != 0:
                    term = weight * box[1 if weight > 0 else 0, step, i]
                    most, size = most + term, size + abs(term)
            cleared += most + (gamma(n) * size + TINY) < side * offsets[face]
        if cleared < (1 if keep_out else len(offsets)):
            return step
    return box.shape[1]


@dataclass(frozen=True, eq=False)
class Region:
    name: str
    keep_out: bool
    polytope: Polytope
    budget: int  # cells for the sets of one forecast that the boxes leave in doubt
    arcs: dict[int, tuple[float, float]] = field(default_factory=dict)  # its extent along each angle that it names

    def first_risk(self, box: Floats, sets: Sets = None) -> int | None:
        """Return the first step, counted from one, at which the region may be violated; None if it is proved safe.

        Without `sets`, by the boxes alone.
        """
        if not self.arcs:
            step = self._doubt(self.polytope, box, sets, 0)
        elif self.keep_out:
            step = self._doubt_of_all_copies(box, sets)
        else:
            step = self._doubt_of_any_copy(box, sets)
        return step + 1 if step < box.shape[1] else None

    def _doubt(self, polytope: Polytope, box: Floats, sets: Sets, first: int) -> int:
        """The steps from the first in doubt on share the budget evenly, and each gets at least one cell."""
        step, cells = first - 1, 0
        while (step := first_doubt(polytope.A, polytope.b, self.keep_out, box, step + 1)) < box.shape[1]:
            if not (self.budget and sets and step < len(sets())):
                break
            if not sets().clears(
                step, polytope, self.keep_out, cells := cells or max(self.budget // (box.shape[1] - step), 1)
            ):
                break
        return step

    def copies(self, lo: Floats, hi: Floats) -> list[Polytope] | None:
        """Return the region turned by each number of whole turns that brings it near a box; None if
        there are too many.
        """
        spans = [
            ((lo[i] - last) / TURN - 0.01, (hi[i] - first) / TURN + 0.01) for i, (first, last) in self.arcs.items()
        ]
        if not math.prod(most - least + 1 for least, most in spans) < COPIES:
            return None
        normals, offsets, copies = self.polytope.A[:, list(self.arcs)], self.polytope.b, []
        for turns in product(*(range(math.ceil(least), math.floor(most) + 1) for least, most in spans)):
            shift = TURN * np.array(turns, float)
            error = gamma(len(shift) + 2) * (np.abs(normals) @ np.abs(shift) + np.abs(offsets)) * shift.any()
            copies.append(Polytope(self.polytope.A, offsets + normals @ shift + (error if self.keep_out else -error)))
        return copies

    def _doubt_of_all_copies(self, box: Floats, sets: Sets) -> int:
        """Steps too wide to count the copies that they meet are safe only by the faces that name no angle."""
        steps, plain = box.shape[1], ~self.polytope.A[:, list(self.arcs)].any(axis=1)
        while steps and (copies := self.copies(box[0, :steps].min(axis=0), box[1, :steps].max(axis=0))) is None:
            steps -= 1
        near = np.ascontiguousarray(box[:, :steps])
        first = min((self._doubt(copy, near, sets, 0) for copy in copies or ()), default=steps) if steps else 0
        if first < steps:
            return first
        return first_doubt(frozen(self.polytope.A[plain]), frozen(self.polytope.b[plain]), True, box, steps)

    def _doubt_of_any_copy(self, box: Floats, sets: Sets) -> int:
        step = 0
        while step < box.shape[1]:
            copies = self.copies(box[0, step], box[1, step]) or ()
            reached = max((self._doubt(copy, box, sets, step) for copy in copies), default=step)
            if reached == step:
                break
            step = reached
        return step
