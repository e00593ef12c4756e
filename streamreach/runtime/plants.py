"""The plants that one process serves."""

from asyncio import TimerHandle
from collections import deque
from collections.abc import Callable
from fnmatch import fnmatchcase
from math import isnan
from pathlib import Path
from typing import NamedTuple, Self

from streamreach.errors import ConfigError, MessageError, StateError
from streamreach.formats.configs.endpoints import FleetConfig
from streamreach.formats.configs.loading import Config, load_config
from streamreach.formats.messages import topics
from streamreach.formats.messages.forecasts import Encoder
from streamreach.formats.signals.fields import Fields
from streamreach.formats.signals.joining import joiner_of
from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.guarding import filter_spec_of, warn_of_size
from streamreach.monitor.response_engine import engine_of
from streamreach.monitor.sample import Sample, check_name, shown
from streamreach.runtime.cadence import Cadence
from streamreach.runtime.relay import Relay

QUEUE = 4096  # samples that wait for one plant; beyond this the oldest are dropped, which makes a gap


class Refused(MessageError):
    """A well-formed message for a plant that is not served."""


class Kind(NamedTuple):
    pattern: str
    design: Design
    fields: Fields


class Plant:
    def __init__(self, engine: Engine, kind: Kind) -> None:
        stream = engine.design.settings.stream
        self.name, self.engine, self.kind = engine.name, engine, kind
        self.silence, self.stamped = max(stream.silence, 3 * (stream.period or 0) * stream.resample), stream.stamped
        self.joiner = joiner_of(engine.design.settings)
        self.relay: Relay | None = None
        self.topic = topics.topic(self.name, "forecasts")
        self.queue: deque[Sample] = deque(maxlen=QUEUE)
        self.encoders: dict[tuple[str, bool], Encoder] = {}
        self.received_at: float | None = None  # when its last sample came, by the monotonic clock
        self.cadence, self.born = Cadence(), 0.0  # when the state that it last learnt from was measured
        self.timer: TimerHandle | None = None
        self.answered = 0.0
        self.answer_seconds = 1.0  # what one forecast is expected to cost
        self.owed = False  # whether a sample has been learnt from and not yet answered
        self.unsaved = False
        self.life = self.sequence = self.revision = 0  # in a cluster: its last message's place, and its state's

    def born_of(self, sample: Sample, now: float) -> float:
        """Return when a sample that has just arrived was measured."""
        if self.stamped and sample.t is not None:
            return min(sample.t, now)
        return now if sample.z is None or sample.wish is not None or isnan(sample.z[0]) else self.cadence.born(now)

    def liveness(self, now: float) -> str:
        return "waiting" if self.received_at is None else "silent" if now - self.received_at > self.silence else "live"


class Plants(dict[str, Plant]):
    """By name. A plant of a fleet is added when its first good sample comes."""

    def __init__(self, name: str, kinds: list[Kind], cap: int, sole: bool) -> None:
        self.name, self.kinds, self.cap, self.sole = name, kinds, cap, sole
        for kind in (kind for kind in kinds if kind.design.settings.guard.commands):
            filter_spec_of(kind.design)  # refuses now what would fail at the first sample
            warn_of_size(kind.design)
        self.recall: Callable[[str, Design], Engine | None] = lambda name, design: None
        self._barred: dict[str, str] = {}

    @classmethod
    def of(cls, config: Config | FleetConfig) -> Self:
        if isinstance(config, Config):
            return cls(config.plant.name, [Kind("*", config.design(), Fields(config))], 1, sole=True)
        configs = {kind.config: load_config(Path(kind.config)) for kind in config.kind}
        for path in (path for path, config in configs.items() if config.guard.wish):
            raise ConfigError(
                f"{path}: guard.wish is for one plant, and cannot go in a fleet; run that config by itself"
            )
        shared = {path: (config.design(), Fields(config)) for path, config in configs.items()}
        kinds = [Kind(kind.match, *shared[kind.config]) for kind in config.kind]
        return cls(config.fleet.name, kinds, config.fleet.max_plants, sole=False)

    def kind_for(self, name: object) -> Kind:
        """Return the kind of a plant that is not here yet. Raise Refused if it may not be added."""
        try:
            name = check_name(name if isinstance(name, str) else "")
        except ValueError as error:
            raise Refused(f"the topic or the field `plant` must name the plant; {error}") from None
        if self.sole != (name == self.name):
            raise Refused(
                f"the message is for {shown(name)}, but this is the {'plant' if self.sole else 'fleet'} {self.name!r}"
            )
        if name in self._barred:
            raise Refused(self._barred[name])
        if len(self) >= self.cap:
            raise Refused(f"{shown(name)} would be one plant more than fleet.max_plants, {self.cap}")
        for kind in self.kinds:
            if fnmatchcase(name, kind.pattern):
                return kind
        raise Refused(f"no [[kind]] matches the plant {shown(name)}")

    def add(self, name: str, kind: Kind, engine: Engine | None = None) -> Plant:
        """In a fleet, state that cannot be used bars its plant and no other."""
        try:
            engine = engine or self.recall(name, kind.design) or engine_of(kind.design, name)
        except StateError as error:
            if self.sole:
                raise
            raise self.bar(name, error) from None
        self[name] = plant = Plant(engine, kind)
        return plant

    def bar(self, name: str, error: StateError) -> Refused:
        if len(self._barred) < self.cap:
            self._barred[name] = str(error)
        return Refused(str(error))
