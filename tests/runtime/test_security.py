import stat
import subprocess

import pytest
import trustme
import zmq.auth

from streamreach import Subscriber, TransportError
from tests.support.clients import Push, exchange, metric, receive_until, subscribed
from tests.support.plants import cart, samples
from tests.support.servers import PASSWORD, Broker, free_port, require, tcp


@pytest.fixture
def secure(processes):
    """Mosquitto asking for a client certificate and a password, and a login that satisfies it."""
    folder, ours, theirs = processes.folder, trustme.CA(), trustme.CA()
    for name, blob in {
        "ca.pem": ours.cert_pem,
        "other-ca.pem": theirs.cert_pem,
        "server.pem": ours.issue_cert("127.0.0.1").private_key_and_cert_chain_pem,
        "client.pem": ours.issue_cert("client.test").private_key_and_cert_chain_pem,
        "other-client.pem": theirs.issue_cert("client.test").private_key_and_cert_chain_pem,
    }.items():
        blob.write_to_path(folder / name)
    (folder / "password").write_text(PASSWORD + "\n")
    (folder / "wrong").write_text("not-" + PASSWORD)
    subprocess.run([require("mosquitto_passwd"), "-c", "-b", folder / "passwords", "cart", PASSWORD], check=True)
    lines = (
        "allow_anonymous false",
        "password_file passwords",
        "cafile ca.pem",
        "certfile server.pem",
        "keyfile server.pem",
    )
    broker = Broker(processes, *lines, "require_certificate true", scheme="mqtts").start()
    return broker, {
        "username": "cart",
        "password_file": str(folder / "password"),
        "ca_file": str(folder / "ca.pem"),
        "cert_file": str(folder / "client.pem"),
    }


def test_tls_a_password_and_a_client_certificate_let_the_right_client_in(processes, secure):
    broker, login = secure
    by_variable = {key: value for key, value in login.items() if key != "password_file"} | {"password_env": "SECRET"}
    config = cart(source=[{"mqtt": broker.address, **login}], sink=[{"mqtt": broker.address, **by_variable}])
    runtime, subscriber = (
        processes.serve(config, env={"SECRET": PASSWORD}),
        subscribed(processes, broker.address, **login),
    )
    (processes.folder / "log.csv").write_text("p,v,f\n1,2,0\n1,2,0\n")
    processes.streamreach("simulate", processes.write(config), "--log", "log.csv")
    assert receive_until(subscriber, 1)[-1].x.tolist() == [1, 2]
    assert runtime.end() == 0 and PASSWORD not in runtime.output


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"password_file": "wrong"}, "refused"),
        ({"ca_file": "other-ca.pem"}, "CERTIFICATE_VERIFY_FAILED"),
        ({"cert_file": "other-client.pem"}, "client certificate"),
        ({"cert_file": None}, "client certificate"),
    ],
    ids=["wrong password", "untrusted server", "untrusted client", "no client certificate"],
)
def test_a_bad_login_is_refused_and_no_secret_is_printed(processes, secure, change, cause):
    broker, login = secure
    login = {key: value for key, value in (login | change).items() if value}
    check = processes.streamreach("check", processes.write(cart(source=[{"mqtt": broker.address, **login}])))
    assert check.wait(60) == 1 and "FAILED  source" in check.output and cause in check.output
    assert "refused the connection" in check.output and PASSWORD not in check.output


def test_curve_admits_the_listed_keys_and_no_other(processes):
    folder, inlet, outlet, port = processes.folder, tcp(), tcp(), free_port()
    for name in ("server", "allowed/friend", "stranger"):
        assert processes.streamreach("keygen", name).wait(60) == 0
    assert processes.streamreach("keygen", "server").wait(60) == 2
    assert stat.S_IMODE((folder / "server.key_secret").stat().st_mode) == 0o600
    keys = {"secret_key_file": "server.key_secret", "allowed_keys": ["allowed"]}
    runtime = processes.serve(
        cart(source=[{"zmq": inlet, **keys}], sink=[{"zmq": outlet, **keys}], http={"port": port})
    )

    def plant(name):
        public, secret = zmq.auth.load_certificate(folder / f"{name}.key_secret")
        return Push(
            processes,
            inlet,
            curve_publickey=public,
            curve_secretkey=secret,
            curve_serverkey=zmq.auth.load_certificate(folder / "server.key")[0],
        )

    for unwanted in (plant("stranger"), Push(processes, inlet)):
        unwanted.send({"k": 99, "x": [0, 0]})
    runtime.says("not in allowed_keys")
    friend = subscribed(
        processes, outlet, server_key=folder / "server.key", secret_key_file=folder / "allowed/friend.key_secret"
    )
    assert [forecast.k for forecast in exchange(plant("allowed/friend"), friend, samples(5))] == list(range(5))
    assert metric(port, "samples_total") == 5
    with (
        Subscriber(
            outlet, server_key=folder / "server.key", secret_key_file=folder / "stranger.key_secret"
        ) as stranger,
        pytest.raises(TransportError, match="refused"),
    ):
        stranger.receive(20)
    assert runtime.end() == 0
    assert zmq.auth.load_certificate(folder / "server.key_secret")[1].decode() not in runtime.output
