"""Replaying a device's own log with other settings."""

import pytest

from opecd.config.model import LinkRule
from opecd.model.plans import DataPlan
from opecd.store.store import Store
from sim_backend.analysis.what_if import what_if
from tests.support.system import HOUR, System


def replayed(system):
    system.engine.recorder.stopping()
    system.halt()
    with Store.open(system.config.state_dir, system.clock) as store:
        return what_if(system.config, store)


def test_a_longer_deadline_is_seen_to_have_reached_the_wifi(tmp_path):
    links = (LinkRule("wwan0", plan="other"),)
    system = System(tmp_path, links=links).with_plan(DataPlan("other", 1e9)).start()
    system.change_link("wwan0", plan="other")
    system.set_rates(wwan0=250_000)
    for start_s in (0, 3 * HOUR):
        system.after(start_s + 1, lambda: system.add("clip", bytes(2_000_000)))
        system.after(start_s + 1.3 * HOUR, lambda: system.set_rates(wlan0=250_000))
        system.after(start_s + 1.4 * HOUR, lambda: system.set_rates(wlan0=0))
    system.run_for(6 * HOUR)
    really_bytes = system.metered_bytes.total()
    advice = replayed(system)
    others = {(other.setting, other.value): other for other in advice.others}

    assert (advice.files, advice.as_set.delivered_files, advice.as_set.late_files) == (2, 2, 0)
    assert advice.as_set.cellular_bytes == pytest.approx(really_bytes, rel=0.02)
    assert others["deadline", "2h (twice as long)"].saved_bytes > 2e6
    assert others["deadline", "30m (half as long)"].saved_bytes < 100
    assert {setting for setting, _ in others} == {
        "deadline",
        "policy.v",
        "plan.other.cap",
        "plan.other.burst",
        "energy.burst",
    }


def test_the_replay_reaches_back_to_before_the_plan_was_spent(tmp_path, monkeypatch):
    monkeypatch.setattr("sim_backend.analysis.what_if.FILES_MAX", 6)
    monkeypatch.setattr("sim_backend.analysis.what_if.FILES_AFTER_CELLULAR_MAX", 2)
    system = System(tmp_path).limit(cap_bytes=1e6).start()
    system.set_rates(wwan0=250_000)
    for hour in range(12):
        system.after(hour * HOUR + 1, lambda: system.add("clip", bytes(250_000), deadline_s=600))
    system.run_for(12 * HOUR)
    advice = replayed(system)

    assert (advice.files, advice.as_set.delivered_files) == (5, 3)
    assert advice.to_wall_s - advice.from_wall_s == pytest.approx(4 * HOUR)


@pytest.mark.parametrize(("rate", "files"), [(0, 1), (250_000, 0)])
def test_a_log_with_no_link_or_no_file_gives_no_advice(tmp_path, rate, files):
    system = System(tmp_path).start()
    system.set_rates(wwan0=rate)
    for _ in range(files):
        system.add("clip", b"x")
    system.run_for(HOUR)

    assert replayed(system) is None
