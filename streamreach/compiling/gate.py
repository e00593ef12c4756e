"""The one place that chooses between Numba's internals and its documented API.

Both sides give the same three things. Before adding a version, run all tests with it.
"""

import re

import numba

OLDEST, NEWEST = (0, 61), (0, 68)
SUITS = OLDEST <= tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= NEWEST

if SUITS and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    from streamreach.compiling.internals.linking import compiled
    from streamreach.compiling.internals.references import Handle
    from streamreach.compiling.internals.vectors import on_lanes
else:
    from streamreach.compiling.plain import Handle, compiled, on_lanes  # type: ignore[assignment]

__all__ = ["SUITS", "Handle", "compiled", "on_lanes"]
