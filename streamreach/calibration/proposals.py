"""Propose ever longer lists of terms for one state, by least squares."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np

from streamreach.sets.rounding import Floats

PLAINNESS = 0.02  # the share of the squared error that one unit of a term's cost must earn
DISTINCT = 1e-7  # the share of a term's variance that must be its own
BEAM = 24  # Lists of each length that a beam search keeps.


class Proposer:
    def __init__(self, columns: Floats, costs: Floats) -> None:
        """A column for each candidate. The constant is always in the fit."""
        centred = columns - columns.mean(axis=0)
        self._columns = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        self._handicaps, self._products = 1 + PLAINNESS * costs, dict[int, Floats]()

    def _product(self, column: int) -> Floats:
        if column not in self._products:
            self._products[column] = self._columns[:, column] @ self._columns
        return self._products[column]

    def _errors(self, chosen: list[int], pulls: Floats) -> Floats:
        """Return the share of the squared error that each candidate leaves beside those chosen, times its handicap.

        It is infinite for a candidate that cannot be told from them.
        """
        distinct, total = np.ones(len(pulls)), 1.0
        if chosen:
            products = np.array([self._product(column) for column in chosen])
            inverse = np.linalg.inv(np.linalg.cholesky(products[:, chosen]))
            shared, explained = inverse @ products, inverse @ pulls[chosen]
            distinct = 1 - np.square(shared).sum(axis=0)
            pulls, total = pulls - explained @ shared, 1 - float(explained @ explained)
        left = np.maximum(total - pulls**2 / np.maximum(distinct, DISTINCT), 1e-14) * self._handicaps
        return np.where(distinct > DISTINCT, left, np.inf)

    def _best(self, chosen: list[int], pulls: Floats) -> int | None:
        errors = self._errors(chosen, pulls)
        return int(errors.argmin()) if errors.min(initial=np.inf) < np.inf else None

    def _pulls(self, target: Floats) -> Floats:
        centred = target - target.mean()
        return centred / max(float(np.linalg.norm(centred)), 1e-300) @ self._columns

    def _exchange(self, chosen: list[int], pulls: Floats) -> None:
        """Let each term give way to one that serves better in its place."""
        for place in [*range(len(chosen))] * 2 if len(chosen) > 1 else ():
            other = self._best(chosen[:place] + chosen[place + 1 :], pulls)
            chosen[place] = chosen[place] if other is None else other

    def lists(self, target: Floats, longest: int) -> Iterator[list[int]]:
        """Yield lists of which each has one more term than the last."""
        pulls, chosen = self._pulls(target), list[int]()
        while len(chosen) < longest and (best := self._best(chosen, pulls)) is not None:
            chosen.append(best)
            self._exchange(chosen, pulls)
            yield chosen.copy()

    def _next_beam(self, shorter: Iterable[list[int]], pulls: Floats) -> list[list[int]]:
        """Return the best lists that add one term to one of these."""
        found = {}
        for chosen in shorter:
            with suppress(np.linalg.LinAlgError):  # Terms that are barely distinct in one order may not be in another.
                errors = self._errors(chosen, pulls) * self._handicaps[chosen].prod()
                for best in np.argsort(errors)[: BEAM // 3].tolist():
                    found[frozenset([*chosen, best])] = errors[best], [*chosen, best]
        return [chosen for error, chosen in sorted(found.values())[:BEAM] if error < np.inf]

    def best_lists(self, target: Floats, longest: int) -> Iterator[list[int]]:
        """Yield good lists of each length, by a beam search that first adds terms and then takes them away.

        Among terms that move together, the right few often show only once a longer list holds them all.
        """
        pulls, beam = self._pulls(target), [list[int]()]
        while len(beam[0]) < longest and (longer := self._next_beam(beam, pulls)):
            beam = self._next_beam([*_without(1, longer[: BEAM // 6]), *beam], pulls)
            yield beam[0]
        while len(beam[0]) > 1 and (beam := self._next_beam(_without(2, beam[: BEAM // 6]), pulls)):
            yield beam[0]


def _without(count: int, lists: list[list[int]]) -> list[list[int]]:
    """Return each way to take that many terms from one of the lists."""
    kept = {rest for chosen in lists for rest in combinations(sorted(chosen), len(chosen) - count)}
    return [list(rest) for rest in sorted(kept)]
