"""The CPU that a wake for one small file takes, in units of Python's own start.

Such a wake is nearly all start-up. The file goes by WebDAV over TLS, and the server's certificate
is one among the system's many.
"""

import json
import shutil
import ssl
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import wakes
from benchmarks.report import Figure, ratio
from benchmarks.rig import rig
from tests.support.basics import BIN
from tests.vm.arm import arm_device
from tests.vm.network import URL

ADD_RATIO_MAX, ONCE_RATIO_MAX = 8, 15
SET_UP_GUEST = f"""
cat /usr/share/ca-certificates/mozilla/*.crt >> /etc/ssl/certs/ca-certificates.crt
opecd init --unmetered eth0 {URL}; systemctl stop opecd; install -d -o opecd /data
"""
# As the timer's unit runs it.
AS_THE_SERVICE = "setpriv --reuid opecd --regid opecd --clear-groups env HOME=/nonexistent"


def on_this_machine(rounds: int) -> Iterator[Figure]:
    with rig(tls=True) as bench:
        settings, authorities = bench.server.settings(), bench.folder / "authorities.pem"
        of_the_system = Path(ssl.get_default_verify_paths().cafile).read_bytes()
        authorities.write_bytes(of_the_system + Path(settings.pop("ca_file")).read_bytes())
        bench.server.settings = lambda: settings
        variables = [f"OPECD_CONFIG={bench.fresh_opecd().config}", f"SSL_CERT_FILE={authorities}"]
        measure = map(str, [sys.executable, wakes.__file__, rounds, bench.source, BIN / "opecd"])
        times_s = json.loads(
            subprocess.check_output([*bench.in_device, "env", *variables, *measure])
        )
        assert len(bench.server.stored()) == wakes.WARM_UP_WAKES + rounds, "not all arrived"
    yield from _figures("this machine", *times_s)


def on_emulated_arm(rounds: int) -> Iterator[Figure]:
    """The guest's clock counts instructions, so the emulator's own work does not count."""
    with (
        TemporaryDirectory(prefix="opecd-bench-") as folder,
        arm_device(Path(folder), counts_instructions=True) as guest,
    ):
        shutil.copy(wakes.__file__, folder)
        guest(f"{SET_UP_GUEST}install /mnt/wakes.py /opt")
        times_s = guest.json(f"{AS_THE_SERVICE} python3 /opt/wakes.py {rounds} /data opecd")
        guest("diff -r /data /srv/dav")
    yield from _figures("emulated ARM", *times_s)


def _figures(where: str, python_s: float, add_s: float, once_s: float) -> Iterator[Figure]:
    for command, cpu_s, most in (
        ("add", add_s, ADD_RATIO_MAX),
        ("run --once", once_s, ONCE_RATIO_MAX),
    ):
        work = f"`{command}` with one 20 kB file, on {where}: CPU"
        yield ratio(work, cpu_s, python_s, "s", most=most, rival="`python3 -c pass`")
