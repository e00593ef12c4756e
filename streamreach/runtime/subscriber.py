"""The client: forecasts from a runtime, blocking or async."""

import asyncio
import contextlib
import threading
import time
from typing import Any, Self

from streamreach import limits, transports
from streamreach.errors import ConfigError, StreamreachError, TransportError
from streamreach.formats.configs.endpoints import dial
from streamreach.formats.messages import topics
from streamreach.monitor.forecast import Forecast
from streamreach.runtime.mailbox import Mailbox
from streamreach.transports.base import alongside


class _Closed(TransportError):
    pass


class Subscriber:
    """Forecasts from `address`, such as "tcp://127.0.0.1:5556" or "mqtt://127.0.0.1:1883", for one plant or for all.

    Use it with `with` and `for`, or with `async with` and `async for`. It reconnects by itself, and passes over
    malformed messages. `options` are the login keys of a config's [[source]], such as `username` or `server_key`.
    """

    def __init__(self, address: str = "tcp://127.0.0.1:5556", plant: str | None = None, **options: Any) -> None:
        wanted = [spelling for channel in ("forecasts", "status") for spelling in topics.spellings(plant, channel)]
        if address == "ros2" and plant is None:
            raise ConfigError("on ROS 2 a subscriber needs the name of its plant")
        self._plant, self._box = plant, Mailbox()
        self._link = transports.source(
            dial(address, topic=wanted, **options), wanted, self._box, limits.FORECAST_BYTES + 1
        )
        self._links = [self._link]
        self._task: asyncio.Task[None] | None = None
        self._thread: threading.Thread | None = None

    @property
    def dropped(self) -> int:
        """Return how many forecasts were lost because they were not read in time."""
        return self._box.dropped

    def liveness(self, plant: str | None = None) -> str:
        """Return one of "live", "waiting" for a first sample, "silent" if the plant stopped, "offline" if the runtime
        did.

        It says nothing of a forecast in hand; `latest` does.
        """
        return self._box.liveness(plant or self._plant)

    async def _listen(self) -> None:
        try:
            async with alongside(*(link.run() for link in self._links)):
                await asyncio.Future()
        except StreamreachError as error:
            self._box.end(error)
        except Exception as error:
            self._box.end(TransportError(f"the subscriber to {self._link.address} failed: {error!r}"))
        finally:
            self._box.end(_Closed("the subscriber is closed"))

    def __enter__(self) -> Self:
        """It listens on a thread of its own, so a busy reader delays nothing and any event loop will do."""
        if self._task is None:
            loop = asyncio.SelectorEventLoop()
            self._task = task = loop.create_task(self._listen())

            def work() -> None:
                with contextlib.suppress(asyncio.CancelledError), contextlib.closing(loop):
                    loop.run_until_complete(task)

            self._thread = threading.Thread(target=work, name="streamreach subscriber", daemon=True)
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._task and self._thread:
            with contextlib.suppress(RuntimeError):  # the loop has ended by itself
                self._task.get_loop().call_soon_threadsafe(self._task.cancel)
            self._thread.join()
            self._box.end(_Closed("the subscriber is closed"))

    def _timed_out(self, max_age: float | None, timeout: float | None) -> TimeoutError:
        why = self._link.fault or (max_age is not None and self._box.refusal) or f"the plant is {self.liveness()}"
        what = "forecast" if max_age is None else "fresh forecast"
        return TimeoutError(f"no {what} from {self._link.address} in {timeout:g} s: {why}")

    def _wait(self, max_age: float | None, timeout: float | None) -> Forecast:
        box, end = self.__enter__()._box, None if timeout is None else time.monotonic() + timeout
        while (forecast := box.take(max_age)) is None:
            if (end and time.monotonic() > end) or not box.wait(end and end - time.monotonic()):
                raise self._timed_out(max_age, timeout)
        return forecast

    async def _await(self, max_age: float | None, timeout: float | None) -> Forecast:
        box = self.__enter__()._box
        try:
            async with asyncio.timeout(timeout):
                while (forecast := box.take(max_age)) is None:
                    await box.arrival()
        except TimeoutError:
            raise self._timed_out(max_age, timeout) from None
        return forecast

    def receive(self, timeout: float | None = None) -> Forecast:
        """Return the next forecast, however old. Raise TimeoutError, or TransportError if the login is refused."""
        return self._wait(None, timeout)

    def latest(self, max_age: float, timeout: float | None = None) -> Forecast:
        """Return the newest unread forecast, if its state is at most `max_age` seconds old. All older ones are dropped.

        Raises TimeoutError if none comes in time. The age rests on this machine's clock and the runtime's; where they
        are seen to disagree, no forecast is fresh.
        """
        return self._wait(float(max_age), timeout)

    async def latest_async(self, max_age: float, timeout: float | None = None) -> Forecast:
        """Return what `latest` does, without blocking the event loop."""
        return await self._await(float(max_age), timeout)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Forecast:
        try:
            return self.receive()
        except _Closed:
            raise StopIteration from None

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.__exit__)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Forecast:
        try:
            return await self._await(None, None)
        except _Closed:
            raise StopAsyncIteration from None
