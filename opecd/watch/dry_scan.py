"""A dry run's one look at the watched folders, with no waiting and no deleting."""

import math

from opecd.config.model import Config
from opecd.model.problems import Problem
from opecd.store.store import Store
from opecd.watch.problems import file_problems
from opecd.watch.rounds import Rounds


def scan_once(store: Store, config: Config) -> list[Problem]:
    """Queue all that the folders hold now, and say what `status` would say."""
    rounds = Rounds(store, config, lambda: None)
    rounds.inspector.waits_for_none = True
    for watch in reversed(config.watches):
        rounds.scanner.scan(watch)
    while rounds.work() <= store.timeline.clock.uptime_s() and rounds.scanner.is_scanning:
        pass
    rounds.work(bundles_within_s=math.inf)
    return [*rounds.changes.errors.problems(rounds.watches), *file_problems(config, store)]
