"""One plant's guard: from a state and a wish to a command. It keeps the last plan, and what that plan still covers."""

from math import isnan
from typing import Any, NamedTuple

import numpy as np

from streamreach.errors import ConfigError
from streamreach.guard.inputs import Allowed
from streamreach.guard.response import Response
from streamreach.guard.search import Attempt, Search
from streamreach.learning.models import ModelSet
from streamreach.learning.noise import FACES
from streamreach.monitor.design import Design
from streamreach.monitor.forecaster import Forecaster, Reach
from streamreach.monitor.history import History
from streamreach.monitor.sample import Episode, Sample
from streamreach.sets.rounding import Floats

OUTSIDE = "the state violates a region already"
NO_PLAN = "no plan was found that is safe over the whole horizon"


class Decision(NamedTuple):
    plan: Floats  # from now on, as far as it is known
    reach: Reach | str  # under that plan
    command: dict[str, Any]


def allowed_by(design: Design) -> Allowed:
    """Raises ConfigError for a config that no guard can serve."""
    spec = design.settings.forecast.inputs
    if design.input_set is None or spec is None:
        raise ConfigError("the guard chooses inputs, but plant.inputs names none")
    if design.initial:
        raise ConfigError("the guard cannot go with forecast.initial, whose forecasts do not depend on the input")
    if spec.exponents or spec.constraints or len(design.input_faces) >= design.inputs + FACES:
        raise ConfigError(f"the guard needs forecast.inputs to be a box, or a zonotope of under {FACES} faces")
    center, radius = design.input_set.center, np.abs(design.input_set.generators).sum(axis=1)
    box = np.array([center - radius, center + radius])  # as a user would work it out; `input_box` is rounded outward
    inner = np.where(np.abs(box - center) > radius, np.nextafter(box, center), box)
    if spec.lo is not None:
        box = inner = np.array([np.zeros(design.inputs) + np.array(side) for side in (spec.lo, spec.hi)])
    allowed = Allowed(box, inner, design.input_faces[: None if spec.generators else 0], design.rate)
    fallback = design.settings.guard.fallback
    if fallback is not None and (len(fallback) != design.inputs or not allowed.hold(np.array([fallback]), None)):
        raise ConfigError("guard.fallback needs a number for each input, within forecast.inputs")
    return allowed


