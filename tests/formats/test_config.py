import re

import pytest
import tomlkit

from streamreach import ConfigError, load_config
from streamreach.formats.configs.loading import load_service
from tests.support.plants import cart, monitor_of


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"forecast": {"horizn": 3}}, "forecast: unknown key 'horizn'; the nearest known key is 'horizon'"),
        ({"region": {"name": "a"}}, "with double brackets"),
        ({"modle": {}}, "nearest known key is 'model'"),
        ({"noise": {"process": {"raduis": [1, 1]}}}, "nearest known key is 'radius'"),
        ({"log": {"columns": {"pp": "P"}}}, "nearest known key is 'p'"),
        ({"forecast": {"horizon": "3"}}, "forecast.horizon: should be a valid integer (found '3')"),
        ({"forecast": {"horizon": 10**6}}, "less than or equal to 200"),
        ({"forecast": {"inputs": {"lo": [1], "hi": [0]}}}, "forecast.inputs: lo must"),
        ({"forecast": {"inputs": {"lo": [1]}}}, "a set is {lo, hi}"),
        ({"noise": {"process": {"radius": [1]}}}, "noise.process.radius has 1 entries, but needs 2: p, v"),
        ({"noise": {"process": {"radius": [1, -1]}}}, "must not be negative"),
        ({"noise": {"process": {"radius": [1, float("nan")]}}}, "noise.process.radius[2]"),
        ({"noise": {"process": None}}, "streamreach calibrate"),
        (
            {"noise": {"process": {"generators": [[1, 0]], "constraints": {"generators": [[1]], "equals": [3]}}}},
            "empty",
        ),
        ({"model": {"basis": "polynomial"}}, "needs a degree"),
        ({"model": {"monomials": ["p", "q"]}}, "names 'q'"),
        ({"model": {"monomials": ["p*v", "v * p"]}}, "listed twice"),
        ({"model": {"monomials": ["p^9"]}}, "over the limit of 8"),
        ({"model": {"theta": [[1, 2]]}}, "a column for each of p, v, f"),
        ({"model": {"terms": {"p": ["p^2"]}}}, "not in the basis"),
        ({"model": {"window": 4}}, "at least 6"),
        (
            {
                "model": {"basis": "polynomial", "degree": 8},
                "plant": {"states": list("abcdefgh".replace("f", "z"))},
                "noise": {"process": {"radius": 1}},
            },
            "monomials, over the limit",
        ),
        ({"plant": {"states": [f"x{i}" for i in range(65)]}}, "at most 64"),
        (
            {
                "plant": {"states": [f"x{i}" for i in range(60)]},
                "noise": {"process": {"radius": 1}},
                "forecast": {"horizon": 200},
            },
            "shorten forecast.horizon",
        ),
        ({"plant": {"states": ["p", "f"]}}, "listed twice"),
        ({"plant": {"name": "a\nb"}}, "printable"),
        ({"falsified": {"policy": "tolerate"}}, "needs outliers"),
        ({"direct": [{"step": 9, "noise": {"radius": 1}}]}, "within forecast.horizon"),
        ({"region": [{"name": "r", "keep": "out", "lo": {"pos": 1}}]}, "did you mean 'p'"),
        ({"stream": {"period": 1, "tolerance": 0.5}}, "under half the period"),
        ({"source": [{"zmq": "127.0.0.1:5555"}]}, "source[1]: the address must start with tcp://"),
        ({"sink": [{"zmq": "tcp://127.0.0.1:1", "username": "a"}]}, "username does not apply to zmq"),
        ({"sink": [{"zmq": "tcp://127.0.0.1:1", "secret_key_file": "a"}]}, "allowed_keys"),
    ],
)
def test_a_bad_config_is_refused_with_the_key_and_the_cause(sections, cause):
    with pytest.raises(ConfigError, match=re.escape(cause)):
        monitor_of(cart(**sections))


@pytest.mark.parametrize(
    "source",
    [
        {"mqtt": "mqtt://me:hunter2@localhost"},
        {"mqtt": "mqtt://localhost", "password": "hunter2"},
        {"mqtt": "mqtt://localhost", "qos": "hunter2"},
    ],
)
def test_an_error_never_quotes_what_may_be_a_secret(source):
    with pytest.raises(ConfigError) as refusal:
        load_config(cart(source=[source]))
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_however_it_was_saved_and_paths_start_beside_it(tmp_path, encoding):
    text = tomlkit.dumps(cart(log={"columns": {"p": "°C"}}, state={"path": "cart.state"}))
    (tmp_path / "cart.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    config = load_config(tmp_path / "cart.toml")
    assert config.log.columns == {"p": "°C"} and config.state.path == str(tmp_path / "cart.state")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[plant", "not valid TOML"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("#" * 2**21, "too large"),
        ("[fleet]", "kind: is missing"),
    ],
    ids=range(4),
)
def test_a_bad_file_is_named(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ConfigError, match=f"bad.toml.*{cause}"):
        load_service(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("name", "refused"),
    [
        ("Café °C".encode("cp1252"), False),
        ("Котёл".encode("cp1251"), True),
        ("锅炉".encode("gbk"), True),
        ("Fétî ".encode() + b"\xe9", True),
    ],
)
def test_names_are_never_garbled(tmp_path, name, refused):
    (path := tmp_path / "own.toml").write_bytes(b'[plant]\nstates = ["x"]  # \xef\xf0\xe8\nname = "%s"\n' % name)
    if refused:
        with pytest.raises(ConfigError, match="line 3: this is not UTF-8"):
            load_config(path)
    else:
        assert load_config(path).plant.name == "Café °C"
