"""What goes wrong during a run."""

import time
from itertools import count

from tests.real_soak.copies import copy_in
from tests.real_soak.rig import CARD_BYTES
from tests.support.lab import NETWORKS

PAGE_BYTES = 4096
OUTAGE_EVERY_S, LONGEST_OUTAGE_S = 150, 30
VIDEO_BYTES = 2_000_000


def fill_card_during_outages(rig, luck, seconds):
    """A server is away while videos fill the card. The run ends in the last of these outages."""
    outages = max(round(seconds / OUTAGE_EVERY_S), 1)
    period_s, began_s = seconds / outages, time.monotonic()
    names = (f"inbox/video{number}.bin" for number in count())

    def card_takes_a_video():
        return not copy_in(rig, next(names), luck.randbytes(VIDEO_BYTES)).refused

    def keep_card_full(until_s):
        while time.monotonic() < until_s:
            yield 1.5
            card_takes_a_video()

    for outage in range(1, outages + 1):
        end_s = began_s + outage * period_s
        yield end_s - min(period_s / 3, LONGEST_OUTAGE_S) - time.monotonic()
        away = luck.choice(list(rig.servers))
        rig.lab.firewall(f"tcp dport {rig.servers[away].port} reject with tcp reset")
        rig.journal.note("server away", away)
        for _ in range(2 * CARD_BYTES // VIDEO_BYTES):
            if not card_takes_a_video():
                break
            yield 0.2
        else:
            raise AssertionError(f"the card does not fill: videos are deleted while {away} is away")
        yield from keep_card_full(max(end_s, time.monotonic() + 3))
        if outage < outages:
            _bring_servers_back(rig)
            yield from keep_card_full(time.monotonic() + 10)


def kill_and_damage(rig, luck, seconds):
    """Kill the daemon again and again. One time in three, damage its queue while it is down."""
    longest_s = min(seconds / 2.5, 50)
    for number in count():
        yield luck.uniform(0.5, 1) * longest_s
        if number % 3 == 1:
            rig.daemon.remember_losses()
            luck.choice([rig.daemon.kill, rig.daemon.stop])()
            _zero_pages(rig, luck)
        else:
            rig.daemon.kill()
        yield luck.uniform(0, 4)
        rig.daemon.start()


def _zero_pages(rig, luck):
    queue = rig.daemon.state / "queue.db"
    pages = queue.stat().st_size // PAGE_BYTES if queue.exists() else 0
    for page in luck.sample(range(pages), min(luck.randint(1, 3), pages)):
        with queue.open("r+b") as file:
            file.seek(page * PAGE_BYTES)
            file.write(bytes(PAGE_BYTES))
        rig.journal.note("zeroed", f"page {page + 1} of {pages}")


def flap_links(rig, luck):
    while True:
        yield luck.uniform(6, 20)
        links = luck.choice([["wlan0"], ["wlan0"], ["wwan0"], list(NETWORKS)])
        for link in links:
            rig.lab.carrier(link, False)
            rig.journal.note("link down", link)
        yield luck.choice([0.3, 2, 5, 15])
        _bring_links_back(rig)


def restart_after_exit(rig):
    while True:
        yield 2
        rig.daemon.restart_if_it_exited()


def end_all(rig):
    _bring_servers_back(rig)
    _bring_links_back(rig)
    if not rig.daemon.is_started:
        rig.daemon.start()


def _bring_servers_back(rig):
    rig.lab.firewall("accept")
    rig.journal.note("servers back")


def _bring_links_back(rig):
    for link in NETWORKS:
        rig.lab.carrier(link, True)
    rig.journal.note("links up")
