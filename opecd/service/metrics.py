"""Prometheus metrics, as a file for node_exporter's textfile collector."""

from collections.abc import Iterator

from opecd.service.status.summary import Status
from opecd.text import printable

METRICS_FILE = "opecd.prom"

Series = tuple[dict[str, str], float | None]


def render(status: Status) -> str:
    lines = []
    for name, meaning, samples in _gauges(status):
        present = [(labels, value) for labels, value in samples if value is not None]
        if present:
            lines += [f"# HELP opecd_{name} {meaning}", f"# TYPE opecd_{name} gauge"]
        for labels, value in present:
            pairs = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
            lines.append(f"opecd_{name}{f'{{{pairs}}}' if pairs else ''} {float(value):.15g}")
    return "\n".join(lines) + "\n"


def _gauges(status: Status) -> Iterator[tuple[str, str, list[Series]]]:
    def one(value: float | None) -> list[Series]:
        return [({}, value)]

    def per_link(key: str, scale: float = 1) -> list[Series]:
        return [
            ({"link": k["name"], "kind": k["kind"]}, None if k[key] is None else k[key] * scale)
            for k in status["links"]
        ]

    def per_plan(key: str) -> list[Series]:
        return [({"plan": plan["name"]}, plan[key]) for plan in status["plans"]]

    def per_priority(key: str) -> list[Series]:
        return [({"priority": str(h["priority"])}, h[key]) for h in battery.get("held", ())]

    battery = status["battery"] or {}
    queue, cellular, decision = status["queue"], status["cellular"], status["decision"]
    codes = [problem["code"] for problem in status["problems"]]
    labels = {"link": decision["link"] or "", "reason": decision["reason_code"]}
    yield "running", "Whether the daemon is running.", one(status["running"])
    yield "queue_files", "Unfinished uploads.", one(queue["files"])
    yield "queue_bytes", "Bytes still to send.", one(queue["bytes"])
    yield "blocked_files", "Uploads that their destination refuses.", one(queue["blocked"])
    yield (
        "cellular_used_bytes",
        "Metered bytes in this billing period.",
        one(cellular["used_bytes"]),
    )
    yield "cellular_cap_bytes", "The data cap.", one(cellular["cap_bytes"])
    yield (
        "cellular_runs_out_timestamp_seconds",
        "When the data cap will be spent at this pace; absent if it will last.",
        one(_to_the_hour(cellular["runs_out_at"])),
    )
    yield "plan_used_bytes", "Each plan's use in its billing period.", per_plan("used_bytes")
    yield "plan_cap_bytes", "Each plan's cap.", per_plan("cap_bytes")
    yield (
        "plan_runs_out_timestamp_seconds",
        "When each plan will be spent at this pace; absent if it will last.",
        [(labels, _to_the_hour(at)) for labels, at in per_plan("runs_out_at")],
    )
    yield (
        "plan_held_bytes",
        "What is held back for files of a priority.",
        [
            (
                {"plan": plan["name"], "priority": str(hold["priority"])},
                float(f"{hold['bytes']:.2g}"),
            )
            for plan in status["plans"]
            for hold in plan["held"]
        ],
    )
    yield (
        "energy_debt_joules",
        "Modelled energy above the budget.",
        one(round(status["energy"]["debt_j"])),
    )
    yield "energy_burst_joules", "The most that the debt may be.", one(status["energy"]["burst_j"])
    yield (
        "battery_percent",
        "The battery's charge.",
        one(status["battery"] and round(status["battery"]["percent"])),
    )
    yield (
        "battery_sunless_seconds",
        "How long the device would last with no sun and no uploads.",
        one(battery.get("sunless_s")),
    )
    yield (
        "battery_reserve_percent",
        "The charge below which files of a priority wait.",
        per_priority("reserve_percent"),
    )
    yield "battery_held_bytes", "What waits for more charge.", per_priority("bytes")
    yield "link_usable", "Whether a link can be used.", per_link("usable")
    yield "link_metered", "Whether a link counts against the cap.", per_link("metered")
    yield (
        "link_rate_bytes_per_second",
        "The learned mean rate.",
        per_link("learned_rate_bps", 1 / 8),
    )
    yield "decision", "The current decision; no link means waiting.", [(labels, 1)]
    yield (
        "problems",
        "Current problems.",
        [({"code": c}, codes.count(c)) for c in sorted(set(codes))],
    )


def _to_the_hour(wall_s: float | None) -> float | None:
    """Forecasts drift, and each change is a write to the card."""
    return None if wall_s is None else wall_s - wall_s % 3600


def _escaped(text: str) -> str:
    return printable(text).replace("\\", "\\\\").replace('"', '\\"')
