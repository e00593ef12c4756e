"""NPZ and MAT files, which are read whole. Their sizes are checked first, as a few bytes can ask for terabytes."""

import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from streamreach import limits
from streamreach.errors import LogError
from streamreach.formats.logs.arrays import Block
from streamreach.formats.logs.options import Place

MATRIX, COMPRESSED, SPARSE = 14, 15, 5  # in MAT files: two types of element, and a class of array
DAMAGE = (ValueError, TypeError, LookupError, EOFError, RecursionError, struct.error, zipfile.BadZipFile, zlib.error)


def _flattened(path: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for field, entry in value.items():
            yield from () if field.startswith("__") else _flattened(f"{path}/{field}".lstrip("/"), entry)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        yield from _flattened(path, {field: value[field] for field in value.dtype.names})
    elif isinstance(value, np.ndarray):
        yield path, value


class _Budget:
    def __init__(self, place: Place) -> None:
        self._place, self._bytes, self._arrays = place, 0, 0

    def spend(self, size: int, arrays: int = 1) -> None:
        self._bytes, self._arrays = self._bytes + size, self._arrays + arrays
        if self._bytes > limits.LOADED_BYTES or self._arrays > limits.LOADED_ARRAYS:
            raise self._place.fault(
                f"it is read whole, and would pass the limit of {limits.LOADED_BYTES >> 20} MiB in "
                f"{limits.LOADED_ARRAYS:,} arrays; save a long log as CSV, Parquet or HDF5"
            )


def load_npz(place: Place) -> Block:
    try:
        with np.load(place.path, allow_pickle=False) as archive:
            budget, names = _Budget(place), []
            for entry in archive.zip.infolist():
                if not entry.filename.endswith(".npy"):
                    raise place.fault(
                        "this is an archive, but neither NPZ nor an Excel workbook; unpack it, or save the table as CSV"
                    )
                with archive.zip.open(entry) as file:
                    old = np.lib.format.read_magic(file) == (1, 0)
                    shape, _, dtype = (
                        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    )(file)
                if dtype.hasobject:
                    place.note(f"{entry.filename[:-4]} holds pickled objects, and is left out")
                    continue
                budget.spend(max(math.prod(shape) * max(dtype.itemsize, 1), entry.file_size))
                names.append(entry.filename[:-4])
            return list(_flattened("", {name: archive[name] for name in names}))
    except LogError:
        raise
    except DAMAGE as error:
        raise place.fault(f"its arrays cannot be read: {error}") from None


def _inflating(file: IO[bytes], size: int) -> Callable[[int], bytes]:
    inflater, end = zlib.decompressobj(), file.tell() + size

    def read(count: int) -> bytes:
        data = b""
        while len(data) < count and (packed := inflater.unconsumed_tail or file.read(min(1 << 16, end - file.tell()))):
            data += inflater.decompress(packed, count - len(data))
        return data + inflater.decompress(b"", count - len(data)) if len(data) < count else data

    return read


def _check_element(read: Callable[[int], bytes], order: str, budget: _Budget) -> tuple[int, bytes]:
    """Walk one element of a MAT file. Returns its length with its tag, and its first bytes."""
    kind, size = struct.unpack(order + "II", tag := read(8))
    if kind >> 16:  # a small element, which stands within its tag
        return 8, tag[4:]
    if kind != MATRIX:
        budget.spend(size, 0)
        start = read(min(size + -size % 8, 1 << 10))
        for done in range(len(start), size + -size % 8, 1 << 22):
            read(min(size + -size % 8 - done, 1 << 22))
        return 8 + size + -size % 8, start[:size]
    done, place, sparse = 0, 0, False
    budget.spend(0)
    while done < size:
        budget.spend(100, 0)
        length, start = _check_element(read, order, budget)
        done += length
        if place == 0:
            sparse = struct.unpack_from(order + "I", start)[0] & 0xFF == SPARSE
        elif place == 1 and len(start) % 4 == 0 and len(start) >= 8:
            count = math.prod(map(abs, struct.unpack(f"{order}{len(start) // 4}i", start)))
            if count > size and not sparse:
                raise ValueError(f"an array claims {count:,} entries in {size:,} bytes")
        place += 1
    return 8 + size, b""


def load_mat(place: Place, head: bytes) -> Block:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        budget, length = _Budget(place), place.path.stat().st_size
        with place.path.open("rb") as file:
            at, order = 128 if head.startswith(b"MATLAB") else length, "<" if head[126:128] == b"IM" else ">"
            budget.spend(length * (at == length))
            while at + 8 <= length:
                file.seek(at)
                kind, size = struct.unpack(order + "II", file.read(8))
                file.seek(at + 8 * (kind == COMPRESSED))
                _check_element(_inflating(file, size) if kind == COMPRESSED else file.read, order, budget)
                at += 8 + size
        return list(_flattened("", loadmat(place.path, simplify_cells=True)))
    except LogError:
        raise
    except (*DAMAGE, MatReadError, MemoryError) as error:
        raise place.fault(f"its arrays cannot be read: {error}") from None
