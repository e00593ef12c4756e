"""Forecasts as messages and back. docs/wire.md and wire.schema.json define the form."""

import math
import operator
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import orjson

from streamreach import limits
from streamreach.errors import MessageError
from streamreach.formats.messages import payloads
from streamreach.formats.messages.payloads import Document
from streamreach.monitor.forecast import Forecast, Later
from streamreach.monitor.sample import episode_of, integer, vector
from streamreach.reach.tube import Constraint, Tube
from streamreach.sets.rounding import Floats

VERSION = 1
LIVE = ("sent", "age", "sender")
TERM_DEGREE = 1024
FACTORS = 1 << 20
_LAST_KEY = payloads.encode("constraints", "msgpack")


def _rows(bounds: Floats, overflow: int | None, format: str) -> Any:
    if format == "json":  # whose encoder takes the array as it is
        return bounds
    rows = bounds.tolist()
    return rows if overflow is None else [[value if math.isfinite(value) else None for value in row] for row in rows]


def _document(forecast: Forecast, format: str) -> Document:
    document: Document = {
        "v": VERSION,
        "plant": forecast.plant,
        "k": forecast.k,
        "episode": forecast.episode,
        "status": forecast.status,
        "assumptions": forecast.assumptions,
        "state_left": forecast.state_left,
        "input_left": forecast.input_left,
    }
    if forecast.t is not None:
        document["t"] = forecast.t
    if forecast.sent is not None:
        document |= {key: value for key in LIVE if (value := getattr(forecast, key)) not in (None, math.inf)}
    if forecast.x is not None:
        document["x"] = forecast.x.tolist()
    if forecast.u is not None:
        document["u"] = forecast.u.tolist()
    for key in ("reason", "overflow", "safety", "uncertainty", "skipped", "events", "command", "beyond_data"):
        value = getattr(forecast, key)
        if value:
            document[key] = value
    if forecast.lo is not None and forecast.hi is not None:
        document["lo"], document["hi"] = (
            _rows(forecast.lo, forecast.overflow, format),
            _rows(forecast.hi, forecast.overflow, format),
        )
    likely = forecast.likely
    if likely:
        document["likely"] = likely | {side: _rows(likely[side], None, format) for side in ("lo", "hi")}
    return document


class Encoder:
    """Encodes one plant's forecasts. Terms and constraints seldom change, so their bytes are kept and spliced in."""

    def __init__(self, format: str, sets: bool) -> None:
        self._format, self._sets = format, sets
        self._kept: dict[str, tuple[Any, bytes]] = {}

    def _same(self, key: str, parts: list[Any], make: Callable[[], Any]) -> bytes:
        before, data = self._kept.get(key, ((), b""))
        if not data or len(before) != len(parts) or not all(map(operator.is_, before, parts)):
            self._kept[key] = _, data = parts, payloads.encode(make(), self._format)
        return data

    def __call__(self, forecast: Forecast) -> bytes:
        document = _document(forecast, self._format)
        if not (self._sets and forecast._tube):
            return payloads.encode(document, self._format)
        tube = forecast._tube().whole
        terms = self._same("terms", [tube.terms], lambda: tube.terms)
        constraints = self._same(
            "constraints", tube.constraints, lambda: [constraint._asdict() for constraint in tube.constraints]
        )
        document["sets"] = sets = {"factors": tube.factors, "widths": tube.widths, "values": tube.values}
        if self._format == "json":
            sets |= {"terms": orjson.Fragment(terms), "constraints": orjson.Fragment(constraints)}
            return payloads.encode(document, "json")
        sets |= {"terms": None, "constraints": None}  # these end the message, so their places are known
        start = memoryview(payloads.encode(document, "msgpack"))[: -len(_LAST_KEY) - 2]
        return b"".join((start, terms, _LAST_KEY, constraints))


def encode_forecast(forecast: Forecast, format: str, sets: bool) -> bytes:
    return Encoder(format, sets)(forecast)


def _typed(document: Document, key: str, kind: type, default: Any = None) -> Any:
    value = document.get(key, default)
    if type(value) is not kind and not (
        value is None and default is None and key in ("reason", "overflow", "sets", "sender")
    ):
        raise MessageError(f"{key} is missing from the forecast, or is not of type {kind.__name__}")
    return value


