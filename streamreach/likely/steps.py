"""Compiled: score the forecasts that a sample settles, and make those that start from it.

Each horizon step has two predictors of the states' change, one for forecasts that know the inputs up to that step and
one for those that do not. Each learns only from the forecasts that it made. A predictor blends a fit with a long memory
and one with a short memory, by their recent errors.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import kernel, leaf
from streamreach.likely import bands, regression
from streamreach.sets.rounding import TINY, Floats, Ints
from streamreach.terms.angles import TURN

MEMORIES = (2000.0, 100.0)  # of the two fits, in samples
BLOCKS = 8  # most means into which the planned inputs are gathered
RECENT, USUAL, LATEST = range(3)  # averages of the errors, over 10, 1,000 and 2.5 outcomes
GAINS = (0.1, 0.001, 0.4)
RUN, SLOT, SEEN = range(3)  # places in the clock: samples in this run, the newest one's slot, samples in all
SURPRISE = 50  # typical errors; a larger error counts as this large, so that one glitch is soon forgotten
REST = 1e-3  # of a state's usual error; a smaller change says nothing of its errors when it moves
FORESEEN = 0.2  # usual errors; the most by which a forecast of a state at rest may be off
AWAKE, STIRRED = (
    20,
    4,
)  # usual errors; one this large, after some that large, shows that the scores are of a quieter time
CEILING = 1.5  # times the largest error of late; only steering takes a band beyond that
HUGE = 1e100


class Predictors(NamedTuple):
    """Each array starts with the axes (planned or not, step)."""

    triangles: Floats  # for each fit
    moments: Floats
    losses: Floats  # for each fit and state
    errors: Floats  # RECENT, USUAL and LATEST, for each state
    histograms: Floats
    tallies: Floats


class Pending(NamedTuple):
    """Forecasts whose steps are still to come, in a ring with a slot for each of the latest samples."""

    starts: Floats
    features: Floats
    plans: Floats  # less the present input
    planned: Floats  # how many inputs are known, from the present one on
    issued: Floats
    guesses: Floats  # for each step: each fit's change, then their blend, its novelty and its typical error
    boxes: Floats


class Memory(NamedTuple):
    lags: Ints
    angles: Ints
    allowed: float  # the share of misses
    origin: Floats  # the first sample
    recent: Floats  # the signals, the newest last
    clock: Floats
    predictors: Predictors
    pending: Pending
    peaks: Floats  # The largest error of late, for each predictor and state.
    scratch: Floats
    guide: Floats  # A model's own forecast of the change at each step, which replaces the fits. It may have no rows.


BLEND, NOVELTY, SCALE = 2, 3, 4  # rows of a guess, after the fits'


@leaf
def _fill(memory: Memory, slot: int, step: int, row: Floats) -> int:
    """Write the features of a pending forecast, followed by zeros, and return how many there are."""
    given, plan = memory.pending.features[slot], memory.pending.plans[slot]
    count, blocks = len(given), min(step, BLOCKS) if memory.pending.planned[slot] > step else 0
    for k in range(len(row)):
        row[k] = given[k] if k < count else 0.0
    for block in range(blocks):
        first, last = block * step // blocks, (block + 1) * step // blocks
        for later in range(first, last):
            for v in range(plan.shape[1]):
                row[count + v] += plan[later, v] / (last - first)
        count += plan.shape[1]
    return count


@leaf
def _least_scale(value: float) -> float:
    return 1e-13 * abs(value) + TINY


@leaf
def _settle(memory: Memory, slot: int, step: int) -> None:
    """The newest sample is the outcome of this pending forecast."""
    pending, predictors, x = memory.pending, memory.predictors, memory.recent[len(memory.recent) - 1]
    kind, guess, n = int(pending.planned[slot] > step), pending.guesses[slot, step], pending.starts.shape[1]
    tally, errors, losses = predictors.tallies[kind, step], predictors.errors[kind, step], predictors.losses[kind, step]
    early, changes, score, missed, sane = 3 / (3 + tally[bands.OUTCOMES]), memory.scratch[1], 0.0, False, True
    resting, woken, surprised = True, False, False
    settled = tally[bands.OUTCOMES] > 3 or tally[bands.ISSUED] > 0
    for i in range(n):
        change = x[i] - pending.starts[slot, i]
        error = change - guess[BLEND, i]
        still = abs(change) <= REST * errors[USUAL, i] and abs(error) <= FORESEEN * errors[USUAL, i]
        resting &= still
        peak = memory.peaks[kind, step, i] * (1 if still else 1 - 1 / MEMORIES[0])
        memory.peaks[kind, step, i] = max(peak, min(abs(error), HUGE))
        usual, stirred = errors[USUAL, i], errors[LATEST, i] >= STIRRED * errors[USUAL, i]
        woken |= stirred and abs(error) > AWAKE * usual * guess[NOVELTY, i]
        score = max(score, abs(error) / guess[SCALE, i])
        missed |= not pending.boxes[slot, 0, step, i] <= x[i] <= pending.boxes[slot, 1, step, i]
        blind = guess[SCALE, i] <= 2 * _least_scale(pending.starts[slot, i]) and tally[bands.OUTCOMES] <= step + 3
        most = SURPRISE * guess[SCALE, i] if usual > 0 and settled and not blind else np.inf
        surprised |= abs(error) > most
        changes[i], sane = guess[BLEND, i] + min(max(error, -most), most), sane and guess[NOVELTY, i] < 1e4
        for average in range(3 if sane and not still else 0):
            size = min(abs(error), most) / guess[NOVELTY, i]
            size = min(size, SURPRISE * errors[USUAL, i]) if average == USUAL and most < np.inf else size
            errors[average, i] += max(GAINS[average], early) * (size - errors[average, i])
        for fit in range(2 if sane else 0):
            losses[fit, i] += max(0.02, early) * (min(abs(changes[i] - guess[fit, i]), most) - losses[fit, i])
    score = np.nan if resting or surprised else score
    bands.note(tally, predictors.histograms[kind, step], score, pending.issued[slot] > 0, missed, memory.allowed)
    if woken and tally[bands.ISSUED] > 0 and tally[bands.OUTCOMES] > bands.UNSCORED:
        bands.restart(tally, predictors.histograms[kind, step])
    for fit in range(2 if sane and not surprised and not len(memory.guide) else 0):
        row = memory.scratch[0]
        count = _fill(memory, slot, step, row)
        for i in range(n):
            row[count + i] = changes[i]
        regression.learn(predictors.triangles[kind, step, fit], row[: count + n], count, np.sqrt(1 - 1 / MEMORIES[fit]))


@leaf
def _guess(memory: Memory, slot: int, step: int) -> None:
    pending, predictors, row, novelties = memory.pending, memory.predictors, memory.scratch[0], memory.scratch[2]
    kind, guess, n = int(pending.planned[slot] > step), pending.guesses[slot, step], pending.starts.shape[1]
    errors, losses, first = (
        predictors.errors[kind, step],
        predictors.losses[kind, step],
        predictors.errors[int(pending.planned[slot] > 0), 0],
    )
    for fit in range(2):
        if len(memory.guide):
            novelties[fit] = 1.0
            for i in range(n):
                guess[fit, i] = memory.guide[step, i] if abs(memory.guide[step, i]) < HUGE else 0.0
            continue
        count, triangle = _fill(memory, slot, step, row), predictors.triangles[kind, step, fit]
        weight = max(1 / (1 + predictors.tallies[kind, step, bands.OUTCOMES]), 1 / MEMORIES[fit])
        regression.follow(
            triangle, predictors.moments[kind, step, fit], row, count, weight, memory.scratch[1, : count + n]
        )
        novelties[fit] = regression.predict(triangle, row[: count + n], count)
        for i in range(n):
            guess[fit, i] = -row[count + i] if abs(row[count + i]) < HUGE else 0.0
    for i in range(n):
        share = 1 / (1 + ((losses[0, i] + TINY) / (losses[1, i] + TINY)) ** 2)
        guess[BLEND, i] = share * guess[0, i] + (1 - share) * guess[1, i]
        novelty = share * novelties[0] + (1 - share) * novelties[1]
        guess[NOVELTY, i] = novelty if len(memory.guide) else novelty**0.8 if novelty < 1e20 else 1e16
        unrest = min((first[LATEST, i] + TINY) / (first[USUAL, i] + TINY), 1e3)  # the first step's errors are freshest
        typical = 0.3 * errors[RECENT, i] + (0.55 + 0.15 * unrest) * errors[USUAL, i]
        guess[SCALE, i] = typical * guess[NOVELTY, i] + _least_scale(pending.starts[slot, i])


@leaf
def _take(memory: Memory, z: Floats) -> None:
    """Make a sample the newest. An absent input is taken as held, and a run starts as if it had stood still."""
    recent, pending, last, fresh = memory.recent, memory.pending, len(memory.recent) - 1, memory.clock[RUN] == 0
    for i in memory.angles:
        shift = TURN * np.rint((z[i] - recent[last, i]) / TURN)  # whole_turns, which a kernel cannot call
        if not fresh and shift != 0:
            for row in range(len(recent)):
                recent[row, i] += shift
            for slot in range(len(pending.starts)):
                pending.starts[slot, i] += shift
                for step in range(len(pending.starts)):
                    pending.boxes[slot, 0, step, i] += shift
                    pending.boxes[slot, 1, step, i] += shift
    for signal in range(len(z)):
        value = min(max(z[signal], -HUGE), HUGE) if z[signal] == z[signal] else recent[last, signal]
        for row in range(len(recent)):
            recent[row, signal] = value if fresh or row == last else recent[row + 1, signal]
        if memory.clock[SEEN] == 0:
            memory.origin[signal] = value


@leaf
def _describe(memory: Memory, slot: int, z: Floats, terms: Floats, plan: Floats) -> None:
    """Write the features: one, the signals, how they differed at each lag, and the model's curved terms."""
    pending, recent, now = memory.pending, memory.recent, memory.recent[len(memory.recent) - 1]
    (horizon, n), features, signals = pending.starts.shape, pending.features[slot], len(z)
    features[0] = 1.0
    for signal in range(signals):
        features[1 + signal] = now[signal] - memory.origin[signal]
        for at in range(len(memory.lags)):
            features[1 + (1 + at) * signals + signal] = recent[len(recent) - 1 - memory.lags[at], signal] - now[signal]
    for i in memory.angles:
        features[1 + i] = 0.0
    for k in range(len(terms)):
        features[len(features) - len(terms) + k] = terms[k] if abs(terms[k]) < HUGE else 0.0
    for i in range(n):
        pending.starts[slot, i] = now[i]
    known = horizon if signals == n else int(z[n] == z[n])
    while 0 < known < min(horizon, len(plan) + 1) and plan[known - 1, 0] == plan[known - 1, 0]:
        for v in range(signals - n):
            pending.plans[slot, known - 1, v] = min(max(plan[known - 1, v], -HUGE), HUGE) - now[n + v]
        known += 1
    pending.planned[slot] = known


