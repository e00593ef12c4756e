"""Every choice that a guard makes without a proof. Each is a best guess, and no command that comes of it is certified.

The guiding thought: far from the limits, doubt about the model is a reason to leave the controller alone. At or past
one, it is a reason to protect the plant with the owner's fallback, or with the last model whose gain was known.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.causes import Cause, Reason, root_of
from streamreach.guard.propose.search import starting_with
from streamreach.guard.rules import Choice, Rule
from streamreach.guard.spec import FilterSpec, Proposal, Situation, SolidBody
from streamreach.guard.verify.footprints import sweep
from streamreach.guard.verify.limits import Limits
from streamreach.sets.rounding import Floats


class Advice(NamedTuple):
    """What some model sets propose."""

    situation: Situation
    proposal: Proposal


def _excess(spec: FilterSpec, situation: Situation, plan: Floats) -> Floats:
    """Return by how much the nominal model passes the limits under a plan: now, and after each step."""
    states = situation.model_sets[0].course(situation.window, plan)
    box, excess = np.array([states, states]), np.full(len(states), -np.inf)
    with np.errstate(all="ignore"):
        walls = spec.limits.half_spaces(box, box)
        np.maximum.at(excess, walls.steps, -walls.distances(box))
    return excess


def _is_no_better(spec: FilterSpec, advice: Advice, wish: Floats) -> bool:
    """Return whether overriding the wish is unjustified.

    That is so if the two inputs' effects differ by less than SURE times the model's uncertainty, or if the proposal
    is not enough and leads no further from the limits. A narrower tube is no merit, as an input of zero has that.
    """
    situation, plan = advice.situation, advice.proposal.inputs
    if (wish == plan[0]).all():
        return False
    effect, uncertainty = situation.model_sets[0].effect(situation.window, wish, plan[0])
    if not (np.abs(effect) > tuning.SURE * uncertainty).any():
        return True
    if advice.proposal.policy.enough:  # On an unstable plant, the way to safety may first lead towards a limit.
        return False
    return bool(_excess(spec, situation, starting_with(wish, plan)).sum() < _excess(spec, situation, plan).sum())


def _least_harmful(spec: FilterSpec, advice: Advice) -> Floats:
    wish, found = spec.allowed.near(advice.situation.wish, advice.situation.before), advice.proposal
    if found.planner:
        found.planner.adopt()
    return wish if not found.policy.enough and _is_no_better(spec, advice, wish) else found.inputs[0]


class Guesses:
    """The unproved rules of rules.py, at one step."""

    def __init__(
        self,
        spec: FilterSpec,
        situation: Situation,
        reason: Reason,
        found: Proposal | None,
        recall: Callable[[], Advice | None],
        halted: bool,
    ) -> None:
        """`found` is the best that the present model sets offer, and `recall` asks the last usable ones."""
        self._spec, self._situation, self._reason, self._found = spec, situation, reason, found
        self._recall, self._halted = recall, halted
        self._wish = spec.allowed.near(situation.wish, situation.before)

    def choice(self, rule: Rule) -> Choice | None:
        method = (_FOR_BODIES if self._spec.body else _FOR_PLANTS).get(rule)
        return method(self) if method else None

    @cached_property
    def _recalled(self) -> Advice | None:
        return self._recall()

    @cached_property
    def _holding_wish(self) -> Floats:
        """Return the excess over the limits now, and at each step while the wish is held until all its delays have
        passed.
        """
        steps = max(self._situation.model_sets[0].reaction, self._spec.lag + 2)
        return _excess(self._spec, self._situation, np.tile(self._wish, (steps, 1)))

    @cached_property
    def _at_limit(self) -> bool:
        noise = self._situation.model_sets[0].noise
        return bool(self._holding_wish[0] > -(self._spec.problem.sensor.max() + tuning.AT_LIMIT * noise))

    @cached_property
    def _starved(self) -> bool:
        """Return whether the present model sets are too wide to prove a stop, while the last usable ones do prove one.

        The policy that is safe longest would then hold the plant still, so that nothing more is ever learnt.
        """
        found = self._found
        if self._spec.fitted or not found or found.policy.enough or root_of(found.reason) is not Cause.TOO_WIDE:
            return False
        return bool(self._recalled and self._recalled.proposal.policy.enough)

    @cached_property
    def _reversed(self) -> bool:
        """Return whether the plant is at a limit, and a fitted model now gives an input the opposite effect to before.

        Widening can do that, if it learns the guard's own answers. The model would then hold the plant past the limit.
        """
        if not (self._spec.fitted and self._found and self._at_limit and self._recalled):
            return False
        (now, _), (before, uncertainty) = (
            situation.model_sets[0].effect(situation.window, *self._spec.allowed.inner)
            for situation in (self._situation, self._recalled.situation)
        )
        return bool(((now * before < 0) & (np.abs(before) > tuning.SURE * uncertainty)).any())

    @cached_property
    def _no_better(self) -> bool:
        advice = self._found and Advice(self._situation, self._found)
        return advice is not None and (self._starved or self._reversed or _is_no_better(self._spec, advice, self._wish))

    def _loses_to(self, fallback: Floats) -> bool:
        """Return whether a fitted model has let the plant pass a limit, and the wish is worse there than the fallback.

        After a change of load the present model may have lost the gain. So the last usable one is asked.
        """
        spec, situation = self._spec, self._situation
        if not spec.fitted or not self._holding_wish[0] > 0:
            return False
        situation = self._recalled.situation if self._recalled else situation
        steps = len(self._holding_wish) - 1
        wished, safe = (_excess(spec, situation, np.tile(u, (steps, 1))).sum() for u in (self._wish, fallback))
        return bool(wished > safe)

    @cached_property
    def _protection(self) -> Choice | None:
        """Return what protects the plant while the present model sets cannot tell what the inputs do."""
        spec, situation = self._spec, self._situation
        if not self._found:
            return None
        if spec.fallback is not None and self._loses_to(spec.fallback):
            return Choice(self._reason + Cause.FALLBACK.reason(), spec.allowed.near(spec.fallback, situation.before))
        if not self._no_better:
            effect, uncertainty = situation.model_sets[0].effect(situation.window, *spec.allowed.inner)
            if (np.abs(effect) > tuning.SURE * uncertainty).any():
                return None
        advised = _least_harmful(spec, self._recalled) if self._recalled else None
        if advised is not None and (advised == self._wish).all():
            return None
        if spec.fallback is not None and self._at_limit:
            return Choice(self._reason + Cause.FALLBACK.reason(), spec.allowed.near(spec.fallback, situation.before))
        if advised is None or self._recalled is None:
            return None
        return Choice(self._reason + Cause.LAST_MODEL.reason(), advised, self._recalled.proposal)

    def wish_amid_doubt(self) -> Choice | None:
        passes = self._no_better and not self._protection
        return Choice(self._reason + Cause.UNSURE.reason(), self._wish) if passes else None

    def protection_amid_doubt(self) -> Choice | None:
        return self._protection

    def way_back(self) -> Choice | None:
        """Pass the wish if the state is at or past a limit, and would be less so if the wish were held."""
        if self._found and self._spec.lasting and self._at_limit and self._holding_wish[-1] < self._holding_wish[0]:
            return Choice(self._reason, self._wish)
        return None

    def crawl(self) -> Choice | None:
        """Give a body's stop or crawl that is not proved.

        Without a model in which it comes to rest, it crawls where nothing is near. Nearer than that the last usable
        model chooses, and without one it stops.
        """
        spec, found, points = self._spec, self._found, self._situation.obstacles
        assert spec.body is not None
        if found and root_of(found.reason) is not Cause.NO_REST:
            return Choice(self._reason, found.inputs[0], found)
        if points is None or self._halted:
            return None
        reason = self._reason if found else self._reason + Cause.CRAWLS.reason()
        if np.hypot(*points.T).min(initial=np.inf) > spec.body.footprint.reach + spec.body.drifted + tuning.CRAWL_ROOM:
            return Choice(reason, crawling(spec, self._situation))
        advised = self._recalled.proposal if self._recalled else None
        if advised and root_of(advised.reason) is not Cause.NO_REST:
            return Choice(reason + Cause.LAST_MODEL.reason(), advised.inputs[0], advised)
        return Choice(reason + Cause.TOO_CLOSE.reason(), spec.allowed.near(spec.allowed.rest, self._situation.before))

    def fallback(self) -> Choice | None:
        spec = self._spec
        u = spec.allowed.rest if spec.body else spec.fallback
        return None if u is None else Choice(self._reason, spec.allowed.near(u, self._situation.before))

    def least_harm(self) -> Choice | None:
        """Give the input that passes the limits least. A void model set is still the best guess of what does harm."""
        advice = Advice(self._situation, self._found) if self._found else self._recalled
        return Choice(self._reason, _least_harmful(self._spec, advice), advice.proposal) if advice else None

    def no_model(self) -> Choice:
        allowed = self._spec.allowed
        return Choice(self._reason, allowed.near(allowed.rest, self._situation.before) if self._halted else self._wish)


Methods = dict[Rule, Callable[[Guesses], Choice | None]]
_FOR_BODIES: Methods = {Rule.CRAWL: Guesses.crawl, Rule.FALLBACK: Guesses.fallback}
_FOR_PLANTS: Methods = {
    Rule.WISH_AMID_DOUBT: Guesses.wish_amid_doubt,
    Rule.PROTECTION_AMID_DOUBT: Guesses.protection_amid_doubt,
    Rule.WAY_BACK: Guesses.way_back,
    Rule.FALLBACK: Guesses.fallback,
    Rule.LEAST_HARM: Guesses.least_harm,
    Rule.NO_MODEL: Guesses.no_model,
}


def _slowed(u: Floats, most: Floats) -> Floats:
    """Scale an input down until it is within these sizes, so that the body keeps to the same arc."""
    over = (np.abs(u) > most) & (u != 0)
    return u * (most[over] / np.abs(u[over])).min(initial=1)


def allowed_wish(spec: FilterSpec, situation: Situation) -> Floats:
    """Slow a body's wish into its limits. A direction that is not allowed at all is left out."""
    most = np.where(situation.wish < 0, -spec.allowed.lo, spec.allowed.hi)
    return _slowed(np.where(most > 0, situation.wish, 0), most)


