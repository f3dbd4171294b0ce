"""Loads a scenario by its built-in name, from a TOML file, or from a trace."""

import math
from dataclasses import replace
from pathlib import Path

from opecd import units
from opecd.config.destinations import path_from
from opecd.config.load import parse_slot, read_limits
from opecd.config.plans import read_allowance
from opecd.config.tables import (
    Parser,
    Table,
    above_zero,
    flag,
    integer,
    list_of,
    number,
    one_of,
    read_toml,
    suggestion,
    text,
    within,
)
from opecd.errors import InputError
from opecd.model.energy import Limits
from opecd.model.lanes import PRIORITY_MAX
from opecd.model.plans import DataPlan
from sim_backend.runs.slot_model import beyond_paper_model
from sim_backend.scenarios.builtin import BUILT_IN
from sim_backend.scenarios.processes import (
    FILES_MAX,
    PERIOD_SHAPES,
    Distribution,
    EverySlot,
    OnOff,
    Rates,
    Wandering,
    Workload,
    parse_workload,
)
from sim_backend.scenarios.scenario import PROTOCOLS, LinkModel, Scenario, Stream, cellular
from sim_backend.scenarios.traces import read_trace
from sim_backend.world.battery import BatteryModel
from sim_backend.world.sun import Sun, read_sun

LINKS_MAX = STREAMS_MAX = 32
_connect_time = within(units.parse_duration, 0, 3600, "an hour or less")
_period = within(units.parse_duration, 1, math.inf, "at least a second")


def load_scenario(name: str) -> Scenario:
    path = Path(name)
    if name.casefold() in BUILT_IN:
        return BUILT_IN[name.casefold()]
    if not path.suffix and not path.exists():
        raise InputError(f'no scenario or file is named "{name}"' + suggestion(name, BUILT_IN))
    return read_scenario(path) if path.suffix.casefold() == ".toml" else read_trace(path)


def read_scenario(path: Path) -> Scenario:
    with read_toml(path) as top:
        links = tuple(_read_link(table, n) for n, table in enumerate(top.tables("link")))
        if not 1 <= len(links) <= LINKS_MAX:
            top.refuse("", f"a scenario has 1 to {LINKS_MAX} [[link]] sections")
        if len({link.name for link in links}) < len(links):
            top.refuse("link", "two links have the same name")
        default = Scenario(path.name, links, duration_s=86400.0)
        scenario = replace(
            default,
            duration_s=top.get("duration", above_zero(units.parse_duration), default.duration_s),
            slot_s=top.get("slot", parse_slot, default.slot_s),
            deadline_s=top.get("deadline", units.parse_deadline, default.deadline_s),
            workload=_read_workload(top),
            backlog_bytes=top.get("backlog", units.parse_size, 0),
            limits=read_limits(top.table("energy"), Limits()),
            plan=_read_plan(top.table("cellular")),
            battery=_read_battery(top.table("battery"), path.parent) if "battery" in top else None,
            paper_model=top.get("paper_model", flag, False),
            protocol=top.get("protocol", one_of(*PROTOCOLS), default.protocol),
        )
        tables = top.tables("stream")
        streams = (_read_stream(table, n, scenario.deadline_s) for n, table in enumerate(tables))
        scenario = replace(scenario, streams=tuple(streams))
        names = [stream.name for stream in scenario.all_streams]
        if len(tables) > STREAMS_MAX:
            top.refuse("stream", f"a scenario has at most {STREAMS_MAX} [[stream]] sections")
        elif twice := next((name for name in names if names.count(name) > 1), None):
            top.refuse("stream", f'two streams are named "{twice}"')
        if lacking := scenario.paper_model and beyond_paper_model(scenario):
            top.refuse("paper_model", f"the paper's model has no {lacking}")
    return scenario


