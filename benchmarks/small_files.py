"""What each small file costs: time, bytes on the wire and wear on the card."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from operator import sub
from pathlib import Path

from benchmarks.report import Figure, ratio
from benchmarks.rig import MEMORY_RATIO_MAX, Cost, Rig, in_turns, rig

FILES, FILE_BYTES = 3000, 10_000
READING_BYTES = 2000
SECTOR_BYTES = 512
PACKET_HEADER_BYTES = 66  # Ethernet, IP, and TCP with timestamps
# Longer than the 30 s for which Linux holds back a write, so the card sees a steady state.
CARD_FILES = 90


def unshaped(rounds: int) -> Iterator[Figure]:
    """With where the time goes: a run with one file is nearly all start."""
    with rig() as bench:
        bench.fill(1, FILE_BYTES)
        starts = in_turns(rounds, bench.opecd, bench.rclone)
        bench.fill(FILES, FILE_BYTES)
        ours, rclone = in_turns(rounds, bench.opecd, bench.rclone)
    work = f"{FILES:,} files of 10 kB, WebDAV, unshaped"
    yield ratio(f"{work}: wall time", ours.wall_s, rclone.wall_s, "s", most=2.0)
    yield ratio(
        f"{work}: peak memory", ours.peak_mib, rclone.peak_mib, "MiB", most=MEMORY_RATIO_MAX
    )
    yield ratio("… the start, up to one file sent", starts[0].wall_s, starts[1].wall_s, "s")
    for label, field, scale, unit in (
        ("CPU in the program", "user_s", 1e3, "ms"),
        ("CPU in the kernel", "system_s", 1e3, "ms"),
        ("context switches", "switches", 1, "times"),
    ):
        each = (
            (getattr(cost, field) - getattr(start, field)) * scale / (FILES - 1)
            for cost, start in zip((ours, rclone), starts, strict=True)
        )
        yield ratio(f"… each further file: {label}", next(each), next(each), unit)
    yield Figure("… each further file: time by cause", _by_cause(ours, starts[0]))


def _by_cause(many: Cost, one: Cost) -> str:
    """Sending begins when the folder has been read, which is all that delays the first file."""
    finding_ms = (many.first_s - one.first_s) * 1e3 / (FILES - 1)
    sending_ms = (many.wall_s - one.wall_s) * 1e3 / (FILES - 1) - finding_ms
    return f"finding it {finding_ms:.2f} ms, sending and recording it {sending_ms:.2f} ms"


def far_away(rounds: int) -> Iterator[Figure]:
    with rig(round_trip_s=0.05) as bench:
        bench.fill(FILES, FILE_BYTES)
        ours, rclone = in_turns(min(rounds, 3), bench.opecd, bench.rclone)
    work = f"{FILES:,} files of 10 kB, WebDAV, 50 ms round trip"
    yield ratio(f"{work}: wall time", ours.wall_s, rclone.wall_s, "s", most=1.0)


def on_the_wire(rounds: int, files: int = 500) -> Iterator[Figure]:
    """Both directions, with every header down to Ethernet's."""
    for kind, label, keys, most in (
        ("tus", "tus", {}, 1000),
        ("tus", "tus with `one_request`", {"one_request": True}, 1000),
        ("webdav", "WebDAV", {}, None),
    ):
        with rig(kind) as bench:
            bench.destination_keys = keys
            bench.lab.whole_segments("wlan0")
            bench.fill(files, READING_BYTES)
            before = _traffic(bench)
            bench.opecd()
            size_bytes, packets = (each / files for each in map(sub, _traffic(bench), before))
        extra = size_bytes - READING_BYTES
        http = extra - packets * PACKET_HEADER_BYTES
        work = f"On the wire for each 2 kB file, beyond its bytes: {label}"
        measured = f"{extra / 1e3:.2f} kB, of which HTTP is {http / 1e3:.2f}"
        yield Figure(work, measured, *(("≤ 1 kB", extra <= most) if most else ()))


def _traffic(bench: Rig) -> tuple[int, int]:
    return bench.lab.wire_bytes("wlan0"), sum(bench.lab.counters("wlan0", "packets"))


def on_the_card(rounds: int) -> Iterator[Figure]:
    yield _card_writes("from a watched folder", CARD_FILES, {})
    yield _card_writes("by `opecd add`", CARD_FILES, None)


def on_the_card_with_deleting(rounds: int) -> Iterator[Figure]:
    yield _card_writes('watched, with `after = "delete"`, over 25 files', 25, {"after": "delete"})


def _card_writes(label: str, files: int, watch: dict[str, str] | None) -> Figure:
    """The queue is on the card. The files are not, so what the card takes is opecd's alone."""
    with rig() as bench, _card(bench.folder) as (card, counters):
        watches = [] if watch is None else [{"path": bench.source, "settle": "0s", **watch}]
        opecd = bench.fresh_opecd()
        opecd.state = card / "state"
        opecd.configure(watch=watches).start()
        before, start_s = _written_bytes(counters), time.monotonic()
        for number in range(files):
            time.sleep(max(start_s + number - time.monotonic(), 0))
            (path := bench.source / f"reading{number}").write_bytes(os.urandom(READING_BYTES))
            if watch is None:
                opecd.spawn("add", path)
        opecd.until(lambda: len(bench.server.stored()) == files)
        opecd.stop()
        each = (_written_bytes(counters) - before) / files
    work = f"Written to an ext4 card for each 2 kB file, one a second, {label}"
    return Figure(work, f"{each / 1e3:.0f} kB", "≤ 60 kB", each <= 60_000)


@contextmanager
def _card(folder: Path) -> Iterator[tuple[Path, Path]]:
    """A mounted loop device, and the file in which the kernel counts what reaches it."""
    image, card = folder / "card.img", folder / "card"
    with image.open("wb") as file:
        file.truncate(2**30)
    # Or the kernel would finish the formatting while it is being watched.
    eager = "lazy_itable_init=0,lazy_journal_init=0"
    mkfs = shutil.which("mkfs.ext4") or "/sbin/mkfs.ext4"
    subprocess.run([mkfs, "-q", "-b", "4096", "-E", eager, image], check=True)
    card.mkdir()
    subprocess.run(["mount", "-o", "loop,noatime", image, card], check=True)
    try:
        device = card.stat().st_dev
        yield card, Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    finally:
        subprocess.run(["umount", "--lazy", card], check=True)


def _written_bytes(counters: Path) -> int:
    os.sync()
    return int(counters.read_text().split()[6]) * SECTOR_BYTES
