"""The real watcher, on real files and inotify, joined to the engine on virtual time."""

import gzip
import io
import os
import sqlite3
import tarfile
import time
from contextlib import closing
from dataclasses import replace
from functools import cached_property

from opecd.config.load import load_config
from opecd.config.model import Watch
from opecd.store.states import State
from opecd.watch.problems import file_problems
from opecd.watch.watcher import Watcher
from tests.support.system import HOUR, System


class Watching:
    """Goes before a System among a class's bases."""

    watcher = None
    _next_look_s = None

    @cached_property
    def _first_wall_s(self):
        """Files must look fresh to the real clock, however long the suite has been running."""
        return time.time()

    def watch(self, name, /, deadline_s=HOUR, destination="tus", **keys):
        folder = self.config.state_dir.parent / name
        folder.mkdir(exist_ok=True)
        others = (watch for watch in self.config.watches if watch.path != folder)
        watches = (
            *others,
            Watch(folder, (destination, *keys.pop("also_to", ())), deadline_s, **keys),
        )
        self.config = replace(self.config, watches=watches)
        return folder

    def configure(self, *watches):
        """Read these sections as the daemon would, with each path in the test's own folder."""
        root = self.config.state_dir.parent
        for keys in watches:
            (root / keys["path"]).mkdir(parents=True, exist_ok=True)
        values = {
            "state_dir": "state",
            "default_destination": "webdav",
            "destination": {
                name: {"url": "http://127.0.0.1/"} for name in self.config.destinations
            },
            "watch": list(watches),
        }
        self.config = replace(self.config, watches=load_config(root / "c.toml", values).watches)
        return root / watches[0]["path"]

    def start(self, seed=0):
        super().start(seed)
        self.watcher = Watcher(self.config, self.engine.store, self.wake, self.engine.has_free_link)
        self.look()
        return self

    def hear_of_files(self, sources):
        if self.watcher:
            self.watcher.hear_of(sources)
            self.after(0, self.look)

    def unsettled_before(self, marker):
        return self.watcher and self.watcher.unsettled_before(marker)

    def reload(self):
        """As the service does it."""
        self.watcher.reconfigure(self.config)
        self.engine.reconfigure(self.config)
        self.after(0, self.look)

    def stop(self):
        """With a goodbye."""
        self.engine.stop()
        self.engine.run()
        for worker in self.watcher.workers.values():
            worker.finish()
        self.halt()

    def halt(self):
        if self.watcher:
            self.watcher.close()
        self.watcher = self._next_look_s = None
        super().halt()

    def restart(self):
        self.halt()
        return self.start()

    def look(self):
        if self.watcher:
            rounds = [worker.work() for worker in self.watcher.workers.values()]
            self._next_look_s = next_s = min(rounds, default=self.clock.uptime_s() + HOUR)
            wait_s = max(next_s - self.clock.uptime_s(), 0) + 1e-3
            self.after(wait_s, lambda: self._next_look_s == next_s and self.look())

    def write(self, path, data, mode="wb"):
        """With the time that it would have had, if time were real."""
        with path.open(mode) as file:
            file.write(data)
        os.utime(path, (0, self._first_wall_s + self.clock.elapsed_s))

    def every(self, seconds, times, action):
        """Call it with 0 now, then with 1 and so on, and let the watcher see each result."""
        for number in range(times):
            self.after(number * seconds, lambda number=number: (action(number), self.look()))

    def rotate(self, log, by, compress=False):
        """As logrotate does it."""
        older = sorted(log.parent.glob(f"{log.name}.*"), key=_generation, reverse=True)
        for path in older:
            ending = ".gz" * (path.suffix == ".gz")
            path.rename(f"{log}.{_generation(path) + 1}{ending}")
        first = log.with_name(f"{log.name}.1")
        if by == "rename":
            log.rename(first)
        else:
            self.write(first, log.read_bytes())
        self.write(log, b"")
        if compress:
            packed = first.with_name(f"{first.name}.gz")
            packed.write_bytes(gzip.compress(first.read_bytes(), mtime=0))
            os.utime(packed, ns=(0, first.stat().st_mtime_ns))
            first.unlink()

    def arrived(self, prefix=""):
        stored = sorted((name, data) for (_, name), data in self.network.files.items())
        return {name: data for name, data in stored if name.startswith(prefix)}

    def uploads(self, state=State.DONE):
        return list(self.engine.store.queue.each(state))

    def problems(self):
        standing = file_problems(self.config, self.engine.store)
        return {problem.code: problem.text for problem in (*standing, *self.watcher.problems())}


class WatchedSystem(Watching, System):
    pass


def at(system, destination):
    return {name: data for (to, name), data in system.network.files.items() if to == destination}


def carried(system):
    """A list whose sum is the bytes that have crossed any link."""
    sizes, carry = [], system.network.on_carry
    system.network.on_carry = lambda line, job, size, s: (
        sizes.append(size),
        carry(line, job, size, s),
    )
    return sizes


def act(system, for_s=60):
    system.look()
    system.run_for(for_s)


def zero_a_page(system, names, which):
    """Damage each of these tables or indexes of the queue."""
    path = system.config.state_dir / "queue.db"
    with closing(sqlite3.connect(path)) as queue:
        sql = "SELECT pageno, pgsize FROM dbstat WHERE name = ? AND pagetype != 'overflow' ORDER BY path"
        trees = [queue.execute(sql, (name,)).fetchall() for name in names]
    with path.open("r+b") as file:
        for pages in trees:
            page, page_bytes = pages[{"root": 0, "middle": len(pages) // 2, "last": -1}[which]]
            file.seek((page - 1) * page_bytes)
            file.write(bytes(page_bytes))


def unpacked(archive):
    with tarfile.open(fileobj=io.BytesIO(archive), mode="r:gz") as tar:
        return [(member.name, tar.extractfile(member).read()) for member in tar]


def _generation(path):
    return int(path.name.removesuffix(".gz").rpartition(".")[2])
