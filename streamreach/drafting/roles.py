"""Guess what each signal is: a state, an input, a clock or a counter. The data check each guess from a name."""

import re
from itertools import groupby
from typing import NamedTuple

import numpy as np

from streamreach.drafting.names import bare
from streamreach.drafting.timing import is_clock, keeps_pace, rises
from streamreach.formats.logs.clocks import MILLISECOND_HEADINGS
from streamreach.formats.logs.historians import TIME
from streamreach.formats.logs.options import folded
from streamreach.formats.logs.survey import Found

ROLES = {
    "t": TIME,
    "k": re.compile(r"k|step|seq|sequence|counter|sample"),
    "episode": re.compile(r"episode|run|trial|trajectory"),
}
INPUT = re.compile(
    r"u\d*$|input|cmd|command|control(?!ler)|torque|tau\d*$|force|thrust|throttle|steer|pwm|duty|heater|valve|pump|volt|"
    r"effort|actuator|action"
)
IGNORED = re.compile(
    r"setpoint|reference|target|desired|^index$|^unnamed|^plan(?![ekt])|^plant$|^id$|"
    r"^(step|cycle|stage)(index|time|number|no)"
)
CHATTER = re.compile(
    r"^/(rosout|tf|clock|parameter_events|diagnostics)|header|covariance|variance|timestamp|_dt$|counter|status|armed|"
    r"flag|rssi|linkquality|uptime"
)
# The topics that tell of a robot's motion, the best first.
MOTION = "odom", "joint_state", "pose", "attitude$", "local_position$", "angular_velocity$", "imu", ""
MOST_STATES, MOST_INPUTS = 12, 6  # That are guessed from topics.
HELD = 0.8  # A signal that stays the same in this share of its steps looks like a command.


class Columns(NamedTuple):
    books: dict[str, Found]  # The time, the counter and the episode, by their keys.
    rest: list[Found]  # The others that hold numbers.
    doubts: list[str]


def _held_share(found: Found) -> float:
    return float(np.mean(np.diff(found.values) == 0)) if len(found.values) > 1 else 1.0


def _counts(found: Found) -> bool:
    steps = np.diff(found.values)
    return not len(steps) or (bool(np.all(steps % 1 == 0)) and np.mean(steps == 1) >= 0.5)


def _labels_runs(found: Found) -> bool:
    """Return whether it keeps each value for a stretch, and never comes back to one, as a flag would."""
    stretches = [value for value, _ in groupby(found.values)]
    return len(set(stretches)) == len(stretches) <= max(len(found.values) / 2, 1)


def _fits(role: str, found: Found) -> bool:
    if role == "t":
        return found.dated or len(found.values) < 3 or bool(np.mean(np.diff(found.values) >= 0) > 0.7)
    return _counts(found) if role == "k" else _labels_runs(found)


def _role_by_name(found: Found) -> str | None:
    if found.name in ("T", "K") or (folded(found.name) == "ts" and not (rises(found) or found.dated)):
        return None
    return next((role for role, pattern in ROLES.items() if pattern.fullmatch(folded(bare(found)))), None)


def columns_of(signals: list[Found]) -> Columns:
    """Sort a table's columns into those that keep the books and the others."""
    books, rest, doubts = dict[str, Found](), [], []
    for found in sorted(signals, key=lambda found: (found.name not in ROLES, not found.name, not found.values)):
        role = _role_by_name(found)
        if role and not _fits(role, found) and found.name != role:
            what = {"t": "rise like a time", "k": "count the rows", "episode": "number runs"}[role]
            doubts.append(f"{found.label} is left out, as it does not {what}")
        elif role or found.dated or (not found.name and found.number == 1 and rises(found)):
            books.setdefault("t" if found.dated else role or "t", found)
        elif (
            len(found.values) > 1
            and not IGNORED.search(folded(found.name))
            and folded(found.name) not in MILLISECOND_HEADINGS
        ):
            rest.append(found)
    clocks = [found for found in rest if is_clock(found)]
    if clocks and len(clocks) < len(rest):
        rest = [found for found in rest if found not in clocks]
        if "t" not in books or (clocks[0].name and not (books["t"].name or books["t"].dated)):
            books["t"] = clocks[0]
            doubts.append(f"{clocks[0].label} is taken for the time, only as it rises evenly")
    for found in [found for found in rest if "t" in books and len(rest) > 1 and keeps_pace(found, books["t"])]:
        rest.remove(found)
        doubts.append(f"{found.label} is left out, as it keeps pace with the time")
    has_header = any(found.name for found in signals)
    if has_header and "t" in books and not (books["t"].name or books["t"].dated):  # It is a table's index.
        del books["t"]
    usable = [found for found in signals if found in rest and (found.name or (not has_header and found.varies))]
    return Columns(books, usable, doubts)


