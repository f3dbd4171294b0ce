import tempfile
from pathlib import Path

import pytest

from tests.support.chaos import IN_MEMORY
from tests.support.watching import WatchedSystem


@pytest.fixture
def system(caplog):
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        instance = WatchedSystem(Path(folder), slot_s=2)
        yield instance
        instance.halt()
    assert not [r for r in caplog.get_records("call") if r.exc_info], caplog.text