class Guard:
    def __init__(self, design: Design, forecaster: Forecaster, history: History) -> None:
        self._design, self._forecaster, self._history = design, forecaster, history
        self._allowed = allowed = allowed_by(design)
        self._response = Response(design.problems[0], design.horizon, allowed.unit, design.start, design.lag)
        self._search = Search(allowed, design.horizon, design.regions, self._attempt, self._respond)
        self._rest = allowed.near(np.zeros(design.inputs), None)
        self._lanes: list[ModelSet] = []  # the last that there were
        self._guess: History | None = None  # stands in for a history that is too short
        self._z = np.zeros(design.states + design.inputs)
        self._given: tuple[Episode, Floats] | None = None  # the last input that it chose
        self.forget()

    def forget(self) -> None:
        self._plan = np.tile(self._rest, (self._design.horizon, 1))  # from the present step on
        self._boxes: Floats | None = None  # of that plan
        self._covered = 0  # its steps that an earlier forecast has certified
        self._answer: tuple[list[float], Decision] | None = None  # to a wish of the present step

    def advance(self, applied: Floats, trusted: bool) -> None:
        """A step has passed. The plan's certificate lasts only if it was followed, and its model still stands."""
        followed = trusted and self._covered and bool((applied == self._plan[0]).all())
        self._covered, self._answer = self._covered - 1 if followed else 0, None
        self._plan = np.concatenate([self._plan[1:], self._plan[-1:]])
        if self._boxes is not None:
            self._boxes = np.concatenate([self._boxes[:, 1:], self._boxes[:, -1:]], axis=1)

    def _reach(self, plan: Floats) -> Reach | str:
        self._z[self._design.states :] = plan[0]
        return self._forecaster.reach(self._lanes, self._z, plan[1:], None, self._guess)

    def _safe_steps(self, box: Floats) -> int:
        """By the boxes alone, as splitting sets would take too long."""
        risks = [step for region in self._design.regions if (step := region.first_risk(box, tuple))]
        return min(risks) - 1 if risks else box.shape[1]

    def _attempt(self, plan: Floats) -> Attempt[Reach]:
        reach = self._reach(plan)
        assert isinstance(reach, Reach)
        return Attempt(plan, 0 if reach.clash else self._safe_steps(reach.box), reach.box, reach)

    def _respond(self, plan: Floats) -> Floats:
        return self._response(self._lanes[0], (self._guess or self._history).rows[-1 - self._design.lag :], plan)

    def _is_outside(self, x: Floats) -> bool:
        """For certain, whatever the sensors' errors."""
        if self._safe_steps(np.array([[x], [x]])):
            return False
        nudges = np.vstack([np.diag(self._design.sensor + 1e-12 * (1 + np.abs(x))) * sign for sign in (1, -1)])
        return not any(self._safe_steps(np.array([[own], [own]])) for own in x + nudges)

    def _last_input(self, sample: Sample) -> Floats | None:
        if sample.applied is not None:
            return sample.applied
        if not isnan((last := self._history.rows[-2, self._design.states :])[0]):
            return last
        return self._given[1] if self._given and self._given[0] == sample.episode else None

    def _unproved(self, wish: Floats, before: Floats | None, last: Floats | None) -> Floats:
        """Where there is no forecast. The last model set, void or not, is still the best guess of what does harm."""
        if (fallback := self._design.settings.guard.fallback) is not None or not self._lanes:
            return self._allowed.near(wish if fallback is None else np.array(fallback), before)[None]
        self._z[self._design.states :] = self._rest if last is None else last
        self._guess = self._history.filled_with(self._z)
        try:
            self._plan, _, self._boxes, _ = self._search.run(wish, before, self._plan, self._boxes)
        finally:
            self._guess = None
        return self._plan

    def decide(self, lanes: list[ModelSet], sample: Sample, hindrance: str | None, halted: bool) -> Decision:
        """`hindrance` says why there is no forecast, if there is none. A repeated question gets the same answer."""
        design, wish, last = self._design, sample.wish, self._last_input(sample)
        assert sample.z is not None and wish is not None
        if self._answer and self._answer[0] == wish.tolist():
            return self._answer[1]
        x, before = sample.z[: design.states], None if design.rate is None else last
        self._lanes, self._z[: design.states] = lanes or self._lanes, x
        best = None if hindrance else self._search.run(wish, before, self._plan, self._boxes)
        outside = best is not None and self._is_outside(x)
        reason = hindrance or (OUTSIDE if outside else NO_PLAN)
        if best and best.steps >= max(self._covered, design.settings.guard.fallback is not None):
            self._plan, self._covered, self._boxes, reach = best
            decision = self._decision(best.plan, reach, wish, None if best.certified and not outside else reason)
        else:
            plan = self._plan if self._covered else self._unproved(self._rest if halted else wish, before, last)
            reason += "; the last certified plan goes on" * bool(self._covered)
            decision = self._decision(plan, hindrance or self._reach(plan), wish, reason)
        self._given, self._answer = (sample.episode, decision.plan[0]), (wish.tolist(), decision)
        return decision

    def _decision(self, plan: Floats, reach: Reach | str, wish: Floats, reason: str | None) -> Decision:
        u, *later = plan[: max(self._covered, 1)].tolist()
        command = {
            "u": u,
            "certified": reason is None,
            "changed": u != wish.tolist(),
            "steps": self._covered,
            "plan": later,
        }
        return Decision(plan, reach, command if reason is None else command | {"reason": reason})
