"""Play a simulated plant or a log onto a socket."""

import asyncio
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import tomlkit

from streamreach import transports
from streamreach.commands.driving import guarded_config
from streamreach.errors import ConfigError
from streamreach.formats.configs.endpoints import Source, dial
from streamreach.formats.configs.loading import Config, load_config
from streamreach.formats.logs import read_logs
from streamreach.formats.messages import payloads, topics
from streamreach.formats.messages.payloads import Document
from streamreach.formats.signals.fields import document_of
from streamreach.runtime.intake import filters_of
from streamreach.simulation import find_plant
from streamreach.transports.base import alongside, happens, logger

DEFAULT, DEFAULT_SINK = "tcp://127.0.0.1:5555", "tcp://127.0.0.1:5556"


def paced(messages: Iterable[Document], rate: float | None) -> Iterator[tuple[float, Document]]:
    """Yield each message with the seconds since the last: at `rate` a second (0 for no pause), or else
    by their times.
    """
    last = None
    for message in messages:
        t = message.get("t")
        logged_pause = 0.01 if t is None or last is None or not 0 <= t - last <= 60 else t - last
        yield logged_pause if rate is None else 1 / rate if rate else 0.0, message
        last = t


async def play(endpoint: Source, topic: str, format: str, schedule: Iterable[tuple[float, Document]]) -> int:
    """Return how many messages were sent. The pace is kept on average, so one late message delays no other."""
    sender, count = transports.sender(endpoint), 0
    async with alongside(sender.run()):
        if not await happens(sender.up, 2):
            logger.info("waiting for %s", sender.address)
            await sender.up.wait()
        due = time.monotonic()
        for count, (pause, message) in enumerate(schedule, 1):
            due = max(due + pause, time.monotonic() - 1)
            if pause or count % 64 == 0:
                await asyncio.sleep(due - time.monotonic())
            await sender.send(topic, payloads.encode(message, "json" if endpoint.ros2 else format))
    return count


def simulated(name: str, seed: int, episode_length: int | None) -> tuple[Config, Iterator[Document]]:
    if name.endswith(".toml"):
        raise ConfigError(f"{name} is a config; add --log with the log to play")
    plant = find_plant(name)
    return load_config(plant.config()), plant.samples(seed, episode_length)


def logged(path: Path, logs: Sequence[Path]) -> tuple[Config, Iterator[Document]]:
    config = load_config(path)
    samples = read_logs(config, config.log, logs)
    return config, (document_of(sample, len(config.plant.states)) for sample in samples if sample.z is not None)


def config_text(name: str, guarded: bool = False) -> str:
    plant, wiring = find_plant(name), {"source": [{"zmq": DEFAULT}], "sink": [{"zmq": DEFAULT_SINK}]}
    if guarded:
        guarded_config(plant)  # refuses a plant that has none
    return tomlkit.dumps((plant.guarded_config() if guarded else plant.config()) | wiring)


def destination(config: Config, address: str | None, name: str | None, login: dict[str, str]) -> tuple[Source, str]:
    """Return the endpoint and topic that reach an address, or else the config's first source."""
    topic = topics.topic(name or config.plant.name, "samples")
    if address or not config.source:
        return dial(address or DEFAULT, **login).model_copy(update={"socket": "pull"}), topic
    source = config.source[0]
    if source.ros2 or source.opcua:
        raise ConfigError("a log can be played over ZeroMQ or MQTT only; give such an address with --to")
    source_topic = (
        filters_of(source, name or config.plant.name, [])[0].replace("+", topic.split("/")[1]).replace("#", "samples")
    )
    if source.mqtt:
        return dial(source.mqtt, **login) if any(login.values()) else source, source_topic
    endpoint = dial(source.local_address, **login)
    return endpoint.model_copy(update={"socket": source.socket, "connect": not source.connect}), source_topic
