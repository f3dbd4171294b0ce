"""Recordings that are folders. Three watches share their files, and a marker must arrive last."""

from itertools import count

from tests.real_soak.copies import copy_in

FILES = {"front.mp4": 200_000, "stills/first.jpg": 20_000, "notes.txt": 200}
MARKER = "done"


def record_events(rig, luck):
    for number in count():
        folder = f"events/gate/event{number}"
        if rig.journal.run("mkdir", "-p", rig.card / folder / "stills"):
            for name, size in (*FILES.items(), (MARKER, 10)):
                if copy_in(rig, f"{folder}/{name}", luck.randbytes(size)).refused:
                    break
                yield luck.choice([0, 0.3, 2])
        yield luck.uniform(3, 10)


def look_for_early_markers(rig):
    """A look at a marker comes before those at its files, so one that is missing was not there."""
    seen = set()
    while True:
        for label, server in rig.servers.items():
            for marker in server.root.glob(f"events/gate/*/{MARKER}"):
                if marker not in seen and not all(
                    (marker.parent / name).exists() for name in FILES
                ):
                    rig.journal.early_markers.append(f"{label}: {marker.parent.name}")
                seen.add(marker)
        yield 0.2
