"""The rows of a text table, which can be gone through more than once."""

import csv
import io
import math
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO

from streamreach.formats.logs import cells
from streamreach.formats.logs.layouts import Layout, is_blank, rows_of
from streamreach.formats.logs.lines import Lines
from streamreach.formats.logs.options import LogOptions, Place, folded

HEAD_ROWS = 2000


class Grid:
    """A table whose layout is known. `head` has its first rows, each with a cell for each of `names`."""

    def __init__(self, place: Place, options: LogOptions, file: IO[bytes], layout: Layout) -> None:
        self.place, self.options, self.layout, self._file = place, options, layout, file
        self.names = [name.strip() for name in layout.names]
        self.head = [layout.spread(row) for _, row in islice(layout.body(), HEAD_ROWS)]
        self.is_cut = False  # Whether the row that was last given is the end of a file that was cut short.

    def heading(self, at: int) -> str:
        return self.names[at] or str(at + 1)

    def first(self, at: int) -> list[str]:
        """Return a column's first cells, without the empty ones."""
        return [cell for row in self.head if (cell := row[at].strip())]

    def is_numeric(self, at: int) -> bool:
        return any(map(cells.is_number, self.first(at)))

    @contextmanager
    def _lines(self) -> Iterator[Lines]:
        self._file.seek(0)
        text = io.TextIOWrapper(self._file, self.layout.encoding, errors="backslashreplace", newline="")
        try:
            for _ in range(self.layout.line):
                text.readline()
            yield Lines(self.place, text)
        finally:
            if not self._file.closed:
                text.detach()

    def column(self, at: int) -> Iterator[str]:
        """Yield a column's cells from the whole file. What is amiss there is left for `rows` to report."""
        with self._lines() as lines:
            try:
                for _, row in rows_of(lines, self.layout.separator, 0):
                    if not is_blank(row):
                        lines.used()
                        if len(row) > at and row[at].strip() != self.names[at]:
                            yield row[at].strip()
            except (csv.Error, UnicodeError):
                return

    def codes(self, at: int, most: int) -> Counter[str] | None:
        """Count a column's different cells, or return None if there are more than `most`."""
        counts = Counter[str]()
        for cell in self.column(at):
            counts[cell] += 1
            if len(counts) > most:
                return None
        return counts

    def _is_units(self, row: list[str], used: Collection[int]) -> bool:
        """Return whether the row has words or dashes, but no number, where values belong."""
        words = [row[at].strip() for at in used if at < len(row)]
        numeric = any(word[:1].isdigit() or cells.NUMBER.match(word) for word in words if word[:2] != "1/")
        return not numeric and any(word == "-" or word.lower() not in cells.MISSING for word in words)

    def _spills(self, row: list[str], used: Collection[int]) -> bool:
        """Return whether a row is too long only because a remark after the used columns holds the separator."""
        later = range(max(used) + 1, len(self.layout.header))
        return any(any(map(str.isalpha, row[at])) and not self.is_numeric(at) for at in later)

    def _whole(self, line: int, row: list[str], used: Collection[int], ended: bool) -> list[str]:
        """Return the row with a cell for each name, or raise if its cells cannot be placed."""
        width, place = len(self.layout.header), self.place
        if len(row) > width and "".join(row[width:]).strip() and not self._spills(row, used):
            cause = f"it has {len(row)} cells, but the header has {width}; do decimal commas meet a comma separator?"
            raise place.fault(cause, line)
        if len(row) < width and not ended:
            place.note("the last row is cut short, so its last cell is left out", line)
            row, self.is_cut = row[:-1], True
        if len(row) <= max(used) < width:
            place.note("this row is shorter than the header; its last cells count as missing", line)
        return self.layout.spread(row)

    def rows(self, used: Collection[int]) -> Iterator[tuple[int, list[str] | None]]:
        """Yield each row of data with its line number, and None where the rows before and after do not follow on."""
        layout, place, began = self.layout, self.place, False
        header, line, comments = [folded(cell) for cell in layout.header], layout.line, 0
        if layout.titles:
            place.note(f"{layout.titles} lines above the table are taken for a title, and passed over")
        with self._lines() as lines:
            try:
                for end, row in rows_of(lines, layout.separator, layout.line):
                    spanned, line = end - line, end
                    if is_blank(row):
                        comments += any(map(str.strip, row))
                        continue
                    if row[0][:1] not in "-0123456789" and any(header) and [folded(cell) for cell in row] == header:
                        place.note("the header stands again, so no transition is made across it", line)
                        yield line, None
                        continue
                    for at in used if cells.UNWORKED in row else ():
                        if row[at : at + 1] == [cells.UNWORKED]:
                            raise place.fault(f"column {self.heading(at)!r} {cells.NO_VALUE}", line)
                    if not began and self._is_units(row, used):
                        place.note("this row has no numbers and is taken for part of the header", line)
                        continue
                    began, plain = True, len(row) == len(header) and not layout.lists
                    yield line, row if plain else self._whole(line, row, used, lines.ended)
                    lines.used()
                    if spanned > 1 and any(cell.count(layout.separator[0]) >= len(header) for cell in row):
                        lost = f"a quotation mark is not closed, so the next {spanned - 1} lines are read as its text"
                        place.note(lost, line - spanned + 1)
                        yield line, None
            except (csv.Error, UnicodeError) as error:
                raise place.fault(f"the table is broken after this row: {error}", line) from None
        if comments:
            place.note(f"{comments:,} lines that start with # are taken for comments, and passed over")


class Numbers:
    """Reads the cells of some columns as numbers. An empty cell gives NaN, and a bad reading gives infinity."""

    def __init__(self, grid: Grid, columns: Collection[int], others: Collection[int] = ()) -> None:
        """The `others` only help to show the decimal mark."""
        self._grid = grid
        shown = (row[at] for row in grid.head for at in (*columns, *others))
        self.decimal = grid.options.decimal or cells.decimal_mark(shown)
        self._numeric = {at for at in columns if grid.is_numeric(at)}

    def one(self, line: int, row: list[str], at: int) -> float:
        heading, place = self._grid.heading(at), self._grid.place
        try:
            return cells.number(row[at], self.decimal)
        except ValueError as error:
            if isinstance(error, cells.NoNumber) and at in self._numeric:
                place.note(f"column {heading!r} has a cell that is no number; such cells count as missing", line)
                return math.inf
            raise place.fault(f"column {heading!r} holds {row[at][:40]!r}, but {error}", line) from None

    def many(self, line: int, row: list[str], columns: list[int]) -> list[float]:
        if self.decimal != ",":
            try:
                words = [row[at] for at in columns]
                values = list(map(float, words))
                if math.isfinite(sum(values)) and "_" not in "".join(words):
                    return values
            except ValueError:
                pass
        return [self.one(line, row, at) for at in columns]
