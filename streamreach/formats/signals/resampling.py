"""Turn timed values of single signals into samples. Live streams and logs both come through here.

Step k is at the time k * period, so the same values give the same samples wherever the stream is joined. With `align`,
those times are shifted to follow one state's readings. A `stamp` is in the stream's unit; a `t` is in periods, less
that shift.

- A value is present only on evidence; tracks.py says what that is for a state and for an input.
- A state's stamp that jumps is believed once the next one bears it out, or its arrival does.
- An input whose stamp is not believed is unknown from the time of the states on.
- An input that comes after its step was released makes the next step a gap, so nothing is learnt from the wrong one.
- Values without a time are placed by their arrival: on the clock of the states' stamps, if those have any.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from streamreach.formats.signals import tracks
from streamreach.formats.signals.tracks import CLOSE, DEPTH, ON_STEP, Input, State, step_of
from streamreach.monitor.sample import Episode, Sample
from streamreach.monitor.sections import Signal
from streamreach.monitor.settings import Settings

FOLLOW = 0.2  # the share of a reading's lateness by which aligned steps move towards it
PATIENCE = 5  # periods for which a regular input that has left out a step may still send it
TOLD, FORGIVEN = 20, 0.2  # a cause is named after this many losses, less this much for each whole sample
CHECK = "try `streamreach check`"


class _Part(NamedTuple):
    stamp: float
    values: list[float]
    born: float
    states: list[int]  # those that it holds


class Resampler:
    def __init__(self, settings: Settings, ignored: Sequence[str] = ()) -> None:
        """No sample waits for the `ignored` inputs, which are NaN in it."""
        stream, plant = settings.stream, settings.plant
        assert stream.period is not None
        self._period, self._slack = stream.period, stream.slack / stream.period
        self._stale = stream.stale and stream.stale / stream.period
        self._wait = min(stream.slack, stream.wait or 1.0)
        self._names = [name for name in plant.signals if name not in ignored]
        self._places, self._blank = (
            np.array([*map(plant.signals.index, self._names)]),
            np.full(len(plant.signals), math.nan),
        )
        self._angles = [name in plant.angles for name in plant.states]
        self._states = [State(reach=self._stale or CLOSE) for _ in plant.states]
        self._inputs = [self._input(stream.fields.get(name)) for name in plant.inputs if name not in ignored]
        self._leader, self._shift = plant.states.index(stream.align) if stream.align else None, 0.0
        self._episode: Episode = None
        self._clock: list[float] | None = None  # the newest stamp of a state, and when it arrived
        self._newest = self._released = -math.inf  # the time of any state, and the last step
        self._doubted: dict[int, _Part] = {}  # parts whose stamp jumped, by their first state
        self._flowing = False  # whether the last step was a sample
        self._spoilt: str | None = None  # why the input of the last step has turned out wrong
        self._losses, self._made, self._causes = 0.0, 0, Counter[str]()
        self.unmatched, self.due = 0, math.inf
        self.trouble: str | None = None

    def _input(self, spec: object) -> Input:
        if isinstance(spec, Signal) and spec.timeout and spec.rest is not None:
            return Input(self._slack, spec.timeout / self._period, spec.rest)
        return Input(self._slack)

    def _t(self, stamp: float) -> float:
        return (stamp - self._shift) / self._period

    def _lose(self, cause: str, counted: bool = True) -> None:
        self.unmatched += counted
        if not self._losses:
            self._causes.clear()
        self._losses += 1
        self._causes[cause] += 1
        if self._losses >= TOLD:
            self._complain()

    def _complain(self) -> None:
        self._losses, self.trouble = 0.0, f"{self._causes.most_common(1)[0][0]}; {CHECK}"

    def _blame(self, signal: int, why: str) -> str:
        return f"samples are lost, as {self._names[signal]} {why}"

    def _restart(self) -> None:
        """Time has begun anew."""
        self._states = [State(reach=self._stale or CLOSE) for _ in self._states]
        self._inputs = [track.restarted(self._released) for track in self._inputs]
        self._newest = self._released = -math.inf
        self._doubted, self._flowing, self._spoilt = {}, False, None

    def add(self, part: Sample, arrived: float | None = None) -> list[Sample]:
        """NaN stands for a signal that the part does not hold. Without `arrived`, the part needs a time."""
        assert part.z is not None
        values, released = part.z[self._places].tolist(), list[Sample]()
        states = [at for at in range(len(self._states)) if values[at] == values[at]]
        if part.episode is not None and part.episode != self._episode:
            released, self._episode = self._drain(), part.episode
            self._restart()
        if states and part.t is not None and arrived is not None and self._clock is None:
            self._restart()
        stamp = part.t if part.t is not None else self._placed(values, bool(states), arrived)
        if stamp is None or not abs(stamp / self._period) < 2**52:
            self._reject(values, tracks.UNREADABLE if math.inf in values else "has no usable stamp")
        elif not states:
            self._add_inputs(self._t(stamp), values, None if part.t is None else self._expected(arrived))
        else:
            taken = _Part(stamp, values, part.born or 0.0, states)
            if self._doubted:
                released += self._judge(taken)
            if self._jumps(taken, arrived):
                self._doubted[states[0]] = taken
            else:
                self._accept(taken)
                if part.t is not None and arrived is not None and self._t(stamp) >= self._newest - ON_STEP:
                    self._clock = [stamp, arrived]
        return released + self._release(arrived, False)

    def _placed(self, values: list[float], has_state: bool, arrived: float | None) -> float | None:
        """Return the stamp for a part that has none.

        A bad reading may have lost its own, so no guess is made for it.
        """
        if arrived is None or self._clock is None:
            return arrived
        if math.inf in values and not any(map(math.isfinite, values)):
            return None
        elapsed = arrived - self._clock[1]
        # Simulated time may stand still, so an input is not placed far beyond the states.
        return self._clock[0] + (elapsed if has_state else min(elapsed, self._far() * self._period))

    def _far(self) -> float:
        return max(CLOSE, *(state.reach for state in self._states))

    def _expected(self, arrived: float | None) -> float:
        """Return the time by the states' clock."""
        if arrived is None or self._clock is None:
            return self._newest
        return self._t(self._clock[0] + arrived - self._clock[1])

    def _jumps(self, part: _Part, arrived: float | None) -> bool:
        t, state = self._t(part.stamp), self._states[part.states[0]]
        reach = max(state.reach, CLOSE)
        if t <= self._newest + reach or self._newest == -math.inf:
            return t < state.t - reach
        return part.stamp != arrived and abs(t - self._expected(arrived)) > reach

    def _judge(self, part: _Part) -> list[Sample]:
        """Settle the doubt about the last part with the same states, by the one that follows it."""
        doubted = self._doubted.pop(part.states[0], None)
        if doubted is None:
            return []
        state, released = self._states[part.states[0]], list[Sample]()
        went_back = self._t(doubted.stamp) < state.t
        if part.stamp <= doubted.stamp or (went_back and self._t(part.stamp) >= state.t - state.reach):
            self._reject(doubted.values, tracks.STUCK if part.stamp == doubted.stamp else tracks.WILD)
        elif went_back:
            parts = [doubted, *(doubted for doubted in self._doubted.values() if self._t(doubted.stamp) < self._newest)]
            strays, released = [track.stray for track in self._inputs], self._drain()
            self._lose(self._blame(part.states[0], tracks.WILD), counted=False)
            self._restart()
            for input_track, stray in zip(self._inputs, strays, strict=True):
                if stray and stray[0] < state.t:  # it was on the new clock before the states were
                    input_track.add(stray[0], stray[1], self._released)
            for other in parts:
                self._accept(other)
        else:
            self._accept(doubted)
        return released

    def _reject(self, values: list[float], why: str) -> None:
        """Reject values that cannot be placed in time. The signals may have changed, so what was known of them ends."""
        n, given = len(self._states), [at for at, value in enumerate(values) if value == value]
        for at in given:
            if at < n:
                self._states[at].value, self._states[at].why = math.inf, why
            else:
                self._forget(at - n, why)
        if given:
            self._lose(self._blame(given[0], why))

    def _forget(self, at: int, why: str) -> None:
        track = self._inputs[at]
        track.stray, track.why = None, why
        t = max(track.t, self._newest)
        if t == -math.inf:
            track.held = [t, math.inf]
        elif track.add(t, math.inf, self._released) or track.awaited is not None:
            self._spoilt = self._blame(len(self._states) + at, why)

    def _accept(self, part: _Part) -> None:
        if self._leader is not None and math.isfinite(part.values[self._leader]):
            self._align(self._states[self._leader], part.stamp)
        t = self._t(part.stamp)
        self._newest = max(self._newest, t)
        for at in part.states:
            state, value = self._states[at], part.values[at]
            repeated = t == state.t and value == state.value
            fault = state.add(t, value, part.born, self._angles[at], self._released)
            if fault:
                self._lose(self._blame(at, fault), counted=not repeated and fault != tracks.SILENT)
            elif t < self._newest - state.reach:
                state.why = tracks.BEHIND
            state.reach = self._stale or state.usual_reach()
        self._add_inputs(t, part.values, None)

    def _align(self, leader: State, stamp: float) -> None:
        """Steps follow an early reading at once and a late one slowly, as a delay on the way only ever adds time."""
        late = math.remainder(stamp - self._shift, self._period) / self._period
        if leader.t == -math.inf:
            self._restart()
            self._shift = math.remainder(stamp, self._period)
        elif abs(self._t(stamp) - leader.t - 1) <= self._slack and abs(late) > ON_STEP:
            self._shift += self._period * (late if -self._slack < late < 0 else FOLLOW * late)

    def _add_inputs(self, t: float, values: list[float], expected: float | None) -> None:
        """`expected` is what the time should be, if the inputs have a stamp of their own."""
        for at, track in enumerate(self._inputs):
            signal = len(self._states) + at
            value = values[signal]
            if value != value:
                continue
            if expected is not None and expected > -math.inf and not self._believes(at, t, value, expected):
                continue
            track.stray = None
            if not math.isfinite(value):
                value, track.why = math.inf, tracks.UNREADABLE
            if track.add(t, value, self._released):
                self._spoilt = self._blame(signal, tracks.LATE if value < math.inf else tracks.UNREADABLE)

    def _believes(self, at: int, t: float, value: float, expected: float) -> bool:
        """A stamp is believed if it is near the states' time or the input's last, or bears out a stray one."""
        track, signal = self._inputs[at], len(self._states) + at
        track.leading = track.leading + 1 if t > expected + 1 and self._clock else 0
        if track.leading == TOLD:
            self.trouble = f"inputs may count for the wrong steps, as {self._names[signal]} {tracks.AHEAD}; {CHECK}"
        if track.t <= t <= expected + CLOSE or step_of(t, self._slack) == track.awaited:
            return True
        far = self._far()
        if track.t - far <= t <= max(track.t, expected) + far or abs(t - expected) <= far:
            if track.t > max(t, expected) + far:  # it is back from stamps that ran away
                self._inputs[at] = track = Input(
                    track.slack, track.timeout, track.rest, held=track.held, used=track.used
                )
            return True
        if track.stray and track.t < track.stray[0] < t <= track.stray[0] + far:
            track.add(track.stray[0], track.stray[1], self._released)
            return True
        why = tracks.AHEAD if t > expected else tracks.WILD
        self._forget(at, why)
        self._lose(self._blame(signal, why))
        track.stray = [t, value]
        return False

    def _release(self, now: float | None, ending: bool) -> list[Sample]:
        samples = list[Sample]()
        while heads := [state.steps[0][0] for state in self._states if state.steps]:
            k = min(heads)
            lacking = [at for at, state in enumerate(self._states) if not (state.steps and state.steps[0][0] == k)]
            if not ending and self._waits(k, lacking, now):
                break
            samples += self._step(k, lacking)
            self.due = math.inf
        return samples

    def _waits(self, k: int, lacking: list[int], now: float | None) -> bool:
        newest = self._newest
        if lacking:
            states = [self._states[at] for at in lacking]
            return all(
                state.t < k and newest - (state.t if state.t > -math.inf else k) <= state.reach for state in states
            )
        if any(state.skipped < k and newest - state.t <= state.reach for state in self._states) or any(
            track.awaited is not None and newest < track.awaited + PATIENCE for track in self._inputs
        ):
            wait = PATIENCE * self._period
        elif step_of(newest, self._slack) <= k and not all(track.is_settled(k) for track in self._inputs):
            wait = self._wait
        else:
            return False
        if now is None:
            return True
        self.due = min(self.due, now + wait)
        return now < self.due

    def _step(self, k: int, lacking: list[int]) -> list[Sample]:
        """Release one step. Of a run of gaps, only the first is reported."""
        points = [state.steps.pop(0) for state in self._states if state.steps and state.steps[0][0] == k]
        inputs, spoilt = [track.take(k) for track in self._inputs], self._spoilt if k == self._released + 1 else None
        stamp, born = k * self._period + self._shift, min(point[2] for point in points) or None
        told, self._released, self._spoilt = self._flowing, k, None
        self._flowing = not (lacking or spoilt)
        if not self._flowing:
            self._lose(self._blame(lacking[0], self._states[lacking[0]].why) if lacking else spoilt or "")
            return [Sample(None, k, self._episode, stamp, None, born)] * told
        if math.inf in inputs:
            missing, name = self._inputs[at := inputs.index(math.inf)], self._names[len(self._states) + at]
            why = missing.why or (tracks.AHEAD if missing.changes else None)
            cause = f"{name} {why}" if why else f"no value of {name} has arrived so far"
            self._lose(f"the samples have no inputs, as {cause}", counted=False)
            inputs = []
        else:
            self._losses, self._made = max(self._losses - FORGIVEN, 0.0), self._made + 1
        z, values = self._blank.copy(), [point[1] for point in points] + inputs
        z[self._places[: len(values)]] = values
        return [Sample(z, k, self._episode, stamp, None, born)]

    def expire(self, now: float) -> list[Sample]:
        """Stop waiting for values that may not come. `due` says when."""
        self.due = self.due if now < self.due else -math.inf
        samples = self._release(now, False)
        self.due = self.due if now < self.due else math.inf
        return samples

    def _drain(self) -> list[Sample]:
        return [sample for sample in self._release(None, True) if sample.z is not None]

    def flush(self) -> list[Sample]:
        """Release what is left at the end of the stream.

        A stream too short for the usual count still has its trouble named.
        """
        for part in self._doubted.values():
            if 0 < self._t(part.stamp) - self._newest <= DEPTH:
                self._accept(part)
            else:
                self._reject(part.values, tracks.WILD)
        self._doubted, samples = {}, self._drain()
        if self._losses > max(self._made / 2, 3):
            self._complain()
        return samples

    def saved(self) -> Any:
        return {
            "period": self._period,
            "tracks": [[*map(asdict, self._states)], [*map(asdict, self._inputs)]],
            "doubted": [list(part) for part in self._doubted.values()],
            "times": [self._clock, self._released, self.due, self._shift],
            "run": [self._episode, self._flowing, self._spoilt],
        }

    def restore(self, saved: Any) -> None:
        """What a joiner saved, or a resampler of another period, is left out."""
        if not isinstance(saved, dict) or saved["period"] != self._period:
            return
        saved = saved if "tracks" in saved else _migrated(saved)
        self._states = [State(**track) for track in saved["tracks"][0]]
        for state in self._states:
            state.reach = self._stale or state.usual_reach()
        self._inputs = [
            Input(**then | {"slack": now.slack, "timeout": now.timeout, "rest": now.rest})
            for now, then in zip(self._inputs, saved["tracks"][1], strict=False)
        ]
        self._doubted = {part.states[0]: part for part in map(_Part._make, saved["doubted"])}
        self._clock, self._released, self.due, self._shift = saved["times"]
        self._episode, self._flowing, self._spoilt = saved["run"]
        self._newest = max(state.t for state in self._states)


def _migrated(old: dict[str, Any]) -> dict[str, Any]:
    """Convert the form that earlier releases left in a cluster's bucket, whose times are not in periods."""
    period, (episode, clock, released, lost, spoilt, due, shift) = old["period"], old["plain"]
    states = [
        track | {"t": track["t"] / period, "intervals": [interval / period for interval in track["intervals"]]}
        for track in old["states"]
    ]
    inputs = [
        {
            "t": track["t"] / period,
            "held": [track["held"][0] / period, track["held"][1]],
            "used": track["used"],
            "changes": [[change[at] / period, change[at + 1]] for change in track["changes"] for at in (1, 3)],
        }
        for track in old["inputs"]
    ]
    return {
        "tracks": [states, inputs],
        "doubted": [],
        "times": [clock, -math.inf if released is None else released, due, shift],
        "run": [episode, lost == 0, f"samples are lost, as an input {tracks.LATE}" if spoilt else None],
    }
