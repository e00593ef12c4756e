"""What the demos share: a runtime on loopback, and a way to play samples to it."""

import asyncio
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamreach.commands.simulate import paced, play
from streamreach.formats.configs.endpoints import Http, Source, validated
from streamreach.formats.configs.loading import load_config
from streamreach.formats.messages import topics
from streamreach.formats.messages.payloads import Document
from streamreach.monitor.forecast import Forecast
from streamreach.runtime.service import Service
from streamreach.runtime.subscriber import Subscriber
from streamreach.transports.base import alongside

if TYPE_CHECKING:
    from streamreach.view.board import Board

Show = Callable[[Forecast], None]
KEPT = 5000  # A demo's picture shows at most this many steps.
REPEATS = 3  # While a plant is held still for the page, its state is sent so many times a second.


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class Demo(ABC):
    usual_steps = 600

    def __init__(self, plant: Any, steps: int | None, seed: int, rate: float, page: Http | None) -> None:
        self.plant, self.seed, self.rate, self.page = plant, seed, rate, page
        self.steps = steps or self.usual_steps
        self.endless = page is not None and steps is None  # The picture then shows the usual steps from the start.
        self.board: Board | None = None
        self.episode_length: int = getattr(plant, "shown_length", None) or plant.episode_length
        self.inlet, self.outlet = (f"tcp://127.0.0.1:{port}" for port in free_ports(2))

    def settings(self) -> dict[str, Any]:
        """Return the runtime's config, without its source and sink."""
        return dict(self.plant.config())

    @abstractmethod
    async def perform(self, show: Show) -> None:
        """Drive the plant while the runtime is up, and pass forecasts to `show`."""

    @abstractmethod
    def finish(self, stem: Path) -> Iterator[str]:
        """Write a picture of what has run so far, and yield the lines to print."""

    async def run(self, show: Show) -> None:
        config = load_config(self.settings() | {"source": [{"zmq": self.inlet}], "sink": [{"zmq": self.outlet}]})
        async with AsyncExitStack() as stack:
            service = stack.enter_context(Service(config))
            if self.page:
                from streamreach.view.page import board_of, serving

                self.board = board_of(service)
                await stack.enter_async_context(serving(self.page, self.board, service))
            await stack.enter_async_context(alongside(service.run()))
            self._subscriber = await stack.enter_async_context(Subscriber(self.outlet, config.plant.name))
            while self._subscriber.liveness() == "offline":  # A heartbeat shows that the subscription has arrived.
                await asyncio.sleep(0.02)
            await self.perform(show)

    def say(self, caption: str) -> None:
        """Tell the page what is being shown."""
        if self.board is not None:
            self.board.caption = f"Demo: {caption}"

    async def play(self, samples: Iterable[Document], end: int | None, rate: float, show: Show) -> None:
        """Send samples at `rate` a second, and return once the one with k = end - 1 has been answered."""
        source = validated(Source, {"zmq": self.inlet, "connect": True}, "demo")
        topic = topics.topic(self.plant.name, "samples")
        async with alongside(play(source, topic, "msgpack", paced(islice(samples, end), rate))):
            async for forecast in self._subscriber:
                show(forecast)
                if forecast.k + 1 == end:
                    break

    async def hold(self, x: Sequence[float], k: int, seconds: float, show: Show) -> int:
        """Keep a state fresh on the page from step k on, and return the next k. Nothing is learnt from the repeats."""
        end = k + round(REPEATS * seconds)
        repeats = ({"k": at, "episode": f"held {at}", "x": x, "u": self.plant.inputs[0]} for at in range(k, end))
        await self.play(repeats, end, REPEATS, show)
        return end

    def samples(self) -> Iterator[Document]:
        """Yield the plant's samples under random inputs, without end."""
        usual = self.episode_length == self.plant.episode_length
        yield from self.plant.samples(self.seed) if usual else self.plant.samples(self.seed, self.episode_length)
