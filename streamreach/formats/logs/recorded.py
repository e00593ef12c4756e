"""What the readers of messages on topics share."""

from collections.abc import Collection
from typing import Any, NamedTuple

from streamreach.formats.logs.options import Place

CUT = "it is cut short, as when its recorder dies, and is read up to the cut"
Received = tuple[str, Any, float, float]  # a topic, its message, when that was recorded, and the share read
Topics = Collection[str] | None  # None for all


class Unreadable(NamedTuple):
    """Stands in for a message."""

    cause: str


def check_topics(place: Place, wanted: Topics, there: Collection[str]) -> None:
    absent = set(wanted or ()).difference(there)
    if absent:
        raise place.fault(f"there is no topic {min(absent)!r}; it has {', '.join(sorted(there)) or 'no messages'}")
