"""All that the commands show to people goes through here.

On a terminal, text is fitted to its width. In a pipe each message or row stays one line.
Colour follows NO_COLOR, and a locale without UTF-8 gets ASCII.
"""

import locale
import os
import re
import sys
import time
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence

import click

from opecd.text import printable
from opecd.units import format_duration, local_time

BAR_WIDTH, NARROW_BAR_WIDTH, NARROW_COLUMNS = 20, 10, 80
# One long name must not push every other row's columns off the screen.
COLUMN_WIDTH_MAX = 48
# A column is not squeezed below this. A sentence that would get less goes under its row.
NAME_WIDTH_MIN, SENTENCE_WIDTH_MIN = 14, 30
COLUMNS_MIN = 20
GAP = "  "

_STYLE = re.compile(r"\x1b\[[0-9;]*m")
# A word with the spaces before it. A number and its unit count as one word.
_WORD = re.compile(r"( *)([^ ]*[0-9] (?:[kMGT]?B|[kM]?J|m?W|[kMG]?bit/s|dBm)\b[^ ]*|[^ ]+)")
_AS_ASCII = str.maketrans({"█": "#", "░": "-", "│": "|", "…": "..."})


def say(text: str = "", indent: int = 0, err: bool = False, to_copy: bool = False) -> None:
    """Print a message, wrapped to the terminal. Continuation lines are indented by `indent`.

    Text that is meant to be copied, such as a command, is left for the terminal to wrap.
    """
    room = None if to_copy else columns(err)
    text = _for_locale(text, err)
    if room:
        text = "\n".join(part for line in text.split("\n") for part in wrap(line, room, indent))
    plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    click.echo(text, err=err, color=False if plain else None)


def warn(text: str) -> None:
    say(f"opecd: warning: {printable(text)}", indent=2, err=True)


def show_progress(text: str) -> None:
    """On a terminal: replace the last line of standard error."""
    line = next(_cut_to_width(_for_locale(text, True), (columns(err=True) or COLUMNS_MIN) - 1))
    click.echo(f"\r{line}\x1b[K", nl=False, err=True)


def columns(err: bool = False) -> int | None:
    """The terminal's width; None if the output goes elsewhere."""
    stream = sys.stderr if err else sys.stdout
    if not (stream and stream.isatty()):
        return None
    asked = os.environ.get("COLUMNS", "")
    size = int(asked) if asked.isdecimal() else os.get_terminal_size(stream.fileno()).columns
    return max(size or NARROW_COLUMNS, COLUMNS_MIN)


def width(text: str) -> int:
    """The width in columns: a Chinese character or emoji takes two, an accent or a style none."""
    text = _STYLE.sub("", text)
    return len(text) if text.isascii() else sum(map(_character_width, text))


def wrap(line: str, room: int, indent: int = 0) -> list[str]:
    """Break between words. Only a word that is longer than a whole line is itself broken."""
    if width(line) <= room:
        return [line]
    indent = indent if room - indent >= COLUMNS_MIN else 0
    lines = [""]
    for spaces, word in _WORD.findall(line):
        if width(lines[-1] + spaces + word) <= room:
            lines[-1] += spaces + word
            continue
        if not lines[-1].strip():
            lines.pop()
        lines += [" " * indent + part for part in _cut_to_width(word, room - indent)]
    return lines


def labelled(label: str, lines: Iterable[str], label_width: int = 9) -> Iterator[str]:
    """Indent lines of text, and put the label in front of the first."""
    room = columns()
    for line in lines:
        line = _for_locale(f"{_padded(label, label_width)} {line}")
        yield from wrap(line, room, label_width + 1) if room else [line]
        label = ""


