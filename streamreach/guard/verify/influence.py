"""Which signals can move which states, going by the model's terms alone."""

from collections.abc import Iterable

import numpy as np

from streamreach.guard.spec import FilterSpec
from streamreach.learning.problem import Problem
from streamreach.sets.rounding import Ints
from streamreach.terms.basis import Mask


def variables_used(problem: Problem) -> Mask:
    """Return whether each state's terms have each variable, with the shape (states, variables)."""
    terms = problem.term_mask if problem.theta is None else problem.theta != 0
    return terms.astype(int) @ problem.basis.graph.uses[problem.basis.picks] > 0


def influences(spec: FilterSpec) -> Mask:
    """Return whether each variable can move each next state. States that share their noise count as one."""
    problem, moves = spec.problem, variables_used(spec.problem)
    moves[:, : problem.states] |= np.diag(problem.carried)
    moves[:, : problem.states] |= np.count_nonzero(problem.noise.mix) > problem.states
    return moves


def reached(spec: FilterSpec, sources: Iterable[int]) -> Mask:
    """Return the signals that these can move, themselves included."""
    problem, moves = spec.problem, influences(spec)
    found = np.isin(np.arange(len(problem.basis.signals)), list(sources))
    for _ in range(problem.states):
        found[: problem.states] |= moves[:, found[problem.basis.graph.variables[:, 1]]].any(axis=1)
    return found


def unsteered(spec: FilterSpec, states: Iterable[int]) -> list[str]:
    """Return the names of those among these states that no chosen input reaches."""
    steered = reached(spec, spec.signals)
    return [spec.problem.basis.signals[state] for state in states if not steered[state]]


def depths_of(spec: FilterSpec) -> Ints:
    """Return for each signal how many samples back it can matter to a region or move a body; -1 if it never does."""
    problem, moves = spec.problem, influences(spec)
    offsets, signals = problem.basis.graph.variables.T
    depths = np.full(len(problem.basis.signals), -1)
    for region in spec.regions:
        depths[np.flatnonzero(region.polytope.A.any(axis=0))] = 0
    for _ in range(problem.states):
        used = moves[depths[: problem.states] >= 0].any(axis=0)
        np.maximum.at(depths, signals[used], -offsets[used])
    if spec.body:
        used = moves[spec.body.pose].any(axis=0) & ~np.isin(signals, spec.body.pose)
        np.maximum.at(depths, signals[used], -offsets[used])
    depths[spec.signals] = np.maximum(depths[spec.signals], int(spec.rate is not None))
    return depths
