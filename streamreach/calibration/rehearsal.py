"""Try the guard on a calibrated model: what it can steer, whether it has a haven, and where it can work."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamreach.calibration.control import limited
from streamreach.calibration.record import Record
from streamreach.guard.calibrated import Calibrated
from streamreach.guard.central import Central
from streamreach.guard.charge import Charge, Present
from streamreach.guard.linear import resting_point
from streamreach.guard.loops import Circuit, influences, reached
from streamreach.guard.stopping import NO_REST, Stopping
from streamreach.guard.walls import safe_steps
from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.guarding import charge_of
from streamreach.monitor.warmup import warm_up
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats

ROWS = 4000  # the latest rows that are learnt from
CELLS = 72  # states that are tried for a region; fewer each where there are several
REGIONS = 6  # that are tried
BARRED, UNUSABLE, STOPS, LASTING = range(4)


class Plane(NamedTuple):
    """What the guard can prove from a grid of states. The other states are at rest."""

    region: str
    axes: tuple[int, ...]
    values: list[Floats]  # along each axis
    cells: Floats

    @property
    def usable(self) -> float:
        """The share of the states that the regions allow."""
        return float((self.cells >= STOPS).sum() / max((self.cells > BARRED).sum(), 1))


class Stop(NamedTuple):
    """From the log's fastest step."""

    way: float | None  # the least distance at which an obstacle ahead is proved to be missed; None if it finds no rest
    proved: bool  # for the whole model set


class Rehearsal(NamedTuple):
    steering: dict[str, list[str]]  # for each limited state, the chosen inputs that reach it
    bounded: bool  # whether the log bounds the model
    haven: bool
    reason: str | None  # why there is none
    planes: list[Plane]
    unseen: dict[
        str, float
    ]  # limited states and inputs whose limits the log stayed far from, with the share it covered
    stop: Stop | None = None  # of a body


def _extent(region: Region, state: int, seen: Floats) -> tuple[float, float]:
    """A state's range in the log, as far as the region, or else all that the region allows."""
    (lo, hi), (least, most) = region.polytope.axis_bounds()[:, state], seen[:, state]
    if not region.keep_out:
        span = most - least
        return lo if lo > -np.inf else min(least, hi - span), hi if hi < np.inf else max(most, lo + span)
    margin = hi - lo if hi - lo < np.inf else most - least
    return lo - margin if lo > -np.inf else hi - margin / 4, hi + margin if hi < np.inf else lo + margin / 4


def _axes(charge: Charge, region: Region) -> tuple[int, ...]:
    """The region's first two states; or its one, and one that moves it."""
    named, n = np.flatnonzero(region.polytope.A.any(axis=0)).tolist(), charge.problem.states
    return tuple(dict.fromkeys([*named, *np.flatnonzero(influences(charge)[named, :n].any(axis=0)).tolist()]))[:2]


def _unseen(charge: Charge, seen: Floats) -> Iterator[tuple[str, float]]:
    limits = np.hstack([np.outer([-np.inf, np.inf], np.ones(charge.problem.states)), charge.input_box])
    for region in (region for region in charge.regions if not region.keep_out):
        lo, hi = region.polytope.axis_bounds()
        limits[0, : len(lo)], limits[1, : len(lo)] = (
            np.maximum(limits[0, : len(lo)], lo),
            np.minimum(limits[1, : len(lo)], hi),
        )
    for name, whole, covered in zip(
        charge.problem.basis.signals, np.ptp(limits, axis=0), np.ptp(seen, axis=0), strict=True
    ):
        if covered < whole / 2 < np.inf:
            yield name, float(covered / whole)


def _stop_of(charge: Charge, lanes: list[Central], record: Record) -> Stop:
    assert charge.body is not None
    pose, starts, planner = charge.body.pose, record.starts(1, charge.lag), Stopping(replace(charge, regions=[]))
    moves = (record.z[starts + 1] - record.z[starts])[:, pose[:2]]
    row = starts[(fastest := int(np.hypot(*moves.T).argmax()))]
    window = record.z[row - charge.lag : row + 1]
    before = None if charge.rate is None else record.z[row - 1, charge.signals]
    present = Present(window, charge.allowed.rest, before, lanes, 0, 0, 0, id)
    angle = np.arctan2(*moves[fastest, ::-1]) - window[-1, pose[2]] + np.linspace(-1.5, 1.5, 300)
    ring = np.column_stack([np.cos(angle), np.sin(angle)])
    if (reason := planner.propose(present, ring[:0]).reason) == NO_REST:
        return Stop(None, False)
    near, far = 0.0, 2.0**7
    for _ in range(13):
        clear = planner.propose(present, (middle := (near + far) / 2) * ring).reason == reason
        near, far = (near, middle) if clear else (middle, far)
    return Stop(far, reason is None)


def rehearsal(design: Design, record: Record) -> Rehearsal:
    warm_up([design])
    charge, engine, names = charge_of(design), Engine(design, offline=False), design.settings.plant.signals
    for sample in record.samples[-ROWS:]:
        engine.observe(sample)
    reaches = {names[signal]: reached(charge, [signal]) for signal in charge.signals}
    steering = {names[at]: [name for name, own in reaches.items() if own[at]] for at in limited(charge)}
    seen = np.array([np.nanmin(record.z, axis=0), np.nanmax(record.z, axis=0)])
    unseen, lanes = dict(_unseen(charge, seen)), list(map(charge.central, engine.supervisor.lanes()))
    if lanes and charge.body:
        stop = _stop_of(charge, lanes, record)
        return Rehearsal({}, True, stop.proved, None, [], unseen, stop)
    if not lanes or not charge.regions:
        return Rehearsal(steering, bool(lanes), bool(lanes), None, [], unseen)
    with np.errstate(all="ignore"):
        rest = resting_point(Circuit(charge), lanes[0], np.nanmedian(record.z, axis=0)[: record.n])
    planner, reasons = Calibrated(charge), list[str | None]()

    def tried(z: Floats) -> int:
        if not safe_steps(charge.regions, np.array([[z[: record.n]]] * 2)):
            return BARRED
        planner.forget()
        window, u = np.tile(z, (charge.lag + 1, 1)), z[charge.signals]
        present = Present(window, u, None if charge.rate is None else u, lanes, 0, 0, 0, id)
        reasons.append(reason := planner.whole(present, True).reason)
        return LASTING if reason is None else STOPS if planner.central(present).policy.enough else UNUSABLE

    def plane(region: Region) -> Plane:
        axes = _axes(charge, region)
        count = min(round((CELLS / min(len(charge.regions), 3)) ** (1 / len(axes))), 24)
        ends = [_extent(region, at, seen) if region.polytope.A[:, at].any() else seen[:, at] for at in axes]
        values = [lo + (hi - lo) * (np.arange(count) + 0.5) / count for lo, hi in ends]
        points = np.tile(rest, (count ** len(axes), 1))
        points[:, axes] = np.reshape(np.meshgrid(*values, indexing="ij"), (len(axes), -1)).T
        return Plane(region.name, axes, values, np.reshape([tried(z) for z in points], [count] * len(axes)))

    tried(rest)
    planes = [plane(region) for region in charge.regions[:REGIONS]]
    haven = None in reasons
    return Rehearsal(
        steering, True, haven, None if haven or not reasons else str(reasons[0]).split(";")[0], planes, unseen
    )
