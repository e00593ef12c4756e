"""ZeroMQ. Plain sockets are watched by the event loop, which is several times quicker than pyzmq's asyncio layer."""

import asyncio
import errno
import math
import re
import socket as sockets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import zmq
from zmq.utils.monitor import parse_monitor_message

from streamreach.errors import TransportError
from streamreach.formats.configs.endpoints import Endpoint, Source
from streamreach.formats.messages import topics as names
from streamreach.transports import curve
from streamreach.transports.base import Inbox, Link, Outlet, Sender, logger

BATCH = 128  # messages read before others get a turn
RETRY = 0.015  # Seconds within which ZeroMQ says that it will dial again, if it will.
HIGH_WATER = 1000  # messages queued for each peer
EVENTS, POLLIN, NOBLOCK, SNDMORE = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK), int(zmq.SNDMORE)
RCVMORE = int(zmq.RCVMORE)
REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


def _refuse_if_served(address: str) -> None:
    """ZeroMQ would take an ipc path away from the process that listens on it."""
    if address.startswith("ipc://") and hasattr(sockets, "AF_UNIX"):
        path = Path(address.removeprefix("ipc://"))
        with sockets.socket(sockets.AF_UNIX) as probe, suppress(OSError):
            probe.settimeout(1)
            if path.exists() and (not path.is_socket() or probe.connect_ex(str(path)) != errno.ECONNREFUSED):
                raise zmq.ZMQError(errno.EADDRINUSE)


class _ZmqLink(Link):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint.address)
        self._endpoint = endpoint
        self._trusted = self._refused = False
        self._dropped = math.inf  # When the connection was lost, if ZeroMQ has not dialled again since.

    @contextmanager
    def _open(self, kind: int, limit: int, linger: int) -> Iterator[tuple[zmq.Socket, zmq.Socket]]:
        """Return the socket, bound or connecting, and the socket that reports its events."""
        endpoint = self._endpoint
        with ExitStack() as stack:
            # The guard of a CURVE server covers a whole context, so such a server has its own.
            context = stack.enter_context(zmq.Context()) if endpoint.allowed_keys else zmq.Context.instance()
            socket = stack.enter_context(context.socket(kind))
            socket.linger, socket.maxmsgsize, socket.sndhwm, socket.rcvhwm = linger, limit, HIGH_WATER, HIGH_WATER
            socket.ipv6, socket.tcp_keepalive, socket.tcp_keepalive_idle = "[" in self.address, 1, 30
            guard = curve.secure(
                socket, endpoint, lambda text: self._throttle.warn("refused", f"{self.address}: {text}")
            )
            if guard:
                stack.callback(guard.stop)
            events = stack.enter_context(socket.get_monitor_socket())
            stack.callback(socket.disable_monitor)
            socket.immediate = kind == zmq.PUB  # or it would keep the oldest messages for a peer that is away
            try:
                if not endpoint.connect:
                    _refuse_if_served(self.address)
                socket.connect(self.address) if endpoint.connect else socket.bind(
                    self.address.replace("//localhost:", "//127.0.0.1:")
                )
            except zmq.ZMQError as error:
                verb = "connect to" if endpoint.connect else "bind"
                raise TransportError(f"cannot {verb} {self.address}: {zmq.strerror(error.errno or 0)}") from None
            if not endpoint.connect:
                if (
                    not guard
                    and (urlsplit(self.address).hostname or "::1") not in ("localhost", "::1")
                    and "//127." not in self.address
                ):
                    logger.warning(
                        "%s is open to the network without CURVE: anyone who reaches it may use it", self.address
                    )
                self._connected()
            yield socket, events

    def _follow(self, events: zmq.Socket) -> None:
        """Take in what has happened to the connection."""
        while events.get(EVENTS) & POLLIN:  # type: ignore[operator]
            event = parse_monitor_message(events.recv_multipart())["event"]
            self._happened(event)
            if not self._endpoint.connect:
                self.losses += event == zmq.EVENT_DISCONNECTED
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._trusted = True
                self._connected()
            elif event & REFUSED and not self._trusted:
                self._refused = True
            elif event == zmq.EVENT_DISCONNECTED and not self._refused:
                self._dropped = time.monotonic()
                was_up = self.up.is_set()
                self._lost("the connection was closed" if was_up else "the handshake failed; check the CURVE keys")
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped = math.inf
                self.fault = self.fault or "nothing is listening there"

    async def _watch(self, socket: zmq.Socket, events: zmq.Socket) -> None:
        """Follow the connection. After a protocol error, such as an oversized frame, ZeroMQ would never dial again."""
        while True:
            self._follow(events)
            if self._refused:
                raise TransportError(f"{self.address} refused the connection; check the CURVE keys on both sides")
            if time.monotonic() > self._dropped + RETRY:
                self._dropped = math.inf
                try:
                    socket.disconnect(self.address)
                except zmq.ZMQError as error:
                    logger.debug("%s was disconnected already: %s", self.address, error)
                socket.connect(self.address)
            self._poke()
            await asyncio.sleep(0.1 if self.up.is_set() else 0.02)

    def _happened(self, event: int) -> None:
        """Called with each event of the socket."""

    def _poke(self) -> None:
        """Called now and then, for a socket whose signal another call may have used up."""


