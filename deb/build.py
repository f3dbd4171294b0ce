"""Builds opecd_VERSION_all.deb in the given folder. It needs pip and dpkg-deb, and no root.

Compiled libraries come from Debian. The others are pure Python, which Debian 12 lacks or has too
old, and are carried in /usr/lib/opecd.
"""

import gzip
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterable, Iterator
from importlib.metadata import Distribution, distributions
from pathlib import Path
from tempfile import TemporaryDirectory

HERE = Path(__file__).resolve().parent
SOURCE = HERE.parent
LIBRARY = "usr/lib/opecd"
# Each library's Debian package, and the epoch that its versions have there.
FROM_DEBIAN = {
    "matplotlib": ("python3-matplotlib", ""),
    "numpy": ("python3-numpy", "1:"),
    "psutil": ("python3-psutil", ""),
    "scipy": ("python3-scipy", ""),
}
UNITS = ("opecd.service", "opecd-once.service", "opecd-once.timer")
COMPLETIONS = {
    "bash": "usr/share/bash-completion/completions/opecd",
    "zsh": "usr/share/zsh/vendor-completions/_opecd",
    "fish": "usr/share/fish/vendor_completions.d/opecd.fish",
}


def build(tree: Path, output: Path) -> Path:
    project = tomllib.loads((SOURCE / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = project["dependencies"]
    carried = _carry(tree / LIBRARY, [r for r in needed if _name(r) not in FROM_DEBIAN])
    for path, content in _files(tree / LIBRARY, carried):
        _write(tree / path, content)

    version = next(library.version for library in carried if library.name == "opecd")
    files = sorted(path for path in tree.rglob("*") if path.is_file())
    control = (HERE / "control").read_text()
    control = control.format(
        version=version,
        size_kib=sum(path.stat().st_size // 1024 + 1 for path in files),
        depends=_in_debian_words(needed),
        suggests=_in_debian_words([*extras["plot"], *extras["bounds"]]),
    )
    sums = (f"{hashlib.md5(p.read_bytes()).hexdigest()}  {p.relative_to(tree)}\n" for p in files)
    _write(tree / "DEBIAN/control", control)
    _write(tree / "DEBIAN/md5sums", "".join(sums))
    for script in ("postinst", "prerm", "postrm"):
        _write(tree / "DEBIAN" / script, (HERE / script).read_text())

    package = output / f"opecd_{version}_all.deb"
    output.mkdir(parents=True, exist_ok=True)
    _run("dpkg-deb", "--root-owner-group", "-Zxz", "-z3", "--build", tree, package)
    return package


def _carry(folder: Path, requirements: list[str]) -> list[Distribution]:
    """`--platform any` refuses whatever is compiled."""
    _run(
        sys.executable, "-m", "pip", "install", "--quiet", "--target", folder, "--no-deps",
        "--no-compile", "--only-binary=:all:", "--platform=any", "--python-version=3.11",
        SOURCE, *requirements,
    )  # fmt: skip
    shutil.rmtree(folder / "bin")
    for trace in folder.glob("*.dist-info/direct_url.json"):  # names the builder's folders
        trace.unlink()
    return sorted(distributions(path=[str(folder)]), key=lambda library: library.name)


def _files(library: Path, carried: list[Distribution]) -> Iterator[tuple[str, str | bytes]]:
    def python(*words: str | Path) -> str:
        return _run(sys.executable, "-BP", *words, PYTHONPATH=str(library))

    yield "usr/bin/opecd", (HERE / "opecd").read_text()
    # For `import opecd` in users' programs. It comes last on their path, so it hides nothing.
    yield "usr/lib/python3/dist-packages/opecd.pth", f"/{LIBRARY}\n"
    yield "usr/share/python3/runtime.d/opecd.rtupdate", (HERE / "opecd.rtupdate").read_text()
    yield "usr/lib/sysusers.d/opecd.conf", (SOURCE / "systemd/opecd.sysusers").read_text()
    for name in UNITS:
        unit = (SOURCE / "systemd" / name).read_text()
        yield f"usr/lib/systemd/system/{name}", unit.replace("/usr/local/bin/", "/usr/bin/")
    for shell, path in COMPLETIONS.items():
        yield path, python("-m", "opecd", "completion", shell)
    manual = python(HERE / "manual.py")
    yield "usr/share/man/man1/opecd.1.gz", gzip.compress(manual.encode(), mtime=0)
    for page in (
        SOURCE / "README.md",
        SOURCE / "CHANGELOG.md",
        *sorted((SOURCE / "docs").rglob("*.*")),
    ):
        yield f"usr/share/doc/opecd/{page.relative_to(SOURCE)}", page.read_bytes()
    yield "usr/share/doc/opecd/copyright", _copyright(carried)


def _copyright(carried: list[Distribution]) -> str:
    others = "".join(f"  {c.name} {c.version}\n" for c in carried if c.name != "opecd")
    return (
        f"{(SOURCE / 'LICENSE').read_text()}\n"
        "This package also carries these libraries, unchanged. The licence of each is in its\n"
        f".dist-info folder under /{LIBRARY}.\n\n{others}"
    )


def _in_debian_words(requirements: Iterable[str]) -> str:
    """Those that Debian provides, as the value of a Depends field."""
    relations = set()
    for requirement in requirements:
        if _name(requirement) in FROM_DEBIAN:
            package, epoch = FROM_DEBIAN[_name(requirement)]
            least = re.search(r">= *([\d.]+)", requirement)
            relations.add(f"{package} (>= {epoch}{least[1]})" if least else package)
    return ", ".join(sorted(relations))


def _name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower()


def _write(path: Path, content: str | bytes) -> None:
    data = content.encode() if isinstance(content, str) else content
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    path.chmod(0o755 if data.startswith(b"#!") else 0o644)


def _run(*command: str | Path, **environment: str) -> str:
    return subprocess.check_output(command, env=os.environ | environment, text=True)


if __name__ == "__main__":
    os.umask(0o022)
    with TemporaryDirectory(prefix="opecd-deb-") as scratch:
        print(build(Path(scratch) / "opecd", Path(sys.argv[1])))
