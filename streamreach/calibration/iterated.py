"""The candidates that iterate a one-step model: by itself, with direct models beside it, or chosen for a guard."""

from collections.abc import Iterable
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamreach.calibration import body, control, stops
from streamreach.calibration.bounds import bound_of
from streamreach.calibration.diagnosis import findings
from streamreach.calibration.draft import Sections
from streamreach.calibration.job import Job
from streamreach.calibration.laws import LawSearch
from streamreach.calibration.nominal import Nominal
from streamreach.calibration.record import Record
from streamreach.calibration.rehearsal import Rehearsal, rehearsal
from streamreach.calibration.result import Calibration
from streamreach.calibration.selection import LAG, Chooser
from streamreach.calibration.selector import Candidate, width_of
from streamreach.calibration.steering import moved_under
from streamreach.calibration.trial import Trial, from_initial_set
from streamreach.errors import ConfigError
from streamreach.learning.problem import Problem
from streamreach.monitor.design import Design
from streamreach.terms.basis import Mask
from streamreach.terms.parser import parse

CHOSEN_STEPS = 12  # most direct models whose terms are chosen; the steps between get the trivial band, where it helps
WORTHWHILE = 0.97  # the direct model at the horizon must narrow some state to this share
WORTHWHILE_EARLIER = 0.8  # and so must one before it
AS_GOOD = 1.1  # A law of present values is preferred if its bound and its tube are within this factor of the rival's.
FAITHFUL = 1.5  # From an initial set the bound matters less than the terms, so it may be this much higher.
BETTER = 0.8  # Of two lists of present values, the law must be the shorter, or bring the bound to this share.


def for_guard(job: Job) -> Candidate:
    """A guard's model has no direct models, as those assume fixed inputs."""
    settings, record, draft, margin = job.settings, job.record, job.draft(), control.SLACK
    if "standoff" not in settings.guard.model_fields_set:
        draft.changes["guard"]["standoff"] = control.STANDOFF
    if not settings.model.given:
        draft.changes["model"] = (
            body.model_of(draft.settings(), record)
            if settings.body
            else control.chosen(draft, record, lambda share: job.done(0.2 + 0.25 * share))
        )
    problem = draft.problem()
    centred = bool(settings.model.given and settings.noise.process and settings.noise.process.center)
    early = control.floored(bound_of(problem, record, centred, job.split), record)
    trial = job.tried(draft, margin, noise={"process": early.with_margin(margin)})

    def complete() -> Calibration:
        bound = control.floored(bound_of(problem, record, centred), record)
        draft.changes["noise"]["process"] = bound.with_margin(margin)
        moved = moved_under(problem, settings.forecast.horizon)
        result = job.result(draft, margin, findings(problem, record, bound, {}), trial, moved)
        limited = settings.model_copy(update={"forecast": draft.settings().forecast})
        stop = stops.measure(limited, record, job.margin)
        if stop:
            changes = result.changes | {"body": {"stop": stop.section}}
            return replace(result, changes=changes, stop=stop, rehearsal=Rehearsal({}, True, True, None, [], {}))
        design = Design(draft.settings(falsified={"policy": "widen", "outliers": 0}))
        return replace(result, rehearsal=rehearsal(design, record, job.split))

    return Candidate(trial, complete)


