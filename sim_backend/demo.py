"""Half a minute in a dashcam's life: the real daemon and real files, over simulated links."""

import hashlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

from opecd.client.status import read_status
from opecd.config.model import Config, Destination
from opecd.device.clock import SystemClock
from opecd.engine.executor import ThreadExecutor
from opecd.engine.interface import EngineControl
from opecd.engine.world import World
from opecd.errors import OpecdError
from opecd.model.device import NoRadios, Observation
from opecd.model.energy import Battery
from opecd.model.jobs import Notes
from opecd.model.links import Link
from opecd.model.plans import DEFAULT_PLAN, DataPlan
from opecd.model.reasons import Reason
from opecd.model.status import Status
from opecd.net.line import Line
from opecd.net.meter import Meter
from opecd.service import control
from opecd.service.requests import answer
from opecd.service.service import open_service
from opecd.store.events import Event
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import Terms
from opecd.transports.catalogue import open_transport
from opecd.uploads.intake import Intake, find_items
from opecd.uploads.local_files import LocalFiles
from sim_backend.world.device import CELLULAR, WIFI, SimulatedDevice
from sim_backend.world.receiver import Receiver

WIFI_RATE, CELLULAR_RATE = 10e6 / 8, 3e6 / 8
MODEM = replace(CELLULAR, switch="modem", idle_power_w=0.1)
CONNECT_S = 2.0
# Room for the clip of the bump or for its photo, and not for both.
CAP_BYTES, CLIP_BYTES, PHOTO_BYTES = 8_000_000, 6_900_000, 400_000
BURST_BYTES = 64_000
TIMEOUT_S = 60.0
POLL_S = 0.05


class Audience(Protocol):
    def narrate(self, text: str) -> None: ...
    def event(self, event: Event) -> None: ...
    def status(self, status: Status) -> None: ...
    def waiting(self, name: str, reason: str) -> None: ...


class CheckedFile(NamedTuple):
    name: str
    size_bytes: int
    sha256: str
    intact: bool


class ShapedLine(Line):
    """A simulated link: loopback underneath, held to the link's rate."""

    def __init__(self, link: Link, meter: Meter, notes: Notes, device: SimulatedDevice) -> None:
        super().__init__(replace(link, max_rate=device.rate(link) or link.max_rate), meter, notes)

    @property
    def interface(self) -> str:
        return "lo"

    def allow(self, holder: object, least_bytes: float, wanted_bytes: float) -> float | None:
        return super().allow(holder, least_bytes, min(wanted_bytes, least_bytes + BURST_BYTES))


