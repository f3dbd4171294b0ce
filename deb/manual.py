"""Prints the manual page, made from each command's own help so that the two cannot differ."""

import inspect
from collections.abc import Iterator

import click

from opecd import __version__
from opecd.cli.main import main

FILES = {
    "/etc/opecd/opecd.toml": "The service's configuration.",
    "~/.config/opecd/opecd.toml": "A user's own configuration, which comes first.",
    "/var/lib/opecd": "The service's queue, spool and log.",
    "/usr/share/doc/opecd": "The manual: every key, destination and reason for a wait.",
}
EXIT_CODES = {
    "0": "Success.",
    "1": "A failure, whose cause is printed.",
    "2": "A bad argument or configuration.",
    "3": "From run --once: something that is due is stuck.",
}


def page() -> Iterator[str]:
    root = click.Context(main, info_name="opecd", **main.context_settings)
    yield f'.TH OPECD 1 "" "opecd {__version__}"'
    yield ".SH NAME\nopecd \\- upload files from a device on a battery and a data plan"
    yield f".SH SYNOPSIS\n{_usage(root)}\n.SH DESCRIPTION"
    yield from _help(root)
    yield ".SH COMMANDS"
    for context in _commands(root):
        yield f".SS {_usage(context)}"
        yield from _help(context)
    for title, table in (("FILES", FILES), ("EXIT STATUS", EXIT_CODES)):
        yield f".SH {title}"
        yield from (_entry(*row) for row in table.items())


def _commands(parent: click.Context) -> Iterator[click.Context]:
    if isinstance(group := parent.command, click.Group):
        for name in group.list_commands(parent):
            if (command := group.get_command(parent, name)) and not command.hidden:
                yield (context := click.Context(command, parent, name))
                yield from _commands(context)


def _usage(context: click.Context) -> str:
    path, parent = [context.info_name or ""], context.parent
    while parent:
        path, parent = [parent.info_name or "", *path], parent.parent
    return _escaped(" ".join([*path, *context.command.collect_usage_pieces(context)]))


def _help(context: click.Context) -> Iterator[str]:
    for paragraph in inspect.cleandoc(context.command.help or "").split("\n\n"):
        text = _escaped(paragraph.removeprefix("\b\n"))
        yield f".PP\n.nf\n{text}\n.fi" if paragraph.startswith("\b") else f".PP\n{text}"
    for parameter in context.command.params:
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
            yield _entry(*record)


def _entry(term: str, meaning: str) -> str:
    return f".TP\n\\fB{_escaped(term)}\\fR\n{_escaped(meaning)}"


def _escaped(text: str) -> str:
    """`\\&` keeps a line that starts with a dot or a quote from being read as a request."""
    lines = text.replace("\\", "\\e").replace("-", "\\-").replace('"', "\\(dq").splitlines()
    return "\n".join(f"\\&{line}" for line in lines)


if __name__ == "__main__":
    print("\n".join(page()))
