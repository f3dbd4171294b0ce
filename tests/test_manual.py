"""The manual's examples load, and its lists are whole."""

import re
import shlex

import click
import pytest

from opecd.cli.main import COMMANDS, main
from opecd.config.load import load_config
from opecd.config.model import POLICY_NAMES, Config
from opecd.policy.catalogue import POLICIES, make_policy
from opecd.policy.reasons import Reason
from sim_backend.scenario_file import read_scenario
from tests.support.basics import REPOSITORY
from tests.support.diagram import diagram

PAGES = {
    path: path.read_text()
    for path in (REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md")))
}
DESTINATION = '\n[destination.archive]\nurl = "https://example.org/"\n'


def blocks(language):
    for path, text in PAGES.items():
        for number, block in enumerate(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)):
            yield pytest.param(path.name, block, id=f"{path.name} {number}")


@pytest.mark.parametrize(("page", "example"), list(blocks("toml")))
def test_every_toml_example_loads(tmp_path, page, example):
    path = tmp_path / "example.toml"
    if page == "simulation.md":
        path.write_text(example)
        assert read_scenario(path).draw(0).slots
    else:
        path.write_text(example + ("" if "[destination." in example else DESTINATION))
        assert load_config(path).destinations


def test_the_values_shown_as_defaults_are_the_defaults(tmp_path):
    example = re.search(
        r"```toml\n(.*?)\[\[link\]\]", PAGES[REPOSITORY / "docs/configuration.md"], re.DOTALL
    )[1]
    (tmp_path / "c.toml").write_text(example + DESTINATION)
    shown = load_config(tmp_path / "c.toml")
    given = {
        key: getattr(shown, key)
        for key in ("state_dir", "path", "destinations", "default_destination")
    }

    assert set(POLICY_NAMES) == set(POLICIES)
    assert shown == Config(**given, v=make_policy("opec", 10).v)


@pytest.mark.parametrize(
    ("page", "example"), [block for block in blocks("sh") if "opecd " in block.values[1]]
)
def test_every_command_line_parses(page, example):
    for line in re.findall(r"(?:^|sudo |\| )opecd ([^#>\n]*)", example, re.MULTILINE):
        name, *words = shlex.split(
            line.removeprefix("-c ").partition(" ")[2] if line.startswith("-c ") else line
        )
        assert main.get_command(click.Context(main), name).make_context(name, words)


def test_every_reason_and_command_is_listed():
    page = PAGES[REPOSITORY / "docs/commands.md"]

    assert all(f"| `{reason.code}` | {reason.value} |" in page for reason in Reason)
    assert all(f"`{command}" in page for command in COMMANDS)


def test_the_state_diagram_is_the_table():
    assert f"```mermaid\n{diagram()}```" in PAGES[REPOSITORY / "docs/architecture.md"]


def test_every_link_leads_somewhere():
    for path, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            page = (path.parent / target).resolve() if target else path
            assert page.exists(), f"{path.name}: {target}"
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in PAGES[page].lower(), (
                f"{path.name}: {anchor}"
            )
