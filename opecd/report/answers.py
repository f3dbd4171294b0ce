"""The report's first half: the questions that a device's owner asks."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from opecd.client.model import Upload
from opecd.model.status import Status, renewal_day, reserve_in_words
from opecd.report.markup import element, table
from opecd.store.states import State
from opecd.store.uploads import UploadRow
from opecd.text import count
from opecd.units import format_duration, format_energy, format_size, local_time
from sim_backend.analysis.what_if import Alternative, Totals, WhatIf

REASONS_SHOWN = 8
# The replay is only a model, so we recommend a change only if it saves at least this share.
WORTHWHILE_SHARE = 0.1
# A plan counts as used up at this share, because the remainder is too small for a file.
USED_UP_SHARE = 0.99
# Warnings that mean something is broken, which no change of policy would mend.
_FAULT_CODES = ("path-failing", "destination-failing", "switch-failed", "battery-command-failed")


@dataclass
class WaitingFiles:
    """Uploads that wait for one reason."""

    oldest: Upload
    files: int = 0
    unsent_bytes: int = 0
    overdue: int = 0


@dataclass
class UploadTotals:
    """What has become of the files."""

    arrived: int = 0
    arrived_bytes: int = 0
    arrived_late: int = 0
    latest_s: float = 0.0
    given_up: Counter[str] = field(default_factory=Counter)
    blocked: int = 0
    waiting: dict[str, WaitingFiles] = field(default_factory=dict)

    @classmethod
    def of(cls, finished: Iterable[UploadRow], unfinished: Iterable[Upload]) -> "UploadTotals":
        totals, now_s = cls(), time.time()
        for row in finished:
            if row.state is State.DONE:
                totals.arrived += 1
                totals.arrived_bytes += row.size_bytes
                totals.arrived_late += row.changed_s - row.due_s >= 1
                totals.latest_s = max(totals.latest_s, row.changed_s - row.due_s)
            else:
                totals.given_up[(row.note or "cancelled").rstrip("0123456789 ")] += 1
        for upload in unfinished:
            group = totals.waiting.setdefault(upload.reason, WaitingFiles(upload))
            group.files += 1
            group.unsent_bytes += upload.size_bytes - upload.sent_bytes
            group.overdue += upload.due_at is not None and upload.due_at < now_s
            totals.blocked += upload.state == "blocked"
        return totals

    @property
    def unfinished(self) -> int:
        return sum(group.files for group in self.waiting.values())

    @property
    def overdue(self) -> int:
        return sum(group.overdue for group in self.waiting.values())

    @property
    def files(self) -> int:
        return self.arrived + self.unfinished + self.given_up.total()


def _answer(text: str, mood: str = "") -> str:
    return element("p", text, f"answer {mood}".strip())


def arrivals(totals: UploadTotals) -> Iterator[str]:
    yield element("h2", "Did everything arrive?")
    if not totals.files:
        yield _answer("There was nothing to send.")
    elif totals.arrived == totals.files:
        on_time = "" if totals.arrived_late else ", on time"
        yield _answer(f"Yes: {count(totals.files, 'file')}{on_time}.", "good")
    else:
        verdict = "Not yet" if totals.unfinished and not totals.blocked else "No"
        bad = totals.overdue or totals.blocked or totals.given_up
        yield _answer(
            f"{verdict}: {totals.arrived:,} of {count(totals.files, 'file')}.", "bad" if bad else ""
        )
    exceptions = [
        (
            totals.arrived_late,
            f"arrived after the deadline, by up to {format_duration(totals.latest_s)}",
        ),
        (totals.unfinished, "still in the queue"),
        (totals.overdue, "of those past the deadline"),
        (totals.blocked, "of those blocked until opecd retry"),
        *((files, f"not sent: {why}") for why, files in totals.given_up.most_common(REASONS_SHOWN)),
    ]
    if items := [element("li", f"{files:,} {text}") for files, text in exceptions if files]:
        yield f"<ul>{''.join(items)}</ul>"


def waiting(totals: UploadTotals, status: Status) -> Iterator[str]:
    yield element("h2", "What is waiting, and why?")
    groups = sorted(totals.waiting.items(), key=lambda item: -item[1].files)
    if groups:
        size = format_size(sum(group.unsent_bytes for _, group in groups))
        yield _answer(f"{count(totals.unfinished, 'file')}, {size}.")
    elif not status["gathering"]:
        yield _answer("Nothing.", "good")
    yield table(
        ("Files", "To send", "Overdue", "Why"),
        [
            (
                f"{group.files:,}",
                format_size(group.unsent_bytes),
                f"{group.overdue:,}",
                f"{reason}. The oldest is #{group.oldest.id}, {group.oldest.name}, "
                f"from {day_and_time(group.oldest.added_at)}",
            )
            for reason, group in groups[:REASONS_SHOWN]
        ],
    )
    if others := sum(group.files for _, group in groups[REASONS_SHOWN:]):
        yield element("p", f"{others:,} more wait for other reasons: see opecd queue.", "note")
    for sentence in status["gathering"]:
        yield element("p", sentence)
    for problem in status["problems"]:
        yield element("p", problem["message"], "problem")


def plans(status: Status) -> Iterator[str]:
    yield element("h2", "How long will the plan last?")
    listed = status["plans"]
    for plan in listed:
        name = f"{plan['name']}: " if len(listed) > 1 else ""
        used, cap = plan["used_bytes"], plan["cap_bytes"]
        runs_out_at, resets_at = plan["runs_out_at"], plan["resets_at"]
        renewal = f" on {renewal_day(resets_at)}" if resets_at else ""
        if cap is None:
            yield _answer(f"{name}It has no cap.", "good")
        elif used >= USED_UP_SHARE * cap or (runs_out_at and runs_out_at <= time.time()):
            yield _answer(f"{name}It is used up until it renews{renewal}.", "bad")
        elif runs_out_at and not (resets_at and runs_out_at >= resets_at):
            until = local_time(runs_out_at, "%-d %b")
            yield _answer(
                f"{name}Until {until}, at this pace. It renews{renewal or ' later'}.", "bad"
            )
        else:
            yield _answer(f"{name}Until it renews{renewal}, at this pace.", "good")
        of_cap = "" if cap is None else f" of {format_size(cap)}"
        yield element("p", f"{format_size(used)}{of_cap} used in this billing period.")
        for hold in plan["held"]:
            held = f"{format_size(hold['bytes'])} is held for files of priority {hold['priority']}."
            yield element("p", held)


def battery(status: Status) -> Iterator[str]:
    if (gauge := status["battery"]) and (sentences := list(reserve_in_words(gauge))):
        is_holding = any(hold["bytes"] for hold in gauge["held"])
        verdict = "Some uploads wait for more charge." if is_holding else "It holds no upload back."
        yield element("h2", "Will the battery last?")
        yield _answer(f"It is at {gauge['percent']:.0f}%. {verdict}", "" if is_holding else "good")
        yield from (element("p", f"{sentence[0].upper()}{sentence[1:]}.") for sentence in sentences)


def has_faults(status: Status) -> bool:
    return any(
        problem["severity"] == "error" or problem["code"] in _FAULT_CODES
        for problem in status["problems"]
    )


def advice(replay: WhatIf | None, has_problems: bool = False) -> Iterator[str]:
    yield element("h2", "What should I change?")
    if has_problems:  # the replay cannot show these, as its servers never fail
        yield _answer("First mend the problems named above; opecd doctor says how.", "bad")
    if replay is None:
        yield _answer("The log holds too little to tell yet.")
        return
    as_set = replay.as_set

    def gain(other: Alternative) -> float:
        return max(_effects(other, as_set).values())

    def prices(other: Alternative) -> list[str]:
        return [w for w, share in _effects(other, as_set).items() if share < -WORTHWHILE_SHARE]

    helpful = [other for other in replay.others if gain(other) >= WORTHWHILE_SHARE]
    if best := max((other for other in helpful if not prices(other)), key=gain, default=None):
        yield _answer(f"Try another {best.setting}: {best.value}.")
    elif helpful:
        yield _answer("Each change that helps has a price.")
    elif as_set.late_files:
        yield _answer(
            "None of these helps. For late files, see the setting that their reason names."
        )
    elif not has_problems:
        yield _answer("Nothing: none of these would have been much better.", "good")
    for other in helpful:
        gains = [w for w, share in _effects(other, as_set).items() if share >= WORTHWHILE_SHARE]
        but = f", but {' and '.join(prices(other))}" if prices(other) else ""
        yield element("p", f"With {other.setting} {other.value}: {' and '.join(gains)}{but}.")
    yield element(
        "p",
        f"The device's own links and {count(replay.files, 'file')}, from "
        f"{day_and_time(replay.from_wall_s)} to {day_and_time(replay.to_wall_s)}, were replayed "
        f"on the simulator. As set, that took {format_size(as_set.cellular_bytes)} of cellular data "
        f"and {format_energy(as_set.energy_j)}, with {as_set.late_files:,} late.",
    )
    yield table(
        ("Cellular", "Energy", "Late files", "With"),
        [
            (
                _change(-other.saved_bytes, format_size(abs(other.saved_bytes))),
                _change(-round(other.saved_j), format_energy(abs(other.saved_j))),
                _change(other.more_late_files, f"{abs(other.more_late_files):,}"),
                f"{other.setting}: {other.value}",
            )
            for other in replay.others
        ],
    )


def _effects(other: Alternative, as_set: Totals) -> dict[str, float]:
    """Map each effect of a change, in words, to its relative gain. A loss is negative."""
    data = other.saved_bytes / max(as_set.cellular_bytes, 1e6)
    energy = other.saved_j / max(as_set.energy_j, 100)
    effects = {
        f"{abs(data):.0%} {'less' if data > 0 else 'more'} cellular data": data,
        f"{abs(energy):.0%} {'less' if energy > 0 else 'more'} energy": energy,
    }
    # One more late or missing file is always a price worth naming.
    if (more_late := other.more_late_files) > 0:
        effects[count(more_late, "more late file")] = -1.0
    elif more_late and other.setting != "deadline":  # a later deadline only hides lateness
        effects[count(-more_late, "fewer late file")] = -more_late / max(as_set.late_files, 1)
    if (missing := as_set.delivered_files - other.outcome.delivered_files) > 0:
        effects[f"{count(missing, 'file')} left unsent"] = -1.0
    return effects


def idle_links(idle_j: Mapping[str, float], sending_j: float) -> Iterator[str]:
    """Suggest on_demand for links that cost more idle than sending. The replay ignores this."""
    for name, joules in idle_j.items():
        if joules > sending_j:
            yield _answer(f"Try on_demand = true in the [[link]] of {name}.")
            yield element(
                "p",
                f"Staying connected took it about {format_energy(joules)}, "
                f"and all the sending took {format_energy(sending_j)}.",
            )


def _change(difference: float, amount: str) -> str:
    return f"{'+' if difference > 0 else '−'}{amount}" if difference else "same"


def day_and_time(wall_s: float) -> str:
    return local_time(wall_s, "%-d %b %H:%M")
