"""`growing = "parts"`: no byte of a log is lost or doubled."""

import gzip
import os
import time

import pytest

from opecd.store.store import Store
from opecd.watch.logs.names import rotated_from
from tests.support.basics import content
from tests.support.system import HOUR

FAST = 10**7


@pytest.mark.parametrize("down", [False, True], ids=["watched", "while down"])
@pytest.mark.parametrize("compress", [False, True], ids=["plain", "compressed"])
@pytest.mark.parametrize("by", ["rename", "truncation"])
def test_parts_join_to_all_that_was_ever_logged(system, by, compress, down):
    log, written = system.watch("in", in_parts=True) / "app.csv", []

    def write(number):
        if number % 10 == 0:
            written.append(b"a header that every generation has," * 10)
            if number:
                system.rotate(log, by, compress)
            system.write(log, written[-1], "ab")
        written.append(b"row %d\n" % number)
        system.write(log, written[-1], "ab")

    system.start().set_rates(wlan0=FAST)
    system.every(3, 50, write)
    system.run_for(50)
    if down:
        system.halt()
        while system.clock.elapsed_s < 130:
            system.executor.wait(1)
        system.start()
    system.run_for(200)
    system.restart().run_for(60)

    parts = system.arrived()
    assert list(parts) == [f"app.csv.{number + 1:06}" for number in range(len(parts))]
    assert b"".join(parts.values()) == b"".join(written)
    assert len(parts) < 12


def truncate(log):
    os.truncate(log, 0)


def move_out(log):
    log.rename(log.parent.parent / "archived")


def give_any_name(log):
    log.rename(log.with_name("yesterday"))


@pytest.mark.parametrize("rotate", [truncate, move_out, give_any_name])
def test_parts_survive_a_rotation_that_leaves_no_numbered_copy(system, rotate):
    log = system.watch("in", in_parts=True) / "app.log"
    system.start().set_rates(wlan0=FAST)
    system.every(1, 3, lambda number: system.write(log, b"before %d\n" % number, "ab"))
    system.run_for(3)
    rotate(log)
    system.every(1, 1, lambda _: system.write(log, b"after, and longer than all before it\n", "ab"))
    system.run_for(60)
    system.restart().run_for(60)

    joined = b"".join(system.arrived().values())
    assert joined == b"before 0\nbefore 1\nbefore 2\nafter, and longer than all before it\n"


def test_a_writer_that_goes_on_in_the_renamed_log_loses_nothing(system):
    log = system.watch("in", in_parts=True, include=("*.log",)) / "app.log"
    system.start().set_rates(wlan0=FAST)
    with log.open("ab", buffering=0) as writer:
        writer.write(b"one,")
        system.rotate(log, "rename")
        system.look()
        system.run_for(60)
        writer.write(b"two,")
    system.write(log, b"three", "ab")
    system.look()
    system.run_for(60)

    assert b"".join(system.arrived().values()) == b"one,two,three"


def test_a_damaged_old_generation_does_not_hold_up_its_log(system):
    log = system.watch("in", in_parts=True) / "app.log"
    system.write(log.with_name("app.log.2.gz"), b"not an archive")
    system.write(log, b"lines")
    system.start().set_rates(wlan0=FAST)
    system.run_for(10)

    assert system.arrived() == {"app.log.000001": b"lines"}


def test_the_parts_of_a_log_outlive_a_damaged_queue(system):
    log = system.watch("in", in_parts=True) / "app.log"
    system.write(log, b"first,")
    system.start().run_for(10)
    system.halt()
    system.write(log, b"second")
    with Store.open(system.config.state_dir, system.clock) as store:
        page = store.database.value("SELECT rootpage FROM sqlite_master WHERE name = 'samples'")
        page_bytes = store.database.value("PRAGMA page_size")
    with (system.config.state_dir / "queue.db").open("r+b") as file:
        file.seek((page - 1) * page_bytes)
        file.write(b"x" * page_bytes)
    system.start().set_rates(wlan0=FAST)
    system.run_for(10)

    assert (system.config.state_dir / "queue.db.damaged-1").exists()
    assert system.arrived() == {"app.log.000001": b"first,", "app.log.000002": b"second"}


def joined(system):
    return b"".join(system.arrived().values())


