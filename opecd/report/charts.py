"""Bar charts over time. Each bar is the mean of its interval, so any period fits in BARS_MAX.

The bars are SVG that stretches to any width. The labels are HTML, and stay readable on a phone.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from opecd.report.markup import element, escape
from opecd.units import format_duration, local_time

BARS_MAX = 180
TIME_TICKS_MAX = 6
VALUE_TICKS_MAX = 4
MINUTE, HOUR, DAY = 60, 3600, 86400
# Each step divides a day or is a whole number of days, so that daily patterns do not alias.
ROUND_TIMES_S = (
    *(1, 2, 5, 10, 15, 30),
    *(n * MINUTE for n in (1, 2, 5, 10, 15, 30)),
    *(n * HOUR for n in (1, 2, 3, 6, 12)),
    *(n * DAY for n in (1, 2, 7, 14, 28, 91, 182, 364)),
)

STYLE = """
figure { margin: 2.6em 0 } figcaption { font-weight: 600 }
.plot { position: relative; margin: 1.8em .9em 1.8em 3.9em; font-size: .8em }
.plot svg { display: block; width: 100%; height: 100% }
.plot span { position: absolute; white-space: nowrap; line-height: 1 }
.plot .value { right: 100%; margin-right: .5em; transform: translateY(-50%) }
.plot .time { top: 100%; margin-top: .5em; transform: translateX(-50%) }
.plot .name { left: 0; transform: translateY(-125%) }
.wifi { fill: #1b7fb8 } .cellular { fill: #d9620d } .backlog { fill: #7d8794 } .debt { fill: #2a9d5c }
.grid, .limit { fill: none; vector-effect: non-scaling-stroke }
.grid { stroke: #8885 } .limit { stroke: #d0453a; stroke-dasharray: 5 3 }
"""


class Level(NamedTuple):
    """A value that holds for a while."""

    start_s: float
    end_s: float
    value: float = 1.0


def round_step(highest: float, steps_max: int) -> float:
    """The smallest step of 1, 2 or 5 × 10ⁿ that reaches `highest` within `steps_max` steps."""
    power = 10.0 ** math.floor(math.log10(highest / steps_max))
    return next(n * power for n in (1, 2, 5, 10) if n * power * steps_max >= highest * (1 - 1e-9))


def _round_time_s(length_s: float, steps_max: int) -> float:
    longest_s = math.ceil(length_s / steps_max / DAY) * DAY
    return next((step for step in ROUND_TIMES_S if step * steps_max >= length_s), longest_s)


class Charts:
    """Draws charts that share one time axis, in Unix time."""

    def __init__(self, start_s: float, end_s: float) -> None:
        self._start_s, self._end_s = start_s, max(end_s, start_s + 1)
        self.bar_s = _round_time_s(self._end_s - start_s, BARS_MAX)
        self._first_s = start_s - (start_s + time.localtime(start_s).tm_gmtoff) % self.bar_s
        inner = range(1, math.ceil((self._end_s - self._first_s) / self.bar_s))
        self._edges = [start_s, *(self._first_s + n * self.bar_s for n in inner), self._end_s]

    def means(self, levels: Iterable[Level]) -> list[float]:
        """The mean value during each bar. Time that no level covers counts as zero."""
        edges = self._edges
        sums = [0.0] * (len(edges) - 1)
        for start_s, end_s, value in levels:
            bar = max(int((start_s - self._first_s) // self.bar_s), 0)
            while bar < len(sums) and edges[bar] < end_s:
                sums[bar] += value * max(min(end_s, edges[bar + 1]) - max(start_s, edges[bar]), 0)
                bar += 1
        return [total / (edges[bar + 1] - edges[bar]) for bar, total in enumerate(sums)]

    def shares(self, title: str, lanes: Sequence[tuple[str, str, Sequence[Level]]]) -> str:
        """Chart shares of time. Each lane (label, CSS class, intervals) has its own scale."""
        shapes, labels = [], []
        pitch = 100 / (len(lanes) - 0.4)
        for number, (label, style, levels) in enumerate(lanes):
            means = self.means(levels)
            top = min(round_step(max(means), 1), 1) if any(means) else 1
            ceiling, floor = number * pitch, (number + 0.6) * pitch
            total_s = sum(
                m * (b - a) for m, a, b in zip(means, self._edges, self._edges[1:], strict=False)
            )
            how_long = f"{format_duration(total_s)} in all" if total_s else "never"
            shapes += [_rule(ceiling), _rule(floor)]
            shapes.append(
                self._bars(style, [floor - (floor - ceiling) * m / top for m in means], floor)
            )
            labels += [
                _label("name", ceiling, f"{label}: {how_long}"),
                _label("value", ceiling, f"{100 * top:.3g}%"),
                _label("value", floor, "0"),
            ]
        return self._figure(title, shapes, labels, height_em=6 * len(lanes) - 2.4)

    def amounts(
        self,
        title: str,
        style: str,
        levels: Iterable[Level],
        format_value: Callable[[float], str],
        limit: tuple[str, float] = ("", math.inf),
    ) -> str:
        means, (limit_name, limit_value) = self.means(levels), limit
        # A limit far above the data would flatten it, so then it is only named.
        limit_fits = limit_value <= 5 * max(means)
        highest = max(*means, limit_value if limit_fits else 0, 1)
        step = max(round_step(highest, VALUE_TICKS_MAX), 1)
        ticks = [n * step for n in range(math.ceil(highest / step - 1e-9) + 1)]

        def y(value: float) -> float:
            return 100 * (1 - value / ticks[-1])

        shapes = [*(_rule(y(tick)) for tick in ticks), self._bars(style, map(y, means), 100)]
        labels = [_label("value", y(tick), format_value(tick) if tick else "0") for tick in ticks]
        named = f"{limit_name}: {format_value(limit_value)}"
        if limit_fits:
            shapes.append(_rule(y(limit_value), "limit"))
            labels.append(_label("name", y(limit_value), named))
        elif math.isfinite(limit_value):
            labels.append(_label("name", 0, f"{named}, far above"))
        return self._figure(title, shapes, labels, height_em=9)

    def time_ticks(self) -> Iterator[tuple[float, str]]:
        """Yield ticks at round local times, also across a change to or from summer time."""
        step = timedelta(seconds=_round_time_s(self._end_s - self._start_s, TIME_TICKS_MAX))
        start = datetime.fromtimestamp(self._start_s)
        tick = start.replace(hour=0, minute=0, second=0, microsecond=0)
        tick += (start - tick) // step * step
        while (time_s := tick.timestamp()) <= self._end_s:
            form = "%H:%M:%S" if step.total_seconds() < MINUTE else "%H:%M"
            if time_s >= self._start_s:
                yield (
                    time_s,
                    local_time(time_s, form if tick.time() != tick.min.time() else "%-d %b"),
                )
            tick += step

    def _x(self, time_s: float) -> float:
        return 100 * (time_s - self._start_s) / (self._end_s - self._start_s)

    def _bars(self, style: str, tops: Iterable[float], floor: float) -> str:
        ends = map(self._x, self._edges[1:])
        outline = "".join(f"V{top:.1f}H{x:.2f}" for top, x in zip(tops, ends, strict=True))
        return f'<path class="{style}" d="M0 {floor:.1f}{outline}V{floor:.1f}Z"/>'

    def _figure(self, title: str, shapes: list[str], labels: list[str], height_em: float) -> str:
        for time_s, text in self.time_ticks():
            labels.append(
                f'<span class="time" style="left:{self._x(time_s):.2f}%">{escape(text)}</span>'
            )
        return (
            f'<figure>{element("figcaption", title)}<div class="plot" style="height:{height_em}em">'
            f'<svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" '
            f'aria-label="{escape(title)}">{"".join(shapes)}</svg>{"".join(labels)}</div></figure>'
        )


def _rule(y: float, style: str = "grid") -> str:
    return f'<path class="{style}" d="M0 {y:.1f}H100"/>'


def _label(style: str, y: float, text: str) -> str:
    return f'<span class="{style}" style="top:{y:.1f}%">{escape(text)}</span>'
