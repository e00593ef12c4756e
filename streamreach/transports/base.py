"""The small protocol that every transport follows."""

import asyncio
import logging
import ssl
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

from streamreach.errors import ConfigError
from streamreach.formats.configs.endpoints import Login
from streamreach.formats.messages.payloads import BAD
from streamreach.formats.messages.topics import matches
from streamreach.formats.signals.frames import Frames
from streamreach.sets.rounding import Floats

OUTBOX_BYTES = 1 << 25  # waiting for a slow link; beyond this the oldest messages are dropped
TOPICS = 100_000  # The most that a source remembers having heard.
PATIENCE = 0.1  # seconds that a message may wait in front of a newer one
logger = logging.getLogger("streamreach")


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Report(NamedTuple):
    """What a relay has just done."""

    level: Literal["ok", "warn", "error"]
    text: str
    command: dict[str, Any] | None = None


class Inbox(Protocol):
    def deliver(self, topic: str | None, payload: Any, retained: bool = False) -> None:
        """The payload is bytes, or a document where the transport has its own types."""

    def flush(self) -> bool:
        """Nothing more is waiting, or a batch is full. False asks a source that can hold back to do so."""


class Throttle:
    """Logs each kind of trouble at most once in `interval` seconds, with the number passed over."""

    def __init__(self, interval: float = 5.0) -> None:
        self._interval = interval
        self._kinds: dict[str, tuple[float, int]] = {}

    def warn(self, kind: str, text: str, **fields: Any) -> None:
        last, missed = self._kinds.get(kind, (-self._interval, 0))
        now = time.monotonic()
        if now - last < self._interval:
            self._kinds[kind] = last, missed + 1
            return
        self._kinds[kind] = now, 0
        more = f" (and {missed:,} more since the last report)" if missed else ""
        logger.warning("%s%s", text, more, extra={"fields": {"event": kind, **fields}})


class HeldInputs:
    """An input stays in force until it is next heard. While a connection is down it may change unseen."""

    def __init__(self) -> None:
        self.filters: list[str] = []  # Of the topics that carry such inputs.
        self._known: set[str | None] = set()

    def note_message(self, topic: str | None) -> None:
        if self.filters and len(self._known) < TOPICS:
            self._known.add(topic)

    def forget(self, inbox: Inbox, only: str | None = None) -> None:
        """Mark them as unknown until they are heard again: all of them, or those on one topic."""
        for topic in list(self._known) if only is None else self._known & {only}:
            self._known.remove(topic)
            if any(pattern == "#" or (topic and matches(topic, pattern)) for pattern in self.filters):
                inbox.deliver(topic, {BAD: True})


class Link(ABC):
    """A connection that `run` keeps up until it is cancelled."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.up = asyncio.Event()
        self.fault: str | None = None  # why it is down
        self._reported = False
        self.losses = 0  # of the connection
        self._throttle = Throttle()
        self.held = HeldInputs()

    @abstractmethod
    async def run(self) -> None:
        """Raise TransportError for what retrying cannot mend: an address in use, or a refusal at the first login."""

    @property
    def hindrance(self) -> str | None:
        """Return why it cannot do its job now."""
        return None if self.up.is_set() else self.fault or "starting"

    async def drain(self) -> None:
        """Give what has been sent a moment to leave."""
        await asyncio.sleep(0.05)

    def _warn(self, kind: str, text: str) -> None:
        self._throttle.warn(kind, f"{self.address}: {text}")

    def _warn_of_password(self, remedy: str) -> None:
        self._warn("password", f"the password is sent over a connection that is not encrypted; {remedy}")

    def _connected(self) -> None:
        if self._reported:
            self._reported = False
            logger.info("connected to %s", self.address)
        self.fault = None
        self.up.set()

    def _lost(self, why: str) -> None:
        self.losses += self.up.is_set()
        self.fault, self._reported = why, True
        self.up.clear()
        self._throttle.warn("connection", f"{self.address}: {why}; trying again")


class Outlet(Link):
    _unsent = 0

    @property
    def dropped(self) -> int:
        return self._unsent

    @property
    def waiting(self) -> int:
        """Return how many messages have yet to leave."""
        return 0

    @abstractmethod
    def send(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Never waits. What cannot go out is dropped."""


