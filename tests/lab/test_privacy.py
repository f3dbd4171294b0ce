"""Nothing goes around a VPN, or to a stranger who has a private server's address."""

import json

import pytest

from tests.support.basics import eventually
from tests.support.lab import RULES, SERVER, SERVER_NAME, run
from tests.support.servers import Nginx

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("lab", [{"preferred": "wlan0"}], indirect=True, ids=["wifi"]),
]

VPNS = {
    "a default route": ["route add default dev vpn0 metric 50"],
    "two halves": ["route add 0.0.0.0/1 dev vpn0", "route add 128.0.0.0/1 dev vpn0"],
    "wg-quick": [
        "route add default dev vpn0 table 51820",
        "rule add not fwmark 51820 lookup 51820 priority 32765",
        "rule add lookup main suppress_prefixlength 0 priority 32764",
    ],
    "Tailscale": [
        "route add default dev vpn0 table 52",
        "route add throw 192.0.2.0/24 table 52",
        "rule add lookup 52 priority 5270",
    ],
}
VPN_SERVER = "198.18.0.1"
NAS = "10.0.0.5"
HOME, STRANGER = "02:00:00:00:aa:01", "02:00:00:00:bb:01"
NAS_HARDWARE = "02:00:00:00:aa:05"


def connect_vpn(lab, commands):
    ends = ((lab.server, VPN_SERVER, "192.0.2.2"), (lab.device, "198.18.0.2", "192.0.2.1"))
    for side, address, remote in ends:
        side(f"link add vpn0 type vxlan id 7 remote {remote} dstport 4789")
        side(f"addr add {address}/24 dev vpn0")
        side("link set vpn0 mtu 1280 up")
    for command in commands:
        lab.device(command)


def disconnect_vpn(lab):
    for side in (lab.device, lab.server):
        side("link delete vpn0")


def count(lab, packets):
    """Have the server's kernel count these packets. Returns a function that reads the count."""
    lab.firewall(f"{packets} counter")

    def counted():
        listed = json.loads(run(*lab.in_server, "nft", "-j", "list", "ruleset"))["nftables"]
        return listed[-1]["rule"]["expr"][-1]["counter"]["packets"]

    return counted


def count_around_vpn(lab):
    """All but the VPN's own packets, and the question of cost to the WiFi's DHCP server."""
    return count(lab, 'iifname != "vpn0" meta l4proto { tcp, udp } th dport != { 67, 4789 }')


def answer_lookups(lab, at, address):
    lab.spawn(
        lab.in_server, "dnsmasq", "-k", "-C", "/dev/null", "--no-resolv", "--no-hosts",
        "--bind-interfaces", "--pid-file=", f"--listen-address={at}", "--local=/example.test/",
        f"--host-record={SERVER_NAME},{address}",
    )  # fmt: skip
    eventually(lambda: f"{at}:53" in run(*lab.in_server, "ss", "-uln"))


def with_wifi_resolver(opecd):
    return opecd.configure(link=[*RULES, {"match": "wlan0", "dns": ["192.0.2.1"]}])


@pytest.mark.parametrize("vpn", VPNS)
def test_requests_and_lookups_follow_a_full_vpn(lab, serve, opecd, etc, vpn):
    serve(Nginx, host=SERVER_NAME)
    connect_vpn(lab, VPNS[vpn])
    for resolver in (VPN_SERVER, "192.0.2.1"):
        answer_lookups(lab, resolver, SERVER)
    etc(resolv_conf=f"nameserver {VPN_SERVER}\n")
    around = count_around_vpn(lab)
    with_wifi_resolver(opecd).start()
    opecd.reaches(opecd.add("clip", 100_000, "--wifi-only"), "done")

    assert "archive over vpn0: http" in opecd.spawn("doctor")
    assert around() == 0
    assert lab.wire_bytes("vpn0") > 100_000


def test_a_tunnel_that_the_kernel_would_not_choose_is_not_used(lab, serve, opecd):
    serve(Nginx)
    connect_vpn(lab, ["route add default dev vpn0 table 52"])
    opecd.start().reaches(opecd.add("clip", 100_000), "done")

    assert lab.wire_bytes("vpn0") == 0


def test_a_name_on_the_local_network_stays_beside_a_full_vpn(lab, serve, opecd, etc):
    lab.address = lab.gateway("wlan0")
    serve(Nginx, host=SERVER_NAME)
    connect_vpn(lab, VPNS["wg-quick"])
    answer_lookups(lab, VPN_SERVER, lab.address)
    etc(resolv_conf=f"nameserver {VPN_SERVER}\n")
    assert "archive over wlan0: http" in opecd.spawn("doctor")
    opecd.start().reaches(opecd.add("clip", 100_000), "done")

    assert lab.wire_bytes("vpn0") < 5000


