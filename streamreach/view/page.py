"""The HTTP side: the live page and its data, metrics, health and readiness.

The page asks for what it wants, one request at a time. So nothing is ever queued for a slow browser.
"""

import asyncio
import contextlib
import multiprocessing
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from importlib.resources import files
from typing import Any

from aiohttp import web

from streamreach.errors import MessageError, TransportError
from streamreach.formats.configs.endpoints import Http
from streamreach.formats.messages import payloads
from streamreach.formats.messages.forecasts import encode_forecast
from streamreach.runtime.metrics import exposition
from streamreach.runtime.service import Service
from streamreach.transports.base import logger
from streamreach.view import drawing
from streamreach.view.board import Board, Scan
from streamreach.view.description import Description

SCRIPTS = "charts", "elements", "fleet", "map", "outlines", "page", "trends", "words"
ASSETS = {"/": ("page.html", "text/html"), "/page.css": ("page.css", "text/css")} | {
    f"/{name}.js": (f"{name}.js", "text/javascript") for name in SCRIPTS
}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
LOOPBACK = ("127.0.0.1", "localhost", "::1")


def board_of(service: Service) -> Board:
    def liveness(name: str) -> str:
        return service.plants[name].liveness(time.monotonic()) if name in service.plants else "offline"

    def description(name: str) -> Any:
        plant = service.plants.get(name)
        return plant and Description.of(plant.engine.design)

    def scan(name: str) -> Scan | None:
        head = service.plants[name].engine.head if name in service.plants else None
        return None if head is None or head.z is None or head.obstacles is None else (head.z, head.obstacles)

    board = Board(liveness, description, scan)
    service.dispatcher.observers.append(board.add)
    return board


def _json(value: dict[str, Any]) -> web.Response:
    return web.Response(body=payloads.encode(value, "json"), content_type="application/json")


class _Routes:
    def __init__(self, board: Board, service: Service | None) -> None:
        self._board, self._service, self._drawing = board, service, asyncio.Lock()
        self.pool: ProcessPoolExecutor | None = None

    def _name(self, request: web.Request) -> str:
        name = request.query.get("name", "")
        if name not in self._board:
            raise web.HTTPNotFound(text="there is no such plant")
        return name

    async def asset(self, request: web.Request) -> web.Response:
        name, kind = ASSETS[request.path]
        return web.Response(body=files(__package__).joinpath(name).read_bytes(), content_type=kind, charset="utf-8")

    async def plants(self, request: web.Request) -> web.Response:
        summaries = []
        for count, name in enumerate(sorted(self._board)):
            summaries.append(self._board.summary(name))
            if count % 32 == 31:
                await asyncio.sleep(0)
        return _json({"plants": summaries})

    async def plant(self, request: web.Request) -> web.Response:
        return _json(self._board.details(self._name(request)))

    async def projection(self, request: web.Request) -> web.Response:
        """The age in the answer is that at the time of asking, from which the page counts on."""
        asked, name, step = time.monotonic(), self._name(request), request.query.get("step")
        picks, earlier = [request.query.get(axis, "") for axis in "xy"], request.query.get("earlier")
        async with self._drawing:
            track = self._board[name]
            forecast = track.latest if earlier is None else self._board.earlier.get(earlier)
            answer: dict[str, Any] = {"sender": track.latest.sender, "sets": [], **track.freshness()}
            answer["age"] -= time.monotonic() - asked
            if forecast is None or forecast.lo is None:
                return _json(answer)
            horizon, states = forecast.lo.shape
            if not set(picks) <= set(map(str, range(states))):
                raise web.HTTPBadRequest(text="x and y must be the numbers of states, from 0")
            if step is not None and step not in map(str, range(1, horizon + 1)):
                raise web.HTTPBadRequest(text=f"step must be from 1 to {horizon}")
            self.pool = self.pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), drawing.settle_in)
            try:
                job = encode_forecast(forecast, "msgpack", True), [*map(int, picks)], int(step) if step else None
                sets = await asyncio.get_running_loop().run_in_executor(self.pool, drawing.projection, *job)
                return _json(answer | {"k": str(forecast.k), "sets": sets})
            except MessageError as error:
                raise web.HTTPBadGateway(text=str(error)) from None
            except BrokenExecutor:
                self.pool = None
                raise web.HTTPServiceUnavailable(text="the drawing process ended; ask again") from None

    async def health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(self, request: web.Request) -> web.Response:
        if self._service and (hindrances := self._service.hindrances):
            raise web.HTTPServiceUnavailable(text="\n".join(hindrances) + "\n")
        return web.Response(text="ready\n")

    async def metrics(self, request: web.Request) -> web.Response:
        if self._service is None:
            raise web.HTTPNotFound(text="only `streamreach run` has metrics")
        return web.Response(
            body=exposition(self._service), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        )


@contextlib.asynccontextmanager
async def serving(http: Http, board: Board, service: Service | None = None) -> AsyncIterator[str]:
    """Serve the page while the context lasts, and yield its address."""

    @web.middleware
    async def guard(request: web.Request, handler: Callable[[web.Request], Awaitable[Any]]) -> Any:
        # Without this, any site could read a loopback page by pointing its own name at 127.0.0.1.
        if http.host in LOOPBACK and request.url.host not in LOOPBACK:
            raise web.HTTPForbidden(text="this page answers to localhost only")
        response = await handler(request)
        response.headers.update(HEADERS)
        return response

    app, routes = web.Application(middlewares=[guard], client_max_size=1024), _Routes(board, service)
    handlers = {"/api/plants": routes.plants, "/api/plant": routes.plant, "/api/projection": routes.projection}
    handlers |= {"/healthz": routes.health, "/readyz": routes.ready, "/metrics": routes.metrics}
    app.add_routes(
        [web.get(path, handler) for path, handler in (dict.fromkeys(ASSETS, routes.asset) | handlers).items()]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2, handler_cancellation=False)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, http.host, http.port).start()
        except OSError as error:
            raise TransportError(f"cannot serve the page on {http.host}, port {http.port}: {error.strerror}") from None
        address = f"http://{f'[{http.host}]' if ':' in http.host else http.host}:{runner.addresses[0][1]}"
        logger.info("the live page is at %s", address)
        yield address
    finally:
        if routes.pool:
            for child in list(routes.pool._processes.values()):
                child.kill()
            routes.pool.shutdown(cancel_futures=True)
        await runner.cleanup()
