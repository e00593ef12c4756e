"""Compile kernels with Numba, and keep the machine code between runs."""

import hashlib
import inspect
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from streamreach.compiling import linking

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath, but see `summing`: the rounding bounds need IEEE arithmetic.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_folders: dict[str, str] = {}


class _Notice(event.Listener):
    """Tells the user, once, that kernels are being compiled."""

    said = False
    hooks: list[Callable[[], None]] = []

    def on_start(self, start: event.Event) -> None:
        if str(start.data["dispatcher"].py_func.__module__).startswith("streamreach."):
            logger = logging.getLogger("streamreach")
            if not self.said:  # as a warning where the program shows no less, or its user would hear nothing
                self.said, level = True, logging.INFO if logger.isEnabledFor(logging.INFO) else logging.WARNING
                logger.log(level, "compiling the kernels that streamreach needs, up to a minute; they are kept")
            for hook in self.hooks:
                hook()

    def on_end(self, _: event.Event) -> None:
        """The start is all that a user needs to hear of."""


event.register("numba:compile", _Notice())


@contextmanager
def before_compiling(hook: Callable[[], None]) -> Iterator[None]:
    """Within this block, call `hook` whenever a kernel is not found in the cache."""
    _Notice.hooks.append(hook)
    try:
        yield
    finally:
        _Notice.hooks.remove(hook)


@cache
def _imports(module: str) -> tuple[Path, set[str]]:
    """A module's file, and the modules of this package that it imports."""
    path = Path(inspect.getfile(sys.modules[module]))
    statements = re.findall(r"^from (streamreach\S*) import (\([^)]*\)|.*)", path.read_text("utf-8"), re.MULTILINE)
    names = {f"{home}.{name}" for home, listed in statements for name in re.findall(r"\w+", listed)}
    return path, {name for name in names.union(home for home, _ in statements) if name in sys.modules}


def _cache_folder(module: str) -> str:
    """A folder named after the kernel's file and all files that it imports, however indirectly.

    Numba notices only a change to the kernel's own file, and would go on running a stale copy of a callee.
    """
    if module not in _folders:
        modules = [module]
        for name in modules:
            modules += _imports(name)[1].difference(modules)
        files = sorted(_imports(name)[0] for name in modules)
        digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
        _folders[module] = str(Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "streamreach"), digest))
    return _folders[module]


def _compile(function: Function, **options: Any) -> Function:
    options |= OPTIONS | {"no_cpython_wrapper": function.__name__.startswith("_")}
    config, folder = cast(Any, numba.config), _cache_folder(function.__module__)
    usual, config.CACHE_DIR = config.CACHE_DIR, folder
    try:
        compiled = linking.compiled(function, True, **options)
        # Where it cannot write to the folder, Numba falls back to one that knows nothing of the digest.
        if config.DISABLE_JIT or Path(compiled.stats.cache_path).is_relative_to(folder):
            return cast(Function, compiled)
    except RuntimeError:
        pass
    finally:
        config.CACHE_DIR = usual
    return cast(Function, linking.compiled(function, False, **options))  # nowhere to write: compile at every start


def kernel(function: Function) -> Function:
    """Compile a function on first use. One with a private name gets no entry from Python, and compiles faster."""
    return _compile(function)


def leaf(function: Function) -> Function:
    """Compile a function that allocates nothing, without reference counting, which would dominate its short loops.

    It may hand arrays back only inside a record, and only to another leaf: a kernel would release them once too often.
    """
    return _compile(function, _nrt=False)


def summing(function: Function) -> Function:
    """A leaf that only adds up, and may do so in any order. That lets it vectorise, and the error bounds allow it."""
    return _compile(function, _nrt=False, fastmath={"reassoc"})


def link(function: Function) -> Function:
    """Compile a closure over other leaves. It cannot be cached by itself, and is kept as part of its callers."""
    return cast(Function, linking.compiled(function, False, _nrt=False, **OPTIONS))


@leaf
def padded(length: int) -> int:
    """The next length at which a vectorised loop leaves no scalar remainder, which would cost more than the rest."""
    return (length + 15) // 16 * 16


@kernel
def aligned(rows: int, length: int) -> Any:
    """An empty matrix that starts on a cache line. A vector that lies across two takes two loads."""
    memory = np.empty(rows * length + 8)
    skip = -(np.int64(memory.ctypes.data) // 8) % 8
    return memory[skip : skip + rows * length].reshape(rows, length)
