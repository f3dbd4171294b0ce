"""Generates a scenario's link rates and files. All randomness comes from the given generator."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from opecd.errors import InputError
from opecd.units import parse_duration, parse_size

Floats = NDArray[np.float64]

PERIOD_SHAPES = ("fixed", "exponential", "heavy-tailed")
# Measured gaps between WiFi contacts follow a power law with about this exponent.
HEAVY_TAIL = 1.5
FILES_MAX = 20_000_000
# In a run on the engine, each file is a row in memory and takes about a millisecond.
ENGINE_FILES_MAX = 1_000_000


class Rates(Protocol):
    def sample(self, slots: int, slot_s: float, rng: Generator) -> Floats:
        """The mean rate in each slot, in bytes a second; 0 where the link is down."""
        ...


@dataclass(frozen=True)
class Distribution:
    """Drawn afresh every slot."""

    values: tuple[float, ...]
    probabilities: tuple[float, ...]

    def sample(self, slots: int, slot_s: float, rng: Generator) -> Floats:
        return rng.choice(np.array(self.values, dtype=float), slots, p=self.probabilities)


@dataclass(frozen=True)
class Wandering:
    """Log-normal around a mean, with good and bad stretches."""

    mean: float
    spread: float = 0.0  # the standard deviation of the rate's logarithm
    stretch_s: float = 60.0

    def sample(self, slots: int, slot_s: float, rng: Generator) -> Floats:
        position = np.arange(slots) * min(slot_s / self.stretch_s, 1.0)
        knots = rng.standard_normal(int(position[-1]) + 2)
        # Mixing by sine and cosine keeps the variance the same between the knots.
        angle, knot = position % 1 * math.pi / 2, position.astype(int)
        noise = knots[knot] * np.cos(angle) + knots[knot + 1] * np.sin(angle)
        rates: Floats = self.mean * np.exp(self.spread * noise - self.spread**2 / 2)
        return rates


@dataclass(frozen=True)
class OnOff:
    """Periods of the given mean lengths, starting with the link up."""

    while_on: Rates
    on_s: float
    off_s: float
    shape: str = "exponential"

    def sample(self, slots: int, slot_s: float, rng: Generator) -> Floats:
        edges = np.arange(slots + 1) * slot_s
        cycles = int(edges[-1] / (self.on_s + self.off_s)) + 1
        means = np.tile([self.on_s, self.off_s], cycles)
        lengths = means * self._factors(len(means), rng)
        while lengths.sum() < edges[-1]:
            lengths = np.append(lengths, means * self._factors(len(means), rng))
        on_lengths = lengths * (np.arange(len(lengths)) % 2 == 0)
        on_so_far = np.interp(
            edges, np.append(0, lengths.cumsum()), np.append(0, on_lengths.cumsum())
        )
        share_on = np.round(np.diff(on_so_far) / slot_s, 6)
        rates: Floats = self.while_on.sample(slots, slot_s, rng) * share_on
        return rates

    def _factors(self, count: int, rng: Generator) -> Floats:
        if self.shape == "fixed":
            return np.ones(count)
        if self.shape == "exponential":
            return rng.exponential(1.0, count)
        return (1 + rng.pareto(HEAVY_TAIL, count)) * (HEAVY_TAIL - 1) / HEAVY_TAIL


@dataclass(frozen=True)
class Recorded:
    """Each rate holds from its time until the next. Past the end, the record repeats."""

    edges_s: Floats  # one more than there are rates, starting at 0
    rates: Floats

    def sample(self, slots: int, slot_s: float, rng: Generator) -> Floats:
        so_far = np.append(0, np.cumsum(self.rates * np.diff(self.edges_s)))
        laps, into_s = np.divmod(np.arange(slots + 1) * slot_s, self.edges_s[-1])
        carried = np.diff(np.interp(into_s, self.edges_s, so_far)) + np.diff(laps) * so_far[-1]
        return np.where(carried > so_far[-1] * 1e-13, carried / slot_s, 0.0)


class Workload(Protocol):
    def files(self, until_s: float, slot_s: float, rng: Generator) -> tuple[Floats, Floats]:
        """When each file arrives, and its size."""
        ...


@dataclass(frozen=True)
class Periodic:
    size_bytes: float
    every_s: float

    def files(self, until_s: float, slot_s: float, rng: Generator) -> tuple[Floats, Floats]:
        check_count(until_s / self.every_s, FILES_MAX)
        times = np.arange(0, until_s, self.every_s, dtype=float)
        return times, np.full(len(times), float(self.size_bytes))


@dataclass(frozen=True)
class EverySlot:
    """A file of a random size, or none, in every slot."""

    sizes: Distribution

    def files(self, until_s: float, slot_s: float, rng: Generator) -> tuple[Floats, Floats]:
        sizes = self.sizes.sample(max(round(until_s / slot_s), 0), slot_s, rng)
        slots = np.flatnonzero(sizes)
        return (slots * slot_s).astype(np.float64), sizes[slots]


def check_count(files: float, most: int = ENGINE_FILES_MAX) -> None:
    if files > most:
        raise InputError(f"the workload makes more than {most:,} files; use fewer, larger ones")


def parse_workload(value: object) -> Periodic:
    size, slash, every = str(value).partition("/")
    if not slash:
        raise ValueError(f'expected a size and an interval, such as "10MB/60s", got "{value}"')
    every = every.strip()
    workload = Periodic(
        parse_size(size), parse_duration(f"1{every}" if every[:1].isalpha() else every)
    )
    if not workload.size_bytes or not workload.every_s:
        raise ValueError(f'the size and the interval must be more than zero, got "{value}"')
    return workload