def _read_link(table: Table, position: int) -> LinkModel:
    rates: Rates
    if "rates" in table:
        rates = _read_distribution(table, "rates", units.parse_rate)
    else:
        rates = Wandering(
            table.require("rate", units.parse_rate) or 0.0,
            table.get("spread", within(number, 0, 3, "a number from 0 to 3"), 0.0),
            table.get("stretch", _period, 60.0),
        )
    if "on" in table or "off" in table:
        on_s, off_s = (table.require(key, _period) or 1.0 for key in ("on", "off"))
        rates = OnOff(
            rates, on_s, off_s, table.get("periods", one_of(*PERIOD_SHAPES), "exponential")
        )
    kind = table.require("kind", one_of("wifi", "cellular", "ethernet"))
    name = table.get("name", text, f"{kind}{position}")
    default = cellular(name, rates) if kind == "cellular" else LinkModel(name, rates)
    return replace(
        default,
        metered=table.get("metered", flag, default.metered),
        power_w=table.get("power", above_zero(units.parse_power), default.power_w),
        wake_j=table.get("wake_energy", units.parse_energy, default.wake_j),
        idle_power_w=table.get("idle_power", units.parse_power, default.idle_power_w),
        on_demand=table.get("on_demand", flag, default.on_demand),
        connect_s=table.get("connect_time", _connect_time, default.connect_s),
    )


def _read_stream(table: Table, position: int, deadline_s: float) -> Stream:
    return Stream(
        table.get("name", text, f"stream{position}"),
        table.require("workload", parse_workload),
        table.get("deadline", units.parse_deadline, deadline_s),
        table.get("priority", integer(-PRIORITY_MAX, PRIORITY_MAX), 0),
        table.get("wifi_only", flag, False),
        table.get("order", one_of("oldest", "newest"), "oldest") == "newest",
        table.get("cellular_max_size", units.parse_size_limit, math.inf),
        table.get("keep_last", integer(1, FILES_MAX), None),
    )


def _read_distribution(table: Table, key: str, parse: Parser[float]) -> Distribution:
    values = table.require(key, list_of(parse))
    chances = table.require("probabilities", list_of(number))
    if values is None or chances is None:
        return Distribution((), ())
    if len(values) != len(chances):
        table.refuse("probabilities", f"expected one for each of the {len(values)} {key}")
    elif abs(sum(chances) - 1) > 0.001:
        table.refuse("probabilities", f"they add up to {sum(chances):g}, not 1")
    return Distribution(tuple(values), tuple(chance / (sum(chances) or 1) for chance in chances))


def _read_plan(table: Table) -> DataPlan:
    # Ignored: a simulation has no other traffic.
    table.get("count", one_of("opecd", "device"), None)
    return read_allowance(table, DataPlan())


def _read_workload(top: Table) -> Workload | None:
    if "arrivals" not in top:
        return top.get("workload", parse_workload, None)
    if top.get("workload", parse_workload, None):
        top.refuse("workload", "give either workload or [arrivals]")
    return EverySlot(_read_distribution(top.table("arrivals"), "sizes", units.parse_size))


def _read_battery(table: Table, folder: Path) -> BatteryModel:
    sun = table.get("sun", lambda value: _read_sun(path_from(folder)(value)), None)
    from_s = table.get("sun_from", units.parse_duration, 0.0)
    if "sun_from" in table and "sun" not in table:
        table.refuse("sun_from", "needs sun, the file in which it is a place")
    elif sun and from_s >= sun.length_s:
        table.refuse(
            "sun_from", f"the file has only {units.format_duration(sun.length_s)} of sunshine"
        )
    return BatteryModel(
        table.require("capacity", above_zero(units.parse_energy)) or 1.0,
        table.get("idle_power", units.parse_power, 0.0),
        table.get("solar_power", units.parse_power, 0.0),
        table.get("start", units.parse_percent, 100.0),
        sun and replace(sun, from_s=from_s),
    )


def _read_sun(path: Path) -> Sun:
    try:
        return read_sun(path)
    except InputError as error:
        raise ValueError(str(error)) from None
