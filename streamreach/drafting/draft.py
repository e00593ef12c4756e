"""Draft a first config from the signals of a log or a live stream."""

import math
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import tomlkit

from streamreach import limits
from streamreach.drafting import robots, roles, text, timing
from streamreach.drafting.loops import loops_in
from streamreach.drafting.names import chosen, identifier, named
from streamreach.drafting.ranges import ranges_of
from streamreach.errors import LogError
from streamreach.formats.logs.survey import Found, Survey
from streamreach.monitor.sample import Sample

LOOP_HORIZON = 100
WIRING = {"source": [{"zmq": "tcp://127.0.0.1:5555"}], "sink": [{"zmq": "tcp://127.0.0.1:5556"}]}
Sections = dict[str, Any]


@dataclass(frozen=True)
class Request:
    """What the user asked `init` for."""

    where: str  # The log or the source, for messages.
    name: str
    states: list[str]  # These two are empty if they are to be guessed.
    inputs: list[str]
    guard: bool = False
    loop: bool = False  # An early warning, which takes the setpoints of control loops for the inputs and holds them.
    log: Sections = field(default_factory=dict)
    wiring: Sections = field(default_factory=dict)
    read: Callable[[Sections], Iterable[Sample]] | None = None  # It reads the whole log under a config.


class Draft(NamedTuple):
    text: str
    listing: list[str]  # The signals that were found, and the weak guesses, in words.


