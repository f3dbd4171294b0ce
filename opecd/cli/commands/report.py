"""`opecd report`."""

from pathlib import Path

import click

from opecd.cli.common import current_client, open_store
from opecd.cli.render import say
from opecd.cli.times import since_option
from opecd.errors import InputError
from opecd.text import printable

_OTHER_FORMATS = (".pdf", ".png", ".svg", ".jpg", ".csv", ".json", ".txt", ".md", ".docx", ".xlsx")


@click.command()
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The page to write.",
)
@since_option
def report(output: Path, since: float) -> None:
    """Write one HTML page: what arrived, what waits, how long the plan lasts, what to change.

    It needs no network to view.

    \b
    Example:
      opecd report -o week.html --since 7d
    """
    if output.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"the report is a web page: write it to {output.with_suffix('.html')}. "
            "A browser can then print it as a PDF."
        )
    from opecd.report.page import report_page  # numpy is slow to load

    client = current_client()
    with open_store(client.config) as store:
        page = report_page(client, store, since)
    output.write_text(page, encoding="utf-8")
    say(f"Wrote {printable(str(output))}")
