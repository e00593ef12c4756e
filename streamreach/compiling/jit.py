"""Compile kernels with Numba, and keep the machine code between runs."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event  # documented, as Numba's "Event API"

from streamreach.compiling import caching
from streamreach.compiling.gate import NEWEST, SUITS, compiled

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath, but see `summing`: the rounding bounds need IEEE arithmetic.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
NOTICE = "compiling the kernels that streamreach needs, up to a minute; they are kept"
SLOW_NOTICE = (
    "compiling the kernels that streamreach needs, for some minutes; they are kept, but run slower, as Numba "
    f"{numba.__version__} is not known to suit; for full speed install Numba {NEWEST[0]}.{NEWEST[1]}"
)


class _Notice(event.Listener):
    """Tells the user, once, that kernels are being compiled."""

    said = False
    hooks: list[Callable[[], None]] = []

    def on_start(self, start: event.Event) -> None:
        if str(start.data["dispatcher"].py_func.__module__).startswith("streamreach."):
            logger = logging.getLogger("streamreach")
            if not self.said:  # as a warning where the program shows no less, or its user would hear nothing
                _Notice.said, level = True, logging.INFO if logger.isEnabledFor(logging.INFO) else logging.WARNING
                logger.log(level, NOTICE if SUITS else SLOW_NOTICE)
            for hook in self.hooks:
                hook()

    def on_end(self, _: event.Event) -> None:
        """The start is all that a user needs to hear of."""


event.register("numba:compile", _Notice())


@contextmanager
def before_compiling(hook: Callable[[], None]) -> Iterator[None]:
    """Within this block, call `hook` whenever a kernel is not found in the cache. At its end, seal new files."""
    _Notice.hooks.append(hook)
    try:
        yield
    finally:
        _Notice.hooks.remove(hook)
        if _Notice.said:
            caching.check_again()


def _compile(function: Function, allocates: bool, **options: Any) -> Function:
    return compiled(function, caching.folder_of(function.__module__), allocates, **OPTIONS, **options)


def kernel(function: Function) -> Function:
    """Compile a function on first use. One with a private name gets no entry from Python, and compiles faster."""
    return _compile(function, allocates=True)


def leaf(function: Function) -> Function:
    """Compile a function that allocates nothing, without reference counting, which would dominate its short loops.

    It may hand arrays back only inside a record, and only to another leaf: a kernel would release them once too often.
    """
    return _compile(function, allocates=False)


def summing(function: Function) -> Function:
    """Compile a leaf that only adds up, and may do so in any order.

    That lets it vectorise, and the error bounds allow it.
    """
    return _compile(function, allocates=False, fastmath={"reassoc"})


def link(function: Function) -> Function:
    """Compile a closure over other leaves. It cannot be cached by itself, and is kept as part of its callers."""
    return compiled(function, None, allocates=False, **OPTIONS)


@leaf
def padded(length: int) -> int:
    """Return the next length at which a vectorised loop leaves no scalar remainder, which would cost more than the
    rest.
    """
    return (length + 15) // 16 * 16


@kernel
def aligned(rows: int, length: int) -> Any:
    """Return an empty matrix that starts on a cache line. A vector that lies across two takes two loads."""
    memory = np.empty(rows * length + 8)
    skip = -(np.int64(memory.ctypes.data) // 8) % 8
    return memory[skip : skip + rows * length].reshape(rows, length)
