"""Transitions that wait for the rank condition: which to keep, and why they are not enough."""

import math
from fractions import Fraction

import numpy as np

from streamreach.learning.whitening import RANK
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Basis, Mask


def _normalised(regressors: Floats) -> Floats:
    scaled = regressors / np.maximum(np.abs(regressors).max(axis=0, initial=0), np.finfo(float).tiny)
    return scaled / np.maximum(np.linalg.norm(scaled, axis=0), np.finfo(float).tiny)


def spanning_rows(regressors: Floats) -> list[int]:
    """Return rows that span all the rows, the most telling first."""
    rest, chosen = _normalised(regressors), []
    for _ in range(min(rest.shape)):
        lengths = np.einsum("ij,ij->i", rest, rest)
        best = int(lengths.argmax())
        if not lengths[best] > 1e-28:
            break
        chosen.append(best)
        rest = rest - np.outer(rest @ rest[best], rest[best]) / lengths[best]
    return chosen


def most_telling(groups: list[Floats], count: int) -> Ints:
    """Return that many rows: a spanning set for each group of regressors, then those of highest leverage
    in any group.
    """
    leverage = np.zeros(len(groups[0]))
    for regressors in (group for group in groups if group.size):
        left, values, _ = np.linalg.svd(_normalised(regressors), full_matrices=False)
        leverage = np.maximum(leverage, np.square(left[:, values > RANK * values[0]]).sum(axis=1))
        leverage[spanning_rows(regressors)] = np.inf
    return np.sort(np.argsort(-leverage, kind="stable")[:count])


def first_dependent(basis: Basis, used: Ints, regressors: Floats) -> tuple[int, str] | None:
    """Return the simplest of these terms that does not vary independently of simpler ones, if any, with a sentence that
    says so.
    """
    if not len(used):
        return None
    order = used[np.argsort(basis.degrees[used], kind="stable")]
    columns, names = _normalised(regressors[:, order]), [basis.names[j] for j in order]
    diagonal = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
    first = int(np.argmax(diagonal <= RANK))
    if diagonal[first] > RANK:
        return None
    weights = np.linalg.lstsq(columns[:, :first], columns[:, first], rcond=None)[0]
    others = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-6]
    if not others or others == ["1"]:
        return order[first], f"{names[first]} has {'not varied' if others else 'always been zero'}"
    listed = ", ".join(name for name in others if name != "1")
    return order[first], f"{names[first]} does not vary independently of {listed}"


def exact_dependence(basis: Basis, used: Mask, variables: Floats) -> Floats | None:
    """Return weights, the last of them 1, under which the rows' regressors cancel exactly, found in rational
    arithmetic.

    Of a term that is no monomial, only this is used: at the same variables it has the same value.
    """
    monomials, others = basis.powers[used & basis.monomial].tolist(), basis.picks[used & ~basis.monomial]
    rows, arguments = [], variables[:, basis.graph.uses[others].any(axis=0)]
    for position, z in enumerate(variables.tolist()):
        h = [
            math.prod((Fraction(v) ** p for v, p in zip(z, monomial, strict=True)), start=Fraction(1))
            for monomial in monomials
        ]
        h += [Fraction(bool(same)) for same in (arguments == arguments[position]).all(axis=1) if len(others)]
        rows.append(np.array([*h, *(Fraction(position == t) for t in range(len(variables)))], object))
    terms = len(rows[0]) - len(rows)
    for position, row in enumerate(rows[:-1]):
        for pivot in np.flatnonzero(row[:terms])[:1]:
            for later in rows[position + 1 :]:
                later -= row * (later[pivot] / row[pivot])
    return None if rows[-1][:terms].any() else rows[-1][terms:].astype(float)