def _doubles(document: Document, key: str, length: int | None = None) -> Floats:
    value = document.get(key)
    if type(value) is bytes and len(value) % 8 == 0:
        array = np.frombuffer(value, "<f8").astype(np.float64, copy=False)
    elif type(value) is list:
        array = np.array(vector(key, value, len(value)), np.float64)
    else:
        raise MessageError(f"sets: {key} is not an array of numbers")
    if length not in (None, len(array)) or not np.isfinite(array).all():
        raise MessageError(f"sets: {key} has the wrong length or a number that is not finite")
    return array


def _terms(document: Document, factors: int) -> list[list[int]]:
    terms = _typed(document, "terms", list)
    if not {list}.issuperset(map(type, terms)) or max(map(len, terms), default=0) > TERM_DEGREE:
        raise MessageError(f"sets: each term must be a list of at most {TERM_DEGREE} factors")
    flat = list(chain.from_iterable(terms))
    if not {int}.issuperset(map(type, flat)) or (flat and not (min(flat) >= 0 and max(flat) < factors)):
        raise MessageError("sets: a term names a factor that does not exist")
    if len(terms) * max(map(len, terms), default=0) > 4 * limits.FORECAST_NUMBERS:
        raise MessageError("sets: there are too many terms of too high a degree")
    return terms


def _tube(sets: Document, box: Floats) -> Tube:
    factors, widths = _typed(sets, "factors", int), _typed(sets, "widths", list)
    if not 0 <= factors <= FACTORS:
        raise MessageError(f"sets: factors must be from 0 to {FACTORS:,}")
    terms = _terms(sets, factors)
    if len(widths) > box.shape[1] or not all(type(width) is int and 0 < width <= len(terms) for width in widths):
        raise MessageError("sets: widths do not fit the terms or the horizon")
    constraints = []
    for block in _typed(sets, "constraints", list):
        if type(block) is not dict:
            raise MessageError("sets: a constraint is not a map")
        monomials, lo = _terms(block, factors), _doubles(block, "lo")
        hi = _doubles(block, "hi", len(lo))
        if len(lo) ** 2 > limits.SET_BYTES // 8 or (lo > hi).any():
            raise MessageError("sets: a constraint has too many rows, or lo above hi")
        constraints.append(Constraint(monomials, _doubles(block, "matrix", len(lo) * len(monomials)), lo, hi))
    return Tube(factors, terms, widths, _doubles(sets, "values", box.shape[2] * sum(widths)), constraints, box)


def _box(document: Document) -> Floats:
    sides = [_typed(document, "lo", list), _typed(document, "hi", list)]
    try:
        if len(sides[0]) > limits.HORIZON or not {float, int, type(None)}.issuperset(
            map(type, chain(*sides[0], *sides[1]))
        ):
            raise ValueError
        box = np.array(sides, np.float64)
        if box.ndim != 3 or not 0 < box.shape[2] <= limits.STATES:
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        raise MessageError(
            f"lo and hi must be tables of at most {limits.HORIZON} steps by {limits.STATES} states"
        ) from None
    if not (box[0] <= box[1]).all():
        box[0][np.isnan(box[0])], box[1][np.isnan(box[1])] = -np.inf, np.inf
        if (box[0] > box[1]).any():
            raise MessageError("lo is above hi")
    return box


def _likely(document: Document) -> Document | None:
    if "likely" not in document:
        return None
    likely = _typed(document, "likely", dict)
    lo, hi = _box(likely)
    level, covered = vector("likely", [likely.get("level"), likely.get("covered")], 2)
    return {"lo": lo, "hi": hi, "level": level, "covered": covered}


def _beyond(document: Document) -> Document | None:
    if "beyond_data" not in document:
        return None
    given = _typed(document, "beyond_data", dict)
    if not {str}.issuperset(map(type, signals := _typed(given, "signals", list))):
        raise MessageError("beyond_data must name its signals")
    return {"step": _typed(given, "step", int), "signals": signals}


def _check_policy(policy: Document, states: int, inputs: int, chosen: int) -> None:
    """A plant follows it unseen, so every number is checked before it is taken on."""
    window, gain, offsets = (_typed(policy, key, list) for key in ("window", "gain", "offsets"))
    if not window or not offsets or len(gain) != chosen or any(type(row) is not list for row in gain):
        raise MessageError("the policy needs a window, offsets, and a gain for each input that is not given")
    for rows in (window, *gain):
        if len([vector("policy", row, states + inputs) for row in rows]) != len(window):
            raise MessageError("the policy's gain and window differ in their number of samples")
    for row in offsets:
        vector("policy", row, chosen)
    steps = policy.get("steps", 0)
    if steps is not None and (type(steps) is not int or steps < 1):
        raise MessageError("the policy's steps must be a whole number from 1, or null")
    _typed(policy, "enough", bool), _places(policy, "angles", states)


