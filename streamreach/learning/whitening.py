"""Compiled: frames in which the regressors are orthonormal, and the move of a model set into new frames."""

import math

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.absorbing import rotate_in
from streamreach.learning.polytopes import rewhiten
from streamreach.learning.store import UNSET, Store
from streamreach.learning.transitions import HUGE
from streamreach.sets.rounding import EPS, TINY, Floats, Ints, dot_and_size, gamma, middle
from streamreach.terms.graph import Table

RANK = 1e-11  # a regressor this close to the span of the earlier ones, relative to its length, is dependent


@leaf
def _invert(triangle: Floats, size: int, out: Floats) -> None:
    """Invert an upper triangle."""
    for j in range(size):
        for i in range(j, -1, -1):
            later = 0.0
            for k in range(i + 1, j + 1):
                later += triangle[i, k] * out[k, j]
            out[i, j] = ((i == j) - later) / triangle[i, i]


@kernel
def whiten(stack: Floats, orders: Ints, rows: Table, slight: float) -> tuple[Floats, Floats, bool]:
    """Return a frame for each matrix of regressors, the transpose of about its inverse, and whether all have full rank.

    With the columns in their order and R their triangular factor, the frame is the transpose of R's inverse. Entries
    that add less than `slight` to a whitened regressor, of length one, are left out.
    """
    count, m = len(stack), stack.shape[2]
    frames, inverses, line = np.zeros((count, m, m)), np.zeros((count, m, m)), np.empty(m)
    for at in range(count):
        size, order, triangle, inverse = rows[at]["size"], orders[at], np.zeros((m, m)), np.zeros((m, m))
        for t in range(stack.shape[1]):
            for k in range(size):
                line[k] = stack[at, t, order[k]]
            rotate_in(triangle, line[:size])
        for j in range(size):
            line[j] = 0.0
            for i in range(j + 1):
                line[j] = math.hypot(line[j], triangle[i, j])
            if not abs(triangle[j, j]) > RANK * line[j] + 1 / HUGE:
                return frames, inverses, False
        _invert(triangle, size, inverse)
        if slight:
            for j in range(size):
                for i in range(j):
                    inverse[i, j] *= abs(inverse[i, j]) * line[i] >= slight
            _invert(inverse, size, triangle)
        for j in range(size):
            for i in range(j + 1):
                frames[at, j, order[i]], inverses[at, i, order[j]] = inverse[i, j], triangle[i, j]
    return frames, inverses, True


@leaf
def _dominate(base: Floats, gain: Floats, bound: Floats, m: int) -> bool:
    """Bound a fixed point as `rounding.dominate` does, for a gain that is small."""
    for j in range(m):
        bound[j] = base[j] * (1 + 2**-20)
    for _ in range(40):
        proved = True
        for j in range(m):
            image = (base[j] + dot_and_size(gain[j], bound, m)[0]) * (1 + gamma(m))
            if not image < bound[j]:
                proved, bound[j] = False, image * (1 + 2**-20)
        if proved:
            return True
    return False


@leaf
def _relate(old: Floats, new: Floats, inverse: Floats, m: int, tables: Floats) -> None:
    """With N = inverse', write the transposes of old @ N, of a bound on its size, and of one on |I - new @ N|."""
    for j in range(m):
        for k in range(m):
            tables[0, j, k], size = dot_and_size(old[k], inverse[j], m)
            tables[1, j, k] = abs(tables[0, j, k]) + gamma(m) * size
            entry, size = dot_and_size(new[k], inverse[j], m)
            tables[2, j, k] = abs((j == k) - entry) * (1 + 2 * EPS) + gamma(m) * size


@leaf
def _recentre(center: Floats, box: Floats, old: Floats, m: int, lines: Floats) -> None:
    """Move a row's centre to the middle of its box. Writes that middle, the radius, and the centre's rounding error."""
    middles, radii, drift = lines[0], lines[1], lines[2]
    for k in range(m):
        middles[k], radii[k] = middle(box[0, k], box[1, k])
    for j in range(m):
        shift, size = 0.0, abs(center[j])
        for k in range(m):
            shift, size = shift + middles[k] * old[k, j], size + max(-box[0, k], box[1, k]) * abs(old[k, j])
        center[j], drift[j] = center[j] + shift, gamma(m + 2) * size + TINY


@kernel
def move(store: Store, old: Floats, inverses: Floats) -> bool:
    """Bring a store that has new frames over from the `old` ones. If that fails, only its centre and box are spoilt.

    With N near the inverse of the new frame F, delta' = (Phi - center') N + delta' (I - F N).
    """
    n, size = store.center.shape
    tables, lines, base = np.empty((len(old), 3, size, size)), np.empty((n, 3, size)), np.empty(size)
    bound = np.empty(size)
    for row in range(n):
        layout = store.rows[row]
        m, at, box = layout["size"], layout["frame"], store.box[layout["block"], :, layout["offset"] :]
        if at == row:
            _relate(old[at], store.frames[at], inverses[at], m, tables[at])
        _recentre(store.center[row], box, old[at], m, lines[row])
        for j in range(m):
            spread = (
                dot_and_size(lines[row, 1], tables[at, 1, j], m)[1] + dot_and_size(lines[row, 2], inverses[at, j], m)[1]
            )
            base[j] = spread * (1 + gamma(2 * m)) + TINY
        if not _dominate(base, tables[at, 2], bound, m):
            return False
        for j in range(m):
            box[0, j], box[1, j] = -bound[j], bound[j]
    for row in range(n):  # the old corners are good starts for finding the new ones
        layout = store.rows[row]
        for face in range(2 * layout["axes"]):
            corner = store.corners[layout["block"], face, layout["offset"] :]
            store.stale[layout["block"], face] = UNSET
            for k in range(layout["size"]):
                base[k] = corner[k] - lines[row, 0, k]
            for j in range(layout["size"]):
                corner[j] = dot_and_size(base, tables[layout["frame"], 0, j], layout["size"])[0]
    rewhiten(store, np.empty(store.slabs.shape[1]))
    return True
