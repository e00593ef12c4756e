"""Recognise a wheeled ROS robot among the signals that were found, and draft its guard."""

import math
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import tomlkit

from streamreach.errors import LogError
from streamreach.formats.configs.loading import inline
from streamreach.formats.logs.survey import Found
from streamreach.monitor.sections import USUAL_SPEEDS

POSE = {"east": "pose.pose.position.x", "north": "pose.pose.position.y", "heading": "pose.pose.orientation.yaw"}
MOTION = {"speed": "linear.x", "sideways": "linear.y", "turn": "angular.z"}
SHORTEST = 0.05  # seconds in a step, as a stop of many short steps takes long to prove
TIMEOUT = 0.5  # seconds after which a driver that has a time-out mostly stops without a command
# Where the common bases listen, behind any multiplexer or smoother. The likeliest comes first.
BASES = (
    r"platform/cmd_vel",
    r"(controller|_cont)/cmd_vel",
    r"commands/velocity$",
    r"cmd_vel_(out|base|mux)$",
    r"cmd_vel$",
    "",
)


class Robot(NamedTuple):
    states: dict[str, Found]
    inputs: dict[str, Found]
    scans: list[str]
    choices: list[str]  # Sentences on the topics that were passed over.

    @property
    def times_out(self) -> bool:
        """Return whether the base was seen to stop by itself whenever its commands paused. Not every base does."""
        speed, command = self.states.get("speed"), self.inputs["speed_cmd"]
        if speed is None:
            return False
        pauses = [
            abs(np.interp(end, speed.times, speed.values)) < abs(value) / 10
            for (start, end), value in zip(pairwise(command.times), command.values, strict=False)
            if end - start > 4 * TIMEOUT and value and speed.times[0] < end < speed.times[-1]
        ]
        return bool(pauses) and all(pauses)

    @property
    def readings(self) -> int:
        """Return the number of readings of the odometry in a step."""
        return math.ceil(SHORTEST / (self.states["east"].interval or SHORTEST) - 0.25) or 1

    def sections(self) -> str:
        """Return the draft's sections. The commands that were seen stand in for their limits.

        Reversing is allowed only if it was seen, as the robot may be unable to see backwards.
        """
        most = [float(f"{max(map(abs, signal.values)):.2g}") or 0.5 for signal in self.inputs.values()]
        least = [
            0.0 if name == "speed_cmd" and min(signal.values) >= 0 else -limit
            for (name, signal), limit in zip(self.inputs.items(), most, strict=True)
        ]
        axes = {
            key: inline({"speed": name, "command": f"{name}_cmd"})
            for key, name in USUAL_SPEEDS.items()
            if name in self.states and "speed" in self.states
        }
        return (
            "".join(f"\n# CHECK: {choice}" for choice in self.choices)
            + "\n" * bool(self.choices)
            + "\n[forecast.inputs]\n# SET THESE: the least and the most that the guard may command\n"
            + tomlkit.dumps({"lo": least, "hi": most})
            + "\n[body]\n"
            + tomlkit.dumps({"pose": list(POSE), "scans": self.scans})
            + "radius = 0.5  # SET THIS, a few centimetres too large; or give footprint = [[forward, left], ...]\n"
            + "\n[body.stop]  # `calibrate` measures it. Or add reaction (s) and deceleration (per s^2) to each axis\n"
            * bool(axes)
            + tomlkit.dumps(axes)
            + "\n[guard]\nlasting = true\ncommands = true\n"
            + tomlkit.dumps({"wish": f"{self.inputs['speed_cmd'].topic}_wish"}).rstrip()
            + "  # let your controller publish here\n"
            + "shadow = false  # true: command nothing, and only report what the guard would do\n"
        )


def pose_among(names: dict[str, Found]) -> list[str] | None:
    """Return the names of an odometry's pose, if all of it is there."""
    found = [[name for name, stated in names.items() if stated.name == field] for field in POSE.values()]
    return [match[0] for match in found] if all(len(match) == 1 for match in found) else None


def _topics(signals: list[Found], *fields: str) -> list[str]:
    """Return the topics that have all these fields, the shortest name first."""
    having = [{signal.topic or "" for signal in signals if signal.name == field} for field in fields]
    return sorted(set.intersection(*having) - {""}, key=lambda topic: (len(topic), topic))


def _is_copy(topic: str, other: str, frames: dict[str | None, str]) -> bool:
    """Return whether a scan only repeats another, as /stable_scan does /scan.

    A filtered scan stands for its raw one.
    """
    if "filtered" in topic + other and ("filtered" in topic) != ("filtered" in other):
        return "filtered" in other and topic.rpartition("/")[2] in other and frames[topic] == frames[other]
    return (
        topic != other
        and frames[topic] == frames[other]
        and other.rpartition("/")[2] in topic
        and len(other) < len(topic)
    )


def _all_scans(signals: list[Found]) -> list[str]:
    return _topics(signals, "angle_increment", "range_min") if _topics(signals, *POSE.values()) else []


def scans_in(signals: list[Found]) -> list[str]:
    """Return the scanners of a robot that has odometry, each once."""
    scans, frames = _all_scans(signals), {found.topic: found.frame for found in signals}
    return [topic for topic in scans if not any(_is_copy(topic, other, frames) for other in scans)]


def _odometries(signals: list[Found]) -> list[str]:
    """Return the topics that have a pose, the best first: those with speeds that move, in the frame of an odometry."""
    found = {(signal.topic, signal.name): signal for signal in signals}

    def faults(topic: str) -> tuple[bool, bool, bool]:
        speeds = [found.get((topic, f"twist.twist.{field}")) for field in MOTION.values()]
        frame = found[topic, POSE["east"]].frame
        return not all(speeds), not any(speed and any(speed.values) for speed in speeds), "odom" not in frame + topic

    return sorted(_topics(signals, *POSE.values()), key=faults)


def robot_of(where: str, signals: list[Found]) -> Robot:
    """Describe the robot behind some signals, in which `scans_in` must have found a scanner."""
    found, (odometry, *other_poses) = {(signal.topic, signal.name): signal for signal in signals}, _odometries(signals)
    twists = [
        (topic, prefix)
        for prefix in ("", "twist.")
        for topic in _topics(signals, *(prefix + field for field in MOTION.values()))
        if re.search("cmd|command", topic)
    ]
    if not twists:
        raise LogError(f"{where}: the robot's commands, such as /cmd_vel, were not heard; drive it meanwhile")
    twists.sort(
        key=lambda twist: (next(at for at, base in enumerate(BASES) if re.search(base, twist[0])), len(twist[0]))
    )
    (topic, prefix), scans = twists[0], scans_in(signals)
    passed_over = {
        f"The guard must be last before the base, and will command {topic}. Other commands": [t for t, _ in twists[1:]],
        f"The odometry is taken from {odometry}. Other poses": other_poses,
        "These scans are left out, as they seem to repeat another": sorted({*_all_scans(signals)} - {*scans}),
    }
    moves = [name for name, field in MOTION.items() if name != "sideways" or any(found[topic, prefix + field].values)]
    fields = POSE | {name: f"twist.twist.{MOTION[name]}" for name in moves}
    return Robot(
        {name: found[odometry, field] for name, field in fields.items() if (odometry, field) in found},
        {f"{name}_cmd": found[topic, prefix + MOTION[name]] for name in moves},
        scans,
        [f"{text}: {', '.join(topics)}" for text, topics in passed_over.items() if topics],
    )
