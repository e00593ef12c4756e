"""Choose a few terms for each state and step, by the width that they would give on held-out rows."""

from typing import NamedTuple

import numpy as np

from streamreach import limits
from streamreach.calibration.candidates import Candidate, candidates
from streamreach.calibration.proposals import PLAINNESS, Proposer
from streamreach.calibration.record import HELD_OUT, Record
from streamreach.calibration.steering import SIGNIFICANT, moved, significance
from streamreach.learning import minimax
from streamreach.monitor.sections import Plant
from streamreach.sets.rounding import Floats
from streamreach.sets.vertices import optima
from streamreach.terms.basis import Basis
from streamreach.terms.parser import parse

ROWS = 3000  # spread over the log, on which terms are chosen
LAG = 32
LOST = 0.03  # the share of the rows that may go unanswered for want of past values
TERMS = 10
GAIN = 0.97  # a longer list must bring the width down to this share, for each term that it adds
SPARING = 0.88  # the same for a step between the first and the last, so that a config stays short
PATIENCE = 3  # longer lists that are tried after the best so far
PROBES = 11  # held-out rows at which the width is worked out
RARE = 0.5  # a term, or a fit, that owes more than this share to a few rows would learn their noise


class Choice(NamedTuple):
    terms: list[str]
    width: float


def _doubt(white: Floats, residuals: Floats, bound: float, probes: Floats) -> float:
    """Return the median width at the probes of all models that explain these rows within the bound."""
    slabs = np.ascontiguousarray(np.vstack([white.T, residuals / bound - 1, residuals / bound + 1]))
    reach = 2 * np.sqrt(len(white)) / np.maximum(np.linalg.svd(white, compute_uv=False)[-1], 1e-6)
    box = np.outer([-reach, reach], np.ones(white.shape[1]))
    highest, lowest = (optima(slabs, box, np.ascontiguousarray(sign * probes)) for sign in (1, -1))
    return bound * float(np.median(np.nan_to_num(((highest - lowest) * probes).sum(axis=1), nan=np.inf)))


def _width(columns: Floats, target: Floats, margin: float, constant: bool) -> float:
    """Return the width of a forecast of the later rows from the earlier ones.

    A miss there counts, as the bound is raised for it.
    """
    split, ones = round(len(target) * (1 - HELD_OUT)), np.ones((len(target), 1))
    white = minimax.span(np.hstack([ones, columns - columns.mean(axis=0)]))
    if np.square(white).sum(axis=1).max() > RARE:
        return np.inf
    residuals = minimax.residuals(white, target)
    bound = margin * float(np.abs(residuals).max())
    if not bound or not columns.size:
        return 2 * bound
    spanning = white if constant else minimax.span(columns)
    probes = spanning[np.linspace(split, len(target) - 1, PROBES).astype(int)]
    return 2 * bound + _doubt(spanning[:split], residuals[:split], bound, np.ascontiguousarray(probes))


def _off_centre(columns: Floats) -> bool:
    """Return whether a row with these terms needs the term 1."""
    return bool(np.any(np.abs(columns.mean(axis=0)) > 2 * columns.std(axis=0)))


