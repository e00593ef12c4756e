"""Compiled: cut the polytopes that hold the model. store.py describes their arrays."""

import math
from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.store import UNSET, Inequalities, Store
from streamreach.sets import vertices
from streamreach.sets.rounding import TINY, Floats, Ints, dot_and_size, gamma
from streamreach.sets.vertices import POINT, WORK, Walk
from streamreach.terms.graph import Table

KEPT, CUT, EMPTY = 0, 1, 2
NARROWER = 0.98  # a bound is worth working out again while it shrinks to this share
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
def block_of(store: Store, block: int) -> Block:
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
        layout = store.rows[row]
        frame, first = store.frames[layout["frame"]], layout["offset"]
        for k in range(layout["size"]):
            slab[first + k], absolute = dot_and_size(frame[k], normal[first:], layout["size"])
            term = store.center[row, k] * normal[first + k]
            offset += term
            size += abs(term) + absolute * max(-box[0, first + k], box[1, first + k])
    lo, hi = note["lo"] - offset, note["hi"] - offset
    slab[d] = lo - (gamma(d) * size + gamma(0) * abs(lo) + TINY)
    slab[d + 1] = hi + (gamma(d) * size + gamma(0) * abs(hi) + TINY)


@leaf
def extent(block: Block, slab: Floats) -> tuple[float, float]:
    """Return the range of a slab's function over the box, without rounding: good for deciding only what to skip."""
    least, most = 0.0, 0.0
    for k in range(block.axes):
        a, b = slab[k] * block.box[0, k], slab[k] * block.box[1, k]
        least, most = least + min(a, b), most + max(a, b)
    return least, most


@leaf
def load(block: Block, work: Walk) -> None:
    vertices.load(work, block.slabs, block.tally[0]["count"], block.box)


@leaf
def reach(block: Block, work: Walk, slab: Floats, sign: float, enough: float) -> float:
    """Return a guaranteed bound on the slab's function over the loaded polytope: the upper for sign 1, else the lower.

    The search ends early once the bound is within `enough`.
    """
    for k in range(block.axes):
        slab[k] *= sign
    bound = vertices.maximise(work, block.slabs, block.box, slab, sign * enough)
    for k in range(block.axes):
        slab[k] *= sign
    return sign * bound


@leaf
def _holds(slab: Floats, point: Floats, d: int) -> bool:
    return slab[d] <= dot_and_size(slab, point, d)[0] <= slab[d + 1]


@leaf
def _survey(block: Block, work: Walk) -> tuple[bool, int]:
    """Write the mean of the corners as the walk's POINT. Is it in the polytope, and which slab is furthest from it?"""
    d, count, slabs = block.axes, block.tally[0]["count"], block.slabs
    mean, values, lengths = work.basis[POINT], work.table[vertices.EXCESS], work.table[vertices.DUAL]
    inside, furthest, most = True, 0, -np.inf
    for f in range(count):
        values[f], lengths[f] = 0.0, 1e-300
    for k in range(d):
        at, row, width = 0.0, slabs[k], block.box[1, k] - block.box[0, k]
        for face in range(2 * d):
            at += block.corners[face, k]
        mean[k] = at = at / (2 * d)
        inside &= block.box[0, k] <= at <= block.box[1, k]
        for f in range(count):
            values[f] += row[f] * at
            lengths[f] += (row[f] * width) * (row[f] * width)
    for f in range(count):
        room = min(values[f] - slabs[d, f], slabs[d + 1, f] - values[f])
        inside &= room >= 0
        if room * abs(room) > most * lengths[f]:
            furthest, most = f, room * abs(room) / lengths[f]
    work.counters[WORK] += 4 * d * (count + d)
    return inside, furthest


@leaf
def _surely_meets(block: Block, work: Walk, slab: Floats) -> bool:
    """Return whether a known point lies in both the polytope and the slab, which spares the search for a
    contradiction.
    """
    for face in range(2 * block.axes):
        if not block.stale[face] and _holds(slab, block.corners[face], block.axes):
            return True
    return _survey(block, work)[0] and _holds(slab, work.basis[POINT], block.axes)


@leaf
def _guessed_depth(block: Block, slab: Floats) -> float:
    """Return how deep a slab may cut, going by the corners alone. Infinite if some are unknown.

    With more axes, the corners show less of how far the polytope reaches in other directions.
    """
    d, least, most, mean = block.axes, np.inf, -np.inf, 0.0
    for face in range(2 * d):
        value = dot_and_size(slab, block.corners[face], d)[0]
        least, most, mean = min(least, value), max(most, value), mean + value / (2 * d)
        if block.stale[face] >= UNSET:
            return np.inf
    beyond = max(2.0, 0.4 * math.sqrt(d))
    return max(mean + beyond * (most - mean) - slab[d + 1], slab[d] - mean + beyond * (mean - least))


@leaf
def _copy(source: Inequalities, at: int, target: Inequalities, to: int) -> None:
    target.notes[to] = source.notes[at]
    for k in range(target.normals.shape[1]):
        target.normals[to, k] = source.normals[at, k]
    for k in range(target.sources.shape[1]):
        target.sources[to, k] = source.sources[at, k]


