"""The guard's promises on random plants. `make drill-guard` checks the same for a million steps."""

import sys

import numpy as np
import pytest

from streamreach.guard.verify.limits import Limits
from streamreach.guard.verify.terminal_sets import TerminalSets
from tests.support import hostile

# Each plant runs once as it is drawn, and once at its ordinary rate without restarts or precautions.
RUNS = [(seed, forced) for forced in ({}, dict.fromkeys(hostile.OPERATION, False)) for seed in range(24)]


@pytest.fixture(scope="module")
def outcomes():
    return [hostile.episode(seed, 70, **forced) for seed, forced in RUNS]


@pytest.mark.parametrize("seed", range(0, 12, 3))
def test_a_short_run_of_each_mode_breaks_no_promise(seed):
    outcome = hostile.episode(seed, 40, restart=True)
    assert outcome.faults == [] and outcome.counts["lasting"] > 0


@pytest.mark.long
def test_no_promise_is_broken(outcomes):
    assert [(run, outcome.faults) for run, outcome in zip(RUNS, outcomes, strict=True) if outcome.faults] == []


@pytest.mark.long
def test_the_guard_has_work_to_do_under_every_feature(outcomes):
    totals = hostile.by_feature(outcomes)
    for feature in (*hostile.CHANCES, *hostile.OPERATION, *hostile.KINDS, *hostile.MODES, "order 1", "order 4"):
        counts = totals[feature]
        assert counts["lasting"] > 0.8 * counts["commands"], feature
        assert counts["changed"] > 0.1 * counts["commands"] and counts["near"] > 0.05 * counts["steps"], feature
    assert totals["alone"]["alone"] > 800 and totals["remote"]["unanswered"] > 100


def caught(what, seeds, **options):
    return any(what in hostile.episode(seed, 70, theta=True, **options).kinds for seed in seeds)


@pytest.mark.long
@pytest.mark.parametrize("what", ["a region is violated", "a box misses the state"])
def test_noise_beyond_its_bound_is_caught(what):
    assert caught(what, range(12), mode="alone" if "region" in what else "guarded", loudness=1.3, sensor=False)


@pytest.mark.long
def test_a_terminal_set_that_takes_any_state_is_caught(monkeypatch):
    def anything(self, rest, shape):
        return np.r_[np.zeros(rest.size - 1), 1.0, -np.inf, np.inf][None]

    monkeypatch.setattr(TerminalSets, "_goal", anything)
    assert caught("a region is violated", range(1, 12, 3), mode="guarded")


@pytest.mark.long
def test_a_blind_plan_without_its_proof_is_caught(monkeypatch):
    checked = Limits.safe_steps

    def unchecked(self, box):
        """Only the proof of the published plan is skipped."""
        return box.shape[1] if sys._getframe(1).f_code.co_name == "_safe_plan" else checked(self, box)

    monkeypatch.setattr(Limits, "safe_steps", unchecked)
    assert caught("the blind plan is not safe", range(1, 12, 3), mode="guarded")
