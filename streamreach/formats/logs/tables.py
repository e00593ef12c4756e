"""Read a text table that has a row for each sample, as a stream."""

from collections.abc import Iterator

from streamreach.formats.logs import cells
from streamreach.formats.logs.clocks import Clock
from streamreach.formats.logs.flags import Flags
from streamreach.formats.logs.grids import Grid, Numbers
from streamreach.formats.logs.layouts import clocks_of
from streamreach.formats.logs.options import Job
from streamreach.monitor.sample import Episode, Sample, episode_of, integer


class TableReader:
    def __init__(self, job: Job, grid: Grid, columns: dict[str, int]) -> None:
        self._job, self._grid, self._columns = job, grid, columns
        self._signals = [columns[name] for name in job.settings.plant.signals]
        self._numbers = Numbers(grid, self._signals, [columns[name] for name in ("t", "k") if name in columns])
        self._flags = Flags(grid, self._signals, columns.values())
        self._clock = Clock(grid, columns["t"], self._numbers.decimal, job.seconds) if "t" in columns else None
        self._twins = clocks_of(job, grid.layout.header)[1:] if self._clock else []

    def _time(self, line: int, row: list[str]) -> float | None:
        for at in self._twins:
            if row[at] != row[self._columns["t"]] and row[at].strip():
                raise self._job.fault(
                    f"columns {self._columns['t'] + 1} and {at + 1} could both be 't', and their times differ; "
                    "give the number of one under [log.columns]",
                    line,
                )
        try:
            return self._clock(row) if self._clock else None
        except ValueError as error:
            if self._job.settings.stream.period or self._job.options.time_format:
                raise self._job.fault(str(error), line) from None
            self._job.note("the time cannot be read beyond doubt and is left out; set time_format under [log]", line)
            return None

    def _whole(self, cell: str) -> int:
        if cell.isdecimal() and len(cell) < 19:
            return int(cell)
        return integer("it", int(cell) if cell.strip().isdecimal() else cells.number(cell, self._numbers.decimal))

    def _episode(self, row: list[str]) -> Episode:
        cell = row[self._columns["episode"]].strip()
        try:
            return self._whole(cell)
        except ValueError:
            return episode_of("".join(filter(str.isprintable, cell))[:80] or None)

    def __iter__(self) -> Iterator[Sample]:
        columns, k = self._columns, -1
        for line, row in self._grid.rows(list(columns.values())):
            k += 1
            if row is None:
                continue
            z = self._numbers.many(line, row, self._signals)
            self._flags.mark(line, row, z)
            if "k" in columns:
                try:
                    k = self._whole(row[columns["k"]])
                except ValueError:
                    if self._grid.is_cut:
                        return
                    raise self._job.fault(
                        f"k is {row[columns['k']][:40]!r}, but must be a whole number", line
                    ) from None
            yield self._job.sample(z, k, self._episode(row) if "episode" in columns else None, self._time(line, row))
