"""One plant: samples in, forecasts out. The engine passes each between parts that have one job each. Its rules:

- Samples that follow one another (see sequence.py) make transitions, and every transition is learnt from.
- The status is "learning" until the model set is bounded, then "ok".
- Data that no model explains raise an event and are handled by the policy. Where that leaves no model set and none to
  come, the status is "falsified" for good. Such a forecast never has a set.
- `observe` and `forecast` are apart so that an overloaded runtime can learn from every sample and answer the newest.
  What is learnt depends on the samples alone, not on which of them were answered.
"""

from collections import Counter
from math import isnan
from typing import Any

import numpy as np

from streamreach.guard.filter import Moment, Outlook
from streamreach.guard.stops.monitor import StopMonitor
from streamreach.learning.models import ModelSet
from streamreach.learning.policy import Supervisor
from streamreach.likely.tracker import Tracker
from streamreach.monitor.anchor import Episodes
from streamreach.monitor.checks import Checker
from streamreach.monitor.design import Design
from streamreach.monitor.extent import Extent
from streamreach.monitor.forecast import Forecast, Status
from streamreach.monitor.forecaster import Forecaster, Reach
from streamreach.monitor.guarding import Foresight, guard_of, stop_monitor_of
from streamreach.monitor.history import History
from streamreach.monitor.journal import Journal
from streamreach.monitor.memory import ModelMemory
from streamreach.monitor.reporter import Reporter
from streamreach.monitor.sample import Sample
from streamreach.monitor.sequence import LATE, NEXT, Arrival, Sequencer
from streamreach.sets.cpmz import CPMZ
from streamreach.sets.rounding import Floats

QUIET = (Arrival.NEXT, Arrival.FIRST, Arrival.RESUMED)
REMEMBERED = 64  # While a log is learnt offline, its model sets are noted for the guard once in this many samples.


