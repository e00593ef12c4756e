"""Find which signals a log or a live stream holds, for a first config."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.encodings import garbled
from streamreach.formats.logs import arrays, bags, cells, historians, layouts, records, sheets
from streamreach.formats.logs.clocks import Clock, is_dated, is_stamp
from streamreach.formats.logs.flags import Flags
from streamreach.formats.logs.forms import form_of
from streamreach.formats.logs.grids import Grid, Numbers
from streamreach.formats.logs.historians import Readings, Shape
from streamreach.formats.logs.merging import stem_of
from streamreach.formats.logs.opening import Log, flat_rows, open_log, opened
from streamreach.formats.logs.options import LogOptions, Place, folded
from streamreach.formats.logs.recorded import Unreadable
from streamreach.formats.signals import times
from streamreach.formats.signals.paths import (
    ANGLES,
    TAG_KEY,
    VALUE_KEY,
    angle_of,
    follow,
    is_list,
    key_in,
    members,
    number_of,
    time_of,
)
from streamreach.formats.signals.quality import is_flagged

ROWS = 2000  # Of a table, or values of one signal.
MESSAGES = 30_000
SIGNALS = 5000
LONGEST = 32  # A list with more entries is a scan or an image, unless they are tags.
DEPTH = 8  # Of fields within fields.
SELECTOR = re.compile(r".*\[\w+=(.*)\]\.?([^\]]*)")


@dataclass(eq=False)
class Found:
    """A column, a historian's tag, or a field of the messages on a topic."""

    name: str  # It is empty for a column without one, or a bare value.
    number: int = 0  # Of a column, from one.
    topic: str | None = None
    values: list[float] = field(default_factory=list)  # Those that are numbers.
    times: list[float] = field(default_factory=list)  # Of each value, where it has a time of its own.
    places: list[int] = field(default_factory=list)  # In a table, the row of each value.
    rows: int = 0  # How many were looked at.
    dated: bool = False  # Whether its cells are dates or times of day. Its values are then in seconds.
    frame: str = ""  # The one that the messages on its topic name in their header.

    @property
    def label(self) -> str:
        return f"{self.topic}:{self.name}".rstrip(":") if self.topic else self.name or str(self.number)

    @property
    def tag(self) -> str | None:
        """Return the name under which a gateway lists it."""
        match = SELECTOR.fullmatch(self.name)
        return match and (match[1] if VALUE_KEY.fullmatch(match[2].lower()) else f"{match[1]}.{match[2]}")

    @property
    def varies(self) -> bool:
        return len(set(self.values)) > 1

    @property
    def interval(self) -> float | None:
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


class Survey(NamedTuple):
    signals: list[Found]
    options: dict[str, Any]  # What the config must say under [log] for the log to be read in this way.
    doubts: list[str]  # The weak guesses among those, in words.
    clock: str | None = None  # The heading of the times, if each signal has times of its own.


