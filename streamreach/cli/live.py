"""The commands that use sockets."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from streamreach.cli import terminal
from streamreach.errors import ConfigError, TransportError

PATH = click.Path(path_type=Path)
PAGE = click.option(
    "--page",
    type=click.IntRange(0, 65535),
    is_flag=False,
    flag_value=8050,
    metavar="[PORT]",
    help="Serve the live page on loopback (port 8050).",
)
LOGIN = {
    "username": "MQTT user.",
    "password-file": "File that holds the MQTT password.",
    "password-env": "Environment variable that holds it.",
    "ca-file": "Authority that signed the broker's certificate.",
    "cert-file": "Client certificate.",
    "key-file": "Its private key.",
    "server-key": "CURVE: the runtime's public key file.",
    "secret-key-file": "CURVE: this client's secret key file.",
}


def login_options(command: Callable[..., None]) -> Callable[..., None]:
    for name, text in reversed(LOGIN.items()):
        command = click.option(f"--{name}", help=text)(command)
    return command


def http_of(port: int | None) -> Any:
    from streamreach.formats.configs.endpoints import Http

    return None if port is None else Http(port=port)


@click.command()
@click.argument("config", type=PATH)
@PAGE
@click.option("--log-format", type=click.Choice(["text", "json"]), default="text")
def run(config: Path, page: int | None, log_format: str) -> None:
    """Serve a plant or a fleet: live samples in, forecasts out."""
    from contextlib import AsyncExitStack

    from streamreach.formats.configs.loading import load_service
    from streamreach.runtime.service import Service

    terminal.set_up_logging(log_format)
    loaded = load_service(config)
    with Service(loaded) as service:

        async def serve() -> None:
            async with AsyncExitStack() as stack:
                http = http_of(page) or loaded.http
                if http:
                    from streamreach.view.page import board_of, serving

                    await stack.enter_async_context(serving(http, board_of(service), service))
                await service.run()

        terminal.run_loop(serve(), service.stopping.set)
        counts = sum(
            (plant.engine.counts for plant in service.plants.values()),
            service.dispatcher.counts + service.dispatcher.retired,
        )
        service.log(
            f"stopped; {', '.join(f'{kind} {count}' for kind, count in counts.items()) or 'no samples came'}", **counts
        )


@click.command()
@click.argument("address", required=False)
@click.option("--plant", help="Only this plant.")
@click.option("--count", type=click.IntRange(1), help="End after this many forecasts.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines, as `replay --sets` does.")
@click.option("--config", type=PATH, help="The plant's config, for its sink, state names and regions.")
@PAGE
@login_options
def watch(
    address: str | None,
    plant: str | None,
    count: int | None,
    as_json: bool,
    config: Path | None,
    page: int | None,
    **login: str,
) -> None:
    """Subscribe to forecasts and show them.

    ADDRESS starts with tcp://, mqtt:// or mqtts://. By default it is the config's first sink, or tcp://127.0.0.1:5556.
    """
    from contextlib import AsyncExitStack

    from streamreach.cli.display import report_liveness, showing
    from streamreach.formats.configs.endpoints import Login
    from streamreach.formats.configs.loading import load_config
    from streamreach.formats.messages.forecasts import encode_forecast
    from streamreach.runtime.subscriber import Subscriber
    from streamreach.transports.base import alongside
    from streamreach.view.board import Board
    from streamreach.view.description import Description

    if address and address.endswith(".toml"):
        raise ConfigError(f"{address} is a config; give it with --config")
    loaded = load_config(config) if config else None
    design = loaded.design() if loaded else None
    if (
        not address
        and loaded
        and (sink := next((sink for sink in loaded.sink if not (sink.connect or sink.ros2)), None))
    ):
        address = sink.local_address
        login = login if any(login.values()) else sink.model_dump(include=set(Login.model_fields))
    if not address and loaded and any(sink.ros2 for sink in loaded.sink):
        raise ConfigError("watch does not read ROS 2; use `run --page`, or add a [[sink]] with zmq or mqtt")
    address = address or "tcp://127.0.0.1:5556"
    description = Description.of(design) if design else None
    subscriber = Subscriber(address, plant or (design.settings.plant.name if design else None), **login)
    board = Board(subscriber.liveness, lambda name: description)

    async def follow() -> None:
        async with AsyncExitStack() as stack:
            show = (
                None
                if as_json
                else stack.enter_context(showing(subscriber.liveness, description.states if description else None))
            )
            if page is not None:
                from streamreach.view.page import serving

                await stack.enter_async_context(serving(http_of(page), board))
            await stack.enter_async_context(alongside(report_liveness(subscriber.liveness, address)))
            seen = 0
            async for forecast in await stack.enter_async_context(subscriber):
                if page is not None:
                    board.add(forecast)
                show(forecast) if show else click.echo(encode_forecast(forecast, "json", True))
                seen = seen + 1
                if seen == count:
                    break

    terminal.run_loop(follow())


@click.command()
@click.argument("config", type=PATH)
@click.option("--out", type=PATH, required=True, help="A new JSON Lines file.")
@click.option("--count", type=click.IntRange(1), help="End after this many samples.")
@click.option("--seconds", type=click.FloatRange(0, 1e9, min_open=True), help="End after this long.")
@click.option(
    "--relay", is_flag=True, help="Also pass the wishes on to the plant, unguarded, as `run` would time them."
)
def record(config: Path, out: Path, count: int | None, seconds: float | None, relay: bool) -> None:
    """Save live samples, for `calibrate` and `replay`."""
    from streamreach.commands.record import Recorder
    from streamreach.formats.configs.loading import load_config

    recorder = Recorder(load_config(config), count, relay)
    try:
        with out.open("xb") as file:
            try:
                terminal.run_loop(recorder.run(file, seconds), recorder.done.set)
            finally:
                if not recorder.count:
                    out.unlink()
    except OSError as error:
        raise ConfigError(f"cannot write {out}: {error.strerror}") from None
    nothing = f"no sample came; `streamreach check {config}` may tell why"
    click.echo(f"wrote {recorder.count} samples to {out}" if recorder.count else nothing, err=True)
    for loss in recorder.losses:
        click.echo(loss, err=True)


@click.command()
@click.argument("config", type=PATH)
@click.option(
    "--timeout", type=click.FloatRange(0, 3600), default=3.0, help="Seconds to wait for each connection, and to listen."
)
@click.option("--offline", is_flag=True, help="Check the config alone.")
def check(config: Path, timeout: float, offline: bool) -> None:
    """Check a config, its connections and its saved state."""
    from streamreach.commands.check import check as checks
    from streamreach.formats.configs.loading import load_service

    async def faults() -> int:
        count = 0
        async for what, fault, doubtful in checks(load_service(config), None if offline else timeout):
            click.echo(f"FAILED  {what}: {fault}" if fault else f"{'unsure' if doubtful else 'ok':8}{what}")
            count += fault is not None
        return count

    count = terminal.run_loop(faults())
    if count is None:
        sys.exit(130)
    if count:
        raise TransportError(f"{count} of the checks failed")


@click.command()
@click.argument("name", type=PATH)
def keygen(name: Path) -> None:
    """Make a CURVE key pair for ZeroMQ: NAME.key and NAME.key_secret."""
    from streamreach.transports.curve import make_keys

    terminal.folder(name.parent)
    public, private = make_keys(name)
    click.echo(f"wrote {public}, to hand out, and {private}, to keep")
