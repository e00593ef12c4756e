"""The sections of a config that say what to compute, each by itself. docs/config.md is their manual."""

import difflib
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from streamreach import limits
from streamreach.errors import ConfigError, SetError
from streamreach.monitor.sample import check_name
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats

RESERVED = ("k", "t", "episode", "plan", "plant")

Name = Annotated[str, AfterValidator(check_name)]
Number = Annotated[float, Field(ge=-1e100, le=1e100, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, le=1e100)]
Topic = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00-\x1f]*$")]
Vector = list[Number]
Matrix = Annotated[list[Vector], Field(max_length=4096)]
Rows = dict[str, Annotated[list[str], Field(max_length=limits.MONOMIALS)]]  # the terms of each state
Exponents = list[list[Annotated[int, Field(ge=0, le=4 * limits.DEGREE)]]]


def nearest(word: str, known: Iterable[str]) -> str:
    return max(known, key=lambda other: difflib.SequenceMatcher(None, word.lower()[:100], other.lower()).ratio())


def position(name: str, names: list[str], key: str) -> int:
    if name not in names:
        raise ConfigError(f"{key}: {name!r} is no state; did you mean {nearest(name, names)!r}?")
    return names.index(name)


class Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(
                    f"unknown key {key!r}; the nearest known key is {nearest(str(key), cls.model_fields)!r}"
                )
        return data


class Constraints(Section):
    generators: Matrix
    exponents: Exponents | None = None
    equals: Vector


class SetSpec(Section):
    lo: Vector | Number | None = None
    hi: Vector | Number | None = None
    center: Vector | Number | None = None
    radius: Vector | Number | None = None
    generators: Matrix | None = None
    exponents: Exponents | None = None
    constraints: Constraints | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key, value in self if value is not None}
        general = "generators" in given and given <= {"center", "generators", "exponents", "constraints"}
        if not (general or given in ({"lo", "hi"}, {"radius"}, {"center"}, {"center", "radius"})):
            raise ValueError("a set is {lo, hi}, {center, radius} or {center, generators}")
        return self

    def build(self, names: list[str], key: str) -> CPZ:
        def vector(field: str, value: Any) -> Floats:
            if isinstance(value, list) and len(value) != len(names):
                raise ConfigError(f"{key}.{field} has {len(value)} entries, but needs {len(names)}: {', '.join(names)}")
            return np.zeros(len(names)) + (0.0 if value is None else value)

        def columns(rows: list[Any] | None) -> Any:
            return None if rows is None else np.array(rows, object).T.tolist()

        center, extra = vector("center", self.center), self.constraints
        try:
            if self.lo is not None:
                return CPZ.box(vector("lo", self.lo), vector("hi", self.hi))
            if self.generators is None:
                radius = vector("radius", self.radius)
                if np.any(radius < 0):
                    raise ConfigError(f"{key}.radius must not be negative")
                return CPZ(center, np.diag(radius)[:, radius > 0])
            generators = np.array([vector("generators", row) for row in self.generators]).T
            ties = (columns(extra.generators), extra.equals, columns(extra.exponents)) if extra else ()
            region = CPZ(center, generators, columns(self.exponents), *ties)
        except SetError as error:
            raise ConfigError(f"{key}: {error}") from None
        if extra and region.is_empty(200):
            raise ConfigError(f"{key} is empty: its constraints have no solution")
        return region


class Plant(Section):
    name: Name = "plant"
    states: list[Name] = Field(min_length=1, max_length=limits.STATES)
    inputs: list[Name] = Field([], max_length=limits.INPUTS)
    angles: list[Name] = Field([], max_length=limits.STATES)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for at, name in enumerate(self.signals):
            if name in RESERVED or name in self.signals[:at]:
                why = "is the name of a field of every sample" if name in RESERVED else "is listed twice"
                raise ValueError(f"{name!r} {why}; give the signal another name")
        for name in self.angles:
            position(name, self.states, "angles")
        return self

    @property
    def signals(self) -> list[str]:
        return self.states + self.inputs


class Side(Section):
    state: str | None = None
    weights: dict[str, Number] | None = None
    monomial: str
    value: Number | None = None
    sign: Literal["+", "-"] | None = None
    lo: Number | None = None
    hi: Number | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.state is None) == (self.weights is None) or (
            self.weights is not None and not any(self.weights.values())
        ):
            raise ValueError("give either a state, or weights on states that are not all zero")
        if [self.value is not None, self.sign is not None, (self.lo, self.hi) != (None, None)].count(True) != 1:
            raise ValueError("give one of value, sign, or lo and hi")
        if self.range[0] > self.range[1]:
            raise ValueError("lo must not exceed hi")
        return self

    @property
    def range(self) -> tuple[float, float]:
        if self.sign:
            return (0, np.inf) if self.sign == "+" else (-np.inf, 0)
        lo, hi = (self.lo, self.hi) if self.value is None else (self.value, self.value)
        return -np.inf if lo is None else lo, np.inf if hi is None else hi


