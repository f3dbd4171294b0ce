"""A hotspot that only its beacon gives away, on a real WiFi stack."""

import sys

import pytest

from tests.support.basics import REPOSITORY
from tests.vm.test_service import NETWORK
from tests.vm.x86 import X86Guest

pytestmark = [pytest.mark.vm, pytest.mark.timeout(900)]

OPECD = f"env PYTHONPATH={REPOSITORY} {sys.executable} -m opecd -c /root/opecd.toml"
START = f"""
systemctl stop ap station
cat > /root/opecd.toml <<END
state_dir = "/root/state"
[destination.archive]
url = "webdav+http://camera:sesame-7f3a@203.0.113.1/"
END
head -c 200000 /dev/urandom > /root/clip; {OPECD} add /root/clip --wifi-only
systemd-run -q -u opecd -p CapabilityBoundingSet= -p StandardError=file:/root/log {OPECD} run -v
"""
JOIN = """
systemctl stop ap station || true
printf 'interface=wlan1\\nssid={ssid}\\nhw_mode=g\\nchannel=1\\nvendor_elements={element}\\n' > /etc/ap.conf
sed -i 's/^ssid=.*/ssid="{ssid}"/' /etc/station.conf
systemd-run -q -u ap ip netns exec server hostapd /etc/ap.conf
systemd-run -q -u station wpa_supplicant -i wlan0 -c /etc/station.conf
ip link set wlan0 up; ip route replace default via 192.0.2.1 metric 700
for _ in $(seq 400); do grep -q 'usable.*"{ssid}"' /root/log && break; sleep 1; done
cat /root/log
"""
HOTSPOTS = {"Ada\u2019s iPhone": "dd0a0017f206010103010000", "Windows": "dd080050f21102000000"}
UNRESTRICTED = "dd080050f21101000000"


def test_a_file_waits_on_hotspots_and_goes_at_home(tmp_path):
    with X86Guest(tmp_path) as guest:
        guest(NETWORK + START)
        for ssid, element in HOTSPOTS.items():
            log = guest(JOIN.format(ssid=ssid, element=element))
            assert f'usable, metered wifi on "{ssid}"' in log
        reason = guest.json(f"{OPECD} queue --json")[0]["reason"]
        assert "announces itself as a hotspot" in reason
        assert 'ssid = "Windows" and metered = false' in reason
        assert guest.sent_bytes("wlan0") < 10_000

        log = guest(JOIN.format(ssid="Home", element=UNRESTRICTED))
        assert 'usable, unmetered wifi on "Home"' in log
        guest.until("cmp /root/clip /srv/dav/clip")
