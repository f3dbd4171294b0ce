"""A dry run's one look at the watched folders, with no waiting and no deleting."""

import math

from opecd.config.model import Config
from opecd.model.problems import Problem
from opecd.store.store import Store
from opecd.uploads.following import follow_trees
from opecd.uploads.shares import is_answering
from opecd.watch.problems import file_problems, not_answering
from opecd.watch.rounds import Rounds


def scan_once(store: Store, config: Config) -> list[Problem]:
    """Queue all that the folders hold now, and say what `status` would say."""
    problems: list[Problem] = []
    follow_trees(store, config)
    for folder, tree in config.trees.items():
        if not is_answering(tree.path):
            problems.append(not_answering(folder))
            continue
        rounds = Rounds(store, config, tree, lambda: None)
        rounds.context.is_dry_run = True
        rounds.scanner.scan()
        while rounds.work() <= store.timeline.clock.uptime_s():
            pass
        rounds.work(bundles_within_s=math.inf)
        problems += rounds.changes.errors.problems()
        problems += rounds.changes.skipped.problems(tree)
    return [*problems, *file_problems(config, store)]
