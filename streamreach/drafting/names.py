"""Give the signals that were found their names in the config."""

import re

from streamreach.errors import LogError
from streamreach.formats.logs.historians import UNITS
from streamreach.formats.logs.options import folded
from streamreach.formats.logs.survey import Found
from streamreach.monitor.sections import RESERVED, nearest


def bare(found: Found) -> str:
    """Return a signal's name without its unit, or the tag under which a gateway lists it."""
    return found.tag or (found.name if found.topic else UNITS.sub("", found.name))


def _words(found: Found) -> list[str]:
    parts = re.findall(r"[^\W_]+", f"{found.topic or ''} {bare(found)}")
    return [word for word in parts if word not in ("data", "value", "state")] or parts


def identifier(found: Found, others: list[Found]) -> str:
    """Return a name that a term can use. On a topic, that is as few of the last words as tell it from the others."""
    if not found.topic:
        vector = re.fullmatch(r"([xu])\.(\d+)", found.name)
        plain = re.sub(r"\W+", "_", bare(found)).strip("_")[:60] or f"column{found.number}"
        return f"{vector[1]}{int(vector[2]) + 1}" if vector else "tag_" * plain[0].isdigit() + plain
    words = _words(found)
    for count in range(1, len(words)):
        ending = words[-count:]
        is_shared = any(_words(other)[-count:] == ending for other in others if other is not found)
        if not ending[0].isdigit() and len("".join(ending)) > 1 and not is_shared:
            return "_".join(ending)
    return "_".join(dict.fromkeys(words))[-60:]


def named(signals: list[Found]) -> dict[str, Found]:
    names: dict[str, Found] = {}
    for found in signals:
        name = identifier(found, signals)
        while name in names or name in RESERVED:
            name += "_"
        names[name] = found
    return names


def chosen(where: str, wanted: list[str], signals: list[Found]) -> list[Found]:
    """Return the signals that the user has named: by number, by label, or as the config would name them."""
    names = {
        folded(form): found
        for found in signals
        for form in (str(found.number), identifier(found, signals[:200]), found.tag or "", found.label)
    }
    names |= {found.label: found for found in signals}
    for name in wanted:
        if name not in names and folded(name) not in names:
            labels = [found.label for found in signals] or [""]
            raise LogError(f"{where}: there is no column {name!r}; the nearest is {nearest(name, labels)!r}")
    return [names.get(name) or names[folded(name)] for name in wanted]
