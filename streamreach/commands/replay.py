"""Logs in and forecast files out; and those files read back."""

import io
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from streamreach import limits
from streamreach.commands.shadow import Shadow
from streamreach.errors import LogError, MessageError
from streamreach.formats.configs.loading import Config
from streamreach.formats.logs import read_logs, with_plans
from streamreach.formats.logs.lines import Lines
from streamreach.formats.logs.opening import opened
from streamreach.formats.logs.options import Place
from streamreach.formats.messages.forecasts import Encoder, decode_forecast
from streamreach.monitor.engine import Engine
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.response_engine import engine_of
from streamreach.monitor.sections import SetSpec
from streamreach.monitor.warmup import warm_up

PLOTTED = 200_000  # the latest forecasts of a file that are drawn; fewer where each has over 100 bounds


def with_logged_inputs(config: Config, logs: Sequence[Path]) -> tuple[Config, str | None]:
    """Give a config that lacks an input set the range of the logs' inputs. Return it, and a line that says so."""
    if config.forecast.inputs or not config.plant.inputs or not all(log.is_file() for log in logs):
        return config, None
    lo = hi = np.full(len(config.plant.inputs), np.nan)
    for sample in read_logs(config, config.log, logs):
        if sample.z is not None:
            lo, hi = np.fmin(lo, sample.z[-len(lo) :]), np.fmax(hi, sample.z[-len(hi) :])
    if np.isnan(lo).any():
        return config, None
    forecast = config.forecast.model_copy(update={"inputs": SetSpec(lo=lo.tolist(), hi=hi.tolist())})
    said = f"forecast.inputs is not given, so the log's range is taken: {{ lo = {lo.tolist()}, hi = {hi.tolist()} }}"
    return config.model_copy(update={"forecast": forecast}), said


def replay(
    config: Config,
    logs: Sequence[Path],
    file: IO[bytes],
    sets: bool,
    plans: bool,
    progress: Callable[[float], None] | None = None,
) -> tuple[Engine, str]:
    """Write a JSON line for each row. Returns the engine, and a summary in words.

    In shadow mode the guard answers each logged command, unless the log's own plans are asked for.
    """
    design = config.design()
    warm_up([design])
    engine, statuses, reason = engine_of(design), Counter[str](), None
    samples, encode = read_logs(config, config.log, logs, progress), Encoder("json", sets)
    shadow = Shadow(config) if config.guard.shadow and not plans else None
    for sample in shadow.samples(logs, progress) if shadow else with_plans(config, samples) if plans else samples:
        engine.observe(sample)
        forecast = engine.forecast()
        file.write(encode(forecast) + b"\n")
        statuses[forecast.status] += 1
        if shadow:
            shadow.count(forecast)
        reason = forecast.reason if sample.z is not None else reason
    counts = {kind: count for kind, count in engine.counts.items() if count and kind not in ("samples", "transitions")}
    parts = [
        f"{statuses.total():,} rows, {engine.counts['transitions']:,} transitions: "
        + ", ".join(f"{count:,} {status}" for status, count in statuses.items()),
        "events: " + ", ".join(f"{count:,} {kind}" for kind, count in counts.items()) if counts else "",
        f"at the end {engine.status}: {reason}" if reason else "",
    ]
    return engine, "\n".join(["; ".join(filter(None, parts)), *(shadow.summary() if shadow else [])])


def read_forecasts(path: Path, plant: str | None, k: int | None) -> tuple[list[Forecast], int | None]:
    """Return one plant's forecasts, and the position of the last with this k. Only that one keeps its sets."""
    forecasts, chosen = deque[Forecast](maxlen=PLOTTED), None
    with opened(path) as (file, _, _):
        lines = Lines(Place(path), io.TextIOWrapper(file, "utf-8", errors="replace"), limits.FORECAST_BYTES)
        for row, line in enumerate(lines, 1):
            try:
                forecast = decode_forecast(line) if line.strip() else None
            except MessageError as error:
                raise LogError(f"{path}, row {row}: {error}") from None
            if forecast:
                lines.used()
            if forecast and (plant := plant or forecast.plant) == forecast.plant:
                if forecast.lo is not None and forecasts.maxlen == PLOTTED and forecast.lo.size > 100:
                    forecasts = deque(forecasts, 100 * PLOTTED // forecast.lo.size)
                if forecast.k == k:
                    chosen = forecast
                if k is None or (chosen and len(forecasts) != forecasts.maxlen):
                    forecasts.append(forecast if forecast is chosen else replace(forecast, _tube=None))
    if k is not None and (chosen is None or not chosen.sets):
        why = (
            "there is none"
            if chosen is None
            else "write them with `replay --sets`"
            if chosen.status == "ok"
            else f"its status is {chosen.status}"
        )
        raise LogError(f"{path} has no sets for the forecast at k = {k}: {why}")
    if len({forecast.lo.shape for forecast in forecasts if forecast.lo is not None}) != 1:
        raise LogError(f"{path} must hold forecasts with status ok, all of one size, for the plant {plant!r}")
    return list(forecasts), forecasts.index(chosen) if chosen else None
