"""The plant's side of a guard that runs in the live runtime."""

import asyncio
import contextlib
import secrets
import time
from concurrent.futures import Future
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamreach import transports
from streamreach.formats.configs.endpoints import dial
from streamreach.formats.messages import payloads, topics
from streamreach.guard.follower import Follower
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.sample import WIRE_POINTS, points_of, vector
from streamreach.runtime.subscriber import Subscriber


class RemoteGuard:
    """Sends each state and wish to a runtime, and gives its command. Use it with `with`.

    `source` and `sink` are the runtime's addresses; one will do for MQTT and for "ros2". When a reply is late it goes
    on with the last proved policy or plan, and when that is used up it gives `fallback`. `options` are login keys.
    """

    def __init__(
        self, plant: str, source: str, sink: str | None = None, *, fallback: ArrayLike, **options: Any
    ) -> None:
        self._topic, self._inputs = topics.topic(plant, "samples"), np.size(fallback)
        self._follower = Follower(np.ravel(fallback).astype(float))
        self._subscriber = Subscriber(sink or source, plant, **options)
        self._sender = transports.sender(dial(source, **options).model_copy(update={"socket": "pull"}))
        self._subscriber._links.append(self._sender)
        self._sending: Future[None] | None = None
        self.forecast: Forecast | None = None  # of the last step, if it came in time
        self.reset()

    def __enter__(self) -> Self:
        self._subscriber.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        if self._sending:
            self._sending.cancel()
        self._subscriber.__exit__()

    def wait(self, timeout: float) -> None:
        """Wait until a heartbeat comes from the runtime. Raise TimeoutError if none does."""
        end = time.monotonic() + timeout
        while self.__enter__()._subscriber.liveness() == "offline" or not self._sender.up.is_set():
            if time.monotonic() > end:
                raise TimeoutError(f"no runtime was heard in {timeout:g} s")
            with contextlib.suppress(TimeoutError):
                self._subscriber.receive(0.02)

    def reset(self) -> None:
        """The plant starts anew, or has missed a step. A new episode also keeps old replies from passing for new."""
        self._episode, self._k = secrets.token_hex(6), 0
        self._applied: list[float] | None = None
        self._follower.reset()

    def _reply(self, message: dict[str, Any], timeout: float) -> dict[str, Any] | None:
        end, task = time.monotonic() + timeout, self.__enter__()._subscriber._task
        if self._sending:
            self._sending.cancel()  # it is of no use any more, and must not hold this one up
        if task and not task.done():
            sending = self._sender.send(self._topic, payloads.encode(message, "json"))
            self._sending = asyncio.run_coroutine_threadsafe(sending, task.get_loop())
        with contextlib.suppress(TimeoutError):
            while True:
                forecast = self._subscriber.receive(max(end - time.monotonic(), 1e-6))
                if (forecast.episode, forecast.k) == (self._episode, self._k):
                    self.forecast = forecast
                    return forecast.command
                if forecast.episode == self._episode and forecast.command:
                    self._follower.note_late(forecast.command)
        return None

    def step(
        self,
        x: ArrayLike,
        wish: ArrayLike,
        timeout: float,
        applied: ArrayLike | None = None,
        obstacles: ArrayLike | None = None,
    ) -> dict[str, Any]:
        """Call it once in every step of the plant. Within `timeout` seconds it gives a command, as in a forecast.

        Its `u` is taken as applied, unless the next call says otherwise with `applied`. `obstacles` are as for a
        Monitor, and are sent to a tenth of a millimetre.
        """
        inputs = self._inputs
        try:
            x, wish = vector("x", np.ravel(x), np.size(x)), vector("wish", np.ravel(wish), inputs)
            actual = self._applied if applied is None else vector("applied", np.ravel(applied), inputs)
            points = None if obstacles is None else points_of(obstacles, WIRE_POINTS).round(4)
        except ValueError:  # the plant moves on all the same
            self.reset()
            raise
        self.forecast = None
        message = {"k": self._k, "episode": self._episode, "x": x, "wish": wish}
        message |= {} if points is None else {"obstacles": points.tolist()}
        reply = self._reply(message | ({"applied": actual} if actual else {}), timeout)
        last = None if actual is None else np.array(actual)
        command = self._follower.command(np.array(x), np.array(wish), last, points is not None, reply)
        self._k, self._applied = self._k + 1, list(command["u"])
        return command
