"""Time stamps as seconds. One without a time zone is taken as UTC."""

import re
from datetime import UTC, datetime

CLOCK = re.compile(r"(?:(\d+):)?(\d{1,2}):(\d\d(?:[.,]\d+)?)\s*([ap]m)?", re.IGNORECASE)
NUMERIC_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})\.?,?[ T]*(.*)")
NAMED_MONTH = ("%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d-%b-%y")


def _epoch(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _clock(text: str) -> float:
    if not (match := CLOCK.fullmatch(text.strip() or "0:00")):
        raise ValueError("it is no number, date or time of day")
    hours, minutes, seconds = int(match[1] or 0), int(match[2]), float(match[3].replace(",", "."))
    if match[4]:
        hours, minutes, seconds = (hours, minutes, seconds) if match[1] else (minutes, int(seconds), 0)
        hours = hours % 12 + (12 if match[4].lower() == "pm" else 0)
    return 3600 * hours + 60 * minutes + seconds


def day_first(text: str) -> bool | None:
    """Whether a date such as 13/02/2024 shows that the day comes first; None if it does not show."""
    match = NUMERIC_DATE.fullmatch(text.strip())
    if not match or len(match[1]) == 4:
        return None
    return True if match[2] == "." or int(match[1]) > 12 else False if int(match[3]) > 12 else None


def seconds(text: str, pattern: str | None = None, days_first: bool | None = None) -> float:
    """Raises ValueError, also for a date whose day and month cannot be told apart."""
    text = text.strip()
    if pattern:
        return _epoch(datetime.strptime(text, pattern))
    try:
        return _epoch(datetime.fromisoformat(text.upper().removesuffix(" UTC")))
    except (ValueError, OverflowError):
        pass
    if match := NUMERIC_DATE.fullmatch(text):
        first, second, third = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4:
            return _epoch(datetime(first, second, third)) + _clock(match[5])
        days_first = day_first(text) if days_first is None else days_first
        if days_first is None and first != second:
            raise ValueError("day and month cannot be told apart")
        day, month = (first, second) if days_first else (second, first)
        return _epoch(datetime(third + (2000 if third < 100 else 0), month, day)) + _clock(match[5])
    if (clock := CLOCK.search(text)) and clock.start():
        for form in NAMED_MONTH:
            try:
                return _epoch(datetime.strptime(text[: clock.start()].strip(" ,"), form)) + _clock(
                    text[clock.start() :]
                )
            except ValueError:
                continue
    return _clock(text or "?")
