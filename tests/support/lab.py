"""Two network namespaces joined by two real kernel links, and to nothing else."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

from tests.support.basics import REPOSITORY, need_root, program

SERVER, SERVER6, SERVER_NAME = "203.0.113.1", "2001:db8:ffff::1", "files.example.test"
NETWORKS = {"wlan0": "192.0.2", "wwan0": "198.51.100"}
NETWORKS6 = {"wlan0": "2001:db8:1:", "wwan0": "2001:db8:2:"}
RULES = [{"match": "wlan*", "kind": "wifi"}, {"match": "wwan0", "kind": "cellular"}]
NOBODY = 65534


def run(*command, **options):
    ended = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert ended.returncode == 0, f"{command}: {ended.stderr}"
    return ended.stdout


def as_user(uid=NOBODY, groups=(), capability=None):
    """A command prefix that drops root and every capability but this one.

    If Python or the checkout is under a private folder, the command gets a mount namespace
    in which that folder holds nothing else. The real one is left as it is.
    """
    hidden = {}
    for needed in {Path(sys.base_prefix).resolve(), Path(sys.prefix).resolve(), REPOSITORY}:
        if private := next((p for p in reversed(needed.parents) if not p.stat().st_mode & 1), None):
            hidden.setdefault(private, []).append(needed)
    steps = []
    for private, needs in hidden.items():
        steps += [f"cd {shlex.quote(str(private))}", 'mount -t tmpfs -o mode=755 none "$PWD"']
        for needed in sorted(needs):
            old, new = shlex.quote(str(needed.relative_to(private))), shlex.quote(str(needed))
            steps.append(f"mkdir -p {new} && mount --no-canonicalize --bind ./{old} {new}")
    membership = f"--groups={','.join(map(str, groups))}" if groups else "--clear-groups"
    kept = f"-all,+{capability}" if capability else "-all"
    sets = f"--inh-caps={kept} --ambient-caps={kept} --bounding-set={kept}"
    drop = f"setpriv --reuid={uid} --regid={uid} {membership} {sets}"
    script = " && ".join([*steps, "cd /", f'exec {drop} "$@"'])
    return [program("unshare", "util-linux"), "--mount", "sh", "-c", script, "-"]


class Lab:
    """Cellular holds the default route, unless told otherwise. The kernel's counters are the judge."""

    def __init__(self, ipv6=False, preferred="wwan0", whole_segments=True):
        need_root()
        self.ip, self.ipv6, self.preferred = program("ip", "iproute2"), ipv6, preferred
        name = f"opecd-{os.urandom(4).hex()}"
        self.device_name, self.server_name = f"{name}-device", f"{name}-server"
        self.in_device = [self.ip, "netns", "exec", self.device_name]
        self.in_server = [self.ip, "netns", "exec", self.server_name]
        self.address = SERVER6 if ipv6 else SERVER
        self._processes, self._whole_segments = [], whole_segments

    def __enter__(self):
        for name, inside in (
            (self.device_name, self.in_device),
            (self.server_name, self.in_server),
        ):
            run(self.ip, "netns", "add", name)
            run(self.ip, "-n", name, "link", "set", "lo", "up")
            run(
                *inside,
                "sh",
                "-c",
                "for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $f; done",
            )
            # Left alone, IPv6 chatters on every link, and no counter would stay at zero.
            quiet = {"disable_ipv6": int(not self.ipv6), "accept_dad": 0, "router_solicitations": 0}
            for key, value in quiet.items():
                run(*inside, "sh", "-c", f"echo {value} > /proc/sys/net/ipv6/conf/default/{key}")
        self.server(f"addr add {self.address} dev lo")
        for link in NETWORKS:
            self.plug(link)
        return self

    def __exit__(self, *exception):
        for process in self._processes:
            process.kill()
            process.wait()
        for name in (self.device_name, self.server_name):
            run(self.ip, "netns", "delete", name)

    def device(self, command):
        return run(self.ip, "-n", self.device_name, *command.split())

    def server(self, command):
        return run(self.ip, "-n", self.server_name, *command.split())

    def gateway(self, link):
        return f"{NETWORKS6[link]}:1" if self.ipv6 else f"{NETWORKS[link]}.1"

    def plug(self, link):
        mac = f"02:00:00:00:00:0{list(NETWORKS).index(link) + 1}"
        self.device(
            f"link add {link} address {mac} type veth peer to-{link} netns {self.server_name}"
        )
        length = 64 if self.ipv6 else 24
        self.server(f"addr add {self.gateway(link)}/{length} dev to-{link}")
        self.device(f"addr add {self.gateway(link)[:-1]}2/{length} dev {link}")
        if self._whole_segments:
            self.whole_segments(link)
        self.device(f"link set {link} up")
        self.server(f"link set to-{link} up")
        self.route(link)

    def whole_segments(self, link):
        """One packet to a segment, as on a radio, so that the counters see every header."""
        self.device(f"link set {link} gso_max_segs 1")
        self.server(f"link set to-{link} gso_max_segs 1")

    def delay(self, link, round_trip_s):
        """Move the gateway behind a program that holds every frame for a while."""
        self.server(f"addr flush dev to-{link}")
        self.server(f"link set to-{link} arp off")
        self.server("link add near type veth peer far")
        self.server(f"addr add {self.gateway(link)}/24 dev far")
        self.server("link set near arp off up")
        self.server("link set far up")
        script = Path(__file__).with_name("delay_line.py")
        line = self.spawn(
            self.in_server,
            sys.executable,
            script,
            f"to-{link}",
            "near",
            round_trip_s / 2,
            stdout=subprocess.PIPE,
        )
        line.stdout.readline()

    def fix_neighbours(self, link, server_end):
        """Tell each end the other's hardware address, so that ARP takes no time and no bytes."""
        ends = (
            (self.device, link, f"{NETWORKS[link]}.2"),
            (self.server, server_end, self.gateway(link)),
        )
        for (ip, name, _), (other_ip, other_name, address) in (ends, ends[::-1]):
            mac = json.loads(other_ip(f"-j link show {other_name}"))[0]["address"]
            ip(f"neigh replace {address} lladdr {mac} dev {name} nud permanent")

    def route(self, link, name=None):
        metric = 600 if link == self.preferred else 700
        self.device(
            f"route replace default via {self.gateway(link)} dev {name or link} metric {metric}"
        )

    def carrier(self, link, present):
        self.server(f"link set to-{link} {'up' if present else 'down'}")
        if present and self.ipv6:
            self.server(f"addr replace {self.gateway(link)}/64 dev to-{link}")

    def shape(self, link, rate):
        tc = program("tc", "iproute2")
        run(
            *self.in_device,
            tc,
            *f"qdisc replace dev {link} root tbf rate {rate} burst 32k latency 100ms".split(),
        )

    def firewall(self, rules, hook="input", kind="filter"):
        """Replace the rules that the server's side applies to what arrives."""
        table = f"table inet lab {{ chain c {{ type {kind} hook {hook} priority 0; {rules}; }}; }}"
        run(
            *self.in_server,
            program("nft", "nftables"),
            "-f",
            "-",
            input=f"flush ruleset\n{table}\n",
        )

    def counters(self, link, unit="bytes"):
        stats = json.loads(self.device(f"-s -j link show {link}"))[0]["stats64"]
        return stats["tx"][unit], stats["rx"][unit]

    def wire_bytes(self, link):
        return sum(self.counters(link))

    def spawn(self, inside, *command, **options):
        process = subprocess.Popen(
            [*inside, *map(str, command)], stdin=subprocess.DEVNULL, **options
        )
        self._processes.append(process)
        return process

    def resolver(self, link, log, address=None):
        """dnsmasq on this link's gateway, knowing the server's name and asking nobody else."""
        log.touch()
        self.spawn(
            self.in_server, program("dnsmasq", "dnsmasq-base"),
            "--keep-in-foreground", "--conf-file=/dev/null",
            "--no-resolv", "--no-hosts", "--pid-file=", "--user=root", "--bind-interfaces",
            f"--listen-address={address or self.gateway(link)}", "--local=/example.test/",
            f"--host-record={SERVER_NAME},{self.address}", "--log-queries", f"--log-facility={log}",
        )  # fmt: skip
