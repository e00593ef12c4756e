"""From a decoded message to a sample, with the fields wherever the plant puts them."""

import difflib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.messages import topics
from streamreach.formats.messages.payloads import BAD, BARE, Document, check_nesting
from streamreach.formats.signals.paths import VALUE_KEY, follow, is_list, members, number_of, steps_of, time_of
from streamreach.formats.signals.quality import is_flagged
from streamreach.monitor.sample import WIRE_POINTS, Sample, make_sample, points_of, vector, with_wish
from streamreach.monitor.sections import Signal
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats

BOOKKEEPING = ("k", "t", "episode")
RECEIVED = "\0t"  # the key of the time that stands in where an object of ROS has no stamp
RESAMPLE = "or set a period and resample = true under [stream], and its arrival counts"
GUARDED = ("wish", "applied", "obstacles")
STANDARD = {"k", "x", "u", "episode", "t", "plan", "plant", *GUARDED}


class NoState(MessageError):
    """The message is well formed, but lacks a state."""

    def __init__(self, text: str, sample: Sample, unread: bool) -> None:
        super().__init__(text)
        self.sample, self.unread = sample._replace(z=None), unread  # whether its field is there, but holds NaN


def _is_standard(document: Document) -> bool:
    """Return whether a message has the usual form, which is read without searching."""
    x, u, get = document.get("x"), document.get("u", ()), document.get
    whole = type(x) is list and None not in x and (u == () or (type(u) is list and None not in u))
    return whole and get("k") is not None and type(get("t", 0.0)) in (float, int) and STANDARD.issuperset(document)


