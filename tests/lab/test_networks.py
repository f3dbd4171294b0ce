"""Names, dead and captive links, tunnels, hot-plug and `doctor`, over real kernel links."""

import sys
import time

import pytest

from tests.support.basics import content, eventually
from tests.support.lab import RULES, SERVER, SERVER_NAME, run
from tests.support.managers import unpacked

PORTAL = """
import http.server
class Portal(http.server.BaseHTTPRequestHandler):
    def __getattr__(self, name):
        return self.welcome if name.startswith("do_") else object.__getattribute__(self, name)
    def welcome(self):
        self.send_response_only(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
http.server.HTTPServer.server_bind = http.server.socketserver.TCPServer.server_bind
http.server.ThreadingHTTPServer(("192.0.2.1", 8080), Portal).serve_forever()
"""


@pytest.mark.parametrize("lab", [{}, {"ipv6": True}], indirect=True, ids=["ipv4", "ipv6"])
def test_a_name_is_looked_up_on_the_chosen_link(lab, serve, opecd):
    server = serve(tls=True, host=SERVER_NAME)
    logs = {link: opecd.folder / f"{link}.log" for link in ("wlan0", "wwan0")}
    for link, log in logs.items():
        lab.resolver(link, log)
    eventually(lambda: all("started" in log.read_text() for log in logs.values()))
    opecd.configure(
        link=[*RULES, *({"match": link, "dns": [lab.gateway(link)]} for link in logs)]
    ).start()
    opecd.until(lambda: _has_settled(lab))
    before = lab.wire_bytes("wwan0")
    for name in ("first", "second"):
        opecd.reaches(opecd.add(name, 100_000), "done")

    assert lab.wire_bytes("wwan0") == before
    assert "query" not in logs["wwan0"].read_text()
    assert logs["wlan0"].read_text().count("query[") == 1
    assert len(server.stored()) == 2


def _has_settled(lab):
    """A new IPv6 link announces itself for a second or two."""
    before = lab.wire_bytes("wwan0")
    time.sleep(2 if lab.ipv6 else 0)
    return lab.wire_bytes("wwan0") == before


def test_the_hosts_file_is_honoured(lab, serve, opecd, etc):
    serve(host="nas")
    etc(hosts=f"{SERVER} storage NAS # the cupboard\n", resolv_conf="")
    opecd.start().reaches(opecd.add("clip", 1000), "done")

    assert lab.wire_bytes("wwan0") == 0


def test_a_resolver_on_the_device_still_works_and_doctor_warns(lab, serve, opecd, etc):
    serve(host=SERVER_NAME)
    lab.spawn(
        lab.in_device, "dnsmasq", "-k", "-C", "/dev/null", "--no-resolv", "--pid-file=",
        f"--host-record={SERVER_NAME},{SERVER}",
    )  # fmt: skip
    etc(resolv_conf="nameserver 127.0.0.1\n")
    opecd.start().reaches(opecd.add("clip", 1000), "done")

    assert "warn  wlan0: the resolver on this device" in opecd.spawn("doctor")


@pytest.mark.slow
def test_dead_wifi_is_rested_and_the_deadline_is_met(lab, serve, opecd):
    serve()
    lab.firewall('iifname "to-wlan0" drop')
    upload = opecd.start().add("clip", 50_000, "--deadline", "25s")
    opecd.until(lambda: opecd.link("wlan0")["reason_code"] == "dead")
    opecd.reaches(upload, "done")

    (done,) = opecd.events("--kind", "done")
    assert (done["link"], done["late"]) == ("wwan0", False)
    assert not opecd.link("wlan0")["usable"]
    assert len(opecd.events("--kind", "failed")) <= 4


def test_a_failing_server_is_not_blamed_on_the_link(lab, serve, opecd):
    server = serve()
    server.stop()
    upload = opecd.start().add("clip", 50_000)
    opecd.waits_for(upload, "Connection refused")

    assert opecd.link("wlan0")["usable"]
    assert "archive over wlan0: cannot connect" in opecd.problems()["path-failing"]
    server.start()
    opecd.reaches(upload, "done")


