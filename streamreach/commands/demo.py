"""A simulator, the runtime and a subscriber, joined by sockets on loopback."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from streamreach.commands.simulate import paced, play
from streamreach.formats import topics
from streamreach.formats.config import load_config
from streamreach.formats.wiring import Http, Source, validated
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.monitor import Monitor
from streamreach.runtime.service import Service
from streamreach.runtime.subscriber import Subscriber
from streamreach.simulation import trajectories
from streamreach.transports.base import alongside


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


async def run_demo(
    plant: Any, steps: int, seed: int, rate: float, page: Http | None, show: Callable[[Forecast], None]
) -> None:
    inlet, outlet = (f"tcp://127.0.0.1:{port}" for port in free_ports(2))
    config = load_config(plant.config() | {"source": [{"zmq": inlet}], "sink": [{"zmq": outlet}]})
    async with AsyncExitStack() as stack:
        service = stack.enter_context(Service(config))
        if page:
            from streamreach.view.page import board_of, serving

            await stack.enter_async_context(serving(page, board_of(service), service))
        start = await stack.enter_async_context(alongside(service.run()))
        subscriber = await stack.enter_async_context(Subscriber(outlet, plant.name))
        while subscriber.liveness() == "offline":  # a heartbeat shows that the subscription has reached the runtime
            await asyncio.sleep(0.02)
        endpoint = validated(Source, {"zmq": inlet, "connect": True}, "demo")
        start(
            play(
                endpoint,
                topics.topic(plant.name, "samples"),
                "msgpack",
                paced(islice(plant.samples(seed), steps), rate),
            )
        )
        async for forecast in subscriber:
            show(forecast)
            if forecast.k == steps - 1:
                break


def comparable(plant: Any, forecast: Forecast) -> bool:
    """A plant with short episodes diverges within each, so only their first forecasts show how the sets tighten."""
    return bool(plant.episode_length > 10 or forecast.k % plant.episode_length == 0)


def draw(plant: Any, steps: int, seed: int, forecasts: list[Forecast], path: Path) -> None:
    """Besides the live forecasts, show what the same samples say about the paper's nonconvex initial set."""
    from streamreach.view import pictures

    settings = plant.config()
    settings["forecast"] |= {"initial": plant.nonconvex, "horizon": min(plant.horizon, 5)}
    monitor = Monitor(config := load_config(settings))
    for sample in islice(plant.samples(seed), steps):
        monitor.step(**sample)
    initial = config.design().initial
    assert initial is not None
    shapes = monitor.step(initial.center, k=0, episode="shapes").sets or ()
    clouds = trajectories(plant, initial, len(shapes), 300) if shapes else np.zeros((0, 0, initial.dimension))
    compared = [forecast for forecast in forecasts if comparable(plant, forecast)]
    pictures.save(
        pictures.demo(forecasts, compared, config.plant.states, shapes, clouds.reshape(-1, initial.dimension)), path
    )