def _tagged(entry: dict[str, Any], key: str, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the value of an entry that names its tag, or all its fields if none is called the value."""
    value = key_in(entry, VALUE_KEY)
    if not is_flagged(entry):
        fields = {value: entry[value]} if value else {name: inner for name, inner in entry.items() if name != key}
        yield from _leaves(fields, f"{path}[{key}={entry[key]}]", None, depth + 1)


def _leaves(value: Any, path: str, names: Any = None, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield each plain value in a message with its path. `names` may name the entries of a list."""
    key = key_in(value[0] if type(value) is list and value else value, TAG_KEY) if depth < DEPTH else None
    if (
        key
        and type(value) is list
        and all(type(entry) is dict and type(entry.get(key)) in (str, int) for entry in value)
    ):
        for entry in value[:SIGNALS]:
            yield from _tagged(entry, key, path, depth)
    elif is_list(value):
        named = is_list(names) and len(names) == len(value)
        named = named and all(re.fullmatch(r"[^\d.\[\]=][^.\[\]=]*", str(name)) for name in names)
        for at in range(len(value) if len(value) <= LONGEST and depth < DEPTH else 0):
            yield from _leaves(value[at], f"{path}[{names[at] if named else at}]", None, depth + 1)
    elif key and type(value[key]) is str and key_in(value, VALUE_KEY) and not path:
        yield from _tagged(value, key, path, depth)
    elif not (inner := members(value)):
        yield path, value
    elif inner.keys() == set("wxyz"):
        yield from ((f"{path}.{name}".lstrip("."), angle_of(value, name)) for name in ANGLES)
    else:
        for name, entry in inner.items() if depth < DEPTH else ():
            yield from _leaves(entry, f"{path}.{name}".lstrip("."), inner.get("name"), depth + 1)


def _note(found: Found, value: Any) -> bool:
    """Count a cell or a field, and return whether its value was kept."""
    number = number_of(value)
    if isinstance(number, str) and not found.topic and (found.dated or found.rows < 5) and is_stamp(number):
        found.dated = True
        try:
            number = times.seconds(cells.in_hours(number))
        except ValueError:
            number = None
    usable = type(number) in (int, float) and abs(number) < math.inf and len(found.values) < ROWS
    if usable:
        found.values.append(float(number))
        found.places.append(found.rows)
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
        return [found for found in self._found.values() if found.values]


def _of_rows(names: list[str], rows: Iterable[Iterable[Any]]) -> list[Found]:
    signals = [Found(name.strip(), number) for number, name in enumerate(names, 1)]
    for row in islice(rows, ROWS):
        for found, value in zip(signals, row, strict=False):
            _note(found, value)
    return signals


def _grid(place: Place, log: Log, options: LogOptions) -> Grid:
    layout = layouts.guess_layout(log.head, log.is_short, options)
    if layout is None:
        raise place.fault("no rows of numbers were found; the file is empty or not a table")
    if not options.encoding and any(garbled(name, layout.encoding) for name in layout.header):
        raise place.fault("its header is not in UTF-8; give its encoding, as in --encoding cp1251")
    return Grid(place, options, log.file, layout)


def _with_order(survey: Survey, clock: Clock) -> Survey:
    if clock.guess:
        survey.options["date_order"] = clock.guess
        survey.doubts.append(
            f'the dates do not show whether the day or the month comes first; date_order is "{clock.guess}"'
        )
    return survey


def _of_columns(grid: Grid, shape: Shape | None) -> Survey:
    """Survey a table that has a column for each signal."""
    everything = list(range(len(grid.names)))
    for at in everything:
        if cells.UNWORKED in grid.first(at):
            grid.place.note(f"column {grid.names[at]!r} {cells.NO_VALUE}")
    decimal = Numbers(grid, [], everything).decimal or "."
    is_timed = shape is not None and is_dated(grid, shape.time)
    clock = Clock(grid, shape.time, decimal, guessing=True) if shape and is_timed else None
    flags = Flags(grid, everything)

    def value(row: list[str], at: int) -> Any:
        try:
            return clock(row) if clock and shape and at == shape.time else cells.number(row[at], decimal)
        except ValueError:
            return None

    signals = _of_rows(grid.names, ([value(row, at) for at in everything] for row in grid.head))
    for at, found in enumerate(signals):
        found.dated = is_dated(grid, at)
    if shape and historians.is_newest_first(grid, shape.time):
        for found in signals:
            found.values, found.places = found.values[::-1], [found.rows - place for place in reversed(found.places)]
    survey = Survey([found for at, found in enumerate(signals) if at not in flags.columns], {}, [])
    return _with_order(survey, clock) if clock else survey


def _of_readings(grid: Grid, shape: Shape) -> Survey:
    """Survey the whole of a historian's table, as its tags may come one after the other."""
    readings, signals = Readings(grid, shape, guessing=True), dict[str, Found]()

    def has_room(tag: str) -> bool:
        return len(signals[tag].values) < ROWS if tag in signals else len(signals) < SIGNALS and "$RT_" not in tag

    for t, tag, value in readings.of(has_room):
        found = signals.setdefault(tag, Found(tag))
        if _note(found, value):
            found.times.append(t)
    for found in signals.values():
        order = np.argsort(found.times, kind="stable")
        found.times, found.values = ([column[at] for at in order] for column in (found.times, found.values))
    options: dict[str, Any] = {}
    if shape.tags:
        headings = [grid.names[at] for at in shape.tags]
        options["tag"] = headings if len(headings) > 1 else headings[0]
        options |= {"value": grid.names[shape.values[0]]} if len(shape.values) == 1 else {}
    return _with_order(Survey(list(signals.values()), options, [], grid.names[shape.time]), readings.clock)


def _of_records(place: Place, log: Log, options: LogOptions) -> list[Found]:
    documents = islice(records.read_documents(place, log.file, log.head, options.encoding), ROWS)
    rows = [
        {path if "=" in path else re.sub(r"\[(\d+)\]", r".\1", path): value for path, value in _leaves(document, "")}
        for _, document in documents
    ]
    names = list(dict.fromkeys(name for row in rows for name in row))[:SIGNALS]
    return _of_rows(names, ([row.get(name) for name in names] for row in rows))


def _of_bag(place: Place, log: Log, options: LogOptions) -> list[Found]:
    topics = Topics()
    for topic, message, received, _ in islice(bags.messages_of(place, options, log.head, None), MESSAGES):
        if isinstance(message, Unreadable):
            place.note(f"on {topic}: {message.cause}")
        else:
            topics.add(topic, message, received)
    return topics.found


def _of_arrays(log: Log) -> list[Found]:
    vectors = [pair for pair in arrays.vectors_of(next(iter(log.blocks), [])) if not pair[1].flaw]
    longest, signals = max((vector.length for _, vector in vectors), default=0), []
    for name, vector in (pair for pair in vectors if pair[1].length >= longest - 1):
        signals += _of_rows([name], ([value] for value in vector.part(0, ROWS).tolist()))
        signals[-1].dated |= vector.array.dtype.kind in "Mm"
    return signals


def _settled(place: Place, options: LogOptions) -> dict[str, Any]:
    """Return the options that decide how a file is opened: its sheet, or the column of its tags."""
    if place.path.is_dir():
        return {}
    with opened(place.path) as (_, head, _):
        form = form_of(place.path, head)
    if form == "sheet" and options.sheet is None:
        longest = sheets.longest_sheet(place)
        return {"sheet": longest} if longest else {}
    if form in ("records", "parquet") and options.tag is None:
        with open_log(Place(place.path, quiet=True), options) as log:
            row = next(flat_rows(place, log, options), {})
        tag = key_in(row, TAG_KEY)
        return {"tag": tag} if tag and isinstance(row[tag], str) and key_in(row, VALUE_KEY) else {}
    return {}


def _of_file(place: Place, options: LogOptions, apart: bool = False) -> Survey:
    """If `apart`, each signal of a table gets its own times, as it will be merged with those of other files."""
    settled = _settled(place, options)
    options = options.model_copy(update=settled)
    with open_log(place, options) as log:
        if log.form == "table":
            grid = _grid(place, log, options)
            shape = historians.shape_of(grid)
            found = _of_readings(grid, shape) if shape and (shape.tags or apart) else _of_columns(grid, shape)
            return found._replace(options=settled | found.options)
        if log.form == "arrays":
            return Survey(_of_arrays(log), settled, [])
        return Survey((_of_bag if log.form == "bag" else _of_records)(place, log, options), settled, [])


def survey(paths: Sequence[Path], options: LogOptions) -> Survey:
    """Several files with the same signals are episodes, and the first stands for all. Others are taken together."""
    found = [_of_file(Place(path, quiet=len(paths) > 1), options, len(paths) > 1) for path in paths[:SIGNALS]]
    if len(paths) == 1:
        return found[0]
    names = [[signal.name for signal in file.signals] for file in found]
    alike = all(listed == names[0] for listed in names)
    # Files that each have a single column, and all under one heading, hold a signal each if they span the same dates.
    spans = [(signal.times[0], signal.times[-1]) for file in found for signal in file.signals if signal.times]
    together = len(spans) == len(paths) and min(end for _, end in spans) > max(start for start, _ in spans) > 1e8
    if not all(file.clock is not None for file in found) or (
        alike and not (len(names[0]) == 1 and (together or VALUE_KEY.fullmatch(folded(names[0][0]))))
    ):
        return _of_file(Place(paths[0]), options)
    signals: dict[str, Found] = {}
    for path, file, listed in zip(paths, found, names, strict=True):
        for signal in file.signals:
            is_shared = sum(signal.name in others for others in names) > 1
            if "tag" not in file.options and (
                VALUE_KEY.fullmatch(folded(signal.name)) or (is_shared and (alike or together))
            ):
                signal.name = stem_of(path) if len(listed) == 1 else f"{stem_of(path)}:{signal.name}"
            signals.setdefault(signal.name, signal)
    agreed = {
        key: value
        for key, value in found[0].options.items()
        if key == "date_order" or all(file.options.get(key) == value for file in found)
    }
    clock = found[0].clock if all(file.clock == found[0].clock for file in found) else ""
    return Survey(list(signals.values()), agreed, found[0].doubts, clock)
