"""One runtime on both transports, through kills, broker restarts, a bad network, garbage and a stalled subscriber.

A false transition here would exceed the noise bound many times over, and so show as a falsified forecast.
"""

import contextlib
import json
import random
import signal
import sys
import tempfile
import threading
import time

import zmq

from streamreach import Subscriber, load_monitor
from tests.drills import commands, freshness
from tests.support.clients import Mqtt, Push, payload
from tests.support.plants import THETA, cart, misses, stream
from tests.support.servers import Broker, Processes, free_port, tcp, until

GARBAGE = [
    b"",
    b"\xc1",
    b"{" * 5000,
    b"[1, 2]",
    b"\x81" * 3000,
    b'{"k": 1, "x": [NaN, 0], "u": [0]}',
    b'{"k": 1.5, "x": [0, 0]}',
    payload({"k": 1, "x": [float("inf"), 0.0]}),
    payload({"k": 1, "x": [1.0], "u": [0.0]}),
    payload({"k": 1, "x": ["one", 2], "u": [0.0]}),
    payload({"k": 1, "x": [1.0, 2.0], "u": [0.0]})[:-3],
]


class Plant(threading.Thread):
    """Sends over ZeroMQ or MQTT by turns, losing, repeating and swapping samples, with garbage among them."""

    def __init__(self, push, mqtt, garbage_rate):
        super().__init__(daemon=True)
        self.push, self.mqtt, self.rate, self.rng = push, mqtt, garbage_rate, random.Random(1)
        self.rows, self.garbage, self.stop = [], 0, threading.Event()

    def run(self):
        held, rng = None, self.rng
        for row in stream(episode_length=150):
            if self.stop.wait(0.002):
                return
            self.rows.append(row)
            fate = rng.random()
            if held is None and 0.03 <= fate < 0.06:
                held = row
                continue
            for sent in [row] * ((fate >= 0.03) + (fate > 0.97)) + [held] * bool(held):
                if row["k"] // 400 % 2:
                    self.mqtt.client.publish(self.mqtt.topic, json.dumps(sent))
                else:
                    self._push(sent)
            held = None
            for _ in range(self.rate):
                self.garbage += self._push(rng.choice(GARBAGE) if rng.random() < 0.8 else rng.randbytes(40))

    def _push(self, message):
        with contextlib.suppress(zmq.Again):
            self.push.send(message)
            return True
        return False


def drill(processes, kills, garbage, say=print):
    """Returns what went wrong."""
    broker, inlet, outlet, rng = Broker(processes).start(), tcp(), tcp(), random.Random(2)
    wiring = {"source": [{"zmq": inlet}, {"mqtt": broker.address}], "sink": [{"zmq": outlet}, {"mqtt": broker.address}]}
    config = cart(**wiring, state={"path": "cart.state"}, http={"port": free_port()})
    stalled = processes.enter_context(zmq.Context.instance().socket(zmq.SUB))
    stalled.linger, stalled.rcvhwm = 0, 1
    stalled.subscribe("")
    stalled.connect(outlet)
    forecasts, faults, saved = [], [], 0
    for address in (outlet, broker.address):
        subscriber = processes.enter_context(Subscriber(address, "cart"))
        threading.Thread(
            target=lambda subscriber=subscriber: [forecasts.append(each) for each in subscriber], daemon=True
        ).start()
    plant = Plant(Push(processes, inlet, sndtimeo=0, immediate=1), Mqtt(processes, broker.port), 10)
    plant.start()
    for kill in range(kills + 1):
        runtime, before = processes.serve(config), len(forecasts)
        until(lambda before=before: len(forecasts) > before, what=lambda runtime=runtime: runtime.output)
        if kill % 10 == 1:
            broker.restart()
        if kill == kills:
            until(lambda: plant.garbage >= garbage, 200)
        time.sleep(rng.uniform(0, 1.2) if kill else 1.2)
        if runtime.poll() is not None or "Traceback" in runtime.output:
            faults.append(f"the runtime failed: {runtime.output}")
        runtime.end(signal.SIGKILL)
        monitor = load_monitor(processes.folder / "cart.state")
        if monitor.counts["transitions"] < saved or not monitor.model_set or not monitor.model_set.contains(THETA):
            faults.append(f"after kill {kill + 1} the saved state has gone back or lost the true model")
        saved = monitor.counts["transitions"]
    plant.stop.set()
    plant.join()
    first = next(forecast.k for forecast in forecasts if forecast.status == "ok")
    if wrong := [
        forecast
        for forecast in forecasts
        if forecast.status == "falsified" or (forecast.status != "ok" and forecast.k > first + 400)
    ]:
        faults.append(f"{len(wrong)} forecasts had no model set, such as {wrong[0]}")
    if missed := misses(forecasts, plant.rows):
        faults.append(f"{len(missed)} states were missed, such as {missed[0]}")
    say(
        f"{kills + 1} kills, {plant.garbage:,} malformed messages, "
        f"{saved:,} transitions kept, {len(forecasts):,} forecasts checked"
    )
    return faults


def main():
    with tempfile.TemporaryDirectory() as folder, Processes(folder) as processes:
        faults = freshness.drill(processes, 4) + commands.drill(processes, 3000) + drill(processes, 50, 100_000)
    print("\n".join(faults) or "no state was missed, no false transition was made, and nothing stale was acted on")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
