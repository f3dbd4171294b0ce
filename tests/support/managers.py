"""The real NetworkManager, ModemManager, polkit and resolved, confined to a lab's device.

They are unpacked and never installed, so they cannot manage this machine. They run in the
device's network namespace, with a view of the files and a system bus that only they have.
"""

import fcntl
import os
import re
import shutil
import subprocess
from pathlib import Path

from opecd.device.bus import BusError, SystemBus
from opecd.device.links.managers import MM, NM
from tests.support.at_modem import HOME, AtModem
from tests.support.basics import REPOSITORY, eventually, program
from tests.support.lab import NETWORKS, SERVER_NAME, run

UNPACKED = REPOSITORY / "build/managers"
PACKAGES = ("network-manager", "modemmanager", "systemd-resolved", "tayga")
POLKIT, RESOLVED = "org.freedesktop.PolicyKit1", "org.freedesktop.resolve1"

PRIVATE_FILES = """
mount -t overlay -o lowerdir={unpacked}/usr:/usr overlay /usr
mount -t tmpfs none {folder}/upper && mkdir {folder}/upper/etc {folder}/upper/work
mount -t overlay -o lowerdir={unpacked}/etc:/etc,upperdir={folder}/upper/etc,workdir={folder}/upper/work \
  overlay /etc
mount -t tmpfs none /run && mount -t tmpfs none /var/lib
mount -o remount,ro,bind /sys  # or NetworkManager would wait for udev
mkdir -p /run/dbus /run/systemd /run/udev/rules.d /var/lib/NetworkManager /etc/polkit-1/rules.d
ln -s {folder}/bus /run/dbus/system_bus_socket
echo 0123456789abcdef0123456789abcdef > /etc/machine-id
id systemd-resolve > /dev/null 2>&1 || useradd --system systemd-resolve
exec dbus-daemon --nofork --nosyslog --config-file={folder}/bus.conf
"""
BUS = """<busconfig><type>system</type><listen>unix:path={folder}/bus</listen><auth>EXTERNAL</auth>
<policy context="default"><allow user="*"/><allow own="*"/>
<allow send_destination="*"/><allow receive_sender="*"/></policy>
<includedir>/usr/share/dbus-1/system.d</includedir></busconfig>"""
NETWORK_MANAGER = """[main]
plugins=keyfile
no-auto-default=*
dns={dns}
rc-manager=unmanaged
systemd-resolved=false
hostname-mode=none
[connectivity]
{connectivity}
[device]
managed=1
"""
# ModemManager finds a modem by walking sysfs, so it is shown one USB device of its own.
MODEM_FILES = """
mount --bind {folder}/sys /sys
mount --bind /dev/pts {folder}/dev/pts && mount --bind /dev/null {folder}/dev/null
mount --rbind {folder}/dev /dev
exec ModemManager --test-no-udev --no-auto-scan --test-no-qrtr --test-no-suspend-resume
"""
MODEM_PORTS = (("tty", "ttyUSB0", "option"), ("net", "wwan0", "cdc_ether"))


