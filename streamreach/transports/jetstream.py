"""NATS JetStream: one replicated stream of samples, partitioned by plant, and a key-value store.

The server's subject mapping appends the partition: streamreach.<plant>.samples becomes
streamreach.<plant>.samples.<partition>. docs/fleets.md lists what this relies on.
"""

import asyncio
import contextlib
import json
import time
from collections.abc import AsyncIterator, Callable, Iterator
from datetime import datetime
from typing import Any, NamedTuple
from urllib.parse import unquote

from streamreach.errors import ConfigError, TransportError
from streamreach.formats.configs.endpoints import Cluster, secret
from streamreach.formats.messages import topics
from streamreach.transports.base import QueuedOutlet, alongside, logger, tls_context

try:
    import nats
    from nats.js import api
    from nats.js import errors as js_errors
except ImportError:
    raise ConfigError('[cluster] needs the "nats" extra: pip install ".[nats]" in a clone') from None

STREAM, STATES, OWNERS = "STREAMREACH", "streamreach-states", "streamreach-owners"
ROLL_CALL = "streamreach-workers"
TIMEOUT = 1.0  # seconds for a request; one sent during an election is never answered
REDIAL = 3.0  # seconds, at least, between connections for messages that are too large
BATCH = 256
WRONG_REVISION = 10071, 10164  # newer servers give the second while another write is under way


class Unavailable(TransportError):
    """The cluster did not answer. A write may or may not have happened."""


class Overtaken(TransportError):
    """Somebody else wrote the key since it was read."""


class Entry(NamedTuple):
    value: bytes
    revision: int


class Delivery(NamedTuple):
    plant: str
    payload: bytes
    sequence: int  # in the stream
    time: float  # at which the stream took it
    message: Any

    async def acknowledge(self) -> None:
        """Acknowledge this message and all before it."""
        with contextlib.suppress(Unavailable), _asking():
            await self.message.ack()


@contextlib.contextmanager
def _asking() -> Iterator[None]:
    try:
        yield
    except (nats.errors.Error, TimeoutError, OSError) as error:
        if getattr(error, "err_code", None) in WRONG_REVISION or isinstance(error, js_errors.KeyWrongLastSequenceError):
            raise Overtaken(str(error)) from None
        raise Unavailable(str(error) or type(error).__name__) from None


class Bucket:
    """Keys under compare-and-set. Reads go to the leader, never to a replica that may lag."""

    def __init__(self, store: Any) -> None:
        self._store = store

    async def get(self, key: str) -> Entry:
        """Revision 0 if there is none."""
        with _asking():
            try:
                entry = await self._store.get(key)
            except js_errors.KeyNotFoundError as error:
                return Entry(b"", getattr(error.entry, "revision", None) or 0)
            return Entry(entry.value or b"", entry.revision)

    async def swap(self, key: str, value: bytes, revision: int) -> int:
        with _asking():
            return int(await self._store.update(key, value, last=revision))


class Consumer:
    """Reads one partition in order, from a given place."""

    def __init__(self, subscription: Any) -> None:
        self._subscription, self._delivered = subscription, 0

    async def fetch(self) -> list[Delivery] | None:
        """Return the next messages; None once one was lost or repeated on the way, and a new consumer is needed."""
        with _asking():
            try:
                messages = await self._subscription.fetch(BATCH, timeout=TIMEOUT)
            except TimeoutError:
                info = await self._subscription.consumer_info()
                lost = info.delivered.consumer_seq > self._delivered and not self._subscription.pending_msgs
                return None if lost else []
        deliveries = []
        for message in messages:
            self._delivered, about = self._delivered + 1, message.metadata
            if about.sequence.consumer != self._delivered or about.num_delivered != 1:
                return None
            deliveries.append(
                Delivery(
                    unquote(message.subject.split(".")[1]),
                    message.data,
                    about.sequence.stream,
                    about.timestamp.timestamp(),
                    message,
                )
            )
        return deliveries

    async def close(self) -> None:
        with contextlib.suppress(Unavailable), _asking():
            await self._subscription.unsubscribe()


