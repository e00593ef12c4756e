"""No step compiles a kernel, or loads one."""

import os
import subprocess
import sys
from textwrap import dedent

import pytest

from streamreach.monitor import warmup
from tests.support.servers import ROOT


@pytest.mark.long
def test_after_a_monitor_is_made_none_of_its_steps_needs_another_kernel():
    """In a new process, and with the simplest plants first."""
    code = """
        from numba.core.dispatcher import Dispatcher
        from streamreach import Monitor
        from tests.guard import test_body
        from tests.support import draws, hostile, plants

        def watched(method):
            def call(*given, **named):
                global stepping
                stepping = True
                try:
                    return method(*given, **named)
                finally:
                    stepping = False
            return call

        def compile(self, signature, usual=Dispatcher.compile):
            late.extend([(self, signature)] * stepping)
            return usual(self, signature)

        late, stepping, Dispatcher.compile = [], False, compile
        Monitor.step, Monitor.guard = watched(Monitor.step), watched(Monitor.guard)
        jump = [*plants.samples(60), {"k": 60, "episode": 0, "x": [9, 9], "u": [0]}]
        for policy in ("halt", "widen"):
            plants.run(plants.cart(falsified={"policy": policy}), jump)
        plants.run(plants.SLED, plants.sled_samples())[0].guard([0.9, 2], [1])
        for seed in sorted(range(24), key=lambda seed: len(draws.draw(seed).features)):
            draws.faults_of(seed, 60), draws.guard_faults_of(seed, 40)
        plants.run(plants.cart(region=[{"name": "pit", "keep": "out", "lo": [0.2, 0.2]}]), jump)
        test_body.drive(test_body.asking(), [[1.2, 0]] * 30)
        for seed in range(12):
            hostile.episode(seed, 12)
        assert not late, late
    """
    done = subprocess.run([sys.executable, "-c", dedent(code)], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_second_process_takes_on_exercises(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    assert warmup._start_helper(["rates"]).wait(120) == 0 and warmup._start_helper(["no such exercise"]).wait(120)
