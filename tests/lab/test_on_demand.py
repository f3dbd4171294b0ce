"""Links on demand, switched by a daemon with no privilege."""

import json
import os
import subprocess
import sys

import pytest

from opecd.config.load import load_config
from opecd.device.radios.rights import polkit_rule
from tests.support.at_modem import HOME, ROAMING
from tests.support.basics import content
from tests.support.lab import NOBODY, RULES

pytestmark = pytest.mark.slow

ON_DEMAND = {"match": "wwan0", "on_demand": True}
TURN_WIFI = """
from opecd.device.radios.switches import _managers, _switch_wifi
with _managers() as bus:
    _switch_wifi(bus, {on})
"""


@pytest.fixture
def modem(lab, serve, opecd, managers):
    """A modem with a profile that nothing connects, and no WiFi. Returns the server."""
    server = serve()
    lab.carrier("wlan0", False)
    managers.release("wwan0")
    managers.dhcp("wwan0")
    managers.start_polkit()
    managers.start_modem_manager()
    managers.start_network_manager()
    managers.nmcli(
        "connection add type gsm apn lab con-name sim autoconnect no ipv6.method disabled"
    )
    managers.until(lambda: "gsm:disconnected" in managers.nmcli("-t -f TYPE,STATE device"))
    return server


def allow(opecd, managers):
    opecd.configure(link=[*RULES, ON_DEMAND])
    managers.start_polkit(polkit_rule(load_config(opecd.config), "nobody"))


def rests(opecd, managers):
    opecd.until(lambda: managers.modem_says("power-state") == "low", every_s=0.5)
    assert not managers.modem.in_call


def test_a_modem_is_raised_for_a_due_file_and_for_nothing_less(lab, modem, opecd, managers):
    assert 'the profile "sim" is never connected' in opecd.spawn("doctor")
    opecd.configure(link=[*RULES, ON_DEMAND])
    assert "nobody may not switch links" in opecd.spawn("doctor", status=1)
    allow(opecd, managers)
    assert "nobody may switch links" in opecd.spawn("doctor")

    patient = opecd.start().add("patient", 50_000, "--deadline", "24h")
    opecd.waits_for(patient, "while there is time")
    assert (opecd.link("wwan0")["reason_code"], managers.modem.calls) == ("standby", 0)

    opecd.reaches(opecd.add("due", 50_000, "--deadline", "5s"), "done")
    rests(opecd, managers)
    assert ("due", content(50_000, "due")) in modem.stored()
    assert managers.modem.calls == 1

    lab.shape("wwan0", "4mbit")
    upload = opecd.add("clip", 2_000_000, "--deadline", "5s")
    opecd.passes(upload, 1)
    opecd.kill()
    assert managers.modem.in_call
    opecd.start().reaches(upload, "done")
    rests(opecd, managers)
    assert "switch-failed" not in opecd.problems()

    opecd.stop()
    upload = opecd.add("on waking", 1000, "--deadline", "30m")
    opecd.spawn("run", "--once", "--next-wake", "1h")
    assert opecd.upload(upload)["state"] == "done"
    assert managers.modem_says("power-state") == "low"


def test_a_modem_is_not_connected_abroad_nor_lowered_under_its_owner(modem, opecd, managers):
    allow(opecd, managers)
    managers.modem.register(ROAMING)
    upload = opecd.start().add("due", 1000, "--deadline", "1s")
    rests(opecd, managers)
    opecd.until(lambda: "roaming-remembered" in opecd.problems())
    assert managers.modem.calls == 0

    managers.modem.register(HOME)
    managers.nmcli("connection up sim")
    opecd.reaches(upload, "done")
    opecd.stop()
    assert managers.modem.in_call