class _Drafter:
    def __init__(self, request: Request, survey: Survey, left_out: Collection[Found] = ()) -> None:
        self._left_out = left_out
        self._request, self._survey, self._signals = request, survey, survey.signals
        self._on_topics, self._loops = any(found.topic for found in survey.signals), loops_in(survey.signals)
        self._doubts, self._books = list(survey.doubts), dict[str, Found]()
        states, inputs = (chosen(request.where, wanted, survey.signals) for wanted in (request.states, request.inputs))
        if request.loop:
            states, inputs = self._around_loops(states, inputs)
        self._scans = [] if states or inputs else robots.scans_in(survey.signals)
        self._robot = robots.robot_of(request.where, survey.signals) if request.guard and self._scans else None
        if self._robot:
            self._names, self._states = self._robot.states | self._robot.inputs, len(self._robot.states)
        else:
            states, inputs = self._guessed(states, inputs)
            self._names, self._states = named(states + inputs), len(states)

    def _around_loops(self, states: list[Found], inputs: list[Found]) -> tuple[list[Found], list[Found]]:
        """Return the measurements and the setpoints, unless the user has named them."""
        states = states or [loop.measurement for loop in self._loops if loop.setpoint]
        inputs = inputs or [loop.setpoint for loop in self._loops if loop.setpoint and loop.measurement in states]
        if not (states and inputs):
            raise LogError(
                f"{self._request.where}: no loop with a measurement and a setpoint was found, such as TIC101.PV and "
                "TIC101.SP; name the measurements with --states, and the setpoints with --inputs"
            )
        return states, inputs

    def _guessed(self, states: list[Found], inputs: list[Found]) -> tuple[list[Found], list[Found]]:
        """Guess whichever of the states and the inputs are not given."""
        loops = [loop for loop in self._loops if not states or loop.measurement in states or len(self._loops) < 3]
        outputs = [loop.output for loop in loops if loop.output and loop.output not in states and not inputs]
        sure = {*states, *inputs, *outputs}
        free = [found for found in self._signals if found not in {*sure, *(loop.setpoint for loop in self._loops)}]
        free = [found for found in free if found not in self._left_out]
        if self._on_topics:
            likely_states, likely_inputs = roles.on_topics(free)
            states, inputs = states or likely_states, inputs or outputs + likely_inputs
        else:
            self._books, rest, doubts = (roles.columns_of if self._survey.clock is None else roles.tags_of)(free)
            inputs = inputs or outputs + roles.inputs_among([*rest, *states[:1]])
            inputs = [found for found in inputs if found not in states]
            states = states or [found for found in rest if found not in inputs]
            self._doubts += doubts
        where, seen = self._request.where, ", ".join(found.label for found in self._signals[:20]) or "no numbers at all"
        if not states:
            raise LogError(f"{where}: nothing looks like a state; name them with --states. It has {seen}")
        if len(states) > limits.STATES or len(inputs) > limits.INPUTS:
            raise LogError(
                f"{where}: there are over {limits.STATES} signals; name the ones that matter with --states and "
                f"--inputs. The first are {seen}"
            )
        if self._request.guard and not inputs:
            raise LogError(f"{where}: a guard needs an input to choose, and none was found; name it with --inputs")
        self._doubts += roles.doubts_about(
            *([found for found in kind if found not in sure] for kind in (states, inputs))
        )
        return states, inputs

    def _plant(self) -> Sections:
        names = list(self._names)
        plant = {
            "name": "plant" if self._robot else self._request.name,
            "states": names[: self._states],
            "inputs": names[self._states :],
        }
        angles = [
            name
            for name in plant["states"]
            if self._names[name].topic and self._names[name].name.endswith(("yaw", "roll"))
        ]
        return plant | ({"angles": angles} if angles else {})

    def _wiring(self) -> Sections:
        (source,), (sink,) = ((WIRING | self._request.wiring)[key] for key in WIRING)
        if self._robot and any(found.topic == "/clock" for found in self._signals):
            source = source | {"use_sim_time": True}
        only_boxes = self._robot or self._request.loop
        return {"source": [source], "sink": [sink | {"sets": False} if only_boxes else sink]}

    def _stream(self) -> Sections:
        robot, clock = self._robot, self._books.get("t")
        if self._on_topics:
            nodes = "opcua" in self._wiring()["source"][0]
            stream, doubts = timing.of_topics(self._names, self._states, nodes, robot.readings if robot else 1)
            for name in robot.inputs if robot and robot.times_out else ():
                stream["fields"][name] |= {"timeout": robots.TIMEOUT, "rest": 0.0}
        else:
            times = {name: timing.times_of(found, clock) for name, found in self._names.items()}
            stream, doubts = timing.of_table(times, self._states, "k" in self._books, self._survey.clock is None)
        self._doubts += doubts
        return stream

    def _log(self) -> Sections:
        """Return the section [log]. A column whose heading is repeated goes by its number."""
        headings = [found.name for found in self._signals]
        columns = {
            name: found.name if found.name and (headings.count(found.name) == 1 or name == "t") else found.number
            for name, found in (self._names | self._books).items()
            if not (self._on_topics or (re.fullmatch(r"[xu]\.\d+", found.name) and name == identifier(found, [])))
        }
        columns |= {"t": self._survey.clock} if self._survey.clock else {}
        renamed = {name: column for name, column in columns.items() if name != column}
        return self._request.log | self._survey.options | {"columns": renamed}

    def _limits(self, sections: Sections) -> tuple[text.Limits, bool]:
        """Return each signal's range, and whether that is from the whole log. This also notes sentinels under [log]."""
        request, names = self._request, self._names
        seen = {name: (min(found.values or [0]), max(found.values or [0])) for name, found in names.items()}
        if not request.read or self._robot or (self._on_topics and not (request.guard or request.loop)):
            return seen, False
        try:
            found = ranges_of(request.read({key: sections[key] for key in ("plant", "stream", "log")}), list(names))
        except LogError as error:
            self._doubts.append(f"this draft cannot read the whole log: {error}")
            return seen, False
        if found.missing and not self._on_topics:
            sections["log"] = {"missing": found.missing} | sections["log"]
            self._doubts += found.doubts
        whole = {name: (lo, hi) for name, lo, hi in zip(names, found.lo, found.hi, strict=True) if math.isfinite(lo)}
        return seen | whole, True

    def _remarks(self, stream: Sections) -> list[str]:
        request, states, remarks = self._request, list(self._names.values())[: self._states], []
        if "resample" in stream:
            why = (
                "The signals come in messages of their own"
                if self._on_topics
                else "The signals' times are uneven or differ"
            )
            remarks.append(f"{why}, so they are resampled every {stream['period']}")
        remarks += [f"This is a control loop: {loop}" for loop in self._loops if loop.measurement in states]
        if any(loop.setpoint for loop in self._loops) and not (request.loop or request.guard):
            remarks.append("For an early warning of where the loop is heading with its setpoint held, add --loop")
        if self._scans:
            remarks.append(
                f"This is a robot that scans on {', '.join(self._scans)}"
                + ". Add --guard to guard it" * (not request.guard)
            )
        remarks += self._robot.choices if self._robot else []
        return [f"  {remark}." for remark in [*remarks, *(f"Weak guess: {doubt}" for doubt in self._doubts)]]

    def draft(self) -> Draft:
        request, robot, plant = self._request, self._robot, self._plant()
        held = {"horizon": LOOP_HORIZON, "rate": [0] * len(plant["inputs"])}
        pose = None if robot else robots.pose_among(self._names)
        sections = {
            "plant": plant,
            "forecast": {} if request.guard else held if request.loop else {"horizon": 5},
            "body": {"pose": pose} if pose else {},
            "stream": self._stream(),
            "log": self._log(),
        }
        ranges, is_whole = self._limits(sections)
        states = plant["states"] if is_whole and not (request.states or request.loop or self._left_out) else []
        constant = [self._names[name] for name in states if ranges[name][0] == ranges[name][1]]
        if 0 < len(constant) < len(states):
            return _Drafter(request, self._survey, constant).draft()
        used = {*self._names.values(), *self._books.values()}
        unused = [repr(found.label) for found in self._signals if found not in used and not self._on_topics]
        parts = [
            "# From `streamreach init`. Which signals are states and which are inputs is a guess: check it.\n"
            "# While there is no [model], `streamreach calibrate` chooses one.\n",
            f"# Left out: {', '.join(unused[: text.LISTED])}{', ...' * (len(unused) > text.LISTED)}\n" * bool(unused),
            *(f"# CHECK: {' '.join(doubt.split())}\n" for doubt in self._doubts),
            *(text.table(name, entries) for name, entries in sections.items()),
            robot.sections() if robot else "",
            text.guard_sections(plant, ranges, "resample" in sections["stream"]) if request.guard and not robot else "",
            text.warning_section(plant["states"], ranges) if request.loop else "",
            f"\n{tomlkit.dumps(self._wiring())}",
        ]
        listing = text.listing(self._signals, self._names, self._states, ranges, is_whole)
        return Draft("".join(parts), listing + self._remarks(sections["stream"]))


def draft(request: Request, survey: Survey) -> Draft:
    return _Drafter(request, survey).draft()
