"""The planners for response models. A policy is a plain plan whose last input is held for ever.

It lasts if every reading is proved safe while the filters settle, and for all time after that under the response's
assumption on the load. No feedback is needed for that where some constant input keeps the plant clear of the limits.
"""

import math
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.backup.planners import Planners
from streamreach.guard.causes import Cause
from streamreach.guard.certificate import Policy, with_given
from streamreach.guard.propose.programs import Local, knots_for
from streamreach.guard.propose.search import Attempt, Search, lengthened
from streamreach.guard.spec import Aim, FilterSpec, Planner, Proposal, Situation
from streamreach.guard.verify.limits import standoffs
from streamreach.reach.feedback import DISTRUST
from streamreach.responses.plant import Responses
from streamreach.sets.rounding import Floats


class ResponseModel:
    """A plant's response models, as the guard's rules and planners use them."""

    def __init__(self, spec: FilterSpec, models: Responses) -> None:
        self._spec, self.models = spec, models
        specs = [model.spec for model in models.models]
        self.planned = min(response.last for response in specs)  # The steps of a plan.
        self.endless = all(response.drift is not None for response in specs)
        self.settled = max(response.settled(self.planned) for response in specs)
        self.reaction = self.planned  # Steps after which a held input has shown its effect.
        # After the plan's own steps, each box of a tube stands for a block of steps. These are their first steps.
        blocks = np.geomspace(self.planned, self.settled, tuning.LATER_BLOCKS + 1)[:-1]
        self.blocks = np.r_[: self.planned, np.unique(blocks.round().astype(int))]
        self._slopes: tuple[list[Any], Floats] = [], np.zeros(0)

    @cached_property
    def hold(self) -> int:
        """Return the steps for which a new plan holds its first input: about half the rise time of the fastest state.

        With a single step, the guard would switch between the wish and full braking, which no log has shown. With
        several inputs it would favour the quickest effect, and could drive the plant along unstable zero dynamics.
        """
        spec, times = self._spec, [tuning.LONGEST_HOLD * self.planned]
        for model, span in zip(self.models.models, spec.spans, strict=True):
            delays = model.spec.filters.delays
            rises = [
                np.abs(np.cumsum(model.impulse(v))[delays[v] :]) * unit
                for v, unit in zip(spec.chosen, spec.allowed.unit, strict=True)
            ]
            rise = sum(lengthened(values, self.settled) for values in rises) + np.zeros(self.settled)
            risen = rise >= (span if model.spec.filters.integrates else rise.max()) / 2
            times.append(risen.argmax() if risen.any() else np.inf)
        return 1 if spec.allowed.on_off.any() else max(int(min(times)), 1)

    def knots(self) -> Floats:
        """Return the share of each of a program's unknowns in each step of a plan, and in each box after those."""
        later = knots_for(len(self.blocks) + 2 - self.hold, self.planned - self.hold, len(self._spec.chosen), True)
        return np.vstack([later[[0] * (self.hold - 1)], later])

    def is_settling(self, window: Floats) -> bool:
        """Return whether inputs that were never seen still make the boxes much wider than they would be."""
        future = self.models.future(self.whole_plan(window, window[-1:, self._spec.signals]))
        boxes = (
            (model.ahead(future, self.planned, nominal=flag).box for flag in (False, True))
            for model in self.models.models
        )
        return any(np.ptp(whole[:, -1]) > tuning.SETTLING * np.ptp(nominal[:, -1]) for whole, nominal in boxes)

    @property
    def noise(self) -> float:
        return float(self.bounds.max())

    @property
    def bounds(self) -> Floats:
        """Return the bound of one step for each state."""
        return np.array([model.scale * model.spec.curve[0] for model in self.models.models])

    def whole_plan(self, window: Floats, plan: Floats) -> Floats:
        """Return a plan of the chosen inputs with the given ones put in: as measured now, and unknown later."""
        if not self._spec.given:
            return plan
        whole = with_given(plan, window[-1, self._spec.problem.states :], self._spec.given)
        whole[1:, self._spec.given] = np.nan
        return whole

    def course(self, window: Floats, plan: Floats) -> Floats:
        n = self._spec.problem.states
        whole = with_given(plan, window[-1, n:], self._spec.given)
        return np.vstack([window[-1:, :n], self.models.expected(whole[0], whole[1:], len(plan))])

    def effect(self, window: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return what holding the second input in place of the first does to each state, and its uncertainty."""
        change = np.zeros(self._spec.input_box.shape[1])
        change[self._spec.chosen] = second - first
        lo, hi = np.array([model.step_response(change, self.planned) for model in self.models.models]).T
        return (lo + hi) / 2, (hi - lo) / 2 / tuning.SURE  # The range is exact, so it only has to leave out zero.

    def slopes(self, knots: Floats) -> Floats:
        """Return how the nominal readings move with a unit at each knot, at the end of each block and much later."""
        spec, weights = self._spec, [model.weights.now for model in self.models.models]
        if len(self._slopes[0]) == len(weights) and all(a is b for a, b in zip(weights, self._slopes[0], strict=True)):
            return self._slopes[1]
        ends = np.r_[self.blocks[1:], self.settled]
        found = np.zeros((len(ends) + 1, len(weights), knots.shape[1], len(spec.chosen)))
        changes, ages = np.diff(knots[: self.planned], axis=0, prepend=0), ends[:, None] - np.arange(self.planned)
        for (state, model), (column, v) in product(enumerate(self.models.models), enumerate(spec.chosen)):
            impulse = model.impulse(v)
            steps = lengthened(np.cumsum(impulse), self.settled + 1) * spec.allowed.unit[column]
            found[:-1, state, :, column] = steps[ages.clip(0)] @ changes
            later = tuning.FAR_FUTURE * self.settled * impulse[-1] * spec.allowed.unit[column] * knots[-1]
            found[-1, state, :, column] = found[-2, state, :, column] + later
        self._slopes = weights, found.reshape(len(found), len(weights), -1)
        return self._slopes[1]


class _Prover:
    def __init__(self, planner: "ResponsePlanner", situation: Situation, endless: bool, nominal: bool) -> None:
        self._spec, self._trusted, self.limits = planner.spec, planner.trusted, planner.wary
        self._situation, self._endless, self._nominal = situation, endless, nominal
        self._model: ResponseModel = situation.model_sets[0]

    def _tube(self, plan: Floats) -> tuple[Floats, Floats]:
        """Return a box for each step of the plan; and if endless, for each later block and for all time after those."""
        model, margin = self._model, self._spec.margin
        whole = model.whole_plan(self._situation.window, plan)
        future = model.models.future(whole)
        if self._endless and self._spec.given:
            future = model.models.inputs.for_ever(future, self._spec.given)
        count = len(model.blocks) + 1 if self._endless else len(plan)
        box, guide = np.empty((2, 2, count, len(model.models.models)))
        for state, response in enumerate(model.models.models):
            steps = response.spec.settled(model.planned) if self._endless else len(plan)
            bounds = response.ahead(future, steps, margin, self._nominal)
            lo, hi = bounds.box
            if self._endless:
                last, speeds = response.for_ever(future, bounds, margin, self._nominal)
                starts = model.blocks[model.blocks < steps]
                box[:, :, state] = np.where(speeds * [-1, 1] <= 0, last, [-np.inf, np.inf])[:, None]
                box[:, : len(starts), state] = np.minimum.reduceat(lo, starts), np.maximum.reduceat(hi, starts)
                guide[:, :, state] = box[:, :, state]
                if steps < model.settled:  # The last of these blocks goes on after this state has settled.
                    block = box[:, len(starts) - 1, state]
                    block[:] = min(block[0], box[0, -1, state]), max(block[1], box[1, -1, state])
                guide[:, len(starts) :, state] = (last + tuning.FAR_FUTURE * model.settled * speeds)[:, None]
            else:
                box[:, :, state] = guide[:, :, state] = lo, hi
            least, most = self._trusted[:, state]
            path = bounds.nominal[: len(plan)]
            beyond = np.maximum(np.maximum(least - path, path - most), 0) / (most - least)
            growth = (
                (np.minimum((1 + 2 * beyond) ** 2, DISTRUST) - 1)
                * margin
                * response.scale
                * response.spec.curve[: len(plan)]
            )
            for tube in (box, guide):
                tube[:, : len(plan), state] += [-growth, growth]
        return box, guide

    def attempt(self, plan: Floats) -> Attempt:
        allowed, plan = self._spec.allowed, lengthened(plan, self._model.planned)
        plan[: self._model.hold] = allowed.near(plan[0], self._situation.before)
        return self.checked(allowed.along(plan, self._situation.before))

    def checked(self, plan: Floats) -> Attempt:
        box, guide = self._tube(plan)
        wary = self.limits.safe_steps(box)
        safe = wary if wary == box.shape[1] else self._spec.limits.safe_steps(box)
        steps = math.inf if self._endless and safe == box.shape[1] else min(safe, len(plan))
        return Attempt(plan, steps, wary == box.shape[1], guide, None)

    def local(self, base: Attempt, afresh: bool, retry: bool) -> Local | None:
        if retry or not np.isfinite(base.box).all():
            return None
        model, inputs, count = self._model, base.plan.shape[1], base.box.shape[1]
        knots = model.knots()
        response, knots, plan = model.slopes(knots)[:count], knots[:count], lengthened(base.plan, count)
        moved = (knots[:, None, :, None] * np.diag(self._spec.allowed.unit)[:, None]).reshape(count, inputs, -1)
        box = base.box
        # A plant that is too near a limit must get well clear before a proof holds. A plan that does not last must
        # keep that clear, or the next reading's noise leaves it without a successor.
        if base.steps <= model.hold or not self._endless:
            box = box + tuning.RETREAT * np.array([-1, 1])[:, None, None] * model.bounds
        return Local(plan, knots, box, response, plan, moved, 0.0, resting=False, roughness=tuning.ROUGHNESS)


class ResponsePlanner:
    def __init__(self, spec: FilterSpec, trusted: Floats | None, nominal: bool) -> None:
        self.spec, self.trusted, self._nominal = spec, spec.known if trusted is None else trusted, nominal
        self.wary = spec.limits.drawn_in([standoffs(region, spec.spans, spec.standoff) for region in spec.regions])
        self.forget()

    def forget(self) -> None:
        self._plan: Floats | None = None  # From the present step on.
        self._found: Attempt | None = None
        self._misses = self._pause = 0  # Failed searches for a lasting policy in a row, and steps until the next.

    def advance(self) -> None:
        self._pause -= 1
        if self._plan is not None and len(self._plan) > 1:
            self._plan = self._plan[1:]

    def adopt(self) -> None:
        self._plan = self._found and self._found.plan

    @cached_property
    def _extremes(self) -> list[Floats]:
        """Return plans that hold the inputs at their limits: at every corner for a few inputs, and else all at one
        side.
        """
        lo, hi = self.spec.allowed.inner
        corners = product(*zip(lo, hi, strict=True)) if len(lo) <= 2 else (lo, hi)
        return [np.array([corner, corner]) for corner in corners]

    def _search(self, situation: Situation, endless: bool) -> tuple[Attempt, Search]:
        allowed = self.spec.allowed
        search = Search(_Prover(self, situation, endless, self._nominal), allowed, situation.wish, situation.before)
        held = self._plan is not None and self._found is not None and self._found.enough
        start = allowed.near(situation.wish, situation.before)[None] if self._plan is None else self._plan
        others = list if held else lambda: self._extremes
        with np.errstate(all="ignore"):
            return search.run(lengthened(start, max(len(start), 2)), None, others, from_last=True), search

    def rechecked(self, policy: Policy, situation: Situation) -> Policy:
        with np.errstate(all="ignore"):
            attempt = _Prover(self, situation, False, False).checked(
                lengthened(policy.offsets, situation.model_sets[0].planned)
            )
        return policy._replace(steps=attempt.steps)

    def propose(self, situation: Situation, aim: Aim) -> Proposal:
        spec, model, best = self.spec, situation.model_sets[0], None
        if spec.lasting and model.endless and not self._nominal and (aim is Aim.LASTING or self._pause <= 0):
            best, search = self._search(situation, endless=True)
            self._misses = 0 if best.steps == math.inf else self._misses + 1
            self._pause = min(2**self._misses // 2, tuning.LONGEST_PAUSE)
        if best is None or (best.steps < math.inf and aim is not Aim.LASTING):
            best, search = self._search(situation, endless=False)
        self._found, enough = best, best.steps >= len(best.plan)
        reason = Cause.NO_HOLD.reason() if spec.lasting and best.steps < math.inf else ()
        reason += () if enough else Cause.NO_PLAN.reason()
        changes = np.flatnonzero((best.plan != best.plan[-1]).any(axis=1))
        gain = np.zeros((best.plan.shape[1], *situation.window.shape))
        policy = Policy(best.plan[: changes.max(initial=0) + 2], best.steps, enough, spec.given, gain, situation.window)
        if not spec.lasting:
            policy = Policy(
                best.plan[: spec.horizon], min(best.steps, spec.horizon), best.steps >= spec.horizon, spec.given
            )
        return Proposal(policy, best.plan, reason, self, search.risk)


class ResponsePlanners(Planners):
    def _planner(self, nominal: bool) -> Planner:
        self._made.append(ResponsePlanner(self._spec, self._trusted, nominal))
        return self._made[-1]

    def _prepare(self, models: Any) -> Any:
        return ResponseModel(self._spec, models)

    def on_nominal(self, situation: Situation) -> Proposal:
        return self._nominal.propose(situation, Aim.BEST)

    def _calls_for_nominal(self, failed: Proposal, situation: Situation) -> bool:
        """The whole set proves too little after a start, until the filters have forgotten the inputs before it."""
        wanting = not (failed.policy.enough and self._passes_wish(failed, situation))
        return self._spec.lasting and wanting and bool(situation.model_sets[0].is_settling(situation.window))

    def _passes_wish(self, found: Proposal, situation: Situation) -> bool:
        return bool((found.inputs[0] == self._spec.allowed.near(situation.wish, situation.before)).all())

    def retried_on_nominal(self, situation: Situation, failed: Proposal) -> Proposal | None:
        """The first proofs after a start need violent inputs. They wait while the nominal model finds the wish safe."""
        found = super().retried_on_nominal(situation, failed)
        return None if found and failed.policy.enough and not self._passes_wish(found, situation) else found
