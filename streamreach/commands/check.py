"""Try a config and its connections without serving anything."""

import socket
from collections.abc import AsyncIterator
from pathlib import Path

from streamreach.errors import StreamreachError
from streamreach.formats.config import Config
from streamreach.formats.wiring import FleetConfig
from streamreach.runtime.plants import Plants
from streamreach.runtime.saving import Saver
from streamreach.runtime.service import outlet_of, sources_of
from streamreach.transports.base import Link, alongside, happens


class _Nowhere:
    def deliver(self, topic: str | None, payload: bytes, retained: bool = False) -> None:
        """Samples that arrive during a check are not wanted."""

    def flush(self) -> bool:
        return True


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
    links: list[tuple[str, Link]] = [("sink", outlet_of(sink, plants.name)) for sink in config.sink]
    if isinstance(config, FleetConfig) and config.cluster:
        from streamreach.transports.jetstream import JetStream

        links.append(("cluster", JetStream(config.cluster)))
    else:
        links[:0] = [("source", link) for link in sources_of(config, _Nowhere())]
    for role, link in links:
        try:
            async with alongside(link.run()):
                fault = None if await happens(link.up, seconds) else link.fault or "no answer"
        except StreamreachError as error:
            fault = str(error)
        yield f"{role} {link.address}", fault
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
