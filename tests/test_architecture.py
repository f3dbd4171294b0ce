"""Who may import whom, as docs/internals/architecture.md draws it."""

import ast
import json
import re
import subprocess
import sys

import pytest

from tests.support.basics import REPOSITORY

SHARED = {"errors", "installation", "files", "mounts", "names", "problems", "text", "units"}
MAY_IMPORT = {
    "policy": set(),
    "config": {"policy", *SHARED},
    "device": {"policy", "config", *SHARED},
    "scheduler": {"policy", "device", "transports"},
    "store": {"policy", "scheduler", "config", "device", *SHARED},
    "transports": {"policy", "config", "device", *SHARED},
    "uploads": {"policy", "config", "device", "store", "transports", *SHARED},
}
MAY_IMPORT["daemon"] = {"uploads", "scheduler", *MAY_IMPORT["uploads"]}
ENGINE = {"daemon", *MAY_IMPORT["daemon"]}
MAY_IMPORT |= {
    "watch": {"uploads", *MAY_IMPORT["uploads"]},
    "diagnosis": {"watch", *ENGINE},
    "system": {"diagnosis", "watch", *ENGINE},
    "client": {"system", "diagnosis", "watch", *ENGINE},
    "sim_backend": {"system", "diagnosis", "watch", *ENGINE},
}
PURE = {
    "calendar",
    "collections",
    "dataclasses",
    "datetime",
    "enum",
    "functools",
    "itertools",
    "math",
    "re",
    "typing",
}


def imports_of(part):
    folder = REPOSITORY / ("sim_backend" if part == "sim_backend" else f"opecd/{part}")
    for path in folder.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ([*alias.name.split("."), "__version__"] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_point_one_way(part):
    ours = {
        name[1] if name[0] == "opecd" else name[0]
        for name in imports_of(part)
        if name[0] in ("opecd", "sim_backend")
    }

    assert ours
    assert ours - {part, "__version__"} <= MAY_IMPORT[part]


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_only_the_commands_render(part):
    assert "click" not in {name[0] for name in imports_of(part)}


@pytest.mark.parametrize("part", ["policy", "scheduler"])
def test_decisions_have_no_clock_socket_or_disk(part):
    outside = {".".join(name[:3]) for name in imports_of(part) if name[0] not in PURE}
    values = {"opecd.model.links", "opecd.model.failures", "random.__version__"}
    inside = ("opecd.policy", f"opecd.{part}")

    assert {name for name in outside if not name.startswith(inside)} <= values
    assert not [p for p in (REPOSITORY / "opecd" / part).glob("*.py") if ".now(" in p.read_text()]


def modules_that_match(pattern):
    paths = (path for top in ("opecd", "sim_backend") for path in (REPOSITORY / top).rglob("*.py"))
    return {
        str(path.relative_to(REPOSITORY))
        for path in paths
        if "schema" not in path.parts and re.search(pattern, path.read_text())
    }


def test_one_module_changes_states_and_no_sql_goes_round_the_tables():
    assert modules_that_match(r"(queue|sources)\.move(_all)?\(") == {"opecd/uploads/lifecycle.py"}
    assert modules_that_match(r"(?s)SET\b(?:(?!WHERE|\n\n).)*state\s*=") == {
        "opecd/store/queue.py",
        "opecd/store/sources.py",
    }


def test_one_function_deletes_the_users_files():
    deleting = modules_that_match(r"\b(unlink|os\.remove|rmtree)\(")

    assert {path for path in deleting if path.split("/")[1] in ("watch", "uploads", "daemon")} == {
        "opecd/uploads/deletion.py",
        "opecd/uploads/intake.py",  # the symlink that `add --move` was given
    }


@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_the_daemon_loads_nothing_that_it_does_not_use(opecd, server):
    opecd.configure(server.settings()).start(PYTHONPROFILEIMPORTTIME="1")
    opecd.reaches(opecd.add("clip", 10), "done")
    loaded = {line.rpartition("|")[2].strip() for line in opecd.output.splitlines()}

    assert "opecd.net.http.client" in loaded
    assert not loaded & {
        "numpy",
        "sim_backend",
        "paramiko",
        "dns",
        "opecd.cli.render",
        "opecd.transports.s3.client",
    }


def test_quick_commands_load_nothing_slow(opecd, server):
    opecd.configure(server.settings()).start()
    script = """import json, sys; from opecd.cli.main import main
main(standalone_mode=False); print(json.dumps([*sys.modules]))"""
    for command in (["status"], ["add", opecd.file("clip", 10)]):
        output = subprocess.check_output(
            [sys.executable, "-c", script, "-c", opecd.config, *command], text=True
        )
        assert not {"pyroute2", "numpy", "ssl", "asyncio"} & set(
            json.loads(output.splitlines()[-1])
        )
