"""Draft a first config from the signals of a log or a live stream. Their roles are guessed from their names."""

import re
from typing import Any, NamedTuple

import numpy as np
import tomlkit

from streamreach import limits
from streamreach.commands import robots
from streamreach.commands.loops import Loop, loops_in
from streamreach.errors import LogError
from streamreach.formats.configs.loading import inline
from streamreach.formats.logs.options import folded
from streamreach.formats.logs.survey import ROWS, Found
from streamreach.formats.logs.tables import DAY, SERIAL_DATES
from streamreach.monitor.sections import RESERVED, nearest

ROLES = {
    "t": re.compile(
        r"ts?|(date|unix|epoch|elapsed)?time(stamp)?(s|ms|us|ns|sec|sample|utc)?|stamp|date|seconds?|secs?|zeit"
    ),
    "k": re.compile(r"k|step|seq|sequence|counter|sample"),
    "episode": re.compile(r"episode|run|trial|trajectory"),
}
INPUT = re.compile(
    r"u\d*$|input|cmd|command|control(?!ler)|torque|tau\d*$|force|thrust|throttle|steer|pwm|duty|heater|valve|pump|volt|"
    r"effort|actuator|action"
)
IGNORED = re.compile(r"setpoint|reference|target|desired|^index$|^unnamed|^plan|^plant$")
CHATTER = re.compile(
    r"^/(rosout|tf|clock|parameter_events|diagnostics)|header|covariance|variance|timestamp|_dt$|counter|status|armed|"
    r"flag|rssi|linkquality|uptime"
)
MOTION = (
    "odom",
    "joint_state",
    "pose",
    "attitude$",
    "local_position$",
    "angular_velocity$",
    "imu",
    "",
)  # the best first
MOST_STATES, MOST_INPUTS = 12, 6  # that are guessed from topics
LOOP_HORIZON = 100
UNITS = re.compile(r"\s*[(\[][^\d)\]][^)\]]*[)\]]")
WIRING = {"source": [{"zmq": "tcp://127.0.0.1:5555"}], "sink": [{"zmq": "tcp://127.0.0.1:5556"}]}


class Draft(NamedTuple):
    text: str
    listing: list[str]  # the signals found, in words


def _bare(found: Found) -> str:
    return found.name if found.topic else UNITS.sub("", found.name)


def _identifier(found: Found, others: list[Found]) -> str:
    """On a topic, as few of the last words as tell it from the others."""

    def words(own: Found) -> list[str]:
        parts = re.findall(r"[^\W_]+", f"{own.topic or ''} {_bare(own)}")
        return [word for word in parts if word not in ("data", "value", "state")] or parts

    if not found.topic:
        vector = re.fullmatch(r"([xu])\.(\d+)", found.name)
        plain = re.sub(r"\W+", "_", _bare(found)).strip("_")[:60] or f"column{found.number}"
        return f"{vector[1]}{int(vector[2]) + 1}" if vector else plain
    own = words(found)
    for count in range(1, len(own)):
        if (
            not own[-count].isdigit()
            and len("".join(own[-count:])) > 1
            and not any(words(other)[-count:] == own[-count:] for other in others if other is not found)
        ):
            return "_".join(own[-count:])
    return "_".join(dict.fromkeys(own))[-60:]


def _named(signals: list[Found]) -> dict[str, Found]:
    names: dict[str, Found] = {}
    for own in signals:
        name = _identifier(own, signals)
        while name in names or name in RESERVED:
            name += "_"
        names[name] = own
    return names


def _chosen(where: str, wanted: list[str], signals: list[Found]) -> list[Found]:
    names = {
        folded(form): own for own in signals for form in (str(own.number), _identifier(own, signals[:200]), own.label)
    }
    names |= {own.label: own for own in signals}
    if unknown := [name for name in wanted if name not in names and folded(name) not in names]:
        labels = [own.label for own in signals] or [""]
        raise LogError(f"{where}: there is no column {unknown[0]!r}; the nearest is {nearest(unknown[0], labels)!r}")
    return [names.get(name) or names[folded(name)] for name in wanted]


