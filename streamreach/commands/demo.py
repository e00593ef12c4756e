"""A simulator, the runtime and a subscriber, joined by sockets on loopback."""

import asyncio
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from streamreach.commands.driving import Move, drive, guarded_config, has_scanner, remote_guard
from streamreach.commands.simulate import paced, play
from streamreach.formats.configs.endpoints import Http, Source, validated
from streamreach.formats.configs.loading import load_config
from streamreach.formats.messages import topics
from streamreach.formats.messages.payloads import Document
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.monitor import Monitor
from streamreach.runtime.service import Service
from streamreach.runtime.subscriber import Subscriber
from streamreach.sets.rounding import Floats
from streamreach.simulation import trajectories
from streamreach.transports.base import alongside

Show = Callable[[Forecast], None]


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@asynccontextmanager
async def _runtime(settings: dict[str, Any], page: Http | None) -> AsyncIterator[tuple[Source, Subscriber, str]]:
    """Yields where to send samples, a subscriber that misses nothing, and the sink's address."""
    inlet, outlet = (f"tcp://127.0.0.1:{port}" for port in free_ports(2))
    config = load_config(settings | {"source": [{"zmq": inlet}], "sink": [{"zmq": outlet}]})
    async with AsyncExitStack() as stack:
        service = stack.enter_context(Service(config))
        if page:
            from streamreach.view.page import board_of, serving

            await stack.enter_async_context(serving(page, board_of(service), service))
        await stack.enter_async_context(alongside(service.run()))
        subscriber = await stack.enter_async_context(Subscriber(outlet, config.plant.name))
        while subscriber.liveness() == "offline":  # a heartbeat shows that the subscription has reached the runtime
            await asyncio.sleep(0.02)
        yield validated(Source, {"zmq": inlet, "connect": True}, "demo"), subscriber, outlet


async def _play(
    name: str, inlet: Source, subscriber: Subscriber, samples: Iterable[Document], steps: int, rate: float, show: Show
) -> None:
    async with alongside(play(inlet, topics.topic(name, "samples"), "msgpack", paced(islice(samples, steps), rate))):
        async for forecast in subscriber:
            show(forecast)
            if forecast.k == steps - 1:
                break


def _length(plant: Any) -> int:
    return getattr(plant, "shown_length", None) or plant.episode_length


def _samples(plant: Any, seed: int) -> Iterable[Document]:
    return plant.samples(seed) if _length(plant) == plant.episode_length else plant.samples(seed, _length(plant))


async def run_demo(plant: Any, steps: int, seed: int, rate: float, page: Http | None, show: Show) -> None:
    async with _runtime(plant.config(), page) as (inlet, subscriber, _):
        await _play(plant.name, inlet, subscriber, _samples(plant, seed), steps, rate, show)


async def run_batches(
    plant: Any, steps: int, seed: int, rate: float, page: Http | None, show: Show, note: Callable[[int, Forecast], None]
) -> None:
    """After each batch, note the samples so far and the forecast from one start, at which no input is given yet."""
    samples = chain(islice(_samples(plant, seed), plant.batches[-1]), plant.samples(seed + 1))  # then whole episodes
    sent, latest = 0, deque[Forecast](maxlen=1)

    def keep(forecast: Forecast) -> None:
        latest.append(forecast)
        show(forecast)

    async with _runtime(plant.config(), page) as (inlet, subscriber, _):
        for asked, seen in enumerate([*(own for own in plant.batches if own < steps), steps]):
            batch = (own | {"k": k} for k, own in enumerate(islice(samples, seen - sent), sent + asked))
            start = {"k": seen + asked, "episode": f"start {asked}", "x": plant.start[0]}
            await _play(plant.name, inlet, subscriber, chain(batch, [start]), seen + asked + 1, rate, keep)
            note(sent := seen, latest[0])


