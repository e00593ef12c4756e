"""Join a guard to a plant: its specification from the settings, and the published forecast to look ahead with."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from streamreach.errors import ConfigError
from streamreach.guard import tuning
from streamreach.guard.filter import Outlook, SafetyFilter
from streamreach.guard.inputs import InputSet
from streamreach.guard.spec import FilterSpec, SolidBody
from streamreach.guard.stops.axes import Axis, Motion, guessed_braking
from streamreach.guard.stops.envelope import LONGEST, Braking
from streamreach.guard.stops.monitor import StopMonitor
from streamreach.guard.verify.footprints import Footprint
from streamreach.guard.verify.influence import depths_of
from streamreach.learning.models import ModelSet
from streamreach.learning.noise import FACES
from streamreach.monitor.checks import input_faces
from streamreach.monitor.design import Design
from streamreach.monitor.forecaster import Forecaster, Reach
from streamreach.monitor.history import History
from streamreach.monitor.settings import Settings
from streamreach.reach.safety import Region
from streamreach.sets.rounding import Floats

log = logging.getLogger("streamreach")


def allowed_of(
    settings: Settings, rate: Floats | None = None, precision: type = np.float64
) -> tuple[InputSet, Floats | None]:
    """Return the set of the chosen inputs, and their fallback. It needs no model. Raises ConfigError."""
    spec, names, guard = settings.forecast.inputs, settings.plant.inputs, settings.guard
    if not names:
        raise ConfigError("the guard chooses inputs, but plant.inputs names none")
    if spec is None:
        raise ConfigError("forecast.inputs is missing; give the limits of the commands, such as {lo, hi}")
    inputs = spec.build(names, "forecast.inputs")
    if spec.exponents or spec.constraints or len(faces := input_faces(inputs)) >= len(names) + FACES:
        raise ConfigError(f"the guard needs forecast.inputs to be a box, or a zonotope of under {FACES} faces")
    center, radius = inputs.center, np.abs(inputs.generators).sum(axis=1)
    box = np.array([center - radius, center + radius])  # as a user would work it out; `input_box` is rounded outward
    inner = np.where(np.abs(box - center) > radius, np.nextafter(box, center), box)
    if spec.lo is not None:
        box = inner = np.array([np.zeros(len(names)) + np.array(side) for side in (spec.lo, spec.hi)])
    chosen = [names.index(name) for name in settings.chosen]
    faces = faces if spec.generators else np.zeros((0, len(chosen) + 2))
    on_off, rate = np.isin(settings.chosen, guard.on_off), None if rate is None else rate[chosen]
    allowed = InputSet(box[:, chosen], inner[:, chosen], faces, rate, precision, on_off)
    if guard.fallback is None:
        return allowed, None
    if len(guard.fallback) != len(names) or not allowed.hold(
        (fallback := np.array(guard.fallback)[chosen])[None], None
    ):
        raise ConfigError(
            "guard.fallback needs a number for each input, within forecast.inputs"
            + ", and at one of its limits for guard.on_off" * bool(guard.on_off)
        )
    if settings.body and settings.body.solid and (fallback != allowed.rest).any():
        raise ConfigError("a body falls back on the stop that its proofs end in; remove guard.fallback")
    return allowed, fallback


def _body_of(settings: Settings, allowed: InputSet) -> SolidBody | None:
    body = settings.body
    if not body or not body.solid:
        return None
    chosen, period = [settings.plant.inputs.index(name) for name in settings.chosen], settings.stream.period or 0
    return SolidBody(
        pose=[settings.plant.states.index(name) for name in body.pose],
        footprint=Footprint.of(body.footprint, body.radius),
        drift=body.obstacle_speed * period,
        drifted=body.obstacle_speed * settings.stale if settings.guard.wish else 0.0,
        overrun=bool(settings.guard.wish),
        crawl=tuning.CRAWL * np.abs(allowed.inner).max(axis=0) if body.crawl is None else np.array(body.crawl)[chosen],
        measured=body.stop is not None,
        patience=math.ceil(min(settings.stale / period, LONGEST)) if settings.guard.wish else 0,
    )


def axes_of(settings: Settings) -> list[Axis]:
    """Return the axes of `body.stop`. One without numbers gets a cautious guess. Raises ConfigError."""
    assert settings.body is not None and settings.body.stop is not None
    allowed, plant, axes = allowed_of(settings)[0], settings.plant, []
    if allowed.rest.any():
        raise ConfigError("body.stop takes a command of zero for the stop, so forecast.inputs must allow zero")
    for key, given in settings.body.stop.axes.items():
        motion, speed, command = Motion[key.upper()], str(given.speed), str(given.command)
        limit = float(np.abs([allowed.lo, allowed.hi]).max(axis=0)[settings.chosen.index(command)])
        braking = guessed_braking(motion, limit)._replace(
            **given.model_dump(include=set(Braking._fields), exclude_none=True)
        )
        measured = given.deceleration is not None or limit == 0
        places = plant.states.index(speed), plant.inputs.index(command)
        axes.append(Axis(motion, *places, limit, Braking(*map(float, braking)), measured))
    return axes


def inputs_without_axis(settings: Settings) -> list[str]:
    """Return the inputs that the guard may command, and that no axis of `body.stop` accounts for."""
    assert settings.body is not None and settings.body.stop is not None
    allowed, commands = allowed_of(settings)[0], {axis.command for axis in settings.body.stop.axes.values()}
    ranges = zip(settings.chosen, allowed.lo, allowed.hi, strict=True)
    return [name for name, lo, hi in ranges if (lo or hi) and name not in commands]


def names_only_the_pose(regions: Sequence[Region], settings: Settings) -> bool:
    """Return whether a measured stop can keep to these regions. It bounds no state but the pose."""
    assert settings.body is not None
    others = [name not in settings.body.pose for name in settings.plant.states]
    return not any(region.polytope.A[:, others].any() for region in regions)


def stop_monitor_of(design: Design) -> StopMonitor | None:
    """Return the monitor of a body's stops, if the config calls for one. Raise ConfigError for a bad config."""
    settings = design.settings
    if not (settings.body and settings.body.stop and settings.stream.period):
        return None
    if not names_only_the_pose(design.regions, settings):
        raise ConfigError("with body.stop, a region may name only the pose; limit the speeds by forecast.inputs")
    if design.rate is not None and not np.delete(design.rate, design.given).all():
        raise ConfigError("with a forecast.rate of zero, the body could never be told to stop")
    if loose := inputs_without_axis(settings):
        raise ConfigError(
            f"body.stop has no axis for {loose[0]}, so the guard could not tell how it moves the body. Add the axis, "
            "such as sideways, or limit that input to zero in forecast.inputs"
        )
    period, slack = settings.stream.period, settings.stream.slack
    return StopMonitor(axes_of(settings), period, slack, settings.falsified.margin, settings.guard.shadow)


