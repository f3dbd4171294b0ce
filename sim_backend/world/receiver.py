"""A small tus server on loopback, for the demo."""

import base64
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


@dataclass
class Received:
    name: str
    size_bytes: int
    path: Path
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def offset(self) -> int:
        return self.path.stat().st_size


class Receiver(ThreadingHTTPServer):
    def __init__(self, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder = folder
        self.uploads: list[Received] = []
        self.creating = threading.Lock()
        self.url = f"http://127.0.0.1:{self.server_port}/files"


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Receiver

    def handle(self) -> None:
        with suppress(ConnectionError):  # a link that drops resets the connection
            super().handle()

    def do_OPTIONS(self) -> None:
        self._reply(204, {"Tus-Version": "1.0.0", "Tus-Extension": "creation"})

    def do_POST(self) -> None:
        metadata = dict(pair.split() for pair in self.headers["Upload-Metadata"].split(","))
        name = base64.b64decode(metadata["filename"]).decode()
        with self.server.creating:
            number = len(self.server.uploads)
            upload = Received(
                name, int(self.headers["Upload-Length"]), self.server.folder / str(number)
            )
            upload.path.touch()
            self.server.uploads.append(upload)
        self._reply(201, {"Location": f"/files/{number}"})

    def do_HEAD(self) -> None:
        if upload := self._upload():
            with upload.lock:
                self._reply(
                    200, {"Upload-Offset": upload.offset, "Upload-Length": upload.size_bytes}
                )

    def do_PATCH(self) -> None:
        if not (upload := self._upload()):
            return
        with upload.lock, upload.path.open("ab", buffering=0) as file:
            if int(self.headers["Upload-Offset"]) != upload.offset:
                self._reply(409, {"Connection": "close"})
                return
            end = upload.offset + int(self.headers["Content-Length"])
            while upload.offset < end and (
                block := self.rfile.read(min(end - upload.offset, 8192))
            ):
                file.write(block)
            self._reply(204, {"Upload-Offset": upload.offset})

    def log_message(self, format: str, *args: object) -> None:
        pass

    def _upload(self) -> Received | None:
        number = self.path.removeprefix("/files/")
        if number.isdigit() and int(number) < len(self.server.uploads):
            return self.server.uploads[int(number)]
        self._reply(404, {"Connection": "close"})
        return None

    def _reply(self, status: int, headers: dict[str, object]) -> None:
        self.send_response(status)
        for name, value in {"Tus-Resumable": "1.0.0", "Content-Length": 0, **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
