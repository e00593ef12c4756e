"""Recognise a wheeled ROS robot among the signals that were found, and draft its guard."""

import math
from typing import NamedTuple

import tomlkit

from streamreach.errors import LogError
from streamreach.formats.logs.survey import Found

POSE = {"east": "pose.pose.position.x", "north": "pose.pose.position.y", "heading": "pose.pose.orientation.yaw"}
MOTION = {"speed": "linear.x", "sideways": "linear.y", "turn": "angular.z"}
SHORTEST = 0.05  # seconds in a step, as a stop of many short steps takes long to prove
TIMEOUT = 0.5  # seconds after which most drivers stop without a command


class Robot(NamedTuple):
    states: dict[str, Found]
    inputs: dict[str, Found]
    scans: list[str]

    @property
    def readings(self) -> int:
        """Of the odometry in a step."""
        return math.ceil(SHORTEST / (self.states["east"].interval or SHORTEST) - 0.25) or 1

    def sections(self) -> str:
        """With the commands that were seen standing in for their limits."""
        most = [float(f"{max(map(abs, own.values)):.2g}") or 0.5 for own in self.inputs.values()]
        return (
            "\n[forecast.inputs]\n# SET THESE: the least and the most that the guard may command\n"
            + tomlkit.dumps({"lo": [-own for own in most], "hi": most})
            + "\n[body]\n"
            + tomlkit.dumps({"pose": list(POSE), "scans": self.scans})
            + "radius = 0.5  # SET THIS, a few centimetres too large; or give footprint = [[forward, left], ...]\n"
            + "\n[guard]\nlasting = true\ncommands = true\n"
            + tomlkit.dumps({"wish": f"{self.inputs['speed_cmd'].topic}_wish"}).rstrip()
            + "  # let your controller publish here\n"
            + "shadow = false  # true: command nothing, and only report what the guard would do\n"
        )


def pose_among(names: dict[str, Found]) -> list[str] | None:
    """The names of an odometry's pose, if all of it is there."""
    found = [[name for name, own in names.items() if own.name == field] for field in POSE.values()]
    return [own[0] for own in found] if all(len(own) == 1 for own in found) else None


def _topics(signals: list[Found], *fields: str) -> list[str]:
    """Those that have all these fields, the shortest name first."""
    having = [{own.topic or "" for own in signals if own.name == field} for field in fields]
    return sorted(set.intersection(*having) - {""}, key=lambda topic: (len(topic), topic))


def scans_in(signals: list[Found]) -> list[str]:
    """The scanners of a robot that has odometry. A filtered scan stands for its raw one."""
    scans = _topics(signals, "angle_increment", "range_min") if _topics(signals, *POSE.values()) else []
    return [own for own in scans if f"{own}_filtered" not in scans]


def robot_of(where: str, signals: list[Found]) -> Robot:
    """For signals that have `scans_in` them."""
    found, odometry = {(own.topic, own.name): own for own in signals}, _topics(signals, *POSE.values())[0]
    twists = [
        (topic, prefix)
        for prefix in ("", "twist.")
        for topic in _topics(signals, *(prefix + field for field in MOTION.values()))
        if "cmd" in topic
    ]
    if not twists:
        raise LogError(f"{where}: the robot's commands, such as /cmd_vel, were not heard; drive it meanwhile")
    topic, prefix = min(twists, key=lambda own: (not own[0].endswith("cmd_vel"), len(own[0])))
    moves = [name for name, field in MOTION.items() if name != "sideways" or any(found[topic, prefix + field].values)]
    fields = POSE | {name: f"twist.twist.{MOTION[name]}" for name in moves}
    return Robot(
        {name: found[odometry, field] for name, field in fields.items() if (odometry, field) in found},
        {f"{name}_cmd": found[topic, prefix + MOTION[name]] for name in moves},
        scans_in(signals),
    )
