"""The `streamreach` command. Each command imports what it needs when it runs, so that `--help` is instant."""

import atexit
import gc
import os
import sys

import click

from streamreach import __version__
from streamreach.cli import drafting, live, offline, simulated
from streamreach.cli.terminal import set_up_logging
from streamreach.errors import StreamreachError, TransportError


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Hand what stands between `--ros-args` and `--` to ROS, as any node does."""
        while "--ros-args" in args:
            from streamreach.transports import ROS_ARGUMENTS

            first = args.index("--ros-args")
            last = [*args, "--"].index("--", first)
            ROS_ARGUMENTS.extend([*args[first:last], "--"])
            args = args[:first] + args[last + 1 :]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
        except StreamreachError as error:
            click.echo(f"error: {error}", err=True)
            sys.exit(1 if isinstance(error, TransportError) else 2)
        except MemoryError:
            click.echo("error: there is not enough memory for this; try a shorter log or a smaller model", err=True)
            sys.exit(2)
        except KeyboardInterrupt:
            sys.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="streamreach")
def main() -> None:
    """Guaranteed reachable sets from a live data stream. Start with `streamreach demo`.

    Commands that use ROS 2 take --ros-args, as any node does.
    """
    for library in ("OPENBLAS", "MKL", "OMP"):  # threads only slow down matrices this small
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # a last collection over Numba's objects would delay every exit
    set_up_logging("text")


for command in (
    simulated.demo,
    drafting.init,
    offline.calibrate,
    offline.replay,
    offline.plot,
    live.run,
    live.watch,
    simulated.simulate,
    live.record,
    live.check,
    live.keygen,
    offline.compile_kernels,
    offline.paper,
):
    main.add_command(command)
