import math

import numpy as np
import pytest

from streamreach import ConfigError, MessageError, load_config
from streamreach.formats.messages.payloads import decode_value
from streamreach.formats.saved import state
from streamreach.formats.signals.fields import Fields
from streamreach.formats.signals.resampling import DEPTH, Resampler
from streamreach.monitor.sample import Sample
from tests.support.plants import cart

NONE = math.nan


def resampler(**sections):
    return Resampler(load_config(cart(stream={"period": 1, "resample": True} | sections.pop("stream", {}), **sections)))


def part(t, p=NONE, v=NONE, f=NONE):
    return Sample(np.array([p, v, f], float), t=t)


def fed(parts, under_test=None):
    under_test = under_test or resampler()
    samples = [sample for each in parts for sample in under_test.add(each)] + under_test.flush()
    return {sample.k: None if sample.z is None else sample.z.round(9).tolist() for sample in samples}


def test_states_at_their_own_jittery_rates_are_interpolated_and_inputs_held():
    rng = np.random.default_rng(0)
    parts = [part(t, p=2 * t) for t in np.arange(0, 60, 0.3) + rng.uniform(0, 0.1, 200)]
    parts += [part(t, v=-t) for t in np.arange(0, 60, 5) + rng.uniform(0, 1, 12)] + [part(0, f=1), part(30.6, f=0)]
    samples = fed(sorted(parts, key=lambda sample: sample.t))
    assert all(samples[k] == [2 * k, -k, k <= 30] for k in range(7, 55))


def test_a_stale_or_bad_state_is_a_gap_and_never_a_held_value():
    parts = [part(t + 0.5, t, NONE if 4 <= t < 40 else math.inf if t == 44 else t, 0) for t in range(50)]
    samples = fed(parts, under_test := resampler())
    assert [k for k, z in samples.items() if z] == [1, 2, 3, 41, 42, 43, 46, 47, 48, 49] and samples[4] is None
    assert "v does not arrive" in under_test.trouble
    assert fed(parts, resampler(stream={"stale": 50}))[20] == [19.5, 19.5, 0]


def test_an_answer_just_after_a_step_counts_for_it_and_one_that_comes_too_late_makes_a_gap():
    parts = [
        part(0, 0, 0),
        part(0.1, f=1),
        part(1, 0, 0),
        part(1.1, f=2),
        part(2, 0, 0),
        part(3, 0, 0),
        part(1.9, f=5),
        part(4, 0, 0),
        part(5, 0, 0),
    ]
    assert {k: z and z[2] for k, z in fed(parts).items()} == {0: 1, 1: 2, 2: 2, 3: None, 4: 5, 5: 5}


def test_an_angle_takes_the_short_way_and_time_may_start_again():
    samples = fed(
        [part(100.5, 3, 0, 7), part(101.5, -3, 0), part(0, 1, 1), part(1, 2, 2)], resampler(plant={"angles": ["p"]})
    )
    assert samples == {101: [pytest.approx(-np.pi), 0, 7], 0: [1, 1, 7], 1: [2, 2, 7]}


def test_arrival_counts_where_there_is_no_stamp_and_the_wait_for_an_input_is_bounded():
    under_test = resampler()
    assert (
        under_test.add(part(None, f=3), 1000.0) == under_test.add(part(7, 1, 2), 1000.5) == []
        and under_test.due == 1000.75
    )
    (sample,) = under_test.expire(under_test.due)
    assert (sample.k, sample.z.tolist()) == (7, [1, 2, 3])
    assert under_test.add(part(None, f=4), 1001.2) == [] and under_test.add(part(8, 1, 2), 1001.5) == []
    assert under_test.expire(1002)[0].z[2] == 4


@pytest.mark.parametrize("phase", [0.0, 0.3, 0.5, 0.9])
def test_aligned_steps_are_the_readings_themselves_at_any_phase(phase):
    rng, times = np.random.default_rng(2), 1.8e9 + phase + np.arange(50)
    rows = rng.normal(size=(50, 3))
    parts = [
        arrival
        for t, (p, v, f) in zip(times, rows, strict=True)
        for arrival in (part(t, v=v), part(t, p=p), part(t + 0.05, f=f))
    ]
    samples = list(fed(parts, resampler(stream={"align": "p"})).values())
    assert samples == rows[1:].round(9).tolist()


