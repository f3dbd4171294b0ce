"""The scheduler as a table: a few values in, and the link and each file's reason out."""
# ruff: noqa: E501 - a row to a line

import math
from dataclasses import replace

import pytest

from opecd.model.energy import Limits
from opecd.model.lanes import Group, Lane, LaneLoad
from opecd.model.plans import DataPlan
from opecd.model.reasons import Reason
from opecd.model.reasons import Reason as R
from opecd.policy.accounts import Accounts
from opecd.policy.demand import Demand
from opecd.policy.rates import RateEstimate
from opecd.policy.switching import SwitchState
from opecd.policy.waste import Waste
from opecd.scheduler.dispatch import Dispatcher, in_order
from opecd.scheduler.schedule import schedule
from opecd.scheduler.sleep import Effort, wake_by_s
from opecd.scheduler.snapshot import Abilities, Flight, PathState
from opecd.scheduler.waits import from_data, reason_for
from sim_backend.world.device import CELLULAR, WIFI
from tests.support.snapshots import DAY, HOUR, LANE, MB, NOW, file, snapshot

WHOLE_FILES = {"nas": Abilities(math.inf)}
MODEM_OFF = replace(CELLULAR, held=R.STANDBY, switch="modem", idle_power_w=0.1)
MODEM_ON = replace(MODEM_OFF, held=None)
WIFI_OFF = replace(WIFI, held=R.STANDBY, switch="wifi")


def alerts(size, every_s):
    demand = Demand.starting(0.0)
    for at_s in range(0, int(NOW), int(every_s)):
        demand.note_arrival(size, at_s)
    return {"demand": {9: demand}}


def modem(**state):
    return {"switches": {"modem": SwitchState(True, **state)}}


BURST = {"burst_bytes": 50 * MB}
LATER = [file(due_in=DAY, window=DAY)]
WAITS = [
    (R.PAUSED, {"paused": True}),
    (R.BATTERY_LOW, {"accounts": {"battery_low": True}, "links": []}),
    (R.NO_DESTINATION, {"destinations": {}}),
    (R.NO_LINK, {"links": [replace(CELLULAR, held=R.NO_CARRIER)]}),
    (R.ROAMING, {"links": [replace(CELLULAR, held=R.ROAMING)]}),
    (R.WRONG_NETWORK, {"paths": {("wwan0", "nas"): PathState(out_of_reach=R.WRONG_NETWORK)}}),
    (R.ACCOUNT_FULL, {"paths": {("wwan0", "nas"): PathState(backing_off=R.ACCOUNT_FULL)}}),
    (R.RETRY_LATER, {"links": [WIFI, CELLULAR], "files": LATER, "paths": {("wlan0", "nas"): PathState(backing_off=R.RETRY_LATER)}}),
    (R.WIFI_ONLY, {"lane": LANE._replace(wifi_only=True)}),
    (R.BACKFILL, {"lane": LANE._replace(backfill=True)}),
    (R.TOO_LARGE_FOR_CELLULAR, {"lane": LANE._replace(cellular_max_bytes=MB - 1)}),
    (R.WAITING_FOR_WIFI, {"files": LATER}),
    (R.NO_DEADLINE, {"files": [file(due_in=math.inf, window=math.inf)]}),
    (R.CAP_TOO_SMALL, {"files": [file(2000 * MB)]}),
    (R.CAP_SPENT, {"cap": {"used_bytes": 999.5 * MB}}),
    (R.CAP_KEPT, {"files": [file(600 * MB, math.inf, math.inf)]}),
    (R.CAP_RESERVED, {"cap": {"used_bytes": 700 * MB}, "accounts": alerts(5 * MB, 8 * HOUR)}),
    (R.CAP_RESERVED, {"cap": {"used_bytes": 950 * MB}, "priorities": frozenset({0, 9})}),
    (R.WASTED, {"files": [file(60 * MB)], "cap": {"waste": {"nas": Waste(150 * MB, 2, NOW)}}}),
    (R.PACED, {"plan": BURST, "cap": {"ahead_bytes": 49.5 * MB}}),
    (R.PACED, {"plan": BURST, "cap": {"ahead_bytes": 30 * MB}, "files": [file(200 * MB)]}),
    (R.PACED, {"plan": BURST, "cap": {"ahead_bytes": 45 * MB}, "priorities": frozenset({0, 9})}),
    (R.PACE_TOO_SMALL, {"plan": BURST, "files": [file(60 * MB)], "destinations": WHOLE_FILES}),
    (R.ENERGY_SPENT, {"accounts": {"debt_j": 3595}}),
    (R.BURST_TOO_SMALL, {"limits": Limits(0.8, 5)}),
    (R.BURST_TOO_SMALL, {"limits": Limits(0.1, 50), "files": [file(500 * MB)], "destinations": WHOLE_FILES}),
    (R.WIFI_MAY_RETURN, {"links": [replace(WIFI, held=R.NO_CARRIER), CELLULAR], "just_woke": True}),
    (R.WAITING_FOR_WIFI, {"links": [MODEM_OFF], "files": LATER}),
    (R.NO_COVERAGE, {"links": [MODEM_OFF], "accounts": modem(failures=2, changed_s=NOW - 10)}),
    (R.CAP_SPENT, {"links": [MODEM_OFF], "cap": {"used_bytes": 1000 * MB}}),
    (R.BURST_TOO_SMALL, {"links": [MODEM_OFF], "limits": Limits(0.1, 50)}),
]  # fmt: skip


