"""Refused logins stay under five, the number at which fail2ban bans. The server counts them."""

import threading
import time

import pytest

from tests.cli.terminal import on_terminal
from tests.support.proxies import Answer, HttpProxy
from tests.support.servers import SECRET, USER

pytestmark = pytest.mark.slow


class Gatekeeper:
    """Stands before a server, far enough away that requests overlap."""

    def __init__(self):
        self.is_revoked = False
        self.refused = self.most_at_once = self._at_once = 0
        self._lock = threading.Lock()

    def __call__(self, request):
        with self._lock:
            self._at_once += 1
            self.most_at_once = max(self.most_at_once, self._at_once)
        time.sleep(0.1)
        with self._lock:
            self._at_once -= 1
            if self.is_revoked:
                self.refused += 1
                return Answer(401, {"www-authenticate": 'Basic realm="files"'})
        return request.forward()


@pytest.fixture
def gate(opecd, server):
    keeper = Gatekeeper()
    with HttpProxy(server.port, keeper) as proxy:
        keeper.settings = server.settings(port=proxy.port)
        opecd.configure(keeper.settings)
        yield keeper


def add_files(opecd, prefix, files):
    added = opecd("add", *(opecd.file(f"{prefix}{number}", 1000) for number in range(files)))
    return int(added.stdout.split()[0])


def test_a_password_revoked_just_after_fast_uploads_fails_four_times_at_most(opecd, gate):
    add_files(opecd.start(), "before", 40)
    opecd.drains()
    assert gate.most_at_once > 4

    gate.is_revoked = True
    opecd.waits_for(add_files(opecd, "after", 10), "To avoid a ban")
    opecd.until(lambda: not opecd.status()["transfers"])
    assert "not tried again for" in " ".join(opecd("doctor", status=1).output.split())
    opecd.stop()
    assert "401" in opecd("doctor", status=1).output
    assert 1 <= gate.refused <= 4


def test_the_daemon_counts_what_doctor_has_tried(opecd, gate):
    gate.is_revoked = True
    opecd("doctor", status=1)
    opecd.start()
    for _ in range(5):
        opecd("doctor", status=1)
    opecd.waits_for(add_files(opecd, "clip", 10), "To avoid a ban")

    assert gate.refused == 4


def test_init_does_not_make_the_fifth_try(opecd, gate):
    gate.is_revoked = True
    url = gate.settings["url"].replace("://", f"://{USER}:{SECRET}@")
    opecd("init", "--force", url)
    for _ in range(4):
        opecd("doctor", status=1)
    turns = [("User name", USER), ("Password", SECRET)] * 3
    said = on_terminal(opecd, "init", "--force", gate.settings["url"], turns=turns, status=1)

    assert "not tried again for" in " ".join(said.split())
    assert gate.refused == 4
