"""What is assumed of one reading. The residual r is the reading less the weighted terms, and j steps after sample k

    |r(k + j) - r(k) + sum over m of carry[j, m] (r(k) - mean of the latest spans[m] values of r)| <= bound[j].

So the residual is carried on from its own recent means, and a constant load cancels. Each step has a bound of its own,
as in the multi-step predictors of Terzi, Fagiano, Farina and Scattolini, "Learning-based predictive control for linear
systems: a unitary approach", but one set of weights serves all steps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamreach.responses.filters import MEMORY, SETTLING, Filters, Impulses
from streamreach.sets.rounding import Floats, Ints, gamma


def interpolated(knots: Ints, values: Floats, count: int) -> Floats:
    """Return a row for each step from one to `count`, straight between those at the knots. The last one repeats."""
    return np.column_stack([np.interp(np.arange(1, count + 1), knots, column) for column in values.T])


@dataclass(frozen=True, eq=False)
class ResponseSpec:
    filters: Filters
    weights: Floats  # The true weights are these plus z @ generators, for some z within the unit cube.
    generators: Floats
    knots: Ints  # The steps at which the bound and the carry are stated.
    knot_bounds: Floats
    knot_carry: Floats
    spans: Ints
    drift: (
        float | None
    )  # After the last knot, the bound grows by this much a step. Without it nothing is assumed there.
    load: float  # It grows by at most this in all, which may be infinite.

    @cached_property
    def last(self) -> int:
        return int(self.knots[-1])

    @cached_property
    def past(self) -> int:
        """Return the number of samples that a forecast looks at, with the present one."""
        return int(self.spans[-1])

    @cached_property
    def sizes(self) -> Floats:
        """Return a bound on the size of each weight."""
        return (np.abs(self.weights) + np.abs(self.generators).sum(axis=0)) * (1 + gamma(len(self.weights)))

    def settled(self, planned: int) -> int:
        """Return the step at which the filters have settled, if the input is constant after `planned` steps.

        It is never before the last knot, from which on the assumption for all time applies.
        """
        return max(planned + self.filters.steps_for(SETTLING), self.last)

    @cached_property
    def impulses(self) -> Impulses:
        return Impulses(self.filters, self.filters.steps_for(MEMORY) + 2 * self.last + self.past)

    @cached_property
    def carry(self) -> Floats:
        return interpolated(self.knots, self.knot_carry, self.last)

    @cached_property
    def bounds(self) -> Floats:
        """Return the bound at each step from one on, for as many as a guard looks at."""
        later = np.minimum((self.drift or 0) * np.arange(1, self.settled(self.last) - self.last + 1), self.load)
        return np.r_[self.curve, self.curve[-1] + later]

    @cached_property
    def curve(self) -> Floats:
        return interpolated(self.knots, self.knot_bounds[:, None], self.last).ravel()
