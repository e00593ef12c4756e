"""Turn time stamps into seconds. A stamp without a time zone is taken as UTC."""

import re
from collections.abc import Collection
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal, NamedTuple

from dateutil import parser

Order = Literal["dmy", "mdy", "ymd"]  # Of day, month and year in a date that is all numbers.
ORDERS: tuple[Order, ...] = "dmy", "mdy", "ymd"
ELAPSED = re.compile(r"(?:(\d+):)?(\d{1,2}):(\d\d(?:[.,]\d+)?)")
NUMERIC_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})\.?")
TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?P<hours>\d{1,2}):(?P<minutes>\d\d)(?::(?P<seconds>\d\d)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?)?"
    r"(?![\d:.])\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<zone>(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?\b|Z\b|UTC\b|(?!oct|sept|sat)[A-Z]{2,3}T\b)?",
    re.IGNORECASE,
)
DOTTED_TIME = re.compile(r"(?<=\d[ T_])(\d{1,2})[.-](\d\d)[.-](\d\d)(?=$|[.,]\d+$)")
COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[ _]?([0-2]\d[0-5]\d(?:[0-5]\d)?)")
# The hours by which each zone is ahead of UTC. CST and the like are taken in their North American sense.
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
UNREADABLE = "it is no number, date or time of day"


class DoubtfulDate(ValueError):
    """The day and the month could be either way round."""


class Stamp(NamedTuple):
    date: str
    time: re.Match[str] | None


def _epoch(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def split(text: str) -> Stamp:
    """Separate a stamp's date from its time of day. Either may be absent."""
    text = DOTTED_TIME.sub(r"\1:\2:\3", text.strip())
    time = TIME_OF_DAY.search(text)
    return Stamp(f"{text[: time.start()].removesuffix('T')} {text[time.end() :]}".strip(" ,_-") if time else text, time)


def _zone_seconds(zone: str) -> float:
    offset = re.search(r"([+-])(\d\d?):?(\d\d)?$", zone)
    if offset:
        return int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))
    if zone.upper() not in ZONES:
        raise ValueError(f"the time zone {zone} is not known")
    return 3600 * ZONES[zone.upper()]


def _since_midnight(time: re.Match[str]) -> float:
    hours, minutes, seconds = int(time["hours"]), int(time["minutes"]), int(time["seconds"] or 0)
    if hours > 24 or minutes > 59 or seconds > 60:
        raise ValueError("there is no such time of day")
    if time["half"]:
        hours = hours % 12 + 12 * (time["half"].lower() == "p")
    fraction = float(f"0.{time['fraction'] or 0}")
    return 3600 * hours + 60 * minutes + seconds + fraction - _zone_seconds(time["zone"] or "UTC")


def _in_order(date: re.Match[str], order: Order) -> float | None:
    """Return the start of a numeric date's day, or None if it is no date in that order."""
    fields = dict(zip(order, (date[1], date[3], date[4]), strict=True))
    year = int(fields["y"]) + 2000 * (len(fields["y"]) == 2)
    try:
        return _epoch(datetime(year, int(fields["m"]), int(fields["d"]))) if len(fields["y"]) in (2, 4) else None
    except ValueError:
        return None


def orders_of(dates: Collection[str]) -> list[Order]:
    """Return the orders that fit all these dates and give different days. The one that spans least time comes first."""
    numeric = [match for match in map(NUMERIC_DATE.fullmatch, dates) if match]
    days = {order: [_in_order(date, order) for date in numeric] for order in ORDERS}
    spans = {
        order: max(filter(None, found), default=0) - min(filter(None, found), default=0)
        for order, found in days.items()
        if found and None not in found
    }
    if "dmy" in spans and (numeric[0][2] == "." or days["dmy"] == days["mdy"]):
        spans.pop("mdy", None)
    if "ymd" in spans and len(spans) > 1:  # A short year seldom comes first, so only the span can show that it does.
        year_first = spans.pop("ymd")
        spans = {"ymd": year_first} if 0 < year_first < min(spans.values()) / 20 else spans
    return sorted(spans, key=spans.__getitem__)


@lru_cache(1024)
def _midnight(date: str, order: Order | None) -> float:
    numeric = NUMERIC_DATE.fullmatch(date)
    if numeric:
        orders = [order] if order and len(numeric[1]) < 4 else orders_of([date])
        if len(orders) > 1:
            raise DoubtfulDate("day and month cannot be told apart")
        day = _in_order(numeric, orders[0]) if orders else None
        if day is None:
            raise ValueError("there is no such date" + f" in the order {order}" * bool(order))
        return day
    if not re.search(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.sub(r"\d", " ", date)):
        raise ValueError(UNREADABLE)
    # The parser fills in what is missing from its default, so a whole date is one that two defaults agree on.
    defaults = datetime(2000, 1, 1), datetime(2004, 3, 3)
    try:
        first, second = (parser.parse(date, default=default, dayfirst=True, ignoretz=True) for default in defaults)
    except (ValueError, ArithmeticError):
        raise ValueError(UNREADABLE) from None
    if first != second:
        raise ValueError("its date is not whole")
    return _epoch(first)


def seconds(text: str, pattern: str | None = None, order: Order | None = None) -> float:
    """Read a date, a time of day or an elapsed time. Raises ValueError, also if day and month cannot be told apart.

    After a date, 15:30 is hours and minutes. By itself it is minutes and seconds.
    """
    text = text.strip()
    if pattern:
        return _epoch(datetime.strptime(text, pattern))
    compact = COMPACT.fullmatch(text)
    try:
        return _epoch(datetime.fromisoformat("T".join(compact.groups()) if compact else text.upper()))
    except (ValueError, OverflowError):
        pass
    elapsed = ELAPSED.fullmatch(text)
    if elapsed:
        return 3600 * int(elapsed[1] or 0) + 60 * int(elapsed[2]) + float(elapsed[3].replace(",", "."))
    date, time = split(text)
    if not (date or time):
        raise ValueError(UNREADABLE)
    return (_midnight(date, order) if date else 0.0) + (_since_midnight(time) if time else 0.0)
