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
# A replay is a model, so a smaller saving is no reason to change a setting.
WORTHWHILE_SHARE = 0.1
# The last of a plan is too little for a file, and is never spent.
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
        fates, now_s = cls(), time.time()
        for row in finished:
            if row.state is State.DONE:
                fates.arrived += 1
                fates.arrived_bytes += row.size_bytes
                fates.arrived_late += row.changed_s - row.due_s >= 1
                fates.latest_s = max(fates.latest_s, row.changed_s - row.due_s)
            else:
                fates.given_up[(row.note or "cancelled").rstrip("0123456789 ")] += 1
        for upload in unfinished:
            group = fates.waiting.setdefault(upload.reason, WaitingFiles(upload))
            group.files += 1
            group.unsent_bytes += upload.size_bytes - upload.sent_bytes
            group.overdue += upload.due_at is not None and upload.due_at < now_s
            fates.blocked += upload.state == "blocked"
        return fates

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


def arrivals(fates: UploadTotals) -> Iterator[str]:
    yield element("h2", "Did everything arrive?")
    if not fates.files:
        yield _answer("There was nothing to send.")
    elif fates.arrived == fates.files:
        on_time = "" if fates.arrived_late else ", on time"
        yield _answer(f"Yes: {count(fates.files, 'file')}{on_time}.", "good")
    else:
        verdict = "Not yet" if fates.unfinished and not fates.blocked else "No"
        bad = fates.overdue or fates.blocked or fates.given_up
        yield _answer(
            f"{verdict}: {fates.arrived:,} of {count(fates.files, 'file')}.", "bad" if bad else ""
        )
    exceptions = [
        (
            fates.arrived_late,
            f"arrived after the deadline, by up to {format_duration(fates.latest_s)}",
        ),
        (fates.unfinished, "still in the queue"),
        (fates.overdue, "of those past the deadline"),
        (fates.blocked, "of those blocked until opecd retry"),
        *((files, f"not sent: {why}") for why, files in fates.given_up.most_common(REASONS_SHOWN)),
    ]
    if items := [element("li", f"{files:,} {text}") for files, text in exceptions if files]:
        yield f"<ul>{''.join(items)}</ul>"


def waiting(fates: UploadTotals, status: Status) -> Iterator[str]:
    yield element("h2", "What is waiting, and why?")
    groups = sorted(fates.waiting.items(), key=lambda item: -item[1].files)
    if groups:
        size = format_size(sum(group.unsent_bytes for _, group in groups))
        yield _answer(f"{count(fates.unfinished, 'file')}, {size}.")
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
    if has_problems:  # the replay's servers always work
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
    """What a change does, in words, each with its gain as a share. A loss is negative."""
    data = other.saved_bytes / max(as_set.cellular_bytes, 1e6)
    energy = other.saved_j / max(as_set.energy_j, 100)
    effects = {
        f"{abs(data):.0%} {'less' if data > 0 else 'more'} cellular data": data,
        f"{abs(energy):.0%} {'less' if energy > 0 else 'more'} energy": energy,
    }
    # One more late or missing file is always a price worth naming.
    if (more_late := other.more_late_files) > 0:
        effects[count(more_late, "more late file")] = -1.0
    elif more_late and other.setting != "deadline":  # that fewer miss a later one is no gain
        effects[count(-more_late, "fewer late file")] = -more_late / max(as_set.late_files, 1)
    if (missing := as_set.delivered_files - other.outcome.delivered_files) > 0:
        effects[f"{count(missing, 'file')} left unsent"] = -1.0
    return effects


def idle_links(idle_j: Mapping[str, float], sending_j: float) -> Iterator[str]:
    """The replay leaves this out, and it can outweigh every other setting."""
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
