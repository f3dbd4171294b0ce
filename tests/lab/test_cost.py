"""Links that look free and are not, links that are free, and the count. The kernel is the judge."""

import os
import subprocess
import sys

import pytest

from tests.cli.terminal import on_terminal
from tests.support.basics import eventually, program
from tests.support.cards import small_card
from tests.support.lab import NOBODY, RULES, SERVER_NAME, run
from tests.support.opecd import forbid_real_dhcp
from tests.support.servers import Tus

pytestmark = pytest.mark.slow

MB = 1_000_000
# Far more than DHCP and ARP take, and far less than any file here.
CHATTER_BYTES = 10_000
# For each network: its router, the length of its prefix, and what its DHCP server is told.
NETWORKS = {
    "iphone": ("172.20.10.1", 28, []),
    "android": ("192.168.97.1", 24, ["--dhcp-option=43,ANDROID_METERED"]),
    "home": ("192.168.1.1", 24, []),
    "office": ("172.20.10.1", 16, []),
}
APPLY_LEASE = """#!/bin/sh
[ "$1" = bound ] || exit 0
ip addr add "$ip/$mask" dev "$interface"
ip route add default via "$router" dev "$interface" metric 700
"""
SILENCE_DHCP = "udp dport 67 udp sport != 68 drop"
FORWARD = """
import socket, sys, threading
def copy(source, sink):
    while data := source.recv(65536):
        sink.sendall(data)
with socket.create_server(("127.0.0.1", int(sys.argv[2]))) as listener:
    print(flush=True)
    while True:
        near, far = listener.accept()[0], socket.create_connection(sys.argv[1:])
        for ends in ((near, far), (far, near)):
            threading.Thread(target=copy, args=ends).start()
"""


def offer(lab, folder, network):
    """Put a router with a DHCP server behind wlan0. Returns the server's log."""
    router, length, options = NETWORKS[network]
    lab.device("addr flush dev wlan0")
    lab.server("addr flush dev to-wlan0")
    lab.server(f"addr add {router}/{length} dev to-wlan0")
    log = folder / f"{network}.log"
    log.touch()
    lab.spawn(
        lab.in_server, program("dnsmasq", "dnsmasq-base"), "--no-daemon", "--conf-file=/dev/null",
        "--no-resolv", "--no-hosts", "--no-ping", "--leasefile-ro", "--bind-interfaces",
        "--interface=to-wlan0", "--except-interface=lo", f"--log-facility={log}",
        f"--dhcp-range={router[:-1]}2,{router[:-1]}9", "--local=/example.test/",
        f"--host-record={SERVER_NAME},{lab.address}", *options, stderr=subprocess.DEVNULL,
    )  # fmt: skip
    eventually(lambda: "DHCP" in log.read_text())
    return log


def take_lease(lab, folder):
    script = folder / "apply-lease"
    script.write_text(APPLY_LEASE)
    script.chmod(0o755)
    client = program("busybox", "busybox-static")
    run(*lab.in_device, client, "udhcpc", "-i", "wlan0", "-f", "-q", "-n", "-s", script)


@pytest.mark.parametrize(
    ("network", "managed", "code"),
    [
        ("iphone", False, "iphone-subnet"),
        ("iphone", True, "iphone-subnet"),
        ("android", False, "android-dhcp"),
        ("android", True, "android-dhcp"),
        ("home", False, "no-sign"),
        ("home", True, "no-sign"),
        ("office", False, "no-sign"),
    ],
)
def test_a_hotspot_gets_no_byte_of_a_wifi_only_file(
    lab, serve, opecd, request, network, managed, code
):
    server = serve()
    managers = request.getfixturevalue("managers") if managed else None
    offer(lab, opecd.folder, network)
    upload = opecd.configure(cellular={"cap": "5MB"}).start().add("clip", MB, "--wifi-only")
    if managers:
        managers.start_network_manager()
        managers.nmcli("connection add type ethernet ifname wlan0 ipv6.method disabled")
    else:
        take_lease(lab, opecd.folder)
    opecd.until(lambda: opecd.link("wlan0")["usable"] and opecd.link("wlan0")["cost_code"] == code)

    if code == "no-sign":
        opecd.reaches(upload, "done")
        assert opecd.status()["cellular"]["used_bytes"] == 0
    else:
        opecd.waits_for(upload, 'add [[link]] with match = "wlan0" and metered = false')
        assert lab.wire_bytes("wlan0") < CHATTER_BYTES
        assert server.stored() == server.unfinished() == []
        opecd.configure(link=[*RULES, {"match": "wlan0", "metered": False}]).reload()
        opecd.reaches(upload, "done")
    assert lab.wire_bytes("wwan0") == 0


