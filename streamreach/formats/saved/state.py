"""Saved state. docs/state.md defines the format."""

import contextlib
import hashlib
import os
import struct
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
from filelock import FileLock, Timeout

from streamreach import limits
from streamreach.errors import StateError
from streamreach.formats.configs.endpoints import validated
from streamreach.formats.saved import engines, version1
from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.monitor import Monitor
from streamreach.monitor.problems import basis_of
from streamreach.monitor.response_engine import engine_of
from streamreach.monitor.settings import Settings
from streamreach.monitor.warmup import warm_up

MAGIC, VERSION = b"streamreach state\n", 2
HEADER = struct.Struct(f"<{len(MAGIC)}sI32s")
ARRAY = 1  # the msgpack extension type
DAMAGE = (ValueError, TypeError, LookupError, OverflowError, AttributeError, struct.error, msgpack.UnpackException)


def _pack_array(array: np.ndarray) -> msgpack.ExtType:
    shape = struct.pack(f"<B{array.ndim}I", array.ndim, *array.shape)
    return msgpack.ExtType(ARRAY, shape + array.astype("<f8", copy=False).tobytes())


def _unpack_array(code: int, data: bytes) -> np.ndarray:
    if code != ARRAY:
        raise ValueError(f"it holds the unknown extension type {code}")
    return np.frombuffer(data, "<f8", offset=1 + 4 * data[0]).reshape(struct.unpack_from(f"<{data[0]}I", data, 1))


def pack(content: dict[str, Any]) -> bytes:
    return bytes(msgpack.packb(content, default=_pack_array))


def seal(body: bytes) -> bytes:
    return HEADER.pack(MAGIC, VERSION, hashlib.sha256(body).digest()) + body


def unseal(data: bytes, where: str) -> dict[str, Any]:
    if len(data) < HEADER.size or not data.startswith(MAGIC):
        raise StateError(f"{where} is not a state file of streamreach, or is damaged; move it away to learn afresh")
    _, version, digest = HEADER.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise StateError(
            f"{where} has format version {version}, but this release reads only up to {VERSION}; upgrade it"
        )
    try:
        if hashlib.sha256(data[HEADER.size :]).digest() != digest:
            raise ValueError("its checksum is wrong")
        return dict(msgpack.unpackb(data[HEADER.size :], ext_hook=_unpack_array)) | {"version": version}
    except DAMAGE as error:
        raise _damaged(where, error) from None


def _damaged(where: str, error: Exception) -> StateError:
    return StateError(f"{where} is damaged ({str(error)[:200] or type(error).__name__}); move it away to learn afresh")


def content_of(engine: Engine) -> dict[str, Any]:
    """Return the content of an engine's saved state. Its arrays are live, so encode it before the next sample."""
    return {"plant": engine.name, "settings": engine.design.record, "engine": engines.saved(engine)}


def _premises(settings: Settings) -> dict[str, Any]:
    """Return what a learnt model set rests on. All other settings may change between runs."""
    model = settings.model
    return {
        "plant.states": settings.plant.states,
        "plant.inputs": settings.plant.inputs,
        "plant.angles": sorted(settings.plant.angles),
        "response models": [response.model_dump(exclude={"drift", "load"}) for response in settings.response],
        "forecast.inputs or rate": settings.response and settings.forecast.model_dump(include={"inputs", "rate"}),
        "model's basis": basis_of(settings).names if model.given else None,
        "noise bound": settings.noise.model_dump(),
        "side information": model.model_dump(include={"theta", "terms", "change", "side"}),
        "model.refinement": model.refinement,
        "model.window": model.window,
        "direct models": [direct.model_dump() for direct in sorted(settings.direct, key=lambda direct: direct.step)],
        "falsified.outliers": settings.falsified.outliers,
    }


def engine_from(content: dict[str, Any], where: str, design: Design | None = None, name: str | None = None) -> Engine:
    """Return the saved engine: under `design` and `name` if it fits them, and by default under its own settings."""
    try:
        if design is None or content["settings"] != design.record:
            settings = validated(Settings, content["settings"], "its settings")
            design = design or Design(settings)
            then, now = _premises(settings), _premises(design.settings)
            if settings.stream.period and design.settings.stream.period:  # without one, the step is not known
                then["stream.period"], now["stream.period"] = settings.stream.period, design.settings.stream.period
            differing = [key for key in then if then[key] != now[key]]
            if differing:
                raise StateError(
                    f"{where} was learnt under another {differing[0]}, so it proves nothing under this config; "
                    "restore the setting, or move the file away to learn afresh"
                )
        if name not in (None, content["plant"]):
            raise StateError(f"{where} belongs to the plant {str(content['plant'])[:100]!r}, not {name!r}")
        warm_up([design])
        engine = engine_of(design, str(content["plant"]), offline=False)
        with np.errstate(all="ignore"):
            saved = content["engine"]
            engines.restore(engine, version1.migrated(saved, design) if content["version"] == 1 else saved)
    except DAMAGE as error:
        raise _damaged(where, error) from None
    return engine


def read_state(path: Path, design: Design | None = None, name: str | None = None) -> Engine:
    """The plant may have run on, or started again, since; so the next sample makes no transition with the last."""
    try:
        if path.stat().st_size > limits.STATE_BYTES:
            raise StateError(f"{path} is over {limits.STATE_BYTES:,} bytes, too large for a state file")
        data = path.read_bytes()
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from None
    engine = engine_from(unseal(data, str(path)), str(path), design, name)
    engine.break_stream()
    return engine


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash at any moment, `path` holds either what it held or all of `data`."""
    draft = path.with_name(path.name + ".tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        if os.name == "posix":
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise StateError(f"cannot write {path}: {error.strerror}; what it held before is kept") from None


def lock(path: Path) -> FileLock:
    """Claim a state file or folder for this process. The system frees the claim when the process dies."""
    claim = FileLock(f"{path}.lock", timeout=0, thread_local=False)
    try:
        claim.acquire()
    except Timeout:
        raise StateError(f"{path} is in use by another process; stop that one, or choose another path") from None
    except OSError as error:
        raise StateError(f"cannot write beside {path}: {error.strerror}") from None
    return claim


def write_state(path: Path, engine: Engine) -> None:
    claim = lock(path)
    try:
        write_atomically(path, seal(pack(content_of(engine))))
    finally:
        claim.release()


def save_monitor(monitor: Monitor, path: str | os.PathLike[str]) -> None:
    """Write what a monitor has learnt, in the format of `[state]`. Raises StateError."""
    write_state(Path(path), monitor._engine)


def load_monitor(path: str | os.PathLike[str], config: Settings | None = None) -> Monitor:
    """Return a monitor that goes on from saved state, under `config` or else the settings saved with it.

    Raise StateError.
    """
    monitor = Monitor.__new__(Monitor)
    monitor._engine = read_state(Path(path), *((Design(config), config.plant.name) if config else (None, None)))
    return monitor
