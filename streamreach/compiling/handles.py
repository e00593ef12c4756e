"""Hand a record to kernels once, and by reference from then on.

Numba takes a named record apart at every call, which for one of twenty arrays takes as long as a small forecast.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Generic, TypeVar

from numba.core import types
from numba.experimental import structref

Record = TypeVar("Record")


@structref.register
class _HandleType(types.StructRef):
    """How Numba sees a Handle."""


class Handle(structref.StructRefProxy, Generic[Record]):
    """A kernel makes one by Handle(record), and reads its `record`. The arrays in that are shared, not copied."""

    record: Record

    def __new__(cls, record: Record) -> "Handle[Record]":
        """Only reached with compiling turned off."""
        return object.__new__(cls)

    def __init__(self, record: Record) -> None:
        self.record = record


structref.define_proxy(Handle, _HandleType, ["record"])


class Held(Generic[Record]):
    """A record with its handle, from a kernel `make` that lives beside the record. Copies get a handle of their own."""

    __slots__ = ("_make", "handle", "record")

    def __init__(self, make: Callable[[Record], Handle[Record]], record: Record) -> None:
        self._make, self.record, self.handle = make, record, make(record)

    def __reduce__(self) -> tuple[Any, ...]:
        return _remade, (self._make.__module__, self._make.__name__, self.record)


def _remade(module: str, name: str, record: Record) -> Held[Record]:
    return Held(getattr(import_module(module), name), record)
