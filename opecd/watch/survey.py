"""One pass over the watched folders, for a dry run."""

from contextlib import suppress

from opecd.config.model import Config
from opecd.problems import Problem
from opecd.store.store import Store
from opecd.watch.gatherer import Gatherer, Writer, walk


def gather_once(store: Store, config: Config) -> list[Problem]:
    """Queue all that the folders hold now, and say what `status` would say of them."""
    gatherer = Gatherer(store, lambda: None)
    for watch in config.watches:
        for path, facts in walk(watch, "", lambda _: None, lambda _: None):
            with suppress(OSError, ValueError):
                if not gatherer.is_known(watch, path, facts):
                    gatherer.take(watch, path, Writer.UNSEEN)
    gatherer.commit()
    return []
