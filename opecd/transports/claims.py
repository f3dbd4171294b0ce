"""Taking a name for ourselves, on an HTTP server that would let two devices write it at once.

Such a server still says whether a PUT made a file (201) or replaced one (204). So each device first
writes a tiny hidden file, the claim. Only the device that made it may use the name, if it then finds
the name free. The claim is removed once the name is in use.

A claim holds its upload's token, by which a retry knows it. The server's notes keep the token too,
for a newer version of the file that takes the place of an interrupted upload.
"""

import hashlib
from collections.abc import Mapping
from enum import StrEnum
from functools import partial

from opecd.model.jobs import Notes
from opecd.names import temporary_name
from opecd.net.http.client import Body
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
    def __init__(self, http: HttpFolder, notes: Notes) -> None:
        self._http = http
        self._notes = notes

    @property
    def is_probed(self) -> bool:
        return _SECOND_PUT in self._notes

    def second_put(self, token: str) -> SecondPut:
        """Find it out with a tiny hidden file, unless the notes have the answer."""
        if not (self.is_probed or is_absent(self._notes, _HIDDEN_FILES)):
            self._probe(temporary_name("", f"{token}-claim"))
        return SecondPut(self._notes.get(_SECOND_PUT, SecondPut.HIDES))

    def take(self, name: str, token: str) -> bool:
        """False if another device has claimed the name. Of no use if the server `HIDES`."""
        claim = _claim_on(name)
        if (holder := self._holder(claim)) is not None:
            return holder in (token, self._notes.get(claim))
        self._notes[claim] = token
        condition = IF_FREE if self._notes.get(_SECOND_PUT) == SecondPut.REFUSES else None
        if (status := self._put(claim, token, condition)) not in (_TAKEN, *_REPLACED):
            return True  # or it was refused, and the file's own PUT will show what is wrong
        self._notes.pop(claim, None)
        # We have written our token over the holder's, and a retry must not take that for a win.
        if status != _TAKEN and self._put(claim, _NOBODYS) == _MADE:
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
        put = partial(self._put, name, _NOBODYS)
        if (first := attempt(put)) in _REFUSALS:
            note_absent(self._notes, _HIDDEN_FILES)
        elif first:
            second = attempt(partial(put, IF_FREE))
            if second is None or second in _REFUSALS:  # some fail all that has this header
                second = attempt(put)
            if second == _TAKEN:
                self._notes[_SECOND_PUT] = SecondPut.REFUSES
            elif second:
                tells = first != 200 and second in _REPLACED
                self._notes[_SECOND_PUT] = SecondPut.TELLS if tells else SecondPut.HIDES
            self._remove(name)

    def _holder(self, claim: str) -> str | None:
        reply = self._http.request("GET", self._http.target(claim), AS_STORED)
        if reply.expect(200, *MISSING, *_REFUSALS).status != 200:
            return None
        return reply.content.decode(errors="replace")

    def _put(self, claim: str, text: str, headers: Mapping[str, str] | None = None) -> int:
        body = Body([text.encode()], len(text))
        reply = self._http.request("PUT", self._http.target(claim), headers, body)
        return reply.expect(_MADE, *_REPLACED, _TAKEN, *_REFUSALS).status

    def _remove(self, claim: str) -> None:
        attempt(partial(self._http.delete, claim))


def _claim_on(name: str) -> str:
    """It lies in the top folder, and ignores letter case as the server's disk may."""
    return temporary_name("", f"claim-{hashlib.sha256(name.lower().encode()).hexdigest()[:20]}")
