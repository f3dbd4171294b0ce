"""Something that is wrong now, and that the device's owner should hear of."""

from typing import NamedTuple


class Problem(NamedTuple):
    code: str  # stable, for programs
    severity: str  # "error" needs the user; "warning" may pass by itself
    message: str  # may change while the problem lasts
    subject: str = ""  # the folder, link or destination; with the code, it tells problems apart
    outlook: str = ""  # ends the message while the daemon runs, such as with the next try's time

    @property
    def text(self) -> str:
        return self.message + self.outlook
