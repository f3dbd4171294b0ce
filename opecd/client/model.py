"""What a client hands back: uploads, and the errors that are about them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from opecd.errors import OpecdError

FAILURES_NAMED = 10


@dataclass(frozen=True, slots=True)
class Upload:
    """An upload at the moment of asking. The fields are those of `opecd queue --json`."""

    id: int
    name: str
    destination: str
    state: Literal["queued", "sending", "done", "blocked", "cancelled"]
    size_bytes: int
    sent_bytes: int
    reason: str
    reason_code: str
    priority: int
    wifi_only: bool
    added_at: float  # times are Unix time
    due_at: float | None
    stored_as: str | None
    done_at: float | None
    refused: bool  # its destination keeps turning uploads away, as for a wrong password
    # The ids of the same file's uploads to other destinations.
    siblings: list[int] = field(default_factory=list, hash=False)
    link: str | None = None  # the link over which it arrived
    late_s: float | None = None  # by how much it missed its deadline, once it has arrived

    @property
    def pending(self) -> bool:
        """Whether it will be sent without anybody's help."""
        return self.state in ("queued", "sending")

    def __index__(self) -> int:
        return self.id


class NoSuchUpload(OpecdError, LookupError):
    """The id was never given out, or its upload ended so long ago that it is forgotten."""


class UploadFailed(OpecdError):
    """An upload that was waited for ended blocked or cancelled."""

    def __init__(self, uploads: Sequence[Upload]) -> None:
        super().__init__(*(f"{u.name} is {u.state}: {u.reason}" for u in uploads[:FAILURES_NAMED]))
        self.uploads = uploads
        self.upload = uploads[0]

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return type(self), (self.uploads,)


class WaitTimeout(OpecdError, TimeoutError):
    """The time ran out. The upload is still in the queue."""

    def __init__(self, upload: Upload) -> None:
        super().__init__(f"{upload.name} has not arrived yet, and stays queued: {upload.reason}")
        self.upload = upload

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return type(self), (self.upload,)
