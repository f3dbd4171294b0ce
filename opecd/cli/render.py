"""Plain building blocks for the terminal. Whatever passes through is made printable."""

import time
from collections.abc import Collection, Iterator, Sequence

import click

from opecd.text import printable
from opecd.units import format_power

BAR_WIDTH = 20
# One long name must not push every other row's columns off the screen.
COLUMN_WIDTH_MAX = 48


def table(
    header: Sequence[str], rows: Sequence[Sequence[object]], right: Collection[int] = ()
) -> Iterator[str]:
    """Aligned columns under a bold header; `right` lists the columns that hold numbers."""
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [min(max(map(len, column)), COLUMN_WIDTH_MAX) for column in zip(*cells, strict=True)]
    for number, row in enumerate(cells):
        padded = (
            c.rjust(w) if n in right else c.ljust(w)
            for n, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        line = "  ".join(padded).rstrip()
        yield click.style(line, bold=True) if number == 0 else line


def bar(part: float, whole: float) -> str:
    filled = round(BAR_WIDTH * min(part / whole, 1)) if whole else BAR_WIDTH
    return "█" * filled + "░" * (BAR_WIDTH - filled)


def mean_power(watts: float) -> str:
    """A radio that mostly sleeps averages far less than a watt."""
    return format_power(watts) if watts >= 0.1 else f"{1000 * watts:.3g} mW"


def local_time(wall_s: float, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    return time.strftime(form, time.localtime(wall_s))


def coloured(text: str, colour: str | None, bold: bool | None = None) -> str:
    return click.style(printable(text), fg=colour, bold=bold)
