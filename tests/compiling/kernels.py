"""Small kernels that use all that the gate chooses. The tests run a copy of this file, which prints their results."""

import json
import pickle
import sys
from typing import NamedTuple

import numpy as np

from streamreach.compiling import jit, lanes
from streamreach.compiling.handles import Handle, Held


class Sheet(NamedTuple):
    rows: np.ndarray
    line: np.ndarray


@jit.kernel
def hold(sheet):
    return Handle(sheet)


@jit.leaf
def _mix(rows, line):
    a, b = lanes.load(rows, 0, 1), lanes.load(rows, 1, 0)
    lanes.store(rows, 2, 1, lanes.larger(a, b))
    lanes.store_in(line, 1, lanes.but_first(lanes.sizes(a)) * b + 0.5 * b - lanes.filled(3.0))
    return lanes.total(b), lanes.largest(b)


@jit.summing
def _sum(line):
    total = 0.0
    for value in line:
        total += value
    return total


def _scaled(factor):
    def scale(value):
        return factor * value

    return jit.link(scale)


_doubled = _scaled(2.0)


@jit.kernel
def work(handle):
    sheet = handle.record
    total, largest = _mix(sheet.rows, sheet.line)
    return total, largest, _doubled(_sum(sheet.line))


def main():
    rows = np.array([[9, np.nan, -2, 3, -4, 5, -6, 7, -8], [1, -3, 2, -5, 8, 0, -1, 4, 99], [0] * 9])
    with jit.before_compiling(lambda: None):  # as a warm-up, which compiles kernels of the package's own
        jit.padded(1)
        held = pickle.loads(pickle.dumps(Held(hold, Sheet(rows, np.zeros(10)))))
        results = [list(work(held.handle)), held.record.rows[2].tolist(), held.record.line.tolist()]
    compiled = [
        function.__name__ for function in (hold, work) if hasattr(function, "stats") and function.stats.cache_misses
    ]
    internals = [name for name in sys.modules if name.startswith("streamreach.compiling.internals")]
    print(json.dumps({"results": results, "compiled": compiled, "internals": internals}))
