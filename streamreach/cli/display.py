"""Forecasts on a terminal: a table that updates in place, or plain lines where there is no terminal."""

import asyncio
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from streamreach.cli.terminal import printable
from streamreach.monitor.forecast import Event, Forecast
from streamreach.runtime.dispatch import describe
from streamreach.transports.base import logger

TONES = {"ok": "green", "learning": "yellow", "falsified": "red"}
BARS = "▁▂▃▄▅▆▇█"
PLANTS = 20  # most rows on the screen
LIVENESS = {
    "live": "forecasts are live",
    "waiting": "the runtime is up, and waiting for a first sample",
    "silent": "the plant has fallen silent; the last forecast is stale",
    "offline": "no runtime is heard; any earlier forecast is stale",
}


def _width(forecast: Forecast) -> float:
    return math.nan if forecast.lo is None or forecast.hi is None else float((forecast.hi[-1] - forecast.lo[-1]).mean())


def _risks(forecast: Forecast) -> str:
    return ", ".join(
        f"{name} {'safe' if answer.get('safe') else 'at risk from step ' + str(answer.get('step'))}"
        for name, answer in forecast.safety.items()
    )


def _first_of_each_kind(forecast: Forecast) -> list[Event]:
    """Direct models repeat what the one-step model says."""
    firsts: dict[str, Event] = {}
    for event in forecast.events:
        firsts.setdefault(str(event.get("kind")), event)
    return list(firsts.values())


def line(forecast: Forecast) -> str:
    about = forecast.reason if forecast.lo is None else f"mean width {_width(forecast):.4g} at step {len(forecast.lo)}"
    parts = [
        f"{forecast.plant} k={forecast.k} {forecast.status}: {about}",
        _risks(forecast),
        *map(describe, _first_of_each_kind(forecast)),
    ]
    return printable("; ".join(filter(None, parts)))


async def report_liveness(liveness: Callable[[], str], address: str) -> None:
    """Log each change, so that a lack of forecasts has a stated cause."""
    said = "live"
    await asyncio.sleep(1.5)  # time for a first heartbeat
    while True:
        state = liveness()
        if state != said:
            logger.info("%s: %s", address, LIVENESS[state])
            said = state
        await asyncio.sleep(0.2)


class _Screen:
    def __init__(self, liveness: Callable[[str], str], names: Sequence[str] | None) -> None:
        self._liveness, self._names = liveness, names
        self._latest: dict[str, Forecast] = {}
        self._widths: list[float] = []  # logarithms, thinned to span the run
        self._count, self._stride, self._event = 0, 1, ""

    def add(self, forecast: Forecast) -> None:
        if forecast.plant in self._latest or len(self._latest) < PLANTS:
            self._latest = self._latest | {forecast.plant: forecast}
        if forecast.events:
            self._event = printable(f"{forecast.plant}: {describe(_first_of_each_kind(forecast)[-1])}")
        self._count += 1
        if self._count % self._stride == 0 and 0 < (width := _width(forecast)) < math.inf:
            self._widths.append(math.log(width))
            if len(self._widths) > 60:
                self._widths, self._stride = self._widths[::2], 2 * self._stride

    def __rich__(self) -> RenderableType:
        latest = list(self._latest.values())
        rows: list[RenderableType] = [
            Text(f"[{self._liveness(forecast.plant)}] {line(forecast)}", TONES[forecast.status]) for forecast in latest
        ]
        if len(latest) == 1 and (lo := latest[0].lo) is not None and (hi := latest[0].hi) is not None:
            table = Table("state", "now", "next step", f"step {len(lo)}", "width", box=None)
            for i in range(lo.shape[1]):
                now = "" if latest[0].x is None else f"{latest[0].x[i]:.5g}"
                spans = (f"{lo[j, i]:>10.5g} .. {hi[j, i]:<10.5g}" for j in (0, -1))
                table.add_row(
                    Text(self._names[i] if self._names else f"x{i + 1}"), now, *spans, f"{hi[-1, i] - lo[-1, i]:.4g}"
                )
            widths = self._widths.copy()
            least, span = min(widths, default=0), min(max(widths, default=0) - min(widths, default=0), 2) or 1
            trend = "".join(BARS[min(int(8 * (width - least) / span), 7)] for width in widths)
            rows += [table, Text(f" width over time {trend}", "cyan")]
        return Group(*rows or [Text("waiting for a forecast")], Text(self._event, "dim"))


@contextmanager
def showing(
    liveness: Callable[[str], str], names: Sequence[str] | None = None, every: float = 0
) -> Iterator[Callable[[Forecast], None]]:
    """Yield the function that shows a forecast. Plain lines are at least `every` seconds apart."""
    if sys.stdout.isatty():
        screen = _Screen(liveness, names)
        with Live(screen, refresh_per_second=8):
            yield screen.add
        return
    last = -math.inf

    def show(forecast: Forecast) -> None:
        nonlocal last
        if time.monotonic() - last >= every:
            last = time.monotonic()
            print(line(forecast), flush=True)

    yield show
