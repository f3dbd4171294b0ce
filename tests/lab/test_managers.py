"""The daemon beside the real NetworkManager, ModemManager and systemd-resolved."""

import sys

import pytest

from opecd.device.links.managers import MM, NM
from tests.support.at_modem import HOME, ROAMING, SEARCHING, UNKNOWN
from tests.support.lab import RULES, SERVER_NAME

pytestmark = pytest.mark.slow

HOTSPOT = "--dhcp-option-force=43,ANDROID_METERED"


def becomes(opecd, link, **expected):
    opecd.until(lambda: expected.items() <= (opecd.link(link) or {}).items())


def join(managers, settings="ipv6.method disabled", **options):
    managers.release("wlan0")
    managers.start_network_manager(**options)
    managers.nmcli(f"connection add type ethernet ifname wlan0 con-name wifi {settings}")
    managers.until(lambda: "activated" in managers.nmcli("-g GENERAL.STATE connection show wifi"))


def test_a_hotspot_stays_metered_until_network_manager_says_otherwise(lab, serve, opecd, managers):
    serve()
    lab.carrier("wwan0", False)
    managers.dhcp("wlan0", HOTSPOT)
    opecd.start()
    join(managers)
    becomes(opecd, "wlan0", metered=True, usable=True)

    managers.stop(NM)
    opecd.kill()
    upload = opecd.add("clip", 1000, "--wifi-only")
    opecd.start().reaches(opecd.add("due", 1000, "--deadline", "1s"), "done")
    opecd.waits_for(upload, "--wifi-only")
    assert opecd.status()["cellular"]["used_bytes"] > 1000

    managers.stop("dhcp-wlan0")
    managers.start_network_manager()  # it has no lease, so it can only guess
    opecd.reaches(opecd.add("also due", 1000, "--deadline", "1s"), "done")
    assert opecd.upload(upload)["state"] == "queued"

    managers.dhcp("wlan0")
    managers.nmcli("connection up wifi")
    opecd.reaches(upload, "done")


@pytest.mark.parametrize("lab", [{"ipv6": True}], indirect=True)
def test_nothing_goes_over_ipv6_before_the_lease_that_says_metered(lab, serve, opecd, managers):
    server = serve()
    lab.server("addr add 192.0.2.1/24 dev to-wlan0")
    managers.release("wlan0")
    upload = opecd.start().add("clip", 100_000, "--wifi-only")
    join(managers, "ipv6.method manual ipv6.addresses 2001:db8:1::2/64 ipv6.gateway 2001:db8:1::1")
    opecd.kill()
    assert opecd.start().link("wlan0")["reason_code"] == "connecting"

    managers.dhcp("wlan0", HOTSPOT)
    becomes(opecd, "wlan0", metered=True, usable=True)
    opecd.waits_for(upload, "--wifi-only")
    assert server.stored() == server.unfinished() == []


def test_a_rule_overrides_network_manager(serve, opecd, managers):
    serve()
    managers.dhcp("wlan0")
    join(managers, "ipv6.method disabled connection.metered yes")
    becomes(opecd.start(), "wlan0", metered=True)

    opecd.configure(link=[{"match": "wlan0", "metered": False}]).reload()
    becomes(opecd, "wlan0", metered=False)


PORTAL = """
import socket
with socket.create_server(("192.0.2.1", 8081)) as listener:
    while True:
        with listener.accept()[0] as client:
            client.recv(4096)
            client.sendall(b"HTTP/1.1 302 Found\\r\\nLocation: /login\\r\\nContent-Length: 0\\r\\n\\r\\n")
"""


def test_a_link_is_tried_although_network_manager_says_portal(lab, serve, opecd, managers):
    serve()
    lab.spawn(lab.in_server, sys.executable, "-c", PORTAL)
    managers.dhcp("wlan0")
    join(managers, probe_url="http://192.0.2.1:8081/")
    managers.until(lambda: "portal" in managers.nmcli("networking connectivity check"))

    opecd.start().reaches(opecd.add("clip", 1000, "--wifi-only"), "done")


