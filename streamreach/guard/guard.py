"""One plant's guard: from a moment and a wish to a command. The first rule that applies gives the input:

1. The wish, if nothing lasts and the models do not show the best other input to be better. Without
   `lasting`, a certified plan comes first.
2. The policy that the certificate holds, once it has been offered the best new one.
3. Under `lasting`, the wish if it lessens a violation.
4. The fallback.
5. The input that does least harm, by the last model set that there was; without any, the wish.

A body among obstacles has rules of its own. New points end the old policy. Without points it follows its last proved
stop, or else just stops. Without a model it crawls.

All that it knows comes in the `Moment`. It reads no clock, and nothing but `decide` changes it.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamreach.guard.blind import Blind
from streamreach.guard.calibrated import Calibrated
from streamreach.guard.central import Central
from streamreach.guard.certificate import Certificate, with_given
from streamreach.guard.charge import Charge, Present, Proposal
from streamreach.guard.lasting import Lasting
from streamreach.guard.loops import Circuit
from streamreach.guard.search import lengthened, starting_with
from streamreach.guard.stopping import Stopping
from streamreach.guard.walls import is_outside, safe_steps, walls_of
from streamreach.learning.models import ModelSet
from streamreach.sets.rounding import Floats

OUTSIDE = "the state violates a region already"
STRAY = "a given input is outside forecast.inputs, or beyond forecast.rate"
UNSURE = "; the wish passes, as the models do not show another input to be better"
GOES_ON = "; the last certified plan goes on"
BLIND = "no obstacles were given, so the body stops"
CRAWLS = "; until there is a model the body may only crawl"
SURE = 2  # an input's effect counts as known where it is this many times the doubt about it

Outlook = Callable[[list[ModelSet], Floats, Floats, bool], Any]
"""The published forecast, by these model sets, from a state under a plan; and whether gaps in the past are guessed."""


class Moment(NamedTuple):
    run: Hashable  # changes with every break in the stream
    step: int  # rises by one with each sample
    episode: Hashable
    x: Floats
    wish: Floats
    obstacles: Floats | None
    past: Floats  # the signals of at least one earlier sample, the newest last; NaN before a break
    applied: Floats | None  # the last input, if the sample tells it
    obeyed: bool  # whether it is otherwise taken to be the last command
    lanes: list[ModelSet]
    hindrance: str | None  # why there is no forecast
    halted: bool  # whether there will be none again
    alarms: int
    generation: int  # of the model sets
    transitions: int


class Decision(NamedTuple):
    plan: Floats  # the inputs that are published, from now on
    forecast: Any  # under those, or the reason why there is none
    command: dict[str, Any]


def planner_for(charge: Charge) -> Blind | Lasting | Calibrated | Stopping:
    if charge.body:
        return Stopping(charge)
    if not charge.lasting:
        return Blind(charge)
    return Calibrated(charge) if np.isfinite(charge.known).any() else Lasting(Circuit(charge))


class Guard:
    def __init__(self, charge: Charge, outlook: Outlook) -> None:
        self.charge, self._outlook = charge, outlook
        self._planner = planner_for(charge)
        self._certificate = Certificate(charge.allowed.precision)
        self._lanes: list[Central] = []  # the last that there were
        self._strays = 0  # steps at which a given input was not where it should be
        self._last: tuple[Moment, Decision] | None = None

    def decide(self, moment: Moment) -> Decision:
        """A repeated question gets the same answer."""
        earlier, answer = self._last or (None, None)
        elapsed = moment.step - earlier.step if earlier and earlier.run == moment.run else None
        if elapsed == 0 and earlier and answer and (earlier.wish == moment.wish).all() and not self.charge.body:
            return answer
        applied = self._last_input(moment, elapsed)
        if elapsed == 1 and applied is not None and (moment.obeyed or moment.applied is not None):
            self._certificate.advance(applied, moment.x)
            self._planner.advance(np.concatenate([moment.x, applied]))
        elif elapsed != 0 or (earlier and (earlier.wish != moment.wish)[self.charge.given].any()):
            self._certificate.clear()
            self._planner.forget()
        stray = self._is_stray(moment.wish, applied)
        self._strays += stray
        self._certificate.hear(moment.alarms + self._strays)
        if moment.lanes and [lane.models for lane in self._lanes] != moment.lanes:
            self._lanes = [self.charge.central(models) for models in moment.lanes]
        decision = self._decision(
            moment, self._present(moment, applied), moment.hindrance or (STRAY if stray else None)
        )
        self._last = moment._replace(applied=applied), decision
        return decision

    def _last_input(self, moment: Moment, elapsed: int | None) -> Floats | None:
        """Across a gap within an episode, that is the last command."""
        if moment.applied is not None:
            return moment.applied
        if not math.isnan((told := moment.past[-1, len(moment.x) :])[0]):
            return told
        if self._last is None or self._last[0].episode != moment.episode:
            return None
        return self._last[0].applied if elapsed == 0 else self._last[1].plan[0]

    def _is_stray(self, wish: Floats, applied: Floats | None) -> bool:
        charge = self.charge
        if not charge.given:
            return False
        outside = (wish < charge.input_box[0]) | (wish > charge.input_box[1])
        if charge.rate is not None and applied is not None:
            outside |= np.abs(wish - applied) > charge.rate * (1 + 1e-15)
        return bool(outside[charge.given].any())

    def _present(self, moment: Moment, applied: Floats | None) -> Present:
        charge, n, now = self.charge, len(moment.x), np.concatenate([moment.x, moment.wish])
        window = np.concatenate([moment.past[len(moment.past) - charge.lag :], now[None]])
        if charge.lag and math.isnan(window[0, -1]):
            window = np.where(np.isnan(window), now if applied is None else np.concatenate([moment.x, applied]), window)
        before = None if applied is None or charge.rate is None else applied[charge.chosen]
        forecast = partial(self._forecast, window[-1, :n], moment.wish, moment.hindrance is not None)
        epoch = self._certificate.alarms, moment.generation, bool(moment.lanes)  # a guess must leave no haven behind
        return Present(
            window,
            moment.wish[charge.chosen],
            before,
            self._lanes,
            epoch,
            moment.generation,
            moment.transitions,
            forecast,
        )

    def _whole(self, plan: Floats, wish: Floats) -> Floats:
        return with_given(plan, wish, self.charge.given) if self.charge.given else plan

    def _forecast(self, x: Floats, wish: Floats, guessed: bool, plan: Floats) -> Any:
        return self._outlook([lane.models for lane in self._lanes], x, self._whole(plan, wish), guessed)

    def _excess(self, present: Present, plan: Floats) -> Floats:
        """By how much the central model passes the limits under a plan: now, and after each step."""
        charge, window, n = self.charge, present.window, self.charge.problem.states
        gain = np.zeros((plan.shape[1], *window.shape))
        states = self._lanes[0].path(window, gain, plan, window[-1:, n:]).signals[charge.lag :, :n]
        box, excess = np.array([states, states]), np.full(len(states), -np.inf)
        with np.errstate(all="ignore"):
            walls = walls_of(charge.regions, box, box)
            np.maximum.at(excess, walls.steps, -walls.room(box) / np.sqrt((walls.normals**2).sum(axis=1) + 1e-300))
        return excess

    def _is_no_better(self, present: Present, wish: Floats, found: Proposal) -> bool:
        """Than the wish, for all that the models show. A narrower tube is no merit: an input of zero has that."""
        if (wish == (plan := found.inputs)[0]).all():
            return False
        effect, doubt = self._lanes[0].effect(present.window, wish, plan[0])
        if doubt.any() and not (np.abs(effect) > SURE * doubt).any():
            return True
        if found.policy.enough:  # on an unstable plant, the way to safety may first lead towards a limit
            return False
        return bool(self._excess(present, starting_with(wish, plan)).sum() < self._excess(present, plan).sum())

    def _lessens(self, present: Present, wish: Floats) -> bool:
        """Whether the state is at or past a limit, and would be less so if the wish were held."""
        excess = self._excess(present, np.tile(wish, (self.charge.lag + 2, 1)))
        margin = self.charge.problem.sensor.max() + 2 * max(self._lanes[0].models.noise.radius)
        return bool(excess[-1] < excess[0] and excess[0] > -margin)

    def _decision(self, moment: Moment, present: Present, hindrance: str | None) -> Decision:
        if isinstance(self._planner, Stopping):
            return self._for_body(self._planner, moment, present, hindrance)
        charge, certificate, found = self.charge, self._certificate, None
        wish, reason = charge.allowed.near(present.wish, present.before), hindrance
        if not hindrance:
            found = self._planner.propose(present, certificate.lasting)
            reason = OUTSIDE if is_outside(charge.regions, moment.x, charge.problem.sensor) else found.reason
            assured = max(found.policy.steps, certificate.steps) == math.inf
            assured |= not charge.lasting and (found.policy.enough or certificate.enough)
            if not assured and self._is_no_better(present, wish, found):
                return self._unproved(moment, present, wish, f"{reason}{UNSURE}")
            if certificate.offer(found.policy):
                self._planner.adopt()
                return self._proved(moment, present, found, reason)
        if certificate.steps:
            return self._proved(moment, present, None, None if certificate.lasting else f"{reason}{GOES_ON}")
        if found and charge.lasting and self._lessens(present, wish):
            return self._unproved(moment, present, wish, reason)
        if charge.fallback is not None or not self._lanes:
            u = wish if charge.fallback is None else charge.allowed.near(charge.fallback, present.before)
            return self._unproved(moment, present, u, reason)
        if not found:  # the last model set, void or not, is still the best guess of what does harm
            wish = charge.allowed.near(charge.allowed.rest, present.before) if moment.halted else wish
            found = self._planner.propose(present._replace(wish=wish), False)
        self._planner.adopt()
        u = wish if not found.policy.enough and self._is_no_better(present, wish, found) else found.inputs[0]
        return self._unproved(moment, present, u, reason)

    def _for_body(self, planner: Stopping, moment: Moment, present: Present, hindrance: str | None) -> Decision:
        charge, certificate, reason, path = self.charge, self._certificate, hindrance, None
        u = charge.allowed.near(charge.allowed.rest, present.before)
        if moment.obstacles is None:
            reason = BLIND
        else:
            certificate.clear()  # it knows nothing of these points
            if moment.lanes:
                found = planner.propose(present, moment.obstacles)
                u, reason, path = found.inputs[0], hindrance or found.reason, found.path
                if not hindrance:
                    certificate.offer(found.policy)
            elif not moment.halted:
                u, reason = planner.crawl(present), f"{hindrance}{CRAWLS}"
        if certificate.steps:
            certificate.follow(moment.wish)
            plan = lengthened(certificate.remainder().offsets, charge.horizon)  # it has no gain, so it is safe blindly
            forecast = moment.hindrance or present.forecast(plan)
            decision = self._told(moment, self._whole(plan, moment.wish), forecast, len(plan), reason)
        else:
            decision = self._unproved(moment, present, u, reason)
        return decision if path is None else decision._replace(command=decision.command | {"path": path.tolist()})

    def _unproved(self, moment: Moment, present: Present, u: Floats, reason: str | None) -> Decision:
        return self._told(
            moment, self._whole(u[None], moment.wish), moment.hindrance or present.forecast(u[None]), 0, reason
        )

    def _proved(self, moment: Moment, present: Present, new: Proposal | None, reason: str | None) -> Decision:
        """The forecast rests on the inputs that are published, and on no others."""
        charge, plan = self.charge, self._certificate.follow(moment.wish)
        if moment.hindrance:
            return self._told(moment, plan, moment.hindrance, len(plan), reason)
        inputs, forecast = plan[:, charge.chosen] if charge.given else plan, None
        if charge.lasting:  # a policy's own inputs depend on readings, so the plan needs a proof of its own
            later = lengthened(new.inputs if new else inputs, charge.horizon)[1:]
            inputs = np.concatenate([inputs, charge.allowed.along(later, inputs[0]) if len(later) else later])
            forecast = present.forecast(inputs)
            inputs = inputs[: 1 if forecast.clash else max(safe_steps(charge.regions, forecast.box), 1)]
            plan = self._whole(inputs, moment.wish)
        elif new:
            forecast = new.forecast
        if forecast is None or len(inputs) < charge.horizon:
            forecast = present.forecast(inputs)
        return self._told(moment, plan, forecast, len(plan), reason)

    def _told(self, moment: Moment, plan: Floats, forecast: Any, steps: int, reason: str | None) -> Decision:
        charge, (u, *later) = self.charge, plan.tolist()
        proved = self._certificate.steps if steps and reason is not OUTSIDE else 0
        command = {
            "u": u,
            "certified": proved >= charge.horizon,
            "wish": (wish := moment.wish.tolist()),
            "changed": u != wish,
            "steps": steps,
            "plan": later,
            "alarms": self._certificate.alarms,
        }
        if charge.lasting:
            command["lasting"] = proved == math.inf
        if charge.given:
            command["given"] = charge.given
        if charge.lasting and steps:
            command["policy"] = self._certificate.remainder().described()
        return Decision(plan, forecast, command if reason is None else command | {"reason": reason})