class Fields:
    """Reads the vectors `x` and `u`, or one field for each signal: under its name, or where `stream.fields` says."""

    def __init__(self, settings: Settings, paths: Mapping[str, str | list[str] | Signal] | None = None) -> None:
        """`paths` are for the signals that `stream.fields` does not place."""
        self._states, self._inputs, self._stream = settings.plant.states, settings.plant.inputs, settings.stream
        given = {**(paths or {}), **self._stream.fields}
        self._specs = {
            name: field if isinstance(field, Signal) else Signal(field=field) for name, field in given.items()
        }
        self._steps = {name: steps_of(spec.field) for name, spec in self._specs.items() if spec.field is not None}
        self._tagged = {name for name, steps in self._steps.items() if any("=" in step for step in steps)}
        self._plain = not (self._specs or self._stream.in_parts or set(GUARDED) & set(settings.plant.signals))
        self._solid = settings.body is not None and settings.body.solid
        self.topics = list(dict.fromkeys(spec.channel for spec in self._specs.values() if spec.channel))

    def _is_on(self, name: str, topic: str) -> bool:
        channel = self._specs[name].channel if name in self._specs else None
        return channel is not None and (channel == topic or topics.matches(topic, channel))

    def names(self, topic: str | None) -> bool:
        return topic is not None and bool(self.topics) and any(self._is_on(name, topic) for name in self._specs)

    def _get(self, document: Document, name: str, topic: str | None) -> Any:
        """`topic` is one that a field names, or None. A signal that has a topic is looked for there alone."""
        spec, message = self._specs.get(name), document.get(BARE, document)
        if topic and not self._is_on(name, topic) and (name not in BOOKKEEPING or (spec and spec.channel)):
            return None
        value = None
        if spec and spec.field is not None and (topic or not spec.channel):
            whole = isinstance(spec.field, str) and isinstance(message, dict) and spec.field in message
            value = message[spec.field] if whole else follow(message, self._steps[name])
        elif spec and topic and spec.channel:
            found = (follow(message, [key]) for key in (name, "value", "data"))
            value = next((match for match in found if match is not None), None if members(message) else message)
        if value is not None and name not in BOOKKEEPING and self._is_flagged(message, name):
            return math.nan if self._stream.resample else None
        return document.get(name) if value is None else self._in_units(name, value)

    def _is_flagged(self, message: Any, name: str) -> bool:
        """Return whether a signal is the value of an entry whose quality is bad."""
        steps = self._steps.get(name) or ["value"]
        if name not in self._tagged and not VALUE_KEY.fullmatch(steps[-1].lower()):
            return False
        entry = follow(message, steps[:-1])
        return isinstance(entry, dict) and is_flagged(entry)

    def _in_units(self, name: str, value: Any) -> Any:
        spec = self._specs[name]
        if (spec.scale, spec.offset) == (1, 0):
            return value
        if is_list(value):
            return [self._in_units(name, entry) for entry in value]
        value = time_of(value) if name == "t" else number_of(value)
        return value * spec.scale + spec.offset if type(value) in (int, float) else value

    def _signals(self, document: Document, whole: str, names: list[str], topic: str | None) -> list[Any]:
        taken = whole in self._states + self._inputs
        value: Any = (None if topic else document.get(whole)) if taken else self._get(document, whole, topic)
        if is_list(value):
            if len(value) != len(names):
                raise MessageError(f"{whole} has {len(value)} entries, but the config calls for {len(names)}")
            return list(value)
        inner = value if isinstance(value, dict) else {}
        found = [inner[name] if name in inner else self._get(document, name, topic) for name in names]
        if value is None or inner or taken or any(entry is not None for entry in found):
            return found
        return list(vector(whole, number_of(value), len(names)))

    def _lacking(self, document: Document, name: str) -> str:
        field, there = self._specs[name].field if name in self._specs else None, members(document.get(BARE, document))
        what = f"no field {field!r} for {name}" if field else f"neither x nor a field for {name!r}"
        return f"the message has {what}; it has {', '.join(str(key)[:40] for key in list(there)[:12]) or 'one value'}"

    def absent(self, document: Document, topic: str | None, z: Floats) -> dict[str, str]:
        """Return what a message on their own topic has in place of the signals that its sample `z` lacks."""
        lacking = [name for name, value in zip(self._states + self._inputs, z, strict=True) if math.isnan(value)]
        bad = [name for name, value in zip(self._states + self._inputs, z, strict=True) if math.isinf(value)]
        found = {
            name: self._lacking(document, name)
            for name in lacking
            if topic and self._is_on(name, topic) and name not in self._tagged
        }
        return found | {name: f"{name} is not finite, or is marked as bad" for name in bad}

    def spoilt(self, document: Document, topic: str | None, error: MessageError) -> Sample | None:
        """Return the part that, under resample, marks as bad the signals that a refused message was to bring.

        `document` is empty if the message could not be decoded. One that only lacks its fields may be about something
        else, so it spoils no state, and nothing if it lists joints by name.
        """
        names = self._states + self._inputs
        if not self._stream.resample:
            return None
        if topic and self.names(topic):
            bad = [name for name in names if self._is_on(name, topic) or self._is_on(self._vector_of(name), topic)]
            if isinstance(error, NoState):
                joints = is_list(follow(document.get(BARE, document), ["name"]))
                bad = [name for name in bad if name in self._inputs and not joints]
        else:
            bad = [name for name in names if self._is_given(document, name)]
        return Sample(np.array([math.inf if name in bad else math.nan for name in names])) if bad else None

    def _vector_of(self, name: str) -> str:
        return "x" if name in self._states else "u"

    def _is_given(self, document: Document, name: str) -> bool:
        paths = (self._steps.get(key, [key]) for key in (name, self._vector_of(name)))
        return any(follow(document, steps) is not None for steps in paths)

    def _is_null(self, document: Document, name: str, topic: str | None) -> bool:
        """Return whether a signal that was not found stands on its own topic as null, which is how JSON writes NaN."""
        if not (topic and self._is_on(name, topic)):
            return False
        message, steps = document.get(BARE, document), self._steps.get(name) or [name]
        parent = follow(message, steps[:-1])
        return message is None or (isinstance(parent, dict) and steps[-1] in parent)

    def sample(self, document: Document, row: int | None = None, topic: str | None = None) -> Sample:
        """In a stream of parts any signal may be absent (NaN) or bad (infinite). `row` stands in for an absent k."""
        n, inputs, get = len(self._states), len(self._inputs), document.get
        if self._plain and _is_standard(document):
            try:
                sample = make_sample(
                    n, inputs, document["x"], get("u"), document["k"], get("episode"), get("t"), get("plan")
                )
                return self._guarded(sample, document) if "wish" in document or "applied" in document else sample
            except MessageError:  # it may hold numbers as text
                pass
        if not self.names(topic):
            return self._search(document, row, None)
        try:
            return self._search(document, row, topic)
        except MessageError as error:
            error.args = (f"on {str(topic)[:200]}: {error}",)
            raise

    def _search(self, document: Document, row: int | None, topic: str | None) -> Sample:
        n, names, stream = len(self._states), self._states + self._inputs, self._stream
        check_nesting(document)
        k, t = self._get(document, "k", topic), time_of(self._get(document, "t", topic))
        k = number_of(k) if isinstance(k, str) else k
        if t is None and BARE in document:
            t = time_of(follow(document[BARE], ["header", "stamp"])) or document.get(RECEIVED)
        if topic and BAD in document:
            return Sample(np.array([math.inf if self._is_on(name, topic) else math.nan for name in names]), t=t)
        if BAD in document and stream.resample:  # The connection was lost on which the inputs without a topic come.
            unplaced = [name in self._inputs and not stream.topic_of(name) for name in names]
            return Sample(np.where(unplaced, math.inf, math.nan))
        values = self._signals(document, "x", self._states, topic) + self._signals(document, "u", self._inputs, topic)
        lenient = BARE in document or stream.resample
        unread = [lenient and isinstance(value, float | np.floating) and not math.isfinite(value) for value in values]
        if stream.resample and topic:
            unread = [
                bad or (value is None and self._is_null(document, name, topic))
                for name, value, bad in zip(names, values, unread, strict=True)
            ]
        values = [
            None if bad else value for value, bad in zip(values, unread, strict=True)
        ]  # how ROS says that it has none
        absent, filled = (
            [value is None for value in values],
            [0 if value is None else number_of(value) for value in values],
        )
        for name, value in zip(names, filled, strict=True):
            vector(name, [value], 1)
        if stream.join and (k if stream.join == "k" else t) is None:
            raise MessageError(f"the message has no {stream.join} to join it by; {RESAMPLE}")
        if k is None and not stream.resample and (stream.period is None or t is None):
            if row is None:
                raise MessageError(
                    f"the message has no k; send a step counter, or a time t and set stream.period; {RESAMPLE}"
                )
            k = row
        episode, plan = self._get(document, "episode", topic), self._get(document, "plan", topic)
        sample = make_sample(n, len(self._inputs), filled[:n], filled[n:], k, episode, t, plan)
        assert sample.z is not None
        if stream.resample and any(unread):
            sample.z[absent], sample.z[unread] = math.nan, math.inf
            return sample
        # A gateway sends only the tags that changed, so a message without ours is no fault.
        others = stream.resample and any(not topic or self._is_on(name, topic) for name in self._tagged)
        if (all(absent) and not others) or (any(absent[:n]) and not stream.in_parts):
            wanted = [
                name
                for name, lacks in zip(names, absent, strict=True)
                if lacks and (not topic or self._is_on(name, topic))
            ]
            why = (
                f"{names[unread.index(True)]} is not finite"
                if any(unread)
                else self._lacking(document, self._blamed(document, wanted or names))
            )
            raise NoState(why, sample, any(unread))
        sample.z[absent] = math.nan
        if stream.in_parts:
            return sample
        sample.z[n:] = math.nan if any(absent) else sample.z[n:]
        return self._guarded(sample, document)

    def _guarded(self, sample: Sample, document: Document) -> Sample:
        wish, applied, obstacles = (
            None if key in self._states + self._inputs else document.get(key) for key in GUARDED
        )
        sample = with_wish(sample, len(self._inputs), wish, applied)
        if wish is None or obstacles is None or not self._solid:
            return sample
        return sample._replace(obstacles=points_of(obstacles, WIRE_POINTS))

    def _blamed(self, document: Document, names: list[str]) -> str:
        """Return the absent signal whose field is spelt most like one that the message has."""
        paths = {".".join(self._steps.get(name, [name])): name for name in reversed(names)}
        keys = [str(key)[:100] for key in list(members(document.get(BARE, document)))[:50] if key not in BOOKKEEPING]
        near = (difflib.get_close_matches(key, paths, 1, 0.5) for key in keys)
        return next((paths[names[0]] for names in near if names), names[0])


def document_of(sample: Sample, states: int) -> Document:
    """Return the standard message for a sample that has a state."""
    assert sample.z is not None
    z = sample.z.tolist()
    document = {"k": sample.k, "episode": sample.episode, "t": sample.t, "x": z[:states]}
    if z[states:] and not math.isnan(z[-1]):
        document["u"] = z[states:]
    if sample.plan is not None:
        document["plan"] = [None if row and math.isnan(row[0]) else row for row in sample.plan.tolist()]
    document |= {key: values.tolist() for key in GUARDED if (values := getattr(sample, key)) is not None}
    return {key: value for key, value in document.items() if value is not None}
