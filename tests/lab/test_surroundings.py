"""Split tunnels, and the places where opecd cannot keep a promise and says so."""

import pytest

from opecd.device.volatile import is_forgotten_at_boot
from tests.support.cards import mounted, small_card
from tests.support.lab import RULES, SERVER_NAME
from tests.support.servers import Tus

NAS = "100.64.0.1"


@pytest.fixture
def nas(lab, opecd):
    """Inside a tunnel whose route is in a table of its own, as Tailscale's are."""
    ends = ((lab.server, NAS, "192.0.2.2"), (lab.device, "100.64.0.2", "192.0.2.1"))
    for side, address, remote in ends:
        side(f"link add ts0 type vxlan id 7 remote {remote} dstport 4789")
        side(f"addr add {address}/32 dev ts0")
        side("link set ts0 mtu 1280 up")
        side("route add 100.64.0.0/10 dev ts0 table 52")
        side("rule add lookup 52 priority 5270")
    with Tus(opecd.folder / "nas", NAS, lab.in_server) as server:
        yield server


def resolver(lab, address, **names):
    records = [f"--host-record={name}.example.test,{known}" for name, known in names.items()]
    options = [
        "-k",
        "-C",
        "/dev/null",
        "--no-resolv",
        "--no-hosts",
        "--bind-interfaces",
        "--pid-file=",
    ]
    lab.spawn(
        lab.in_server,
        "dnsmasq",
        *options,
        f"--listen-address={address}",
        "--local=/example.test/",
        *records,
    )


@pytest.mark.parametrize("lab", [{"preferred": "wlan0"}], indirect=True)
@pytest.mark.parametrize("known", ["by address", "to the tunnel's resolver", "to every resolver"])
def test_one_destination_goes_through_the_tunnel_and_the_other_beside_it(
    lab, serve, opecd, etc, nas, known
):
    outside, names = serve(), {SERVER_NAME.partition(".")[0]: lab.address}
    resolver(lab, "192.0.2.1", **names, **({"nas": NAS} if "every" in known else {}))
    resolver(lab, NAS, nas=NAS)
    etc(resolv_conf=f"nameserver {NAS}\n")
    inside = nas.settings(None if known == "by address" else "nas.example.test")
    rules = [rule | {"dns": ["192.0.2.1"]} if rule["match"] == "wlan0" else rule for rule in RULES]
    opecd.configure(destination={"archive": outside.settings(), "nas": inside}, link=rules)
    assert "nas over ts0: http" in opecd.spawn("doctor")
    opecd.start().reaches(opecd.add("outside", 300_000, "--to", "archive"), "done")
    assert lab.wire_bytes("ts0") < 50_000
    opecd.reaches(opecd.add("inside", 300_000, "--to", "nas"), "done")

    assert lab.wire_bytes("ts0") > 300_000
    assert lab.wire_bytes("wwan0") == 0
    assert [[name for name, _ in server.stored()] for server in (outside, nas)] == [
        ["outside"],
        ["inside"],
    ]


def test_a_proxy_that_is_not_used_is_named(lab, serve, opecd):
    serve()
    lab.firewall("meta l4proto tcp reject with tcp reset")
    opecd.start(https_proxy="http://192.0.2.1:3128").add("clip", 1000)

    assert "does not use the proxy" in opecd.until(lambda: opecd.problems().get("path-failing"))


def test_the_devices_own_access_point_is_no_fault(lab, serve, opecd):
    serve()
    lab.device("link add ap0 type veth peer guest")
    for command in ("addr add 10.42.0.1/24 dev ap0", "link set guest up", "link set ap0 up"):
        lab.device(command)
    opecd.configure(link=[*RULES, {"match": "ap0", "kind": "wifi"}])

    assert "no uplink" in opecd.spawn("doctor")


@pytest.mark.parametrize("in_memory", [True, False])
def test_an_overlay_is_volatile_only_if_its_upper_layer_is(folder, in_memory):
    with small_card(folder / "memory") as memory:
        layers = memory if in_memory else folder
        for name in ("lower", "upper", "work"):
            (layers / name).mkdir()
        options = f"lowerdir={layers}/lower,upperdir={layers}/upper,workdir={layers}/work"
        with mounted(folder / "root", "mount", "-t", "overlay", "-o", options, "root") as root:
            assert is_forgotten_at_boot(root / "state") == in_memory


def test_a_file_is_not_moved_into_a_state_folder_in_memory(opecd, server):
    opecd.configure(server.settings(), spool={"keep_free": "1MB"})
    with small_card(opecd.state):
        said = opecd("add", "--move", original := opecd.file("clip", b"the only copy")).stderr
        assert [upload["name"] for upload in opecd.queue()] == ["clip"]

    assert "the originals stay" in said
    assert original.read_bytes() == b"the only copy"