class Outbox:
    """Messages that wait for a slow link. One that has waited gives way to a newer one on its topic."""

    def __init__(self) -> None:
        self._messages: deque[tuple[float, Message]] = deque()
        self._newest: dict[str, Message] = {}
        self._bytes, self.dropped, self._filled = 0, 0, asyncio.Event()

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: Message) -> None:
        self._messages.append((time.monotonic(), message))
        self._newest[message.topic], self._bytes = message, self._bytes + len(message.payload)
        while self._bytes > OUTBOX_BYTES and len(self._messages) > 1:
            self._pop()
            self.dropped += 1
        self._filled.set()

    def _pop(self) -> Message | None:
        """Take the oldest message, or return None if it has been overtaken."""
        since, message = self._messages.popleft()
        self._bytes -= len(message.payload)
        if self._newest[message.topic] is message:
            return self._newest.pop(message.topic)
        return message if time.monotonic() - since < PATIENCE else None

    async def get(self) -> Message:
        while True:
            while not self._messages:
                self._filled.clear()
                await self._filled.wait()
            message = self._pop()
            if message:
                return message
            self.dropped += 1

    def clear(self) -> None:
        self.dropped += len(self._messages)
        while self._messages:
            self._pop()


class QueuedOutlet(Outlet):
    """Its `run` empties the outbox."""

    @cached_property
    def _outbox(self) -> Outbox:
        return Outbox()

    @property
    def waiting(self) -> int:
        return len(self._outbox)

    @property
    def dropped(self) -> int:
        return self._unsent + self._outbox.dropped

    def send(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.up.is_set():
            self._outbox.put(Message(topic, payload, retain))
        else:  # a forecast is worth nothing later
            self._unsent += 1

    async def drain(self) -> None:
        for _ in range(40):
            await super().drain()
            if not self.waiting or not self.up.is_set():
                break


class Sender(Link):
    @abstractmethod
    async def send(self, topic: str, payload: bytes) -> None:
        """Wait until the message is on its way."""


class Commander(Link):
    """A relay's way to the plant."""

    @cached_property
    def frames(self) -> Frames:
        """Return where the scanners are mounted, if the transport tells."""
        return Frames()

    def now(self) -> float:
        """Return seconds, at the pace of the plant's time."""
        return time.monotonic()

    def stamp(self) -> float:
        """Return the present time on the clock that the plant's stamps should go by."""
        return time.time()

    @abstractmethod
    def command(self, u: Floats) -> bool:
        """Never waits. False if it is known not to reach the plant."""

    def tell(self, report: Report, frame: str) -> None:
        """Show it, where the transport has a way of its own. `frame` is the body's."""


def _cancel(tasks: list[asyncio.Task[Any]]) -> None:
    """Again and again, as client libraries swallow a cancellation that meets one of their timeouts."""
    left = [task for task in tasks if task.cancel()]
    if left:
        asyncio.get_running_loop().call_later(0.5, _cancel, left)


@asynccontextmanager
async def alongside(*jobs: Coroutine[Any, Any, Any]) -> AsyncIterator[Callable[[Coroutine[Any, Any, Any]], Any]]:
    """Run jobs for as long as a block lasts. If one fails, the block ends with its error. Yields a way to add more."""
    tasks: list[asyncio.Task[Any]] = []
    try:
        async with asyncio.TaskGroup() as group:
            tasks += map(group.create_task, jobs)
            try:
                yield lambda job: tasks.append(group.create_task(job))
            finally:
                _cancel(tasks)
    except BaseExceptionGroup as errors:
        error: BaseException = errors
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from None


async def happens(event: asyncio.Event, within: float) -> bool:
    """Wait for an event, for at most that many seconds."""
    try:
        async with asyncio.timeout(within):
            return await event.wait()
    except TimeoutError:
        return event.is_set()


def tls_context(login: Login) -> ssl.SSLContext:
    """Check the server's certificate and name, against `ca_file` or else the system's authorities."""
    try:
        context = ssl.create_default_context(cafile=login.ca_file)
        if login.cert_file:
            context.load_cert_chain(login.cert_file, login.key_file, password="")
    except OSError as error:
        files = ", ".join(filter(None, (login.ca_file, login.cert_file, login.key_file)))
        raise ConfigError(f"cannot load the certificates in {files}: {error.strerror or error}") from None
    return context
