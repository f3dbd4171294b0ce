"""One seeded life of the whole system: faults of every kind, then healing, then the reckoning."""

import errno
import math
import os
import random
import re
import sqlite3
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from unittest.mock import patch

from opecd.errors import OpecdError
from opecd.model.energy import Battery
from opecd.model.failures import AccessRefused, AccountFull, TemporaryFailure, Unreachable
from opecd.model.reasons import Reason
from opecd.state_folder import StateFolder
from opecd.store import pockets
from opecd.store.database import Database, StoreUnwritable
from opecd.store.states import State
from opecd.store.store import QUEUE_FILE
from opecd.uploads.local_files import LocalFiles
from tests.support.memory_sftp import MemoryServer, MemorySftpTransport
from tests.support.opecd import pocketed
from tests.support.reasons import logged_reason
from tests.support.system import DAY, HOUR, MID_JUNE, System

IN_MEMORY = "/dev/shm" if os.path.isdir("/dev/shm") else None


class Killed(BaseException):
    pass


class Broken(BaseException):
    """Not an Exception, which a transfer would take for a bug of its own and retry."""


class Disk:
    """Stands between the code and its writes, to kill, to fill up, and to lose what was not flushed."""

    def __init__(self, luck, state_dir):
        self.kill_chance, self.full, self.dead = 0.0, False, False
        self._luck, self._queue = luck, state_dir / QUEUE_FILE
        self._flushed_queue = None
        self._unflushed = set()
        self._pockets, self._flushed_pockets = state_dir / "pockets", {}

    def patches(self):
        def around(target, name, wrapper):
            real = getattr(target, name)
            return patch.object(target, name, lambda *args, **keys: wrapper(real, *args, **keys))

        yield around(Database, "commit", self._commit)
        yield around(StateFolder, "create", self._create)
        yield around(StateFolder, "flush", self._flush)
        yield around(pockets.Pockets, "_overwrite", self._write)
        for name in ("unlink", "rename", "mkdir", "rmdir"):
            yield around(os, name, self._write)
        yield patch.object(os, "urandom", self._luck.randbytes)

    def lose_power(self):
        for path in self._unflushed:
            with suppress(FileNotFoundError):
                os.truncate(path, 0)
        self._unflushed.clear()
        for path in sorted(self._pockets.glob("*")):
            old, new = self._flushed_pockets.get(path, b""), path.read_bytes()
            torn = new[:512] + old[512:]
            self._flushed_pockets[path] = self._luck.choice([old, old, torn, new])
            path.write_bytes(self._flushed_pockets[path])
        if self._flushed_queue:
            with closing(sqlite3.connect(self._queue)) as on_disk:
                self._flushed_queue.backup(on_disk)

    def _moment(self):
        self.dead = self.dead or self._luck.random() < self.kill_chance
        if self.dead:
            raise Killed

    def _write(self, real, *args, **keys):
        self._moment()
        result = real(*args, **keys)
        self._moment()
        return result

    def _create(self, real, folder, name):
        path = folder.path / name
        if self.full and not path.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        descriptor = real(folder, name)
        if "spool" in path.parts:
            self._unflushed.add(path)
        return descriptor

    def _flush(self, real, folder, name="", how=os.fsync):
        self._moment()
        if how is os.fdatasync:
            self._flush_data(folder.path / name)
        elif how is os.fsync:
            self._unflushed.discard(folder.path / name)

    def _flush_data(self, path):
        if path.parent == self._pockets:
            self._flushed_pockets[path] = path.read_bytes()
        else:
            with closing(sqlite3.connect(self._queue)) as queue:
                self._flush_queue(queue)
        self._moment()

    def _flush_queue(self, connection):
        self._flushed_queue = self._flushed_queue or sqlite3.connect(":memory:")
        connection.backup(self._flushed_queue)

    def _commit(self, real, database):
        self._moment()
        if self.full:
            raise StoreUnwritable("database or disk is full")
        real(database)
        if database.path == self._queue and database.value("PRAGMA synchronous") == 2:
            self._flush_queue(database._connection)
        self._moment()


