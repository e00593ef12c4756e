"""A live value counts only on evidence, and what is lost is named."""

import asyncio
import json
import math
import threading
import time
from datetime import UTC, datetime

import pytest
from asyncua import Server, ua
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import load_der_x509_certificate

from streamreach import TransportError, load_config
from streamreach.commands.check import check
from streamreach.commands.record import Recorder
from streamreach.formats.configs.endpoints import Source
from streamreach.formats.messages.payloads import BAD, BARE
from streamreach.formats.signals.paths import ANGLES, angle_of
from streamreach.runtime.intake import sources_of
from streamreach.transports.base import alongside
from streamreach.transports.opcua import OpcUaSource
from tests.runtime.heard import Heard
from tests.runtime.test_devices import Plc
from tests.support.clients import Mqtt
from tests.support.plants import cart
from tests.support.servers import PASSWORD, Broker, free_port, tcp

FIELDS = {name: {"topic": f"lab/{name}", "field": "value"} for name in "pvf"}
STREAM = {"period": 0.05, "resample": True, "fields": FIELDS}


class Rig:
    """A real server with one variable, and a source that reads it."""

    async def start(self):
        self.server, self.address = Server(), f"opc.tcp://127.0.0.1:{free_port()}"
        await self.server.init()
        self.server.set_endpoint(self.address)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.node = await self.server.nodes.objects.add_variable(2, "x", 0.0)
        self.service = self.server.iserver.subscription_service
        await self.server.start()

    async def write(self, value, stamp=None, status=0):
        when = datetime.fromtimestamp(stamp or time.time(), UTC)
        reading = ua.DataValue(ua.Variant(value), ua.StatusCode(status), when)
        await self.server.write_attribute_value(self.node.nodeid, reading)

    def values(self):
        return ["gap" if BAD in document else document[BARE] for _, document, _ in self.heard]

    async def listen(self, scenario):
        self.heard, before = Heard(), set(self.service.subscriptions)
        await self.write(0.0)
        async with alongside(OpcUaSource(Source(opcua=self.address), ["x"], self.heard, 0.05).run()):
            await self.heard.until(lambda: len(self.heard) > 1)  # though nothing changes
            await scenario(
                next(subscription for key, subscription in self.service.subscriptions.items() if key not in before)
            )


@pytest.fixture(scope="module")
def rig():
    with asyncio.Runner() as runner:
        runner.run((started := Rig()).start())
        started.run = lambda scenario: runner.run(started.listen(scenario))
        yield started
        runner.run(started.server.stop())


@pytest.mark.parametrize("cause", ["has ended (BadTimeout)", "sent nothing", "lost a message"])
def test_a_subscription_that_fails_is_a_gap_and_is_made_again(rig, caplog, cause):
    async def scenario(subscription):
        if "ended" in cause:
            await subscription.monitored_item_srv.trigger_statuschange(ua.StatusCode(ua.StatusCodes.BadTimeout))
            subscription.monitored_item_srv.delete_all_monitored_items()
        elif "nothing" in cause:
            await rig.service.delete_subscriptions([subscription.data.SubscriptionId])
        else:
            subscription.monitored_item_srv.delete_all_monitored_items()
            subscription._notification_seq += 1
        changed = time.time()
        await rig.write(1.0)
        await rig.heard.until(lambda: 1 in rig.values())
        assert "gap" in rig.values()
        assert all(message["t"] <= changed for _, message, _ in rig.heard if message.get(BARE) == 0)

    rig.run(scenario)
    assert cause in caplog.text


def test_a_value_that_is_published_late_is_not_taken_for_unchanged(rig, caplog, monkeypatch):
    create = rig.service.create_subscription

    async def slower(wanted, *more, **named):
        wanted.RequestedPublishingInterval = 200
        return await create(wanted, *more, **named)

    async def scenario(subscription):
        for _ in range(20):
            await rig.write(now := time.time(), now)
            await asyncio.sleep(0.03)
        await rig.heard.until(lambda: now in rig.values())
        ramp = [message for _, message, _ in rig.heard if 0 < message.get(BARE, 0) < now]
        assert [message["t"] for message in ramp] == pytest.approx([message[BARE] for message in ramp], rel=0, abs=1e-5)
        assert len(ramp) == 19

    monkeypatch.setattr(rig.service, "create_subscription", slower)
    rig.run(scenario)
    assert "only every 0.2 s" in caplog.text


@pytest.mark.parametrize("cause", ["overflowed", "stands still", "later than its timestamp"])
def test_a_change_at_an_unknown_time_is_a_gap(rig, caplog, cause):
    async def scenario(subscription):
        await rig.write(1.0, stamp := time.time())
        await rig.heard.until(lambda: rig.values().count(1) > 3)
        stamp = {"overflowed": None, "stands still": stamp}.get(cause, stamp + 0.001)
        await rig.write(2.0, stamp, 0x480 * (cause == "overflowed"))
        await rig.heard.until(lambda: 2 in rig.values())
        assert rig.values()[rig.values().index(2) - 1] == "gap"

    rig.run(scenario)
    assert cause in caplog.text


