"""Small transfers share the engine's thread, and none of them may hold it."""

import os
import socket
import threading
from contextlib import closing

import psutil
import pytest

from opecd.daemon.executor import ThreadExecutor
from opecd.daemon.transfer import Channel, Transfer
from opecd.store.files import flush, start_flushing
from opecd.store.sources import Kind, Source
from opecd.store.states import State
from opecd.store.uploads import Terms, Upload
from opecd.transports import resolver
from opecd.transports.catalogue import open_transport
from opecd.transports.failures import Interrupted
from opecd.transports.line import Line
from opecd.uploads.reading import CopyReader
from tests.support.attempts import Client
from tests.support.basics import content, eventually
from tests.support.cards import ext4_card, ext4_image, small_card
from tests.support.proxies import HttpProxy
from tests.support.servers import OVER_HTTP


class Reading:
    def read(self, offset, length):
        return b"reading"[offset : offset + length]

    def is_in_memory(self):
        return True

    def prepare(self, read_through):
        pass

    def close(self, needed_again):
        pass


def transfer_over(channel, name, source=None):
    terms, stored = Terms("archive", 60), Source(name, Kind.ADDED, "", "", 7)
    upload = Upload(1, name, name, State.SENDING, terms, stored, {}, None, 0, 0, 7, *[0] * 8)
    return Transfer(upload, source or Reading(), channel, 0)


def until_ended(executor, transfer):
    while transfer.outcome is None:
        executor.wait(1)
        if transfer.awaits_engine:
            transfer.awaits_engine = False
            transfer.go_on.put(None)
    return getattr(transfer.outcome, "stored_as", transfer.outcome)


def readings(opecd, files):
    for number in range(files):
        opecd.file(f"readings/{number}", 1000)
    opecd("add", opecd.folder / "in/readings")
    return sorted((f"readings/{n}", content(1000, f"readings/{n}")) for n in range(files))


@pytest.mark.parametrize("server", OVER_HTTP, indirect=True)
@pytest.mark.parametrize("has_greenlet", [True, False])
def test_small_files_arrive_with_greenlet_and_without(opecd, server, has_greenlet):
    if not has_greenlet:
        (opecd.folder / "greenlet.py").write_text("raise ImportError")
    opecd.configure(server.settings())
    expected = readings(opecd, 40)
    opecd.start(PYTHONPATH=str(opecd.folder)).drains()

    assert server.stored() == expected
    libraries = [mapped.path for mapped in psutil.Process(opecd.daemon.pid).memory_maps()]
    assert any("_greenlet" in path for path in libraries) == has_greenlet


def test_an_unanswered_file_holds_up_no_other_and_ends_with_a_pause(opecd, server):
    def ignore_one(request):
        if request.body == content(1000, "readings/7"):
            answering.wait()
        return request.forward()

    answering = threading.Event()
    with HttpProxy(server.port, ignore_one) as proxy:
        opecd.configure(server.settings(port=proxy.port), policy={"slot": "1h"})
        expected = readings(opecd, 40)
        opecd.start().until(lambda: opecd.status()["queue"]["files"] == 1)
        opecd("pause")
        opecd.until(lambda: not opecd.status()["transfers"])
        assert len(opecd.events("--kind", "interrupted")) == 1

        answering.set()
        opecd("resume")
        opecd.drains()
    assert server.stored() == expected


@pytest.mark.parametrize("kind", ["ext4", "tmpfs"])
def test_a_file_that_must_be_read_from_its_card_gets_a_thread(opecd, server, folder, kind):
    def is_light_when_evicted():
        flush(path)
        start_flushing(path)  # which also drops clean pages
        return transfer.is_light

    client, path = Client(opecd, server.settings()), folder / "card/reading"
    channel = Channel(client.destination, Line(client.link, client.meter), open_transport, {})
    image = ext4_image(folder / "card.img")
    with (
        closing(channel),
        ext4_card(image, path.parent) if kind == "ext4" else small_card(path.parent),
    ):
        path.write_bytes(b"reading")
        with closing(CopyReader(os.open(path, os.O_RDONLY))) as source:
            transfer = transfer_over(channel, "reading", source)
            assert channel.transport
            assert transfer.is_light
            if kind == "ext4":  # asking starts a read, which may now and then win the race
                eventually(lambda: not is_light_when_evicted())


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_slow_name_lookup_does_not_hold_the_thread(opecd, server, monkeypatch, is_cut):
    def look_up(line, host):
        asked.set()
        assert answering.wait(30)
        return [(socket.AF_INET, "127.0.0.1")], 0

    asked, answering, executor = threading.Event(), threading.Event(), ThreadExecutor()
    monkeypatch.setattr(resolver, "_ask", look_up)
    monkeypatch.setattr(resolver, "_cache", {})
    client = Client(opecd, server.settings(host="nas.example.test"))
    line = Line(client.link, client.meter)
    with closing(Channel(client.destination, line, open_transport, {})) as channel:
        assert channel.transport
        transfer = transfer_over(channel, "reading")
        assert transfer.is_light
        executor.start(transfer)
        while not asked.is_set():
            assert executor.wait(0.01) == []
        executor.post(print)
        assert executor.wait(30) == [print]

        transfer.stop() if is_cut else answering.set()
        outcome = until_ended(executor, transfer)
        answering.set()

    assert isinstance(outcome, Interrupted) if is_cut else outcome == "reading"
    assert server.stored() == ([] if is_cut else [("reading", b"reading")])
