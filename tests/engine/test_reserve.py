"""The real daemon, with a battery in a sysfs of its own, and a plan's count set by hand."""

from opecd.service import metrics
from tests.support.basics import need_root


def test_a_falling_battery_holds_a_clip_and_lets_an_alert_by(opecd, server):
    need_root()
    (battery := opecd.folder / "power/BAT0").mkdir(parents=True)

    def gauge(percent):
        facts = {
            "type": "Battery",
            "status": "Discharging",
            "capacity": percent,
            "energy_full": 20_000,
        }
        for name, value in facts.items():
            (battery / f"{name}.new").write_text(f"{value}\n")
            (battery / f"{name}.new").rename(battery / name)

    script = f'mount --bind {battery.parent} /sys/class/power_supply && exec "$@"'
    opecd.prefix = ["unshare", "--mount", "sh", "-c", script, "-"]
    gauge(30)
    opecd.configure(server.settings(), energy={"battery_floor": "15%"}).start()
    clip = opecd.add("clip", 8_000_000)
    opecd.waits_for(clip, "energy.reserve")
    opecd.reaches(opecd.add("alert", 1000, "--priority", 9), "done")
    assert opecd.upload(clip)["reason_code"] == "battery-reserved"
    (held,) = (hold for hold in opecd.status()["battery"]["held"] if hold["bytes"])
    assert (held["priority"], held["bytes"]) == (0, 8_000_000)
    assert 'opecd_battery_held_bytes{priority="0"} 8000000' in metrics.render(opecd.status())
    assert "8 MB is held back" in opecd("status").output
    opecd("report", "-o", opecd.folder / "report.html")
    assert "Some uploads wait for more charge" in (opecd.folder / "report.html").read_text()
    gauge(90)

    opecd.until(lambda: opecd("resume") and opecd.upload(clip)["state"] == "done")


def test_a_plans_count_can_be_set_with_or_without_a_daemon(opecd, server):
    opecd.configure(
        server.settings(), cellular={"cap": "1MB"}, link=[{"match": "lo", "kind": "cellular"}]
    )
    assert "900 kB used of 1 MB" in opecd("plan", "--used", "900kB").output
    clip = opecd.start().add("clip", 300_000, "--deadline", "1s")
    opecd.waits_for(clip, "cap")
    opecd("plan", "cellular", "--used", "0B")
    opecd.reaches(clip, "done")
    opecd.stop()

    assert 300_000 < opecd.start().status()["cellular"]["used_bytes"] < 400_000
    assert "no plan is named" in opecd("plan", "sim", status=2).output
