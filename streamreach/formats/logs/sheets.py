"""A sheet of an Excel workbook, as a text table."""

import csv
import io
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import chain, islice
from typing import IO, Any

from streamreach import limits
from streamreach.formats.logs.cells import UNWORKED
from streamreach.formats.logs.datasets import reading
from streamreach.formats.logs.options import Place

DAY_ZERO = datetime(1899, 12, 31)  # a day or more, in the format of a time of day, comes as a date just after this
COUNTED = 5000  # Sheets with this many rows count as equally long.
FORMULA = re.compile(rb"<c ([^>]*)><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>")


def _placeholders(archive: zipfile.ZipFile) -> set[int | None]:
    """Return what formulas hold that were never worked out. openpyxl stores nothing, and XlsxWriter a zero for each."""
    empty = zero = other = False
    for path in (member for member in archive.namelist() if "worksheets/" in member):
        with archive.open(path) as file:
            tail = b""
            while piece := file.read(1 << 20):
                for attributes, value in FORMULA.findall(tail + piece) if b"<f" in tail + piece else ():
                    empty |= not value and b't="str"' not in attributes
                    zero, other = zero or value == b"0", other or value not in (b"", b"0")
                tail = piece[-(1 << 14) :]
    zero = zero and not other and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    return {value for value, found in ((None, empty), (0, zero)) if found}


def _cell(value: Any) -> Any:
    """An elapsed time is written in hours, however many."""
    if isinstance(value, datetime) and timedelta(0) < value - DAY_ZERO < timedelta(60):
        value -= DAY_ZERO
    if not isinstance(value, timedelta):
        return value
    minutes, seconds = divmod(value.total_seconds(), 60)
    return value.total_seconds() if minutes < 0 else f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _rows(values: Any, formulas: Any, placeholders: set[int | None]) -> Iterator[list[Any]]:
    """`formulas` is the same sheet with its formulas, if some of them hold placeholders."""
    values.reset_dimensions()
    if formulas is None:
        yield from (list(map(_cell, row)) for row in values.iter_rows(values_only=True))
        return
    formulas.reset_dimensions()
    for row, sources in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            UNWORKED
            if source.data_type == "f" and cached.data_type == "n" and cached.value in placeholders
            else _cell(cached.value)
            for cached, source in zip(row, sources, strict=True)
        ]


def _opened(place: Place, file: IO[bytes]) -> Any:
    from openpyxl import load_workbook

    sizes = {entry.filename: entry.file_size for entry in zipfile.ZipFile(file).infolist()}
    loaded = sum(size for path, size in sizes.items() if "worksheets/" not in path and path.endswith((".xml", ".rels")))
    most = min(limits.SHEET_BYTES, (1 << 24) + 100 * place.path.stat().st_size)
    if loaded > limits.LOADED_BYTES // 8 or sum(sizes.values()) > most:
        raise place.fault("this workbook unpacks to more than a log can need; save the table as CSV")
    return load_workbook(file, read_only=True, data_only=True)


def _count(page: Any, most: int) -> int:
    """Count a sheet's rows that hold something, among its first `most`."""
    page.reset_dimensions()
    return sum(any(cell is not None for cell in row) for row in islice(page.iter_rows(values_only=True), most))


def longest_sheet(place: Place) -> str | None:
    """Return the name of the sheet with the most rows, or None if no other sheet has a table."""
    with reading(place, "an Excel workbook", "excel"), place.path.open("rb") as file:
        pages = _opened(place, file).worksheets
        counts = {page.title: _count(page, COUNTED) for page in pages if len(pages) > 1}
    tables = {name: count for name, count in counts.items() if count > 2}
    if len(tables) < 2:
        return None
    longest = max(tables, key=tables.__getitem__)
    others = ", ".join(
        f"{name!r} ({count:,}{'+' * (count == COUNTED)} rows)" for name, count in tables.items() if name != longest
    )
    place.note(f"the sheet {longest!r} is read, as none has more rows. Passed over: {others}; --sheet chooses another")
    return longest


@contextmanager
def sheet(place: Place, name: str | None) -> Iterator[IO[bytes]]:
    """Yield a workbook's sheet as a text table: the named one, or the first that has rows."""
    with tempfile.TemporaryFile() as table:
        with reading(place, "an Excel workbook", "excel"), place.path.open("rb") as file:
            from openpyxl import load_workbook

            book, text = _opened(place, file), io.TextIOWrapper(table, "utf-8", newline="")
            if name is not None and name not in book.sheetnames:
                raise place.fault(f"there is no sheet {name!r}; it has {', '.join(book.sheetnames)}")
            placeholders = _placeholders(zipfile.ZipFile(file))
            formulas = load_workbook(file, read_only=True) if placeholders else None
            pages = list(book.worksheets) if name is None else [book[name]]
            while pages:
                page = pages.pop(0)
                rows = _rows(page, formulas[page.title] if formulas else None, placeholders)
                if _copy(rows, csv.writer(text)) > 2 or not pages:
                    break
                text.seek(0)
                text.truncate()
            others = ", ".join(repr(other.title) for other in pages if _count(other, 200) > 2)
            if others:
                place.note(f"the sheet {page.title!r} is read, and not {others}; to choose, set sheet under [log]")
            text.flush()
            text.detach().seek(0)
        yield table


def _copy(rows: Iterator[list[Any]], writer: Any) -> int:
    """Return how many rows hold something. Later rows are cut or filled to the width of the first ones."""
    count, idle = 0, 0
    first = list(islice(rows, 200))
    width = max((at for row in first for at, cell in enumerate(row, 1) if cell is not None), default=0)
    for row in chain(first, rows):
        writer.writerow([*row[:width], *[None] * (width - len(row))])
        count, idle = (count + 1, 0) if any(cell is not None for cell in row) else (count, idle + 1)
        if idle > 1 << 20:
            raise ValueError("it has more empty rows than a sheet can hold")
    return count