def _is_input(found: Found, by_word: bool) -> bool:
    words = re.split(r"[\W_]+", f"{found.topic or ''} {_bare(found)}".casefold())
    return any(map(INPUT.match, words)) if by_word else bool(INPUT.match(folded(_bare(found)).replace(".", "")))


def _rises(found: Found) -> bool:
    return len(found.values) > 2 and bool(np.mean(np.diff(found.values) > 0) > 0.98)


def _is_clock(found: Found) -> bool:
    """Whether it rises evenly. A clock may jitter and skip rows, but unlike a state it keeps its pace."""
    if len(found.values) < 10 or not _rises(found):
        return False
    steps = np.diff(found.values)
    period = float(np.median(steps))
    if not _are_even(steps, period):
        return False
    usual = steps[np.abs(steps - period) < period / 4]
    paces = [part.mean() for part in np.array_split(usual, 4)]
    jitter = min(8 * float(np.std(np.diff(usual))) / len(usual), period / 10)
    return bool(np.ptp(paces) <= period / 200 + jitter)


def _tells_time(found: Found) -> bool:
    """Whether a field on a topic keeps pace with the messages' own times, in milli-, micro- or nanoseconds."""
    if not _is_clock(found) or not found.interval:
        return False
    pace = float(np.median(np.diff(found.values))) / found.interval
    return any(abs(pace / unit - 1) < 0.02 for unit in (1e3, 1e6, 1e9))


def _roles(signals: list[Found]) -> tuple[dict[str, Found], list[Found]]:
    """The columns that keep the books, and the others that hold numbers."""
    roles, rest = dict[str, Found](), []
    for own in sorted(signals, key=lambda own: (own.name not in ROLES, folded(own.name) == "date")):
        role = next((role for role, pattern in ROLES.items() if pattern.fullmatch(folded(_bare(own)))), None)
        role = None if own.name in ("T", "K") or (folded(own.name) == "ts" and not (_rises(own) or own.dated)) else role
        if role or own.dated or (not own.name and own.number == 1 and _rises(own)):
            roles.setdefault(role or "t", own)
        elif len(own.values) > 1 and not IGNORED.search(folded(own.name)):
            rest.append(own)
    clocks = [own for own in rest if _is_clock(own)]
    if clocks and len(clocks) < len(rest):
        rest = [own for own in rest if own not in clocks]
        if "t" not in roles or (clocks[0].name and not (roles["t"].name or roles["t"].dated)):
            roles["t"] = clocks[0]
    named = any(own.name for own in signals)
    if named and "t" in roles and not (roles["t"].name or roles["t"].dated):  # a table's index
        del roles["t"]
    return roles, [own for own in signals if own in rest and (own.name or (not named and own.varies))]


def _guess_columns(rest: list[Found]) -> list[Found]:
    """The inputs. Without names, they are the columns that take few values."""
    if not any(own.name for own in rest):
        return [own for own in rest if 1 < len(set(own.values)) <= len(own.values) / 20][: len(rest) - 1]
    return [own for own in rest if _is_input(own, False)] or [own for own in rest if _is_input(own, True)]


def _guess_topics(signals: list[Found]) -> tuple[list[Found], list[Found]]:
    """A field that stands still is left out if others on its topic move, or the topic has many."""
    fields = {own.topic: [other for other in signals if other.topic == own.topic] for own in signals}
    usable = [
        own
        for own in signals
        if not CHATTER.search(own.label)
        and not IGNORED.search(own.label)
        and not _tells_time(own)
        and not ROLES["t"].fullmatch(folded(own.name))
        and (own.varies or (len(fields[own.topic]) <= 2 and not any(other.varies for other in fields[own.topic])))
    ]
    inputs = [own for own in usable if _is_input(own, True)]
    rest = [own for own in usable if own not in inputs and own.interval]
    states = next(
        found for word in MOTION if (found := [own for own in rest if re.search(word, str(own.topic))]) or not word
    )
    commands = [own for own in inputs if re.search("cmd|command|actuator_controls", own.label)]
    return states[:MOST_STATES], sorted(commands or inputs, key=lambda own: not own.varies)[:MOST_INPUTS]


