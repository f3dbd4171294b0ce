"""Every reason to send or to wait. One table feeds status, JSON, the log and the manual."""

import re
from collections.abc import Iterable
from enum import Enum


class Reason(Enum):
    """The value is the sentence a user reads; it names the setting that would change it."""

    UNMETERED = "it costs no cellular data"
    DEADLINE = "a deadline is near"
    BACKLOG = "the backlog is too large to wait for WiFi"
    FINISHING_PIECE = "finishing a chunk that could not be resumed"

    EMPTY = "nothing to send"
    PAUSED = "paused (opecd resume)"
    BATTERY_LOW = "the battery is low (energy.battery_floor)"
    NO_LINK = "no usable link (opecd doctor)"
    WAITING_FOR_WIFI = "waiting for WiFi while there is time (--deadline, policy.v)"
    NO_DEADLINE = "waiting for WiFi, with no deadline to meet (--deadline)"
    WIFI_ONLY = "waiting for WiFi, as asked (--wifi-only)"
    WIFI_MAY_RETURN = "just started or woke up, so WiFi gets a moment to connect"
    SAVING_ENERGY = "saving energy for a faster moment (energy.budget)"
    ENERGY_SPENT = "the energy budget is spent for now (energy.budget, energy.burst)"
    BURST_TOO_SMALL = "needs more energy at once than is ever allowed (energy.burst)"
    COUNT_NOT_KEPT = (
        "the state folder is in memory, so the data cap cannot be kept (state_dir, cellular.cap)"
    )
    CAP_SPENT = "too little of the data cap is left (cellular.cap)"
    CAP_KEPT = "the rest of the data cap is kept for files with a deadline (cellular.cap)"
    CAP_TOO_SMALL = "larger than the whole data cap, so it needs WiFi (cellular.cap)"
    CAP_RESERVED = "the rest of the data cap is held for files of higher priority (--priority)"
    PACED = "ahead of the data plan's even pace (cellular.burst)"
    PACE_TOO_SMALL = (
        "it cannot go in parts as small as the burst, so it needs WiFi (cellular.burst)"
    )
    TOO_LARGE_FOR_CELLULAR = "waiting for WiFi, because of its size (cellular_max_size)"
    BACKFILL = "waiting for WiFi, because it was there before its watch (existing)"
    FREE_HOURS = "waiting for the data plan's free hours while there is time (cellular.free_hours)"
    BATTERY_RESERVED = (
        "the battery's charge is kept for the device and for higher priorities (energy.reserve)"
    )
    BATTERY_UNKNOWN = "the battery cannot be read, so routine files wait for a while (opecd doctor)"
    WASTED = "its destination has wasted too much of the data cap, so it needs WiFi (opecd retry)"
    ACCOUNT_FULL = "the account at its destination is full"
    OUTLASTS_LINK = "the link keeps dropping before it is through, and the server cannot resume it"
    WRONG_NETWORK = "waiting for one of its destination's networks (networks)"
    OTHER_ROUTER = "its server is private, and may be a stranger's on this network (networks)"
    RAISING = "switching a link on (on_demand in [[link]])"
    NO_COVERAGE = "nothing got through on a link on demand; it stays off for a while"
    RETRY_LATER = "waiting to try again after a failure (opecd retry)"
    FILE_MISSING = "the file is not in its watched folder; waiting for it to return (opecd cancel)"
    FILE_CHANGED = "the file has changed; its new version is queued once it has settled (settle)"
    FILE_UNREADABLE = "the file cannot be read; it is tried again, and other files go on"
    REST_OF_FOLDER = "waiting for the rest of its folder to arrive (last)"
    NO_DESTINATION = "its destination is not in the loaded configuration (opecd reload)"
    NOT_RUNNING = "the daemon is not running (opecd run, or systemctl start opecd)"
    BETTER_LINK = "another link is the better choice"
    IN_LINE = "in line behind other files (--priority)"

    DOWN = "switched off"
    STANDBY = "off until it is needed (on_demand in [[link]])"
    NO_CARRIER = "not connected"
    CONNECTING = "still connecting"
    NO_ADDRESS = "connected, but has no address"
    NO_ROUTE = "connected, but has no route to the destination (opecd doctor)"
    NOT_NEEDED = "not needed: every destination is on this device"
    ACCESS_POINT = "an access point of this device's own, and no uplink"
    IGNORED = 'ignored (kind = "ignore" in [[link]])'
    TUNNEL_BYPASSED = "a tunnel that no upload is routed into (network.vpn)"
    TUNNEL_REQUIRED = "uploads must go through a tunnel (network.vpn)"
    ROAMING = "roaming (cellular.roaming)"
    CAPTIVE = "behind a login page (log in, then opecd retry)"
    DEAD = "connected, but no destination answers (opecd doctor)"

    __hash__ = object.__hash__  # Enum's own is written in Python, and decisions hash many

    @property
    def code(self) -> str:
        """The stable name for programs."""
        return self.name.lower().replace("_", "-")

    def for_plan(self, section: str) -> str:
        """The sentence, naming the settings of this data plan's section, such as `plan.sim`."""
        return re.sub(r"\bcellular\.(?=[a-z])", lambda _: f"{section}.", self.value)


AFTER_A_FAILURE = (
    Reason.RETRY_LATER,
    Reason.CAPTIVE,
    Reason.DEAD,
    Reason.ACCOUNT_FULL,
    Reason.OTHER_ROUTER,
)
# When links have different reasons, the user is shown the one that comes first here.
_MOST_TELLING = (
    Reason.PAUSED,
    Reason.BATTERY_LOW,
    Reason.IN_LINE,
    Reason.RAISING,
    Reason.BATTERY_RESERVED,
    Reason.BATTERY_UNKNOWN,
    Reason.SAVING_ENERGY,
    Reason.ENERGY_SPENT,
    Reason.BURST_TOO_SMALL,
    Reason.ACCOUNT_FULL,
    Reason.RETRY_LATER,
    Reason.OUTLASTS_LINK,
    Reason.CAPTIVE,
    Reason.DEAD,
    Reason.OTHER_ROUTER,
    Reason.COUNT_NOT_KEPT,
    Reason.FREE_HOURS,
    Reason.PACED,
    Reason.CAP_SPENT,
    Reason.CAP_RESERVED,
    Reason.CAP_KEPT,
    Reason.WASTED,
    Reason.PACE_TOO_SMALL,
    Reason.CAP_TOO_SMALL,
    Reason.WIFI_ONLY,
    Reason.TOO_LARGE_FOR_CELLULAR,
    Reason.BACKFILL,
    Reason.WAITING_FOR_WIFI,
    Reason.NO_DEADLINE,
    Reason.WIFI_MAY_RETURN,
    Reason.NO_COVERAGE,
    Reason.WRONG_NETWORK,
    Reason.FILE_MISSING,
    Reason.REST_OF_FOLDER,
    Reason.NO_DESTINATION,
    Reason.ROAMING,
    Reason.TUNNEL_REQUIRED,
)
_RANKS = {reason: rank for rank, reason in enumerate(_MOST_TELLING)}


def most_telling(reasons: Iterable[Reason]) -> Reason:
    return min(filter(_RANKS.__contains__, reasons), key=_RANKS.__getitem__, default=Reason.NO_LINK)
