"""From messages to forecasts, in fair turns.

Each plant has a bounded queue. In its turn a plant learns from what is queued, for at most SLICE seconds, and then
answers the newest sample only. So overload skips forecasts and goes on learning, and a flood costs others one slice.
A backlog that can all be answered within one slice is a hiccup and no overload, so none of it is skipped.
"""

import asyncio
import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable
from math import inf
from typing import Any

from streamreach import limits
from streamreach.errors import MessageError
from streamreach.formats.messages import payloads, topics
from streamreach.formats.messages.forecasts import VERSION, Encoder
from streamreach.formats.messages.payloads import Document
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.sample import Sample
from streamreach.monitor.sequence import Arrival
from streamreach.runtime.cadence import HOLD
from streamreach.runtime.intake import NOT_NEW, is_held, opened
from streamreach.runtime.plants import Plant, Plants, Refused
from streamreach.transports.base import Outlet, Throttle, logger

SLICE = 0.002  # seconds
PATIENCE = 0.02  # seconds after which a plant answers though its queue is not empty
LULL = 2  # rounds of the event loop without a message, after which a source is taken to be drained
BACKLOG = 128  # messages after which plants get their turns even without a lull
CONGESTED = 8  # messages waiting in a sink, beyond which only the newest sample is answered
ALARMS = ("falsified", "clash", "state_left", "input_left", "no_input", "gap", "stop_broken")
SEQUELS = {
    "halt": "forecasts have stopped; raise the bound, or choose a policy under [falsified]",
    "relearn": "learning starts afresh",
    "widen": "if the plant has changed for good, relearn or a window gives narrower sets",
    "tolerate": "it is taken for an outlier",
}


