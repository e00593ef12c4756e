"""Where a text table's header is, and how its rows are cut."""

import contextlib
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, Self

from streamreach.formats.encodings import encodings
from streamreach.formats.logs import cells
from streamreach.formats.logs.options import Job, LogOptions, folded
from streamreach.formats.signals.fields import BOOKKEEPING
from streamreach.formats.signals.times import NUMERIC_DATE

ALIGNED = "  "  # Stands for columns that are lined up with spaces, under headings that may hold a space.
SEPARATORS = ",", ";", "\t", "|", " ", ALIGNED
MATRIX_ROW = re.compile(r"\s*(?:(?:\w+\s*=\s*)?\[)?(\s*[-+.\d][^\[\];]*?)\s*(?:;|\];?)?\s*")
TITLE_ROWS = 200  # most rows above the header
Row = tuple[int, list[str]]  # its line number, and its cells


class Layout(NamedTuple):
    encoding: str
    separator: str
    line: int  # of the header
    header: list[str]
    lines: list[str]  # the start of the file
    lists: tuple[tuple[int, int], ...] = ()  # the columns whose cells are lists, each with its length

    def with_lists(self) -> Self:
        """Return the layout in which each entry of a cell that holds a list has a column of its own,
        after all others.
        """
        first = next((row for _, row in self.body()), [])[: len(self.header)]
        return self._replace(
            lists=tuple((at, count) for at, cell in enumerate(first) if (count := len(cells.listed(cell))))
        )

    @property
    def titles(self) -> int:
        """Return how many lines above the table hold something."""
        above = self.lines[: self.line - any(self.header)]
        return sum(bool(line.strip(" \t\r\n,;\ufeff")) and not line.startswith(("#", "sep=")) for line in above)

    @property
    def names(self) -> list[str]:
        return self.header + [f"{self.header[at].strip()}[{i}]" for at, count in self.lists for i in range(count)]

    def spread(self, row: list[str]) -> list[str]:
        """Return a row with its cells laid out under `names`."""
        row = (row + [""] * len(self.header))[: len(self.header)]
        entries = ((cells.listed(row[at]), count) for at, count in self.lists)
        return row + [entry for cells, count in entries for entry in (cells if len(cells) == count else [""] * count)]

    def body(self) -> Iterator[Row]:
        """Return the first rows below the header that hold something."""
        with contextlib.suppress(csv.Error):
            rows = rows_of(self.lines[self.line :], self.separator, self.line)
            yield from ((line, row) for line, row in rows if not is_blank(row))


def is_blank(row: list[str]) -> bool:
    """Return whether a line is empty or a comment."""
    return not any(map(str.strip, row)) or (
        row[0].startswith(("#", "```")) and row[0].strip().lower() not in cells.MISSING
    )


def _without_brackets(line: str) -> str:
    """Return a line of a matrix, as MATLAB writes one, without its brackets and its closing semicolon."""
    match = MATRIX_ROW.fullmatch(line) if ";" in line or ("[" in line) != ("]" in line) else None
    return match[1] if match else "" if line.strip() in ("[", "]", "];") else line


def rows_of(lines: Iterable[str], separator: str, first: int) -> Iterator[Row]:
    if separator != ";":
        lines = map(_without_brackets, lines)
    if separator == ALIGNED:  # A single space parts two numbers, but not two words, nor a date and its time.
        lines = (
            re.sub(r"\s{2,}|\t|(?<=\d) (?=[-+.\d]+(?:[eE][-+]?\d+)?(?:\s|$))", "\t", line.strip()) for line in lines
        )
    elif separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter="\t" if separator == ALIGNED else separator, skipinitialspace=True)
    for row in reader:
        yield first + reader.line_num, row


def _with_row_names(layout: Layout) -> Layout:
    """R starts each row with its quoted number, and gives that column no heading."""
    below = layout.lines[layout.line : layout.line + 3]
    if not below or not all(re.match(r'"\d+"', line) for line in below):
        return layout
    longer = all(len(row) == len(layout.header) + 1 for _, row in islice(layout.body(), 3))
    return layout._replace(header=["", *layout.header]) if longer else layout


def layouts(head: bytes, complete: bool, options: LogOptions) -> Iterator[Layout]:
    """Yield every way to take a line near the top of the file for its header, from the top down."""
    for encoding in [options.encoding] if options.encoding else encodings(head):
        lines = io.StringIO(head.decode(encoding, errors="backslashreplace"), newline="").readlines()
        lines = lines if complete else lines[:-1]
        for at, line in enumerate(lines[:TITLE_ROWS]):
            for separator in [options.separator] if options.separator else SEPARATORS:
                if separator in line.strip() or separator == (options.separator or ","):
                    try:
                        last, header = next(rows_of([line.lstrip("\ufeff#%"), *lines[at + 1 : at + 4]], separator, at))
                    except csv.Error:
                        continue
                    yield _with_row_names(Layout(encoding, separator, last, header, lines))


def _is_like(line: str, other: str, separator: str) -> bool:
    return separator.strip() != "" and line[:1].isdigit() and line.count(separator) == other.count(separator) > 1


