"""Propose ever longer lists of terms for one state, by least squares."""

from collections.abc import Iterator

import numpy as np

from streamreach.sets.rounding import Floats

PLAINNESS = 0.02  # the share of the squared error that one unit of a term's cost must earn
DISTINCT = 1e-7  # the share of a term's variance that must be its own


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

    def _best(self, chosen: list[int], pulls: Floats) -> int | None:
        """The candidate that leaves the least error beside those chosen."""
        own, total = np.ones(len(pulls)), 1.0
        if chosen:
            products = np.array([self._product(column) for column in chosen])
            inverse = np.linalg.inv(np.linalg.cholesky(products[:, chosen]))
            shared, explained = inverse @ products, inverse @ pulls[chosen]
            own, pulls, total = (
                1 - np.square(shared).sum(axis=0),
                pulls - explained @ shared,
                1 - float(explained @ explained),
            )
        left = np.maximum(total - pulls**2 / np.maximum(own, DISTINCT), 1e-14) * self._handicaps
        return int(np.where(own > DISTINCT, left, np.inf).argmin()) if (own > DISTINCT).any() else None

    def lists(self, target: Floats, longest: int) -> Iterator[list[int]]:
        """Each has one more term than the last. An earlier term gives way once another serves better in its place."""
        centred = target - target.mean()
        pulls, chosen = centred / max(float(np.linalg.norm(centred)), 1e-300) @ self._columns, list[int]()
        while len(chosen) < longest and (best := self._best(chosen, pulls)) is not None:
            chosen.append(best)
            for place in [*range(len(chosen))] * 2 if len(chosen) > 1 else ():
                other = self._best(chosen[:place] + chosen[place + 1 :], pulls)
                chosen[place] = chosen[place] if other is None else other
            yield chosen.copy()
