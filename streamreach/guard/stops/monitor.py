"""A body's recent speeds and commands. They give the way that a stop has left, and test the bound on it. The rules:

- From each recent sample on, the way that was made is compared with its bound.
- A stop that passes its bound raises an alarm, and all stops of that axis count as that much longer.
- The stated numbers return after some stops in a row have kept to them.
- Motion that no command explains, as when someone pushes the body, is no stop. It raises an alarm and changes no
  number, and nothing is proved until it has ended.
- A gap in the samples, or a new episode, ends the comparisons that span it. The last command is taken to have held.
- A sample that comes early, or out of order, makes no earlier command older. What steps lack of whole periods is
  added to the way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.stops import envelope
from streamreach.guard.stops.axes import Axis, both_ways, floors_of, start_speeds, ways_made, window_of
from streamreach.sets.rounding import Floats, Ints


class Notice(NamedTuple):
    axis: Axis
    action: str  # "widen", "push" or "recover", as an event tells it.
    text: str


class StopMonitor:
    def __init__(self, axes: Sequence[Axis], period: float, slack: float, margin: float, shadow: bool = False) -> None:
        """A step may be `slack` seconds short. After a long stop, the bound is raised to `margin` times its need.

        In `shadow` mode someone else commands the body. A guard in charge would have kept to the limits, so a command
        beyond them counts only as far as the body has followed it.
        """
        self._limits = np.repeat([axis.limit if shadow else np.inf for axis in axes], 2)
        self.axes, self.period, self._slack, self._margin = axes, period, slack, margin
        self.alarms, self.pushed = 0, False
        self._speeds, self._inputs = [axis.speed for axis in axes], [axis.command for axis in axes]
        self.directions = [2 * axis.motion + opposite for axis in axes for opposite in (0, 1)]  # Among all six.
        self._floors, self._still = floors_of(axes), np.repeat([axis.still for axis in axes], 2)
        self._stated = np.repeat([axis.braking for axis in axes], 2, axis=0)
        self._clean, self._moving = [0] * len(axes), [False] * len(axes)  # Stops since an alarm; whether one is due.
        self.set_stretches([1.0] * len(axes))
        # No command before the first sample is taken to have been faster than the body is then.
        self._readings = self._commands = np.zeros((len(self._stated), 0))
        self._newest = self._in_flight = self._within_step = np.zeros(len(self._stated))
        self._earlier: dict[int, Floats] = {}  # Commands by the step at which they are sure to have been replaced.
        self._answered, self._lead, self._count, self._unbroken = False, 0, 0, 0
        self._counted_at: float | None = None  # The time of the last sample that began a step.
        self._offsets: list[float] = []  # For each recent step, its time less a period for each step so far.

    def set_stretches(self, stretches: Sequence[float]) -> None:
        """Let the stops of each axis count as this many times as long as stated."""
        self.stretches = list(stretches)
        axes = [a._replace(braking=a.braking.stretched(factor)) for a, factor in zip(self.axes, stretches, strict=True)]
        self._brakings = np.repeat([axis.braking for axis in axes], 2, axis=0)
        self._window = window_of(axes, self.period)

    @property
    def measured(self) -> bool:
        return all(axis.measured for axis in self.axes)

    @property
    def speeds(self) -> Floats:
        """Return the newest reading of each axis."""
        return self._readings[::2, -1]

    def assumed(self) -> dict[str, dict[str, float]]:
        """Return the numbers in force, as a forecast's assumptions list them."""
        names, rows = ("reaction", "deceleration", "slack", "gain"), self._brakings[::2].tolist()
        return {
            a.motion.name.lower(): dict(zip(names, row, strict=False)) for a, row in zip(self.axes, rows, strict=True)
        }

    def _directed(self, u: Floats) -> Floats:
        return np.fmax(both_ways(u[..., self._inputs].T), 0)

    def _begins_a_step(self, t: float | None) -> bool:
        """Return whether a whole period has passed since the last step began."""
        if t is not None and self._counted_at is not None and t - self._counted_at < self.period - self._slack:
            if t < self._counted_at:  # A clock may have been set back.
                self._offsets = [offset + t - self._counted_at for offset in self._offsets]
                self._counted_at = t
            return False
        self._counted_at = t
        self._offsets = [] if t is None else [*self._offsets[-self._window :], t - self._count * self.period]
        return True

    def _uncounted_ways(self) -> Floats:
        """Return the way that may be missed in each direction, because recent steps were shorter than periods."""
        early = max(self._offsets) - self._offsets[-1] if self._offsets else 0.0
        commanded = self._commands[:, -self._window :].max(axis=1) * self._stated[:, envelope.GAIN]
        return np.asarray(early * np.maximum(commanded, self._at_starts[:, -1]))

    def _record(self, reading: Floats, in_force: Floats, new_step: bool) -> None:
        """Add a reading, and the highest command that was in force since the reading before."""
        in_force = np.maximum(in_force, self._within_step)
        if new_step:
            self._commands = np.column_stack([self._commands[:, -2 * self._window :], in_force])
            self._readings = np.column_stack([self._readings[:, -self._commands.shape[1] :], reading])
        else:
            self._commands[:, -1] = np.maximum(self._commands[:, -1], in_force)
            self._readings[:, -1] = reading
        self._within_step = in_force * (not new_step)

    def _replace_newest(self, deadline: int) -> None:
        """Note that the newest command may stay in force until this step, and find all that still may be."""
        self._earlier[deadline] = np.maximum(self._earlier.get(deadline, 0.0), self._newest)
        self._earlier = {until: command for until, command in self._earlier.items() if until > self._count}
        self._in_flight = np.max([np.zeros(len(self._stated)), *self._earlier.values()], axis=0)

    def observe(
        self, x: Floats, u: Floats, t: float | None, applied: Floats | None, lead: int, follows: bool
    ) -> list[Notice]:
        """Take a sample. `u` is its own input or NaN, and `applied` is that of the step before, if that is told.

        For `lead` steps after the sample, earlier commands may still be in force.
        """
        reading, new_step = both_ways(x[self._speeds]), self._begins_a_step(t)
        told = 0.0 if applied is None else np.minimum(self._directed(applied), np.maximum(self._limits, reading))
        if not self._count:
            self._readings, self._newest = reading[:, None], self._newest + told
        self._record(reading, np.maximum(np.maximum(self._newest, self._in_flight), told), new_step)
        self._unbroken = self._unbroken + 1 if follows and new_step and self._count else 0
        self._answered, self._lead, self._count = False, lead, self._count + new_step
        self._replace_newest(self._count + lead + (lead and not new_step))
        self._newest = self._newest if math.isnan(u[-1]) else self._directed(u)
        self._at_starts = start_speeds(self._readings)
        notices = self._checked()
        counted = np.maximum(self._readings, self._floors)
        self._surely_made = np.minimum(counted[:, :-1], counted[:, 1:]) * self.period
        self._recent, self._uncounted = self._starts(self._window // 2), self._uncounted_ways()
        return notices

    def note_command(self, u: Floats) -> None:
        """Note the guard's answer to the newest sample. If it answers twice, either command may be applied."""
        self._newest = np.maximum(self._directed(u), self._newest * self._answered)
        self._answered = True

    def note_unsent(self) -> None:
        """Note that the answer to the newest sample may not have left, so that it has replaced no earlier command."""
        self._newest = np.maximum(self._newest, self._in_flight)

    def _starts(self, most: int) -> Ints:
        """Return the places of the samples up to this many steps back, or of every so many, and the newest last."""
        now, stride = self._commands.shape[1], self._window // tuning.STARTS + 1
        back = np.arange(self._count % stride or stride, min(most, self._unbroken, now) + 1, stride)
        return now - np.append(back[::-1], 0)

    def ways_left(self, plan: Floats) -> tuple[Floats, int]:
        """Return the most way in each direction under these inputs and then the stop, and the steps until rest."""
        planned = self._directed(plan)
        if self._lead:
            planned[:, : self._lead] = np.maximum(planned[:, : self._lead], self._in_flight[:, None])
        commands = np.concatenate([self._commands, planned], axis=1)
        ways, steps = envelope.ways_left(
            self._brakings, self._at_starts, self._surely_made, commands, self._recent, self.period
        )
        return ways + self._uncounted, steps

    def _excesses(self, brakings: Floats, stops_only: bool = True) -> Floats:
        """Return by how much each direction has passed its bound. The last step waits for a reading after it.

        With `stops_only`, starts since which the body has all but stood still are left out. Noise or creep can pass
        their bound, but no longer stop would explain that.
        """
        starts = self._starts(self._window)[:-1]
        ends = np.full(len(starts), self._commands.shape[1] - 1)
        made = ways_made(self._readings, self._floors, self.period)
        found = envelope.excesses(brakings, self._at_starts, made, self._commands, starts, ends, self.period)
        if stops_only:
            fastest_since = np.maximum.accumulate(self._at_starts[:, ::-1], axis=1)[:, ::-1]
            found *= fastest_since[:, starts] >= 2 * self._still[:, None]
        return found.max(axis=1, initial=0) - brakings[:, envelope.SLACK]

    def _explained(self) -> Floats:
        """Return the highest speed in each direction that the recent commands explain."""
        recent = self._commands[:, -math.ceil(tuning.PUSH_MEMORY / self.period) :]
        return recent.max(axis=1, initial=0) * self._stated[:, envelope.GAIN] + self._still

    def _is_push(self, row: int) -> bool:
        """Return whether the speed has risen without a command, or has never been enough to call for a stop."""
        recent = self._readings[row, -math.ceil(tuning.PUSH_MEMORY / self.period) - 2 :]
        has_risen = recent[-3:].max() > max(recent.min() + self._still[row], self._explained()[row])
        return bool(has_risen or self._excesses(self._brakings)[row] <= 0)

    def _checked(self) -> list[Notice]:
        if self.pushed:
            self.pushed, self._unbroken = bool((self._readings[:, -1] > self._explained()).any()), 0
        if self._unbroken < 2:
            return []
        notices = self._recovered() if max(self.stretches) > 1 else []
        for row in np.flatnonzero(self._excesses(self._brakings, stops_only=False) > 0).tolist():
            self.alarms, axis = self.alarms + 1, self.axes[row // 2]
            if self._is_push(row):
                self.pushed, self._unbroken = True, 0
                what = f"the {axis.motion.name.lower()} speed is more than the commands explain, as when it is pushed"
                return [*notices, Notice(axis, "push", what)]
            notices.append(self._widened(row))
        return notices

    def _widened(self, row: int) -> Notice:
        at, brakings, stretches = row // 2, self._brakings.copy(), self.stretches.copy()
        axis, excess = self.axes[at], self._excesses(brakings)[row]
        while stretches[at] < tuning.LONGEST_STRETCH and self._excesses(brakings)[row] > 0:
            stretches[at] *= tuning.STRETCH_STEP
            brakings[row] = axis.braking.stretched(stretches[at])
        stretches[at], self._clean[at] = min(stretches[at] * self._margin, tuning.LONGEST_STRETCH), 0
        self.set_stretches(stretches)
        if self._excesses(self._brakings)[row] > 0:  # Nothing explains it, so the body is not braking at all.
            self.pushed, self._unbroken = True, 0
        return Notice(
            axis,
            "widen",
            f"a {axis.motion.name.lower()} stop went {excess:.3f} {axis.motion.unit} beyond its bound; such stops now "
            f"count as {stretches[at]:.2f} times as long as body.stop says",
        )

    def _recovered(self) -> list[Notice]:
        """Count the stops that keep to the stated numbers, and return to those after enough of them in a row."""
        notices, stretches = [], self.stretches.copy()
        broken = np.asarray((self._excesses(self._stated) > 0).reshape(-1, 2).any(axis=1))
        for at, (axis, speed) in enumerate(zip(self.axes, np.abs(self.speeds), strict=True)):
            has_stopped = self._moving[at] and speed < axis.still
            self._moving[at] = speed > tuning.COUNTED_STOP * axis.limit or (self._moving[at] and not has_stopped)
            self._clean[at] = 0 if broken[at] else self._clean[at] + has_stopped
            if stretches[at] > 1 and self._clean[at] >= tuning.CLEAN_STOPS:
                stretches[at] = 1.0
                what = f"{self._clean[at]} {axis.motion.name.lower()} stops have kept to body.stop, so it holds again"
                notices.append(Notice(axis, "recover", what))
        if notices:
            self.set_stretches(stretches)
        return notices
