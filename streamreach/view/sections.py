"""Cut a set into sections along a factor of high degree, each written anew about its own middle.

Over a short range such a polynomial is nearly straight. But its terms are large and cancel, which a bound on each term
by itself cannot see. In the new factor they are small. This rounds the coefficients, so it serves only for drawing.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import comb

from streamreach.sets import monomials as mono
from streamreach.sets.algebra import Body
from streamreach.sets.polynomial import Polynomial

HIGH = 4  # the degree from which a factor is worth it
TERMS = 200  # most in a set that is cut


def _substitution(polynomial: Polynomial, factor: int) -> Callable[[float, float], Polynomial]:
    """Return the map from a middle and a radius, to the polynomial with middle + radius a in place of the factor a."""
    ids = np.union1d(polynomial.ids, [factor])
    terms, places, values = mono.entries(polynomial.monomials, ids)
    powers, at = np.zeros((len(polynomial.monomials), len(ids)), np.int64), int(np.searchsorted(ids, factor))
    powers[terms, places] = values
    sources = np.repeat(np.arange(len(powers)), powers[:, at] + 1)
    old, new = powers[sources, at], np.concatenate([np.arange(power + 1) for power in powers[:, at]])
    lowered = powers[sources]
    lowered[:, at] = new
    kinds, targets = np.unique(lowered, axis=0, return_inverse=True)  # the constant comes first
    terms, places = np.nonzero(kinds[1:])
    monomials, counts = mono.from_entries(len(kinds) - 1, terms, ids[places], kinds[1:][terms, places]), comb(old, new)

    def substituted(middle: float, radius: float) -> Polynomial:
        weights = np.zeros((len(kinds), len(powers)))
        weights[targets.ravel(), sources] = counts * middle ** (old - new) * radius**new
        return Polynomial(weights @ polynomial.coefficients, monomials)

    return substituted


def sections(body: Body, count: int) -> list[Body]:
    """Cut a set into sections whose union is the set. Without a factor to cut along, there is only the set itself."""
    ids, powers = body.points.monomials.reshape(-1, 2).T
    if powers.max(initial=0) < HIGH or len(body.points.monomials) > TERMS or len(set(ids[powers > 1])) > 1:
        return [body]
    points, *constraints = (
        _substitution(polynomial, int(ids[powers.argmax()])) for polynomial in (body.points, *body.constraints)
    )
    ends = -np.cos(np.linspace(0, np.pi, count + 1))  # closer towards the tips, where a polynomial turns fastest
    spans = zip((ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2, strict=True)
    return [Body(points(*span), tuple(constraint(*span) for constraint in constraints), body.ids) for span in spans]
