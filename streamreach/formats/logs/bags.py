"""Logs of messages on topics: ROS 1 and ROS 2 bags, MCAP, and ULog."""

import contextlib
import heapq
import io
import json
import tempfile
from collections.abc import Collection, Iterator
from itertools import product
from pathlib import Path
from typing import Any, cast

from streamreach import limits
from streamreach.errors import MessageError
from streamreach.formats.logs.datasets import reading
from streamreach.formats.logs.options import Job, LogOptions, Place
from streamreach.formats.messages.payloads import BARE
from streamreach.formats.signals.fields import RECEIVED, Fields, NoState
from streamreach.monitor.sample import Sample
from streamreach.monitor.settings import Signal

SPARE = 64  # most bytes after a message
Received = tuple[str, Any, float, float]  # a topic, its message, when that was recorded, and the share read
Topics = Collection[str] | None  # None for all


def _check_topics(place: Place, wanted: Topics, there: Collection[str]) -> None:
    if absent := set(wanted or ()).difference(there):
        raise place.fault(f"there is no topic {min(absent)!r}; it has {', '.join(sorted(there))}")


class _Types:
    """Message types: those in the file or in the user's .msg files, or else those of a ROS distribution."""

    def __init__(self, place: Place, options: LogOptions) -> None:
        self.place, self._options = place, options
        self._stores: dict[tuple[str, str], list[Any]] = {}

    def _candidates(self, name: str, text: str, encoding: str) -> list[Any]:
        """Without a definition or a stated distribution, the first distribution whose type fits the bytes wins."""
        from rosbags.typesys import get_types_from_idl, get_types_from_msg

        types, stated = dict[str, Any](), self._options.ros
        if encoding == "idl":
            for part in text.split("=" * 80 + "\n")[1:]:
                types |= get_types_from_idl(part.partition("\n")[2])
        elif text:
            types = get_types_from_msg(text, name)
        for path in () if types else map(Path, self._options.messages):
            for file in sorted(path.rglob("*.msg")) if path.is_dir() else [path]:
                package = file.resolve().parent.parent.name if file.parent.name == "msg" else name.partition("/")[0]
                types |= get_types_from_msg(file.read_text("utf-8"), f"{package}/msg/{file.stem}")
        stores = [
            _store("empty" if text else own) for own in ([stated] if stated or text else ["jazzy", "humble", "foxy"])
        ]
        for store in stores:
            store.register({key: own for key, own in types.items() if key not in store.types})
        if not (known := [store for store in stores if name in store.types]):
            raise LookupError(
                f"the bag does not define {name}; list its .msg files, or their folder, as messages under [log]"
            )
        return known

    def decoded(self, raw: bytes, name: str, text: str, encoding: str, ros1: bool) -> Any:
        name = name if "/msg/" in name else name.replace("/", "/msg/", 1)
        stores = self._stores.get((name, text)) or self._stores.setdefault(
            (name, text), self._candidates(name, text, encoding)
        )
        # rclpy may leave bytes after a message. They can be told from a wrong definition only where that is certain.
        for store, spare in product(stores, range(0, SPARE if text or self._options.ros else 1, 4)):
            with contextlib.suppress(Exception):  # the library raises many kinds for bytes that do not fit
                return (store.deserialize_ros1 if ros1 else store.deserialize_cdr)(raw[: len(raw) - spare], name)
        raise LookupError(
            f'{name} does not fit its definition; give the distribution under [log], as in ros = "humble"'
        )


def _store(distribution: str | None) -> Any:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(
        Stores("empty" if distribution == "empty" else f"ros{1 if distribution == 'noetic' else 2}_{distribution}")
    )


def _decoded(types: _Types, everything: bool, *message: Any) -> Any:
    """A survey of all topics passes over those that it cannot read."""
    try:
        return types.decoded(*message)
    except LookupError as error:
        if not everything:
            raise
        types.place.note(str(error), 1)
        return None


def _from_rosbags(place: Place, types: _Types, head: bytes, topics: Topics) -> Iterator[Received]:
    from rosbags import rosbag1, rosbag2

    with tempfile.TemporaryDirectory() as folder:
        path, ros1 = place.path, head.startswith(b"#ROSBAG")
        if not ros1 and path.is_file():  # the library goes by the suffix
            (path := Path(folder, "bag.db3")).symlink_to(place.path.resolve())
        with cast(Any, (rosbag1 if ros1 else rosbag2).Reader(path)) as reader:
            _check_topics(place, topics, reader.topics)
            connections = [own for own in reader.connections if topics is None or own.topic in topics]
            total = sum(own.msgcount for own in connections)
            for count, (own, time, raw) in enumerate(reader.messages(connections)):
                message = _decoded(
                    types, topics is None, raw, own.msgtype, own.msgdef.data, own.msgdef.format.name.lower(), ros1
                )
                yield own.topic, message, time / 1e9, count / max(total, 1)


