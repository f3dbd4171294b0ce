"""One pass over the watched folders, for a dry run."""

from dataclasses import replace

from opecd.config.model import Config
from opecd.problems import Problem
from opecd.store.store import Store
from opecd.watch.gatherer import Gatherer
from opecd.watch.standing import file_problems


def gather_once(store: Store, config: Config) -> list[Problem]:
    """Queue all that the folders hold now, and say what `status` would say of them."""
    watches = tuple(replace(watch, settle_s=0) for watch in config.watches)
    gatherer = Gatherer(store, replace(config, watches=watches), lambda: None)
    for watch in watches:
        gatherer.scan(watch)
    gatherer.take_as_they_are()
    return [*gatherer.troubles.values(), *file_problems(config, store)]
