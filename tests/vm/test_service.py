"""The service under real systemd, with a real WiFi stack. The tests share one guest, in order."""

import json
import re

import pytest

from tests.support.lab import run
from tests.support.packages import build_wheel
from tests.vm.cache import unpacked
from tests.vm.x86 import X86Guest

pytestmark = [pytest.mark.vm, pytest.mark.timeout(900)]

NETWORK = """
sysctl -qw net.ipv6.conf.all.disable_ipv6=1 net.ipv6.conf.default.disable_ipv6=1 net.ipv4.conf.all.rp_filter=2
ip netns add server
server="ip netns exec server"
$server sysctl -qw net.ipv6.conf.default.disable_ipv6=1
iw phy phy1 set netns name server
ip link add wwan0 type veth peer tower netns server
$server sh -ec 'ip link set lo up; ip addr add 203.0.113.1 dev lo
  ip addr add 198.51.100.1/24 dev tower; ip link set tower up; ip addr add 192.0.2.1/24 dev wlan1'
ip addr add 198.51.100.2/24 dev wwan0; ip link set wwan0 up
ip route add default via 198.51.100.1 metric 600

printf 'interface=wlan1\\nssid=Field Station\\nhw_mode=g\\nchannel=1\\n' > /etc/ap.conf
printf 'network={\\nssid="Field Station"\\nkey_mgmt=NONE\\nscan_freq=2412\\n}\\n' > /etc/station.conf
systemd-run -q -u ap $server hostapd /etc/ap.conf
systemd-run -q -u station wpa_supplicant -i wlan0 -c /etc/station.conf
ip addr add 192.0.2.2/24 dev wlan0; ip link set wlan0 up
ip route add default via 192.0.2.1 metric 700

mkdir -p /srv/dav /data/clips; echo 'camera:{PLAIN}sesame-7f3a' > /srv/users
cat > /srv/nginx.conf <<END
user root; daemon off; master_process off; pid /srv/pid; error_log stderr; events {}
http { access_log off; server { listen 203.0.113.1:80; root /srv/dav; client_max_body_size 0;
  client_body_temp_path /srv/body; auth_basic a; auth_basic_user_file /srv/users;
  dav_methods PUT DELETE MKCOL MOVE; } }
END
systemd-run -q -u dav $server nginx -c /srv/nginx.conf
useradd -m member; useradd -m stranger
"""


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vm")
    run("/usr/bin/python3", "-m", "venv", folder / "opt")
    run(folder / "opt/bin/pip", "install", "--quiet", build_wheel(folder))
    resolved = unpacked("systemd-resolved")
    with X86Guest(folder) as machine:
        machine.resolved_files = resolved
        machine(f"""
            mkdir -p /opt/opecd; mount --bind {folder}/opt /opt/opecd
            printf '#!/bin/sh\\nexec /opt/opecd/bin/python -P -m opecd "$@"\\n' > /usr/local/bin/opecd
            chmod 755 /usr/local/bin/opecd""")
        machine(NETWORK)
        yield machine


def status(guest):
    return guest.json("opecd status --json")


def journal(guest, *matches):
    return [
        json.loads(line)
        for line in guest(f"journalctl -o json -u opecd {' '.join(matches)}").splitlines()
    ]


def test_install_notices_an_interpreter_that_the_service_cannot_reach(guest):
    guest(
        "opecd init webdav+http://camera:sesame-7f3a@203.0.113.1/ && echo early | opecd add - --name early"
    )
    said = guest(
        "mkdir -m 700 /private; mkdir /private/env; mount --bind /opt/opecd /private/env\n"
        "/private/env/bin/python -P -m opecd service install",
        status=1,
    )

    assert "the user opecd cannot run opecd with the interpreter /private/env/bin/python" in said
    guest("test ! -e /etc/systemd/system/opecd.service")


def test_the_unit_starts_hardened_and_sends_what_was_already_queued(guest):
    assert "opecd is running" in guest("opecd service install")

    guest.until("test -e /srv/dav/early")
    process = guest(f"cat /proc/{guest.show('MainPID')}/status")
    assert "CapBnd:\t0000000010000000" in process  # CAP_LEASE alone
    assert "CapAmb:\t0000000000000000" in process
    assert f"Uid:\t{guest('id -u opecd').strip()}" in process
    exposure = re.search(
        r"exposure level for opecd.service: ([\d.]+)", guest("systemd-analyze security opecd")
    )
    print(exposure[0])
    assert float(exposure[1]) <= 2.0
    assert guest("systemd-analyze verify /etc/systemd/system/opecd.service") == ""
    guest.until("systemctl show -p StatusText opecd | grep -q 'nothing to send'")


