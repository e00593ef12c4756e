"""Settings turned into the objects that compute. Plants of one kind share one design."""

from typing import Any

import numpy as np

from streamreach import limits
from streamreach.errors import ConfigError
from streamreach.learning.policy import FalsifiedPolicy
from streamreach.learning.problem import Problem
from streamreach.likely.tracker import Outline
from streamreach.monitor.checks import input_faces
from streamreach.monitor.problems import direct_problem, one_step_problem, signals_only
from streamreach.monitor.regions import region_of
from streamreach.monitor.responses import response_of
from streamreach.monitor.settings import Settings
from streamreach.reach.covers import KEPT
from streamreach.reach.predictor import Predictor, Shape
from streamreach.reach.splitting import PIECES, Splitter
from streamreach.sets.cpz import CPZ
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns

KEPT_TERMS = 4  # whose products stay exact, a step; two more where the shape of the sets is the point


class Design:
    """Raises ConfigError for settings that are incomplete, do not fit together, or pass a limit."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.record = settings.model_dump(include=set(Settings.model_fields), exclude_none=True)  # for saved state
        for table, key in ((self.record, "response"), (self.record["guard"], "on_off")):
            if not table[key]:  # An earlier release can then still read the file.
                del table[key]
        plant, model, forecast, noises = settings.plant, settings.model, settings.forecast, settings.noise
        self.states, self.inputs, self.horizon = len(plant.states), len(plant.inputs), forecast.horizon
        stop = settings.body.stop if settings.body else None
        self.guard_only = bool(noises.process is None and not model.given and stop and stop.stated)
        if noises.process is None and not (settings.response or self.guard_only):
            raise ConfigError(
                "noise.process is missing; `streamreach calibrate` finds a bound from a log"
                + ". Without a log, state a reaction and a deceleration for each axis of body.stop" * bool(stop)
            )
        if plant.inputs and forecast.inputs is None:
            raise ConfigError("forecast.inputs is missing; give the set that the inputs stay in, such as {lo, hi}")
        if (
            forecast.inputs
            and not plant.inputs
            and (forecast.inputs.lo or forecast.inputs.center or forecast.inputs.radius)
        ):
            raise ConfigError("forecast.inputs is given, but plant.inputs names none")
        self.input_set = (
            forecast.inputs.build(plant.inputs, "forecast.inputs") if forecast.inputs and plant.inputs else None
        )
        self.initial = forecast.initial.build(plant.states, "forecast.initial") if forecast.initial else None
        falsified = settings.falsified
        self.policy = FalsifiedPolicy(
            falsified.policy, falsified.margin, falsified.outliers, model.window, falsified.recover
        )
        self.regions = [region_of(spec, plant) for spec in settings.region]
        directs = sorted(settings.direct, key=lambda direct: direct.step)
        sections = sorted(settings.response, key=lambda section: plant.states.index(section.state))
        self.responses = [response_of(section, plant.inputs, self.horizon) for section in sections]
        first = signals_only(plant) if self.responses or self.guard_only else one_step_problem(settings)
        self.problems = [first, *(direct_problem(settings, first, direct) for direct in directs)]
        self.direct = [direct.model_dump(include={"step", "gain"}, exclude_none=True) for direct in directs]
        self.sensor, self.angles = first.sensor, np.flatnonzero(first.angles)
        self.lag = max(problem.basis.lag for problem in self.problems)
        if self.initial and self.lag:
            raise ConfigError(
                "forecast.initial cannot go with past values: nothing is known of the signals before an episode starts"
            )
        self.start = self._sensor_errors()
        self.input_box = np.array(self.input_set.bounds() if self.input_set else np.zeros((2, 0)))
        self.rate = self._rate()
        # For response models a rate of zero only says that a forecast holds the input, so a new value breaks nothing.
        self.checked_rate = (
            np.where(self.rate == 0, np.inf, self.rate) if self.rate is not None and self.responses else self.rate
        )
        self.given = [at for at, name in enumerate(plant.inputs) if name in settings.guard.given]
        # With either, each later input gets a box of its own: that which this rate leaves it.
        self.pace = np.full(self.inputs, np.inf) if self.given and self.rate is None else self.rate
        inputs = self.input_set if self.pace is None else CPZ.box(-np.ones(self.inputs), np.ones(self.inputs))
        self.predictors = [self._predictor(first, inputs)]
        numbers = self.horizon * self.states * (1 + (KEPT + 2) * self.states)  # In the sets of one piece.
        budget = min(forecast.pieces or PIECES, limits.MODEL_NUMBERS // numbers)
        splits = forecast.effort == "tight" and first.basis.curved and budget > 1
        self.splitter = Splitter(self.predictors[0], budget) if splits else None
        self.predictors += [Predictor(problem, inputs, "facets", 0) for problem in self.problems[1:]]
        self.likely = Outline(first, self.horizon, forecast.likely, bool(self.responses)) if forecast.likely else None
        self._check_size()
        self.input_faces = input_faces(self.input_set)
        self.initial_box = np.array(self.initial.bounds() if self.initial else ())
        self.assumptions: dict[str, Any] = {"basis": model.basis or "monomials", "policy": self.policy.action}
        optional = {
            "degree": model.degree,
            "measurement": self.sensor.tolist() if self.sensor.any() else None,
            "window": model.window,
            "parked": bool(settings.body and settings.body.solid),
            "recover": falsified.recover,
            "known": "model" if model.theta else "side information" if model.terms or model.side else None,
            "angles": plant.angles,
            "rate": None if self.rate is None else self.rate.tolist(),
            "resampled": settings.stream.resample and settings.stream.period,
            "initial": bool(self.initial),
        }
        self.assumptions |= {key: value for key, value in optional.items() if value}

    def _predictor(self, problem: Problem, inputs: CPZ | None) -> Predictor:
        """Return the one-step model's predictor. It keeps fewer products where a forecast would be too large."""
        start = Shape.of(self.initial) if self.initial else self.start
        for keep in range(KEPT_TERMS + (2 if self.initial else 0), -1, -1):
            predictor = Predictor(problem, inputs, self.settings.forecast.effort, keep)
            if predictor.size(start, self.horizon) <= limits.FORECAST_NUMBERS:
                break
        return predictor

    def may_start(self, z: Floats) -> bool:
        """Return whether a sample's state may lie in the initial set."""
        assert self.initial is not None
        x, (lo, hi) = z[: self.states].copy(), self.initial_box
        x[self.angles] -= whole_turns((x - (lo + hi) / 2)[self.angles])
        slack = self.sensor + 1e-9 * (hi - lo + np.abs(x))
        if np.any((x < lo - slack) | (x > hi + slack)):
            return False
        return self.initial.intersects(Polytope.box(x - slack, x + slack), 50) is not False

    def _rate(self) -> Floats | None:
        rate = self.settings.forecast.rate
        if rate is None or (rate == [] and not self.inputs):
            return None
        if not self.inputs or (isinstance(rate, list) and len(rate) != self.inputs) or np.min(rate) < 0:
            names = ", ".join(self.settings.plant.inputs) or "there are none"
            raise ConfigError(f"forecast.rate needs a number that is not negative for each input: {names}")
        return np.zeros(self.inputs) + rate

    def _sensor_errors(self) -> Shape:
        """Return the start of a forecast from a sample: a factor for each noisy reading that some model looks at."""
        n = self.states
        variables = {
            variable for problem in self.problems for variable in problem.basis.variables if variable.signal < n
        }
        used = {
            lag * n + variable.signal for variable in variables for lag in range(1 - variable.offset)
        }  # later steps see later ones
        noisy = [row for row in sorted(used) if self.sensor[row % n] > 0]
        generators = np.zeros(((max(used) // n + 1) * n, len(noisy)))
        generators[noisy, range(len(noisy))] = self.sensor[np.array(noisy, int) % n]
        return Shape.of(CPZ(np.zeros(len(generators)), generators))

    def _check_size(self) -> None:
        start = Shape.of(self.initial) if self.initial else self.start
        sizes = [predictor.size(start, 1 if at else self.horizon) for at, predictor in enumerate(self.predictors)]
        size = max(sizes)
        if size > limits.FORECAST_NUMBERS:
            raise ConfigError(
                f"one forecast would hold {size:,} numbers, over the limit of {limits.FORECAST_NUMBERS:,}; "
                "shorten forecast.horizon or use fewer monomials"
            )
        learners = (self.policy.outliers + 1) * (2 if self.policy.window or self.policy.recover else 1)
        size = learners * sum(2 * p.blocks[0] * p.blocks[1] * (p.capacity + p.blocks[1]) for p in self.problems)
        if size > limits.MODEL_NUMBERS:
            raise ConfigError(
                f"the model sets would hold {size:,} numbers, over the limit of {limits.MODEL_NUMBERS:,}; "
                "use fewer monomials, direct steps or facets"
            )
        if self.likely and self.likely.size > limits.MODEL_NUMBERS:
            raise ConfigError(
                f"the likely box would hold {self.likely.size:,} numbers, over the limit of {limits.MODEL_NUMBERS:,}; "
                "shorten forecast.horizon, or remove forecast.likely"
            )
