"""The guard between two topics: a controller's wishes come on one, and commands leave on the inputs' own. Its rules:

- Each sample gets the newest wish and the newest scans, and its command leaves at once.
- A stale wish counts as the stop, and a stale scan makes the step blind.
- While no sample is answered on time, the stop leaves once a period. It also leaves last of all.
- In shadow mode nothing leaves. The inputs are then resampled as ever, and each is taken for the wish.
"""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

import numpy as np

from streamreach import limits, transports
from streamreach.errors import ConfigError, MessageError
from streamreach.formats.configs.loading import Config
from streamreach.formats.messages import payloads
from streamreach.formats.messages.payloads import BARE, Document
from streamreach.formats.signals.commands import Commands
from streamreach.formats.signals.resampling import Resampler
from streamreach.guard.commands import risk_text
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.guarding import allowed_of
from streamreach.monitor.sample import Sample
from streamreach.runtime.beat import Beat
from streamreach.runtime.surroundings import Surroundings
from streamreach.sets.rounding import Floats
from streamreach.transports.base import Inbox, Report, Throttle, alongside

SCAN_BYTES = 16 * limits.SAMPLE_BYTES
TOUCHING = "a scan has points inside the footprint; if they are the robot's own parts, filter them out"


class Trouble(NamedTuple):
    subject: str  # Warnings about one subject are throttled together.
    text: str
    idle: bool = False  # Whether it only means that no controller is at work.


UNREADABLE = Trouble("state", "a state is missing or unreadable")


