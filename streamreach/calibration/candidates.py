"""The terms that calibration may choose from."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from streamreach.monitor.sections import Plant
from streamreach.sets.rounding import Floats

STATE_LAGS = (1, 2, 3, 4, 6, 8, 12, 16)
SPANS = (2, 3, 4, 6, 8, 12, 16, 24, 32)  # of the sums of an input
SINGLE_INPUTS = 400  # most terms that are one input at one time
PAIRED_SIGNALS = 20  # a plant with more gets squares, and no other products


class Candidate(NamedTuple):
    text: str
    cost: float  # how much less plain it is than a signal by itself
    ahead: int = 0  # the latest input that it names
    only: int | None = None  # the one step that it is meant for
    input: str | None = None  # of which it is one value, or a sum


def at(name: str, offset: int) -> str:
    return f"{name}[{offset:+}]" if offset else name


def _sum(name: str, first: int, last: int) -> str:
    if last == first + 1:
        return f"{at(name, first)} + {at(name, last)}"
    return "sum({}[{}..{}])".format(name, *(f"{offset:+}" if offset else "0" for offset in (first, last)))


def rounded(value: float, resolution: float) -> float:
    """Round a value to the power of ten below the resolution."""
    return round(value, -int(np.floor(np.log10(resolution)))) if resolution > 0 else value


def _centred(name: str, values: Floats) -> str:
    """A signal that stays far from zero is measured from its middle, or its square would look like the signal."""
    mean, spread = float(values.mean()), float(values.std())
    if abs(mean) < 2 * spread:
        return name
    return f"({name} {'-' if mean > 0 else '+'} {repr(abs(rounded(mean, spread / 2))).removesuffix('.0')})"


def _of_state(name: str, angle: bool, lag: int) -> Iterator[Candidate]:
    if not angle:
        yield Candidate(name, 0)
    for ago in (ago for ago in STATE_LAGS if ago <= lag):
        yield Candidate(f"{name} - {at(name, -ago)}", 1 + ago / 8)


def _of_input(name: str, lag: int, steps: list[int], singles: int) -> Iterator[Candidate]:
    for offset in sorted(range(-lag, max(steps)), key=abs)[:singles]:
        yield Candidate(at(name, offset), min(abs(offset), 1) / 2 + max(-offset, 0) / 16, offset, input=name)
    for step in steps:
        spans = {(step - 1 - delay, span) for delay in (0, 1, 2, 4) for span in (step, step // 2, 2 * step)}
        for last, span in sorted(spans | {(-1, span) for span in SPANS}):
            if 2 <= span <= SPANS[-1] and last - span + 1 >= -lag:
                yield Candidate(_sum(name, last - span + 1, last), 1 + span / 16, last, step, name)


def _curves(name: str, values: Floats) -> Iterator[Candidate]:
    centred = _centred(name, values)
    yield Candidate(f"{centred}^3", 3)
    if values.min() < 0 < values.max():
        yield from (Candidate(text, 3) for text in (f"sign({name})", f"abs({name})", f"{name}*abs({name})"))
    elif values.min() >= 0 and values.max() > 2 * values.min():
        yield Candidate(f"sqrt(abs({name}))", 3)


def candidates(plant: Plant, z: Floats, lag: int, steps: list[int]) -> list[Candidate]:
    """Return the candidate terms for signals with the values `z`, models of these steps, and at most `lag` samples of
    the past.
    """
    values = {name: values[np.isfinite(values)] for name, values in zip(plant.signals, z.T, strict=True)}
    values = {name: value for name, value in values.items() if len(value) and 0 < np.ptp(value) < 1e30}
    plain = [name for name in values if name not in plant.angles]
    found, factors = list[Candidate](), [_centred(name, values[name]) for name in plain]
    for name in values:
        if name in plant.states:
            found += _of_state(name, name in plant.angles, lag)
        else:
            found += _of_input(name, lag, steps, SINGLE_INPUTS // len(plant.inputs))
    for name in plain:
        found += _curves(name, values[name]) if len(np.unique(values[name])) > 3 else ()
    few = len(values) <= PAIRED_SIGNALS
    for a, b in combinations_with_replacement(factors, 2):
        found += [Candidate(f"{a}^2", 2)] if a == b else [Candidate(f"{a}*{b}", 2.5)] * few
    turning = [name for name in plant.states if name in plant.angles or 0.5 < np.ptp(values.get(name, [0])) < 100]
    for wave in (f"{function}({name})" for name in turning for function in ("sin", "cos")):
        found.append(Candidate(wave, 3))
        found += [Candidate(f"{name}*{wave}", 4) for name in plain if len(turning) * len(plain) <= 60]
    return [candidate for candidate in found if len(candidate.text) < 1000]
