"""The containers that Python programs hold their numbers in, as the plain values of a sample."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from streamreach.errors import MessageError


def _labelled(value: Any) -> Mapping[Any, Any] | None:
    """Return whether this is a mapping, or anything like a pandas Series whose labels are names."""
    if isinstance(value, Mapping):
        return value
    named = (
        hasattr(value, "to_dict")
        and getattr(value, "ndim", 1) == 1
        and all(type(label) is str for label in value.index)
    )
    return value.to_dict() if named else None


def has_names(value: Any, names: list[str]) -> bool:
    return bool(names) and all(name in (_labelled(value) or ()) for name in names)


def values_of(key: str, value: Any, names: list[str]) -> Any:
    """Read values by name where they have names, and else in order. Booleans are zero and one."""
    if hasattr(value, "columns") and len(value) == 1:  # a table of one row
        value = value.iloc[0]
    labelled = _labelled(value)
    if labelled is not None:
        absent = [name for name in names if name not in labelled]
        if absent:
            raise MessageError(f"{key} has no entry named {absent[0]!r}; it needs {', '.join(names)}")
        value = [labelled[name] for name in names]
    if not isinstance(value, list | tuple):
        if not hasattr(value, "__array__"):
            value = list(value) if hasattr(value, "__len__") and not isinstance(value, str | bytes) else [value]
        elif (
            array := np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
        ).ndim > 1:
            if array.size != max(array.shape):
                raise MessageError(f"{key} has shape {array.shape}, but must be one row or column")
            value = array.ravel().tolist()
        else:
            value = np.atleast_1d(array).tolist()
    entries = (
        entry.item() if isinstance(entry, np.ndarray | np.generic) and entry.size == 1 else entry for entry in value
    )
    return [float(entry) if isinstance(entry, bool) else entry for entry in entries]


def plan_of(plan: Any, names: list[str]) -> Any:
    if hasattr(plan, "iterrows"):
        plan = [row for _, row in plan.iterrows()]
    elif hasattr(plan, "__array__"):
        plan = np.asarray(plan)
    if not isinstance(plan, list | tuple | np.ndarray) or getattr(plan, "ndim", 1) == 0:
        return plan
    return [None if row is None else values_of("plan", row, names) for row in plan]


def seconds_of(t: Any) -> Any:
    """A time without a zone is taken as UTC."""
    if isinstance(t, datetime):
        return (t if t.tzinfo else t.replace(tzinfo=UTC)).timestamp()
    if isinstance(t, np.datetime64 | np.timedelta64):
        return float((t - np.datetime64(0, "s") if isinstance(t, np.datetime64) else t) / np.timedelta64(1, "s"))
    return t.total_seconds() if isinstance(t, timedelta) else t
