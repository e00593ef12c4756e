"""Topics: streamreach/<plant>/<channel>, with the plant's name escaped so that it is never a wildcard or a level."""

import re
from urllib.parse import quote, unquote

_SPECIAL = re.compile(r"[%/+#]")


def topic(plant: str | None, channel: str) -> str:
    """Return a plant's topic, or without a plant the filter for all of them."""
    return f"streamreach/{'+' if plant is None else _SPECIAL.sub(lambda match: quote(match[0], ''), plant)}/{channel}"


STANDARD = topic(None, "samples")


def plant_in(name: str, pattern: str) -> str | None:
    """Return the level of a topic that stands where a filter has its first +."""
    for level, wanted in zip(name.split("/"), pattern.split("/"), strict=False):
        if wanted == "+":
            return unquote(level)
    return None


def matches(name: str, pattern: str) -> bool:
    """Return whether a topic matches a filter, by the rules of MQTT."""
    levels, wanted = name.split("/"), pattern.split("/")
    if wanted[-1] == "#":
        levels, wanted = levels[: len(wanted) - 1], wanted[:-1]
    return len(levels) == len(wanted) and all(w in ("+", level) for level, w in zip(levels, wanted, strict=True))


def addressee(name: str | None, filters: list[str], stated: object) -> object:
    """Whom a sample is for: the plant that its topic names under one of the filters, or else the one `stated` in it."""
    for pattern in filters if name else ():
        if name and matches(name, pattern):
            return plant_in(name, pattern) or stated
    return stated


def token(plant: str) -> str:
    """Return the name as one token of a NATS subject, or the stem of a file."""
    return quote(plant, safe="").replace(".", "%2E")


def spellings(plant: str | None, channel: str) -> list[str]:
    """Return the topic, and the one under which a cluster's MQTT listener gives the same."""
    wanted = topic(plant, channel)
    return [wanted] if plant is None else list(dict.fromkeys([wanted, f"streamreach/{token(plant)}/{channel}"]))
