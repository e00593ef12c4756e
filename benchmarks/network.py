"""Latency and rate through real sockets, beside a bare echo of equally long messages on the same transport."""

import contextlib
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator

import msgpack
import numpy as np
import zmq
from paho.mqtt import client as paho

from benchmarks.common import FIVE_STATE, table, verdict
from streamreach import decode_forecast
from tests.support.servers import ROOT, Broker, Processes, find, tcp

Send, Receive = Callable[[bytes], object], Callable[[float], bytes | None]


def _zmq_ends(processes: Processes, inlet: str, outlet: str, plant: str) -> tuple[Send, Receive]:
    push, sub = (processes.enter_context(zmq.Context.instance().socket(kind)) for kind in (zmq.PUSH, zmq.SUB))
    push.linger = sub.linger = 0
    push.connect(inlet)
    sub.connect(outlet)
    sub.subscribe(f"streamreach/{plant}/forecasts")

    def receive(seconds: float) -> bytes | None:
        sub.rcvtimeo = int(1000 * seconds)
        with contextlib.suppress(zmq.Again):
            sub.recv()
            return sub.recv()
        return None

    return push.send, receive


def mqtt_client(address: str, topic: str) -> paho.Client:
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", int(address.rpartition(":")[2]), keepalive=3600)  # it is idle for minutes
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(topic)
    return client


def _mqtt_ends(processes: Processes, inlet: str, outlet: str, plant: str) -> tuple[Send, Receive]:
    sender, listener, inbox = mqtt_client(inlet, "nothing"), mqtt_client(outlet, f"streamreach/{plant}/forecasts"), []
    listener.on_message = lambda client, data, message: inbox.append(message.payload)

    def receive(seconds: float) -> bytes | None:
        end = time.monotonic() + seconds
        while not inbox and time.monotonic() < end:
            listener.loop(0.1)
        return inbox.pop() if inbox else None

    processes.callback(sender.disconnect)
    processes.callback(listener.disconnect)
    return lambda payload: sender.publish(f"streamreach/{plant}/samples", payload), receive


def echo(inlet: str, outlet: str, size: int) -> None:
    """Answer every message with one of this size, and do nothing else."""
    answer, topic = bytes(size), "streamreach/echo/forecasts"
    if inlet.startswith("mqtt"):
        client = mqtt_client(inlet, "streamreach/echo/samples")
        client.on_message = lambda *_: client.publish(topic, answer)
        client.loop_forever()
    context = zmq.Context()
    pull, pub = context.socket(zmq.PULL), context.socket(zmq.PUB)
    pull.bind(inlet)
    pub.bind(outlet)
    while pull.recv():
        pub.send_multipart([topic.encode(), answer])


@contextlib.contextmanager
def _stand(transport: str) -> Iterator[tuple[dict[str, tuple[Send, Receive]], Iterator[bytes], int]]:
    """The two ends of the runtime and of the echo, both running and warm; more samples; the payload size."""
    with tempfile.TemporaryDirectory() as folder, Processes(folder) as processes:
        broker, connect = (Broker(processes).start(), _mqtt_ends) if transport == "mqtt" else (None, _zmq_ends)
        ours = [broker.address] * 2 if broker else [tcp(), tcp()]
        messages = map(msgpack.packb, FIVE_STATE.samples(1))
        processes.serve(FIVE_STATE.config() | {"source": [{transport: ours[0]}], "sink": [{transport: ours[1]}]})
        ends = {"runtime": connect(processes, *ours, "lti")}
        size = len(_round_trips(*ends["runtime"], messages, 1000, len)[1])
        theirs = ours if broker else [tcp(), tcp()]
        processes.start(sys.executable, "-m", "benchmarks.network", *theirs, size, env={"PYTHONPATH": str(ROOT)})
        ends["echo"] = connect(processes, *theirs, "echo")
        _round_trips(*ends["echo"], iter(lambda: b"sample", None), 100, len)
        yield ends, messages, size


def _round_trips(
    send: Send, receive: Receive, messages: Iterator[bytes], count: int, read: Callable[[bytes], object]
) -> tuple[list[float], bytes]:
    times, answer = [], b""
    while receive(0.02):
        pass  # an answer left over from start-up would be taken for each next one
    while len(times) < count:
        message, began = next(messages), time.perf_counter()
        send(message)
        got = receive(2)
        if got is not None:
            answer = got
            read(answer)
            times.append(1e6 * (time.perf_counter() - began))
        time.sleep(0.001)
    return times, answer


def _transports() -> list[str]:
    return ["zmq", "mqtt"] if find("mosquitto") else ["zmq"]


def latency() -> Iterator[str]:
    rows = []
    for transport in _transports():
        with _stand(transport) as (ends, messages, size):
            cases = {"echo": ("echo", iter(lambda: bytes(80), None), len)}
            cases |= {"runtime": ("runtime", messages, len), "runtime, decoded": ("runtime", messages, decode_forecast)}
            times = {case: [] for case in cases}
            for _ in range(20):
                for case, (name, source, read) in cases.items():
                    times[case] += _round_trips(*ends[name], source, 100, read)[0]
        for case, spent in times.items():
            ratio = float(np.median(spent) / np.median(times["echo"]))
            judged = verdict(ratio, 4) if (transport, case) == ("zmq", "runtime") else f"{ratio:.2f}x"
            rows.append([transport, case, f"{size:,}", *np.percentile(spent, [50, 99]), judged])
    header = ["Transport", "Server", "Payload (bytes)", "Median", "p99", "Median / echo"]
    yield table("From sample to subscriber, sets included (µs)", header, rows)


def _unanswered(send: Send, receive: Receive, messages: Iterator[bytes], hertz: int, seconds: int) -> float:
    """The share of samples that got no answer."""
    batch, answers = [next(messages) for _ in range(hertz * seconds)], []
    listener = threading.Thread(target=lambda: answers.extend(1 for _ in iter(lambda: receive(1), None)))
    listener.start()
    due = time.perf_counter()
    for message in batch:
        due = max(due + 1 / hertz, time.perf_counter() - 0.25 / hertz)  # a stall of the sender makes no burst
        while (left := due - time.perf_counter()) > 0:
            time.sleep(max(left - 6e-5, 0))
        send(message)
    listener.join()
    return 1 - len(answers) / len(batch)


def rate() -> Iterator[str]:
    rows = []
    for transport in _transports():
        with _stand(transport) as (ends, messages, _):
            minute, highest = _unanswered(*ends["runtime"], messages, 1000, 60), {"runtime": 0, "echo": 0}
            for name in highest:
                for hertz in (250, 500, 1000, 1500, 2000, 3000, 4000, 6000):
                    if _unanswered(*ends[name], messages, hertz, 3) < 0.01:
                        highest[name] = hertz
                    elif hertz > 2 * highest[name]:
                        break
        rows.append([transport, f"{minute:.2%} ({'meets' if minute < 0.01 else 'MISSES'} 1%)", *highest.values()])
    header = ["Transport", "Skipped at 1 kHz for a minute", "Highest rate held for 3 s (Hz)", "The echo's (Hz)"]
    yield table("Rate, with under 1% of forecasts skipped", header, rows)


if __name__ == "__main__":
    echo(sys.argv[1], sys.argv[2], int(sys.argv[3]))
