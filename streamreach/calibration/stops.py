"""Measure a body's stop: for each axis, the numbers that bound every way in the log and give the shortest stops.

The bound is one-sided. A bump that slows the body, an emergency stop and a jump of the pose say nothing against it.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, optimize

from streamreach.calibration import motions
from streamreach.calibration.record import Record
from streamreach.guard import tuning
from streamreach.guard.stops import axes as readings
from streamreach.guard.stops.axes import Axis, Motion
from streamreach.guard.stops.envelope import Braking, excesses
from streamreach.guard.verify.footprints import Footprint
from streamreach.monitor.guarding import allowed_of, axes_of, inputs_without_axis, names_only_the_pose
from streamreach.monitor.regions import region_of
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.basis import Mask

LEAST_SLACK = (0.005, 0.005, 0.01)  # Forward, sideways and turn, in metres and radians.
LATER = 0.1  # Seconds. A log seldom has its latest command just at a stop, so this is added to each reaction time.
HARDEST = (10.0, 10.0, 40.0)  # Decelerations. Wheels do not grip better, so odometry that shows more has slipped.
SANE_SLACK = (0.25, 0.25, 0.6)
SANE_REACTION, SANE_STOP = 2.0, 8.0  # Seconds.
SANE_PUSHES = 0.1  # The share of the rows in which the body may move without a command.
PUSH = 0.2  # Of an axis's limit. A speed that rises by more without a command was a push.
OVERSHOOT = 1.25  # Times a command, which the speed may reach without a push.
STOPPED = 0.15  # Of its speed. A command below this is a stop, and a speed below it has ended one.
FALLEN = 0.15  # Of its speed. Once a stop has lost this much, its reaction time is over.
SETTLING = 1.0  # Seconds at the start of a run, in which earlier commands may still act.
FITTED_STARTS = 4000  # The most starts that the search looks at. Its result is then checked on all.
SIGMAS = 4.5  # Standard deviations of the way that the noise of a speed makes up at rest, which the slack covers.
FIRST_WINDOW = 3.0  # Seconds.


class Measured(NamedTuple):
    axis: Axis  # It is `measured` only if the log has stops of it, and their numbers are sane.
    stops: int
    pushes: Ints  # The rows that were left out, as the body moved without a command.
    doubt: str | None  # Why its numbers are not sane.


class SeenStop(NamedTuple):
    speed: float  # When the stop was commanded.
    peak: float  # The highest speed after that.
    steps: float  # Until it had fallen clearly below that peak.


class MeasuredStop(NamedTuple):
    axes: list[Measured]
    nose: float  # How far the footprint reaches ahead of the origin.
    section: dict[str, dict[str, Any]]  # For the config.

    @property
    def is_whole(self) -> bool:
        return all(found.axis.measured for found in self.axes)


def _pushed(speeds: Floats, commands: Floats, limit: float, memory: int) -> Mask:
    """Return the rows from just before a push until the speed is again what the commands explain."""
    past = {"size": memory, "origin": (memory - 1) // 2, "mode": "nearest"}
    unexplained = speeds > OVERSHOOT * ndimage.maximum_filter1d(np.maximum(commands, 0), **past) + tuning.STILL * limit
    risen = unexplained & (speeds > np.maximum(ndimage.minimum_filter1d(speeds, **past), 0) + PUSH * limit)
    stretches = ndimage.label(unexplained)[0]
    return np.asarray(ndimage.binary_dilation(np.isin(stretches, stretches[risen]), iterations=2))


def _seen_stop(speeds: Floats) -> SeenStop:
    """Describe a stop by its speeds, from the step at which it was commanded to that at which it has ended."""
    peak = int(speeds.argmax())
    level = (1 - FALLEN) * speeds[peak]
    below = peak + int((speeds[peak:] < level).argmax())
    steps = below - (level - speeds[below]) / (speeds[below - 1] - speeds[below])
    return SeenStop(float(speeds[0]), float(speeds[peak]), float(steps))


def _stops_in(speeds: Floats, commands: Floats, runs: Ints, still: float) -> list[SeenStop]:
    """Return each stop that was commanded, and was seen to its end."""
    found = []
    for row in np.flatnonzero((np.abs(commands) < STOPPED * speeds) & (speeds > still)):
        if row and runs[row - 1] == runs[row] and abs(commands[row - 1]) >= STOPPED * speeds[row - 1]:
            least, end = STOPPED * speeds[row], row
            while end + 1 < len(runs) and runs[end + 1] == runs[row] and abs(commands[end]) < least < speeds[end]:
                end += 1
            if speeds[end] <= least:
                found.append(_seen_stop(speeds[row : end + 1]))
    return found


def _noise_at_rest(speeds: Floats, commands: Floats, still: float) -> float:
    """Return the standard deviation of a speed's readings at rest, from the median of their second differences."""
    resting = ndimage.binary_erosion((commands == 0) & (np.abs(speeds) < still))[1:-1]
    return float(np.median(np.abs(np.diff(speeds, 2)[resting]))) / (0.675 * math.sqrt(6)) if resting.any() else 0.0


