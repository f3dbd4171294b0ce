"""Quantities as people type and read them. Inside, all is bytes, seconds, watts and joules.

Every parser raises ValueError with a message that gives an example.
"""

import math
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime


def _spellings(*groups: tuple[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in groups for name in names.split()}


_SIZES = _spellings(
    ("b byte bytes", 1),
    *((f"{p} {p}b", 1000**n) for n, p in enumerate("kmgt", 1)),
    *((f"{p}ib", 1024**n) for n, p in enumerate("kmgt", 1)),
)
_DURATIONS = _spellings(
    ("ms", 0.001),
    ("s sec secs second seconds", 1),
    ("m min mins minute minutes", 60),
    ("h hr hrs hour hours", 3600),
    ("d day days", 86400),
    ("w week weeks", 604800),
)
_POWERS = _spellings(("uw μw", 1e-6), ("mw", 0.001), ("w watt watts", 1))
_ENERGIES = _spellings(("j", 1), ("kj", 1000), ("mwh", 3.6), ("wh", 3600), ("kwh", 3.6e6))
_RATES = _spellings(
    *((f"{p}bit {p}bit/s {p}bps", 1000**n / 8) for n, p in enumerate(("", "k", "m", "g")))
)

_TERM = re.compile(r"\s*([0-9]+(?:[.,][0-9]+)?|\.[0-9]+)\s*([^\s0-9.,]*)\s*")
_AMBIGUOUS_COMMA = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_LENGTH_MAX = 64
# Far above any real quantity, and still exact as a float and as an SQLite integer.
_VALUE_MAX = 1e15


def _parse(
    value: object, units: Mapping[str, float], expected: str, compound: bool = False
) -> float:
    text = str(value).strip()
    problem = f'expected {expected}, got "{text[:_LENGTH_MAX]}"'
    terms = [] if len(text) > _LENGTH_MAX else list(_TERM.finditer(text.casefold()))
    whole = "".join(term[0] for term in terms) == text.casefold()
    if not terms or not whole or (len(terms) > 1 and not compound):
        raise ValueError(problem)
    total = 0.0
    for digits, unit in (term.groups() for term in terms):
        if _AMBIGUOUS_COMMA.fullmatch(digits):
            raise ValueError(f"{problem}: the comma could mark thousands or decimals")
        number = float(digits.replace(",", "."))
        if not unit and number:
            raise ValueError(f"{problem}: the unit is missing")
        if unit and unit not in units:
            raise ValueError(problem)
        total += number * units.get(unit, 0)
    if total > _VALUE_MAX:
        raise ValueError(f"{problem}: it is too large")
    return total


def parse_size(value: object) -> int:
    return round(_parse(value, _SIZES, 'a size such as "200MB" or "1.5GiB"'))


def parse_duration(value: object) -> float:
    if re.fullmatch(r"[0-9\s]+M", str(value).strip()):
        raise ValueError(f'"{value}" could be minutes or months: write "5min" or "30d"')
    return _parse(value, _DURATIONS, 'a time such as "90s" or "1h30m"', compound=True)


def parse_power(value: object) -> float:
    return _parse(value, _POWERS, 'a power such as "0.8W" or "800mW"')


def parse_energy(value: object) -> float:
    return _parse(value, _ENERGIES, 'an energy such as "360J" or "1Wh"')


def parse_rate(value: object) -> float:
    """Bytes a second, from bits a second."""
    if str(value).strip().endswith("Bps"):
        raise ValueError(f'"{value}" could be bytes or bits: write a rate such as "5Mbit/s"')
    return _parse(value, _RATES, 'a rate such as "5Mbit/s"')


def parse_percent(value: object) -> float:
    percent = _parse(value, {"%": 1}, 'a percentage such as "15%"')
    if percent > 100:
        raise ValueError(f'expected at most "100%", got "{value}"')
    return percent


def parse_date(value: object) -> datetime:
    """With the year first, or with the month in words. 01/12/2026 could be two dates."""
    words = " ".join(re.split(r"[\s,./-]+", str(value).strip()))
    for form in ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
        with suppress(ValueError):
            return datetime.strptime(words, form)
    with suppress(ValueError):
        return datetime.fromisoformat(str(value).strip().replace("/", "-"))
    raise ValueError(f'expected a date such as "2026-12-01" or "1 Dec 2026", got "{value}"')


def or_infinite(parse: Callable[[object], float], word: str) -> Callable[[object], float]:
    """Extend a parser with a word, such as "never", that stands for no limit."""

    def parse_or_infinite(value: object) -> float:
        if str(value).strip().casefold() == word:
            return math.inf
        try:
            return parse(value)
        except ValueError as error:
            raise ValueError(f'{error} (or write "{word}")') from None

    return parse_or_infinite


parse_deadline = or_infinite(parse_duration, "never")
parse_budget = or_infinite(parse_power, "unlimited")
parse_size_limit = or_infinite(parse_size, "unlimited")


def _format(value: float, units: tuple[str, ...]) -> str:
    if math.isinf(value):
        return "unlimited"
    step = 0
    while abs(value) >= 999.5 and step < len(units) - 1:
        value /= 1000
        step += 1
    return f"{float(f'{value:.3g}'):g} {units[step]}"


def format_size(size_bytes: float) -> str:
    return _format(size_bytes, ("B", "kB", "MB", "GB", "TB"))


def format_rate(bytes_per_s: float) -> str:
    return _format(bytes_per_s * 8, ("bit/s", "kbit/s", "Mbit/s", "Gbit/s"))


def format_energy(joules: float) -> str:
    return _format(round(joules, 2), ("J", "kJ", "MJ"))


def format_power(watts: float) -> str:
    return _format(watts, ("W",))


def format_duration(seconds: float) -> str:
    """The two largest units, in a form that `parse_duration` reads."""
    if math.isinf(seconds):
        return "never"
    whole = round(seconds)
    for large, large_s, small, small_s in (
        ("d", 86400, "h", 3600),
        ("h", 3600, "m", 60),
        ("m", 60, "s", 1),
    ):
        if whole >= large_s:
            rest = whole % large_s // small_s
            return f"{whole // large_s}{large}" + (f"{rest}{small}" if rest else "")
    return f"{whole}s" if seconds >= 1 else f"{seconds:.1g}s"


def mean_power(watts: float) -> str:
    """Format an average power. Small ones are in mW, because a radio mostly sleeps."""
    return format_power(watts) if watts >= 0.1 else f"{1000 * watts:.3g} mW"


def local_time(wall_s: float, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    return time.strftime(form, time.localtime(wall_s))