def table(
    header: Sequence[str], rows: Sequence[Sequence[object]], right: Collection[int] = ()
) -> Iterator[str]:
    """Lay out aligned columns under a bold header. `right` lists the columns that hold numbers.

    If the table is too wide for the terminal, a last column of text wraps or moves under its row.
    Next, long names wrap. As a last resort the table is split into several, each of which repeats
    the leading columns that name the row.
    """
    cells = [[_for_locale(printable(str(cell))) for cell in row] for row in (header, *rows)]
    widths = [min(max(map(width, column)), COLUMN_WIDTH_MAX) for column in zip(*cells, strict=True)]
    room, last = columns(), len(header) - 1
    if room is None:
        for number, row in enumerate(cells):
            yield _row(row, widths, right, bold=number == 0)
        return
    below = False
    if last not in right:
        needed = min(widths[last], SENTENCE_WIDTH_MIN)
        left = room - _span(widths[:last]) - len(GAP)
        below, widths[last] = left < needed, left
    widths = widths[:last] if below else widths
    while _span(widths) > room and max(widths) > NAME_WIDTH_MIN:
        widths[widths.index(max(widths))] -= 1
    parts = list(_parts(widths, room, keys=max(min(right, default=1), 1)))
    for part in parts:
        part_widths = [widths[n] for n in part]
        numbers = [place for place, n in enumerate(part) if n in right]
        yield from [""] * (part is not parts[0])
        for number, row in enumerate(cells):
            wrapped = [wrap(row[n], widths[n]) for n in part]
            for depth in range(max(map(len, wrapped))):
                line = [cell[depth] if depth < len(cell) else "" for cell in wrapped]
                yield _row(line, part_widths, numbers, bold=number == 0)
            if below and number and part is parts[-1] and row[last]:
                yield from (2 * GAP + line for line in wrap(row[last], room - 2 * len(GAP)))


def bar(part: float, whole: float) -> str:
    length = BAR_WIDTH if (columns() or NARROW_COLUMNS) >= NARROW_COLUMNS else NARROW_BAR_WIDTH
    filled = round(length * min(part / whole, 1)) if whole else length
    return "█" * filled + "░" * (length - filled)


def moment(wall_s: float, preposition: bool = True) -> str:
    """As in "at 14:02" for today, and "on 3 Jan at 14:02" for any other day."""
    today = local_time(wall_s, "%F") == local_time(time.time(), "%F")
    word, form = ("at", "%H:%M") if today else ("on", "%-d %b at %H:%M")
    return local_time(wall_s, f"{word} {form}" if preposition else form)


def ago(wall_s: float) -> str:
    return f"{format_duration(max(time.time() - wall_s, 1))} ago"


def arrival(wall_s: float, link: str | None, late_s: float | None) -> str:
    over = f" over {printable(link)}" if link else ""
    return f"{moment(wall_s)}{over}" + (f", {format_duration(late_s)} late" if late_s else "")


def coloured(text: str, colour: str | None, bold: bool | None = None) -> str:
    return click.style(printable(text), fg=colour, bold=bold)


def _for_locale(text: str, err: bool = False) -> str:
    """Replace what the locale cannot show, since Python writes UTF-8 even in the C locale."""
    if text.isascii():
        return text
    # With only LANG=C, Python has replaced the locale by setting LC_CTYPE.
    replaced = os.environ.get("LANG") in ("C", "POSIX") and os.environ.get("LC_CTYPE") == "C.UTF-8"
    encoding = "ascii" if replaced and not os.environ.get("LC_ALL") else locale.getencoding()
    if encoding.upper() == "UTF-8":
        return text
    text = text.translate(_AS_ASCII)
    # A program at the end of a pipe needs the names as they are.
    return text.encode(encoding, "backslashreplace").decode(encoding) if columns(err) else text


def _character_width(character: str) -> int:
    if character == "\ufe0f":  # this selector widens the character before it into an emoji
        return 1
    if unicodedata.category(character) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def _cut_to_width(word: str, room: int) -> Iterator[str]:
    """Split a word into parts of at most `room` columns, never inside an escape sequence."""
    part, used = "", 0
    for character in re.findall(rf"{_STYLE.pattern}|.", word):
        if used + width(character) > room:
            yield part
            part, used = "", 0
        part += character
        used += width(character)
    yield part


def _padded(text: str, size: int, right: bool = False) -> str:
    padding = " " * (size - width(text))
    return padding + text if right else text + padding


def _row(cells: Sequence[str], widths: Sequence[int], right: Collection[int], bold: bool) -> str:
    last = len(cells) - 1
    padded = (
        cell if n == last and n not in right else _padded(cell, widths[n], n in right)
        for n, cell in enumerate(cells)
    )
    line = GAP.join(padded).rstrip()
    return click.style(line, bold=True) if bold else line


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(GAP) * (len(widths) - 1)


def _parts(widths: Sequence[int], room: int, keys: int) -> Iterator[list[int]]:
    """Split the columns into groups that fit. Every group starts with the first `keys` columns."""
    part = list(range(keys))
    for n in range(keys, len(widths)):
        if len(part) > keys and _span([widths[k] for k in (*part, n)]) > room:
            yield part
            part = list(range(keys))
        part.append(n)
    yield part
