import os
from contextlib import ExitStack

import pytest

from tests.support.lab import NOBODY, RULES, SERVER_NAME, Lab, as_user
from tests.support.managers import Managers
from tests.support.servers import Tus


@pytest.fixture
def lab(request):
    with Lab(**getattr(request, "param", {})) as instance:
        yield instance


@pytest.fixture
def serve(lab, opecd):
    """Start a server in the lab, and point opecd at it. The daemon will run as nobody."""
    opecd.state.mkdir()
    os.chown(opecd.state, NOBODY, NOBODY)
    opecd.prefix = [*lab.in_device, *as_user()]
    with ExitStack() as stack:

        def start(kind=Tus, tls=False, host=None):
            instance = kind(opecd.folder / "server", lab.address, lab.in_server, tls, [SERVER_NAME])
            stack.enter_context(instance)
            opecd.configure(instance.settings(host), link=RULES)
            return instance

        yield start


@pytest.fixture
def managers(lab, folder, monkeypatch):
    """A system bus for the lab's device, on which a test starts the managers that it needs."""
    with Managers(lab, folder / "managers") as instance:
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", instance.address)
        yield instance


@pytest.fixture
def etc(lab, serve, opecd):
    """Give the daemon its own copies of files in /etc."""

    def replace(**files):
        mounts = []
        for name, text in files.items():
            (opecd.folder / name).write_text(text)
            mounts.append(f"mount --bind {opecd.folder / name} /etc/{name.replace('_', '.')}")
        script = " && ".join([*mounts, 'exec "$@"'])
        opecd.prefix = [*lab.in_device, "sh", "-c", script, "-", *as_user()]

    return replace