@pytest.mark.parametrize("pace", [0.99, 1.01])
def test_aligned_steps_follow_a_clock_that_drifts_and_readings_that_are_delayed(pace):
    rng, under_test = np.random.default_rng(3), resampler(stream={"align": "p"})
    delays = rng.uniform(0, 0.03, 1000) + 0.6 * (np.arange(1000) % 200 == 100)
    samples = [each for k in range(1000) for each in under_test.add(part(0.4 + k * pace + delays[k], k, 0, 0))]
    assert len(samples) > 997 and np.abs(np.diff([each.t for each in samples]) - 1).max() < 0.25
    assert np.quantile([abs(each.z[0] - each.k) for each in samples], 0.95) < 0.1


def test_a_state_that_is_read_at_another_rate_does_not_drag_aligned_steps_along():
    under_test = resampler(stream={"align": "p"})
    samples = [each for t in np.arange(0.4, 50, 0.13) for each in under_test.add(part(t, t, 0, 0))]
    np.testing.assert_allclose([each.z[0] for each in samples], 0.4 + np.arange(50))


def test_only_a_resampled_state_can_be_aligned_with():
    for stream in ({"align": "f"}, {"align": "p", "resample": False}):
        with pytest.raises(ConfigError, match=r"stream\.align needs resample = true, and one of p, v"):
            resampler(stream=stream)


def test_an_input_that_never_arrives_is_named():
    assert np.isnan(fed([part(t, 0, 0) for t in range(30)], under_test := resampler())[25][2])
    assert "no value of f has arrived" in under_test.trouble


@pytest.mark.parametrize("stream", [{}, {"align": "v"}])
def test_memory_is_bounded_and_saving_at_every_part_changes_nothing(stream):
    rng, whole, saved = np.random.default_rng(1), resampler(stream=stream), resampler(stream=stream)
    for t in np.cumsum(rng.exponential(0.4, 600)).tolist():
        each = part(t, *np.where(rng.random(3) < 0.5, rng.normal(size=3), NONE))
        again = resampler(stream=stream)
        again.restore(state.unseal(state.seal(state.pack({"own": saved.saved()})), "it")["own"])
        np.testing.assert_equal((saved := again).add(each, t), whole.add(each, t))
    for t in range(1000, 1000 + 5 * DEPTH):
        whole.add(part(t, p=1, f=t))
    assert len(state.pack({"own": whole.saved()})) < 100 * DEPTH


FIELDS = {
    "p": {"topic": "lab/level", "scale": 0.01, "offset": 1},
    "v": {"topic": "lab/arm", "field": "velocity[elbow]"},
    "f": {"topic": "lab/valve", "field": "state"},
}


def read(topic, payload):
    fields = Fields(load_config(cart(stream={"period": 1, "resample": True, "fields": FIELDS})))
    return fields.sample(decode_value(payload, 1000), None, topic).z


@pytest.mark.parametrize(
    ("topic", "payload", "z"),
    [
        *(
            ("lab/level", payload, [2.5, NONE, NONE])
            for payload in (b"150", b'"150"', b" 1.5e2\r\n", b'{"value": 150, "state": 9}')
        ),
        ("lab/arm", b'{"name": ["wrist", "elbow"], "velocity": [1, 2]}', [NONE, 2, NONE]),
        *(("lab/valve", b'{"state": %s, "p": 4}' % state, [NONE, NONE, 1]) for state in (b"true", b'"ON"', b'"1"')),
    ],
)
def test_values_are_read_as_devices_send_them_each_from_its_own_topic(topic, payload, z):
    np.testing.assert_equal(read(topic, payload), z)


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        ("lab/level", b"offline", "on lab/level: p holds 'offline', which is not a number"),
        ("lab/valve", b'{"sate": 1}', "on lab/valve: the message has no field 'state' for f; it has sate"),
    ],
)
def test_an_error_names_the_topic_and_the_signal(topic, payload, cause):
    with pytest.raises(MessageError, match=cause):
        read(topic, payload)


def test_without_resample_it_is_named():
    with pytest.raises(ConfigError, match="resample = true"):
        load_config(cart(stream={"fields": FIELDS}))
    with pytest.raises(MessageError, match="resample = true"):
        Fields(load_config(cart())).sample({"p": 1, "v": 2})
