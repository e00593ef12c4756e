import numpy as np
import pytest

from tests.support.plants import monitor_of

CONFIG = {
    "plant": {"states": ["a", "b"], "inputs": ["f", "g"]},
    "model": {"terms": {"a": ["a", "f"], "b": ["b", "g"]}},
    "noise": {"process": {"radius": 1}},
    "forecast": {"horizon": 4, "inputs": {"radius": 1}, "likely": 0.99},
}
AFTER = 400


def after_a_rest(before, rest, resting=(), tremor=0.0):
    """The mean width from 100 samples after it on, and the share of all boxes after it that held the states."""
    wakes, rng = before + rest, np.random.default_rng(3)
    draws = rng.uniform(-1, 1, (before + AFTER + 4, 4))
    drive = np.vstack([draws[:before], rng.uniform(-1, 1, (rest, 4)), draws[before:]])
    drive[before:wakes, resting] *= tremor
    monitor, x, states, boxes = monitor_of(CONFIG), np.zeros(2), [], []
    for k in range(wakes + AFTER):
        box = monitor.step(x, drive[k, :2], plan=drive[k + 1 : k + 4, :2]).likely
        if k >= wakes and box:
            states.append(x)
            boxes.append([box["lo"][-1], box["hi"][-1]])
        x = 0.7 * x + 0.4 * drive[k, :2] + 0.02 * drive[k, 2:]
    lo, hi = np.stack(boxes, axis=1)
    return (hi - lo)[100 - AFTER :].mean(), np.all((lo[:-4] <= states[4:]) & (states[4:] <= hi[:-4]), axis=1).mean()


@pytest.mark.parametrize(("before", "rest"), [(0, 200), (0, 5000), (400, 8000)])
@pytest.mark.parametrize(
    ("resting", "tremor"),
    [([0, 1, 2, 3], 0), ([0, 1, 2, 3], 1e-5), ([0, 1, 2, 3], 1e-2), ([0, 2], 0), ([0, 1], 0)],
    ids=["all still", "all but still", "all quiet", "one state still", "inputs still"],
)
def test_after_a_rest_the_box_is_about_as_narrow_as_without_one(before, rest, resting, tremor):
    width, covered = after_a_rest(before, rest, resting, tremor)
    assert width < 1.4 * after_a_rest(before, 0)[0] and covered > 0.92
