"""What people see on a terminal."""

import ctypes
import locale
import re

import pytest

from opecd.cli import render
from tests.cli.terminal import on_terminal, unstyled

WIDE = "前方摄像头/二〇二六年十二月二十四日的行车记录🎥-" + "录像" * 12 + ".mp4"


def columns_of(line):
    """By the C library, which is what terminals go by."""
    before = locale.setlocale(locale.LC_CTYPE)
    locale.setlocale(locale.LC_CTYPE, "C.UTF-8")
    try:
        return ctypes.CDLL(None).wcswidth(ctypes.c_wchar_p(line), len(line))
    finally:
        locale.setlocale(locale.LC_CTYPE, before)


@pytest.fixture
def busy(opecd, server):
    """One file is overdue because of the cap, and another has time."""
    link = [{"match": "lo", "kind": "cellular"}]
    opecd.configure(server.settings(), link=link, cellular={"cap": "1MB"}).start()
    opecd.add("patient.jpg", 1000, "--deadline", "9h")
    opecd.add("large", 1_500_000, "--deadline", "0s", "--name", WIDE)
    opecd.until(lambda: "late" in opecd.problems())
    return opecd


@pytest.mark.parametrize("columns", [60, 80, 120])
def test_everything_fits_and_no_word_or_number_is_broken(busy, columns):
    for words in (["status"], ["queue"], ["log", "-v"]):
        shown = unstyled(on_terminal(busy, *words, columns=columns))

        assert all(0 <= columns_of(line) <= columns for line in shown.splitlines()), shown
        assert "1.5 MB" in shown
        assert {"waiting", "larger", "whole", "needs", "(--deadline,"} <= set(shown.split())
        assert shown.count("录") >= WIDE.count("录")
        if words == ["queue"]:
            rows = [line for line in shown.splitlines() if "queued" in line]
            assert len({columns_of(re.split("patient|前方", row)[0]) for row in rows}) == 1


@pytest.mark.slow
def test_a_table_of_numbers_is_shown_in_parts(opecd):
    words = ("simulate", "paper", "--slots", 100)
    shown = unstyled(on_terminal(opecd, *words, columns=60))

    assert max(map(len, shown.splitlines())) <= 60
    assert set(shown.split()) == set(opecd(*words).stdout.split())
    assert "CELLULAR SLOTS" in shown
    assert "For any policy that delivers all" in shown


def test_colour_and_signs_follow_the_environment(busy):
    usual = on_terminal(busy, "status")
    plain = on_terminal(busy, "status", NO_COLOR="1", LC_ALL="C")

    assert "\x1b[" in usual
    assert "░" in usual
    assert "\x1b" not in plain
    assert plain.isascii()
    assert max(map(len, plain.splitlines())) <= 80


def test_status_and_the_log_lead_with_the_late_file_and_its_cause(busy):
    late = f"{WIDE} is past the deadline: larger than the whole data cap"
    lines = busy("status").stdout.splitlines()

    assert lines[0].startswith(f"! {late}")
    answers = lines[lines.index("") + 1 :]
    assert [line.split()[0] for line in answers[:2]] == ["Arrived", "Queue"]
    assert re.search(r"patient.jpg is due in (9h|8h59m), .*: waiting for WiFi", answers[3])
    assert f"Problem: {late}" in busy("log").stdout
    assert len(busy("queue").stdout.splitlines()) == 3  # a pipe gets one line for each

    busy.add("second", 10, "--deadline", "1s", "--wifi-only")
    busy.until(lambda: "second is past the deadline: waiting for WiFi, as asked" in busy.output)
    assert "1 more upload is late too" in busy.problems()["late"]


def test_a_word_longer_than_the_line_is_split_and_loses_nothing():
    assert render.wrap("abcdefghij", 4) == ["abcd", "efgh", "ij"]
