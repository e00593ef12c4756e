"""Try a config and its connections without serving anything."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamreach.errors import MessageError, StreamreachError
from streamreach.formats.configs.endpoints import FleetConfig, Http
from streamreach.formats.configs.loading import Config
from streamreach.formats.messages.payloads import Document
from streamreach.formats.signals.fields import Fields
from streamreach.formats.signals.joining import joiner_of
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import Signal
from streamreach.monitor.settings import Settings
from streamreach.runtime.intake import is_held, opened, sources_of
from streamreach.runtime.plants import Plants
from streamreach.runtime.relay import TOUCHING, Relay
from streamreach.runtime.saving import Saver
from streamreach.runtime.service import Service, outlet_of
from streamreach.transports.base import Link, alongside, happens

ENOUGH = 5  # readings or steps to judge by


class Finding(NamedTuple):
    what: str
    fault: str | None = None
    doubtful: bool = False  # it may be a fault, or just a quiet moment


class _Listener:
    """Counts how often each signal of a lone plant arrives, and the samples that come of them."""

    def __init__(self, config: Config | FleetConfig) -> None:
        self.signals = config.plant.signals if isinstance(config, Config) else []
        self._fields = Fields(config) if isinstance(config, Config) else None
        self.counts, self.faults = np.zeros(len(self.signals), int), dict[str | None, str]()
        self.lacking: dict[str, str] = {}  # for each signal whose topic was heard without it
        self._config = config if isinstance(config, Config) else None
        self.joiner = joiner_of(config) if isinstance(config, Config) else None
        self.bad, self.samples = np.zeros(len(self.signals), int), 0
        self.stamps: list[set[float]] = [set() for _ in self.signals]  # at most two of each signal

    def deliver(self, topic: str | None, payload: bytes | Document, retained: bool = False) -> None:
        if self._fields is None or self._config is None:
            return
        try:
            document = opened(payload, self._fields.names(topic))
            sample = self._fields.sample(document, None, topic)
            if sample.z is not None and (not retained or is_held(self._config, sample.z)):
                self.lacking |= self._fields.absent(document, topic, sample.z)
                self._count(sample, self._config)
        except MessageError as error:
            if len(self.faults) < 10:
                self.faults[topic] = str(error)

    def _count(self, sample: Sample, config: Config) -> None:
        assert sample.z is not None
        self.counts += np.isfinite(sample.z)
        self.bad += np.isinf(sample.z)
        by_time = config.stream.resample or config.stream.join == "t" or sample.k is None
        stamp = sample.t if by_time else sample.k
        if stamp is not None:
            for at in np.flatnonzero(np.isfinite(sample.z)):
                if len(self.stamps[at]) < 2:
                    self.stamps[at].add(stamp)
        if self.joiner:
            self.samples += sum(joined.z is not None for joined in self.joiner.add(sample, time.time()))

    def flush(self) -> bool:
        return True


def _arrivals(config: Config, listener: _Listener, seconds: float) -> Iterator[Finding]:
    """A plant that sends whole samples need not be running yet, and an input may be sent only when it changes."""
    expected, silence = config.stream.resample or config.stream.topics, f"not arriving within {seconds:g} s"
    for fault in listener.faults.values():
        yield Finding("a message", fault) if expected else Finding(f"a message would be passed over: {fault}")
    if not (expected or listener.counts.any()):
        return
    for at, (name, count) in enumerate(zip(listener.signals, listener.counts.tolist(), strict=True)):
        spec = config.stream.fields.get(name)
        what = f"signal {name}" + (f" on {spec.channel}" if isinstance(spec, Signal) and spec.channel else "")
        if count >= ENOUGH and len(listener.stamps[at]) == 1:
            still = f"its stamp or step number stands still, at {min(listener.stamps[at]):.15g}"
            yield Finding(what, still) if name in config.plant.states else Finding(f"{what}: {still}", doubtful=True)
        elif listener.bad[at] > count:
            yield Finding(what, "most of its readings are bad, lost or wrongly stamped")
        elif count:
            yield Finding(f"{what}: {count / seconds:.3g} a second")
        elif name in listener.lacking:
            yield Finding(what, listener.lacking[name])
        elif config.guard.wish and not config.guard.shadow and name in config.chosen:
            yield Finding(f"{what}: the guard will send it")
        elif expected and name in config.plant.states:
            yield Finding(what, silence)
        else:
            yield Finding(f"{what}: {silence}; unless it is sent only on change, nothing will be learnt", doubtful=True)
    joiner = listener.joiner
    if joiner and listener.counts[: len(config.plant.states)].min() >= ENOUGH:
        made = listener.samples + len(joiner.flush())
        due = seconds >= ENOUGH * (config.stream.period or 0)
        if (due and not made) or joiner.unmatched > max(made, ENOUGH):
            cause = joiner.trouble or "the signals arrive, but their stamps disagree, or do not fit stream.period"
            yield Finding("samples", f"{made} were made in {seconds:g} s; {cause}")


def _scans(relay: Relay) -> Iterator[Finding]:
    surroundings = relay.surroundings
    if surroundings:
        for topic, newest in surroundings.scans.items():
            if isinstance(newest, str):
                yield Finding(f"scan on {topic}", f"it {newest}")
            elif newest[0].rays and np.isnan(newest[0].rays.ranges).all():
                yield Finding(f"scan on {topic}", "it cannot be used: none of its rays has a reading")
            elif surroundings.touches(points := newest[0].points):
                yield Finding(f"scan on {topic}", TOUCHING)
            else:
                yield Finding(f"scan on {topic}: {len(points)} points")


async def _tried(role: str, link: Link, seconds: float, stay: float) -> Finding:
    try:
        async with alongside(link.run()):
            fault = None if await happens(link.up, seconds) else link.fault or "no answer"
            if not fault:
                await asyncio.sleep(stay)
                fault = (link.fault or "the connection was lost") if link.losses else None
    except StreamreachError as error:
        fault = str(error)
    return Finding(f"{role} {link.address}", fault)


async def _links(
    config: Config | FleetConfig, kinds: list[Settings], sinks: list[Link], seconds: float
) -> list[Finding]:
    """Open all links at once, as `run` does: two may want one port, and a sample may need several sources."""
    if isinstance(config, FleetConfig) and config.cluster:
        from streamreach.transports.jetstream import JetStream

        return [await _tried("cluster", JetStream(config.cluster), seconds, 0)]
    listener = _Listener(config)
    relay = Relay(config, listener, shadow=True) if isinstance(config, Config) and config.guard.wish else None
    sources = sources_of(config, kinds, relay or listener, relay.topics if relay else [])
    stay = seconds if isinstance(config, Config) else min(seconds, 0.2)
    roles = [("source", source) for source in sources] + [("sink", sink) for sink in sinks]
    roles += [("commands on", relay.commander)] if relay else []
    tried = await asyncio.gather(*(_tried(role, link, seconds, stay) for role, link in roles))
    arrivals = _arrivals(config, listener, seconds) if isinstance(config, Config) and seconds else ()
    return [*tried[: len(sources)], *arrivals, *(_scans(relay) if relay and seconds else ()), *tried[len(sources) :]]


def _page(http: Http, ports: ExitStack) -> Finding:
    family, fault = socket.AF_INET6 if ":" in http.host else socket.AF_INET, None
    try:
        ports.enter_context(socket.create_server((http.host, http.port), family=family))
    except OSError as error:
        fault = error.strerror
    return Finding(f"page {http.host}:{http.port}", fault)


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
    """Yield the result of each thing tried.

    A fault in the config is raised. Without `seconds`, only the config is tried.
    """
    if isinstance(config, Config) and config.noise.process is None and config.source and seconds is not None:
        for finding in await _links(config, [config], [], seconds):  # a draft cannot run, but it can record
            yield finding
    plants = Plants.of(config)
    for pattern, design, _ in plants.kinds:
        sizes = {
            "states": design.states,
            "inputs": design.inputs,
            "monomials": 0 if design.responses else len(design.problems[0].basis),
            "response terms": sum(spec.filters.size for spec in design.responses),
            "horizon": design.horizon,
            "offline rows": sum(1 for _ in design.settings.offline_samples()),
        }
        listed = ", ".join(f"{key} {value}" for key, value in sizes.items() if value)
        yield Finding(f"{plants.name if plants.sole else pattern}: {listed}")
    if seconds is None:
        return
    with ExitStack() as ports:
        page = [_page(config.http, ports)] if config.http else []
        kinds = [kind.design.settings for kind in plants.kinds]
        findings = await _links(config, kinds, [outlet_of(sink, plants) for sink in config.sink], seconds)
    if config.state:
        findings.append(Finding(f"state {config.state.path}", _state_fault(config, plants)))
    for finding in findings + page:
        yield finding
    if not any(finding.fault for finding in findings):
        try:
            Service(config).close()
        except StreamreachError as error:
            yield Finding("starting", str(error))
