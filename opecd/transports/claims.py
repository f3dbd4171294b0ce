"""Taking a name for ourselves, on an HTTP server that would let two devices write it at once.

Such a server still says whether a PUT made a file (201) or replaced one (204). So each device first
writes a tiny hidden file, the claim. Only the device that made it may use the name, if it then finds
the name free. The claim is removed once the name is in use.

A claim holds its upload's token, by which a retry knows it. The server's notes keep the token too,
for a newer version of the file that takes the place of an interrupted upload.
"""

import hashlib
from collections.abc import Callable, Mapping
from enum import StrEnum
from functools import partial

from opecd.model.jobs import Notes
from opecd.names import temporary_name
from opecd.net.http.client import Body
from opecd.net.http.replies import Reply
from opecd.transports.folder import note_leftover
from opecd.transports.http_folder import AS_STORED, MISSING, NAME_REFUSALS, HttpFolder
from opecd.transports.optional import attempt, is_absent, note_absent

IF_FREE = {"If-None-Match": "*"}
_MADE, _REPLACED, _TAKEN = 201, (200, 204), 412
_REFUSALS = tuple(status for status in NAME_REFUSALS if status < 500)
_NOBODYS = "contested"
# Their names in the server's notes.
_SECOND_PUT, _HIDDEN_FILES = "second_put", "hidden_files"


class SecondPut(StrEnum):
    """What a server does about a PUT to a name that is taken."""

    REFUSES = "refuses"  # if it is asked to, with If-None-Match
    TELLS = "tells"
    HIDES = "hides"  # claims cannot work


class Claims:
    def __init__(
        self, http: HttpFolder, notes: Notes, remove_leftovers: Callable[[], None]
    ) -> None:
        self._http = http
        self._notes = notes
        self._remove_leftovers = remove_leftovers

    @property
    def is_probed(self) -> bool:
        return _SECOND_PUT in self._notes

    def second_put(self, token: str) -> SecondPut:
        """Find it out with a tiny hidden file, unless the notes have the answer."""
        if not (self.is_probed or is_absent(self._notes, _HIDDEN_FILES)):
            self._probe(temporary_name("", f"{token}-claim"))
            self._remove_leftovers()
        return SecondPut(self._notes.get(_SECOND_PUT, SecondPut.HIDES))

    def take(self, name: str, token: str) -> bool:
        """False if another device has claimed the name. Of no use if the server `HIDES`."""
        claim = _claim_on(name)
        if (holder := self._holder(claim)) is not None:
            return holder in (token, self._notes.get(claim))
        self._notes[claim] = token
        condition = IF_FREE if self._notes.get(_SECOND_PUT) == SecondPut.REFUSES else None
        reply = self._put(claim, token, condition)
        if reply.is_web_page and self._text_of(claim) != token:  # a login page has answered
            raise reply.failure()
        if reply.status not in (_TAKEN, *_REPLACED):
            return True  # or it was refused, and the file's own PUT will show what is wrong
        self._notes.pop(claim, None)
        # We have written our token over the holder's, and a retry must not take that for a win.
        if reply.status != _TAKEN and self._put(claim, _NOBODYS).status == _MADE:
            self._remove(claim)
        return False

    def release(self, name: str) -> None:
        """Call only for a name that `take` has granted."""
        self._remove(claim := _claim_on(name))
        self._notes.pop(claim, None)

    def release_if_ours(self, name: str, token: str) -> None:
        in_use = self._notes.get(_SECOND_PUT) in (SecondPut.TELLS, SecondPut.REFUSES)
        if in_use and attempt(partial(self._holder, _claim_on(name))) == token:
            self.release(name)

    def _probe(self, name: str) -> None:
        """A server that fails just now is asked again before the next file."""

        def put(headers: Mapping[str, str] | None = None) -> int | None:
            return attempt(lambda: self._put(name, _NOBODYS, headers).status)

        # A cut may come at any request, and the file may be there even if no reply says so.
        note_leftover(self._notes, name)
        if (first := put() or put()) in _REFUSALS:
            note_absent(self._notes, _HIDDEN_FILES)
        elif first == 200 and attempt(partial(self._text_of, name)) not in (None, _NOBODYS):
            return  # a login page has answered, which says nothing about the server
        elif first:
            second = put(IF_FREE)
            if second is None or second in _REFUSALS:  # some fail all that has this header
                second = put()
            if second == _TAKEN:
                self._notes[_SECOND_PUT] = SecondPut.REFUSES
            elif second:
                tells = first != 200 and second in _REPLACED
                self._notes[_SECOND_PUT] = SecondPut.TELLS if tells else SecondPut.HIDES

    def _holder(self, claim: str) -> str | None:
        """A page that is shown in place of the claim, such as a login page, names no holder."""
        text = self._text_of(claim)
        return text if text and text.isalnum() else None

    def _text_of(self, claim: str) -> str | None:
        reply = self._http.request("GET", self._http.target(claim), AS_STORED)
        if reply.expect(200, *MISSING, *_REFUSALS).status != 200:
            return None
        return reply.content.decode(errors="replace")

    def _put(self, claim: str, text: str, headers: Mapping[str, str] | None = None) -> Reply:
        # An iterator is never sent twice. A repeat would take our own claim for another device's.
        body = Body(iter([text.encode()]), len(text))
        reply = self._http.request("PUT", self._http.target(claim), headers, body)
        return reply.expect(_MADE, *_REPLACED, _TAKEN, *_REFUSALS)

    def _remove(self, claim: str) -> None:
        note_leftover(self._notes, claim)
        self._remove_leftovers()


def _claim_on(name: str) -> str:
    """It lies in the top folder, and ignores letter case as the server's disk may."""
    return temporary_name("", f"claim-{hashlib.sha256(name.lower().encode()).hexdigest()[:20]}")
