"""One plant's likely box. It works on every sample, answered or not, so that it is the same under any load."""

import math
from typing import Any

import numpy as np

from streamreach.compiling.handles import Held
from streamreach.learning.problem import Problem
from streamreach.likely import bands, steps
from streamreach.likely.steps import Memory, Pending, Predictors
from streamreach.sets.rounding import Floats

LAGS = (1, 2, 3, 4, 7)
DELAYED = 12  # The most further lags, for a model with a dead time.
AHEAD = 10  # They are those through which a delayed signal acts within this many steps.
FEATURES = 128  # beyond this many, a large plant does without the longer lags
TERMS = 24  # most curved terms of the model that serve as features


class Outline:
    """What a tracker of this plant looks at, and the shapes of its arrays."""

    def __init__(
        self, problem: Problem, horizon: int, level: float, guided: bool = False, delayed: bool = True
    ) -> None:
        """A `guided` tracker is told a model's forecast. A `delayed` one looks as far back as the model does."""
        basis, n = problem.basis, problem.states
        signals, used = len(basis.signals), problem.term_mask.any(axis=0)
        self.problem, self.horizon, self.level, self.guided = problem, horizon, level, guided
        self.terms = np.flatnonzero((basis.graph.nodes["curved"][basis.picks] != 0) & used)[:TERMS]
        room = max((FEATURES - len(self.terms)) // signals - 1, 1)
        ages = -basis.graph.variables[:, 0] if delayed else np.zeros(0, int)
        later = (
            age - step for step in range(min(horizon, AHEAD)) for age in sorted(set(ages.tolist())) if age > LAGS[-1]
        )
        lags = list(dict.fromkeys([*LAGS, *(lag for lag in later if lag > 0)]))
        self.lags = np.array(sorted(lags[: 1 if guided else min(room, len(LAGS) + DELAYED)]))
        given = 1 + (1 + len(self.lags)) * signals + len(self.terms)
        self.features = d = 1 if guided else given + min(horizon - 1, steps.BLOCKS) * (signals - n)
        each = 2, horizon
        self.predictors = [
            (*each, 2, d, d + n),
            (*each, 2, 3, d),
            (*each, 2, n),
            (*each, 3, n),
            (*each, bands.BINS),
            (*each, 4),
        ]
        self.pending = [
            (horizon, *shape)
            for shape in ((n,), (given,), (horizon, signals - n), (), (), (horizon, 5, n), (2, horizon, n))
        ]
        self.size = sum(map(math.prod, self.predictors + self.pending))


class Tracker:
    def __init__(self, outline: Outline) -> None:
        problem, signals = outline.problem, len(outline.problem.basis.signals)
        self.outline, self._slot = outline, -1
        self.memory = Memory(
            lags=outline.lags,
            angles=np.flatnonzero(problem.angles),
            allowed=1 - outline.level,
            origin=np.zeros(signals),
            recent=np.zeros((outline.lags[-1] + 1, signals)),
            clock=np.zeros(3),
            predictors=Predictors._make(map(np.zeros, outline.predictors)),
            pending=Pending._make(map(np.zeros, outline.pending)),
            peaks=np.zeros((2, outline.horizon, problem.states)),
            scratch=np.zeros((3, outline.features + problem.states)),
            guide=np.zeros((outline.horizon * outline.guided, problem.states)),
        )
        self._held = Held(steps.hold, self.memory)
        self._no_terms, self._no_plan = np.zeros(0), np.zeros((0, signals - problem.states))

    def arrays(self) -> dict[str, Floats]:
        """Return all that it has learnt or waits for, by name. They are live."""
        memory = self.memory
        rest = {"origin": memory.origin, "recent": memory.recent, "clock": memory.clock, "peaks": memory.peaks}
        return rest | memory.predictors._asdict() | memory.pending._asdict()

    def clear(self) -> None:
        """The run has ended, so its pending forecasts have no outcome."""
        self.memory.clock[steps.RUN], self._slot = 0, -1

    def advance(self, z: Floats, variables: Floats, plan: Floats | None) -> None:
        """`variables` are those of the one-step model."""
        terms = self._no_terms
        if len(self.outline.terms):
            problem = self.outline.problem
            origin = self.memory.origin[problem.basis.graph.variables[:, 1]] * problem.movable
            terms = problem.basis(variables, origin if self.memory.clock[steps.SEEN] else variables * problem.movable)
            terms = terms[self.outline.terms]
        self._slot = steps.advance(self._held.handle, z, terms, self._no_plan if plan is None else plan)

    def follow(self, z: Floats, plan: Floats | None, changes: Floats) -> None:
        """Take a sample, with the change of the states that a model expects at each step."""
        self.memory.guide[:] = changes
        self.advance(z, self._no_terms, plan)

    def box(self) -> dict[str, Any] | None:
        """Return the likely box for the newest sample."""
        if self._slot < 0:
            return None
        lo, hi = self.memory.pending.boxes[self._slot].copy()
        free, planned = self.memory.predictors.tallies[:, -1].tolist()
        covered = 1 - (free[bands.MISSES] + planned[bands.MISSES]) / max(free[bands.ISSUED] + planned[bands.ISSUED], 1)
        return {"lo": lo, "hi": hi, "level": self.outline.level, "covered": covered}