def unpacked():
    """The packages, and those of their libraries that this machine lacks, as one tree."""
    UNPACKED.parent.mkdir(exist_ok=True)
    with open(f"{UNPACKED}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not UNPACKED.exists():
            draft, apt = UNPACKED.with_suffix(".tmp"), program("apt-get", "apt")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            plan = run(apt, "--simulate", "install", "--no-install-recommends", *PACKAGES)
            run(apt, "download", *PACKAGES, *re.findall(r"^Inst (lib\S+)", plan, re.M), cwd=draft)
            for archive in list(draft.glob("*.deb")):
                run("dpkg", "-x", archive, draft)
                archive.unlink()
            run("cp", "-a", draft / "lib", draft / "usr")
            (draft / "usr/lib/udev/rules.d/80-mm-zz-lab.rules").write_text(
                'ACTION=="add", ENV{ID_MM_CANDIDATE}="1"\n'
            )
            draft.rename(UNPACKED)
    return UNPACKED


class Managers:
    def __init__(self, lab, folder):
        program("dbus-daemon", "dbus-daemon")
        program("pkaction", "polkitd")
        self.lab, self.folder, self.modem = lab, folder, None
        self.address = f"unix:path={folder}/bus"
        self._running = {}

    def __enter__(self):
        (self.folder / "upper").mkdir(parents=True)
        (self.folder / "bus.conf").write_text(BUS.format(folder=self.folder))
        script = PRIVATE_FILES.format(unpacked=unpacked(), folder=self.folder)
        self._spawn("bus", *self.lab.in_device, "unshare", "--uts", "sh", "-ec", script)
        self.until((self.folder / "bus").exists)
        pid = self._running["bus"].pid
        self.inside = [program("nsenter", "util-linux"), f"--target={pid}", "-m", "-n", "-u"]
        return self

    def __exit__(self, *exception):
        self.stop(*reversed(self._running))
        if self.modem:
            self.modem.close()

    def run(self, *command, **options):
        return run(*self.inside, *command, **options)

    def nmcli(self, words):
        return self.run("nmcli", *words.split())

    def write(self, path, text):
        self.run("sh", "-c", 'cat > "$0"', path, input=text)

    def until(self, condition):
        def logs():
            return "\n".join(path.read_text()[-2500:] for path in self.folder.glob("*.log"))

        return eventually(condition, 90, logs)

    def stop(self, *services):
        """As a crash would, so that links stay as they are."""
        for service in services:
            process = self._running.pop(service)
            process.kill()
            process.wait()

    def start_polkit(self, rule=None):
        if POLKIT in self._running:
            self.stop(POLKIT)
        self.write("/etc/polkit-1/rules.d/50-opecd.rules", rule or "")
        self._start(POLKIT, "/usr/lib/polkit-1/polkitd", "--no-debug")

    def start_resolved(self):
        self.write(
            "/etc/systemd/resolved.conf", "[Resolve]\nFallbackDNS=\nLLMNR=no\nMulticastDNS=no\n"
        )
        self._start(RESOLVED, "/usr/lib/systemd/systemd-resolved")

    def start_network_manager(self, dns="none", probe_url=None):
        connectivity = f"uri={probe_url}" if probe_url else "enabled=false"
        settings = NETWORK_MANAGER.format(dns=dns, connectivity=connectivity)
        self.write("/etc/NetworkManager/NetworkManager.conf", settings)
        self._start(NM, "NetworkManager", "--debug")

    def start_modem_manager(self, registration=HOME):
        if self.modem is None:
            self.modem = AtModem(registration)
            _build_usb_modem(self.folder, self.modem.path)
        self.modem.register(registration)
        self._start(MM, "unshare", "--mount", "sh", "-ec", MODEM_FILES.format(folder=self.folder))
        for subsystem, name, _ in MODEM_PORTS:
            self.run("mmcli", f"--report-kernel-event=action=add,subsystem={subsystem},name={name}")
        self.until(lambda: "/Modem/" in self.run("mmcli", "--list-modems"))

    def modem_says(self, key):
        listing = self.run("mmcli", "--modem=any", "--output-keyvalue")
        return re.search(rf"^modem\.\S*\.{key} +: (.*)", listing, re.M)[1]

    def release(self, link):
        """Take away the lab's own address and route, for NetworkManager to get them by DHCP."""
        self.lab.device(f"addr flush dev {link}")

    def dhcp(self, link, *options):
        """A DHCP and DNS server on the link's gateway. It knows the server's name."""
        self._spawn(
            f"dhcp-{link}", *self.lab.in_server, program("dnsmasq", "dnsmasq-base"),
            "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--no-ping",
            "--bind-interfaces", f"--interface=to-{link}", "--except-interface=lo", "--leasefile-ro",
            f"--dhcp-range={NETWORKS[link]}.2,{NETWORKS[link]}.9", "--local=/#/", "--log-queries",
            f"--host-record={SERVER_NAME},{self.lab.address}", *options,
        )  # fmt: skip

    def queries(self, link):
        return re.findall(r"query\[\w+\] (\S+)", (self.folder / f"dhcp-{link}.log").read_text())

    def _start(self, service, *command):
        self._spawn(service, *self.inside, *command)
        self.until(lambda: _is_on_the_bus(service))

    def _spawn(self, name, *command):
        environment = os.environ | {"DBUS_SYSTEM_BUS_ADDRESS": self.address}
        with (self.folder / f"{name}.log").open("a") as log:
            self._running[name] = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment
            )


def _is_on_the_bus(service):
    daemon = "org.freedesktop.DBus"
    try:
        with SystemBus(10) as bus:
            return bus.call(daemon, "/", daemon, "NameHasOwner", "s", (service,))[0]
    except BusError:
        return False


def _build_usb_modem(folder, terminal):
    """Fibocom's vendor number chooses a plugin that carries data on wwan0, with no PPP."""

    def link(path, target):
        path.parent.mkdir(parents=True, exist_ok=True)
        (folder / "sys" / target).mkdir(parents=True, exist_ok=True)
        path.symlink_to(Path("/sys", target))

    def describe(path, driver, **attributes):
        link(folder / "sys" / path / "subsystem", "bus/usb")
        link(folder / "sys" / path / "driver", f"bus/usb/drivers/{driver}")
        for name, value in attributes.items():
            (folder / "sys" / path / name).write_text(f"{value}\n")

    device = "devices/usb1/1-1"
    describe(device, "usb", idVendor="2cb7", idProduct="0001")
    for number, (subsystem, name, driver) in enumerate(MODEM_PORTS):
        function = f"{device}/1-1:1.{number}"
        describe(function, driver, bInterfaceClass="ff", bInterfaceNumber=f"{number:02}")
        port = f"{function}/{subsystem}/{name}"
        link(folder / "sys/class" / subsystem / name, port)
        link(folder / "sys" / port / "subsystem", f"class/{subsystem}")
        link(folder / "sys" / port / "device", function)
    (folder / "dev/pts").mkdir(parents=True)
    (folder / "dev/null").touch()
    (folder / "dev/ttyUSB0").symlink_to(terminal)