def headless(head: bytes, complete: bool, options: LogOptions) -> Layout | None:
    """Return the layout that starts at the first row of values, if two such rows follow one another."""

    def holds_values(row: list[str]) -> bool:
        given = [cell.strip() for cell in row if cell.strip().lower() not in cells.MISSING]
        values = [cell for cell in given if cells.is_number(cell) or cells.listed(cell) or cell[0].isdigit()]
        mixed = any(
            ";" in cell or "\t" in cell or "|" in cell or re.search(r"\.\d+ +[-\d]+\.", cell)
            for cell in values
            if not cells.listed(cell)
        )
        numbers = [cell for cell in given if cells.is_number(cell) and not NUMERIC_DATE.fullmatch(cell)]
        return bool(numbers) and 2 * len(values) > len(given) and not mixed

    for layout in layouts(head, complete, options):
        following = next((row for _, row in layout.body()), layout.header)
        if (
            holds_values(layout.header)
            and len(following) == len(layout.header)
            and not is_blank([layout.lines[layout.line - 1]])
        ):
            first = layout.line - 1  # Rows above it may have too few numbers to be told, but are cut alike.
            while first and _is_like(layout.lines[first - 1], layout.lines[first], layout.separator):
                first -= 1
            return layout._replace(line=first, header=[""] * len(layout.header)).with_lists()
    return None


def _groups(upper: Layout, lower: Layout) -> bool:
    """Return whether a row only names groups of the columns that the next row names, as merged cells do."""
    is_next = (upper.line + 1, upper.separator, len(upper.header)) == (lower.line, lower.separator, len(lower.header))
    return is_next and all(map(str.strip, lower.header)) and not all(map(str.strip, upper.header[1:]))


def guess_layout(head: bytes, complete: bool, options: LogOptions) -> Layout | None:
    """Guess the layout without knowing any name.

    The header is the line of words that cuts the rows into the most numbers.
    """
    best, most = None, 0
    for layout in layouts(head, complete, options):
        if all(re.search(r"[^\W\d]", cell) and not cells.is_number(cell) for cell in layout.header if cell.strip()):
            layout = layout.with_lists()
            rows = [layout.spread(row) for _, row in islice(layout.body(), 30) if len(row) == len(layout.header)]
            count = sum(
                any(map(cells.is_number, column))
                for name, *column in zip(layout.names, *rows, strict=True)
                if name.strip()
            )
            if len(rows) > 1 and (count > most or (best and count == most and _groups(best, layout))):
                best, most = layout, count
    bare = headless(head, complete, options)
    return bare if bare and (best is None or bare.line < best.line - 1) else best


def clocks_of(job: Job, header: list[str]) -> list[int]:
    """Return the columns that bear the name of the time. Some programs put one before each signal."""
    return [at for at, cell in enumerate(header) if cell.strip() == job.wanted("t").strip() and "t" not in job.numbered]


def find_layout(job: Job, head: bytes, complete: bool) -> tuple[Layout, dict[str, int]]:
    names, required = [*job.settings.plant.signals, *BOOKKEEPING], job.required()
    if job.numbered.keys() >= set(required) and not any(
        name in job.options.columns and name not in job.numbered for name in names
    ):
        bare = headless(head, complete, job.options)
        if bare is None:
            raise job.fault("there is no row of numbers; the file is empty or not a table")
        columns = job.locate(bare.names, names)
        for name in (name for name in required if name not in columns):
            raise job.lacking(bare.names, name, bare.line + 1)
        return bare, columns
    best: tuple[tuple[int, int], Layout, dict[str, int]] | None = None
    for layout in layouts(head, complete, job.options):
        if any(name.rstrip("]0123456789")[-1:] in "[." for name in map(job.wanted, required)):
            layout = layout.with_lists()
        repeated = clocks_of(job, layout.header)
        spare = repeated[1:] if "t" in required or len(repeated) == 1 else repeated
        header = ["" if at in spare else name for at, name in enumerate(layout.names)]
        columns = job.locate(header, names, layout.line)
        if all(name in columns for name in required) and _fits(layout):
            return layout, columns
        score = len(columns), len(layout.header) * (layout.separator != " ") * (layout.line == 1)
        if best is None or score > best[0]:
            best = score, layout, columns
    if best is None or not any(map(str.strip, best[1].header)):
        raise job.fault("there is no header row; the file is empty or not a table")
    _, layout, columns = best
    missing = [name for name in required if name not in columns]
    if missing:
        raise job.lacking(layout.with_lists().names, missing[0], layout.line)
    return layout, columns


def _fits(layout: Layout) -> bool:
    """Return whether the rows below are cut alike, which tells a header from a title that names the signals."""
    first = next((row for _, row in layout.body()), layout.header)
    if layout.separator == " " and len(first) != len(layout.header):  # It may be aligned, with a space in a cell.
        return False
    return abs(len(first) - len(layout.header)) <= 1 and set(map(folded, first)).isdisjoint(
        filter(None, map(folded, layout.header))
    )
