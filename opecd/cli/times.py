"""Times as people type them: "2 hours ago", "yesterday", "08:00", "friday 6pm" or a date."""

import re
import time
from contextlib import suppress
from datetime import date, datetime, timedelta

import click

from opecd.cli.common import Parsed
from opecd.units import parse_deadline

_NEAR_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_AND_HOUR = re.compile(
    r"(?:(?P<day>[a-z]+|\d{4}-\d\d-\d\d) ?)?(?:at )?"
    r"(?:(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d))?)? ?(?P<half>[ap]m)?)?",
    re.ASCII,
)


def parse_past(value: object) -> float:
    """Parse a past moment as Unix time. A time of day or a weekday means the most recent one."""
    return parse_moment(value, time.time(), forward=False)


def parse_time_left(value: object) -> float:
    """Parse a duration, or the moment at which it ends, as seconds from now."""
    now_s = time.time()
    try:
        return _duration(str(value))
    except ValueError as error:
        if (end_s := _on_the_calendar(str(value), now_s, forward=True)) is None:
            raise ValueError(f'{error}; or give a moment, such as "18:00"') from None
    if end_s < now_s:
        raise ValueError(f'"{value}" has passed already')
    return end_s - now_s


def parse_moment(value: object, from_s: float, forward: bool) -> float:
    """Parse a moment as Unix time. A duration means that long ago.

    A time of day or a weekday means the next one after `from_s` if `forward`, and otherwise the
    last one before it.
    """
    text = str(value).strip()
    with suppress(ValueError):
        if (ago_s := _duration(re.sub("(?i) ago$", "", text))) < time.time():
            return time.time() - ago_s
    if (wall_s := _on_the_calendar(text, from_s, forward)) is None:
        raise ValueError(
            f'expected a time such as "2h", "yesterday", "08:00" or "2026-12-20 08:00", got "{text}"'
        )
    return wall_s


def _duration(text: str) -> float:
    words = re.sub(r"(?i)^in |\band\b", " ", text.strip())
    words = re.sub(r"(?i)^ *(an?|one|last) ", "1 ", words)
    return 0.0 if words.casefold() == "now" else parse_deadline(words)


def _on_the_calendar(text: str, from_s: float, forward: bool) -> float | None:
    words = " ".join(text.casefold().replace("noon", "12:00").replace("midnight", "0:00").split())
    found = _DAY_AND_HOUR.fullmatch(re.sub("^(last|next|on) ", "", words))
    with suppress(ValueError, OverflowError):
        if not words or not found:
            return datetime.fromisoformat(text.strip()).timestamp()
        hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
        if found["half"] and not 1 <= hour <= 12:
            return None
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"] == "pm")
        elif found["hour"] and not found["minute"]:
            return None  # a bare number could be an hour of the day, or a length without its unit

        def on(day: date) -> float:
            return datetime(day.year, day.month, day.day, hour, minute, second).timestamp()

        named = found["day"] or ""
        if named in _NEAR_DAYS:
            return on(date.fromtimestamp(time.time()) + timedelta(_NEAR_DAYS[named]))
        if named[:1].isdigit():
            return on(date.fromisoformat(named))
        for days in range(8):
            day = date.fromtimestamp(from_s) + timedelta(days if forward else -days)
            weekday = _WEEKDAYS[day.weekday()]
            if named in ("", weekday, weekday[:3]) and (on(day) > from_s) == forward:
                return on(day)
    return None


TIME_LEFT = Parsed("time|never", parse_time_left)
since_option = click.option(
    "--since",
    type=Parsed("time", parse_past),
    default=-1e18,
    help='Such as 2h, today, 08:00 or "2026-12-20 08:00".',
)
