"""A dry run's one look at the watched folders, with no waiting and no deleting."""

import math

from opecd.config.model import Config
from opecd.problems import Problem
from opecd.store.store import Store
from opecd.watch.problems import file_problems
from opecd.watch.scanner import Scanner


def scan_once(store: Store, config: Config) -> list[Problem]:
    """Queue all that the folders hold now, and say what `status` would say."""
    scanner = Scanner(store, config, lambda: None)
    scanner.inspector.waits_for_none = True
    for watch in reversed(config.watches):
        scanner.scan(watch)
    while scanner.work() <= store.timeline.clock.uptime_s() and scanner.is_scanning:
        pass
    scanner.work(bundles_within_s=math.inf)
    return [*scanner.errors.problems(scanner.watches), *file_problems(config, store)]
