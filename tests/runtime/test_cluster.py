import asyncio
import contextlib
import json
import signal
from itertools import count
from pathlib import Path

import aiomqtt
import nats
import pytest

from streamreach import Subscriber, decode_forecast
from streamreach.formats.saved import state
from streamreach.runtime.cluster import plan
from streamreach.runtime.partition import save_unless_newer
from streamreach.transports.jetstream import STATES, Bucket
from tests.drills.fleet import drill
from tests.support.clients import metric
from tests.support.plants import cart, samples, stream
from tests.support.servers import PASSWORD, Nats, free_port, get, require, until


@pytest.mark.parametrize(
    "held",
    [
        {"a": set(), "b": set()},
        {"a": set(range(12)), "b": set()},
        {"a": {0, 1, 2, 3}, "b": {8, 9}, "c": {4}, "d": set(), "e": set()},
    ],
)
def test_shares_are_even_cover_everything_and_move_little(held):
    shares = plan(12, held)
    sizes = [len(share) for share in shares.values()]
    assert (
        sorted(number for share in shares.values() for number in share) == list(range(12))
        and max(sizes) - min(sizes) <= 1
    )
    assert all(shares[worker] <= share or share <= shares[worker] for worker, share in held.items())
    assert plan(12, shares) == shares


@pytest.mark.long
def test_a_small_fleet_drill(processes):
    require("nats-server")
    assert asyncio.run(drill(processes, 24))[0] == []


@pytest.mark.long
def test_a_worker_is_not_ready_while_the_server_refuses_its_forecasts_and_comes_back(processes):
    address, port, conf = f"127.0.0.1:{free_port()}", free_port(), processes.folder / "one.conf"
    text = f'listen: {address}\njetstream {{ store_dir: "store" }}\nmax_payload: '
    conf.write_text(text + "1MB")
    server = processes.start(require("nats-server"), "--config", conf)
    cluster, kind = {"servers": [f"nats://{address}"], "partitions": 1, "replicas": 1}, processes.write(cart()).name
    worker = processes.serve({"kind": [{"match": "*", "config": kind}], "cluster": cluster, "http": {"port": port}})
    rows = stream()

    async def send():
        client = await nats.connect(f"nats://{address}")
        await client.publish("streamreach.cart.samples.0", json.dumps(next(rows)).encode())
        await client.close()

    def becomes(status):
        until(
            lambda: asyncio.run(send()) or get(f"http://127.0.0.1:{port}/readyz")[0] == status,
            what=lambda: worker.output,
        )

    for limit, status in (("1MB", 200), ("600", 503), ("1MB", 200)):
        conf.write_text(text + limit)
        server.send_signal(signal.SIGHUP)
        becomes(status)
    before = metric(port, "forecasts_total")
    until(lambda: asyncio.run(send()) or metric(port, "forecasts_total") > before + 5)


@pytest.mark.long
def test_a_new_worker_takes_a_share_mqtt_plants_are_served_and_old_state_never_wins(processes):
    require("nats-server")
    cluster = Nats(processes)
    cluster.config["kind"].append({"match": "cart*", "config": processes.write(cart(stream={"join": "k"})).name})
    (password := processes.folder / "password").write_text(PASSWORD)
    first = cluster.worker()
    until(lambda: first.output.count("took partition") == 12, 90, lambda: first.output)
    second, intruder = cluster.worker(), cluster.worker(password="wrong")
    until(
        lambda: second.output.count("took partition") == first.output.count("handed back") == 6,
        60,
        lambda: second.output,
    )
    assert intruder.wait(30) == 1 and "refused" in intruder.output

    async def use():
        async with aiomqtt.Client(
            "127.0.0.1", cluster.mqtt[0], username="streamreach", password=PASSWORD, timeout=30
        ) as plant:
            await plant.subscribe("streamreach/cart-7/forecasts")
            for row in samples(10):
                await plant.publish("streamreach/cart-7/samples", json.dumps(row), qos=1)
            async for message in plant.messages:
                if (forecast := decode_forecast(message.payload)).k == 9:
                    break
        assert (forecast.plant, forecast.status) == ("cart-7", "ok")
        client = await cluster.connect()
        bucket = Bucket(await (js := client.jetstream()).key_value(STATES))
        await bucket.swap("cart", Path(__file__).parents[1].joinpath("formats/version-1/bucket.value").read_bytes(), 0)
        for _ in range(101):  # the stream's length when that was saved
            await js.publish("streamreach.other.samples", b"{}")
        login = {"username": "streamreach", "password_file": password}
        async with Subscriber(f"mqtt://127.0.0.1:{cluster.mqtt[0]}", "cart:2", **login) as escaped:
            for k in count():
                await js.publish("streamreach.cart%3A2.samples", json.dumps({"k": k, "x": [0, 0], "u": [0]}).encode())
                with contextlib.suppress(TimeoutError):
                    assert (await escaped.latest_async(60, 0.2)).plant == "cart:2"
                    break
        answers, row = await client.subscribe("streamreach.cart.forecasts"), samples(51)[50]
        await js.publish("streamreach.cart.samples", json.dumps({"k": 50, "episode": 0, "u": row["u"]}).encode())
        forecast = decode_forecast((await answers.next_msg(30)).data)  # its state was waiting in the bucket
        assert (forecast.status, forecast.assumptions["transitions"], forecast.x.tolist()) == ("ok", 50, row["x"])
        assert second.end() == first.end() == 0 and ", samples " in (first.output + second.output).replace(";", ",")
        newer, revision = await bucket.get("cart-7")
        assert state.unseal(newer, "it")["engine"]["counts"]["samples"] == 10
        await save_unless_newer(bucket, "cart-7", state.seal(state.pack({"sequence": 3})), (0, 3), revision - 1)
        assert await bucket.get("cart-7") == (newer, revision)
        await client.close()

    asyncio.run(asyncio.wait_for(use(), 90))
