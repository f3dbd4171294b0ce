"""By when a device that sleeps must be awake again."""

import math
from collections.abc import Collection

from opecd.config.model import Config
from opecd.engine.tariffs import next_untried_s
from opecd.model.links import Link
from opecd.policy.accounts import Accounts
from opecd.scheduler.sleep import Effort, wake_by_s
from opecd.store.store import Store
from opecd.watch.problems import next_version_in_s


def wake_in_s(
    config: Config, store: Store, accounts: Accounts, links: Collection[Link], tried_s: float
) -> float:
    """The time until the next wake: for queued files, or a coming bundle, version or heartbeat."""
    max_rate = min((rule.max_rate for rule in config.links if rule.max_rate), default=math.inf)
    effort = Effort.on(links, config.limits, accounts)._replace(max_rate=max_rate)
    wake_s = wake_by_s(store.backlog.waiting(), accounts, tried_s, effort)
    if math.isfinite(wake_s):  # free hours may begin before then, and save the data
        clock, now_s = store.timeline.clock, store.timeline.now_s()
        wake_s = min(wake_s, next_untried_s(config.plans, clock, now_s, tried_s))
    queued_s = wake_s - accounts.as_of_s
    if config.heartbeat:
        made_s = (store.settings.get("heartbeat") or {}).get("made_s", -math.inf)
        queued_s = min(queued_s, max(made_s + config.heartbeat.every_s - accounts.as_of_s, 0))
    return min(queued_s, next_version_in_s(config, store))
