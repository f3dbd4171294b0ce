"""The README's camera on 32-bit ARM, installed from the Debian package.

The tests share one guest. eth0 is free, and wwan0 is cellular.
"""

import shutil
from typing import NamedTuple

import pytest

from tests.cli import terminal
from tests.vm.arm import arm_device
from tests.vm.network import URL

pytestmark = [pytest.mark.arm, pytest.mark.timeout(3600)]

CAP_BYTES, CLIP_BYTES = 1_000_000, 300_000
PREPARE = """
useradd --home-dir /srv/sftp camera; echo camera:sesame-7f3a | chpasswd; chown camera /srv/sftp
# Otherwise the kernel counts one set of headers for many packets.
for link in eth0 wwan0; do ip link set $link gso_max_segs 1; ip -n server link set to-$link gso_max_segs 1; done
cat > /usr/local/bin/send-one <<'END'
#!/bin/sh
exec curl -fsS -u "$LOGIN" -T "$OPECD_FILE" "https://203.0.113.1/$OPECD_NAME"
END
chmod 755 /usr/local/bin/send-one
"""
START_AFRESH = """
systemctl stop opecd; ip -n server link set to-eth0 up
rm -rf /etc/opecd /var/lib/opecd /etc/systemd/system/opecd.service.d /srv/{dav,sftp}/* /srv/taken /data
systemctl daemon-reload; mkdir /srv/taken; install -d -g opecd -m 775 /data/clips
"""
ON_A_TERMINAL = """cd /mnt; python3 - <<'END'
from types import SimpleNamespace
from terminal import on_terminal
print(on_terminal(SimpleNamespace(command=str.split), {command!r}, turns={turns!r}))
END
"""
INIT = f"opecd init --cap {CAP_BYTES}B --unmetered eth0"
LOG_IN_BY_SFTP = ON_A_TERMINAL.format(
    command=f"{INIT} sftp://camera@203.0.113.1/srv/sftp",
    turns=[("Private key file", ""), ("Password", "sesame-7f3a"), ("the right key", "y")],
)
USE_A_PROGRAM = f"""{INIT} {URL}
sed -i '/^\\[destination/,$d' /etc/opecd/opecd.toml; cat >> /etc/opecd/opecd.toml <<END
[destination.api]
command = ["/usr/local/bin/send-one"]
env = {{ LOGIN = "camera:sesame-7f3a" }}
END
opecd service install
"""


class Destination(NamedTuple):
    set_up: str
    folder: str  # on the server


DESTINATIONS = {
    "sftp": Destination(LOG_IN_BY_SFTP, "/srv/sftp"),
    "webdav": Destination(f"{INIT} {URL}", "/srv/dav"),
    "command": Destination(USE_A_PROGRAM, "/srv/dav"),
}


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arm")
    shutil.copy(terminal.__file__, folder)
    with arm_device(folder) as machine:
        machine(PREPARE)
        yield machine


def record(guest, name):
    guest(f"head -c {CLIP_BYTES} /dev/urandom | tee /srv/taken/{name} > /data/clips/{name}")


def test_the_package_runs_on_a_32_bit_python_and_is_compiled_for_it(guest):
    system = "import os, sys; print(os.uname().machine, sys.maxsize, sys.version_info[:2])"
    assert guest(f"python3 -c '{system}'") == f"armv7l {2**31 - 1} (3, 13)\n"

    sources = guest("find /usr/lib/opecd -name '*.py' | wc -l")
    assert guest("find /usr/lib/opecd -name '*.cpython-313.pyc' | wc -l") == sources != "0\n"


@pytest.mark.parametrize("kind", DESTINATIONS)
def test_a_camera_uses_the_free_link_and_then_keeps_to_its_cap(guest, kind):
    destination = DESTINATIONS[kind]
    guest(START_AFRESH)
    before = guest.wire_bytes("wwan0")
    assert "opecd is running" in guest(destination.set_up)
    guest("opecd watch /data/clips --deadline 6h --delete")

    record(guest, "at-home.mp4")
    guest.until("test ! -e /data/clips/at-home.mp4")
    guest(f"diff -r /srv/taken {destination.folder}")
    assert guest.wire_bytes("wwan0") == before

    guest("ip -n server link set to-eth0 down")
    record(guest, "away.mp4")
    guest.until("opecd queue | grep -q away.mp4")
    guest(f"""cd /srv/taken
        for number in 1 2 3 4; do head -c {CLIP_BYTES} /dev/urandom > $number.jpg; done
        opecd add *.jpg --deadline 1s""")
    guest.until('opecd status --json | grep -q \'"reason_code": "cap-spent"\'')
    used_bytes = guest.json("opecd status --json")["cellular"]["used_bytes"]
    wire_bytes = guest.wire_bytes("wwan0") - before
    print(f"{kind}: opecd counted {used_bytes} bytes, and the kernel {wire_bytes}")
    assert 2 * CLIP_BYTES < wire_bytes <= used_bytes <= CAP_BYTES
    assert used_bytes < 1.05 * wire_bytes
    guest(f"test -e /data/clips/away.mp4; test ! -e {destination.folder}/away.mp4")

    guest("ip -n server link set to-eth0 up")
    guest.until(f"test ! -e /data/clips/away.mp4 && diff -r /srv/taken {destination.folder}")
    assert guest.wire_bytes("wwan0") - before <= CAP_BYTES
    assert (guest.show("User"), guest.show("NRestarts")) == ("opecd", "0")
    assert "Traceback" not in guest("journalctl -u opecd")