@pytest.mark.parametrize("down", [False, True])
def test_generations_keep_their_order_when_the_clock_is_set_back(system, down):
    log = system.watch("in", in_parts=True) / "app.log"
    system.start().set_rates(wlan0=FAST)
    lines = [b"generation %d\n" % number for number in range(5)]
    for number, line in enumerate(lines):
        if number:
            system.rotate(log, "rename")
        system.write(log, line)
        if number >= 2:
            os.utime(log, (0, time.time() - HOUR + number))
        if number < 2 or not down:
            system.look()
            system.run_for(60)
    system.restart().run_for(HOUR)

    assert joined(system) == b"".join(lines)


def test_generations_that_count_upwards_go_by_their_times(system):
    folder = system.watch("in", in_parts=True)
    for age, name in enumerate(["app.log", "app.log.3", "app.log.2", "app.log.1"]):
        (folder / name).write_text(f"{name} ")
        # The newest archive was packed a moment after the live file was begun.
        os.utime(folder / name, (0, time.time() + (5 if age == 1 else -HOUR * age)))
    system.start().set_rates(wlan0=FAST)
    system.run_for(HOUR)

    assert joined(system) == b"app.log.1 app.log.2 app.log.3 app.log "


@pytest.mark.parametrize("by", ["truncation", "rename"])
@pytest.mark.parametrize("compress", [False, True])
def test_a_heading_that_every_generation_repeats_hides_no_rotation(system, by, compress):
    log = system.watch("in", in_parts=True) / "table.csv"
    system.write(log, b"t,v\n")
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    system.halt()
    system.write(log, b"1,1\n", "ab")
    system.rotate(log, by, compress)
    system.write(log, b"t,v\n2,2\n", "ab")
    system.start().run_for(HOUR)

    assert joined(system) == b"t,v\n1,1\nt,v\n2,2\n"


def test_an_archive_that_is_packed_late_is_not_taken_for_a_new_copy(system):
    log = system.watch("in", in_parts=True) / "table.csv"
    system.write(log, b"t,v\n1,1\n")
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    system.rotate(log, "rename")
    system.write(log, b"t,v\n")
    system.look()
    system.run_for(600)
    system.write(log.with_name("table.csv.1.gz"), gzip.compress(b"t,v\n1,1\n"))
    log.with_name("table.csv.1").unlink()
    system.write(log, b"2,2\n", "ab")
    system.look()
    system.run_for(HOUR)

    assert joined(system) == b"t,v\n1,1\nt,v\n2,2\n"


def test_a_copy_beside_a_short_log_doubles_nothing(system):
    log = system.watch("in", in_parts=True) / "table.csv"
    system.write(log, b"t,v\n")
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    system.halt()
    system.write(log, b"1,1\n", "ab")
    system.write(log.with_name("table.csv.old"), log.read_bytes())
    system.write(log, b"2,2\n", "ab")
    system.start().run_for(HOUR)

    assert joined(system) == b"t,v\n1,1\n2,2\n"


def test_the_hole_that_truncation_leaves_behind_a_shells_redirection_is_not_sent(system):
    log = system.watch("in", in_parts=True) / "app.log"
    system.start().set_rates(wlan0=FAST)
    generations = [b"line %d\n" % number * 10_000 for number in range(5)]
    with log.open("wb", buffering=0) as writer:
        for lines in generations:
            writer.write(lines)
            system.write(log, b"", "ab")
            system.look()
            system.run_for(60)
            system.rotate(log, "truncation")
            system.look()
            system.run_for(60)
    system.run_for(HOUR)

    assert joined(system) == b"".join(generations)


def test_a_log_whose_name_ends_in_a_small_number_is_its_own(system):
    folder = system.watch("in", in_parts=True)
    system.start().set_rates(wlan0=FAST)
    for name in ("probe", "probe-2") * 2:
        system.write(folder / name, name.encode(), "ab")
        system.look()
        system.run_for(HOUR)

    assert b"".join(system.arrived("probe.").values()) == b"probe" * 2
    assert b"".join(system.arrived("probe-2.").values()) == b"probe-2" * 2


@pytest.mark.parametrize(
    "suffix", [".1.gz", "-20260115", ".2026-01-15", "-2026-01-15T134502.gz", "-old"]
)
def test_the_names_that_rotation_gives(suffix):
    assert rotated_from(f"logs/my-app.log{suffix}") == "logs/my-app.log"


def test_no_part_is_too_large_for_cellular(system):
    log = system.watch("in", in_parts=True, cellular_max_bytes=100_000) / "app.log"
    system.write(log, content(450_000))
    system.start().set_rates(wwan0=FAST)
    system.run_for(3 * HOUR)

    assert joined(system) == content(450_000)
