"""From what a source delivers to a message, and from a config to its sources."""

from collections.abc import Sequence

import numpy as np

from streamreach import limits, transports
from streamreach.errors import ConfigError
from streamreach.formats.configs.endpoints import FleetConfig, Source
from streamreach.formats.configs.loading import Config
from streamreach.formats.messages import payloads, topics
from streamreach.formats.messages.payloads import Document
from streamreach.monitor.sections import Signal
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats
from streamreach.transports.base import Inbox, Link

NOT_NEW = "it was retained or latched, so it is not new"
FRAME_BYTES = 1 << 23  # ZeroMQ drops the connection of a peer that sends more in one frame


def opened(payload: bytes | Document, named: bool) -> Document:
    """On a topic that a field has `named`, the payload may be a lone value."""
    if isinstance(payload, dict):
        return payload
    return (payloads.decode_value if named else payloads.decode)(payload, limits.SAMPLE_BYTES)


def is_held(settings: Settings, z: Floats | None) -> bool:
    """Return whether a part holds inputs alone, which stay valid however old the message is."""
    return settings.stream.resample and z is not None and bool(np.isnan(z[: len(settings.plant.states)]).all())


def filters_of(source: Source, plant: str | None, kinds: list[Settings]) -> list[str]:
    """Return a source's topics or else the standard one, and those that the fields name for this kind of source."""
    specs = [field for kind in kinds for field in kind.stream.fields.values() if isinstance(field, Signal)]
    named = [name for spec in specs if (name := spec.node if source.opcua else spec.topic)]
    listed = [source.topic] if isinstance(source.topic, str) else source.topic or [topics.topic(plant, "samples")]
    named = [name for name in named if not any(topics.matches(name, pattern) for pattern in listed)]
    return list(dict.fromkeys(named if source.opcua else listed + named))


def sources_of(
    config: Config | FleetConfig, kinds: list[Settings], inbox: Inbox, more: Sequence[str] = ()
) -> list[Link]:
    """`more` are further topics for ROS 2 and MQTT."""
    if not config.source:
        raise ConfigError('the config has no [[source]]; add one, such as zmq = "tcp://127.0.0.1:5555"')
    plant, periods = (
        config.plant.name if isinstance(config, Config) else None,
        [kind.stream.period or 1.0 for kind in kinds],
    )
    if any(source.opcua for source in config.source) and not all(kind.stream.resample for kind in kinds):
        raise ConfigError("an OPC UA source sends single values; set a period and resample = true under [stream]")
    links = [
        transports.source(
            source,
            [*filters_of(source, plant, kinds), *(more if source.ros2 or source.mqtt else ())],
            inbox,
            FRAME_BYTES,
            min(periods),
        )
        for source in config.source
    ]
    carriers = [kind.stream.topic_of(name) for kind in kinds if kind.stream.resample for name in kind.plant.inputs]
    for link in links:  # An input without a topic of its own may come on any, unless a relay listens there too.
        link.held.filters = [topic or "#" for topic in carriers if topic or not more]
    return links
