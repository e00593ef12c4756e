"""The engine of a plant that has response models. It shares all rules of the stream with the usual one.

Its filters need the number of steps between two samples, so a gap costs little where that number is known. A late
sample is passed over, and any other break starts the filters anew.
"""

from math import isnan
from typing import Any

import numpy as np

from streamreach.guard.filter import Moment, Outlook
from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.forecast import Forecast, Later, Status
from streamreach.monitor.forecaster import Reach
from streamreach.monitor.sample import Sample
from streamreach.monitor.sequence import Arrival, steps_between
from streamreach.reach.tube import Tube
from streamreach.responses.plant import Change, Responses
from streamreach.sets.cpmz import CPMZ
from streamreach.sets.rounding import Floats


def engine_of(design: Design, name: str | None = None, offline: bool = True) -> Engine:
    return (ResponseEngine if design.responses else Engine)(design, name, offline)


class ResponseEngine(Engine):
    def __init__(self, design: Design, name: str | None = None, offline: bool = True) -> None:
        self.responses = Responses(design.responses, design.input_box, design.rate, design.policy)
        self.taken: Sample | None = None  # The last sample that the filters have seen.
        self._counted = True  # Whether the engine's own count of the steps since then can be trusted.
        self._stamped = self._late = False  # Whether the newest sample tells its own step, and whether it is late.
        self._timed = False  # Whether it tells its step by its time alone.
        self._immediate = any(spec.filters.immediate for spec in design.responses)
        self._held = np.flatnonzero([] if design.rate is None else design.rate == 0)
        super().__init__(design, name, offline)

    def _learn_offline(self) -> None:
        tracker, self.tracker = self.tracker, None  # It would take most of the time, and soon learns from the stream.
        super()._learn_offline()
        self.tracker, self.taken = tracker, None
        for model in self.responses.models:
            model.weights.trust()

    @property
    def status(self) -> Status:
        return "falsified" if self.journal.halt else "ok" if self.responses.ready else "learning"

    def noise_radius(self) -> list[float]:
        return [model.scale * float(model.spec.curve[0]) for model in self.responses.models]

    def terms(self) -> list[str]:
        plant = self.design.settings.plant
        pairs = zip(plant.states, self.design.responses, strict=True)
        return [f"{state}: {name}" for state, spec in pairs for name in spec.filters.names(plant.inputs)]

    def model_set(self) -> CPMZ | None:
        """Return the weights of all states. Each row has its own state's terms, and zeros for those of the others."""
        sets = [model.weights.as_cpz() for model in self.responses.models if model.spec.filters.size]
        if self.journal.halt or not sets:
            return None
        rows = np.repeat(np.arange(self.design.states), [spec.filters.size for spec in self.design.responses])
        places = np.zeros((self.design.states, len(rows), len(rows)))
        places[rows, range(len(rows)), range(len(rows))] = 1
        entries = places.reshape(-1, len(rows)) @ sets[0].cartesian(*sets[1:])
        return CPMZ.from_entries(entries, (self.design.states, len(rows)))

    def forget_recent(self) -> None:
        super().forget_recent()
        self._counted = False

    def observe(self, sample: Sample) -> Arrival:
        self._timed = sample.k is None and bool(self.design.settings.stream.period and sample.t is not None)
        self._stamped = sample.k is not None or self._timed
        self._late = self.follows(sample) is Arrival.LATE if self._stamped else False
        return super().observe(sample)

    def command(self, sample: Sample, precision: type = np.float64) -> Forecast:
        """Answer a wish. The answer to a late sample is applied too, but nobody knows from when on."""
        forecast = super().command(sample, precision)
        if self._late and self.taken:
            self.responses.inputs.forget_newest()
        return forecast

    def apply(self, u: Floats, head: Sample) -> None:
        super().apply(u, head)
        self.responses.inputs.values[-1] = u

    def _missed(self, head: Sample) -> int | None:
        """Return how many samples are missing before this one, or None if that is not known."""
        if self.taken is None or not (self._counted or self._stamped):
            return None
        assert head.k is not None
        last = self.taken._replace(k=head.k - 1) if self._timed else self.taken  # Then the times alone count the steps.
        steps = steps_between(self.design.settings.stream, last, head)
        return None if steps is None else steps - 1

    def _unusable_for(self, head: Sample, z: Floats) -> str | None:
        if self._late and self.taken:
            return "this sample is late"
        if self._immediate and isnan(z[-1]):
            return "an input acts on the reading of its own sample, and this sample has none"
        return None

    def _learn_from(self, head: Sample, z: Floats) -> None:
        n, horizon, missed = self.design.states, self.design.horizon, self._missed(head)
        self.taken, self._counted = head, True
        if head.applied is not None and missed == 0:  # A late sample may have come between the two.
            self.responses.inputs.values[-1] = head.applied
        measured = z[n:].copy()
        if head.wish is not None:
            measured[self.design.given] = head.wish[self.design.given]
        if self._held.size and (z[n:] != self.responses.inputs.values[-1])[self._held].any():
            self._checker.forget_states()  # They were forecast for the value before.
        with np.errstate(all="ignore"):
            for change in self.responses.take(z[:n], z[n:], missed, measured):
                self._note(change, head)
            self.journal.counts["transitions"] += missed == 0
            if self.tracker:
                self.tracker.follow(z, head.plan, self.responses.expected(None, head.plan, horizon) - z[:n])

    def _note(self, change: Change, head: Sample) -> None:
        name, model = self.design.settings.plant.states[change.state], self.responses.models[change.state]
        if change.action == "recover":
            self.journal.note("recovered", head, text=f"{name} has kept to its stated bounds again, so those return")
            return
        step, ratio = change.misfit.step, change.misfit.ratio
        stated = float(model.spec.curve[step - 1])
        bound, enough = change.scale * stated, max(change.scale, ratio) * stated
        what = f"no weights explain {name} {step} steps ahead within a bound of {bound:.4g}"
        if change.action == "widen":
            what += f"; its bounds are now {model.scale:.3g} times the stated ones"
        details = {"step": step, "action": change.action, "state": name, "bound": bound, "least": bound}
        self.journal.note("falsified", head, **details, enough=enough, text=what)
        self.journal.alarms += 1
        if change.action == "halt":
            self.journal.halt = f"at k = {head.k}, {what}"

    def _summary(self, model_sets: list[Any]) -> tuple[dict[str, Any], list[float] | None]:
        last, models = self.design.horizon - 1, self.responses.models
        bounds = [model.scale * float(model.spec.curve[last]) for model in models]
        found = {"noise": self.noise_radius(), "response": bounds, "transitions": models[0].clock}
        return self.design.assumptions | found, None

    def _hindrance(self, model_sets: list[Any], unusable: str | None) -> str | None:
        if self.journal.halt or unusable or self.responses.ready:
            return self.journal.halt or unusable
        past = max(spec.past for spec in self.design.responses)
        return f"the model looks back {past - 1} steps, and the stream has not run that long without a break"

    def _plan(self, z: Floats, later: Floats | None) -> Floats:
        """Return the inputs from the present one to that of the last step, with NaN for those that are not known."""
        plan = np.full((self.design.horizon + 1, self.design.inputs), np.nan)
        plan[0] = z[self.design.states :]
        if later is not None:
            plan[1 : 1 + len(later)] = later[: self.design.horizon]
        return plan if self._immediate else plan[:-1]

    def _reach(self, model_sets: list[Any], z: Floats, plan: Floats | None) -> Reach | str:
        with np.errstate(all="ignore"):
            box = self.responses.boxes(self._plan(z, plan), self.design.horizon)
        steps = box.shape[1] if box.max() < np.inf else int(np.isinf(box[1]).any(axis=1).argmax())
        return Reach(box, steps, Later(Tube.of_boxes, box))

    def _supposed(self, model_sets: list[Any], z: Floats, plan: Floats | None) -> Reach | str:
        """A state that is not the last sample's is taken to follow it, in a copy of the rows."""
        n, live = self.design.states, self.responses
        if not (self.taken and self.taken.z is not None and self.history.length and self._counted):
            return "the model looks back, and there is no unbroken run of samples for this state to follow"
        same = bool((self.taken.z[:n] == z[:n]).all())
        if self._immediate and isnan(z[-1]):
            return "an input acts on the reading of its own sample, and this plan has none"
        if self._immediate or not same:
            self.responses = live.supposing(z[:n], z[n:], replaces=same)
        try:
            with live.unchanged():
                return self._reach(model_sets, z, plan)
        finally:
            self.responses = live

    def _outlook(self) -> Outlook:
        def outlook(model_sets: list[Any], x: Floats, plan: Floats, guessed: bool) -> Reach | str:
            later = plan[1:].copy()
            later[:, self.design.given] = np.nan
            return self._reach([], np.concatenate([x, plan[0]]), later)

        return outlook

    def _moment(self, head: Sample, model_sets: list[Any], hindrance: str | None) -> Moment:
        models: list[Any] = [self.responses] if self.taken else []
        present, earlier = ([], models) if self.journal.halt else (models, [])
        return super()._moment(head, present, hindrance)._replace(earlier_sets=earlier)
