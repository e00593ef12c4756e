"""A calibration in words."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from streamreach.calibration.diagnosis import Findings
from streamreach.calibration.result import Calibration, Gain
from streamreach.calibration.selection import LAG
from streamreach.calibration.trial import Trial
from streamreach.calibration.verdict import grades, is_held, on_forecasts, on_guard, on_stop
from streamreach.formats.configs.loading import Config
from streamreach.monitor.sample import Sample

WIDTH = 100
CAVEAT = (
    "A calibrated bound is an assumption drawn from data, not a fact about the plant. Forecasts are guaranteed only "
    "while the plant keeps to it, and a larger disturbance than any in the log will break it."
)
STOP_CAVEAT = (
    "A measured stop is an assumption drawn from data. A heavier load or a smoother floor will break it; the guard "
    "checks each stop, and raises an alarm and the bound after one that was too long."
)
WEAK = 0.01
MOVED = 1.02  # the width without a plan over that with one, from which on the inputs count as moving a forecast
CLEARLY_MOVED = 1.25  # the same, from which on they do so whatever the one-step model says
SHOWN_TERMS = 12


def _where(sample: Sample) -> str:
    place = f"t = {sample.t:.12g}" if sample.k is None else f"k = {sample.k}"
    return place + ("" if sample.episode is None else f" of episode {sample.episode}")


def _equation(state: str, row: dict[str, float], radius: float) -> str:
    def product(term: str, value: float) -> str:
        digits = f"{abs(value):.6g}" if term in ("1", state) else f"{abs(value):.4g}"
        factor = f"({term})" if " " in term.partition("(")[0] else term
        return ("- " if value < 0 else "+ ") + (
            digits if term == "1" else factor if value == 1 else f"{digits}*{factor}"
        )

    row = {term: value for term, value in row.items() if term != "1" or abs(value) > 1e-6 * radius}
    parts = [product(term, row[term]) for term in sorted(row, key=lambda term: (term != state, term == "1"))]
    more = f" + {len(parts) - SHOWN_TERMS} more terms" * (len(parts) > SHOWN_TERMS)
    return f"  next {state} = {' '.join(parts[:SHOWN_TERMS]).removeprefix('+ ') or 0}{more}, within {radius:g}"


def _effect(gain: Gain) -> str:
    delay = f", with a dead time of {gain.delay} steps" * bool(gain.delay)
    return f"({gain.lo:.3g} to {gain.hi:.3g})*(change of {gain.input}) after {gain.step} steps{delay}"


def _responses(result: Calibration) -> Iterator[str]:
    yield (
        f"Response models, fitted to {result.transitions:,} transitions, with the effect of each input where it is "
        f"clearest. Each bound is {result.margin:g} times the largest error."
    )
    for response in result.changes["response"]:
        state, (first, *_, last) = response["state"], response["bound"] * 2
        effects = "".join(f" + {_effect(gain)}" for gain in result.gains if gain.state == state)
        integrates = "; it integrates" * response.get("integrates", False)
        bounds = f"within {first:g} after one step and {last:g} after {response['steps'][-1]}"
        yield f"  next {state} = its recent level{effects}, {bounds}{integrates}"


def _model(config: Config, result: Calibration) -> Iterator[str]:
    if result.changes["response"]:
        yield from _responses(result)
    else:
        yield (
            f"{'Your' if config.model.given else 'The chosen'} model, fitted to {result.transitions:,} transitions. "
            f"Each bound is {result.margin:g} times the least that fits; x[-1] is x one step earlier."
        )
        radii = result.changes["noise"]["process"]["radius"]
        yield from map(_equation, config.plant.states, result.findings.equations, radii)
    angles = [name for name in result.changes["plant"].get("angles", ()) if name not in config.plant.angles]
    if angles:
        yield f"Angles: {', '.join(angles)} wrapped around by whole turns, and stands in plant.angles now."
    if result.dropped:
        yield f"Dropped, as the log cannot tell them from other terms: {'; '.join(result.dropped.values())}."
    steps = [str(direct["step"]) for direct in result.changes["direct"]]
    if steps:
        yield f"Direct models: on for steps {', '.join(steps)}, which they narrow."
    switches = result.changes["guard"].get("on_off")
    if switches:
        yield (
            f"On and off: {', '.join(switches)} took only two values, so the guard commands nothing in between. Set "
            "guard.on_off = [] if it can take other values."
        )
    rate = result.changes["forecast"].get("rate")
    if rate:
        yield f"Rate: no input changed by more than {rate} in a step, which forecasts without a plan now assume."


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |"


def _widths(config: Config, result: Calibration, trial: Trial) -> Iterator[str]:
    states, horizon, planned = config.plant.states, config.forecast.horizon, bool(config.plant.inputs)
    yield (
        f"Median widths up to {horizon} steps ahead, at the worst step, on held-out rows. The trivial band says only "
        "that a state changes no more than it did before."
        + " A plan is the inputs to come, sent with each sample."
        * planned
    )
    likely = np.ma.median(np.ma.masked_invalid(trial.likely[1] - trial.likely[0]), axis=0).filled(np.nan)
    trivial = result.trivial[horizon - 1 - trial.widths[::-1].argmax(axis=0), range(len(states))]
    columns = {"With a plan" if planned else "Width": trial.widths.max(axis=0)} | (
        {"Held" if is_held(config) else "Without": trial.unplanned} if planned else {}
    )
    columns |= {"Likely": likely, "Trivial band": trivial, "Signal's range": result.ranges}
    verdicts = grades(result, trial.widths)
    rows = [
        [name, *(f"{column[at]:.3g}".replace("nan", "-") for column in columns.values()), verdicts[at]]
        for at, name in enumerate(states)
    ]
    yield from _table([["State", *columns, "Verdict"], *rows])
    times = "once" if trial.widened == 1 else f"{trial.widened} times"
    yield (
        f"Held-out coverage: {trial.covered:.1%} of {len(trial.rows)} forecasts held every state; with so few, the "
        "true share may be {:.0%} to {:.0%}. ".format(*trial.interval())
        + f"Bounds were fitted to earlier rows only, and were widened {times} on the way."
    )
    unplanned = grades(result, trial.unplanned[None]) if planned and not result.rehearsal else ()
    poor = ("useless", "no gain")
    needy = [
        name
        for name, grade, alone in zip(states, verdicts, unplanned, strict=False)
        if alone in poor and grade not in poor
    ]
    if needy:
        yield f"Verdict: without a plan, the forecast of {', '.join(needy)} is no better than the trivial band."


def _glitches(result: Calibration) -> Iterator[str]:
    spikes = result.spikes
    if spikes:
        places = ", ".join(map(_where, spikes[:3])) + f" and {len(spikes) - 3} more" * (len(spikes) > 3)
        yield (
            f"Spikes: the bounds leave out the readings at {places}. A like one in the stream will miss the box, and "
            "raise the bounds for a while."
        )
    for state, sample, elsewhere in result.bumps:
        yield (
            f"Outliers: the bound of {state} rests on what happened soon after {_where(sample)}; elsewhere the largest "
            f"error is {elsewhere:.3g}. If that was no part of normal work, cut it from the log."
        )


def _inputs(result: Calibration) -> Iterator[str]:
    for first, second in result.excitation.together:
        yield f"Excitation: {first} and {second} moved together, so their effects cannot be told apart."
    doubtful = [f"{gain.input} on {gain.state}" for gain in result.gains if not (gain.known or gain.slight)]
    if doubtful:
        yield f"Sign in doubt: the effect of {', and of '.join(doubtful)}. The boxes allow for either sign."
    if result.same_row:
        used = any(response.get("immediate") for response in result.changes["response"])
        advice = "The model has that" if used else "This model cannot use that; if it is logged a row late, shift it"
        yield f"Same row: an input acts on {', '.join(result.same_row)} in the same row. {advice}."


def _steering(config: Config, result: Calibration) -> Iterator[str]:
    if result.rehearsal or not (moved := result.moved).size or result.findings.still == config.plant.inputs:
        return
    states, inputs = np.array(config.plant.states), np.array(config.plant.inputs)
    unmoved, indirect = ~moved.any(axis=1), np.zeros(len(states), bool)
    held = is_held(config)
    if result.trial and not held:  # The table's figures come first: where a plan narrows the box, the inputs matter.
        unplanned, widths = result.trial.unplanned, result.trial.widths
        indirect = unmoved & (unplanned > CLEARLY_MOVED * widths.max(axis=0))
        unmoved = (unmoved & ~indirect) | (unplanned < MOVED * widths[-1])
    stuck, idle = states[unmoved], inputs[~moved.any(axis=0) & ~indirect.any()]
    if indirect.any() and not result.gains:
        yield f"Only direct models show an input moving {', '.join(states[indirect])}, so a guard cannot steer there."
    within = f"within {config.forecast.horizon} steps"
    if len(stuck):
        yield (
            f"Missing input: {' or '.join(inputs)} moves the forecast of {', '.join(stuck)} little or not at all "
            f"{within}. No guard can steer with it there: it would pass any command until it is too late."
        )
    if len(idle) and len(stuck) < len(states):
        yield f"Missing input: no state is moved by {', '.join(idle)} {within}, so no guard can steer with it."
    if len(stuck) or len(idle):
        yield (
            "If it does act, record large steps of it, sample more slowly, lengthen the horizon, or put it among the "
            f"terms under [model]. Dead times of up to {max(result.longest_delay, LAG)} steps were looked for."
        )


def _findings(config: Config, found: Findings) -> Iterator[str]:
    states, (name, share) = config.plant.states, found.weakest
    if not (config.plant.inputs or config.forecast.initial):
        yield "The config names no input; is that right?"
    if found.uneven:
        yield (
            "Uneven times: rows are {:.3g} to {:.3g} apart, but the model takes each for one step, so the bounds are "
            "larger than they need be. Set period and resample = true under [stream].".format(*found.uneven)
        )
    for state, unit in found.wrapped.items():
        scale = "scale it to radians, under [log.columns] for a table and under [stream.fields] for messages, and"
        how = "list it in plant.angles, or" if unit == "radians" else scale
        yield f"Angle: {state} wraps around in {unit}, which is taken for noise; {how} let calibrate choose the model."
    if found.still:
        yield f"Excitation: {', '.join(found.still)} never varied, so its effect is unknown. Record it varying."
    elif share < WEAK:
        yield (
            f"Excitation: weak. Only {100 * share:.2g}% of the variation of {name} is its own, so forecasts far from "
            "the data will be wide. Record a run in which it varies by itself."
        )
    for state_at, _, samples, without in found.outliers:
        yield (
            f"Outliers: the bound of {states[state_at]} rests on the step to {' and to '.join(map(_where, samples))} "
            f"alone; without, the least that fits is {without:.3g}. Without a counter or a period, k counts rows."
        )
    for state, (terms, share) in found.better.items():
        yield (
            f"Misfit: with the terms {', '.join(terms)}, the bound of {state} would be {share:.2g} times yours. Remove "
            "[model] to let calibrate choose."
        )
    if found.drift:
        yield (
            f"Drift: for {states[found.drift[0]]}, a model for each part of the log has {found.drift[1]:.2g} times the "
            "error of one for all of it. Either the model is too simple, or the plant changed; then calibrate on one "
            "steady part."
        )


def _lines(paragraphs: Iterable[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return [line for text in paragraphs for line in ([text] if text.startswith("|") else wrapper.wrap(text))]


def _verdict(config: Config, result: Calibration) -> Iterator[str]:
    if result.stop:
        return on_stop(result.stop)
    return on_guard(result, result.rehearsal, config) if result.rehearsal else on_forecasts(result, config)


def heading(config: Config, result: Calibration) -> list[str]:
    """Return the lines that go above the new config: the report, or beside response models only its verdict."""
    return _lines(_verdict(config, result)) if result.changes["response"] else report(config, result)


def report(config: Config, result: Calibration) -> list[str]:
    """Give the report as lines of text."""
    unmeasured = [f"Held-out coverage: not measured, as no late run of {config.forecast.horizon} steps was answered."]
    if result.stop:
        apart = "The guard rests on the stop alone. The model below serves only the forecasts that are published."
        return _lines([*_verdict(config, result), STOP_CAVEAT, apart, *_model(config, result)])
    paragraphs = [
        *_verdict(config, result),
        *_model(config, result),
        *(_widths(config, result, result.trial) if result.trial else unmeasured),
        *_steering(config, result),
        *_inputs(result),
        *_glitches(result),
        *_findings(config, result.findings),
        CAVEAT,
    ]
    return _lines(paragraphs)
