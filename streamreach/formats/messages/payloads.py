"""A payload as a map, whether it is JSON or msgpack."""

import threading
from typing import Any

import msgpack
import orjson

from streamreach import limits
from streamreach.errors import MessageError

Document = dict[str, Any]
BARE = "\0"  # the key of a message that is no map: a lone value, or an object of ROS
BAD = "\0bad"  # marks a reading that its source says is not to be trusted
SPARKPLUG = (
    "Sparkplug B is not read; have the gateway publish JSON too, or convert it with Node-RED or the broker's rules"
)


def is_sparkplug(topic: str | None, payload: Any) -> bool:
    return (topic or "").startswith("spBv1.0/") and "/STATE/" not in str(topic) and payload[:1] not in (b"{", b"[")


def decode(payload: bytes, limit: int) -> Document:
    if len(payload) > limit:
        raise MessageError(f"the message has {len(payload):,} bytes, over the limit of {limit:,}")
    packed = bool(payload) and (0x80 <= payload[0] <= 0x8F or payload[0] in (0xDE, 0xDF))
    try:
        document = (
            msgpack.unpackb(payload, timestamp=1) if packed else orjson.loads(payload.removeprefix(b"\xef\xbb\xbf"))
        )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        detail = getattr(error, "msg", None) or str(error)[:80] or type(error).__name__
        raise MessageError(
            f"the message is {'broken msgpack' if packed else 'not JSON or a msgpack map'}: {detail}"
        ) from None
    if type(document) is not dict:
        raise MessageError("the message is not a map")
    return document


def decode_value(payload: bytes, limit: int) -> Document:
    """Decode a payload as `decode` does, but also allow the bare number, word or list that a device may send."""
    if len(payload) > limit or payload.lstrip()[:1] == b"{" or payload[:1] >= b"\x80":
        return decode(payload, limit)
    try:
        return {BARE: orjson.loads(payload)}
    except ValueError:
        return {BARE: payload.decode(errors="replace").strip(" \t\r\n\0")}


def check_nesting(value: Any) -> None:
    level = [value]
    for _ in range(limits.NESTING + 1):
        containers = [item.values() if type(item) is dict else item for item in level if type(item) in (dict, list)]
        if not containers:
            return
        level = [entry for container in containers for entry in container]
    raise MessageError(f"the message is nested more than {limits.NESTING} deep")


class _Packer(threading.local):
    """Making a packer costs more than using it."""

    def __init__(self) -> None:
        self.pack = msgpack.Packer(default=lambda array: array.astype("<f8", copy=False).tobytes()).pack


_packer = _Packer()


def encode(value: Any, format: str) -> bytes:
    """In msgpack an array becomes its little-endian doubles; in JSON a list, with null for what is not finite."""
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY) if format == "json" else _packer.pack(value)
