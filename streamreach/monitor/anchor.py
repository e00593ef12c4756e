"""The paper's mode: propagate an initial set, one step for each sample, in flat time and memory.

Each forecast runs from an anchor, at first the initial set, with the newest model set. So early, wide model sets leave
no trace on a short episode. On a long one the anchor moves up by STRIDE steps at a time and is reduced.
Where the forecasts need pieces, the anchor is split first, and each piece moves by itself.
"""

from collections.abc import Callable
from enum import Enum

import numpy as np

from streamreach.learning.models import ModelSet
from streamreach.monitor.design import Design
from streamreach.monitor.sample import Episode, Sample
from streamreach.monitor.sequence import Arrival
from streamreach.reach.predictor import Job, Shape
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats

STRIDE = 16
TERMS = 40  # in a moved anchor, beyond twice the number of states
DEGREE = 32  # of a term in a moved anchor
EPISODES = 8  # whose starts are remembered, for samples that come late
CATCH_UP = 4  # strides for one forecast


class Delay(Enum):
    """Why the initial set has not been carried up to the present step."""

    LOST = "this episode began before the transitions that the model set rests on, so the initial set is lost"
    BEHIND = "the initial set is still being carried up to this step"


class Episodes:
    """How many steps an episode has run. Guessing would misplace every set, so its start must have been seen.

    With a counter, an episode starts at `first_k`, or where the label changes while the counter runs on. Without one,
    it starts at its first sample, and any break loses the count. Only `first_k` is proof: the samples before any other
    start may have been lost, so there the state must be seen to lie in the initial set.
    """

    def __init__(self, first_k: int, may_start: Callable[[Floats], bool]) -> None:
        self._first_k, self._may_start = first_k, may_start
        self.origins: dict[Episode, int | None] = {}  # the k at which the latest episodes began
        self.elapsed: int | None = None  # at the last sample

    def place(self, sample: Sample, arrival: Arrival, counted: bool, previous: int | None) -> None:
        k, episode = sample.k or 0, sample.episode
        origin, new = self.origins.get(episode), episode not in self.origins
        if counted and k == self._first_k:
            origin = k
        elif arrival is Arrival.FIRST and (not counted or previous == k - 1):
            if new:
                restarts = counted and list(self.origins.values()).count(self._first_k) > 1
                origin = k if sample.z is not None and not restarts and self._may_start(sample.z) else None
            elif not counted or (origin != k and set(self.origins.values()) != {self._first_k}):
                origin = None  # an old episode's sample come late, or its label used again
        elif not counted and arrival is not Arrival.NEXT:
            origin = None
        self.origins.pop(episode, None)
        self.origins[episode] = origin
        if len(self.origins) > EPISODES:
            del self.origins[next(iter(self.origins))]
        self.elapsed = None if origin is None or k < origin else k - origin


class Anchor:
    def __init__(self, initial: CPZ, design: Design) -> None:
        self._initial, self._predictor, self._splitter = Shape.of(initial), design.predictors[0], design.splitter
        steps = max(STRIDE, design.horizon)
        self._free = np.c_[np.zeros((steps, initial.dimension)), np.full((steps, design.inputs), np.nan)]
        self.rewind()

    def rewind(self) -> None:
        self.shapes, self.step, self.overflowed, self._retry = [self._initial], 0, False, 0

    def catch_up(self, models: ModelSet, elapsed: int, transitions: int, forgetful: bool) -> Delay | None:
        """Move towards this step of the episode, or say why it cannot be reached.

        The model set rests on the latest `transitions`. If earlier ones were forgotten, it says nothing of their steps.
        """
        if elapsed < self.step + STRIDE * self.overflowed or (self.overflowed and transitions > self._retry):
            self.rewind()
        if forgetful and not self.overflowed and elapsed - self.step > transitions:
            return Delay.LOST
        for _ in range(CATCH_UP):
            if elapsed - self.step >= 2 * STRIDE and not self.overflowed:
                self._move(models)
                self._retry = 2 * transitions  # by when the model set may be narrow enough
        reached = self.overflowed or elapsed - self.step < 2 * STRIDE
        return None if reached else Delay.BEHIND

    def _move(self, models: ModelSet) -> None:
        jobs = [self._predictor.job(models, shape, self._free, 0, len(self._free)) for shape in self.shapes]
        if self._splitter and len(jobs) < self._splitter.budget:
            jobs = self._splitter.jobs(jobs)
        moved = []
        for job in jobs:
            shape = self._moved(job)
            if shape is None:
                self.overflowed = True
                return
            moved.append(shape)
        self.shapes, self.step = moved, self.step + STRIDE

    def _moved(self, job: Job) -> Shape | None:
        """Return the reduced set after STRIDE steps of a job, or None if it overflows."""
        task = job.task.record
        job = self._predictor.changed(job, task._replace(course=task.course._replace(steps=STRIDE)))
        trace = self._predictor.trace(job, pinned=False)
        if trace.steps < STRIDE:
            return None
        everywhere = trace.box[:, -1:] + [[[-np.inf]], [[np.inf]]]
        whole = self._predictor.tube([], job, trace, everywhere)[0]._body
        last = CPZ._of(whole._replace(constraints=whole.constraints[: len(job.start.constraints)]))
        moved = last.reduce(TERMS + 2 * last.dimension + len(self._initial.terms))
        return Shape.of(moved if moved._body.points.degrees.max() <= DEGREE else moved.enclosing_zonotope())
