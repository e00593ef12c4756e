"""From the settings of a region to the region."""

import numpy as np

from streamreach.errors import ConfigError, SetError
from streamreach.monitor.sections import Plant, RegionSpec, position
from streamreach.reach.safety import Region
from streamreach.sets.checks import numbers
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats


def _polytope(spec: RegionSpec, states: list[str]) -> Polytope:
    def corner(given: dict[str, float] | list[float] | None, default: float) -> Floats:
        if isinstance(given, list):
            return numbers("each of lo and hi", given, len(states), infinite=True)
        values = np.full(len(states), default)
        for name, value in (given or {}).items():
            values[position(name, states, f"region {spec.name!r}")] = value
        return values

    try:
        if spec.normals:
            return Polytope(numbers("normals", spec.normals, len(spec.offsets or ()), len(states)), spec.offsets or ())
        return Polytope.box(corner(spec.lo, -np.inf), corner(spec.hi, np.inf))
    except SetError as error:
        raise ConfigError(f"region {spec.name!r}: {error}") from None


def _arc(spec: RegionSpec, polytope: Polytope, plant: Plant, angle: int) -> tuple[float, float]:
    """The solver's tolerance does no harm: this only says which turns are worth a look, and they get a margin."""
    from scipy.optimize import linprog

    axis = np.eye(polytope.dimension)[angle]
    least, most = (linprog(sign * axis, polytope.A, polytope.b, bounds=(None, None)) for sign in (1, -1))
    if least.status or most.status:
        raise ConfigError(
            f"region {spec.name!r} must hold some state, and bound the angle {plant.states[angle]!r} on both sides: "
            "modulo a turn, one bound alone says nothing"
        )
    return least.fun, -most.fun


def region_of(spec: RegionSpec, plant: Plant) -> Region:
    polytope = _polytope(spec, plant.states)
    angles = [i for i, state in enumerate(plant.states) if state in plant.angles and polytope.A[:, i].any()]
    return Region(
        spec.name, spec.keep == "out", polytope, spec.budget, {i: _arc(spec, polytope, plant, i) for i in angles}
    )
