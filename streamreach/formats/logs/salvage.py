"""Read what is left of a damaged bag, from the front. The libraries need a whole file with an index at its end."""

import bz2
import io
import os
import shutil
import sqlite3
import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from streamreach import limits
from streamreach.formats.logs.options import Place

MCAP, ROS1, SQLITE = b"\x89MCAP0\r\n", b"#ROSBAG V2.0\n", b"SQLite format 3\0"
CHUNK_BYTES = limits.LOADED_BYTES // 4


class Channel(NamedTuple):
    topic: str
    wire: str  # "cdr", "ros1", "json", or one that is not read
    kind: str  # the name of the type
    definition: str
    language: str  # of the definition


# A message, or None for those of a damaged chunk; when it was recorded, in nanoseconds; and the share read.
Raw = tuple[Channel, bytes | None, int, float]


def _journal(path: Path) -> Path:
    return path.with_name(path.name + "-wal")


def _page_bytes(head: bytes) -> int:
    size = int.from_bytes(head[16:18])
    return size if size > 1 else 1 << 16


def is_cut(path: Path) -> bool:
    """Return whether an MCAP or SQLite file lacks its end."""
    with path.open("rb") as file:
        head, size = file.read(100), file.seek(0, os.SEEK_END)
        if head.startswith(SQLITE):
            unmerged = _journal(path).exists() and _journal(path).stat().st_size > 0
            return unmerged or size < max(int.from_bytes(head[28:32]), 1) * _page_bytes(head)
        file.seek(max(size - len(MCAP), 1))
        return file.read() != MCAP


def _unpacked(data: bytes, packing: str) -> io.BytesIO:
    """Unpack as much of a chunk as possible, as it may lack its end."""
    if packing == "zstd":
        import zstandard

        data = zstandard.ZstdDecompressor().stream_reader(data).read(CHUNK_BYTES + 1)
    elif packing == "lz4":
        from lz4.frame import LZ4FrameDecompressor

        data = LZ4FrameDecompressor().decompress(data, CHUNK_BYTES + 1)
    elif packing == "bz2":
        data = bz2.BZ2Decompressor().decompress(data, CHUNK_BYTES + 1)
    if len(data) > CHUNK_BYTES:
        raise OverflowError(f"a chunk of it unpacks to over {CHUNK_BYTES >> 20} MiB")
    return io.BytesIO(data)


def mcap_channel(schema: Any, channel: Any) -> Channel:
    if schema is None:
        return Channel(channel.topic, channel.message_encoding, "", "", "")
    definition, language = schema.data.decode(errors="replace"), schema.encoding.removeprefix("ros2")
    return Channel(channel.topic, channel.message_encoding, schema.name, definition, language)


def _mcap_chunk(body: bytes, is_whole: bool) -> IO[bytes] | None:
    """Return the records in a chunk, or None if it is damaged. The checksum of one that is cut cannot be tried."""
    end, checksum = 32 + int.from_bytes(body[28:32], "little"), int.from_bytes(body[24:28], "little")
    try:
        content = _unpacked(body[end + 8 :], body[32:end].decode())
    except (ImportError, OverflowError):
        raise
    except Exception:  # Each library has its own kind for bytes that do not unpack.
        return None
    return None if is_whole and checksum and zlib.crc32(content.getvalue()) != checksum else content


def _mcap_records(file: IO[bytes], within: bool = False) -> Iterator[tuple[int, bytes]]:
    """Yield whole records with their opcodes, and a chunk itself only if it is damaged. Zeros end them."""
    from mcap.opcode import Opcode

    while len(start := file.read(9)) == 9 and start[0]:
        opcode, length = struct.unpack("<BQ", start)
        body = file.read(min(length, CHUNK_BYTES))
        if opcode == Opcode.CHUNK and not within and len(body) >= 40:
            content = _mcap_chunk(body, len(body) == length)
            yield from _mcap_records(content, True) if content else [(opcode, body[:16])]
        elif len(body) == length and opcode != Opcode.CHUNK:
            yield opcode, body
        if len(body) < length:
            return


