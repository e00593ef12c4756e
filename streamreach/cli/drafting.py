"""The command that drafts a config, from a file or a live source."""

import re
import shlex
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamreach.cli import terminal
from streamreach.cli.live import PATH, login_options
from streamreach.cli.offline import names_in
from streamreach.errors import ConfigError

if TYPE_CHECKING:
    from streamreach.monitor.sample import Sample


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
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
@click.option("--sheet", help="Of a workbook.  [default: the longest]")
@click.option("--ros", metavar="DISTRIBUTION", help="Of a bag that does not define its messages.")
@click.option("--messages", multiple=True, metavar="PATH", help="A .msg file, or a folder of them, for such a bag.")
@login_options
def init(
    logs: tuple[str, ...],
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
    Several files are episodes, or hold one signal each.
    """
    from streamreach.commands import listening
    from streamreach.drafting.draft import Request, draft
    from streamreach.formats.configs.endpoints import validated
    from streamreach.formats.configs.loading import load_config
    from streamreach.formats.logs import read_logs
    from streamreach.formats.logs.options import LogOptions
    from streamreach.formats.logs.survey import Survey, survey

    if guard and loop:
        raise ConfigError("--guard commands the actuators, and --loop only watches a loop; give one of them")
    if out and out.is_file():
        raise ConfigError(f"{out} exists already; choose another name, or delete it")
    options["messages"] = [str(Path(path).resolve()) for path in options["messages"]]
    reading = {key: value for key in ("encoding", "sheet", "ros", "messages") if (value := options.pop(key))}
    terminal.warn_once()  # A log is read twice here.
    paths = list(map(Path, logs))
    source = None if len(logs) > 1 or paths[0].is_file() else listening.source_at(logs[0], options)
    request = Request(", ".join(logs), "plant", names_in(states), names_in(inputs), guard, loop, reading)

    def read(sections: dict[str, Any]) -> Iterator["Sample"]:
        config = load_config(sections)
        return read_logs(config, config.log, paths)

    if source:
        click.echo(f"listening for {seconds:g} s", err=True)
        found = Survey(terminal.run_loop(listening.listen(source, topic, seconds)) or [], {}, [])
        address = {
            key: str(Path(value).resolve()) if key.endswith("_file") else value
            for key, value in source.model_dump(exclude_unset=True).items()
        }
        request = replace(request, wiring={"source": [address]} | ({} if source.opcua else {"sink": [address]}))
    else:
        found = survey(paths, validated(LogOptions, reading, "options"))
        is_ros = any((signal.topic or "").startswith("/") for signal in found.signals)
        wiring = {key: [{"ros2": "streamreach"}] for key in ("source", "sink") if is_ros}
        name = re.sub(r"[^\w-]+", "-", paths[0].resolve().name.split(".")[0])[:60] or "plant"
        request = replace(request, name=name, wiring=wiring, read=read)
    text, listing = draft(request, found)
    with terminal.output(out) as file:
        file.write(text.encode())
    click.echo("\n".join(map(terminal.printable, listing)), err=True)
    if out:
        plant, recording = tomllib.loads(text)["plant"], ["run.jsonl"] if source else logs
        listed = ", ".join(plant["inputs"]) or "none; name any with --inputs"
        click.echo(f"wrote {out}\n  states: {', '.join(plant['states'])}\n  inputs: {listed}", err=True)
        relay = ["--relay"] if "wish" in tomllib.loads(text).get("guard", {}) else []
        steps = [["record", str(out), *relay, "--out", *recording]] if source else []
        steps.append(["calibrate", str(out), *recording, "--out", "rig.toml"])
        steps += [["replay", "rig.toml", *logs, "--shadow", "--out", "replay.jsonl"]] if relay and not source else []
        click.echo(
            f"Check those{', set the limits in it' * (guard or loop)}, then: "
            + " && ".join(shlex.join(["streamreach", *step]) for step in steps),
            err=True,
        )
