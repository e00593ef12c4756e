"""The guard in the live runtime."""

import re

import numpy as np
import pytest

from streamreach import MessageError, RemoteGuard
from tests.drills.commands import drill
from tests.support.clients import Push, exchange, subscribed
from tests.support.plants import POLE, SLED, TILT_NOISE, glide, lessons, sled_samples, tip
from tests.support.servers import tcp


def serve(processes, **sections):
    source, sink = tcp(), tcp()
    runtime = processes.serve(SLED | {"source": [{"zmq": source}], "sink": [{"zmq": sink}]} | sections)
    plant, subscriber = Push(processes, source), subscribed(processes, sink)
    exchange(plant, subscriber, sled_samples(60))
    return runtime, lambda **sample: exchange(plant, subscriber, [sample | {"episode": "run"}])[0]


def test_on_the_wire_only_applied_makes_a_transition(processes):
    _, ask = serve(processes, guard={"commands": True})
    first = ask(k=0, x=[0, 0], wish=[0.5])
    assert first.command["u"] == [0.5] and first.command["certified"]
    second = ask(k=1, x=(x := glide([0, 0], [-1]).tolist()), wish=[0.5])  # the reply was lost
    third = ask(k=2, x=glide(x, [-1]).tolist(), wish=[0.5], applied=[-1])
    assert [forecast.assumptions["transitions"] - first.assumptions["transitions"] for forecast in (second, third)] == [
        0,
        1,
    ]
    assert not any(forecast.state_left or forecast.status != "ok" for forecast in (second, third))


def test_commands_are_off_unless_the_config_turns_them_on(processes):
    runtime, ask = serve(processes)
    assert ask(k=0, x=[0, 0], wish=[0.5]).command is None
    runtime.says("commands = true")


def test_without_a_runtime_the_client_gives_its_fallback():
    with RemoteGuard("cart", tcp(), tcp(), fallback=[0.25]) as guard:
        command = guard.step(np.zeros(2), [1], timeout=0.01)
        assert (command["u"], command["certified"]) == ([0.25], False) and "fallback" in command["reason"]
        with pytest.raises(TimeoutError):
            guard.wait(0.05)


def test_the_client_drops_a_plan_whose_model_was_contradicted_and_starts_anew_after_a_bad_reading(processes):
    source, sink = tcp(), tcp()
    wiring = {"source": [{"zmq": source}], "sink": [{"zmq": sink}], "guard": {"commands": True}}
    processes.serve(SLED | wiring | {"falsified": {"policy": "relearn"}})
    exchange(Push(processes, source), subscribed(processes, sink), sled_samples(60))
    with RemoteGuard("cart", source, sink, fallback=[0]) as guard:
        guard.wait(30)
        assert guard.step([0, 0], [0], 10)["steps"] == 20
        with pytest.raises(MessageError):
            guard.step([np.nan, 0], [0], 10)
        assert guard.step([0.1, 0], [0], 10)["certified"]
        guard.step([0.2, 0], [0], 0)  # its reply, which tells of the contradiction, comes too late
        guard._sending.result(10)  # the next step would call it back, were it not sent yet
        assert guard.step([0.2, 0], [0], 10)["steps"] == 0


def test_a_simulator_is_guarded_over_mqtt(processes, broker):
    printed = processes.streamreach("simulate", "rover", "--guard", "--print-config")
    assert printed.wait(60) == 0
    text = printed.output.replace("zmq", "mqtt").replace("tcp://127.0.0.1:5555", broker.address)
    (path := processes.folder / "rover.toml").write_text(text.replace("tcp://127.0.0.1:5556", broker.address))
    processes.streamreach("run", path).says("ready on")
    rover = processes.streamreach("simulate", "rover", "--guard", "--to", broker.address, "--steps", 70, "--rate", 0)
    assert rover.wait(100) == 0 and "70 steps, 0 violations; 6" in rover.output, rover.output


@pytest.mark.long
def test_lost_and_delayed_replies_make_no_false_transition_and_no_violation(processes):
    assert not drill(processes, 200)


@pytest.mark.long
def test_the_demo_s_driver_crashes_without_the_guard_and_not_with_it(processes):
    demo = processes.streamreach("demo", "rover", "--steps", 50, "--rate", 0)
    assert demo.wait(120) == 0 and "violated 'rock'" in demo.output and "50 steps, 0 violations" in demo.output
    assert (processes.folder / "out/rover.gif").read_bytes().startswith(b"GIF89a")


def test_the_glider_s_set_closes_in_on_its_true_runs(processes):
    demo = processes.streamreach("demo", "glider", "--steps", 200, "--rate", 0)
    assert demo.wait(120) == 0, demo.output
    seen, areas, outside = np.array(re.findall(r"after (\d+) samples: area (\d+), and (\d+) of", demo.output), int).T
    assert list(seen) == [10, 15, 60, 200] and (np.diff(areas) < 0).all() and not outside.any()
    assert (processes.folder / "out/glider.gif").read_bytes().startswith(b"GIF89a")


@pytest.mark.long
def test_the_client_holds_an_unstable_plant_by_itself_when_the_runtime_is_killed(processes):
    source, sink = tcp(), tcp()
    wiring = {"source": [{"zmq": source}], "sink": [{"zmq": sink}], "guard": {"commands": True, "lasting": True}}
    runtime = processes.serve(POLE | wiring)
    exchange(Push(processes, source), subscribed(processes, sink, "pole"), list(lessons(POLE, tip, [0.3, 1])))
    with RemoteGuard("pole", source, sink, fallback=[0]) as guard:
        guard.wait(30)
        x, tilts = np.zeros(2), []
        for k in range(400):
            if k == 20:
                runtime.kill()
            command = guard.step(x, [3], 10 if k < 20 else 0.001)
            assert command["lasting"] and (k < 25 or "no command came" in command["reason"])
            tilts.append((x := tip(x, command["u"]) + TILT_NOISE * (1 if k // 50 % 2 else -1))[0])
    assert tilts[19] > 0.15 and np.abs(tilts).max() < 0.5


@pytest.mark.long
def test_the_cart_pole_leaves_its_track_without_the_guard_and_every_command_lasts_with_it(processes):
    demo = processes.streamreach("demo", "cartpole", "--steps", 70, "--rate", 0)
    assert demo.wait(120) == 0 and "violated 'track'" in demo.output and "70 steps, 0 violations" in demo.output
    assert "70 commands lasted" in demo.output
    assert (processes.folder / "out/cartpole.gif").read_bytes().startswith(b"GIF89a")
