"""JSON Lines: each line is a message as the plant would send it."""

import io
import json
import math
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any, cast

from streamreach import limits
from streamreach.errors import MessageError
from streamreach.formats.encodings import encodings, garbled
from streamreach.formats.logs.lines import Lines
from streamreach.formats.logs.options import Job, Place
from streamreach.formats.logs.sentinels import without_sentinels
from streamreach.formats.signals.fields import BOOKKEEPING, Fields, NoState
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import Signal
from streamreach.monitor.sequence import Arrival, Sequencer

BETWEEN = re.compile(r"[\s,\[]*")
COMMENTS = ("//", "#")


def _float(text: str) -> float | None:
    """NaN and Infinity, which many programs write though JSON has none, mean that the value is missing."""
    return value if math.isfinite(value := float(text)) else None


def _entries(job: Place, text: IO[str], decoder: json.JSONDecoder) -> Iterator[tuple[int, Any]]:
    """Yield the entries of one JSON list, a piece at a time."""
    rest, at, row, idle = "", 0, 0, 0
    while True:
        if len(rest) - at < limits.LINE_CHARACTERS:
            rest, at = rest[at:] + text.read(2 * limits.LINE_CHARACTERS), 0
        skipped = len(cast(Any, BETWEEN.match(rest, at))[0])
        at, idle = at + skipped, idle + skipped
        if idle > 4 * limits.LINE_CHARACTERS:
            raise job.fault("the list has millions of characters without an entry", row + 1)
        if skipped and len(rest) - at < limits.LINE_CHARACTERS:
            continue
        if rest[at : at + 1] == "]":
            return
        try:
            entry, at = decoder.raw_decode(rest, at)
        except (ValueError, RecursionError) as error:
            raise job.fault(
                f"this is not JSON, or is over {limits.LINE_CHARACTERS:,} characters: {error}", row + 1
            ) from None
        row, idle = row + 1, 0
        yield row, entry


def _lines(job: Place, lines: Lines, decoder: json.JSONDecoder) -> Iterator[tuple[int, Any]]:
    for row, line in enumerate(lines, 1):
        try:
            if line.strip() and not line.lstrip().startswith(COMMENTS):
                yield row, decoder.decode(line)
                lines.used()
        except (ValueError, RecursionError) as error:
            if lines.ended or row == 1:
                raise job.fault(f"this is not JSON: {error}", row) from None
            job.note("the last line is cut short, and is left out", row)


def read_documents(job: Place, file: IO[bytes], head: bytes, encoding: str | None) -> Iterator[tuple[int, Any]]:
    chosen = encoding or encodings(head)[0]
    text = io.TextIOWrapper(file, chosen, errors="replace")
    decoder = json.JSONDecoder(parse_constant=_float, parse_float=_float)
    listed = head[:400].decode(chosen, errors="ignore").lstrip().startswith("[")
    for row, document in _entries(job, text, decoder) if listed else _lines(job, Lines(job, text), decoder):
        names = [*document, document.get("episode")] if type(document) is dict and not encoding else ()
        if any(type(name) is str and not name.isascii() and garbled(name, chosen) for name in names):
            raise job.fault("this is not UTF-8; give its encoding under [log], or to init as --encoding", row)
        yield row, document


def read_records(job: Job, file: IO[bytes], head: bytes) -> Iterator[Sample]:
    """A recording of resampled steps is taken as it is."""
    stream, rows = job.settings.stream, read_documents(job, file, head, job.options.encoding)
    first = list(islice(rows, 1))
    samples, document = without_sentinels(job, _samples(job, chain(first, rows))), first[0][1] if first else None
    if (
        stream.resample
        and type(document) is dict
        and "x" in document
        and type(document.get("k")) is int
        and (stream.align or document.get("t") == document["k"] * cast(float, stream.period))
    ):
        return samples
    if type(document) is dict and "wish" in document:
        return _as_applied(job, samples)
    return job.joined(samples) if stream.in_parts else samples


def _as_applied(job: Job, samples: Iterator[Sample]) -> Iterator[Sample]:
    """A recording of a guarded plant, with each input moved to the sample that it was applied to."""
    sequencer, last = Sequencer(job.settings.stream), None
    for sample in samples:
        follows = sequencer.place(sample) is Arrival.NEXT
        if last and last.z is not None and follows and sample.applied is not None:
            last.z[len(job.settings.plant.states) :] = sample.applied
        yield from [last] if last else ()
        last = sample._replace(wish=None, applied=None)
    yield from [last] if last else ()


def _samples(job: Job, rows: Iterator[tuple[int, Any]]) -> Iterator[Sample]:
    names = list(dict.fromkeys([*job.settings.plant.signals, *BOOKKEEPING, "x", "u"]))
    keys: list[str] | None = None
    lack, answered = None, False
    for count, (row, document) in enumerate(rows):
        if type(document) is not dict:
            raise job.fault("each line must be a JSON object", row)
        if keys != list(document):
            keys = list(document)
            loose = {name: [keys[at]] for name, at in job.locate(keys, names, row).items() if keys[at] != name}
            given = {name: job.column(name) for name in job.options.columns}
            specs = {
                name: Signal(field=loose.get(name, str(column.column)), scale=column.scale, offset=column.offset)
                for name, column in given.items()
            }
            fields = Fields(job.settings, {**loose, **specs})
        try:
            yield fields.sample(document, count)
            answered = True
        except NoState as error:
            lack = lack or job.fault(f"no line has a state: {error}", row)
            yield error.sample
        except MessageError as error:
            raise job.fault(str(error), row) from None
    if lack and not answered:
        raise lack
