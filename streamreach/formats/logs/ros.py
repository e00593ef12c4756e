"""The messages of ROS 1 and ROS 2 bags, and of MCAP."""

import contextlib
import json
import re
import tempfile
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from streamreach.formats.logs import salvage
from streamreach.formats.logs.options import LogOptions, Place
from streamreach.formats.logs.recorded import CUT, Received, Topics, Unreadable, check_topics
from streamreach.formats.logs.salvage import Channel, Raw

SPARE = 64  # most bytes after a message


class _Types:
    """Message types: those in the file or in the user's .msg files, or else those of a ROS distribution."""

    def __init__(self, place: Place, options: LogOptions) -> None:
        self.place, self._options = place, options
        self._stores = cache(self._candidates)
        self._trials: dict[Channel, list[tuple[Any, str, int]]] = {}  # a decoder, the type, and bytes to leave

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
            _store("empty" if text else distribution)
            for distribution in ([stated] if stated or text else ["jazzy", "humble", "foxy"])
        ]
        for store in stores:
            store.register({key: definition for key, definition in types.items() if key not in store.types})
        known = [store for store in stores if name in store.types]
        if not known:
            raise LookupError(
                f"the bag does not define {name}; list its .msg files, or their folder, as messages under [log]"
            )
        return known

    def decoded(self, raw: bytes | None, channel: Channel) -> Any:
        """Raise LookupError if no message of the channel can be read."""
        topic, wire, name, text, encoding = channel
        if raw is None:
            return Unreadable("a chunk of the file is damaged")
        if wire == "json":
            try:
                return json.loads(raw)
            except (ValueError, RecursionError):
                return Unreadable("it is not JSON")
        if wire not in ("cdr", "ros1") or not name:
            raise LookupError(f"{topic} is encoded as {wire}; only ROS and JSON are read")
        if channel not in self._trials:
            name = name if "/msg/" in name else name.replace("/", "/msg/", 1)
            # rclpy may leave bytes after a message. Only a certain definition tells them from a wrong one.
            spares = range(0, SPARE if text or self._options.ros else 1, 4)
            self._trials[channel] = [
                (store.deserialize_ros1 if wire == "ros1" else store.deserialize_cdr, name, spare)
                for store, spare in product(self._stores(name, text, encoding), spares)
            ]
        for decode, kind, spare in self._trials[channel]:
            try:
                return decode(raw[: len(raw) - spare], kind)
            except Exception:  # the library raises many kinds for bytes that do not fit
                continue
        return Unreadable(
            f'{name} does not fit its definition; give the distribution under [log], as in ros = "humble"'
        )


def _store(distribution: str | None) -> Any:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(
        Stores("empty" if distribution == "empty" else f"ros{1 if distribution == 'noetic' else 2}_{distribution}")
    )


def _indexed(place: Place, reader: Any, wire: str, topics: Topics) -> Iterator[Raw]:
    """Read the messages through an open reader of the rosbags library."""
    check_topics(place, topics, reader.topics)
    connections = [connection for connection in reader.connections if topics is None or connection.topic in topics]
    channels = {
        connection.id: Channel(
            connection.topic, wire, connection.msgtype, connection.msgdef.data, connection.msgdef.format.name.lower()
        )
        for connection in connections
    }
    total = max(sum(connection.msgcount for connection in connections), 1)
    for count, (channel_of_message, time, raw) in enumerate(reader.messages(connections)):
        yield channels[channel_of_message.id], raw, time, count / total


def _from_ros1(place: Place, topics: Topics) -> Iterator[Raw]:
    from rosbags import rosbag1

    try:
        reader = rosbag1.Reader(place.path)
        reader.open()
    except rosbag1.ReaderError as error:
        place.note(f"{CUT} ({error})")
        yield from salvage.from_ros1(place.path)
        return
    with contextlib.closing(reader):
        yield from _indexed(place, reader, "ros1", topics)


def _from_ros2(place: Place, topics: Topics) -> Iterator[Raw]:
    from rosbags import rosbag2

    with tempfile.TemporaryDirectory() as folder:
        path = place.path
        if path.is_file():  # the library goes by the suffix
            path = Path(folder, "bag.db3")
            path.symlink_to(place.path.resolve())
        with rosbag2.Reader(path) as reader:
            yield from _indexed(place, reader, "cdr", topics)