class Engine:
    """The runtime and `replay` drive this directly. `Monitor` is its face for Python programs."""

    def __init__(self, design: Design, name: str | None = None, offline: bool = True) -> None:
        self.design, self.name = design, name or design.settings.plant.name
        self.sequencer = Sequencer(design.settings.stream)
        self.episodes = Episodes(design.settings.forecast.first_k, design.may_start)
        self.history, self.supervisor = History(design.problems), Supervisor(design.problems, design.policy)
        self.journal, self.memory = Journal(), ModelMemory(design.input_box, bool(design.settings.guard.known))
        self._checker = Checker(design.horizon, design.sensor, design.angles, design.input_faces, design.checked_rate)
        self.tracker = Tracker(design.likely) if design.likely else None
        self._forecaster = Forecaster(design, self.supervisor, self.history)
        self.extent = Extent(design)
        self._reporter = Reporter(
            self.name, design, self.supervisor, self.journal, self._checker, self._summary, self.extent
        )
        self._summarised: tuple[ModelSet | None, dict[str, Any], list[float] | None] = None, {}, None
        self._guard = guard_of(design, self._outlook()) if design.settings.guard.commands else None
        self._partial = not design.problems[0].basis.total
        self._commanded: Floats | None = None  # the input that the last forecast assumed, if the guard chose it
        self._breaks = self._steps = 0  # in the stream so far
        self._obeyed = False  # whether each command is taken as applied
        self._inputless = 0  # samples in a row without an input
        self._relayed = bool(design.settings.guard.wish)  # a relay leaves out the input of any ill-timed step
        self._unusable: str | None = None  # why no forecast can start from the last sample
        self.stops: StopMonitor | None = None  # A log's stops were judged by calibration, so this starts after it.
        self._breaks_before = -1  # The breaks in the stream up to the last sample with a state.
        if offline and design.settings.model.offline:
            self._learn_offline()
        self.stops = stop_monitor_of(design)

    def _learn_offline(self) -> None:
        for at, sample in enumerate(self.design.settings.offline_samples()):
            self.observe(sample)
            if at % REMEMBERED == 0 and self.design.regions:
                self.memory.latest = self.supervisor.model_sets()
        self.break_stream()
        self.counts.clear()
        self.journal.alarms, self.memory.latest = 0, self.supervisor.model_sets()
        self.episodes.origins.clear()
        events, _ = self.journal.hand_over()
        self.journal.events.extend(event for event in events if event["kind"] == "falsified")

    @property
    def counts(self) -> Counter[str]:
        return self.journal.counts

    @property
    def head(self) -> Sample | None:
        return self.sequencer.head

    @property
    def status(self) -> Status:
        return "falsified" if self.journal.halt else "ok" if self.supervisor.model_sets() else "learning"

    def noise_radius(self) -> list[float]:
        """Return the bound on each state's noise in one step, which widening may have raised."""
        return self.supervisor.noise_radius()

    def terms(self) -> list[str]:
        return list(self.design.problems[0].basis.names)

    def model_set(self) -> CPMZ | None:
        sets = [model_set.as_cpmz() for model_set in self.supervisor.model_sets()]
        for other in sets[1:]:
            sets[0] = CPMZ.from_entries(sets[0].entries.union(other.entries), other.shape)
        return sets[0] if sets else None

    def break_stream(self) -> None:
        """Treat the next sample as the first."""
        self.sequencer.head, self.journal.unanswered = None, 0
        self._checker.state_left = self._checker.input_left = self._checker.strayed = False
        self.forget_recent()

    def forget_recent(self) -> None:
        """The stream has a break here, of a length that only the next sample can tell."""
        self._breaks += 1
        self._forget_past()

    def _forget_past(self) -> None:
        self.history.clear()
        self._checker.forget()
        if self.tracker:
            self.tracker.clear()

    def follows(self, sample: Sample) -> Arrival:
        return self.sequencer.relate(sample)[0]

    def observe(self, sample: Sample) -> Arrival:
        """Learn from a sample."""
        journal, previous = self.journal, self.sequencer.head
        arrival, head = self.sequencer.place(sample), self.sequencer.head
        assert head is not None and head.k is not None
        journal.counts["samples"] += 1
        if arrival is not NEXT:
            if arrival not in QUIET:
                journal.note(arrival.value, head, **self._timing(arrival, previous, sample))
            if arrival is Arrival.DUPLICATE:
                return arrival
            self._breaks += 1
            self._forget_past()
        elif sample.applied is not None or (previous and previous.wish is not None):
            self._learn_applied(head, sample.applied)
        journal.unanswered += arrival is not LATE
        if self.design.initial:
            self.episodes.place(head, arrival, sample.k is not None, previous.k if previous else None)
            if self.episodes.elapsed == 0:
                self._checker.input_left = self._checker.strayed = False
        self._unusable = "this row has no state" if sample.z is None else self._take(head, sample.z)
        if self._unusable:
            journal.note(Arrival.GAP.value, head, **({} if sample.z is None else {"text": self._unusable}))
            self._breaks += sample.z is None  # a state that the model cannot use is still the next one
            self._forget_past()
            return Arrival.GAP
        return arrival

    def _learn_applied(self, head: Sample, applied: Floats | None) -> None:
        """Take in the last sample's input, as the next one reports it.

        Without a report it stays as it is, if it is known.
        """
        last = self.history.rows[-1]
        if applied is not None and self.history.length:
            if self._commanded is None or (applied != self._commanded).any():
                self._checker.forget_states()  # they were forecast for another input
            self.apply(applied, head)
        elif isnan(last[-1]):
            self._checker.forget_states()

    def apply(self, u: Floats, head: Sample) -> None:
        """Take this for the input of the newest state."""
        self.history.rows[-1, self.design.states :], self._inputless = u, 0
        if self._checker.check_input(self.history.rows[-1]):
            self.journal.note("input_left", head)
        if self.tracker:
            self.tracker.memory.recent[-1, self.design.states :] = u

    def _timing(self, arrival: Arrival, previous: Sample | None, sample: Sample) -> dict[str, str]:
        period = self.design.settings.stream.period
        if period and arrival in (Arrival.GAP, LATE) and previous and previous.t is not None and sample.t is not None:
            self.journal.hindrance = f"t moved on by {sample.t - previous.t:.6g}, but stream.period is {period:g}"
            return {"text": self.journal.hindrance}
        return {}

    def _take(self, head: Sample, z: Floats) -> str | None:
        """Check a sample and learn from it. Returns why it is a gap, if it is."""
        design, journal, problem = self.design, self.journal, self.design.problems[0]
        self._steps += 1
        if self.stops:
            self._check_stop(self.stops, head, z)
        self.extent.take_in(self.history.rows)  # Their last is NaN, and adds nothing, unless this sample follows it.
        shift = self.history.append(z)
        if shift is not None:
            self._checker.turn(shift)
        left, outside = self._checker.check(z, design.initial_box if self.episodes.elapsed == 0 else None)
        if left >= 0:
            journal.note("state_left", head, state=design.settings.plant.states[left])
            journal.alarms += 1
        if outside:
            journal.note("input_left", head)
        why = self._unusable_for(head, z)
        if why:
            return why
        self._learn_from(head, z)
        self._commanded = None
        self._inputless = self._inputless + 1 if isnan(z[-1]) and not self._relayed else 0
        if self._inputless == 2 and problem.theta is None:  # one is usual at a run's end; two mean a misnamed field
            names = ", ".join(design.settings.plant.inputs)
            journal.hindrance = f"nothing is learnt from samples that have neither u nor all of {names}, nor applied"
            journal.note("no_input", head, text=journal.hindrance)
        return None

    def _check_stop(self, stops: StopMonitor, head: Sample, z: Floats) -> None:
        n, follows = self.design.states, self._breaks_before == self._breaks
        self._breaks_before = self._breaks
        if head.interrupted:
            stops.note_unsent()
        with np.errstate(all="ignore"):
            lead = max(head.lead, self._relayed)
            notices = stops.observe(z[:n], z[n:], head.t, head.applied, lead, follows)
        for axis, action, text in notices:
            state = self.design.settings.plant.states[axis.speed]
            self.journal.note("recovered" if action == "recover" else "stop_broken", head, state=state, text=text)

    def _unusable_for(self, head: Sample, z: Floats) -> str | None:
        """Return why the model cannot use the newest sample, if it cannot."""
        problem = self.design.problems[0]
        if self._partial and (term := problem.basis.undefined(self.history.present(), problem.errors)):
            self.journal.hindrance = f"{term} is outside its domain at k = {head.k}"
            return self.journal.hindrance
        return None

    def _learn_from(self, head: Sample, z: Floats) -> None:
        if self.tracker:
            self.tracker.advance(z, self.history.present(), head.plan)
        if not (self.journal.halt or self.design.guard_only) and (transitions := self.history.transitions()):
            self.journal.counts["transitions"] += 1
            self.journal.hindrance = ""
            self._learn(head, transitions)

    def _learn(self, head: Sample, transitions: list[Floats | None]) -> None:
        supervisor, generations = self.supervisor, self.supervisor.generations
        for verdict in supervisor.learn(transitions):
            self.journal.note_verdict(verdict, head, self.design.settings.plant.states)
            if self._forecaster.anchor:
                self._forecaster.anchor.rewind()
            if verdict.action != "tolerate":  # Every proof has allowed for the outliers that are tolerated.
                self.memory.retire(self.history.present())
                self.journal.alarms += verdict.contradiction is not None
        if supervisor.generations is not generations:
            self.extent.follow([generation.birth for generation in supervisor.generations])
            if supervisor.generations[0] is not generations[0]:
                self.memory.retire(self.history.present())

    def forecast(self) -> Forecast:
        """Return the forecast from the last sample, with the events since the last forecast."""
        head, model_sets = self.sequencer.head, self.supervisor.model_sets()
        assert head is not None, "observe a sample first"
        self.memory.latest = model_sets
        likely, why = self.tracker.box() if self.tracker else None, self._hindrance(model_sets, self._unusable)
        if head.wish is not None and self._guard and head.z is not None:
            plan, reach, command = self._guard.decide(self._moment(head, model_sets, why))
            if self._commanded is not None:  # the answer to an earlier wish of this step no longer counts
                self._checker.forget_states()
            if self.stops:
                self.stops.note_command(plan[0])
            self._commanded, z = plan[0], np.concatenate([head.z[: self.design.states], plan[0]])
            return self._reporter.forecast(
                Sample(z, head.k, head.episode, head.t, plan[1:]), model_sets, reach, likely, command
            )
        if why or head.z is None:
            return self._reporter.forecast(head, model_sets, why or "this row has no state", likely)
        return self._reporter.forecast(head, model_sets, self._reach(model_sets, head.z, head.plan), likely)

    def _reach(self, model_sets: list[ModelSet], z: Floats, plan: Floats | None) -> Reach | str:
        return self._forecaster.reach(model_sets, z, plan, self.episodes.elapsed)

    def _supposed(self, model_sets: list[ModelSet], z: Floats, plan: Floats | None) -> Reach | str:
        return self._forecaster.reach(model_sets, z, plan, None, self.history.supposing(z))

    def _outlook(self) -> Outlook:
        return Foresight(self.design, self._forecaster, self.history)

    def _summary(self, model_sets: list[ModelSet]) -> tuple[dict[str, Any], list[float] | None]:
        """Return what `Summary` describes. It changes only with the model sets."""
        (models, lasting, uncertainty), supervisor = self._summarised, self.supervisor
        if len(model_sets) != 1 or model_sets[0] is not models or self.journal.events:
            lasting = self.design.assumptions | {"noise": supervisor.noise_radius()}
            if supervisor.policy.outliers:
                lasting["outliers"] = max(len(supervisor.learners()) - 1, 0)
            doubts = [model_set.doubt for model_set in model_sets]
            uncertainty = (doubts[0] if len(doubts) == 1 else np.max(doubts, axis=0)).tolist() if model_sets else None
            self._summarised = model_sets[0] if model_sets else None, lasting, uncertainty
        assumptions = {**lasting, "transitions": supervisor.transitions}
        if self.stops:
            assumptions["stop"] = self.stops.assumed()
        return assumptions, uncertainty

    def _moment(self, head: Sample, model_sets: list[ModelSet], hindrance: str | None) -> Moment:
        assert head.z is not None and head.wish is not None
        history, supervisor = self.history, self.supervisor
        return Moment(
            run=self._breaks,
            step=self._steps,
            episode=head.episode,
            x=head.z[: self.design.states],
            wish=head.wish,
            obstacles=head.obstacles,
            past=history.rows[:-1].copy(),
            applied=head.applied,
            obeyed=self._obeyed,
            model_sets=model_sets,
            earlier_sets=self.memory.usable,
            hindrance=hindrance or self._forecaster.hindrance(history),
            halted=self.journal.halt is not None,
            alarms=self.journal.alarms,
            generation=supervisor.generations[0].birth,
            transitions=supervisor.transitions,
            stops=self.stops,
            lead=max(head.lead, self._relayed),
            interrupted=head.interrupted,
        )

    def command(self, sample: Sample, precision: type = np.float64) -> Forecast:
        """Learn from a sample with a wish, and take the guard's answer, a number of that precision, as applied."""
        if not self._guard or self._guard.spec.allowed.precision is not precision:
            self._guard = guard_of(self.design, self._outlook(), precision)
        self._obeyed = True
        self.observe(sample)
        forecast = self.forecast()
        if self._commanded is not None and self.history.length and self.head:
            self.apply(self._commanded, self.head)
        return forecast

    def preview(self, sample: Sample) -> Forecast:
        """Return the forecast from a sample that is only supposed. Nothing changes."""
        assert sample.z is not None
        model_sets = self.supervisor.model_sets()
        reach = self._hindrance(model_sets, None) or self._supposed(model_sets, sample.z, sample.plan)
        head = self.head or Sample(None, 0)
        return self._reporter.preview(sample._replace(k=head.k, episode=head.episode), model_sets, reach)

    def _hindrance(self, model_sets: list[ModelSet], unusable: str | None) -> str | None:
        """Return why there is no forecast."""
        if model_sets or self.journal.halt or unusable:
            return self.journal.halt or unusable
        if self.design.guard_only:
            return "the config has no model, so no sets are forecast; the guard needs none"
        reason = next(learner.reason for learner in self.supervisor.learners() if learner.models is None)
        return f"{reason}; {self.journal.hindrance}" if self.journal.hindrance else reason
