"""What has been learned about the links and the battery, in a small file of the state folder."""

import json
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from opecd.errors import describe
from opecd.state_folder import StateFolder

# Two copies, so that one bad sector does not make a hotspot free.
FILES = ("device.json", "device.copy.json")
ENTRIES_MAX = 256
_SECTIONS = {
    "metered": bool,  # networks that NetworkManager called metered
    "phones": bool,  # networks that showed a sign of a hotspot
    "asked": str,  # for each WiFi network, the DHCP server that was last asked
    "uplinks": bool,
    "roaming": bool,
    "draw": list,
    "flat_since": float,
    "tunnelled": str,
    "tunnel_lost": float,
}


class Memory:
    """Any process may read the file. Only the daemon writes it: any other's is ignored."""

    def __init__(self, folder: Path) -> None:
        self.trouble: str | None = None
        self._state = StateFolder(folder)
        self._lock = threading.Lock()
        copies = [_read(self._state, name) for name in FILES]
        intact = next(filter(None, copies), None)
        self._sections = intact or {section: {} for section in _SECTIONS}
        self._unsaved = intact is not None and copies != [intact] * len(FILES)
        self._writable = False
        if intact is None and _is_there(self._state):
            self.trouble = f"{folder / FILES[0]} cannot be read, so what it said is forgotten"

    def get(self, section: str, key: str) -> Any:
        return self._sections[section].get(key)

    def keys(self, section: str) -> list[str]:
        return list(self._sections[section])

    def put(self, section: str, key: str, value: object) -> None:
        """Set a value, or delete it with None. Nothing is written before `save`."""
        with self._lock:
            entries = self._sections[section]
            if entries.get(key) != value:
                self._unsaved = True
                entries.pop(key, None)
                if value is not None:
                    entries[key] = value
                if len(entries) > ENTRIES_MAX:
                    del entries[next(iter(entries))]

    def allow_saving(self) -> None:
        self._writable = True
        self.save()

    def save(self) -> None:
        with self._lock:
            if not (self._unsaved and self._writable):
                return
            try:
                for name in FILES:
                    self._state.replace(name, json.dumps(self._sections).encode(), 0o644)
                self._unsaved, self.trouble = False, None
            except OSError as error:
                self.trouble = f"what is known of the links cannot be saved: {describe(error)}"


def _is_there(state: StateFolder) -> bool:
    with suppress(OSError):
        return state.facts(FILES[0]) is not None
    return False


def _read(state: StateFolder, name: str) -> dict[str, dict[str, Any]] | None:
    try:
        saved = json.loads(state.read_protected(name))
        sections = {section: saved.get(section, {}) for section in _SECTIONS}
        sound = all(
            isinstance(value, kind)
            for section, kind in _SECTIONS.items()
            for value in sections[section].values()
        ) and all(isinstance(w, float) for draws in sections["draw"].values() for w in draws)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
    return sections if sound else None
