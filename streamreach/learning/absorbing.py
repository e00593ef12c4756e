"""Compiled: one sample's work on a model set."""

import math
from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.polytopes import CUT, EMPTY, KEPT, NARROWER, cut, renew, workspace
from streamreach.learning.store import Inequalities, Store
from streamreach.learning.transitions import Law, read, room, write
from streamreach.learning.upkeep import PATIENCE, tighten_span, upkeep
from streamreach.sets.rounding import Floats, dot_and_size
from streamreach.sets.vertices import WORK, Walk

STRIDE = 7919  # a prime, by which each turn starts at another place
SPANS = 8  # most entries of Phi that are bounded anew for one sample
YOUNG = 300  # For so many samples a box shrinks fast, and is kept up at any cost.
REVISITS = 48  # most slabs that are made again for one sample


@leaf
def rotate_in(triangle: Floats, row: Floats) -> None:
    """Apply the Givens rotations that make `triangle` the R factor of the regressors with one more `row`, which is used
    up.
    """
    for k in range(len(row)):
        if row[k] != 0:
            length = math.hypot(triangle[k, k], row[k])
            cosine, sine = triangle[k, k] / length, row[k] / length
            for j in range(k, len(row)):
                upper = triangle[k, j]
                triangle[k, j], row[j] = cosine * upper + sine * row[j], cosine * row[j] - sine * upper


@leaf
def _tighten_spans(law: Law, store: Store, work: Walk, slab: Floats, turn: int) -> None:
    """Tighten the bounds on one row's coefficients, for the terms that sensor errors reach, for as long
    as that pays.
    """
    rounds, row = turn // len(store.rows), turn % len(store.rows)
    size, left = store.rows[row]["size"], SPANS
    for place in range(size):
        j, sensed = (rounds * STRIDE + place) % size, False
        for v in range(len(law.sensor)):
            sensed |= law.sensor[v] > 0 and law.graph.uses[law.picks[row, j], v]
        if sensed and left:
            width = store.spans[1, row, j] - store.spans[0, row, j]
            tighten_span(store, work, slab, row, j)
            left = left - 1 if store.spans[1, row, j] - store.spans[0, row, j] < NARROWER * width else 0


@kernel
def _revisit(law: Law, store: Store, work: Walk, given: Inequalities, slab: Floats, turn: int) -> tuple[int, int]:
    """Make slabs of one block again from their transitions, while that pays. Returns the outcome and a face.

    The room that a slab leaves for sensor errors follows the box, so old slabs would hold it back as it shrinks.
    """
    block, changed = turn % len(store.box), KEPT
    for place in range(min(store.tallies[block]["count"], REVISITS)):
        f = (turn // len(store.box) * STRIDE + place) % max(store.tallies[block]["count"], 1)
        entry = block * store.slabs.shape[2] + f
        face, source = store.kept.notes[entry]["face"], store.kept.sources[entry]
        reading = read(law, store, source)
        if reading.usable and face >= 0 and store.tallies[block]["count"]:
            write(law, store, reading, face, source, given, 0)
            outcome = renew(store, work, given, f, slab)
            if outcome != CUT:
                return max(changed, outcome), face
            changed = CUT
    return changed, 0


class Study(NamedTuple):
    law: Law
    store: Store


@kernel
def hold(study: Study) -> Handle[Study]:
    return Handle(study)


@kernel
def absorb(
    study: Handle[Study], transition: Floats, new: bool, turn: int, exact: int, budget: int, burst: int
) -> tuple[int, int, float, float, int]:
    """Intersect with a transition, unless it is NaN, by linear programs until `exact` is spent; then see to upkeep.

    A `new` one is also taken into the triangles. Returns the outcome; for EMPTY the face and its gap, which is NaN if
    no one slab is to blame; the regressor's squared length in the frames; and the work done.
    """
    law, store = study.record
    (work, slab), changed, leverage = workspace(store), KEPT, 0.0
    reading = read(law, store, transition)
    if reading.usable:
        given = room(1, store)
        for place in range(len(law.normals)):
            face = (place + turn) % len(law.normals)  # so that no face is always the one that is guessed
            write(law, store, reading, face, transition, given, 0)
            outcome, gap = cut(store, work, given, 0, slab, exact, exact + burst * budget)
            if outcome == EMPTY:
                return EMPTY, face, gap, 0.0, 0
            axes = store.rows[given.notes[0]["block"]]["axes"]
            changed, leverage = max(changed, outcome), max(leverage, dot_and_size(slab, slab, axes)[0])
        for row in range(len(store.frames) if new else 0):
            size = store.rows[row]["size"]
            for k in range(size):
                slab[k] = reading.h[law.picks[row, k]]
            rotate_in(store.triangles[row], slab[:size])
        if law.noisy and new:
            _tighten_spans(law, store, work, slab, turn)
            outcome, face = _revisit(law, store, work, given, slab, turn)
            if outcome == EMPTY:
                return EMPTY, face, np.nan, 0.0, 0
            changed = max(changed, outcome)
    # Under sensor noise nearly every sample cuts, each by less than the last, so an older model's box can wait longer.
    patience = min(max(PATIENCE, turn - YOUNG), 6 * PATIENCE) if law.noisy else PATIENCE
    outcome, block = upkeep(store, work, slab, turn, budget, burst, patience)
    return max(changed, outcome), block, np.nan, leverage, work.counters[WORK]
