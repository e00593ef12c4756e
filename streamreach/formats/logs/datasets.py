"""HDF5, netCDF-4, MAT 7.3 and Parquet, through libraries in extras. All are read a part at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import mode
from typing import Any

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
    except ModuleNotFoundError:
        raise place.lacks_extra(f"this is {what}, which", extra) from None
    except LogError:
        raise
    except Exception as error:
        raise place.fault(
            f"this is {what}, but it cannot be read: {str(error)[:300] or type(error).__name__}"
        ) from None


class _Dataset:
    """A dataset, or one field of its records, under the attributes of netCDF's and the CF conventions."""

    def __init__(self, dataset: Any, field: str | None = None) -> None:
        self._dataset, self._source = dataset, dataset.fields(field) if field else dataset
        self.shape, self.dtype = dataset.shape, dataset.dtype[field] if field else dataset.dtype

    @property
    def flaw(self) -> str | None:
        dataset = self._dataset
        chunk, stored = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize, dataset.id.get_storage_size()
        if chunk > limits.LOADED_BYTES // 4 or dataset.nbytes > (PACKING * stored + (1 << 20) if stored else 0):
            return f"claims {dataset.nbytes:,} bytes that the file does not hold, or has huge chunks"
        return None

    def _stated(self, name: str) -> np.ndarray:
        return np.ravel(self._dataset.attrs.get(name, ()))

    def __getitem__(self, where: Any) -> Any:
        stored = self._source[where]
        if self._dataset.dtype.kind not in "iuf":
            return stored
        marks = [*self._stated("_FillValue"), *self._stated("missing_value")]
        if self._dataset.fillvalue and self.dtype.itemsize > 1:  # of unwritten parts; zero is also a value
            marks.append(self._dataset.fillvalue)
        unsigned = self.dtype.kind == "i" and self._stated("_Unsigned").astype(str).tolist() == ["true"]

        def plain(values: Any) -> np.ndarray:
            """Marks and ranges are in the stored type, before the scale."""
            values = np.asarray(values)
            if unsigned and values.dtype.kind == "i":
                return values.astype(self.dtype).view(self.dtype.str.replace("i", "u"))
            return values.astype(self.dtype if self.dtype.kind == "f" else float)

        span, values = self._stated("valid_range"), plain(stored)
        missing = np.isin(values, [plain(mark) for mark in marks])
        for lowest in (*span[:1], *self._stated("valid_min")):
            missing |= values < plain(lowest)
        for highest in (*span[1:], *self._stated("valid_max")):
            missing |= values > plain(highest)
        scale, offset = self._stated("scale_factor"), self._stated("add_offset")
        if not (missing.any() or scale.size or offset.size or unsigned):
            return stored
        return np.where(missing, np.nan, values.astype(float) * scale.astype(float).prod() + offset.astype(float).sum())


@contextmanager
def hdf5(place: Place) -> Iterator[Block]:
    with reading(place, "HDF5 or MAT 7.3", "hdf5"):
        import h5py

        block: Block = []

        def note(path: str, item: Any) -> None:
            if (
                not isinstance(item, h5py.Dataset)
                or path.startswith("#")
                or not item.shape
                or item.external
                or item.is_virtual
            ):
                return
            fields = [(f"{path}/{name}", _Dataset(item, name)) for name in item.dtype.names or ()]
            block.extend(fields or [(path, _Dataset(item))])

        with h5py.File(place.path, "r") as file:
            file.visititems(note)
            yield block


def _arrays(name: str, column: Any, widths: dict[str, int]) -> Block:
    """`widths` keeps the usual length of each list of numbers, or zero while none was seen. Other rows are missing."""
    import pyarrow as arrow

    kinds, kind = arrow.types, column.type
    if isinstance(kind, arrow.BaseExtensionType):
        return _arrays(name, column.storage, widths)
    if kinds.is_struct(kind):  # flatten, unlike field, hands the struct's nulls down
        fields = zip(kind, column.flatten(), strict=True)
        return [array for field, inner in fields for array in _arrays(f"{name}.{field.name}", inner, widths)]
    if kinds.is_nested(kind):
        numeric = kinds.is_integer, kinds.is_floating, kinds.is_boolean, kinds.is_decimal
        if not hasattr(kind, "value_type") or not any(test(kind.value_type) for test in numeric):
            return []
        rows = column.to_pylist()
        width = widths[name] = widths.get(name) or mode([len(row) for row in rows if row] or [0])
        table = np.array([row if row and len(row) == width else [None] * width for row in rows], float)
        return [(f"{name}.{i}", table[:, i]) for i in range(width)]
    if kinds.is_boolean(kind) or kinds.is_decimal(kind) or kinds.is_null(kind):
        column = column.cast(arrow.float64())
    return [(name, column.to_numpy(zero_copy_only=False))]


def _blocks(file: Any) -> Iterator[Block]:
    count, widths = max(min(ROWS, (1 << 21) // max(file.metadata.num_columns, 1)), 1), dict[str, int]()
    for field in (field for field in file.schema_arrow if field.type.num_fields):  # a list may begin with many nulls
        own_widths: dict[str, int] = {}
        for batch in file.iter_batches(count, columns=[field.name], use_threads=False):
            _arrays(field.name, batch.column(field.name), own_widths)
            if all(own_widths.values()):
                break
        widths |= own_widths
    for batch in file.iter_batches(count, use_threads=False):
        yield [
            array for pair in zip(batch.schema.names, batch.columns, strict=True) for array in _arrays(*pair, widths)
        ]


@contextmanager
def parquet(place: Place) -> Iterator[tuple[Iterator[Block], int]]:
    """Return its blocks, and the number of rows."""
    with reading(place, "Parquet", "parquet"):
        from pyarrow.parquet import ParquetFile

        with ParquetFile(place.path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True) as file:
            yield _blocks(file), file.metadata.num_rows
