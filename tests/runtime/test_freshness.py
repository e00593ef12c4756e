import asyncio
import contextlib
import signal
import time

import pytest
import zmq

from streamreach import Subscriber
from streamreach.formats.messages.forecasts import encode_forecast
from streamreach.runtime.cadence import HOLD, Cadence
from tests.drills import freshness
from tests.support.clients import Mqtt, Push, Steady, decoded, exchange, metric, subscribed
from tests.support.plants import cart, run, samples
from tests.support.servers import Broker, Relay, free_port, get, require, tcp, until


@pytest.mark.long
def test_a_controller_never_acts_on_a_stale_forecast(processes):
    require("mosquitto")
    assert freshness.drill(processes, 1.2) == []


@pytest.mark.parametrize(
    ("resumed", "ages"), [([4.0, 4.001, 4.002], [2, 1.901, 1.802]), ([4, 4.1, 4.2, 4.3], [2, 2, 2, 0])]
)
def test_samples_after_a_silence_are_dated_by_the_pace_until_it_is_kept_again(resumed, ages):
    cadence = Cadence()
    assert all(cadence.born(100 + k / 10) == 100 + k / 10 for k in range(20))
    assert [100 + now - cadence.born(100 + now) for now in resumed] == pytest.approx(ages)


@pytest.fixture
def fake(processes):
    """A subscriber, and a function that sends it forecasts with these stamps."""
    publisher = processes.enter_context(zmq.Context.instance().socket(zmq.XPUB))
    publisher.linger, publisher.rcvtimeo = 0, 30_000
    publisher.bind(address := tcp())
    subscriber, forecasts = processes.enter_context(Subscriber(address, "cart")), run(cart(), samples(20))[1]
    publisher.recv()

    def send(k, clock=0.0, age=0.0):
        forecasts[k]._stamp(sent=time.time() + clock, age=age)
        publisher.send_multipart([b"streamreach/cart/forecasts", encode_forecast(forecasts[k], "msgpack", False)])

    return subscriber, send


def test_latest_takes_the_newest_once_and_iteration_keeps_its_order(fake):
    subscriber, send = fake
    for k in range(5):
        send(k, age=1.0)
    assert [next(subscriber).k, next(subscriber).k] == [0, 1]
    until(lambda: len(subscriber._box._letters) == 3)
    assert (forecast := subscriber.latest(60, 5)).k == 4 and 1 < forecast.age < 60
    with pytest.raises(TimeoutError):
        subscriber.latest(60, 0.05)
    send(5)
    assert asyncio.run(subscriber.latest_async(5, 5)).k == 5
    with pytest.raises(TimeoutError):
        asyncio.run(subscriber.latest_async(5, 0.05))


@pytest.mark.parametrize(
    ("stamps", "cause"), [({"age": 9}, "s old"), ({"clock": -9}, "clocks disagree"), ({"clock": 9}, "ahead")]
)
def test_an_old_state_or_a_wrong_clock_is_never_fresh(fake, stamps, cause):
    subscriber, send = fake
    send(1, **stamps)
    until(lambda: subscriber._box._letters)
    with pytest.raises(TimeoutError, match=cause):
        subscriber.latest(5, 0.1)


def test_the_async_client_works_on_a_loop_that_cannot_watch_sockets(fake):
    class Blind(asyncio.SelectorEventLoop):
        def add_reader(self, *_):
            raise NotImplementedError

    async def first():
        async with Subscriber(fake[0]._link.address) as subscriber:
            while True:
                fake[1](3)
                with contextlib.suppress(TimeoutError):
                    return await asyncio.wait_for(anext(subscriber), 0.1)

    with asyncio.Runner(loop_factory=Blind) as runner:
        assert runner.run(asyncio.wait_for(first(), 20)).k == 3


