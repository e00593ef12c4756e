"""The commands that run a simulated plant."""

from pathlib import Path
from typing import Any

import click

from streamreach.cli import terminal
from streamreach.cli.live import PAGE, PATH, http_of, login_options
from streamreach.errors import ConfigError, TransportError

GUARDED = ("rover", "pendulum", "cartpole", "scanner")  # the demos that show the guard unless told otherwise
KEPT = 5000  # steps of a demo that its picture shows


@click.command()
@click.argument("plant", default="lti", metavar="[rover|glider|scanner|cartpole|pendulum|lti|polynomial]")
@click.option("--steps", type=click.IntRange(1), help="Samples to simulate.  [default: 600, or 300 with a guard]")
@click.option("--out", type=PATH, default="out", metavar="FOLDER", help="Where the picture goes.")
@click.option(
    "--rate", type=click.FloatRange(0, 1e6), help="Samples a second; 0 is flat out.  [default: 100, or 10 with --page]"
)
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--guard/--no-guard", default=None, help="Close the loop.  [default: if the plant has limits]")
@PAGE
def demo(
    plant: str, steps: int | None, out: Path, rate: float | None, seed: int, guard: bool | None, page: int | None
) -> None:
    """Watch the sets of a simulated plant tighten, or a guard keep it safe, and get a picture."""
    from streamreach.simulation import find_plant

    pace = rate if rate is not None else 100 if page is None else 10
    run, usual = (_guarded_demo, 300) if guard or (guard is None and plant in GUARDED) else (_open_demo, 600)
    if getattr(simulator := find_plant(plant), "batches", ()) and run is _open_demo:
        run = _batch_demo
    run(simulator, steps or usual, seed, pace, http_of(page), terminal.folder(out) / plant)


def _guarded_demo(simulator: Any, steps: int, seed: int, pace: float, page: Any, stem: Path) -> None:
    from collections import deque

    from streamreach.cli.display import showing
    from streamreach.commands.demo import animate, run_guarded_demo, until_violation
    from streamreach.commands.driving import Move, Tally

    alone, tally, moves = until_violation(simulator, min(steps, KEPT), seed), Tally(), deque[Move](maxlen=KEPT)
    with showing(lambda name: "live", simulator.config()["plant"]["states"], every=0.5) as show:

        def note(move: Move) -> None:
            tally.add(move)
            moves.append(move)

        terminal.run_loop(run_guarded_demo(simulator, alone, steps, seed, pace, page, show, note))
    if moves:
        outcome = f"violated {alone[-1].violated!r} after" if alone[-1].violated else "violated nothing in"
        click.echo(f"without the guard: {outcome} {len(alone)} steps\nwith the guard: {tally}\nDrawing...")
        animate(simulator, alone, list(moves), picture := Path(f"{stem}.gif"))
        click.echo(f"wrote {picture}")


def _batch_demo(simulator: Any, steps: int, seed: int, pace: float, page: Any, stem: Path) -> None:
    from streamreach.cli.display import showing
    from streamreach.commands.demo import run_batches, true_runs
    from streamreach.monitor.forecast import Forecast
    from streamreach.view import closing

    forecasts, names = dict[int, Forecast](), simulator.config()["plant"]["states"]
    with showing(lambda name: "live", names, every=0.5) as show:
        terminal.run_loop(run_batches(simulator, steps, seed, pace, page, show, forecasts.__setitem__))
    if sets := {seen: own.sets[-1] for seen, own in forecasts.items() if own.sets and own.overflow is None}:
        runs = true_runs(simulator, 600, seed)
        for seen, (area, outside) in zip(sets, (closing.measure(own, runs[-1]) for own in sets.values()), strict=True):
            click.echo(f"after {seen} samples: area {area:.0f}, and {outside} of {len(runs[-1])} true runs end outside")
        closing.animate(sets, runs, names, picture := Path(f"{stem}.gif"))
        click.echo(f"wrote {picture}")
    elif forecasts:
        click.echo("Still learning: run more steps")


