"""The commands that work on files."""

import sys
from pathlib import Path

import click

from streamreach.cli import terminal
from streamreach.errors import ConfigError

PATH = click.Path(path_type=Path)
LOGS = click.argument("logs", type=PATH, nargs=-1, required=True, metavar="LOG...")


def names_in(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


@click.command()
@click.argument("config", type=PATH)
@LOGS
@click.option("--out", type=PATH, required=True, help="The config to write.")
@click.option("--margin", type=click.FloatRange(1.01, 100), default=1.15, help="Each bound over the least that fits.")
@click.option("--picture", type=PATH, help="Of the held-out rows.  [default: beside the config, as NAME.held-out.png]")
def calibrate(config: Path, logs: tuple[Path, ...], out: Path, margin: float, picture: Path | None) -> None:
    """Choose a model and find its noise bounds from a log.

    They are written, with a report, into a copy of CONFIG. A model that CONFIG has is kept.
    """
    from streamreach.calibration import procedure, report, rewriting
    from streamreach.formats.configs.loading import load_config, read_text
    from streamreach.formats.logs import read_logs
    from streamreach.view import pictures

    loaded = load_config(config)
    picture = picture or (
        None if str(out) == "-" or (out.exists() and not out.is_file()) else out.with_suffix(".held-out.png")
    )
    if picture:
        terminal.refuse_inputs(picture, [config, out, *logs, *loaded.files])
    with (
        terminal.output(out, [*logs, *loaded.files]) as file,
        terminal.progress("calibrating") as done,
    ):
        samples = read_logs(loaded, loaded.log, logs, lambda share: done(0.2 * share))
        result = procedure.calibrate(loaded, samples, margin, done)
        lines = report.report(loaded, result)
        heading = report.heading(loaded, result)
        file.write(rewriting.rewritten(read_text(config), heading, result, logs, config.parent, out.parent).encode())
    lines.append(f"wrote {out}")
    if picture and (trial := result.trial):
        figure = pictures.held_out(trial.rows, trial.actual, trial.boxes, trial.likely, loaded.plant.states)
        pictures.save(figure, picture)
        lines.append(f"wrote {picture}")
    if picture and result.rehearsal and result.rehearsal.planes:
        usable = picture.with_name(f"{picture.name.split('.')[0]}.usable{picture.suffix}")
        terminal.refuse_inputs(usable, [config, out, *logs])
        pictures.save(pictures.usable(result.rehearsal.planes, loaded.plant.states), usable)
        lines.append(f"wrote {usable}")
    click.echo("\n".join(lines), err=str(out) == "-")
    if loaded.state and Path(loaded.state.path).exists():
        click.echo(f"{loaded.state.path} rests on the old bounds; move it away before the next run", err=True)


@click.command()
@click.argument("config", type=PATH)
@LOGS
@click.option("--out", type=PATH, help="[default: standard output]")
@click.option("--sets", is_flag=True, help="Write the sets as well as their boxes.")
@click.option("--plan-from-log", is_flag=True, help="Give each sample the log's next inputs as its plan.")
@click.option("--save", type=PATH, metavar="FILE", help="Save what was learnt, for [state] or load_monitor.")
@click.option("--shadow", is_flag=True, help="Run the guard on the logged commands, as guard.shadow = true does.")
def replay(
    config: Path,
    logs: tuple[Path, ...],
    out: Path | None,
    sets: bool,
    plan_from_log: bool,
    save: Path | None,
    shadow: bool,
) -> None:
    """Run the engine on a log: one JSON line for each row.

    Several logs are taken as episodes.
    """
    from streamreach.commands import replay as replaying
    from streamreach.formats.configs.loading import load_config
    from streamreach.formats.saved import state

    if save and save.exists():
        raise ConfigError(f"{save} exists already; choose another name, or delete it")
    loaded, on_screen = load_config(config), out is None and sys.stdout.isatty()
    if shadow and (plan_from_log or not loaded.guard.wish):
        raise ConfigError("--shadow needs guard.wish, which `init --guard` drafts, and cannot go with --plan-from-log")
    if shadow:
        loaded = loaded.model_copy(update={"guard": loaded.guard.model_copy(update={"shadow": True})})
    if out and save:
        terminal.refuse_inputs(out, [save])
    loaded, assumed = replaying.with_logged_inputs(loaded, logs)
    if assumed:
        click.echo(assumed, err=True)
    with (
        terminal.output(out, [config, *logs, *loaded.files]) as file,
        terminal.progress("replaying", not on_screen) as done,
    ):
        engine, summary = replaying.replay(loaded, logs, file, sets, plan_from_log, done)
        if save:
            state.write_state(save, engine)
    click.echo(summary, err=True)


@click.command()
@click.argument("forecasts", type=PATH)
@click.option("--out", type=PATH, required=True, help="A picture: .png, .svg or .pdf.")
@click.option("--k", type=int, help="Draw the sets of the forecast at this step, and not the tubes over time.")
@click.option(
    "--states", metavar="A,B", help="By name, or by number from 1.  [default: all, or the first two with --k]"
)
@click.option(
    "--step", type=click.IntRange(1), help="How many steps ahead the tubes were forecast.  [default: the horizon]"
)
@click.option("--plant", help="Which plant, if the file has several.")
@click.option("--config", type=PATH, help="The plant's config, for its state names.")
def plot(
    forecasts: Path,
    out: Path,
    k: int | None,
    states: str | None,
    step: int | None,
    plant: str | None,
    config: Path | None,
) -> None:
    """Draw forecasts saved by `replay` or `watch --json`."""
    from streamreach.commands import replay as replaying
    from streamreach.formats.configs.loading import load_config
    from streamreach.view import pictures

    terminal.refuse_inputs(out, [forecasts, *([config, *load_config(config).files] if config else [])])
    saved, at = replaying.read_forecasts(forecasts, plant, k)
    n = next(forecast.lo.shape[1] for forecast in saved if forecast.lo is not None)
    names = load_config(config).plant.states if config else [f"x{i + 1}" for i in range(n)]
    places = {str(i + 1): i for i in range(n)} | {name: i for i, name in enumerate(names)}
    if len(names) != n or not places.keys() >= set(names_in(states)):
        raise ConfigError(
            f"the forecasts have {n} states: give numbers from 1 to {n}, or names with the right --config"
        )
    chosen = [places[name] for name in names_in(states)] or list(range(n))
    figure = (
        pictures.tubes(saved, chosen, step, names) if at is None else pictures.projection(saved, at, chosen[:2], names)
    )
    pictures.save(figure, out)
    click.echo(f"wrote {out}", err=True)


@click.command()
@click.option("--out", type=PATH, default="out/paper", metavar="FOLDER")
@click.option("--share", type=click.FloatRange(0, 10), default=1.0, help="Scales the number of simulated trajectories.")
def paper(out: Path, share: float) -> None:
    """Reproduce the experiments of the paper, as figures and a table."""
    from streamreach.paper.experiments import experiments, table
    from streamreach.view import pictures

    results, folder = [], terminal.folder(out)
    for result in experiments(share):
        sets = {method.name: method.sets for method in result.methods}
        pictures.save(
            pictures.comparison(result.title, sets, result.states, result.planes), folder / f"{result.name}.png"
        )
        click.echo(f"wrote {folder / result.name}.png", err=True)
        results.append(result)
    with terminal.output(folder / "table.md") as file:
        file.write(table(results).encode())
    click.echo(table(results), nl=False)


@click.command("compile")
def compile_kernels() -> None:
    """Compile all kernels now, so that no later run waits for it."""
    from streamreach.monitor.warmup import warm_up

    warm_up()
    click.echo("the kernels are compiled", err=True)
