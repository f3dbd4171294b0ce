"""An API of the kinds that cameras upload to. Arguments: host, port, folder, key.

POST /uploads issues a URL, PUT fills it, and POST /uploads/ID confirms it.
POST /recordings takes a form with a file and its sidecar.
POST /token issues a bearer token, as a file in the folder `tokens`.
POST /oauth renews an OAuth token, and takes each refresh token only once.
POST /hooks/KEY takes a chat message.
"""

import hashlib
import json
import os
import sys
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs

host, port, folder, key = sys.argv[1:]
files, tokens = Path(folder, "files"), Path(folder, "tokens")
files.mkdir()
tokens.mkdir()
issued, received = {}, {}


def store(name, data, sha256):
    if hashlib.sha256(data).hexdigest() != sha256:
        return 422, ""
    (files / name).write_bytes(data)
    return 200, f"files/{name}"


def renew(body):
    renewals = len(list(tokens.iterdir()))
    if parse_qs(body.decode())["refresh_token"] != [f"refresh{renewals}"]:
        return 400, json.dumps({"error": "invalid_grant"})
    (tokens / (access := f"access{renewals}")).touch()
    token = {"access_token": access, "refresh_token": f"refresh{renewals + 1}", "expires_in": 1}
    return 200, json.dumps(token)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self._reply(400, "no bucket here")

    def do_PUT(self):
        received[self.path.partition("?")[0].rpartition("/")[2]] = self._body()
        self._reply(200, "")

    def do_POST(self):
        body = self._body()
        allowed = self.headers["Authorization"] == f"Bearer {key}"
        if self.path == "/oauth":
            self._reply(*renew(body))
        elif self.path == f"/hooks/{key}":
            (files / os.urandom(8).hex()).write_bytes(body)
            self._reply(200, "ok")
        else:
            self._reply(*(self._act(body) if allowed else (401, "")))

    def _act(self, body):
        fresh = os.urandom(8).hex()
        if self.path == "/token":
            (tokens / fresh).touch()
            return 200, f"Bearer {fresh}"
        if self.path == "/uploads":
            if (files / (facts := json.loads(body))["name"]).exists():
                return 409, ""
            issued[fresh] = facts
            url = f"http://{self.headers['Host']}/blobs/{fresh}?signature={os.urandom(8).hex()}"
            return 200, json.dumps({"id": fresh, "url": url})
        if self.path == "/recordings":
            head = f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode()
            form = {
                part.get_param("name", header="Content-Disposition"): part.get_payload(decode=True)
                for part in message_from_bytes(head + body).get_payload()
            }
            return store(form["name"].decode(), form["file"], json.loads(form["data"])["sha256"])
        upload = self.path.removeprefix("/uploads/")
        return store(issued[upload]["name"], received.pop(upload), issued[upload]["sha256"])

    def _body(self):
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def _reply(self, status, text):
        self.send_response(status)
        self.send_header("Content-Length", len(text.encode()))
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(text.encode())


ThreadingHTTPServer((host, int(port)), Handler).serve_forever()