class _AxisLog:
    def __init__(self, axis: Axis, record: Record, period: float) -> None:
        self.axis, self._period = axis, period
        raw = readings.both_ways(np.nan_to_num(record.z[None, :, axis.speed]))
        self._commands = readings.both_ways(np.nan_to_num(record.z[None, :, record.n + axis.command]))
        self._speeds, smooth = readings.start_speeds(raw), readings.despiked(raw)
        self._made = readings.ways_made(raw, readings.floors_of([axis]), period)
        self._ratio = max(float(np.quantile(smooth.max(axis=0), 0.98) / (self._commands.max() or np.inf)), 1.0)
        limit, memory = self._ratio * axis.limit, math.ceil(tuning.PUSH_MEMORY / period)
        directions = list(zip(smooth, self._ratio * self._commands, strict=True))
        self.pushed = np.logical_or(*(_pushed(*pair, limit, memory) for pair in directions))
        self._runs = record.runs + np.cumsum(self.pushed | np.roll(self.pushed, 1))
        self.stops = [stop for pair in directions for stop in _stops_in(*pair, self._runs, tuning.STILL * limit)]
        self._noise = _noise_at_rest(raw[0], self._commands[0], tuning.STILL * limit)
        # A base that is asked for more than it can do would seem to brake from that higher speed, and so too well.
        self._commands = np.minimum(self._commands, smooth[:, ~self.pushed].max(initial=0) / self._ratio)
        rows = np.arange(len(record.runs))
        self._starts = np.flatnonzero((rows - np.searchsorted(record.runs, record.runs)) * period >= SETTLING)

    def slack(self, braking: Braking, window: int, most: int | None = None) -> float:
        """Return the least slack with which these numbers bound the way from every start, or from `most` of them."""
        starts = self._starts[:: len(self._starts) // most + 1 if most else 1].copy()
        ends = np.minimum(np.searchsorted(self._runs, self._runs[starts], "right") - 1, starts + window)
        found = excesses(np.array([braking] * 2), self._speeds, self._made, self._commands, starts, ends, self._period)
        return float(found.max(initial=0))

    def slack_at_rest(self, window: int) -> float:
        """Return the way that noise can seem to make in a window at rest. A log seldom rests for that long.

        A turn is a random walk. Along another axis only readings above zero count, which have this mean and spread.
        """
        mean, spread = (0, 1) if self.axis.motion is Motion.TURN else (0.4, 0.58)
        return self._noise * self._period * (mean * window + SIGMAS * spread * math.sqrt(window))

    def fitted(self, window: int) -> Braking:
        """Return the numbers that give the shortest stops from high and low speeds. Slack costs room even at rest.

        The way of a fast stop can be split into a reaction and a deceleration in many ways, and too short a reaction
        would not hold for slow stops. So the reaction must also last until each fast stop has begun to slow.
        """
        top, hardest = max(stop.speed for stop in self.stops), HARDEST[self.axis.motion]
        peaks, steps = np.array([(stop.peak, stop.steps) for stop in self.stops if 3 * stop.speed >= top]).T

        def braking_of(point: Any) -> Braking:
            reaction, braking_time, gain = map(float, point)
            deceleration = min(top / max(braking_time, 1e-9), hardest)
            reaction = max(reaction, float((steps * self._period - FALLEN * peaks / deceleration).max()))
            found = Braking(reaction, deceleration, 0.0, gain, top)
            return found._replace(slack=self.slack(found, window, FITTED_STARTS))

        def cost(point: Any) -> float:
            braking = braking_of(point)
            return braking.slack + float(np.mean([braking.way(braking.gain * top * share) for share in (1, 0.5, 0.2)]))

        grid = product(np.geomspace(0.05, 2.5, 7), np.geomspace(0.05, 6, 8), {1.0, self._ratio, 1.15 * self._ratio})
        bounds = [(0, 60), (0, 60), (1, 2 * self._ratio)]
        options = {"xatol": 2e-3, "fatol": 1e-4, "maxfev": 200}
        return braking_of(
            optimize.minimize(cost, min(grid, key=cost), method="Nelder-Mead", bounds=bounds, options=options).x
        )


def _rounded(value: float, up: bool) -> float:
    """Round to three digits, on the cautious side."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2) if value > 0 else 1.0
    return float(f"{(math.ceil if up else math.floor)(round(value / unit, 6)) * unit:.3g}")


def _with_margin(braking: Braking, margin: float, motion: Motion) -> Braking:
    return Braking(
        reaction=_rounded(braking.reaction * margin + LATER, up=True),
        deceleration=_rounded(braking.deceleration / margin, up=False),
        slack=_rounded(max(braking.slack * margin, LEAST_SLACK[motion]), up=True),
        gain=_rounded(braking.gain * (1 + (margin - 1) / 5), up=True),
        top=_rounded(braking.top, up=False),
    )


def _doubt_of(log: _AxisLog, braking: Braking) -> str | None:
    motion = log.axis.motion
    if log.pushed.mean() > SANE_PUSHES:
        return f"in {log.pushed.mean():.0%} of the log it moves without a command"
    if braking.slack > SANE_SLACK[motion]:
        return f"it moves by up to {braking.slack:.2f} {motion.unit} that neither its speed nor its commands explain"
    if braking.reaction > SANE_REACTION or braking.seconds(braking.top) > SANE_STOP:
        return f"it would take {braking.seconds(braking.top):.1f} s to stop from {braking.top:.2g} {motion.unit}/s"
    return None


def _measured(logs: list[_AxisLog], margin: float, period: float) -> list[Measured]:
    """The window over which the bound must hold follows from the stops, so a first fit is needed to find it."""
    stopping, window = [log for log in logs if log.stops], math.ceil(FIRST_WINDOW / period)
    fits: dict[Motion, Axis] = {}
    for _ in range(2 if stopping else 0):
        for log in stopping:
            braking = _with_margin(log.fitted(window), margin, log.axis.motion)
            fits[log.axis.motion] = log.axis._replace(braking=braking, measured=True)
        window = min(readings.window_of([*fits.values()], period), math.ceil(4 * SANE_STOP / period))
    found = []
    for log in logs:
        axis = fits.get(log.axis.motion, log.axis._replace(measured=log.axis.limit == 0))
        needed = max(margin * log.slack(axis.braking, window), log.slack_at_rest(window))
        slack = max(axis.braking.slack, _rounded(needed, up=True))
        axis = axis._replace(braking=axis.braking._replace(slack=slack))
        doubt = _doubt_of(log, axis.braking) if log.stops else None
        found.append(
            Measured(
                axis._replace(measured=axis.measured and not doubt), len(log.stops), np.flatnonzero(log.pushed), doubt
            )
        )
    return found


def measure(settings: Settings, record: Record, margin: float) -> MeasuredStop | None:
    """Return None for a body whose stop cannot be described so. Its guard then iterates the model.

    An axis that the log does not measure keeps the numbers that the config has stated for it, if any.
    """
    body, period = settings.body, settings.stream.period
    if not (body and body.solid and period):
        return None
    regions = [region_of(region, settings.plant) for region in settings.region]
    suits = names_only_the_pose(regions, settings) and not allowed_of(settings)[0].rest.any()
    stop = body.stop or (motions.axes_in(settings, record) if suits else None)
    if stop is None:
        return None
    with_stop = settings.model_copy(update={"body": body.model_copy(update={"stop": stop})})
    if not body.stop and inputs_without_axis(with_stop):
        return None
    found = _measured([_AxisLog(axis, record, period) for axis in axes_of(with_stop)], margin, period)
    section = {}
    for (key, given), result in zip(stop.axes.items(), found, strict=True):
        numbers = result.axis.braking._asdict() if result.axis.measured and result.stops else {}
        section[key] = given.model_dump(exclude_none=True) | numbers
    footprint = Footprint.of(body.footprint, body.radius)
    return MeasuredStop(found, footprint.reach if footprint.round else float(footprint.corners()[:, 0].max()), section)


def has_stopped(settings: Settings, record: Record) -> bool:
    """Return whether the pose ever comes to rest under the stop, for a body whose guard iterates its model."""
    allowed, starts = allowed_of(settings)[0], record.starts(1)
    paces = np.hypot(*motions.pose_speeds(settings, record)[:2])
    chosen = record.z[starts][:, [settings.plant.signals.index(name) for name in settings.chosen]]
    at_stop = (np.abs(chosen - allowed.rest) <= STOPPED * allowed.unit).all(axis=1)
    top = float(np.quantile(paces, 0.99))
    return bool(_stops_in(paces, np.where(at_stop, 0.0, np.inf), record.runs[starts], top / 3))