@pytest.mark.parametrize(("reason", "values"), WAITS, ids=[reason.code for reason, _ in WAITS])
def test_the_decision_and_the_file_give_the_same_reason(reason, values):
    given = snapshot(**values)
    slot = schedule(given)

    assert (slot.link, slot.to_switch_on) == (None, None)
    assert slot.decision.reason is reason
    assert slot.reason_for(1, given.loads[0].groups[0]) is reason


SENDS = {
    "a due file": ("wwan0", {}),
    "WiFi when there is some": ("wlan0", {"links": [WIFI, CELLULAR], "files": LATER}),
    "WiFi, whatever the plan": ("wlan0", {"links": [WIFI], "cap": {"used_bytes": 1000 * MB}}),
    "after one costly failure": ("wwan0", {"files": [file(140 * MB)], "cap": {"waste": {"nas": Waste(150 * MB, 1, NOW)}}}),
    "a small file, some hours after two": ("wwan0", {"cap": {"waste": {"nas": Waste(500 * MB, 2, NOW - 6 * HOUR)}}}),
    "one priority keeps no reserve": ("wwan0", {"cap": {"used_bytes": 998 * MB}, "priorities": frozenset({0})}),
    "the top priority uses the reserve": (
        "wwan0",
        {"lane": LANE._replace(priority=9), "cap": {"used_bytes": 998 * MB}, "accounts": alerts(MB, HOUR)},
    ),
    "what the alerts will not need": ("wwan0", {"files": [file(700 * MB)], "accounts": alerts(MB, 8 * HOUR)}),
    "a part of a file above the burst": ("wwan0", {"plan": BURST, "files": [file(200 * MB)]}),
    "a small file beside one above the cap": ("wwan0", {"files": [file(2000 * MB), file(1000)]}),
    "cellular when WiFi has no route": (
        "wwan0",
        {"links": [WIFI, CELLULAR], "paths": {("wlan0", "nas"): PathState(out_of_reach=R.NO_ROUTE)}},
    ),
    "a second plan when the first is spent": (
        "usb0",
        {
            "links": [CELLULAR, replace(CELLULAR, name="usb0", network="phone", plan="phone")],
            "cap": {"used_bytes": 1000 * MB},
            "plans": {"cellular": DataPlan(cap_bytes=1000 * MB), "phone": DataPlan("phone", 5 * MB)},
        },
    ),
    "the deadline that only the second plan can meet": (
        "usb0",
        {
            "links": [CELLULAR, replace(CELLULAR, name="usb0", network="phone", plan="phone")],
            "files": [file(2 * MB), file(1000, DAY, DAY), file(1000, 2 * DAY, 2 * DAY)],
            "cap": {"used_bytes": 999.5 * MB},
            "plans": {"cellular": DataPlan(cap_bytes=1000 * MB), "phone": DataPlan("phone", 5 * MB)},
        },
    ),
    "early, on a link with a max_rate": ("wwan0", {"links": [replace(CELLULAR, max_rate=12_500)], "files": [file(20 * MB, 1800)]}),
    "what cannot wait for the next wake": ("wwan0", {"files": LATER, "next_wake_s": NOW + DAY - HOUR}),
    "what can, waits": (None, {"files": LATER, "next_wake_s": NOW + HOUR}),
}  # fmt: skip