def test_files_wait_while_the_vpn_reconnects_even_across_a_restart(lab, serve, opecd):
    serve(Nginx)
    connect_vpn(lab, VPNS["two halves"])
    around = count_around_vpn(lab)
    opecd.start().reaches(opecd.add("before", 1000), "done")
    disconnect_vpn(lab)
    upload = opecd.add("meanwhile", 1000, "--deadline", "1s")
    opecd.waits_for(upload, "must go through a tunnel")
    opecd.stop()
    assert "its tunnel is down" in opecd.spawn("doctor")
    opecd.start().waits_for(upload, "must go through a tunnel")
    connect_vpn(lab, VPNS["two halves"])
    opecd.reaches(upload, "done")

    assert around() == 0


def test_files_go_directly_once_the_vpn_has_stayed_off(lab, serve, opecd):
    serve(Nginx)
    connect_vpn(lab, VPNS["two halves"])
    opecd.start().reaches(opecd.add("before", 1000), "done")
    disconnect_vpn(lab)
    upload = opecd.add("after", 1000)
    opecd.waits_for(upload, "must go through a tunnel")
    opecd.stop()
    memory = json.loads((opecd.state / "device.json").read_text())
    memory["tunnel_lost"][SERVER] -= 297
    (opecd.state / "device.json").write_text(json.dumps(memory))

    opecd.start().reaches(upload, "done")


def move_to(lab, router, link="wlan0"):
    """Join a network that differs from the last one only in its router."""
    lab.carrier(link, False)
    lab.server(f"link set to-{link} address {router}")
    lab.device(f"neigh flush dev {link}")
    lab.carrier(link, True)


@pytest.fixture
def at_home(lab):
    lab.address = NAS
    lab.server(f"addr add {NAS} dev lo")
    move_to(lab, HOME)


@pytest.mark.usefixtures("at_home")
@pytest.mark.parametrize("host", [NAS, SERVER_NAME])
def test_a_stranger_with_the_same_address_gets_no_packet(lab, serve, opecd, host):
    serve(Nginx, host=host)
    answer_lookups(lab, "192.0.2.1", NAS)
    lab.carrier("wwan0", False)
    with_wifi_resolver(opecd).configure(heartbeat={"every": "1h"}).start()
    opecd.reaches(opecd.add("at home", 1000), "done")
    opecd.drains()
    opecd.stop()
    move_to(lab, STRANGER)
    packets = count(lab, f"ip daddr {NAS}")
    line = 'add networks = ["wlan0"] to [destination.archive]'

    assert line in " ".join(opecd.spawn("doctor").split())
    upload = opecd.start().add("away", 1000, "--deadline", "1s")
    opecd.waits_for(upload, line)
    assert line in " ".join(opecd.spawn("doctor").split())
    assert packets() == 0
    move_to(lab, HOME)
    opecd.reaches(upload, "done")


@pytest.mark.usefixtures("at_home")
def test_doctor_ties_a_server_and_the_named_line_frees_it(lab, serve, opecd):
    server = serve(Nginx)
    opecd.spawn("doctor")
    move_to(lab, STRANGER)
    packets = count(lab, f"ip daddr {NAS}")
    upload = opecd.start().add("clip", 1000)
    opecd.waits_for(upload, 'networks = ["wlan0"]')
    assert packets() == 0

    opecd.configure(server.settings() | {"networks": ["wlan0"]}).reload()
    opecd.reaches(upload, "done")


@pytest.mark.usefixtures("at_home")
def test_a_cable_to_the_same_router_is_the_same_network(lab, serve, opecd):
    serve(Nginx)
    opecd.configure(link=[RULES[0], {"match": "wwan0", "kind": "ethernet", "metered": False}])
    lab.carrier("wwan0", False)
    opecd.start().reaches(opecd.add("by wifi", 1000), "done")
    lab.carrier("wlan0", False)
    lab.device("route delete default dev wlan0")
    move_to(lab, HOME, "wwan0")
    opecd.reaches(opecd.add("by cable", 100_000), "done")

    assert lab.wire_bytes("wwan0") > 100_000


@pytest.mark.usefixtures("at_home")
@pytest.mark.parametrize("proof", ["TLS", "a VPN"])
def test_a_server_that_is_proven_is_reached_from_anywhere(lab, serve, opecd, proof):
    server = serve(Nginx, tls=proof == "TLS")
    opecd.start().reaches(opecd.add("at home", 1000), "done")
    move_to(lab, STRANGER)
    if proof == "a VPN":
        connect_vpn(lab, [f"route add {NAS} dev vpn0"])
    opecd.reaches(opecd.add("away", 1000), "done")

    assert len(server.stored()) == 2


