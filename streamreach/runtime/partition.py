"""One partition of a cluster's stream, while this worker owns it.

A plant's state is a function of the stream up to some sequence number, and is saved with that number. Messages up to it
are skipped on replay, so each is learnt from once. A save never replaces a state with a higher number, and
compare-and-set makes that check and the write one step. So a worker that was paused can do no harm.

A stream that is made again counts from one again. So each number goes with a `life`, which rises when that is noticed.
"""

import asyncio
import secrets
import time
from typing import Any

import orjson

from streamreach.errors import StateError
from streamreach.formats.messages import topics
from streamreach.formats.saved import state
from streamreach.runtime.dispatch import Dispatcher
from streamreach.runtime.plants import Plant, Refused
from streamreach.transports.base import Throttle, logger
from streamreach.transports.jetstream import Bucket, Delivery, JetStream, Overtaken, Unavailable

RETRY = 0.1  # seconds
AT_ONCE = 16  # requests to the store


def state_key(plant: str) -> str:
    return topics.token(plant).replace("%", "=").replace("~", "=7E")


def _place(content: dict[str, Any]) -> tuple[int, int]:
    return content.get("life", 0), content["sequence"]


async def save_unless_newer(bucket: Bucket, key: str, data: bytes, place: tuple[int, int], revision: int) -> int:
    """Leave the key with a state at least as new as `place`. Returns the revision to pass the next time."""
    expected = revision
    while True:
        try:
            return await bucket.swap(key, data, expected)
        except Overtaken:
            stored, expected = await bucket.get(key)
            if stored and _place(state.unseal(stored, key)) >= place:
                return revision  # out of date on purpose, so that the next save looks again too


