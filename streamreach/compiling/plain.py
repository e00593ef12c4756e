"""Compile with Numba's documented API alone: for a version that is not known to suit, and with compiling turned off.

Each function is compiled by itself and counts its references, lanes are arrays, and a handle is taken apart at every
call. All of that is slower.
"""

import inspect
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numba
from numba.extending import is_jitted

Record = TypeVar("Record")
Function = TypeVar("Function", bound=Callable[..., Any])


class Handle(NamedTuple, Generic[Record]):
    """A kernel makes one by Handle(record), and reads its `record`. The arrays in that are shared, not copied."""

    record: Record


def on_lanes(function: Function) -> Function:
    """Kernels run its Python body."""
    return compiled(function, None, allocates=True, error_model="numpy")


def compiled(function: Callable[..., Any], folder: Path | None, allocates: bool, **options: Any) -> Any:
    """Compile as `numba.njit` does.

    With a `folder` that can be written, the machine code is kept for as long as its name stays.
    """
    uncached = numba.njit(**options)(function)
    if folder and is_jitted(uncached):
        with suppress(OSError, RuntimeError):
            # Numba keeps machine code by the path of the source file. So a copy in the folder stands in for that.
            copy = _copied(Path(inspect.getfile(function)), folder / f"{function.__module__}.py")
            function.__code__ = function.__code__.replace(co_filename=str(copy))
            return numba.njit(cache=True, **options)(function)
    return uncached


def _copied(source: Path, copy: Path) -> Path:
    """A good copy is left as it is, as a new one could make its machine code look stale."""
    text = source.read_bytes()
    if not copy.exists() or copy.read_bytes() != text:
        copy.parent.mkdir(parents=True, exist_ok=True)
        draft = copy.with_suffix(f".{secrets.token_hex(8)}")
        draft.write_bytes(text)
        draft.replace(copy)
    return copy
