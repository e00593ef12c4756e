"""Guaranteed bounds on a linear function over a box cut by slabs.

A problem is `slabs`, of shape (d + 2, capacity), whose column f says

    slabs[d, f] <= slabs[:d, f] @ x <= slabs[d + 1, f],

the number of columns in use, and `box`, whose two rows bound x. A solver proposes multipliers and is not trusted:
simplex.py where there are many axes, and vertices.py where there are many slabs. `certify` turns any multipliers at all
into a bound (Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer linear programming"), so a fault in a
solver costs width only.
"""

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.sets.rounding import TINY, Floats, gamma

FEASIBLE = 1e-10  # for the solvers: a violation that counts as none, as a share of a slab's range over the box
PIVOT = 1e-11  # and the least entry that they divide by


@leaf
def certify(
    slabs: Floats, count: int, box: Floats, objective: Floats, weight: float, dual: Floats, residual: Floats
) -> float:
    """Return an upper bound on weight * objective @ x, valid for any `dual`; `weight` is 0 or 1 and `residual` is
    scratch.

    c @ x = y @ (A x) + (c - A' y) @ x. The slabs bound the first term and the box bounds the second.
    """
    d, total, size, used = len(slabs) - 2, 0.0, 0.0, 0
    for k in range(d):
        residual[k] = weight * objective[k]
        size += abs(residual[k]) * max(-box[0, k], box[1, k])
    for f in range(count):
        y = dual[f]
        if y != 0:
            term = y * (slabs[d + 1, f] if y > 0 else slabs[d, f])
            total, size, used = total + term, size + abs(term), used + 1
            for k in range(d):
                residual[k] -= y * slabs[k, f]
                size += abs(y * slabs[k, f]) * max(-box[0, k], box[1, k])
    for k in range(d):
        total += residual[k] * (box[1, k] if residual[k] > 0 else box[0, k])
    bound = total + (gamma(2 * used + d) * size + TINY)
    return bound if bound == bound else np.inf
