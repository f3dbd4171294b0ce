"""Problems with local files that the state folder shows, with or without a running daemon."""

from collections.abc import Iterator

from opecd.config.model import Config
from opecd.problems import Problem
from opecd.store.store import Store
from opecd.text import count


def file_problems(config: Config, store: Store) -> Iterator[Problem]:
    losing = store.losses.losing_folders()
    for folder, loss in store.losses.recent().items():
        message = (
            f"{count(loss.files, 'file')} in {folder} lost: erased or overwritten before being "
            f"sent, most recently {loss.last_name}{'. The newest go first' * (folder in losing)}"
        )
        yield Problem("files-lost", "warning", message)
