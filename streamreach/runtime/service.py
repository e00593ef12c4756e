"""The live runtime: sources, plants and sinks on one event loop."""

import asyncio
import time
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Protocol

from streamreach import transports
from streamreach.formats.configs.endpoints import FleetConfig, Sink
from streamreach.formats.configs.loading import Config
from streamreach.formats.messages import payloads, topics
from streamreach.formats.messages.forecasts import VERSION
from streamreach.monitor.warmup import warm_up
from streamreach.runtime.dispatch import Dispatcher
from streamreach.runtime.intake import filters_of, sources_of
from streamreach.runtime.plants import Plants
from streamreach.runtime.relay import Relay
from streamreach.runtime.saving import Saver
from streamreach.transports.base import Link, Message, Outlet, Throttle, alongside, logger

HEARTBEAT = 1.0  # seconds


class Keeper(Protocol):
    """Looks after saved state, and needs time to finish."""

    fault: str | None  # why state cannot be saved
    round_seconds: float

    @property
    def hindrance(self) -> str | None:
        """Return why samples cannot be taken."""

    async def run(self) -> None: ...
    def stop(self) -> None: ...


def outlet_of(sink: Sink, plants: Plants) -> Outlet:
    if sink.ros2:
        from streamreach.transports.ros_sink import RosSink

        return RosSink(sink, [kind.design.settings for kind in plants.kinds])
    last = payloads.encode({"v": VERSION, "plant": plants.name, "state": "offline"}, sink.format)
    return transports.sink(sink, Message(topics.topic(plants.name, "status"), last, retain=True))


class Service(ExitStack):
    """Everything that a config or a state file can be refused for is refused on making this. Close it when done."""

    def __init__(self, config: Config | FleetConfig) -> None:
        super().__init__()
        self.plants = plants = Plants.of(config)
        kinds = [kind.design.settings for kind in plants.kinds]
        filters = [] if plants.sole else [name for source in config.source for name in filters_of(source, None, kinds)]
        self.dispatcher = dispatcher = Dispatcher(plants, filters)
        sole = plants.name if plants.sole else None
        self._topics = [name for source in config.source if not source.zmq for name in filters_of(source, sole, kinds)]
        self.keeper: Keeper | None = None
        self.stopping = asyncio.Event()
        self.relay = relay = (
            Relay(config, dispatcher, config.guard.shadow) if isinstance(config, Config) and config.guard.wish else None
        )
        if isinstance(config, FleetConfig) and config.cluster:
            from streamreach.runtime.cluster import Worker

            self.keeper = worker = Worker(config.cluster, dispatcher)
            dispatcher.outlets.append((worker.stream, config.cluster.format, config.cluster.sets))
            self._sources = []
        else:
            self._sources = sources_of(config, kinds, relay or dispatcher, relay.topics if relay else [])
        for sink in config.sink:
            dispatcher.outlets.append((outlet_of(sink, plants), sink.encoding, sink.sets))
        self.links: list[Link] = [*self._sources, *(outlet for outlet, _, _ in dispatcher.outlets)]
        self.links += [relay.commander] if relay else []
        with ExitStack() as undo:
            if config.state:
                self.keeper = saver = Saver(Path(config.state.path), plants)
                undo.callback(saver.close)
            warm_up([kind.design for kind in plants.kinds])
            if plants.sole:
                plant = plants.add(plants.name, plants.kinds[0])
            if relay:
                plant.joiner, plant.relay = relay.joiner, relay
            self.push(undo.pop_all())

    @property
    def hindrances(self) -> list[str]:
        """Return why samples cannot be taken and answered now."""
        found = [f"{link.address}: {why}" for link in self.links if (why := link.hindrance)]
        if self.keeper and self.keeper.hindrance:
            found.append(self.keeper.hindrance)
        if self.dispatcher.failing:
            found.append("the last sample could not be handled")
        if self.stopping.is_set():
            found.append("stopping")
        return found

    async def run(self) -> None:
        """Serve until `stopping` is set.

        Then what is queued is learnt from, state is saved, and subscribers are told.
        """
        dispatcher = self.dispatcher
        async with alongside(*(outlet.run() for outlet, _, _ in dispatcher.outlets)):
            async with asyncio.TaskGroup() as keeping:
                if self.keeper:
                    keeping.create_task(self.keeper.run())
                async with (
                    self.relay.running() if self.relay else nullcontext(),
                    alongside(
                        self._report_ready(), self._send_heartbeats(), *(source.run() for source in self._sources)
                    ),
                ):
                    await self.stopping.wait()
                for plant in self.plants.values():
                    dispatcher.turn(plant, 1.0)
                served = [] if self.plants.sole else list(self.plants.values())
                if self.keeper:
                    self.keeper.stop()
            for leaving in [*served, self.plants.get(self.plants.name)] if self._sources else ():
                dispatcher.announce(leaving, "offline")
            await asyncio.gather(*(outlet.drain() for outlet, _, _ in dispatcher.outlets))

    def log(self, text: str, **fields: object) -> None:
        logger.info("%s: %s", self.plants.name, text, extra={"fields": fields})

    async def _report_ready(self) -> None:
        for link in self.links:
            await link.up.wait()
        addresses = ", ".join(dict.fromkeys(link.address for link in self.links))
        self.log(f"ready on {addresses}" + "".join(f"; subscribed to {topic}" for topic in self._topics), event="ready")

    async def _send_heartbeats(self) -> None:
        """Send each plant's state once a heartbeat, and at once when it changes."""
        told, throttle = dict[str, tuple[str, float]](), Throttle()
        while True:
            for count, plant in enumerate([*self.plants.values(), *([] if self.plants.sole else [None])]):
                now, name = time.monotonic(), plant.name if plant else self.plants.name
                state, (before, when) = plant.liveness(now) if plant else "live", told.get(name, ("", 0.0))
                if state != before or now - when >= HEARTBEAT:
                    told[name] = state, now
                    self.dispatcher.announce(plant, state)
                if plant and state == "silent" != before:
                    throttle.warn("silent", f"{name}: no sample for {plant.silence:g} s; its last forecast is stale")
                if count % 32 == 31:
                    await asyncio.sleep(0)
            await asyncio.sleep(HEARTBEAT / 5)