@leaf
def remove(block: Block, kept: Inequalities, f: int) -> None:
    block.tally[0]["count"] -= 1
    last = block.tally[0]["count"]
    for k in range(block.axes + 2):
        block.slabs[k, f] = block.slabs[k, last]
    _copy(kept, block.first + last, kept, block.first + f)


@leaf
def _insert(block: Block, kept: Inequalities, work: Walk, slab: Floats) -> int:
    """Add a slab; at capacity, in place of the one furthest from the middle. Returns its entry in `kept`."""
    tally = block.tally[0]
    if tally["count"] == block.slabs.shape[1]:
        remove(block, kept, _survey(block, work)[1])
    for k in range(block.axes + 2):
        block.slabs[k, tally["count"]] = slab[k]
    tally["count"] += 1
    tally["cuts"] += 1
    for face in range(2 * block.axes):
        if block.stale[face] or not _holds(slab, block.corners[face], block.axes):
            block.stale[face] += 1
    return block.first + tally["count"] - 1


@leaf
def _measured_depth(block: Block, work: Walk, slab: Floats, graze: float) -> tuple[float, float]:
    """Return how deep a slab cuts, found by linear programs, and a positive gap if it is proved to miss
    the polytope.
    """
    (least, most), lo, hi = extent(block, slab), slab[block.axes], slab[block.axes + 1]
    load(block, work)
    upper = reach(block, work, slab, 1.0, hi + graze) if hi < most else np.inf
    lower = reach(block, work, slab, -1.0, lo - graze) if least < lo else -np.inf
    depth = max(min(upper, most) - hi, lo - max(lower, least))
    if not depth > graze and lo <= upper and lower <= hi:
        return depth, 0.0
    above, below = hi + graze < upper < np.inf, -np.inf < lower < lo - graze
    if upper < lo or hi < lower or not ((above and below) or _surely_meets(block, work, slab)):
        # The side that the slab does not cut was left early. It is the one that can show a contradiction.
        lower = lower if below else reach(block, work, slab, -1.0, np.inf)
        upper = upper if above else reach(block, work, slab, 1.0, -np.inf)
    return depth, max(lo - upper, lower - hi)


@leaf
def cut(
    store: Store, work: Walk, given: Inequalities, at: int, slab: Floats, exact: int, limit: int
) -> tuple[int, float]:
    """Intersect with an inequality, unless it cuts no deeper than its note says is worthwhile.

    EMPTY rests on a checked bound, and comes with the gap to the polytope. Once the work has reached `exact`, the depth
    is guessed wherever the slab is seen to meet the polytope. From the `limit` on, it need only meet the box, and a
    contradiction is left for upkeep to find. A wrong guess costs only width or time.
    """
    block = block_of(store, given.notes[at]["block"])
    _whiten(store, given, at, slab)
    lo, hi = slab[block.axes], slab[block.axes + 1]
    least, most = extent(block, slab)
    graze = max(GRAZE * (most - least), given.notes[at]["depth"])
    if not (least < lo - graze or hi + graze < most) or not graze < np.inf:
        return KEPT, 0.0
    guessing, hurried = work.counters[WORK] >= exact, work.counters[WORK] >= limit and least <= hi and lo <= most
    depth = min(_guessed_depth(block, slab), max(most - hi, lo - least)) if guessing else np.inf
    if depth > graze and not (guessing and (hurried or _surely_meets(block, work, slab))):
        depth, gap = _measured_depth(block, work, slab, graze)
        if gap > 0:
            return EMPTY, gap
    if not depth > graze:
        return KEPT, 0.0
    entry = _insert(block, store.kept, work, slab)
    _copy(given, at, store.kept, entry)
    store.kept.notes[entry]["depth"] = depth
    return CUT, 0.0


@leaf
def renew(store: Store, work: Walk, given: Inequalities, f: int, slab: Floats) -> int:
    """Intersect as `cut` does, with an inequality that takes the place of slab f if it is clearly narrower."""
    note = given.notes[0]
    block = block_of(store, note["block"])
    old = store.kept.notes[block.first + f]
    if not note["hi"] - note["lo"] < NARROWER * (old["hi"] - old["lo"]):
        return KEPT
    remove(block, store.kept, f)
    return max(cut(store, work, given, 0, slab, 0, 0)[0], CUT)


@kernel
def workspace(store: Store) -> tuple[Walk, Floats]:
    """Return a solver's workspace, and room for one slab."""
    stack = vertices.walks(1, store.box.shape[2], store.slabs.shape[2])
    return Walk(stack.table[0], stack.basis[0], stack.names[0], stack.counters[0]), np.empty(store.slabs.shape[1])


@leaf
def rewhiten(store: Store, slab: Floats) -> None:
    """Make the slabs again from their inequalities, after a change of frame. `slab` is room for one."""
    for at in range(len(store.tallies)):
        block = block_of(store, at)
        for f in range(block.tally[0]["count"]):
            _whiten(store, store.kept, block.first + f, slab)
            for k in range(block.axes + 2):
                block.slabs[k, f] = slab[k]


@kernel
def cut_all(store: Store, given: Inequalities, budget: int) -> tuple[int, float]:
    """Intersect with each inequality. Returns the one that is proved to leave nothing and its gap; or -1."""
    work, slab = workspace(store)
    for at in range(len(given.notes)):
        outcome, gap = cut(store, work, given, at, slab, budget, 2 * budget)
        if outcome == EMPTY:
            return at, gap
    return -1, 0.0
