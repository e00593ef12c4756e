"""Find a value in a message, and take it for a number as devices mean it."""

import math
import re
from typing import Any

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.signals import times
from streamreach.monitor.sample import shown

WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
ANGLES = ("roll", "pitch", "yaw")
STEP = re.compile(r"\[(\w+=(?:[^\[\]]|\[[^\[\]]*\])*)\]|([^.\[\]]+)")
# What gateways and historians call a signal's name and its value. These are matched in lower case, without underscores.
TAG_KEY = re.compile(
    r"(tag|var|variable|point|item|signal|sensor|channel|metric|entity|node|parameter|display)(name|id|path|index)?"
    r"|name|id|key|n|fqn|field|address"
)
VALUE_KEY = re.compile(r"(tag|var|float|numeric)?value|v|val|wert|reading|state")


def steps_of(path: str | list[str]) -> list[str]:
    """Split a path such as "pose.joints[2]" or "values[id=Tank.Level].v" into steps. A list is taken as it is."""
    return path if isinstance(path, list) else [selector or key for selector, key in STEP.findall(path)]


def key_in(entry: Any, pattern: re.Pattern[str]) -> str | None:
    """Return the first key of a map that means a tag, or a value."""
    keys = entry if isinstance(entry, dict) else ()
    return next((key for key in keys if type(key) is str and pattern.fullmatch(key.lower().replace("_", ""))), None)


def _selected(value: Any, selector: str) -> Any:
    """Return the last entry of a list for which a step such as "id=Tank.Level" holds. A map is a list of one."""
    key, _, wanted = selector.partition("=")
    entries = value if is_list(value) else [value]
    return next((entry for entry in reversed(entries) if str(_member(entry, key)) == wanted), None)


def _member(value: Any, name: str) -> Any:
    if isinstance(value, dict):
        return value.get(name)
    found = None if name.startswith("_") or isinstance(value, str | int | float) else getattr(value, name, None)
    return None if callable(found) else found


def is_list(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | dict)


def angle_of(quaternion: Any, name: str) -> float | None:
    """About the fixed axes x, y and z in turn, as ROS has them."""
    w, x, y, z = parts = [_member(quaternion, axis) for axis in "wxyz"]
    if not all(isinstance(part, int | float | np.floating) for part in parts) or not any(parts):
        return None
    if name == "pitch":
        return math.asin(np.clip(2 * (w * y - z * x) / (w * w + x * x + y * y + z * z), -1.0, 1.0))  # NaN stays NaN
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def follow(value: Any, steps: list[str]) -> Any:
    """Return the value at a path, or None if it leads nowhere.

    A list beside one called `name`, as of joints, is indexed by those names too.
    """
    parent = None
    for step in steps:
        if "=" in step and not (isinstance(value, dict) and step in value):
            parent, value = value, _selected(value, step)
        elif is_list(value):
            names = _member(parent, "name")
            place = (
                int(step) if step.isdecimal() else list(names).index(step) if is_list(names) and step in names else -1
            )
            parent, value = value, value[place] if 0 <= place < len(value) else None
        else:
            parent, value = value, _member(value, step)
            value = angle_of(parent, step) if value is None and step in ANGLES else value
    return value


def number_of(value: Any) -> Any:
    """Return the value as a number. Anything else stays as it is, for the caller to refuse."""
    if isinstance(value, str):
        text = value.strip().lower()
        return WORDS.get(
            text,
            (int(text) if text.isdecimal() and len(text) < 20 else float(text)) if NUMBER.fullmatch(text) else value,
        )
    value = value.item() if isinstance(value, np.generic) else value
    return float(value) if isinstance(value, bool) else value


def time_of(value: Any) -> Any:
    if isinstance(value, str) and (not NUMBER.fullmatch(value.strip()) or re.fullmatch(r"(19|20)\d{6}", value)):
        try:
            return times.seconds(value[:100])
        except (ValueError, OverflowError) as error:
            raise MessageError(f"t is {shown(value)}, but {error}") from None
    for whole, part in () if value is None or type(value) is float else (("sec", "nanosec"), ("secs", "nsecs")):
        if all(type(_member(value, key)) in (int, float) for key in (whole, part)):
            return _member(value, whole) + 1e-9 * _member(value, part)
    return number_of(value) if isinstance(value, str | np.generic) else value


def members(value: Any) -> dict[str, Any]:
    """Return the fields of a map, or of a message of rclpy or rosbags."""
    if isinstance(value, dict):
        return value
    fields = getattr(value, "get_fields_and_field_types", None)
    names = fields() if fields else getattr(value, "__dataclass_fields__", ())
    return {name: getattr(value, name) for name in names if not name.startswith("__") and not name.isupper()}
