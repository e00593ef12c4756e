"""Try the guard on a calibrated model: what it can steer, whether it has a haven, and where it can work."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamreach.calibration import stops
from streamreach.calibration.closed_loop import Held, IteratedPlant, Simulated, rehearse
from streamreach.calibration.control import limited
from streamreach.calibration.motions import pose_speeds
from streamreach.calibration.nominal import Nominal
from streamreach.calibration.record import Record
from streamreach.guard.backup.planners import Planners
from streamreach.guard.causes import Cause, Reason, root_of
from streamreach.guard.propose.linear import resting_point
from streamreach.guard.propose.nominal import NominalModel
from streamreach.guard.spec import Aim, FilterSpec, Situation
from streamreach.guard.verify.closed_loop import ClosedLoop
from streamreach.guard.verify.influence import influences, reached
from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.guarding import filter_spec_of
from streamreach.monitor.response_engine import engine_of
from streamreach.monitor.warmup import warm_up
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats

ROWS = 4000  # the latest rows that are learnt from
CELLS = 72  # states that are tried for a region; fewer each where there are several
REGIONS = 6  # that are tried
PRESSING = 40  # steps for which the closed loop presses against a limit
SKILL = 0.6  # the most that a model's median error over the horizon may be, as a share of the state's mean change
USUAL_PERIOD = 0.1  # seconds that a body's step is taken to last, where the config does not say
BARRED, UNUSABLE, STOPS, LASTING = range(4)


class Plane(NamedTuple):
    """What the guard can prove from a grid of states. The other states are at rest."""

    region: str
    axes: tuple[int, ...]
    values: list[Floats]  # along each axis
    cells: Floats

    @property
    def usable(self) -> float:
        """Return the share of the allowed states from which the guard can take over."""
        return float((self.cells >= STOPS).sum() / max((self.cells > BARRED).sum(), 1))


class Stop(NamedTuple):
    """From the log's fastest step."""

    way: float | None  # the least distance at which an obstacle ahead is proved to be missed; None if it finds no rest
    proved: bool  # for the whole model set
    doubt: str | None = None  # why it is not to be believed


class Rehearsal(NamedTuple):
    steering: dict[str, list[str]]  # for each limited state, the chosen inputs that reach it
    bounded: bool  # whether the log bounds the model
    has_terminal_set: bool
    reason: str | None  # why there is none
    planes: list[Plane]
    unseen: dict[
        str, float
    ]  # limited states and inputs whose limits the log stayed far from, with the share it covered
    stop: Stop | None = None  # of a body
    held: Held | None = None  # what came of the closed loop
    unforeseen: tuple[str, ...] = ()  # limited states whose changes the model does not predict
    responses: bool = False  # whether the plant has response models
    plant: Callable[[], Simulated] | None = None  # It makes the simulated plant of response models.
    again: Callable[[Simulated], Held] | None = None  # It rehearses a one-step model's guard on another plant.


def _extent(region: Region, state: int, seen: Floats) -> tuple[float, float]:
    """Return a state's range in the log, as far as the region, or else all that the region allows."""
    (lo, hi), (least, most) = region.polytope.axis_bounds()[:, state], seen[:, state]
    if not region.keep_out:
        span = most - least
        return lo if lo > -np.inf else min(least, hi - span), hi if hi < np.inf else max(most, lo + span)
    margin = hi - lo if hi - lo < np.inf else most - least
    return lo - margin if lo > -np.inf else hi - margin / 4, hi + margin if hi < np.inf else lo + margin / 4


def _axes(spec: FilterSpec, region: Region) -> tuple[int, ...]:
    """Return the region's first two states; or its one, and one that moves it."""
    named, n = np.flatnonzero(region.polytope.A.any(axis=0)).tolist(), spec.problem.states
    return tuple(dict.fromkeys([*named, *np.flatnonzero(influences(spec)[named, :n].any(axis=0)).tolist()]))[:2]


def unseen_of(spec: FilterSpec, record: Record) -> dict[str, float]:
    seen = np.array([np.nanmin(record.z, axis=0), np.nanmax(record.z, axis=0)])
    limits = np.hstack([np.outer([-np.inf, np.inf], np.ones(spec.problem.states)), spec.input_box])
    for region in (region for region in spec.regions if not region.keep_out):
        lo, hi = region.polytope.axis_bounds()
        limits[0, : len(lo)], limits[1, : len(lo)] = (
            np.maximum(limits[0, : len(lo)], lo),
            np.minimum(limits[1, : len(lo)], hi),
        )
    ranges = zip(spec.problem.basis.signals, np.ptp(limits, axis=0), np.ptp(seen, axis=0), strict=True)
    return {name: float(covered / whole) for name, whole, covered in ranges if covered < whole / 2 < np.inf}


