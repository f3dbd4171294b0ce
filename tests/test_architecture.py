"""Who may import whom, as docs/internals/architecture.md lists it."""

import ast
import re
from collections import Counter

import pytest

from opecd.engine.interface import EngineControl
from tests.support.basics import REPOSITORY

# Each folder may import only from those before it. The modules beside them come first of all.
LAYERS = [
    *("opecd.model", "opecd.policy", "opecd.config", "opecd.scheduler"),
    *("opecd.device", "opecd.net", "opecd.transports", "opecd.store", "opecd.history"),
    *("opecd.uploads", "opecd.watch", "opecd.engine", "opecd.service"),
    *("opecd.client", "opecd.setup", "sim_backend", "opecd.report", "opecd.cli"),
]
PURE_LAYERS = ("opecd.model", "opecd.policy", "opecd.scheduler")
PURE_MODULES = {
    *(
        "bisect",
        "calendar",
        "collections",
        "collections.abc",
        "dataclasses",
        "datetime",
        "enum",
        "fnmatch",
        "functools",
    ),
    *(
        "ipaddress",
        "itertools",
        "math",
        "random",
        "re",
        "typing",
        "unicodedata",
        "zlib",
        "opecd.units",
    ),
}
SOURCES = {
    str(path.relative_to(REPOSITORY)): path.read_text()
    for top in ("opecd", "sim_backend")
    for path in sorted((REPOSITORY / top).rglob("*.py"))
}


def layer_of(module):
    return next((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), None)


def modules_that_match(pattern):
    return {path for path, text in SOURCES.items() if re.search(pattern, text)}


def imports_of(layer):
    paths = [path for path in SOURCES if layer_of(path.replace("/", ".")) == layer]
    for path in set(paths) - {"opecd/__init__.py", "opecd/__main__.py"}:
        for node in ast.walk(ast.parse(SOURCES[path])):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_has_its_layer():
    assert {
        path for path in SOURCES if path.count("/") > 1 and not layer_of(path.replace("/", "."))
    } == set()


@pytest.mark.parametrize("layer", [None, *LAYERS])
def test_imports_point_one_way(layer):
    allowed = {None, *LAYERS[: LAYERS.index(layer) + 1]} if layer else {None}

    assert {name for name in imports_of(layer) if layer_of(name) not in allowed} == set()


@pytest.mark.parametrize("layer", PURE_LAYERS)
def test_decisions_have_no_clock_socket_or_disk(layer):
    outside = {name for name in imports_of(layer) if layer_of(name) not in PURE_LAYERS}

    assert {name for name in outside if not {name, name.rpartition(".")[0]} & PURE_MODULES} == set()
    assert not any(layer_of(p.replace("/", ".")) == layer for p in modules_that_match(r"\.now\("))


def test_only_the_commands_use_the_terminal():
    assert all(path.startswith("opecd/cli/") for path in modules_that_match(r"import click"))


def test_folders_are_small_and_no_module_hides_behind_an_underscore():
    assert max(Counter(path.rpartition("/")[0] for path in SOURCES).values()) <= 25
    assert [path for path in SOURCES if re.search(r"/_(?!_init__|_main__)", path)] == []


def test_no_two_classes_share_a_name():
    names = Counter(
        name for text in SOURCES.values() for name in re.findall(r"(?m)^class (\w+)", text)
    )

    assert [name for name, times in names.items() if times > 1] == []


def test_all_sql_is_in_the_store():
    with_sql = modules_that_match(
        r"\b(SELECT|INSERT|UPDATE|PRAGMA|ORDER BY)\b|(queue|sources)\.where\("
    )

    outside = {path for path in with_sql if not path.startswith("opecd/store/")}
    assert outside == {"opecd/watch/databases.py"}  # it reads the owner's databases, not ours


def test_the_service_knows_only_the_engines_interface():
    used = {
        name
        for path, text in SOURCES.items()
        if path.startswith(("opecd/service/", "opecd/setup/", "opecd/cli/"))
        for name in re.findall(r"(?<!opecd\.)engine\.(\w+)", text)
    }
    assert used == {name for name in vars(EngineControl) if not name.startswith("_")}


def test_one_module_changes_states_and_no_sql_goes_round_the_tables():
    assert modules_that_match(r"(queue|sources)\.move(_\w+)?\(") == {"opecd/uploads/lifecycle.py"}
    setting_states = modules_that_match(r"(?s)SET\b(?:(?!WHERE|\n\n).)*state\s*=")
    assert {path for path in setting_states if "/schema/" not in path} == {
        "opecd/store/queue.py",
        "opecd/store/sources.py",
    }


def test_one_function_deletes_the_users_files():
    deleting = modules_that_match(r"\b(unlink|os\.remove|rmtree)\(")

    assert {path for path in deleting if path.split("/")[1] in ("watch", "uploads", "engine")} == {
        "opecd/uploads/deletion.py",
        "opecd/uploads/intake.py",  # the symlink that `add --move` was given
    }


def test_the_state_folder_is_reached_only_through_its_guard():
    by_path = (
        r"(os\.(open|stat|lstat|listdir|scandir|unlink|remove|rename|link|chown|chmod|mkdir)"
        r"|os\.path\.(exists|isfile|isdir)|shutil\.\w+|replace_file|open_beneath"
        r"|\.(read_bytes|read_text|write_bytes|write_text|unlink|touch|chmod|r?glob|iterdir))\("
    )
    keepers = ("opecd/store/", "opecd/device/memory.py", "opecd/service/control.py")
    keepers += ("opecd/uploads/recovery.py", "opecd/client/connections")

    assert {path for path in modules_that_match(by_path) if path.startswith(keepers)} == set()
    connecting = modules_that_match(r"sqlite3\.connect\(")
    assert connecting == {"opecd/store/database.py", "opecd/watch/databases.py"}
    # Elsewhere, a path in the folder may be shown in a message or handed to the store.
    joined = r"(state_dir|store\.folder)( / (?![\w.]+}|LEDGER_FILE)|\.(r?glob|iterdir|joinpath))"
    assert modules_that_match(joined) == set()
