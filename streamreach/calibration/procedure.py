"""Calibration from end to end: complete a config from a log, try it on held-out rows, and gather what the log shows."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamreach.calibration import trial as trials
from streamreach.calibration.bounds import bound_of, dependences
from streamreach.calibration.diagnosis import Findings, findings
from streamreach.calibration.record import HELD_OUT, Record
from streamreach.calibration.selection import Chooser
from streamreach.calibration.steering import moved_under
from streamreach.calibration.trial import Trial
from streamreach.errors import ConfigError, LogError
from streamreach.formats.wiring import validated
from streamreach.learning.problem import Problem
from streamreach.monitor.design import Design
from streamreach.monitor.problems import direct_problem, one_step_problem
from streamreach.monitor.sample import Sample
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask
from streamreach.terms.parser import parse

CHOSEN_STEPS = 12  # most direct models whose terms are chosen; the steps between get the trivial band, where it helps
WORTHWHILE = 0.97  # the direct model at the horizon must narrow some state to this share
WORTHWHILE_EARLIER = 0.8  # and so must one before it
LIKELY = 0.99
ANY_BOUND = {"radius": 1.0}
Sections = dict[str, Any]


@dataclass
class Calibration:
    changes: Sections  # to the config: keys within sections, where None removes one, and the whole of `direct`
    margin: float
    transitions: int
    least: Floats  # process noise that fits
    dropped: dict[str, str]  # terms of the user's model, each with the reason
    findings: Findings
    trial: Trial | None
    trivial: Floats  # the width of the trivial band at the horizon, from the rows before the trial's
    ranges: Floats
    moved: Mask | None = None  # for each state and input, whether the one-step model links them within the horizon


class _Draft:
    """The user's settings, and the changes to them so far."""

    def __init__(self, settings: Settings) -> None:
        self._given = settings.model_dump(include=set(Settings.model_fields) - {"region"}, exclude_none=True)
        self.changes: Sections = {
            "plant": {},
            "model": {},
            "noise": {"process": ANY_BOUND},
            "forecast": {},
            "direct": [],
        }

    def settings(self, **more: Any) -> Settings:
        data = deepcopy(self._given)
        for layer in (self.changes, more):
            for key, value in layer.items():
                merged = value if isinstance(value, list) else data[key] | value
                data[key] = merged if isinstance(merged, list) else {k: v for k, v in merged.items() if v is not None}
        return validated(Settings, data, "config")

    def problem(self, direct: Sections | None = None) -> Problem:
        """The one-step model, or this direct one."""
        settings = self.settings(direct=[direct | {"noise": ANY_BOUND}] if direct else [], forecast={"initial": None})
        first = one_step_problem(settings)
        return direct_problem(settings, first, settings.direct[0]) if direct else first


def _check_enough(record: Record, transitions: int, terms: int) -> None:
    if transitions < (needed := max(3 * terms, 2)):
        if (inputless := int((np.isnan(record.z[:, -1]) & ~np.isnan(record.z[:, 0])).sum())) > len(record.z) / 2:
            raise LogError(
                f"{inputless} of the log's {len(record.z)} rows lack an input, so there are too few transitions; "
                "for a recording, `streamreach check` tells which signals do not arrive"
            )
        raise LogError(
            f"the log's {len(record.z)} rows make {transitions} transitions, but {terms} terms need at least "
            f"{needed}. Two rows make a transition if k rises by one, in one episode and one stream.period; "
            "for signals at uneven times or at rates of their own, set stream.resample"
        )


def _drop_dependent(draft: _Draft, record: Record) -> dict[str, str]:
    """Take the terms that the log cannot tell apart out of the user's model, unless an input would go with them."""
    settings, problem = draft.settings(), draft.problem()
    starts, terms, _ = record.transitions(problem)
    _check_enough(record, len(starts), problem.size)
    if not np.abs(terms).max(initial=0) < 1e100:
        raise LogError("the log holds numbers so large that the terms overflow")
    if problem.theta is not None or problem.facts or not (dropped := dependences(problem, record)):
        return {}
    model, signals = settings.model, settings.plant.signals
    for name in [name for name in settings.plant.inputs if name in dropped and settings.forecast.inputs]:
        raise LogError(
            f"the log cannot bound the model: {dropped[name]}. Record more varied data, or leave that input out"
        )
    if model.terms:
        rows = model.terms.items()
        draft.changes["model"]["terms"] = {
            s: [t for t in row if parse(t, signals).name not in dropped] for s, row in rows
        }
    if len(model.terms) < record.n or model.basis or model.monomials:
        kept = [name for name, used in zip(problem.basis.names, problem.own.any(axis=0), strict=True) if used]
        draft.changes["model"] |= {"basis": None, "degree": None, "monomials": [t for t in kept if t not in dropped]}
    return dropped


