import asyncio
import json
import signal
import time

import pytest
import zmq

from streamreach import CPZ, Subscriber, load_monitor
from streamreach.formats.configs.endpoints import dial
from streamreach.transports import mqtt
from streamreach.transports.base import alongside
from tests.drills import faults
from tests.support.clients import Mqtt, Push, decoded, exchange, metric, payload, receive_until, subscribed
from tests.support.plants import THETA, cart, misses, run, samples
from tests.support.schema import check
from tests.support.servers import free_port, get, tcp, until


@pytest.fixture
def live(processes):
    """Starts a runtime on ZeroMQ, and gives it with a plant, a subscriber and its HTTP port."""

    def start(*words, **sections):
        inlet, outlet, port = tcp(), tcp(), free_port()
        config = cart(**{"source": [{"zmq": inlet}], "sink": [{"zmq": outlet}], "http": {"port": port}} | sections)
        runtime = processes.serve(config, *words)
        runtime.config, runtime.outlet = config, outlet
        return runtime, Push(processes, inlet), subscribed(processes, outlet), port

    return start


@pytest.mark.floors
def test_the_live_runtime_gives_what_the_monitor_gives_and_passes_over_bad_messages(live):
    runtime, plant, subscriber, port = live("--log-format", "json")
    rows = samples(60)
    forecasts = exchange(plant, subscriber, rows[:30])
    for message in [*faults.GARBAGE * 30, b" " * 100_000, rows[30] | {"plant": "other"}]:
        plant.send(message)
    forecasts += exchange(plant, subscriber, [json.dumps(row).encode() for row in rows[30:]])
    expected = run(cart(), rows)[1]
    assert [forecast.status for forecast in forecasts] == [forecast.status for forecast in expected]
    assert forecasts[-1].hi.tolist() == expected[-1].hi.tolist()
    assert isinstance(forecasts[-2].sets[0], CPZ) and forecasts[-2].sets[0].contains(rows[-1]["x"])
    counts = [metric(port, f'passed_over_total{{reason="{why}"') for why in ("malformed", "oversized", "refused")]
    assert counts == [30 * len(faults.GARBAGE), 1, 1] and metric(port, "transitions_total") == 59
    assert [get(f"http://127.0.0.1:{port}/{route}")[0] for route in ("healthz", "readyz")] == [200, 200]
    assert runtime.end(signal.SIGINT) == 0
    lines = [json.loads(line) for line in runtime.output.splitlines()]
    assert [line.get("event") for line in lines].count("malformed") == 1 and lines[-1]["samples"] == 60
    until(lambda: subscriber.liveness() == "offline", 2)


@pytest.mark.long
def test_under_overload_it_learns_from_all_answers_the_newest_and_a_slow_subscriber_holds_nobody_up(live, processes):
    runtime, plant, subscriber, port = live()
    slow = processes.enter_context(zmq.Context.instance().socket(zmq.SUB))
    slow.linger, slow.rcvhwm, slow.rcvtimeo = 0, 1, 10_000
    slow.subscribe("streamreach/cart/forecasts")
    slow.connect(runtime.outlet)
    rows = samples(32_000)
    exchange(plant, subscriber, rows[:2000])
    for message in [payload(row) for row in rows[2000:]]:
        plant.send(message)
    forecasts = receive_until(subscriber, 31_999)
    assert len(forecasts) < 15_000 and len(forecasts) + sum(forecast.skipped for forecast in forecasts) == 30_000
    assert metric(port, "transitions_total") == 31_999 and metric(port, "skipped_total") == 30_000 - len(forecasts)
    assert not misses(forecasts, rows)
    for _ in range(20):
        topic, message = slow.recv_multipart()
        assert topic == b"streamreach/cart/forecasts" and decoded(message)["v"] == 1


def test_an_mqtt_socket_that_closes_just_after_a_publish_is_not_watched(broker):
    async def faults():
        seen = []
        asyncio.get_running_loop().set_exception_handler(lambda loop, context: seen.append(context))
        client = await mqtt._Client("127.0.0.1", broker.port).__aenter__()
        client._client.publish("topic", b"payload")
        client._client._sock_close()
        await asyncio.sleep(0.05)
        return seen

    assert asyncio.run(faults()) == []


@pytest.mark.floors
def test_a_cancellation_that_meets_the_brokers_acknowledgement_still_ends_the_sender(broker):
    async def cancel_in_each_round():
        sender = mqtt.MqttSender(dial(broker.address))

        async def send_for_ever():
            while True:
                await sender.send("topic", b"sample")

        async with alongside(sender.run()):
            await sender.up.wait()
            for rounds in range(1, 30):
                sending = asyncio.create_task(send_for_ever())
                for _ in range(rounds):
                    time.sleep(0.002)  # the answer is there by the loop's next round
                    await asyncio.sleep(0)
                sending.cancel()
                await asyncio.wait([sending], timeout=10)
                assert sending.cancelled(), f"a cancellation in round {rounds} was lost"

    asyncio.run(cancel_in_each_round())


