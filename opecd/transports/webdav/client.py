"""WebDAV's requests, with work-arounds for its servers and their reverse proxies."""

import posixpath
import re
from collections.abc import Mapping
from functools import partial
from xml.etree.ElementTree import Element

from opecd.config.model import Destination
from opecd.model.jobs import Notes
from opecd.net.http.client import Body
from opecd.net.http.replies import Reply, whole_number
from opecd.net.line import Line
from opecd.transports.comparison import Stored
from opecd.transports.http_folder import AS_STORED, MISSING, NAME_REFUSALS, HttpFolder, refusal
from opecd.transports.optional import PAIR, is_absent, note_absent, pipelining
from opecd.transports.staging import FOLDERS_REMEMBERED

_PROPERTIES = (
    b'<?xml version="1.0"?><propfind xmlns="DAV:">'
    b"<prop><resourcetype/><getcontentlength/></prop></propfind>"
)
# How Apache and lighttpd say that a MOVE's destination seems to be on another server.
_FOREIGN = (400, 502)
SOFTWARE_CHARACTERS_MAX = 40


def properties_query(depth: int) -> tuple[dict[str, str], Body]:
    headers = {"Depth": str(depth), "Content-Type": "application/xml"}
    return headers, Body([_PROPERTIES], len(_PROPERTIES))


def length_in(properties: Element) -> int | None:
    return whole_number(properties.findtext(".//{*}getcontentlength"))


class WebdavClient(HttpFolder):
    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, destination.url)
        self._notes = notes
        self._folders = {""}  # the server's root has no name
        self.is_nginx = False  # as its latest reply says

    def request(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str] | None = None,
        body: Body | None = None,
        work_bytes: int = 0,
    ) -> Reply:
        """Send a request, and delete any extra copy that a PUT has made.

        Some servers never replace a file. They store ours under a longer name, given in Location.
        """
        reply = super().request(method, target, headers, body, work_bytes)
        self.is_nginx = "nginx" in reply.headers.get("server", "")
        if method == "PUT" and reply.status < 300:
            self._note_software(reply)
            folder, _, ours = target.rpartition("/")
            stored = reply.headers.get("location", "").partition("?")[0].rpartition("/")[2]
            is_beside = stored.startswith(ours) and re.fullmatch(r"[\w.@-]+", stored[len(ours) :])
            if ours.startswith(".opecd-") and is_beside:
                super().request("DELETE", f"{folder}/{stored}")
        return reply

    def describe(self, name: str) -> Reply:
        return self.request("PROPFIND", self.target(name), *properties_query(depth=0))

    def look(self, name: str) -> Stored | None:
        head = self.head(name)
        if head.status in MISSING or (head.status == 200 and "content-length" in head.headers):
            return self.stored(name, head)
        described = self.describe(name)
        if described.status != 207 or (properties := described.xml()) is None:
            return self.stored(name, head)
        length = length_in(properties)
        return (
            None if length is None else Stored(length, partial(self.read_part, name), streams=True)
        )

    def is_taken(self, name: str) -> bool:
        """Whether a file or a folder has this name."""
        head = self.head(name)
        if head.status in MISSING or head.status < 400:
            return head.status not in MISSING
        if head.status not in NAME_REFUSALS:
            raise head.failure()
        described = self.describe(name)
        if described.status in (207, *MISSING):
            return described.status == 207
        if head.status in (403, 405):  # as a folder that may not be listed answers
            return True
        raise refusal(head)

    def may_be_folder(self, name: str) -> bool:
        """Overwriting a folder would delete all that it holds, so doubt counts as yes."""
        described = self.describe(name)
        if described.status == 207:
            properties = described.xml()
            return properties is None or properties.find(".//{*}collection") is not None
        if described.status not in (403, 405, 501, *MISSING):
            raise refusal(described)
        head = self.head(name)
        return head.status not in (200, *MISSING) or head.is_web_page

    def make_folder(self, folder: str) -> None:
        self._make_path(self.target(folder).rstrip("/"))

    def has_made(self, folder: str) -> bool:
        return self.target(folder).rstrip("/") in self._folders

    def move_and_look(self, name: str, new_name: str) -> tuple[Reply, Stored | None]:
        """Move a file to a free name, and pipeline a HEAD for that name.

        A HEAD that finds no file proves nothing, as it may have overtaken the MOVE. Pipelining is
        then switched off for this server for a day.
        """
        if is_absent(self._notes, PAIR) or not self.may_pair:
            return self.move(name, new_name, False), None
        headers = self._move_headers(self._known_origin(), new_name, False)
        with pipelining(self._notes):
            reply, head, dropped = self.request_pair(
                "MOVE", self.target(name), headers, self.target(new_name), AS_STORED
            )
        look = head if reply.status in (201, 204) else None
        if look and look.status == 200 and "content-length" in look.headers:
            return reply, self.stored(new_name, look)
        if look or dropped or reply.status in _FOREIGN:
            note_absent(self._notes, PAIR)
        return self.move(name, new_name, False) if reply.status in _FOREIGN else reply, None

    def move(self, name: str, new_name: str, replace: bool) -> Reply:
        """Move a file. A server behind a proxy may not know its public URL, so try other forms."""
        known = self._known_origin()
        refused = None
        for origin in dict.fromkeys((known, *self._origins())):
            headers = self._move_headers(origin, new_name, replace)
            reply = self.request("MOVE", self.target(name), headers)
            if reply.status not in _FOREIGN:
                if origin != known and reply.status < 300:
                    self._notes["own_origin"] = origin
                return reply
            refused = refused or reply
        return refused or reply

    def _note_software(self, reply: Reply) -> None:
        """Another server at this address must earn anew the trust that lets us skip checks."""
        software = reply.headers.get("server", "").partition("/")[0][:SOFTWARE_CHARACTERS_MAX]
        if self._notes.get("software", software) != software:
            self._notes.pop("guards", None)
            self._notes.pop("whole_in_a_row", None)
        self._notes["software"] = software

    def _origins(self) -> tuple[str, ...]:
        return self.origin, f"http://{self.authority}", ""

    def _known_origin(self) -> str:
        """The form that worked last. Any other note is forged, and could lead to another folder."""
        noted = self._notes.get("own_origin")
        return next((origin for origin in self._origins() if origin == noted), self.origin)

    def _move_headers(self, origin: str, new_name: str, replace: bool) -> dict[str, str]:
        return {"Destination": origin + self.target(new_name), "Overwrite": "T" if replace else "F"}

    def _make_path(self, path: str) -> None:
        if path in self._folders or not path.strip("/"):
            return
        reply = self.request("MKCOL", path + "/")
        if reply.status in (404, 409):
            self._make_path(posixpath.dirname(path))
            reply = self.request("MKCOL", path + "/")
        # 405: it exists. 403: it may, and not be ours to make. 423: another sender is making it.
        if reply.status not in (201, 403, 405, 423):
            raise refusal(reply)
        if len(self._folders) >= FOLDERS_REMEMBERED:
            self._folders = {""}
        self._folders.add(path)
