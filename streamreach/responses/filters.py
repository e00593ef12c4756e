"""The known, stable filters through which a response model sees the inputs. They stand in for the hidden states.

Each input is measured from its centre and delayed by its dead time. It then passes a first-order lag and some all-pass
sections, which give the Laguerre basis of Wahlberg, "System identification using Laguerre models". With the pole a,

    stage[k](t + 1) = a stage[k](t) + (1 - a) v[k](t),    v[k + 1](t) = (1 + a) stage[k](t) - a v[k](t),

where v[0] is the delayed input. At rest every stage equals the input. The terms of a model are, for each input, its
stages, its running sum and its present value; and then the products of the first few stages of all inputs.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.sets.rounding import TINY, Floats, Ints, gamma

READING, SUMMED_ERROR, ERROR, TERMS = range(4)
"""The columns of a row, which stands for one sample. The terms take all columns from the last of these on."""

SETTLING = 8  # Time constants, beside two for each stage, after which the filters have all but settled.
MEMORY = 40  # The same, after which they have forgotten an input to about the rounding error.


@leaf
def run_filters(
    delays: Ints, poles: Floats, center: Floats, shape: Ints, inputs: Floats, now: int, rows: Floats, sign: float
) -> None:
    """Fill in the terms of each row from the row before it. A `sign` of one makes every coefficient positive."""
    order, curved, integrates, immediate = shape[0], shape[1], shape[2], shape[3]
    each, count, last = order + integrates + immediate, len(delays), len(inputs) - 1
    for row in range(1, len(rows)):
        for v in range(count):
            pole, first = poles[v], TERMS + v * each
            value = inputs[min(now + row - 1 - delays[v], last), v] - center[v]
            if integrates:
                rows[row, first + order] = rows[row - 1, first + order] + value
            if immediate:
                rows[row, first + each - 1] = inputs[min(now + row, last), v] - center[v]
            for k in range(first, first + order):
                stage = rows[row - 1, k]
                following = pole * stage + (1 - pole) * value
                rows[row, k] = following if abs(following) > TINY * TINY else 0.0  # Subnormal numbers are slow.
                value = (1 + pole) * stage + sign * pole * value
        column = TERMS + count * each
        for one in range(count * curved):
            factor = rows[row, TERMS + one // curved * each + one % curved]
            for other in range(one, count * curved):
                rows[row, column] = factor * rows[row, TERMS + other // curved * each + other % curved]
                column += 1


@dataclass(frozen=True)
class Filters:
    delays: tuple[int, ...]  # The dead time of each input, in steps.
    lags: tuple[float, ...]  # The time constant of each input's filters, in steps.
    center: tuple[float, ...]
    order: int  # Stages for each input.
    curved: int = 0  # How many of those, from the first, are multiplied in pairs.
    integrates: bool = False
    immediate: bool = False  # Whether an input acts on the reading of its own sample.

    @cached_property
    def each(self) -> int:
        """Return the number of linear terms for each input."""
        return self.order + self.integrates + self.immediate

    @cached_property
    def factors(self) -> Ints:
        """Return the places among the terms of the stages that are multiplied."""
        return (self.each * np.arange(len(self.delays))[:, None] + np.arange(self.curved)).ravel()

    @cached_property
    def linear(self) -> int:
        return self.each * len(self.delays)

    @cached_property
    def size(self) -> int:
        return self.linear + len(self.factors) * (len(self.factors) + 1) // 2

    @cached_property
    def sums(self) -> Ints:
        """Return the places of the running sums among the terms."""
        return np.arange(self.order, self.linear if self.integrates else 0, self.each)

    @cached_property
    def poles(self) -> Floats:
        return np.exp(-1 / np.array(self.lags, float))

    @cached_property
    def _arrays(self) -> tuple[Ints, Floats, Floats, Ints]:
        shape = np.array([self.order, self.curved, self.integrates, self.immediate], np.int64)
        return np.array(self.delays, np.int64), self.poles, np.array(self.center, float), shape

    def steps_for(self, time_constants: float) -> int:
        """Return the steps in which the slowest input passes its dead time, all stages, and so many more lags."""
        pairs = zip(self.delays, self.lags, strict=True)
        return max((int(delay + 2 + (2 * self.order + time_constants) * lag) for delay, lag in pairs), default=1)

    def names(self, inputs: list[str]) -> list[str]:
        kinds = [f"stage{k + 1}" for k in range(self.order)] + ["total"] * self.integrates + ["now"] * self.immediate
        linear = [f"{kind}({name})" for name in inputs for kind in kinds]
        return linear + [f"{linear[a]}*{linear[b]}" for a, b in combinations_with_replacement(self.factors, 2)]

    def at_rest(self, u: Floats) -> Floats:
        """Return the terms after this input has been held for ever. The running sums start at zero."""
        linear = np.repeat(u - self.center, self.each)
        linear[self.sums] = 0
        return np.r_[linear, np.outer(linear[self.factors], linear[self.factors])[np.triu_indices(len(self.factors))]]

    def run(self, inputs: Floats, now: int, rows: Floats, sign: float = -1.0) -> None:
        """Fill in the terms of all rows after the first. That one belongs to inputs[now]. The last input repeats."""
        run_filters(*self._arrays, inputs, now, rows, sign)

    def rounding(self, summed: int) -> Floats:
        """Bound the rounding error of each linear term, for inputs within one of their centres.

        A section amplifies values and errors at most threefold, and a lag keeps an error for 1 / (1 - a) steps. A
        running sum is restarted before it has `summed` entries.
        """
        stages = np.arange(1, self.order + 1)
        bounds = np.full((len(self.delays), self.each), gamma(2))
        bounds[:, : self.order] = gamma(8) * np.outer(2 / (1 - self.poles) + 1, stages * 3.0**stages)
        bounds.ravel()[self.sums] = gamma(2) * float(summed) ** 2
        return bounds.ravel()


class Impulses:
    """What a unit of each input at one sample does to that input's linear terms, from that sample on."""

    def __init__(self, filters: Filters, length: int) -> None:
        count, order, ago = len(filters.delays), filters.order, max(filters.delays, default=0) + 1
        plain = Filters(filters.delays, filters.lags, (0.0,) * count, order, 0, filters.integrates, filters.immediate)
        inputs, (rows, sizes) = np.zeros((ago + 2, count)), np.zeros((2, length + 1, TERMS + filters.linear))
        inputs[ago] = 1
        plain.run(inputs, ago - 1, rows)
        plain.run(inputs, ago - 1, sizes, sign=1.0)
        self.values, largest = (
            table[1:, TERMS:].reshape(length, count, filters.each).swapaxes(0, 1) for table in (rows, sizes)
        )
        # The same recursion with positive coefficients bounds each value, and the rounding error is relative to it.
        self.errors = largest * (gamma(8) * (np.arange(length) + order + 1.0))[:, None] + TINY
        self.rest, passed = np.zeros((count, filters.each)), np.zeros(count)
        """For each stage, a bound on the sum of its sizes from the last sample of the table on, for ever."""
        for k in range(order):
            self.rest[:, k] = 2 * (largest[:, -1, k] + TINY) / (1 - filters.poles) + passed
            passed = 2 * self.rest[:, k] + passed
        later = (np.abs(self.values) + self.errors)[:, ::-1, :order].cumsum(axis=1)[:, ::-1]
        self.tails = (later + self.rest[:, None, :order]).max(axis=2)
        """The same from each age on, for each input's largest stage."""
