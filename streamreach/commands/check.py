"""Try a config and its connections without serving anything."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import numpy as np

from streamreach.errors import MessageError, StreamreachError
from streamreach.formats.config import Config
from streamreach.formats.documents import Document
from streamreach.formats.samples import Fields
from streamreach.formats.wiring import FleetConfig
from streamreach.monitor.settings import Signal
from streamreach.runtime.intake import opened, sources_of
from streamreach.runtime.plants import Plants
from streamreach.runtime.saving import Saver
from streamreach.runtime.service import outlet_of
from streamreach.transports.base import Link, alongside, happens


class _Listener:
    """Counts how often each signal of a lone plant arrives."""

    def __init__(self, config: Config | FleetConfig) -> None:
        self.signals = config.plant.signals if isinstance(config, Config) else []
        self._fields = Fields(config) if isinstance(config, Config) else None
        self.counts, self.faults = np.zeros(len(self.signals), int), dict[str | None, str]()

    def deliver(self, topic: str | None, payload: bytes | Document, retained: bool = False) -> None:
        try:
            if (
                self._fields
                and (z := self._fields.sample(opened(payload, self._fields.names(topic)), None, topic).z) is not None
            ):
                self.counts += np.isfinite(z)
        except MessageError as error:
            if len(self.faults) < 10:
                self.faults[topic] = str(error)

    def flush(self) -> bool:
        return True


def _arrivals(config: Config, listener: _Listener, seconds: float) -> Iterator[tuple[str, str | None]]:
    """A plant that sends whole samples need not be running yet, and an input may be sent only when it changes."""
    expected = config.stream.resample or config.stream.topics
    for fault in listener.faults.values():
        yield ("a message", fault) if expected else (f"a message would be passed over: {fault}", None)
    for name, count in (
        zip(listener.signals, listener.counts.tolist(), strict=True) if expected or listener.counts.any() else ()
    ):
        spec = config.stream.fields.get(name)
        what = f"signal {name}" + (f" on {spec.channel}" if isinstance(spec, Signal) and spec.channel else "")
        silence = f"not arriving within {seconds:g} s"
        if count or not expected or name in config.plant.inputs:
            yield f"{what}: {f'{count / seconds:.3g} a second' if count else silence}", None
        else:
            yield what, silence


def _state_fault(config: Config | FleetConfig, plants: Plants) -> str | None:
    assert config.state is not None
    try:
        saver = Saver(Path(config.state.path), plants)
        try:
            if plants.sole:
                plants.recall(plants.name, plants.kinds[0].design)
        finally:
            saver.close()
    except StreamreachError as error:
        return str(error)
    return None


async def check(config: Config | FleetConfig, seconds: float | None) -> AsyncIterator[tuple[str, str | None]]:
    """Each thing tried, with its fault or None. A fault in the config is raised. Without `seconds`, only that is."""
    plants = Plants.of(config)
    for pattern, design, _ in plants.kinds:
        sizes = {
            "states": design.states,
            "inputs": design.inputs,
            "monomials": len(design.problems[0].basis),
            "horizon": design.horizon,
            "offline rows": sum(1 for _ in design.settings.offline_samples()),
        }
        yield f"{plants.name if plants.sole else pattern}: {', '.join(f'{k} {v}' for k, v in sizes.items() if v)}", None
    if seconds is None:
        return
    listener = _Listener(config)
    links: list[tuple[str, Link]] = [("sink", outlet_of(sink, plants)) for sink in config.sink]
    if isinstance(config, FleetConfig) and config.cluster:
        from streamreach.transports.jetstream import JetStream

        links.append(("cluster", JetStream(config.cluster)))
    else:
        links[:0] = [
            ("source", link) for link in sources_of(config, [kind.design.settings for kind in plants.kinds], listener)
        ]
    for role, link in links:
        try:
            async with alongside(link.run()):
                fault = None if await happens(link.up, seconds) else link.fault or "no answer"
                if role == "source" and not fault and isinstance(config, Config):
                    await asyncio.sleep(seconds)
        except StreamreachError as error:
            fault = str(error)
        yield f"{role} {link.address}", fault
    if isinstance(config, Config) and seconds:
        for arrival in _arrivals(config, listener, seconds):
            yield arrival
    if config.state:
        yield f"state {config.state.path}", _state_fault(config, plants)
    if http := config.http:
        try:
            socket.create_server(
                (http.host, http.port), family=socket.AF_INET6 if ":" in http.host else socket.AF_INET
            ).close()
            fault = None
        except OSError as error:
            fault = error.strerror
        yield f"page {http.host}:{http.port}", fault
