"""Numbers as people write them in tables."""

import math
import re
from collections.abc import Iterable

from streamreach.formats.signals.paths import WORDS

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "<na>", "nat", "-", "--", "\u2014", "\u2013", "\\n"}
MISSING |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}  # a spreadsheet's errors
GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}
SPACED = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'\u2019](?=\d{3}(\D|$))")
PLAIN = {0x2212: "-"} | {0xFEE0 + code: chr(code) for code in b"0123456789+-."}  # the minus sign, and full-width forms
NUMBER = re.compile(r"[+-]?[\d.,]+([eEdD][+-]?\d+)?")
DAYS = re.compile(r"\s*(\d+) days?,? (\d+)(:\d\d:[\d.]+)\s*")
UNWORKED = "=?"  # stands for a formula without a stored value
NO_VALUE = "has formulas without stored values; open the workbook in a spreadsheet program and save it"


class NoNumber(ValueError):
    """The cell is no number, whatever the decimal mark."""


def _tidy(cell: str) -> str:
    cell = cell.strip().removeprefix("'").translate(PLAIN)
    return SPACED.sub("", cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that shows one beyond doubt: 1,5 and 1.234,5 do, and 1,234 does not."""
    for cell in map(_tidy, cells):
        marks = [character for character in cell if character in ".,"]
        if marks and NUMBER.fullmatch(cell) and not GROUPED[marks[-1]].fullmatch(cell):
            return marks[-1]
    return None


def number(cell: str, decimal: str | None) -> float:
    """Read a cell's number, which is NaN if the cell is empty or says that its value is missing.

    Raise ValueError with the cause.
    """
    text = _tidy(cell)
    if text.lower() in MISSING or text.lower().lstrip("+-") in ("inf", "infinity"):
        return math.nan
    if text.lower() in WORDS:
        return WORDS[text.lower()]
    if not NUMBER.fullmatch(text):
        raise NoNumber("it is not a number")
    if decimal is None and "," in text:
        raise ValueError('its comma may mark decimals or thousands; set decimal = "," or "." under [log]')
    mark, group = (",", ".") if decimal == "," else (".", ",")
    whole, _, fraction = text.partition(mark)
    if group in fraction or (group in whole and not GROUPED[group].fullmatch(whole)):
        raise ValueError(f"the decimal mark elsewhere in the file is {mark!r}")
    try:
        value = float(text.replace(group, "").replace(mark, ".").lower().replace("d", "e"))
    except ValueError:
        raise ValueError("it is not a number") from None
    return value if math.isfinite(value) else math.nan


def is_number(cell: str) -> bool:
    text = _tidy(cell)
    return bool(NUMBER.fullmatch(text)) or text.lower() in WORDS


def listed(cell: str) -> list[str]:
    """Return the entries of a cell such as "[0.3, -0.04]"; none if it is not one."""
    text = cell.strip().removeprefix("array(").replace("])", "]")
    return re.findall(r"[^\s,;\[\]()]+", text) if text[:1] + text[-1:] in ("[]", "()") else []


def in_hours(cell: str) -> str:
    """Python and pandas write 26:00:00 as "1 day, 2:00:00"."""
    match = DAYS.fullmatch(cell)
    return f"{24 * int(match[1]) + int(match[2])}{match[3]}" if match else cell