class Model(Section):
    basis: Literal["linear", "affine", "polynomial"] | None = None
    degree: int | None = Field(None, ge=1, le=limits.DEGREE)
    monomials: list[str] | None = Field(None, min_length=1, max_length=limits.MONOMIALS)
    refinement: Literal["exact", "pseudoinverse"] = "exact"
    batch: int | None = Field(None, ge=1, le=100_000)
    facets: int | None = Field(None, ge=8, le=10_000)
    window: int | None = Field(None, ge=4, le=1 << 60)
    offline: str | list[str] | None = None
    theta: Matrix | None = None
    terms: Rows = {}
    change: bool = False
    side: list[Side] = Field([], max_length=4096)

    @model_validator(mode="after")
    def _one_basis(self) -> Self:
        if self.basis is not None and self.monomials is not None:
            raise ValueError('give either basis ("linear", "affine" or "polynomial") or monomials, and not both')
        if (self.basis == "polynomial") != (self.degree is not None):
            raise ValueError('basis = "polynomial" needs a degree, and no other basis takes one')
        if self.theta is not None and (self.terms or self.side or self.change):
            raise ValueError("theta gives the whole model, so terms, side and change have nothing to add")
        return self

    @property
    def given(self) -> bool:
        return bool(self.basis or self.monomials or self.terms)


class Noises(Section):
    process: SetSpec | None = None
    measurement: SetSpec | None = None


class Direct(Section):
    step: int = Field(ge=2, le=limits.HORIZON)
    noise: SetSpec
    gain: Positive | None = None
    terms: Rows = {}
    change: bool = False


Steps = Annotated[list[Annotated[int, Field(ge=1, le=limits.RESPONSE_STEPS)]], Field(min_length=1, max_length=64)]


class ResponseSection(Section):
    state: Name
    delay: list[Annotated[int, Field(ge=0, le=limits.DEAD_TIME)]] = []
    lag: list[Annotated[float, Field(ge=0.1, le=limits.RESPONSE_LAG)]] = []
    center: Vector = []
    order: int = Field(1, ge=1, le=limits.RESPONSE_ORDER)
    curved: int = Field(0, ge=0, le=3)
    integrates: bool = False
    immediate: bool = False
    steps: Steps
    bound: list[Positive]
    drift: Positive | None = None
    load: Positive | None = None
    spans: Steps
    carry: Matrix
    weights: Vector = []
    generators: Matrix = []

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.steps[0] != 1 or any(np.any(np.diff(values) <= 0) for values in (self.steps, self.spans)):
            raise ValueError("steps must rise from 1, and spans must rise")
        if len(self.bound) != len(self.steps) or np.any(np.diff(self.bound) < 0):
            raise ValueError("bound needs a number for each of the steps, and must never fall")
        if [len(row) for row in self.carry] != [len(self.spans)] * len(self.steps):
            raise ValueError("carry needs a row for each of the steps, with a number for each of the spans")
        if self.curved > self.order or (self.load and not self.drift):
            raise ValueError("curved must not exceed order, and load needs a drift")
        return self


class Forecasting(Section):
    horizon: int = Field(10, ge=1, le=limits.HORIZON)
    inputs: SetSpec | None = None
    effort: Literal["fast", "tight"] = "fast"
    pieces: int | None = Field(None, ge=1, le=limits.PIECES)
    initial: SetSpec | None = None
    first_k: int = 0
    rate: Vector | Number | None = None
    likely: float | None = Field(None, ge=0.5, le=0.9999)


class Falsified(Section):
    policy: Literal["halt", "relearn", "widen", "tolerate"] = "halt"
    margin: float = Field(1.15, ge=1.01, le=100)
    outliers: int = Field(0, ge=0, le=limits.OUTLIERS)
    recover: bool = False

    @model_validator(mode="after")
    def _stated(self) -> Self:
        if (self.policy == "tolerate") != (self.outliers > 0):
            raise ValueError('policy = "tolerate" needs outliers of at least 1, and no other policy takes them')
        if self.recover and self.policy != "widen":
            raise ValueError('recover needs policy = "widen"')
        return self


class RegionSpec(Section):
    name: Name
    keep: Literal["out", "in"]
    lo: dict[str, float] | list[float] | None = None
    hi: dict[str, float] | list[float] | None = None
    normals: Matrix | None = None
    offsets: Vector | None = None
    budget: int = Field(64, ge=0, le=100_000)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if bool(self.lo or self.hi) == bool(self.normals) or bool(self.normals) != bool(self.offsets):
            raise ValueError("a region is a box (lo, hi or both) or a polytope (normals and offsets)")
        return self


