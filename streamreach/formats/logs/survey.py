"""Which signals a log or a live stream holds, for a first config."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.encodings import garbled
from streamreach.formats.logs import HEAD, Log, arrays, bags, cells, layouts, open_log, records
from streamreach.formats.logs.options import LogOptions, Place
from streamreach.formats.logs.recorded import Unreadable
from streamreach.formats.signals import times
from streamreach.formats.signals.paths import ANGLES, angle_of, follow, is_list, members, number_of, time_of

ROWS = 2000  # of a table, or values of one signal
MESSAGES = 30_000
SIGNALS = 5000
LONGEST = 32  # entries; a longer list is a scan or an image


@dataclass(eq=False)
class Found:
    """A column, or a field of the messages on a topic."""

    name: str  # empty for a column without one, or a bare value
    number: int = 0  # of a column, from one
    topic: str | None = None
    values: list[float] = field(default_factory=list)  # those that are numbers
    times: list[float] = field(default_factory=list)  # on a topic, of each value
    rows: int = 0  # that were looked at
    dated: bool = False  # whether its cells are dates or times of day
    frame: str = ""  # that the messages on its topic name in their header

    @property
    def label(self) -> str:
        return f"{self.topic}:{self.name}".rstrip(":") if self.topic else self.name or str(self.number)

    @property
    def varies(self) -> bool:
        return len(set(self.values)) > 1

    @property
    def interval(self) -> float | None:
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


def _leaves(value: Any, path: str, names: Any = None, depth: int = 0) -> Iterator[tuple[str, Any]]:
    if is_list(value):
        usable = (
            is_list(names)
            and len(names) == len(value)
            and all(re.fullmatch(r"[^\d.\[\]][^.\[\]]*", str(own)) for own in names)
        )
        for at in range(len(value) if len(value) <= LONGEST and depth < 8 else 0):
            yield from _leaves(value[at], f"{path}[{names[at] if usable else at}]", None, depth + 1)
    elif not (inner := members(value)):
        yield path, value
    elif inner.keys() == set("wxyz"):
        yield from ((f"{path}.{name}".lstrip("."), angle_of(value, name)) for name in ANGLES)
    else:
        for key, entry in inner.items() if depth < 8 else ():
            yield from _leaves(entry, f"{path}.{key}".lstrip("."), inner.get("name"), depth + 1)


def _note(found: Found, value: Any) -> bool:
    number = number_of(value)
    if usable := type(number) in (int, float) and abs(number) < math.inf and len(found.values) < ROWS:
        found.values.append(float(number))
    elif isinstance(value, str) and found.rows < 5 and re.search(r"\d[-/.:]\w+[-/.:]\d|\d:\d\d", value):
        try:
            found.dated = times.seconds(cells.in_hours(value), None, True) > -math.inf
        except (ValueError, OverflowError):
            found.dated = False
    found.rows += 1
    return usable


class Topics:
    """Takes messages, and keeps a bounded sample of each field."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], Found] = {}
        self._counts: dict[str, int] = {}

    def add(self, topic: str, message: Any, received: float) -> None:
        self._counts[topic] = count = self._counts.get(topic, 0) + 1
        try:
            stamp = time_of(follow(message, ["header", "stamp"])) or received
        except MessageError:
            stamp = received
        frame = str(follow(message, ["header", "frame_id"]) or "") if count == 1 else ""
        for path, value in _leaves(message, "") if count <= ROWS // 4 else ():
            if (topic, path) in self._found or len(self._found) < SIGNALS:
                found = self._found.setdefault((topic, path), Found(path, topic=topic, frame=frame))
                if _note(found, value):
                    found.times.append(stamp)

    @property
    def found(self) -> list[Found]:
        return [own for own in self._found.values() if own.values]


def _of_rows(names: list[str], rows: Iterable[Iterable[Any]]) -> list[Found]:
    found = [Found(name.strip(), number) for number, name in enumerate(names, 1)]
    for row in islice(rows, ROWS):
        for own, value in zip(found, row, strict=False):
            _note(own, value)
    return found


def _of_table(place: Place, log: Log, options: LogOptions) -> list[Found]:
    if (layout := layouts.guess_layout(log.head, len(log.head) < HEAD, options)) is None:
        raise place.fault("no rows of numbers were found; the file is empty or not a table")
    if not options.encoding and any(garbled(name, layout.encoding) for name in layout.header):
        raise place.fault("its header is not in UTF-8; give its encoding, as in --encoding cp1251")
    rows = [layout.spread(row) for _, row in islice(layout.body(), ROWS)]
    for name, *column in zip(layout.names, *rows, strict=True):
        if cells.UNWORKED in column:
            place.note(f"column {name!r} {cells.NO_VALUE}")
    decimal = cells.decimal_mark(cell for row in rows for cell in row) or "."

    def value(cell: str) -> Any:
        try:
            return cells.number(cell, decimal)
        except ValueError:
            return cell

    return _of_rows(layout.names, (map(value, row) for row in rows))


def _of_records(place: Place, log: Log, options: LogOptions) -> list[Found]:
    documents = islice(records.read_documents(place, log.file, log.head, options.encoding), ROWS)
    rows = [{re.sub(r"\[(\d+)\]", r".\1", path): value for path, value in _leaves(own, "")} for _, own in documents]
    names = list(dict.fromkeys(name for row in rows for name in row))[:SIGNALS]
    return _of_rows(names, ([row.get(name) for name in names] for row in rows))


def survey(path: Path, options: LogOptions) -> list[Found]:
    """From the start of a log."""
    with open_log(place := Place(path), options) as log:
        if log.form == "bag":
            topics = Topics()
            for topic, message, received, _ in islice(bags.messages_of(place, options, log.head, None), MESSAGES):
                if isinstance(message, Unreadable):
                    place.note(f"on {topic}: {message.cause}")
                else:
                    topics.add(topic, message, received)
            return topics.found
        if log.form != "arrays":
            return (_of_table if log.form == "table" else _of_records)(place, log, options)
        vectors = [pair for pair in arrays.vectors_of(next(iter(log.blocks), [])) if not pair[1].flaw]
        longest = max((own.length for _, own in vectors), default=0)
        found = []
        for name, own in (pair for pair in vectors if pair[1].length >= longest - 1):
            found += _of_rows([name], ([value] for value in own.part(0, ROWS).tolist()))
            found[-1].dated |= own.array.dtype.kind in "Mm"
        return found
