"""MQTT, through aiomqtt (the current name of asyncio-mqtt)."""

import asyncio
import logging
import math
import secrets
import socket
from abc import abstractmethod
from collections.abc import Awaitable
from functools import cached_property
from typing import Any, Self, TypeVar
from urllib.parse import urlsplit

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from streamreach.errors import ConfigError, TransportError
from streamreach.formats.configs.endpoints import Endpoint, secret
from streamreach.formats.messages.payloads import SPARKPLUG, encode, is_sparkplug
from streamreach.formats.signals.commands import Commands
from streamreach.sets.rounding import Floats
from streamreach.transports.base import Commander, Inbox, Link, Message, QueuedOutlet, Sender, alongside, tls_context

IN_FLIGHT = 32  # messages that the broker has yet to acknowledge
PROBE = 1.0  # seconds between questions to the broker
KEEPALIVE = 5  # seconds; the broker sends the will after one and a half of these in silence
Answer = TypeVar("Answer")
_quiet = logging.getLogger("streamreach.mqtt")  # the library's own lines say again what ours do
_quiet.setLevel(logging.CRITICAL)


class _HungUp(aiomqtt.MqttError):
    """The broker closed the connection without answering the login."""


class _Client(aiomqtt.Client):
    _cause = ""

    async def __aenter__(self) -> Self:
        """With TLS 1.3 a client certificate is refused after the handshake, and the library only logs why."""

        def note(client: Any, userdata: Any, level: int, text: str) -> None:
            if text.startswith("failed to"):
                self._cause = f" ({text.partition(': ')[2]})"

        self._client.on_log = note
        try:
            return await super().__aenter__()
        finally:
            self._client.on_log = None

    def _on_disconnect(self, *details: Any, **named: Any) -> None:
        """The library would go on waiting for the answer to its login."""
        if not self._connected.done():
            self._connected.set_exception(_HungUp(f"the broker hung up before the login{self._cause}"))
        elif not self._connected.cancelled():
            super()._on_disconnect(*details, **named)

    @cached_property
    def room(self) -> asyncio.Semaphore:
        """Taken for each `post`, and given back once the message has left or, with QoS 1, been acknowledged."""
        return asyncio.Semaphore(IN_FLIGHT)

    def post(self, message: Message, qos: int) -> None:
        """Publish without waiting, as the library's own way would for a round trip."""
        self._client.publish(message.topic, message.payload, qos, message.retain)

    async def _wait_for(self, fut: Awaitable[Answer], timeout: float | None) -> Answer:
        """The library uses `asyncio.wait_for`, which in Python 3.11 drops a cancellation that meets the answer."""
        seconds = self.timeout if timeout is None else timeout
        try:
            async with asyncio.timeout(None if seconds == math.inf else seconds):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None

    def _on_publish(self, *details: Any) -> None:
        super()._on_publish(*details)
        self.room.release()

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """The library watches the socket a round later by its number, which may be closed by then, or another's."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)


class _MqttLink(Link):
    """aiomqtt does not reconnect by itself, so this loop does, and each session subscribes anew."""

    def __init__(self, endpoint: Endpoint, **options: Any) -> None:
        super().__init__(endpoint.address)
        parts, self._endpoint, self._mute = urlsplit(endpoint.address), endpoint, False
        self._options: dict[str, Any] = options | {
            "hostname": parts.hostname,
            "port": parts.port or (8883 if parts.scheme == "mqtts" else 1883),
            "identifier": endpoint.client_id or f"streamreach{secrets.token_hex(6)}",  # 23 characters suit any broker
            "username": endpoint.username,
            "password": secret("password", endpoint.password_file, endpoint.password_env),
            "tls_context": tls_context(endpoint) if parts.scheme == "mqtts" else None,
            "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            "keepalive": KEEPALIVE,
            "timeout": 3,
            "logger": _quiet,
        }
        if self._options["password"] and parts.scheme == "mqtt":
            self._warn_of_password("use mqtts://")

    async def run(self) -> None:
        trusted, pause, task = False, 0.05, asyncio.current_task()
        while True:
            try:
                async with _Client(**self._options) as client:
                    trusted, pause = True, 0.05
                    async with alongside(self._session(client), self._probe(client)):
                        async for _ in client.messages:  # ends with an error when the connection does
                            pass
            except (aiomqtt.MqttError, OSError) as error:
                if task and task.cancelling():  # an error on the way out must not undo the cancellation
                    raise asyncio.CancelledError from None
                unwelcome = isinstance(error, _HungUp) and self._options["tls_context"] is not None
                why = (
                    f"{error}; it may want a client certificate that it trusts, as cert_file"
                    if unwelcome
                    else str(error)
                )
                refused = unwelcome or isinstance(error, MqttConnectError) or "SSL" in why
                if not trusted and refused and "unavailable" not in why:
                    raise TransportError(f"{self.address} refused the connection, or is not trusted: {why}") from None
                self._lost("the connection was lost" if self.up.is_set() else why)
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1.0)

    async def _probe(self, client: _Client) -> None:
        """A broker that is paused keeps its connections, and only a question that goes unanswered shows it."""
        while True:
            await asyncio.sleep(PROBE)
            asking = asyncio.ensure_future(client.unsubscribe("streamreach/probe", timeout=math.inf))
            try:
                self._mute = not (await asyncio.wait([asking], timeout=PROBE))[0]
                await asking
            finally:
                self._mute = False
                asking.cancel()

    @property
    def hindrance(self) -> str | None:
        return super().hindrance or ("the broker does not answer" if self._mute else None)

    @abstractmethod
    async def _session(self, client: _Client) -> None: ...


class MqttSource(_MqttLink):
    def __init__(self, endpoint: Endpoint, topics: list[str], inbox: Inbox) -> None:
        self._inbox, take = inbox, self._take

        class Direct(asyncio.Queue[aiomqtt.Message]):
            """Hands each message straight on. The library's own queue is unbounded, or drops without a count."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                take(item)

        try:
            self._topics = [aiomqtt.Wildcard(topic).value for topic in topics]
        except ValueError as error:
            raise ConfigError(f"source.topic: {error}") from None
        super().__init__(endpoint, queue_type=Direct)

    def _take(self, message: aiomqtt.Message) -> None:
        topic, payload = message.topic.value, bytes(message.payload)
        if is_sparkplug(topic, payload):
            self._warn("sparkplug", f"on {topic[:200]}: {SPARKPLUG}")
        self.held.note_message(topic)
        self._inbox.deliver(topic, payload, bool(message.retain))

    def _lost(self, why: str) -> None:
        super()._lost(why)
        self.held.forget(self._inbox)  # A retained input comes again with the next connection.

    async def _session(self, client: _Client) -> None:
        qos: int = 1 if self._endpoint.qos is None else self._endpoint.qos
        granted = await client.subscribe([(topic, qos) for topic in self._topics])
        if any(getattr(code, "value", code) >= 0x80 for code in granted):
            raise TransportError(f"{self.address} does not allow a subscription to {', '.join(self._topics)}")
        self._connected()


