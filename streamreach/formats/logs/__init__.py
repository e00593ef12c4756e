"""Read logs of any of the usual forms as a stream of samples."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from streamreach.errors import LogError
from streamreach.formats.logs import arrays, bags, historians, layouts, records
from streamreach.formats.logs.grids import Grid
from streamreach.formats.logs.historians import Shape
from streamreach.formats.logs.merging import Store
from streamreach.formats.logs.opening import Log, open_log
from streamreach.formats.logs.options import Job, LogOptions
from streamreach.formats.logs.sentinels import without_sentinels
from streamreach.formats.logs.tables import TableReader
from streamreach.monitor.sample import Sample
from streamreach.monitor.sequence import Arrival, Sequencer
from streamreach.monitor.settings import Settings


def _guessed(job: Job, log: Log) -> tuple[Grid, Shape] | None:
    """Return a table and its shape, as they appear without the config's names; or None if it has no times."""
    layout = layouts.guess_layout(log.head, log.is_short, job.options) if log.form == "table" else None
    grid = layout and Grid(job, job.options, log.file, layout)
    shape = grid and historians.shape_of(grid)
    return (grid, shape) if grid and shape else None


def _samples(job: Job, rows: Iterable[Sample]) -> Iterator[Sample]:
    """Make the samples from the rows of a table or of arrays."""
    job.note_unused_scales()
    rows = without_sentinels(job, rows)
    return job.joined(rows) if job.settings.stream.resample else rows


def _sorted(job: Job, grid: Grid, shape: Shape) -> Iterator[Sample]:
    with closing(Store(job)) as store:
        store.add(job, grid, shape)
        store.check_whole()
        yield from store.rows([0])


def _table_rows(job: Job, log: Log) -> Iterable[Sample]:
    try:
        layout, columns = layouts.find_layout(job, log.head, log.is_short)
    except LogError:
        guessed = _guessed(job, log)
        if guessed and guessed[1].tags:
            return _sorted(job, *guessed)
        raise
    grid, signals = Grid(job, job.options, log.file, layout), [columns[name] for name in job.settings.plant.signals]
    shape = historians.shape_of(grid)
    if shape and shape.tags and shape.tags[-1] not in columns.values() and len(set(grid.first(shape.tags[-1]))) > 1:
        job.note(f"column {grid.heading(shape.tags[-1])!r} seems to name a signal in each row, and these are mixed")
    if shape and not {"k", "episode"} & columns.keys() and historians.is_newest_first(grid, shape.time):
        job.note("the newest row comes first, so the rows are read from the last")
        return _sorted(job, grid, Shape(shape.time, [], signals))
    return TableReader(job, grid, columns)


def _read(job: Job) -> Iterator[Sample]:
    with open_log(job, job.options) as log:
        if log.form == "bag":
            samples = bags.read_bag(job, log.head)
        elif log.form == "records":
            samples = records.read_records(job, log.file, log.head)
        else:
            is_table = log.form == "table"
            samples = _samples(
                job, _table_rows(job, log) if is_table else arrays.read_arrays(job, log.blocks, log.rows)
            )
        for count, sample in enumerate(samples):
            if count % 256 == 0 and log.form in ("table", "records") and not log.file.closed:
                job.progress(log.share())
            yield sample


def _has_columns(job: Job) -> bool:
    """Return whether a file can be read by itself, as far as its header shows."""
    with open_log(Job(job.path, job.settings, job.options, job.progress, quiet=True), job.options) as log:
        try:
            return log.form != "table" or bool(layouts.find_layout(job, log.head, log.is_short))
        except LogError:
            return _guessed(job, log) is None


def _episodes(jobs: list[Job]) -> Iterator[tuple[Job, int | None, Iterator[Sample]]]:
    """Yield each file with its number and its samples. Files that share out the signals are merged into one."""
    if len(jobs) < 2 or any(map(_has_columns, jobs)):
        yield from ((job, at if len(jobs) > 1 else None, _read(job)) for at, job in enumerate(jobs, 1))
        return
    with closing(Store(jobs[0])) as store:
        for job in jobs:
            with open_log(job, job.options) as log:
                guessed = _guessed(job, log)
                assert guessed
                store.add(job, *guessed)
                job.progress(1.0)
        store.check_whole()
        if all(len(supplied) == len(job.settings.plant.signals) for supplied in store.supplied):
            yield from ((job, at + 1, _samples(job, store.rows([at]))) for at, job in enumerate(jobs))
            return
        for job, supplied in zip(jobs, store.supplied, strict=True):
            if not supplied:
                job.note("it has none of the signals, and is passed over")
        yield jobs[0], None, _samples(jobs[0], store.rows(range(len(jobs))))


def read_logs(
    settings: Settings, options: LogOptions, paths: Sequence[Path], progress: Callable[[float], None] | None = None
) -> Iterator[Sample]:
    """Yield a sample for each row. Each file that has all signals is an episode, or several. Raises LogError."""

    def reporter(index: int) -> Callable[[float], None]:
        return lambda share: progress((index + share) / len(paths)) if progress else None

    jobs = [Job(path, settings, options, reporter(index)) for index, path in enumerate(paths)]
    for job, number, samples in _episodes(jobs):
        empty = True
        for sample in samples:
            empty = False
            if number:
                sample = sample._replace(episode=number if sample.episode is None else f"{number}/{sample.episode}")
            yield sample
        if empty:
            raise LogError(f"{job.path} has no rows of data" + ", or none with all states" * settings.stream.in_parts)
    for job in jobs:
        job.note_totals()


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
