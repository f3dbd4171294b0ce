"""Reading a TOML file key by key, gathering every mistake with its place."""

import math
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from opecd.errors import InputError
from opecd.text import read_text

T = TypeVar("T")
D = TypeVar("D")
Parser = Callable[[object], T]

FILE_BYTES_MAX = 1_000_000
MISTAKES_SHOWN = 20
SECTIONS_MAX = 1000  # of one kind, such as [[watch]]
# The time that tomllib takes for a dotted key grows with the square of its parts.
KEY_PARTS_MAX = 32
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = rf"(?<![\w\\-])(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{KEY_PARTS_MAX}}}"
# Commands and keys, each with the words that users are likely to type instead.
_ALSO_CALLED = {
    "add": "upload send put push copy cp enqueue",
    "cancel": "remove rm delete abort",
    "doctor": "check test",
    "init": "setup configure config",
    "pause": "stop",
    "queue": "list ls",
    "run": "start daemon serve",
    "watch": "sync",
    "path": "folder dir directory source",
    "to": "destination dest target",
    "after": "delete remove",
    "url": "address server host",
    "user": "username login",
    "cap": "limit quota",
    "every": "interval period",
}


class Table:
    """One TOML table. Keys match in any letter case, and a key that is never read is a mistake."""

    def __init__(self, values: dict[str, Any], place: str, mistakes: list[tuple[str, str]]) -> None:
        self._place = place
        self._values = values
        self._mistakes = mistakes
        self._asked: set[str] = set()
        self._children: list[Table] = []
        self._spelling: dict[str, str] = {}
        for key in values:
            if self._spelling.setdefault(_normal(key), key) != key:
                self.refuse(key, f'is also given as "{self._spelling[_normal(key)]}"')

    def __contains__(self, key: str) -> bool:
        return _normal(key) in self._spelling

    def refuse(self, key: str, message: str) -> None:
        """Record a mistake at `key`, or at the table itself if the key is empty."""
        self._mistakes.append((self._place_of(key), message))

    def get(self, key: str, parse: Parser[T], default: D) -> T | D:
        """Return the parsed value, or the default if it is absent or bad. A bad one is recorded."""
        self._asked.add(_normal(key))
        if key not in self:
            return default
        try:
            return parse(self._values[self._spelling[_normal(key)]])
        except ValueError as error:
            self.refuse(key, str(error))
            return default

    def require(self, key: str, parse: Parser[T]) -> T | None:
        if key not in self:
            self.refuse("", f'"{key}" is missing')
        return self.get(key, parse, None)

    def table(self, key: str) -> "Table":
        return self._child(self.get(key, _table, {}), self._place_of(key))

    def tables(self, key: str) -> list["Table"]:
        """The entries of `[[key]]`, numbered from 1 as a person counts them."""
        entries: list[dict[str, Any]] = self.get(key, list_of(_table), [])
        if len(entries) > SECTIONS_MAX:
            self.refuse(key, f"there are {len(entries):,}, and the limit is {SECTIONS_MAX:,}")
            return []
        return [self._child(e, f"{self._place_of(key)}[{n}]") for n, e in enumerate(entries, 1)]

    def names(self) -> list[str]:
        """The keys as written, for a table whose keys the user chooses."""
        return list(self._spelling.values())

    def refuse_unknown_keys(self) -> None:
        for normal, key in self._spelling.items():
            if normal not in self._asked:
                self.refuse(key, "unknown key" + suggestion(normal, self._asked))
        for child in self._children:
            child.refuse_unknown_keys()

    def _child(self, values: dict[str, Any], place: str) -> "Table":
        self._children.append(Table(values, place, self._mistakes))
        return self._children[-1]

    def _place_of(self, key: str) -> str:
        return ".".join(part for part in (self._place, key) if part)


@contextmanager
def read_toml(path: Path, values: dict[str, Any] | None = None) -> Iterator[Table]:
    """Give the file's top table; on leaving, raise one InputError for all its mistakes.

    `values`, if given, are read in place of what the file holds.
    """
    source = read_text(path, FILE_BYTES_MAX) if values is None else ""
    mistakes: list[tuple[str, str]] = []
    top = Table(_parse_toml(path, source) if values is None else values, "", mistakes)
    yield top
    top.refuse_unknown_keys()
    if mistakes:
        raise InputError(*_report(path, source, mistakes))


def _parse_toml(path: Path, source: str) -> dict[str, Any]:
    if any(
        line.count(".") >= KEY_PARTS_MAX and re.search(_LONG_KEY, line)
        for line in source.split("\n")
    ):
        raise InputError(f"{path}: a dotted key has more parts than the limit of {KEY_PARTS_MAX}")
    try:
        return tomllib.loads(source)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}. {_syntax_advice(str(error), source)}") from None