def test_a_hotspot_is_remembered_when_its_dhcp_server_is_silent(lab, serve, opecd):
    serve()
    offer(lab, opecd.folder, "android")
    take_lease(lab, opecd.folder)
    assert "wlan0: metered, because its DHCP server says" in opecd.spawn("doctor")
    assert "wlan0 is metered, because its DHCP server says" in opecd.start()("status").stdout
    opecd.stop()
    lab.firewall(SILENCE_DHCP)
    upload = opecd.add("clip", MB, "--wifi-only")

    opecd.start().waits_for(upload, "metered when it was last seen")
    assert lab.wire_bytes("wlan0") < CHATTER_BYTES


def test_only_a_new_network_waits_for_a_silent_dhcp_server(lab, serve, opecd):
    def states_until_usable():
        seen = len(opecd.events("--kind", "link"))
        lab.carrier("wlan0", True)
        opecd.reaches(opecd.add(f"clip{seen}", 1000, "--wifi-only"), "done")
        lab.carrier("wlan0", False)
        opecd.until(lambda: opecd.link("wlan0")["reason_code"] == "no-carrier")
        return " ".join(event["message"] for event in opecd.events("--kind", "link")[seen:])

    serve()
    lab.firewall(SILENCE_DHCP)
    lab.carrier("wlan0", False)
    opecd.start()
    assert "still connecting" in states_until_usable()
    opecd.stop()
    opecd.start()

    assert "still connecting" not in states_until_usable()


def test_no_dhcp_server_is_asked_on_a_cable(lab, serve, opecd):
    serve()
    log = offer(lab, opecd.folder, "android")
    take_lease(lab, opecd.folder)
    opecd.configure(link=[{"match": "wlan0", "kind": "ethernet"}]).start()
    opecd.reaches(opecd.add("clip", 1000, "--wifi-only"), "done")

    assert "DHCPACK" in log.read_text()
    assert "DHCPINFORM" not in log.read_text()


def test_the_suite_asks_no_dhcp_server_of_the_machine_that_it_runs_on(
    lab, serve, opecd, monkeypatch
):
    serve()
    log = offer(lab, opecd.folder, "android")
    take_lease(lab, opecd.folder)
    forbid_real_dhcp(monkeypatch, run(*lab.in_device, "readlink", "/proc/self/ns/net").strip())
    assert "wlan0: free" in opecd.spawn("doctor")
    assert "DHCPINFORM" not in log.read_text()

    forbid_real_dhcp(monkeypatch, os.readlink("/proc/self/ns/net"))
    assert "wlan0: metered" in opecd.spawn("doctor")
    assert "DHCPINFORM" in log.read_text()


@pytest.fixture
def wired(lab, serve):
    """A device whose only link is eth0."""
    server = serve()
    lab.device("link del wwan0")
    for step in ("wlan0 down", "wlan0 name eth0", "eth0 up"):
        lab.device(f"link set {step}")
    lab.route("wlan0", "eth0")
    return server


@pytest.mark.parametrize(
    ("code", "settings"),
    [
        ("container", {"link": []}),
        (
            "only-uplink",
            {"link": [{"match": "eth0", "kind": "ethernet"}], "cellular": {"cap": "5MB"}},
        ),
    ],
)
def test_an_uplink_that_may_lead_to_a_modem_is_counted(lab, wired, opecd, code, settings):
    waiting = opecd.configure(**settings).start().add("clip", MB, "--wifi-only")
    opecd.reaches(opecd.add("due", 100_000, "--deadline", "1s"), "done")

    opecd.waits_for(waiting, 'add [[link]] with match = "eth0" and metered = false')
    assert opecd.link("eth0")["cost_code"] == code
    assert MB > opecd.status()["cellular"]["used_bytes"] >= lab.wire_bytes("eth0") > 100_000
    opecd.configure(link=[{"match": "eth0", "metered": False}]).reload()
    opecd.reaches(waiting, "done")


def test_an_offices_ethernet_is_free(wired, opecd):
    opecd.configure(link=[{"match": "eth0", "kind": "ethernet"}]).start()
    opecd.reaches(opecd.add("clip", MB), "done")

    assert opecd.status()["cellular"]["used_bytes"] == 0


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
def test_a_server_on_loopback_gets_its_file_at_once_in_a_container(lab, wired, opecd, host):
    with Tus(opecd.folder / "local", "127.0.0.1", lab.in_device) as server:
        opecd.configure(server.settings(host), link=[], cellular={"cap": "1GB"}).start()
        opecd.reaches(opecd.add("clip", 1000), "done")


