"""Builds HTML elements. All text is escaped."""

import html
from collections.abc import Sequence

from opecd.text import printable


def escape(text: object) -> str:
    return html.escape(printable(str(text)))


def element(tag: str, text: object, style: str = "") -> str:
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{escape(text)}</{tag}>"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """The last column is the one for prose. On a narrow screen it goes below the others."""
    lines = [
        "".join(element("th", cell) for cell in header),
        *("".join(element("td", cell) for cell in row) for row in rows),
    ]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>" if rows else ""