def test_a_portal_gets_nothing_and_a_due_file_goes_by_cellular(lab, serve, opecd):
    server = serve()
    lab.spawn(lab.in_server, sys.executable, "-c", PORTAL)
    lab.firewall(
        'iifname "to-wlan0" meta l4proto tcp dnat ip to 192.0.2.1:8080', "prerouting", "nat"
    )
    patient = opecd.start().add("patient", 50_000, "--deadline", "never")
    opecd.until(lambda: opecd.link("wlan0")["reason_code"] == "captive")
    opecd.reaches(opecd.add("due", 50_000, "--deadline", "8s"), "done")

    assert opecd.upload(patient)["state"] != "done"
    assert server.stored() == [("due", content(50_000, "due"))]


def test_a_hotspot_counts_against_the_cap(lab, serve, opecd):
    serve()
    lab.carrier("wwan0", False)
    opecd.configure(link=[{"match": "wlan0", "kind": "wifi", "metered": True}]).start()
    wifi_only = opecd.add("private", 1000, "--wifi-only")
    opecd.reaches(opecd.add("clip", 200_000, "--deadline", "1s"), "done")

    assert opecd.status()["cellular"]["used_bytes"] >= lab.wire_bytes("wlan0") > 200_000
    assert opecd.upload(wifi_only)["state"] == "queued"


def test_hot_plug_and_renaming_keep_usage_and_rates(lab, serve, opecd):
    serve()
    lab.carrier("wlan0", False)
    opecd.configure(link=[{"mac": "02:00:00:00:00:02", "kind": "cellular"}]).start()
    opecd.reaches(opecd.add("before", 300_000, "--deadline", "1s"), "done")
    opecd.until(lambda: opecd.status()["decision"]["reason_code"] == "empty")
    used, rate = opecd.status()["cellular"]["used_bytes"], opecd.link("wwan0")["learned_rate_bps"]

    lab.device("link delete wwan0")
    opecd.until(lambda: opecd.link("wwan0") is None)
    lab.plug("wwan0")
    for step in ("wwan0 down", "wwan0 name modem7", "modem7 up"):
        lab.device(f"link set {step}")
    lab.route("wwan0", "modem7")
    opecd.until(lambda: (opecd.link("modem7") or {}).get("usable"))

    assert opecd.link("modem7")["learned_rate_bps"] == rate
    opecd.reaches(opecd.add("after", 300_000, "--deadline", "1s"), "done")
    assert opecd.status()["cellular"]["used_bytes"] > used + 300_000


TUNNEL = """
import fcntl, os, select, socket, struct, sys
here, there = sys.argv[1:]
tun = os.open("/dev/net/tun", os.O_RDWR)
fcntl.ioctl(tun, 0x400454CA, struct.pack("16sH", b"tun0", 0x1001))
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind((here, 5000))
while True:
    if tun in select.select([tun, udp], [], [])[0]:
        udp.sendto(os.read(tun, 2000), (there, 5000))
    else:
        os.write(tun, udp.recv(2000))
"""


@pytest.mark.parametrize("lab", [{"preferred": "wlan0"}], indirect=True)
def test_a_vpn_is_bypassed_only_when_that_is_asked_for(lab, serve, opecd):
    server = serve()
    lab.spawn(lab.in_server, sys.executable, "-c", TUNNEL, "192.0.2.1", "192.0.2.2")
    lab.spawn(lab.in_device, sys.executable, "-c", TUNNEL, "192.0.2.2", "192.0.2.1")
    for side, address in ((lab.server, "198.18.0.1/24"), (lab.device, "198.18.0.2/24")):
        eventually(lambda: "tun0" in side("link show"))  # noqa: B023
        side(f"addr add {address} dev tun0")
        side("link set tun0 mtu 1400 up")
    lab.device("route add default dev tun0 metric 50")
    opecd.configure(network={"vpn": "bypass"}).start()
    opecd.reaches(opecd.add("bypassing", 100_000), "done")
    assert lab.wire_bytes("tun0") == 0
    assert opecd.link("tun0")["reason_code"] == "tunnel-bypassed"

    lab.firewall('iifname != "tun0" meta l4proto tcp drop')  # a kill switch
    upload = opecd.add("tunnelled", 100_000)
    opecd.until(lambda: "path-failing" in opecd.problems())
    opecd.configure(network={"vpn": "auto"}).reload()
    opecd.reaches(upload, "done")
    assert lab.wire_bytes("tun0") > 100_000
    assert lab.wire_bytes("wwan0") == 0
    assert len(server.stored()) == 2


