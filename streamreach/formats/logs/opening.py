"""Open a log of any form. The form is told from the content, and not from the name."""

import csv
import gzip
import io
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from streamreach.errors import LogError
from streamreach.formats.logs import archives, arrays, datasets, records, sheets
from streamreach.formats.logs.forms import form_of
from streamreach.formats.logs.options import LogOptions, Place

HEAD = 1 << 18  # The layout of a file is worked out from this many bytes.


@contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], bytes, Callable[[], float]]]:
    """Yield the file, unpacked if it is gzip; its first bytes; and a function that gives the share read."""
    try:
        with ExitStack() as stack:
            file = raw = stack.enter_context(path.open("rb"))
            if not raw.seekable():
                raise LogError(f"{path} is a pipe; save it to a file first")
            size = max(path.stat().st_size, 1)
            if raw.peek(2).startswith(b"\x1f\x8b"):
                file = cast(Any, stack.enter_context(gzip.GzipFile(fileobj=raw)))
            head = file.read(HEAD)
            file.seek(0)
            yield file, head, lambda: raw.tell() / size
    except (OSError, EOFError, zlib.error) as error:
        raise LogError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


class Log(NamedTuple):
    """An open log: a text in `file`, arrays in `blocks`, or a bag."""

    form: str  # "table", "records", "arrays" or "bag"
    head: bytes
    file: IO[bytes]
    share: Callable[[], float]
    blocks: Iterable[arrays.Block] = ()
    rows: int | None = None

    @property
    def is_short(self) -> bool:
        """Return whether `head` is the whole file."""
        return len(self.head) < HEAD


def _as_table(table: IO[bytes]) -> Log:
    table.seek(0)
    head, size = table.read(HEAD), table.seek(0, io.SEEK_END)
    table.seek(0)
    return Log("table", head, table, lambda: table.tell() / max(size, 1))


def flat_rows(place: Place, log: Log, options: LogOptions) -> Iterator[dict[str, Any]]:
    """Yield the rows of a log of records or of arrays, by the names of their columns."""
    if log.form == "records":
        documents = records.read_documents(place, log.file, log.head, options.encoding)
        yield from (document for _, document in documents if type(document) is dict)
    for block in log.blocks:
        vectors = {name: vector for name, vector in arrays.vectors_of(block) if not vector.flaw}
        length = max((vector.length for vector in vectors.values()), default=0)
        vectors = {name: vector for name, vector in vectors.items() if vector.length == length}
        for first in range(0, length, arrays.ROWS):
            parts = [vector.part(first, arrays.ROWS).tolist() for vector in vectors.values()]
            yield from (dict(zip(vectors, row, strict=True)) for row in zip(*parts, strict=True))


def _write_table(rows: Iterator[dict[str, Any]], table: IO[bytes]) -> None:
    text, first = io.TextIOWrapper(table, "utf-8", errors="replace", newline=""), next(rows, {})
    writer = csv.writer(text)
    writer.writerow(first)
    for row in chain([first], rows):
        writer.writerow(cell.decode(errors="replace") if type(cell) is bytes else cell for cell in map(row.get, first))
    text.flush()
    text.detach()


@contextmanager
def open_log(place: Place, options: LogOptions) -> Iterator[Log]:
    if place.path.is_dir():
        yield Log("bag", b"", io.BytesIO(), lambda: 0.0)
        return
    with opened(place.path) as (file, head, share), ExitStack() as stack:
        form = form_of(place.path, head)
        log = Log(form, head, file, share)
        if isinstance(file, gzip.GzipFile) and form not in ("table", "records"):
            raise place.fault("only text is read from within gzip; unpack it first")
        if form == "sheet":
            log = _as_table(stack.enter_context(sheets.sheet(place, options.sheet)))
        elif form == "parquet":
            log = Log("arrays", head, file, share, *stack.enter_context(datasets.parquet(place)))
        elif form == "hdf5":
            log = Log("arrays", head, file, share, [stack.enter_context(datasets.hdf5(place))])
        elif form in ("npz", "mat"):
            block = archives.load_npz(place) if form == "npz" else archives.load_mat(place, head)
            log = Log("arrays", head, file, share, [block])
        if options.tag is not None and log.form in ("records", "arrays"):  # Rows of tags are read from tables alone.
            table = stack.enter_context(tempfile.TemporaryFile())
            _write_table(flat_rows(place, log, options), table)
            log = _as_table(table)
        yield log