class Dispatcher:
    def __init__(self, plants: Plants, filters: list[str] | None = None) -> None:
        self.plants, self._filters = plants, [*(filters or []), topics.STANDARD]
        self.outlets: list[tuple[Outlet, str, bool]] = []  # each with its format, and whether it takes the sets
        self.observers: list[Callable[[Forecast], None]] = []
        self.counts: Counter[str] = Counter()  # of messages that no plant can be blamed for
        self.retired: Counter[str] = Counter()  # the counts of plants that another worker serves now
        self.name = f"{socket.gethostname()}-{secrets.token_hex(3)}"
        self.failing = False  # whether the last turn ended in a fault of ours
        self.busy_seconds = 0.0
        self._ready: dict[str, Plant] = {}
        self._named = [kind for kind in plants.kinds if kind.fields.topics]
        self._throttle = Throttle()
        self._arrivals, self._scheduled = 0, False

    def deliver(self, topic: str | None, payload: bytes | Document, retained: bool = False) -> None:
        plant = self.take(topic, payload, retained=retained)
        if plant:
            self._set_timer(plant)
        self._arrivals += 1
        self._schedule()

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._after_lull, self._arrivals, LULL)

    def take(
        self,
        topic: str | None,
        payload: bytes | Document,
        plant: Plant | None = None,
        arrived: float | None = None,
        retained: bool = False,
    ) -> Plant | None:
        """Queue the sample in a message, or count the message and pass over it. By default it has just arrived."""
        document: Document = {}
        try:
            document = opened(payload, any(kind.fields.names(topic) for kind in self._named))
            if plant is None:
                stated = document.get("plant", self.plants.name if self.plants.sole else None)
                name: Any = topics.addressee(topic, self._filters, stated)
                plant = self.plants.get(name) if isinstance(name, str) else None
            kind = plant.kind if plant else self.plants.kind_for(name)
            sample = kind.fields.sample(document, None, topic)
            if retained and not is_held(kind.design.settings, sample.z):
                raise MessageError(NOT_NEW)
            plant = plant or self.plants.add(name, kind)
        except MessageError as error:
            oversized = isinstance(payload, bytes) and len(payload) > limits.SAMPLE_BYTES
            fault = (
                "retained"
                if retained
                else "oversized"
                if oversized
                else "refused"
                if isinstance(error, Refused)
                else "malformed"
            )
            self._pass_over(plant, fault, str(error))
            if retained or isinstance(error, Refused):
                return None
            return self._spoil(plant, topic, document, error, arrived or time.time())
        if sample.wish is not None and not kind.design.settings.guard.commands:
            self._throttle.warn("wish", f"{plant.name}: a wish gets no command until commands = true under [guard]")
        now = arrived or time.time()
        sample = sample._replace(born=now if arrived and not plant.stamped else plant.born_of(sample, now))
        self._queue(plant, plant.joiner.add(sample, now) if plant.joiner else [sample])
        return plant

    def _spoil(
        self, plant: Plant | None, topic: str | None, document: Document, error: MessageError, now: float
    ) -> Plant | None:
        """End the values of the signals that a refused message was to bring. Returns their plant, if there are any."""
        if plant is None:
            try:
                stated = document.get("plant", self.plants.name if self.plants.sole else None)
                name = topics.addressee(topic, self._filters, stated)
            except MessageError:
                return None
            plant = self.plants.get(name) if isinstance(name, str) else None
        if not (plant and plant.joiner and (part := plant.kind.fields.spoilt(document, topic, error))):
            return None
        self._queue(plant, plant.joiner.add(part, now))
        return plant

    def _queue(self, plant: Plant, samples: list[Sample]) -> None:
        if plant.joiner and plant.joiner.trouble:
            self._throttle.warn("unmatched", f"{plant.name}: {plant.joiner.trouble}")
            plant.joiner.trouble = None
        for sample in samples:
            plant.received_at = time.monotonic()
            if len(plant.queue) == plant.queue.maxlen:
                self._pass_over(plant, "dropped", "samples come faster than they can be learnt from")
            plant.queue.append(plant.relay.completed(sample) if plant.relay else sample)
        if plant.queue and not plant.cadence.doubtful:
            self._ready[plant.name] = plant

    def _set_timer(self, plant: Plant) -> None:
        """Set a timer for a sample that waits: for its other signals, or to see whether it heads a backlog."""
        if plant.timer:
            plant.timer.cancel()
        wait = HOLD if plant.cadence.doubtful else plant.joiner.due - time.time() if plant.joiner else inf
        plant.timer = asyncio.get_running_loop().call_later(wait, self._expire, plant) if wait < inf else None

    def _expire(self, plant: Plant) -> None:
        if plant.cadence.doubtful:
            born = plant.cadence.confirm()
            if plant.queue:
                plant.queue[-1] = plant.queue[-1]._replace(born=born)
        self._queue(plant, plant.joiner.expire(time.time()) if plant.joiner else [])
        self._set_timer(plant)
        self._schedule()

    def _pass_over(self, plant: Plant | None, kind: str, why: str) -> None:
        self.counts[kind] += 1
        self._throttle.warn(kind, f"{plant.name + ': ' if plant else ''}a message was passed over: {why}")

    def _after_lull(self, seen: int, rounds: int) -> None:
        """For a source that gives one message a round, wait for a lull, or a backlog would be answered one by one."""
        rounds = rounds - 1 if seen == self._arrivals else LULL
        if self._ready and (not rounds or self._arrivals >= BACKLOG):
            self.flush()
            rounds = 1
        self._scheduled = bool(self._ready)
        if self._scheduled:
            asyncio.get_running_loop().call_soon(self._after_lull, self._arrivals, rounds)

    def flush(self) -> bool:
        """Give each waiting plant a turn. A lone plant that is still behind asks its source to hold back."""
        ready, self._ready, self._arrivals, began = self._ready, {}, 0, time.monotonic()
        cost = sum(len(plant.queue) * plant.answer_seconds for plant in ready.values())
        each = cost < SLICE and all(outlet.waiting <= CONGESTED for outlet, _, _ in self.outlets)
        for plant in ready.values():
            self.turn(plant, SLICE, each)
            if plant.queue:
                self._ready[plant.name] = plant
        self.busy_seconds += time.monotonic() - began
        return not (self._ready and self.plants.sole)

    def turn(self, plant: Plant, seconds: float, each: bool = False) -> None:
        now, queue = time.monotonic(), plant.queue
        end = now + seconds
        try:
            while queue and now < end:
                arrival = plant.engine.observe(sample := queue.popleft())
                if arrival is not Arrival.DUPLICATE:
                    plant.born = sample.born or 0.0
                    plant.owed, plant.unsaved = arrival is not Arrival.LATE, True
                    if plant.owed and queue and (each or plant.engine.follows(queue[0]) is Arrival.LATE):
                        self._answer(plant)  # before a late sample, this is the newest, though not the last
                now = time.monotonic()
            if plant.owed and (not queue or now - plant.answered > PATIENCE):
                self._answer(plant)
            self.failing = False
        except Exception:  # a fault of ours in one plant must not stop the rest
            self.failing = self.plants.sole
            self.counts["failed"] += 1
            plant.engine.break_stream()
            plant.owed = False
            if self.counts["failed"].bit_count() == 1:
                logger.exception("%s: a sample could not be handled; please report this", plant.name)

    def _answer(self, plant: Plant) -> None:
        began = time.monotonic()
        forecast, encoded = plant.engine.forecast(), dict[tuple[str, bool], bytes]()
        sent = time.time()
        forecast._stamp(sent=sent, age=max(sent - plant.born, 0.0), sender=self.name)
        if plant.relay:
            plant.relay.answer(forecast)
        for outlet, format, sets in self.outlets:
            form = (format, sets)
            if form not in encoded:
                encoder = plant.encoders.get(form) or plant.encoders.setdefault(form, Encoder(*form))
                encoded[form] = encoder(forecast)
            outlet.send(plant.topic, encoded[form])
        plant.owed, plant.answered = False, time.monotonic()
        # The estimate rises slowly, as one long answer more often means that the process was paused.
        plant.answer_seconds = min(plant.answered - began, 1.25 * plant.answer_seconds + 1e-6)
        plant.engine.counts["forecasts"] += 1
        for observer in self.observers:
            observer(forecast)
        for event in forecast.events:
            if event["kind"] in ALARMS:
                self._throttle.warn(event["kind"], f"{plant.name}: {describe(event)}", plant=plant.name, k=event["k"])

    def status(self, plant: Plant | None, state: str) -> payloads.Document:
        """Return the heartbeat of a plant, or of a fleet as a whole."""
        document = {
            "v": VERSION,
            "plant": plant.name if plant else self.plants.name,
            "state": state,
            "sent": time.time(),
            "sender": self.name,
        }
        if plant is None:
            return document | {"plants": len(self.plants), "counts": dict(self.counts)}
        counts = plant.engine.counts + (self.counts if self.plants.sole else Counter())
        head = plant.engine.head
        document |= {"relay": plant.relay.report.text} if plant.relay else {}
        return document | {"status": plant.engine.status, "k": head and head.k, "counts": dict(counts)}

    def announce(self, plant: Plant | None, state: str) -> None:
        document = self.status(plant, state)
        for outlet, format, _ in self.outlets:
            retain = document["plant"] == self.plants.name  # only what the last will can take back
            outlet.send(topics.topic(document["plant"], "status"), payloads.encode(document, format), retain)


def describe(event: dict[str, Any]) -> str:
    """Return an event in words."""
    kind = str(event.get("kind"))
    text = event.get("text") or {
        "state_left": f"{event.get('state')} left an earlier forecast",
        "input_left": "the input left its set, so forecasts that assumed the set do not hold",
        "gap": "samples are missing",
        "late": "a sample came late",
        "duplicate": "a sample came twice",
        "restart": "the step counter started again",
    }.get(kind, kind)
    action = str(event.get("action"))
    return f"k = {event.get('k')}: {text}" + (f" ({action}: {SEQUELS[action]})" if action in SEQUELS else "")
