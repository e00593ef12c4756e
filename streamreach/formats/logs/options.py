"""How to read a log, and what all readers share."""

import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from streamreach.errors import LogError
from streamreach.formats.configs.endpoints import File
from streamreach.formats.signals.fields import BOOKKEEPING
from streamreach.formats.signals.joining import joiner_of
from streamreach.formats.signals.resampling import CHECK
from streamreach.formats.signals.times import Order
from streamreach.monitor.sample import Episode, Sample
from streamreach.monitor.sections import Number, Section, Signal, nearest
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats

logger = logging.getLogger("streamreach")


class Column(Section):
    column: str | Annotated[int, Field(ge=1)]
    scale: Number = 1.0
    offset: Number = 0.0


class LogOptions(Section):
    columns: dict[str, str | Annotated[int, Field(ge=1)] | Column] = {}
    sheet: str | None = None
    ros: Literal["noetic", "foxy", "galactic", "humble", "iron", "jazzy", "kilted"] | None = None
    messages: list[File] = []
    encoding: str | None = None
    separator: str | None = Field(None, pattern=r'^[^"\r\n]$')
    decimal: Literal[".", ","] | None = None
    time_format: str | None = None
    date_order: Order | None = None
    tag: str | list[str] | None = None
    value: str | None = None
    good: list[str | int] | None = None
    missing: list[Number] | None = None

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        try:
            b"text".decode(name or "utf-8", errors="backslashreplace")
        except (LookupError, ValueError):
            raise ValueError("no such text encoding is known") from None
        return name


def folded(name: str) -> str:
    """Return a header without what people vary: letter case, spaces, underscores and hyphens. y[0] is y.0."""
    text = unicodedata.normalize("NFKC", name).casefold().replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_-]+", "", re.sub(r"\[(\d+)\]", r".\1", text)).strip("'\"")


@dataclass
class Place:
    """Says where in a file something is amiss."""

    path: Path
    quiet: bool = field(default=False, kw_only=True)
    _noted: Counter[str] = field(default_factory=Counter, init=False)

    def fault(self, text: str, row: int | None = None) -> LogError:
        return LogError(f"{self.path}{'' if row is None else f', row {row}'}: {text}")

    def lacks_extra(self, what: str, extra: str) -> LogError:
        return self.fault(f'{what} needs the "{extra}" extra: pip install ".[{extra}]" in a clone')

    def note(self, text: str, row: int | None = None) -> None:
        """Say, once for each kind, how something unusual was read."""
        self._noted[text] += 1
        if self._noted[text] == 1 and not self.quiet:
            logger.warning("%s%s: %s", self.path, "" if row is None else f", row {row}", text)

    def note_totals(self) -> None:
        """Say how often each of those came up, once the file has been read."""
        for text, count in self._noted.items():
            if count > 1 and not self.quiet:
                logger.warning("%s, %s times in all: %s", self.path, f"{count:,}", re.split(r"[;.] ", text)[0])


@dataclass
class Job(Place):
    """The reading of one file."""

    settings: Settings
    options: LogOptions
    progress: Callable[[float], None]  # takes the share that has been read

    def column(self, name: str) -> Column:
        given = self.options.columns.get(name, name)
        return given if isinstance(given, Column) else Column(column=given)

    def wanted(self, name: str) -> str:
        return str(self.column(name).column)

    @cached_property
    def numbered(self) -> dict[str, int]:
        """Return the positions of the columns that are given by number."""
        return {name: place - 1 for name in self.options.columns if isinstance(place := self.column(name).column, int)}

    @cached_property
    def _units(self) -> list[tuple[float, float]] | None:
        units = [(column.scale, column.offset) for column in map(self.column, [*self.settings.plant.signals, "t"])]
        return units if set(units) != {(1, 0)} else None

    def sample(self, z: list[float], k: int, episode: Episode, t: float | None) -> Sample:
        """Return the sample of a row of a table.

        Where it is to be resampled, each signal may be absent (NaN) or bad (infinite).
        """
        units = self._units
        if units:
            z = [value * scale + offset for value, (scale, offset) in zip(z, units, strict=False)]
            t = None if t is None else t * units[-1][0] + units[-1][1]
        return Sample(self.known(z), k, episode, t)

    def known(self, z: list[float]) -> Floats | None:
        """Return a row's signals as a sample holds them: none without all states, and the inputs all or none."""
        states = len(self.settings.plant.states)
        if not math.isfinite(sum(z)):
            if self.settings.stream.resample:
                z = [math.inf if math.isinf(value) else value for value in z]
            elif not all(map(math.isfinite, z[:states])):
                return None
            elif not all(map(math.isfinite, z)):
                z[states:] = [math.nan] * (len(z) - states)
        return np.array(z)

    @property
    def seconds(self) -> float | None:
        """Return the period, unless the times are scaled."""
        return self.settings.stream.period if self.column("t").scale == 1 else None

    def note_unused_scales(self) -> None:
        for name, live in self.settings.stream.fields.items():
            is_scaled = isinstance(live, Signal) and (live.scale, live.offset) != (1, 0)
            if is_scaled and name != "t" and not isinstance(self.options.columns.get(name), Column):
                self.note(
                    f"the scale of {name} under [stream.fields] is for messages, and is not applied to this file. Give "
                    f'it under [log.columns] too, as {name} = {{ column = "{self.wanted(name)}", scale = ... }}'
                )

    def joined(self, parts: Iterable[Sample]) -> Iterator[Sample]:
        """A part's `born` says when it was received, for those that have no time."""
        joiner = joiner_of(self.settings)
        assert joiner is not None
        row = 0
        for row, part in enumerate(parts, 1):
            arrived = part.born if self.settings.stream.resample else None
            yield from joiner.add(part._replace(born=None), arrived) if part.z is not None else ()
            if joiner.trouble:
                self.note(joiner.trouble.removesuffix(f"; {CHECK}"), row)
                joiner.trouble = None
        yield from joiner.flush()
        if joiner.trouble:
            self.note(joiner.trouble.removesuffix(f"; {CHECK}"), row)

    def locate(self, header: Sequence[str], names: Sequence[str], row: int | None = None) -> dict[str, int]:
        """The position of each of these names that the header has. Exact matches come before loose ones."""
        found = {name: at for name, at in self.numbered.items() if name in names and at < len(header)}
        for form in (str.strip, folded):
            forms = [form(cell) for cell in header]
            for name in names:
                hits = [
                    at for at, cell in enumerate(forms) if cell == form(self.wanted(name)) and name not in self.numbered
                ]
                hits = hits if form is str.strip else [at for at in hits if at not in found.values()]
                if name not in found and len(hits) > 1:
                    raise self.fault(f"columns {hits[0] + 1} and {hits[1] + 1} could both be {name!r}; rename one", row)
                if name not in found and hits:
                    found[name] = hits[0]
        return found

    def required(self) -> list[str]:
        timed = self.settings.stream.period is not None
        return [
            *self.settings.plant.signals,
            *(n for n in BOOKKEEPING if n in self.options.columns or (timed and n == "t")),
        ]

    def lacking(self, header: Sequence[str], name: str, row: int | None = None) -> LogError:
        if name in self.numbered:
            return self.fault(f"there is no column {self.wanted(name)} for {name}; there are {len(header)}", row)
        names = [cell.strip()[:60] for cell in header if cell.strip()] or [""]
        return self.fault(
            f"there is no column {self.wanted(name)!r} for {name}; "
            f"the nearest is {nearest(self.wanted(name), names)!r}. "
            f'If it has another name, give that under [log.columns], as {name} = "...", or its number',
            row,
        )