class Chaos(System):
    def __init__(self, folder, seed, pace_s):
        """`pace_s` is the mean time between two files, and the scale of everything else."""
        self.luck = luck = random.Random(seed)
        near_billing_day = MID_JUNE + 16 * DAY - luck.uniform(0, 20 * pace_s)
        super().__init__(
            folder, luck.choice([MID_JUNE, near_billing_day]), slot_s=luck.choice([2, 10, 30])
        )
        self.limit(
            budget_w=luck.choice([0.02, 0.1, 0.8]),
            burst_j=luck.choice([40, 200, 3600]),
            cap_bytes=luck.choice([300_000, 1_500_000, 1e9]),
            burst_bytes=luck.choice([math.inf, 250_000]),
        )
        self.pace_s = pace_s
        self.disk = Disk(luck, self.config.state_dir)
        self.stormy = True
        self.offered, self.acknowledged, self.wifi_only = {}, set(), set()
        self.network.before_reply = self._maybe_lose_reply
        self._held_since_s = math.inf
        self.sftp = MemoryServer(self._misbehaves)
        self._chances = {
            "fresh file on reopen": luck.choice([0, 1]),
            "short after move": luck.choice([0, 0.2]),
            "slow reply": 0.05,
            "lost reply": 0.01,
        }
        self._spells = set()  # the manners that last a while, on every destination
        self._ahead_bytes = self._ahead_as_of_s = 0.0
        self._plans_checked = 0

    @property
    def arrived(self):
        """Names and contents. An SFTP server may also be left with a stump that it made itself."""
        found = [(name, data) for (_, name), data in self.network.files.items()]
        for path, data in self.sftp.files.items():
            if name := re.search(r"/(file\d+)", path.decode()):
                stump = self.offered[name[1]][: len(self.offered[name[1]]) // 3]
                found += [(name[1], bytes(data))] * (data != stump)
        return sorted(found)

    def start(self, seed=0):
        super().start(seed)
        record = self.engine.recorder.slot_planned

        def record_and_check(plan):
            record(plan)
            self._check_the_log()

        self.engine.recorder.slot_planned = record_and_check
        return self

    def open_transport(self, destination, line, notes):
        if destination.protocol == "sftp":
            return MemorySftpTransport(destination, line, notes, self)
        return super().open_transport(destination, line, notes)

    def log_in(self):
        if self._misbehaves("lapsed credentials"):
            raise AccessRefused("the token has expired")

    def live(self, duration_s):
        with ExitStack() as stack:
            for patcher in self.disk.patches():
                stack.enter_context(patcher)
            for happening, paces in (
                (self._new_file, 1),
                (self._flap, 0.5),
                (self._fill_disk, 15),
                (self._jump_clock, 10),
                (self._suspend, 15),
                (self._change_battery, 10),
                (self._begin_spell, 12),
                (self._check_reasons, 1),
            ):
                self._repeat(happening, paces * self.pace_s)
            self.disk.kill_chance = self.luck.choice([0.002, 0.01, 0.03])
            self._run_until(duration_s)
            self._heal()
            self._run_until(duration_s + 4 * DAY, until_drained=True)
            self._reckon()
            self.halt()

    def _run_until(self, end_s, until_drained=False):
        self._end_s = end_s
        self.executor.at(end_s, lambda: self.engine and self._end_s == end_s and self.engine.stop())
        while self.clock.elapsed_s < end_s:
            try:
                self.start(self.luck.random())
                self.before_each_wait(self._stop_if_drained if until_drained else lambda: None)
                self.engine.run()
                if until_drained:
                    return
            except (Killed, StoreUnwritable):
                pass
            except OSError as error:  # a first start, on a disk with no room for the databases
                if self.engine or error.errno != errno.ENOSPC:
                    raise
            except Broken as broken:
                raise AssertionError(broken) from None
            self._die()

    def _die(self):
        self.halt()
        self.disk.dead = False
        if self.stormy and self.luck.random() < 0.4:
            self.disk.lose_power()
            self.clock.reboot(f"boot {self.clock.elapsed_s}", self.luck.uniform(0, self.pace_s))
            if self.luck.random() < 0.3:  # no battery-backed clock
                self.clock.set_calendar(0, synced=False)
        self._check_nothing_is_lost()
        with suppress(Killed):
            self.executor.wait(2)  # as systemd does
        self.disk.dead = False

    def _stop_if_drained(self):
        is_empty = self.engine.slot.decision.reason is Reason.EMPTY
        if is_empty and not self.engine.store.sources.any_unproven():
            self.engine.stop()

    def _repeat(self, happening, mean_s):
        def again():
            if self.stormy:
                self._repeat(happening, mean_s)
                happening()

        self.after(self.luck.expovariate(1 / mean_s), again)

    def _new_file(self):
        luck = self.luck
        name = f"file{len(self.offered)}"
        self.offered[name] = name.encode() + luck.randbytes(luck.choice([0, 300, 20_000, 150_000]))
        if wifi_only := luck.random() < 0.2:
            self.wifi_only.add(name)
        deadline_s = luck.choice([5, self.pace_s, 10 * self.pace_s, math.inf])
        try:
            self.add(
                name,
                self.offered[name],
                deadline_s,
                luck.choice(["tus", "webdav", "sftp"]),
                wifi_only=wifi_only,
                priority=luck.randrange(2),
            )
            self.acknowledged.add(name)
        except OpecdError:
            pass
        except Killed:
            if luck.random() < 0.5:  # only `add` died, and the daemon goes on
                self.disk.dead = False
                return
            raise

    def _flap(self):
        link = self.luck.choice(["wlan0", "wwan0"])
        up = self.luck.random() < (0.3 if link == "wlan0" else 0.8)
        self.set_rates(**{link: up * self.luck.choice([2000, 10_000, 300_000])})

    def _fill_disk(self):
        self.disk.full = True
        self.after(
            self.luck.uniform(0, min(self.pace_s, 600)), lambda: setattr(self.disk, "full", False)
        )

    def _jump_clock(self):
        wrong_s = self.luck.choice([None, None, 0, self.true_wall_s + 56 * 365 * DAY])
        self.clock.set_calendar(
            self.true_wall_s if wrong_s is None else wrong_s, synced=wrong_s is None
        )
        self.wake()

    def _suspend(self):
        self.clock.suspend(self.luck.uniform(0, 3 * self.pace_s))
        self.wake()

    def _change_battery(self):
        self.device.battery = Battery(self.luck.choice([3, 17, 60, 90]), False)
        self._held_since_s = self.clock.elapsed_s if self.device.battery.percent < 15 else math.inf
        self.wake()

    def _misbehaves(self, manner):
        if manner in self._chances:
            lasting = manner == "fresh file on reopen"
            return (self.stormy or lasting) and self.luck.random() < self._chances[manner]
        return self.stormy and manner in self._spells

    def _begin_spell(self):
        manner = self.luck.choice(["full account", "lapsed credentials"])
        self._spells.add(manner)
        self.after(self.luck.uniform(0, 6 * self.pace_s), lambda: self._spells.discard(manner))

    def _maybe_lose_reply(self, line, job):
        self.log_in()
        if self._misbehaves("full account"):
            raise AccountFull("the account is full")
        if self.stormy and self.luck.random() < 0.03:
            raise self.luck.choice([TemporaryFailure, Unreachable])("the reply was lost")

    def _heal(self):
        self.stormy = self.disk.full = False
        self.disk.kill_chance, self._held_since_s = 0.0, math.inf
        self.clock.set_calendar(self.true_wall_s, synced=True)
        self.device.battery = Battery(100, external_power=False)
        self.set_rates(wlan0=300_000, wwan0=300_000)

    def _witness(self, line, job, wire_bytes, time_s):
        super()._witness(line, job, wire_bytes, time_s)
        limits, plan = self.config.limits, self.config.plans["cellular"]
        if line.link.metered:
            paced_bytes = (self.clock.elapsed_s - self._ahead_as_of_s) * plan.cap_bytes / (30 * DAY)
            # Months are not all of 30 days, which only a life of a year meets.
            paced_bytes *= 1 if self.clock.elapsed_s < 10 * DAY else 30 / 28
            self._ahead_bytes = max(self._ahead_bytes + wire_bytes - paced_bytes, 0)
            self._ahead_as_of_s = self.clock.elapsed_s
        for broken, promise in (
            (self._ahead_bytes > plan.burst_bytes + 1, "the plan's burst was passed"),
            (
                line.link.metered and job and job.name in self.wifi_only,
                "a WiFi-only file used cellular",
            ),
            (max(self.metered_bytes.values(), default=0) > plan.cap_bytes, "the cap was passed"),
            (self.debt_j > limits.burst_j, "the energy bound was passed"),
            (self.clock.elapsed_s > self._held_since_s + 2, "the battery floor was ignored"),
        ):
            if broken:
                raise Broken(f"{promise} at {self.clock.elapsed_s:.0f} s")

    def _check_reasons(self):
        plan = self.engine and self.engine.slot
        if (
            plan
            and not self.engine.store_trouble
            and plan.snapshot.observation == self.device.observe()
        ):
            for upload in self.engine.store.queue.each(State.QUEUED):
                reason = self.why_waiting(upload.id)
                usable = any(link.held is None for link in plan.snapshot.observation.links)
                assert not (usable and reason == Reason.NO_LINK.value), (
                    "a wait was given a false reason"
                )
                assert reason != Reason.EMPTY.value

    def _check_the_log(self):
        """After every plan, for each of the first queued uploads in turn."""
        self._plans_checked += 1
        store = self.engine.store
        if not self.engine.store_trouble and (queued := store.queue.first(State.QUEUED, 5)):
            upload = queued[self._plans_checked % len(queued)]
            if self.engine.state().is_stale and upload.lane not in self.engine.slot.waits:
                return  # the watcher has just made this lane, and the next plan will have it
            logged, given = logged_reason(store, upload.id), self.engine.explain(upload)[0]
            assert logged, f"the log gives no reason for {upload.name}"
            assert logged[0] == given, f"the log says {logged[0]}, and queue {given}"

    def _check_nothing_is_lost(self):
        held = {data for _, data in self.arrived}
        if missing := {name for name in self.acknowledged if self.offered[name] not in held}:
            held = {path.read_bytes() for path in (self.config.state_dir / "spool").glob("*/*")}
            held |= {small.content for small in pocketed(self.config.state_dir)}
            assert not [name for name in missing if self.offered[name] not in held], (
                "a file was lost"
            )

    def _reckon(self):
        store = self.engine.store
        left = [(u.name, u.state, u.note) for u in store.queue.each() if u.state is not State.DONE]
        assert not left, f"the queue did not drain: {left}"
        arrived = self.arrived
        assert len(dict(arrived)) == len(arrived), "a file is doubled"
        assert all(self.offered.get(name) == data for name, data in arrived), (
            "a file is doubled or altered"
        )
        assert self.acknowledged <= {name for name, _ in arrived}, "a file was lost"
        abandoned = [p for p in self.network.partials.values() if p.size_bytes and not p.stored_as]
        assert not abandoned, "progress was thrown away"
        LocalFiles(store).sweep()
        assert not list(store.spool.root.path.iterdir()), "the spool is not empty"
        assert not pocketed(store.folder), "a pocket is not empty"


def live_one_life(seed, duration_s=3 * HOUR, pace_s=300.0):
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        chaos = Chaos(Path(folder), seed, pace_s)
        try:
            chaos.live(duration_s)
        except Exception as error:
            error.add_note(f"replay with: make soak ARGS='--seed {seed}'")
            raise
        return chaos
