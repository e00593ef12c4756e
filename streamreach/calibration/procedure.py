"""Calibration from end to end: complete a config from a log, try it on held-out rows, and gather what the log shows."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from streamreach.calibration import control, iterated, responding, selector, trial
from streamreach.calibration.bounds import dependences
from streamreach.calibration.draft import Draft
from streamreach.calibration.job import Job
from streamreach.calibration.record import HELD_OUT, Record
from streamreach.calibration.result import Calibration
from streamreach.errors import LogError
from streamreach.monitor.sample import Sample
from streamreach.monitor.settings import Settings
from streamreach.terms.parser import parse

LIKELY = 0.99
OUT_OF_REACH = 3  # Direct models are slow to find. They are not tried if response models are this many times as narrow,
SHORT = 20  # unless the horizon has at most this many steps.


def _check_enough(record: Record, transitions: int, terms: int) -> None:
    needed = max(3 * terms, 2)
    if transitions < needed:
        inputless = int((np.isnan(record.z[:, -1]) & ~np.isnan(record.z[:, 0])).sum())
        if inputless > len(record.z) / 2:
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
        kept = [name for name, used in zip(problem.basis.names, problem.term_mask.any(axis=0), strict=True) if used]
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
        draft.changes["forecast"]["rate"] = [float(f"{change:.3g}") for change in rate]


def _describe_guard(draft: Draft, settings: Settings, record: Record, margin: float) -> None:
    draft.changes["guard"] = {"known": control.known_of(draft, record), "margin": margin}
    if "on_off" not in settings.guard.model_fields_set and (switches := control.on_off_of(draft.settings(), record)):
        draft.changes["guard"]["on_off"] = switches


def _job_of(settings: Settings, samples: Iterable[Sample], margin: float, done: Callable[[float], None]) -> Job:
    """Read the log, and complete all of the config that does not depend on the model."""
    record, draft, plant, given = Record(settings, samples), Draft(settings), settings.plant, settings.model.given
    starts, dropped = record.starts(1), dict[str, str]()
    _check_enough(record, len(starts), 0 if given else 10)
    split = int(starts[-max(round(HELD_OUT * min(len(starts), trial.ROWS)), 1)])
    if given:
        dropped = _drop_dependent(draft, record)
    elif wrapped := [name for at, name in enumerate(plant.states) if name not in plant.angles and record.wraps(at)]:
        draft.changes["plant"]["angles"] = plant.angles + wrapped
        for name in wrapped:
            record.unwrap(plant.states.index(name))
    _describe_inputs(draft, settings, record, margin)
    if settings.guard.lasting:
        _describe_guard(draft, settings, record, margin)
    return Job(settings, record, margin, split, done, draft, dropped)


def calibrate(
    settings: Settings, samples: Iterable[Sample], margin: float, done: Callable[[float], None]
) -> Calibration:
    """`done` is told the share of the work that is done."""
    job = _job_of(settings, samples, margin, done)
    terms = None if settings.guard.lasting else iterated.ForForecasts(job).best()
    candidates = [terms.plain if terms else iterated.for_guard(job)]
    done(0.45)
    responses = responding.Responding(job) if responding.suits(job) else None
    if responses and (candidate := responses.candidate(candidates[0].trial)):
        candidates.append(candidate)
    done(0.6)
    widths = [selector.width_of(candidate.trial, job.ranges) for candidate in candidates]
    outdone = OUT_OF_REACH * widths[-1] < widths[0] and settings.forecast.horizon > SHORT
    if terms and not outdone and not (job.excitation.following and not settings.model.given):
        candidates[0] = terms.with_direct_models()
    result = selector.chosen(candidates, job.ranges, settings)
    return replace(result, same_row=responses.same_row, longest_delay=responses.longest_delay) if responses else result
