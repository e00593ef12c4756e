"""Signals as MQTT devices and an OPC UA server give them."""

import asyncio
import json
import threading
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import Server, ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID

from streamreach import load_config
from tests.support.clients import Mqtt, subscribed
from tests.support.plants import cart
from tests.support.servers import PASSWORD, Relay, free_port, tcp, until


@pytest.mark.long
def test_devices_go_from_init_to_forecasts(processes, broker):
    devices, stop = Mqtt(processes, broker.port), threading.Event()
    devices.send(b'{"state": "ON"}', "lab/valve", retain=True)

    def publish():
        while not stop.wait(0.04):
            devices.client.publish("lab/level", f"{np.sin(time.time()):.4f}")
            devices.client.publish("lab/air", json.dumps({"value": 20 + np.cos(time.time())}))

    threading.Thread(target=publish, daemon=True).start()
    processes.callback(stop.set)
    init = processes.streamreach("init", broker.address, "--seconds", 1, "--out", "own.toml")
    assert init.wait(60) == 0 and "Hz" in init.output
    plant = (config := load_config(processes.folder / "own.toml")).plant
    assert (sorted(plant.states), plant.inputs) == (["air", "level"], ["valve"]) and 0.03 < config.stream.period < 0.1
    draft = config.model_dump(exclude_unset=True)
    draft["stream"]["fields"] |= {"valve": {"topic": "lab/valv"}, "level": {"topic": "lab/air", "field": "depth"}}
    draft["stream"]["align"] = "air"
    check = processes.streamreach("check", processes.write(draft), "--timeout", 1)
    assert check.wait(60) == 2 and "noise.process is missing" in check.output
    assert "unsure  signal valve on lab/valv: not arriving" in check.output
    assert "FAILED  signal level on lab/air: the message has no field 'depth' for level; it has value" in check.output
    silent = processes.streamreach("init", broker.address, "--seconds", 0.2, "--topic", "Lab/#")
    assert silent.wait(60) == 1 and "no number came in 0.2 s; check --topic, which is Lab/#" in silent.output
    config = config.model_dump(exclude_unset=True) | {"model": {"basis": "linear"}, "noise": {"process": {"radius": 1}}}
    config["forecast"]["inputs"] = {"lo": 0, "hi": 1}
    processes.serve(config)
    subscriber = subscribed(processes, broker.address, "plant")
    forecast = until(lambda: (forecast := subscriber.latest(5, 30)).status == "ok" and forecast)
    assert forecast.u.tolist() == [1] and forecast.assumptions["resampled"] == config["stream"]["period"]
    config["stream"]["fields"]["air"]["topic"] = "lab/airr"
    check = processes.streamreach("check", processes.write(config), "--timeout", 1)
    assert (
        check.wait(60) == 1
        and "FAILED  signal air on lab/airr: not arriving" in check.output
        and "ok      signal level" in check.output
    )


class Plc:
    """A real server on a thread of its own, which takes one user over an encrypted channel."""

    def __init__(self, processes):
        self.address, self.folder, self.loop = (
            f"opc.tcp://127.0.0.1:{free_port()}",
            processes.folder,
            asyncio.new_event_loop(),
        )
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        for name, use in (("server", ExtendedKeyUsageOID.SERVER_AUTH), ("client", ExtendedKeyUsageOID.CLIENT_AUTH)):
            files = self.folder / f"{name}.pem", self.folder / f"{name}.der"
            self.do(
                setup_self_signed_certificate(*files, f"urn:test:{name}", "localhost", [use], {"countryName": "DE"})
            )
        self.do(self._make())
        processes.callback(lambda: self.do(self.server.stop()))

    def do(self, job):
        return asyncio.run_coroutine_threadsafe(job, self.loop).result(60)

    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("reader", PASSWORD) else None

    async def _make(self):
        self.server = server = Server(user_manager=self)
        await server.init()
        server.set_endpoint(self.address)
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        await server.load_certificate(str(self.folder / "server.der"))
        await server.load_private_key(str(self.folder / "server.pem"))
        tank = await server.nodes.objects.add_object(2, "Tank")
        self.nodes = {name: await tank.add_variable(f"ns=2;s={name}", f"2:{name}", 0.0) for name in "pvf"}
        await server.start()

    def write(self, name, value, stamp=None, status=ua.StatusCodes.Good):
        reading = ua.DataValue(
            ua.Variant(value), ua.StatusCode(status), datetime.fromtimestamp(stamp or time.time(), UTC)
        )
        self.do(self.server.write_attribute_value(self.nodes[name].nodeid, reading))


@pytest.mark.long
def test_opc_ua_with_a_login_quiet_values_bad_status_and_a_lost_connection(processes):
    plc, outlet = Plc(processes), tcp()
    (processes.folder / "password").write_text(PASSWORD)
    login = {
        "username": "reader",
        "password_file": "password",
        "cert_file": "client.der",
        "key_file": "client.pem",
        "ca_file": "server.der",
    }
    relay = Relay(processes, int(plc.address.rpartition(":")[2]))
    fields = {"p": {"node": "Tank/p"}, "v": {"node": "ns=2;s=v", "scale": 2}, "f": {"node": "Objects/2:Tank/2:f"}}
    config = cart(
        model={"theta": np.eye(2, 3).tolist()},
        noise={"process": {"radius": 99}},
        stream={"period": 0.1, "resample": True, "fields": fields},
        source=[{"opcua": f"opc.tcp://127.0.0.1:{relay.port}", **login}],
        sink=[{"zmq": outlet}],
    )
    runtime, subscriber = processes.serve(config), subscribed(processes, outlet)

    def comes(wanted):
        return until(lambda: wanted(forecast := subscriber.receive(30)) and forecast, what=lambda: runtime.output)

    plc.write("v", 1.5)
    comes(lambda forecast: forecast.x is not None and forecast.x[1] == 3)
    comes(lambda forecast: forecast.assumptions["transitions"] > 10)  # though nothing changes
    plc.write("p", 1.0, time.time() + 3600)
    comes(lambda forecast: forecast.x is not None and forecast.t > time.time() + 3000)  # by the source's clock
    plc.write("p", 0.0, time.time() + 3600, ua.StatusCodes.BadSensorFailure)
    comes(lambda forecast: forecast.x is None)
    plc.write("p", 4.0, time.time() + 3600)
    assert comes(lambda forecast: forecast.x is not None).x[0] == 4
    relay.interjection = b"nonsense" * 9
    runtime.says("connected to")
    plc.write("f", 0.5)
    comes(lambda forecast: forecast.u is not None and forecast.u[0] == 0.5)

    flags = [word for key, value in login.items() for word in (f"--{key.replace('_', '-')}", value)]
    init = processes.streamreach(
        "init", plc.address, "--seconds", 0.5, "--states", "Tank/p", "--inputs", "Tank/f", *flags
    )
    (processes.folder / "wrong").write_text("wrong")
    config["source"][0]["password_file"] = "wrong"
    intruder = processes.streamreach("run", processes.write(config | {"sink": []}))
    assert init.wait(60) == 0 and '{ node = "Tank/p" }' in init.output
    assert intruder.wait(60) == 1 and "refused" in intruder.output
