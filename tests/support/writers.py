"""One seeded life among writers that append, rotate, replace and erase, under every fault."""

import tempfile
from pathlib import Path

from opecd.model.reasons import Reason
from opecd.policy.rates import MEAN_FADE_S
from opecd.store.states import UNFINISHED
from tests.support.chaos import IN_MEMORY, Chaos
from tests.support.system import HOUR
from tests.support.watching import Watching, unpacked

CLIPS_KEPT = 3
# After the healing: long enough for the longest wait between tries.
SETTLED_S = 1.5 * HOUR


class Writers(Watching, Chaos):
    def __init__(self, folder, seed, pace_s):
        super().__init__(folder, seed, pace_s)
        luck = self.luck

        def watch(name, **keys):
            deadline_s = luck.choice([pace_s, 10 * pace_s])
            return self.watch(name, deadline_s, luck.choice(["tus", "webdav"]), prefix=name, **keys)

        self.logs = watch("logs", in_parts=True)
        self.tables = watch("tables")
        self.clips = watch("clips", delete_after=True, keep_for_s=luck.choice([0, pace_s]))
        self.readings = watch("readings", delete_after=True, bundle_s=3 * pace_s)
        self.logged, self.table = b"", b""
        self.versions = {"tables/data": {b""}, "tables/state": set()}
        self.recorded, self.measured, self.erased = {}, {}, set()
        self._healed_s, self._settled_s = None, SETTLED_S

    def _new_file(self):
        for _ in range(3):
            writer = self.luck.choice(
                [
                    self._log,
                    self._log,
                    self._rotate,
                    self._append,
                    self._replace,
                    self._record,
                    self._measure,
                ]
            )
            self.after(self.luck.uniform(0, self.pace_s), lambda writer=writer: self._act(writer))

    def _act(self, writer):
        """A writer is another process, which the daemon's death does not interrupt."""
        if self.stormy:
            disk = self.disk
            faults, disk.kill_chance, disk.dead = (disk.kill_chance, disk.dead), 0, False
            writer()
            disk.kill_chance, disk.dead = faults
            self.after(self.luck.choice([0.2, 0.2, self.pace_s]), self.look)

    def _bytes(self):
        return self.luck.randbytes(self.luck.choice([30, 3000, 140_000]))

    def _log(self):
        self.logged += (lines := self._bytes())
        self.write(self.logs / "app.log", lines, "ab")

    def _rotate(self):
        if self.logged:
            by = self.luck.choice(["rename", "truncation"])
            self.rotate(self.logs / "app.log", by, compress=self.luck.random() < 0.3)

    def _append(self):
        self.table += (rows := self._bytes())
        self.versions["tables/data"].add(self.table)
        self.write(self.tables / "data.csv", rows, "ab")

    def _replace(self):
        self.versions["tables/state"].add(state := self._bytes())
        in_place = self.luck.random() < 0.5
        self.write(self.tables / ("state.json" if in_place else ".new"), state)
        if not in_place:
            (self.tables / ".new").rename(self.tables / "state.json")

    def _record(self):
        name = f"clip{len(self.recorded)}"
        self.recorded[name] = self.luck.randbytes(self.luck.choice([3000, 300_000]))
        self.write(self.clips / name, self.recorded[name])
        for old in list(self.recorded)[:-CLIPS_KEPT]:
            if (self.clips / old).exists():
                self.erased.add(old)
                (self.clips / old).unlink()

    def _measure(self):
        for _ in range(self.luck.randrange(1, 6)):
            name = f"reading{len(self.measured)}"
            self.measured[name] = self.luck.randbytes(200)
            self.write(self.readings / name, self.measured[name])

    def _heal(self):
        super()._heal()
        self._healed_s = self.clock.elapsed_s

    def _stop_if_drained(self):
        # After a slow spell, large files that cannot resume wait up to a day for another try.
        if self.engine.slot.decision.reason is Reason.BURST_TOO_SMALL:
            self._settled_s = SETTLED_S + MEAN_FADE_S
        if self.clock.elapsed_s > self._healed_s + self._settled_s:
            self.engine.stop()

    def _members(self):
        return [member for data in self.arrived("readings/").values() for member in unpacked(data)]

    def _check_nothing_is_lost(self):
        held = {*self.network.files.values(), *(data for _, data in self._members())}
        held |= {
            path.read_bytes() for folder in (self.clips, self.readings) for path in folder.iterdir()
        }
        for name, data in (self.recorded | self.measured).items():
            assert data in held or name in self.erased, f"{name} was deleted before it had arrived"

    def _reckon(self):
        store = self.engine.store
        assert b"".join(self.arrived("logs/").values()) == self.logged, (
            "a log lost or doubled bytes"
        )
        left = [(u.name, u.state, u.note) for u in store.queue.each(*UNFINISHED)]
        # A clip that was erased while the daemon was down may be on a card that is out.
        assert all(name.removeprefix("clips/") in self.erased for name, *_ in left), left
        for prefix, versions in self.versions.items():
            assert set(self.arrived(prefix).values()) <= versions, "a version never existed"
        for path in self.tables.iterdir():
            assert path.read_bytes() in self.network.files.values(), "the last version is not there"
        for name, data in self.arrived("clips/").items():
            assert self.recorded.get(name.removeprefix("clips/")) == data, (
                "a clip is doubled or altered"
            )
        assert sorted(self._members()) == sorted(self.measured.items()), (
            "a reading is lost or doubled"
        )
        self._check_nothing_is_lost()
        assert not [*self.clips.iterdir(), *self.readings.iterdir()], "a sent file was not deleted"
        assert not store.copies.size_bytes(), "a snapshot was left behind"


def live_among_writers(seed, duration_s=HOUR, pace_s=120.0):
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        life = Writers(Path(folder), seed, pace_s)
        try:
            life.live(duration_s)
        except Exception as error:
            error.add_note(f"replay with: make soak ARGS='--among writers --seed {seed}'")
            raise
        finally:
            life.halt()
        return life