def _are_even(steps: np.ndarray, period: float) -> bool:
    return bool(np.mean(np.abs(steps - period) < period / 4) > 0.8)


def _timing(clock: Found | None, counted: bool, sparse: bool, steps: np.ndarray) -> dict[str, Any]:
    if clock is None or not (steps > 0).any():
        return {}
    period = float(np.median(steps[steps > 0]))
    if _are_even(steps, period) and not sparse:
        return {"period": float(f"{period:.4g}")}
    return (
        {}
        if counted or (np.mean(steps > 0) < 0.9 and not sparse)
        else {"period": float(f"{period:.2g}"), "resample": True}
    )


def _are_days(times: np.ndarray) -> bool:
    """A spreadsheet's dates step by whole seconds, which as a share of a day have no short decimal form."""
    if len(times) < 2 or not SERIAL_DATES[0] < times.min() <= times.max() < SERIAL_DATES[1]:
        return False
    step = float(np.median(np.diff(times)))
    return (
        step * DAY > 0.5
        and abs(step * DAY - round(step * DAY)) < 0.01
        and abs(step - float(f"{step:.2g}")) > 1e-4 * step
    )


def _of_columns(
    names: dict[str, Found], states: int, roles: dict[str, Found], stamps: Any, header: list[str]
) -> dict[str, Any]:
    """`stamps` reads the times of the log under these columns. A signal whose name is repeated goes by its number."""
    columns = {
        name: own.name if own.name and (header.count(own.name) == 1 or name == "t") else own.number
        for name, own in (names | roles).items()
        if not re.fullmatch(r"[xu]\.\d+", own.name) or name != _identifier(own, [])
    }
    columns = {name: column for name, column in columns.items() if name != column}
    clock, times = roles.get("t"), np.array(stamps(columns) if "t" in roles else [])
    steps = np.diff(times)
    steps = steps * DAY if clock and not clock.dated and _are_days(times) else steps
    filled = min(len(own.values) / max(own.rows, 1) for own in names.values())
    slowest = min(len(own.values) / max(own.rows, 1) for own in list(names.values())[:states])
    stream = _timing(clock, "k" in roles, filled < 0.7, steps / max(slowest, 0.01) if slowest < 0.7 else steps)
    return {"stream": stream, "log": {"columns": columns}}


def _of_topics(names: dict[str, Found], states: int, nodes: bool, readings: int = 1) -> dict[str, Any]:
    """A step has that many `readings` of the slowest state."""
    fields = {
        name: {"node" if nodes else "topic": own.topic} | ({"field": own.name} if own.name else {})
        for name, own in names.items()
    }
    slowest = max(list(names)[:states], key=lambda name: names[name].interval or 0)
    period, steps = readings * (names[slowest].interval or 1.0), np.diff(names[slowest].times)
    short = float(f"{period:.2g}")
    stream: dict[str, Any] = {
        "period": short if abs(short / period - 1) < 0.01 else float(f"{period:.3g}"),
        "resample": True,
    }
    if len(steps) > 2 and _are_even(steps, period):
        stream["align"] = slowest
    return {"stream": stream | {"fields": fields}}


def _listing(signals: list[Found], names: dict[str, Found], states: int) -> list[str]:
    roles = {id(own): f"{'state' if at < states else 'input'} {name}" for at, (name, own) in enumerate(names.items())}
    shown = [own for own in signals if id(own) in roles or (own.varies and not CHATTER.search(own.label))]
    lines = []
    for own in sorted(shown, key=lambda own: id(own) not in roles)[:60]:
        rate = (
            f"{1 / own.interval:.3g} Hz"
            if own.interval
            else "once"
            if own.topic
            else f"{len(own.values) / max(own.rows, 1):.0%} of rows"
        )
        span = f"{min(own.values):.4g} to {max(own.values):.4g}" if own.values else "no numbers"
        lines.append(f"  {own.label:44} {rate:>13}  {span:24} {roles.get(id(own), '')}".rstrip())
    if len(shown) > 60:
        lines.append(f"  and {len(shown) - 60} more")
    if any(max(own.rows, len(own.values)) >= ROWS for own in shown):
        lines.append(f"  That is from the start of the log alone: {ROWS:,} rows at most.")
    if still := [own.label for own in signals if own.values and not (own in shown or CHATTER.search(own.label))]:
        lines.append(f"  Left out, as they never changed: {', '.join(still[:12])}" + ", ..." * (len(still) > 12))
    return lines


