"""Choosing the servers that a test runs on. Those beyond the usual few need `make test-servers`."""

import pytest

from tests.support.folder_servers import FOLDER_SERVERS
from tests.support.more_servers import MORE_SERVERS
from tests.support.servers import SERVERS
from tests.support.store_servers import STORE_SERVERS

FURTHER_SERVERS = FOLDER_SERVERS | MORE_SERVERS | STORE_SERVERS
EVERY_SERVER = SERVERS | FURTHER_SERVERS
FOLDERS = [name for name in EVERY_SERVER if name.startswith(("webdav", "sftp", "put"))]


def on(*names, quick=SERVERS):
    """Run on each of these servers; in `make test`, only on those that are `quick`."""
    chosen = [pytest.param(n, marks=() if n in quick else pytest.mark.servers) for n in names]
    return pytest.mark.parametrize("server", chosen, indirect=True)
