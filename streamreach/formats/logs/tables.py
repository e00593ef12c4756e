"""Text tables, read as a stream."""

import csv
import io
import math
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from streamreach.formats.logs import cells
from streamreach.formats.logs.layouts import Layout, clocks_of, find_layout, is_blank, rows_of
from streamreach.formats.logs.lines import Lines
from streamreach.formats.logs.options import Job, folded
from streamreach.formats.signals import times
from streamreach.monitor.sample import Episode, Sample, episode_of, integer

DAY = 86400.0
SERIAL_DATES = 20_000, 80_000  # a spreadsheet's days since 1899-12-30, from 1954 to 2119
SERIAL_1970 = 25569


class _Reader:
    def __init__(self, job: Job, layout: Layout, columns: dict[str, int]) -> None:
        self.job, self.header, self.columns = (
            job,
            [name.strip() or str(at) for at, name in enumerate(layout.names, 1)],
            columns,
        )
        self.signals = [columns[name] for name in job.settings.plant.signals]
        numeric = [*self.signals, *(columns[name] for name in ("t", "k") if name in columns)]
        body = [layout.spread(row) for _, row in layout.body()]
        self.decimal = job.options.decimal or cells.decimal_mark(
            row[at] for row in body for at in numeric if at < len(row)
        )
        self.numeric = {at for at in self.signals if any(cells.is_number(row[at]) for row in body)}
        stamps = [row[columns["t"]] for row in body if "t" in columns]
        self.serial = self._are_serial_dates(stamps[:200])
        self.days_first = next((order for order in map(times.day_first, stamps) if order is not None), None)

    def _are_serial_dates(self, stamps: list[str]) -> bool:
        """They are if they are days by their size, and step by the period only when taken for days."""
        try:
            days = np.array([cells.number(cell, self.decimal) for cell in stamps if cells.is_number(cell)])
        except ValueError:
            return False
        period = self.job.settings.stream.period
        if len(days) < 2 or not period or self.job.column("t").scale != 1:
            return False
        return bool(
            SERIAL_DATES[0] < days.min() <= days.max() < SERIAL_DATES[1]
            and 0.01 < np.median(np.diff(days)) * DAY / period < 100
        )

    def number(self, line: int, row: list[str], at: int) -> float:
        try:
            return cells.number(row[at], self.decimal)
        except ValueError as error:
            if isinstance(error, cells.NoNumber) and at in self.numeric:
                self.job.note(
                    f"column {self.header[at]!r} has a cell that is no number; such cells count as missing", line
                )
                return math.inf
            raise self.job.fault(
                f"column {self.header[at].strip()!r} holds {row[at][:40]!r}, but {error}", line
            ) from None

    def values(self, line: int, row: list[str]) -> list[float]:
        if self.decimal != ",":
            try:
                words = [row[at] for at in self.signals]
                values = list(map(float, words))
                if math.isfinite(sum(values)) and "_" not in "".join(words):
                    return values
            except ValueError:
                pass
        return [self.number(line, row, at) for at in self.signals]

    def time(self, line: int, row: list[str]) -> float | None:
        cell, pattern = row[self.columns["t"]], self.job.options.time_format
        try:
            if not pattern or not cell.strip():
                try:
                    value = cells.number(cell, self.decimal)
                    value = round((value - SERIAL_1970) * DAY, 3) if self.serial and value == value else value
                    return None if math.isnan(value) else value
                except ValueError:
                    if cells.NUMBER.fullmatch(cell.strip()) and cell.count(".") < 2:
                        raise
            return times.seconds(cell if pattern else cells.in_hours(cell), pattern, self.days_first)
        except (ValueError, OverflowError, re.error) as error:
            if self.job.settings.stream.period or pattern:
                raise self.job.fault(
                    f"cannot read the time {cell[:40]!r}: {error}; set time_format under [log]", line
                ) from None
            self.job.note("the time cannot be read beyond doubt and is left out; set time_format under [log]", line)
            return None

    def whole(self, cell: str) -> int:
        if cell.isdecimal() and len(cell) < 19:
            return int(cell)
        return integer("it", int(cell) if cell.strip().isdecimal() else cells.number(cell, self.decimal))

    def episode(self, row: list[str]) -> Episode:
        cell = row[self.columns["episode"]].strip()
        try:
            return self.whole(cell)
        except ValueError:
            return episode_of("".join(filter(str.isprintable, cell))[:80] or None)

    def sample(self, line: int, row: list[str], count: int) -> Sample:
        z, columns, k = self.values(line, row), self.columns, count
        if "k" in columns:
            try:
                k = self.whole(row[columns["k"]])
            except ValueError:
                raise self.job.fault(f"k is {row[columns['k']][:40]!r}, but must be a whole number", line) from None
        t = self.time(line, row) if "t" in columns else None
        sample = self.job.sample(z, k, self.episode(row) if "episode" in columns else None, t)
        if math.inf in z and self.job.settings.stream.resample and sample.z is not None:
            sample.z[np.isinf(z)] = math.inf  # a bad reading, where an empty cell is none
        return sample

    def is_text(self, row: list[str]) -> bool:
        """Whether the row has words or dashes, but no number, where values belong: as a row of units has."""
        words = [row[at].strip() for at in self.columns.values() if at < len(row)]
        numeric = any(word[:1].isdigit() or cells.NUMBER.match(word) for word in words if word[:2] != "1/")
        return not numeric and any(word == "-" or word.lower() not in cells.MISSING for word in words)


