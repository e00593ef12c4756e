"""Compiled upkeep of the polytopes that hold the model. store.py describes their arrays."""

from typing import NamedTuple

import numpy as np

from streamreach.learning.store import UNSET, Inequalities, Store
from streamreach.sets import simplex
from streamreach.sets.jit import kernel, leaf, summing
from streamreach.sets.rounding import TINY, Floats, Ints, gamma
from streamreach.sets.simplex import Simplex
from streamreach.terms.graph import Table

KEPT, CUT, EMPTY = 0, 1, 2
BEYOND = 2.0  # times as far from their mean as its corners, a polytope is guessed to reach
GRAZE = 1e-9  # a cut shallower than this share of the box's range is not worth a slab


class Block(NamedTuple):
    """Views of one polytope in a store."""

    axes: int
    box: Floats
    slabs: Floats
    tally: Table  # of one entry
    corners: Floats
    stale: Ints
    first: int  # its first entry in the store's inequalities


@leaf
def _block(store: Store, block: int) -> Block:
    axes = store.rows[block]["axes"]
    return Block(
        axes,
        store.box[block],
        store.slabs[block, : axes + 2],
        store.tallies[block : block + 1],
        store.corners[block],
        store.stale[block],
        block * store.slabs.shape[2],
    )


@leaf
def _whiten(store: Store, given: Inequalities, at: int, slab: Floats) -> None:
    """Turn an inequality on Phi into a slab on delta, wider by the rounding error of doing so."""
    note, normal = given.notes[at], given.normals[at]
    box, d = store.box[note["block"]], store.rows[note["block"]]["axes"]
    offset, size = 0.0, 0.0
    for row in range(note["block"], len(store.rows) if len(store.box) == 1 else note["block"] + 1):
        own = store.rows[row]
        frame, first = store.frames[own["frame"]], own["offset"]
        for k in range(own["size"]):
            total, absolute = 0.0, 0.0
            for j in range(own["size"]):
                term = frame[k, j] * normal[first + j]
                total, absolute = total + term, absolute + abs(term)
            slab[first + k] = total
            term = store.center[row, k] * normal[first + k]
            offset += term
            size += abs(term) + absolute * max(-box[0, first + k], box[1, first + k])
    lo, hi = note["lo"] - offset, note["hi"] - offset
    slab[d] = lo - (gamma(d) * size + gamma(0) * abs(lo) + TINY)
    slab[d + 1] = hi + (gamma(d) * size + gamma(0) * abs(hi) + TINY)


@leaf
def _extent(block: Block, slab: Floats) -> tuple[float, float]:
    """The range of a slab's function over the box, without rounding: good for deciding only what to skip."""
    least, most = 0.0, 0.0
    for k in range(block.axes):
        a, b = slab[k] * block.box[0, k], slab[k] * block.box[1, k]
        least, most = least + min(a, b), most + max(a, b)
    return least, most


@leaf
def _load(block: Block, work: Simplex) -> None:
    simplex.load(work, block.slabs, block.tally[0]["count"], block.box)


@leaf
def _reach(block: Block, work: Simplex, slab: Floats, sign: float, enough: float) -> float:
    """A guaranteed bound on the slab's function over the loaded polytope: the upper for sign 1, else the lower.

    The search ends early once the bound is within `enough`.
    """
    for k in range(block.axes):
        slab[k] *= sign
    bound = simplex.maximise(work, block.slabs, block.tally[0]["count"], block.box, slab, sign * enough)
    for k in range(block.axes):
        slab[k] *= sign
    return sign * bound


@summing
def _value(slab: Floats, point: Floats, d: int) -> float:
    value = 0.0
    for k in range(d):
        value += slab[k] * point[k]
    return value


@leaf
def _holds(slab: Floats, point: Floats, d: int) -> bool:
    return slab[d] <= _value(slab, point, d) <= slab[d + 1]


@leaf
def _surely_meets(block: Block, work: Simplex, slab: Floats) -> bool:
    """Whether a known point lies in both the polytope and the slab, which spares the search for a contradiction."""
    d, count, slabs = block.axes, block.tally[0]["count"], block.slabs
    mean, values, inside = work.point, work.dual, True
    for face in range(2 * d):
        if not block.stale[face] and _holds(slab, block.corners[face], d):
            return True
    for f in range(count):
        values[f] = 0.0
    for k in range(d):
        mean[k] = 0.0
        for face in range(2 * d):
            mean[k] += block.corners[face, k] / (2 * d)
        at, row = mean[k], slabs[k]
        inside &= block.box[0, k] <= at <= block.box[1, k]
        for f in range(count):
            values[f] += row[f] * at
    for f in range(count):
        inside &= slabs[d, f] <= values[f] <= slabs[d + 1, f]
    return inside and _holds(slab, mean, d)


