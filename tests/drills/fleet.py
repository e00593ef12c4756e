"""Three servers and three workers serve a fleet through server errors, a new stream, and kills and pauses."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import msgpack
import nats
import numpy as np

from streamreach import decode_forecast, load_config
from streamreach.formats.saved import engines, state
from streamreach.monitor.engine import Engine
from streamreach.monitor.sample import Sample
from streamreach.transports.jetstream import STATES, STREAM
from tests.support.plants import misses, stream
from tests.support.servers import STREAMREACH, Nats, Processes, Relay, find, listening, until

PERIOD = 0.5  # seconds between one plant's samples
TARGET = 10  # seconds to recover
UNANSWERED = (nats.errors.Error, TimeoutError)


@dataclass
class Cart:
    name: str
    acknowledged: list = field(default_factory=list)
    first_sent: list = field(default_factory=list)
    forecasts: list = field(default_factory=list)  # with their times of arrival
    going: asyncio.Event = field(default_factory=asyncio.Event)

    async def publish(self, js, seed, stop):
        """Each sample is sent until it is acknowledged. Its id lets the stream drop a repeat."""
        await asyncio.sleep(seed * 0.618 % 1 * PERIOD)
        self.going.set()
        for row in stream(seed):
            await self.going.wait()
            if stop.is_set():
                return
            self.first_sent.append(began := time.monotonic())
            while len(self.acknowledged) <= row["k"]:
                try:
                    headers = {"Nats-Msg-Id": f"{self.name}:{row['k']}"}
                    await js.publish(f"streamreach.{self.name}.samples", msgpack.packb(row), 1, headers=headers)
                    self.acknowledged.append(row)
                except UNANSWERED:
                    await asyncio.sleep(0.2)
            await asyncio.sleep(began + PERIOD - time.monotonic())

    def recovery(self, fault):
        """Seconds until a forecast came for a sample that was made after the fault."""
        return next((when - fault for when, forecast in self.forecasts if self.first_sent[forecast.k] > fault), np.inf)


async def _recovered(carts, fault):
    while max(cart.recovery(fault) for cart in carts) == np.inf and time.monotonic() < fault + 40:
        await asyncio.sleep(0.25)
    return max(cart.recovery(fault) for cart in carts)


async def _close_client(relay):
    """The client library closes for good on such an error, so the worker itself must dial again."""
    before, relay.interjection = relay.connections, b"-ERR 'Maximum Payload Violation'\r\n"
    await asyncio.to_thread(until, lambda: relay.connections > before, what=lambda: "the worker to dial again")


async def _remake(js, carts):
    """Once the workers have all that the stream holds, as deleting it loses the rest."""
    for cart in carts:
        cart.going.clear()
    await asyncio.sleep(PERIOD + 0.2)
    await asyncio.gather(*(_stored(js, cart) for cart in carts))
    await js.delete_stream(STREAM)  # a worker makes it again
    for cart in carts:
        cart.going.set()


async def _stored(js, cart):
    """The plant's saved engine, once it has caught up or a while has passed."""
    saved, end = None, time.monotonic() + 20
    while time.monotonic() < end and not (saved and saved["counts"]["samples"] >= len(cart.acknowledged)):
        with contextlib.suppress(*UNANSWERED):
            saved = state.unseal((await (await js.key_value(STATES)).get(cart.name)).value, cart.name)["engine"]
        await asyncio.sleep(0.2)
    return saved


def _undisturbed(design, cart):
    engine = Engine(design, cart.name)
    for row in cart.acknowledged:
        engine.observe(Sample(np.array(row["x"] + row["u"]), row["k"], row["episode"]))
    return engines.saved(engine)


async def drill(processes, plants, say=print):
    """Returns what went wrong, and the seconds to recover from each fault."""
    cluster = Nats(processes)
    relay = Relay(processes, cluster.ports[0])
    await asyncio.to_thread(until, lambda: listening(relay.target))
    workers = [cluster.worker(), cluster.worker(), cluster.worker(servers=[f"nats://127.0.0.1:{relay.port}"])]
    for worker in workers:
        await asyncio.to_thread(worker.says, "took partition")
    client, stop = await cluster.connect(), asyncio.Event()
    js, carts = client.jetstream(timeout=1), {f"cart-{i}": Cart(f"cart-{i}") for i in range(plants)}

    async def note(message):
        forecast = decode_forecast(message.data)
        carts[forecast.plant].forecasts.append((time.monotonic(), forecast))

    await client.subscribe("streamreach.*.forecasts", cb=note)
    publishers = [asyncio.create_task(cart.publish(js, seed, stop)) for seed, cart in enumerate(carts.values())]
    await _recovered(carts.values(), time.monotonic())
    await asyncio.sleep(1.5)
    recoveries = {}
    for what, trouble in (
        ("a server error that closes the client", _close_client(relay)),
        ("the stream made again", _remake(client.jetstream(timeout=10), carts.values())),
    ):
        await trouble
        recoveries[what] = await _recovered(carts.values(), time.monotonic())
        say(f"{what}: all {plants} plants were answered again after {recoveries[what]:.1f} s")
    leader = cluster.servers[int((await js.stream_info(STREAM)).cluster.leader[-1])]
    for what, process, how in (
        ("a worker killed", workers[0], signal.SIGKILL),
        ("another paused", workers[1], signal.SIGSTOP),
        ("the stream's leading server killed", leader, signal.SIGKILL),
    ):
        process.send_signal(how)
        recoveries[what] = await _recovered(carts.values(), time.monotonic())
        say(f"{what}: all {plants} plants were answered again after {recoveries[what]:.1f} s")
        if how == signal.SIGSTOP:
            await asyncio.sleep(1.5)  # so that it wakes to find newer state saved
            process.send_signal(signal.SIGCONT)
        await asyncio.sleep(3 if how == signal.SIGSTOP else 1)
    stop.set()
    await asyncio.wait_for(asyncio.gather(*publishers), 40)
    design, faults = (
        load_config(cluster.kind).design(),
        [f"no recovery from {what}" for what, took in recoveries.items() if took == np.inf],
    )
    for cart, saved in zip(
        carts.values(), await asyncio.gather(*(_stored(js, cart) for cart in carts.values())), strict=True
    ):
        forecasts = [forecast for _, forecast in cart.forecasts]
        if not saved or saved["counts"]["transitions"] != len(cart.acknowledged) - 1:
            faults.append(
                f"{cart.name}: {len(cart.acknowledged)} were acknowledged, but it has {saved and saved['counts']}"
            )
        elif state.pack(saved) != state.pack(_undisturbed(design, cart)):
            faults.append(f"{cart.name}: its model set differs from that of an undisturbed run")
        if misses(forecasts, cart.acknowledged) or not any(forecast.status == "ok" for forecast in forecasts):
            faults.append(f"{cart.name}: a state left its forecast, or it had none")
    faults += [f"a worker ended: {worker.output}" for worker in workers[1:] if worker.poll() is not None]
    say(f"{sum(len(cart.acknowledged) for cart in carts.values()):,} samples were acknowledged")
    await client.close()
    return faults, recoveries


def main():
    if not find("nats-server"):
        sys.exit("this drill needs nats-server")
    subprocess.run([*STREAMREACH, "compile"], check=True)
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, Processes(folder) as processes:
        faults, recoveries = asyncio.run(drill(processes, 200))
    print(
        f"time to recover: {max(recoveries.values()):.1f} s (target {TARGET} s); "
        f"the drill took {time.monotonic() - began:.0f} s"
    )
    print("\n".join(faults) or "every sample was learnt from, no state left its forecast, and every model set is exact")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