def test_names_are_completed_and_looked_up_by_the_links_own_servers(lab, serve, opecd, managers):
    serve(host=SERVER_NAME.partition(".")[0])
    managers.dhcp("wlan0", "--dhcp-option=option:domain-search,elsewhere.test,example.test")
    join(managers)
    opecd.start().reaches(opecd.add("clip", 1000), "done")

    assert managers.queries("wlan0") == ["files.elsewhere.test", SERVER_NAME]
    assert lab.wire_bytes("wwan0") == 0


def test_a_profile_that_demands_dns_over_tls_gets_no_plain_query(serve, opecd, managers, etc):
    serve(host=SERVER_NAME)
    etc(resolv_conf="nameserver 192.0.2.1\n")
    managers.dhcp("wlan0")
    join(managers, "ipv6.method disabled connection.dns-over-tls yes")
    upload = opecd.start().add("clip", 1000, "--wifi-only")
    opecd.until(lambda: "demands DNS over TLS" in opecd.output)

    managers.start_resolved()
    managers.run("resolvectl", "dns", "wlan0", "192.0.2.1")
    managers.run("resolvectl", "dnsovertls", "wlan0", "yes")
    opecd("retry")
    opecd.until(lambda: len(opecd.events("--kind", "failed")) > 1)
    assert managers.queries("wlan0") == []

    managers.run("resolvectl", "dnsovertls", "wlan0", "no")
    opecd("retry")
    opecd.reaches(upload, "done")


@pytest.mark.parametrize(
    ("host", "domains", "asked"),
    [
        ("files", {"wlan0": "example.test"}, "wlan0"),
        (SERVER_NAME, {"wlan0": "~office.test"}, "wwan0"),
    ],
    ids=["a search domain", "only a routing domain"],
)
def test_resolved_finds_what_getent_would(lab, serve, opecd, managers, etc, host, domains, asked):
    serve(host=host)
    etc(resolv_conf="nameserver 127.0.0.53\n")
    managers.start_resolved()
    for link in ("wlan0", "wwan0"):
        managers.dhcp(link)
        managers.run("resolvectl", "dns", link, lab.gateway(link))
        managers.run("resolvectl", "domain", link, domains.get(link, ""))
    opecd.start().reaches(opecd.add("clip", 1000, "--wifi-only"), "done")

    assert {link for link in ("wlan0", "wwan0") if managers.queries(link)} == {asked}


def test_only_a_home_network_ends_a_roaming_hold(lab, serve, opecd, managers):
    def still_holds():
        opecd.kill()
        assert opecd.start().link("wwan0")["reason_code"] == "roaming"

    serve()
    opecd.configure(link=RULES[:1])  # it is ModemManager that says what wwan0 is
    lab.carrier("wlan0", False)
    managers.start_polkit()
    managers.start_modem_manager(ROAMING)
    managers.run("mmcli", "--modem=any", "--enable")
    managers.until(lambda: managers.modem_says("registration-state") == "roaming")
    upload = opecd.start().add("clip", 1000, "--deadline", "1s")
    opecd.waits_for(upload, "roaming (cellular.roaming)")
    opecd.until(lambda: opecd.link("wwan0")["signal"] == 0.61)

    for state, word in ((SEARCHING, "searching"), (UNKNOWN, "unknown")):
        managers.modem.register(state)
        managers.until(lambda: managers.modem_says("registration-state") in (word, "--"))  # noqa: B023
        still_holds()
    managers.stop(MM)
    still_holds()
    assert "wwan0 was roaming" in opecd.problems()["roaming-remembered"]
    assert lab.wire_bytes("wwan0") == 0

    managers.start_modem_manager(HOME)
    managers.run("mmcli", "--modem=any", "--enable")
    opecd.reaches(upload, "done")
    assert not {"roaming-remembered", "roaming-unknown"} & set(opecd.problems())