def _toml(name: str, table: dict[str, Any], notes: dict[str, str]) -> str:
    plain = {key: value for key, value in table.items() if not isinstance(value, dict)}
    lines = [
        tomlkit.dumps({key: value}).rstrip() + f"  # {notes.get(key)}" * (key in notes) for key, value in plain.items()
    ]
    text = "\n".join([f"\n[{name}]", *lines, ""]) if lines else ""
    for key, inner in table.items():
        if key not in plain and inner:
            text += f"\n[{name}.{key}]\n" + tomlkit.dumps(
                {own: inline(value) if isinstance(value, dict) else value for own, value in inner.items()}
            )
    return text


def _guard_sections(where: str, names: dict[str, Found], plant: dict[str, Any], resampled: bool) -> str:
    """With the ranges that were seen standing in for the limits."""
    if not plant["inputs"]:
        raise LogError(f"{where}: a guard needs an input to choose, and none was found; name it with --inputs")
    limited = [name for name in plant["states"] if name not in plant.get("angles", ())] or plant["states"]
    lo, hi = ({name: float(f"{end(own.values or [0]):.3g}") for name, own in names.items()} for end in (min, max))
    inputs = {"lo": [lo[name] for name in plant["inputs"]], "hi": [hi[name] for name in plant["inputs"]]}
    region = {key: inline({name: own[name] for name in limited}) for key, own in (("lo", lo), ("hi", hi))}
    return (
        f"\n[forecast.inputs]\n# SET THESE: the least and the most that the guard may command\n{tomlkit.dumps(inputs)}"
        "\n[[region]]  # SET THESE: where the plant must stay. Take out the states that have no limit\n"
        + tomlkit.dumps({"name": "limits", "keep": "in"} | region)
        + "\n[guard]\nlasting = true\n"
        + "commands = true  # `run` answers each wish with a command\n" * (not resampled)
    )


def _around_loops(
    where: str, loops: list[Loop], states: list[Found], inputs: list[Found]
) -> tuple[list[Found], list[Found]]:
    """Return the measurements and the setpoints, unless the user has named them."""
    states = states or [found.measurement for found in loops if found.setpoint]
    inputs = inputs or [found.setpoint for found in loops if found.setpoint and found.measurement in states]
    if not (states and inputs):
        raise LogError(
            f"{where}: no loop with a measurement and a setpoint was found, such as TIC101.PV and TIC101.SP; name the "
            "measurements with --states, and the setpoints with --inputs"
        )
    return states, inputs


def _warning_section(names: dict[str, Found], states: list[str]) -> str:
    hi = inline({name: float(f"{max(names[name].values or [0]):.3g}") for name in states})
    region = tomlkit.dumps({"name": "limit", "keep": "in", "hi": hi})
    return f"\n[[region]]  # SET THIS: the limits to warn of, as hi, lo or both\n{region}"


