"""Turning the kernel's byte counters, which restart and wrap, into bytes since the last look."""

from dataclasses import dataclass, field

WRAP = 2**32
INTERFACES_REMEMBERED = 32


@dataclass(slots=True)
class Counters:
    boot: str | None = None  # None before the first look
    last: dict[str, tuple[int, int]] = field(default_factory=dict)
    plans: dict[str, str] = field(default_factory=dict)  # by interface, at the last look

    def begin_look(self, boot: str) -> None:
        if boot != self.boot:
            self.boot, self.last, self.plans = boot, {}, {}

    def advance(self, interface: str, tx_bytes: int, rx_bytes: int) -> int:
        """An interface that was not there before, such as a replugged modem, began at zero."""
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
    wrapped = WRAP // 2 <= before < WRAP  # or else the driver has started it afresh
    return now + (WRAP - before) * wrapped