def test_a_forward_on_loopback_is_metered_while_the_modem_has_the_default_route(lab, serve, opecd):
    server = serve()
    forward = (sys.executable, "-c", FORWARD, lab.address, server.port)
    lab.spawn(lab.in_device, *forward, stdout=subprocess.PIPE).stdout.readline()
    upload = opecd.configure(server.settings("127.0.0.1")).start().add("clip", MB, "--wifi-only")

    opecd.waits_for(upload, 'add [[link]] with match = "lo" and metered = false')
    assert lab.wire_bytes("wwan0") == 0
    lab.device("route del default dev wwan0")
    opecd.reaches(upload, "done")
    assert lab.wire_bytes("wwan0") == 0


def test_the_server_in_resolv_conf_is_asked_over_the_chosen_link(lab, serve, opecd, etc):
    serve(host=SERVER_NAME)
    lab.server("addr add 203.0.113.53/32 dev lo")
    log = opecd.folder / "dns.log"
    lab.resolver("wlan0", log, address="203.0.113.53")
    eventually(lambda: "started" in log.read_text())
    etc(resolv_conf="nameserver 203.0.113.53\n")
    opecd.start().reaches(opecd.add("clip", 1000), "done")

    assert f"{SERVER_NAME} from 192.0.2.2" in log.read_text()
    assert "resolver" not in opecd.spawn("doctor")
    assert lab.wire_bytes("wwan0") == 0

    opecd.stop()
    lab.carrier("wlan0", False)
    opecd.start().reaches(opecd.add("due", 10, "--deadline", "1s"), "done")
    assert f"{SERVER_NAME} from 198.51.100.2" in log.read_text()
    assert opecd.status()["cellular"]["used_bytes"] >= lab.wire_bytes("wwan0")


def test_wifi_has_its_own_name_server_when_resolv_conf_has_the_carriers(lab, serve, opecd, etc):
    serve(host=SERVER_NAME)
    offer(lab, opecd.folder, "home")
    take_lease(lab, opecd.folder)
    etc(resolv_conf="nameserver 198.51.100.1\n")
    opecd.start().reaches(opecd.add("clip", 1000), "done")

    assert lab.wire_bytes("wwan0") == 0


@pytest.mark.parametrize("lab", [{}, {"whole_segments": False}], indirect=True)
def test_packets_that_the_devices_own_queue_drops_are_not_charged(lab, serve, opecd):
    serve()
    lab.carrier("wlan0", False)
    queue = "qdisc replace dev wwan0 root tbf rate 400kbit burst 4k limit 6k"
    run(*lab.in_device, "tc", *queue.split())
    opecd.start().reaches(opecd.add("clip", 200_000, "--deadline", "1s"), "done")
    opecd.until(lambda: opecd.status()["decision"]["reason_code"] == "empty")
    crossed_bytes, charged_bytes = lab.wire_bytes("wwan0"), opecd.status()["cellular"]["used_bytes"]

    assert "dropped 0" not in run(*lab.in_device, "tc", "-s", "qdisc", "show", "dev", "wwan0")
    assert crossed_bytes <= charged_bytes < 1.2 * crossed_bytes


def test_a_capped_link_waits_while_the_state_folder_is_in_memory(lab, serve, opecd):
    serve()
    lab.carrier("wlan0", False)
    with small_card(opecd.state):
        os.chown(opecd.state, NOBODY, NOBODY)
        opecd.configure(spool={"keep_free": "1MB"}).start()
        upload = opecd.add("clip", 1000, "--deadline", "1s")
        opecd.waits_for(upload, "the state folder is in memory")
        assert lab.wire_bytes("wwan0") == 0

        opecd.configure(cellular={"cap": "unlimited"}).reload()
        opecd.reaches(upload, "done")
        opecd.stop()


def test_init_asks_whether_the_uplink_is_paid_for_before_it_uses_it(lab, wired, opecd):
    opecd.prefix = lab.in_device
    turns = [
        *(("User name", ""), ("Token", ""), ("data plan", "2GB"), ("renews", "17")),
        *(("eth0 paid for", "y"), ("Only a metered link", "n")),
    ]
    on_terminal(opecd, "init", "--force", wired.settings()["url"], turns=turns)

    assert '[[link]]\nmatch = "eth0"\nmetered = true\n' in opecd.config.read_text()
    assert lab.wire_bytes("eth0") == 0
