"""The candidate that has a response model for each state."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamreach import limits
from streamreach.calibration.closed_loop import ResponsePlant, rehearse
from streamreach.calibration.control import limited
from streamreach.calibration.diagnosis import plain_findings
from streamreach.calibration.grid import Grid
from streamreach.calibration.job import Job
from streamreach.calibration.rehearsal import Rehearsal, unseen_of
from streamreach.calibration.response_fit import Frame, bump_of, has_doubtful_sums, section_of
from streamreach.calibration.response_search import Search
from streamreach.calibration.result import Calibration, Gain
from streamreach.calibration.selector import Candidate
from streamreach.calibration.trial import Trial
from streamreach.monitor.design import Design
from streamreach.monitor.guarding import filter_spec_of
from streamreach.monitor.response_engine import ResponseEngine
from streamreach.responses.filters import Filters

MOST_STATES, MOST_INPUTS = 8, 6  # A larger plant has most of its states measured, and keeps its one-step model.
FEWEST_ROWS = 200
HORIZONS = 5  # The log must be this many times as long as the horizon.
GUARD_STEPS = 200  # A guard's plans have this many steps, if the log is long enough, and more after a long dead time.
STANDOFF = 0.01  # Less than for other models, as these boxes hold the sensor's noise too.
HOPELESS = 3  # Times a rival's width at the horizon, from which coarse filters are not refined.
# Response models publish only boxes, and a guard on them has no feedback. So they must be clearly narrower.
HANDICAP = 1.2


def suits(job: Job) -> bool:
    """Return whether the user has left the model open, and asks for nothing that response models lack."""
    settings = job.common.settings()
    plant, model = settings.plant, settings.model
    stated = model.given or model.side or model.window or job.settings.direct or settings.noise.measurement
    special = settings.forecast.initial or plant.angles or settings.body or settings.falsified.outliers
    small = len(plant.states) <= MOST_STATES and len(plant.inputs) <= MOST_INPUTS
    return small and not (stated or special or job.excitation.following)


class Responding:
    def __init__(self, job: Job) -> None:
        self._job, self._grid, self._guards = job, Grid(job.record, job.split), job.settings.guard.lasting
        self._last = job.settings.forecast.horizon
        if self._guards:
            self._last = max(self._last, min(GUARD_STEPS, self._grid.typical // 30))
        self.same_row: list[str] = []
        self.longest_delay = 0

    def _searches(self, grid: Grid) -> list[Search]:
        return [Search(grid, state, Frame.of(grid, self._last)) for state in range(self._job.record.n)]

    def _sections(self, grid: Grid, found: list[Filters]) -> list[dict[str, Any]]:
        last = self._last
        if self._guards:
            delay = max(max(filters.delays, default=0) for filters in found)
            last = max(last, min(2 * delay, limits.RESPONSE_STEPS, grid.typical // 4))
        return [
            {"state": name} | section_of(grid, state, filters, Frame.of(grid, last), self._job.margin, self._guards)
            for state, (name, filters) in enumerate(zip(self._job.settings.plant.states, found, strict=True))
        ]

    def candidate(self, rival: Trial | None) -> Candidate | None:
        """Return None if the log is too short, or if the `rival` is out of reach."""
        job, grid = self._job, self._grid
        usable = len(grid.starts(Frame.of(grid, self._last).spans[-1], self._last)) if len(grid) else 0
        if usable < max(FEWEST_ROWS, HORIZONS * self._last) or not np.abs(grid.readings).max() < 1e30:
            return None
        searches, found = self._searches(grid), []
        self.longest_delay = searches[0].longest_delay
        coarse = np.log([search.width() + 1e-300 for search in searches])
        if rival and (coarse - np.log(rival.widths[-1] + 1e-300)).mean() > np.log(HOPELESS):
            return None
        for name, search in zip(job.settings.plant.states, searches, strict=True):
            search.refine()
            if search.acts_at_once():
                self.same_row.append(name)
                if not (self._guards or job.settings.guard.commands):
                    search.start_from(replace(search.best, immediate=True))
            found.append(search.refine())
            job.done(0.45 + 0.1 * len(found) / len(searches))
        draft = job.draft()
        draft.changes["noise"]["process"] = None
        trial = job.tried(draft, job.margin, response=self._sections(grid, found))
        return Candidate(trial, lambda: self._completed(found, trial), HANDICAP)

    def _completed(self, early: list[Filters], trial: Trial | None) -> Calibration:
        job, grid, draft = self._job, Grid(self._job.record), self._job.draft()
        searches, found = self._searches(grid), []
        for search, filters in zip(searches, early, strict=True):
            search.start_from(replace(filters, center=search.best.center))
            found.append(search.refine())
        sections = self._sections(grid, found)
        # A running sum can also fit a drifting load. One that may be zero would only keep every command from lasting.
        doubtful = [at for at, pair in enumerate(zip(found, sections, strict=True)) if has_doubtful_sums(*pair)]
        if self._guards and doubtful:
            found = [searches[at].without_sums() if at in doubtful else filters for at, filters in enumerate(found)]
            sections = self._sections(grid, found)
        job.done(0.8)
        draft.changes["noise"]["process"], draft.changes["response"] = None, sections
        if self._guards and "standoff" not in job.settings.guard.model_fields_set:
            draft.changes["guard"]["standoff"] = STANDOFF
        falsified = {"policy": "widen", "recover": True}
        engine = ResponseEngine(Design(draft.settings(falsified=falsified, forecast={"likely": None})), offline=False)
        for sample in job.record.samples[grid.rows[0] : grid.rows[-1] + 1]:
            engine.observe(sample)
        job.done(0.9)
        gains = _gains_of(engine)
        moved = np.array([not gain.slight for gain in gains], bool).reshape(job.record.n, -1)
        result = job.result(draft, job.margin, plain_findings(job.settings.plant.signals, job.record), trial, moved)
        samples, frame = job.record.samples, Frame.of(grid, engine.design.responses[0].last)
        result.spikes = [samples[row] for row in grid.spikes]
        for state, filters in enumerate(found):
            bump = bump_of(grid, state, filters, frame)
            if bump:
                result.bumps.append((job.settings.plant.states[state], samples[bump[0]], bump[1]))
        return replace(
            result, gains=gains, rehearsal=self._rehearsal(engine, grid, found, gains) if self._guards else None
        )

    def _rehearsal(self, engine: ResponseEngine, grid: Grid, found: list[Filters], gains: list[Gain]) -> Rehearsal:
        settings, spec = self._job.settings, filter_spec_of(engine.design)
        steering = {
            state: [
                gain.input for gain in gains if gain.state == state and gain.known and gain.input in settings.chosen
            ]
            for state in (settings.plant.states[at] for at in limited(spec))
        }
        for model in engine.responses.models:
            model.weights.trust()
        steps = max(spec.last for spec in engine.design.responses)
        plant = partial(ResponsePlant, grid, found, steps)
        held = rehearse(engine, plant(), steps) if any(steering.values()) else None
        has_terminal_set = bool(held and held.lasting > 0.5)
        reason = "no constant input is safe for all time under every load that is assumed"
        unseen = unseen_of(spec, self._job.record)
        return Rehearsal(steering, True, has_terminal_set, reason, [], unseen, held=held, responses=True, plant=plant)


def _gains_of(engine: ResponseEngine) -> list[Gain]:
    plant, found = engine.design.settings.plant, []
    swings = np.ptp(engine.design.input_box, axis=0)
    for state, model in zip(plant.states, engine.responses.models, strict=True):
        spec = model.spec
        for v, name in enumerate(plant.inputs):
            delay = spec.filters.delays[v]
            later = spec.last if spec.filters.integrates else spec.filters.steps_for(0)
            steps = np.unique(np.r_[delay + np.geomspace(1, max(later, spec.last), 12).astype(int)])
            lo, hi = np.array([model.step_response(np.eye(len(swings))[v], step) for step in steps]).T
            at = int(np.where(lo * hi > 0, np.minimum(np.abs(lo), np.abs(hi)), -np.arange(len(lo))[::-1]).argmax())
            slight = np.abs([lo, hi]).max() * swings[v] < 2 * spec.curve[-1] and not lo[at] * hi[at] > 0
            found.append(Gain(state, name, float(lo[at]), float(hi[at]), int(steps[at]), delay, bool(slight)))
    return found