def from_mcap(place: Place, summary: Any = None) -> Iterator[Raw]:
    """The file's `summary`, if it has one, repeats the definitions that a damaged chunk may have held."""
    from mcap import records
    from mcap.data_stream import ReadDataStream
    from mcap.opcode import Opcode

    schemas, size = dict(summary.schemas) if summary else {}, place.path.stat().st_size
    known = summary.channels.values() if summary else ()
    channels = {channel.id: mcap_channel(schemas.get(channel.schema_id), channel) for channel in known}
    with place.path.open("rb") as file:
        file.seek(len(MCAP))
        for opcode, body in _mcap_records(file):
            if opcode == Opcode.MESSAGE:
                number, _, time = struct.unpack_from("<HIQ", body)
                if number in channels:
                    yield channels[number], body[22:], time, file.tell() / size
                else:
                    place.note("a message is passed over, as the definition of its topic is lost")
            elif opcode == Opcode.CHUNK:
                first, last = struct.unpack("<QQ", body)
                place.note(f"the chunk from {first / 1e9:.3f} s to {last / 1e9:.3f} s is damaged, and is a gap")
                yield from ((channel, None, first, file.tell() / size) for channel in channels.values())
            elif opcode == Opcode.SCHEMA:
                schema = records.Schema.read(ReadDataStream(io.BytesIO(body)))
                schemas[schema.id] = schema
            elif opcode == Opcode.CHANNEL:
                channel = records.Channel.read(ReadDataStream(io.BytesIO(body)))
                channels[channel.id] = mcap_channel(schemas.get(channel.schema_id), channel)


def from_sqlite(path: Path) -> Iterator[Raw]:
    """Read a database from a copy of its whole pages.

    SQLite would fill up a cut page with zeros, and writes to the file to merge its journal.
    """
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "bag.db3")
        shutil.copyfile(path, copy)
        if _journal(path).exists():
            shutil.copyfile(_journal(path), _journal(copy))
        with copy.open("r+b") as file:
            page = _page_bytes(file.read(100))
            pages = copy.stat().st_size // page
            file.truncate(pages * page)
            file.seek(28)
            file.write(pages.to_bytes(4))
        with closing(sqlite3.connect(copy)) as database, suppress(sqlite3.DatabaseError):  # which marks the cut
            database.execute("PRAGMA writable_schema = ON")  # or else a table that begins after the cut hides all
            definitions = {}
            with suppress(sqlite3.DatabaseError):  # older bags have none
                query = "SELECT topic_type, encoded_message_definition, encoding FROM message_definitions"
                definitions = {kind: (text, form.removeprefix("ros2")) for kind, text, form in database.execute(query)}
            channels = {
                number: Channel(topic, "cdr", kind, *definitions.get(kind, ("", "")))
                for number, topic, kind in database.execute("SELECT id, name, type FROM topics")
            }
            done = 0
            for number, data, time in database.execute("SELECT topic_id, data, timestamp FROM messages ORDER BY id"):
                done += len(data)
                yield channels[number], data, time, done / (pages * page)


def _ros1_fields(header: bytes) -> dict[bytes, bytes]:
    fields, file = {}, io.BytesIO(header)
    while length := int.from_bytes(file.read(4), "little"):
        name, _, fields[name] = file.read(length).partition(b"=")
    return fields


def _ros1_records(file: IO[bytes], within: bool = False) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """A chunk that was still open states a length of zero, and its content follows."""
    while 0 < (length := int.from_bytes(file.read(4), "little")) < CHUNK_BYTES:
        header, stated = file.read(length), file.read(4)
        if len(stated) < 4:
            return
        fields, length = _ros1_fields(header), int.from_bytes(stated, "little")
        packing = fields.get(b"compression", b"").decode()
        if packing == "none":
            continue
        body = file.read(CHUNK_BYTES if packing and not length else min(length, CHUNK_BYTES))
        if packing and not within:
            yield from _ros1_records(_unpacked(body, packing), True)
        elif len(body) == length:
            yield fields, body


def from_ros1(path: Path) -> Iterator[Raw]:
    channels, size = {}, path.stat().st_size
    with path.open("rb") as file:
        file.seek(len(ROS1))
        for fields, body in _ros1_records(file):
            if fields.get(b"op") == b"\x07":  # a connection
                header = _ros1_fields(body)
                kind, definition = header[b"type"].decode(), header[b"message_definition"].decode()
                channels[fields[b"conn"]] = Channel(fields[b"topic"].decode(), "ros1", kind, definition, "msg")
            elif fields.get(b"op") == b"\x02":  # a message
                seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
                yield channels[fields[b"conn"]], body, seconds * 10**9 + nanoseconds, file.tell() / size
