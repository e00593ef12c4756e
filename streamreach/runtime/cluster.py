"""A worker: the same dispatcher and monitors, fed from its share of a cluster's partitions.

Workers announce themselves and their partitions several times a lease. That only decides who tries to take what.
Who owns a partition is decided by compare-and-set in the key-value store.
"""

import asyncio
import contextlib
import time

import orjson

from streamreach.formats.configs.endpoints import Cluster
from streamreach.runtime.dispatch import Dispatcher
from streamreach.runtime.partition import Partition
from streamreach.transports.base import Throttle, alongside, happens, logger
from streamreach.transports.jetstream import JetStream, Overtaken, Unavailable

BEATS = 8  # announcements a lease


def plan(partitions: int, held: dict[str, set[int]]) -> dict[str, set[int]]:
    """Even shares that move as few partitions as possible. Workers with the same view come to the same plan."""
    workers = sorted(held, key=lambda worker: (-len(held[worker]), worker))
    quotas = [partitions // len(workers) + (at < partitions % len(workers)) for at in range(len(workers))]
    shares = {worker: set(sorted(held[worker])[:quota]) for worker, quota in zip(workers, quotas, strict=True)}
    free = sorted(set(range(partitions)).difference(*shares.values()))
    for worker, quota in zip(workers, quotas, strict=True):
        while free and len(shares[worker]) < quota:
            shares[worker].add(free.pop())
    return shares


class Worker:
    def __init__(self, cluster: Cluster, dispatcher: Dispatcher) -> None:
        self.name = dispatcher.name
        self.stream = JetStream(cluster, self._note_announcement)
        self._cluster, self._dispatcher, self._throttle = cluster, dispatcher, Throttle()
        self._peers: dict[str, tuple[float, dict[int, int]]] = {}  # when last heard, and the claims it named
        self._owned: dict[int, tuple[Partition, asyncio.Event]] = {}  # each with the signal to give it up
        self._unheld: dict[int, float] = {}  # since when a partition of our share has had no holder
        self._listening = self._echo = 0.0
        self._stopping = asyncio.Event()
        self.fault: str | None = None
        self.round_seconds = 0.0

    @property
    def hindrance(self) -> str | None:
        if time.monotonic() - self._echo > self._cluster.lease:
            return "the cluster does not answer"
        return next((partition.hindrance for partition, _ in self._owned.values() if partition.hindrance), None)

    def _note_announcement(self, payload: bytes) -> None:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            call, now = orjson.loads(payload), time.monotonic()
            if call["worker"] == self.name:
                if now - self._echo > self._cluster.lease / 2:  # we were deaf, so the silence of others means nothing
                    self._listening = now
                self._echo = now
            elif call["claims"] is None:
                self._peers.pop(call["worker"], None)
            else:
                self._peers[str(call["worker"])] = now, {int(number): int(claim) for number, claim in call["claims"]}

    async def _announce(self, leaving: bool = False) -> None:
        claims = [(number, partition.claimed) for number, (partition, _) in self._owned.items()]
        await self.stream.announce(orjson.dumps({"worker": self.name, "claims": None if leaving else claims}))

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Work until `stop`. Then each partition is saved and handed back."""
        lease = self._cluster.lease
        async with asyncio.TaskGroup() as group:
            while not await happens(self._stopping, lease / BEATS):
                await self._announce()
                now = time.monotonic()
                if now - self._echo < lease / 2 and now - self._listening > lease / 3:
                    for partition, leave, yields_to in self._rebalance(now):
                        group.create_task(self._own(partition, leave, yields_to))
            for _, leave in self._owned.values():
                leave.set()
        await self._announce(leaving=True)

    def _rebalance(self, now: float) -> list[tuple[Partition, asyncio.Event, set[str]]]:
        lease, claims = self._cluster.lease, []
        self._peers = {name: peer for name, peer in self._peers.items() if now - peer[0] < lease}
        held = {name: set(theirs) for name, (_, theirs) in self._peers.items()}
        share = plan(self._cluster.partitions, held | {self.name: set(self._owned)})[self.name]
        for number, (partition, leave) in self._owned.items():
            if number not in share or any(
                theirs.get(number, 0) > partition.claimed > 0 for _, theirs in self._peers.values()
            ):
                leave.set()
        self._unheld = {
            number: self._unheld.get(number, now) for number in share.difference(self._owned, *held.values())
        }
        for number, since in self._unheld.items():
            self._owned[number] = owned = (
                Partition(number, self.name, self.stream, self._dispatcher, self._throttle),
                asyncio.Event(),
            )
            claims.append((*owned, set(held) if now - since < lease else set()))
        return claims

    async def _own(self, partition: Partition, leave: asyncio.Event, yields_to: set[str]) -> None:
        try:
            if await partition.claim(yields_to):
                logger.info("took partition %d", partition.number)
                async with alongside(partition.consume()):
                    while not await happens(leave, self._cluster.checkpoint):
                        try:
                            self.round_seconds, self.fault = await partition.checkpoint(), None
                        except Unavailable as error:
                            self.fault = f"state cannot be saved: {error}"
                            self._throttle.warn("state", f"{self.fault}; forecasts go on, and saving is tried again")
                await partition.checkpoint(release=True)
                logger.info("handed back partition %d", partition.number)
        except Overtaken:
            logger.info("partition %d belongs to another worker now", partition.number)
        except Unavailable as error:
            self._throttle.warn("cluster", f"partition {partition.number} waits for the cluster: {error}")
        finally:
            partition.forget()
            del self._owned[partition.number]
