"""Write a plant's live samples to a file that `calibrate` and `replay` read."""

import asyncio
import time
from contextlib import nullcontext
from typing import IO

import numpy as np

from streamreach.errors import ConfigError, MessageError
from streamreach.formats.configs.loading import Config
from streamreach.formats.messages import payloads, topics
from streamreach.formats.messages.payloads import Document
from streamreach.formats.signals.fields import Fields, document_of
from streamreach.formats.signals.joining import joiner_of
from streamreach.monitor.sample import Sample
from streamreach.runtime.intake import NOT_NEW, is_held, opened, sources_of
from streamreach.runtime.relay import Relay
from streamreach.transports.base import Throttle, alongside, happens, logger

MUCH = 0.1  # the share of losses from which they are reported


class Recorder:
    def __init__(self, config: Config, limit: int | None, relayed: bool = False) -> None:
        """If `relayed`, it also passes each wish on as the command."""
        self._config, self._name, self._states, self._limit = config, config.plant.name, len(config.plant.states), limit
        self._fields, self._joiner, self._throttle = Fields(config), joiner_of(config), Throttle()
        if relayed and not config.guard.wish:
            raise ConfigError("--relay needs guard.wish, the topic of the controller; `init --guard` drafts it")
        self._relay = relay = Relay(config, self, shadow=False, scanning=False) if relayed else None
        self._joiner = relay.joiner if relay else self._joiner
        self._sources, self._lines = (
            sources_of(config, [config], relay or self, relay.topics if relay else []),
            list[bytes](),
        )
        self._waiting: Sample | None = None  # for the next sample to tell its input
        self.count, self.done = 0, asyncio.Event()
        self._messages = self._passed_over = 0
        self._fault = self._trouble = ""  # why the last message was passed over, and why steps were lost

    def deliver(self, topic: str | None, payload: bytes | Document, retained: bool = False) -> None:
        self._messages += 1
        document: Document = {}
        try:
            document = opened(payload, self._fields.names(topic))
            if topics.addressee(topic, [topics.STANDARD], document.get("plant", self._name)) == self._name:
                sample = self._fields.sample(document, None, topic)
                if not retained or is_held(self._config, sample.z):
                    self._keep(self._joiner.add(sample, time.time()) if self._joiner else [sample])
                else:
                    self._passed_over, self._fault = self._passed_over + 1, NOT_NEW
        except MessageError as error:
            self._passed_over, self._fault = self._passed_over + 1, str(error)
            self._throttle.warn("malformed", f"a message was passed over: {error}")
            if self._joiner and not retained and (part := self._fields.spoilt(document, topic, error)):
                self._keep(self._joiner.add(part, time.time()))
        if self._joiner and self._joiner.trouble:
            self._throttle.warn("unmatched", self._joiner.trouble)
            self._trouble, self._joiner.trouble = self._joiner.trouble, None

    @property
    def losses(self) -> list[str]:
        """Return what was lost and why, where that is much."""
        found = [f"{source.address}: {source.fault}" for source in self._sources if source.fault]
        found += [f"{source.address}: connections lost: {source.losses}" for source in self._sources if source.losses]
        if self._passed_over > MUCH * self._messages:
            found.append(f"{self._passed_over} of {self._messages} messages were passed over; the last: {self._fault}")
        unmatched = self._joiner.unmatched if self._joiner else 0
        if unmatched > max(MUCH * self.count, 3):  # a few are lost at either end
            found.append(
                f"{unmatched} steps or values were lost: {self._trouble or 'a signal was absent, bad or late'}"
            )
        elif self._messages > self._passed_over and not self.count:
            cause = self._trouble or "a state may be absent, or a stamp stand still"
            found.append(f"{self._messages} messages came, but made no sample: {cause}")
        return found

    def flush(self) -> bool:
        return True

    def _relayed(self, relay: Relay, sample: Sample) -> Sample:
        """Answer a sample, and return the one before it, with the input that was in force since."""
        completed = relay.completed(sample)
        relay.pass_on(completed)
        before, self._waiting = self._waiting or Sample(None), sample
        if before.z is None or completed.applied is None or sample.k != (before.k or 0) + 1:
            return before
        return before._replace(z=np.r_[before.z[: self._states], completed.applied])

    def _keep(self, samples: list[Sample]) -> None:
        for arrived in samples:
            sample = self._relayed(self._relay, arrived) if self._relay else arrived
            if self.count != self._limit and sample.z is not None:
                self._lines.append(payloads.encode(document_of(sample, self._states), "json") + b"\n")
                self.count += 1
        if self.count == self._limit:
            self.done.set()

    async def _report_ready(self) -> None:
        for source in self._sources:
            await source.up.wait()
        logger.info("%s: recording from %s", self._name, ", ".join(source.address for source in self._sources))

    async def run(self, file: IO[bytes], seconds: float | None) -> None:
        """Record until `done` is set, the limit is reached or the time is up."""
        if seconds:
            asyncio.get_running_loop().call_later(seconds, self.done.set)
        async with (
            self._relay.running() if self._relay else nullcontext(),
            alongside(self._report_ready(), *(source.run() for source in self._sources)),
        ):
            finished = False
            while not finished:
                finished = await happens(self.done, 0.2)
                if finished and self._joiner:
                    self._keep(self._joiner.flush())
                file.writelines(self._lines)
                file.flush()
                self._lines.clear()