@pytest.mark.parametrize(("link", "values"), SENDS.values(), ids=SENDS)
def test_the_link_that_is_chosen(link, values):
    slot = schedule(snapshot(**values))

    assert (slot.link and slot.link.name) == link


@pytest.mark.parametrize(
    ("link", "size", "tried"), [(WIFI, MB, True), (CELLULAR, MB, False), (WIFI, 50_000 * MB, False)]
)
def test_a_blocked_file_is_tried_only_where_it_is_free_and_could_go(link, size, tried):
    loads = [LaneLoad(LANE, upkeep=[file(size)])]

    assert (
        bool(schedule(snapshot(links=[link], loads=loads, destinations=WHOLE_FILES)).link) == tried
    )


def test_a_small_file_is_not_hidden_by_its_groups_mean_size():
    load = LaneLoad(LANE, [Group(NOW, HOUR, 4, 29 * MB)], smallest=[file(2 * MB)])

    assert schedule(snapshot(loads=[load], cap={"used_bytes": 995 * MB})).link is CELLULAR


def test_an_overdue_file_that_cannot_go_does_not_wake_the_modem_for_others():
    slot = schedule(snapshot([file(2000 * MB), *LATER]))

    assert slot.link is None
    assert [slot.reason_for(1, group) for group in (file(2000 * MB), *LATER)] == [
        R.CAP_TOO_SMALL,
        R.WAITING_FOR_WIFI,
    ]


def test_the_reserve_is_released_as_the_period_ends():
    given = snapshot(cap={"used_bytes": 700 * MB}, accounts=alerts(5 * MB, 8 * HOUR))
    given.accounts.cap_of("cellular").resets_at_s = NOW + DAY

    assert schedule(given).link is CELLULAR


RAISED = {"on_in_boot": "this boot", "is_up": True, "was_used": True}
SWITCHES = {
    "a due file raises the modem": ("wwan0", [], {"links": [MODEM_OFF]}),
    "WiFi is looked at first": (
        "wlan0", [], {"links": [WIFI_OFF, MODEM_OFF], "accounts": {"switches": {"wifi": SwitchState(False, failures=9, changed_s=NOW - 200)}}},
    ),
    "but not twice running": (
        "wwan0", [], {"links": [WIFI_OFF, MODEM_OFF], "accounts": {"switches": {"wifi": SwitchState(False, failures=9, changed_s=NOW - 5)}}},
    ),
    "an idle modem goes off": (None, ["wwan0"], {"links": [MODEM_ON], "files": LATER, "accounts": modem(changed_s=NOW - 6, **RAISED)}),
    "unless it is wanted soon": (
        None, [], {"links": [MODEM_ON], "loads": [], "next_retry_s": NOW + 20, "accounts": modem(changed_s=NOW - 6, **RAISED)},
    ),
    "or somebody else raised it": (None, [], {"links": [MODEM_ON], "files": LATER}),
    "one that has just dropped may still be theirs": (None, [], {"links": [MODEM_OFF], "accounts": modem(dropped_s=NOW - 2)}),
    "one that roams goes off at once": (
        None, ["wwan0"], {"links": [replace(MODEM_OFF, held=R.ROAMING)], "accounts": modem(changed_s=NOW, on_in_boot="this boot")},
    ),
    "one that finds no network is given up": (
        None, ["wwan0"], {"links": [replace(MODEM_OFF, held=R.CONNECTING)], "accounts": modem(changed_s=NOW - 181, on_in_boot="this boot")},
    ),
}  # fmt: skip


@pytest.mark.parametrize(("raised", "lowered", "values"), SWITCHES.values(), ids=SWITCHES)
def test_links_on_demand(raised, lowered, values):
    slot = schedule(snapshot(**values))

    assert (slot.to_switch_on and slot.to_switch_on.name) == raised
    assert [link.name for link in slot.to_switch_off] == lowered
    assert slot.link is None


