from itertools import pairwise

import numpy as np
import pytest

from streamreach import CPZ, SetError, paper
from streamreach.paper import baselines
from streamreach.paper.experiments import REFINED, Setting, experiments, table
from tests.support.plants import THETA, samples
from tests.support.sets import parabola

pytestmark = pytest.mark.floors

NOISE, INPUTS, START = CPZ([0, 0], 0.01 * np.eye(2)), CPZ([0], [[1]]), CPZ([1, 1], 0.1 * np.eye(2))


def data(rows):
    return paper.Data(
        *(np.array(column).T for column in zip(*((a["x"], a["u"], b["x"]) for a, b in pairwise(rows)), strict=True))
    )


def test_the_model_set_holds_the_true_model_for_nonconvex_noise_too():
    arrays = data(samples(12, noise=lambda rng: 0.01 * np.array([a := rng.uniform(-1, 1), a * a])))
    models = paper.model_set(arrays.successors, np.vstack([arrays.states, arrays.inputs]), 0.01 * parabola())
    assert models.contains(THETA) is True and models.exponents.max() == 2
    with pytest.raises(SetError, match="full row rank"):
        paper.model_set(arrays.successors, np.ones((3, 11)), NOISE)


def test_inputs_and_noise_are_fresh_at_every_step():
    sets = paper.model_based_polynomial([[-1, 1]], np.eye(2), CPZ([0]), CPZ([0], [[0.5]]), INPUTS, 2)
    np.testing.assert_allclose(sets[2].bounds(), [[-3], [3]])


def test_a_batch_without_rank_does_not_stop_refinement_and_a_budget_only_encloses():
    rows = samples(60)
    still = paper.Data(np.zeros((2, 40)), np.zeros((1, 40)), np.zeros((2, 40)))
    first = paper.data_driven_lti(data(rows[:10]), [None], START, NOISE, INPUTS)[1]
    later = paper.data_driven_lti(data(rows[:10]), [still, data(rows[10:])], START, NOISE, INPUTS, batch=3)
    assert not len(later[1].constraints[1]) and len(later[2].constraints[1]) == 6
    small = paper.data_driven_polynomial(data(rows[:10]), [None], np.eye(3), START, NOISE, INPUTS, terms=8)[1]
    assert small.generators.shape[1] <= 8 and all(small.contains(point) for point in first.sample(10, 0))


def test_the_quick_baseline_gives_the_boxes_of_the_method_as_described():
    arrays, noise, inputs = data(samples(20)), np.c_[np.zeros(2), 0.01 * np.eye(2)], np.array([[0.0, 1.0]])
    regressors, x = np.vstack([arrays.states, arrays.inputs]), np.ones(2)
    models = baselines.matrix_zonotope(arrays.successors, regressors, noise)
    state = baselines.linear_step(
        models, baselines.linear_step(models, x[:, None], np.array([[0.5]]), noise), inputs, noise
    )
    quick = baselines.Forecaster(arrays.successors, regressors, noise, inputs, None)(x, np.array([0.5]), 2)
    np.testing.assert_allclose(quick[1], baselines.box(state))


@pytest.mark.long
def test_in_every_experiment_the_sets_hold_the_trajectories_and_the_true_model():
    results = list(experiments(share=0.02))
    for experiment in results:
        areas = {method.name: method.area for method in experiment.methods}
        assert min(areas, key=areas.get) == "true model"
        for method in experiment.methods:
            assert set(method.states) == {True} and (method.models is None or method.holds_model)
    assert len(results) == 6 and table(results).count(REFINED) == 4


def test_with_large_noise_one_refinement_narrows_the_sets_and_they_still_hold_the_exact_ones():
    setting = Setting("polynomial", 7e-3, convex=False)
    before, after = (setting.data_driven(refined).sets for refined in (False, True))
    assert (
        np.ptp(after[-1].bounds(budget=60), axis=0).mean() < 0.87 * np.ptp(before[-1].bounds(budget=60), axis=0).mean()
    )
    rows = samples(30)
    given = data(rows[:10]), [data(rows[10:])], START, NOISE, INPUTS
    exact, reduced = (paper.data_driven_lti(*given, terms=terms)[1] for terms in (None, 12))
    assert all(reduced.contains(point) for point in exact.sample(10, 0))


def test_with_small_flat_noise_the_tight_effort_gives_nearly_the_true_models_width():
    setting = Setting("polynomial", 0.7e-5, convex=True)
    true = np.ptp(setting.true_model().sets[-1].bounds(budget=60), axis=0).mean()
    assert setting.default().widths[-1] < 1.002 * true
