"""What the guests share: the start of a boot, and an agent that runs the tests' scripts.

A guest runs real systemd, and has no network to the outside.
"""

import base64
import json
import re
import shutil
import socket
import subprocess
from pathlib import Path

from tests.support.basics import need_root, program
from tests.support.lab import run

INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
for module in {modules}; do modprobe $module; done
{mount_root}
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
AGENT = """exec 3<>"$(echo {port})"; [ ! -t 3 ] || stty raw -echo <&3; echo ready >&3
export HOME=/root
while read -r script <&3; do
  echo "$script" | base64 -d > /run/script
  bash -e /run/script > /run/output 2>&1 < /dev/null 3<&-
  echo "$? $(base64 -w0 /run/output)" >&3
done
"""


class Guest:
    """A subclass describes one kind of machine."""

    modules: tuple[str, ...]  # loaded before the root is mounted
    mount_root: str  # a script that mounts it on /new
    agent_port: str  # the guest's device for QEMU's character device `agent`, or a pattern for it

    def __init__(self, folder):
        need_root()
        self.folder = folder

    def kernel(self):
        """The folder of an unpacked kernel package, on which depmod has run."""
        raise NotImplementedError

    def busybox(self):
        raise NotImplementedError

    def qemu(self):
        """The emulator, with the options that make this kind of machine."""
        raise NotImplementedError

    def __enter__(self):
        (vmlinuz,) = self.kernel().glob("boot/vmlinuz-*")
        initramfs = self._initramfs(vmlinuz.name.removeprefix("vmlinuz-"))
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(self.folder / "agent"))
            listener.listen()
            listener.settimeout(60)
            self._qemu = subprocess.Popen(
                [*self.qemu(), "-accel", "tcg", "-display", "none", "-nic", "none", "-no-reboot",
                 "-kernel", vmlinuz, "-initrd", initramfs,
                 "-chardev", f"file,id=console,path={self.folder / 'console'}",
                 "-chardev", f"socket,id=agent,path={self.folder / 'agent'}"],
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

    def _initramfs(self, version):
        kernel, tree = self.kernel(), self.folder / "initramfs"
        for name in ("bin", "proc", "sys", "dev", "new"):
            (tree / name).mkdir(parents=True)
        modprobe = [program("modprobe", "kmod"), "-d", kernel, "-S", version]
        needed = run(*modprobe, "-a", "--show-depends", *self.modules)
        for path in [
            *map(Path, re.findall(r"insmod (\S+)", needed)),
            kernel / f"lib/modules/{version}/modules.dep",
        ]:
            (tree / path.relative_to(kernel)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, tree / path.relative_to(kernel))
        shutil.copy(self.busybox(), tree / "bin")
        init = INIT.format(modules=" ".join(self.modules), mount_root=self.mount_root)
        (tree / "init").write_text(init)
        (tree / "init").chmod(0o755)
        (tree / "agent.service").write_text(AGENT_UNIT)
        (tree / "agent.sh").write_text(AGENT.format(port=self.agent_port))
        cpio = program("cpio", "cpio")
        run("sh", "-c", f"find . | {cpio} -o -H newc > ../initramfs.cpio", cwd=tree)
        return self.folder / "initramfs.cpio"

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

    def wire_bytes(self, link):
        """In both directions."""
        return sum(map(int, self(f"cat /sys/class/net/{link}/statistics/[rt]x_bytes").split()))
