"""Which samples follow one another. The rules, for a sample and the one before it:

- Another episode starts afresh.
- The same step with the same values is a duplicate, and is ignored.
- `k` one higher (modulo `wrap`) is the next step. With a `period`, `t` must also be that much later, within tolerance.
- Without `k`, the time since the last sample counts the steps; without a time or a period, each is the next.
- A larger step, or one at the wrong time, is a gap. `k` back at zero is a restart. Any other step backwards is late.
- Only the next step makes a transition, and not from a late sample, which may belong to an earlier run.
"""

from enum import StrEnum

from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import Stream

LAST = (1 << 63) - 1  # of the steps that are counted here


class Arrival(StrEnum):
    NEXT = "next"
    FIRST = "first"  # of the stream or of an episode
    RESUMED = "resumed"  # the step after a late sample
    GAP = "gap"
    DUPLICATE = "duplicate"
    LATE = "late"
    RESTART = "restart"


NEXT, LATE = Arrival.NEXT, Arrival.LATE  # for the path of every sample, as an enum's members are slow to look up


def steps_between(stream: Stream, last: Sample, sample: Sample) -> int | None:
    """Return how many steps later than the last a sample is, or None if that is not known. Both have their k.

    A table without a counter numbers its rows. So where k rises by one, the times may still show skipped steps.
    """
    assert sample.k is not None and last.k is not None
    steps = sample.k - last.k
    if stream.wrap:
        steps = (steps + stream.wrap // 2) % stream.wrap - stream.wrap // 2
    if stream.period and (sample.t is not None or last.t is not None):
        if sample.t is None or last.t is None:
            return None
        elapsed = sample.t - last.t
        steps = round(max(0, min(elapsed / stream.period, 1e15))) if steps == 1 else steps
        steps *= abs(elapsed - steps * stream.period) <= stream.slack
    return steps if steps > 0 and sample.episode == last.episode else None


class Sequencer:
    def __init__(self, stream: Stream) -> None:
        self._period, self._slack, self._wrap = stream.period, stream.slack, stream.wrap
        self.head: Sample | None = None  # the last sample, with its k filled in
        self.late = False

    def place(self, sample: Sample) -> Arrival:
        """Return how the sample relates to the last, and make it the head."""
        head, k = self.head, sample.k
        if head and head.k is not None and sample.episode == head.episode and not (self._period or self.late):
            if k is None and head.k < LAST:
                self.head = Sample._make((sample.z, head.k + 1, *sample[2:]))
                return NEXT
            if k == head.k + 1:
                self.head = sample
                return NEXT
        arrival, k = self.relate(sample)
        self.head = sample if sample.k is not None else sample._replace(k=max(-LAST - 1, min(k, LAST)))
        if arrival is not Arrival.DUPLICATE:
            self.late = arrival is Arrival.LATE
        return arrival

    def relate(self, sample: Sample) -> tuple[Arrival, int]:
        """Return what `place` would, with the sample's k, but change nothing."""
        head, k, steps = self.head, sample.k, 1
        if head is None or head.k is None or sample.episode != head.episode:
            arrival, k = Arrival.FIRST, k if k is not None else 0 if head is None else (head.k or 0) + 1
        else:
            timely = True
            if self._period:
                if sample.t is None or head.t is None:
                    timely = sample.t is None and head.t is None
                else:
                    elapsed = sample.t - head.t
                    timely = abs(elapsed - self._period) <= self._slack
                    steps = round(max(-1e15, min(elapsed / self._period, 1e15)))
            if k is None:
                k = head.k + steps
            else:
                steps = k - head.k
                if self._wrap:
                    steps = (steps + self._wrap // 2) % self._wrap - self._wrap // 2
            arrival = self._classify(head, sample, steps, timely)
        return arrival, k

    def _classify(self, head: Sample, sample: Sample, steps: int, timely: bool) -> Arrival:
        if steps == 1 and timely:
            return Arrival.RESUMED if self.late else Arrival.NEXT
        if steps > 0:
            return Arrival.GAP
        if steps == 0 and head.z is not None and sample.z is not None and head.z.tobytes() == sample.z.tobytes():
            return Arrival.DUPLICATE
        return Arrival.RESTART if sample.k == 0 and steps < 0 else Arrival.LATE
