"""PX4's ULog. A second instance of a topic is "name/1", and the quaternion q[0] to q[3] is one field q."""

import contextlib
import heapq
import io
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamreach import limits
from streamreach.formats.logs.options import Place
from streamreach.formats.logs.recorded import CUT, Received, Topics, Unreadable, check_topics

ROWS = 1024  # converted at a time
LEAP = 86_400e6  # microseconds; a last stamp that lies this far after the one before is corrupt


def _in_order(stamps: np.ndarray) -> np.ndarray:
    """Return which stamps can be believed: the longest subsequence that never falls."""
    good = np.ones(len(stamps), bool)
    if (stamps[1:] < stamps[:-1]).any():
        values, ends, before = stamps.tolist(), list[int](), []
        for row, stamp in enumerate(values):
            length = bisect_right(ends, stamp, key=values.__getitem__)
            before.append(ends[length - 1] if length else -1)
            ends[length : length + 1] = [row]
        good[:], row = False, ends[-1]
        while row >= 0:
            good[row], row = True, before[row]
    rows = np.flatnonzero(good)
    if len(rows) > 2 and stamps[rows[-1]] - stamps[rows[-2]] > LEAP:
        good[rows[-1]] = False
    return good


def _is_cut(data: bytes) -> bool:
    """After the header, each record is two bytes of length, one of type, and its body."""
    at, last = 16, len(data) - 2
    while at < last:
        at += 3 + data[at] + 256 * data[at + 1]
    return at != len(data)


def _messages(topic: str, table: dict[str, Any]) -> Iterator[Received]:
    """A message with a corrupt stamp came at some time after the one before, whose values hold no longer."""
    good = _in_order(table["timestamp"])
    time = int(table["timestamp"][good][0]) / 1e6
    for first in range(0, len(good), ROWS):
        columns = [column[first : first + ROWS].tolist() for column in table.values()]
        for row, values in enumerate(zip(*columns, strict=True), first):
            if not good[row]:
                yield topic, Unreadable("its timestamp is corrupt"), time + 1e-6, row / len(good)
                continue
            message = dict(zip(table, values, strict=True))
            if "q[3]" in message:
                message["q"] = {axis: message.pop(f"q[{at}]") for at, axis in enumerate("wxyz")}
            time = message["timestamp"] / 1e6
            yield topic, message, time, row / len(good)


def from_ulog(place: Place, topics: Topics) -> Iterator[Received]:
    from pyulog import ULog

    if place.path.stat().st_size > limits.LOADED_BYTES:
        raise place.fault(f"it is read whole, and is over the limit of {limits.LOADED_BYTES >> 20} MiB")
    with place.path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):  # the library prints its doubts
        log = ULog(file)
    if log.file_corruption:
        place.note("parts of it are corrupt, and are left out")
    elif not log.has_data_appended and _is_cut(place.path.read_bytes()):
        place.note(CUT)
    if log.dropouts:
        lost = sum(dropout.duration for dropout in log.dropouts) / 1e3
        place.note(f"its logger fell behind, and lost {lost:g} s of messages")
    tables = {f"{table.name}/{table.multi_id}" if table.multi_id else table.name: table.data for table in log.data_list}
    check_topics(place, topics, tables)
    return heapq.merge(
        *(_messages(*entry) for entry in tables.items() if topics is None or entry[0] in topics),
        key=lambda message: message[2],
    )
