"""What a safety filter is set up with, what a planner is told at a step, and what it answers."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamreach.guard.causes import Reason
from streamreach.guard.certificate import Policy
from streamreach.guard.inputs import InputSet
from streamreach.guard.propose.nominal import NominalModel
from streamreach.guard.stops.monitor import StopMonitor
from streamreach.guard.verify.footprints import Footprint
from streamreach.guard.verify.limits import Limits, Risk
from streamreach.learning.models import ModelSet
from streamreach.learning.problem import Problem
from streamreach.reach.predictor import Predictor
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats, Ints


class SolidBody(NamedTuple):
    pose: list[int]  # The places of east, north and the heading among the states.
    footprint: Footprint
    drift: float  # The most that an obstacle moves in a step.
    drifted: float  # The most that it may have moved since it was seen.
    overrun: bool  # Whether a command may stay in force for a step longer than it is meant to.
    crawl: Floats  # The largest size of each chosen input while there is no proof.
    measured: bool = False  # Whether its stop is bounded by `body.stop`, and not by the model.
    patience: int = 0  # The most steps for which a relay leaves a command in force.


@dataclass(frozen=True, eq=False)
class FilterSpec:
    """A plant's inputs are either chosen by the filter, or given: measured, and beyond its control."""

    problem: Problem  # The one-step model.
    regions: Sequence[Region]
    horizon: int
    allowed: InputSet  # The values that the chosen inputs may take.
    given: list[int]
    input_box: Floats  # (2, inputs), for chosen and given ones alike.
    rate: Floats | None
    fallback: Floats | None
    lasting: bool
    known: Floats  # (2, signals): where the noise bound has been seen to hold; infinite where it is trusted throughout.
    margin: float  # Proofs hold for noise of this many times its bound.
    standoff: float
    body: SolidBody | None
    responses: bool = False  # Whether the plant has response models. Its problem then only names the signals.

    @cached_property
    def limits(self) -> Limits:
        return Limits(self.regions)

    @cached_property
    def fitted(self) -> bool:
        """Return whether the model was fitted to a log, so that the plant is not expected to follow it exactly."""
        return bool(np.isfinite(self.known).any())

    @cached_property
    def spans(self) -> Floats:
        """Return the width of each state's known range."""
        return (self.known[1] - self.known[0])[: self.problem.states]

    @cached_property
    def chosen(self) -> Ints:
        """Return the places of the chosen inputs among the inputs."""
        return np.delete(np.arange(self.input_box.shape[1]), self.given)

    @cached_property
    def signals(self) -> Ints:
        """Return the places of the chosen inputs among the signals, which are the states and then the inputs."""
        return self.problem.states + self.chosen

    @cached_property
    def lag(self) -> int:
        """Return how many past samples a window has."""
        return max(self.problem.basis.lag, int(self.rate is not None))

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.problem, None, "plain", 0)

    def nominal(self, models: ModelSet) -> NominalModel:
        return NominalModel(models, self._predictor, self.signals, self.allowed.unit)


class Situation(NamedTuple):
    window: Floats  # (lag + 1, signals). Its last row has the wish, with the given inputs as measured.
    wish: Floats  # For the chosen inputs.
    before: Floats | None  # Their last values, if a rate counts from those.
    model_sets: list[Any]  # The true model lies in one of them. Each is a `NominalModel` or a `ResponseModel`.
    epoch: Hashable = 0  # It changes when what was proved for earlier model sets no longer counts.
    transitions: int = 0  # How many the model sets rest on.
    forecast: Callable[[Floats], Any] | None = None  # It gives the published forecast of a plan of chosen inputs.
    obstacles: Floats | None = None
    stops: StopMonitor | None = None  # For a body whose stop is measured.
    lead: int = 0  # The steps for which earlier commands may stay in force, as this one reaches the body late.


class Aim(Enum):
    """What a planner is asked for."""

    BEST = auto()  # A lasting policy, or failing that the one that is safe longest.
    LASTING = auto()  # A lasting policy, or none.
    LASTING_IF_CHEAP = auto()  # The same, but after failures the planner may skip some steps.


class Proposal(NamedTuple):
    policy: Policy
    inputs: Floats  # The chosen inputs along its nominal path, from now on.
    reason: Reason = ()
    planner: "Planner | None" = None
    risk: Callable[[], Risk | None] | None = None  # It says what the wish itself would have put at risk.
    forecast: Any = None  # The published forecast of all those inputs, if it has been made.
    path: Floats | None = None  # For a body: some poses on the way to its stop, from the present one.
    cautious: bool = False  # Whether its first input is fit to be applied even without a proof.
    hold: int | None = None  # For a relay: the steps after the sample for which that input may stay in force.


class Planner(Protocol):
    """It looks for a backup policy that starts as near the wish as it can prove safe."""

    def propose(self, situation: Situation, aim: Aim) -> Proposal: ...

    def rechecked(self, policy: Policy, situation: Situation) -> Policy:
        """Return this planner's last policy, with the steps for which it is safe under other model sets."""

    def adopt(self) -> None:
        """Start the next search from the last proposal."""

    def advance(self) -> None:
        """Note that one step has passed."""

    def forget(self) -> None:
        """Note that the next step does not follow from the last."""
