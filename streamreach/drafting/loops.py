"""Recognise control loops among a log's signals, by the names that historians and controllers give them."""

import re
from typing import NamedTuple

from streamreach.formats.logs.survey import Found

ROLES = {
    "measurement": ("pv", "meas", "measurement", "processvalue", "istwert"),
    "setpoint": ("sp", "sv", "setpoint", "setp", "sollwert"),
    "output": ("op", "co", "mv", "out", "output", "cv"),
}
_ALL = [word for words in ROLES.values() for word in words]
_UNITS = re.compile(r"[(\[][^)\]]*[)\]]")
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_a-zA-Z]+")


class Loop(NamedTuple):
    measurement: Found
    setpoint: Found | None
    output: Found | None

    def __str__(self) -> str:
        return ", ".join(f"{role} {found.label}" for role, found in self._asdict().items() if found)


def _role_of(found: Found) -> tuple[str, str | None]:
    """Return the loop's tag, and the role that the first or the last word of the name gives. A unit is no word."""
    name = _UNITS.sub("", f"{found.topic or ''} {found.tag or found.name}")
    words = [word.casefold() for word in _WORDS.findall(name)]
    words = re.sub(r"set point", "setpoint", " ".join(words)).replace("process value", "processvalue").split()
    # Some systems end each path with its field, such as F_CV. By itself, CV is the controller's output.
    is_field = words[-1:] == ["value"] or (
        words[-1:] == ["cv"] and any(words[-2:-1] == [word] for word in ("f", *_ALL))
    )
    words = words[: -2 if words[-2:] == ["f", "cv"] else -1] if is_field else words
    for at in (len(words) - 1, 0) if words else ():
        for role, names in ROLES.items():
            if words[at] in names and not (words[at] == "mv" and "mV" in name):
                return " ".join(words[:at] + words[at + 1 :]), role
    return " ".join(words), None


def loops_in(signals: list[Found]) -> list[Loop]:
    """A loop has a measurement, and a setpoint or an output. Beside a setpoint, the bare tag is its measurement too."""
    tags: dict[str, dict[str | None, Found]] = {}
    for found in signals:
        if found.values:
            tag, role = _role_of(found)
            parts = tags.setdefault(tag, {})
            if role == "output" and role in parts and "measurement" not in parts:  # Beside an MV, the CV is measured.
                parts[role], parts["measurement"] = sorted((parts[role], found), key=lambda f: "cv" in f.name.lower())
            parts.setdefault(role, found)
    loops = []
    for parts in tags.values():
        measurement = parts.get("measurement") or ("setpoint" in parts and parts.get(None))
        if measurement and ("setpoint" in parts or "output" in parts):
            loops.append(Loop(measurement, parts.get("setpoint"), parts.get("output")))
    return loops
