"""Listen to a broker, a ROS graph or an OPC UA server for a while, to see which signals it has."""

import asyncio
import contextlib
import time
from typing import Any

from streamreach import transports
from streamreach.errors import MessageError, TransportError
from streamreach.formats.configs.endpoints import Source, validated
from streamreach.formats.logs.survey import Found, Topics
from streamreach.formats.messages.payloads import BAD, BARE, SPARKPLUG, is_sparkplug
from streamreach.runtime.intake import FRAME_BYTES, opened
from streamreach.transports.base import alongside, happens

LIVE = {"mqtt://": "mqtt", "mqtts://": "mqtt", "opc.tcp://": "opcua", "ros2": "ros2"}


def source_at(address: str, login: dict[str, Any]) -> Source | None:
    """Return the source at an address, or None if the address is a file's."""
    for start, key in LIVE.items():
        if address == start or (start.endswith("/") and address.startswith(start)):
            given = {name: value for name, value in login.items() if value is not None}
            return validated(Source, {key: "streamreach" if key == "ros2" else address} | given, "options")
    return None


class _Inbox(Topics):
    has_sparkplug = False

    def deliver(self, topic: str | None, payload: Any, retained: bool = False) -> None:
        if isinstance(payload, bytes) and is_sparkplug(topic, payload):
            self.has_sparkplug = True
            return
        with contextlib.suppress(MessageError):
            document = opened(payload, True)
            if topic and BAD not in document and not topic.lstrip("/").startswith(("streamreach/", "$")):
                self.add(topic, document.get(BARE, document), time.time())

    def flush(self) -> bool:
        return True


async def listen(source: Source, topic: str, seconds: float) -> list[Found]:
    link = transports.source(source, [topic], inbox := _Inbox(), FRAME_BYTES, seconds)
    async with alongside(link.run()):
        if not await happens(link.up, 10):
            raise TransportError(f"{link.address}: {link.fault or 'no answer'}")
        await asyncio.sleep(seconds)
    if not inbox.found and inbox.has_sparkplug:
        raise TransportError(f"{link.address}: {SPARKPLUG}")
    if not inbox.found:
        hint = "ROS_DOMAIN_ID" if source.ros2 else f"--topic, which is {topic}" if source.mqtt else "the login's rights"
        raise TransportError(f"{link.address}: no number came in {seconds:g} s; check {hint}, or raise --seconds")
    return inbox.found
