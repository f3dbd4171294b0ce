"""Turns the kernel's byte counters, which restart and wrap, into bytes since the last reading."""

from dataclasses import dataclass, field

WRAP = 2**32
INTERFACES_REMEMBERED = 32


@dataclass(slots=True)
class Counters:
    boot: str | None = None  # None before the first reading
    last: dict[str, tuple[int, int]] = field(default_factory=dict)
    # Each interface's data plan at the last reading.
    plans: dict[str, str] = field(default_factory=dict)

    def begin_reading(self, boot: str) -> None:
        if boot != self.boot:
            self.boot, self.last, self.plans = boot, {}, {}

    def advance(self, interface: str, tx_bytes: int, rx_bytes: int) -> int:
        """Bytes since the last reading. A new interface (a replugged modem) counts from zero."""
        last_tx, last_rx = self.last.pop(interface, (0, 0))
        self.last[interface] = (tx_bytes, rx_bytes)
        if len(self.last) > INTERFACES_REMEMBERED:
            gone = next(iter(self.last))
            del self.last[gone]
            self.plans.pop(gone, None)
        return _growth(last_tx, tx_bytes) + _growth(last_rx, rx_bytes)


def _growth(before: int, now: int) -> int:
    if now >= before:
        return now - before
    wrapped = WRAP // 2 <= before < WRAP  # otherwise the driver reset the counter
    return now + (WRAP - before) * wrapped
