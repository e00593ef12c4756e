"""What the live page knows of a plant from its config: names, regions, the sample period and the body."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamreach.monitor.design import Design
from streamreach.monitor.settings import Settings
from streamreach.reach.safety import Region
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns


class Description(NamedTuple):
    states: Sequence[str]
    inputs: Sequence[str]
    regions: Sequence[Region] = ()
    angles: Sequence[int] = ()  # The places of the states that are angles.
    period: float | None = None  # In seconds.
    pose: Sequence[int] | None = None  # The places of the two coordinates and the heading, if the plant has them.
    footprint: Sequence[Sequence[float]] | None = None  # Its corners, each forward and left.

    @staticmethod
    @lru_cache(maxsize=64)
    def of(design: Design) -> "Description":
        settings = design.settings
        return Description(
            settings.plant.states,
            settings.plant.inputs,
            design.regions,
            design.angles.tolist(),
            settings.stream.period,
            _pose(settings),
            _footprint(settings),
        )

    def violations(self, x: Floats | None) -> dict[str, list[str]]:
        """Return each region that a reading violates, with the states that put it on the wrong side."""
        found = {}
        for region in self.regions if x is not None else ():
            assert x is not None
            normals = region.polytope.A
            beyond = normals @ _in_the_turn_of(region, x) > region.polytope.b
            if beyond.any() != region.keep_out:
                involved = (normals if region.keep_out else normals[beyond]).any(axis=0)
                found[region.name] = [self.states[at] for at in np.flatnonzero(involved).tolist()]
        return found

    def limits(self, x: Floats | None) -> list[dict[str, Any]]:
        """Return each region's faces for the map, and its bounds on single states for the time charts."""
        limits = []
        for region in self.regions:
            polytope = region.polytope
            if x is not None and region.arcs:
                polytope = Polytope(polytope.A, polytope.b + polytope.A @ (x - _in_the_turn_of(region, x)))
            box = polytope.axis_bounds()
            if region.keep_out and x is not None:
                # An obstacle limits a state only while the other states put the plant in line with it.
                beside = (x < box[0]) | (box[1] < x)
                box[:, beside.sum() > beside] = np.nan
            limits.append(
                {"name": region.name, "keep_out": region.keep_out, "box": box, "A": polytope.A, "b": polytope.b}
            )
        return limits


def _in_the_turn_of(region: Region, x: Floats) -> Floats:
    """Return the state with its angles moved by whole turns to where the region names them."""
    if region.arcs:
        x = x.copy()
        for at, (first, last) in region.arcs.items():
            x[at] += whole_turns((first + last) / 2 - x[at])
    return x


def _pose(settings: Settings) -> list[int] | None:
    """Take the pose from the body, or else from the states whose terms hold the cosine and the sine of an angle."""
    states, terms = list(settings.plant.states), settings.model.terms
    if settings.body:
        return [states.index(name) for name in settings.body.pose]
    for angle in settings.plant.angles if isinstance(terms, dict) else ():
        assert isinstance(terms, dict)
        east, north = (
            [name for name in states if name != angle and f"{function}({angle})" in str(terms.get(name))]
            for function in ("cos", "sin")
        )
        if angle in states and len({*east, *north}) == 2 and east and north and east[0] != north[-1]:
            return [states.index(name) for name in (east[0], north[-1], angle)]
    return None


def _footprint(settings: Settings) -> list[list[float]] | None:
    if settings.body and settings.body.radius:
        around = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        return (settings.body.radius * np.column_stack([np.cos(around), np.sin(around)])).tolist()
    return settings.body.footprint if settings.body else None
