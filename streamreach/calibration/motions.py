"""Find which states of a log are a body's speeds, and which inputs command them, by comparing both with its pose."""

import numpy as np

from streamreach.calibration.record import Record
from streamreach.guard.stops.axes import despiked
from streamreach.monitor.sections import USUAL_SPEEDS, StopAxis, StopSection
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats

SAME = 0.5  # A state is a speed if it differs from the pose's by less than this share of that, in the mean square.
FOLLOWS = 0.3  # An input commands a speed if their correlation at the best delay is at least this.
SLIDES = 0.15  # Of the forward speed. A body that goes sideways by more needs an axis for it.
IDLE = 0.02  # Metres or radians a second. A motion that is slower throughout has not taken place.
DELAYS = (0.0, 0.1, 0.2, 0.4, 0.8)  # Seconds.


def pose_speeds(settings: Settings, record: Record) -> Floats:
    """Return the forward, sideways and turning way of each step, without jumps of the odometry."""
    assert settings.body is not None
    east, north, heading = (record.z[:, settings.plant.states.index(name)] for name in settings.body.pose)
    moves = np.diff(east + 1j * north) * np.exp(-0.5j * (heading[1:] + heading[:-1]))
    return despiked(np.array([moves.real, moves.imag, np.diff(heading)])[:, record.starts(1)])


def _size(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _speed_of(motion: Floats, candidates: dict[str, Floats]) -> str | None:
    misfits = {name: _size(values - motion) for name, values in candidates.items()}
    best = min(misfits, key=misfits.__getitem__, default=None)
    return best if best and misfits[best] < SAME * _size(motion) else None


def _command_of(motion: Floats, candidates: dict[str, Floats], period: float) -> str | None:
    def correlation(name: str) -> float:
        delays = {min(round(seconds / period), len(motion) - 1) for seconds in DELAYS}
        products = (np.mean(motion[delay:] * candidates[name][: len(motion) - delay]) for delay in delays)
        return float(max(products)) / max(_size(motion) * _size(candidates[name]), 1e-300)

    best = max(candidates, key=correlation, default=None)
    return best if best and correlation(best) >= FOLLOWS else None


def _by_name(usual: str, names: list[str]) -> str | None:
    return usual if usual in names else names[0] if len(names) == 1 else None


def axes_in(settings: Settings, record: Record) -> StopSection | None:
    """Return the signals of each axis, or None if the body is not one that is commanded by its speeds."""
    assert settings.body is not None and settings.stream.period is not None
    period, starts, signals = settings.stream.period, record.starts(1), settings.plant.signals
    motions = dict(zip(USUAL_SPEEDS, pose_speeds(settings, record) / period, strict=True))
    middles = dict(zip(signals, (record.z[starts] + record.z[starts + 1]).T / 2, strict=True))
    states = {name: middles[name] for name in settings.plant.states if name not in settings.body.pose}
    inputs = {name: record.z[starts, signals.index(name)] for name in settings.chosen}
    moved = {key for key, values in motions.items() if np.quantile(np.abs(values), 0.99) > IDLE}
    if _size(motions["sideways"]) < SLIDES * _size(motions["forward"]):
        moved.discard("sideways")
    needed = moved | {"forward", "turn"} | ({"sideways"} if "sideways_cmd" in inputs else set())
    found = {}
    for key in sorted(needed, key=lambda key: (key not in moved, key)):
        speed, command = _by_name(USUAL_SPEEDS[key], [*states]), _by_name(f"{USUAL_SPEEDS[key]}_cmd", [*inputs])
        if key in moved and any(values.any() for values in inputs.values()):
            speed, command = _speed_of(motions[key], states), _command_of(motions[key], inputs, period)
        if speed is None or command is None:
            return None
        found[key] = StopAxis.model_validate({"speed": speed, "command": command})
        del states[speed], inputs[command]
    return StopSection(**found)