@pytest.mark.parametrize(
    ("chunk_bytes", "values", "link", "reason"),
    [
        (0, {}, "wlan0", R.UNMETERED),
        (MB, {}, "wwan0", R.FINISHING_PIECE),
        (MB, {"paused": True}, None, R.PAUSED),
        (MB, {"accounts": {"debt_j": 3600}, "links": [CELLULAR]}, None, R.ENERGY_SPENT),
    ],
)
def test_only_a_hard_limit_cuts_a_chunk(chunk_bytes, values, link, reason):
    busy = {"busy": "wwan0", "flights": [Flight(7, LANE, LATER[0], chunk_bytes)]}
    slot = schedule(snapshot(LATER, **{"links": [WIFI, CELLULAR]} | busy | values))

    assert (slot.link and slot.link.name, slot.decision.reason) == (link, reason)


def test_what_is_in_flight_counts_against_the_cap_and_the_seats():
    slot = schedule(snapshot([file(1000)], cap={"used_bytes": 999.9 * MB}))
    first, second, third = (Flight(n, LANE, file(1000)) for n in range(3))

    assert Dispatcher(slot, [first], 0, 0).admits(second)
    assert not Dispatcher(slot, [first], 0, 60_000).admits(second)
    assert not Dispatcher(slot, [first, second], 0, 0).seats(third.lane)


def test_files_go_by_priority_and_deadline_and_a_lane_keeps_its_own_order():
    newest, urgent = Lane(2, "nas", newest_first=True), Lane(3, "nas", priority=1)
    files = [(1, newest, 30), (2, newest, 10), (3, LANE, 20), (4, urgent, 99)]
    ordered = in_order([Flight(n, lane, file(), due_s=due_s) for n, lane, due_s in files])

    assert [flight.id for flight in ordered] == [4, 1, 3, 2]


@pytest.mark.parametrize("due_in", [-DAY, 60, 600])
def test_a_file_that_was_held_at_the_last_wake_asks_for_no_wake_at_once(due_in):
    files = [file(due_in=due_in, window=DAY)]

    assert wake_by_s([LaneLoad(Lane(1, "a"), files)], Accounts(NOW), -math.inf, Effort()) == NOW
    assert (
        wake_by_s([LaneLoad(Lane(1, "a"), files)], Accounts(NOW), NOW, Effort()) == NOW + 6 * HOUR
    )


@pytest.mark.parametrize("size", [1000, 300 * MB])
def test_a_device_that_wakes_when_told_to_sends_and_is_on_time(size):
    files = [file(size, DAY, DAY)]
    loads, accounts = [LaneLoad(Lane(1, "a"), files)], snapshot(files).accounts
    wake_s = wake_by_s(loads, accounts, -math.inf, Effort())
    given = snapshot(files, next_wake_s=wake_s)
    given.accounts.as_of_s = wake_s

    assert NOW + DAY / 2 < wake_s < NOW + DAY - size / CELLULAR.rate_guess
    assert schedule(given).link is CELLULAR


@pytest.mark.parametrize(
    ("link", "recent", "goes"), [(WIFI, 3e3, False), (WIFI, 3e5, True), (CELLULAR, 3e5, False)]
)
def test_a_slow_spell_holds_a_whole_file_only_until_a_free_link_is_seen_fast(link, recent, goes):
    rates = {link.network: RateEstimate(3e3, 500, recent, NOW - HOUR)}
    held = {"limits": Limits(0.8, 40), "destinations": WHOLE_FILES, "accounts": {"rates": rates}}
    slot = schedule(snapshot([file(MB)], (link,), **held))

    assert bool(slot.link) == goes
    assert goes or slot.reason_for(LANE.id, file(MB)) is R.BURST_TOO_SMALL


def test_a_file_that_was_held_gets_one_more_wake_before_its_deadline():
    loads = [LaneLoad(Lane(1, "a"), [file(due_in=HOUR, window=DAY)])]

    assert NOW + 300 < wake_by_s(loads, Accounts(NOW), NOW, Effort()) < NOW + HOUR - 600


def test_a_rule_that_format_4_stored_gives_the_reasons_that_it_gave_then():
    waits = from_data([[["WAITING_FOR_WIFI", -1.0, [NOW, 0.5, True], NOW]]])

    assert reason_for(waits, file(1000, 1000, HOUR)) is Reason.IN_LINE
    assert reason_for(waits, file(1000, 3000, HOUR)) is Reason.WAITING_FOR_WIFI
