"""A relay's side in ROS 2: Twists to the base, TF in, and what the guard does as diagnostics and markers."""

import asyncio
import math
import time
from typing import Any

import numpy as np

from streamreach.errors import ConfigError
from streamreach.formats.configs.endpoints import Source
from streamreach.formats.signals.commands import Commands
from streamreach.formats.signals.frames import tf_topics
from streamreach.guard.verify.footprints import Footprint
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats
from streamreach.transports.base import Commander, Report
from streamreach.transports.ros import (
    DEPTH,
    DurabilityPolicy,
    QoSProfile,
    is_simulated,
    message_type,
    node_named,
    ros_name,
)

TWIST = [[part, axis] for part in ("linear", "angular") for axis in "xyz"]
REPEAT = 0.5  # seconds after which the same diagnosis is sent again
MARKER_SECONDS = 0.1  # between two drawings
COLORS = {"ok": (0.25, 0.8, 0.6), "warn": (0.95, 0.6, 0.1), "error": (1.0, 0.3, 0.3)}


def _fill(message: Any, values: dict[str, Any]) -> Any:
    for name, value in values.items():
        _fill(getattr(message, name), value) if isinstance(value, dict) else setattr(message, name, value)
    return message


class RosCommander(Commander):
    def __init__(self, source: Source, settings: Settings, commands: Commands, sending: bool) -> None:
        super().__init__(source.address)
        self._source, self._name, self._commands, self._sending = source, settings.plant.name, commands, sending
        self._stamped = all(steps[:1] == ["twist"] for steps in commands.paths)
        if sending and not all(steps[self._stamped :] in TWIST for steps in commands.paths):
            raise ConfigError(
                "on ROS 2 a command leaves as a Twist or a TwistStamped, so each input's field must be like "
                "linear.x, or each like twist.linear.x"
            )
        self._twist = message_type("geometry_msgs/msg/Twist" + "Stamped" * self._stamped)
        self._array, self._status, self._pair = (
            message_type(f"diagnostic_msgs/msg/{name}") for name in ("DiagnosticArray", "DiagnosticStatus", "KeyValue")
        )
        self._markers, self._marker = (
            message_type(f"visualization_msgs/msg/{kind}") for kind in ("MarkerArray", "Marker")
        )
        self._point, body = message_type("geometry_msgs/msg/Point"), settings.body
        self._corners = Footprint.of(body.footprint, body.radius).corners() if body and body.scans else None
        self._tf = tf_topics(body.scans) if body and body.scans else []
        self._node: Any = None
        self._frame, self._rivals = "", False  # the body's; whether another node publishes commands
        self._told, self._drawn = ("", 0.0), 0.0

    def now(self) -> float:
        simulated = self._source.use_sim_time or (self._node and is_simulated(self._node))
        return self.stamp() if simulated else super().now()

    def stamp(self) -> float:
        return self._node.get_clock().now().nanoseconds / 1e9 if self._node else 0.0

    async def run(self) -> None:
        topic, unheard = self._commands.topic, self._tf.copy()
        with node_named(str(self._source.ros2)) as node:
            if self._tf and node.get_namespace() != "/":
                unheard = list(dict.fromkeys([*unheard, *tf_topics([f"{node.get_namespace()}/scan"])]))
            try:
                self._base = node.create_publisher(self._twist, topic, 1) if self._sending else None
            except Exception as error:  # rclpy has no base class for its errors
                raise ConfigError(f"cannot publish commands on {topic!r}: {error}") from None
            self._diagnostics = node.create_publisher(self._array, "/diagnostics", 10)
            self._drawings = node.create_publisher(self._markers, ros_name(f"streamreach/{self._name}/footprint"), 1)
            self._node = node
            self._connected()
            try:
                while True:
                    unheard = [topic for topic in unheard if not self._listen(node, topic)]
                    self._rivals = self._base is not None and node.count_publishers(self._base.topic_name) > 1
                    await asyncio.sleep(0.2)
            finally:
                self._node = None

    def _listen(self, node: Any, topic: str) -> bool:
        """Subscribe to a topic of TF, once it has a publisher."""
        publishers = node.get_publishers_info_by_topic(topic)
        if publishers:
            kept = DurabilityPolicy.TRANSIENT_LOCAL if topic.endswith("tf_static") else DurabilityPolicy.VOLATILE
            profile = QoSProfile(depth=DEPTH, durability=kept)
            node.create_subscription(
                message_type(publishers[0].topic_type), topic, lambda message: self.frames.add(message, topic), profile
            )
        return bool(publishers)

    def command(self, u: Floats) -> bool:
        if self._node is None or self._base is None:
            return False
        message = _fill(self._twist(), self._commands.written(u))
        if self._stamped:
            message.header.stamp, message.header.frame_id = self._node.get_clock().now().to_msg(), self._frame
        self._base.publish(message)
        return bool(self._base.get_subscription_count())

    def tell(self, report: Report, frame: str) -> None:
        if self._node is None:
            return
        self._frame, now, topic = frame, time.monotonic(), self._commands.topic
        if self._rivals:
            report = report._replace(level="error", text=f"{report.text}; another node also publishes on {topic}")
        elif self._base and not self._base.get_subscription_count():
            report = report._replace(level="error", text=f"{report.text}; nothing subscribes to {topic}")
        if report.text != self._told[0] or now > self._told[1] + REPEAT:
            self._told = report.text, now
            self._diagnose(report)
        if self._corners is not None and now > self._drawn + MARKER_SECONDS and self._drawings.get_subscription_count():
            self._drawn = now
            self._draw(self._corners, report)

    def _diagnose(self, report: Report) -> None:
        level, command = getattr(self._status, report.level.upper()), report.command or {}
        status = self._status(level=level, name=f"streamreach: {self._name} guard", message=report.text)
        status.values = [self._pair(key=key, value=str(command[key])) for key in ("wish", "u") if key in command]
        status.values += [self._pair(key=key, value=str(value)) for key, value in command.get("risk", {}).items()]
        array = self._array(status=[status])
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._diagnostics.publish(array)

    def _draw(self, corners: Floats, report: Report) -> None:
        """Draw the footprint now and along the way to the stop, in the body's frame. It vanishes once stale."""
        marker = self._marker(ns=self._name, type=self._marker.LINE_LIST, frame_locked=True)
        ends = np.roll((corners @ [1, 1j]).repeat(2), -1)  # of each side
        for forward, left, turn in [(0, 0, 0), *(report.command or {}).get("path", ())]:
            placed = complex(forward, left) + ends * complex(math.cos(turn), math.sin(turn))
            marker.points.extend(self._point(x=corner.real, y=corner.imag) for corner in placed.tolist())
        marker.color.r, marker.color.g, marker.color.b = COLORS[report.level]
        marker.color.a, marker.scale.x, marker.pose.orientation.w = 0.8, 0.01, 1.0
        marker.header.frame_id, marker.lifetime.nanosec = self._frame, int(REPEAT * 1e9)
        self._drawings.publish(self._markers(markers=[marker]))