def true_runs(plant: Any, count: int, seed: int) -> Floats:
    """States (horizon + 1, count, n) from that start. Each run holds an input, and changes it once, to reach far."""
    rng, (center, radius) = np.random.default_rng(seed), np.array(plant.inputs)
    held = center + radius * rng.uniform(-2, 2, (count, 2, len(center))).clip(-1, 1)
    changes, states = rng.integers(plant.horizon, size=count), [np.tile(plant.start[0], (count, 1))]
    for step in range(plant.horizon):
        inputs = held[np.arange(count), (step > changes).astype(int)]
        states.append(np.array([plant.respond(x, u, rng) for x, u in zip(states[-1], inputs, strict=True)]))
    return np.array(states)


def until_violation(plant: Any, steps: int, seed: int) -> list[Move]:
    moves = []
    for move in islice(drive(plant, None, seed), steps):
        moves.append(move)
        if move.violated:
            break
    return moves


async def run_guarded_demo(
    plant: Any,
    alone: list[Move],
    steps: int,
    seed: int,
    rate: float,
    page: Http | None,
    show: Show,
    note: Callable[[Move], None],
) -> None:
    """The runtime watches any learning runs, then the driver `alone`. Then it guards, and each move is noted."""
    async with _runtime(plant.guarded_config(), page) as (inlet, subscriber, outlet):
        runs = plant.learning_samples(seed) if getattr(plant, "learning_runs", 0) else []
        crash = [{"k": k, "x": move.x.tolist(), "u": move.u.tolist()} for k, move in enumerate(alone, len(runs))]
        if runs:  # flat out, as there is little to see
            await _play(plant.name, inlet, subscriber, runs, len(runs), 0, show)
        await _play(plant.name, inlet, subscriber, crash, len(runs) + len(crash), rate, show)
        await asyncio.sleep(2 if page else 0)  # time to take in the crash
        with remote_guard(plant, plant.name, inlet.address, outlet) as guard:
            await asyncio.to_thread(guard.wait, 60)
            course = drive(plant, guard, seed, rate)
            for _ in range(steps):
                note(move := await asyncio.to_thread(next, course))
                if move.forecast:
                    show(move.forecast)


def comparable(plant: Any, forecast: Forecast) -> bool:
    """A plant with short episodes diverges within each, so only their first forecasts show how the sets tighten."""
    return bool(_length(plant) > 10 or forecast.k % _length(plant) == 0)


def draw(plant: Any, steps: int, seed: int, forecasts: list[Forecast], path: Path) -> None:
    """Besides the live forecasts, show what the same samples say about the paper's nonconvex initial set."""
    from streamreach.view import pictures

    settings = plant.config()
    settings["forecast"] |= {"initial": plant.nonconvex, "horizon": min(plant.horizon, 5)}
    monitor = Monitor(config := load_config(settings))
    for sample in islice(_samples(plant, seed), steps):
        monitor.step(**sample)
    initial = config.design().initial
    assert initial is not None
    shapes = monitor.step(initial.center, k=0, episode="shapes").sets or ()
    clouds = trajectories(plant, initial, len(shapes), 300) if shapes else np.zeros((0, 0, initial.dimension))
    compared = [forecast for forecast in forecasts if comparable(plant, forecast)]
    pictures.save(
        pictures.demo(forecasts, compared, config.plant.states, shapes, clouds.reshape(-1, initial.dimension)), path
    )


def animate(plant: Any, alone: list[Move], guarded: list[Move], path: Path) -> None:
    from streamreach.view import animation, scenes

    def course(moves: list[Move]) -> scenes.Course:
        return scenes.Course(
            np.array([moves[0].x, *(move.following for move in moves)]),
            [bool(move.command and move.command["changed"]) for move in moves],
            [move.forecast for move in moves],
            [at for at, move in enumerate(moves) if move.violated],
        )

    config = guarded_config(plant)
    courses, regions, names = (course(alone), course(guarded)), config.design().regions, config.plant.states
    scene: scenes.Scene
    if has_scanner(plant):
        scene = scenes.Room(plant.walls, plant.footprint, plant.scan)
    elif cart := getattr(plant, "cart", None):
        scene = scenes.Cart(regions, names, **cart)
    else:
        scene = scenes.Plane(regions, names, courses)
    animation.animate(*courses, scene, path)
