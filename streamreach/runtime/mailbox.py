"""What a subscriber has received, and how old it is. Filled on one thread, and emptied from any other."""

import asyncio
import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from streamreach import limits
from streamreach.errors import MessageError
from streamreach.formats.messages import payloads, topics
from streamreach.formats.messages.forecasts import decode_forecast
from streamreach.monitor.forecast import Forecast
from streamreach.transports.base import Throttle

QUEUE, QUEUE_BYTES = 1024, 1 << 28  # unread forecasts; beyond either the oldest are dropped
OFFLINE = 3.5  # seconds without a heartbeat
PLANTS = 100_000  # whose liveness is remembered
SKEW = 0.05  # seconds by which a runtime's clock may be seen to be ahead
MEMORY = 30  # seconds for which the quickest message is remembered, at least


class Letter(NamedTuple):
    payload: bytes
    wall: float  # when it came, by the clock that runtimes stamp with
    steady: float  # the same, by one that never jumps


class LastHeartbeat(NamedTuple):
    state: str
    when: float
    senders: tuple[tuple[object, float], ...] = ()  # the last two, with when each was heard


class Transits:
    """The least time that a message has lately seemed to take. Below zero, the runtime's clock is ahead of ours."""

    def __init__(self) -> None:
        self._since, self._least = 0.0, [math.inf, math.inf]

    def note(self, seconds: float) -> float:
        if time.monotonic() - self._since > MEMORY:
            self._since, self._least = time.monotonic(), [math.inf, self._least[0]]
        self._least[0] = min(self._least[0], seconds)
        return min(self._least)


class Mailbox:
    """Forecasts are decoded by whoever takes them."""

    def __init__(self) -> None:
        self._letters: deque[Letter] = deque()
        self._bytes = self.dropped = 0
        self._beats: dict[str, LastHeartbeat] = {}
        self._changed, self._throttle, self._transits = threading.Condition(), Throttle(), Transits()
        self._wakers: list[Callable[[], object]] = []
        self._ended: BaseException | None = None
        self.refusal: str | None = None  # why the last forecast was not fresh

    def deliver(self, topic: str | None, payload: bytes, retained: bool = False) -> None:
        plant = topics.plant_in(topic or "", "streamreach/+") or ""
        if topic and topic.endswith("/status"):
            with contextlib.suppress(MessageError):
                self._note_heartbeat(plant, payloads.decode(payload, limits.SAMPLE_BYTES), retained)
        elif not retained:
            beat = self._beats.get(plant)
            if beat is None or beat.state in ("waiting", "silent"):
                self._remember(plant, beat._replace(state="live") if beat else LastHeartbeat("live", time.monotonic()))
            with self._changed:
                self._letters.append(Letter(payload, time.time(), time.monotonic()))
                self._bytes += len(payload)
                while len(self._letters) > QUEUE or self._bytes > QUEUE_BYTES:
                    self._bytes, self.dropped = self._bytes - len(self._letters.popleft().payload), self.dropped + 1
                self._wake()

    def _remember(self, plant: str, beat: LastHeartbeat) -> None:
        if plant and (plant in self._beats or len(self._beats) < PLANTS):
            self._beats[plant] = beat

    def _note_heartbeat(self, plant: str, heartbeat: payloads.Document, retained: bool) -> None:
        """A heartbeat that was held up on the way is dated back by as much."""
        now, sent, sender = time.monotonic(), heartbeat.get("sent"), heartbeat.get("sender")
        delay = 0.0
        if type(sent) is float and not retained:
            transit = time.time() - sent
            delay = transit - self._transits.note(transit)
        others = [
            sender for sender in self._beats.get(plant, LastHeartbeat("", 0)).senders if now - sender[1] < OFFLINE
        ]
        if len(others) == 2 and others[0][0] == sender and isinstance(sender, str):
            text = f"two runtimes answer for {plant!r}: {sender[:100]} and {str(others[1][0])[:100]}; stop one"
            self._throttle.warn("senders", text)
        senders = (*[other for other in others if other[0] != sender][-1:], (sender, now)) if sender else ()
        self._remember(plant, LastHeartbeat(str(heartbeat.get("state")), now - delay, senders))

    def liveness(self, plant: str | None) -> str:
        beats = self._beats.copy()
        state, when, _ = beats.get(
            plant or max(beats, key=lambda name: beats[name].when, default=""), LastHeartbeat("", 0.0)
        )
        return state if time.monotonic() - when < OFFLINE and state in ("live", "waiting", "silent") else "offline"

    def flush(self) -> bool:
        return True

    def _wake(self) -> None:
        self._changed.notify_all()
        while self._wakers:
            with contextlib.suppress(RuntimeError):  # its loop has closed
                self._wakers.pop()()

    def end(self, why: BaseException) -> None:
        with self._changed:
            self._ended = self._ended or why
            self._wake()

    def wait(self, seconds: float | None) -> bool:
        with self._changed:
            return bool(self._changed.wait_for(lambda: self._letters or self._ended, seconds))

    async def arrival(self) -> None:
        loop, event = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            loop.call_soon_threadsafe(event.set)

        with self._changed:
            if self._letters or self._ended:
                return
            self._wakers.append(wake)
        try:
            await event.wait()
        finally:
            with self._changed, contextlib.suppress(ValueError):
                self._wakers.remove(wake)

    def _opened(self, letter: Letter) -> Forecast | None:
        """Return the forecast with its age as of now. That is infinite where it cannot be told."""
        try:
            forecast = decode_forecast(letter.payload)
        except MessageError as error:
            self._throttle.warn("malformed", f"a forecast was passed over: {error}")
            return None
        age, self.refusal = math.inf, "the forecast does not say when it was sent"
        if forecast.sent is not None:
            ahead = max(-self._transits.note(letter.wall - forecast.sent), 0.0)
            waited = max(time.monotonic() - letter.steady, time.time() - letter.wall)
            age = max(forecast.age or 0.0, 0.0) + (letter.wall - forecast.sent + ahead) + waited
            self.refusal = f"the last was {age:.3g} s old; if it cannot have been, the two clocks disagree"
            if ahead > SKEW:
                age, self.refusal = math.inf, f"the runtime's clock is at least {ahead:.3g} s ahead; synchronise them"
        forecast._stamp(age=age)
        return forecast

    def take(self, max_age: float | None) -> Forecast | None:
        """Return the oldest unread forecast; or with `max_age` the newest, if it is fresh, after which none is left."""
        while self._letters:
            with self._changed:
                count = min(len(self._letters), 1 if max_age is None else QUEUE)
                letters = [self._letters.popleft() for _ in range(count)]
                self._bytes -= sum(len(letter.payload) for letter in letters)
            forecast = next(filter(None, map(self._opened, reversed(letters))), None)
            if forecast and (max_age is None or (forecast.age or 0.0) <= max_age):
                self.refusal = None
                return forecast
            if max_age is not None:
                break
        if self._ended and not self._letters:
            raise self._ended
        return None
