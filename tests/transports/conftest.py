import tempfile
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest

from tests.support.every_server import FURTHER_SERVERS
from tests.support.program_servers import RCLONE_REMOTES

KINDS = FURTHER_SERVERS | RCLONE_REMOTES


@pytest.fixture(scope="session")
def more_running_servers():
    with ExitStack() as stack:

        @cache
        def get(name):
            # Some of them work as another user, who could not enter pytest's own folders.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="opecd-test-")))
            folder.chmod(0o755)
            return stack.enter_context(KINDS[name](folder))

        yield get


@pytest.fixture
def server(request, running_servers, more_running_servers):
    """As elsewhere, with a wider choice."""
    name = getattr(request, "param", "webdav")
    instance = (more_running_servers if name in KINDS else running_servers)(name)
    instance.new_place()
    return instance
