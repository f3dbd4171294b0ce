"""What the writers really wrote and when, and so what opecd owes to the servers."""

import subprocess
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field

# Even on a loaded machine, a daemon starts, or notices a settled file, within this time.
NOTICE_S = 8


@dataclass
class Version:
    """The content of a file from one write to the next."""

    names: list[str]  # each name on a server that is right for it; `mv` adds one
    data: bytes | None  # None if it was gone before the journal could read it
    refused: bool = False  # the card was full, so at most a beginning of it was written
    replaced: bool = False  # its writer wrote over it while it was still on the card
    written_s: float = field(default_factory=time.monotonic)
    erased_s: float | None = None  # when its writer erased it


class Journal:
    def __init__(self, path):
        self.versions = []
        self.lines = defaultdict(list)  # by the name of the log
        self.readings = []
        self.early_markers = []
        self._counts, self._daemon_events_s = Counter(), []
        self._met_full_card = set()
        self._file = path.open("w", buffering=1)

    def close(self):
        self._file.close()

    def note(self, kind, details=""):
        self._counts[kind] += 1
        self._file.write(f"{time.strftime('%T')} {kind} {details.strip()}\n")

    def run(self, *command):
        """Run a writer, and say whether it succeeded.

        Only a full card may make it fail, or the remains of its own try on a full card.
        """
        words = list(map(str, command))
        ended = subprocess.run(
            ["env", "LC_ALL=C", *words], capture_output=True, text=True, check=False
        )
        self.note(words[0].rpartition("/")[2], " ".join(words[1:]))
        if ended.returncode:
            self.note("refused", ended.stderr)
            if "No space left" in ended.stderr:
                self._met_full_card.add(words[0])
            assert words[0] in self._met_full_card, f"{words}: {ended.stderr}"
        return ended.returncode == 0

    def wrote(self, name, data, refused=False):
        version = Version([name], data, refused)
        self.versions.append(version)
        self.note("file", f"{name}, {'?' if data is None else len(data)} bytes")
        return version

    def daemon_event(self, kind):
        self._daemon_events_s.append(time.monotonic())
        self.note(kind)

    def is_owed(self, version):
        """Whether a version must reach the servers, or else be reported as lost.

        The manual lets a newer version take the place of one that still waits. A file that its
        writer erased is owed only if the daemon was there to see it, and to see it go.
        """
        if version.refused or version.replaced or version.data is None:
            return False
        if version.erased_s is None:
            return True
        watched = self.undisturbed(version.erased_s - 2 * NOTICE_S, version.erased_s + NOTICE_S)
        return watched and version.erased_s - version.written_s > NOTICE_S

    def undisturbed(self, start_s, end_s):
        """Whether the daemon neither ended nor started between these times."""
        return not any(start_s < event_s < end_s for event_s in self._daemon_events_s)

    def summary(self):
        counts = {
            "files": len(self.versions),
            "lines": sum(map(len, self.lines.values())),
            "rows": len(self.readings),
            "rotations": self._counts["logrotate"],
            "refused writes": self._counts["refused"],
            "kills": self._counts["kill"],
            "exits": self._counts["exit"],
            "flaps": self._counts["link down"],
            "zeroed pages": self._counts["zeroed"],
        }
        return ", ".join(f"{number} {what}" for what, number in counts.items())
