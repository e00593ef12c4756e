"""Choose a draft's period, and whether its signals are resampled."""

from typing import Any, NamedTuple

import numpy as np

from streamreach.formats.logs.clocks import DAY, SERIAL_DATES
from streamreach.formats.logs.survey import Found
from streamreach.formats.signals.tracks import CLOSE
from streamreach.sets.rounding import Floats

FILLED = 0.7  # Signals that share less than this part of their times come at rates of their own.


class Timing(NamedTuple):
    stream: dict[str, Any]
    doubts: list[str]


def rises(found: Found) -> bool:
    return len(found.values) > 2 and bool(np.mean(np.diff(found.values) > 0) > 0.98)


def _are_even(steps: Floats, period: float) -> bool:
    return bool(np.mean(np.abs(steps - period) < period / 4) > 0.8)


def is_clock(found: Found) -> bool:
    """Return whether it rises evenly. A clock may jitter and skip rows, but unlike a state it keeps its pace."""
    if len(found.values) < 10 or not rises(found):
        return False
    steps = np.diff(found.values)
    period = float(np.median(steps))
    if not _are_even(steps, period):
        return False
    usual = steps[np.abs(steps - period) < period / 4]
    paces = [part.mean() for part in np.array_split(usual, 4)]
    jitter = min(8 * float(np.std(np.diff(usual))) / len(usual), period / 10)
    return bool(np.ptp(paces) <= period / 200 + jitter)


def keeps_pace(found: Found, time: Found) -> bool:
    """Return whether it is a second clock, which rises as the time does even where the rows are uneven."""
    if len(found.values) != len(time.values) or len(found.values) < 10 or not rises(found):
        return False
    steps, ticks = np.diff(found.values), np.diff(time.values)
    long = ticks >= max(float(np.median(ticks)), 1e-12)  # Short steps are lost in the rounding of either clock.
    return bool(long.any() and np.mean(np.abs(steps[long] / ticks[long] - 1) < 0.05) > 0.9)


def _in_seconds(times: Floats) -> Floats:
    """Convert a spreadsheet's dates. They step by whole seconds, which in days have no short decimal form."""
    steps = np.diff(times)
    if not (steps > 0).any() or not SERIAL_DATES[0] < times.min() <= times.max() < SERIAL_DATES[1]:
        return times
    step = float(np.median(steps[steps > 0]))
    is_whole = step * DAY > 0.5 and abs(step * DAY - round(step * DAY)) < 0.01
    return times * DAY if is_whole and abs(step - float(f"{step:.2g}")) > 1e-4 * step else times


def times_of(found: Found, clock: Found | None) -> Floats:
    """Return the times of a signal's values: its own, or those of its rows."""
    rows = dict(zip(clock.places, clock.values, strict=True)) if clock else {}
    return _in_seconds(np.array(found.times or [rows[place] for place in found.places if place in rows]))


def _short(period: float) -> float:
    """Round a period to two digits if that is within 1%, and otherwise to three."""
    short = float(f"{period:.2g}")
    return short if abs(short / period - 1) < 0.01 else float(f"{period:.3g}")


def _usual_step(times: Floats) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def of_table(times: dict[str, Floats], states: int, is_counted: bool, in_rows: bool) -> Timing:
    """Choose from the times of each signal. `in_rows` says that they are the times of a table's rows."""
    slowest = max(list(times)[:states], key=lambda name: _usual_step(times[name]))
    period, steps = _usual_step(times[slowest]), np.diff(times[slowest])
    if not period:
        return Timing({}, ["no times were found, so a row that the logger lost goes unnoticed"] * (not is_counted))
    end = min(listed[-1] for listed in times.values() if len(listed) > 1)
    shared = [np.unique(listed[listed <= end]) for listed in times.values()]
    is_sparse = min(map(len, shared)) < (FILLED if in_rows else 0.98) * len(np.unique(np.concatenate(shared)))
    if not is_sparse and _are_even(steps, period):
        return Timing({"period": float(f"{period:.6g}" if period % 1 == 0 else f"{period:.4g}")}, [])
    if is_counted:
        return Timing({}, [])
    if not is_sparse and in_rows and np.mean(steps > 0) < 0.9:
        return Timing({}, ["many rows share a time or go back in time, so each row is taken for one step"])
    stream: dict[str, Any] = {"period": _short(period), "resample": True}
    if _are_even(steps, period):
        return Timing(stream | {"align": slowest}, [])
    doubts = [f"the times of {slowest} are uneven, so the period is only their usual distance"]
    longest = max(
        float(np.quantile(np.diff(times[name]), 0.95)) for name in list(times)[:states] if len(times[name]) > 1
    )
    if longest > CLOSE * period:
        stream["stale"] = float(f"{1.1 * longest:.2g}")
        doubts.append(
            f"states are interpolated across up to {stream['stale']:g}, as if the logger wrote only their changes"
        )
    return Timing(stream, doubts)


def of_topics(names: dict[str, Found], states: int, nodes: bool, readings: int = 1) -> Timing:
    """Place the signals on their topics or `nodes`. A step has that many `readings` of the slowest state."""
    fields = {
        name: {"node" if nodes else "topic": found.topic} | ({"field": found.name} if found.name else {})
        for name, found in names.items()
    }
    slowest = max(list(names)[:states], key=lambda name: names[name].interval or 0)
    period, steps = readings * (names[slowest].interval or 1.0), np.diff(names[slowest].times)
    stream: dict[str, Any] = {"period": _short(period), "resample": True}
    if len(steps) > 2 and _are_even(steps, period):
        stream["align"] = slowest
    return Timing(stream | {"fields": fields}, [])