class Guarding(Section):
    commands: bool = False
    fallback: Vector | None = None
    lasting: bool = False
    given: list[Name] = Field([], max_length=limits.INPUTS)
    on_off: list[Name] = Field([], max_length=limits.INPUTS)
    known: dict[str, Annotated[Vector, Field(min_length=2, max_length=2)]] = {}
    margin: float = Field(1.0, ge=1, le=100)
    standoff: float = Field(0.0, ge=0, le=0.4)
    wish: Topic | None = None
    shadow: bool = False
    stale: Positive | None = None

    @model_validator(mode="after")
    def _for_lasting(self) -> Self:
        if (self.known or self.standoff or self.margin > 1) and not self.lasting:
            raise ValueError("known, margin and standoff need lasting = true")
        if (self.shadow or self.stale) and not self.wish:
            raise ValueError("shadow and stale are for a relay, so they need the topic of its wish")
        if self.wish and not self.commands:
            raise ValueError("wish needs commands = true")
        for name in (name for name, (lo, hi) in self.known.items() if not lo < hi):
            raise ValueError(f"known.{name} must be [least, greatest], with the first below the second")
        return self


class StopAxis(Section):
    speed: Name | None = None
    command: Name | None = None
    reaction: float | None = Field(None, ge=0, le=60)
    deceleration: float | None = Field(None, ge=1e-3, le=1e6)
    slack: float | None = Field(None, ge=0, le=1e3)
    gain: float | None = Field(None, ge=1e-6, le=1e6)
    top: float | None = Field(None, ge=1e-6, le=1e6)

    @model_validator(mode="after")
    def _both_numbers(self) -> Self:
        if (self.reaction is None) != (self.deceleration is None):
            raise ValueError("reaction and deceleration go together; give both or neither")
        return self


USUAL_SPEEDS = {"forward": "speed", "sideways": "sideways", "turn": "turn"}


class StopSection(Section):
    forward: StopAxis
    sideways: StopAxis | None = None
    turn: StopAxis

    @property
    def axes(self) -> dict[str, StopAxis]:
        """Return the axes that are given, with the usual names for the signals that they do not name."""
        return {
            key: axis.model_copy(update={"speed": axis.speed or usual, "command": axis.command or f"{usual}_cmd"})
            for key, usual in USUAL_SPEEDS.items()
            if (axis := getattr(self, key))
        }

    @property
    def stated(self) -> bool:
        return all(axis.deceleration for axis in self.axes.values())


class Body(Section):
    pose: list[Name] = Field(min_length=3, max_length=3)
    footprint: list[Annotated[Vector, Field(min_length=2, max_length=2)]] | None = Field(
        None, min_length=3, max_length=256
    )
    radius: Positive | None = None
    obstacle_speed: float = Field(0.0, ge=0, le=1e6)
    crawl: Vector | None = None
    scans: list[Topic] = Field([], max_length=16)
    stop: StopSection | None = None
    blind_radius: float | None = Field(None, ge=0, le=100)
    detect_cover: bool | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.footprint and self.radius:
            raise ValueError("give either a footprint or a radius")
        return self

    @property
    def solid(self) -> bool:
        return bool(self.footprint or self.radius)


class Signal(Section):
    """Where a live signal stands, and in which unit."""

    topic: Annotated[str, Field(min_length=1, max_length=1000)] | None = None
    node: Annotated[str, Field(min_length=1, max_length=1000)] | None = None  # OPC UA's word for a topic
    field: str | list[str] | None = None
    scale: Number = 1.0
    offset: Number = 0.0
    timeout: Positive | None = None  # of an input: the seconds for which a value holds
    rest: Number | None = None  # its value from then on, after scale and offset

    @property
    def channel(self) -> str | None:
        return self.topic or self.node


class Stream(Section):
    period: Positive | None = None
    tolerance: Positive | None = None
    wrap: int | None = Field(None, ge=4, le=1 << 64)
    join: Literal["k", "t"] | None = None
    wait: Positive | None = None
    stamped: bool = False
    silence: Positive = 5.0
    resample: bool = False
    stale: Positive | None = None
    align: str | None = None
    fields: dict[str, str | list[str] | Signal] = {}

    @model_validator(mode="after")
    def _timed(self) -> Self:
        if self.period is None and (self.tolerance is not None or self.join == "t" or self.resample):
            raise ValueError('tolerance, resample and join = "t" need a period')
        if self.resample and (self.join or self.wrap):
            raise ValueError("resample makes its own steps from times, so it cannot go with join or wrap")
        if len(self.topics) > 1 and not self.in_parts:
            raise ValueError("the signals are on several topics; set a period and resample = true")
        if self.period and self.tolerance and self.tolerance >= self.period / 2:
            raise ValueError("tolerance must be under half the period, or a lost sample could pass unnoticed")
        return self

    @property
    def in_parts(self) -> bool:
        """Return whether a message may hold some of the signals only."""
        return bool(self.join or self.resample)

    @property
    def topics(self) -> list[str]:
        """Return the topics that the fields name."""
        return list(
            dict.fromkeys(
                field.channel for field in self.fields.values() if isinstance(field, Signal) and field.channel
            )
        )

    def topic_of(self, name: str) -> str | None:
        return field.topic if isinstance(field := self.fields.get(name), Signal) else None

    @property
    def slack(self) -> float:
        return self.tolerance or (self.period or 0) / 4
