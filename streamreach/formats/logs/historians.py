"""Take a historian's table apart into readings, each with its time, its tag and its value.

A tag is the name of a signal. It stands in a column of tags, or else it is the heading of the value's column.
"""

import math
import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from streamreach.formats.logs import cells
from streamreach.formats.logs.clocks import MILLISECOND_HEADINGS, Clock, is_dated
from streamreach.formats.logs.flags import HEADING, Flags
from streamreach.formats.logs.grids import Grid, Numbers
from streamreach.formats.logs.options import Column, folded
from streamreach.formats.signals import times
from streamreach.formats.signals.paths import TAG_KEY, VALUE_KEY

TIME = re.compile(
    r"ts?|(date|unix|epoch|elapsed|test)?time(stamp)?(s|ms|us|ns|sec|sample|utc)?|stamp|date|seconds?|secs?|zeit"
)
UNITS = re.compile(r"\s*[(\[][^\d)\]=][^)\]=]*[)\]]")
OWNER = re.compile(r"(host|device|asset|node|plc|station|machine|equipment)(id|name)?")


class Reading(NamedTuple):
    t: float
    tag: str
    value: float  # Infinite for a bad reading.


class Shape(NamedTuple):
    """The places of a table's columns, by their roles."""

    time: int
    tags: list[int]  # Their cells together make a row's tag. A table with a column for each signal has none.
    values: list[int]


def _plain(heading: str) -> str:
    return folded(UNITS.sub("", heading))


def _place_of(grid: Grid, wanted: str | int) -> int | None:
    if isinstance(wanted, int):
        return wanted - 1 if wanted <= len(grid.names) else None
    return next((at for at, name in enumerate(grid.names) if folded(name) == folded(wanted)), None)


def _stated(grid: Grid, key: str, wanted: str | int) -> int:
    at = _place_of(grid, wanted)
    if at is None:
        raise grid.place.fault(f"there is no column {wanted!r} for log.{key}; it has {', '.join(grid.names[:20])}")
    return at


def time_column(grid: Grid) -> int | None:
    """Return the column that the config names, or else the first with times of day, with dates, or with such a name."""
    stated = grid.options.columns.get("t")
    at = None if stated is None else _place_of(grid, stated.column if isinstance(stated, Column) else stated)
    everything = range(len(grid.layout.header))
    dated = sorted((i for i in everything if is_dated(grid, i)), key=lambda i: not times.split(grid.first(i)[-1]).time)
    named = [i for i in everything if grid.names[i] != "T" and TIME.fullmatch(_plain(grid.names[i]))]
    return at if at is not None else next(iter(dated + named), 0 if not any(grid.names) else None)


def _alternates(grid: Grid, at: int, time: int) -> bool:
    """Return whether a column's cells take turns within one time, or the time starts again with each new cell."""
    changes = [(row, after) for row, after in pairwise(grid.head) if row[at] != after[at]]
    together = sum(row[time] == after[time] for row, after in changes)
    again = sum(after[time] == grid.head[0][time] for _, after in changes)
    few = 1 < len(set(grid.first(at))) <= len(grid.head) / 3
    return few and (together > 0.3 * len(grid.head) or (again == len(changes) and is_dated(grid, time)))


def _tag_columns(grid: Grid, time: int, others: list[int]) -> list[int]:
    stated = grid.options.tag
    if stated is not None:
        return [_stated(grid, "tag", name) for name in (stated if isinstance(stated, list) else [stated])]
    has_value = any(VALUE_KEY.fullmatch(_plain(name)) for name in grid.names)
    words = [at for at in others if 2 * sum(map(cells.is_number, grid.first(at))) < len(grid.first(at))]
    named = [at for at in others if TAG_KEY.fullmatch(_plain(grid.names[at]))]
    found = [at for at in named if has_value and at in words and len(set(grid.first(at))) < len(grid.head)]
    found = found or [at for at in named + words if _alternates(grid, at, time)]
    found = found or [at for at in named if has_value and at in words]
    if not found:
        return []
    owners = [at for at in others if at not in found[:1] and (at in named or OWNER.fullmatch(_plain(grid.names[at])))]
    tags = len({row[found[0]] for row in grid.head})
    return [at for at in owners if at in words and len({(row[at], row[found[0]]) for row in grid.head}) > tags] + found[
        :1
    ]


