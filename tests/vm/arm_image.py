"""Builds Debian 13 for armhf, with the tests' servers and what opecd's package depends on."""

import hashlib
import re
import shutil
import subprocess
from pathlib import Path

from tests.support.basics import REPOSITORY, program
from tests.support.lab import run
from tests.vm.cache import cached, unpacked

SUITE = "trixie"
# The guest has no network, so the image must hold what the package depends on.
_DEPENDS = re.search(r"Depends: (.*)", (REPOSITORY / "deb/control").read_text())[1]
PACKAGES = [
    *("systemd-sysv", "udev", "dbus", "kmod", "iproute2", "procps", "busybox-static", "curl"),
    *("openssh-server", "nginx-light", "libnginx-mod-http-dav-ext"),
    *("python3-numpy", "python3-psutil", *re.findall(r"(?:^|, )(\w[\w.+-]*)", _DEPENDS)),
]
# The kernel is only unpacked, since installing it would spend minutes on an initramfs.
FETCH_KERNEL = """export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"; cd "$1/.."
apt-get download $(apt-cache depends linux-image-armmp | grep -o 'linux-image-[0-9].*')
dpkg -x linux-image-*.deb kernel; rm linux-image-*.deb
"""
# The user namespace has a binfmt_misc of its own (Linux 6.7), so this machine's is left alone.
WITH_EMULATOR = """mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
sed "s|:/usr/libexec/|:$0/usr/libexec/|" "$0/usr/lib/binfmt.d/qemu-arm.conf" > /proc/sys/fs/binfmt_misc/register
exec "$@"
"""


def image():
    """A folder with `disk`, `busybox` and `kernel/`. Another list of packages makes another."""
    digest = hashlib.sha256(" ".join(PACKAGES).encode()).hexdigest()
    return cached(f"armhf-{SUITE}-{digest[:8]}", _build)


def _build(folder):
    root, kernel = folder / "root", folder / "kernel"
    mke2fs, depmod = program("mke2fs", "e2fsprogs"), program("depmod", "kmod")
    mirror = run("apt-get", "indextargets", "--format=$(REPO_URI)", "Label: Debian").split()[0]
    _run_with_emulator(
        program("mmdebstrap", "mmdebstrap"), "--mode=root", "--arch=armhf", "--variant=apt",
        "--skip=check/qemu", f"--include={','.join(PACKAGES)}", f"--extract-hook={FETCH_KERNEL}",
        SUITE, root, mirror,
    )  # fmt: skip
    (kernel / "lib").symlink_to("usr/lib")
    (modules,) = (kernel / "lib/modules").iterdir()
    run(depmod, "-b", kernel, modules.name)
    shutil.copytree(modules, root / "usr/lib/modules" / modules.name)
    shutil.copy(root / "usr/bin/busybox", folder)
    run(mke2fs, "-q", "-t", "ext4", "-d", root, folder / "disk", "2G")
    shutil.rmtree(root)


def _run_with_emulator(*command):
    """Run a command that can execute ARM programs, and give files to any user."""
    inside = ["sh", "-ec", WITH_EMULATOR, unpacked("qemu-user-static"), *command]
    # Only a process outside the namespace may map more than one user.
    wait_for_maps = ["sh", "-ec", 'echo; read -r _; exec "$@"', "sh"]
    with subprocess.Popen(
        ["unshare", "--user", "--mount", *wait_for_maps, *inside],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as child:
        child.stdout.readline()
        for name in ("uid_map", "gid_map"):
            Path(f"/proc/{child.pid}/{name}").write_text("0 0 65536")
        output, _ = child.communicate("\n")
    assert child.returncode == 0, output[-4000:]
