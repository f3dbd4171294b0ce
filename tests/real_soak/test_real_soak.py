"""A short run of the soak, and proof that its checks tell right from wrong."""

import sqlite3
from collections import Counter
from contextlib import closing

import pytest

from tests.real_soak.checks import check_arrivals, check_database, check_logs, check_names
from tests.real_soak.database import DATABASE
from tests.real_soak.journal import Journal
from tests.real_soak.run import soak
from tests.support.basics import REPOSITORY


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_nothing_is_lost_mixed_up_or_stranded_on_a_card_that_fills(tmp_path):
    findings, summary = soak(tmp_path, seed=1, seconds=30, source=REPOSITORY)
    assert not findings, "\n".join([*findings, summary, f"The logs are in {tmp_path}"])


@pytest.fixture
def journal(tmp_path):
    with closing(Journal(tmp_path / "journal.log")) as instance:
        yield instance


def test_a_file_may_arrive_twice_but_only_under_its_own_name(journal):
    journal.wrote("inbox/a.bin", b"first")
    journal.wrote("inbox/b.bin", b"second")
    assert not list(check_names(journal, {"inbox/a.bin": b"first", "inbox/a-0123abcd.bin": b"fir"}))
    (finding,) = check_names(journal, {"inbox/a.bin": b"second"})
    assert "inbox/a.bin holds inbox/b.bin" in finding


def test_only_what_was_written_and_left_to_settle_is_owed(journal):
    journal.wrote("inbox/refused", b"1", refused=True)
    journal.wrote("inbox/replaced", b"2").replaced = True
    brief = journal.wrote("inbox/brief", b"3")
    brief.erased_s = brief.written_s + 0.5
    assert not list(check_arrivals(journal, {}, False, Counter()))
    brief.erased_s += 60
    assert list(check_arrivals(journal, {}, False, Counter()))
    assert not list(check_arrivals(journal, {}, False, Counter(inbox=1)))
    journal.wrote("inbox/kept", b"4")
    assert list(check_arrivals(journal, {}, False, Counter(inbox=9)))


def test_a_reported_loss_excuses_a_gap_in_a_log_but_no_mix_up(journal):
    journal.lines["a.log"] = [b"a 0\n", b"a 1\n"]
    first = {"logs/a.log.000001": b"a 0\n"}
    assert not list(check_logs(journal, first | {"logs/a.log.000002": b"a 0\na 1\n"}, 0))
    assert list(check_logs(journal, first, 0))
    assert not list(check_logs(journal, first, 1))
    assert list(check_logs(journal, first | {"logs/a.log.000002": b"a 1\nb 0\n"}, 1))
    assert list(check_logs(journal, {"logs/a.log.000001": b"a 1\na 0\n"}, 1))


def test_a_database_must_be_sound_current_and_alone(journal, tmp_path):
    def wrong(stored):
        return list(check_database(journal, stored, True, tmp_path / "copy.db"))

    with closing(sqlite3.connect(tmp_path / "made.db")) as database:
        database.executescript("CREATE TABLE readings AS SELECT 'one' AS value")
    data = (tmp_path / "made.db").read_bytes()
    journal.readings.append("one")
    assert not wrong({DATABASE: data})
    assert wrong({DATABASE: data, f"{DATABASE}-wal": b""})
    assert wrong({DATABASE: data[:4096] + bytes(4096)})
    journal.readings.append("two")
    assert wrong({DATABASE: data})