class Dashcam(SimulatedDevice, NoRadios):
    """A device whose modem is off until the daemon switches it on, and takes a moment to connect."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        super().__init__((WIFI, MODEM))
        self.rates[MODEM.name] = CELLULAR_RATE
        self.battery = Battery(82, external_power=False)
        self.modem_held: Reason | None = Reason.STANDBY
        self._on_change = on_change

    def observe(self) -> Observation:
        seen = super().observe()
        wifi, modem = seen.links
        return seen._replace(links=(wifi, replace(modem, held=self.modem_held)))

    def switch_on(self, link: Link) -> None:
        self._set_modem(Reason.CONNECTING)

    def finish_connecting(self) -> None:
        time.sleep(CONNECT_S)
        self._set_modem(None)

    def switch_off(self, link: Link) -> None:
        self._set_modem(Reason.STANDBY)

    def _set_modem(self, held: Reason | None) -> None:
        self.modem_held = held
        self._on_change()


class Demo:
    def __init__(self, folder: Path, audience: Audience) -> None:
        self._folder = folder
        self._audience = audience
        self._device = Dashcam(lambda: self._engine.wake())
        self._digests: dict[str, str] = {}
        for name in ("camera", "server"):
            (folder / name).mkdir()
        self._receiver = Receiver(folder / "server")
        destination = Destination("archive", "tus", self._receiver.url)
        self._config = Config(
            folder / "state",
            slot_s=1.0,
            plans={DEFAULT_PLAN: DataPlan(cap_bytes=CAP_BYTES)},
            destinations={"archive": destination},
        )

    def play(self) -> list[CheckedFile]:
        say = self._audience.narrate
        say(
            "On the road: no WiFi, and the modem is off to save power. The camera records two clips."
        )
        with self._running(), Store.open(self._config.state_dir, SystemClock()) as self._store:
            first = self._record("morning.mp4", 7_000_000, deadline_s=6 * 3600)
            second = self._record("noon.mp4", 3_000_000, deadline_s=6 * 3600)
            time.sleep(3)

            say("Passing a known WiFi network.")
            self._set_wifi(WIFI_RATE)
            self._until(lambda: any(u.offset >= 3_500_000 for u in self._receiver.uploads))
            self._show_status()
            say("Out of range again, half-way through the first clip.")
            self._set_wifi(0)
            time.sleep(2)

            say(
                "A bump: a clip is due in a minute, and an alert's photo, of high priority, in 15 s.\n"
                "The modem is switched on for them, but the data plan has room for only one."
            )
            clip = self._record("incident.mp4", CLIP_BYTES, deadline_s=60)
            photo = self._record("incident.jpg", PHOTO_BYTES, deadline_s=15, priority=9)
            self._until(lambda: self._device.modem_held is Reason.CONNECTING)
            self._device.finish_connecting()
            self._until(lambda: "data cap" in self._reason(clip))
            self._audience.waiting("incident.mp4", self._reason(clip))
            self._until(lambda: self._is_done(photo))
            say("The alert has passed the clip. With nothing more to carry, the modem goes off.")
            self._until(lambda: self._device.modem_held is Reason.STANDBY)
            self._show_status()

            say(
                "Home, on WiFi. The held clip leaves, and the morning's goes on from where it stopped."
            )
            self._set_wifi(WIFI_RATE)
            self._until(lambda: all(map(self._is_done, (clip, first, second))))
            self._show_status()
        return [self._check(name, digest) for name, digest in self._digests.items()]

    @contextmanager
    def _running(self) -> Iterator[None]:
        started: Future[EngineControl] = Future()

        def world(store: Store) -> World:
            return World(
                self._device,
                ThreadExecutor(),
                LocalFiles(store),
                open_transport,
                partial(ShapedLine, device=self._device),
                radios=self._device,
            )

        def run_daemon() -> None:
            with (
                open_service(self._config, SystemClock(), world, [self._audience.event]) as service,
                control.serving(self._config.state_dir, partial(answer, service)),
            ):
                started.set_result(service.engine)
                service.run()

        threading.Thread(target=self._receiver.serve_forever, daemon=True).start()
        daemon = threading.Thread(target=run_daemon, daemon=True)
        daemon.start()
        self._engine = started.result(TIMEOUT_S)
        try:
            yield
        finally:
            self._engine.stop()
            daemon.join(TIMEOUT_S)
            self._receiver.shutdown()
            self._receiver.server_close()

    def _record(self, name: str, size_bytes: int, deadline_s: float, priority: int = 0) -> int:
        path = self._folder / "camera" / name
        path.write_bytes(os.urandom(size_bytes))
        self._digests[name] = _sha256(path)
        intake = Intake(self._store, self._config, [Terms("archive", deadline_s, priority)])
        ((upload_id,),) = intake.add(find_items([path], None))
        for entry in self._store.log.entries(upload_id=upload_id):
            self._audience.event(entry.event)
            break
        self._engine.wake()
        return upload_id

    def _set_wifi(self, rate: float) -> None:
        self._device.rates["wlan0"] = rate
        self._engine.wake()

    def _show_status(self) -> None:
        self._audience.status(read_status(self._config))

    def _reason(self, upload_id: int) -> str:
        answer = control.call(self._config.state_dir, "explain", ids=[upload_id]) or {}
        return str(answer.get(str(upload_id), {}).get("reason", ""))

    def _is_done(self, upload_id: int) -> bool:
        upload = self._store.queue.get(upload_id)
        return upload is not None and upload.state is State.DONE

    def _until(self, happened: Callable[[], bool]) -> None:
        give_up_s = time.monotonic() + TIMEOUT_S
        while not happened():
            if time.monotonic() > give_up_s:
                raise OpecdError("the demo is stuck; the lines above say what it is waiting for")
            time.sleep(POLL_S)

    def _check(self, name: str, digest: str) -> CheckedFile:
        copies = [upload for upload in self._receiver.uploads if upload.name == name]
        intact = [_sha256(copy.path) for copy in copies] == [digest]
        return CheckedFile(name, sum(copy.offset for copy in copies), digest, intact)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
