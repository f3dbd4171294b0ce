"""What one run stands on: a lab, a card, two servers, and a daemon that is configured for them."""

import os
import signal
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.real_soak.daemon import Daemon
from tests.real_soak.journal import Journal
from tests.support.basics import program
from tests.support.cards import mounted
from tests.support.lab import RULES, Lab, run
from tests.support.servers import Nginx, Server, Sshd

CARD_BYTES = 40 * 2**20
# Each folder goes to both servers, into a folder of the same name.
WATCHES = {
    # logrotate renames the remains of a try on a full card to `.backup`.
    "logs": {"growing": "parts", "exclude": ["*.backup"]},
    "clips": {"after": "delete", "settle": "2s"},
    "inbox": {"after": "delete"},
    "database": {"after": "delete"},
    "settings": {"after": "delete", "keep_for": "40s"},
    "daily": {"name": "{date}/{path}"},
    "albums": {},
    "events": {"after": "delete", "last": ["done"]},
}
# These come first, and take some of those folders' files on other terms.
NARROWER_WATCHES = {
    "events": {"include": ["*.mp4"], "after": "delete", "wifi_only": True},
    "events/gate": {"include": ["*.jpg"], "after": "delete", "priority": 5},
}


@dataclass
class Rig:
    folder: Path  # not on the card, so it never fills
    card: Path
    lab: Lab
    servers: dict[str, Server]
    overwriting: Server  # the one whose destination has `if_exists = "overwrite"`
    daemon: Daemon
    journal: Journal


@contextmanager
def build_rig(folder, source, luck):
    with ExitStack() as stack:
        journal = stack.enter_context(closing(Journal(folder / "journal.log")))
        card = stack.enter_context(_card(folder))
        lab = stack.enter_context(Lab(whole_segments=False))
        stack.callback(_end_ssh_sessions, lab)
        servers = {
            name: stack.enter_context(kind(folder / name, lab.address, lab.in_server))
            for name, kind in (("nginx", Nginx), ("sshd", Sshd))
        }
        overwriting = luck.choice(list(servers))
        journal.note("setup", f"{overwriting} overwrites")
        daemon = Daemon(folder, card / "state", lab, source, journal)
        daemon.configure(**_settings(card, servers, overwriting))
        stack.callback(daemon.kill)
        yield Rig(folder, card, lab, servers, servers[overwriting], daemon, journal)


@contextmanager
def _card(folder):
    """No blocks are reserved for root, so the card is full for everyone at once."""
    image, place = folder / "card.img", folder / "card"
    with image.open("wb") as file:
        file.truncate(CARD_BYTES)
    run(program("mkfs.ext4", "e2fsprogs"), "-q", "-b", "4096", "-m", "0", image)
    with mounted(place, "mount", "-o", "loop", image):
        for name in (*WATCHES, *NARROWER_WATCHES):
            (place / name).mkdir(mode=0o755, exist_ok=True)
        yield place
    # Other runs' namespaces have copies of the mount. This ends them, and frees the loop device.
    place.rmdir()


def _end_ssh_sessions(lab):
    """Either end of an ssh session can outlive the process that started it."""
    for namespace in (lab.device_name, lab.server_name):
        for pid in run(lab.ip, "netns", "pids", namespace).split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)


def _settings(card, servers, overwriting):
    destinations = {name: server.settings() for name, server in servers.items()}
    destinations[overwriting]["if_exists"] = "overwrite"
    # The deadline is short, so that cellular is used while WiFi is away.
    shared = {"to": list(servers), "settle": "1s", "deadline": "20s"}
    return {
        "default_destination": overwriting,
        "destination": destinations,
        "link": RULES,
        "policy": {"slot": "2s"},
        "energy": {"budget": "unlimited"},
        "cellular": {"cap": "unlimited"},
        "spool": {"keep_free": "1MB"},  # the default is more than the whole card
        "watch": [
            {"path": card / name, "prefix": name} | shared | keys
            for name, keys in (*NARROWER_WATCHES.items(), *WATCHES.items())
        ],
    }
