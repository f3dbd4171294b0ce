import os
import runpy
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from opecd.device.volatile import is_forgotten_at_boot
from tests.support.opecd import OWN_WIFI, STARTUP, Opecd, forbid_real_dhcp
from tests.support.servers import SERVERS
from tests.support.system import System

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    return report


@pytest.fixture(scope="session", autouse=True)
def no_real_dhcp():
    """`init` writes its own configuration, so no rule of a test's can keep it from asking."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        if OWN_WIFI:
            forbid_real_dhcp(monkeypatch, os.readlink("/proc/self/ns/net"))
            runpy.run_path(str(STARTUP / "sitecustomize.py"))  # for commands in this process
        yield


@pytest.fixture(autouse=True)
def isolated(monkeypatch):
    """Nothing of the machine's own: no bus, no configuration, no keys, no service manager."""
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path=/nonexistent/bus")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in list(os.environ):
        if name.startswith(
            ("OPECD_", "AWS_ACCESS", "AWS_SE", "NOTIFY_", "JOURNAL_", "INVOCATION_")
        ):
            monkeypatch.delenv(name)


@pytest.fixture
def folder():
    """Unlike pytest's own, one that a daemon running as another user can enter."""
    on_disk = "/var/tmp" if is_forgotten_at_boot(Path(tempfile.gettempdir())) else None
    path = Path(tempfile.mkdtemp(prefix="opecd-test-", dir=on_disk))
    path.chmod(0o755)
    yield path
    shutil.rmtree(path)


@pytest.fixture
def opecd(folder):
    instance = Opecd(folder)
    yield instance
    instance.kill()
    assert "Traceback" not in instance.output, instance.output


@pytest.fixture(scope="session")
def running_servers(tmp_path_factory):
    with ExitStack() as stack:
        started = {}

        def get(name):
            if name not in started:
                started[name] = stack.enter_context(SERVERS[name](tmp_path_factory.mktemp(name)))
            return started[name]

        yield get


@pytest.fixture
def server(request, running_servers):
    """A real server with an empty place on it: nginx's WebDAV, unless the test names another."""
    instance = running_servers(getattr(request, "param", "webdav"))
    instance.new_place()
    return instance


@pytest.fixture
def system(tmp_path):
    """The engine on virtual time."""
    instance = System(tmp_path)
    yield instance
    instance.halt()
