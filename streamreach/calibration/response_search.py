"""Propose the filters of one state's response model: its dead times, time constants, order and extra terms.

A coarse grid gives a start, and the search then moves to a better neighbour for as long as there is one. A candidate
is scored by its errors at all knots, with a price on each term.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamreach import limits
from streamreach.calibration.candidates import rounded
from streamreach.calibration.grid import Grid
from streamreach.calibration.response_fit import FLOOR, Frame, estimate_rests, fitted, largest_errors
from streamreach.responses.filters import Filters

STARTS = 1200  # Rows on which a candidate is scored.
KNOTS = 5  # And steps.
PRICE = 0.012  # Of a term, as a share of the errors. A log that is only a few horizons long makes it dearer.
GAIN = 0.002  # The least fall of the score that counts.
SHORTER = 0.004  # The rise of the score that a shorter dead time may cost. Too long a one would hide an input's effect.
IMMEDIATE = 0.7  # An input counts as acting at once if that brings the largest error of one step down to this share.
TRIALS = 500  # The most candidates that are scored.
RESTS = 3  # Rounds before which the inputs before the log are estimated anew.
TERMS = 24


class Search:
    def __init__(self, grid: Grid, state: int, frame: Frame) -> None:
        self._grid, self._state, self._whole, last = grid, state, frame, int(frame.knots[-1])
        self._frame = frame._replace(knots=np.unique(np.geomspace(1, last, KNOTS).round().astype(np.int64)))
        starts = grid.starts(frame.spans[-1], last)
        self._starts = np.sort(np.random.default_rng(0).permutation(starts)[:STARTS])
        self._price = max(PRICE, (last + frame.spans[-1]) / (2 * len(starts)))
        self._least = FLOOR * np.ptp(grid.readings[:, state]) / 4 + 1e-60
        self.longest_delay = min(limits.DEAD_TIME, grid.typical // 8)
        self._longest_lag = min(limits.RESPONSE_LAG, max(grid.typical / 16, 1))
        self._scores: dict[Filters, float] = {}
        self._may_integrate = True
        self.best = min(self._coarse(), key=self.score)

    def score(self, filters: Filters) -> float:
        if filters.integrates and not self._may_integrate:
            return np.inf
        if filters not in self._scores:
            if filters.size > max(TERMS, 2 * len(filters.delays)) or len(self._scores) >= TRIALS:
                return np.inf
            squares = np.square(
                fitted(self._grid, self._state, filters, self._frame, self._starts).errors / self._least
            )
            typical = np.log(squares.mean(axis=1) + 1).mean() / 2
            large = np.log(np.square(squares[-2:]).mean(axis=1) + 1).mean() / 4
            self._scores[filters] = float(np.nan_to_num((typical + large) / 2, nan=np.inf)) + self._price * filters.size
        return self._scores[filters]

    def width(self) -> float:
        """Return about the least width at the horizon that the best filters so far allow."""
        return 2 * float(np.abs(fitted(self._grid, self._state, self.best, self._frame, self._starts).errors[-1]).max())

    def _lag(self, steps: float) -> float:
        return float(f"{min(max(steps, 0.3), self._longest_lag):.3g}")

    def _delay(self, steps: float) -> int:
        return int(min(max(steps, 0), self.longest_delay))

    def _echoes(self) -> list[int]:
        """Return for each input the delay at which its changes are most like those of the reading."""
        grid, size = self._grid, 2 * len(self._grid)
        inputs, reading = (
            np.diff(values, axis=0) * (grid.age[1:, None] > 0) for values in (grid.inputs, grid.readings)
        )
        spectra = np.fft.rfft(inputs, size, axis=0).conj() * np.fft.rfft(reading[:, [self._state]], size, axis=0)
        likeness = np.abs(np.fft.irfft(spectra, size, axis=0)[1 : self.longest_delay + 2])
        return [int(delay) for delay in likeness.argmax(axis=0)]

    def _coarse(self) -> Iterator[Filters]:
        count, last = self._grid.inputs.shape[1], int(self._frame.knots[-1])
        center = tuple(rounded(float(u.mean()), float(u.std()) / 1000) + 0.0 for u in self._grid.inputs.T)
        lags = dict.fromkeys(self._lag(3.0**power) for power in range(8))
        plain = [Filters((0,) * count, (lag,) * count, center, 2) for lag in lags]
        yield from plain
        yield from (
            replace(filters, order=1, integrates=True) for filters in plain if count and filters.lags[0] < 3 * last
        )
        echoes = tuple(self._echoes())
        yield from (replace(filters, delays=echoes) for filters in plain[:4])
        best, delay = min(plain, key=self.score), 4
        while count and delay <= self.longest_delay:
            yield from (
                replace(best, delays=(delay,) * count, lags=(self._lag(lag),) * count)
                for lag in (delay / 2, best.lags[0])
            )
            delay *= 2

    def _changed(self, filters: Filters, inputs: list[int], later: float = 0, slower: float = 1) -> Filters:
        """Return these filters with more dead time, and a longer time constant, for some inputs."""
        delays = tuple(self._delay(delay + later * (v in inputs)) for v, delay in enumerate(filters.delays))
        lags = tuple(self._lag(lag * slower) if v in inputs else lag for v, lag in enumerate(filters.lags))
        return replace(filters, delays=delays, lags=lags)

    def _neighbours(self, filters: Filters) -> Iterator[list[Filters]]:
        """Give groups of candidates, of which the best is taken before the next group is made."""
        every = list(range(len(filters.delays)))
        yield [self._changed(self.best, every, slower=factor) for factor in (0.6, 0.85, 1.18, 1.6)]
        orders = [order for order in filters.order + np.array([-1, 1, 2, 4]) if 1 <= order <= limits.RESPONSE_ORDER]
        yield [
            replace(
                self._changed(self.best, every, slower=factor), order=int(order), curved=min(filters.curved, int(order))
            )
            for order in orders
            for factor in ((1, 1.4) if order < filters.order else (0.6, 0.78, 1))
        ]
        yield [replace(self.best, curved=curved) for curved in range(min(self.best.order, 3) + 1)]
        yield [
            replace(self._changed(self.best, every, slower=factor), integrates=not filters.integrates)
            for factor in (0.3, 1, 3)
        ]
        for inputs in [every, *([v] for v in every if len(every) > 1)]:
            lag = self.best.lags[inputs[0]]
            moves = {1, max(round(lag / 12), 2), max(round(lag / 3), 5)}
            yield [
                self._changed(self.best, inputs, side * move, factor**side)
                for move in sorted(moves)
                for side in (-1, 1)
                for factor in (1, 0.8)[: 1 + (move > 1)]
            ] + [self._changed(self.best, inputs, slower=factor) for factor in (0.6, 1.6)]

    def refine(self) -> Filters:
        rounds = 0
        while self.best.size:
            start = self.best
            if rounds < RESTS:
                estimate_rests(
                    self._grid, self._state, fitted(self._grid, self._state, start, self._frame, self._starts)
                )
                self._scores.clear()
            rounds += 1
            for group in self._neighbours(start):
                challenger = min(group, key=self.score)
                if self.score(challenger) < self.score(self.best) - GAIN:
                    self.best = challenger
            if self.best is start:
                break
        allowed = self.score(self.best) + SHORTER
        for v, delay in enumerate(self.best.delays):
            shorter = (self._changed(self.best, [v], -int(share * delay)) for share in (1, 0.5, 0.25, 0.12))
            self.best = next((filters for filters in shorter if self.score(filters) <= allowed), self.best)
        return self.best

    def without_sums(self) -> Filters:
        """Search again, among the filters that have no running sum."""
        self._may_integrate = False
        self.best = min([replace(self.best, integrates=False), *self._coarse()], key=self.score)
        return self.refine()

    def acts_at_once(self) -> bool:
        """Return whether the inputs act on the reading of their own sample.

        A controller ties them to that reading too, but not where its setpoint jumps. So the largest error decides.
        """
        fits = (
            fitted(self._grid, self._state, filters, self._whole, self._starts)
            for filters in (self.best, replace(self.best, immediate=True))
        )
        without, within = (
            largest_errors(self._grid, self._state, fit, self._whole, np.ones(1, int))[0] for fit in fits
        )
        return bool(self.best.size and within < IMMEDIATE * without)

    def start_from(self, filters: Filters) -> None:
        """Take these filters for the best if they are, and keep to their choice of an immediate term."""
        self.best = min(filters, replace(self.best, immediate=filters.immediate), key=self.score)
