"""Feeds as gateways and PLCs send them, through a real broker, server and sockets."""

import asyncio
import json
import threading
import time

import pytest
import zmq
from asyncua import Server, ua

from tests.support.clients import Mqtt
from tests.support.servers import free_port, tcp, until


def publishing(processes, broker, message):
    devices, stop = Mqtt(processes, broker.port), threading.Event()

    def publish():
        for k in range(10**6):
            devices.client.publish(*message(k))
            if stop.wait(0.04):
                return

    threading.Thread(target=publish, daemon=True).start()
    processes.callback(stop.set)


def recorded(processes):
    path = processes.folder / "run.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


@pytest.mark.long
def test_tags_in_a_list_are_drafted_and_recorded_by_name(processes, broker):
    def message(k):
        tags = [("Tank.Valve", k % 2)] * (k % 3 == 0) + [("Tank.Level", 50 + k % 7)]
        return "gateway", json.dumps({"values": [{"id": tag, "v": value, "q": True} for tag, value in tags]})

    publishing(processes, broker, message)
    init = processes.streamreach("init", broker.address, "--seconds", 1, "--out", "draft.toml")
    assert init.wait(60) == 0 and "states: Level\n  inputs: Valve" in init.output, init.output
    assert processes.streamreach("record", "draft.toml", "--out", "run.jsonl", "--count", 30).wait(60) == 0
    rows = recorded(processes)
    assert all(50 <= row["x"][0] <= 56 for row in rows) and {row["u"][0] for row in rows[8:]} == {0, 1}


def test_sparkplug_is_named(processes, broker):
    publishing(processes, broker, lambda k: ("spBv1.0/site/DDATA/edge/tank", b"\x08\x01\x18\x02"))
    init = processes.streamreach("init", broker.address, "--seconds", 0.5)
    assert init.wait(60) == 1 and "Sparkplug B is not read" in init.output


@pytest.mark.long
def test_an_opc_ua_structure_is_named(processes):
    async def serve_to_init():
        server, address = Server(), f"opc.tcp://127.0.0.1:{free_port()}"
        await server.init()
        server.set_endpoint(address)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        drive = ua.Variant(ua.ExtensionObject(ua.NodeId(77, 2), bytes(8)), ua.VariantType.ExtensionObject)
        await server.nodes.objects.add_variable(2, "Drive", drive, datatype=ua.NodeId(ua.ObjectIds.Structure))
        async with server:
            init = processes.streamreach("init", address, "--seconds", 0.5)
            await asyncio.to_thread(init.wait, 60)
        return init.output

    assert "Drive is a structure, which is not read" in asyncio.run(serve_to_init())


@pytest.mark.parametrize("kind", [zmq.XPUB, zmq.PUSH], ids=["publisher with topics", "pusher without"])
def test_after_a_reconnection_an_input_is_unknown_until_it_is_heard(processes, kind):
    address, publishes = tcp(), kind == zmq.XPUB
    fields = {"level": {"topic": "level"}, "pump": {"topic": "pump"}} if publishes else {}
    config = {
        "plant": {"states": ["level"], "inputs": ["pump"]},
        "stream": {"period": 0.05, "resample": True, "fields": fields},
        "source": [{"zmq": address} | ({"socket": "sub", "connect": True} if publishes else {})],
    }
    processes.streamreach("record", processes.write(config), "--out", "run.jsonl")

    def send(plant, name, value):
        plant.send_multipart([name.encode(), b"%d" % value]) if publishes else plant.send_json({name: value})

    def inputs_at(plant, level):
        def enough():
            send(plant, "level", level), time.sleep(0.02)
            return sum(row["x"] == [level] for row in recorded(processes)) > 5

        until(enough)
        return [row.get("u") for row in recorded(processes) if row["x"] == [level]]

    for connection in range(2):
        with zmq.Context() as context, context.socket(kind) as plant:
            plant.linger = 0
            plant.bind(address) if publishes else plant.connect(address)
            assert not publishes or (plant.poll(60_000) and plant.recv())
            if connection:
                assert not any(inputs_at(plant, 20))
            send(plant, "pump", 1 + connection)
            assert inputs_at(plant, 10 + 30 * connection)[-1] == [1 + connection]
