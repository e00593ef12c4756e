"""Put together samples whose signals arrive in separate messages, in no common order."""

from typing import Any

import numpy as np

from streamreach.formats.signals.resampling import Resampler
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import Stream
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats

DEPTH = 32  # steps that one topic may run ahead of another
WAIT = 1.0  # seconds that a state waits for its input, by default
DEAD = 3, 0.1  # an input topic is given up after this many states, and seconds, without it


def _values(part: Sample) -> Floats:
    assert part.z is not None
    return part.z


class Joiner:
    """A step is released when it is whole. Earlier ones then go too: without their input, or not at all."""

    def __init__(self, stream: Stream, states: int) -> None:
        self._stream, self._states = stream, states
        self.waiting: list[Sample] = []
        self.latest: list[Sample] = []  # the last part of each topic, as told by the signals in it
        self.unmatched = self._matched = 0
        self.trouble: str | None = None
        self._cause = (
            f"most steps lack a signal: it does not arrive, or its {'stamp' if stream.join == 't' else 'k'} disagrees "
            "with the others'; if they come at rates of their own, set resample = true in place of join"
        )
        self.inputless = 0  # states since the last part with an input
        self._wait = stream.wait or max(WAIT, min(stream.period or 0, 60) / 2)

    def _order(self, first: Sample, second: Sample) -> float:
        """Return zero for the same step, and below zero if `first` is the earlier. NaN for another episode."""
        if first.episode != second.episode and None not in (first.episode, second.episode):
            return np.nan
        if self._stream.join == "t":
            apart = (first.t or 0) - (second.t or 0)
            return apart if abs(apart) > self._stream.slack else 0
        apart, wrap = (first.k or 0) - (second.k or 0), self._stream.wrap
        return (apart + wrap // 2) % wrap - wrap // 2 if wrap else apart

    def add(self, part: Sample, arrived: float | None = None) -> list[Sample]:
        absent = np.isnan(_values(part))
        alike = [other for other in self.latest if np.array_equal(np.isnan(_values(other)), absent)]
        order, released, given = self._order(alike[0], part) if alike else -1, [], ~absent
        if order == 0 and _values(alike[0]).tobytes() == _values(part).tobytes():
            return []
        self.latest = [*(other for other in self.latest[-DEPTH:] if not (alike and other is alike[0])), part]
        if not order < 0:  # the topic has started again, and nothing of the old run may meet the new one
            released = self._release([other for other in self.waiting if order >= 0 or other.episode is None])
        match = next((other for other in self.waiting if self._order(other, part) == 0), None)
        if match is None:
            self.waiting.append(whole := part._replace(z=_values(part).copy()))
        else:
            lead, other = (part, match) if given[0] else (match, part)
            merged = (a if a is not None else b for a, b in zip(lead[1:], other[1:], strict=True))
            whole = Sample(np.where(given, _values(part), _values(match)), *merged)  # type: ignore[arg-type]
            if whole.born and all(not np.isnan(_values(half)[: self._states]).all() for half in (part, match)):
                whole = whole._replace(born=match.born)
            self.waiting = [whole if other is match else other for other in self.waiting]
        if not np.isnan(_values(whole)).any():
            at = next(at for at, other in enumerate(self.waiting) if other is whole)
            earlier = [
                o
                for i, o in enumerate(self.waiting)
                if self._order(o, whole) < 0 or (i < at and np.isnan(self._order(o, whole)))
            ]
            released += self._release([*earlier, whole])
        self.inputless = 0 if given[self._states :].any() else self.inputless + bool(given[0])
        return released + self._release(self.waiting[:-DEPTH]) + (self.expire(arrived) if arrived else [])

    def _overdue(self, part: Sample) -> float:
        """Return when a whole state goes on without its input."""
        if part.born is None or np.isnan(_values(part)[: self._states]).any():
            return np.inf
        return part.born + (min(DEAD[1], self._wait) if self.inputless >= DEAD[0] else self._wait)

    @property
    def due(self) -> float:
        """Return when `expire` has next something to release."""
        return min(map(self._overdue, self.waiting), default=np.inf)

    def expire(self, now: float) -> list[Sample]:
        """Once one state has waited in vain for a dead topic, later ones do not wait."""
        overdue = [part for part in self.waiting if self._overdue(part) <= now]
        if self.inputless >= DEAD[0] and (overdue or self.inputless > DEPTH):
            overdue, self.inputless = [part for part in self.waiting if self._overdue(part) < np.inf], DEPTH + 1
        return self._release(overdue)

    def saved(self) -> Any:
        return [self.latest, self.waiting, self.inputless]

    def restore(self, saved: Any) -> None:
        """What a resampler saved is left out."""
        if isinstance(saved, list):
            self.latest, self.waiting = ([Sample(part[0].copy(), *part[1:]) for part in parts] for parts in saved[:2])
            self.inputless = saved[2] if saved[2:] else 0

    def flush(self) -> list[Sample]:
        samples = self._release(self.waiting)
        if self.unmatched > max(self._matched, 3):
            self.trouble = self._cause
        return samples

    def _release(self, parts: list[Sample]) -> list[Sample]:
        self.waiting, samples = [other for other in self.waiting if not any(other is part for part in parts)], []
        for part in parts:
            z = _values(part)
            absent = np.isnan(z)
            self.unmatched, self._matched = self.unmatched + bool(absent.any()), self._matched + (not absent.any())
            if absent.any() and self.unmatched > 10 + self._matched / 2:
                self.trouble = self._cause
            if not absent[: self._states].any():
                z[self._states :] = np.nan if absent.any() else z[self._states :]
                samples.append(part)
        return samples


def joiner_of(settings: Settings) -> Joiner | Resampler | None:
    """Whatever makes this plant's samples from parts."""
    if settings.stream.resample:
        return Resampler(settings)
    return Joiner(settings.stream, len(settings.plant.states)) if settings.stream.join else None
