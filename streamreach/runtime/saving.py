"""Keep each plant's state on disk. Files are written by another thread, so no forecast waits for the disk."""

import asyncio
import hashlib
import time
from pathlib import Path

from streamreach.errors import StateError
from streamreach.formats.messages import topics
from streamreach.formats.saved import state
from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.response_engine import engine_of
from streamreach.runtime.plants import Plant, Plants
from streamreach.transports.base import Throttle, happens, logger

INTERVAL = 0.4  # seconds between rounds
NAME_BYTES = 255  # of a file, on the usual file systems
WRITERS = 8  # files that wait for the disk at one time


class Saver:
    """`path` is the file of a lone plant, or the folder of a fleet. Raises StateError if another process has it."""

    def __init__(self, path: Path, plants: Plants) -> None:
        self._path, self._plants, self._throttle = path, plants, Throttle()
        self._claim = state.lock(path)
        self._stopping = asyncio.Event()
        self.fault: str | None = None
        self.hindrance: str | None = None
        self.round_seconds = 0.0
        if not plants.sole:
            try:
                path.mkdir(exist_ok=True)
            except OSError as error:
                self.close()
                raise StateError(f"cannot make the folder {path}: {error.strerror}") from None
        plants.recall = self._recall

    def _file(self, name: str) -> Path:
        stem = topics.token(name)
        if len(f"{stem}.state.tmp") > NAME_BYTES:
            stem = f"{stem[:180]}+{hashlib.sha256(name.encode()).hexdigest()[:32]}"
        return self._path if self._plants.sole else self._path / f"{stem}.state"

    def _recall(self, name: str, design: Design) -> Engine | None:
        try:
            if not self._file(name).exists():
                return None
        except OSError as error:
            raise StateError(f"cannot use {self._file(name)}: {error.strerror}") from None
        engine = state.read_state(self._file(name), design, name)
        if engine.status == "falsified":
            logger.warning("%s: the saved state is falsified; move %s away to learn afresh", name, self._file(name))
        elif self._plants.sole:
            logger.info("%s: resumed from %s after %d transitions", name, self._path, engine.counts["transitions"])
            radius = engine.noise_radius()
            if radius != engine_of(design, offline=False).noise_radius():
                listed = ", ".join(f"{value:.4g}" for value in radius)
                logger.warning("%s: its noise bounds were widened to %s; move it away to start afresh", name, listed)
        return engine

    async def _write(self, plants: list[Plant]) -> str | None:
        fault = None
        for plant in plants:
            plant.unsaved, body = False, state.pack(state.content_of(plant.engine))
            try:
                await asyncio.to_thread(
                    lambda name, body: state.write_atomically(self._file(name), state.seal(body)), plant.name, body
                )
            except StateError as error:
                plant.unsaved, fault = True, str(error)
                self._throttle.warn("state", f"{error}; forecasts go on, and saving is tried again")
        return fault

    async def run(self) -> None:
        """Save in rounds until `stop`, and then once more."""
        last = False
        while not last:
            last, began = self._stopping.is_set(), time.monotonic()
            due = [plant for plant in self._plants.values() if plant.unsaved]
            faults = await asyncio.gather(*(self._write(due[at::WRITERS]) for at in range(min(WRITERS, len(due)))))
            self.fault, self.round_seconds = next(filter(None, faults), None), time.monotonic() - began
            await happens(self._stopping, INTERVAL - self.round_seconds)

    def stop(self) -> None:
        self._stopping.set()

    def close(self) -> None:
        self._claim.release()