@leaf
def _guessed_depth(block: Block, slab: Floats) -> float:
    """How deep a slab may cut, going by the corners alone. Infinite if some are unknown."""
    d, least, most, mean = block.axes, np.inf, -np.inf, 0.0
    for face in range(2 * d):
        value = _value(slab, block.corners[face], d)
        least, most, mean = min(least, value), max(most, value), mean + value / (2 * d)
        if block.stale[face] >= UNSET:
            return np.inf
    return max(mean + BEYOND * (most - mean) - slab[d + 1], slab[d] - mean + BEYOND * (mean - least))


@leaf
def _copy(source: Inequalities, at: int, target: Inequalities, to: int) -> None:
    target.notes[to] = source.notes[at]
    for k in range(target.normals.shape[1]):
        target.normals[to, k] = source.normals[at, k]
    for k in range(target.sources.shape[1]):
        target.sources[to, k] = source.sources[at, k]


@leaf
def _remove(block: Block, kept: Inequalities, f: int) -> None:
    block.tally[0]["count"] -= 1
    last = block.tally[0]["count"]
    for k in range(block.axes + 2):
        block.slabs[k, f] = block.slabs[k, last]
    _copy(kept, block.first + last, kept, block.first + f)


@leaf
def _insert(block: Block, kept: Inequalities, slab: Floats) -> int:
    """Add a slab; at capacity, in place of the one that cut least deep. Returns its entry in `kept`."""
    tally, notes = block.tally[0], kept.notes[block.first :]
    if tally["count"] == block.slabs.shape[1]:
        least = 0
        for f in range(tally["count"]):
            if notes[f]["depth"] < notes[least]["depth"]:
                least = f
        _remove(block, kept, least)
    for k in range(block.axes + 2):
        block.slabs[k, tally["count"]] = slab[k]
    tally["count"] += 1
    tally["cuts"] += 1
    for face in range(2 * block.axes):
        if block.stale[face] or not _holds(slab, block.corners[face], block.axes):
            block.stale[face] += 1
    return int(block.first + tally["count"] - 1)


@leaf
def _keep(store: Store, block: Block, given: Inequalities, at: int, slab: Floats, depth: float) -> int:
    entry = _insert(block, store.kept, slab)
    _copy(given, at, store.kept, entry)
    store.kept.notes[entry]["depth"] = depth
    return CUT


@leaf
def cut(store: Store, work: Simplex, given: Inequalities, at: int, slab: Floats, budget: int) -> tuple[int, float]:
    """Intersect with an inequality, unless it cuts no deeper than its note says is worthwhile.

    EMPTY rests on a checked bound, and comes with the gap to the polytope. Once the `budget` is spent, the depth is
    guessed wherever the slab is seen to meet the polytope. A wrong guess costs only width or time.
    """
    block = _block(store, given.notes[at]["block"])
    _whiten(store, given, at, slab)
    lo, hi = float(slab[block.axes]), float(slab[block.axes + 1])
    least, most = _extent(block, slab)
    graze = max(GRAZE * (most - least), float(given.notes[at]["depth"]))
    if not (least < lo - graze or hi + graze < most) or not graze < np.inf:
        return KEPT, 0.0
    if work.counters[simplex.WORK] >= budget:
        depth = _guessed_depth(block, slab)
        if depth <= graze:
            return KEPT, 0.0
        if depth < np.inf and _surely_meets(block, work, slab):
            return _keep(store, block, given, at, slab, depth), 0.0
    _load(block, work)
    upper = _reach(block, work, slab, 1.0, hi + graze) if hi < most else np.inf
    lower = _reach(block, work, slab, -1.0, lo - graze) if least < lo else -np.inf
    depth = max(min(upper, most) - hi, lo - max(lower, least))
    if not depth > graze and lo <= upper and lower <= hi:
        return KEPT, 0.0
    above, below = hi + graze < upper < np.inf, -np.inf < lower < lo - graze
    if upper < lo or hi < lower or not ((above and below) or _surely_meets(block, work, slab)):
        # The side that the slab does not cut was left early. It is the one that can show a contradiction.
        lower = lower if below else _reach(block, work, slab, -1.0, np.inf)
        upper = upper if above else _reach(block, work, slab, 1.0, -np.inf)
        if upper < lo or hi < lower:
            return EMPTY, max(lo - upper, lower - hi)
    return _keep(store, block, given, at, slab, depth), 0.0