def crawling(spec: FilterSpec, situation: Situation) -> Floats:
    """Slow a body's wish to a crawl."""
    assert spec.body is not None
    return spec.allowed.near(_slowed(allowed_wish(spec, situation), spec.body.crawl), situation.before)


def _turns_on_the_spot(body: SolidBody, poses: Floats, points: Floats) -> bool:
    """Return whether the nominal path is a turn on the spot, with room for the body's whole circle.

    A corner then swings nearer to a wall, but this is the only way out for a body that cannot reverse.
    """
    path, reach = poses.mean(axis=0), body.footprint.reach
    forward, left, turn = path[-2] - path[-1]
    room = np.hypot(*points.T).min(initial=np.inf) - np.hypot(*path[:, :2].T).max() - reach
    on_the_spot = math.hypot(forward, left) < tuning.ON_THE_SPOT * reach * abs(turn)
    return bool(on_the_spot and room > tuning.ELBOW_ROOM + body.drifted)


def leads_no_nearer(body: SolidBody, limits: Limits, poses: Floats, box: Floats, points: Floats) -> bool:
    """Return whether a crawl ends no nearer than a stop would to anything that it is not proved to keep clear of.

    `poses` and `box` are the crawl's tube, with the end of the stop appended. Each hazard is judged by itself, so that
    one which is passed already hides no other: the points within the footprint, which must come out, the other
    points, and each face of a region.
    """
    steps, inside = box.shape[1] - 1, body.footprint.holds(points)
    hazards = []  # Each has whether it is proved clear, its clearances, and by how much they must grow.
    spins = _turns_on_the_spot(body, poses, points)
    for group, growth in ((points[inside], tuning.SAME_CLEARANCE), (points[~inside], -tuning.SAME_CLEARANCE)):
        clear, clearances = sweep(body.footprint, poses, group, body.drifted, body.drift)
        hazards.append((spins or clear >= steps, clearances, growth))
    middle = box.mean(axis=0, keepdims=True).repeat(2, axis=0)
    walls = limits.half_spaces(middle, middle)
    by_face = np.argsort(walls.steps, kind="stable").reshape(steps + 1, -1).T
    for least, nominal in zip(walls.room(box)[by_face], walls.room(middle)[by_face], strict=True):
        hazards.append(((least[:steps] > 0).all(), nominal, -tuning.SAME_CLEARANCE))
    return all(
        proved or (gaps[:steps].min() >= gaps[0] - tuning.SWAY and gaps[-2] >= gaps[-1] + growth)
        for proved, gaps, growth in hazards
    )
