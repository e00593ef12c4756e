"""What is known of one model before any data arrive."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamreach.errors import ConfigError
from streamreach.learning.noise import Noise
from streamreach.learning.store import ROW, Store, blank
from streamreach.learning.transitions import HUGE
from streamreach.learning.upkeep import FEW
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats, Ints, gamma
from streamreach.terms.angles import GRAIN
from streamreach.terms.basis import Basis, Mask
from streamreach.terms.expressions import Term, variable
from streamreach.terms.graph import Table

JOINT = 128  # most coefficients in one polytope that couples the rows of the model


class Fact(NamedTuple):
    """Side information: lo <= weights @ Theta[:, term] <= hi."""

    weights: Floats
    term: int
    lo: float
    hi: float


@dataclass(frozen=True, eq=False)
class Problem:
    """The state `step` steps ahead is carried * x + Theta h + w, where row i of Theta is zero outside own[i]."""

    step: int
    basis: Basis
    term_mask: Mask
    carried: Mask
    angles: Mask
    process: CPZ  # the set of w
    sensor: Floats  # the bound on measurement noise, for each state
    facts: tuple[Fact, ...] = ()
    theta: Floats | None = None  # a known model
    batch: int = 1
    facets: int | None = None
    pseudoinverse: bool = False
    thorough: bool = False  # spend more on upkeep
    share: int = 1  # how many models share one budget, and take turns to renew the model sets that forecasts use
    dense: bool = False  # see `with_dense_rows`

    @cached_property
    def with_dense_rows(self) -> "Problem":
        """Return the same models as saved state of version 1 holds them: all terms in each row, some
        known to be zero.
        """
        zeros = tuple(Fact(np.eye(self.states)[row], j, 0.0, 0.0) for row, j in np.argwhere(~self.term_mask).tolist())
        if not zeros and not self.facts:
            return self
        return replace(self, term_mask=np.ones_like(self.term_mask), facts=zeros + self.facts, dense=True)

    @property
    def states(self) -> int:
        return len(self.term_mask)

    @cached_property
    def size(self) -> int:
        """Return the most coefficients in one row."""
        return int(self.term_mask.sum(axis=1).max())

    @property
    def width(self) -> int:
        """Return the length of a transition, which holds the variables of the basis and then the next state."""
        return len(self.basis.variables) + self.states

    @cached_property
    def alike(self) -> bool:
        """Return whether all that is known of one row holds for the others too."""
        return not self.facts and bool((self.term_mask == self.term_mask[0]).all())

    @cached_property
    def noise(self) -> Noise:
        """Rows are mixed into the noise's own coordinates only where that loses nothing that is known of them."""
        return Noise.of(self.process, mixed=self.alike or self.dense)

    @cached_property
    def joint(self) -> bool:
        """Return whether all rows share one polytope, as faces of the noise or facts that span rows demand."""
        coefficients = int(self.term_mask.sum())
        coupled = any(np.count_nonzero(fact.weights @ self.noise.mix) > 1 for fact in self.facts)
        if coupled and coefficients > JOINT:
            raise ConfigError(
                f"side information that spans states needs a model of at most {JOINT} coefficients; "
                f"this one has {coefficients}"
            )
        return coupled or (len(self.noise.normals) > self.states and coefficients <= JOINT)

    @cached_property
    def rows(self) -> Table:
        rows = np.zeros(self.states, ROW)
        rows["size"], rows["carried"] = self.term_mask.sum(axis=1), self.carried
        rows["first"] = np.cumsum(rows["size"]) - rows["size"]
        rows["frame"] = 0 if self.alike else np.arange(self.states)
        if self.joint:
            rows["offset"], rows["axes"] = rows["first"], rows["size"].sum()
        else:
            rows["block"], rows["axes"] = np.arange(self.states), rows["size"]
        return rows

    @cached_property
    def columns(self) -> list[Ints]:
        """Return the positions of each row's terms in the basis."""
        return [np.flatnonzero(used) for used in self.term_mask]

    @cached_property
    def orders(self) -> Ints:
        """Return the places of each row's terms by rising degree, and then the places that it does not use."""
        degrees = self.packed(np.tile(self.basis.degrees + 1, (self.states, 1)))
        return np.argsort(np.where(degrees > 0, degrees, 1 << 30), axis=1, kind="stable")

    @cached_property
    def slight(self) -> float:
        """Return correlations of regressors that a frame leaves alone.

        Sensor errors act through single coefficients. Many slight correlations would double the box's bound on those.
        """
        return min(max(self.size - 6, 0) / 50, 0.2) if self.sensor.any() else 0.0

    def packed(self, matrix: Floats) -> Floats:
        """Return the entries that each row uses in a matrix shaped like Theta, moved to the left."""
        packed = np.zeros((self.states, self.size), matrix.dtype)
        packed[np.arange(self.size) < self.rows["size"][:, None]] = matrix[self.term_mask]
        return packed

    def unpacked(self, packed: Floats) -> Floats:
        matrix = np.zeros(self.term_mask.shape)
        matrix[self.term_mask] = packed[np.arange(self.size) < self.rows["size"][:, None]]
        return matrix

    @cached_property
    def picks(self) -> Ints:
        """Return the nodes of each row's terms."""
        return self.packed(np.tile(self.basis.picks, (self.states, 1)))

    @cached_property
    def ones(self) -> Floats:
        """Return what carrying a state adds to Theta. The basis has each carried state as a term."""
        ones = np.zeros(self.term_mask.shape)
        for state in np.flatnonzero(self.carried).tolist():
            ones[state, self.basis.position(Term("", variable(state)))] = 1
        return ones

    @cached_property
    def movable(self) -> Mask:
        return self.basis.movable(self.term_mask if self.theta is None else self.theta != 0)

    def for_variables(self, values: Floats) -> Floats:
        """Return a value for each state, given to each variable that is one; zero for inputs."""
        return np.r_[values, np.zeros(len(self.basis.signals) - self.states)][self.basis.graph.variables[:, 1]]

    @cached_property
    def grain(self) -> Floats:
        """Return how far off the unwrapping of angles may leave each variable."""
        return self.for_variables(GRAIN * self.angles)

    @cached_property
    def errors(self) -> Floats:
        """Return how far each variable's true value may be from a sample's."""
        return (self.for_variables(self.sensor) + self.grain) * (1 + gamma(0))

    def usable(self, transition: Floats) -> bool:
        """Return whether every term is defined, also within the measurement noise, and nothing is huge."""
        values = transition[: -self.states]
        sizes = np.abs(np.r_[transition, self.basis(values)])
        return bool(sizes.max() < HUGE / 1e10) and not self.basis.undefined(values, self.errors)

    def blank(self, center: Floats, frames: Floats) -> Store:
        return blank(self.rows, center, frames, self.capacity, self.width)

    @cached_property
    def blocks(self) -> tuple[int, int]:
        """Return how many polytopes hold the model, and the dimension of the largest."""
        return 1 if self.joint else self.states, int(self.rows["axes"].max())

    @cached_property
    def capacity(self) -> int:
        """Return the most slabs that one polytope keeps.

        With under three for each axis it would forget as it learns.
        """
        d = max(self.blocks[1], 1)
        affordable = max(2400 // d, 6 * d) * (3 if self.thorough else 1)
        return 1 if self.theta is not None else max(self.facets or max(min(24 * d, affordable), 64), 3 * d)

    @cached_property
    def buffer(self) -> int:
        """Return the most transitions that wait for the rank condition."""
        return max(self.batch, 8 * self.size, 512, 0 if self.alike else 2 * int(self.term_mask.sum()))

    @cached_property
    def budget(self) -> int:
        """Multiply-adds of upkeep for one sample. Work is counted and not timed, so that results are repeatable."""
        cubes = int((self.rows["axes"][: self.blocks[0]] ** 3).sum())
        return min(150_000 + 15 * cubes, max(500_000, cubes)) * (10 if self.thorough else 1) // self.share

    @cached_property
    def burst(self) -> int:
        """Return the most budgets that one sample may spend. Models that share a budget would all do so at once."""
        return max(24 // self.share, 2)

    @cached_property
    def exact(self) -> int:
        """Multiply-adds for finding how deep one sample's slabs cut. Beyond them the depth is guessed."""
        return self.budget if self.blocks[1] <= FEW or self.thorough else 0

    @cached_property
    def renewal(self) -> int:
        """Return the most samples between two model sets that forecasts get, for the cost of making one."""
        entries = self.blocks[0] * self.blocks[1] * self.capacity
        dearer = 8 if self.sensor.any() else 1  # each new one then has to be loaded into the forecast's solvers
        return min(dearer * entries // 6000, 12)
