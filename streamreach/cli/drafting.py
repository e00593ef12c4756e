"""The command that drafts a config, from a file or a live source."""

import re
import shlex
import tomllib
from itertools import islice
from pathlib import Path
from typing import Any

import click

from streamreach.cli import terminal
from streamreach.cli.live import PATH, login_options
from streamreach.cli.offline import names_in
from streamreach.errors import ConfigError


@click.command()
@click.argument("log")
@click.option("--out", type=PATH, help="A new file.  [default: standard output]")
@click.option("--states", metavar="A,B", help="The states: columns by name or number, or TOPIC:FIELD.")
@click.option("--inputs", metavar="C,D", help="The inputs, likewise.")
@click.option("--guard", is_flag=True, help="Draft for a guard, with limits for you to set.")
@click.option(
    "--loop", is_flag=True, help="Draft an early warning: where control loops head with their setpoints held."
)
@click.option("--seconds", type=click.FloatRange(0.1, 3600), default=5.0, help="How long to listen to a live source.")
@click.option("--topic", default="#", help="The MQTT topics to listen to.")
@click.option("--encoding", help="Of a text that is not UTF-8.")
@click.option("--sheet", help="Of a workbook.  [default: the first]")
@click.option("--ros", metavar="DISTRIBUTION", help="Of a bag that does not define its messages.")
@click.option("--messages", multiple=True, metavar="PATH", help="A .msg file, or a folder of them, for such a bag.")
@login_options
def init(
    log: str,
    out: Path | None,
    states: str | None,
    inputs: str | None,
    guard: bool,
    loop: bool,
    seconds: float,
    topic: str,
    **options: Any,
) -> None:
    """List the signals of LOG, and draft a config.

    LOG is a file or a bag, or a live source: mqtt://HOST, opc.tcp://HOST:PORT, or the word ros2.
    """
    from streamreach.commands import listening
    from streamreach.commands.init import draft
    from streamreach.formats.configs.endpoints import validated
    from streamreach.formats.configs.loading import load_config
    from streamreach.formats.logs import read_logs
    from streamreach.formats.logs.options import LogOptions
    from streamreach.formats.logs.survey import survey

    if guard and loop:
        raise ConfigError("--guard commands the actuators, and --loop only watches a loop; give one of them")
    if out and out.is_file():
        raise ConfigError(f"{out} exists already; choose another name, or delete it")
    options["messages"] = [str(Path(own).resolve()) for own in options["messages"]]
    reading = {key: value for key in ("encoding", "sheet", "ros", "messages") if (value := options.pop(key))}
    source, path = None if Path(log).is_file() else listening.source_at(log, options), Path(log)
    given: dict[str, Any] = {"name": "plant", "log": reading}
    if source:
        click.echo(f"listening for {seconds:g} s", err=True)
        signals = terminal.run_loop(listening.listen(source, topic, seconds)) or []
        own = {
            key: str(Path(value).resolve()) if key.endswith("_file") else value
            for key, value in source.model_dump(exclude_unset=True).items()
        }
        given |= {"source": [own]} | ({} if source.opcua else {"sink": [own]})
    else:
        signals = survey(path, validated(LogOptions, reading, "options"))
        given["name"] = re.sub(r"[^\w-]+", "-", path.resolve().name.split(".")[0])[:60] or "plant"
        if any((own.topic or "").startswith("/") for own in signals):
            given |= {"source": [{"ros2": "streamreach"}], "sink": [{"ros2": "streamreach"}]}

    def stamps(plant: dict[str, Any], columns: dict[str, Any]) -> list[float]:
        config = load_config({"plant": plant, "log": reading | {"columns": columns}})
        return [own.t for own in islice(read_logs(config, config.log, [path]), 2000) if own.t is not None]

    text, listing = draft(log, signals, (names_in(states), names_in(inputs)), given, stamps, guard, loop)
    with terminal.output(out) as file:
        file.write(text.encode())
    click.echo("\n".join(map(terminal.printable, listing)), err=True)
    if out:
        plant, recording = tomllib.loads(text)["plant"], "run.jsonl" if source else log
        listed = ", ".join(plant["inputs"]) or "none; name any with --inputs"
        click.echo(f"wrote {out}\n  states: {', '.join(plant['states'])}\n  inputs: {listed}", err=True)
        relay = ["--relay"] if "wish" in tomllib.loads(text).get("guard", {}) else []
        steps = [["record", str(out), *relay, "--out", recording]] if source else []
        steps.append(["calibrate", str(out), recording, "--out", "rig.toml"])
        steps += [["replay", "rig.toml", log, "--shadow", "--out", "replay.jsonl"]] if relay and not source else []
        click.echo(
            f"Check those{', set the limits in it' * (guard or loop)}, then: "
            + " && ".join(shlex.join(["streamreach", *own]) for own in steps),
            err=True,
        )
