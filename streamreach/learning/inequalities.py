"""Inequalities on the model that do not come from one transition."""

from collections.abc import Iterator

import numpy as np

from streamreach.learning import minimax
from streamreach.learning.problem import Problem
from streamreach.learning.store import Inequalities, Store, no_inequalities
from streamreach.sets.rounding import Floats, gamma, middles
from streamreach.terms.basis import SHIFT_ERROR


def facts_on_phi(problem: Problem, origin: Floats) -> Iterator[tuple[Floats, Floats, float, float]]:
    """Yield each fact as lo <= sum(normal * Phi) <= hi, with `normal` shaped like a store's centre, and its error."""
    shift, mix = problem.basis.shift(origin), problem.noise.mix
    for weights, term, lo, hi in problem.facts:
        known = float(weights @ problem.ones[:, term])
        rounding = gamma(problem.states) * (np.abs(weights) @ problem.ones[:, term])
        lo, hi = (
            (lo - known - rounding - gamma(0) * abs(lo), hi - known + rounding + gamma(0) * abs(hi))
            if known
            else (lo, hi)
        )
        size = problem.packed(np.outer(np.abs(weights) @ np.abs(mix), np.abs(shift[:, term])))
        error = gamma(problem.states + problem.size + (SHIFT_ERROR if origin.any() else 0)) * size
        yield problem.packed(np.outer(weights @ mix, shift[:, term])), error, lo, hi


def of_facts(problem: Problem, origin: Floats, store: Store) -> Inequalities:
    facts, sizes = no_inequalities(len(problem.facts), store.box.shape[2], problem.width), store.coefficient_sizes()
    for at, (normal, error, lo, hi) in enumerate(facts_on_phi(problem, origin)):
        laid, slack = store.by_block(normal), (error * sizes).sum()
        block = int(laid.any(axis=1).argmax())
        facts.normals[at], facts.notes[at] = laid[block], (block, -1, lo - slack, hi + slack, 0.0)
    return facts


def of_pseudoinverse(problem: Problem, store: Store, regressors: Floats, plain: Inequalities) -> Inequalities:
    """Supporting slabs of the paper's set (X+ - M_w) pinv(H): along its whitened axes and its own regressors.

    Each is a weighted sum of the `plain` inequalities of one face.
    """
    faces, sizes, parts = len(plain.notes) // len(regressors), store.by_block(store.coefficient_sizes()), []
    for face in range(faces):
        notes, normals = plain.notes[face::faces], plain.normals[face::faces]
        used = problem.term_mask[face] if face < problem.states else problem.term_mask.any(axis=0)
        white = minimax.span(regressors[:, used])
        weights = np.vstack([white.T, white[:: -(-len(white) // (8 * max(problem.size, 1)))] @ white.T])
        middle, radius = middles(notes["lo"], notes["hi"])
        radius += gamma(len(notes) + 2) * (np.abs(middle) + radius + np.abs(normals) @ sizes[notes["block"][0]])
        mixed = no_inequalities(len(weights), normals.shape[1], problem.width)
        mixed.normals[:] = weights @ normals
        mixed.notes["block"], mixed.notes["face"] = notes["block"][0], face
        mixed.notes["lo"], mixed.notes["hi"] = (weights @ middle + side * np.abs(weights) @ radius for side in (-1, 1))
        parts.append(mixed)
    return Inequalities._make(map(np.concatenate, zip(*parts, strict=True)))
