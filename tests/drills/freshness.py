"""The guide's controller, through a slow reader, a paused runtime and broker, and a dead input topic."""

import signal
import threading
import time

from streamreach import Subscriber
from tests.support.clients import Mqtt, Steady, payload
from tests.support.plants import cart
from tests.support.servers import Broker, until

MAX_AGE, PERIOD = 0.25, 0.02
TRANSIT = 0.2  # seconds that the drill allows a sample on its way to the runtime, which no forecast can know


def drill(processes, pause, say=print):
    """Returns what went wrong."""
    broker, acted, trouble = Broker(processes).start(), [], {"slow": False, "dead": False}
    wiring = {"source": [{"mqtt": broker.address}], "sink": [{"mqtt": broker.address, "qos": 1}]}
    runtime = processes.serve(
        cart(**wiring, stream={"join": "k"}, region=[{"name": "wall", "keep": "out", "lo": {"p": 9}}])
    )
    link, forecasts = Mqtt(processes, broker.port), processes.enter_context(Subscriber(broker.address, "cart"))

    def send(row):
        for part in [{"x": row["x"]}, {"u": row["u"]}][: 2 - trouble["dead"]]:
            link.client.publish(link.topic, payload(part | {"k": row["k"]}))

    def control():
        while not plant.stop.is_set():
            try:
                forecast = forecasts.latest(MAX_AGE, timeout=MAX_AGE)
            except TimeoutError:
                continue
            if forecast.status == "ok" and forecast.safety["wall"]["safe"]:
                acted.append(time.monotonic() - plant.sent[forecast.k])
            time.sleep(pause / 3 * trouble["slow"])

    def acts_again():
        before = len(acted)
        until(lambda: len(acted) > before + 25, what=lambda: runtime.output)

    plant = Steady(processes, send, PERIOD)
    (controller := threading.Thread(target=control, daemon=True)).start()
    acts_again()
    for process in (runtime, broker.process):
        process.send_signal(signal.SIGSTOP)
        time.sleep(pause)
        process.send_signal(signal.SIGCONT)
        acts_again()
    for fault in trouble:
        trouble[fault] = True
        time.sleep(pause)
        if fault == "dead":
            acts_again()
        trouble[fault] = False
        acts_again()
    plant.stop.set()
    controller.join()
    say(f"the controller acted {len(acted):,} times, on states at most {max(acted):.2f} s old (its limit: {MAX_AGE} s)")
    return [f"it acted on a state that was {max(acted):.2f} s old"] * (max(acted) > MAX_AGE + TRANSIT)
