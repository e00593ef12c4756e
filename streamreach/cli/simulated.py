"""The commands that run a simulated plant."""

from pathlib import Path

import click

from streamreach.cli import terminal
from streamreach.cli.live import PAGE, PATH, http_of, login_options
from streamreach.errors import ConfigError, TransportError


@click.command()
@click.argument("plant", default="lti", metavar="[rover|glider|scanner|cartpole|pendulum|lti|polynomial]")
@click.option(
    "--steps",
    type=click.IntRange(1),
    help="Samples to simulate.  [default: 600, 300 with a guard, or no end with --page]",
)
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
    from streamreach_simulators.demos import demo_for

    from streamreach.cli.display import showing
    from streamreach.simulation import find_plant

    simulator, stem = find_plant(plant), terminal.folder(out) / plant
    pace = rate if rate is not None else 100 if page is None else 10
    chosen = demo_for(simulator, guard)(simulator, steps, seed, pace, http_of(page))
    with showing(lambda name: "live", simulator.config()["plant"]["states"], every=0.5) as show:
        terminal.run_loop(chosen.run(show))
    for line in chosen.finish(stem):
        click.echo(line)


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
                payloads.encode(message, "json") + b"\n"
                for message in islice(messages, steps or (None if logs else 1000))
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
