"""Find noise bounds from a log, and measure how they would have done on rows that they were not fitted to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamreach.calibration.diagnosis import HELD_OUT, Findings, Record, findings
from streamreach.errors import ConfigError, LogError
from streamreach.formats.logs import with_plans
from streamreach.formats.wiring import validated
from streamreach.learning import excitation, minimax
from streamreach.learning.basis import Basis
from streamreach.monitor.design import Design, basis_of
from streamreach.monitor.engine import Engine
from streamreach.monitor.sample import Sample
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats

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


def _residuals(settings: Settings, basis: Basis, step: int, signals: Floats, targets: Floats) -> Floats:
    """(transitions, n) under the best model that the config allows."""
    regressors, model = basis(signals), settings.model
    if step == 1 and model.theta is not None:
        return targets - regressors @ np.array(model.theta).T
    white, columns = minimax.span(regressors), []
    for state, target in zip(settings.plant.states, targets.T, strict=True):
        own = [basis.position(text) for text in model.terms[state]] if step == 1 and state in model.terms else None
        columns.append(
            target
            if own == []
            else minimax.residuals(white if own is None else minimax.span(regressors[:, own]), target.copy())
        )
    return np.column_stack(columns)


def _least(settings: Settings, record: Record, step: int, upto: int | None = None) -> Floats:
    starts = record.starts(step)
    data = record.data(step, starts if upto is None else starts[starts + step < upto])
    return np.abs(_residuals(settings, basis_of(settings, step), step, *data)).max(axis=0)


def _gain(settings: Settings, record: Record, step: int, upto: int) -> float | None:
    """A loose bound on the coefficients of later inputs, where the log does not vary those enough to give one."""
    starts = record.starts(step)
    basis, signals = basis_of(settings, step), record.data(step, starts[starts + step < upto])[0]
    if not settings.plant.inputs or not excitation.dependence(basis, basis(signals)):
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
            hits.append(np.all((forecast.lo[-1] - sensor <= actual) & (actual <= forecast.hi[-1] + sensor)))
            widths.append(forecast.hi - forecast.lo)
            engine.observe(sample._replace(plan=None))  # a duplicate, from which nothing is learnt
            if (free := engine.forecast()).lo is not None and free.hi is not None:
                unplanned.append(free.hi[-1] - free.lo[-1])
    if not hits:
        return None
    widened = engine.counts["falsified"] - before
    return Trial(len(hits), float(np.mean(hits)), np.median(widths, axis=0), np.median(unplanned, axis=0), widened)


def _check_enough(settings: Settings, record: Record, basis: Basis) -> None:
    starts, model = record.starts(1), settings.model
    if len(starts) < 3 * len(basis):
        raise LogError(
            f"the log's {len(record.z)} rows make {len(starts)} transitions, but {len(basis)} monomials need at least "
            f"{3 * len(basis)}. Two rows make a transition if k rises by one, in one episode and one stream.period"
        )
    if not np.abs(regressors := basis(record.data(1, starts)[0])).max() < 1e100:
        raise LogError("the log holds numbers so large that the monomials overflow")
    if not (model.theta or model.terms or model.side) and (why := excitation.dependence(basis, regressors)):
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
    record, basis, inputs = Record(settings, samples), basis_of(settings), None
    _check_enough(settings, record, basis)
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
        findings=findings(settings, record, least[1]),
        trial=trial,
        iterated=iterated,
    )
