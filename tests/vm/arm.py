"""A 32-bit ARM guest with one core and 512 MB, like a small Raspberry Pi.

Its writes never reach the image. It sees its folder on this machine as /mnt, read-only.
"""

from contextlib import contextmanager

from tests.support.basics import program
from tests.support.packages import build_deb
from tests.vm.arm_image import image
from tests.vm.machine import Guest
from tests.vm.network import NETWORK

MOUNT_ROOT = """mount -t ext4 /dev/vda /new
mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000 folder /new/mnt
"""


class ArmGuest(Guest):
    modules = (
        *("virtio_mmio", "virtio_blk", "virtio_console", "virtio_rng"),
        *("crc32c_generic", "ext4", "9pnet_virtio", "9p"),
    )
    mount_root = MOUNT_ROOT
    agent_port = "/dev/vport*"

    def __init__(self, folder, counts_instructions=False):
        """With `counts_instructions`, each takes 1 ns on the guest's clock, whatever our load."""
        super().__init__(folder)
        self._clock = ["-icount", "shift=0"] if counts_instructions else []
        self._emulator = program("qemu-system-arm", "qemu-system-arm")

    def kernel(self):
        return image() / "kernel"

    def busybox(self):
        return image() / "busybox"

    def qemu(self):
        return [
            self._emulator, "-M", "virt,highmem=off", "-cpu", "cortex-a15", "-m", "512",
            *self._clock,
            "-append", "console=ttyAMA0 panic=-1 quiet", "-serial", "chardev:console",
            "-drive", f"if=none,id=disk,format=raw,snapshot=on,file={image() / 'disk'}",
            "-device", "virtio-blk-device,drive=disk", "-device", "virtio-rng-device",
            "-fsdev", f"local,id=folder,security_model=none,readonly=on,path={self.folder}",
            "-device", "virtio-9p-device,fsdev=folder,mount_tag=folder",
            "-device", "virtio-serial-device", "-device", "virtserialport,chardev=agent",
        ]  # fmt: skip


@contextmanager
def arm_device(folder, counts_instructions=False):
    """A running guest with two links, the servers behind them, and opecd's package installed."""
    deb = build_deb(folder)
    with ArmGuest(folder, counts_instructions) as guest:
        guest(f"{NETWORK}\napt-get install -y /mnt/{deb.name}")
        yield guest
