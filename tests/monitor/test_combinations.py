"""All features at once. Set DRAWS to a number of plants for a longer run."""

import os
from collections import Counter

import pytest

from streamreach import load_monitor, save_monitor
from tests.support.draws import draw, faults_of, guard_faults_of

pytestmark = pytest.mark.long

SEEDS = range(int(os.environ.get("DRAWS", 96)))


@pytest.fixture
def reload(tmp_path):
    def through_a_file(monitor):
        save_monitor(monitor, tmp_path / "state")
        return load_monitor(tmp_path / "state")

    return through_a_file


@pytest.mark.parametrize("part", range(4))
def test_no_combination_of_features_misses_a_state_or_is_falsely_falsified(part, reload):
    results = {seed: faults_of(seed, reload=reload) for seed in SEEDS[part::4]}
    assert not {seed: faults[:3] for seed, (faults, _) in results.items() if faults}
    assert sum(checked > 100 for _, checked in results.values()) > 0.8 * len(results)


def test_no_combination_of_features_lets_the_guard_certify_an_unsafe_plan(reload):
    results = {seed: guard_faults_of(seed, reload=reload) for seed in SEEDS[::4]}
    assert not {seed: faults[:3] for seed, (faults, _) in results.items() if faults}
    assert sum(changed > 5 for _, changed in results.values()) > 0.8 * len(results)


def test_the_draws_use_every_feature():
    counts = Counter(feature for seed in SEEDS for feature in draw(seed).features)
    wanted = "angle sensor direct initial polynomial theta side change window refinement tight skew flat hexagon"
    assert min(counts[feature] for feature in [*wanted.split(), "halt", "relearn", "widen", "tolerate"]) >= 3


def test_boxes_shrunk_by_one_per_cent_are_caught():
    assert sum(any(what == "miss" for _, what in faults_of(seed, shrink=0.01)[0]) for seed in range(12)) >= 7
