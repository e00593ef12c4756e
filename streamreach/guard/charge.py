"""What a guard is in charge of, what it is told at a step, and what a planner answers."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamreach.guard.central import Central
from streamreach.guard.certificate import Policy
from streamreach.guard.footprints import Footprint
from streamreach.guard.inputs import Allowed
from streamreach.learning.models import ModelSet
from streamreach.learning.problem import Problem
from streamreach.reach.predictor import Predictor
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats, Ints


class SolidBody(NamedTuple):
    pose: list[int]  # among the states: east, north and the heading
    footprint: Footprint
    drift: float  # the most that an obstacle moves in a step
    drifted: float  # and that it may have moved since it was seen
    overrun: bool  # whether a command may stay in force for a step longer than it is meant to
    crawl: Floats  # the largest size of each chosen input while there is no proof


@dataclass(frozen=True, eq=False)
class Charge:
    problem: Problem  # the one-step model
    regions: Sequence[Region]
    horizon: int
    allowed: Allowed  # of the chosen inputs
    given: list[int]  # the other inputs
    input_box: Floats  # of all
    rate: Floats | None
    fallback: Floats | None
    lasting: bool
    known: Floats  # (2, signals): where the noise bound has been seen to hold; infinite where it is trusted throughout
    margin: float  # proofs hold for noise of this many times its bound
    standoff: float
    body: SolidBody | None

    @cached_property
    def spans(self) -> Floats:
        """Of the states, as far as they are known."""
        return (self.known[1] - self.known[0])[: self.problem.states]

    @cached_property
    def chosen(self) -> Ints:
        """Among the inputs."""
        return np.delete(np.arange(self.input_box.shape[1]), self.given)

    @cached_property
    def signals(self) -> Ints:
        """The chosen inputs, among the signals."""
        return self.problem.states + self.chosen

    @cached_property
    def lag(self) -> int:
        """How many past samples a window has."""
        return max(self.problem.basis.lag, int(self.rate is not None))

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.problem, None, "plain", 0)

    def central(self, models: ModelSet) -> Central:
        return Central(models, self._predictor, self.signals, self.allowed.unit)


class Present(NamedTuple):
    window: Floats  # (lag + 1, signals). Its last row has the wish, with the given inputs as measured
    wish: Floats  # of the chosen inputs
    before: Floats | None  # their last values, where a rate counts from those
    lanes: list[Central]
    epoch: Hashable  # changes when earlier model sets no longer count
    generation: int
    transitions: int
    forecast: Callable[[Floats], Any]  # the published forecast of a plan for the chosen inputs


class Proposal(NamedTuple):
    policy: Policy
    inputs: Floats  # along its central path, from now on
    reason: str | None  # why it is not all that the guard aims for
    forecast: Any = None  # of all those inputs, if it has been made
    path: Floats | None = None  # of a body: some poses on the way to its stop, from the present one
