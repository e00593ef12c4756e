"""Turn timed values of single signals into samples. Live streams and logs both come through here.

Step k is at the time k * period, so the same values give the same samples wherever the stream is joined. With `align`,
those times are shifted to follow one state's readings; all other times in here are less that shift.

- A state is interpolated between two neighbours that are close enough. Without them the step is a gap.
- An input is held until it changes. One that comes just after a step, as a controller's answer does, counts for it.
- A value that is infinite marks a bad reading: nothing is interpolated across it, and it holds no input.
- Values without a time are placed by their arrival: on the clock of the states' stamps, if those have any.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from streamreach.monitor.sample import Episode, Sample
from streamreach.monitor.settings import Settings
from streamreach.terms.angles import TURN

DEPTH = 1000  # steps that may wait for a slow signal
CLOSE = 2.5  # neighbours may be this many periods apart, or this many of the signal's usual intervals
ON_STEP = 1e-4  # of a period: a time this near a step is that step's, as stamps since 1970 are coarse in doubles
FOLLOW = 0.2  # the share of a reading's lateness by which aligned steps move towards it
TOLD = 20  # steps lost in a row before the signal to blame is named
CHECK = "try `streamreach check`"


@dataclass
class _State:
    t: float = -math.inf  # this and the next two are of its last reading
    value: float = math.inf
    born: float = 0.0
    intervals: list[float] = field(default_factory=list)
    steps: list[list[Any]] = field(default_factory=list)  # [k, value, born] for those that are not yet released


@dataclass
class _Input:
    t: float = -math.inf  # of its last reading
    held: list[float] = field(default_factory=lambda: [-math.inf, math.inf])  # [t, value] as of the last step released
    used: float = math.inf  # for that step
    changes: list[list[Any]] = field(default_factory=list)  # [k, first t, first value, last t, last value] up to step k


class Resampler:
    def __init__(self, settings: Settings) -> None:
        stream, plant = settings.stream, settings.plant
        assert stream.period is not None
        self._period, self._slack, self._stale = stream.period, stream.slack, stream.stale
        self._wait, self._names = min(stream.slack, stream.wait or 1.0), plant.signals
        self._angles = [name in plant.angles for name in plant.states]
        self._states, self._inputs = [_State() for _ in plant.states], [_Input() for _ in plant.inputs]
        self._leader, self._shift = plant.states.index(stream.align) if stream.align else None, 0.0
        self._episode: Episode = None
        self._clock: list[float] | None = None  # the newest stamp of a state, and when it arrived
        self._released: int | None = None  # the last step
        self._lost = -1  # steps in a row; below zero before the first sample
        self._inputless = 0  # steps in a row
        self._spoilt = False  # whether the input of the last step released has turned out wrong
        self.unmatched, self.due = 0, math.inf
        self.trouble: str | None = None

    def _reach(self, state: _State) -> float:
        """How far apart its neighbours may be."""
        known = sorted(state.intervals)
        usual = known[len(known) // 2 if len(known) > 2 else 0] if known else 0.0
        return self._stale or min(CLOSE * max(self._period, usual), DEPTH * self._period)

    def _restart(self) -> None:
        """Time has begun anew. Inputs that are sent only on change keep their values."""
        self._states, self._released, self._lost = [_State() for _ in self._states], None, -1
        self._inputs = [_Input(held=[-math.inf, (own.changes or [own.held])[-1][-1]]) for own in self._inputs]

    def _time_of(self, part: Sample, has_state: bool, arrived: float | None) -> float | None:
        if arrived is None:
            return part.t
        if part.t is not None and has_state:
            if self._clock is None:
                self._restart()
            self._clock = [part.t, arrived]
        if self._clock is None:
            return arrived
        # Simulated time may stand still, so an unstamped input is not placed far beyond the states.
        elapsed = (
            arrived - self._clock[1]
            if has_state
            else min(arrived - self._clock[1], max(map(self._reach, self._states)))
        )
        return self._clock[0] + elapsed if part.t is None else part.t

    def add(self, part: Sample, arrived: float | None = None) -> list[Sample]:
        """NaN stands for a signal that the part does not hold. Without `arrived`, the part needs a time."""
        assert part.z is not None
        values, n, released = part.z.tolist(), len(self._states), list[Sample]()
        states = [(at, value) for at, value in enumerate(values[:n]) if value == value]
        if part.episode is not None and part.episode != self._episode:
            released, self._episode = self.flush(), part.episode
            self._restart()
        t = self._time_of(part, bool(states), arrived)
        if t is None or not abs(t / self._period) < 2**52:
            self.unmatched += 1
            return released
        if any(t - self._shift < self._states[at].t - self._reach(self._states[at]) for at, _ in states):
            released += self.flush()
            self._restart()
        if self._leader is not None and math.isfinite(values[self._leader]):
            self._align(self._states[self._leader], t)
        t -= self._shift
        for at, value in states:
            self._add_state(self._states[at], t, value, part.born or 0.0, self._angles[at])
        for own, value in zip(self._inputs, values[n:], strict=True):
            if value == value:
                self._add_input(own, t, value)
        return released + self._release(arrived, False)

    def _align(self, leader: _State, t: float) -> None:
        """Steps follow an early reading at once and a late one slowly, as a delay on the way only ever adds time."""
        late, interval = math.remainder(t - self._shift, self._period), t - self._shift - leader.t
        if leader.t == -math.inf:
            self._restart()
            self._shift = math.remainder(t, self._period)
        elif abs(interval - self._period) <= self._slack and abs(late) > ON_STEP * self._period:
            self._shift += late if -self._slack < late < 0 else FOLLOW * late

    def _add_state(self, state: _State, t: float, value: float, born: float, angle: bool) -> None:
        if t <= state.t:
            self.unmatched += t < state.t
            return
        period, interval = self._period, t - state.t
        joined = interval <= self._reach(state) and abs(state.value) + abs(value) < math.inf
        first = math.floor(state.t / period + ON_STEP) + 1 if joined else math.ceil(t / period - ON_STEP)
        last = math.floor(t / period + ON_STEP)
        for k in range(max(first, last - DEPTH), last + 1) if abs(value) < math.inf else ():
            back = (t - k * period) / interval if abs(t / period - k) > ON_STEP else 0.0
            change = math.remainder(value - state.value, TURN) if angle and back else value - state.value
            if self._released is None or k > self._released:
                state.steps.append(
                    [k, value - back * change, born - back * (born - state.born)] if back else [k, value, born]
                )
        if interval < math.inf:
            state.intervals = [*state.intervals[-4:], interval]
        state.t, state.value, state.born = t, value, born

    def _add_input(self, own: _Input, t: float, value: float) -> None:
        k = math.ceil(t / self._period - ON_STEP)
        if self._released is not None and k <= self._released and value != own.used:
            self._spoilt = True
        own.t, own.changes = t, [change for change in own.changes if change[1] <= t]
        if own.changes and own.changes[-1][0] == k:
            own.changes[-1][3:] = t, value
        else:
            own.changes.append([k, t, value, t, value])
        if len(own.changes) > DEPTH:
            own.held = own.changes.pop(0)[3:]

    def _input_at(self, own: _Input, k: int) -> float:
        while own.changes and own.changes[0][0] <= k:
            own.held = own.changes.pop(0)[3:]
        time, own.used = k * self._period, own.held[1]
        if own.held[0] < time - self._slack and own.changes and own.changes[0][1] <= time + self._slack:
            own.used = own.changes[0][2]
        return own.used

    def _release(self, now: float | None, ending: bool) -> list[Sample]:
        samples, newest = list[Sample](), max(state.t for state in self._states)
        while heads := [state.steps[0][0] for state in self._states if state.steps]:
            k = min(heads)
            time, near = k * self._period, ON_STEP * self._period
            lacking = [state for state in self._states if not (state.steps and state.steps[0][0] == k)]
            if not ending and lacking and all(self._may_come(state, time, newest) for state in lacking):
                break
            if (
                not ending
                and not lacking
                and newest < time + self._slack
                and any(own.t < time - near for own in self._inputs)
            ):
                self.due = min(self.due, now + self._wait) if now is not None else math.inf
                if now is None or now < self.due:
                    return samples
            samples += self._step(k, lacking)
            self.due = math.inf
        return samples

    def _may_come(self, state: _State, time: float, newest: float) -> bool:
        return state.t < time and newest - (state.t if state.t > -math.inf else time) <= self._reach(state)

    def _step(self, k: int, lacking: list[_State]) -> list[Sample]:
        """Of a run of gaps only the first is told."""
        points = [state.steps.pop(0) for state in self._states if state.steps and state.steps[0][0] == k]
        inputs, spoilt = [self._input_at(own, k) for own in self._inputs], self._spoilt
        self._released, self._spoilt, time = k, False, k * self._period + self._shift
        born = min(point[2] for point in points) or None
        if lacking or spoilt:
            self.unmatched += 1
            self._lost += 1 if self._lost >= 0 else -1
            if lacking and abs(self._lost) % TOLD == 0:
                name = self._names[next(at for at, state in enumerate(self._states) if state is lacking[0])]
                self.trouble = (
                    f"no sample can be made, as {name} does not arrive, or too seldom for stream.stale; {CHECK}"
                )
            return [Sample(None, k, self._episode, time, None, born)] * (self._lost == 1)
        self._lost = 0
        names = self._names[len(self._states) :]
        unknown = [name for name, value in zip(names, inputs, strict=True) if not math.isfinite(value)]
        self._inputless = self._inputless + 1 if unknown else 0
        if unknown and self._inputless % TOLD == 0:
            self.trouble = f"the samples have no inputs, as no value of {', '.join(unknown)} has arrived; {CHECK}"
        inputs = [math.nan] * len(inputs) if unknown else inputs
        return [Sample(np.array([point[1] for point in points] + inputs), k, self._episode, time, None, born)]

    def expire(self, now: float) -> list[Sample]:
        """Stop waiting for inputs that have not changed. `due` says when."""
        return self._release(now, False)

    def flush(self) -> list[Sample]:
        return [sample for sample in self._release(None, True) if sample.z is not None]

    def saved(self) -> Any:
        plain = [self._episode, self._clock, self._released, self._lost, self._spoilt, self.due, self._shift]
        return {
            "period": self._period,
            "states": [*map(asdict, self._states)],
            "inputs": [*map(asdict, self._inputs)],
            "plain": plain,
        }

    def restore(self, saved: Any) -> None:
        """What a joiner saved, or a resampler of another period, is left out."""
        if isinstance(saved, dict) and saved["period"] == self._period:
            self._states, self._inputs = (
                [_State(**own) for own in saved["states"]],
                [_Input(**own) for own in saved["inputs"]],
            )
            self._episode, self._clock, self._released, self._lost, self._spoilt, self.due, self._shift = saved["plain"]