def _syntax_advice(error: str, source: str) -> str:
    if error.startswith("Cannot declare"):  # as when a recipe is pasted below what `init` wrote
        return "That section is further up already: move these keys into it."
    if error.startswith("Cannot overwrite"):
        return "That name is used further up already: keep one of the two."
    if "\u00a0" in source:
        return "Replace the no-break spaces in it."
    return (
        'Lines look like: cap = "1GB", with quotes around text and quantities; notes start with #.'
    )


def _report(path: Path, source: str, mistakes: list[tuple[str, str]]) -> list[str]:
    lines = _line_numbers(source)
    report = []
    for place, message in mistakes[:MISTAKES_SHOWN]:
        line = lines.get(_normal(place))
        where = f"{path}:{line}" if line else str(path)
        report.append(": ".join(part for part in (where, place, message) if part))
    if len(mistakes) > MISTAKES_SHOWN:
        report.append(f"and {len(mistakes) - MISTAKES_SHOWN} more mistakes")
    return report


def _line_numbers(source: str) -> dict[str, int]:
    """Find the line of each simply written key, since tomllib keeps no positions."""
    numbers: dict[str, int] = {}
    entries: dict[str, int] = {}
    table = ""
    for number, line in enumerate(source.split("\n"), 1):
        if header := re.match(r"(\[\[?)([^\]]+)\]", line.strip()):
            table = _normal(header[2].strip().replace('"', ""))
            numbers.setdefault(table, number)
            if header[1] == "[[":
                entries[table] = entries.get(table, 0) + 1
                table += f"[{entries[table]}]"
                numbers[table] = number
        elif key := re.match(r"([\w.-]+)\s*=", line.strip()):
            numbers.setdefault(f"{table}.{_normal(key[1])}".lstrip("."), number)
    return numbers


def _normal(key: str) -> str:
    return key.casefold().replace("-", "_")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the closest known word, or else a list of them all."""
    import difflib  # imported here to keep start-up fast

    choices = sorted(known)
    meant = [ours for ours in choices if word in _ALSO_CALLED.get(ours, "").split()]
    if nearest := meant or difflib.get_close_matches(word[:100], choices, 1):
        return f'; did you mean "{nearest[0]}"?'
    return f"; expected one of: {', '.join(choices)}" if choices else ""


def _table(value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("expected a [section] of keys")
    if len(value) > SECTIONS_MAX:
        raise ValueError(f"it has {len(value):,} entries, and the limit is {SECTIONS_MAX:,}")
    return value


def text(value: object) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError("expected text in quotes")
    return value


def flag(value: object) -> bool:
    word = str(value).strip().casefold()
    if word not in ("true", "false", "yes", "no"):
        raise ValueError(f'expected true or false, got "{value}"')
    return word in ("true", "yes")


def number(value: object) -> float:
    """Parse a number from zero up. It may be in quotes, as quantities with units have to be."""
    if not re.fullmatch(r"[0-9]{1,15}(\.[0-9]+)?(e-[0-9]+)?", str(value).strip()):
        raise ValueError(f'expected a number such as 20 or 0.5, got "{value}"')
    return float(str(value))


def integer(least: int, most: int) -> Parser[int]:
    def parse(value: object) -> int:
        digits = re.fullmatch(r"[-+]?[0-9]{1,15}", str(value).strip())
        if not digits or not least <= int(digits[0]) <= most:
            raise ValueError(f'expected a whole number from {least} to {most}, got "{value}"')
        return int(digits[0])

    return parse


def one_of(*words: str) -> Parser[str]:
    def parse(value: object) -> str:
        word = str(value).strip().casefold()
        if word not in words:
            raise ValueError(f'unknown value "{value}"' + suggestion(word, words))
        return word

    return parse


def list_of(parse: Parser[T]) -> Parser[list[T]]:
    """A list, where a single item may stand without brackets."""
    return lambda value: [parse(item) for item in (value if isinstance(value, list) else [value])]


def above_zero(parse: Parser[float]) -> Parser[float]:
    return within(parse, math.ulp(0), math.inf, "more than zero")


def within(parse: Parser[float], least: float, most: float, expected: str) -> Parser[float]:
    def parse_within(value: object) -> float:
        quantity = parse(value)
        if not least <= quantity <= most:
            raise ValueError(f'expected {expected}, got "{value}"')
        return quantity

    return parse_within


def command_from(folder: Path) -> Parser[tuple[str, ...]]:
    """A program's bare name is looked up in PATH, and a relative path starts at `folder`."""

    def parse_command(value: object) -> tuple[str, ...]:
        if not isinstance(value, list) or not value:
            raise ValueError(
                'expected a program and its arguments, such as ["/usr/bin/logger", "hi"]'
            )
        program, *arguments = (text(word) for word in value)
        return (str(folder.absolute() / program) if "/" in program else program, *arguments)

    return parse_command
