"""A handle that passes between Python and kernels as one pointer."""

from typing import Generic, TypeVar

from numba.core import types
from numba.experimental import structref

Record = TypeVar("Record")


@structref.register
class _HandleType(types.StructRef):
    """How Numba sees a Handle."""


class Handle(structref.StructRefProxy, Generic[Record]):
    """A kernel makes one by Handle(record), and reads its `record`. The arrays in that are shared, not copied."""

    record: Record

    def __init__(self, record: Record) -> None:
        """Never run: Python gets its handles from kernels."""


structref.define_proxy(Handle, _HandleType, ["record"])
