"""Try a config and its connections without serving anything."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamreach.errors import MessageError, StreamreachError
from streamreach.formats.configs.endpoints import FleetConfig
from streamreach.formats.configs.loading import Config
from streamreach.formats.messages.payloads import Document
from streamreach.formats.signals.fields import Fields
from streamreach.monitor.settings import Settings, Signal
from streamreach.runtime.intake import opened, sources_of
from streamreach.runtime.plants import Plants
from streamreach.runtime.saving import Saver
from streamreach.runtime.service import outlet_of
from streamreach.transports.base import Link, alongside, happens


class Finding(NamedTuple):
    what: str
    fault: str | None = None
    doubtful: bool = False  # it may be a fault, or just a quiet moment


class _Listener:
    """Counts how often each signal of a lone plant arrives."""

    def __init__(self, config: Config | FleetConfig) -> None:
        self.signals = config.plant.signals if isinstance(config, Config) else []
        self._fields = Fields(config) if isinstance(config, Config) else None
        self.counts, self.faults = np.zeros(len(self.signals), int), dict[str | None, str]()
        self.lacking: dict[str, str] = {}  # for each signal whose topic was heard without it

    def deliver(self, topic: str | None, payload: bytes | Document, retained: bool = False) -> None:
        if self._fields is None:
            return
        try:
            document = opened(payload, self._fields.names(topic))
            if (z := self._fields.sample(document, None, topic).z) is not None:
                self.counts += np.isfinite(z)
                self.lacking |= self._fields.absent(document, topic, z)
        except MessageError as error:
            if len(self.faults) < 10:
                self.faults[topic] = str(error)

    def flush(self) -> bool:
        return True


def _arrivals(config: Config, listener: _Listener, seconds: float) -> Iterator[Finding]:
    """A plant that sends whole samples need not be running yet, and an input may be sent only when it changes."""
    expected, silence = config.stream.resample or config.stream.topics, f"not arriving within {seconds:g} s"
    for fault in listener.faults.values():
        yield Finding("a message", fault) if expected else Finding(f"a message would be passed over: {fault}")
    if not (expected or listener.counts.any()):
        return
    for name, count in zip(listener.signals, listener.counts.tolist(), strict=True):
        spec = config.stream.fields.get(name)
        what = f"signal {name}" + (f" on {spec.channel}" if isinstance(spec, Signal) and spec.channel else "")
        if count:
            yield Finding(f"{what}: {count / seconds:.3g} a second")
        elif name in listener.lacking:
            yield Finding(what, listener.lacking[name])
        elif expected and name in config.plant.states:
            yield Finding(what, silence)
        else:
            yield Finding(f"{what}: {silence}; unless it is sent only on change, nothing will be learnt", doubtful=True)


async def _tried(role: str, link: Link, seconds: float, listen: bool = False) -> Finding:
    try:
        async with alongside(link.run()):
            fault = None if await happens(link.up, seconds) else link.fault or "no answer"
            if listen and not fault:
                await asyncio.sleep(seconds)
    except StreamreachError as error:
        fault = str(error)
    return Finding(f"{role} {link.address}", fault)


async def _sources(config: Config | FleetConfig, kinds: list[Settings], seconds: float) -> AsyncIterator[Finding]:
    if isinstance(config, FleetConfig) and config.cluster:
        from streamreach.transports.jetstream import JetStream

        yield await _tried("cluster", JetStream(config.cluster), seconds)
        return
    for link in sources_of(config, kinds, listener := _Listener(config)):
        yield await _tried("source", link, seconds, listen=isinstance(config, Config))
    for arrival in _arrivals(config, listener, seconds) if isinstance(config, Config) and seconds else ():
        yield arrival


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


async def check(config: Config | FleetConfig, seconds: float | None) -> AsyncIterator[Finding]:
    """Each thing tried. A fault in the config is raised. Without `seconds`, only the config is tried."""
    if isinstance(config, Config) and config.noise.process is None and config.source and seconds is not None:
        async for finding in _sources(config, [config], seconds):  # a draft cannot run, but it can record
            yield finding
    plants = Plants.of(config)
    for pattern, design, _ in plants.kinds:
        sizes = {
            "states": design.states,
            "inputs": design.inputs,
            "monomials": len(design.problems[0].basis),
            "horizon": design.horizon,
            "offline rows": sum(1 for _ in design.settings.offline_samples()),
        }
        listed = ", ".join(f"{key} {value}" for key, value in sizes.items() if value)
        yield Finding(f"{plants.name if plants.sole else pattern}: {listed}")
    if seconds is None:
        return
    async for finding in _sources(config, [kind.design.settings for kind in plants.kinds], seconds):
        yield finding
    for sink in config.sink:
        yield await _tried("sink", outlet_of(sink, plants), seconds)
    if config.state:
        yield Finding(f"state {config.state.path}", _state_fault(config, plants))
    if http := config.http:
        try:
            socket.create_server(
                (http.host, http.port), family=socket.AF_INET6 if ":" in http.host else socket.AF_INET
            ).close()
            fault = None
        except OSError as error:
            fault = error.strerror
        yield Finding(f"page {http.host}:{http.port}", fault)
