"""Small transfers on the engine's own thread, each a greenlet that gives way whenever it waits.

Threads hand the interpreter to each other at every system call, which for a small file costs
half as much again as sending it.
"""

import math
import os
import select
import socket
import time
from collections.abc import Callable
from typing import NamedTuple

from greenlet import getcurrent, greenlet

from opecd.daemon.transfer import Transfer

# After the first news, the others get this long to bring theirs, and so share its commit.
GATHER_S = 0.002
NO_SOCKET = -1


class _Wait(NamedTuple):
    transfer: Transfer
    descriptor: int
    until_s: float


class Fibers:
    """Nothing moves outside `run`. Only `interrupt` is safe from other threads."""

    def __init__(self) -> None:
        self._starting: list[Transfer] = []
        self._idle: list[greenlet] = []  # a new one costs two memory mappings
        self._waits: dict[greenlet, _Wait] = {}
        self._by_descriptor: dict[int, greenlet] = {}
        self._news: list[Transfer] = []
        self._hub = getcurrent()
        self._attention = os.eventfd(0, os.EFD_NONBLOCK)
        self._poller = select.poll()
        self._poller.register(self._attention, select.POLLIN)

    @property
    def running(self) -> bool:
        return bool(self._starting or self._waits)

    def start(self, transfer: Transfer) -> None:
        self._starting.append(transfer)

    def interrupt(self) -> None:
        """End `run`, or the next one."""
        os.eventfd_write(self._attention, 1)

    def run(self, timeout_s: float) -> list[Transfer]:
        """The transfers with news, as soon as there are any."""
        end_s = time.monotonic() + timeout_s
        while self._starting:
            fiber = self._idle.pop() if self._idle else greenlet(self._serve)
            fiber.switch(self._starting.pop(0))
        for fiber, (transfer, _, _) in list(self._waits.items()):
            if transfer.stopped or not transfer.go_on.empty():
                self._resume(fiber, False)
        while self._waits:
            if self._news:
                end_s = min(end_s, time.monotonic() + GATHER_S)
            if not self._turn(end_s):
                break
        news, self._news = self._news, []
        return news

    def _turn(self, end_s: float) -> bool:
        """Resume those whose sockets are ready, or whose time is up. False to end the run."""
        soonest_s = min([wait.until_s for wait in self._waits.values()])
        events = self._poller.poll(max(min(soonest_s, end_s) - time.monotonic(), 0) * 1000)
        polled_s = time.monotonic()
        for descriptor, _ in events:
            if descriptor == self._attention:
                os.eventfd_read(descriptor)
                end_s = -math.inf
            else:
                self._resume(self._by_descriptor[descriptor], True)
        if soonest_s <= polled_s:
            for fiber in [f for f, wait in self._waits.items() if wait.until_s <= polled_s]:
                self._resume(fiber, False)
        return polled_s < end_s

    def _resume(self, fiber: greenlet, is_ready: bool) -> None:
        if (descriptor := self._waits.pop(fiber).descriptor) != NO_SOCKET:
            self._poller.unregister(descriptor)
            del self._by_descriptor[descriptor]
        fiber.switch(is_ready)

    def _serve(self, transfer: Transfer) -> None:
        while True:
            self._carry(transfer)
            self._news.append(transfer)
            self._idle.append(getcurrent())
            del transfer  # or an idle fiber would keep its last one alive
            transfer = self._hub.switch()

    def _carry(self, transfer: Transfer) -> None:
        line = transfer.channel.line
        line.give_way = give_way = self._giving_way(transfer)
        for news in transfer.steps():
            if news:
                self._news.append(transfer)
            if transfer.latest.durable and not transfer.stopped:
                give_way(None, 0, math.inf)
                transfer.go_on.get_nowait()
        line.give_way = None

    def _giving_way(self, transfer: Transfer) -> Callable[[socket.socket | None, int, float], bool]:
        fiber = getcurrent()

        def give_way(sock: socket.socket | None, events: int, timeout_s: float) -> bool:
            descriptor = sock.fileno() if sock else NO_SOCKET
            if sock:
                self._poller.register(descriptor, events)
                self._by_descriptor[descriptor] = fiber
            self._waits[fiber] = _Wait(transfer, descriptor, time.monotonic() + timeout_s)
            return bool(self._hub.switch())

        return give_way
