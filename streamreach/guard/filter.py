"""One plant's safety filter: from a wish to the nearest input that a backup policy proves safe.

The method is the predictive safety filter of Wabersich and Zeilinger, "A predictive safety filter for learning-based
control of constrained nonlinear dynamical systems", with a committed backup policy. At each step:

1. Carry the committed policy on by one step, or end it if its proof no longer holds.
2. Look for a new policy that starts as near the wish as possible, and ends in a terminal set.
3. If there is one, commit to it. If not, follow the committed one. rules.py has these two rules, and those for when
   neither applies.

Here the policies have feedback, and each proof covers every model that the data allow. All that the filter knows
comes in a `Moment`. It reads no clock, and nothing but `decide` changes it.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamreach.guard import rules
from streamreach.guard.backup.planners import Planners
from streamreach.guard.backup.responses import ResponsePlanners
from streamreach.guard.backup.stopping import StoppingPlanners
from streamreach.guard.causes import Cause, Reason
from streamreach.guard.certificate import Certificate, with_given
from streamreach.guard.commands import Decision, Writer
from streamreach.guard.options import LocalOptions
from streamreach.guard.rules import Rule
from streamreach.guard.spec import FilterSpec, Situation
from streamreach.guard.stops.monitor import StopMonitor
from streamreach.learning.models import ModelSet
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns

Outlook = Callable[[list[ModelSet], Floats, Floats, bool], Any]
"""It gives the published forecast by these model sets, from a state under a plan; if asked, with gaps guessed."""


class Moment(NamedTuple):
    run: Hashable  # It changes with every break in the stream.
    step: int  # It rises by one with each sample.
    episode: Hashable
    x: Floats
    wish: Floats
    obstacles: Floats | None
    past: Floats  # The signals of at least one earlier sample, the newest last; NaN before a break.
    applied: Floats | None  # The last input, if the sample tells it.
    obeyed: bool  # Whether that is otherwise taken to be the last command.
    model_sets: list[Any]  # Each is a `ModelSet`, or the one entry is the plant's `Responses`.
    earlier_sets: list[Any]  # The last usable ones that have been given up.
    hindrance: str | None  # Why there is no forecast.
    halted: bool  # Whether there will be none again.
    alarms: int
    generation: int  # It changes when the model sets start anew.
    transitions: int
    stops: StopMonitor | None = None  # With this, the guard takes no notice of the model sets or of their alarms.
    lead: int = 0
    interrupted: bool = False  # Whether a relay has sent the stop in place of the last command, or after it.


class SafetyFilter:
    def __init__(self, spec: FilterSpec, outlook: Outlook, remote: bool = False) -> None:
        """Commands for a `remote` plant also carry the limits of the inputs."""
        self.spec, self._outlook = spec, outlook
        self._certificate = Certificate(spec.allowed.precision)
        self._writer = Writer(spec, self._certificate, remote)
        self._trusted = spec.known.copy()  # These ranges widen as the plant goes further, within one generation.
        measured = spec.body and spec.body.measured
        kind = StoppingPlanners if measured else ResponsePlanners if spec.responses else Planners
        self._planners, self._earlier_planners = kind(spec, self._trusted), kind(spec, self._trusted)
        self._alarms = 0  # Those that the filter has raised itself.
        # The generation that proved the policy in force, and its model sets.
        self._premise: tuple[int, list[ModelSet]] = 0, []
        self._expected: Floats | None = None  # Where an earlier window's model sets have put the next state.
        self._last: tuple[Moment, Decision] | None = None
        self._before_last: Floats | None = None  # The input before the last moment.

    def decide(self, moment: Moment) -> Decision:
        """Return the command for this moment. A repeated question gets the same answer."""
        spec, (previous, answer) = self.spec, self._last or (None, None)
        elapsed = moment.step - previous.step if previous and previous.run == moment.run else None
        if elapsed == 0 and previous and answer and (previous.wish == moment.wish).all() and not spec.body:
            return answer
        applied = self._last_input(moment, elapsed)
        self._carry_on(moment, previous, elapsed, applied)
        hindrance = self._checked(moment, applied)
        situation = self._situation(moment, applied)
        self._certificate.check(moment.wish, spec.allowed, situation.before)
        if self._premise[0] == moment.generation and moment.model_sets:
            self._premise = moment.generation, moment.model_sets
        dropped = self._premise[1] if self._premise[0] != moment.generation and not moment.stops else []
        usable = partial(self._under, moment.earlier_sets, moment, situation)
        proving = partial(self._under, dropped, moment, situation)
        options = LocalOptions(
            spec, self._certificate, self._planners, situation, hindrance, usable, proving, moment.halted
        )
        rule, choice = rules.decide(options)
        decision = self._writer.decision(moment.wish, moment.hindrance, situation, rule, choice, options.found)
        self._expected = None
        if rule is Rule.NEW_POLICY:
            self._premise = moment.generation, moment.model_sets
        elif dropped and self._certificate.lasting:
            self._expected = self._outlook(dropped, moment.x, decision.plan[:1], True).box[:, 0]
        self._last, self._before_last = (moment, decision), applied
        return decision

    def _last_input(self, moment: Moment, elapsed: int | None) -> Floats | None:
        """Return the input before this step. Across a gap within an episode, that is taken to be the last command."""
        if moment.interrupted:
            stop = moment.wish.copy()
            stop[self.spec.chosen] = self.spec.allowed.rest if self.spec.fallback is None else self.spec.fallback
            return stop
        if moment.applied is not None:
            return moment.applied
        told = moment.past[-1, len(moment.x) :]
        if not math.isnan(told[0]):
            return told
        if self._last is None or self._last[0].episode != moment.episode:
            return None
        return self._before_last if elapsed == 0 else self._last[1].plan[0]

    def _carry_on(self, moment: Moment, previous: Moment | None, elapsed: int | None, applied: Floats | None) -> None:
        """Move the committed policy and the planners on by one step, or end what they hold."""
        if elapsed == 1 and applied is not None and (moment.obeyed or moment.applied is not None):
            self._certificate.advance(applied, moment.x)
            self._planners.advance()
            self._earlier_planners.advance()
            self._alarms += self._certificate.lasting and self._is_unexpected(moment.x)
            if self.spec.fitted:
                z = np.concatenate([moment.x, applied])
                self._trusted[:] = np.minimum(self._trusted[0], z), np.maximum(self._trusted[1], z)
        elif elapsed != 0 or (previous and (previous.wish != moment.wish)[self.spec.given].any()):
            self._certificate.clear()
            self._planners.forget()
            self._earlier_planners.forget()
        if previous and moment.lead > previous.lead:  # The policy did not allow for so late a command.
            self._certificate.clear()
        if previous and previous.generation != moment.generation:
            self._trusted[:] = self.spec.known

    def _is_unexpected(self, x: Floats) -> bool:
        """Return whether a reading contradicts an earlier window's model sets, which no learner checks any more."""
        if self._expected is None:
            return False
        (lo, hi), problem = self._expected, self.spec.problem
        x = x - whole_turns(x - (lo + hi) / 2) * problem.angles if problem.angles.any() else x
        errors = problem.errors[: len(x)] + 1e-12 * np.abs(x)
        return bool(((x + errors < lo) | (x - errors > hi)).any())

    def _is_stray(self, moment: Moment, applied: Floats | None) -> bool:
        """Return whether a given input is out of its range, or has changed faster than its rate in one step."""
        spec, wish = self.spec, moment.wish
        if not spec.given:
            return False
        outside = (wish < spec.input_box[0]) | (wish > spec.input_box[1])
        after_gap = moment.applied is None and math.isnan(moment.past[-1, 0])
        if spec.rate is not None and applied is not None and not after_gap:
            outside |= np.abs(wish - applied) > spec.rate * (1 + 1e-15)
        return bool(outside[spec.given].any())

    def _checked(self, moment: Moment, applied: Floats | None) -> Reason:
        """End the committed policy if this moment shows it to be void. Return what keeps the step from a proof."""
        spec, certificate = self.spec, self._certificate
        stray = self._is_stray(moment, applied)
        self._alarms += stray
        certificate.note_alarms((moment.stops.alarms if moment.stops else moment.alarms) + self._alarms)
        outside = not spec.body and spec.limits.violated_by(moment.x, spec.margin * spec.problem.sensor)
        if outside or moment.obstacles is not None:  # A body's policy knows nothing of new points.
            certificate.clear()
        if spec.body and moment.obstacles is None:
            return Cause.BLIND.reason()
        if moment.hindrance and not moment.stops:
            return Cause.NO_FORECAST.reason(moment.hindrance)
        return Cause.STRAY_INPUT.reason() if stray else Cause.OUTSIDE.reason() if outside else ()

    def _situation(self, moment: Moment, applied: Floats | None) -> Situation:
        spec, now = self.spec, np.concatenate([moment.x, moment.wish])
        window = np.concatenate([moment.past[len(moment.past) - spec.lag :], now[None]])
        if spec.lag and math.isnan(window[0, -1]):
            window = np.where(np.isnan(window), now if applied is None else np.concatenate([moment.x, applied]), window)
        return Situation(
            window=window,
            wish=moment.wish[spec.chosen],
            before=None if applied is None or spec.rate is None else applied[spec.chosen],
            model_sets=self._planners.prepared(moment.model_sets),
            epoch=(self._certificate.alarms, moment.generation),
            transitions=moment.transitions,
            forecast=partial(self._forecast, moment.model_sets, moment, moment.hindrance is not None),
            obstacles=moment.obstacles,
            stops=moment.stops,
            lead=moment.lead,
        )

    def _under(
        self, earlier: list[ModelSet], moment: Moment, situation: Situation
    ) -> tuple[Planners, Situation] | None:
        """Return the planners and the situation for model sets that the learner has given up."""
        if not earlier:
            return None
        return self._earlier_planners, situation._replace(
            model_sets=self._earlier_planners.prepared(earlier),
            epoch=earlier[0],
            transitions=0,
            forecast=partial(self._forecast, earlier, moment, True),
        )

    def _forecast(self, model_sets: list[ModelSet], moment: Moment, guessed: bool, plan: Floats) -> Any:
        whole = with_given(plan, moment.wish, self.spec.given) if self.spec.given else plan
        return self._outlook(model_sets, moment.x, whole, guessed)
