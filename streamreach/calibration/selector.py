"""The one choice between a plant's candidate models. Each is run on held-out rows, and judged by its whole tube.

The searches for terms and for filters only propose. Whatever they find is tried with the real engine, under bounds
that were fitted to the earlier rows.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from streamreach.calibration.result import Calibration
from streamreach.calibration.trial import Trial
from streamreach.calibration.verdict import against_guard
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats

USELESS = 100  # Ranges of a state. A box that is wider counts as this wide.
MISS = 10  # A candidate that surely misses a share of its forecasts counts as wider by this many times that share.
LASTING = 4  # Times the narrowest tube, which a guard gives for commands that last.
MOSTLY = 0.9  # The share of a rehearsal's commands that must last for a guard to count as lasting.
ANSWERED = 0.9  # A candidate must answer this share of as many rows as the one that it replaces.


class Candidate(NamedTuple):
    trial: Trial | None
    complete: Callable[[], Calibration]  # It fits the candidate to all rows.
    handicap: float = 1.0  # A model that offers less than the plainest one must be narrower by this factor.


def width_of(trial: Trial | None, ranges: Floats) -> float:
    """Return the geometric mean of the median widths over all steps and states, with a price on misses."""
    if trial is None:
        return np.inf
    scales = np.where(ranges > 0, ranges, 1)
    shares = np.clip(np.nan_to_num(trial.widths / scales, nan=np.inf), 1e-9, USELESS)
    return float(np.exp(np.log(shares).mean() + MISS * (1 - trial.interval()[1])))


def _works(result: Calibration, settings: Settings) -> bool:
    return result.rehearsal is None or against_guard(result, result.rehearsal, settings) is None


def _steers(result: Calibration) -> bool:
    return result.rehearsal is not None and any(result.rehearsal.steering.values())


def _lasts(result: Calibration, settings: Settings) -> bool:
    found = result.rehearsal
    if found is None:
        return True
    return bool(found.has_terminal_set and found.held and found.held.lasting >= MOSTLY and _works(result, settings))


def _holds_on(result: Calibration, narrowest: Calibration) -> bool:
    """Return whether a guard also holds and lasts on a better model's plant. Its own cannot show what it lacks."""
    found, better = result.rehearsal, narrowest.rehearsal
    if result is narrowest or not (found and found.again and better and better.plant):
        return True
    held = found.again(better.plant())
    return not held.violations and held.lasting >= MOSTLY


def chosen(candidates: list[Candidate], ranges: Floats, settings: Settings) -> Calibration:
    """Complete the candidate with the narrowest tube; of equals, the first.

    For a guard, the first is taken though it is somewhat wider, if its commands hold and last, both on its own plant
    and on the narrowest one's. It has feedback, and so leaves a safe controller more room. Otherwise the
    narrowest is taken, unless only another gives a guard which works, or failing that, one which can steer at all.
    """
    most = max(len(candidate.trial.rows) if candidate.trial else 0 for candidate in candidates)

    def judged(candidate: Candidate) -> float:
        answers = candidate.trial is not None and len(candidate.trial.rows) >= ANSWERED * most
        return width_of(candidate.trial, ranges) * candidate.handicap if answers else np.inf

    ranked = sorted(candidates, key=judged)
    if not settings.guard.lasting:
        return ranked[0].complete()
    completed: Callable[[Callable[[], Calibration]], Calibration] = cache(lambda complete: complete())
    for candidate in candidates:
        if judged(candidate) < LASTING * judged(ranked[0]) and _lasts(completed(candidate.complete), settings):
            result = completed(candidate.complete)
            if _holds_on(result, completed(ranked[0].complete)):
                return result
    if _works(completed(ranked[0].complete), settings):
        return completed(ranked[0].complete)
    results = [completed(candidate.complete) for candidate in ranked]
    return max(results, key=lambda found: (_works(found, settings), _steers(found)))
