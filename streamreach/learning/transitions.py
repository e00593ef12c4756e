"""Compiled: what one transition says about the model. It lists the variables, then the state that came of them."""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.store import NOTE, Inequalities, Store
from streamreach.sets.rounding import TINY, Floats, Ints, gamma, middle
from streamreach.terms.graph import Graph, differentiate, evaluate_at

SURE = 1e-9  # a share that covers the rounding of any sum here, also where two such sums cancel
HUGE = 1e100  # a regressor beyond this is passed over, so that nothing overflows


class Law(NamedTuple):
    """The arrays of a `Problem` and a `Noise` that the kernels need."""

    graph: Graph
    picks: Ints  # for each row, the nodes of its terms
    origin: Floats  # this and the next two are for each variable
    grain: Floats
    sensor: Floats
    noisy: bool  # whether any of `sensor` is not zero
    mix: Floats
    unmix: Floats
    unmix_size: Floats
    unmix_error: Floats
    spill: Floats  # unmix_size @ |mix|: how rounding in the plant spreads over the rows
    normals: Floats
    ranges: Floats


class Reading(NamedTuple):
    """|targets[i] - Phi[i] @ h[picks[i]] - noise[i]| <= base[i] + |delta[i]| @ gains[frame of i]."""

    h: Floats  # for each node
    targets: Floats
    base: Floats
    gains: Floats
    relief: Floats  # what may be taken off the right side for the present box, as the store's spans know better
    usable: bool  # whether every term is defined, and not huge


@leaf
def allowance(n: int, m: int) -> float:
    """Return the relative rounding error of a row of m terms among n states, in our hands and in a plant computed in
    doubles.

    Each of the two takes m operations for the row, n to mix the rows, and at most 12 more to evaluate a term.
    """
    return gamma(2 * (n + m + 12))


