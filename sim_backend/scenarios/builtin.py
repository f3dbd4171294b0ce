"""The scenarios that come with opecd. Apart from the paper's, their figures are invented."""

import math
from dataclasses import replace

from opecd.model.energy import Limits
from opecd.model.plans import DataPlan
from opecd.policy.paper import PACKET_BYTES
from sim_backend.scenarios.processes import Distribution, EverySlot, OnOff, Periodic, Wandering
from sim_backend.scenarios.scenario import LinkModel, Scenario, Stream, cellular
from sim_backend.world.battery import BatteryModel
from sim_backend.world.sun import winter_sun

MBIT = 1e6 / 8
MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0


def _packets(chances: dict[int, float]) -> Distribution:
    return Distribution(tuple(n * PACKET_BYTES for n in chances), tuple(chances.values()))


PAPER = Scenario(
    "paper",
    (
        LinkModel("wwan0", _packets({0: 0.1, 1: 0.2, 2: 0.7}), metered=True, power_w=1.15),
        # The paper gives this figure as p_c a second time, which is a misprint for p_w.
        LinkModel("wlan0", _packets({0: 0.7, 2: 0.05, 4: 0.05, 10: 0.1, 20: 0.1}), power_w=1.1),
    ),
    duration_s=100_000,
    slot_s=1.0,
    workload=EverySlot(_packets({0: 0.2, 2: 0.3, 3: 0.5})),
    deadline_s=math.inf,
    limits=Limits(budget_w=0.8),
    paper_model=True,
    policy="paper",
)

# A dashcam: short WiFi contacts, and a modem whose rate changes with the road.
COMMUTE = Scenario(
    "commute",
    (
        cellular("wwan0", OnOff(Wandering(15 * MBIT, 0.8), 30 * MINUTE, 30)),
        LinkModel("wlan0", OnOff(Wandering(20 * MBIT, 0.6, 30), 2 * MINUTE, 25 * MINUTE)),
    ),
    duration_s=12 * HOUR,
    workload=Periodic(10e6, MINUTE),
)

# A laptop: hours on WiFi, and gaps that are mostly short but now and then very long.
DAILY = Scenario(
    "daily",
    (
        cellular("wwan0", OnOff(Wandering(10 * MBIT, 0.7, 5 * MINUTE), 6 * HOUR, 3 * MINUTE)),
        LinkModel("wlan0", OnOff(Wandering(30 * MBIT, 0.4), 2 * HOUR, 3 * HOUR, "heavy-tailed")),
    ),
    duration_s=14 * DAY,
    workload=Periodic(20e6, 30 * MINUTE),
    deadline_s=6 * HOUR,
)

# A wildlife camera: a weak modem, a rare visit with WiFi, and a week with three dark days.
SOLAR = Scenario(
    "solar",
    (
        cellular("wwan0", OnOff(Wandering(3 * MBIT, 0.7, 10 * MINUTE), 8 * HOUR, 10 * MINUTE)),
        LinkModel("wlan0", OnOff(Wandering(20 * MBIT, 0.3), 20 * MINUTE, 3 * DAY, "fixed")),
    ),
    duration_s=14 * DAY,
    workload=Periodic(3e6, 30 * MINUTE),
    deadline_s=DAY,
    limits=Limits(budget_w=0.05, burst_j=1800, battery_floor_percent=15),
    battery=BatteryModel(capacity_j=20 * HOUR, idle_w=0.33, solar_w=3.0, start_percent=60),
)

_STEADY_MODEM = cellular("wwan0", Wandering(5 * MBIT))

# A camper van: a month away from WiFi, and a plan that holds a twentieth of what it records.
TRIP = Scenario(
    "trip",
    (_STEADY_MODEM,),
    duration_s=30 * DAY,
    plan=DataPlan(cap_bytes=1e9),
    streams=(
        Stream("alerts", Periodic(200e3, 8 * HOUR), 5 * MINUTE, priority=9),
        Stream("photos", Periodic(300e3, 30 * MINUTE), HOUR, priority=1),
        Stream("clips", Periodic(50e6, 2 * HOUR), DAY),
    ),
)

# A webcam on a hut: the plan holds a quarter of its pictures, and the latest matters most.
LOOKOUT = Scenario(
    "lookout",
    (_STEADY_MODEM,),
    duration_s=30 * DAY,
    plan=DataPlan(cap_bytes=1e9, burst_bytes=50e6),
    streams=(Stream("pictures", Periodic(3e6, 30 * MINUTE), HOUR, newest_first=True),),
)

# The wildlife camera's modem, which left on would cost more than all its sending.
FIELD = Scenario(
    "field",
    (replace(SOLAR.links[0], idle_power_w=0.1, on_demand=True, connect_s=30),),
    duration_s=14 * DAY,
    streams=(Stream("pictures", Periodic(3e6, 30 * MINUTE), 6 * HOUR),),
)

# A solar camera in December. The sun pays for the device and its alerts, but not for all its clips.
WINTER = Scenario(
    "winter",
    (cellular("wwan0", Wandering(MBIT)),),
    duration_s=30 * DAY,
    slot_s=60.0,
    limits=Limits(budget_w=0.8, burst_j=3600, battery_floor_percent=15),
    battery=BatteryModel(50 * HOUR, idle_w=0.35, solar_w=5.0, start_percent=80, sun=winter_sun(30)),
    streams=(
        Stream("alerts", Periodic(100e3, 4 * HOUR), 10 * MINUTE, priority=9),
        Stream("clips", Periodic(40e6, HOUR), DAY),
    ),
)

# A van that parks on WiFi at night, and drives through patchy coverage by day.
VAN = Scenario(
    "van",
    (
        cellular("wwan0", OnOff(Wandering(3 * MBIT, 0.7, 10 * MINUTE), 90 * MINUTE, 25 * MINUTE)),
        LinkModel("wlan0", OnOff(Wandering(20 * MBIT), 10 * HOUR, 14 * HOUR, "fixed")),
    ),
    duration_s=30 * DAY,
    slot_s=30.0,
    plan=DataPlan(cap_bytes=20e9),
    streams=(
        Stream("alerts", Periodic(20e3, 97 * MINUTE), HOUR, priority=9),
        Stream("clips", Periodic(20e6, HOUR), DAY),
    ),
)

BUILT_IN = {s.name: s for s in (PAPER, COMMUTE, DAILY, SOLAR, TRIP, LOOKOUT, FIELD, WINTER, VAN)}
