"""The guard's promises on random plants. `make drill-guard` checks the same for a million steps."""

import numpy as np
import pytest

from streamreach.guard import commands
from streamreach.guard.verify.terminal_sets import TerminalSets
from tests.support import hostile

pytestmark = pytest.mark.long

SEEDS = range(24)


@pytest.fixture(scope="module")
def outcomes():
    return [hostile.episode(seed, 70) for seed in SEEDS]


def test_no_promise_is_broken(outcomes):
    assert {seed: outcome.faults for seed, outcome in zip(SEEDS, outcomes, strict=True) if outcome.faults} == {}


def test_the_guard_has_work_to_do_under_every_feature(outcomes):
    totals = hostile.by_feature(outcomes)
    for feature in (*hostile.CHANCES, *hostile.KINDS, *hostile.MODES, "order 1", "order 4"):
        counts = totals[feature]
        assert counts["lasting"] > 0.8 * counts["commands"], feature
        assert counts["changed"] > 0.1 * counts["commands"] and counts["near"] > 0.05 * counts["steps"], feature
    assert totals["alone"]["alone"] > 800


def caught(what, seeds, **options):
    return any(what in hostile.episode(seed, 70, theta=True, **options).kinds for seed in seeds)


@pytest.mark.parametrize("what", ["a region is violated", "a box misses the state"])
def test_noise_beyond_its_bound_is_caught(what):
    assert caught(what, range(12), mode="alone" if "region" in what else "guarded", loudness=1.3, sensor=False)


def test_a_haven_that_takes_any_state_is_caught(monkeypatch):
    def anything(self, rest, shape):
        return np.r_[np.zeros(rest.size - 1), 1.0, -np.inf, np.inf][None]

    monkeypatch.setattr(TerminalSets, "_goal", anything)
    assert caught("a region is violated", range(1, 12, 3), mode="guarded")


def test_a_blind_plan_without_its_proof_is_caught(monkeypatch):
    monkeypatch.setattr(guard, "safe_steps", lambda regions, box: box.shape[1])
    assert caught("the blind plan is not safe", range(1, 12, 3), mode="guarded")
