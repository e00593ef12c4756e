"""Logs in any of the usual forms, as a stream of samples. The form is told from the content, not the name."""

import gzip
import io
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np

from streamreach.errors import LogError
from streamreach.formats.logs import archives, arrays, bags, datasets, records, sheets, tables
from streamreach.formats.logs.forms import form_of
from streamreach.formats.logs.options import Job, LogOptions, Place
from streamreach.monitor.sample import Sample
from streamreach.monitor.sequence import Arrival, Sequencer
from streamreach.monitor.settings import Settings

HEAD = 1 << 18  # bytes from which the layout of a file is worked out


@contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], bytes, Callable[[], float]]]:
    """The file, unpacked if it is gzip; its first bytes; and a function that gives the share read."""
    try:
        with ExitStack() as stack:
            file = raw = stack.enter_context(path.open("rb"))
            if not raw.seekable():
                raise LogError(f"{path} is a pipe; save it to a file first")
            size = max(path.stat().st_size, 1)
            if raw.peek(2).startswith(b"\x1f\x8b"):
                file = cast(Any, stack.enter_context(gzip.GzipFile(fileobj=raw)))
            head = file.read(HEAD)
            file.seek(0)
            yield file, head, lambda: raw.tell() / size
    except (OSError, EOFError, zlib.error) as error:
        raise LogError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


class Log(NamedTuple):
    """An open log: a text in `file`, arrays in `blocks`, or a bag."""

    form: str  # "table", "records", "arrays" or "bag"
    head: bytes
    file: IO[bytes]
    share: Callable[[], float]
    blocks: Iterable[arrays.Block] = ()
    rows: int | None = None


@contextmanager
def open_log(place: Place, options: LogOptions) -> Iterator[Log]:
    if place.path.is_dir():
        yield Log("bag", b"", io.BytesIO(), lambda: 0.0)
        return
    with opened(place.path) as (file, head, share), ExitStack() as stack:
        log = Log(form := form_of(place.path, head), head, file, share)
        if isinstance(file, gzip.GzipFile) and form not in ("table", "records"):
            raise place.fault("only text is read from within gzip; unpack it first")
        if form == "sheet":
            table = stack.enter_context(sheets.sheet(place, options.sheet))
            head, size = table.read(HEAD), table.seek(0, io.SEEK_END)
            table.seek(0)
            log = Log("table", head, table, lambda: table.tell() / max(size, 1))
        elif form == "parquet":
            log = Log("arrays", head, file, share, *stack.enter_context(datasets.parquet(place)))
        elif form == "hdf5":
            log = Log("arrays", head, file, share, [stack.enter_context(datasets.hdf5(place))])
        elif form in ("npz", "mat"):
            log = Log(
                "arrays",
                head,
                file,
                share,
                [archives.load_npz(place) if form == "npz" else archives.load_mat(place, head)],
            )
        yield log


def _read(job: Job) -> Iterator[Sample]:
    with open_log(job, job.options) as log:
        if log.form == "bag":
            yield from bags.read_bag(job, log.head)
            return
        if log.form == "records":
            rows = records.read_records(job, log.file, log.head)
        else:
            complete = len(log.head) < HEAD
            rows = (
                tables.read_table(job, log.file, log.head, complete)
                if log.form == "table"
                else arrays.read_arrays(job, log.blocks, log.rows)
            )
            rows = job.joined(rows) if job.settings.stream.resample else rows
        for count, sample in enumerate(rows):
            if count % 256 == 0 and log.form != "arrays" and not log.file.closed:
                job.progress(log.share())
            yield sample


def read_logs(
    settings: Settings, options: LogOptions, paths: Sequence[Path], progress: Callable[[float], None] | None = None
) -> Iterator[Sample]:
    """One sample for each row. With several files, each is an episode, or several. Raises LogError."""
    for index, path in enumerate(paths):

        def report(share: float, index: int = index) -> None:
            if progress:
                progress((index + share) / len(paths))

        empty = True
        for sample in _read(Job(path, settings, options, report)):
            empty = False
            if len(paths) > 1:
                own = sample.episode
                sample = sample._replace(episode=index + 1 if own is None else f"{index + 1}/{own}")
            yield sample
        if empty:
            raise LogError(f"{path} has no rows of data" + ", or none with all states" * settings.stream.in_parts)


def with_plans(settings: Settings, samples: Iterable[Sample]) -> Iterator[Sample]:
    """Give each sample the inputs of the steps that follow it without a break. Later states play no part."""
    n, ahead, sequencer = len(settings.plant.states), settings.forecast.horizon - 1, Sequencer(settings.stream)
    ahead += any(response.immediate for response in settings.response)  # The last step's own input acts on it.
    window: deque[Sample] = deque()

    def release(keep: int) -> Iterator[Sample]:
        while len(window) > keep:
            rows = [later.z[n:] for later in islice(window, 1, None) if later.z is not None]
            yield window.popleft()._replace(plan=np.array(rows).reshape(len(rows), len(settings.plant.inputs)))

    for sample in samples:
        if sequencer.place(sample) is not Arrival.NEXT or sample.z is None:
            yield from release(0)
        window.append(sample)
        yield from release(ahead)
    yield from release(0)
