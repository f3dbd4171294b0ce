"""Switches on-demand links on and off, each on its own thread. The engine decides when."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from opecd.device.radios.switches import NothingInRange, Switch
from opecd.errors import OpecdError, describe
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.reasons import Reason

log = logging.getLogger(__name__)

# A modem's first search for a network can take two minutes.
CONNECT_WAIT_S = 180.0
# `poff` returns before its interface has gone.
DISCONNECT_WAIT_S = 10.0
POLL_S = 0.25
_NOT_YET = (Reason.STANDBY, Reason.CONNECTING, Reason.NO_ROUTE)


@dataclass(slots=True)
class _Radio:
    switch: Switch
    name: str
    wanted_on: bool
    is_on: bool | None = None  # as we last switched it; None if we never did, or it failed
    pending: bool = False  # the worker has not yet acted on `wanted_on`
    worker: threading.Thread | None = None
    coming_up: Reason = Reason.CONNECTING
    failures: dict[str, str] = field(default_factory=dict)  # by direction, until that one succeeds


class SwitchRunner:
    def __init__(
        self, link_of: Callable[[str], Link | None], on_change: Callable[[], None]
    ) -> None:
        """`link_of` returns a switch's link, as the kernel and the managers report it."""
        self._link_of, self._on_change = link_of, on_change
        self._radios: dict[str, _Radio] = {}
        self._requests = threading.Condition()
        self._closing = False

    def turn(self, link: Link, switch: Switch, on: bool) -> None:
        assert link.switch is not None
        with self._requests:
            radio = self._radios.setdefault(link.switch, _Radio(switch, link.name, on))
            under_way = radio.worker is not None and radio.wanted_on == on
            settled = radio.worker is None and self._is_settled(link.switch, radio, on)
            if under_way or settled:
                return
            if on or radio.is_on is False:  # otherwise use the method that switched it on
                radio.switch = switch
            radio.wanted_on, radio.pending, radio.coming_up = on, True, Reason.CONNECTING
            if radio.worker is None:
                radio.worker = threading.Thread(
                    target=self._work, args=(link.switch, radio), name="switch", daemon=True
                )
                radio.worker.start()
            self._requests.notify_all()

    def show(self, link: Link) -> Link:
        """Return the link with its state adjusted for any switching that is under way."""
        radio = self._radios.get(link.switch or "")
        if radio is None or radio.worker is None:
            return link
        if not radio.wanted_on:
            return replace(link, held=Reason.STANDBY)
        return (
            replace(link, held=radio.coming_up) if radio.pending or link.held in _NOT_YET else link
        )

    def has_switched_off(self, link: Link) -> bool | None:
        radio = self._radios.get(link.switch or "")
        if radio is None:
            return False
        return None if radio.worker else radio.is_on is False

    def problems(self) -> list[Problem]:
        return [
            Problem("switch-failed", "warning", "; ".join(failures), radio.name)
            for radio in list(self._radios.values())
            if (failures := list(radio.failures.values()))
        ]

    def close(self) -> None:
        """Wait for switching to end. A link that is still connecting is switched off again."""
        with self._requests:
            self._closing = True
            self._requests.notify_all()
            workers = [radio.worker for radio in self._radios.values() if radio.worker]
        for worker in workers:
            worker.join()

    def _is_settled(self, key: str, radio: _Radio, on: bool) -> bool:
        return not self._is_off(key) if on else radio.is_on is False and self._is_off(key)

    def _is_off(self, key: str) -> bool:
        link = self._link_of(key)
        return link is None or link.held is Reason.STANDBY

    def _work(self, key: str, radio: _Radio) -> None:
        while True:
            with self._requests:
                if not radio.pending:
                    radio.worker = None
                    break
                on, radio.pending = radio.wanted_on, False
            try:
                (self._switch_on if on else self._switch_off)(key, radio)
            except Exception as error:  # any failure must reach the engine
                radio.is_on = None
                if not isinstance(error, NothingInRange):
                    self._fail(radio, "raise" if on else "lower", describe(error))
                if on:
                    with suppress(Exception):
                        radio.switch.switch_off()
                        radio.is_on = False
        self._on_change()

    def _switch_on(self, key: str, radio: _Radio) -> None:
        if radio.is_on:  # switched on but not connected, so start again
            radio.switch.switch_off()
        radio.is_on = None
        steps, give_up_s = radio.switch.switch_on_in_steps(), time.monotonic() + CONNECT_WAIT_S
        while True:
            if (state := next(steps, Reason.CONNECTING)) is not radio.coming_up:
                radio.coming_up = state
                self._on_change()
            link = self._link_of(key)
            if link and link.held not in _NOT_YET:
                radio.is_on = True
                radio.failures.pop("raise", None)
                return
            if time.monotonic() > give_up_s:
                state = link.held if link and link.held is Reason.NO_ROUTE else radio.coming_up
                raise OpecdError(f"after {CONNECT_WAIT_S:g} s, {state.value}")
            with self._requests:
                if self._requests.wait_for(lambda: radio.pending or self._closing, POLL_S):
                    if not radio.pending:
                        radio.wanted_on, radio.pending = False, True
                    return

    def _switch_off(self, key: str, radio: _Radio) -> None:
        radio.switch.switch_off()
        give_up_s = time.monotonic() + DISCONNECT_WAIT_S
        while not self._is_off(key):
            if time.monotonic() > give_up_s:
                raise OpecdError("it is still connected")
            time.sleep(POLL_S)
        radio.is_on = False
        radio.failures.pop("lower", None)

    def _fail(self, radio: _Radio, move: str, cause: str) -> None:
        failure = f"cannot {move} {radio.name}: {cause}"
        if radio.failures.get(move) != failure:
            log.warning("%s", failure)
        radio.failures[move] = failure