def test_only_the_rule_for_wifi_lets_the_service_user_turn_the_radios_switch(
    serve, opecd, managers
):
    """This kernel has no radio, but NetworkManager keeps its switch, and asks polkit, without one."""
    serve()
    managers.start_polkit()
    managers.start_network_manager()

    def turn(on):
        command = [*opecd.prefix, sys.executable, "-c", TURN_WIFI.format(on=on)]
        said = subprocess.run(command, capture_output=True, text=True).stderr
        return managers.nmcli("radio wifi").strip(), "polkit does not allow it" in said

    allow(opecd, managers)
    assert turn(False) == ("enabled", True)
    opecd.configure(link=[*RULES, {"match": "wlan0", "on_demand": True}])
    assert "nobody may not switch links" in opecd.spawn("doctor", status=1)

    managers.start_polkit(polkit_rule(load_config(opecd.config), "nobody"))
    assert "nobody may switch links" in opecd.spawn("doctor")
    assert turn(False) == ("disabled", False)
    assert turn(True) == ("enabled", False)


@pytest.fixture
def power_pin(lab, serve, opecd):
    """Commands that write to a file, and a board on which wwan0 exists while that says "on"."""
    server = serve()
    lab.carrier("wlan0", False)
    lab.device("link delete wwan0")
    pin = opecd.folder / "pin"
    pin.write_text("off\n")
    os.chown(pin, NOBODY, NOBODY)
    up, down = (["sh", "-c", f"echo {state} >> {pin}"] for state in ("on", "off"))
    opecd.configure(link=[*RULES, ON_DEMAND | {"up": up, "down": down}])

    def follow(state):
        opecd.until(lambda: pin.read_text().split()[-1] == state)
        lab.plug("wwan0") if state == "on" else lab.device("link delete wwan0")
        return pin.read_text().split()[1:]

    return server, follow


def test_commands_switch_a_link_that_does_not_exist_while_off(lab, power_pin, opecd):
    server, follow = power_pin
    patient = opecd.start().add("patient", 1000, "--deadline", "24h")
    opecd.waits_for(patient, "while there is time")
    assert opecd.link("wwan0")["reason_code"] == "standby"

    upload = opecd.add("due", 50_000, "--deadline", "5s")
    follow("on")
    opecd.reaches(upload, "done")
    assert follow("off") == ["on", "off"]

    upload = opecd.add("clip", 50_000, "--deadline", "5s")
    lab.firewall("meta l4proto tcp drop")
    follow("on")
    opecd.until(lambda: lab.wire_bytes("wwan0"))
    opecd.kill()
    lab.firewall("counter")
    opecd.start().reaches(upload, "done")
    assert follow("off") == ["on", "off"] * 2
    assert ("clip", content(50_000, "clip")) in server.stored()


def is_up(lab):
    return "UP" in json.loads(lab.device("-j link show wwan0"))[0]["flags"]


def test_a_link_that_one_wake_could_not_lower_is_lowered_by_the_next(lab, serve, opecd):
    serve()
    opecd.prefix, busy = lab.in_device, opecd.file("busy", 0)
    lab.carrier("wlan0", False)
    lab.device("link set wwan0 down")
    up = "ip link set wwan0 up; ip route replace default via 198.51.100.1 dev wwan0"
    down = f"if rm {busy}; then echo port busy >&2; exit 1; fi; ip link set wwan0 down"
    opecd.configure(link=[*RULES, ON_DEMAND | {"up": ["sh", "-c", up], "down": ["sh", "-c", down]}])
    opecd.add("due", 1000, "--deadline", "10m")

    opecd.spawn("run", "--once", "--next-wake", "1h")
    assert is_up(lab)
    assert "port busy" in opecd.spawn("status")

    opecd.spawn("run", "--once", "--next-wake", "1h")
    assert not is_up(lab)
    assert "port busy" not in opecd.spawn("status")

    lab.device("link set wwan0 up")  # by its owner
    lab.route("wwan0")
    opecd.spawn("run", "--once")
    assert is_up(lab)


def test_a_command_that_fails_is_named(lab, serve, opecd):
    serve()
    lab.carrier("wlan0", False)
    lab.carrier("wwan0", False)
    commands = {"up": ["sh", "-c", "echo no such pin >&2; exit 1"], "down": ["true"]}
    opecd.configure(link=[*RULES, ON_DEMAND | commands]).start().add("due", 10, "--deadline", "1s")

    opecd.until(lambda: "no such pin" in opecd.problems().get("switch-failed", ""))
