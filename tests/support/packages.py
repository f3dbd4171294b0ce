"""opecd in the forms that users install."""

import shutil
import sys

from tests.support.basics import REPOSITORY, program
from tests.support.lab import run


def copy_of_source(folder):
    for name in ("opecd", "sim_backend", "systemd"):
        shutil.copytree(
            REPOSITORY / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(REPOSITORY / name, folder)
    return folder


def build_wheel(folder):
    """By way of the sdist."""
    run(sys.executable, "-m", "build", "--outdir", folder, copy_of_source(folder / "source"))
    (wheel,) = folder.glob("*.whl")
    return wheel


def build_git_url(folder):
    git = [program("git", "git"), "-C", copy_of_source(folder)]
    git += ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
        run(*git, *words)
    return f"git+file://{folder}"


def build_deb(folder):
    program("dpkg-deb", "dpkg")
    run(sys.executable, REPOSITORY / "deb/build.py", folder)
    (package,) = folder.glob("opecd_*_all.deb")
    return package
