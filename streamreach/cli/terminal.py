"""Logging, progress, signals and output files for the commands."""

import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

from streamreach.errors import ConfigError

Result = TypeVar("Result")


class _Lines(logging.Handler):
    """Writes to whatever standard error is at the moment, so that a live display can put lines above itself."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        level, text = record.levelname.lower(), self.format(record)
        if self._as_json:
            text = json.dumps(
                {"time": record.created, "level": level, "message": text, **getattr(record, "fields", {})}
            )
        else:
            text = ("" if level == "info" else f"{level}: ") + (text if record.exc_info else printable(text))
        try:
            print(text, file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def printable(text: str) -> str:
    """Return the text without control characters, by which a peer could forge a line or drive the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def warn_once() -> None:
    """From now on, leave out a line of the log that has been written before."""
    written = set[str]()

    def is_new(record: logging.LogRecord) -> bool:
        before = len(written)
        written.add(record.getMessage())
        return len(written) > before

    for handler in logging.getLogger("streamreach").handlers:
        handler.addFilter(is_new)


def set_up_logging(format: str) -> None:
    logger = logging.getLogger("streamreach")
    logger.handlers, logger.propagate = [_Lines(format == "json")], False
    logger.setLevel(logging.INFO)


@contextmanager
def progress(what: str, wanted: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. It draws a bar on a terminal, and elsewhere nothing."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=1)
        yield lambda share: bar.update(task, completed=share)


def run_loop(job: Coroutine[Any, Any, Result], stop: Callable[[], None] | None = None) -> Result | None:
    """Run until done. Ctrl-C or SIGTERM calls `stop`; a second one, or any without `stop`, cancels the job."""
    import asyncio
    import gc

    gc.freeze()  # what start-up made is never scanned again, which keeps pauses short
    with asyncio.Runner(
        loop_factory=asyncio.SelectorEventLoop
    ) as runner:  # Windows's default loop cannot watch sockets
        loop, stops = runner.get_loop(), [stop] if stop else []
        task = loop.create_task(job)
        usual = {
            number: signal.signal(number, lambda *_: loop.call_soon_threadsafe(stops.pop() if stops else task.cancel))
            for number in (signal.SIGINT, signal.SIGTERM)
        }
        try:
            return loop.run_until_complete(task)
        except asyncio.CancelledError:
            return None
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler)


def refuse_inputs(path: Path, inputs: Sequence[Path]) -> None:
    """An input may be a folder, such as a bag, or a file that is still to be made."""
    real = Path(os.path.realpath(path))
    for given in inputs:
        if real.is_relative_to(os.path.realpath(given)) or (path.exists() and given.exists() and path.samefile(given)):
            raise ConfigError(f"{path} is also an input, or named in the config; choose another name for the output")


@contextmanager
def output(path: Path | None, inputs: Sequence[Path] = ()) -> Iterator[IO[bytes]]:
    """Standard output, or a file that replaces `path` only once it is whole."""
    if path is None or str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.flush()
        return
    refuse_inputs(path, inputs)
    direct = path.exists() and not path.is_file()  # a device or a pipe
    target = path if direct else Path(os.path.realpath(path))
    draft = path if direct else target.with_name(f".{target.name[:100]}.{os.getpid()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
        if not direct:
            draft.replace(target)
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if not direct and draft.exists():
            draft.unlink()


def folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot make the folder {path}: {error.strerror}") from None
    return path