@pytest.mark.long
def test_a_sink_with_qos_1_keeps_up_over_a_slow_round_trip_and_a_paused_broker_is_not_ready(processes):
    require("mosquitto")
    broker, inlet, port = (
        Broker(processes, "allow_anonymous true", "allow_zero_length_clientid false").start(),
        tcp(),
        free_port(),
    )
    sink = {"mqtt": f"mqtt://127.0.0.1:{Relay(processes, broker.port, 0.05).port}", "qos": 1}
    processes.serve(cart(source=[{"zmq": inlet}], sink=[sink], http={"port": port}))
    subscriber, plant = subscribed(processes, broker.address), Steady(processes, Push(processes, inlet).send, 0.01)
    until(lambda: len(plant.sent) > 200)
    assert len(plant.sent) - subscriber.latest(1, 5).k < 100
    broker.process.send_signal(signal.SIGSTOP)
    until(lambda: "does not answer" in get(f"http://127.0.0.1:{port}/readyz")[1], 6)
    broker.process.send_signal(signal.SIGCONT)
    until(lambda: get(f"http://127.0.0.1:{port}/readyz")[0] == 200)


def test_a_connecting_sink_keeps_nothing_for_a_subscriber_that_is_away(processes):
    inlet, outlet, port = tcp(), tcp(), free_port()
    config = cart(source=[{"zmq": inlet}], sink=[{"zmq": outlet, "connect": True}], http={"port": port})
    processes.streamreach("run", processes.write(config))
    plant, rows = Push(processes, inlet), samples(200)
    for first in (0, 100):
        with zmq.Context() as context, context.socket(zmq.SUB) as listener:
            for row in rows[first : first + 50]:
                plant.send(row)
            until(lambda first=first: metric(port, "samples_total") >= first // 2 + 50 + bool(first), 120)
            listener.linger, listener.rcvtimeo = 0, 30_000
            listener.subscribe("")
            listener.bind(outlet)
            assert listener.recv_multipart()[0].endswith(b"/status")
            plant.send(rows[first + 50])
            while not (message := listener.recv_multipart())[0].endswith(b"/forecasts"):
                pass
            assert decoded(message[1])["k"] == first + 50
        until(lambda: get(f"http://127.0.0.1:{port}/readyz")[0] == 503)
    assert metric(port, "unsent_total") >= 2


def test_two_runtimes_for_one_plant_are_noticed(processes, broker, caplog):
    config = cart(source=[{"mqtt": broker.address}], sink=[{"mqtt": broker.address}])
    for runtime in [processes.streamreach("run", processes.write(config)) for _ in range(2)]:
        runtime.says("ready on")
    subscriber = subscribed(processes, broker.address)
    (first,) = exchange(Mqtt(processes, broker.port), subscriber, samples(1))
    assert first.sender != subscriber.receive(10).sender
    until(lambda: "two runtimes answer for 'cart'" in caplog.text, 10)


def test_check_meets_what_run_would_meet(processes, tmp_path_factory):
    require("mosquitto")
    broker, address = (
        Broker(processes, "allow_anonymous true", "retain_available false").start(),
        f"ipc://{tmp_path_factory.mktemp('s')}/in",
    )
    processes.serve(cart(source=[{"zmq": address}], sink=[{"zmq": (outlet := tcp())}]))
    check = processes.streamreach(
        "check", processes.write(cart(source=[{"zmq": address}], sink=[{"mqtt": broker.address}])), "--timeout", 1
    )
    assert check.wait(60) == 1 and check.output.count("FAILED") == 2 and "already in use" in check.output
    assert exchange(Push(processes, address), subscribed(processes, outlet), samples(1))[0].k == 0


def test_a_plant_that_waits_for_each_answer_is_held_once_after_a_pause_and_not_for_ever():
    cadence, now, holds = Cadence(), 100.0, 0
    for k in range(100):
        cadence.born(now := now + (1.0 if k == 50 else 0.001))
        if cadence.doubtful:
            cadence.confirm()
            now, holds = now + HOLD + 0.002, holds + 1
    assert holds == 1
