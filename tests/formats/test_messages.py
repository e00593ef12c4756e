import json

import msgpack
import numpy as np
import pytest

from streamreach import MessageError, decode_forecast, limits, load_config
from streamreach.formats.messages import payloads, topics
from streamreach.formats.messages.forecasts import encode_forecast
from streamreach.formats.signals.fields import Fields
from streamreach.formats.signals.joining import DEPTH, Joiner
from tests.support.plants import QUADRATIC, bent, cart, monitor_of, run, samples, scalar
from tests.support.schema import check


def read(payload, **stream):
    return Fields(load_config(cart(stream=stream))).sample(payloads.decode(payload, limits.SAMPLE_BYTES))


@pytest.mark.parametrize(
    "encode", [msgpack.packb, lambda message: json.dumps(message).encode()], ids=["msgpack", "json"]
)
@pytest.mark.parametrize(
    ("message", "fields"),
    [
        ({"k": 7, "x": [1, 2.0], "u": [3]}, {}),
        ({"k": 7.0, "x": [1, 2], "u": 3, "t": None, "other": {"a": 1}}, {}),
        ({"k": 7, "p": 1, "v": 2, "f": 3}, {}),
        ({"k": 7, "x": {"v": 2, "p": 1}, "u": {"f": 3}}, {}),
        (
            {"head": {"seq": 7}, "q": [0, {"a.b": 1}], "v": 2, "cmd.f": 3},
            {"k": "head.seq", "p": ["q", "1", "a.b"], "f": "cmd.f"},
        ),
        ({"k": 7, "joint": {"state": [1, 2], "effort": [0, 3]}}, {"x": "joint.state", "f": "joint.effort[1]"}),
    ],
)
def test_a_sample_is_found_wherever_the_plant_puts_it(encode, message, fields):
    sample = read(encode(message), fields=fields)
    assert (sample.k, sample.z.tolist()) == (7, [1, 2, 3])


@pytest.mark.parametrize(
    "t", [86400.5, "1970-01-02T00:00:00.5Z", "1970-01-02T01:00:00.5+01:00", {"sec": 86400, "nanosec": 5e8}]
)
def test_a_time_may_be_a_number_a_date_or_a_ros_stamp(t):
    assert read(msgpack.packb({"t": t, "x": [1, 2]}), period=1).t == 86400.5


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not JSON"),
        (b"[1]", "not a map"),
        (b"\x81\xa1k", "broken msgpack"),
        (b'{"k": 1, "x": [NaN, 1]}', "not JSON"),
        (msgpack.packb({"k": 1, "x": [np.inf, 1.0]}), "not finite"),
        (b'{"k": 1, "x": ["yes", 1]}', "not a number"),
        (b'{"k": 1, "x": [null, 1]}', "field for 'p'"),
        (b'{"x": [1, 1]}', "no k"),
        (b'{"k": 1, "x": [1, 1], "episode": [1]}', "episode"),
        (b'{"k": 1, "x": [1, 1], "a": ' + b"[" * 40 + b"]" * 40 + b"}", "nested more than 16"),
        (b" " * 70_000, "over the limit"),
    ],
    ids=range(11),
)
def test_a_bad_sample_is_refused_with_the_cause(payload, cause):
    with pytest.raises(MessageError, match=cause):
        read(payload)


def joined(messages, **stream):
    config = load_config(cart(stream={"join": "k"} | stream))
    fields, joiner = Fields(config), Joiner(config.stream, 2)
    whole = [sample for message in messages for sample in joiner.add(fields.sample(message))]
    return [(sample.z[0], None if np.isnan(sample.z[2]) else sample.z[2]) for sample in whole], joiner


def parts(text):
    """ "x1 u1" stands for a state and an input of step 1, with the value 1; "u1=9" gives another value."""
    for word in text.split():
        k, _, value = word[1:].partition("=")
        yield {"k": int(k), word[0]: [float(value or k)] * (2 if word[0] == "x" else 1)}


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ("x1 u1 u2 x2", [(1, 1), (2, 2)]),
        ("u1 u2 u3 x1 x2 x3", [(1, 1), (2, 2), (3, 3)]),
        ("x1 x2 x3 u1 u3", [(1, 1), (2, None), (3, 3)]),
        ("u2 u3 x1 x2 x3", [(1, None), (2, 2), (3, 3)]),
        ("x1 x1 u1 u1 x1 x2 u2", [(1, 1), (2, 2)]),
        ("x0 u0 u2=9 x0=5 x1 x2 u0=5 u1 x3 u3", [(0, 0), (5, None), (1, None), (2, None), (3, 3)]),
        ("u2=9 u0 x0 u1 x1 x2 u2", [(0, 0), (1, 1), (2, 2)]),
    ],
    ids=[
        "in step",
        "inputs ahead",
        "an input lost",
        "an early input lost",
        "duplicates",
        "a leftover of the other topic",
        "a leftover of an earlier run",
    ],
)
def test_separate_topics_are_joined_by_step(order, expected):
    assert joined(parts(order))[0] == expected