def _open_demo(simulator: Any, steps: int, seed: int, pace: float, page: Any, stem: Path) -> None:
    from collections import deque

    from streamreach.cli.display import showing
    from streamreach.commands.demo import comparable, draw, run_demo
    from streamreach.monitor.forecast import Forecast

    forecasts, picture = deque[Forecast](maxlen=KEPT), Path(f"{stem}.png")
    with showing(lambda name: "live", every=0.5) as show:

        def note(forecast: Forecast) -> None:
            forecasts.append(forecast)
            if comparable(simulator, forecast):
                show(forecast)

        terminal.run_loop(run_demo(simulator, steps, seed, pace, page, note))
    if forecasts:
        left = sum(forecast.state_left for forecast in forecasts)
        click.echo(f"{len(forecasts)} forecasts, and {left} states outside them. Drawing...")
        draw(simulator, forecasts[-1].k + 1, seed, list(forecasts), picture)
        click.echo(f"wrote {picture}")


@click.command()
@click.argument("plant")
@click.option("--log", "logs", type=PATH, multiple=True, help="Play this log; PLANT is then its config.")
@click.option(
    "--to",
    metavar="ADDRESS",
    help="tcp://, mqtt:// or mqtts://.  [default: the config's source, or tcp://127.0.0.1:5555]",
)
@click.option("--out", type=PATH, help="Write the samples to this JSON Lines file and send nothing.")
@click.option("--steps", type=click.IntRange(1), help="End after this many samples.")
@click.option(
    "--rate", type=click.FloatRange(0, 1e6), help="Samples a second; 0 is flat out.  [default: 100, or a log's own]"
)
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--episode-length", type=click.IntRange(1), help="Samples in an episode.")
@click.option("--name", help="Send under this plant name.")
@click.option("--format", type=click.Choice(["msgpack", "json"]), default="msgpack")
@click.option("--guard", is_flag=True, help="Send a reckless driver's wishes, and apply the runtime's commands.")
@click.option("--commands", metavar="ADDRESS", help="The sink, with --guard.  [default: tcp://127.0.0.1:5556, or --to]")
@click.option("--print-config", is_flag=True, help="Print a config for this plant and end.")
@login_options
def simulate(
    plant: str,
    logs: tuple[Path, ...],
    to: str | None,
    out: Path | None,
    steps: int | None,
    rate: float | None,
    seed: int,
    episode_length: int | None,
    name: str | None,
    format: str,
    guard: bool,
    commands: str | None,
    print_config: bool,
    **login: str,
) -> None:
    """Publish the samples of PLANT (rover, glider, scanner, cartpole, pendulum, lti or polynomial), or of a log."""
    from itertools import islice

    from streamreach.commands import simulate as simulation
    from streamreach.formats.messages import payloads

    if print_config:
        click.echo(simulation.config_text(plant, guard), nl=False)
        return
    if guard:
        if logs or out or episode_length:
            raise ConfigError("--guard closes a live loop, so it cannot go with --log, --out or --episode-length")
        source = to or simulation.DEFAULT
        sink = commands or (simulation.DEFAULT_SINK if source.startswith("tcp:") else source)
        _drive(plant, name or plant, source, sink, steps, 100 if rate is None else rate, seed, login)
        return
    if logs:
        config, messages = simulation.logged(Path(plant), logs)
    else:
        config, messages = simulation.simulated(plant, seed, episode_length)
    if out:
        with terminal.output(out, [*([Path(plant)] if logs else []), *logs, *config.files]) as file:
            file.writelines(
                payloads.encode(own, "json") + b"\n" for own in islice(messages, steps or (None if logs else 1000))
            )
        return
    endpoint, topic = simulation.destination(config, to, name, login)
    sent = terminal.run_loop(simulation.play(endpoint, topic, format, simulation.paced(islice(messages, steps), rate)))
    if sent is not None:
        click.echo(f"sent {sent} samples to {endpoint.address}", err=True)


def _drive(
    plant: str, name: str, source: str, sink: str, steps: int | None, rate: float, seed: int, login: dict[str, str]
) -> None:
    from contextlib import suppress
    from itertools import islice

    from streamreach.commands.driving import Tally, drive, remote_guard
    from streamreach.simulation import find_plant

    simulator, tally = find_plant(plant), Tally()
    with suppress(KeyboardInterrupt), remote_guard(simulator, name, source, sink, **login) as guard:
        try:
            guard.wait(30)
        except TimeoutError as error:
            raise TransportError(f"{source} and {sink}: {error}") from None
        for move in islice(drive(simulator, guard, seed, rate), steps):
            tally.add(move)
    click.echo(tally, err=True)
