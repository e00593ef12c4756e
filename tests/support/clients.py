"""Plants and subscribers that use the bare libraries, as an outside program would."""

import json
import queue
import re
import socket
import threading
import time

import msgpack
import numpy as np
import zmq
from paho.mqtt import client as paho

from streamreach import Subscriber
from tests.support.plants import linear
from tests.support.servers import get, until


def payload(message):
    return message if isinstance(message, bytes) else msgpack.packb(message)


def decoded(data):
    return json.loads(data) if data.startswith(b"{") else msgpack.unpackb(data)


class Push:
    def __init__(self, processes, address, **options):
        self.socket = processes.enter_context(zmq.Context.instance().socket(zmq.PUSH))
        for name, value in ({"linger": 0, "sndtimeo": 30000} | options).items():
            setattr(self.socket, name, value)
        self.socket.connect(address)

    def send(self, message, topic=None):
        self.socket.send_multipart([*([topic.encode()] if topic else []), payload(message)])


class Mqtt:
    def __init__(self, processes, port, topic="streamreach/cart/samples", login=None):
        self.topic, self.received, self.client = topic, queue.Queue(), paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda client, data, message: self.received.put(message)
        self.client.on_socket_open = lambda client, data, connection: connection.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        self.client.reconnect_delay_set(0.05, 0.2)
        if login:
            self.client.username_pw_set(*login)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        processes.callback(self.client.loop_stop)
        processes.callback(self.client.disconnect)
        until(self.client.is_connected)

    def send(self, message, topic=None, retain=False):
        self.client.publish(topic or self.topic, payload(message), qos=1, retain=retain).wait_for_publish(10)


class Steady(threading.Thread):
    """The cart in real time. `sent` has the time at which each step was measured."""

    def __init__(self, processes, send, period):
        super().__init__(daemon=True)
        self.send, self.period, self.sent, self.push, self.stop = send, period, [], 0.0, threading.Event()
        processes.callback(self.join)
        processes.callback(self.stop.set)
        self.start()

    def run(self):
        rng, x, began = np.random.default_rng(0), np.zeros(2), time.monotonic()
        while not self.stop.wait(began + len(self.sent) * self.period - time.monotonic()):
            u = self.push + rng.uniform(-0.2, 0.2)
            self.sent.append(time.monotonic())
            self.send({"k": len(self.sent) - 1, "x": x.tolist(), "u": [u]})
            x = linear(x, u) + rng.uniform(-0.01, 0.01, 2)


def subscribed(processes, address, plant="cart", **options):
    """A subscriber that has heard a heartbeat, and so misses nothing from now on."""
    subscriber = processes.enter_context(Subscriber(address, plant, **options))
    until(lambda: subscriber.liveness() != "offline")
    return subscriber


def exchange(plant, subscriber, rows, topic=None):
    """Send each sample and wait for its forecast."""
    forecasts = []
    for row in rows:
        plant.send(row, topic)
        forecasts.append(subscriber.receive(30))
    return forecasts


def receive_until(subscriber, k, seconds=60):
    forecasts, end = [subscriber.receive(seconds)], time.monotonic() + seconds
    while forecasts[-1].k != k:
        forecasts.append(subscriber.receive(max(end - time.monotonic(), 0.01)))
    return forecasts


def metric(port, name):
    """The sum of the series whose line starts like this."""
    lines = get(f"http://127.0.0.1:{port}/metrics")[1]
    return sum(map(float, re.findall(rf"^streamreach_{re.escape(name)}\S* (\S+)$", lines, re.MULTILINE)))