def test_separate_topics_are_joined_by_time_within_the_tolerance():
    messages = [
        {"t": 0, "x": [1, 1]},
        {"t": 0.05, "u": [1]},
        {"t": 1, "x": [2, 2]},
        {"t": 1.4, "u": [2]},
        {"t": 1.95, "u": [3]},
        {"t": 2, "x": [3, 3]},
    ]
    assert joined(messages, join="t", period=1, tolerance=0.1)[0] == [(1, 1), (2, None), (3, 3)]


def test_a_topic_that_falls_silent_holds_back_only_so_much():
    whole, joiner = joined(parts(" ".join(f"x{k}" for k in range(500))))
    assert len(joiner.waiting) == DEPTH and len(whole) == joiner.unmatched == 500 - DEPTH


@pytest.mark.parametrize("name", ["cart", "a/b", "+", "#", "100%", "é. *>", ".."])
def test_a_name_stays_one_level_of_a_topic_and_one_file(name):
    topic = topics.topic(name, "samples")
    assert topics.addressee(topic, [topics.STANDARD], None) == name and not {"+", "#"} & set(topic)
    assert not set("./ *>") & set(topics.token(name))


@pytest.fixture(scope="module")
def rich():
    """Forecasts with every kind of field."""
    config = cart(
        model=QUADRATIC | {"window": 400},
        falsified={"policy": "widen"},
        direct=[{"step": 2, "noise": {"radius": 0.3}, "gain": 50}],
        region=[{"name": "r", "keep": "in", "hi": [1, 1]}],
    )
    rows = [row | {"t": row["k"] / 2, "plan": [[0]]} for row in samples(70, dynamics=bent)]
    return run(config, [*rows, rows[-1], {"k": 70, "episode": 0, "x": [2, 2], "u": [3]}])[1]


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_a_forecast_comes_back_whole_with_fresh_ids(rich, format):
    sent = rich[60]
    first, second = (decode_forecast(encode_forecast(sent, format, True)) for _ in range(2))
    for name in ("plant", "k", "episode", "t", "status", "safety", "assumptions", "uncertainty", "x", "lo", "hi"):
        assert np.array_equal(getattr(first, name), getattr(sent, name))
    for ours, theirs in zip(first.sets, sent.sets, strict=True):
        assert np.array_equal(ours.generators, theirs.generators) and (ours.exponents != theirs.exponents).nnz == 0
        assert np.array_equal(ours.constraints[0], theirs.constraints[0])
    assert not set(first.sets[0].ids) & set(second.sets[0].ids) and set(first.sets[0].ids) & set(first.sets[1].ids)
    assert decode_forecast(encode_forecast(sent, format, False)).sets is None


def test_every_kind_of_message_fits_the_schema(rich):
    for forecast in (rich[0], rich[60], *rich[-2:], run(scalar(), [{"x": [1]}, {"x": [1]}, {"x": [2]}])[1][-1]):
        check("forecast", json.loads(encode_forecast(forecast, "json", True)))
    assert {"falsified", "state_left", "input_left"} <= {event["kind"] for event in rich[-1].events}
    check("sample", samples(1)[0])


def test_the_documented_recipe_gives_the_points_of_a_set(rich):
    sets, region = msgpack.unpackb(encode_forecast(rich[60], "msgpack", True))["sets"], rich[60].sets[1]
    factors, (skipped, used, _) = np.random.default_rng(0).uniform(-1, 1, sets["factors"]), sets["widths"]
    terms = [np.prod(factors[term]) for term in sets["terms"][:used]]
    point = np.frombuffer(sets["values"], "<f8")[2 * skipped : 2 * (skipped + used)].reshape(2, used) @ terms
    np.testing.assert_allclose(point, region.evaluate(dict(enumerate(factors, int(region.ids[0])))))


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_an_overflowed_bound_travels_as_null(format):
    forecast = monitor_of(scalar(0.0, 12, model={"monomials": ["x^2"], "theta": [[1]]})).step([3])
    document = payloads.decode(payload := encode_forecast(forecast, format, True), 10**6)
    assert document["hi"][9:] == [[None]] * 3 and document["overflow"] == 10
    assert decode_forecast(payload).lo[9, 0] == -np.inf and len(decode_forecast(payload).sets) == 9


@pytest.mark.parametrize(
    "change",
    [
        {"lo": [[0.0] * 65], "hi": [[1.0] * 65]},
        {"lo": [[0, 0]] * 201, "hi": [[1, 1]] * 201},
        {"v": 2},
        {"factors": 10**9},
        {"terms": [[], [0] * 2000]},
        {"widths": [10**9]},
    ],
)
def test_a_forecast_past_a_limit_is_refused(rich, change):
    document = json.loads(encode_forecast(rich[60], "json", True))
    (document["sets"] if change.keys() <= document["sets"].keys() else document).update(change)
    with pytest.raises(MessageError):
        len(decode_forecast(json.dumps(document)).sets)
