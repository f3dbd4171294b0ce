"""What the engine needs of the files on this device."""

from typing import Protocol

from opecd.config.model import Config, Watch
from opecd.store.uploads import Form, State, Upload
from opecd.transports.base import Particulars, Source
from opecd.transports.failures import SourceMissing


class OpenSource(Source, Protocol):
    def is_in_memory(self) -> bool:
        """Whether all of a small file can be read without waiting for its disk."""
        ...

    def close(self) -> None: ...


class Files(Protocol):
    def open(self, upload: Upload, config: Config) -> OpenSource:
        """Raises one of the Source errors, or PermanentFailure."""
        ...

    def particulars(self, upload: Upload, config: Config) -> Particulars:
        """Asked just after `open`."""
        ...

    def release(self, upload: Upload, config: Config) -> bool:
        """Delete a finished upload's file if it is to go. False means: ask again later.

        Raises OSError if it should go and cannot, and SourceChanged if another has its name.
        """
        ...

    def sweep(self) -> None:
        """Clear up after a killed `add`, and keep some disk space in reserve."""
        ...


class NoSource:
    """For tidying up after an upload whose file may be gone."""

    def read(self, offset: int, length: int) -> bytes:
        raise SourceMissing("the file is gone")

    def is_in_memory(self) -> bool:
        return True

    def close(self) -> None:
        pass


def watch_of(upload: Upload, config: Config) -> Watch | None:
    """Only a folder that the configuration names is ever read from or deleted in."""
    for watch in config.watches:
        if str(watch.path) == upload.origin.folder:
            return watch
    return None


def watch_that_deletes(upload: Upload, config: Config) -> Watch | None:
    """Only the arrival of a whole file at rest lets a watched file go."""
    watch = watch_of(upload, config)
    delivered = upload.state is State.DONE and upload.origin.form in (Form.FILE, Form.MEMBER)
    return watch if watch and watch.delete_after and delivered else None