class MqttSink(_MqttLink, QueuedOutlet):
    def __init__(self, endpoint: Endpoint, will: Message | None) -> None:
        last = will and aiomqtt.Will(will.topic, will.payload, 1, will.retain)
        super().__init__(endpoint, will=last, max_inflight_messages=IN_FLIGHT)

    async def _session(self, client: _Client) -> None:
        self._outbox.clear()
        self._connected()
        while True:
            await client.room.acquire()
            client.post(await self._outbox.get(), self._endpoint.qos or 0)


class MqttCommander(MqttSink, Commander):
    """If this process dies, the broker sends the stop as its will."""

    def __init__(self, endpoint: Endpoint, commands: Commands, stop: Floats | None) -> None:
        self._commands = commands
        will = None if stop is None else Message(commands.topic, encode(commands.written(stop), "json"))
        super().__init__(endpoint.model_copy(update={"client_id": None}), will)

    def command(self, u: Floats) -> bool:
        self.send(self._commands.topic, encode(self._commands.written(u), "json"))
        return self.hindrance is None


class MqttSender(_MqttLink, Sender):
    async def _session(self, client: _Client) -> None:
        self._client = client
        self._connected()

    async def send(self, topic: str, payload: bytes) -> None:
        while True:
            await self.up.wait()
            try:
                return await self._client.publish(
                    topic, payload, 1 if self._endpoint.qos is None else self._endpoint.qos
                )
            except aiomqtt.MqttError:
                await asyncio.sleep(0.05)