@leaf
def _dot(weights: Floats, values: Floats, picks: Ints, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += weights[k] * values[picks[k]]
    return total


@leaf
def _by_spans(store: Store, row: int, picks: Ints, effects: Floats, offset: float) -> float:
    """Return a bound on |offset + Phi[row] @ effects[picks]|.

    It is sound while the spans hold every model that is still possible. Cuts keep that true, and `Store.reopen`, the
    one way by which models become possible again, makes them unbounded.
    """
    lo, hi, size = offset, offset, abs(offset)
    for j in range(store.rows[row]["size"]):
        a, b = store.spans[0, row, j] * effects[picks[j]], store.spans[1, row, j] * effects[picks[j]]
        lo, hi, size = lo + min(a, b), hi + max(a, b), size + max(abs(a), abs(b))
    return max(-lo, hi) + SURE * size


@kernel
def _sense(law: Law, store: Store, transition: Floats, reading: Reading, blur: Floats) -> None:
    """Add what measurement noise does to first order to the reading, and the rest to the `blur` of each node.

    That rest is bounded through the range of the node's derivative; where that is no help, all is taken as blur.
    """
    graph, count, variables = law.graph, len(blur), len(law.sensor)
    ranges, slopes, effects = np.empty((count, 2)), np.empty((count, 2)), np.zeros((variables, count))
    errors = np.empty(variables)
    for v in range(variables):
        errors[v] = (law.sensor[v] + law.grain[v]) * (1 + gamma(0))
    evaluate_at(graph, transition, errors, law.origin, ranges)
    for v in range(variables):
        if law.sensor[v] > 0:
            differentiate(graph, ranges, v, slopes)
            for node in range(count):
                slope, doubt = middle(slopes[node, 0], slopes[node, 1])
                effects[v, node] = slope * law.sensor[v]
                blur[node] += (doubt + allowance(len(store.rows), store.center.shape[1]) * abs(slope)) * law.sensor[v]
    for node in range(count):
        plain = max(ranges[node, 1] - reading.h[node], reading.h[node] - ranges[node, 0]) * (1 + gamma(0))
        if not blur[node] <= plain:
            blur[node] = plain
            for v in range(variables):
                effects[v, node] = 0.0
    for v in range(variables):
        for row in range(len(store.rows) if law.sensor[v] > 0 else 0):
            layout, effect = store.rows[row], 0.0
            if v < len(store.rows) and store.rows[v]["carried"]:
                effect = law.unmix[row, v] * law.sensor[v]
                reading.base[row] += (law.unmix_error[row, v] + gamma(0) * law.unmix_size[row, v]) * law.sensor[v]
            central = abs(effect + _dot(store.center[row], effects[v], law.picks[row], layout["size"]))
            reading.base[row] += central
            reading.relief[row] += central * (1 - SURE) - _by_spans(store, row, law.picks[row], effects[v], effect)
            for k in range(layout["size"] if row == layout["frame"] else 0):
                reading.gains[row, k] += abs(_dot(store.frames[row, k], effects[v], law.picks[row], layout["size"]))
    for row in range(len(store.rows)):
        layout = store.rows[row]
        for k in range(layout["size"]):
            reach = max(
                -store.box[layout["block"], 0, layout["offset"] + k],
                store.box[layout["block"], 1, layout["offset"] + k],
            )
            reading.relief[row] += reading.gains[layout["frame"], k] * reach * (1 - SURE)
        reading.relief[row] = reading.relief[row] if reading.relief[row] > 0 else 0.0


@kernel
def read(law: Law, store: Store, transition: Floats) -> Reading:
    (n, m), count, variables = store.center.shape, len(law.graph.nodes), len(law.origin)
    ranges, blur = np.empty((count, 2)), np.empty(count)  # how far a node's true value may lie from its linearisation
    reading = Reading(np.empty(count), np.zeros(n), np.zeros(n), np.zeros((len(store.frames), m)), np.zeros(n), True)
    h, targets, base, gains, relief, usable = reading
    evaluate_at(law.graph, transition, law.grain, law.origin, ranges)
    for node in range(count):
        h[node], blur[node] = middle(ranges[node, 0], ranges[node, 1])
    if law.noisy:
        _sense(law, store, transition, reading, blur)
    for node in range(count):
        blur[node] += allowance(n, m) * (abs(h[node]) + blur[node])
    for i in range(n):
        usable &= transition[variables + i] == transition[variables + i]
        layout, picks, size = store.rows[i], law.picks[i], 0.0
        for k in range(layout["size"]):
            usable &= abs(h[picks[k]]) + blur[picks[k]] < HUGE
            base[i] += abs(store.center[i, k]) * blur[picks[k]]
            size += abs(store.center[i, k] * h[picks[k]])
            for j in range(layout["size"] if i == layout["frame"] else 0):
                gains[i, k] += abs(store.frames[i, k, j]) * blur[picks[j]]
        before, after = layout["carried"] * transition[i], transition[variables + i]
        error = law.sensor[i] + 2 * law.grain[i] + allowance(n, m) * (abs(before) + abs(after))
        for r in range(n):
            targets[r] += law.unmix[r, i] * (after - before)
            base[r] += law.unmix_error[r, i] * abs(after - before) + law.unmix_size[r, i] * error
            base[r] += allowance(n, m) * law.spill[r, i] * size
    return Reading(h, targets, base, gains, relief, usable)


@kernel
def readings(law: Law, store: Store, data: Floats) -> Reading:
    """Return the reading of each of these usable transitions, stacked along a further dimension."""
    (n, m), count, frames = store.center.shape, len(data), len(store.frames)
    h, gains = np.empty((count, len(law.graph.nodes))), np.empty((count, frames, m))
    targets, base = np.empty((count, n)), np.empty((count, n))
    for t in range(count):
        reading = read(law, store, data[t])
        for node in range(len(reading.h)):
            h[t, node] = reading.h[node]
        for i in range(n):
            targets[t, i], base[t, i] = reading.targets[i], reading.base[i]
            for k in range(m if i < frames else 0):
                gains[t, i, k] = reading.gains[i, k]
    return Reading(h, targets, base, gains, np.zeros(0), True)


@leaf
def write(law: Law, store: Store, reading: Reading, face: int, transition: Floats, out: Inequalities, at: int) -> None:
    """Write the bounds that one face of the noise puts on Phi."""
    (n, m), note = store.center.shape, out.notes[at]
    block, end = (0, n) if len(store.box) == 1 else (face, face + 1)
    box, target, slack, finest = store.box[block], 0.0, 0.0, 0.0
    for row in range(block, end):
        layout, weight, margin = store.rows[row], law.normals[face, row], reading.base[row]
        for k in range(layout["size"]):
            axis = layout["offset"] + k
            out.normals[at, axis] = weight * reading.h[law.picks[row, k]]
            margin += reading.gains[layout["frame"], k] * max(-box[0, axis], box[1, axis])
        target, slack = target + weight * reading.targets[row], slack + abs(weight) * (margin - reading.relief[row])
        for i in range(n):
            finest += abs(weight * transition[len(transition) - n + i]) * law.unmix_size[row, i]
    axes, lo, hi = store.rows[block]["axes"], law.ranges[0, face], law.ranges[1, face]
    for axis in range(axes, out.normals.shape[1]):
        out.normals[at, axis] = 0.0
    slack = slack * (1 + gamma(4 * (n + axes + len(transition)))) + gamma(0) * max(-lo, hi) + TINY
    note["block"], note["face"], note["lo"], note["hi"] = block, face, target - hi - slack, target - lo + slack
    note["depth"] = 64 * allowance(n, m) * finest  # cuts as fine as rounding would go on for ever without noise
    for k in range(len(transition)):
        out.sources[at, k] = transition[k]


@kernel
def room(count: int, store: Store) -> Inequalities:
    axes, width = store.box.shape[2], store.kept.sources.shape[1]
    return Inequalities(np.empty((count, axes)), np.empty(count, NOTE), np.empty((count, width)))


@kernel
def inequalities_of(law: Law, store: Store, transitions: Floats) -> Inequalities:
    """Return one inequality for each face of the noise, for each of these usable transitions in turn."""
    faces = len(law.normals)
    out = room(len(transitions) * faces, store)
    for t in range(len(transitions)):
        reading = read(law, store, transitions[t])
        for face in range(faces):
            write(law, store, reading, face, transitions[t], out, t * faces + face)
    return out