def _stop_of(spec: FilterSpec, model_sets: list[NominalModel], record: Record) -> Stop:
    assert spec.body is not None
    pose, starts, planner = spec.body.pose, record.starts(1, spec.lag), Planners(replace(spec, regions=[]))
    moves = (record.z[starts + 1] - record.z[starts])[:, pose[:2]]
    fastest = int(np.hypot(*moves.T).argmax())
    row = starts[fastest]
    window = record.z[row - spec.lag : row + 1]
    before = None if spec.rate is None else record.z[row - 1, spec.signals]
    situation = Situation(window, spec.allowed.rest, before, model_sets)
    angle = np.arctan2(*moves[fastest, ::-1]) - window[-1, pose[2]] + np.linspace(-1.5, 1.5, 300)
    ring = np.column_stack([np.cos(angle), np.sin(angle)])

    def reason_with(points: Floats) -> Reason:
        seeing = situation._replace(obstacles=points)
        found = planner.propose(seeing, lasting=False)
        return (planner.retried_on_nominal(seeing, found) or found).reason

    unhindered = reason_with(ring[:0])
    if root_of(unhindered) is Cause.NO_REST:
        return Stop(None, False)
    near, far = 0.0, 2.0**7
    for _ in range(13):
        middle = (near + far) / 2
        near, far = (near, middle) if reason_with(middle * ring) == unhindered else (middle, far)
    return Stop(far, not unhindered)


def _doubt_of(stop: Stop, design: Design, spec: FilterSpec, record: Record) -> str | None:
    """Return why the log does not bear out the stop that its model gives."""
    assert spec.body is not None
    if not stops.has_stopped(design.settings, record):
        return "the log shows no stop"
    pace, footprint = float(np.hypot(*pose_speeds(design.settings, record)[:2]).max()), spec.body.footprint
    longest = footprint.reach + pace * stops.SANE_STOP / (design.settings.stream.period or USUAL_PERIOD)
    if stop.way is not None and not footprint.faces[:, 2].min() <= stop.way <= longest:
        return f"the model needs {stop.way:.2f} m for a stop, which does not fit the body's size and speed"
    return None


def _taught(design: Design, record: Record) -> Engine:
    engine = engine_of(design, offline=False)
    engine.tracker = None
    for sample in record.samples[-ROWS:]:
        engine.observe(sample)
    return engine


def rehearsal(design: Design, record: Record, split: int) -> Rehearsal:
    """The rows from `split` on tell whether the model is fit to stand in for the plant."""
    warm_up([design])
    spec, engine, names = filter_spec_of(design), _taught(design, record), design.settings.plant.signals
    reaches = {names[signal]: reached(spec, [signal]) for signal in spec.signals}
    steering = {names[at]: [name for name, reach in reaches.items() if reach[at]] for at in limited(spec)}
    seen = np.array([np.nanmin(record.z, axis=0), np.nanmax(record.z, axis=0)])
    unseen, model_sets = unseen_of(spec, record), list(map(spec.nominal, engine.supervisor.model_sets()))
    if model_sets and spec.body:
        stop = _stop_of(spec, model_sets, record)
        stop = stop._replace(doubt=_doubt_of(stop, design, spec, record))
        return Rehearsal({}, True, stop.proved, None, [], unseen, stop)
    if not model_sets or not spec.regions:
        return Rehearsal(steering, bool(model_sets), bool(model_sets), None, [], unseen)
    with np.errstate(all="ignore"):
        rest = resting_point(ClosedLoop(spec), model_sets[0], np.nanmedian(record.z, axis=0)[: record.n])
    planner, reasons = Planners(spec), list[Reason]()

    def tried(z: Floats) -> int:
        if not spec.limits.safe_steps(np.array([[z[: record.n]]] * 2)):
            return BARRED
        planner.forget()
        window, u = np.tile(z, (spec.lag + 1, 1)), z[spec.signals]
        situation = Situation(window, u, None if spec.rate is None else u, model_sets)
        reasons.append(planner.whole.propose(situation, Aim.LASTING).reason)
        return LASTING if not reasons[-1] else STOPS if planner.on_nominal(situation).policy.enough else UNUSABLE

    def plane(region: Region) -> Plane:
        axes = _axes(spec, region)
        count = min(round((CELLS / min(len(spec.regions), 3)) ** (1 / len(axes))), 24)
        ends = [_extent(region, at, seen) if region.polytope.A[:, at].any() else seen[:, at] for at in axes]
        values = [lo + (hi - lo) * (np.arange(count) + 0.5) / count for lo, hi in ends]
        points = np.tile(rest, (count ** len(axes), 1))
        points[:, axes] = np.reshape(np.meshgrid(*values, indexing="ij"), (len(axes), -1)).T
        return Plane(region.name, axes, values, np.reshape([tried(z) for z in points], [count] * len(axes)))

    tried(rest)
    planes = [plane(region) for region in spec.regions[:REGIONS]]
    has_terminal_set = () in reasons
    found = Rehearsal(
        steering,
        True,
        has_terminal_set,
        None if has_terminal_set or not reasons else reasons[0][0].text,
        planes,
        unseen,
    )
    nominal = Nominal(spec.problem, record)
    skill = nominal.skill(spec.horizon + spec.lag, split)
    found = found._replace(unforeseen=tuple(names[at] for at in limited(spec) if skill[at] > SKILL))
    if not any(steering.values()) or found.unforeseen:
        return found
    bounds = np.where(reached(spec, spec.signals)[: record.n], [[-np.inf], [np.inf]], seen[:, : record.n])
    return found._replace(
        held=rehearse(engine, IteratedPlant(nominal, rest, bounds), PRESSING, spec.lag + 2),
        again=lambda plant: rehearse(_taught(design, record), plant, PRESSING, spec.lag + 2),
    )