def test_subscribers_hear_when_the_plant_falls_silent_and_late_samples_are_not_published(live):
    _, plant, subscriber, _ = live(stream={"silence": 0.5})
    assert subscriber.liveness() == "waiting"
    rows = samples(30)
    exchange(plant, subscriber, rows[:20])
    assert subscriber.liveness() == "live"
    until(lambda: subscriber.liveness() == "silent", 5)
    for row in (rows[19], rows[5], rows[20]):
        plant.send(row)
    forecast = subscriber.receive(5)
    assert [event["kind"] for event in forecast.events] == ["duplicate", "late", "gap"]
    assert forecast.k == 20
    with pytest.raises(TimeoutError, match="no forecast from"):
        subscriber.receive(0.05)


def test_the_async_client_and_a_connecting_sub_source_that_outlives_an_oversized_frame(live, processes):
    publisher = processes.enter_context(zmq.Context.instance().socket(zmq.XPUB))
    publisher.linger, publisher.rcvtimeo = 0, 60_000
    publisher.bind(address := tcp())
    runtime, *_ = live(source=[{"zmq": address, "socket": "sub", "connect": True}])
    publisher.recv()
    publisher.send(b" " * 9_000_000)
    assert [publisher.recv()[0], publisher.recv()[0]] == [0, 1]  # it is dropped, and subscribes again

    async def listen():
        async with Subscriber(runtime.outlet) as subscriber:
            while subscriber.liveness() == "offline":
                await asyncio.sleep(0.02)
            publisher.send_multipart([b"any topic", payload(samples(1)[0])])
            async for forecast in subscriber:
                return forecast

    assert asyncio.run(asyncio.wait_for(listen(), 20)).status == "learning"


@pytest.mark.floors
def test_mqtt_goes_on_after_a_broker_restart_and_makes_no_transition_across_it(processes, broker):
    rows, port = samples(30), free_port()
    Mqtt(processes, broker.port).send({"k": -1, "episode": 0, "x": [50, 50], "u": [0]}, retain=True)
    config = cart(
        source=[{"mqtt": broker.address}], sink=[{"mqtt": broker.address, "format": "json"}], http={"port": port}
    )
    runtime = processes.serve(config)
    forecasts = exchange(Mqtt(processes, broker.port), subscriber := subscribed(processes, broker.address), rows[:10])
    broker.process.end(signal.SIGKILL)
    until(lambda: get(f"http://127.0.0.1:{port}/readyz")[0] == 503 and subscriber.liveness() == "offline")
    broker.start()
    until(lambda: get(f"http://127.0.0.1:{port}/readyz")[0] == 200 and subscriber.liveness() != "offline")
    forecasts += exchange(listener := Mqtt(processes, broker.port), subscriber, rows[20:])
    assert [forecast.k for forecast in forecasts] == [*range(10), *range(20, 30)] and forecasts[-1].status == "ok"
    assert metric(port, "transitions_total") == 18 and metric(port, 'passed_over_total{reason="retained"') == 1

    listener.client.subscribe("streamreach/cart/status", qos=1)
    check("heartbeat", json.loads(listener.received.get(timeout=10).payload))
    runtime.end(signal.SIGKILL)
    until(
        lambda: (
            (will := json.loads(listener.received.get(timeout=20).payload))["state"] == "offline"
            and not check("heartbeat", will)
        )
    )


def test_state_and_input_on_separate_topics_with_named_fields(processes, broker):
    stream = {"join": "t", "period": 0.1, "fields": {"p": "pose.x", "v": "twist.x", "f": "force", "t": "stamp"}}
    processes.serve(
        cart(
            stream=stream,
            source=[{"mqtt": broker.address, "topic": ["robot/odom", "robot/cmd"]}],
            sink=[{"mqtt": broker.address}],
        )
    )
    plant, subscriber, rows = Mqtt(processes, broker.port), subscribed(processes, broker.address), samples(20)
    for row in rows:
        parts = [
            ({"stamp": row["k"] / 10, "pose": {"x": row["x"][0]}, "twist": {"x": row["x"][1]}}, "robot/odom"),
            ({"stamp": row["k"] / 10 + 0.004, "force": row["u"][0]}, "robot/cmd"),
        ]
        for message, topic in parts[:: 1 if row["k"] % 3 else -1]:
            plant.send(json.dumps(message).encode(), topic)
    assert receive_until(subscriber, 19)[-1].hi.tolist() == run(cart(), rows)[1][-1].hi.tolist()


