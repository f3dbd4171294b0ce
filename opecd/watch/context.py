"""The objects that the scanner, the inspector and the change handler share."""

from typing import NamedTuple

from opecd.store.store import Store
from opecd.watch.existing import Existing
from opecd.watch.findings import Findings
from opecd.watch.tracker import Tracker
from opecd.watch.volumes import Volumes


class Context(NamedTuple):
    store: Store
    findings: Findings
    tracker: Tracker
    existing: Existing
    volumes: Volumes