class Relay:
    """It stands in front of an inbox, and takes the messages on its own `topics`."""

    def __init__(self, config: Config, inbox: Inbox, shadow: bool, scanning: bool = True) -> None:
        source = next((own for own in config.source if own.ros2 or own.mqtt), None)
        if source is None:
            raise ConfigError("guard.wish needs a [[source]] with ros2 or mqtt, where the commands also leave")
        self._config, self._inbox, self._shadow, self._n = config, inbox, shadow, len(config.plant.states)
        self._commands, self._period = Commands(config), config.stream.period or 0
        self._chosen = [config.plant.inputs.index(name) for name in config.chosen]
        self._allowed, fallback = allowed_of(config)
        self._stop = self._allowed.rest if fallback is None else fallback
        self.commander = transports.commander(source, config, self._commands, None if shadow else self._stop)
        scans = config.body.scans if config.body and scanning else []
        self.surroundings = Surroundings(config, self.commander.frames) if scans else None
        self.topics = scans + [str(config.guard.wish)] * (not shadow)
        self.joiner = Resampler(config, [] if shadow else config.chosen)
        self._beat, self._throttle = Beat(self._period), Throttle()
        self._wish: tuple[Floats, float] | MessageError | None = None  # with the time at which it was heard
        self._last: Floats | None = None  # in shadow mode, the input of the last sample
        self._troubles: list[Trouble] = []  # of the newest sample
        self._ended = False
        self.report = Report("error", "starting")

    def deliver(self, topic: str | None, payload: bytes | Document, retained: bool = False) -> None:
        if topic is None or topic not in self.topics:
            if self.surroundings and isinstance(payload, dict):
                self.surroundings.frame = getattr(payload.get(BARE), "child_frame_id", "") or self.surroundings.frame
            self._inbox.deliver(topic, payload, retained)
        elif not retained:
            try:
                document = payload if isinstance(payload, dict) else payloads.decode_value(payload, SCAN_BYTES)
            except MessageError:
                document = {}
            self._take(topic, document.get(BARE, document), self.commander.now())

    def flush(self) -> bool:
        return self._inbox.flush()

    def _take(self, topic: str, message: Any, now: float) -> None:
        if self.surroundings and topic in self.surroundings.scans:
            self.surroundings.take(topic, message, now)
            return
        try:
            self._wish = self._commands.read(message), now
        except MessageError as error:
            self._wish = error

    def _wished(self, now: float) -> Floats:
        wish = self._wish
        if isinstance(wish, tuple) and 0 <= now - wish[1] <= self._config.stale:
            return wish[0]
        unreadable = isinstance(wish, MessageError)
        why = f"cannot be used: {wish}" if unreadable else "is stale" if wish else "has not come"
        self._troubles.append(Trouble("wish", f"the wish on {self._config.guard.wish} {why}", idle=not unreadable))
        return self._stop

    def _obstacles(self, x: Floats, t: float, now: float) -> Floats | None:
        if not self.surroundings:
            return None
        if isinstance(points := self.surroundings.points(x, t, now), str):
            self._troubles.append(Trouble("scan", points))
            return None
        self._troubles += [Trouble("footprint", TOUCHING)] * self.surroundings.touches(points)
        return points

    def completed(self, sample: Sample) -> Sample:
        """A sample of `joiner`, with its wish, its obstacles and the input before it."""
        now, last, self._last, self._troubles = self.commander.now(), self._last, None, []
        if sample.z is None or sample.t is None:
            return sample
        self._beat.arrive(sample.t, now)
        x, wish = sample.z[: self._n], sample.z[self._n :].copy()
        obstacles = self._obstacles(x, sample.t, now)
        if not self._shadow:
            wish[self._chosen], applied = self._wished(now), self._beat.applied(sample.t)
            if last is not None and applied is not None:
                last[self._chosen] = applied
            last = None if applied is None else last
        if np.isnan(wish).any():
            self._troubles.append(Trouble("input", "an input that is measured has no value"))
        else:
            self._last = wish.copy()
        z = np.r_[x, np.full(len(wish), math.nan)]
        return sample._replace(z=z, wish=None if self._last is None else wish, applied=last, obstacles=obstacles)

    def answer(self, forecast: Forecast) -> None:
        """Send the guard's command for a completed sample."""
        if (command := forecast.command) is None:
            return self._stop_for(self._troubles[-1] if self._troubles else UNREADABLE)
        verb = "it would change" if self._shadow else "it changes"
        doing = f"{verb} the wish{risk_text(command)}" if command["changed"] else "the wish passes"
        told = Report("ok" if command["certified"] else "warn", "; ".join(filter(None, [doing, command.get("reason")])))
        return self._send(np.array(command["u"])[self._chosen], forecast.t, told._replace(command=command))

    def pass_on(self, sample: Sample) -> None:
        """Send the wish of a completed sample unguarded, but within the limits."""
        if sample.wish is None:
            return self._stop_for(Trouble("signal", "a signal is missing or unreadable"))
        u = self._allowed.near(sample.wish[self._chosen], None)
        return self._send(u, sample.t, Report("warn", "recording: the wish passes unguarded"))

    def _send(self, u: Floats, t: float | None, report: Report) -> None:
        if t is None or not self._beat.is_on_time(t, self.commander.now()):
            return self._stop_for(Trouble("late", "the state is stale: it came late, or took too long to answer"))
        if self._troubles:
            idle, text = all(each.idle for each in self._troubles), "; ".join(each.text for each in self._troubles)
            report = report._replace(level="warn" if idle else "error", text=text)
        return self._leave(u, report, t, self._troubles[0].subject if self._troubles else "command")

    def _stop_for(self, trouble: Trouble) -> None:
        self._leave(self._stop, Report("error", f"it stops, as {trouble.text}"), subject=trouble.subject)

    def _leave(self, u: Floats, report: Report, t: float | None = None, subject: str = "") -> None:
        if self._ended:
            return
        left = not self._shadow and self.commander.command(u)
        self._beat.leave(u if left else None, self.commander.now(), t)
        report = report._replace(text="shadow: " * self._shadow + report.text)
        self.commander.tell(report, self.surroundings.frame if self.surroundings else "")
        notable = report.level == "error" or (self._shadow and report.command and report.command["changed"])
        if notable and report.text != self.report.text and self.report.text != "starting":
            self._throttle.warn(subject, f"{self._config.plant.name}: {report.text}")
        self.report = report

    async def _watch(self) -> None:
        stream, states = self._config.stream, self._config.plant.states
        topics = ", ".join(dict.fromkeys(filter(None, map(stream.topic_of, states))))
        stale = f"the state on {topics} is stale" if topics else "the state is stale"
        while True:
            left = self._beat.due - self.commander.now()
            if not 0 < left < 3 * self._period:  # or else the clock has gone back
                self._stop_for(Trouble("stale", stale))
            await asyncio.sleep(min(max(left, 1e-3), self._period / 4))  # simulated time may run faster

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with alongside(self.commander.run()):
            try:
                async with alongside(self._watch()):
                    yield
            finally:
                self._leave(self._stop, Report("warn", "it stops, as streamreach has shut down"))
                self._ended = True
                await self.commander.drain()
