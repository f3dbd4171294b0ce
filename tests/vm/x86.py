"""A guest with a real WiFi stack.

It sees this machine's root read-only, under an overlay that takes its writes.
"""

import re

import pytest

from tests.support.basics import program
from tests.support.lab import run
from tests.vm.cache import cached, unpack
from tests.vm.machine import Guest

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

MOUNT_ROOT = """mkdir /lower /upper
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 root /lower
# This stands for the guest's disk. It is larger than the RAM, so opecd takes it for one.
mount -t tmpfs -o size=16g upper /upper; mkdir /upper/files /upper/work
mount -t overlay -o lowerdir=/lower,upperdir=/upper/files,workdir=/upper/work overlay /new
"""


class X86Guest(Guest):
    modules = (*BOOT_MODULES, *MORE_MODULES)
    mount_root = MOUNT_ROOT
    agent_port = "/dev/ttyS1"

    def __init__(self, folder):
        super().__init__(folder)
        for name, package in (
            ("systemctl", "systemd"),
            ("hostapd", "hostapd"),
            ("wpa_supplicant", "wpasupplicant"),
            ("iw", "iw"),
        ):
            program(name, package)

    def kernel(self):
        depends = run(program("apt-cache", "apt"), "depends", "linux-image-amd64")
        found = re.search(r"linux-image-(\d\S+)", depends)
        if not found:
            pytest.skip("needs Debian's package lists")
        package, version = found[0], found[1]

        def fill(folder):
            unpack(package, folder)
            run(program("depmod", "kmod"), "-b", folder, version)

        return cached(package, fill)

    def busybox(self):
        return program("busybox", "busybox-static")

    def qemu(self):
        return [
            program("qemu-system-x86_64", "qemu-system-x86"), "-smp", "2", "-m", "1536",
            "-append", "console=ttyS0 panic=-1 quiet",
            "-virtfs", "local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap",
            "-serial", "chardev:console", "-serial", "chardev:agent",
        ]  # fmt: skip
