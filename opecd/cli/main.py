"""The entry point: loads only the command that was asked for, and turns errors into messages."""

import gc
import io
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from opecd import __version__
from opecd.errors import OpecdError, describe
from opecd.text import printable

# Each command, in the order of --help, and the module that holds it.
COMMANDS = {
    "init": "init",
    "run": "run",
    "add": "add",
    "watch": "watch",
    "status": "status",
    "queue": "queue",
    "wait": "wait",
    "cancel": "manage",
    "retry": "manage",
    "pause": "manage",
    "resume": "manage",
    "reload": "manage",
    "plan": "plan",
    "log": "log",
    "report": "report",
    "fleet": "fleet",
    "request": "request",
    "doctor": "doctor",
    "simulate": "simulate",
    "demo": "demo",
    "service": "service",
    "completion": "completion",
    "help": "help",
}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(
            import_module(f"opecd.cli.commands.{COMMANDS[cmd_name]}"), cmd_name
        )
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            from opecd.config.tables import suggestion

            ctx.fail(printable(f'no command is named "{args[0]}"' + suggestion(args[0], COMMANDS)))
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.NoSuchOption as error:
            if error.option_name in ("-c", "--config"):
                raise click.UsageError("-c goes before the command: opecd -c FILE status") from None
            raise
        except click.UsageError as error:
            shown = io.StringIO()
            error.show(shown)
            _complain(shown.getvalue().rstrip("\n"))
            ctx.exit(error.exit_code)
        except BrokenPipeError:
            raise  # click exits quietly when a pager is closed
        except OSError as error:
            failure = OpecdError(describe(error))
        except OpecdError as error:
            failure = error
        for line in failure.args:
            _complain(f"opecd: {printable(line)}")
        ctx.exit(failure.exit_code)


def _complain(text: str) -> None:
    from opecd.cli.render import say  # not at the top, so that the daemon never loads it

    say(text, indent=2, err=True)


@click.group(
    cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.option(
    "-c",
    "--config",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Default: $OPECD_CONFIG, ~/.config/opecd/opecd.toml, /etc/opecd/opecd.toml.",
)
@click.version_option(__version__, prog_name="opecd")
@click.pass_context
def main(ctx: click.Context, config: Path | None) -> None:
    """Upload files from a device that lives on a battery and a data plan.

    \b
    Example:
      opecd init tus+https://example.org/files
      opecd watch /data/clips --deadline 6h
      opecd run
    """
    if not gc.isenabled():  # `opecd.__main__` paused it to speed up the imports
        gc.freeze()
        gc.enable()
    ctx.obj = config
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