def test_the_station_is_detected_as_wifi_and_a_file_crosses_it(guest):
    guest.until("iw dev wlan0 link | grep -q Connected")
    guest.until("opecd status | grep -q 'Field Station.*dBm'")
    wifi, modem = sorted(status(guest)["links"], key=lambda link: link["name"])
    assert (wifi["kind"], wifi["ssid"], wifi["usable"], wifi["metered"]) == (
        "wifi",
        "Field Station",
        True,
        False,
    )
    assert -100 < wifi["signal_dbm"] < 0
    assert wifi["bitrate_bps"] >= 1e6
    assert (modem["kind"], modem["metered"]) == ("cellular", True)

    before = guest.sent_bytes("wlan0"), guest.sent_bytes("wwan0")
    guest(
        "head -c 500000 /dev/urandom > /root/clip; opecd add /root/clip --wait; cmp /root/clip /srv/dav/clip"
    )
    assert guest.sent_bytes("wlan0") > before[0] + 500_000
    assert guest.sent_bytes("wwan0") == before[1]


def test_the_journal_holds_the_fields_and_no_secret(guest):
    done = journal(guest, "OPECD_EVENT=done")[-1]
    decision = journal(guest, "OPECD_EVENT=decision", "OPECD_LINK=wlan0")[-1]

    assert (done["OPECD_UPLOAD_ID"], done["OPECD_LINK"], done["PRIORITY"]) == ("2", "wlan0", "6")
    assert decision["OPECD_REASON_CODE"] == "unmetered"
    assert "sesame" not in guest("journalctl -o export -u opecd; cat /etc/opecd/opecd.toml")


def test_members_of_the_group_can_manage_and_others_cannot(guest):
    guest("""usermod -aG opecd member
        runuser -u member -- sh -ec 'echo hello | opecd add - --name member --wait; opecd pause; opecd resume'
        test "$(cat /srv/dav/member)" = hello""")

    for command in ("status", "add /etc/hostname"):
        assert "no permission" in guest(f"runuser -u stranger -- opecd {command}", status=1)
    assert "Permission denied" in guest(
        "runuser -u member -- opecd add /etc/opecd/opecd.password", status=1
    )


def test_a_bad_reload_keeps_the_old_configuration_and_says_so(guest):
    pid = guest.show("MainPID")
    guest("""cp /etc/opecd/opecd.toml /root/good.toml
        sed -i 's/^# cap = "1GB"/cap = "lots"/' /etc/opecd/opecd.toml; systemctl reload opecd""")
    guest.until(
        "journalctl -u opecd -p err | grep -q 'keeping the old configuration.*cellular.cap'"
    )
    guest("cp /root/good.toml /etc/opecd/opecd.toml")

    assert guest.show("MainPID") == pid
    assert status(guest)["cellular"]["cap_bytes"] == 10**9


def test_a_watched_file_is_sent_and_doctor_mends_its_deletion(guest):
    guest("""printf '[[watch]]\\npath = "/data/clips"\\nafter = "delete"\\nsettle = "1s"\\n' >> /etc/opecd/opecd.toml
        systemctl reload opecd""")
    guest.until("journalctl -u opecd | grep -q 'configuration reloaded'")
    guest("echo video > /data/clips/watched")
    guest.until("test -e /srv/dav/watched")

    assert "fix: sudo opecd service install" in guest("opecd doctor", status=1)
    guest("opecd service install")
    fix = re.search(r"fix: sudo (setfacl .*)", guest("opecd doctor", status=1))[1]
    guest(f"{fix}\nopecd doctor; systemctl restart opecd")
    guest.until("test ! -e /data/clips/watched")
    assert guest("ls /srv/dav | grep watched") == "watched\n"


def test_another_users_open_file_stays_until_it_is_closed(guest):
    guest("""setfacl -m u:member:rwx /data/clips; mkfifo -m 666 /run/go-on
        systemd-run -q -u logger --uid member sh -ec 'cd /data/clips; opecd pause
          echo first > rows; until opecd queue | grep -q rows; do sleep 1; done
          exec 3>> rows; opecd resume; read line < /run/go-on; echo second >&3'""")
    guest.until("opecd status | grep -q 'open for writing'")
    guest("test -e /srv/dav/rows; test -e /data/clips/rows; echo > /run/go-on")
    guest.until("test ! -e /data/clips/rows")

    assert guest("cat /srv/dav/rows") == "first\nsecond\n"


def test_the_right_to_switch_links_lasts_only_while_it_is_needed(guest):
    rule = "/etc/polkit-1/rules.d/50-opecd.rules"
    guest(f"""test ! -e {rule}; cp /etc/opecd/opecd.toml /root/good.toml
        printf '[[link]]\\nmatch = "wwan1"\\non_demand = true\\n' >> /etc/opecd/opecd.toml
        opecd service install""")
    assert "ModemManager1.Device.Control" in guest(f"cat {rule}")

    guest(f"cp /root/good.toml /etc/opecd/opecd.toml; opecd service install; test ! -e {rule}")


