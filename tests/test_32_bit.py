"""The Debian package on a bare 32-bit Debian, where sizes and offsets could overflow."""

import filecmp
import shutil

import pytest

from tests.support.basics import content, need_root, program
from tests.support.lab import run
from tests.support.packages import build_deb
from tests.support.servers import SERVERS

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """From this machine's own mirror."""
    need_root()
    folder = tmp_path_factory.mktemp("i386")
    mirror = run("apt-get", "indextargets", "--format=$(REPO_URI)", "Label: Debian").split()[0]
    run(program("debootstrap", "debootstrap"), "--arch=i386", "--variant=minbase",
        "--include=ca-certificates", "bookworm", folder, mirror)  # fmt: skip
    shutil.copy("/etc/ssl/certs/ca-certificates.crt", folder / "etc/ssl/certs")
    shutil.copy(build_deb(tmp_path_factory.mktemp("deb")), folder / "opecd.deb")
    run(*inside(folder), "apt-get", "install", "-y", "--no-install-recommends", "/opecd.deb")
    yield folder
    shutil.rmtree(folder)


def inside(root):
    """A command prefix. Its mounts end with the command."""
    script = """for name in dev proc sys tmp; do mount --rbind /$name "$0/$name"; done
        exec chroot "$0" env DEBIAN_FRONTEND=noninteractive "$@" """
    return ["unshare", "--mount", "sh", "-ec", script, str(root)]


@pytest.fixture
def opecd(opecd, root):
    opecd.command = lambda *words: [*inside(root), "opecd", "-c", opecd.config, *map(str, words)]
    return opecd


def test_the_demo_passes(root):
    assert run(*inside(root), "python3", "-c", "import sys; print(sys.maxsize)") == f"{2**31 - 1}\n"
    assert "All hashes match" in run(*inside(root), "opecd", "demo")


@pytest.mark.parametrize(("kind", "tls"), [("sftp", False), ("webdav", True)])
def test_a_file_of_over_4_gib_arrives_across_a_restart(opecd, kind, tls):
    size_bytes, ends = 2**32 + 2**20, content(2**20)
    with opecd.file("film", ends).open("r+b") as film:
        film.seek(size_bytes - len(ends))
        film.write(ends[::-1])
    watch = {"path": opecd.folder / "in", "settle": "0s"}
    with SERVERS[kind](opecd.folder / "server", tls=tls) as server:
        opecd.configure(server.settings(), watch=[watch], energy={"budget": "unlimited"}).start()
        if server.resumes:
            opecd.until(lambda: any(u["sent_bytes"] > 2**31 for u in opecd.queue()), 1500)
        opecd.kill()
        opecd.start().until(lambda: [u["state"] for u in opecd.queue()] == ["done"], 1500, 1)

        assert filecmp.cmp(film.name, server.root / "film", shallow=False)
        assert "4.3 GB" in opecd.spawn("queue", "--all")