class Partition:
    def __init__(self, number: int, worker: str, stream: JetStream, dispatcher: Dispatcher, throttle: Throttle) -> None:
        self.number, self._key, self._worker = number, f"partition.{number}", worker
        self._stream, self._dispatcher, self._throttle = stream, dispatcher, throttle
        self._plants: dict[str, Plant] = {}
        self._record: dict[str, Any] = {}
        self._revision = self._done = 0  # of the record; the sequence of the last message taken
        self._life = 0
        self._last: Delivery | None = None
        self._time: float | None = None  # of the last message taken
        self.hindrance: str | None = None
        self._ticket, self._consumer = secrets.token_hex(8), ""
        self._saving = asyncio.Lock()
        self.claimed = 0  # the revision of the claim: of two workers that name a partition, the higher owns it

    async def claim(self, yields_to: set[str]) -> bool:
        """Take the partition, unless its record names one of these workers."""
        stored, self._revision = await self._stream.owners.get(self._key)
        self._record = orjson.loads(stored or b'{"after": 0}')
        if self._record.get("owner") in yields_to:
            return False
        self._done, self._consumer = self._record["after"], self._record.get("consumer", "")
        self._life, self._time = self._record.get("life", 0), self._record.get("time")
        await self._write(owner=self._worker, ticket=self._ticket)
        self.claimed = self._revision
        return True

    async def _write(self, **changes: Any) -> None:
        """Raise Overtaken if the partition now belongs to another worker."""
        record = self._record | changes
        try:
            self._revision = await self._stream.owners.swap(self._key, orjson.dumps(record), self._revision)
        except Overtaken:
            stored, revision = await self._stream.owners.get(self._key)
            if orjson.loads(stored or b"{}").get("ticket") != self._ticket:
                raise
            # An earlier write of ours went through though its answer was lost.
            self._revision = await self._stream.owners.swap(self._key, orjson.dumps(record), revision)
        self._record = record

    async def consume(self) -> None:
        """Take messages for ever.

        After any doubt about the order of messages, a new consumer goes on from the last one taken.
        """
        async with asyncio.TaskGroup() as chores:
            while True:
                if self._consumer:
                    chores.create_task(self._stream.discard(self._consumer))
                self._consumer, consumer = f"partition-{self.number}-{secrets.token_hex(4)}", None
                try:
                    if await self._stream.began_anew(self._done, self._time):
                        logger.warning(
                            "the stream was made again, so partition %d starts from its beginning", self.number
                        )
                        self._life, self._done, self._time, self._last = self._life + 1, 0, None, None
                    consumer = await self._stream.consume(self.number, self._consumer, self._done)
                    self.hindrance = None
                    while (deliveries := await consumer.fetch()) is not None:
                        await self._take(deliveries)
                except Unavailable as error:
                    self.hindrance = f"partition {self.number} waits for the cluster: {error}"
                    self._throttle.warn("cluster", self.hindrance)
                    await asyncio.sleep(RETRY)
                finally:
                    if consumer:
                        await consumer.close()

    async def _load(self, name: str) -> None:
        plants = self._dispatcher.plants
        while True:
            try:
                plants.kind_for(name)
                stored, revision = await self._stream.states.get(state_key(name))
                self._plants[name] = plant = self._restored(name, stored)
                plant.revision = revision
            except Unavailable:
                await asyncio.sleep(RETRY)
                continue
            except Refused as error:
                self._throttle.warn("refused", f"a message was passed over: {error}")
            return

    def _restored(self, name: str, stored: bytes) -> Plant:
        plants, where = self._dispatcher.plants, f"the stored state of {name!r}"
        kind = plants.kind_for(name)
        if not stored:
            return plants.add(name, kind)
        try:
            content = state.unseal(stored, where)
            plant = plants.add(name, kind, state.engine_from(content, where, kind.design, name))
        except StateError as error:
            raise plants.bar(name, error) from None
        plant.life, plant.sequence = _place(content)
        if plant.joiner and content["joining"]:
            plant.joiner.restore(content["joining"])
        return plant

    async def _take(self, deliveries: list[Delivery]) -> None:
        await asyncio.gather(*map(self._load, {delivery.plant for delivery in deliveries} - self._plants.keys()))
        for delivery in deliveries:
            plant = self._plants.get(delivery.plant)
            if plant is None:
                self._dispatcher.counts["refused"] += 1
            elif (self._life, delivery.sequence) > (plant.life, plant.sequence):
                self._dispatcher.take(None, delivery.payload, plant, delivery.time)
                plant.life, plant.sequence, plant.unsaved = self._life, delivery.sequence, True
            self._done, self._time, self._last = delivery.sequence, delivery.time, delivery
        while any(plant.queue for plant in self._plants.values()):
            self._dispatcher.flush()
            await asyncio.sleep(0)

    async def _save(self, plants: list[Plant]) -> None:
        for plant in plants:
            self._dispatcher.turn(plant, float("inf"))  # so that the state covers all messages up to its sequence
            place, joining = (plant.life, plant.sequence), plant.joiner and plant.joiner.saved()
            content = state.content_of(plant.engine) | {
                "life": plant.life,
                "sequence": plant.sequence,
                "joining": joining,
            }
            data, key = state.seal(state.pack(content)), state_key(plant.name)
            plant.revision = await save_unless_newer(self._stream.states, key, data, place, plant.revision)
            plant.unsaved = (plant.life, plant.sequence) != place

    async def checkpoint(self, release: bool = False) -> float:
        """Save the plants that changed, then move the partition's mark up. Returns the seconds that took."""
        async with self._saving:
            began, done, last = time.monotonic(), self._done, self._last
            mark = {"after": done, "life": self._life, "time": self._time}
            due = [plant for plant in self._plants.values() if plant.unsaved]
            if due or release or (done, self._consumer) != (self._record["after"], self._record.get("consumer")):
                await self._write(consumer=self._consumer)  # a worker that lost the partition stops here
                savers = (self._save(due[at::AT_ONCE]) for at in range(AT_ONCE))
                for failure in filter(None, await asyncio.gather(*savers, return_exceptions=True)):
                    raise failure
                await self._write(**mark, owner=None if release else self._worker)
                if last:
                    await last.acknowledge()
            return time.monotonic() - began

    def forget(self) -> None:
        for name, plant in self._plants.items():
            plant.queue.clear()
            plant.owed = False
            self._dispatcher.retired += plant.engine.counts
            del self._dispatcher.plants[name]
        self._plants.clear()