@pytest.mark.long
def test_state_survives_a_kill_and_a_file_is_never_shared_or_overwritten_by_mistake(live, processes):
    runtime, plant, subscriber, port = live(state={"path": "cart.state"})
    path, rows = processes.folder / "cart.state", samples(120)
    exchange(plant, subscriber, rows[:100])
    until(lambda: path.exists() and load_monitor(path).counts["samples"] == 100, 10)

    rival = processes.streamreach("run", processes.write(runtime.config))
    assert rival.wait(60) == 2 and "in use by another process" in rival.output

    (processes.folder / "cart.state.tmp").mkdir()  # so that no draft can be written
    assert exchange(plant, subscriber, rows[100:105])[-1].status == "ok"
    runtime.says("cannot write")
    until(lambda: metric(port, "state_failing"))
    runtime.end(signal.SIGKILL)
    (processes.folder / "cart.state.tmp").rmdir()

    good, other = (
        path.read_bytes(),
        processes.streamreach("run", processes.write(runtime.config | {"noise": {"process": {"radius": 1}}})),
    )
    assert other.wait(60) == 2 and "another noise bound" in other.output and path.read_bytes() == good

    runtime, plant, subscriber, _ = live(state={"path": "cart.state"})
    (forecast,) = exchange(plant, subscriber, [{"k": 100, "episode": 0, "x": [7, 7], "u": [0]}])
    assert forecast.status == "ok" and forecast.assumptions["transitions"] == 99
    assert runtime.end(signal.SIGTERM) == 0
    assert load_monitor(path).counts["samples"] == 101 and load_monitor(path).model_set.contains(THETA)


def test_an_address_in_use_is_named(live, processes):
    runtime, *_ = live()
    config = {key: value for key, value in runtime.config.items() if key != "http"}
    second = processes.streamreach("run", processes.write(config))
    assert second.wait(60) == 1 and "Address already in use" in second.output and "Traceback" not in second.output


@pytest.mark.long
def test_a_short_fault_drill(processes):
    assert faults.drill(processes, kills=2, garbage=3000) == []


def test_a_plant_with_a_long_name_gets_a_state_file(processes):
    inlet, outlet, name = tcp(), tcp(), "ü" * 100
    wiring = {"source": [{"zmq": inlet}], "sink": [{"zmq": outlet}], "state": {"path": "states"}}
    runtime = processes.serve({"kind": [{"match": "*", "config": processes.write(cart()).name}]} | wiring)
    exchange(Push(processes, inlet), subscribed(processes, outlet, None), [row | {"plant": name} for row in samples(9)])
    assert runtime.end() == 0 and load_monitor(next((processes.folder / "states").iterdir())).counts["samples"] == 9


def test_a_fleet_keeps_plants_apart_caps_them_and_takes_turns(processes):
    inlet, outlet, port = tcp(), tcp(), free_port()
    kinds = [
        {"match": "big*", "config": processes.write(cart(forecast={"horizon": 7})).name},
        {"match": "*a*", "config": processes.write(cart()).name},
    ]
    config = {
        "fleet": {"max_plants": 5},
        "kind": kinds,
        "source": [{"zmq": inlet}],
        "sink": [{"zmq": outlet}],
        "state": {"path": "states"},
        "http": {"port": port},
    }
    (processes.folder / "states").mkdir()
    (processes.folder / "states" / "damaged.state").write_bytes(b"not a state")
    runtime, plant, rows = processes.serve(config), Push(processes, inlet), samples(80)
    subscriber = subscribed(processes, outlet, None)
    for name, plant_rows in {
        "a": rows[:20],
        "big": samples(20, 1),
        "../a": samples(20, 2),
        "bad": [row | {"x": [row["k"] ** 3, 1]} for row in rows[:20]],
    }.items():
        last = exchange(plant, subscriber, [row | {"plant": name} for row in plant_rows])[-1]
        assert (last.plant, last.status) == (name, "falsified" if name == "bad" else "ok")
        assert name == "bad" or len(last.lo) == (7 if name == "big" else 3)

    quiet, flooder = subscribed(processes, outlet, "a"), Push(processes, inlet, sndhwm=0)
    for message in [payload(row) for row in samples(40_000, 3)]:
        flooder.send(message, "streamreach/a flood/samples")
    forecasts = exchange(plant, quiet, rows[20:], "streamreach/a/samples")
    assert [forecast.k for forecast in forecasts] == list(range(20, 80)) and not misses(forecasts, rows)

    for name in ("damaged", "no kind", "one too many a"):
        plant.send(rows[0] | {"plant": name})
    until(lambda: metric(port, 'passed_over_total{reason="refused"') == 3)
    assert runtime.end() == 0
    saved = sorted(path.name for path in (processes.folder / "states").iterdir())
    assert saved == ["%2E%2E%2Fa.state", "a%20flood.state", "a.state", "bad.state", "big.state", "damaged.state"]
    assert (processes.folder / "states" / "damaged.state").read_bytes() == b"not a state"