def _check_limits(given: Document, chosen: int) -> None:
    """A plant keeps its own inputs to them while replies are missing."""
    lo, hi = (np.array(vector("limits", _typed(given, key, list), chosen)) for key in ("lo", "hi"))
    rate = vector("limits", given.get("rate", [0.0] * chosen), chosen)
    if (lo > hi).any() or min(rate, default=0) < 0:
        raise MessageError("the limits of a command need lo at most hi, and rates that are not negative")
    for face in _typed(given, "faces", list, []):
        vector("limits", face, chosen + 2)
    if "on_off" in given:
        _places(given, "on_off", chosen)


def _places(document: Document, key: str, count: int) -> list[int]:
    places = _typed(document, key, list)
    if any(type(place) is not int or not 0 <= place < count for place in places) or len(set(places)) < len(places):
        raise MessageError(f"{key} must list different whole numbers from 0 to {count - 1}")
    return list(places)


def _command(document: Document) -> Document | None:
    if "command" not in document:
        return None
    command = _typed(document, "command", dict)
    u = _typed(command, "u", list)
    count = min(len(u), limits.INPUTS)
    for row in [u, *_typed(command, "plan", list)]:
        vector("command", row, count)
    _typed(command, "certified", bool), _typed(command, "steps", int), _typed(command, "alarms", int)
    given = _places(command, "given", count) if "given" in command else []
    if "policy" in command:
        _check_policy(_typed(command, "policy", dict), len(_typed(document, "x", list)), count, count - len(given))
    if "limits" in command:
        _check_limits(_typed(command, "limits", dict), count - len(given))
    for key in ("rule", "cause", "reason"):
        _typed(command, key, str, "")
    payloads.check_nesting([_typed(command, "risk", dict, {})])
    return dict(command)


def decode_forecast(payload: bytes | str) -> Forecast:
    """Return a forecast from a message or from a line that `replay` wrote. Its sets get fresh ids.

    Raises MessageError: at once, or for a fault inside the sets when `sets` is first read.
    """
    document = payloads.decode(
        payload.encode(errors="replace") if isinstance(payload, str) else payload, limits.FORECAST_BYTES
    )
    if document.get("v") != VERSION:
        raise MessageError(f"the message is not a forecast of version {VERSION}")
    status = _typed(document, "status", str)
    if status not in ("ok", "learning", "falsified"):
        raise MessageError("status is none of ok, learning and falsified")
    box, sets = _box(document) if status == "ok" else None, _typed(document, "sets", dict)
    safety, assumptions = _typed(document, "safety", dict, {}), _typed(document, "assumptions", dict, {})
    events = _typed(document, "events", list, [])
    if not {dict}.issuperset(map(type, [*events, *safety.values()])):
        raise MessageError("each event and each safety answer must be a map")
    payloads.check_nesting([*events, safety, assumptions])
    x, uncertainty = _typed(document, "x", list, []), _typed(document, "uncertainty", list, [])
    n = min(len(x or uncertainty), limits.STATES) if box is None else box.shape[2]
    return Forecast(
        plant=_typed(document, "plant", str),
        k=integer("k", document.get("k")),
        episode=episode_of(document.get("episode")),
        **{
            key: None if document.get(key) is None else vector(key, document[key], 1)[0] for key in ("t", "sent", "age")
        },
        sender=_typed(document, "sender", str),
        status=status,
        reason=_typed(document, "reason", str),
        x=np.array(vector("x", x, n), np.float64) if x else None,
        u=np.array(vector("u", u, min(len(u), limits.INPUTS)), np.float64)
        if (u := _typed(document, "u", list, []))
        else None,
        lo=None if box is None else box[0],
        hi=None if box is None else box[1],
        overflow=_typed(document, "overflow", int),
        safety=safety,
        assumptions=assumptions,
        uncertainty=vector("uncertainty", uncertainty, n) if uncertainty else None,
        state_left=_typed(document, "state_left", bool, False),
        input_left=_typed(document, "input_left", bool, False),
        skipped=_typed(document, "skipped", int, 0),
        events=events,
        likely=_likely(document),
        command=_command(document),
        _beyond=_beyond(document),
        _tube=None if sets is None or box is None else Later(_tube, sets, box),
    )
