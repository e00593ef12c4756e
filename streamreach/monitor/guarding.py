"""Join a guard to a plant: its charge from the settings, and the published forecast to look ahead with."""

import numpy as np

from streamreach.errors import ConfigError
from streamreach.guard.charge import Body, Charge
from streamreach.guard.footprints import Footprint
from streamreach.guard.guard import Guard
from streamreach.guard.inputs import Allowed
from streamreach.learning.models import ModelSet
from streamreach.learning.noise import FACES
from streamreach.monitor.design import Design
from streamreach.monitor.forecaster import Forecaster, Reach
from streamreach.monitor.history import History
from streamreach.sets.rounding import Floats

CRAWL = 0.15  # of each input's largest size, by default


def charge_of(design: Design, precision: type = np.float64) -> Charge:
    """Raises ConfigError for a config that no guard can serve."""
    spec = design.settings.forecast.inputs
    if design.input_set is None or spec is None:
        raise ConfigError("the guard chooses inputs, but plant.inputs names none")
    if design.initial:
        raise ConfigError("the guard cannot go with forecast.initial, whose forecasts do not depend on the input")
    if spec.exponents or spec.constraints or len(design.input_faces) >= design.inputs + FACES:
        raise ConfigError(f"the guard needs forecast.inputs to be a box, or a zonotope of under {FACES} faces")
    center, radius = design.input_set.center, np.abs(design.input_set.generators).sum(axis=1)
    box = np.array([center - radius, center + radius])  # as a user would work it out; `input_box` is rounded outward
    inner = np.where(np.abs(box - center) > radius, np.nextafter(box, center), box)
    if spec.lo is not None:
        box = inner = np.array([np.zeros(design.inputs) + np.array(side) for side in (spec.lo, spec.hi)])
    chosen, guard = np.delete(np.arange(design.inputs), design.given), design.settings.guard
    faces = design.input_faces if spec.generators else np.zeros((0, len(chosen) + 2))
    rate = None if design.rate is None else design.rate[chosen]
    allowed, fallback = Allowed(box[:, chosen], inner[:, chosen], faces, rate, precision), None
    if guard.fallback is not None:
        fallback = np.array(guard.fallback)[chosen] if len(guard.fallback) == design.inputs else None
        if fallback is None or not allowed.hold(fallback[None], None):
            raise ConfigError("guard.fallback needs a number for each input, within forecast.inputs")
    body = None
    if (spec_body := design.settings.body) and spec_body.solid:
        body = Body(
            pose=[design.settings.plant.states.index(name) for name in spec_body.pose],
            footprint=Footprint.of(spec_body.footprint, spec_body.radius),
            drift=spec_body.obstacle_speed * (design.settings.stream.period or 0),
            crawl=CRAWL * np.abs(allowed.inner).max(axis=0)
            if spec_body.crawl is None
            else np.array(spec_body.crawl)[chosen],
        )
    return Charge(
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
        body=body,
    )


class Outlook:
    def __init__(self, design: Design, forecaster: Forecaster, history: History) -> None:
        self._given, self._forecaster, self._history = design.given, forecaster, history

    def __call__(self, lanes: list[ModelSet], x: Floats, plan: Floats, guessed: bool) -> Reach | str:
        z, later = np.concatenate([x, plan[0]]), plan[1:]
        if self._given:
            later = later.copy()
            later[:, self._given] = np.nan
        return self._forecaster.reach(lanes, z, later, None, self._history.filled_with(z) if guessed else None)


def guard_of(design: Design, forecaster: Forecaster, history: History, precision: type = np.float64) -> Guard:
    return Guard(charge_of(design, precision), Outlook(design, forecaster, history))
