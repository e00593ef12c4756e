"""Whatever the decoders are given, they give a value that can be used or raise one of our errors.

Set FUZZ to a number of examples for a longer run.
"""

import contextlib
import copy
import json
import os

import msgpack
import numpy as np
import pytest
import tomlkit
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamreach import ConfigError, MessageError, Monitor, SetError, StateError, decode_forecast, limits, load_config
from streamreach.errors import LogError
from streamreach.formats.logs import read_logs
from streamreach.formats.messages import payloads
from streamreach.formats.messages.forecasts import encode_forecast
from streamreach.formats.saved import state
from streamreach.formats.signals.fields import Fields
from tests.support.plants import cart, run, samples, table

fuzz = settings(max_examples=int(os.environ.get("FUZZ", 250)), suppress_health_check=list(HealthCheck))
ATOMS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(-2, 9)
    | st.floats()
    | st.text(max_size=6)
)
VALUES = st.recursive(
    ATOMS | st.binary(max_size=16),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=6,
)
RICH = cart(
    model={
        "basis": "affine",
        "window": 80,
        "side": [{"state": "v", "monomial": "f", "lo": 0, "hi": 1}],
        "terms": {"p": ["p", "v"]},
    },
    noise={"measurement": {"radius": 1e-6}},
    forecast={
        "inputs": {
            "center": [0],
            "generators": [[1]],
            "exponents": [[3, 0]],
            "constraints": {"generators": [[1], [1]], "equals": [0]},
        }
    },
    direct=[{"step": 2, "noise": {"radius": 0.05}, "gain": 5}],
    falsified={"policy": "widen", "margin": 1.2},
    region=[
        {"name": "r", "keep": "out", "lo": {"p": 5}},
        {"name": "s", "keep": "in", "normals": [[1, 1]], "offsets": [9]},
    ],
    stream={"period": 1, "wrap": 256, "fields": {"p": "a.b"}},
    log={"columns": {"p": "P"}, "encoding": "utf-8"},
    source=[{"mqtt": "mqtts://localhost", "topic": "a", "username": "u", "password_file": "p"}],
    sink=[{"zmq": "tcp://127.0.0.1:1", "format": "json"}],
)


def places(value, path=()):
    entries = value.items() if isinstance(value, dict) else enumerate(value[:3]) if isinstance(value, list) else ()
    return [place for key, entry in entries for place in [(*path, key), *places(entry, (*path, key))]]


@st.composite
def mutated(draw, original):
    """The value with one part replaced or removed."""
    *path, last = draw(st.sampled_from(places(original)))
    value = holder = copy.deepcopy(original)
    for key in path:
        holder = holder[key]
    if draw(st.integers(0, 5)) == 0:
        del holder[last]
    elif isinstance(holder[last], np.ndarray) and holder[last].size and draw(st.booleans()):
        holder[last] = np.array(holder[last])
        holder[last].flat[draw(st.integers(0, holder[last].size - 1))] = draw(st.floats())
    else:
        holder[last] = draw(ATOMS | VALUES)
    return value


@st.composite
def spliced(draw, data):
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.binary(max_size=6)) + data[at + draw(st.integers(0, 6)) :]


def mangled(document):
    return mutated(document).map(msgpack.packb) | spliced(msgpack.packb(document)) | st.binary(max_size=40)


@pytest.mark.parametrize("stream", [{}, {"period": 1, "fields": {"p": "x.0", "k": "a.b"}}])
def test_samples(stream):
    config, message = (
        load_config(cart(stream=stream, falsified={"policy": "widen"})),
        {"k": 3, "x": [1.0, 2.0], "u": [0.5], "t": "2025-01-01", "episode": 0, "plan": [[1]], "a": {"b": 3}},
    )
    design, fields, outcomes = config.design(), Fields(config), set()
    learnt = state.pack(
        state.content_of(run(cart(stream=stream, falsified={"policy": "widen"}), samples(3))[0]._engine)
    )

    @fuzz
    @given(
        mangled(message)
        | mangled({key: message[key] for key in ("k", "x", "u", "episode")})
        | spliced(json.dumps(message).encode())
    )
    def attempt(payload):
        try:
            sample = fields.sample(payloads.decode(payload, limits.SAMPLE_BYTES))
        except MessageError:
            outcomes.add("refused")
            return
        engine = state.engine_from(state.unseal(state.seal(learnt), "it"), "it", design)
        for repeated in (sample, sample._replace(k=4)):
            engine.observe(repeated)
            outcomes.add(decode_forecast(encode_forecast(engine.forecast(), "msgpack", True)).status)

    attempt()
    assert {"refused", "ok"} <= outcomes


def test_forecasts():
    forecast, refused = run(RICH, samples(20))[1][-1], []

    @fuzz
    @given(
        st.one_of(
            *(mangled(payloads.decode(encode_forecast(forecast, form, True), 10**7)) for form in ("json", "msgpack"))
        )
    )
    def attempt(payload):
        try:
            with np.errstate(all="ignore"), contextlib.suppress(SetError):
                assert all(region.dimension > 0 for region in decode_forecast(payload).sets or ())
        except MessageError as error:
            refused.append(error)

    attempt()
    assert refused


def test_configs(tmp_path):
    refused = []

    @fuzz
    @given(mutated(RICH) | spliced(tomlkit.dumps(RICH).encode()))
    def attempt(config):
        if isinstance(config, bytes):
            (tmp_path / "fuzz.toml").write_bytes(config)
            config = tmp_path / "fuzz.toml"
        try:
            Monitor(load_config(config))
        except ConfigError as error:
            refused.append(error)

    attempt()
    assert refused


def test_saved_state():
    """The checksum is made anew, so that the damage reaches the code behind it."""
    engine, refused = run(RICH, samples(50))[0]._engine, []
    body = state.pack(state.content_of(engine))

    @fuzz
    @given(mutated(state.unseal(state.seal(body), "it")).map(state.pack) | spliced(body))
    def attempt(damaged):
        try:
            assert state.engine_from(state.unseal(state.seal(damaged), "it"), "it", engine.design).status
        except StateError as error:
            refused.append(error)

    attempt()
    assert refused


def test_logs(tmp_path):
    config, refused = load_config(cart()), []

    @fuzz
    @given(
        spliced(table(samples(3)).encode())
        | spliced("\n".join(map(json.dumps, samples(3))).encode())
        | st.binary(max_size=30)
    )
    def attempt(data):
        (tmp_path / "fuzz").write_bytes(data)
        try:
            assert all(row.z is None or len(row.z) == 3 for row in read_logs(config, config.log, [tmp_path / "fuzz"]))
        except LogError as error:
            refused.append(error)

    attempt()
    assert refused
