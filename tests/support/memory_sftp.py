"""The real SFTP transport on virtual time, against a server in memory with bad manners."""

import struct
from contextlib import closing
from functools import cached_property

from opecd.model.failures import TemporaryFailure, Unreachable
from opecd.transports.sftp.files import SftpFiles
from opecd.transports.sftp.protocol import (
    OPEN_TRUNCATE,
    OPEN_WRITE,
    Answer,
    Packet,
    StatusCode,
    string,
)
from opecd.transports.sftp.transport import SftpTransport

SLOW_REPLY_S = 35.0
PACKET_OVERHEAD_BYTES = 150


class MemoryServer:
    """`happens(manner)` says whether it misbehaves in that way just now."""

    def __init__(self, happens):
        self.files = {}
        self.happens = happens

    def answer(self, kind, request):
        """The reply's kind and fields. A file's handle is its name."""
        name = request.string()
        file = self.files.get(name)
        if kind == Packet.OPEN and (flags := request.integer(4)) & OPEN_WRITE:
            if file is None or flags & OPEN_TRUNCATE or self.happens("fresh file on reopen"):
                self.files[name] = bytearray()
            return Packet.HANDLE, string(name)
        if file is None:
            return _status(StatusCode.OK if kind == Packet.MKDIR else StatusCode.NO_SUCH_FILE)
        match kind:
            case Packet.OPEN:
                return Packet.HANDLE, string(name)
            case Packet.LSTAT | Packet.FSTAT:
                return Packet.ATTRS, struct.pack(">IQ", 1, len(file))
            case Packet.READ:
                offset, length = request.integer(8), request.integer(4)
                return Packet.DATA, string(bytes(file[offset : offset + length]))
            case Packet.WRITE if self.happens("full account"):
                return _status(StatusCode.OVER_QUOTA)
            case Packet.WRITE:
                offset, data = request.integer(8), request.string()
                file += bytes(max(offset - len(file), 0))
                file[offset : offset + len(data)] = data
            case Packet.REMOVE:
                del self.files[name]
            case Packet.RENAME:
                if (new_name := request.string()) in self.files:
                    return _status(StatusCode.FAILURE)
                kept = len(file) // 3 if self.happens("short after move") else len(file)
                self.files[new_name] = self.files.pop(name)[:kept]
        return _status(StatusCode.OK)


def _status(code):
    return Packet.STATUS, struct.pack(">I", code)


class _Session:
    """In the shape of an SftpClient. Bytes cross at once, and their time is owed."""

    extensions = frozenset()

    def __init__(self, transport):
        self._transport, self._replies, self._number = transport, {}, 0

    def post(self, kind, *fields):
        server, request = self._transport.server, b"".join(fields)
        self._transport.cross(len(request))
        reply_kind, reply = server.answer(kind, Answer(bytes(5) + request))
        self._transport.cross(len(reply))
        if kind in (Packet.CLOSE, Packet.RENAME) and server.happens("slow reply"):
            self._transport.owed_s += SLOW_REPLY_S
            raise TemporaryFailure("the server stalled for 30s")
        if server.happens("lost reply"):
            raise Unreachable("the reply was lost")
        self._number += 1
        self._replies[self._number] = Answer(struct.pack(">BI", reply_kind, 0) + reply)
        return self._number

    def collect(self, number):
        return self._replies.pop(number)

    def call(self, kind, *fields):
        return self.collect(self.post(kind, *fields))

    def recv_ready(self):
        return True


class _Files(SftpFiles):
    @cached_property
    def _sftp(self):
        self.transport.system.log_in()
        self._channel = _Session(self.transport)
        return self._channel


class MemorySftpTransport(SftpTransport):
    def __init__(self, destination, line, notes, system):
        super().__init__(destination, line, notes)
        self.system, self.server, self.owed_s, self._job = system, system.sftp, 0.0, None
        self._files = _Files(destination, line, notes)
        self._files.transport = self

    def cross(self, size_bytes):
        line, size_bytes = self.line, size_bytes + PACKET_OVERHEAD_BYTES
        line.check()
        if not (rate := self.system.device.rate(line.link)):
            raise Unreachable(f"{line.link.name} went down")
        line.require(line, size_bytes)
        line.meter.record(size_bytes, size_bytes, size_bytes / rate)
        line.meter.release(line)
        self.owed_s += size_bytes / rate
        self._pass(1e-4, size_bytes)

    def send(self, job):
        self._job = job
        with closing(super().send(job)) as sending:
            while True:
                try:
                    checkpoint = next(sending)
                except StopIteration as finished:
                    return finished.value
                yield checkpoint
                while self.owed_s > 0 and not self._in_probe:
                    left_s = self.system.executor.horizon_s - self.system.clock.elapsed_s
                    self._pass(max(min(self.owed_s, left_s), 1e-4), 0)
                    yield checkpoint._replace(durable=False)

    @property
    def _in_probe(self):
        return self._job.name.startswith(".")

    def _pass(self, time_s, size_bytes):
        self.owed_s -= time_s
        self.system.clock.advance(time_s)
        self.system.network.on_carry(self.line, self._job, size_bytes, time_s)
