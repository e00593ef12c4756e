"""Write a ROS 2 bag of a simulated robot, with which the robot guide can be followed. It needs the extra "ros".

    python -m streamreach_simulators.bag FOLDER

The robot drives to and fro in a square room and stops after each move. At last it runs towards a wall.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag2
from rosbags.typesys import Stores, get_typestore

from streamreach.sets.rounding import Floats

from .base import PERIOD, Base

STORE = get_typestore(Stores.LATEST)
ANGLES = np.radians(np.arange(360))
MOVES = np.array([[0.8, 0], [0, 0], [-0.8, 0], [0, 0], [0, 1.2], [0, 0], [0, -1.2], [0, 0]] * 4 + [[0.8, 0]] * 4)
HOLD = 30  # Steps for which each move lasts.
END = 2.45  # Metres east at which the bag ends, just before the wall.


def made(kind: str, **given: Any) -> Any:
    """Return a ROS message, with zeros wherever nothing is given. Two underscores lead to a field within a field."""
    values, fields = {}, list[Any](STORE.fielddefs[kind][1])
    for name, (node, detail) in fields:
        inner = {key.partition("__")[2]: value for key, value in given.items() if key.startswith(f"{name}__")}
        if name in given:
            values[name] = given[name]
        elif node.name == "NAME":
            values[name] = made(detail, **inner)
        elif node.name == "BASE":
            values[name] = "" if detail[0] == "string" else 0
        else:
            values[name] = np.zeros(detail[1], detail[0][1][0])
    return STORE.types[kind](**values)


def room(x: Floats, size: float = 3.0) -> Floats:
    """Return the ranges from this pose to the walls of a square room, which lie at that distance from its middle."""
    directions = np.column_stack([np.cos(ANGLES + x[2]), np.sin(ANGLES + x[2])]) + 1e-12
    return np.asarray(((size * np.sign(directions) - x[:2]) / directions).min(axis=1))


def _messages(t: float, x: Floats, u: Floats, scanned: bool) -> dict[str, Any]:
    """Return the messages of one step, by their topics."""
    stamp = {"header__stamp__sec": int(t), "header__stamp__nanosec": round(t % 1 * 1e9)}
    rays = {"ranges": room(x).astype(np.float32), "angle_increment": ANGLES[1], "range_min": 0.1, "range_max": 10}
    scan = made("sensor_msgs/msg/LaserScan", header__frame_id="base_link", **stamp, **rays)
    odometry = made(
        "nav_msgs/msg/Odometry",
        **stamp,
        child_frame_id="base_link",
        pose__pose__position__x=x[0],
        pose__pose__position__y=x[1],
        pose__pose__orientation__z=np.sin(x[2] / 2),
        pose__pose__orientation__w=np.cos(x[2] / 2),
        twist__twist__linear__x=x[3],
        twist__twist__angular__z=x[4],
    )
    command = made("geometry_msgs/msg/Twist", linear__x=u[0], angular__z=u[1])
    return ({"/scan": scan} if scanned else {}) | {"/odom": odometry, "/cmd_vel": command}


def write_bag(path: Path) -> None:
    base, connections = Base(x=np.array([-1.0, 0, 0, 0, 0])), {}
    with rosbag2.Writer(path, version=9) as writer:
        for k, u in enumerate(np.repeat(MOVES, HOLD, axis=0)):
            t = 10 + k * PERIOD
            for topic, message in _messages(t, base.read(), u, scanned=k % 2 == 0).items():
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=STORE)
                writer.write(connections[topic], round(t * 1e9), STORE.serialize_cdr(message, message.__msgtype__))
            base.step(u)
            if base.x[0] > END:
                break


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    if Path(sys.argv[1]).exists():
        sys.exit(f"{sys.argv[1]} exists already; give another name")
    write_bag(Path(sys.argv[1]))
