"""All that a config says about what to compute, and the rules between its sections."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

from pydantic import Field, model_validator

from streamreach import limits
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import (
    Body,
    Direct,
    Falsified,
    Forecasting,
    Guarding,
    Model,
    Noises,
    Plant,
    RegionSpec,
    ResponseSection,
    Section,
    Signal,
    Stream,
    position,
)

STALE = 0.5  # seconds


class Settings(Section):
    plant: Plant
    model: Model = Field(default_factory=lambda: Model.model_validate({}))
    noise: Noises = Field(default_factory=Noises)
    direct: list[Direct] = Field([], max_length=limits.HORIZON)
    response: list[ResponseSection] = Field([], max_length=limits.STATES)
    forecast: Forecasting = Field(default_factory=lambda: Forecasting.model_validate({}))
    falsified: Falsified = Field(default_factory=lambda: Falsified.model_validate({}))
    region: list[RegionSpec] = Field([], max_length=256)
    guard: Guarding = Field(default_factory=lambda: Guarding.model_validate({}))
    body: Body | None = None
    stream: Stream = Field(default_factory=lambda: Stream.model_validate({}))

    @model_validator(mode="before")
    @classmethod
    def _heading_is_an_angle(cls, data: Any) -> Any:
        with suppress(TypeError, LookupError, AttributeError):  # whatever is malformed is named later
            plant, heading = data["plant"], data["body"]["pose"][2]
            if heading in plant["states"] and heading not in (angles := plant.get("angles", [])):
                return data | {"plant": plant | {"angles": [*angles, heading]}}
        return data

    @model_validator(mode="after")
    def _body_fits(self) -> Self:
        body = self.body
        if body:
            if len({position(name, self.plant.states, "body.pose") for name in body.pose}) < 3:
                raise ValueError("body.pose needs three different states: east, north and the heading")
            if body.solid and not self.guard.lasting:
                raise ValueError("a body with a footprint or a radius needs guard.lasting = true")
            if body.obstacle_speed and not self.stream.period:
                raise ValueError("body.obstacle_speed is in metres a second, so it needs stream.period")
            if body.crawl is not None and (len(body.crawl) != len(self.plant.inputs) or min(body.crawl, default=0) < 0):
                raise ValueError(f"body.crawl needs a size for each input: {', '.join(self.plant.inputs)}")
        return self

    @model_validator(mode="after")
    def _stop_fits(self) -> Self:
        if not (self.body and self.body.stop):
            return self
        if not (self.body.solid and self.stream.period):
            raise ValueError("body.stop needs a footprint or a radius, and stream.period in seconds")
        axes, speeds = self.body.stop.axes, [name for name in self.plant.states if name not in self.body.pose]
        for key, known in (("speed", speeds), ("command", self.chosen)):
            names = {motion: getattr(axis, key) for motion, axis in axes.items()}
            for motion, name in names.items():
                if name not in known or list(names.values()).count(name) > 1:
                    raise ValueError(
                        f"body.stop.{motion}.{key} is {name!r}, but each axis needs a different one of these: "
                        + (", ".join(known) or "there are none")
                    )
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        steps, names = [direct.step for direct in self.direct], [region.name for region in self.region]
        if len(set(steps)) < len(steps) or max(steps, default=0) > self.forecast.horizon:
            raise ValueError("direct: each step may stand once, and must be within forecast.horizon")
        unanchored = steps or self.falsified.outliers or self.stream.wrap or self.forecast.rate is not None
        if self.forecast.initial and unanchored:
            raise ValueError(
                "forecast.initial must account for every step of an episode, so it cannot go with direct models, "
                "tolerated outliers, forecast.rate or stream.wrap"
            )
        if self.stream.align is not None and not (self.stream.resample and self.stream.align in self.plant.states):
            raise ValueError(f"stream.align needs resample = true, and one of {', '.join(self.plant.states)}")
        for name, field in self.stream.fields.items():
            if isinstance(field, Signal) and (field.timeout is None) != (field.rest is None):
                raise ValueError(f"stream.fields.{name}: timeout and rest go together; give both or neither")
            if isinstance(field, Signal) and field.timeout and not (self.stream.resample and name in self.plant.inputs):
                raise ValueError(f"stream.fields.{name}: timeout is for an input, and needs resample = true")
        if self.guard.commands and self.stream.in_parts and not self.guard.wish:
            raise ValueError("guard.commands answers whole samples; for signals in parts, set resample and guard.wish")
        for name in (name for name in self.guard.given if name not in self.plant.inputs):
            raise ValueError(f"guard.given: {name!r} is not among plant.inputs: {', '.join(self.plant.inputs)}")
        for name in (name for name in self.guard.on_off if name not in self.chosen):
            raise ValueError(f"guard.on_off: {name!r} is not among the commanded inputs: {', '.join(self.chosen)}")
        slanted = self.forecast.inputs and self.forecast.inputs.generators
        if self.guard.on_off and (slanted or self.forecast.rate is not None or (self.body and self.body.solid)):
            raise ValueError(
                "guard.on_off needs forecast.inputs to be a box, and cannot go with forecast.rate or a body"
            )
        for name in (name for name in self.guard.known if name not in self.plant.signals or name in self.plant.angles):
            raise ValueError(f"guard.known: {name!r} is no signal of the plant, or is an angle")
        if self.falsified.recover and self.model.window:
            raise ValueError("falsified.recover cannot go with model.window, which forgets on a schedule of its own")
        if self.guard.given and set(self.guard.given) == set(self.plant.inputs):
            raise ValueError("guard.given names every input, which leaves the guard none to choose")
        if self.guard.given and (self.forecast.initial or (self.forecast.inputs and self.forecast.inputs.generators)):
            raise ValueError("guard.given needs forecast.inputs to be a box, and cannot go with forecast.initial")
        if len(set(names)) < len(names):
            raise ValueError("region: each region needs a name of its own")
        return self

    @model_validator(mode="after")
    def _responses_fit(self) -> Self:
        if not self.response:
            return self
        if sorted(section.state for section in self.response) != sorted(self.plant.states):
            raise ValueError(f"response: give one for each state, or none: {', '.join(self.plant.states)}")
        others = {
            "the terms of [model]": self.model.given or self.model.side,
            "model.window": self.model.window,
            "[noise]": self.noise.process or self.noise.measurement,
            "direct models": self.direct,
            "forecast.initial": self.forecast.initial,
            "tolerated outliers": self.falsified.outliers,
            "[body]": self.body,
            "plant.angles": self.plant.angles,
        }
        for name in (name for name, used in others.items() if used):
            raise ValueError(f"response models have terms and bounds of their own, and cannot go with {name}")
        return self

    @model_validator(mode="after")
    def _relay_fits(self) -> Self:
        wish, stream, scans = self.guard.wish, self.stream, self.body.scans if self.body else []
        if not wish:
            return self
        if not stream.resample:
            raise ValueError("guard.wish needs a period and resample = true under [stream]")
        topics = {stream.topic_of(name) for name in self.chosen}
        if len(topics) != 1 or None in topics:
            raise ValueError("guard.wish: stream.fields must give the commanded inputs one topic, where commands leave")
        if topics & {stream.topic_of(name) for name in self.plant.signals if name not in self.chosen}:
            raise ValueError("guard.wish: the commands need a topic that no other signal is on")
        if any(
            field.scale == 0
            for name, field in stream.fields.items()
            if name in self.chosen and isinstance(field, Signal)
        ):
            raise ValueError("guard.wish: a commanded input's scale must not be zero")
        guard_topics = [wish, *scans, *map(str, topics)]
        if (
            len(set(guard_topics)) < len(guard_topics)
            or {wish, *scans} & set(stream.topics)
            or any(set(name) & set("+#") for name in guard_topics)
        ):
            raise ValueError("the wish, the commands and each scan need a topic of their own, without wildcards")
        if bool(scans) != bool(self.body and self.body.solid):
            raise ValueError("with guard.wish, body.scans and a footprint or radius go together; give both or neither")
        return self

    @property
    def chosen(self) -> list[str]:
        """Return the inputs that a guard commands."""
        return [name for name in self.plant.inputs if name not in self.guard.given]

    @property
    def stale(self) -> float:
        """Return the seconds for which a relay uses a wish or a scan."""
        return self.guard.stale or max(STALE, 3 * (self.stream.period or 0))

    def offline_samples(self) -> Iterable[Sample]:
        """Return the samples that give the first model set. Whoever can read files supplies them."""
        return ()
