"""Find noise bounds from a log, and measure how they would have done on rows that they were not fitted to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamreach.calibration.diagnosis import HELD_OUT, Findings, findings
from streamreach.calibration.record import Record
from streamreach.errors import ConfigError, LogError
from streamreach.formats.logs import with_plans
from streamreach.formats.wiring import validated
from streamreach.learning import excitation, minimax
from streamreach.learning.problem import Problem
from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.problems import basis_of, direct_problem, one_step_problem
from streamreach.monitor.sample import Sample
from streamreach.monitor.settings import Direct, SetSpec, Settings
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import TURN

TRIAL_ROWS = 6000  # the latest rows that the trial replays
PROBES = 400  # forecasts in the trial
DIRECT_STEPS = 10  # most steps that get a direct model
AFFORDABLE = 150_000  # states times monomials cubed; a larger direct model takes milliseconds a sample
WORTHWHILE = 0.95  # a direct model must narrow some state to this share
GAIN = 100  # times the range of the states over that of the inputs


class Trial(NamedTuple):
    rows: int
    covered: float
    widths: Floats  # (horizon, n), medians
    unplanned: Floats  # (n,), at the horizon with any inputs from their set
    widened: int


@dataclass
class Calibration:
    margin: float
    least: Floats  # process noise that fits
    process: dict[str, list[float]]  # this and the next as the config has them
    direct: list[dict[str, Any]]
    inputs: Floats | None  # their range, where the config had none
    transitions: int
    findings: Findings
    trial: Trial | None
    iterated: Trial | None


def _problem(settings: Settings, step: int) -> Problem:
    """The model for a step, with any bound."""
    anything = SetSpec.model_validate({"radius": 1.0})
    settings = settings.model_copy(update={"noise": settings.noise.model_copy(update={"process": anything})})
    first = one_step_problem(settings)
    return first if step == 1 else direct_problem(settings, first, Direct(step=step, noise=anything))


def _least(settings: Settings, record: Record, step: int, upto: int | None = None) -> Floats:
    """For each state, the largest residual of the best model that the config allows."""
    _, terms, targets = record.transitions(problem := _problem(settings, step), upto)
    if problem.theta is not None:
        return np.abs(targets - terms @ (problem.theta - problem.ones).T).max(axis=0)
    return np.array([minimax.least_bound(terms[:, own], targets[:, i].copy()) for i, own in enumerate(problem.own)])


def _dependence(problem: Problem, terms: Floats) -> str | None:
    return next(filter(None, (excitation.dependence(problem.basis, own, terms) for own in problem.columns)), None)


def _gain(settings: Settings, record: Record, step: int, upto: int) -> float | None:
    """A loose bound on the coefficients of later inputs, where the log does not vary those enough to give one."""
    problem = _problem(settings, step)
    if not settings.plant.inputs or not _dependence(problem, record.transitions(problem, upto)[1]):
        return None
    ranges = np.nanmax(record.z, axis=0) - np.nanmin(record.z, axis=0)
    states, inputs = ranges[: record.n], ranges[record.n :]
    return float(f"{GAIN * (states.max() or 1) / (inputs[inputs > 0].min(initial=inputs.max() or 1)):.1g}")


def _sections(radii: dict[int, Floats], gains: dict[int, float | None], margin: float) -> dict[str, Any]:
    """The parts of a config that hold these bounds, rounded up to three digits."""
    sets = {step: {"radius": [float(f"{r * margin * 1.005:.3g}") for r in own]} for step, own in radii.items()}
    direct = [{"step": s, "noise": sets[s]} | ({"gain": gains[s]} if gains[s] else {}) for s in sets if s > 1]
    return {"process": sets[1], "direct": direct}


def _design(settings: Settings, sections: dict[str, Any], inputs: Floats | None, margin: float) -> Design:
    data: dict[str, Any] = settings.model_dump(include=set(Settings.model_fields) - {"region"}, exclude_none=True)
    data["noise"]["process"], data["direct"] = sections["process"], sections["direct"]
    data["falsified"] = {"policy": "widen", "margin": margin}
    data["forecast"].pop("initial", None)
    if inputs is not None:
        data["forecast"]["inputs"] = {"lo": inputs[0].tolist(), "hi": inputs[1].tolist()}
    return Design(validated(Settings, data, "config"))


def _trial(design: Design, record: Record, split: int) -> Trial | None:
    """Replay the log with its planned inputs, and judge forecasts from the rows after `split`."""
    engine, horizon, first = Engine(design, offline=False), design.horizon, max(len(record.z) - TRIAL_ROWS, 0)
    starts = record.starts(horizon)
    starts = starts[starts >= split]
    probes, before = set(starts[:: len(starts) // PROBES + 1].tolist()), 0
    hits, widths, unplanned = [], [], []
    for row, sample in enumerate(with_plans(design.settings, record.samples[first:]), first):
        engine.observe(sample)
        before = engine.counts["falsified"] if row < split else before
        if row in probes and (forecast := engine.forecast()).lo is not None and forecast.hi is not None:
            actual, sensor = record.z[row + horizon, : record.n], design.sensor
            actual = actual - TURN * np.rint((record.z[row] - sample.z)[: record.n] / TURN)
            hits.append(np.all((forecast.lo[-1] - sensor <= actual) & (actual <= forecast.hi[-1] + sensor)))
            widths.append(forecast.hi - forecast.lo)
            engine.observe(sample._replace(plan=None))  # a duplicate, from which nothing is learnt
            if (free := engine.forecast()).lo is not None and free.hi is not None:
                unplanned.append(free.hi[-1] - free.lo[-1])
    if not hits:
        return None
    widened = engine.counts["falsified"] - before
    return Trial(len(hits), float(np.mean(hits)), np.median(widths, axis=0), np.median(unplanned, axis=0), widened)


def _check_enough(settings: Settings, record: Record) -> None:
    starts, terms, _ = record.transitions(problem := _problem(settings, 1))
    if len(starts) < max(3 * problem.size, 2):
        raise LogError(
            f"the log's {len(record.z)} rows make {len(starts)} transitions, but {problem.size} terms need at least "
            f"{max(3 * problem.size, 2)}. Two rows make a transition if k rises by one, in one episode and one "
            "stream.period"
        )
    if not np.abs(terms).max(initial=0) < 1e100:
        raise LogError("the log holds numbers so large that the monomials overflow")
    if problem.theta is None and not problem.facts and (why := _dependence(problem, terms)):
        raise LogError(f"the log cannot bound the model: {why}. Record more varied data, or leave that signal out")


def _direct_steps(settings: Settings, record: Record, upto: int) -> list[int]:
    """The steps whose models are cheap enough, and have enough data in the log."""
    horizon, size, inputs = settings.forecast.horizon, len(basis_of(settings)), len(settings.plant.inputs)
    count = 0 if settings.forecast.initial else min(horizon - 1, DIRECT_STEPS)
    steps = np.unique(np.linspace(horizon, 2, count).round().astype(int)).tolist()
    steps = [step for step in steps if record.n * (size + (step - 1) * inputs) ** 3 <= AFFORDABLE]
    return [step for step in steps if np.sum(record.starts(step) + step < upto) > 5 * (size + step * inputs)]


def calibrate(
    settings: Settings, samples: Iterable[Sample], margin: float, done: Callable[[float], None]
) -> Calibration:
    """`done` is told the share of the work that is done."""
    record, inputs = Record(settings, samples), None
    _check_enough(settings, record)
    if settings.plant.inputs and settings.forecast.inputs is None:
        inputs = np.array([extreme(record.z[:, record.n :], axis=0) for extreme in (np.nanmin, np.nanmax)])

    def design(radii: dict[int, Floats], gains: dict[int, float | None]) -> Design:
        return _design(settings, _sections(radii, gains, margin), inputs, margin)

    design({1: np.ones(record.n)}, {})  # refuses a config that cannot work, before any fitting
    starts, least = record.starts(1), {1: _least(settings, record, 1)}
    split = int(starts[-max(round(HELD_OUT * min(len(starts), TRIAL_ROWS)), 1)])
    steps = _direct_steps(settings, record, split)
    early = {step: _least(settings, record, step, split) for step in [1, *steps]}
    gains = {step: _gain(settings, record, step, split) for step in steps}
    done(0.3)
    trial = iterated = _trial(design({1: early[1]}, gains), record, split)
    done(0.5)
    try:
        both = _trial(design(early, gains), record, split) if steps else None
    except ConfigError:  # the direct models would pass a limit
        both = None
    if both and iterated:
        helpful = [step for step in steps if np.any(both.widths[step - 1] < WORTHWHILE * iterated.widths[step - 1])]
        least |= {step: _least(settings, record, step) for step in helpful}
        trial = both if settings.forecast.horizon in helpful else iterated
    done(0.9)
    return Calibration(
        margin=margin,
        least=least[1],
        **_sections(least, gains, margin),
        inputs=inputs,
        transitions=len(starts),
        findings=findings(_problem(settings, 1), record, least[1]),
        trial=trial,
        iterated=iterated,
    )