def shape_of(grid: Grid) -> Shape | None:
    """Return None if the table has no times."""
    time = time_column(grid)
    if time is None:
        return None
    others = [
        at
        for at, name in enumerate(grid.names)
        if at != time and not is_dated(grid, at) and not HEADING.fullmatch(folded(name))
        if folded(name) not in MILLISECOND_HEADINGS and (name == "T" or not TIME.fullmatch(_plain(name)))
    ]
    tags = _tag_columns(grid, time, others)
    others = [at for at in others if at not in tags and (grid.names[at] or not any(grid.names))]
    named = [at for at in others if tags and VALUE_KEY.fullmatch(_plain(grid.names[at]))]
    if tags and grid.options.value is not None:
        named = [_stated(grid, "value", grid.options.value)]
    numeric = [at for at in others if grid.is_numeric(at) or not grid.first(at)]
    varied = [at for at in numeric if tags and len(set(grid.first(at))) != 1]  # Not the serial number of a meter.
    return Shape(time, tags, named[:1] or varied or numeric)


def is_newest_first(grid: Grid, time: int) -> bool:
    if len(grid.head) < 4:
        return False
    stamps = [row[time].strip() for row in grid.head[1:200]]
    try:
        if is_dated(grid, time):
            order = grid.options.date_order or next(iter(times.orders_of({times.split(s).date for s in stamps})), None)
            found = [times.seconds(cells.in_hours(stamp), grid.options.time_format, order) for stamp in stamps]
        else:
            found = [cells.number(stamp, cells.decimal_mark(stamps)) for stamp in stamps]
            if not min(found) > 1e9:  # A small number under the name t that falls may be a temperature.
                return False
    except (ValueError, OverflowError, re.error):
        return False
    return sum(after < before for before, after in pairwise(found)) > 0.9 * len(found) - 1


class Readings:
    """The readings of a table, in the order of its rows."""

    def __init__(self, grid: Grid, shape: Shape, period: float | None = None, guessing: bool = False) -> None:
        self._grid, self._shape = grid, shape
        self._numbers, self._flags = Numbers(grid, shape.values, [shape.time]), Flags(grid, shape.values, shape.values)
        self.clock = Clock(grid, shape.time, self._numbers.decimal, period, guessing)

    def _value(self, line: int, row: list[str], at: int, tag: str) -> float:
        """Under a tag, a cell without a number is a bad reading. Historians write the cause there."""
        if not self._shape.tags:
            return self._numbers.one(line, row, at)
        try:
            value = cells.number(row[at], self._numbers.decimal)
        except cells.NoNumber:
            self._grid.place.note(f"{tag} has a value that is no number, which is a gap", line)
            return math.inf
        except ValueError:
            return self._numbers.one(line, row, at)
        return math.inf if math.isnan(value) else value

    def of(self, is_wanted: Callable[[str], bool]) -> Iterator[Reading]:
        grid, (time, tags, columns) = self._grid, self._shape
        suffixes = [grid.heading(at) if not tags else f":{grid.heading(at)}" * (len(columns) > 1) for at in columns]
        for line, row in grid.rows([time, *tags, *columns]):
            if row is None:
                continue
            prefix = ":".join([row[at].strip() for at in tags])
            names = [prefix + suffix for suffix in suffixes]
            wanted = list(map(is_wanted, names))
            if not any(wanted):
                continue
            try:
                t = self.clock(row)
            except ValueError as error:
                raise grid.place.fault(str(error), line) from None
            if t is None:
                grid.place.note("this row has no time, and is passed over", line)
                continue
            values = [
                self._value(line, row, at, name) if needed else math.nan
                for at, name, needed in zip(columns, names, wanted, strict=True)
            ]
            self._flags.mark(line, row, values)
            for name, value, needed in zip(names, values, wanted, strict=True):
                if needed and not math.isnan(value):
                    yield Reading(t, name, value)
