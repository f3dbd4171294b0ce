"""A Debian guest with real systemd and a real WiFi stack. It has no network to the outside.

It sees this machine's root read-only, under an overlay that takes its writes.
"""

import base64
import fcntl
import json
import re
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.basics import REPOSITORY, need_root, program
from tests.support.lab import run

CACHE = REPOSITORY / "build/vm"
BOOT_MODULES = ["virtio_pci", "9pnet_virtio", "9p", "overlay"]
# Loaded at boot too, since the guest's own /lib/modules is this machine's.
MORE_MODULES = [
    "mac80211_hwsim",
    "veth",
    "ccm",
    "ctr",
    "cmac",
    "drbg",
    "loop",
    "vfat",
    "nls_cp437",
    "nls_ascii",
    "nls_utf8",
    "sch_tbf",
]

INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
for module in {modules}; do modprobe $module; done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 root /lower
# This stands for the guest's disk. It is larger than the RAM, so opecd takes it for one.
mount -t tmpfs -o size=16g upper /upper; mkdir /upper/files /upper/work
mount -t overlay -o lowerdir=/lower,upperdir=/upper/files,workdir=/upper/work overlay /new
: > /new/etc/fstab; rm -f /new/.dockerenv
# The first would empty /tmp, and the others would put packets of their own on the links.
for unit in systemd-tmpfiles-setup systemd-timesyncd systemd-networkd; do
  ln -sf /dev/null /new/etc/systemd/system/$unit.service
done
rm -f /new/etc/resolv.conf /new/usr/sbin/policy-rc.d
echo 0123456789abcdef0123456789abcdef > /new/etc/machine-id
cp /agent.service /new/etc/systemd/system/; cp /agent.sh /new/
exec switch_root /new /lib/systemd/systemd --unit=agent.service
"""
AGENT_UNIT = """[Unit]
Wants=dbus.socket
[Service]
ExecStart=/bin/sh /agent.sh
"""
# One line in: a script in base64. One line out: its status, and its output in base64.
AGENT = """exec 3<>/dev/ttyS1; stty raw -echo <&3; echo ready >&3
export HOME=/root
while read -r script <&3; do
  echo "$script" | base64 -d > /run/script
  bash -e /run/script > /run/output 2>&1 < /dev/null 3<&-
  echo "$? $(base64 -w0 /run/output)" >&3
done
"""


def unpacked(package):
    """A Debian package's files, without installing it on this machine."""
    folder = CACHE / package
    with _cache_lock():
        if not folder.exists():
            run(program("apt-get", "apt"), "download", package, cwd=CACHE)
            (archive,) = CACHE.glob(f"{package}_*.deb")
            run("dpkg", "-x", archive, f"{folder}.tmp")
            archive.unlink()
            Path(f"{folder}.tmp").rename(folder)
    return folder


@contextmanager
def _cache_lock():
    """Guests are made side by side."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _kernel_and_initramfs(folder):
    depends = run(program("apt-cache", "apt"), "depends", "linux-image-amd64")
    package = re.search(r"linux-image-(\d\S+)", depends) or pytest.skip(
        "needs Debian's package lists"
    )
    kernel, version, tree = unpacked(package[0]), package[1], folder / "initramfs"
    with _cache_lock():
        if not (kernel / f"lib/modules/{version}/modules.dep.bin").exists():
            run(program("depmod", "kmod"), "-b", kernel, version)
    for name in ("bin", "proc", "sys", "dev", "lower", "upper", "new"):
        (tree / name).mkdir(parents=True)
    modules = BOOT_MODULES + MORE_MODULES
    needed = run(
        program("modprobe", "kmod"), "-d", kernel, "-S", version, "-a", "--show-depends", *modules
    )
    for path in [
        *map(Path, re.findall(r"insmod (\S+)", needed)),
        kernel / f"lib/modules/{version}/modules.dep",
    ]:
        (tree / path.relative_to(kernel)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, tree / path.relative_to(kernel))
    shutil.copy(program("busybox", "busybox-static"), tree / "bin")
    (tree / "init").write_text(INIT.format(modules=" ".join(modules)))
    (tree / "init").chmod(0o755)
    (tree / "agent.service").write_text(AGENT_UNIT)
    (tree / "agent.sh").write_text(AGENT)
    run("sh", "-c", f"find . | {program('cpio', 'cpio')} -o -H newc > ../initramfs.cpio", cwd=tree)
    return kernel / f"boot/vmlinuz-{version}", folder / "initramfs.cpio"


class Guest:
    def __init__(self, folder):
        need_root()
        for name, package in (
            ("systemctl", "systemd"),
            ("hostapd", "hostapd"),
            ("wpa_supplicant", "wpasupplicant"),
            ("iw", "iw"),
        ):
            program(name, package)
        self.folder = folder

    def __enter__(self):
        kernel, initramfs = _kernel_and_initramfs(self.folder)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(self.folder / "agent"))
            listener.listen()
            listener.settimeout(60)
            self._qemu = subprocess.Popen(
                [program("qemu-system-x86_64", "qemu-system-x86"), "-accel", "tcg", "-smp", "2", "-m", "1536",
                 "-display", "none", "-nic", "none", "-no-reboot", "-kernel", kernel, "-initrd", initramfs,
                 "-append", "console=ttyS0 panic=-1 quiet",
                 "-virtfs", "local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap",
                 "-serial", f"file:{self.folder / 'console'}", "-serial", f"unix:{self.folder / 'agent'}"],
                stdin=subprocess.DEVNULL,
            )  # fmt: skip
            connection = listener.accept()[0]
        connection.settimeout(800)  # on a busy machine, installing a package takes minutes
        self._agent = connection.makefile("rwb")
        try:
            assert b"ready" in self._agent.readline(), (self.folder / "console").read_text(
                errors="replace"
            )
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        self._qemu.kill()
        self._qemu.wait()

    def __call__(self, script, status=0):
        """Run a bash script as root, stopping at its first failure, and return what it printed."""
        self._agent.write(base64.b64encode(script.encode()) + b"\n")
        self._agent.flush()
        code, _, encoded = self._agent.readline().partition(b" ")
        output = base64.b64decode(encoded).decode(errors="replace")
        assert int(code) == status, f"{script}\n{output}"
        return output

    def until(self, test):
        self(
            f"for _ in $(seq 150); do if {test}; then exit; fi; sleep 1; done\n"
            "journalctl -u 'opecd*' -n 30 --no-pager; opecd status; exit 1"
        )

    def json(self, script):
        return json.loads(self(script))

    def show(self, name, unit="opecd"):
        return self(f"systemctl show --value -p {name} {unit}").strip()

    def sent_bytes(self, link):
        return int(self(f"cat /sys/class/net/{link}/statistics/tx_bytes"))
