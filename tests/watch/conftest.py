import tempfile
from pathlib import Path

import pytest

from tests.support.cards import ext4_card, ext4_image
from tests.support.chaos import IN_MEMORY
from tests.support.watching import WatchedSystem


@pytest.fixture
def system(caplog):
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        instance = WatchedSystem(Path(folder), slot_s=2)
        yield instance
        instance.halt()
    assert not [r for r in caplog.get_records("call") if r.exc_info], caplog.text


@pytest.fixture
def on_ext4(folder):
    """The same, on a file system that reuses inode numbers."""
    with ext4_card(ext4_image(folder / "card.img"), folder / "card") as card:
        instance = WatchedSystem(card, slot_s=2)
        yield instance
        instance.halt()
