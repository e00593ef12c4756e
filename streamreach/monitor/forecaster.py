"""From the present model sets and the latest samples to boxes and sets."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from streamreach.learning.models import ModelSet
from streamreach.learning.policy import Supervisor
from streamreach.monitor.anchor import Anchor
from streamreach.monitor.design import Design
from streamreach.monitor.forecast import Later
from streamreach.monitor.history import History
from streamreach.reach.predictor import Result, Shape, facets_of, hull
from streamreach.reach.tube import Limits, Tube
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import TURN


@dataclass(slots=True)
class Reach:
    box: Floats  # (2, horizon, states)
    steps: int  # before the sets overflow
    tube: Callable[[], Tube]
    undefined: str | None = None  # the term whose domain ended them
    direct: list[int] = field(default_factory=list)  # the direct models that narrowed the box
    clash: int | None = None  # a step whose direct model allows no state that the iterated one does


class Forecaster:
    def __init__(self, design: Design, supervisor: Supervisor, history: History) -> None:
        self._design, self._supervisor, self._history = design, supervisor, history
        self._predictor, first = design.predictors[0], design.problems[0]
        self._recentres = first.theta is not None and bool(first.movable.any())
        self._unknown = np.full((design.lag + design.horizon, design.states + design.inputs), np.nan)
        self._facets: tuple[ModelSet | None, list[Limits]] = None, []
        self.anchor = design.initial and Anchor(design.initial, self._predictor, design.inputs)

    def reach(self, lanes: list[ModelSet], z: Floats, plan: Floats | None, elapsed: int | None) -> Reach | str:
        """From the newest sample, `elapsed` steps into its episode; or the reason why there is no forecast."""
        design, known, now = self._design, self._unknown.copy(), self._design.lag
        if now:
            if (lag := design.problems[0].basis.lag) >= max(self._history.length, 1):
                return f"the model looks back {lag} steps, and the stream has not run that long without a break"
            known[:now] = self._history.rows[-1 - now : -1]
        known[now] = z
        if plan is not None:
            known[now + 1 : now + 1 + len(plan), design.states :] = plan[: design.horizon - 1]
        if self._recentres:
            lanes = [models.about(z) for models in lanes]
        if self.anchor:
            return self._from_anchor(self.anchor, lanes[0], known, elapsed)
        reach = self._iterated(lanes, design.start, known, now)
        for model in range(1, len(design.problems)):
            self._narrow(reach, model, known)
        return reach

    def _iterated(self, lanes: list[ModelSet], start: Shape, known: Floats, now: int) -> Reach:
        """The last steps of the course, as many as the horizon has."""
        length = len(known) - now
        result = self._predictor.trace(lanes[0], start, known, now, length)
        box, worst = result.trace.box, result.trace
        for models in lanes[1:]:
            other = self._predictor.trace(models, start, known, now, length).trace
            box, worst = hull([box, other.box]), min(worst, other, key=lambda trace: trace.steps)
        if past := length - self._design.horizon:
            box = np.ascontiguousarray(box[:, past:])
        undefined = lanes[0].problem.basis.name_of(worst.undefined) if worst.undefined >= 0 else None
        return Reach(box, max(worst.steps - past, 0), Later(self._tube, lanes, result, box), undefined)

    def _from_anchor(self, anchor: Anchor, models: ModelSet, known: Floats, elapsed: int | None) -> Reach | str:
        design, angles = self._design, self._design.angles
        if elapsed is None:
            return "the start of this episode was not seen, so the initial set has no place; see forecast.first_k"
        if not anchor.catch_up(models, elapsed):
            return "the initial set is still being carried up to this step"
        if anchor.overflowed:
            box = np.full((2, design.horizon, design.states), [[[-np.inf]], [[np.inf]]])
            return Reach(box, 0, Later(Tube.of_boxes, box))
        reported, known[0] = known[0, angles], np.nan
        known = np.vstack([np.full((elapsed - anchor.step, known.shape[1]), np.nan), known])
        known[0, : design.states] = 0
        reach = self._iterated([models], anchor.shape, known, 0)
        if reach.steps and (turns := np.rint((reported - reach.box[:, 0, angles].mean(axis=0)) / TURN)).any():
            known[0, angles] = TURN * turns  # so that the bounds run on from the sample's angles
            reach = self._iterated([models], anchor.shape, known, 0)
        return reach

    def _narrow(self, reach: Reach, model: int, known: Floats) -> None:
        design, problem, box = self._design, self._design.problems[model], reach.box
        if problem.step > reach.steps or problem.basis.lag >= max(self._history.length, 1):
            return
        if lanes := self._supervisor.lanes(model):
            results = [design.predictors[model].trace(models, design.start, known, design.lag, 1) for models in lanes]
            direct, at = hull([result.trace.box for result in results]), problem.step - 1
            lo, hi = np.maximum(box[0, at], direct[0, 0]), np.minimum(box[1, at], direct[1, 0])
            if (lo > hi).any():
                reach.clash = problem.step
            else:
                box[0, at], box[1, at] = lo, hi
                reach.direct.append(model)

    def _tube(self, lanes: list[ModelSet], result: Result, box: Floats) -> Tube:
        if len(lanes) > 1:
            return Tube.of_boxes(box)
        models, facets = self._facets
        if models is not lanes[0]:
            self._facets = _, facets = lanes[0], facets_of(lanes[0].numbers)
        return self._predictor.tube(facets, result, box)
