"""Forecasts into ROS 2: the message itself, markers for RViz, a flag that is true only while safe, and diagnostics."""

import asyncio
import time
from typing import Any

import orjson

from streamreach.errors import ConfigError
from streamreach.formats.configs.endpoints import Sink
from streamreach.monitor.settings import Settings
from streamreach.transports.base import Outlet
from streamreach.transports.ros import message_type, node_named, ros_name

TYPES = {
    "forecasts": "std_msgs/msg/String",
    "status": "std_msgs/msg/String",
    "safe": "std_msgs/msg/Bool",
    "markers": "visualization_msgs/msg/MarkerArray",
}
MARKERS = 10  # most steps drawn
MARKER_SECONDS = 0.05  # between two drawings of one plant
MAX_AGE = 0.5  # seconds, by default, or three periods if that is longer


class _Plant:
    def __init__(self, node: Any, name: str, types: dict[str, Any]) -> None:
        # A depth of one, so that a slow reader gets the newest and not a backlog.
        depths = dict.fromkeys(types, 1) | {"forecasts": 10}
        self.publishers = {
            key: node.create_publisher(kind, ros_name(f"{name}/{key}"), depths[key]) for key, kind in types.items()
        }
        self.safe_until = self.flagged = self.drawn = 0.0
        self.flag, self.summary = False, "no forecast yet"


class RosSink(Outlet):
    def __init__(self, sink: Sink, kinds: list[Settings]) -> None:
        super().__init__(sink.address)
        self._sink, self._plants = sink, dict[str, _Plant]()
        self._node: Any = None
        self._diagnostics: Any = None
        self._types = {key: message_type(name) for key, name in TYPES.items()}
        self._marker = message_type("visualization_msgs/msg/Marker")
        self._max_age = sink.max_age or max(MAX_AGE, *(3 * (kind.stream.period or 0) for kind in kinds))
        states = kinds[0].plant.states
        unknown = [name for name in sink.markers or () if name not in states]
        if unknown:
            raise ConfigError(f"sink.markers: {unknown[0]!r} is none of the states, {', '.join(states)}")
        self._axes = [states.index(name) for name in (states[:2] if sink.markers is None else sink.markers)]

    async def run(self) -> None:
        with node_named(str(self._sink.ros2)) as node:
            try:
                self._diagnostics = node.create_publisher(
                    message_type("diagnostic_msgs/msg/DiagnosticArray"), "/diagnostics", 10
                )
            except ConfigError as error:
                self._throttle.warn("diagnostics", f"no diagnostics are published: {error}")
            self._node = node
            self._connected()
            try:
                while True:
                    for plant in self._plants.values():
                        if (
                            plant.flag != (time.monotonic() < plant.safe_until)
                            or time.monotonic() > plant.flagged + 0.1
                        ):
                            self._flag(plant)
                    await asyncio.sleep(min(self._max_age / 10, 0.02))
            finally:
                self._node = None

    def _flag(self, plant: _Plant) -> None:
        plant.flagged = time.monotonic()
        plant.flag = plant.flagged < plant.safe_until
        plant.publishers["safe"].publish(self._types["safe"](data=plant.flag))

    def send(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self._node is None:
            self._unsent += 1
            return
        (name, _, channel), message = topic.rpartition("/"), orjson.loads(payload)
        plant = self._plants.get(name) or self._plants.setdefault(name, _Plant(self._node, name, self._types))
        plant.publishers[channel].publish(self._types[channel](data=payload.decode()))
        if channel == "status":
            if message["state"] == "offline":
                plant.safe_until = 0.0
                self._flag(plant)
            self._diagnose(plant, message)
            return
        risks = [region for region, answer in message.get("safety", {}).items() if not answer["safe"]]
        safe = message["status"] == "ok" and not risks
        plant.summary = f"at risk: {', '.join(risks)}" if risks else message.get("reason", "safe")
        plant.safe_until = time.monotonic() + self._max_age - message["age"] if safe else 0.0
        self._flag(plant)
        if self._axes and (plant.flagged > plant.drawn + MARKER_SECONDS or not safe):
            plant.drawn = plant.flagged
            plant.publishers["markers"].publish(self._types["markers"](markers=self._boxes(message, safe)))

    def _boxes(self, forecast: dict[str, Any], safe: bool) -> list[Any]:
        """They replace the last, and vanish once stale."""
        markers, lo, hi = (
            [self._marker(action=self._marker.DELETEALL, id=-1)],
            forecast.get("lo", []),
            forecast.get("hi", []),
        )
        for step in range(len(lo))[:: -(len(lo) // MARKERS + 1)]:
            sides = [(lo[step][at], hi[step][at]) for at in self._axes if at < len(lo[step])]
            if not any(None in side for side in sides):
                marker = self._marker(ns=forecast["plant"], id=step, type=self._marker.CUBE)
                markers.append(marker)
                for axis, (least, most) in zip("xyz", [*sides, (0.0, 1e-3), (0.0, 1e-3)], strict=False):
                    setattr(marker.pose.position, axis, least / 2 + most / 2)
                    setattr(marker.scale, axis, max(most - least, 1e-6))
                marker.color.r, marker.color.g, marker.color.b = (0.25, 0.8, 0.6) if safe else (1.0, 0.3, 0.3)
                marker.color.a, marker.pose.orientation.w = 0.3, 1.0
                marker.lifetime.sec, marker.lifetime.nanosec = divmod(int(min(self._max_age, 1e6) * 1e9), 10**9)
        for marker in markers:
            marker.header.frame_id = self._sink.frame_id
        return markers

    def _diagnose(self, plant: _Plant, heartbeat: dict[str, Any]) -> None:
        if self._diagnostics and self._node:
            status, pair = (message_type(f"diagnostic_msgs/msg/{name}") for name in ("DiagnosticStatus", "KeyValue"))
            stale = heartbeat["state"] != "live" or (plant.summary == "safe" and not plant.flag)
            level = (
                status.STALE
                if stale
                else status.OK
                if plant.flag
                else status.WARN
                if heartbeat.get("status") == "learning"
                else status.ERROR
            )
            report = status(
                level=level, name=f"streamreach: {heartbeat['plant']}", message="stale" if stale else plant.summary
            )
            report.values = [pair(key=key, value=str(count)) for key, count in heartbeat.get("counts", {}).items()]
            array = self._diagnostics.msg_type(status=[report])
            array.header.stamp = self._node.get_clock().now().to_msg()
            self._diagnostics.publish(array)
