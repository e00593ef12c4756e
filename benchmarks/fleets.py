"""Many plants in one process, and several workers on one cluster."""

import asyncio
import tempfile
import time
from collections.abc import Iterator

import msgpack
import psutil

from benchmarks.common import FIVE_STATE, samples, table, verdict
from streamreach import load_config
from streamreach.formats.saved import state
from streamreach.formats.signals.fields import Fields
from streamreach.runtime.dispatch import Dispatcher
from streamreach.runtime.plants import Kind, Plants
from streamreach.transports.base import Outlet
from tests.support.servers import Nats, Processes, find, until

AGE = 300  # samples that each plant has learnt from before it is timed
RUNS = 5


class _Discard(Outlet):
    async def run(self) -> None:
        """There is nothing to connect to."""

    def send(self, topic: str, payload: bytes, retain: bool = False) -> None:
        self._unsent += 1


def _dispatcher() -> Dispatcher:
    config = load_config(FIVE_STATE.config())
    dispatcher = Dispatcher(Plants("fleet", [Kind("*", config.design(), Fields(config))], 1000, sole=False))
    dispatcher.outlets.append((_Discard("nowhere"), "msgpack", True))
    return dispatcher


def _serve(dispatcher: Dispatcher, messages: list[tuple[str, bytes]]) -> float:
    """Seconds to decode, learn from, answer and encode each message."""
    began = time.perf_counter()
    for topic, payload in messages:
        dispatcher.take(topic, payload)
        dispatcher.flush()
    return time.perf_counter() - began


def fleet() -> Iterator[str]:
    """Both sides see the same 1,000 streams at the same age: one plant after another, or all of them in turns."""
    streams = [
        [(f"streamreach/{plant}/samples", msgpack.packb(row)) for row in samples(FIVE_STATE, AGE + 40, plant)]
        for plant in range(1000)
    ]
    alone, together, before = _dispatcher(), _dispatcher(), psutil.Process().memory_info().rss
    for stream in streams:
        _serve(together, stream[:AGE])
    memory = (psutil.Process().memory_info().rss - before) / 1000
    sizes = [len(state.pack(state.content_of(plant.engine))) for plant in together.plants.values()]
    for name, plant in together.plants.items():
        engine = state.engine_from(
            state.unseal(state.seal(state.pack(state.content_of(plant.engine))), name), name, plant.engine.design
        )
        alone.plants.add(name, alone.plants.kinds[0], engine).engine.supervisor.model_sets()
    one = many = 0.0
    for step in range(40):
        one += sum(_serve(alone, stream[AGE:]) for stream in streams[25 * step : 25 * step + 25])
        many += _serve(together, [stream[AGE + step] for stream in streams])
    assert together.outlets[0][0].dropped >= 1000 * (AGE + 40) and not together.counts["failed"]
    row = [25 * one, 25 * many, verdict(many / one, 2), memory / 1e3, sum(sizes) / 1e6]
    header = ["One plant (µs a sample)", "1,000 plants", "Ratio", "Memory a plant (kB)", "Saved state a plant (kB)"]
    yield table(f"A fleet in one process, from message to message, {AGE} samples old", header, [row])


async def _backlog(cluster: Nats, workers: int, plants: int, length: int) -> tuple[float, float]:
    """Samples a second while workers catch up on a backlog, and their processor time for each sample in µs."""
    cluster.processes.write(FIVE_STATE.config(), cluster.kind.name)
    cluster.config["cluster"] |= {"lease": 20, "checkpoint": 10, "sets": False}
    running = [cluster.worker() for _ in range(workers)]

    def held() -> list[int]:
        return [worker.output.count("took partition") - worker.output.count("handed back") for worker in running]

    await asyncio.to_thread(until, lambda: held() == [12 // workers] * workers, 120)
    client, waiting, streams = (
        await cluster.connect(),
        set(range(plants)),
        [samples(FIVE_STATE, length, plant) for plant in range(plants)],
    )

    async def note(message: object) -> None:
        forecast = msgpack.unpackb(message.data)
        waiting.difference_update([int(forecast["plant"][5:])] * (forecast["k"] == length - 1))

    await client.subscribe("streamreach.*.forecasts", cb=note)
    await asyncio.sleep(2)
    watched, js = [psutil.Process(worker.pid) for worker in running], client.jetstream(timeout=20)
    for worker_process in watched:
        worker_process.suspend()
    for step in range(length):
        await asyncio.gather(
            *(
                js.publish(f"streamreach.cart-{plant}.samples", msgpack.packb(stream[step]))
                for plant, stream in enumerate(streams)
            )
        )
    began, spent = time.perf_counter(), -sum(sum(member.cpu_times()[:2]) for member in watched)
    for worker_process in watched:
        worker_process.resume()
    while waiting and time.perf_counter() < began + 120:
        await asyncio.sleep(0.02)
    took, spent = time.perf_counter() - began, spent + sum(sum(member.cpu_times()[:2]) for member in watched)
    await client.close()
    assert not waiting, "the workers did not catch up"
    return plants * length / took, 1e6 * spent / (plants * length)


def workers() -> Iterator[str]:
    """The fastest and slowest of several runs, as nats-server 2.9 at times takes far longer to count a backlog."""

    def once(count: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder, Processes(folder) as processes:
            return asyncio.run(_backlog(Nats(processes), count, 100, 300))

    runs = {count: [once(count) for _ in range(RUNS)] for count in ((1, 2) if find("nats-server") else ())}
    rows = [[count, *max(run), f"{max(run)[0] / max(runs[1])[0]:.2f}x", min(run)[0]] for count, run in runs.items()]
    header = ["Workers", "Samples a second", "Their processor time a sample (µs)", "Speed-up", "In the slowest run"]
    yield table(f"Workers catching up on 100 new plants beside three servers, best of {RUNS} runs", header, rows)
