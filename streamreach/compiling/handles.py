"""Hand a record to kernels once, and by reference from then on.

Numba takes a named record apart at every call, which for one of twenty arrays takes as long as a small forecast.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Generic, TypeVar

from streamreach.compiling.gate import Handle

__all__ = ["Handle", "Held"]

Record = TypeVar("Record")


class Held(Generic[Record]):
    """A record with its handle, from a kernel `make` that lives beside the record. Copies get a handle of their own."""

    __slots__ = ("_make", "handle", "record")

    def __init__(self, make: Callable[[Record], Handle[Record]], record: Record) -> None:
        self._make, self.record, self.handle = make, record, make(record)

    def __reduce__(self) -> tuple[Any, ...]:
        return _remade, (self._make.__module__, self._make.__name__, self.record)


def _remade(module: str, name: str, record: Record) -> Held[Record]:
    return Held(getattr(import_module(module), name), record)
