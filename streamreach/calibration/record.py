"""A log in memory, and the transitions in it."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from streamreach.learning.problem import Problem
from streamreach.monitor.sample import Sample
from streamreach.monitor.sequence import Arrival, Sequencer, steps_between
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.angles import TURN, whole_turns
from streamreach.terms.basis import Basis

ROWS = 200_000  # the latest rows that are used
HELD_OUT = 0.3
FEW = 0.1  # the share of all pairs of rows that must be free of gaps for only those to be used


class Record:
    """A run is a stretch of rows that follow one another. Angles in `z` are unwrapped within each."""

    def __init__(self, settings: Settings, samples: Iterable[Sample]) -> None:
        sequencer, plant = Sequencer(settings.stream), settings.plant
        self.n = len(plant.states)
        self.samples = [
            sample for sample in deque(samples, maxlen=ROWS) if sequencer.place(sample) is not Arrival.DUPLICATE
        ]
        nothing, sequencer = np.full(len(plant.signals), np.nan), Sequencer(settings.stream)
        self.z = np.array([nothing if sample.z is None else sample.z for sample in self.samples])
        arrivals, self.steps = [], np.zeros(len(self.samples))  # Between two episodes, the steps make a great jump.
        for row, sample in enumerate(self.samples):
            before = sequencer.head
            arrivals.append(sequencer.place(sample))
            assert sequencer.head is not None
            elapsed = min((before and steps_between(settings.stream, before, sequencer.head)) or ROWS, ROWS)
            self.steps[row] = self.steps[row - 1] + elapsed
        follows, self.may_start = (
            np.array([arrival is Arrival.NEXT for arrival in arrivals]),
            np.ones(len(self.z), bool),
        )
        self.runs = np.cumsum(np.r_[0, ~(follows[1:] & ~np.isnan(self.z[:-1, -1]) & ~np.isnan(self.z[1:, 0]))])
        self._unwrapped = False
        for name in plant.angles:
            self.unwrap(plant.states.index(name))

    def unwrap(self, state: int) -> None:
        self._unwrapped = True
        turns = np.cumsum(np.r_[0, np.where(np.diff(self.runs) == 0, whole_turns(np.diff(self.z[:, state])), 0)])
        self.z[:, state] -= whole_turns(turns - turns[np.searchsorted(self.runs, self.runs)])

    def wraps(self, state: int, turn: float = TURN) -> bool:
        """Return whether a state keeps within one turn, and jumps by about a turn where it otherwise moves little."""
        values = self.z[:, state]
        steps = np.abs(np.diff(values))[np.diff(self.runs) == 0]
        jumps = steps > turn / 2
        if not jumps.any() or not np.nanmax(values) - np.nanmin(values) < 1.01 * turn:
            return False
        usual = np.quantile(steps[~jumps], 0.99) if jumps.mean() < 0.4 else np.inf
        return bool(usual < turn / 4 and np.median(turn - steps[jumps]) <= 1.5 * usual + 0.002 * turn)

    def changes(self, step: int, upto: int | None = None) -> Floats:
        """Return the change of the states, over each stretch of that many steps that ends before a row."""
        starts, ends = self.pairs(step)
        kept = ends < (len(self.z) if upto is None else upto)
        return (self.z[ends[kept]] - self.z[starts[kept]])[:, : self.n]

    def pairs(self, step: int) -> tuple[Ints, Ints]:
        """Return rows, and those that many steps later. They lie in one run, unless gaps leave too few such pairs."""
        starts, has_state = self.starts(step), ~np.isnan(self.z[:, 0])
        ends = np.minimum(np.searchsorted(self.steps, self.steps + step), len(self.z) - 1)
        across = np.flatnonzero((self.steps[ends] == self.steps + step) & has_state & has_state[ends] & self.may_start)
        if step == 1 or self._unwrapped or len(starts) >= FEW * len(across):
            return starts, starts + step
        return across, ends[across]

    def starts(self, step: int, lag: int = 0) -> Ints:
        """Return the rows with that many steps after them, and `lag` before them, in their run."""
        span = step + lag
        starts = lag + np.flatnonzero(self.runs[: max(len(self.runs) - span, 0)] == self.runs[span:])
        return starts[self.may_start[starts]]

    def origin(self, problem: Problem, starts: Ints) -> Floats | None:
        """Return the point about which a model's polynomials are evaluated."""
        movable, signals = problem.movable & (problem.theta is None), problem.basis.graph.variables[:, 1]
        return np.median(self.z[starts], axis=0)[signals] * movable if len(starts) else None

    def terms(self, basis: Basis, starts: Ints, origin: Floats | None = None) -> Floats:
        offsets, signals = basis.graph.variables.T
        return basis(self.z[np.minimum(starts[:, None] + offsets, len(self.z) - 1), signals], origin)

    def transitions(self, problem: Problem, upto: int | None = None) -> tuple[Ints, Floats, Floats]:
        """Return the starts, the terms and the targets of the transitions that end before a row and whose terms are
        defined.
        """
        starts = self.starts(problem.step, problem.basis.lag)
        starts = starts if upto is None else starts[starts + problem.step < upto]
        regressors = self.terms(problem.basis, starts, self.origin(problem, starts))
        defined = ~np.isnan(regressors).any(axis=1)
        targets = self.z[starts + problem.step, : self.n] - problem.carried * self.z[starts, : self.n]
        return starts[defined], regressors[defined], targets[defined]