def _from_mcap(place: Place, types: _Types, topics: Topics) -> Iterator[Received]:
    from mcap.reader import make_reader

    with place.path.open("rb") as file:
        reader, size = make_reader(file), place.path.stat().st_size
        if summary := reader.get_summary():
            _check_topics(place, topics, {own.topic for own in summary.channels.values()})
            if any(own.uncompressed_size > limits.LOADED_BYTES // 4 for own in summary.chunk_indexes):
                raise place.fault(f"a chunk of it unpacks to over {limits.LOADED_BYTES >> 22} MiB")
        for schema, channel, own in reader.iter_messages(
            topics, log_time_order=bool(summary and summary.chunk_indexes)
        ):
            if channel.message_encoding == "json":
                message = json.loads(own.data)
            elif channel.message_encoding in ("cdr", "ros1") and schema:
                definition = schema.name, schema.data.decode(), schema.encoding.removeprefix("ros2")
                message = _decoded(types, topics is None, own.data, *definition, channel.message_encoding == "ros1")
            elif topics is None:
                continue
            else:
                raise place.fault(
                    f"{channel.topic} is encoded as {channel.message_encoding}; only ROS and JSON are read"
                )
            yield channel.topic, message, own.log_time / 1e9, file.tell() / size


def _from_ulog(place: Place, topics: Topics) -> Iterator[Received]:
    """A second instance of a topic is "name/1". The quaternion q[0] to q[3] gives q.roll, q.pitch and q.yaw."""
    from pyulog import ULog

    if place.path.stat().st_size > limits.LOADED_BYTES:
        raise place.fault(f"it is read whole, and is over the limit of {limits.LOADED_BYTES >> 20} MiB")
    with place.path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):  # the library prints its doubts
        tables = {own.name + f"/{own.multi_id}" * bool(own.multi_id): own.data for own in ULog(file).data_list}
    _check_topics(place, topics, tables)

    def messages(topic: str, table: dict[str, Any]) -> Iterator[Received]:
        for row, stamp in enumerate(table["timestamp"]):
            message = {name: column[row].item() for name, column in table.items()}
            if "q[3]" in message:
                message["q"] = {axis: message.pop(f"q[{at}]") for at, axis in enumerate("wxyz")}
            yield topic, message, int(stamp) / 1e6, row / len(table["timestamp"])

    return heapq.merge(
        *(messages(*own) for own in tables.items() if topics is None or own[0] in topics), key=lambda own: own[2]
    )


def messages_of(place: Place, options: LogOptions, head: bytes, topics: Topics) -> Iterator[Received]:
    """In the order in which they were recorded."""
    if head.startswith(b"ULog"):
        with reading(place, "a ULog", "ulog"):
            yield from _from_ulog(place, topics)
        return
    with reading(place, "a ROS bag or MCAP", "ros"):
        types = _Types(place, options)
        yield from (
            _from_mcap(place, types, topics)
            if head.startswith(b"\x89MCAP")
            else _from_rosbags(place, types, head, topics)
        )


def _fields(job: Job) -> Fields:
    """A signal is "topic:field" under [log.columns], or else where [stream.fields] has it live."""
    settings, specs = job.settings, dict(job.settings.stream.fields)
    for name in job.options.columns:
        (topic, _, path), own = job.wanted(name).rpartition(":"), job.column(name)
        specs[name] = Signal(topic=topic or None, field=path, scale=own.scale, offset=own.offset)
    for name in settings.plant.signals:
        if not any(
            isinstance(spec := specs.get(key), Signal) and spec.topic
            for key in (name, "x" if name in settings.plant.states else "u")
        ):
            raise job.fault(f'place {name} under [stream.fields], as {name} = {{ topic = "/odom", field = "pose.x" }}')
    fields = Fields(settings.model_copy(update={"stream": settings.stream.model_copy(update={"fields": specs})}))
    if len(fields.topics) > 1 and not settings.stream.in_parts:
        raise job.fault("the signals are on several topics; set a period and resample = true under [stream]")
    return fields


def _parts(job: Job, head: bytes, fields: Fields) -> Iterator[Sample]:
    """Under resample a message is timed by its stamp, as it is live. Otherwise it is only if `t` says so."""
    stream = job.settings.stream
    stamps = stream.resample or "t" in job.options.columns or "t" in stream.fields
    for row, (topic, message, received, share) in enumerate(messages_of(job, job.options, head, fields.topics)):
        job.progress(share)
        document = {BARE: message} | ({} if stream.resample else {RECEIVED if stamps else "t": received})
        try:
            yield fields.sample(document, row, topic)._replace(born=received if stream.resample else None)
        except NoState as error:
            if not error.unread:
                raise job.fault(str(error), row + 1) from None
            yield error.sample
        except MessageError as error:
            raise job.fault(str(error), row + 1) from None


def read_bag(job: Job, head: bytes) -> Iterator[Sample]:
    parts = _parts(job, head, _fields(job))
    return job.joined(parts) if job.settings.stream.in_parts else parts
