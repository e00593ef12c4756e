"""Logs that are arrays by name: a vector for each signal, or matrices with a signal in each column or row."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.logs.options import Job
from streamreach.formats.signals.fields import BOOKKEEPING
from streamreach.monitor.sample import Sample, episode_of, integer

ROWS = 8192  # read at a time
WIDEST = 256  # most signals in a matrix
Block = list[tuple[str, Any]]  # arrays, or datasets that are read when sliced, each under its whole path


class Vector(NamedTuple):
    """An array, or one row or column of a matrix."""

    array: Any
    axis: int = 0  # along which time runs
    place: int | None = None

    @property
    def length(self) -> int:
        return int(self.array.shape[self.axis])

    @property
    def flaw(self) -> str | None:
        """Return why the array must not be read, if there is a reason."""
        return getattr(self.array, "flaw", None)

    def part(self, first: int, count: int) -> np.ndarray:
        span = slice(first, min(first + count, self.length))
        values = np.asarray(
            self.array[span if self.place is None else (self.place, span) if self.axis else (span, self.place)]
        )
        values = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values


def _leaf(path: str) -> str:
    """Return the last part of a path. A slash in brackets, as in "speed (m/s)", does not divide it."""
    return re.split(r"/(?![^(\[]*[)\]])", path)[-1]


def vectors_of(block: Block) -> list[tuple[str, Vector]]:
    """Each goes by the last part of its path, where that is its own. In a matrix, time runs along the longer side."""
    found, leaves = [], Counter(_leaf(path) for path, _ in block)
    for path, array in block:
        name = leaf if leaves[leaf := _leaf(path)] == 1 else path
        if len(array.shape) == 1:
            found.append((name, Vector(array)))
        elif len(array.shape) == 2 and min(array.shape) <= WIDEST:
            axis, count = int(array.shape[1] > array.shape[0]), min(array.shape)
            found += [(name if count == 1 else f"{name}.{i}", Vector(array, axis, i)) for i in range(count)]
    return found


def _columns(job: Job, block: Block) -> dict[str, Vector]:
    plant, vectors = job.settings.plant, vectors_of(block)
    vectors += [
        (path, Vector(array))
        for path, array in block
        if "/" in path and len(array.shape) == 1 and path not in dict(vectors)
    ]
    header = [name for name, _ in vectors]
    columns = {name: vectors[at][1] for name, at in job.locate(header, [*plant.signals, *BOOKKEEPING]).items()}
    wholes = job.locate([_leaf(path) for path, _ in block], [key for key in "xu" if key not in columns])
    for whole, names in (("x", plant.states), ("u", plant.inputs)):
        if whole in wholes and not set(names) <= set(columns):
            matrix = block[wholes[whole]][1]
            shape = matrix.shape
            if (*shape, 1)[:2].count(len(names)) != 1 or len(shape) > 2:
                raise job.fault(f"{whole} has shape {shape}, which does not show {len(names)} signals over time")
            axis = int(shape[0] == len(names))
            columns |= {name: Vector(matrix, axis, i) if shape[1:] else Vector(matrix) for i, name in enumerate(names)}
    for name, column in columns.items():
        if column.flaw and name in job.required():
            raise job.fault(f"{job.wanted(name)} {column.flaw}")
    for name in (name for name in job.required() if name not in columns):
        if f"{job.wanted(name)}.0" in header:
            raise job.fault(
                f'{job.wanted(name)} is a matrix; name one signal in it, as {name} = "{job.wanted(name)}.0"'
            )
        raise job.lacking(header, name)
    length = columns[plant.states[0]].length
    for name, column in list(columns.items()):
        if column.array.dtype.kind not in {"episode": "biufUSO", "t": "biufMm"}.get(name, "biuf"):
            flaw = f"must be a vector of real numbers, but has the type {column.array.dtype}"
        elif column.length != length and not (name in plant.inputs and column.length == length - 1):
            flaw = f"has {column.length} entries, but {plant.states[0]} has {length}"
        elif not (flaw := column.flaw or ""):
            continue
        if name in job.required():
            raise job.fault(f"{name} {flaw}")
        job.note(f"{name} {flaw}; it is left out")
        del columns[name]
    return columns


def read_arrays(job: Job, blocks: Iterable[Block], rows: int | None = None) -> Iterator[Sample]:
    """`rows` is their number in all blocks, if there are several. The last state may lack its input."""
    signals, row = job.settings.plant.signals, 0
    for block in blocks:
        columns = _columns(job, block)
        length = columns[signals[0]].length
        for first in range(0, length, ROWS):
            job.progress(row / (rows or length))
            table = np.full((min(ROWS, length - first), len(signals)), np.nan)
            for at, name in enumerate(signals):
                table[: columns[name].length - first, at] = columns[name].part(first, ROWS)
            others = (
                columns[name].part(first, ROWS).tolist() if name in columns else [None] * len(table)
                for name in BOOKKEEPING
            )
            for z, k, t, episode in zip(table.tolist(), *others, strict=True):
                try:
                    k = row if k is None else integer("k", k)
                    episode = episode_of(episode.decode(errors="replace") if isinstance(episode, bytes) else episode)
                except MessageError as error:
                    raise job.fault(str(error), row + 1) from None
                yield job.sample(z, k, episode, float(t) if t is not None and math.isfinite(t) else None)
                row += 1