def test_a_fat_card_that_is_mounted_again_sends_nothing_twice(guest):
    guest("""truncate -s 8M /root/card; mkfs.vfat /root/card; mkdir -p /media/card
        mount -o loop /root/card /media/card; head -c 300000 /dev/urandom > /media/card/FILE0001.MP4
        printf '[[watch]]\\npath = "/media/card"\\nsettle = "1s"\\n' >> /etc/opecd/opecd.toml
        systemctl reload opecd""")
    guest.until("opecd queue --all | grep -q 'done.*FILE0001'")
    guest(
        "umount /media/card; sleep 2; mount -o loop,time_offset=60 /root/card /media/card; echo new > /media/card/z"
    )
    guest.until("test -e /srv/dav/z")

    assert guest("opecd queue --all | grep -c FILE0001") == "1\n"


def test_it_comes_back_after_a_kill_and_after_a_hang(guest):
    guest("""printf '[Service]\\nWatchdogSec=15\\nTimeoutAbortSec=1\\n' > /etc/systemd/system/opecd.service.d/quick.conf
        systemctl daemon-reload; systemctl kill -s KILL opecd""")
    guest.until(
        "test $(systemctl show --value -p NRestarts opecd) = 1 && systemctl -q is-active opecd"
    )
    guest("sleep 35")
    assert guest.show("NRestarts") == "1"  # idle, the engine still feeds the watchdog

    guest("systemctl kill -s STOP opecd")
    guest.until(
        "test $(systemctl show --value -p NRestarts opecd) = 2 && systemctl -q is-active opecd"
    )
    guest("rm /etc/systemd/system/opecd.service.d/quick.conf; systemctl daemon-reload")


def test_names_are_looked_up_by_systemd_resolved_on_the_chosen_link(guest):
    guest(f"""tar -C {guest.resolved_files} -c etc lib usr | tar -C / -x --keep-directory-symlink
        systemd-sysusers; systemctl daemon-reload; systemctl restart dbus
        printf '[Resolve]\\nFallbackDNS=\\nLLMNR=no\\nMulticastDNS=no\\n' > /etc/systemd/resolved.conf
        systemctl start systemd-resolved
        systemd-run -q -u dns ip netns exec server dnsmasq -k -C /dev/null --no-resolv --no-hosts \\
          --local=/example.org/ --host-record=files.example.org,203.0.113.1
        resolvectl dns wlan0 192.0.2.1; resolvectl dns wwan0 198.51.100.1
        sed -i 's|//203.0.113.1|//files.example.org|' /etc/opecd/opecd.toml; systemctl restart opecd""")
    before = guest.sent_bytes("wwan0")
    guest("echo named | opecd add - --name named")
    guest.until("test -e /srv/dav/named")

    assert guest.sent_bytes("wwan0") == before
    assert "no resolver" not in guest("opecd doctor")


def test_stopping_the_access_point_moves_a_due_file_to_the_other_link(guest):
    guest("systemctl stop ap")
    guest.until("opecd status | grep -q 'wlan0.*not connected'")
    before = guest.sent_bytes("wwan0")
    guest("opecd add /root/clip --name due --deadline 30s --wait; cmp /root/clip /srv/dav/due")

    assert guest.sent_bytes("wwan0") > before + 500_000
    assert journal(guest, "OPECD_EVENT=done")[-1]["OPECD_LINK"] == "wwan0"


def test_a_stop_is_clean_and_uninstalling_keeps_the_queue(guest):
    guest("""printf '[Service]\\nTimeoutStopSec=5\\n' > /etc/systemd/system/opecd.service.d/quick.conf
        systemctl daemon-reload; echo later | opecd add - --name later --wifi-only; systemctl stop opecd""")
    assert guest.show("Result") == "success"  # systemd would have killed it after 5 s

    guest("opecd service uninstall; test ! -e /etc/systemd/system/opecd.service")
    assert [row["name"] for row in guest.json("opecd queue --json")] == ["later"]


def test_a_user_unit_serves_a_laptop(guest):
    guest("""uid=$(id -u stranger); mkdir -p /etc/systemd/system/user@.service.d
        printf '[Service]\\nPAMName=\\nEnvironment=XDG_RUNTIME_DIR=/run/user/%%i\\n' > /etc/systemd/system/user@.service.d/no-login.conf
        systemctl daemon-reload; systemctl start user@$uid
        runuser -u stranger -- env HOME=/home/stranger XDG_RUNTIME_DIR=/run/user/$uid sh -ec '
          opecd init webdav+http://camera:sesame-7f3a@203.0.113.1/; opecd service install --user
          echo mine | opecd add - --name laptop --deadline 1s --wait; opecd service uninstall --user'""")

    assert guest("cat /srv/dav/laptop") == "mine\n"
