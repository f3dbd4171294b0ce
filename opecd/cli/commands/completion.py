"""`opecd completion`."""

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print the tab-completion script for a shell.

    \b
    Example:
      opecd completion bash > ~/.local/share/bash-completion/completions/opecd
    """
    completer = get_completion_class(shell)
    assert completer
    click.echo(completer(ctx.find_root().command, {}, "opecd", "_OPECD_COMPLETE").source())
