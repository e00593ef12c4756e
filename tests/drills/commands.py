"""A guarded plant whose samples and replies are lost or held up on their way."""

import random
import threading
import time

import numpy as np
import zmq

from streamreach import RemoteGuard
from tests.support.clients import Push, exchange, subscribed
from tests.support.plants import SLED, SLIP, glide, sled_samples
from tests.support.servers import tcp

TIMEOUT = 0.03


class BadLink(threading.Thread):
    """Passes messages on, but loses some, and holds others up so that later ones overtake them."""

    def __init__(self, processes, inlet, outlet):
        super().__init__(daemon=True)
        self.inlet, self.outlet, self.loss, self.delay, self.stop = inlet, outlet, 0.0, 0.0, threading.Event()
        processes.callback(self.join)
        processes.callback(self.stop.set)
        self.start()

    def run(self):
        rng, held = random.Random(0), []
        with self.inlet, self.outlet:
            while not self.stop.is_set():
                if self.inlet.poll(1):
                    frames = self.inlet.recv_multipart()
                    if rng.random() >= self.loss:
                        held.append((time.monotonic() + 2 * TIMEOUT * (rng.random() < self.delay), frames))
                for entry in [entry for entry in held if entry[0] <= time.monotonic()]:
                    held.remove(entry)
                    self.outlet.send_multipart(entry[1])


def _socket(kind, bind=None, connect=None):
    socket = zmq.Context.instance().socket(kind)
    socket.linger = 0
    socket.bind(bind) if bind else socket.connect(connect)
    if kind == zmq.SUB:
        socket.subscribe(b"")
    return socket


def drill(processes, steps, say=print):
    """Returns what went wrong."""
    source, sink, near_source, near_sink = (tcp() for _ in range(4))
    runtime = processes.serve(
        SLED | {"source": [{"zmq": source}], "sink": [{"zmq": sink}], "guard": {"commands": True}}
    )
    direct = subscribed(processes, sink)
    exchange(Push(processes, source), direct, sled_samples())
    up = BadLink(processes, _socket(zmq.PULL, bind=near_source), _socket(zmq.PUSH, connect=source))
    down = BadLink(processes, _socket(zmq.SUB, connect=sink), _socket(zmq.PUB, bind=near_sink))
    guard = processes.enter_context(RemoteGuard("cart", near_source, near_sink, fallback=[0]))
    guard.wait(30)
    x, faults, late, uncovered, nearest = np.zeros(2), [], 0, 0, 0.0
    for k in range(steps):
        up.loss, up.delay, down.delay = (0.1 * (k > 10),) * 3
        down.loss = 1.0 if 40 <= k % 100 < 52 else up.loss  # an outage, shorter than the horizon
        wish = 1.0 if k // 70 % 2 else -1.0
        command = guard.step(x, [wish], TIMEOUT)
        x = glide(x, command["u"]) + SLIP * wish
        late, uncovered = late + (guard.forecast is None), uncovered + (not command["steps"])
        nearest = max(nearest, abs(x[0]))
        faults += [f"step {k} left the track under a certified plan"] * bool(command["steps"] and abs(x[0]) > 1)
    try:
        while forecast := direct.receive(0.3):
            faults += [f"a false transition at step {forecast.k}"] * (forecast.status != "ok" or forecast.state_left)
    except TimeoutError:
        pass
    say(
        f"{steps} steps, {late} without a timely reply, {uncovered} without a certified plan; |p| reached {nearest:.3f}"
    )
    faults += ["the drill lost too few replies, or too many"] * (not 0.2 * steps < late < 0.9 * steps)
    return faults + ["the runtime failed"] * (runtime.end() != 0 or "Traceback" in runtime.output)
