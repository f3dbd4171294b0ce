"""Compare the servers and the card with the journal. Each finding is a sentence."""

import re
import shutil
import sqlite3
from collections import defaultdict
from contextlib import closing, suppress

from tests.real_soak.database import DATABASE
from tests.real_soak.logs import HEADING, LOGS
from tests.support.basics import beneath

EXAMPLES = 4
EMPTIED_FOLDERS = ("clips", "inbox", "events")


def findings(rig, status):
    found = [*_check_daemon(rig, status), *_check_card(rig)]
    found += _listed("markers that arrived before their files", rig.journal.early_markers)
    for label, server in rig.servers.items():
        stored, overwrites = _stored(server), server is rig.overwriting
        logs, databases = _take(stored, "logs/"), _take(stored, "database/")
        wrong = [
            *check_names(rig.journal, stored),
            *check_arrivals(rig.journal, stored, overwrites, rig.daemon.losses),
            *check_logs(rig.journal, logs, rig.daemon.losses["logs"]),
            *check_database(rig.journal, databases, overwrites, rig.folder / "copy.db"),
        ]
        found += [f"{label}{' (overwrite)' * overwrites}: {sentence}" for sentence in wrong]
    return found


def check_names(journal, stored):
    """Each file on a server was written under that name, though perhaps it grew afterwards."""
    written = defaultdict(list)
    for version in journal.versions:
        for name in version.names:
            written[name].append(version.data)
    wrong = []
    for name, data in stored.items():
        if not any(own is None or own.startswith(data) for own in written[_plain(name)]):
            owners = (version.names[0] for version in journal.versions if version.data == data)
            wrong.append(f"{name} holds {next(owners, 'bytes that nobody wrote')}")
    yield from _listed("under a wrong name, or damaged", wrong)


def check_arrivals(journal, stored, overwrites, losses):
    """Each version that is owed has arrived. Only one that its writer erased may be lost."""
    copies = defaultdict(list)
    for name, data in stored.items():
        copies[name if overwrites else _plain(name)].append(data)
    versions = journal.versions
    if overwrites:
        versions = {version.names[0]: version for version in versions}.values()
    missing, erased = [], defaultdict(list)
    for version in filter(journal.is_owed, versions):
        if not any(version.data in copies[name] for name in version.names):
            name = version.names[-1]
            if version.erased_s is not None:
                erased[name.partition("/")[0]].append(name)
            else:
                missing.append(f"{name} (has another version)" if copies[name] else name)
    yield from _listed("files missing", missing)
    for folder, names in erased.items():
        if len(names) > losses[folder]:
            yield from _listed(f"erased unsent, with {losses[folder]} reported as lost", names)


def check_logs(journal, stored, reported_losses):
    """`cat NAME.*` gives all of a log's lines in order, perhaps with repeats, and no others."""
    parts = dict(sorted(stored.items()))
    gaps = []
    for log in LOGS:
        own = {line: number for number, line in enumerate(journal.lines[log])}
        joined = b"".join(_take(parts, f"logs/{log}.").values())
        lines = [line for line in dict.fromkeys(joined.splitlines(True)) if line != HEADING]
        if foreign := [line for line in lines if line not in own]:
            yield f"{log} has {len(foreign)} lines that are not its own, such as {foreign[0][:24]}"
        numbers = [own[line] for line in lines if line in own]
        if numbers != sorted(numbers):
            yield f"the lines of {log} are out of order"
        if absent := set(own.values()) - set(numbers):
            gaps.append(f"{log} lacks {len(absent)} of {len(own)} lines from {min(absent)}")
    if len(gaps) > reported_losses:
        yield from _listed(f"logs with gaps, and {reported_losses} reported as lost", gaps)
    # A part may go beside a name that is taken, but it must still hold its own log's lines.
    strays = [name for name, data in parts.items() if not _is_repeated_part(journal, name, data)]
    yield from _listed("parts that belong to no log", strays)


def _is_repeated_part(journal, name, data):
    log = _plain(name).removeprefix("logs/").rpartition(".")[0]
    return log in LOGS and set(data.splitlines(True)) <= {HEADING, *journal.lines[log]}


def check_database(journal, stored, overwrites, scratch):
    """Every copy is sound, one is current, and nothing else came from that folder."""
    copies = {name: data for name, data in stored.items() if _plain(name) == DATABASE}
    yield from _listed("side files of the database", sorted(stored.keys() - copies.keys()))
    unsound, most_rows = [], 0
    for name, data in copies.items():
        scratch.write_bytes(data)
        rows = _readings(scratch)
        if rows is None or rows != journal.readings[: len(rows)]:
            unsound.append(name)
        elif name == DATABASE or not overwrites:
            most_rows = max(most_rows, len(rows))
    yield from _listed("unsound copies of the database", unsound)
    if most_rows < len(journal.readings):
        yield f"the database has {most_rows} of {len(journal.readings)} rows"


def _readings(path):
    """The rows of a database, or None if it is damaged."""
    with (
        suppress(sqlite3.DatabaseError),
        closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database,
    ):
        if database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]:
            return [row[0] for row in database.execute("SELECT value FROM readings ORDER BY rowid")]


def _check_daemon(rig, status):
    if not status.get("running"):
        yield "the daemon is not running, or `status` does not answer"
    elif waiting := status["queue"]["files"]:
        codes = sorted({problem["code"] for problem in status["problems"]})
        yield f"the queue still has {waiting} files, with the problems {codes}"
    if "Traceback" in rig.daemon.output:
        yield "daemon.log has a traceback"


def _check_card(rig):
    left = [
        str(path.relative_to(rig.card))
        for folder in EMPTIED_FOLDERS
        for path in beneath(rig.card / folder)
        if not path.is_dir()
    ]
    yield from _listed("files not deleted from the card", sorted(left))
    usage = shutil.disk_usage(rig.card)
    if usage.free < usage.total / 3:
        yield f"the card has not drained: {usage.free // 10**6} MB are free"
    if not (rig.card / DATABASE).exists():
        yield "the database was deleted while it was in use"


def _stored(server):
    """The finished files on a server, which the daemon may still be changing."""
    while True:
        with suppress(FileNotFoundError):
            return dict(server.stored())


def _take(files, prefix):
    """Remove the files whose names begin with the prefix, and return them."""
    return {name: files.pop(name) for name in list(files) if name.startswith(prefix)}


def _plain(name):
    """A name without the suffix that opecd adds when the name is taken."""
    return re.sub(r"-[0-9a-f]{8}(?=\.[^./]+$)", "", name)


def _listed(what, items):
    if items:
        more = ", ..." * (len(items) > EXAMPLES)
        yield f"{what} ({len(items)}): {', '.join(items[:EXAMPLES])}{more}"
