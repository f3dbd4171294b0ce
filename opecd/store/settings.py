"""Small values that every process shares: the pause switch and the queue's own clock."""

import json
import math
from collections.abc import Callable
from typing import Any

from opecd.model.time import Clock, is_real_date
from opecd.store.database import Database

# A longer gap between boots is more likely a wrong clock than a long sleep.
DOWNTIME_S_MAX = 400 * 86400.0
# If the wall clock shows less downtime than this, assume it stopped, as with a flat RTC battery.
CLOCK_STOOD_STILL_S = 30.0


class Settings:
    def __init__(self, database: Database, now_s: Callable[[], float]) -> None:
        self._database = database
        self._now_s = now_s

    def get(self, key: str) -> Any:
        value = self._database.value("SELECT value FROM settings WHERE key = ?", (key,))
        return None if value is None else json.loads(value)

    def set(self, key: str, value: object) -> None:
        # Unlike REPLACE, this leaves the index's page alone.
        sql = "INSERT INTO settings VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2"
        self._database.execute(sql, (key, json.dumps(value)))

    def get_for(self, key: str, folder: str) -> Any:
        """One watched folder's share of a setting."""
        return (self.get(key) or {}).get(folder)

    def set_for(self, key: str, folder: str, value: object) -> None:
        self.set(key, (self.get(key) or {}) | {folder: value})

    @property
    def paused(self) -> bool:
        return self.pause_left_s > 0

    @property
    def pause_left_s(self) -> float:
        """The setting is true, false, or the time on the timeline at which the pause ends."""
        paused = self.get("paused")
        if isinstance(paused, float):
            return max(paused - self._now_s(), 0.0)
        return math.inf if paused else 0.0

    def pause(self, paused: bool, for_s: float = math.inf) -> None:
        with self._database.transaction():
            self.set("paused", paused and (math.isinf(for_s) or self._now_s() + for_s))


class Timeline:
    """A clock in seconds that runs through suspends and reboots, and never goes back.

    Deadlines use it. Within a boot it is the uptime plus a stored offset. The time between two
    boots comes from the wall clock if that was plausible on both sides, or else from the scheduled
    wake. Once the wall clock is synchronised ("vouched"), the timeline catches up with the time
    that it missed.
    """

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.clock = clock
        self._settings = settings
        self._state = self._find_state()

    @property
    def is_behind(self) -> bool:
        """Whether the wall clock is now synchronised, so that `catch_up` should be called."""
        return not self._state["vouched"] and self._is_vouched()

    @property
    def assumed_s(self) -> float:
        """The total time that was added by assuming that the device woke on schedule."""
        return float(self._state["assumed_s"])

    @property
    def unplaced_s(self) -> float:
        """The total time caught up after unsynchronised boots. It may have passed before them."""
        return float(self._state["unplaced_s"])

    def now_s(self) -> float:
        return self.clock.uptime_s() + float(self._state["offset_s"])

    def from_uptime(self, uptime_s: float) -> float:
        return uptime_s + float(self._state["offset_s"])

    def to_uptime(self, time_s: float) -> float:
        return time_s - float(self._state["offset_s"])

    def mark(self, **more: float) -> float:
        """Inside a transaction: save the current time, so that the next boot continues from it."""
        # Another process may have been first in this boot, or have caught up.
        self._state = self._find_state() | more
        now_s = self.now_s()
        self._settings.set(
            "timeline", self._state | {"time_s": now_s, "wall_s": self.clock.wall_s()}
        )
        return now_s

    def reload(self) -> None:
        """Reread the state, after a transaction that changed it was rolled back."""
        self._state = self._find_state()

    def expect_wake_at(self, time_s: float) -> None:
        """Inside a transaction: save the wake time. A boot with no RTC assumes it is that time."""
        self.mark(wake_s=time_s)

    def catch_up(self) -> tuple[float, float]:
        """Inside a transaction: add missed time. Return the old boot time and the time added."""
        booted_s = self.mark() - self.clock.uptime_s()
        caught_up = self._vouched(self._state)
        self.mark(**caught_up)
        return booted_s, caught_up["offset_s"] - booted_s

    def _is_vouched(self) -> bool:
        return is_real_date(self.clock.wall_s()) and self.clock.synced()

    def _vouched(self, state: dict[str, Any]) -> dict[str, Any]:
        """Correct the state by a synchronised wall clock.

        `lead_s` is its last known lead over us.
        """
        booted_wall_s, offset_s = self.clock.wall_s() - self.clock.uptime_s(), state["offset_s"]
        if (
            state["lead_s"] is not None
            and 0 < booted_wall_s - state["lead_s"] - offset_s < DOWNTIME_S_MAX
        ):
            offset_s = booted_wall_s - state["lead_s"]
        unplaced_s = state["unplaced_s"] + (offset_s - state["offset_s"]) * state["after_undated"]
        known = {"lead_s": booted_wall_s - offset_s, "vouched": True, "unplaced_s": unplaced_s}
        return state | known | {"offset_s": offset_s}

    def _find_state(self) -> dict[str, Any]:
        last, boot = self._settings.get("timeline"), self.clock.boot_id()
        unknown = {"boot": boot, "lead_s": None, "vouched": False, "assumed_s": 0.0}
        unknown |= {"unplaced_s": 0.0, "after_undated": False}
        if last and last["boot"] == boot:
            return unknown | dict(last)
        wall_s, uptime_s = self.clock.wall_s(), self.clock.uptime_s()
        if last is None:
            return unknown | {"offset_s": wall_s - uptime_s if is_real_date(wall_s) else 0.0}
        gap_s, vouched = wall_s - last["wall_s"], self._is_vouched()
        dated = is_real_date(wall_s) and is_real_date(last["wall_s"]) and gap_s < DOWNTIME_S_MAX
        anchored = vouched and last.get("lead_s") is not None
        off_s = max(gap_s - uptime_s, 0.0) if dated and not anchored else 0.0
        assumed_s = 0.0
        if not vouched and (off_s < CLOCK_STOOD_STILL_S or not self.clock.runs_while_off()):
            assumed_s = max(last.get("wake_s", -math.inf) - last["time_s"] - uptime_s - off_s, 0.0)
        state = unknown | {
            "offset_s": last["time_s"] + off_s + assumed_s,
            "lead_s": last.get("lead_s"),
            "unplaced_s": last.get("unplaced_s", 0.0),
            "after_undated": not last.get("vouched"),
            "assumed_s": last.get("assumed_s", 0.0) + assumed_s,
        }
        return self._vouched(state) if vouched else state
