"""A calibration in words, and written into the user's config."""

import os
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import tomlkit

from streamreach.calibration.bounds import Calibration
from streamreach.calibration.diagnosis import Findings
from streamreach.formats.config import Config
from streamreach.monitor.sample import Sample
from streamreach.sets.rounding import Floats

CAVEAT = (
    "A calibrated bound is an assumption drawn from data, not a fact about the plant. Forecasts are guaranteed only "
    "while the plant keeps to it, and a larger disturbance than any in the log will break it."
)
WEAK = 0.01
PATH_KEYS = (
    "path",
    "offline",
    "password_file",
    "ca_file",
    "cert_file",
    "key_file",
    "secret_key_file",
    "server_key",
    "allowed_keys",
)
MARK = "#: "  # starts the lines that the next calibration replaces


def _where(sample: Sample) -> str:
    place = f"t = {sample.t:.12g}" if sample.k is None else f"k = {sample.k}"
    return place + ("" if sample.episode is None else f" of episode {sample.episode}")


def _listed(values: Floats) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def _findings(states: list[str], result: Findings) -> Iterator[str]:
    name, share = result.weakest
    yield (
        f"Excitation: {'weak' if share < WEAK else 'sufficient'}. The least independent monomial is {name}: "
        f"{100 * share:.3g}% of its variation is its own."
        + " Vary it more, or forecasts far from the data will be wide."
        * (share < WEAK)
    )
    for state, _, samples, without in result.outliers:
        yield (
            f"Outliers: the bound of {states[state]} rests on the step to {' and to '.join(map(_where, samples))} "
            f"alone; without, the least that fits is {without:.3g}."
        )
    if result.outliers:
        yield "Where a log has no counter, k counts its rows of data from 0."
    else:
        yield "Outliers: no bound rests on a few transitions alone."
    if result.better:
        name, shares = result.better
        yield f"Basis: {name} fits much better. Its largest held-out errors are {_listed(shares)} times the present."
    else:
        yield "Basis: no affine, quadratic or cubic basis that the log can support fits much better."
    if result.drift:
        state, share = result.drift
        yield (
            f"Drift: for {states[state]}, a model for each part of the log has {share:.2g} times the error of one "
            "for all of it. Either the basis is too simple, or the plant changed; then calibrate on one steady part."
        )


def _trials(config: Config, result: Calibration) -> Iterator[str]:
    def named(widths: Floats) -> str:
        return ", ".join(f"{state} {width:.3g}" for state, width in zip(config.plant.states, widths, strict=True))

    horizon = config.forecast.horizon
    if trial := result.trial:
        yield (
            f"Held-out coverage: {trial.covered:.1%} of {trial.rows} forecasts held the state {horizon} steps later, "
            f"with bounds fitted to earlier rows only and the inputs known. Bounds were widened {trial.widened} times "
            "on the way."
        )
        if config.plant.inputs:
            yield f"Median widths there, if samples carry a plan of their inputs: {named(trial.widths[-1])}."
            yield f"Without a plan, for any inputs in forecast.inputs: {named(trial.unplanned)}."
        else:
            yield f"Median widths there: {named(trial.widths[-1])}. The config names no input; is that right?"
    else:
        yield f"Held-out coverage: not measured, as no late run of {horizon} steps was answered."
    if result.direct and result.iterated:
        steps = ", ".join(str(direct["step"]) for direct in result.direct)
        yield f"Direct models: on for steps {steps}. Without them the widths are {named(result.iterated.widths[-1])}."
    else:
        yield "Direct models: off, as none that is cheap enough to run live was seen to narrow the forecast."


def report(config: Config, result: Calibration) -> list[str]:
    bounds = zip(config.plant.states, result.process["radius"], result.least, strict=True)
    return [
        f"Noise bounds from {result.transitions:,} transitions, with a margin of {result.margin:g}:",
        *(f"  {state}: {radius:g} (the least that fits is {least:.3g})" for state, radius, least in bounds),
        *_findings(config.plant.states, result.findings),
        *_trials(config, result),
        CAVEAT,
    ]


def _inline(**entries: Any) -> Any:
    return tomlkit.value("{ " + ", ".join(f"{key} = {value}" for key, value in entries.items()) + " }")


def _rebase(table: Any, old: Path, new: Path) -> None:
    """Keep relative paths pointing at the same files from the new config's folder."""

    def moved(name: str) -> str:
        return name if Path(name).is_absolute() or name.startswith("~") else os.path.relpath(old / name, new)

    for key in PATH_KEYS:
        if key in table:
            table[key] = moved(table[key]) if isinstance(table[key], str) else [moved(name) for name in table[key]]


def rewritten(text: str, config: Config, result: Calibration, old: Path, new: Path) -> str:
    """The config's text with the bounds put in. `old` and `new` are the folders that it comes from and goes to."""
    document: Any = tomlkit.parse(
        "\n".join(line for line in text.split("\n") if not line.startswith(MARK)).lstrip("\n")
    )

    def put(section: str, key: str, value: Any, why: str) -> None:
        table = document.setdefault(section, tomlkit.table())
        table[key] = value
        if isinstance(table, tomlkit.items.Table):
            cast(Any, table).value.item(key).comment(why)

    put("noise", "process", _inline(**result.process), f"{result.margin:g} times the least that fits")
    if result.inputs is not None:
        put(
            "forecast",
            "inputs",
            _inline(lo=result.inputs[0].tolist(), hi=result.inputs[1].tolist()),
            "their range in the log",
        )
    if "falsified" not in document:
        put("falsified", "policy", "widen", "when a sample breaks a bound, report it, raise the bound and go on")
        put("falsified", "margin", result.margin, "times the least bound that fits then")
    document.pop("direct", None)
    if old.resolve() != new.resolve():
        for table in [
            document["model"],
            document.get("state", {}),
            *document.get("source", []),
            *document.get("sink", []),
        ]:
            _rebase(table, old, new)
    heading = "".join(
        f"{MARK}{line}\n" for paragraph in report(config, result) for line in textwrap.wrap(paragraph, 105)
    )
    direct = "".join(
        f"\n[[direct]]  # a model of its own for this step, with one more assumed bound\nstep = {own['step']}\n"
        f"noise = {{ radius = {own['noise']['radius']} }}\n"
        + f"gain = {own.get('gain')}  # assumed, as the log does not vary the later inputs enough\n"
        * ("gain" in own)
        for own in result.direct
    )
    return f"{heading}\n{tomlkit.dumps(document).rstrip()}\n{direct}"
