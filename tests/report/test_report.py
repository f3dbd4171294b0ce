"""The report's answers."""

import re
import time

import pytest

from opecd.report import answers
from sim_backend.analysis.what_if import Alternative, Totals, WhatIf

AS_SET = Totals(cellular_bytes=100_000_000, energy_j=1000, late_files=10, delivered_files=50)


def headline(parts):
    return re.search('class="answer[^>]*>([^<]*)', "".join(parts))[1]


@pytest.mark.parametrize(
    ("setting", "saved_bytes", "saved_j", "more_late", "advised"),
    [
        ("policy.v", 30e6, 0, 0, True),
        ("policy.v", 0, 0, -5, True),
        ("policy.v", 2e6, 10, 0, False),
        ("policy.v", 30e6, 0, 1, False),
        ("policy.v", 30e6, -500, 0, False),
        ("deadline", 0, 0, -5, False),
    ],
)
def test_only_a_clear_gain_with_no_price_is_advised(
    setting, saved_bytes, saved_j, more_late, advised
):
    other = Alternative(setting, "80", AS_SET, saved_bytes, saved_j, more_late)

    assert headline(answers.advice(WhatIf(0, 1, 50, AS_SET, (other,)))).startswith("Try") is advised


def test_a_saving_with_a_price_is_not_called_useless():
    other = Alternative("cellular.burst", "100 MB", AS_SET, 61e6, 0, 3)
    page = "".join(answers.advice(WhatIf(0, 1, 50, AS_SET, (other,))))

    assert "None of these helps" not in page
    assert "With cellular.burst 100 MB: 61% less cellular data, but 3 more late files." in page


def test_a_named_plan_is_in_the_report_and_the_log(opecd, server, folder):
    link = {"match": "lo", "kind": "cellular", "plan": "sim"}
    opecd.configure(server.settings(), link=[link], plan={"sim": {"cap": "10MB"}}).start()
    opecd.reaches(opecd.add("clip", 2_000_000, "--deadline", "0s"), "done")
    opecd.stop()
    opecd("report", "-o", folder / "report.html")
    page = (folder / "report.html").read_text()

    assert re.search(r"<b>2(\.\d+)? MB</b><span>on cellular", page)
    assert re.search(r"<b>2(\.\d+)? MB</b><span>on the plan sim", page)
    assert 'Sending over lo on the plan "sim"' in opecd("log").output


def test_a_failing_destination_comes_before_any_setting(opecd, server):
    opecd.configure(server.settings(secret="wrong")).start().add("clip", 10)
    opecd.until(opecd.problems)
    said = list(answers.advice(WhatIf(0, 1, 50, AS_SET, ()), answers.has_faults(opecd.status())))

    assert headline(said).startswith("First mend")
    assert "Nothing" not in "".join(said)


@pytest.mark.parametrize(
    ("cap_bytes", "used_bytes", "days_left", "says"),
    [
        (None, 500, None, "It has no cap"),
        (1000, 500, None, "Until it renews"),
        (1000, 500, 3, r"Until \d+ \w+, at this pace. It renews on"),
        (1000, 995, None, "It is used up"),
    ],
)
def test_the_plan_is_said_to_last_as_long_as_status_forecasts(
    cap_bytes, used_bytes, days_left, says
):
    plan = {
        "cap_bytes": cap_bytes,
        "used_bytes": used_bytes,
        "runs_out_at": days_left and time.time() + days_left * 86400,
        "resets_at": time.time() + 10 * 86400,
        "held": [{"priority": 5, "bytes": 200}],
    }
    parts = list(answers.plans({"plans": [plan]}))

    assert re.match(says, headline(parts))
    assert "200 B is held for files of priority 5" in parts[-1]


def test_a_link_that_draws_more_idle_than_sending_is_pointed_out(opecd, server, folder):
    opecd.configure(server.settings(), link=[{"match": "lo", "idle_power": "50W"}]).start()
    opecd("report", "-o", folder / "report.html")
    page = (folder / "report.html").read_text()

    assert "Try on_demand = true in the [[link]] of lo." in page
    assert "idle links, outside the budget" in page
