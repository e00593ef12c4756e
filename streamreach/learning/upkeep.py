"""Compiled: within a budget, tighten the boxes around the polytopes and drop the slabs that have become redundant."""

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.learning.polytopes import CUT, EMPTY, GRAZE, KEPT, Block, block_of, extent, load, reach, remove
from streamreach.learning.store import Inequalities, Store
from streamreach.sets import vertices
from streamreach.sets.rounding import Floats, gamma
from streamreach.sets.vertices import POINT, WORK, Walk

FEW = 16  # axes, beyond which a linear program for every slab costs more than it gains
PATIENCE = 12  # cuts for which a face may go stale before it earns one more budget


@leaf
def _tighten_face(block: Block, face: int, work: Walk, slab: Floats) -> float:
    """Tighten one face of the loaded polytope's box.

    Return the share of the axis that is left, which is negative if the polytope is proved empty.
    """
    d, box, axis, side = block.axes, block.box, face // 2, face % 2
    for k in range(d):
        slab[k] = 1.0 if k == axis else 0.0
    vertices.start_from(work, block.corners[face])
    width, sign = box[1, axis] - box[0, axis], 2.0 * side - 1
    bound = reach(block, work, slab, sign, -sign * np.inf)
    if bound < box[0, axis] if side else bound > box[1, axis]:
        return -1.0
    box[side, axis] = min(box[1, axis], bound) if side else max(box[0, axis], bound)
    for k in range(d):
        block.corners[face, k] = work.basis[POINT, k]
    block.stale[face] = 0
    return (box[1, axis] - box[0, axis]) / width if width > 0 else 1.0


@leaf
def _tighten(block: Block, work: Walk, slab: Floats, stalest: int, end: int) -> bool:
    """Tighten the faces that are at least half as stale as the stalest, until the work is at its end.

    Return False if the polytope is empty.
    """
    left = 0.0
    for face in range(2 * block.axes):
        if 2 * block.stale[face] >= stalest:
            if left < 0.25:  # the solver's tolerance is relative to the box, which may shrink by many powers of ten
                load(block, work)
            left = _tighten_face(block, face, work, slab)
            if left < 0:
                return False
            for other in range(2 * block.axes if left < 1e-4 else 0):
                block.stale[other] = max(block.stale[other], 1)
            if work.counters[WORK] >= end:
                break
    return True


@leaf
def _sweep(block: Block, kept: Inequalities, work: Walk, slab: Floats, budget: int) -> None:
    """Measure how deep each slab cuts into the others, and drop it if it does not."""
    d, slabs, tally = block.axes, block.slabs, block.tally[0]
    crowded = d > FEW and tally["count"] == slabs.shape[1]  # then few are redundant, and new ones push those out
    if tally["sweep"] == 0 and tally["cuts"] >= 2 + tally["count"] // 4 and not crowded:
        tally["sweep"], tally["cuts"] = tally["count"], 0
    while min(tally["sweep"], tally["count"]) > 0 and work.counters[WORK] < budget:
        tally["sweep"] = f = min(tally["sweep"], tally["count"]) - 1
        for k in range(d + 2):
            slab[k] = slabs[k, f]
        lo, hi = slab[d], slab[d + 1]
        least, most = extent(block, slab)
        depth, graze = max(most - hi, lo - least), GRAZE * (most - least)
        if depth > 0:
            slabs[d, f], slabs[d + 1, f] = -np.inf, np.inf
            load(block, work)
            upper = reach(block, work, slab, 1.0, hi - 2 * graze) if hi < most else most
            lower = reach(block, work, slab, -1.0, lo + 2 * graze) if least < lo else least
            slabs[d, f], slabs[d + 1, f] = lo, hi
            depth = max(upper - hi, lo - lower)
        kept.notes[block.first + f]["depth"] = depth
        if -np.inf < depth < -graze:
            remove(block, kept, f)


@leaf
def upkeep(
    store: Store, work: Walk, slab: Floats, first: int, budget: int, burst: int, patience: int
) -> tuple[int, int]:
    """Spend `budget` on the stalest faces of the boxes, or up to `burst` times that while some are very stale.

    A face earns one more budget for each `patience` cuts that it has been stale. Then up to a quarter of the budget
    goes on redundant slabs, from block `first` round. Return the outcome, and for EMPTY its block.
    """
    (blocks, faces), outcome, began = store.stale.shape, KEPT, work.counters[WORK]
    while True:
        block, stalest = 0, 0
        for b in range(blocks):
            staleness = 0
            for face in range(faces):
                staleness = max(staleness, store.stale[b, face])
            if staleness > stalest:
                block, stalest = b, staleness
        end = began + budget * min(1 + stalest // patience, burst)
        if not stalest or work.counters[WORK] >= end:
            break
        if not _tighten(block_of(store, block), work, slab, stalest, end):
            return EMPTY, block
        outcome = CUT
    end = work.counters[WORK] + budget // 4
    for turn in range(blocks):
        _sweep(block_of(store, (first + turn) % blocks), store.kept, work, slab, end)
    return outcome, 0


@leaf
def tighten_span(store: Store, work: Walk, slab: Floats, row: int, j: int) -> None:
    """Bound one entry of Phi over the polytope. Through the box alone it may come out twice as wide."""
    layout = store.rows[row]
    block, center = block_of(store, layout["block"]), store.center[row, j]
    for k in range(block.axes):
        slab[k] = (
            store.frames[layout["frame"], k - layout["offset"], j]
            if 0 <= k - layout["offset"] < layout["size"]
            else 0.0
        )
    load(block, work)
    lo, hi = center + reach(block, work, slab, -1.0, np.inf), center + reach(block, work, slab, 1.0, -np.inf)
    if lo <= hi:
        store.spans[0, row, j] = max(store.spans[0, row, j], lo - gamma(0) * abs(lo))
        store.spans[1, row, j] = min(store.spans[1, row, j], hi + gamma(0) * abs(hi))
