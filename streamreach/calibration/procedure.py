"""Calibration from end to end: complete a config from a log, try it on held-out rows, and gather what the log shows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from streamreach.calibration import body, control
from streamreach.calibration import trial as trials
from streamreach.calibration.bounds import Bound, bound_of, dependences
from streamreach.calibration.diagnosis import Findings, findings
from streamreach.calibration.draft import Draft, Sections
from streamreach.calibration.record import HELD_OUT, Record
from streamreach.calibration.rehearsal import Rehearsal, rehearsal
from streamreach.calibration.selection import Chooser
from streamreach.calibration.steering import moved_under
from streamreach.calibration.trial import Trial
from streamreach.errors import ConfigError, LogError
from streamreach.monitor.design import Design
from streamreach.monitor.sample import Sample
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask
from streamreach.terms.parser import parse

CHOSEN_STEPS = 12  # most direct models whose terms are chosen; the steps between get the trivial band, where it helps
WORTHWHILE = 0.97  # the direct model at the horizon must narrow some state to this share
WORTHWHILE_EARLIER = 0.8  # and so must one before it
LIKELY = 0.99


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
    moved: Mask  # for each state and input, whether the one-step model links them within the horizon
    rehearsal: Rehearsal | None = None  # of the guard, if it was chosen for one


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


def _drop_dependent(draft: Draft, record: Record) -> dict[str, str]:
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


def _describe_inputs(draft: Draft, settings: Settings, record: Record, margin: float) -> None:
    forecast, inputs = settings.forecast, record.z[:, record.n :]
    if forecast.likely is None:
        draft.changes["forecast"]["likely"] = LIKELY
    if not settings.plant.inputs:
        return
    lo, hi = np.nanmin(inputs, axis=0), np.nanmax(inputs, axis=0)
    if forecast.inputs is None:
        draft.changes["forecast"]["inputs"] = {"lo": lo.tolist(), "hi": hi.tolist()}
    rate = margin * np.nanmax(np.abs(np.diff(inputs, axis=0))[np.diff(record.runs) == 0], axis=0, initial=0)
    if (
        forecast.rate is None
        and not (forecast.initial or settings.guard.lasting)
        and np.all(hi > lo)
        and np.any(rate < (hi - lo) / 2)
    ):
        draft.changes["forecast"]["rate"] = [float(f"{own:.3g}") for own in rate]


def _direct_steps(settings: Settings, record: Record, split: int) -> tuple[list[int], list[int]]:
    """The steps that have enough data in the log, and those of them whose terms are chosen."""
    steps = [] if settings.forecast.initial or settings.body else range(2, settings.forecast.horizon + 1)
    usable = [step for step in steps if np.sum(record.starts(step) + step < split) >= 30]
    places = np.linspace(len(usable) - 1, 0, min(len(usable), CHOSEN_STEPS)).round().astype(int)
    return usable, [usable[at] for at in np.unique(places)]


def _tried(
    draft: Draft, record: Record, bound: Bound, directs: list[Sections], margin: float, split: int
) -> Trial | None:
    settings = draft.settings(
        noise={"process": bound.with_margin(margin)},
        direct=directs,
        falsified={"policy": "widen", "margin": margin, "outliers": 0, "recover": False},
        forecast={"initial": None},
        region=[],
    )
    return trials.trial(Design(settings), record, split)


def _result(
    draft: Draft,
    record: Record,
    margin: float,
    split: int,
    dropped: dict[str, str],
    bound: Bound,
    trial: Trial | None,
    rivals: dict[str, list[str]],
) -> Calibration:
    changes, states = record.changes(draft.settings().forecast.horizon, split), record.z[:, : record.n]
    return Calibration(
        changes=draft.changes,
        margin=margin,
        transitions=len(record.starts(1)),
        least=bound.least,
        dropped=dropped,
        findings=findings(draft.problem(), record, bound, rivals),
        trial=trial,
        trivial=np.ptp(changes, axis=0) if len(changes) else np.full(record.n, np.nan),
        ranges=np.nanmax(states, axis=0) - np.nanmin(states, axis=0),
        moved=moved_under(draft.problem(), draft.settings().forecast.horizon),
    )


def _for_guard(
    settings: Settings,
    draft: Draft,
    record: Record,
    margin: float,
    split: int,
    dropped: dict[str, str],
    done: Callable[[float], None],
) -> Calibration:
    """Without direct models, which assume fixed inputs."""
    draft.changes["guard"], margin = {"known": control.known_of(draft, record), "margin": margin}, control.SLACK
    if "standoff" not in settings.guard.model_fields_set:
        draft.changes["guard"]["standoff"] = control.STANDOFF
    if "on_off" not in settings.guard.model_fields_set and (switches := control.on_off_of(draft.settings(), record)):
        draft.changes["guard"]["on_off"] = switches
    if not settings.model.given and not settings.body:
        draft.changes["model"] = control.chosen(draft, record, lambda share: done(0.3 + 0.4 * share))
    centred = bool(settings.model.given and settings.noise.process and settings.noise.process.center)
    early, bound = (control.floored(bound_of(draft.problem(), record, centred, upto), record) for upto in (split, None))
    trial = _tried(draft, record, early, [], margin, split)
    done(0.8)
    draft.changes["noise"]["process"] = bound.with_margin(margin)
    result = _result(draft, record, margin, split, dropped, bound, trial, {})
    return replace(
        result, rehearsal=rehearsal(Design(draft.settings(falsified={"policy": "widen", "outliers": 0})), record)
    )


def calibrate(
    settings: Settings, samples: Iterable[Sample], margin: float, done: Callable[[float], None]
) -> Calibration:
    """`done` is told the share of the work that is done."""
    record, draft, plant, given = Record(settings, samples), Draft(settings), settings.plant, settings.model.given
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

    if settings.body and not given:
        draft.changes["model"] = body.model_of(draft.settings(), record)
    if settings.guard.lasting:
        return _for_guard(settings, draft, record, margin, split, dropped, done)

    # The terms
    steps, chosen = _direct_steps(settings, record, split)
    chooser = Chooser(
        plant.model_copy(update=draft.changes["plant"]), record, [1, *chosen], margin, not settings.forecast.initial
    )
    rows = chooser.rows(1)
    best = dict(zip(plant.states, rows if given else chooser.with_inputs(rows, horizon), strict=True))
    if not given and not settings.body:
        draft.changes["model"] = {"change": True, "terms": best}
    first, centred = (
        draft.problem(),
        not (given or settings.body) or bool(settings.noise.process and settings.noise.process.center),
    )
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
        return _tried(draft, record, bound_of(first, record, centred, split), bounded(steps, split), margin, split)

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
    return _result(draft, record, margin, split, dropped, bound, trial, best if given else {})
