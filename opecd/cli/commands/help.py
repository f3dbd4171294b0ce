"""`opecd help`."""

import click


@click.command()
@click.argument("words", metavar="[COMMAND]", nargs=-1)
@click.pass_context
def help(ctx: click.Context, words: tuple[str, ...]) -> None:
    """List the commands, or explain one.

    \b
    Example:
      opecd help add
    """
    context = ctx.find_root()
    for word in words:
        if isinstance(context.command, click.Group):
            name, command, _ = context.command.resolve_command(context, [word])
            assert command
            context = click.Context(command, context, name)
    click.echo(context.get_help())