class ZmqSource(_ZmqLink):
    """Takes one frame, the payload, or two: topic and payload."""

    def __init__(self, endpoint: Source, topics: list[str], inbox: Inbox, limit: int) -> None:
        super().__init__(endpoint)
        self._subscribes, self._topics, self._inbox, self._limit = endpoint.socket == "sub", topics, inbox, limit
        self._filtered = self._subscribes and endpoint.topic is not None
        self._socket: zmq.Socket | None = None
        self._again = self._peer_left = self._interrupted = False

    async def run(self) -> None:
        self._loop = loop = asyncio.get_running_loop()
        with self._open(zmq.SUB if self._subscribes else zmq.PULL, self._limit, 0) as (socket, events):
            for topic in (self._topics if self._filtered else [""]) if self._subscribes else ():
                socket.subscribe(re.split(r"[+#]", topic)[0])
            self._socket, self._events, signal = socket, events, socket.fileno()
            loop.add_reader(signal, self._poke)
            try:
                await self._watch(socket, events)
            finally:
                self._socket = None
                loop.remove_reader(signal)

    def _happened(self, event: int) -> None:
        """A publisher drops what it sends while away. A pusher keeps it, and may send one input and then leave."""
        left = event == zmq.EVENT_DISCONNECTED
        if (left and (self._subscribes or self._endpoint.connect)) or (event == zmq.EVENT_ACCEPTED and self._peer_left):
            self.held.forget(self._inbox)
            self._interrupted, self._peer_left = left, False
        else:
            self._peer_left |= left

    def _poke(self) -> None:
        if not self._again:
            self._drain(True)

    def _drain(self, room: bool) -> None:
        """The signal comes only on a change, so this calls itself until the socket is found empty."""
        socket, self._again = self._socket, False
        if socket is None:
            return
        if self.held.filters:
            self._follow(self._events)
        for count in range(BATCH if room else 0):
            if not socket.get(EVENTS) & POLLIN:  # type: ignore[operator]
                if self._interrupted:  # What was still queued may be from before the loss.
                    self._interrupted = False
                    self.held.forget(self._inbox)
                if count:
                    self._inbox.flush()
                return
            payload, topic = socket.recv(NOBLOCK), None
            while socket.get(RCVMORE):  # a third frame makes the message malformed
                first, frame = topic is None, socket.recv(NOBLOCK)
                topic, payload = (payload[:2000].decode(errors="replace"), frame) if first else (topic, b"")
            if not self._filtered or topic is None or any(names.matches(topic, wanted) for wanted in self._topics):
                self.held.note_message(topic)
                self._inbox.deliver(topic, payload)
        self._again = True
        self._loop.call_soon(self._drain, self._inbox.flush())


class ZmqSink(_ZmqLink, Outlet):
    """A PUB socket. It drops whole messages for a subscriber that is HIGH_WATER behind, and for no other."""

    _socket: zmq.Socket | None = None

    async def run(self) -> None:
        with self._open(zmq.PUB, 4096, 200) as (self._socket, events):
            try:
                await self._watch(self._socket, events)
            finally:
                self._socket = None

    def send(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self._socket is None or not self.up.is_set():
            self._unsent += 1
            return
        self._socket.send(topic.encode(), SNDMORE)
        self._socket.send(payload, NOBLOCK)


class ZmqSender(_ZmqLink, Sender):
    """PUSH towards a PULL source, or PUB towards a SUB source."""

    def __init__(self, endpoint: Source) -> None:
        super().__init__(endpoint)
        self._publishes = endpoint.socket == "sub"

    async def run(self) -> None:
        with self._open(zmq.XPUB if self._publishes else zmq.PUSH, 4096, 5000) as (self._socket, events):
            await self._watch(self._socket, events)

    async def send(self, topic: str, payload: bytes) -> None:
        await self.up.wait()
        while self._publishes:  # a new subscriber would miss the first messages
            self._publishes = not self._socket.poll(0)
            await asyncio.sleep(0.01)
        while not self._socket.poll(0, zmq.POLLOUT):
            await asyncio.sleep(0.001)
        self._socket.send_multipart([topic.encode(), payload])