def read_table(job: Job, file: IO[bytes], head: bytes, complete: bool) -> Iterator[Sample]:
    layout, columns = find_layout(job, head, complete)
    reader, width, count, line = _Reader(job, layout, columns), len(layout.header), 0, layout.line
    text = io.TextIOWrapper(file, layout.encoding, errors="backslashreplace", newline="")
    for _ in range(layout.line):
        text.readline()
    lines, header, needed = Lines(job, text), [folded(cell) for cell in layout.header], max(columns.values()) + 1
    twins = clocks_of(job, layout.header)[1:] if "t" in columns else []
    try:
        for line, row in rows_of(lines, layout.separator, layout.line):
            if is_blank(row):
                continue
            if len(row) > width and "".join(row[width:]).strip():
                raise job.fault(
                    f"it has {len(row)} cells, but the header has {width}; do decimal commas meet a comma separator?",
                    line,
                )
            if row[0][:1] not in "-0123456789" and any(header) and [folded(cell) for cell in row] == header:
                job.note("the header stands again, so no transition is made across it", line)
                count += "k" not in columns
                continue
            if cells.UNWORKED in row:
                for at in (at for at in columns.values() if row[at : at + 1] == [cells.UNWORKED]):
                    raise job.fault(f"column {reader.header[at]!r} {cells.NO_VALUE}", line)
            if not count and reader.is_text(row):
                job.note("this row has no numbers and is taken for part of the header", line)
                continue
            if len(row) < width and not lines.ended:
                job.note("the last row is cut short, so its last cell is left out", line)
                row = row[:-1]
                if "k" in columns and columns["k"] >= len(row):
                    return
            row = layout.spread(row) if layout.lists else row
            if len(row) < needed:
                job.note("this row is shorter than the header; its last cells count as missing", line)
                row += [""] * (needed - len(row))
            for at in twins:
                if row[at : at + 1] != [row[columns["t"]]] and "".join(row[at : at + 1]).strip():
                    raise job.fault(
                        f"columns {columns['t'] + 1} and {at + 1} could both be 't', and their times differ; "
                        "give the number of one under [log.columns]",
                        line,
                    )
            yield reader.sample(line, row, count)
            lines.used()
            count += 1
    except (csv.Error, UnicodeError) as error:
        raise job.fault(f"the table is broken after this row: {error}", line) from None
