"""The state of an on-demand link: whether we switched it on, and how well it has connected."""

import math
from dataclasses import dataclass

# By whether the link is metered. A modem registers, attaches and asks for an address.
FIRST_CONNECT_S = {False: 10.0, True: 30.0}
# Connecting may take this many times the usual time. Waiting longer mostly burns energy where there
# is no coverage, so only one of every few tries allows a modem the time for a cold start.
PATIENCE, PATIENCE_S_MIN = 2.2, 30.0
COLD_START_S, COLD_START_EVERY = 180.0, 4
FIRST_REST_S = 60.0
# A rest waits no longer than this for an outage to end, since one long outage can seem usual.
AWAY_S_MAX = 1800.0
# A modem's rest takes at most this share of the time in which a deadline could still be met.
REST_SHARE = 0.8
REST_S_MAX = {False: 1800.0, True: 7200.0}


@dataclass(slots=True)
class SwitchState:
    metered: bool
    on_in_boot: str | None = None  # the boot in which we switched it on; None if we did not
    changed_s: float | None = None  # when it was last switched on or off, came up or went down
    is_up: bool = False
    was_used: bool = False  # since it was switched on
    is_switching_off: bool = False  # we asked for it to go off, which may still fail
    dropped_s: float | None = None  # when it went down, if someone else had switched it on
    learned_s: float | None = None  # how long connecting usually takes
    failures: int = 0  # times in a row that it was switched on and carried nothing

    @property
    def connect_s(self) -> float:
        return FIRST_CONNECT_S[self.metered] if self.learned_s is None else self.learned_s

    @property
    def is_due_a_cold_start(self) -> bool:
        return self.metered and (self.failures + 1) % COLD_START_EVERY == 0

    @property
    def patience_s(self) -> float:
        usual_s = max(PATIENCE * self.connect_s, PATIENCE_S_MIN)
        may_be_cold = self.learned_s is None or self.is_due_a_cold_start
        return max(usual_s, COLD_START_S) if self.metered and may_be_cold else usual_s

    def since_s(self, now_s: float) -> float:
        return math.inf if self.changed_s is None else now_s - self.changed_s

    def shows_no_coverage(self, now_s: float) -> bool:
        """For a link that is not usable: whether we have asked it for long enough to know."""
        return bool(self.on_in_boot) and self.since_s(now_s) > 2 * self.connect_s

    def rest_left_s(self, now_s: float, due_s: float = math.inf, away_s: float = 0.0) -> float:
        """How long the link must stay off. WiFi also pauses after a success, to gather files.

        A modem expects coverage to stay away for `away_s`, but tries again in time for `due_s`.
        """
        if self.dropped_s is not None and now_s < self.dropped_s + self.patience_s:
            return self.dropped_s + self.patience_s - now_s  # its owner may still reconnect it
        if self.on_in_boot or (self.metered and not self.failures):
            return 0.0
        rest_s = FIRST_REST_S * 2.0 ** min(max(self.failures - 1, 0), 20)
        if self.metered:
            had_s = due_s - now_s + self.since_s(now_s) - self.patience_s
            rest_s = min(max(rest_s, min(away_s, AWAY_S_MAX)), max(had_s * REST_SHARE, 0.0))
        rest_s = min(rest_s, REST_S_MAX[self.metered])
        return max(rest_s - self.since_s(now_s), 0.0)

    def note_switched_on(self, boot: str, now_s: float) -> None:
        self.on_in_boot, self.changed_s, self.is_up, self.was_used = boot, now_s, False, False
        self.is_switching_off = False

    def note_state(self, is_up: bool, now_s: float) -> None:
        if is_up == self.is_up:
            return
        if not self.on_in_boot:
            self.is_up, self.dropped_s = is_up, None if is_up or self.is_switching_off else now_s
            return
        if is_up and not self.was_used:
            # A slow connection may only have waited for coverage, so it counts half.
            took_s = min(self.since_s(now_s), self.patience_s)
            self.learned_s = (took_s + (self.learned_s or took_s)) / 2
        self.is_up, self.changed_s = is_up, now_s

    def note_switched_off(self, now_s: float) -> None:
        self.failures = 0 if self.was_used else self.failures + 1
        self.on_in_boot, self.changed_s, self.is_up = None, now_s, False
        self.is_switching_off = True
