"""Put readings from one or several files in the order of their times, and make a row of those that share a time.

They are sorted in a temporary SQLite file, so the memory does not grow with their number.
"""

import math
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from streamreach.formats.logs.grids import Grid
from streamreach.formats.logs.historians import Reading, Readings, Shape
from streamreach.formats.logs.options import Job, folded
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import nearest

HOUR = 3600.0
CACHED_TAGS = 20_000
FEW = 20  # A tag whose time turns back more often than this is simply not sorted.


def stem_of(path: Path) -> str:
    """Return a file's name without its endings, such as .csv.gz. A tag's name may hold dots."""
    return Path(path.name.removesuffix(".gz")).stem


@dataclass
class _Trend:
    """The readings of one tag in one file."""

    number: int
    file: int
    last: float = math.nan
    # The steps of time that rose and that fell: how many, and the first few.
    counts: list[int] = field(default_factory=lambda: [0, 0])
    steps: tuple[list[tuple[float, float]], ...] = field(default_factory=lambda: ([], []))

    def add(self, t: float) -> None:
        if abs(t - self.last) > 0:
            fell = t < self.last
            self.counts[fell] += 1
            if self.counts[fell] <= FEW:
                self.steps[fell].append((min(t, self.last), max(t, self.last)))
        self.last = t

    @property
    def repeated_hours(self) -> list[tuple[float, float]]:
        """Return the spans that its time runs through twice, as a local clock does when summer time ends."""
        against = self.counts[1] <= self.counts[0]
        spans = self.steps[against] if self.counts[against] <= FEW else []
        return [(lo, hi) for lo, hi in spans if HOUR / 2 <= hi - lo <= HOUR and lo > 1e8]


class Store:
    def __init__(self, job: Job) -> None:
        self._job, self._signals = job, job.settings.plant.signals
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE readings (t REAL, trend INTEGER, value REAL)")
        self._trends: list[_Trend] = []
        self._places: dict[int, int] = {}  # For each trend in use, the place of its signal.
        self._offered: list[str] = []  # Some of the tags that were seen, to suggest one.
        self.supplied: list[set[int]] = []  # For each file, the places of the signals that it has.

    def close(self) -> None:
        self._database.close()

    def add(self, job: Job, grid: Grid, shape: Shape) -> None:
        """Take a file's readings of the signals. A signal is named by its tag, or by "file:tag", or by its file."""
        stem, is_alone = stem_of(job.path), not shape.tags and len(shape.values) == 1
        numbered = {name: grid.heading(at) for name, at in job.numbered.items() if at < len(grid.names)}
        wanted = [numbered.get(name, job.wanted(name)) for name in self._signals]
        loosely, trends, file = set(map(folded, wanted)), dict[str, _Trend](), len(self.supplied)

        def aliases(tag: str) -> list[str]:
            return [tag, f"{stem}:{tag}", *[stem] * is_alone]

        @lru_cache(CACHED_TAGS)
        def is_wanted(tag: str) -> bool:
            self._offered += [stem if is_alone else tag] * (len(self._offered) < CACHED_TAGS)
            return not loosely.isdisjoint(map(folded, aliases(tag)))

        def stored(reading: Reading) -> tuple[float, int, float]:
            if reading.tag not in trends:
                trends[reading.tag] = _Trend(len(self._trends), file)
                self._trends.append(trends[reading.tag])
            trends[reading.tag].add(reading.t)
            return reading.t, trends[reading.tag].number, reading.value

        readings = Readings(grid, shape, job.seconds).of(is_wanted)
        try:
            self._database.executemany("INSERT INTO readings VALUES (?, ?, ?)", map(stored, readings))
        except sqlite3.Error as error:
            raise job.fault(f"its readings cannot be sorted in the temporary folder: {error}") from None
        self.supplied.append(set())
        for place, name in enumerate(wanted):
            tags = [tag for tag in trends if name in aliases(tag)]
            tags = tags or [tag for tag in trends if folded(name) in map(folded, aliases(tag))]
            if len(tags) > 1:
                raise job.fault(f"{tags[0]!r} and {tags[1]!r} could both be {name!r}; give one under [log.columns]")
            for tag in tags:
                self._use(job, tag, trends[tag], place)

    def _use(self, job: Job, tag: str, trend: _Trend, place: int) -> None:
        self._places[trend.number] = place
        self.supplied[-1].add(place)
        for lo, hi in trend.repeated_hours:
            job.note(f"the time of {tag} turns back by up to an hour, as when summer time ends; that hour is a gap")
            query = "UPDATE readings SET value = ? WHERE trend = ? AND t BETWEEN ? AND ?"
            self._database.execute(query, (math.inf, trend.number, lo, hi))

    def check_whole(self) -> None:
        """Raise unless some file has readings of each signal."""
        for place, name in enumerate(self._signals):
            if not any(place in supplied for supplied in self.supplied):
                wanted, others = self._job.wanted(name), " or the other files" * (len(self.supplied) > 1)
                raise self._job.fault(
                    f"there is no tag or column {wanted!r} for {name} in this{others}; the nearest is "
                    f"{nearest(wanted, self._offered or [''])!r}. If it has another name, give that under "
                    f'[log.columns], as {name} = "..."'
                )

    def rows(self, files: Sequence[int]) -> Iterator[Sample]:
        """Yield a row for each time at which these files have a reading."""
        job, states = self._job, len(self._job.settings.plant.states)
        used = ", ".join(str(number) for number in self._places if self._trends[number].file in files)
        found = self._database.execute(
            f"SELECT t, trend, value FROM readings WHERE trend IN ({used}) ORDER BY t, rowid"
        )
        for k, (t, readings) in enumerate(groupby(found, itemgetter(0))):
            z = [math.nan] * len(self._signals)
            for _, trend, value in readings:
                place = self._places[trend]
                if z[place] != value and not math.isnan(z[place]):
                    outcome = "that is a gap" if place < states else "the last counts"
                    job.note(f"{self._signals[place]} has different values at one time; {outcome}")
                    value = math.inf if place < states else value
                z[place] = value
            if not job.settings.stream.resample and any(map(math.isnan, z)):
                job.note(
                    "a signal has no reading at the time of another; set a period and resample = true under [stream]"
                )
            yield job.sample(z, k, None, t)
