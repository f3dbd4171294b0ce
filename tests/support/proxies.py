"""Things that go wrong between opecd and a real server, on loopback."""

import http.client
import re
import socket
import socketserver
import ssl
import struct
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler

_PASSIVE = re.compile(rb"(229 Entering Extended Passive Mode \(\|\|\|)(\d+)\|\)\r\n")


class _Proxy(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True
    request_queue_size = 64

    def __init__(self, handler, target_port, address=("127.0.0.1", 0)):
        super().__init__(address, handler)
        self.port, self.target_port = self.server_address[1], target_port
        self.closing = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.closing.set()
        self.shutdown()
        self.server_close()


def _reset(sock):
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        sock.shutdown(socket.SHUT_RD)
    sock.close()


class TcpProxy(_Proxy):
    """For any protocol. Once `trip_at` bytes have gone up it cuts or stalls, one time."""

    def __init__(self, target_port, host="127.0.0.1", port=0):
        super().__init__(_Pipe, target_port, (host, port))
        self.sent_bytes = self.connections = 0
        self.trip_at, self.stalls = None, False
        self.hides_stall = False  # the server waits for the rest, as it does when a link is lost
        self.tripped = threading.Event()
        self.data_ports = []  # FTP's data connections that are about to come, and pass here too


class _Pipe(socketserver.BaseRequestHandler):
    stalled = False

    def handle(self):
        proxy = self.server
        proxy.connections += 1
        port = proxy.data_ports.pop() if proxy.data_ports else proxy.target_port
        with (
            suppress(OSError),
            socket.create_connection(("127.0.0.1", port)) as server,
        ):
            threading.Thread(target=self._pipe_back, args=(server,), daemon=True).start()
            try:
                while data := self.request.recv(65536):
                    proxy.sent_bytes += len(data)
                    server.sendall(data)
                    if proxy.trip_at is not None and proxy.sent_bytes >= proxy.trip_at:
                        proxy.trip_at, self.stalled = None, proxy.stalls
                        if not proxy.hides_stall:
                            server.shutdown(socket.SHUT_RDWR if proxy.stalls else socket.SHUT_WR)
                        proxy.tripped.set()
                        proxy.closing.wait(None if proxy.stalls else 0)
                        break
            finally:
                _reset(self.request)
                server.shutdown(socket.SHUT_RDWR)

    def _pipe_back(self, server):
        with suppress(OSError):
            while data := server.recv(65536):
                if passive := _PASSIVE.fullmatch(data):
                    self.server.data_ports.append(int(passive[2]))
                    data = b"%s%d|)\r\n" % (passive[1], self.server.port)
                self.request.sendall(data)
            if not self.stalled:
                self.request.shutdown(socket.SHUT_WR)


@contextmanager
def scripted(serve):
    """The port of a server that gives each connection to `serve`."""

    def accept():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as peer, suppress(OSError):
                    serve(peer)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)


@dataclass
class Answer:
    status: int
    headers: dict = field(default_factory=dict)
    body: bytes = b""


@dataclass
class Request:
    method: str
    path: str
    headers: dict
    body: bytes
    port: int

    def forward(self):
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        headers = self.headers | ({"content-length": str(len(self.body))} if self.body else {})
        connection.request(self.method, self.path, self.body, headers)
        reply = connection.getresponse()
        answer = Answer(reply.status, {k.lower(): v for k, v in reply.getheaders()}, reply.read())
        connection.close()
        return answer


class HttpProxy(_Proxy):
    """`meddle(request)` gives the Answer, or None to hang up without one."""

    def __init__(self, target_port=0, meddle=Request.forward, identity=None):
        """With a certificate and its key as `identity`, it speaks HTTPS."""
        super().__init__(_Meddler, target_port)
        if identity:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*identity)
            self.socket = context.wrap_socket(self.socket, True, do_handshake_on_connect=False)
        self.meddle = meddle
        self.requests = []


class _Meddler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError):
            super().handle()

    def _any(self):
        length = int(self.headers.get("content-length", 0))
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(length)
        if headers.pop("transfer-encoding", None):
            while size := int(self.rfile.readline(), 16):
                body, length = body + self.rfile.read(size + 2)[:size], length + size
            self.rfile.readline()
        request = Request(self.command, self.path, headers, body, self.server.target_port)
        self.server.requests.append(request)
        answer = self.server.meddle(request) if len(request.body) == length else None
        if answer is None:
            self.close_connection = True
            return
        headers = {"content-length": len(answer.body)} | answer.headers
        self.send_response_only(answer.status)
        for name, value in headers.items():
            if name not in ("transfer-encoding", "connection"):
                self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(answer.body)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = _any
    do_OPTIONS = do_MKCOL = do_MOVE = do_PROPFIND = _any


LOGIN_PAGE = Answer(
    200, {"content-type": "text/html", "etag": 'W/"24"'}, b"<html>Welcome! Please log in.</html>"
)
