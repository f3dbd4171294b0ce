"""The manual's examples load, and its lists are whole."""

import re
import shlex
from dataclasses import replace

import click
import pytest

from opecd.cli.main import COMMANDS, main
from opecd.config.load import load_config
from opecd.config.model import POLICY_NAMES, Config
from opecd.model.reasons import Reason
from opecd.policy.catalogue import POLICIES, make_policy
from sim_backend.scenarios.scenario_file import read_scenario
from tests.support.basics import REPOSITORY
from tests.support.diagram import diagram

DOCS = REPOSITORY / "docs"
PAGES = {path: path.read_text() for path in (REPOSITORY / "README.md", *sorted(DOCS.rglob("*.md")))}
DESTINATION = '\n[destination.archive]\nurl = "https://example.org/"\n'


def blocks(language):
    for path, text in PAGES.items():
        for number, block in enumerate(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)):
            yield pytest.param(path.name, block, id=f"{path.relative_to(REPOSITORY)} {number}")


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
        r"```toml\n(.*?)\[\[link\]\]", PAGES[DOCS / "reference/configuration.md"], re.DOTALL
    )[1]
    (tmp_path / "c.toml").write_text(example + DESTINATION)
    shown = load_config(tmp_path / "c.toml")
    given = {
        key: getattr(shown, key)
        for key in ("state_dir", "path", "destinations", "default_destination")
    }

    assert set(POLICY_NAMES) == set(POLICIES)
    plans = {name: replace(plan, cap_is_set=False) for name, plan in shown.plans.items()}
    assert replace(shown, plans=plans) == Config(**given, v=make_policy("opec", 10).v)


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
    reasons, commands = (PAGES[DOCS / f"reference/{name}.md"] for name in ("reasons", "commands"))

    assert not [r for r in Reason if f"| `{r.code}` | {r.value} |" not in reasons]
    assert not [name for name in COMMANDS if not re.search(rf"`(opecd )?{name}\b", commands)]


def test_every_problem_is_listed():
    source = "".join(path.read_text() for path in (REPOSITORY / "opecd").rglob("*.py"))
    codes = set(re.findall(r'\bProblem\(\s*"([a-z-]+)"', source))

    assert codes
    assert not [code for code in codes if f"`{code}`" not in PAGES[DOCS / "reference/reasons.md"]]


def test_the_state_diagram_is_the_table():
    assert f"```mermaid\n{diagram()}```" in PAGES[DOCS / "internals/architecture.md"]


def links_on(path):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[path]):
        yield (path.parent / target).resolve() if target else path, anchor


def anchors_on(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", PAGES[path].lower(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(REPOSITORY)))
def test_every_link_leads_somewhere(path):
    for page, anchor in links_on(path):
        assert page.exists()
        assert not anchor or anchor in anchors_on(page)


def test_the_index_lists_every_page():
    listed = {page for page, _ in links_on(DOCS / "README.md")}

    assert listed == {path for path in PAGES if path.name != "README.md"}