def _from_mcap(place: Place, topics: Topics) -> Iterator[Raw]:
    from mcap.reader import make_reader

    with place.path.open("rb") as file:
        reader, size, channels = make_reader(file, validate_crcs=True), place.path.stat().st_size, dict[int, Channel]()
        summary = reader.get_summary()
        if summary:
            check_topics(place, topics, {channel.topic for channel in summary.channels.values()})
            if any(chunk_index.uncompressed_size > salvage.CHUNK_BYTES for chunk_index in summary.chunk_indexes):
                raise place.fault(f"a chunk of it unpacks to over {salvage.CHUNK_BYTES >> 20} MiB")
        indexed = bool(summary and summary.chunk_indexes)
        latest, given = -1, set[tuple[str, bytes | None]]()  # The time of the last messages, and those messages.
        try:
            for schema, channel, message in reader.iter_messages(topics, log_time_order=indexed):
                if channel.id not in channels:
                    channels[channel.id] = salvage.mcap_channel(schema, channel)
                if message.log_time != latest:
                    latest, given = message.log_time, set()
                given.add((channel.topic, message.data))
                yield channels[channel.id], message.data, message.log_time, file.tell() / size
        except ImportError:
            raise
        except Exception as error:  # The library stops at a damaged chunk, with one of many kinds of error.
            place.note(f"it is damaged ({type(error).__name__}), so the rest is read in the order of the file")
            for lost in salvage.from_mcap(place, summary):
                source, data, time, _ = lost
                if data is None or time > latest or (time == latest and (source.topic, data) not in given):
                    yield lost


def _from_file(place: Place, topics: Topics) -> Iterator[Raw]:
    with place.path.open("rb") as file:
        head = file.read(len(salvage.SQLITE))
    if head.startswith(b"#ROSBAG"):
        return _from_ros1(place, topics)
    if salvage.is_cut(place.path):
        place.note(CUT)
        return salvage.from_sqlite(place.path) if head == salvage.SQLITE else salvage.from_mcap(place)
    return (_from_ros2 if head == salvage.SQLITE else _from_mcap)(place, topics)


def _from_folder(place: Place, topics: Topics) -> Iterator[Raw]:
    """The recorder writes metadata.yaml last, and numbers its files without leading zeros."""
    files = [part for part in place.path.iterdir() if part.suffix in (".db3", ".mcap")]
    files.sort(key=lambda part: re.sub(r"\d+", lambda digits: digits[0].zfill(20), part.name))
    metadata = place.path / "metadata.yaml"
    described = metadata.is_file() and metadata.stat().st_size > 0
    packed = described and re.search(rb"(?i)compression_mode:\W*(file|message)", metadata.read_bytes())
    # The library for whole bags does not try MCAP's checksums.
    if (
        described
        and (packed or not any(file.suffix == ".mcap" for file in files))
        and not any(map(salvage.is_cut, files))
    ):
        yield from _from_ros2(place, topics)
        return
    if any(place.path.glob("*.zstd")):
        place.note("its .zstd files are left out, as the bag is not whole; unpack them with `unzstd`")
    if not files:
        raise place.fault("this is a directory, but no bag: it has no metadata.yaml, and no .db3 or .mcap file")
    if not described:
        place.note("it has no metadata.yaml, as when its recorder dies; its files are read in the order of their names")
    for at, path in enumerate(files):
        for channel, raw, time, share in _from_file(Place(path), None):
            yield channel, raw, time, (at + share) / len(files)


def from_bag(place: Place, options: LogOptions, topics: Topics) -> Iterator[Received]:
    """A survey of all topics passes over those that it cannot read."""
    types, seen = _Types(place, options), set[str]()
    for channel, raw, time, share in (_from_folder if place.path.is_dir() else _from_file)(place, topics):
        seen.add(channel.topic)
        if topics is not None and channel.topic not in topics:
            continue
        try:
            message = types.decoded(raw, channel)
        except LookupError as error:
            if topics is not None:
                raise
            place.note(str(error))
        else:
            yield channel.topic, message, time / 1e9, share
    check_topics(place, topics, seen)
