"""One seeded life among programs that hold files open, and an owner who meddles, under every fault.

After every step, each byte that a program has left must be on the device, on every destination,
or reported as lost.
"""

import errno
import mmap
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from opecd import files
from opecd.store.states import UNFINISHED
from opecd.watch import emptied, rounds, scanner
from tests.support.chaos import IN_MEMORY, Broken, Chaos
from tests.support.system import DAY, HOUR
from tests.support.watching import Watching

DESTINATIONS = ("tus", "webdav")
# After the healing: long enough for the longest wait between tries.
SETTLED_S = 1.5 * HOUR
STOPPED_CLOCK = SimpleNamespace(time=lambda: 0.0, monotonic=lambda: 0.0)


class Owners(Watching, Chaos):
    def __init__(self, folder, seed, pace_s):
        super().__init__(folder, seed, pace_s)
        self.is_owner = seed % 2 == 0
        self.work = self._configure_work()
        self.cards = [folder / "card A", folder / "card B"]
        for card in self.cards:
            card.mkdir()
        (folder / "slot").symlink_to(self.cards[0])
        self.slot = self._watch_both("slot", keep_for_s=self.luck.choice([0, 5 * pace_s]))
        self.left = {}  # what each file's writer last saw in it
        self.erased = []  # the contents of queued files that their writer took away
        self._logger = self._mapped = None
        self._unreadable = set()
        self.ever_erased = set()

    def live(self, duration_s):
        pread = os.pread

        def failing(descriptor, length, offset):
            if self._unreadable and os.fstat(descriptor).st_ino in self._unreadable:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return pread(descriptor, length, offset)

        with ExitStack() as stack:
            stack.enter_context(patch.object(os, "pread", failing))
            # The real clock would time their rounds and age their files, and no seed would replay.
            for module in (rounds, scanner, emptied):
                stack.enter_context(patch.object(module, "time", STOPPED_CLOCK))
            if not self.is_owner:
                stack.enter_context(patch.object(files, "open_for_writing", lambda _: None))
            stack.callback(self._close_all)
            super().live(duration_s)

    def look(self):
        super().look()
        self._check_nothing_is_lost()

    def _watch_both(self, name, **keys):
        first, second = self.luck.sample(DESTINATIONS, 2)
        deadline_s = self.luck.choice([self.pace_s, 10 * self.pace_s])
        keys |= {"prefix": name, "delete_after": True, "also_to": (second,)}
        return self.watch(name, deadline_s, first, **keys)

    def _configure_work(self):
        luck = self.luck
        return self._watch_both("work", wifi_only=luck.random() < 0.3, priority=luck.randrange(3))

    def _new_file(self):
        steps = [self._log, self._log, self._close_log, self._map, self._unmap, self._record]
        steps += [self._record, self._chmod, self._link, self._rename, self._erase]
        steps += [self._film, self._swap_cards, self._spoil, self._reload]
        for step in self.luck.choices(steps, k=3):
            self.after(self.luck.uniform(0, self.pace_s), lambda step=step: self._act(step))

    def _act(self, step):
        """Another process does it, which the daemon's death does not interrupt."""
        if self.stormy:
            disk = self.disk
            faults, disk.kill_chance, disk.dead = (disk.kill_chance, disk.dead), 0, False
            step()
            disk.kill_chance, disk.dead = faults
            self._check_nothing_is_lost()
            self.after(self.luck.choice([0.2, 0.2, self.pace_s]), self.look)

    def _bytes(self):
        return self.luck.randbytes(self.luck.choice([30, 3000, 140_000]))

    def _log(self):
        """It opens the log at one step, and writes only at a later one."""
        if self._logger is None:
            self._logger = (self.work / "data.csv").open("a+b", buffering=0)
            self._log_key = ("log", len(self.left))
        else:
            self._logger.write(self._bytes())
            self._logger.seek(0)
            self.left[self._log_key] = self._logger.read()

    def _close_log(self):
        if self._logger:
            self._logger = self._logger.close()

    def _map(self):
        if self._mapped is None:
            self._map_key = ("table", len(self.left))
            self.write(path := self.work / f"table{len(self.left)}", self.luck.randbytes(140_000))
            with path.open("r+b") as file:
                self._mapped = mmap.mmap(file.fileno(), 0)
        self._mapped[16_500:16_510] = self.luck.randbytes(10)  # where no sample is taken
        self.left[self._map_key] = self._mapped[:]

    def _unmap(self):
        if self._mapped:
            self._mapped = self._mapped.close()

    def _close_all(self):
        self._close_log()
        self._unmap()

    def _record(self):
        self.left["clip", len(self.left)] = data = self._bytes()
        self.write(self.work / f"clip{len(self.left)}", data)

    def _film(self):
        """Both cards number their files from the start."""
        if not (path := self.slot / f"FILE{self.luck.randrange(3)}.MP4").exists():
            self.left["film", len(self.left)] = data = self._bytes()
            self.write(path, data)

    def _some(self, pattern):
        paths = sorted(self.work.glob(pattern))
        return self.luck.sample(paths, min(len(paths), 1))

    def _chmod(self):
        for path in self._some("[!.]*"):
            path.chmod(self.luck.choice([0o600, 0o644]))

    def _link(self):
        for path in self._some("clip*"):
            os.link(path, outside := self.work.parent / "link")
            outside.unlink()

    def _rename(self):
        for path in self._some("clip*"):
            path.rename(f"{path}r")

    def _erase(self):
        for path in self._some("clip*"):
            data = path.read_bytes()
            self.left = {key: None if left == data else left for key, left in self.left.items()}
            if self.engine and self.engine.store.sources.at(str(self.work), path.name):
                self.erased.append((path.name, data))
            self.ever_erased.add(path.name)
            path.unlink()

    def _swap_cards(self):
        self.look_quietly()
        self.cards.reverse()
        self.slot.unlink()
        self.slot.symlink_to(self.cards[0])
        if self.watcher:
            self.watcher.mounts_changed([self.slot])

    def look_quietly(self):
        """An unmount ends a card's events, which a symlink cannot do. So they are read first."""
        if self.watcher and not self.disk.full:
            for worker in self.watcher.workers.values():
                worker.take_in_news()

    def _spoil(self):
        for path in self._some("clip*"):
            self._unreadable.add(inode := path.stat().st_ino)
            self.after(
                self.luck.uniform(0, 5 * self.pace_s), lambda: self._unreadable.discard(inode)
            )

    def _reload(self):
        def reload():
            self._configure_work()
            self.reload()

        if self.engine:
            self.engine.wake(reload)

    def _witness(self, line, job, wire_bytes, time_s):
        super()._witness(line, job, wire_bytes, time_s)
        wifi_only = self.config.trees[str(self.work)].watches[0].wifi_only
        if (
            line.link.metered
            and wifi_only
            and job
            and job.size_bytes
            and job.name.startswith("work/")
        ):
            upload = next(u for u in self.engine.store.queue.each() if u.token == job.token)
            if not upload.state.finished:  # tidying up after a cancel sends none of the file
                raise Broken("a WiFi-only watch used cellular")

    def _heal(self):
        super()._heal()
        self._close_all()
        self._unreadable.clear()
        self._turns = 0
        self.after(SETTLED_S, self._next_turn)

    def _next_turn(self):
        """Each card gets turns, with the day between them that a file of another user's stays."""
        self._turns += 1
        if self._turns % 2 == 0:
            self.clock.suspend(DAY)
        self._swap_cards()
        self.look()
        self.after(HOUR / 4, self._next_turn)

    def _stop_if_drained(self):
        if self._turns > 6:
            self.engine.stop()

    def _on_the_device(self):
        return [
            path.read_bytes() for folder in (self.work, *self.cards) for path in folder.iterdir()
        ]

    def _is_everywhere(self, data):
        stored = self.network.files.items()
        return all(
            any(to == destination and copy.startswith(data) for (to, _), copy in stored)
            for destination in DESTINATIONS
        )

    def _check_nothing_is_lost(self):
        starts = {(to, copy[:30], len(copy)): copy for (to, _), copy in self.network.files.items()}

        def is_sent(data):
            """Looking for an exact copy first is much faster."""
            exact = all(starts.get((to, data[:30], len(data))) == data for to in DESTINATIONS)
            return exact or self._is_everywhere(data)

        if unsent := [key for key, data in self.left.items() if data and not is_sent(data)]:
            local = self._on_the_device()
            for key in unsent:
                if not any(copy.startswith(self.left[key]) for copy in local):
                    raise Broken(f"the bytes of a {key[0]} were deleted before they had arrived")

    def _reckon(self):
        store = self.engine.store
        assert not [(u.name, u.state, u.note) for u in store.queue.each(*UNFINISHED)]
        assert not [
            key for key, data in self.left.items() if data and not self._is_everywhere(data)
        ]
        assert not self._on_the_device(), "a sent file was not deleted"
        assert not store.copies.size_bytes(), "a snapshot was left behind"
        assert set(self.problems()) <= {"files-lost"}, self.problems()
        logged = (entry.event for entry in store.log.entries())
        lost = {event.details["name"].rstrip("r") for event in logged if event.details.get("lost")}
        for name, data in self.erased:
            reported = f"work/{name.rstrip('r')}" in lost
            assert reported or self._is_everywhere(data), "a loss was not reported"
        assert lost <= {f"work/{name.rstrip('r')}" for name in self.ever_erased}, (
            "a loss was made up"
        )
        films = [(to, data) for (to, name), data in self.network.files.items() if "FILE" in name]
        assert len(set(films)) == len(films), "a film was sent twice"


def live_among_owners(seed, duration_s=HOUR, pace_s=120.0):
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        life = Owners(Path(folder), seed, pace_s)
        try:
            life.live(duration_s)
        except (Exception, Broken) as error:
            error.add_note(f"replay with: make soak ARGS='--among owners --seed {seed}'")
            raise
        finally:
            life.halt()
        return life
