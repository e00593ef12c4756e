"""One measurement of the plant, checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamreach import limits
from streamreach.errors import MessageError
from streamreach.sets.rounding import Floats

Episode = int | str | None
POINTS, WIRE_POINTS = 100_000, 3000  # most obstacles in a step, and in a message
FLOATS, NUMBERS = {float}, {float, int}


class Sample(NamedTuple):
    z: Floats | None  # the state, then the input or NaNs; None for a row of a log that has no state
    k: int | None = None
    episode: Episode = None
    t: float | None = None
    plan: Floats | None = None  # a row for each step after k; NaNs where the input set holds
    born: float | None = None  # live only: when its state is taken to have been measured, in seconds since 1970
    wish: Floats | None = None  # in place of the input, for the guard
    applied: Floats | None = None  # the input of the step before
    obstacles: Floats | None = None  # with a wish: points in the body's frame
    lead: int = 0  # from a relay: the steps within which this sample's command will have left
    interrupted: bool = False  # from a relay: it has sent the stop by itself since the last sample's answer was due


def check_name(name: str) -> str:
    if not 0 < len(name) <= limits.NAME_CHARACTERS or not name.isprintable() or name != name.strip():
        raise ValueError(f"a name must be 1 to {limits.NAME_CHARACTERS} printable characters, without outer spaces")
    return name


def vector(name: str, value: Any, length: int) -> list[float]:
    """Return a list of that many finite numbers. A lone number will do for a list of one."""
    if type(value) is not list:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        value = list(value) if isinstance(value, list | tuple) else [value]
    if not NUMBERS.issuperset(map(type, value)):
        value = [entry.item() if isinstance(entry, np.generic) else entry for entry in value]
        for entry in value:
            if type(entry) not in NUMBERS:
                raise MessageError(f"{name} holds {shown(entry)}, which is not a number")
    if len(value) != length:
        raise MessageError(f"{name} has {len(value)} entries, but the config calls for {length}")
    try:
        if all(map(math.isfinite, value)):
            return value
    except OverflowError:
        pass
    raise MessageError(f"{name} holds a number that is not finite")


def shown(value: Any) -> str:
    """Return a peer's value, fit for a line of a log."""
    return (
        repr(value[:40] if isinstance(value, str) else value)
        if isinstance(value, str | float | bool | None)
        else f"a value of type {type(value).__name__}"
    )


def integer(name: str, value: Any) -> int:
    if type(value) is not int:
        if not (isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer())):
            raise MessageError(f"{name} is {shown(value)}, but must be a whole number")
        value = int(value)
    if not -(1 << 63) <= value < 1 << 64:
        raise MessageError(f"{name} does not fit in 64 bits")
    return value


def episode_of(value: Any) -> Episode:
    if not isinstance(value, str):
        return None if value is None else integer("episode", value)
    if len(value) > limits.NAME_CHARACTERS or not value.isprintable():
        raise MessageError(f"episode must be a whole number or at most {limits.NAME_CHARACTERS} printable characters")
    return str(value)


def make_sample(states: int, inputs: int, x: Any, u: Any, k: Any, episode: Any, t: Any, plan: Any) -> Sample:
    """Raise MessageError for anything but well-formed, finite values. All but `x` may be None."""
    if type(x) is type(u) is np.ndarray and x.ndim == u.ndim == 1:
        x, u = x.tolist(), u.tolist()
    z = x + u if type(x) is type(u) is list and len(x) == states and len(u) == inputs else None
    if z is None or not FLOATS.issuperset(map(type, z)) or not math.isfinite(sum(z)):  # else it is the usual case
        z = vector("x", x, states) + ([math.nan] * inputs if u is None else vector("u", u, inputs))
    if (
        type(plan) is np.ndarray
        and plan.dtype == np.float64
        and plan.shape[1:] == (inputs,)
        and np.isfinite(plan).all()
    ):
        plan = plan[: limits.HORIZON].copy()
    elif plan is not None:
        if not isinstance(plan, list | tuple | np.ndarray) or getattr(plan, "ndim", 1) == 0:
            raise MessageError(f"plan is {shown(plan)}, but must be a list of inputs")
        rows = [[math.nan] * inputs if row is None else vector("plan", row, inputs) for row in plan[: limits.HORIZON]]
        plan = np.array(rows, np.float64).reshape(len(rows), inputs)
    return Sample(
        np.array(z, np.float64),
        None if k is None else integer("k", k),
        None if episode is None else episode_of(episode),
        None if t is None else float(vector("t", t, 1)[0]),
        plan,
    )


def with_wish(sample: Sample, inputs: int, wish: Any, applied: Any) -> Sample:
    """Either may be None."""
    if wish is not None and sample.z is not None and inputs and not math.isnan(sample.z[-1]):
        raise MessageError("a sample has either u or a wish, and not both")
    wish = None if wish is None else np.array(vector("wish", wish, inputs), np.float64)
    applied = None if applied is None else np.array(vector("applied", applied, inputs), np.float64)
    return Sample(*sample[:6], wish, applied)


def points_of(value: Any, most: int = POINTS) -> Floats:
    try:
        points = np.array(value, np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise MessageError("obstacles must be rows of two numbers: forward and left") from None
    if points.size and (points.ndim != 2 or points.shape[1] != 2):
        raise MessageError(f"obstacles must be rows of two numbers, forward and left, not of shape {points.shape}")
    points = points.reshape(-1, 2)
    if len(points) > most:
        raise MessageError(f"there are {len(points):,} obstacles, over the limit of {most:,}; thin the scan")
    if not np.isfinite(points).all():
        raise MessageError("obstacles hold a number that is not finite; leave out the rays that hit nothing")
    return points