class JetStream(QueuedOutlet):
    def __init__(self, cluster: Cluster, on_announcement: Callable[[bytes], None] | None = None) -> None:
        """`on_announcement` gets what workers announce."""
        super().__init__(cluster.servers[0])
        self._on_announcement = on_announcement
        self._cluster, self._closed = cluster, asyncio.Event()
        self._refusal: str | None = None  # of the last forecast
        if (cluster.password_file or cluster.password_env) and not all(
            server.startswith("tls") for server in cluster.servers
        ):
            self._warn("password", "unless the server demands TLS, the password is sent in the clear; use tls://")

    @property
    def hindrance(self) -> str | None:
        return super().hindrance or self._refusal

    @contextlib.asynccontextmanager
    async def connection(self) -> AsyncIterator[Any]:
        cluster, refusal = self._cluster, asyncio.get_running_loop().create_future()

        async def failed(error: Exception) -> None:
            if not refusal.done() and ("uthorization" in str(error) or "SSL" in str(error)):
                refusal.set_result(error)
            self.fault = str(error) or type(error).__name__
            self._throttle.warn("connection", f"{self.address}: {self.fault}; trying again")

        async def disconnected() -> None:
            self.losses += self.up.is_set()
            self.up.clear()

        async def reconnected() -> None:
            self._connected()

        async def closed() -> None:
            ended.set()

        client, ended = nats.NATS(), asyncio.Event()
        self._closed = ended
        connecting = asyncio.ensure_future(
            client.connect(
                list(cluster.servers),
                user=cluster.username,
                password=secret("password", cluster.password_file, cluster.password_env),
                tls=tls_context(cluster) if self.address.startswith("tls") else None,
                max_reconnect_attempts=-1,
                reconnect_time_wait=0.2,  # type: ignore[arg-type]
                ping_interval=2,
                error_cb=failed,
                disconnected_cb=disconnected,
                reconnected_cb=reconnected,
                closed_cb=closed,
            )
        )
        try:
            await asyncio.wait([connecting, refusal], return_when=asyncio.FIRST_COMPLETED)
            if not connecting.done() or connecting.exception():
                why = refusal.result() if refusal.done() else connecting.exception()
                raise TransportError(f"{self.address} refused the connection, or is not trusted: {why}")
            yield client
        finally:
            connecting.cancel()
            if client.is_connected:
                with contextlib.suppress(Unavailable), _asking():
                    await client.close()

    async def run(self) -> None:
        """The library closes a client for good on most errors that a server sends, so this dials again."""
        trusted = False
        while True:
            try:
                async with self.connection() as client, alongside(self._serve(client)):
                    trusted = True
                    await self._closed.wait()
                self._lost(f"the connection was closed ({self._refusal or client.last_error})")
            except TransportError as error:
                if not trusted:
                    raise
                self._lost(str(error))
            await asyncio.sleep(0.3)

    async def _serve(self, client: Any) -> None:
        self._client, self._js = client, client.jetstream(timeout=TIMEOUT)
        with _asking():
            await client.subscribe(ROLL_CALL, cb=self._receive_announcement)
        while True:
            try:
                await self._provide()
                break
            except Unavailable as error:
                self._lost(f"JetStream is not ready ({error})")
                await asyncio.sleep(0.3)
        self._outbox.clear()
        self._connected()
        began = time.monotonic()
        while True:
            topic, payload, _ = await self._outbox.get()
            prefix, plant, channel = topic.split("/")
            subject, refusal = f"{prefix}.{topics.token(unquote(plant))}.{channel}", None
            try:
                with _asking():
                    await client.publish(subject, payload)
            except Unavailable as error:
                self._unsent, refusal = self._unsent + 1, f"a message to {subject} was dropped: {error}"
                self._throttle.warn("publish", refusal)
                if len(payload) > client.max_payload and time.monotonic() > began + REDIAL:
                    self._closed.set()  # a client learns of a raised limit only when it connects
            self._refusal = refusal if channel == "forecasts" else self._refusal

    async def began_anew(self, sequence: int, taken: float | None) -> bool:
        """Return whether the stream was made again since it took this message, at this time if that is known."""
        with _asking():
            info = json.loads((await self._client.request(f"$JS.API.STREAM.INFO.{STREAM}", timeout=TIMEOUT)).data)
        if "error" in info or not info.get("cluster", {"leader": True}).get("leader"):
            await self._provide()
            raise Unavailable("the stream is missing, or has no leader")
        made, first = (
            datetime.fromisoformat(stamp).timestamp() for stamp in (info["created"], info["state"]["first_ts"])
        )
        if taken is None:
            return bool(info["state"]["last_seq"] < sequence)
        later = 0 < info["state"]["first_seq"] <= sequence and first > taken + 1e-3
        return bool(made > taken and (later or info["state"]["last_seq"] < sequence))

    async def _provide(self) -> None:
        """Make the stream and the buckets, unless they are there."""
        cluster, js, buckets = self._cluster, self._js, []
        with _asking():
            try:
                info = await js.stream_info(STREAM)
            except js_errors.NotFoundError:
                info = await js.add_stream(
                    name=STREAM,
                    description=f"{cluster.partitions} partitions",
                    subjects=["streamreach.*.samples.*"],
                    num_replicas=cluster.replicas,
                    max_age=cluster.retention,
                )
            for name in (STATES, OWNERS):
                try:
                    buckets.append(Bucket(await js.key_value(name)))
                except js_errors.BucketNotFoundError:
                    buckets.append(
                        Bucket(await js.create_key_value(bucket=name, replicas=cluster.replicas, direct=False))
                    )
        if info.config.description != f"{cluster.partitions} partitions":
            raise ConfigError(
                f"cluster.partitions is {cluster.partitions}, but the stream has {info.config.description}"
            )
        self.states, self.owners = buckets

    async def _receive_announcement(self, message: Any) -> None:
        if self._on_announcement:
            self._on_announcement(message.data)

    async def announce(self, payload: bytes) -> None:
        """Send a message to all workers, this one too. It goes by plain NATS, which no election holds up."""
        with contextlib.suppress(Unavailable), _asking():
            if self.up.is_set():
                await self._client.publish(ROLL_CALL, payload)

    async def consume(self, partition: int, name: str, after: int) -> Consumer:
        """Start a durable consumer from after this sequence.

        A new name keeps a former owner from taking its messages.
        """
        config = api.ConsumerConfig(
            durable_name=name,
            filter_subject=f"streamreach.*.samples.{partition}",
            deliver_policy=api.DeliverPolicy.BY_START_SEQUENCE,
            opt_start_seq=after + 1,
            ack_policy=api.AckPolicy.ALL,
            ack_wait=self._cluster.retention,
            max_ack_pending=-1,
            inactive_threshold=60 + self._cluster.lease,
        )
        with _asking():
            await self._js.add_consumer(STREAM, config)
            return Consumer(await self._js.pull_subscribe_bind(name, STREAM))

    async def discard(self, name: str) -> None:
        """Delete a consumer. If that fails, the server does it once the consumer has been idle."""
        try:
            with _asking():
                await self._js.delete_consumer(STREAM, name)
        except Unavailable as error:
            logger.debug("the consumer %s was not deleted: %s", name, error)
