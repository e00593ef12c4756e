"""The model set at one moment, in the form that forecasts use. Learning goes on without changing it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.learning.absorbing import Study
from streamreach.learning.noise import Noise
from streamreach.learning.problem import Problem
from streamreach.learning.store import Store
from streamreach.sets import algebra
from streamreach.sets import monomials as mono
from streamreach.sets.algebra import Body
from streamreach.sets.cpmz import CPMZ
from streamreach.sets.cpz import CPZ
from streamreach.sets.polynomial import Polynomial
from streamreach.sets.rounding import TINY, Floats, Ints, gamma, middle
from streamreach.terms.basis import SHIFT_ERROR
from streamreach.terms.graph import Table


class Models(NamedTuple):
    """On each row's own terms, Theta = nominal + mix @ ((radius * a) @ frames), give or take gamma(n + m + 4) * sizes.

    The factors `a`, one for each coefficient, lie in the unit cube and in the slabs of their block. Rows that `mix`
    combines have the same terms.
    """

    rows: Table
    picks: Ints
    origin: Floats
    nominal: Floats
    sizes: Floats  # bounds |mix| @ |Phi|
    row_sizes: Floats  # bounds |Phi|
    radius: Floats
    frames: Floats
    slabs: Floats  # (blocks, axes + 2, most slabs)
    counts: Ints
    mix: Floats
    unmix_size: Floats


@leaf
def _root_mean_square(weights: Floats, triangle: Floats, count: int) -> float:
    """Return the root mean square of weights @ h over the regressors whose R factor is `triangle`."""
    total = 0.0
    for i in range(len(triangle)):
        entry = 0.0
        for j in range(i, len(triangle)):
            entry += triangle[i, j] * weights[j]
        total += entry * entry
    return np.sqrt(total / max(count, 1))


@kernel
def _cube_slabs(store: Store, mid: Floats, half: Floats) -> tuple[Floats, Ints]:
    """Return the slabs on factors that run from -1 to 1 across the box, without those that the box implies."""
    blocks, most = len(store.box), 0
    for block in range(blocks):
        most = max(most, store.tallies[block]["count"])
    slabs, counts = np.zeros((blocks, store.slabs.shape[1], most)), np.zeros(blocks, np.int64)
    sums, chosen = np.empty((3, most)), np.empty(most, np.int64)
    offsets, sizes, reaches = sums[0], sums[1], sums[2]
    for block in range(blocks):
        d, count, old, new = store.rows[block]["axes"], store.tallies[block]["count"], store.slabs[block], slabs[block]
        for f in range(count):
            offsets[f] = sizes[f] = reaches[f] = 0.0
        for k in range(d):
            row, center, radius = old[k], mid[block, k], half[block, k]
            for f in range(count):
                offsets[f] += row[f] * center
                sizes[f] += abs(row[f] * center)
                reaches[f] += abs(row[f] * radius)
        for f in range(count):
            reach, error = reaches[f], gamma(d + 2) * (sizes[f] + reaches[f]) + TINY
            lo, hi, at = old[d, f] - offsets[f] - error, old[d + 1, f] - offsets[f] + error, counts[block]
            if lo > -reach or hi < reach:
                new[d, at], new[d + 1, at], chosen[at] = max(lo, -reach - error), min(hi, reach + error), f
                counts[block] += 1
        for k in range(d):
            for at in range(counts[block]):
                new[k, at] = old[k, chosen[at]] * half[block, k]
    return slabs, counts


@kernel
def snapshot(study: Handle[Study], count: int) -> tuple[Models, Floats]:
    """Copy the model set for forecasts.

    Also return, for each state, the half-width that its box adds to one step from a typical sample of `count`.
    """
    law, store = study.record
    mix = law.mix
    (n, m), (blocks, _, axes) = store.center.shape, store.box.shape
    mid, half = np.empty((blocks, axes)), np.empty((blocks, axes))
    for block in range(blocks):
        for k in range(axes):
            mid[block, k], half[block, k] = middle(store.box[block, 0, k], store.box[block, 1, k])
    nominal, sizes, row_sizes, radius = np.zeros((n, m)), np.zeros((n, m)), np.zeros((n, m)), np.zeros((n, m))
    doubt, typical = np.zeros(n), np.zeros(m)
    for row in range(n):
        layout = store.rows[row]
        frame, shifts, radii = (
            store.frames[layout["frame"]],
            mid[layout["block"], layout["offset"] :],
            half[layout["block"], layout["offset"] :],
        )
        for j in range(layout["size"]):
            value, size, spread = store.center[row, j], abs(store.center[row, j]), 0.0
            for k in range(layout["size"]):
                value += shifts[k] * frame[k, j]
                size += abs(shifts[k] * frame[k, j])
                spread += radii[k] * abs(frame[k, j])
            radius[row, j], row_sizes[row, j] = radii[j], (abs(value) + spread) * (1 + gamma(m)) + gamma(m) * size
            if row == layout["frame"]:
                typical[j] = _root_mean_square(frame[j], store.triangles[row], count)
            for i in range(n):
                nominal[i, j] += mix[i, row] * value
                sizes[i, j] += abs(mix[i, row]) * (size + spread)
                doubt[i] += abs(mix[i, row]) * radii[j] * typical[j]
    slabs, counts = _cube_slabs(store, mid, half)
    models = Models(
        store.rows,
        law.picks,
        law.origin,
        nominal,
        sizes,
        row_sizes,
        radius,
        store.frames,
        slabs,
        counts,
        mix,
        law.unmix_size,
    )
    return models, doubt


@dataclass(eq=False, slots=True)
class ModelSet:
    problem: Problem
    noise: Noise
    fresh: Floats  # the radius of the noise along the columns of mix, with room for the plant's own rounding
    numbers: Models
    doubt: Floats

    def terms_at(self, variables: Floats) -> Floats:
        """Return each row's terms, as `Models` has them, in the shape (..., states, terms)."""
        problem = self.problem
        terms = problem.basis(variables, self.numbers.origin)
        found = np.zeros((*terms.shape[:-1], problem.states, problem.size))
        found[..., np.arange(problem.size) < problem.rows["size"][:, None]] = terms[
            ..., np.nonzero(problem.term_mask)[1]
        ]
        return found

    def whitened(self, terms: Floats) -> Floats:
        """Return what each of the model's factors adds to its row, along the row's column of `mix`."""
        numbers = self.numbers
        return numbers.radius * (numbers.frames[numbers.rows["frame"]] @ terms[..., None])[..., 0]

    def doubt_at(self, terms: Floats) -> Floats:
        """Return by how much the models of its box may differ from the central one in each next state."""
        return np.abs(self.whitened(terms)).sum(axis=-1) @ np.abs(self.numbers.mix).T

    def effect(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return what the second variables in place of the first do to each next state, and its uncertainty."""
        before, after = self.terms_at(np.array([first, second]))
        return (self.numbers.nominal * (after - before)).sum(axis=1), self.doubt_at(after - before)

    def width_at(self, variables: Floats) -> Floats:
        """Half that of one step, on average over these rows of variables."""
        return self.noise.radius + self.doubt_at(self.terms_at(variables)).sum(axis=0) / max(len(variables), 1)

    def as_cpmz(self) -> CPMZ:
        """Return the model set as a CPMZ, on the whole basis, in the user's coordinates."""
        problem, models, (n, m) = self.problem, self.numbers, self.problem.term_mask.shape
        shift, ids = problem.basis.shift(models.origin), mono.fresh_ids(int(problem.term_mask.sum()))
        generators = np.zeros((len(ids), n, m))
        for row, (layout, columns) in enumerate(zip(models.rows, problem.columns, strict=True)):
            size = layout["size"]
            part = (models.radius[row, :size, None] * models.frames[layout["frame"], :size, :size]) @ shift[columns]
            generators[layout["first"] : layout["first"] + size] = models.mix[:, row, None] * part[:, None]
        center = problem.unpacked(models.nominal) @ shift + problem.ones
        body = Body(Polynomial.affine(center.ravel(), generators.reshape(len(ids), n * m).T, ids), (), ids)
        for layout, slabs, count in zip(models.rows, models.slabs, models.counts, strict=False):
            d = layout["axes"]
            values = Polynomial.affine(np.zeros(count), slabs[:d, :count].T, ids[layout["first"] : layout["first"] + d])
            body = algebra.confine(body, values, slabs[d, :count], slabs[d + 1, :count])
        sizes = problem.unpacked(models.sizes) @ np.abs(shift) + problem.ones * problem.term_mask
        error = gamma(n + m + 8 + (m + SHIFT_ERROR if models.origin.any() else 0)) * sizes.ravel()
        return CPMZ.from_entries(CPZ._of(algebra.add(body, algebra.box(-error, error))), (n, m))
