"""Questions about a set, answered by halving the ranges of its factors."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from streamreach.errors import EmptySetError, SetError
from streamreach.sets import relaxation
from streamreach.sets.algebra import Body
from streamreach.sets.polynomial import Polynomial
from streamreach.sets.rounding import EPS, Floats

BUDGET = 2000  # cells
WITNESS = 1e-9  # a witness may miss a condition by this share of the condition's range
NARROWEST = 2.0**-40  # halving stays exact far beyond this
Condition = tuple[Polynomial, Floats, Floats]  # lo <= values <= hi


@dataclass(frozen=True)
class Answer:
    """Whether a member with the wanted property exists: True, False, or None where the budget ran out.

    True comes with the member, `point`, and its factor values, `witness`. False comes with a `proof`: cells of factor
    values that cover the unit cube, each with multipliers under which the conditions contradict each other there.
    """

    found: bool | None
    point: Floats | None = None
    witness: dict[int, float] | None = None
    proof: tuple[tuple[Floats, Floats], ...] | None = field(default=None, repr=False)


class Search:
    """The members of a set that meet some further conditions."""

    def __init__(self, body: Body, conditions: list[Condition] | None = None) -> None:
        equalities = [(rows, np.zeros(rows.dimension), np.zeros(rows.dimension)) for rows in body.constraints]
        self.ids = body.ids
        self.program = program = relaxation.program(body.points, equalities + (conditions or []), body.ids)
        self.root = np.array([-np.ones(len(body.ids)), np.ones(len(body.ids))])
        self.n = program.outputs
        self.scales = np.bincount(program.rows, np.abs(program.values), len(program.constants)).astype(float)
        self._tolerance = (WITNESS * self.scales + 8 * EPS * np.abs(program.constants))[self.n :]
        self._units = np.where(self.scales > 0, self.scales, 1.0)[self.n :]

    def linearised(self, cell: Floats) -> tuple[Floats, Floats, Floats]:
        return relaxation.linearise(self.program, relaxation.enclose(self.program, cell), len(self.ids))

    def member_near(self, factors: Floats, steps: int = 12) -> tuple[Floats, Floats] | None:
        """Return a member's factor values and point, by Gauss-Newton steps that stay in the cube."""
        factors, (lo, hi), last = np.clip(factors, -1, 1), self.program.ranges[:, self.n :], np.inf
        for _ in range(steps):
            slopes, values, _ = self.linearised(np.array([factors, factors]))
            miss = np.clip(values[self.n :], lo, hi) - values[self.n :]
            if np.all(np.abs(miss) <= self._tolerance):
                return factors, values[: self.n]
            size = np.abs(miss / self._units).max()
            if not size < 4 * last:
                break
            last, active = size, (miss != 0) | (hi - lo <= 2 * self._tolerance)
            jacobian = (slopes[:, self.n :] / self._units).T[active]
            factors = _step_within_cube(factors, jacobian, (miss / self._units)[active])
        return None

    def halves(self, cell: Floats, blame: Floats) -> Iterator[Floats]:
        """Return the cell split across the factor most to blame; nothing if no split can help."""
        blame = np.where(cell[1] - cell[0] > NARROWEST, blame, 0)
        if blame.max(initial=0) > 0:
            factor = blame.argmax()
            for side in (0, 1):
                half = cell.copy()
                half[side, factor] = 0.5 * (cell[0, factor] + cell[1, factor])
                yield half

    def nonlinearity(self, cell: Floats) -> Floats:
        """Return each factor's share in the enclosure error of the rows that have ranges."""
        program = self.program
        ranged = program.rows >= self.n
        weight = np.abs(program.values[ranged]) / self._units[program.rows[ranged] - self.n]
        errors = relaxation.enclose(program, cell).errors
        errors = errors * np.bincount(program.terms[ranged], weight, len(errors))
        shares = np.repeat(errors, np.diff(program.starts)) * program.powers
        return np.bincount(program.factors, shares, len(self.ids)) * (cell[1] - cell[0])

    def find(self, budget: int, rng: np.random.Generator | None = None) -> Answer:
        """Look for any member, widest cell first."""
        rng = rng or np.random.default_rng(0)
        direction, cells, proof, complete = rng.normal(size=(1, self.n)), [self.root], [], True
        for visit, cell in enumerate(cells):
            if visit >= budget:
                return Answer(None)
            bounds, weights, favourite, _ = relaxation.bound_cell(self.program, cell, direction)
            if bounds[0] == -np.inf:
                proof.append((cell, weights[self.n :]))
                continue
            for start in (favourite, rng.uniform(*cell)) if visit < 16 or visit % 8 == 0 else ():
                member = self.member_near(start)
                if member:
                    return Answer(True, member[1], dict(zip(self.ids.tolist(), member[0].tolist(), strict=True)))
            halves = list(self.halves(cell, self.nonlinearity(cell)))
            complete &= bool(halves)
            cells += halves
        return Answer(False, proof=tuple(proof)) if complete else Answer(None)

    def support(self, direction: Floats, tolerance: float, budget: int, enough: float = -np.inf) -> float:
        """Return an upper bound on direction @ point, refined best cell first until it is within `tolerance` or
        `enough`.
        """
        slack, attained, order = tolerance * (np.abs(direction) @ self.scales[: self.n]), -np.inf, count()
        heap: list[tuple[float, int, Floats, Floats, Floats]] = []
        cells, ceiling = [self.root], np.inf
        for visit in count():
            for cell in cells:
                bounds, _, favourite, blame = relaxation.bound_cell(self.program, cell, direction[None])
                if bounds[0] > -np.inf:
                    heapq.heappush(heap, (-min(bounds[0], ceiling), next(order), cell, favourite, blame))
            if not heap:
                raise EmptySetError("the set is empty: its constraints have no solution")
            least, _, cell, favourite, blame = heapq.heappop(heap)
            ceiling = -least
            if self.program.degree <= 1 or 2 * visit + 3 > budget or ceiling <= enough:
                break
            if (visit < 4 or visit % 8 == 0) and (member := self.member_near(favourite, steps=6)):
                attained = max(attained, float(direction @ member[1]))
            if len(self.program.tied) and not blame.any():
                blame = self.nonlinearity(cell)
            elif len(self.program.tied):  # a constraint that the relaxation leaves slack earns no blame of its own
                blame = blame + (ceiling - attained if attained > -np.inf else blame.max()) * self.nonlinearity(cell)
            cells = list(self.halves(cell, blame))
            if ceiling <= attained + slack or not cells:
                break
        return float(ceiling)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        """Return points of true members. Where random starts find none, walk from a member that the search finds."""
        points: list[Floats] = []
        last, misses = None, 0
        while len(points) < size:
            start = np.cos(rng.uniform(0, np.pi, len(self.ids)))  # uniform factors would crowd the middle
            if last is not None and misses:
                start = last + (start - last) * 0.25**misses
            member = self.member_near(start, steps=25)
            if member is None and last is None:
                answer = self.find(BUDGET, rng)
                if answer.found is False:
                    raise EmptySetError("the set is empty: its constraints have no solution")
                if answer.witness is None or answer.point is None:
                    raise SetError("no member was found within the budget; the set may be empty")
                member = np.array(list(answer.witness.values())), answer.point
            if member is None:
                misses += 1
            else:
                last, misses = member[0], 0
                points.append(member[1])
        return np.array(points).reshape(size, self.n)


def _step_within_cube(factors: Floats, jacobian: Floats, miss: Floats) -> Floats:
    """Return the shortest step that mends `miss` to first order, with factors that would leave the cube held on its
    faces.
    """
    moved, free = factors.copy(), np.ones(len(factors), bool)
    for _ in range(8):
        moved[free] += np.linalg.lstsq(jacobian[:, free], miss - jacobian @ (moved - factors), rcond=1e-11)[0]
        outside = np.abs(moved) > 1
        moved, free = np.clip(moved, -1, 1), free & ~outside
        if not outside.any() or not free.any():
            break
    return moved