@pytest.mark.usefixtures("at_home")
@pytest.mark.parametrize("vpn", ["two halves", "wg-quick"])
def test_a_vpn_that_takes_everything_is_not_the_way_home(lab, serve, opecd, vpn):
    server = serve(Nginx)
    opecd.spawn("doctor")
    connect_vpn(lab, VPNS[vpn])
    packets = count(lab, f"ip daddr {NAS}")
    upload = opecd.start().add("clip", 1000)
    opecd.waits_for(upload, 'list "vpn0" and that network as networks')
    assert packets() == 0

    opecd.configure(server.settings() | {"networks": ["wlan0", "vpn0"]}).reload()
    opecd.reaches(upload, "done")


def test_a_server_at_the_devices_own_address_is_reached_until_a_stranger_has_it(lab, serve, opecd):
    lab.device(f"addr add {NAS}/24 dev wlan0")
    with Nginx(opecd.folder / "local", NAS, lab.in_device) as server:
        use_only(opecd.configure(server.settings()), "wlan0")
        assert "archive over wlan0: http" in opecd.spawn("doctor")
    lab.device(f"addr delete {NAS}/24 dev wlan0")

    assert "first worked through this device" in " ".join(opecd.spawn("doctor").split())


def test_on_a_direct_cable_the_server_itself_is_recognised(lab, serve, opecd):
    lab.address = NAS
    lab.device("link delete wwan0")
    lab.device("route delete default dev wlan0")
    lab.device("addr add 10.0.0.2/24 dev wlan0")
    lab.server(f"addr add {NAS}/24 dev to-wlan0")
    move_to(lab, HOME)
    serve(Nginx)
    opecd.start().reaches(opecd.add("ours", 1000), "done")
    opecd.stop()
    move_to(lab, STRANGER)
    packets = count(lab, "meta l4proto tcp")
    opecd.start().waits_for(opecd.add("theirs", 1000), f"a direct link to {STRANGER}")

    assert packets() == 0


@pytest.fixture
def lan(lab, serve):
    """Both links lead to one switch, with a router and, on another machine, the server."""
    lab.address = NAS
    lab.server("link add lan type bridge")
    lab.server(f"link set lan address {HOME} up")
    lab.server("addr add 10.0.0.1/24 dev lan")
    lab.server(f"link add nas link lan address {NAS_HARDWARE} type macvlan mode bridge")
    lab.server(f"addr add {NAS}/32 dev nas")
    lab.server("link set nas up")
    for side in (lab.in_server, lab.in_device):  # each address answers with its own MAC only
        for key, value in (("arp_ignore", 1), ("arp_announce", 2)):
            run(*side, "sh", "-c", f"echo {value} > /proc/sys/net/ipv4/conf/all/{key}")
    for number, link in enumerate(("wlan0", "wwan0"), start=2):
        lab.server(f"link set to-{link} master lan")
        lab.device(f"addr flush dev {link}")
        lab.device(f"addr add 10.0.0.{number}/24 dev {link} metric {number}")
        lab.device(f"route add default via 10.0.0.1 dev {link} metric {number}")
    return serve(Nginx)


def use_only(opecd, link, **rule):
    rules = [{"match": link, "kind": "ethernet", **rule}, {"match": "w*", "kind": "ignore"}]
    return opecd.configure(link=rules)


@pytest.mark.parametrize("later", ["a second link to it", "another name server"])
def test_a_home_network_is_recognised_and_its_router_is_left_alone(lab, lan, opecd, later):
    use_only(opecd, "wlan0", dns=["10.0.0.1"]).spawn("doctor")
    lab.device("neigh flush all")
    to_router = count(lab, "ip daddr 10.0.0.1")
    use_only(opecd, "wwan0" if later == "a second link to it" else "wlan0")

    assert ": http" in opecd.spawn("doctor")
    assert to_router() == 0


def test_a_stranger_beside_a_known_router_gets_no_packet(lab, lan, opecd):
    use_only(opecd, "wlan0", dns=["10.0.0.1"]).spawn("doctor")
    lab.server(f"link set lan address {STRANGER}")
    lab.device("neigh flush all")
    packets = count(lab, f"ip daddr {NAS}")

    assert f"the router {STRANGER}" in " ".join(opecd.spawn("doctor").split())
    assert packets() == 0


@pytest.mark.usefixtures("at_home")
def test_a_server_behind_a_second_router_is_reached(lab, serve, opecd):
    serve(Nginx)
    lab.server("addr add 192.0.2.9/24 dev to-wlan0")
    lab.device(f"route add {NAS} via 192.0.2.9")
    use_only(opecd, "wlan0")

    assert "archive over wlan0: http" in opecd.spawn("doctor")
