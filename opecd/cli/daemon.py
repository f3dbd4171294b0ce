"""Builds and runs the real daemon, with this device's links, files and threads."""

import gc
from contextlib import closing
from functools import partial

from opecd.config.model import Config
from opecd.device.clock import SystemClock
from opecd.device.linux import LinuxDevice
from opecd.engine.executor import ThreadExecutor
from opecd.engine.world import World
from opecd.net.line import Line
from opecd.service import control, requests
from opecd.service.announce import start_logging
from opecd.service.capabilities import keep_lease_to_ourselves
from opecd.service.once import Once
from opecd.service.service import Service, open_service
from opecd.store.store import Store
from opecd.transports.catalogue import open_transport
from opecd.uploads.local_files import LocalFiles


def run_daemon(config: Config, verbose: bool, once: Once | None) -> None:
    keep_lease_to_ourselves()
    start_logging(verbose)
    device = LinuxDevice(config)

    def world(store: Store) -> World:
        return World(
            device,
            ThreadExecutor(),
            LocalFiles(store),
            open_transport,
            partial(Line, placed=device.placed),
            radios=device,
            reconfigure=device.reconfigure,
        )

    with (
        closing(device),  # closing waits until a modem has finished switching off
        open_service(config, SystemClock(), world, once=once) as service,
        control.serving(config.state_dir, partial(_answer, service, device)),
    ):
        gc.freeze()  # `run` paused garbage collection for the start-up
        gc.enable()
        service.obey_signals()
        service.stop_with_any_thread()
        device.follow(service.engine.wake)
        service.run()


def _answer(service: Service, device: LinuxDevice, request: control.Message) -> control.Message:
    if request.get("command") != "check":
        return requests.answer(service, request)
    from opecd.setup.in_daemon import answer_check  # most daemons are never asked

    return answer_check(service, request, device.placed)