def filter_spec_of(design: Design, precision: type = np.float64) -> FilterSpec:
    """Return what the guard needs to know of a config. Raise ConfigError for a config that no guard can serve."""
    (allowed, fallback), guard = allowed_of(design.settings, design.rate, precision), design.settings.guard
    if design.initial:
        raise ConfigError("the guard cannot go with forecast.initial, whose forecasts do not depend on the input")
    if any(spec.filters.immediate for spec in design.responses):
        raise ConfigError("the guard chooses an input from a reading, so it cannot go with an immediate response")
    return FilterSpec(
        problem=design.problems[0],
        regions=design.regions,
        horizon=design.horizon,
        allowed=allowed,
        given=design.given,
        input_box=design.input_box,
        rate=design.rate,
        fallback=fallback,
        lasting=guard.lasting,
        known=np.array([guard.known.get(name, [-np.inf, np.inf]) for name in design.settings.plant.signals]).T.copy(),
        margin=guard.margin,
        standoff=guard.standoff,
        body=_body_of(design.settings, allowed),
        responses=bool(design.responses),
    )


def warn_of_size(design: Design) -> None:
    """Warn if a lasting guard is set up for more states than it can serve at an ordinary sample rate."""
    settings = design.settings
    if settings.guard.lasting and not design.responses and design.states > tuning.LARGE_PLANT:
        count = int((depths_of(filter_spec_of(design))[: design.states] >= 0).sum())
        if count > tuning.LARGE_PLANT:
            log.warning(
                f"{settings.plant.name}: the regions depend on {count} states, and guard.lasting is meant for up to "
                f"{tuning.LARGE_PLANT}; a guarded step may take seconds. Guard a smaller model, or turn lasting off"
            )


class Foresight:
    def __init__(self, design: Design, forecaster: Forecaster, history: History) -> None:
        self._given, self._forecaster, self._history = design.given, forecaster, history

    def __call__(self, model_sets: list[ModelSet], x: Floats, plan: Floats, guessed: bool) -> Reach | str:
        z, later = np.concatenate([x, plan[0]]), plan[1:]
        if self._given:
            later = later.copy()
            later[:, self._given] = np.nan
        supposed = self._history.filled_with(z) if guessed else None
        return self._forecaster.reach(model_sets, z, later, None, supposed, split=False)


def guard_of(design: Design, outlook: Outlook, precision: type = np.float64) -> SafetyFilter:
    return SafetyFilter(filter_spec_of(design, precision), outlook, remote=design.settings.guard.commands)
