"""`opecd simulate`: scenarios, traces, baselines, bounds and plots."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from opecd.errors import InputError
from opecd.model.energy import Limits
from sim_backend.analysis.bounds import hindsight, long_run_bounds
from sim_backend.analysis.replay import simulate
from sim_backend.scenarios.builtin import BUILT_IN, COMMUTE, PAPER
from sim_backend.scenarios.traces import read_trace

TRACE = "time_s,wifi_mbps,cellular_mbps\n" + "".join(
    f"{t},{8.5 * (40 <= t < 50)},0.8\n" for t in range(100)
)


def runs(opecd, *words):
    return json.loads(opecd("simulate", *words, "--json").stdout)


@pytest.mark.parametrize("name", ["paper", "commute", "solar"])
def test_a_seed_repeats_and_another_differs(opecd, name):
    first, again, other = (
        runs(opecd, name, "--slots", 9000 if name == "solar" else 380, "--seed", seed)
        for seed in (1, 1, 2)
    )

    assert first == again != other


def test_baselines_do_what_their_names_say(opecd, tmp_path):
    (tmp_path / "t.csv").write_text(TRACE)
    options = (
        "--workload",
        "50kB/30s",
        "--deadline",
        "25s",
        "--policy",
        "immediate,wifi-only,fallback",
    )
    immediate, wifi_only, fallback = runs(opecd, tmp_path / "t.csv", *options)

    # Files come at 0, 30 and 60 s. Cellular takes 0.5 s for one, and WiFi is up from 40 to 50 s.
    assert (immediate["cellular_slots"], immediate["energy_j"]) == (
        3,
        pytest.approx(3 * (12.6 + 1.25), rel=0.1),
    )
    assert (wifi_only["delivered_bytes"], wifi_only["late_files"], wifi_only["cellular_bytes"]) == (
        100_000,
        2,
        0,
    )
    assert (fallback["cellular_bytes"], fallback["late_files"]) == (pytest.approx(115e3, 0.1), 0)


@pytest.mark.slow
def test_the_default_beats_the_usual_rules_on_a_generated_commute():
    draw = COMMUTE.draw(0)
    ours, immediate, wifi_only, fallback = (
        simulate(COMMUTE, draw, p) for p in ("opec", "immediate", "wifi-only", "fallback")
    )

    assert ours.late_files == 0 < wifi_only.late_files
    assert ours.energy_j < fallback.energy_j < immediate.energy_j
    assert ours.cellular_bytes < 0.5 * immediate.cellular_bytes


@pytest.mark.slow
def test_scarce_energy_carries_more_than_greedy():
    scenario = replace(
        COMMUTE, workload=None, backlog_bytes=5e10, deadline_s=math.inf, limits=Limits(0.1, 360)
    )
    draw = scenario.draw(0)
    ours, greedy = (
        simulate(scenario, draw, policy).delivered_bytes for policy in ("opec", "greedy")
    )

    assert 1.5 * greedy < ours < hindsight(scenario, draw).most_bytes


@pytest.mark.slow
def test_the_solar_battery_drains_charges_and_stops_the_sending():
    scenario, records = BUILT_IN["solar"], []
    scenario = replace(scenario, duration_s=7 * 86400, slot_s=60)
    simulate(scenario, scenario.draw(0), "opec", records=records)
    percents = [record.battery_percent for record in records]

    assert min(percents) < 15 < 90 < max(percents)
    assert not any(record.link is not None and record.battery_percent < 15 for record in records)


def test_the_papers_bounds(opecd):
    (run,) = runs(opecd, "paper", "--slots", 100)

    assert (run["bounds"]["best_mean_reward"], run["bounds"]["least_mean_energy"]) == pytest.approx(
        (1, 0.121)
    )


@pytest.mark.parametrize("budget_w", [0.75, 1.0, math.inf])
def test_the_bounds_agree_with_a_general_solver(budget_w):
    cell, wifi = PAPER.links
    wifi = replace(wifi, rates=replace(wifi.rates, values=tuple(v / 3 for v in wifi.rates.values)))
    scenario = replace(PAPER, links=(cell, wifi), duration_s=10, limits=Limits(budget_w))
    states = [(p * q, c, w) for c, p in zip(cell.rates.values, cell.rates.probabilities, strict=True)
              for w, q in zip(wifi.rates.values, wifi.rates.probabilities, strict=True)]  # fmt: skip
    chance = np.repeat([p for p, _, _ in states], 2)
    carried, energy = (
        chance * [b / 1e6 for _, *both in states for b in both],
        chance * np.tile([1.15, 1.1], len(states)),
    )
    rows, most = [*np.kron(np.eye(len(states)), [1, 1]), -carried], [1] * len(states) + [-2.1]
    least = linprog(energy, rows, most).fun
    share = linprog(
        chance * np.tile([1, 0], len(states)), [*rows, energy], [*most, min(budget_w, 99)]
    ).fun

    bounds = long_run_bounds(scenario, scenario.draw(0))
    assert bounds.least_energy_j == pytest.approx(least)
    assert bounds.best_reward == (None if share is None else pytest.approx(1 - share))


def test_a_budget_that_cannot_carry_the_load_is_called_out(opecd):
    assert (
        "The budget cannot carry this load: it needs at least 0.121 W"
        in opecd("simulate", "paper", "--energy-budget", "0.1W", "--slots", 5000).output
    )
    assert (
        "The links cannot carry"
        in opecd("simulate", "commute", "--backlog", "9GB", "--slots", 10, "--json").stderr
    )


def test_hindsight_on_a_trace_worked_by_hand(opecd, tmp_path):
    (tmp_path / "t.csv").write_text(TRACE)
    (run,) = runs(
        opecd, tmp_path / "t.csv", "--backlog", "11MB", "--deadline", "100s", "--hindsight"
    )

    # WiFi carries 10.625 MB in its 10 s, and cellular needs 3.75 s for the rest.
    assert run["bounds"]["hindsight"] == pytest.approx(
        {"most_bytes": 11e6, "least_cellular_bytes": 375e3, "least_energy_j": 10 + 3.75 * 2.5}
    )


def test_hindsight_on_too_long_a_run_is_refused_before_any_run(opecd, monkeypatch):
    monkeypatch.setattr("opecd.cli.comparison.simulate", lambda *_: pytest.fail("it ran"))

    assert "this run has 120,960" in opecd("simulate", "daily", "--hindsight", status=2).output


def test_a_timeline_shows_means_and_shares():
    from matplotlib.figure import Figure

    from sim_backend.analysis.plots import Panels

    scenario, records = replace(PAPER, duration_s=4000), []
    draw = scenario.draw(0)
    result = simulate(scenario, draw, "paper", 10, records=records)
    timeline = Panels(scenario, draw, [(result, records)])
    links, shares = Figure().subplots(2)
    timeline.links(links)
    timeline.shares(shares)
    cellular = shares.patches[1].get_data()
    full = int(re.search("([0-9]+)%", shares.get_ylabel())[1]) / 100

    assert links.patches[1].get_data().values.mean() == pytest.approx(draw.rates[1].mean() * 8e-6)
    assert (cellular.baseline - cellular.values).mean() / 0.9 * full == pytest.approx(
        1 - result.mean_reward
    )


@pytest.mark.parametrize(
    "words", [("paper", "--v", "1,50"), ("solar", "--policy", "opec,fallback", "--deadline", "1h")]
)
def test_a_plot_is_drawn(opecd, tmp_path, words):
    opecd("simulate", *words, "--slots", 1000, "--plot", tmp_path / "plot.svg")
    drawn = (tmp_path / "plot.svg").read_text()

    assert drawn.index("cellular data") < drawn.index("reward" if "--v" in words else "battery (%)")


def test_a_plot_has_only_the_chosen_panels(opecd, tmp_path):
    opecd(
        "simulate",
        "solar",
        "--slots",
        100,
        "--deadline",
        "5m",
        "--plot",
        tmp_path / "plot.svg",
        "--panel",
        "battery",
    )
    drawn = (tmp_path / "plot.svg").read_text()

    assert "battery (%)" in drawn
    assert "cellular data" not in drawn


@pytest.mark.parametrize(
    "saved",
    [
        TRACE.encode("utf-8-sig"),
        TRACE.replace("\n", "\r\n").encode("utf-16"),
        TRACE.replace(",", ";").replace(".", ",").encode(),
        TRACE.replace(",", "\t").upper().encode(),
        ("My drive, Monday\n\n" + TRACE.replace("\n", "\n,,\n")).encode(),
        TRACE.replace(
            "time_s,wifi_mbps,cellular_mbps", '"Time (s)", "WiFi Mbps", "Cellular Mbps"'
        ).encode(),
        "\n".join(
            ",".join(line.split(",")[::-1]) + ",note" for line in TRACE.splitlines()
        ).encode(),
        f"```csv\n{TRACE}```\n".encode(),
        re.sub("(?m)^(.+)$", r"| \1 |", TRACE.replace(",", " | "))
        .replace("\n", "\n|---|:--|--:|\n", 1)
        .encode(),
        re.sub("(?m)^([0-9]+)", r"1780000\g<1>000", re.sub("(?m)^([0-9]),", r"0\1,", TRACE))
        .replace("time_s", "time_ms")
        .encode(),
        re.sub("(?m)^([0-9]+)", lambda time: f"{int(time[0]) + 950:_}", TRACE)
        .replace("_0", " 0")
        .encode(),
    ],
    ids=[
        "bom",
        "utf-16",
        "semicolons",
        "tabs and capitals",
        "title and blanks",
        "quotes",
        "other order",
        "fence",
        "markdown table",
        "milliseconds",
        "spaces in thousands",
    ],
)
def test_a_trace_saved_another_way_means_the_same(tmp_path, saved):
    (tmp_path / "clean.csv").write_text(TRACE)
    (tmp_path / "saved.csv").write_bytes(saved)

    assert np.array_equal(
        *(read_trace(tmp_path / name).draw(0).rates for name in ("clean.csv", "saved.csv"))
    )


@pytest.mark.parametrize(
    ("rows", "says"),
    [
        ("0,8,5,0,8\n1,0,0", "line 2: expected 3 values, found 5"),
        ("0,1,1\n0,1,1", "line 3: time_s must rise"),
        ("0,1,\n1,1,1", 'line 2: cellular_mbps is ""'),
        ("0,-1,1\n1,1,1", 'wifi_mbps is "-1"'),
        ('0,1,1\n"1,000",1,1', "decimal mark or a thousands separator"),
        ('0,1.5,1\n"1,000",1,1', "both . and ,"),
        ("999,1,1\n1,000,1,1", "found 4. Remove thousands separators"),
        ("999,1,1\n1.000,1,1", "1 follows 999. Remove thousands separators"),
        ("1780000000000,1,1\n1780000001000,1,1", "in milliseconds, name the column time_ms"),
        ("0,1,1\n86400000,1,1", "in milliseconds, name the column time_ms"),
        ("0,1,1", "at least two rows"),
        ("0,1,1\n" * 100, "larger than the limit"),
    ],
)
def test_an_unclear_trace_is_refused(tmp_path, monkeypatch, rows, says):
    monkeypatch.setattr("sim_backend.csv_table.TRACE_BYTES_MAX", 500)
    (tmp_path / "t.csv").write_text(f"time_s,wifi_mbps,cellular_mbps\n{rows}")

    with pytest.raises(InputError, match=says):
        read_trace(tmp_path / "t.csv")


def test_a_scenario_file_can_restate_the_papers(opecd, tmp_path):
    (tmp_path / "s.toml").write_text("""
        slot = "1s"
        deadline = "never"
        paper_model = true
        energy.budget = "0.8W"
        arrivals = { sizes = ["0B", "2MB", "3MB"], probabilities = [0.2, 0.3, 0.5] }
        [[link]]
        kind = "cellular"
        rates = ["0bps", "8Mbps", "16Mbps"]
        probabilities = [0.1, 0.2, 0.7]
        power = "1.15W"
        wake_energy = "0J"
        [[link]]
        kind = "wifi"
        rates = ["0bps", "16Mbps", "32Mbps", "80Mbps", "160Mbps"]
        probabilities = [0.7, 0.05, 0.05, 0.1, 0.1]
        power = "1.1W"
    """)

    assert runs(opecd, tmp_path / "s.toml", "--policy", "paper", "--slots", 999) == runs(
        opecd, "paper", "--slots", 999
    )
