"""Where machine code is kept between runs, and the removal of files that are damaged.

Numba does without a file that is missing, but stops at an empty one and runs whatever a damaged one holds. Its files
are pickles, whose readers ignore what follows the end. So each gets a checksum there, once it is seen to be complete.
"""

import hashlib
import inspect
import io
import logging
import os
import pickletools
import re
import sys
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from streamreach.compiling.gate import SUITS, Handle, compiled, on_lanes

MARK = b"\nstreamreach crc32 "

_checked: set[Path] = set()


@cache
def _imports(module: str) -> tuple[Path, set[str]]:
    """Return a module's file, and the modules of this package that it imports."""
    path = Path(inspect.getfile(sys.modules[module]))
    statements = re.findall(r"^from (streamreach\S*) import (\([^)]*\)|.*)", path.read_text("utf-8"), re.MULTILINE)
    names = {f"{home}.{name}" for home, listed in statements for name in re.findall(r"\w+", listed)}
    return path, {name for name in names.union(home for home, _ in statements) if name in sys.modules}


@cache
def folder_of(module: str) -> Path:
    """Return a folder named after the kernel's file and all files that it imports, however indirectly.

    It has been checked.

    Numba notices only a change to the kernel's own file, and would go on running a stale copy of a callee. The files
    that the gate has chosen count too, so its two sides never share a folder.
    """
    modules = list({module, *(part.__module__ for part in (compiled, Handle, on_lanes))})
    for name in modules:
        modules += _imports(name)[1].difference(modules)
    files = sorted(_imports(name)[0] for name in modules)
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "streamreach"), digest)
    _check(folder)
    return folder


def check_again() -> None:
    """Give the files that have been written since the start their checksums."""
    for folder in list(_checked):
        _check(folder)


def _check(folder: Path) -> None:
    _checked.add(folder)
    with suppress(OSError):
        # Under NUMBA_CACHE_DIR, what `plain.py` compiles lies beside the folder, under a name that starts the same.
        places = [folder] if SUITS else folder.parent.glob(f"{folder.name}*")
        for file in [file for place in places for file in place.rglob("*.nb[ci]")]:
            with suppress(OSError):  # another process may be at the same work
                if not _is_sealed(file.read_bytes()) and not _seal(file):
                    file.unlink()
                    logging.getLogger("streamreach").warning("%s was damaged, so its kernel is compiled again", file)


def _seal_of(data: bytes) -> bytes:
    return MARK + zlib.crc32(data).to_bytes(4)


def _is_sealed(data: bytes) -> bool:
    end = len(data) - len(MARK) - 4
    return end > 0 and data[end:] == _seal_of(data[:end])


def _is_complete(data: bytes) -> bool:
    """Return whether a file holds one or more pickles and nothing else. They are parsed, not loaded."""
    stream = io.BytesIO(data)
    try:
        while stream.tell() < len(data):
            list(pickletools.genops(stream))
    except ValueError:
        return False
    return bool(data)


def _seal(path: Path) -> bool:
    """Seal a file, and return False if the file is damaged.

    Numba replaces a file whole, so the one that is open here does not change.
    """
    with path.open("r+b") as file:
        data = file.read()
        if _is_complete(data):
            file.write(_seal_of(data))
            return True
    return _is_sealed(data)  # by another process, meanwhile
