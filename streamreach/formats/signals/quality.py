"""The marks by which historians and gateways say whether a reading can be trusted."""

import re
from collections import Counter
from typing import Any

GOOD = re.compile(r"(good|gut)(?!.*(bad|uncertain)).*|g|ok|valid|true|normal")
BAD = re.compile(
    r"(bad|uncertain|schlecht|invalid|questionable|doubtful|fail|error|fault|stale|down|comm|i/o).*|[bu]|false"
)
OPC_WORD = re.compile(r"good|bad|uncertain")
OPC_DA_GOOD = range(192, 256)
OPC_DA_BAD = range(4, 92, 4)  # So is zero, which in OPC UA means good.
OPC_UA_BAD = 1 << 30  # Status codes from here on are uncertain or bad.
FEW_CODES = 4


def _plain(code: str) -> str:
    return code.strip(" {}").casefold()


def is_flagged(entry: dict[Any, Any]) -> bool:
    """Return whether a gateway's entry says that its value is bad."""
    for key, code in entry.items():
        name = str(key).casefold()
        if name in ("q", "qc", "quality", "opcquality", "valid", "statuscode"):
            if code is False or (isinstance(code, str) and BAD.fullmatch(_plain(code))):
                return True
            if type(code) is int and (code in OPC_DA_BAD or abs(code) >= OPC_UA_BAD):
                return True
        elif name == "status" and isinstance(code, str) and _plain(code).startswith(("bad", "uncertain")):
            return True
    return False


def _bad_numbers(heading: str, numbers: dict[str, int], counts: Counter[str]) -> set[str] | None:
    values = set(numbers.values())
    if any(abs(value) >= OPC_UA_BAD for value in values):
        return {code for code, value in numbers.items() if abs(value) >= OPC_UA_BAD}
    if 192 in values:
        return {code for code, value in numbers.items() if value not in OPC_DA_GOOD}
    if "status" in heading or len(values) > FEW_CODES:
        return None
    # Systems disagree on whether 0 or 1 is good, so the commonest code is taken for it.
    good = 100 if 100 in values else 1 if "valid" in heading else numbers[max(numbers, key=counts.__getitem__)]
    return {code for code, value in numbers.items() if value != good}


def bad_codes(heading: str, counts: Counter[str]) -> set[str] | None:
    """Return which of a column's codes mean bad, or None if they are no quality codes. An empty cell is not bad."""
    codes = [code for code in counts if code]
    if codes and all(re.fullmatch(r"-?\d{1,10}([.,]0*)?", code) for code in codes):
        return _bad_numbers(heading, {code: int(re.split("[.,]", code)[0]) for code in codes}, counts)
    if "status" in heading and not any(OPC_WORD.match(_plain(code)) or code.startswith("{") for code in codes):
        return None  # It is the status of a machine.
    if any(GOOD.fullmatch(_plain(code)) for code in codes):
        return {code for code in codes if not GOOD.fullmatch(_plain(code))}
    return {code for code in codes if BAD.fullmatch(_plain(code))} or None
