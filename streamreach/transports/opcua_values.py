"""From the publish responses of one OPC UA subscription to timed values. There is no I/O in here.

A subscription sends nothing for a value that stays the same. Only a response, be it a keep-alive, shows that a value
has not changed, and only up to the last time that the server sampled it (OPC UA part 4, the Subscription model).
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from streamreach.formats.messages.payloads import BAD, BARE, Document

QUIET = 1.25  # periods without a change, after which a value is delivered again
QUEUE = 1000  # values of a variable that the server is asked to keep between two responses
OVERFLOW = 0x480  # the bits of a status code that say that values were dropped before this one
LAST_NUMBER = 2**32 - 1  # of a message; the next is 1
INSTANT = 1e-6  # seconds
STRUCTURE = "is a structure, which is not read; have the server offer its members as variables, and name their nodes"
Timed = tuple[float, str, Document]


@dataclass
class Item:
    """A variable, with what the server granted for it. Times are in seconds, on the clock of the source stamps."""

    name: str
    sampling: float
    queue: int
    document: Document | None = None  # its last reading
    stamp: float | None = None  # which that came with
    changed: float = -math.inf
    told: float = -math.inf  # the time of the last delivery
    delay: float = 0.0  # by which its changes have come later than those of the others

    @property
    def is_good(self) -> bool:
        return self.document is not None and BAD not in self.document


def _seconds(stamp: datetime | None) -> float | None:
    """OPC UA has the year 1601 for no time."""
    return stamp.replace(tzinfo=UTC).timestamp() if stamp and stamp.year > 1601 else None


def _stamp(reading: Any) -> float | None:
    return _seconds(reading.SourceTimestamp) or _seconds(reading.ServerTimestamp)


def _is_good(reading: Any) -> bool:
    return reading.StatusCode is None or bool(reading.StatusCode.is_good())


def _is_structure(reading: Any) -> bool:
    value = reading.Value.Value if reading.Value else None
    return isinstance(value[0] if isinstance(value, list) and value else value, ua.ExtensionObject)


class Values:
    """An item's place in the list is its client handle."""

    def __init__(self, items: list[Item], publishing: float, period: float, warn: Callable[[str, str], None]) -> None:
        self._items, self._publishing, self._period, self._warn = items, publishing, period, warn
        self._number: int | None = None  # of the next message
        self._published: float | None = None  # the last response, by the server's clock
        self._offset = (
            0.0  # from that clock to the source stamps; too low if anything, as a stamp precedes its response
        )
        self._out: list[Timed] = []
        for item in items:
            interval = self._interval(item)
            if interval > period:
                warn(
                    "interval",
                    f"the server gives {item.name} only every {interval:g} s, so what happens in between is not seen; "
                    "raise stream.period to that",
                )

    def _interval(self, item: Item) -> float:
        """Return how long a change can go unreported.

        A queue that is too short keeps only the end of a publishing cycle.
        """
        too_short = item.queue < QUEUE and item.queue * item.sampling < self._publishing
        return self._publishing if too_short else item.sampling

    def take(self, response: Any) -> list[Timed]:
        """Return a response's values in the order of time.

        Raise ConnectionError if the subscription has ended, or a message was missed.
        """
        message, readings = response.NotificationMessage, defaultdict[int, list[Any]](list)
        for notification in message.NotificationData or ():
            if isinstance(notification, ua.StatusChangeNotification):
                raise ConnectionError(f"the subscription has ended ({notification.Status.name})")
            for monitoreditem in notification.MonitoredItems or ():
                readings[monitoreditem.ClientHandle].append(monitoreditem.Value)
        self._count(message.SequenceNumber, bool(message.NotificationData))
        published = _seconds(message.PublishTime) or time.time()
        covered, self._published = published - (self._published or published), published
        stamps = [
            new_stamp for at, item in enumerate(self._items) for new_stamp in self._new_stamps(item, readings[at])
        ]
        if stamps:
            self._offset = max(stamps) - published
        now, self._out = published + self._offset, []
        for at, item in enumerate(self._items):
            self._read(item, readings[at], now, covered)
            if not response.MoreNotifications:
                self._hold(item, now - self._interval(item) - item.delay, covered)
        return sorted(self._out, key=lambda entry: entry[0])

    def ended(self) -> list[Timed]:
        """Every value may change unseen from its last evidence on."""
        return [(item.told + INSTANT, item.name, {BAD: True}) for item in self._items if item.told > -math.inf]

    def _count(self, number: int, has_data: bool) -> None:
        """A keep-alive has the number of the next message. One that repeats the last number hides no loss either."""
        if self._number is not None and number != self._number and (has_data or number != self._number - 1):
            raise ConnectionError(f"the subscription lost a message: number {number} came in place of {self._number}")
        if has_data:
            self._number = number % LAST_NUMBER + 1
        elif self._number is None:
            self._number = number or 1

    def _new_stamps(self, item: Item, readings: list[Any]) -> list[float]:
        """Return the stamps that say what time it is. A first value may be hours old."""
        stamps = [_stamp(reading) for reading in readings if _is_good(reading)]
        old = item.stamp if item.is_good or not stamps else stamps[0]
        return [stamp for stamp in stamps if stamp and stamp != old]

    def _tell(self, item: Item, t: float, document: Document) -> None:
        self._out.append((t, item.name, document))
        item.told = t

    def _gap(self, item: Item, kind: str, why: str) -> None:
        self._warn(kind, f"{item.name} has a gap, as {why}")
        if item.told > -math.inf:
            self._tell(item, item.told + INSTANT, {BAD: True})

    def _read(self, item: Item, readings: list[Any], now: float, covered: float) -> None:
        # A queue of one never has the overflow bit, and some servers never set it.
        full = len(readings) >= item.queue
        may_lose_steps = self._publishing > self._period and (item.queue > 1 or item.sampling < self._publishing)
        for at, reading in enumerate(readings):
            flagged = reading.StatusCode is not None and reading.StatusCode.value & OVERFLOW == OVERFLOW
            lost = flagged or (at == 0 and full and may_lose_steps)
            if lost:
                self._gap(item, "overflow", f"the server's queue of {item.queue} values overflowed")
            stamp = _stamp(reading)
            if not _is_good(reading) or _is_structure(reading):
                if _is_good(reading):
                    self._warn(f"structure {item.name}", f"{item.name} {STRUCTURE}")
                else:
                    self._warn("status", f"{item.name} has a gap, as its status is {reading.StatusCode.name}")
                document: Document = {BAD: True}
                item.changed = item.told + INSTANT if item.told > -math.inf else now
                self._tell(item, item.changed, document)
            else:
                document = {BARE: reading.Value.Value if reading.Value else None}
                if stamp and item.is_good and stamp != item.stamp and not (lost or full):
                    self._hold(item, stamp - self._interval(item), covered)
                self._change(item, document, stamp, now, at == len(readings) - 1)
            item.document, item.stamp = document, stamp

    def _change(self, item: Item, document: Document, stamp: float | None, now: float, last: bool) -> None:
        """A value whose time is unknown is left to `_hold`, which delivers it once it has stayed."""
        if not item.is_good or stamp is None:
            sampled = now - self._interval(item)
            item.changed = stamp if stamp and sampled < stamp <= now else sampled
            if last:  # else it may be of any age, and a newer one follows
                self._tell(item, item.changed, document)
        elif stamp == item.stamp:
            if document != item.document:
                self._gap(item, "stamp", "it changes while its source timestamp stands still")
                item.changed = now
        elif item.changed < stamp < item.told:
            item.delay = min(item.delay + item.told - stamp, 10 * max(self._period, self._publishing))
            self._gap(item, "late", f"a change came {item.told - stamp:.3g} s later than its timestamp allows")
            item.changed = stamp
        else:
            item.changed = stamp
            self._tell(item, stamp, document)

    def _hold(self, item: Item, until: float, covered: float) -> None:
        """Deliver a value again that is known to have stayed. A response may cover many steps."""
        spacing = max(self._period, self._interval(item))
        reach = max(covered, 0) + self._publishing + item.delay + 3 * spacing  # any further, and the clock has jumped
        if item.document is None:
            return
        if abs(until - max(item.told, item.changed)) > reach:
            item.changed = item.told = until - spacing * QUIET - INSTANT
        if until - item.changed > QUIET * spacing and until > item.told:
            start = max(item.told, item.changed)
            count = min(math.ceil((until - start) / spacing), 1000)
            for step in range(1, count + 1):
                self._tell(item, start + (until - start) * step / count, item.document)