def _describe_inputs(draft: _Draft, settings: Settings, record: Record, margin: float) -> None:
    forecast, inputs = settings.forecast, record.z[:, record.n :]
    if forecast.likely is None:
        draft.changes["forecast"]["likely"] = LIKELY
    if not settings.plant.inputs:
        return
    lo, hi = np.nanmin(inputs, axis=0), np.nanmax(inputs, axis=0)
    if forecast.inputs is None:
        draft.changes["forecast"]["inputs"] = {"lo": lo.tolist(), "hi": hi.tolist()}
    rate = margin * np.nanmax(np.abs(np.diff(inputs, axis=0))[np.diff(record.runs) == 0], axis=0, initial=0)
    if forecast.rate is None and not forecast.initial and np.all(hi > lo) and np.any(rate < (hi - lo) / 2):
        draft.changes["forecast"]["rate"] = [float(f"{own:.3g}") for own in rate]


def _direct_steps(settings: Settings, record: Record, split: int) -> tuple[list[int], list[int]]:
    """The steps that have enough data in the log, and those of them whose terms are chosen."""
    steps = [] if settings.forecast.initial else range(2, settings.forecast.horizon + 1)
    usable = [step for step in steps if np.sum(record.starts(step) + step < split) >= 30]
    places = np.linspace(len(usable) - 1, 0, min(len(usable), CHOSEN_STEPS)).round().astype(int)
    return usable, [usable[at] for at in np.unique(places)]


def calibrate(
    settings: Settings, samples: Iterable[Sample], margin: float, done: Callable[[float], None]
) -> Calibration:
    """`done` is told the share of the work that is done."""
    record, draft, plant, given = Record(settings, samples), _Draft(settings), settings.plant, settings.model.given
    starts, horizon, dropped = record.starts(1), settings.forecast.horizon, dict[str, str]()
    _check_enough(record, len(starts), 0 if given else 10)
    split = int(starts[-max(round(HELD_OUT * min(len(starts), trials.ROWS)), 1)])
    if given:
        dropped = _drop_dependent(draft, record)
    elif wrapped := [name for at, name in enumerate(plant.states) if name not in plant.angles and record.wraps(at)]:
        draft.changes["plant"]["angles"] = plant.angles + wrapped
        for name in wrapped:
            record.unwrap(plant.states.index(name))
    _describe_inputs(draft, settings, record, margin)

    # The terms
    steps, chosen = _direct_steps(settings, record, split)
    chooser = Chooser(
        plant.model_copy(update=draft.changes["plant"]), record, [1, *chosen], margin, not settings.forecast.initial
    )
    rows = chooser.rows(1)
    best = dict(zip(plant.states, rows if given else chooser.with_inputs(rows, horizon), strict=True))
    if not given:
        draft.changes["model"] = {"change": True, "terms": best}
    first, centred = draft.problem(), not given or bool(settings.noise.process and settings.noise.process.center)
    own = {
        d.step: d.model_dump(exclude={"noise"}, exclude_none=True)
        for d in settings.direct
        if d.terms and d.step in steps
    }
    directs = dict(own)
    for step in (step for step in steps if step not in own):
        rows = chooser.rows(step) if step in chosen else [[] for _ in plant.states]
        directs[step] = {"step": step, "change": True, "terms": dict(zip(plant.states, rows, strict=True))}
        done(0.2 + 0.4 * step / horizon)
    problems = {step: draft.problem(direct) for step, direct in directs.items()}

    # The trial, with bounds from the earlier rows
    def bounded(steps: Iterable[int], upto: int | None) -> list[Sections]:
        return [directs[s] | {"noise": bound_of(problems[s], record, True, upto).with_margin(margin)} for s in steps]

    def tried(steps: Iterable[int]) -> Trial | None:
        process, policy = (
            bound_of(first, record, centred, split).with_margin(margin),
            {"policy": "widen", "margin": margin},
        )
        more = {"noise": {"process": process}, "falsified": policy | {"outliers": 0}, "forecast": {"initial": None}}
        return trials.trial(Design(draft.settings(direct=bounded(steps, split), **more)), record, split)

    trial, helpful = tried(()), sorted(own)
    done(0.7)
    try:
        both = tried(sorted(directs)) if directs else None
    except ConfigError:  # the direct models would pass a limit
        both = None
    if both and trial:
        needed = {s: (WORTHWHILE if s == horizon else WORTHWHILE_EARLIER) * trial.widths[s - 1] for s in steps}
        helpful = [s for s in steps if s in own or np.any(both.widths[s - 1] < needed[s])]
        trial = both if horizon in helpful else trial
    done(0.9)

    # The bounds, from all rows
    bound = bound_of(first, record, centred)
    draft.changes["noise"]["process"], draft.changes["direct"] = bound.with_margin(margin), bounded(helpful, None)
    Design(draft.settings())  # refuses a config that cannot run
    changes, states = record.changes(horizon, split), record.z[:, : record.n]
    return Calibration(
        changes=draft.changes,
        margin=margin,
        transitions=len(starts),
        least=bound.least,
        dropped=dropped,
        findings=findings(first, record, bound, best if given else {}),
        trial=trial,
        trivial=np.ptp(changes, axis=0) if len(changes) else np.full(record.n, np.nan),
        ranges=np.nanmax(states, axis=0) - np.nanmin(states, axis=0),
        moved=moved_under(first, horizon),
    )
