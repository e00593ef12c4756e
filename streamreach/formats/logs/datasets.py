"""HDF5, MAT 7.3, Parquet and Excel, through libraries in extras. All are read a part at a time."""

import csv
import io
import math
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from streamreach import limits
from streamreach.errors import LogError
from streamreach.formats.logs.arrays import ROWS, Block
from streamreach.formats.logs.options import Place

PACKING = 10_000  # times its stored size that a dataset may claim to hold


@contextmanager
def reading(place: Place, what: str, extra: str) -> Iterator[None]:
    """These libraries raise many kinds of error for a broken file."""
    try:
        yield
    except ImportError:
        raise place.lacks_extra(f"this is {what}, which", extra) from None
    except LogError:
        raise
    except Exception as error:
        raise place.fault(
            f"this is {what}, but it cannot be read: {str(error)[:300] or type(error).__name__}"
        ) from None


class _Field:
    """One field of a dataset of records."""

    def __init__(self, dataset: Any, name: str) -> None:
        self._fields, self.shape, self.dtype = dataset.fields(name), dataset.shape, dataset.dtype[name]

    def __getitem__(self, where: Any) -> Any:
        return self._fields[where]


@contextmanager
def hdf5(place: Place) -> Iterator[Block]:
    with reading(place, "HDF5 or MAT 7.3", "hdf5"):
        import h5py

        block: Block = []

        def note(path: str, own: Any) -> None:
            if (
                not isinstance(own, h5py.Dataset)
                or path.startswith("#")
                or not own.shape
                or own.external
                or own.is_virtual
            ):
                return
            chunk = math.prod(own.chunks or ()) * own.dtype.itemsize
            if chunk > limits.LOADED_BYTES // 4 or own.nbytes > PACKING * own.id.get_storage_size() + (1 << 20):
                raise place.fault(f"{path} claims {own.nbytes:,} bytes that the file does not hold, or has huge chunks")
            block.extend([(f"{path}/{name}", _Field(own, name)) for name in own.dtype.names or ()] or [(path, own)])

        with h5py.File(place.path, "r") as file:
            file.visititems(note)
            yield block


def _arrays(name: str, column: Any) -> Block:
    import pyarrow as arrow

    if arrow.types.is_struct(column.type):
        return [own for field in column.type for own in _arrays(f"{name}.{field.name}", column.field(field.name))]
    if arrow.types.is_nested(column.type):
        rows = column.to_pylist()
        width = len(next(filter(None, rows), ()))
        table = np.array([own if own and len(own) == width else [None] * width for own in rows], object).reshape(
            len(rows), width
        )
        numeric = all(isinstance(own, int | float | None) for own in table[0])
        return [(f"{name}.{i}", table[:, i].astype(float)) for i in range(width * numeric)]
    if arrow.types.is_boolean(column.type) or arrow.types.is_decimal(column.type):
        column = column.cast(arrow.float64())
    return [(name, column.to_numpy(zero_copy_only=False))]


@contextmanager
def parquet(place: Place) -> Iterator[tuple[Iterator[Block], int]]:
    """Its blocks, and the number of rows."""
    with reading(place, "Parquet", "parquet"):
        from pyarrow.parquet import ParquetFile

        with ParquetFile(place.path, buffer_size=1 << 20, pre_buffer=False) as file:
            count = max(min(ROWS, (1 << 21) // max(file.metadata.num_columns, 1)), 1)
            batches = file.iter_batches(count, use_threads=False)
            blocks = (
                [own for pair in zip(batch.schema.names, batch.columns, strict=True) for own in _arrays(*pair)]
                for batch in batches
            )
            yield blocks, file.metadata.num_rows


@contextmanager
def sheet(place: Place, name: str | None) -> Iterator[IO[bytes]]:
    """A workbook's sheet as a text table: the named one, or the first that has rows."""
    with tempfile.TemporaryFile() as table:
        with reading(place, "an Excel workbook", "excel"), place.path.open("rb") as file:
            from openpyxl import load_workbook

            sizes = {entry.filename: entry.file_size for entry in zipfile.ZipFile(file).infolist()}
            loaded = sum(
                size for path, size in sizes.items() if "worksheets/" not in path and path.endswith((".xml", ".rels"))
            )
            if loaded > limits.LOADED_BYTES // 8 or sum(sizes.values()) > min(
                limits.SHEET_BYTES, (1 << 24) + 100 * place.path.stat().st_size
            ):
                raise place.fault("this workbook unpacks to more than a log can need; save the table as CSV")
            book, text = (
                load_workbook(file, read_only=True, data_only=True),
                io.TextIOWrapper(table, "utf-8", newline=""),
            )
            if name is not None and name not in book.sheetnames:
                raise place.fault(f"there is no sheet {name!r}; it has {', '.join(book.sheetnames)}")
            for own in book.worksheets if name is None else [book[name]]:
                if _copy(own, csv.writer(text)) > 2 or own is book.worksheets[-1] or name:
                    break
                text.seek(0)
                text.truncate()
            text.flush()
            text.detach().seek(0)
        yield table


def _copy(source: Any, writer: Any) -> int:
    """Returns how many rows hold something. Later rows are cut or filled to the width of the first ones."""
    source.reset_dimensions()
    rows, count, idle = source.iter_rows(values_only=True), 0, 0
    first = list(islice(rows, 200))
    width = max((at for row in first for at, cell in enumerate(row, 1) if cell is not None), default=0)
    for row in chain(first, rows):
        writer.writerow([*row[:width], *[None] * (width - len(row))])
        count, idle = (count + 1, 0) if any(cell is not None for cell in row) else (count, idle + 1)
        if idle > 1 << 20:
            raise ValueError("it has more empty rows than a sheet can hold")
    return count
