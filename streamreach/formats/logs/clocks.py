"""Read a table's times. One stamp is often ambiguous, so its form is settled from the whole column."""

import math
import re

import numpy as np

from streamreach.formats.logs import cells
from streamreach.formats.logs.grids import Grid
from streamreach.formats.logs.options import folded
from streamreach.formats.signals import times

DAY = 86400.0
SERIAL_DATES = 20_000, 80_000  # A spreadsheet counts days since 1899-12-30. These are 1954 and 2119.
SERIAL_1970 = 25569
ENOUGH_DATES = 40  # So many different dates settle the order of day, month and year.
TWO_PARTS = re.compile(r"(\d{1,2}):(\d\d)")
DATE_HEADINGS, MILLISECOND_HEADINGS = ("date", "datum", "day", "fecha"), ("millitm", "millisecond", "milliseconds")


def is_stamp(cell: str) -> bool:
    """Return whether a cell is a date or a time of day."""
    if not (re.search(r"\d[-/.: ]\w+[-/.:, ]+\d|\d:\d\d", cell) or times.COMPACT.fullmatch(cell)):
        return False
    try:
        return times.seconds(cells.in_hours(cell)) > -math.inf
    except (ValueError, OverflowError) as error:
        return isinstance(error, times.DoubtfulDate)


def is_dated(grid: Grid, at: int) -> bool:
    """Return whether a column holds dates or times of day. Its first cells may be a unit."""
    first = grid.first(at)[:6]
    return 2 * sum(map(is_stamp, first)) > len(first)


class Clock:
    """Call it with each row in turn. `guess` is the likelier order of day and month, if the file does not settle it."""

    def __init__(
        self, grid: Grid, at: int, decimal: str | None, period: float | None = None, guessing: bool = False
    ) -> None:
        """`period` is in seconds. Unless it is `guessing`, a date that is in doubt raises ValueError."""
        self._grid, self._at, self._decimal, self._pattern = grid, at, decimal, grid.options.time_format
        stamps = grid.first(at)
        clock_only = not self._pattern and is_dated(grid, at) and not times.split(stamps[-1]).date
        self._date_at = self._date_column() if clock_only else None
        self._milliseconds_at = next(
            (i for i, name in enumerate(grid.names) if folded(name) in MILLISECOND_HEADINGS), None
        )
        self._is_serial = self._are_serial_dates(stamps[:200], period)
        self._is_to_the_minute = clock_only and self._are_hours_and_minutes(stamps, period)
        self._wraps = clock_only and self._date_at is None
        self._last, self._days = -math.inf, 0.0
        self._cell, self._seconds = "\0", 0.0  # A historian repeats each stamp for each tag.
        orders = [grid.options.date_order] if grid.options.date_order else [] if self._pattern else self._orders()
        self.guess = orders[0] if len(orders) > 1 else None
        self._order = orders[0] if orders and (guessing or not self.guess or self._date_at is not None) else None
        if self.guess and self._date_at is not None:
            grid.place.note(
                f'day and month cannot be told apart, and are read as date_order = "{self.guess}" under [log]'
            )

    def _date_column(self) -> int | None:
        """Return the column of dates that goes with a column of times of day."""
        grid = self._grid
        named = [at for at, name in enumerate(grid.names) if folded(name) in DATE_HEADINGS]
        for at in (*named, self._at - 1):
            if at >= 0 and at != self._at and is_dated(grid, at) and not times.split(grid.first(at)[-1]).time:
                return at
        return None

    def _orders(self) -> list[times.Order]:
        at = self._at if self._date_at is None else self._date_at
        dates = {times.split(cell).date for cell in set(self._grid.first(at))}
        if not any(times.NUMERIC_DATE.fullmatch(date) and not date[:4].isdigit() for date in dates):
            return []
        orders, last = times.orders_of(dates), ""
        if len(orders) != 1 or any(re.search(r"[./-]\d\d$", date) for date in dates):
            for cell in self._grid.column(at):
                if not (last and cell.startswith(last)):
                    last = times.split(cell).date
                    dates.add(last)
                if len(dates) > ENOUGH_DATES:
                    break
        return times.orders_of(dates) or orders

    def _are_hours_and_minutes(self, stamps: list[str], period: float | None) -> bool:
        """Return whether stamps such as 15:30 are times of day, and not minutes and seconds."""
        parts = [match for match in map(TWO_PARTS.fullmatch, stamps) if match]
        if not parts or 2 * len(parts) < len(stamps) or max(int(match[1]) for match in parts) > 24:
            return False
        steps = np.diff([60 * int(match[1]) + int(match[2]) for match in parts])
        if self._date_at is not None or steps.min(initial=0) < -1300:
            return True
        if period and (steps > 0).any():
            return bool(period > 8 * np.median(steps[steps > 0]))
        self._grid.place.note(
            f"a time such as {parts[-1][0]} is read as hours and minutes; if it is minutes and seconds, set "
            'time_format = "%M:%S" under [log]'
        )
        return True

    def _are_serial_dates(self, stamps: list[str], period: float | None) -> bool:
        """Return whether the numbers are days by their size, and step by the period only when taken for days."""
        try:
            days = np.array([cells.number(cell, self._decimal) for cell in stamps if cells.is_number(cell)])
        except ValueError:
            return False
        steps = np.abs(np.diff(days))
        if not period or not steps.any() or not SERIAL_DATES[0] < days.min() <= days.max() < SERIAL_DATES[1]:
            return False
        return bool(0.01 < np.median(steps[steps > 0]) * DAY / period < 100)

    def _read(self, cell: str) -> float:
        if self._pattern:
            return times.seconds(cell, self._pattern) if cell else math.nan
        try:
            if not times.COMPACT.fullmatch(cell):
                value = cells.number(cell, self._decimal)
                return round((value - SERIAL_1970) * DAY, 3) if self._is_serial and value == value else value
        except ValueError:
            if cells.NUMBER.fullmatch(cell) and cell.count(".") < 2:
                raise
        return times.seconds(cells.in_hours(cell), None, self._order)

    def __call__(self, row: list[str]) -> float | None:
        """Return a row's time, or None if it has none. Raises ValueError with the cause and the remedy."""
        cell = row[self._at].strip()
        if self._is_to_the_minute and TWO_PARTS.fullmatch(cell):
            cell += ":00"
        if cell and self._date_at is not None:
            cell = f"{row[self._date_at].strip()} {cell}"
        if cell != self._cell:
            try:
                self._cell, self._seconds = cell, self._read(cell)
            except (ValueError, OverflowError, re.error) as error:
                key = 'date_order = "dmy" or "mdy"' if isinstance(error, times.DoubtfulDate) else "time_format"
                raise ValueError(f"cannot read the time {cell[:40]!r}: {error}; set {key} under [log]") from None
        t = self._seconds
        if math.isnan(t):
            return None
        if self._wraps:
            self._days += DAY * (t < DAY / 4 and 3 * DAY / 4 < self._last < DAY)
            self._last = t
        milliseconds = "" if self._milliseconds_at is None else row[self._milliseconds_at].strip()
        return t + self._days + (int(milliseconds) / 1000 if milliseconds.isdecimal() and len(milliseconds) < 4 else 0)