@leaf
def _tighten_face(block: Block, face: int, work: Simplex, slab: Floats) -> bool:
    """False if the polytope is proved empty."""
    d, box, axis, side = block.axes, block.box, face // 2, face % 2
    for k in range(d):
        slab[k] = 1.0 if k == axis else 0.0
    _load(block, work)  # anew, so that the tableau follows the box as it shrinks, by many powers of ten in a new frame
    width, sign = box[1, axis] - box[0, axis], 2.0 * side - 1
    bound = _reach(block, work, slab, sign, -sign * np.inf)
    if bound < box[0, axis] if side else bound > box[1, axis]:
        return False
    box[side, axis] = min(box[1, axis], bound) if side else max(box[0, axis], bound)
    for k in range(d):
        block.corners[face, k] = work.point[k]
    block.stale[face] = 0
    if box[1, axis] - box[0, axis] < 1e-4 * width:  # the solver's tolerance was relative to the old box
        for other in range(2 * d):
            block.stale[other] = max(block.stale[other], 1)
    return True


@leaf
def _sweep(block: Block, kept: Inequalities, work: Simplex, slab: Floats, budget: int) -> int:
    """Measure how deep each slab cuts into the others, and drop it if it does not."""
    d, slabs, tally, outcome = block.axes, block.slabs, block.tally[0], KEPT
    if tally["sweep"] == 0 and tally["cuts"] >= 2 + tally["count"] // 4:
        tally["sweep"], tally["cuts"] = tally["count"], 0
    while min(tally["sweep"], tally["count"]) > 0 and work.counters[simplex.WORK] < budget:
        tally["sweep"] = f = min(tally["sweep"], tally["count"]) - 1
        for k in range(d + 2):
            slab[k] = slabs[k, f]
        lo, hi = float(slab[d]), float(slab[d + 1])
        least, most = _extent(block, slab)
        depth, graze = max(most - hi, lo - least), GRAZE * (most - least)
        if depth > 0:
            slabs[d, f], slabs[d + 1, f] = -np.inf, np.inf
            _load(block, work)
            upper = _reach(block, work, slab, 1.0, hi - 2 * graze) if hi < most else most
            lower = _reach(block, work, slab, -1.0, lo + 2 * graze) if least < lo else least
            slabs[d, f], slabs[d + 1, f] = lo, hi
            depth = max(upper - hi, lo - lower)
        kept.notes[block.first + f]["depth"] = depth
        if -np.inf < depth < -graze:
            _remove(block, kept, f)
            outcome = CUT
    return outcome


@leaf
def upkeep(store: Store, work: Simplex, slab: Floats, first: int, budget: int) -> tuple[int, int]:
    """Spend `budget` on the stalest faces of the boxes, and then up to a quarter more on redundant slabs.

    Blocks are swept from `first` round. With EMPTY comes its block.
    """
    (blocks, faces), outcome, end = store.stale.shape, KEPT, work.counters[simplex.WORK] + budget
    while work.counters[simplex.WORK] < end:
        block, face, stalest = 0, 0, 0
        for b in range(blocks):
            for f in range(faces):
                if store.stale[b, f] > stalest:
                    block, face, stalest = b, f, store.stale[b, f]
        if not stalest:
            break
        if not _tighten_face(_block(store, block), face, work, slab):
            return EMPTY, block
        outcome = CUT
    end = max(end, work.counters[simplex.WORK] + budget // 4)
    for turn in range(blocks):
        outcome = max(outcome, _sweep(_block(store, (first + turn) % blocks), store.kept, work, slab, end))
    return outcome, 0


@leaf
def rewhiten(store: Store, slab: Floats) -> None:
    """Make the slabs again from their inequalities, after a change of frame. `slab` is room for one."""
    for at in range(len(store.tallies)):
        block = _block(store, at)
        for f in range(block.tally[0]["count"]):
            _whiten(store, store.kept, block.first + f, slab)
            for k in range(block.axes + 2):
                block.slabs[k, f] = slab[k]


@kernel
def cut_all(store: Store, given: Inequalities, budget: int) -> tuple[int, int, float]:
    """Intersect with each inequality, with `budget` for upkeep at the end and whenever a block is full.

    With EMPTY come the inequality to blame, if one is, and its gap.
    """
    d, capacity, count = store.box.shape[2], store.slabs.shape[2], len(given.notes)
    work, slab = simplex.workspace(d, capacity), np.empty(d + 2)
    for at in range(count + 1):
        block = given.notes[at]["block"] if at < count else 0
        if at < count:
            outcome, gap = cut(store, work, given, at, slab, work.counters[simplex.WORK] + 1)
            if outcome == EMPTY:
                return EMPTY, at, gap
            if outcome == KEPT or store.tallies[block]["count"] < capacity:
                continue
        if upkeep(store, work, slab, block, budget)[0] == EMPTY:
            return EMPTY, -1, 0.0
    return CUT, -1, 0.0