@leaf
def _advance(memory: Memory, z: Floats, terms: Floats, plan: Floats) -> int:
    pending, predictors, clock, (horizon, n) = (
        memory.pending,
        memory.predictors,
        memory.clock,
        memory.pending.starts.shape,
    )
    slot, warm = (int(clock[SLOT]) + 1) % horizon, True
    _take(memory, z)
    for step in range(min(int(clock[RUN]), horizon)):
        _settle(memory, (slot - 1 - step) % horizon, step)
    clock[RUN], clock[SLOT], clock[SEEN] = min(clock[RUN] + 1, horizon), slot, 1
    _describe(memory, slot, z, terms, plan)
    for step in range(horizon):
        _guess(memory, slot, step)
        kind, guess = int(pending.planned[slot] > step), pending.guesses[slot, step]
        width, steering = bands.width(
            predictors.tallies[kind, step], predictors.histograms[kind, step], memory.allowed, step + 1
        )
        warm &= (
            predictors.tallies[kind, step, bands.OUTCOMES] >= bands.WARM
            or predictors.tallies[kind, step, bands.ISSUED] > 0
        )
        for i in range(n):
            ceiling = CEILING * memory.peaks[kind, step, i] * guess[NOVELTY, i] + _least_scale(pending.starts[slot, i])
            center = pending.starts[slot, i] + guess[BLEND, i]
            radius = min(min(width * guess[SCALE, i], ceiling) * steering, 4 * HUGE)
            pending.boxes[slot, 0, step, i], pending.boxes[slot, 1, step, i] = center - radius, center + radius
    pending.issued[slot] = warm
    return slot if warm else -1


@kernel
def hold(memory: Memory) -> Handle[Memory]:
    return Handle(memory)


@kernel
def advance(handle: Handle[Memory], z: Floats, terms: Floats, plan: Floats) -> int:
    """Take the next sample of a run. Returns the slot of its box, or -1 while there are too few outcomes for one."""
    return _advance(handle.record, z, terms, plan)