class Chooser:
    """Its models give each state's change. A row without the term 1 has its constant in the centre of the noise."""

    def __init__(self, plant: Plant, record: Record, steps: list[int], margin: float, longest: int) -> None:
        """Its models look back at most `longest` steps."""
        self._plant, self._record, self._margin = plant, record, margin
        self._ends = min(steps), max(steps)
        everything = len(record.starts(1))
        lag = next(lag for lag in range(longest, -1, -1) if len(record.starts(1, lag)) >= (1 - LOST) * everything)
        self.lag, starts = lag, record.starts(1, lag)
        self._starts = starts[np.unique(np.linspace(0, len(starts) - 1, ROWS).astype(int))]
        self._candidates = candidates(plant, record.z, lag, steps)
        self._columns = self._values(list(dict.fromkeys(candidate.text for candidate in self._candidates)))

    def _values(self, texts: list[str]) -> dict[str, Floats]:
        signals, values = self._plant.signals, dict[str, Floats]()
        for first in range(0, len(texts), 64):
            terms = [parse(text, signals) for text in texts[first : first + 64]]
            basis = Basis(signals, ()).extended(terms)
            columns = self._record.terms(basis, self._starts).T
            values |= {text: columns[basis.position(term)] for text, term in zip(texts[first:], terms, strict=False)}
        return values

    def _offered(self, step: int) -> tuple[list[Candidate], Floats, Floats]:
        """Return the candidates for a step, a column of values for each, and one of changes for each state."""
        record, usable = self._record, np.isin(self._starts, self._record.starts(step))
        offered = [
            candidate for candidate in self._candidates if candidate.ahead < step and candidate.only in (None, step)
        ]
        columns = (
            np.array([self._columns[candidate.text][usable] for candidate in offered])
            .reshape(len(offered), usable.sum())
            .T
        )
        with np.errstate(all="ignore"):
            squares = np.sort(np.square(columns - columns.mean(axis=0)), axis=0)
            sound = (squares[-3:].sum(axis=0) < RARE * squares.sum(axis=0)) & (np.ptp(columns, axis=0) > 0)
        starts = self._starts[usable]
        changes = (record.z[starts + step] - record.z[starts])[:, : record.n]
        return [candidate for candidate, kept in zip(offered, sound, strict=True) if kept], columns[:, sound], changes

    def with_inputs(self, rows: list[list[str]], horizon: int) -> list[list[str]]:
        """Return the one-step rows, with significant terms added for states that no input moves and inputs that move no
        state.

        An effect well within the noise narrows no box, but it adds up, and a guard steers by it.
        """
        plant, (offered, columns, changes) = self._plant, self._offered(1)
        rows, texts = list(rows), [candidate.text for candidate in offered]
        drivers = {
            at: plant.inputs.index(candidate.input)
            for at, candidate in enumerate(offered)
            if candidate.input and candidate.ahead > -horizon
        }
        while True:
            moves = moved([[parse(text, plant.signals) for text in row] for row in rows], len(plant.inputs), horizon)
            wanted, found = ~moves.any(axis=1, keepdims=True) | ~moves.any(axis=0), []
            for state, row in enumerate(rows):
                tried = [at for at, driver in drivers.items() if wanted[state, driver]]
                if tried:
                    kept = columns[:, [texts.index(text) for text in row if text != "1"]]
                    scores = significance(kept, columns[:, tried], changes[:, state])
                    found += [
                        (score, state, at) for score, at in zip(scores, tried, strict=True) if score > SIGNIFICANT
                    ]
            if not found:
                return rows
            _, state, at = max(found, key=lambda entry: entry[0] / (1 + PLAINNESS * offered[entry[2]].cost))
            constant = "1" not in rows[state] and _off_centre(columns[:, [at]])
            rows[state] = [*rows[state], texts[at], *["1"] * constant]

    def rows(self, step: int) -> list[list[str]]:
        """Choose each state's terms.

        No choice is wider than the row without terms, which is the trivial band with its margin.
        """
        offered, columns, changes = self._offered(step)
        proposer = Proposer(columns, np.array([candidate.cost for candidate in offered]))
        gain = GAIN if step in self._ends else SPARING
        longest, rows = min(TERMS, len(changes) // 12, limits.MONOMIALS // self._record.n - 2), []
        for target in changes.T:
            best, size = Choice([], self._margin * float(np.ptp(target))), 0
            for chosen in proposer.lists(target, longest):
                picked = columns[:, chosen]
                constant = _off_centre(picked)
                width = _width(picked, target, self._margin, constant)
                if width < best.width * gain ** (len(chosen) - size) - 1e-12 * np.abs(target).max():
                    best, size = (
                        Choice([offered[at].text for at in sorted(chosen)] + ["1"] * constant, width),
                        len(chosen),
                    )
                elif len(chosen) >= size + PATIENCE:
                    break
            rows.append(best.terms)
        return rows
