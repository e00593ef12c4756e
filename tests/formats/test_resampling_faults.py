"""Faulty streams against a plain reference: each step is the true one, or is not learnt from."""

import math

import numpy as np
import pytest

from streamreach import ConfigError, Monitor, StateError, load_config, load_monitor, save_monitor
from streamreach.formats.signals.resampling import Resampler
from streamreach.runtime.dispatch import Dispatcher
from streamreach.runtime.plants import Plants
from tests.formats.test_resampling import fed, part, resampler
from tests.support.plants import cart

STEPS, START = 200, 1000


def faulty(rng, rows, fault):
    """The parts with their arrivals, in that order. One value in every tenth step is at fault."""
    events = []
    for k, row in enumerate(rows):
        victim = rng.integers(3) if k % 10 == 9 else None
        for at, (name, value) in enumerate(zip("pvf", row, strict=True)):
            stamp = START + k + (0.05 if name == "f" else 0)
            arrival = stamp + 0.01 * at
            if at == victim and fault == "late":
                arrival += rng.uniform(0.3, 3.9 if name == "f" else 1.9)
            elif at == victim and fault == "bad":
                value = math.inf
            elif at == victim and fault == "wild":
                stamp += rng.choice([-1e3, -7, 7, 1e6, 1e30])
            elif at == victim and fault == "twice":
                events.append((arrival + rng.uniform(0, 4), part(stamp, **{name: value})))
            if name == "f" and fault == "repeated":
                events += [(stamp + later, part(stamp + later, f=value)) for later in (0.4, 0.8, 0.95)]
            events.append((arrival, part(stamp, **{name: value})))
    return sorted(events, key=lambda event: event[0])


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("fault", ["none", "late", "bad", "wild", "twice", "repeated"])
@pytest.mark.parametrize("seed", range(6))
def test_every_transition_is_a_true_one_and_most_are_made(seed, fault, live):
    rng, under_test, samples = np.random.default_rng(seed), resampler(), []
    rows = rng.normal(size=(STEPS, 3))
    for arrival, each in faulty(rng, rows, fault):
        while live and under_test.due <= arrival:
            samples += under_test.expire(under_test.due)
        samples += under_test.add(each, arrival if live else None)
    made = {each.k - START: each.z for each in samples + under_test.flush() if each.z is not None}
    learnt = [k for k, z in made.items() if k + 1 in made and not np.isnan(z[2])]
    assert all(z[:2].tolist() == rows[k, :2].tolist() for k, z in made.items())
    assert [k for k in learnt if made[k][2] != rows[k, 2]] == []
    assert len(learnt) >= (STEPS - 3 if fault in ("none", "repeated") else 0.7 * STEPS)


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (lambda k: (k, k, k - 1.5), "its clock is behind"),
        (lambda k: (k, k, k + 1.5), "f has stamps ahead"),
        (lambda k: (k, k, k + 3600), "f has stamps ahead"),
        (lambda k: (k, k - 3600, k), "v has stamps far behind"),
        (lambda k: (5, 5, 5), "stands still"),
    ],
)
def test_stamps_that_disagree_are_blamed(stamps, cause):
    under_test = resampler()
    for k in range(100):
        for name, stamp in zip("pvf", stamps(k), strict=True):
            under_test.add(part(stamp, **{name: k}), k)
    assert cause in under_test.trouble


def test_a_command_times_out_to_its_rest():
    under_test = resampler(stream={"fields": {"f": {"timeout": 2.5, "rest": -1}}})
    samples = fed([part(k, 0, 0, {0: 3, 6: 4}.get(k, math.nan)) for k in range(8)], under_test)
    assert [z[2] for z in samples.values()] == [3, 3, 3, -1, -1, -1, 4, 4]
    for fields, cause in (({"f": {"timeout": 1}}, "go together"), ({"p": {"timeout": 1, "rest": 0}}, "for an input")):
        with pytest.raises(ConfigError, match=cause):
            resampler(stream={"fields": fields})


def test_without_inputs_nothing_waits_for_them():
    under_test = Resampler(load_config(cart(stream={"period": 1, "resample": True})), ["f"])
    for k in range(30):
        np.testing.assert_equal([each.z for each in under_test.add(part(k, k, 2, 3), k)], [[k, 2, math.nan]])
    assert under_test.trouble is None


@pytest.mark.parametrize("payload", [b"offline", b"NaN", b"null", b"{", b'{"value": null}', b"", b"[1, 2]"])
def test_an_unreadable_input_is_unknown_until_a_good_one_comes(payload):
    fields = {name: {"topic": name} for name in "pvf"}
    dispatcher = Dispatcher(Plants.of(load_config(cart(stream={"period": 1, "resample": True, "fields": fields}))))
    for k in range(1, 8):
        for topic, sent in (("p", b"0"), ("v", b"0"), ("f", {1: b"1", 3: payload, 6: b"2"}.get(k))):
            if sent is not None:
                dispatcher.take(topic, sent, arrived=float(k))
    inputs = [each.z[2] for each in dispatcher.plants["cart"].queue]
    np.testing.assert_equal(inputs, [1, 1, math.nan, math.nan, math.nan, 2])


def test_state_saved_under_another_period_is_refused(tmp_path):
    save_monitor(Monitor(load_config(cart(stream={"period": 0.1}))), path := tmp_path / "cart.state")
    with pytest.raises(StateError, match=r"another stream\.period"):
        load_monitor(path, load_config(cart(stream={"period": 0.5})))
