"""The guard between two topics: a controller's wishes come on one, and commands leave on the inputs' own. Its rules:

- Each sample gets the newest wish and the newest scans, and its command leaves at once.
- A stale wish counts as the stop, and a stale scan makes the step blind.
- While no sample is answered on time, the stop leaves once a period. It also leaves last of all.
- For a body with a measured stop, a late sample only lengthens the stop, until it is stale. Its command stays in force
  for as long as the guard has proved safe.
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
from streamreach.formats.signals.scans import stamp_of
from streamreach.guard.commands import risk_text
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.guarding import allowed_of
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import Signal
from streamreach.runtime.command_clock import CommandClock
from streamreach.runtime.surroundings import Surroundings
from streamreach.sets.rounding import Floats
from streamreach.transports.base import Inbox, Report, Throttle, alongside

SCAN_BYTES = 16 * limits.SAMPLE_BYTES
SPARE = 0.1  # periods by which the stop leaves before a command's proof runs out
OTHER_CLOCK = 60.0  # Seconds. Stamps that are steadily further behind are of another clock, as no link is so slow.
TOUCHING = "a scan has points inside the footprint; if they are the robot's own parts, filter them out"


class Trouble(NamedTuple):
    subject: str  # Warnings about one subject are throttled together.
    text: str
    idle: bool = False  # Whether it only means that no controller is at work.


class Wish(NamedTuple):
    u: Floats
    received_at: float
    stamp: float | None  # on the states' clock


class Timing(NamedTuple):
    t: float
    measured: float  # when that was, by the relay's clock
    lead: int  # the periods from then within which its command must leave


UNREADABLE = Trouble("state", "a state is missing or unreadable")
LATE = Trouble("late", "the state is stale: it came late, or took too long to answer")


class Relay:
    """It stands in front of an inbox, and takes the messages on its own `topics`."""

    def __init__(self, config: Config, inbox: Inbox, shadow: bool, scanning: bool = True) -> None:
        source = next((source for source in config.source if source.ros2 or source.mqtt), None)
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
        fields = [config.stream.fields.get(name) for name in config.chosen]
        timeouts = [field.timeout for field in fields if isinstance(field, Signal) and field.timeout]
        self._clock, self._throttle = CommandClock(self._period, min(timeouts, default=math.inf)), Throttle()
        self._measured = bool(config.body and config.body.stop)
        self._timing = Timing(math.nan, 0.0, 0)  # of the newest sample, under a measured stop
        self._held_until = -math.inf
        self._wish: Wish | MessageError | None = None
        self._last: Floats | None = None  # in shadow mode, the input of the last sample
        self._troubles: list[Trouble] = []  # of the newest sample
        self._interrupted = False  # Whether it has sent the stop by itself since the newest sample.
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
            self._wish = Wish(self._commands.read(message), now, stamp_of(message))
        except MessageError as error:
            self._wish = error

    def _wished(self, t: float, now: float) -> Floats:
        wish, stale = self._wish, self._config.stale
        if isinstance(wish, Wish) and 0 <= now - wish.received_at <= stale:
            if wish.stamp is None or t - wish.stamp <= stale:
                return wish.u
            why = f"is stale by its stamp, which is {t - wish.stamp:.0f} s behind the odometry's"
            self._troubles.append(Trouble("wish", f"the wish on {self._config.guard.wish} {why}"))
            return self._stop
        unreadable = isinstance(wish, MessageError)
        why = f"cannot be used: {wish}" if unreadable else "is stale" if wish else "has not come"
        self._troubles.append(Trouble("wish", f"the wish on {self._config.guard.wish} {why}", idle=not unreadable))
        return self._stop

    def _obstacles(self, x: Floats, t: float, now: float, wish: Floats) -> Floats | None:
        if not self.surroundings:
            return None
        points = self.surroundings.points(x, t, now, wish, now - self._timing.measured if self._measured else 0.0)
        if isinstance(points, str):
            self._troubles.append(Trouble("scan", points))
            return None
        self._troubles += [Trouble("footprint", TOUCHING)] * self.surroundings.touching
        return points

    def _timing_of(self, t: float, now: float) -> Timing:
        """A sample's age counts from its stamp if the clocks agree. Otherwise only its lateness is known."""
        age, stale = self.commander.stamp() - t, self._config.stale
        late = self._clock.lateness(t, now)
        usual = age - late
        if stale < usual < OTHER_CLOCK:
            text = f"the state's stamps are {usual:.1f} s old when they arrive: the link is slow, or the clocks differ"
            self._troubles.append(Trouble("delay", text))
        age = max(age if 0 <= usual < OTHER_CLOCK else late, 0.0)
        return Timing(t, now - age, math.floor(age / self._period + 0.5) + 1 if age <= stale else 0)

    def completed(self, sample: Sample) -> Sample:
        """Return a sample of `joiner`, with its wish, its obstacles and the input before it."""
        now, last, self._last, self._troubles = self.commander.now(), self._last, None, []
        if sample.z is None or sample.t is None:
            return sample
        self._clock.arrive(sample.t, now)
        x, wish = sample.z[: self._n], sample.z[self._n :].copy()
        if not self._shadow:
            wish[self._chosen], applied = self._wished(sample.t, now), self._clock.applied(sample.t)
            if last is not None and applied is not None:
                last[self._chosen] = applied
            last = None if applied is None else last
        if self._measured:
            self._timing = self._timing_of(sample.t, now)
        obstacles = self._obstacles(x, sample.t, now, wish)
        sample = sample._replace(lead=self._timing.lead, interrupted=self._interrupted and not self._shadow)
        self._interrupted = False
        if np.isnan(wish).any():
            self._troubles.append(Trouble("input", "an input that is measured has no value"))
        else:
            self._last = wish.copy()
        z = np.r_[x, np.full(len(wish), math.nan)]
        return sample._replace(z=z, wish=None if self._last is None else wish, applied=last, obstacles=obstacles)

    def answer(self, forecast: Forecast) -> None:
        """Send the guard's command for a completed sample."""
        command = forecast.command
        if command is None:
            if self._measured and self.commander.now() < self._held_until:  # The last command is proved until then.
                return None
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
        (newest, measured, lead), now = self._timing, self.commander.now()
        guarded = self._measured and report.command is not None
        if t is None or not (
            t == newest and now < measured + lead * self._period if guarded else self._clock.is_on_time(t, now)
        ):
            return self._stop_for(next((each for each in self._troubles if each.subject == "delay"), LATE))
        if self._troubles:
            idle, text = all(each.idle for each in self._troubles), "; ".join(each.text for each in self._troubles)
            report = report._replace(level="warn" if idle else "error", text=text)
        self._leave(u, report, t, self._troubles[0].subject if self._troubles else "command")
        if guarded and report.command:
            self._held_until = measured + (report.command.get("hold", lead + 1) - SPARE) * self._period
            self._clock.due = self._held_until
        return None

    def _stop_for(self, trouble: Trouble) -> None:
        self._interrupted = True
        self._leave(self._stop, Report("error", f"it stops, as {trouble.text}"), subject=trouble.subject)

    def _leave(self, u: Floats, report: Report, t: float | None = None, subject: str = "") -> None:
        if self._ended:
            return
        left = not self._shadow and self.commander.command(u)
        self._clock.leave(u if left else None, self.commander.now(), t)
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
            left = self._clock.due - self.commander.now()
            if not 0 < left < 3 * self._period + self._config.stale * self._measured:  # or else the clock has gone back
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