def test_doctor_finds_routes_and_filters_and_spends_nothing(lab, serve, opecd):
    serve()
    assert "archive over wlan0: http" in opecd.spawn("doctor")

    assert lab.wire_bytes("wwan0") == 0

    run(*lab.in_device, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter")
    assert "fix: sudo sysctl net.ipv4.conf.all.rp_filter=2" in opecd.spawn("doctor", status=1)
    lab.device("route delete default dev wlan0")
    assert "fix: sudo ip route add default via GATEWAY dev wlan0" in opecd.spawn("doctor", status=1)


@pytest.mark.parametrize("running", [False, True])
def test_doctor_pays_for_cellular_when_asked_to_try_it(lab, serve, opecd, running):
    serve()
    if running:
        opecd.start()

    assert "ok    archive over wwan0: http" in opecd.spawn("doctor", "--cellular")
    opecd.kill()
    assert opecd.status()["cellular"]["used_bytes"] >= lab.wire_bytes("wwan0") > 0


def test_doctor_finds_that_there_is_no_resolver(lab, serve, opecd, etc):
    serve(host=SERVER_NAME)
    etc(resolv_conf="")

    assert f"there is no resolver to look up {SERVER_NAME}" in opecd.spawn("doctor", status=1)


@pytest.mark.slow
@pytest.mark.parametrize("lab", [{"ipv6": True}], indirect=True)
def test_an_ipv4_server_is_reached_and_paid_for_on_an_ipv6_only_carrier(lab, serve, opecd):
    def translate(inside, side, name, own, routes, mapping):
        settings = opecd.folder / f"{name}.conf"
        settings.write_text(
            f"tun-device {name}\nipv4-addr 198.18.0.{own}\nipv6-addr 2001:db8:64::{own}\n"
            f"prefix {nat64}\nmap {mapping} {clat}\n"
        )
        for setting in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
            run(*inside, "sh", "-c", f"echo 1 > /proc/sys/net/{setting}")
        run(*inside, tayga, "--config", settings, "--mktun")
        side(f"link set {name} up")
        for route in routes:
            side(f"route add {route} dev {name}")
        lab.spawn(inside, tayga, "--config", settings, "--nodetach")

    tayga, nat64, clat = unpacked() / "usr/sbin/tayga", "2001:db8:46::/96", "2001:db8:2:1::464"
    lab.carrier("wlan0", False)
    lab.address = SERVER
    lab.server(f"addr add {SERVER} dev lo")
    lab.server(f"route add {clat} via 2001:db8:2::2")
    translate(lab.in_server, lab.server, "nat64", 1, [nat64, "198.18.0.9"], "198.18.0.9")
    translate(lab.in_device, lab.device, "clat", 2, [clat, "default"], "192.0.0.1")
    lab.device("addr add 192.0.0.1/32 dev clat")
    server = serve()
    patient = opecd.start().add("patient", 1000, "--wifi-only")
    opecd.until(lambda: _has_settled(lab))
    before = lab.wire_bytes("wwan0")
    opecd.reaches(opecd.add("clip", 300_000, "--deadline", "1s"), "done")

    opecd.waits_for(patient, "--wifi-only")
    assert server.stored() == [("clip", content(300_000, "clip"))]
    assert opecd.status()["cellular"]["used_bytes"] >= lab.wire_bytes("wwan0") - before > 300_000


def test_when_wifis_name_server_fails_the_log_has_the_reason_that_status_has(lab, serve, opecd):
    serve(host=SERVER_NAME)
    opecd.configure(link=[RULES[0] | {"dns": [lab.gateway("wlan0")]}, RULES[1]]).start()
    upload = opecd.add("clip", 100_000)
    opecd.waits_for(upload, SERVER_NAME)
    opecd.until(lambda: opecd.status()["decision"]["reason"] in opecd("log").output)

    for told in (opecd("log").output, opecd("log", "clip").output):
        assert "waiting for WiFi" not in told
    assert SERVER_NAME in opecd("log", "clip").output
