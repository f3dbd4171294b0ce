"""The meter under every transport, on a real socket."""

import socket
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from unittest.mock import patch

import pytest

from opecd.model.failures import CapReached
from opecd.net.connection import connect
from opecd.net.line import Line
from opecd.net.meter import Meter
from opecd.net.segments import REMEMBERED_S, SegmentSize
from sim_backend.world.device import CELLULAR


def answer_each_request(client, reply):
    with client, suppress(ConnectionError):
        while client.recv(1):
            client.sendall(reply)


def spent_asking_until_the_cap(limit, reply, reads_replies):
    meter = Meter(limit)
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        closing(Line(replace(CELLULAR, name="lo"), meter, {})) as line,
        closing(connect(line, *listener.getsockname(), 10)) as connection,
    ):
        client, _ = listener.accept()
        threading.Thread(target=answer_each_request, args=(client, reply), daemon=True).start()
        with pytest.raises(CapReached):  # noqa: PT012
            while True:
                connection.send(b"?")
                due = len(reply) if reads_replies else 0
                while due:
                    due -= len(connection.receive())
    return meter.wire_bytes


@pytest.mark.parametrize("reply_bytes", [500, 3000, 12_000, 60_000])
@pytest.mark.parametrize("reads_replies", [True, False])
def test_a_reply_at_the_cap_is_not_counted_past_it(reply_bytes, reads_replies):
    for limit in range(23_000, 120_000, 7000):
        assert spent_asking_until_the_cap(limit, bytes(reply_bytes), reads_replies) <= limit


def test_a_limit_may_be_set_lowered_and_raised_while_a_socket_is_open():
    meter = Meter()
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        closing(Line(replace(CELLULAR, name="lo"), meter, {})) as line,
        closing(connect(line, *listener.getsockname(), 10)) as connection,
    ):
        client, _ = listener.accept()
        threading.Thread(target=take_everything, args=(client,), daemon=True).start()
        connection.send(bytes(100_000))
        for limit in (300_000, 50_000, 600_000):
            spent, meter.limit_bytes = meter.wire_bytes, limit
            with pytest.raises(CapReached):
                connection.send(bytes(1_000_000))

            assert limit - 50_000 < meter.wire_bytes <= max(limit, spent + 1000)


def take_everything(client):
    with client, suppress(ConnectionError):
        while client.recv(65536):
            pass


def test_small_segments_are_forgotten_when_they_do_not_help_or_grow_old():
    notes, limits = {}, []
    while True:
        segments = SegmentSize(notes)
        segments.size_bytes = (segments.limit_bytes or 1460) - 12  # TCP's timestamps
        segments.note_write(200, 30_000)
        limits.append(segments.limit_bytes)
        assert segments.may_be_lost(30_200, acked_bytes=200)
        assert not segments.may_be_lost(30_200, acked_bytes=2000)
        if not segments.shrink():
            break

    assert limits == [None, 1220, 1024]
    with patch("time.time", return_value=time.time() + REMEMBERED_S + 1):
        assert SegmentSize(notes).limit_bytes is None
    segments.forget()
    assert notes == {}