class ForForecasts:
    def __init__(self, job: Job) -> None:
        settings, record, self._job, self._draft = job.settings, job.record, job, job.draft()
        plant, given = settings.plant.model_copy(update=self._draft.changes["plant"]), settings.model.given
        steps = [] if settings.forecast.initial or settings.body else range(2, settings.forecast.horizon + 1)
        self._steps = [step for step in steps if np.sum(record.starts(step) + step < job.split) >= 30]
        places = np.linspace(len(self._steps) - 1, 0, min(len(self._steps), CHOSEN_STEPS)).round().astype(int)
        self._chosen = [self._steps[at] for at in np.unique(places)]
        self._chooser = Chooser(plant, record, [1, *self._chosen], job.margin, 0 if settings.forecast.initial else LAG)
        self._plant = plant
        rows = self._chooser.rows(1)
        rows = rows if given else self._chooser.with_inputs(rows, settings.forecast.horizon)
        self._rivals = dict(zip(plant.states, rows, strict=True))
        if not given:
            terms = {"change": True, "terms": self._rivals}
            self._draft.changes["model"] = body.model_of(self._draft.settings(), record) if settings.body else terms
        self._first = self._draft.problem()
        centred = not (given or settings.body) or bool(settings.noise.process and settings.noise.process.center)
        self._centred: Mask = np.full(record.n, centred)  # For each state, whether the noise has its constant.
        self._given = {
            direct.step: direct.model_dump(exclude={"noise"}, exclude_none=True)
            for direct in settings.direct
            if direct.terms and direct.step in self._steps
        }
        self._directs = dict(self._given)

    def _with_laws(self) -> "ForForecasts | None":
        """Return this with the law of each state that has a good one, or None if no state has."""
        record, plant, rival = self._job.record, self._plant, copy(self)
        laws, rival._draft = LawSearch(plant, record).rows(), deepcopy(self._draft)
        rival._draft.changes["model"]["terms"] = dict(zip(plant.states, laws, strict=True))
        bounds = bound_of(rival._draft.problem(), record, False), bound_of(self._first, record, self._centred)
        ours, theirs = (np.maximum(bound.least, bound.floor) for bound in bounds)
        worse = FAITHFUL if self._job.settings.forecast.initial else AS_GOOD
        rows, rival._centred = dict(self._rivals), self._centred.copy()
        for at, (state, law) in enumerate(zip(plant.states, laws, strict=True)):
            new, old = (
                {used for text in row for used in parse(text, plant.signals).expression.variables}
                for row in (law, rows[state])
            )
            plainer = any(used.offset for used in old) or len(set(law) - {"1"}) < len(set(rows[state]) - {"1"})
            keeps_inputs = {used.signal for used in old if used.signal >= record.n} <= {used.signal for used in new}
            if keeps_inputs and ours[at] <= (worse if plainer else BETTER) * theirs[at]:
                rows[state], rival._centred[at] = law, False
        rival._draft.changes["model"]["terms"] = rival._rivals = rows
        rival._first, rival._directs = rival._draft.problem(), dict(self._directs)
        return rival if rows != self._rivals else None

    def _width(self) -> float:
        """Return the mean width of the tube that the user will see, or infinity if the model passes a limit of size."""
        job = self._job
        try:
            if not job.settings.forecast.initial:
                return width_of(self.plain.trial, job.ranges)
            noise = {"process": bound_of(self._first, job.record, self._centred).with_margin(job.margin)}
            return width_of(from_initial_set(self._draft.settings(noise=noise), job.record), job.ranges)
        except ConfigError:
            return np.inf

    def best(self) -> "ForForecasts":
        """Return this, or its rival with laws of present values if that has as narrow a tube."""
        if not (self._job.settings.model.given or self._job.settings.body):
            with suppress(ConfigError):  # The laws pass a limit of size, and so are left out.
                rival = self._with_laws()
                if rival and rival._width() <= AS_GOOD * self._width():
                    return rival
        return self

    @cached_property
    def _nominal(self) -> Nominal:
        return Nominal(self._first, self._job.record)

    def _with_what_ifs(self, steps: int, lag: int, upto: int | None) -> Record:
        design = Design(self._draft.settings())
        rate = np.full(design.inputs, np.inf) if design.rate is None else design.rate
        return self._nominal.with_what_ifs(design.input_box, rate, steps, lag, upto)

    def _bounded(self, steps: Iterable[int], upto: int | None) -> list[Sections]:
        """Return these direct models with bounds that hold on the log, and under other inputs than the log's."""
        job, problems = self._job, dict[int, Problem]()
        for step in steps:
            problems[step] = self._draft.problem(self._directs[step])
        if not problems:
            return []
        record = self._with_what_ifs(max(problems), max(problem.basis.lag for problem in problems.values()), upto)
        upto = upto and upto + len(record.z) - len(job.record.z)
        return [
            self._directs[step] | {"noise": bound_of(problem, record, True, upto).with_margin(job.margin)}
            for step, problem in problems.items()
        ]

    def _tried(self, steps: Iterable[int]) -> Trial | None:
        job = self._job
        noise = {"process": bound_of(self._first, job.record, self._centred, job.split).with_margin(job.margin)}
        return job.tried(self._draft, job.margin, noise=noise, direct=self._bounded(steps, job.split))

    def _candidate(self, trial: Trial | None, steps: list[int]) -> Candidate:
        def complete() -> Calibration:
            job, draft = self._job, self._draft
            bound = bound_of(self._first, job.record, self._centred)
            draft.changes["noise"]["process"], draft.changes["direct"] = (
                bound.with_margin(job.margin),
                self._bounded(steps, None),
            )
            Design(draft.settings())  # refuses a config that cannot run
            found = findings(self._first, job.record, bound, self._rivals if job.settings.model.given else {})
            return job.result(draft, job.margin, found, trial, moved_under(self._first, job.settings.forecast.horizon))

        return Candidate(trial, complete)

    @cached_property
    def plain(self) -> Candidate:
        """Return the one-step model, with only those direct models that the user has stated."""
        return self._candidate(self._tried(()), sorted(self._given))

    def with_direct_models(self) -> Candidate:
        """Return the same with a direct model at each step that one narrows."""
        job, horizon, trial = self._job, self._job.settings.forecast.horizon, self.plain.trial
        if not self._steps:
            return self.plain
        record = self._with_what_ifs(self._steps[-1], self._chooser.lag, job.split)
        chooser = Chooser(self._plant, record, [1, *self._chosen], job.margin, self._chooser.lag)
        for step in (step for step in self._steps if step not in self._given):
            rows = chooser.rows(step) if step in self._chosen else [[] for _ in self._rivals]
            self._directs[step] = {"step": step, "change": True, "terms": dict(zip(self._rivals, rows, strict=True))}
            job.done(0.6 + 0.2 * step / horizon)
        try:
            both = self._tried(sorted(self._directs)) if self._directs else None
        except ConfigError:  # the direct models would pass a limit
            both = None
        if not (both and trial):
            return self.plain
        needed = {
            step: (WORTHWHILE if step == horizon else WORTHWHILE_EARLIER) * trial.widths[step - 1]
            for step in self._steps
        }
        helpful = [step for step in self._steps if step in self._given or np.any(both.widths[step - 1] < needed[step])]
        kept = np.isin(np.arange(1, horizon + 1), helpful)[:, None]
        return self._candidate(
            (both if horizon in helpful else trial)._replace(widths=np.where(kept, both.widths, trial.widths)), helpful
        )