def draft(
    where: str,
    signals: list[Found],
    wanted: tuple[list[str], list[str]],
    given: dict[str, Any],
    stamps: Any,
    guard: bool = False,
    loop: bool = False,
) -> Draft:
    """`wanted` may name the states and the inputs. `given` holds sections that are known, and the plant's name.

    A draft for the `loop` takes the setpoints of control loops for the inputs, and holds them.
    """
    states, inputs = (_chosen(where, own, signals) for own in wanted)
    loops = loops_in(signals)
    if loop:
        states, inputs = _around_loops(where, loops, states, inputs)
    outputs = [found.output for found in loops if found.output and found.output not in states and not inputs]
    setpoints = [found.setpoint for found in loops]
    scans = [] if states or inputs else robots.scans_in(signals)
    if robot := robots.robot_of(where, signals) if guard and scans else None:
        states, inputs = [*robot.states.values()], [*robot.inputs.values()]
    free = [own for own in signals if own not in [*states, *inputs, *outputs, *setpoints]]
    on_topics = any(own.topic for own in signals)
    roles, rest = ({}, []) if on_topics else _roles(free)
    if on_topics:
        guessed = _guess_topics(free)
        states, inputs = states or guessed[0], inputs or outputs + guessed[1]
    else:
        inputs = inputs or outputs + _guess_columns(rest if not states else [*rest, *states[:1]])
        inputs = [own for own in inputs if own not in states]
        states = states or [own for own in rest if own not in inputs]
    if not states:
        seen = ", ".join(own.label for own in signals[:20]) or "no numbers at all"
        raise LogError(f"{where}: nothing looks like a state; name them with --states. It has {seen}")
    if len(states) > limits.STATES or len(inputs) > limits.INPUTS:
        raise LogError(
            f"{where}: there are over {limits.STATES} signals; name the ones that matter with --states and --inputs"
        )
    names = robot.states | robot.inputs if robot else _named(states + inputs)
    plant = {
        "name": "plant" if robot else given["name"],
        "states": list(names)[: len(states)],
        "inputs": list(names)[len(states) :],
    }
    if angles := [name for name in plant["states"] if names[name].topic and names[name].name.endswith(("yaw", "roll"))]:
        plant["angles"] = angles
    wiring = {key: given.get(key, own) for key, own in WIRING.items()}
    if loop:  # The boxes are all that there is to the sets.
        wiring["sink"] = [wiring["sink"][0] | {"sets": False}]
    if robot:
        sections = _of_topics(names, len(states), False, robot.readings)
        for name in robot.inputs if robot.times_out else ():
            sections["stream"]["fields"][name] |= {"timeout": robots.TIMEOUT, "rest": 0.0}
        clock = {"use_sim_time": True} if any(own.topic == "/clock" for own in signals) else {}
        wiring = {"source": [wiring["source"][0] | clock], "sink": [wiring["sink"][0] | {"sets": False}]}
    elif on_topics:
        sections = _of_topics(names, len(states), "opcua" in wiring["source"][0])
    else:
        header = [own.name for own in signals]
        sections = _of_columns(names, len(states), roles, lambda columns: stamps(plant, columns), header)
    unused = [own.label for own in signals if own not in [*states, *inputs, *roles.values()] and not on_topics]
    notes = {
        "horizon": "steps",
        "rate": "the setpoints are held at their present values",
        "period": "between steps, in the unit of the time",
        "align": "steps follow the readings of this state, which come once a period",
        "resample": "the signals come at uneven times, or at rates of their own",
    }
    sections = {
        "plant": plant,
        "forecast": {} if guard else {"horizon": LOOP_HORIZON, "rate": [0] * len(inputs)} if loop else {"horizon": 5},
        "body": {"pose": pose} if not robot and (pose := robots.pose_among(names)) else {},
        "stream": sections["stream"],
        "log": given["log"] | sections.get("log", {}),
    }
    text = (
        "# A draft. Which signals are states and which are inputs is a guess from their names: check it.\n"
        "# There is no [model], so `streamreach calibrate` chooses one.\n"
        + (f"# Left out: {', '.join(map(repr, unused))}\n" if unused else "")
        + "".join(_toml(name, table, notes) for name, table in sections.items())
        + (robot.sections() if robot else "")
        + (_guard_sections(where, names, plant, "resample" in sections["stream"]) if guard and not robot else "")
        + (_warning_section(names, plant["states"]) if loop else "")
        + f"\n{tomlkit.dumps(wiring)}"
    )
    listing = _listing(signals, names, len(states))
    if "resample" in sections["stream"]:
        why = "The signals come in messages of their own" if on_topics else "The times are uneven"
        listing.append(f"  {why}, so they are resampled every {sections['stream']['period']}.")
    listing += [f"  This is a control loop: {found}." for found in loops if found.measurement in states]
    if any(setpoints) and not (loop or guard):
        listing.append("  For an early warning of where the loop is heading with its setpoint held, add --loop.")
    if scans:
        listing.append(
            f"  This is a robot that scans on {', '.join(scans)}." + " Add --guard to guard it." * (not guard)
        )
    listing += [f"  {choice}." for choice in robot.choices] if robot else []
    return Draft(text, listing)