def test_opc_ua_reads_pem_under_any_name_and_names_a_wrong_certificate(processes):
    plc, folder = Plc(processes), processes.folder
    for name in ("client", "server"):
        certificate = load_der_x509_certificate((folder / f"{name}.der").read_bytes())
        (folder / f"{name}.crt").write_bytes(certificate.public_bytes(Encoding.PEM))
    (folder / "client.key").write_bytes((folder / "client.pem").read_bytes())
    (folder / "password").write_text(PASSWORD)

    async def read(trusted):
        files = {"password_file": "password", "cert_file": "client.crt", "key_file": "client.key", "ca_file": trusted}
        source = Source(
            opcua=plc.address, username="reader", **{key: str(folder / file) for key, file in files.items()}
        )
        async with alongside(OpcUaSource(source, ["Tank/p"], heard := Heard(), 0.1).run()):
            await heard.until(lambda: heard)
        return heard[0][1][BARE]

    assert asyncio.run(read("server.crt")) == 0
    with pytest.raises(TransportError, match="certificate is not the one in"):
        asyncio.run(read("client.crt"))


@pytest.mark.parametrize(("key", "scheme"), [("mqtt", "mqtt"), ("opcua", "opc.tcp")])
def test_a_password_in_the_clear_is_warned_of(processes, caplog, monkeypatch, key, scheme):
    monkeypatch.setenv("SECRET", PASSWORD)
    source = {key: f"{scheme}://127.0.0.1:{free_port()}", "username": "me", "password_env": "SECRET"}
    stream = STREAM | {"fields": {"p": {"node": "p"}}}
    config = load_config(processes.write(cart(source=[source], stream=stream)))
    sources_of(config, [config], Heard())
    assert "password is sent over a connection that is not encrypted" in caplog.text and PASSWORD not in caplog.text


def test_an_input_is_unknown_once_the_broker_is_lost(processes):
    broker, heard = Broker(processes).start(), Heard()
    config = load_config(processes.write(cart(source=[{"mqtt": broker.address}], stream=STREAM)))
    devices = Mqtt(processes, broker.port)
    for name in "pf":
        devices.send(b"1", f"lab/{name}", retain=True)

    async def scenario():
        async with alongside(sources_of(config, [config], heard)[0].run()):
            await heard.until(lambda: len(heard) == 2)
            broker.process.end()
            await heard.until(lambda: len(heard) > 2)

    asyncio.run(scenario())
    assert heard[2:] == [("lab/f", {BAD: True}, False)]


def faults_of(path, seconds):
    async def collect():
        return [
            f"{finding.what}: {finding.fault}" async for finding in check(load_config(path), seconds) if finding.fault
        ]

    return asyncio.run(collect())


def test_check_and_record_blame_a_stamp_that_stands_still(processes):
    broker, stop = Broker(processes).start(), threading.Event()
    devices = Mqtt(processes, broker.port)

    def publish():
        while not stop.wait(0.02):
            for name in "pvf":
                devices.client.publish(f"lab/{name}", f'{{"t": 7, "value": {time.time() % 1}}}')

    threading.Thread(target=publish, daemon=True).start()
    processes.callback(stop.set)
    path = processes.write(cart(source=[{"mqtt": broker.address}], stream=STREAM))
    assert "signal p on lab/p: its stamp or step number stands still, at 7" in faults_of(path, 1)
    recorder = Recorder(load_config(path), None)
    with (processes.folder / "out.jsonl").open("wb") as file:
        asyncio.run(recorder.run(file, 1))
    assert "stamp" in " ".join(recorder.losses)


def test_check_notices_two_links_that_want_one_port(processes):
    address = tcp()
    faults = faults_of(processes.write(cart(source=[{"zmq": address}], sink=[{"zmq": address}])), 0.3)
    assert len(faults) == 1 and "in use" in faults[0]


def test_record_does_not_hold_an_input_across_a_message_that_it_cannot_read():
    recorder = Recorder(load_config(cart(source=[{"zmq": tcp()}], stream=STREAM)), None)
    for k in range(12):
        if k in (0, 5, 9):
            recorder.deliver("lab/f", b"{broken" if k == 5 else b'{"t": %f, "value": 1}' % (k * STREAM["period"]))
        for name in "pv":
            recorder.deliver(f"lab/{name}", b'{"t": %f, "value": %d}' % (k * STREAM["period"], k))
    assert {line["k"] for line in map(json.loads, recorder._lines) if "u" in line} == {0, 1, 2, 3, 9, 10}


def test_no_angle_comes_of_a_quaternion_that_is_not_a_number():
    assert all(math.isnan(angle_of({"w": math.nan, "x": 0, "y": 0, "z": 0}, name)) for name in ANGLES)