def tags_of(signals: list[Found]) -> Columns:
    """A historian's tags have no books among them."""
    return Columns({}, [found for found in signals if found.values and not IGNORED.search(folded(found.name))], [])


def _is_input(found: Found, by_word: bool) -> bool:
    words = re.split(r"[\W_]+", f"{found.topic or ''} {bare(found)}".casefold())
    return any(map(INPUT.match, words)) if by_word else bool(INPUT.match(folded(bare(found)).replace(".", "")))


def inputs_among(rest: list[Found]) -> list[Found]:
    """Guess a table's inputs from their names. Without names, they are the columns that take few values."""
    if not any(found.name for found in rest):
        return [found for found in rest if 1 < len(set(found.values)) <= len(found.values) / 20][: len(rest) - 1]
    return [found for found in rest if _is_input(found, False)] or [found for found in rest if _is_input(found, True)]


def _tells_time(found: Found) -> bool:
    """Return whether a field on a topic keeps pace with the messages' own times, in milli-, micro- or nanoseconds."""
    if not is_clock(found) or not found.interval:
        return False
    pace = float(np.median(np.diff(found.values))) / found.interval
    return any(abs(pace / unit - 1) < 0.02 for unit in (1e3, 1e6, 1e9))


def on_topics(signals: list[Found]) -> tuple[list[Found], list[Found]]:
    """Guess the states and inputs. A field that stands still counts only on a small topic where nothing moves."""
    fields = {found.topic: [other for other in signals if other.topic == found.topic] for found in signals}
    still = {
        topic for topic, listed in fields.items() if len(listed) <= 2 and not any(found.varies for found in listed)
    }
    usable = [
        found
        for found in signals
        if not (CHATTER.search(found.label) or IGNORED.search(found.label) or _tells_time(found))
        and not TIME.fullmatch(folded(found.name))
        and (found.varies or found.topic in still or (found.tag and _is_input(found, True)))
    ]
    inputs = [found for found in usable if _is_input(found, True)]
    rest = [found for found in usable if found not in inputs and found.interval]
    states = next(filter(None, ([found for found in rest if re.search(word, str(found.topic))] for word in MOTION)), [])
    commands = [found for found in inputs if re.search("cmd|command|actuator_controls", found.label)]
    return states[:MOST_STATES], sorted(commands or inputs, key=lambda found: not found.varies)[:MOST_INPUTS]


def doubts_about(states: list[Found], inputs: list[Found]) -> list[str]:
    """Return where the data do not bear out the roles that were guessed for these signals."""
    stepping = [f.label for f in states if f.varies and _held_share(f) > HELD and len(set(f.values)) < 10]
    restless = [
        f.label for f in inputs if _held_share(f) < 1 - HELD and not re.search(r"(?i)cmd|command|^u\W?\d*$", f.label)
    ]
    findings = {
        "these states keep to a few levels, as inputs or flags do": stepping,
        "these are inputs by their names alone; they change at every step, as measurements do too": restless,
        "these do not vary where the log begins": [found.label for found in states + inputs if not found.varies],
    }
    return [f"{text}: {', '.join(labels[:12])}" for text, labels in findings.items() if labels]
