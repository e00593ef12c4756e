"""The arrays that hold one model set, and where each coefficient stands in them.

Row i of the model, in noise coordinates and on its own terms only, is Phi[i] = center[i] + delta[i] @ frame. The frame
whitens the regressors, so the set is round in delta. It is a product of polytopes, the blocks: one for each row, or one
for all rows together. Each has slabs and a box around them; either alone is a valid enclosure.
"""

from typing import NamedTuple

import numpy as np

from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.graph import Table

UNSET = 1 << 30
WIDE = 1e150  # a bound that says nothing
ROW = np.dtype(
    [
        ("size", np.int64),  # how many coefficients are to be learnt
        ("first", np.int64),  # the place of the first among those of all rows
        ("block", np.int64),
        ("offset", np.int64),  # the place of the first among the axes of its block
        ("axes", np.int64),  # of its block
        ("frame", np.int64),  # rows with the same terms and no facts share one
        ("carried", np.int64),  # 1 if the state itself is added, so that the row gives its change
    ]
)
NOTE = np.dtype(
    [
        ("block", np.int64),
        ("face", np.int64),  # of the noise; -1 for side information
        ("lo", np.float64),
        ("hi", np.float64),
        ("depth", np.float64),  # how deep it must cut to be kept; once kept, how deep it does
    ]
)
TALLY = np.dtype(
    [
        ("count", np.int64),  # of slabs
        ("sweep", np.int64),  # slabs left in the sweep for redundant ones
        ("cuts", np.int64),  # since that sweep began
    ]
)


class Inequalities(NamedTuple):
    """Each says lo <= normal @ Phi <= hi, of the coefficients in its block."""

    normals: Floats
    notes: Table
    sources: Floats  # the transition behind each; NaN where there is no single one


class Store(NamedTuple):
    """Arrays have room for the largest row or block, and are zero beyond a smaller one."""

    rows: Table
    center: Floats  # (n, size)
    frames: Floats  # (1 or n, size, size)
    triangles: Floats  # for each frame, the R factor of all regressors so far
    box: Floats  # (blocks, 2, axes)
    slabs: Floats  # (blocks, axes + 2, capacity), on delta and as certificates.py describes
    kept: Inequalities  # the same on Phi; slab f of a block is entry block * capacity + f
    tallies: Table
    spans: Floats  # (2, n, size): bounds on each entry of Phi, kept up only where there is sensor noise
    corners: Floats  # (blocks, 2 axes, axes): where the polytope touches each face of its box
    stale: Ints  # (blocks, 2 axes): for each face, the cuts since its corner was cut off; from UNSET if it has none

    def row_box(self, row: int) -> Floats:
        """Return a view of one row's box, with the shape (2, size)."""
        layout = self.rows[row]
        return self.box[layout["block"], :, layout["offset"] : layout["offset"] + layout["size"]]

    def frame(self, row: int) -> Floats:
        layout = self.rows[row]
        return self.frames[layout["frame"], : layout["size"], : layout["size"]]

    def _places(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Return each coefficient's row and place in `center`, and its block and axis."""
        row, place = np.nonzero(np.arange(self.center.shape[1]) < self.rows["size"][:, None])
        return row, place, self.rows["block"][row], self.rows["offset"][row] + place

    def by_block(self, values: Floats) -> Floats:
        """Return values shaped like `center`, laid along the axes of the blocks."""
        laid, (row, place, block, axis) = np.zeros((len(self.box), self.box.shape[2])), self._places()
        laid[block, axis] = values[row, place]
        return laid

    def by_row(self) -> Floats:
        """Return the two sides of the box, each shaped like `center`."""
        sides, (row, place, block, axis) = np.zeros((2, *self.center.shape)), self._places()
        sides[:, row, place] = self.box[block, :, axis].T
        return sides

    def coefficient_sizes(self) -> Floats:
        """Return an entrywise bound on |Phi|, up to rounding."""
        return np.abs(self.center) + (np.abs(self.by_row()).max(axis=0)[:, None] @ np.abs(self.frames))[:, 0]

    def entries(self, block: int) -> slice:
        """Return the entries of `kept` that are in use."""
        first = block * self.slabs.shape[2]
        return slice(first, first + int(self.tallies["count"][block]))

    def behind(self, block: int) -> Floats:
        """Return the transitions behind a polytope's slabs."""
        data = self.kept.sources[self.entries(block)]
        return np.unique(data[np.isfinite(data[:, 0])], axis=0)

    def reopen(self, block: int) -> None:
        """Drop a block's slabs, with all that was worked out from them but the box. Only so may models come back."""
        self.tallies[block] = 0
        self.stale[block, : 2 * self.rows["axes"][block]] = UNSET
        self.spans[:, self.rows["block"] == block] = [[[-WIDE]], [[WIDE]]]

    @property
    def settled(self) -> bool:
        return bool(self.stale.max(initial=0) < UNSET)


def no_inequalities(count: int, axes: int, width: int) -> Inequalities:
    return Inequalities(np.zeros((count, axes)), np.zeros(count, NOTE), np.full((count, width), np.nan))


def picked(inequalities: Inequalities, which: slice | Ints | Table) -> Inequalities:
    return Inequalities._make(array[which] for array in inequalities)


def blank(rows: Table, center: Floats, frames: Floats, capacity: int, width: int) -> Store:
    """Return a store without slabs, whose box is still to be set. A transition has `width` entries."""
    blocks, axes = int(rows["block"].max()) + 1, int(rows["axes"].max())
    store = Store(
        rows=rows,
        center=center,
        frames=frames,
        triangles=np.zeros_like(frames),
        box=np.zeros((blocks, 2, axes)),
        slabs=np.zeros((blocks, axes + 2, capacity)),
        kept=no_inequalities(blocks * capacity, axes, width),
        tallies=np.zeros(blocks, TALLY),
        spans=np.multiply.outer([-WIDE, WIDE], np.ones(center.shape)),
        corners=np.zeros((blocks, 2 * axes, axes)),
        stale=np.zeros((blocks, 2 * axes), np.int64),
    )
    for block in range(blocks):
        store.reopen(block)
    return store
