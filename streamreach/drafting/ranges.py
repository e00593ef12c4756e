"""Go through a whole log as its draft reads it, for each signal's range and for sentinels."""

import math
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamreach.formats.logs.sentinels import POSSIBLE, SURE
from streamreach.monitor.sample import Sample

BLOCK = 4096  # Rows that are looked at together.
APART = 3  # A sentinel lies beyond the other values by this many times their range.


class Ranges(NamedTuple):
    lo: list[float]
    hi: list[float]
    missing: list[float]  # What the config should list as sentinels; nothing if the usual ones will do.
    doubts: list[str]


def ranges_of(samples: Iterable[Sample], names: list[str]) -> Ranges:
    """A signal that has no value gets an infinite range, with its ends the wrong way round."""
    lo, hi = np.full(len(names), math.inf), np.full(len(names), -math.inf)
    met, rows = np.zeros((len(names), len(POSSIBLE)), bool), (sample.z for sample in samples if sample.z is not None)
    while block := list(islice(rows, BLOCK)):
        values = np.array(block)
        suspect = values[..., None] == np.array(POSSIBLE)
        usable = np.isfinite(values) & ~suspect.any(axis=2)
        met |= suspect.any(axis=0)
        lo = np.minimum(lo, np.where(usable, values, math.inf).min(axis=0))
        hi = np.maximum(hi, np.where(usable, values, -math.inf).max(axis=0))
    codes, doubts = set[float](), []
    for at, index in np.argwhere(met):
        code, span = POSSIBLE[index], hi[at] - lo[at]
        if span > 0 and max(lo[at] - code, code - hi[at]) > APART * span:
            codes.add(code)
            doubts.append(f"{code:g} lies far from the other values of {names[at]}, and is taken to mean no reading")
        else:
            lo[at], hi[at] = min(lo[at], code), max(hi[at], code)
    return Ranges(lo.tolist(), hi.tolist(), sorted(codes | {SURE[0]}) if codes else [], doubts)
