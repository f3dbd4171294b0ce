import math

import pytest

from opecd.config import load
from opecd.config.load import find_config, load_config
from opecd.errors import InputError

CLEAN = """\
state_dir = "state"

[policy]
name = "paper"
deadline = "never"

[cellular]
cap = "2GB"
reset_day = 15

[[link]]
ssid = "Café"
metered = false

[destination.archive]
url = "tus+https://example.org/files"

[[watch]]
path = "clips"
after = "delete"
"""
MINIMAL = '[destination.a]\nurl = "https://example.org/"\n'


@pytest.fixture
def read(tmp_path):
    def read(text):
        path = tmp_path / "opecd.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path)

    return read


def test_the_defaults_are_the_documented_ones(read):
    config = read(MINIMAL)
    limits, plan = config.limits, config.plans["cellular"]

    assert (config.policy, config.slot_s, config.deadline_s) == ("opec", 10, 86400)
    assert (limits.budget_w, limits.burst_j, limits.battery_floor_percent) == (0.8, 3600, 15)
    assert (plan.cap_bytes, plan.reset_day, plan.roaming) == (1e9, 1, False)


def test_paths_are_relative_to_the_file_and_a_watch_inherits(read, tmp_path):
    config = read(CLEAN)
    (watch,) = config.watches

    assert (config.state_dir, watch.path) == (tmp_path / "state", tmp_path / "clips")
    assert (*watch.destinations, watch.deadline_s, watch.delete_after) == (
        "archive",
        math.inf,
        True,
    )


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("[policy]", "[Policy]")
        .replace("cap =", "CAP =")
        .replace('"paper"', '"Paper"'),
        CLEAN.replace("reset_day", "reset-day").replace("tus+https", "TUS+HTTPS"),
    ],
    ids=["bom", "utf-16", "utf-16 unmarked", "crlf", "cr", "letter case", "spelling"],
)
def test_a_file_saved_another_way_means_the_same(read, saved):
    assert read(saved) == read(CLEAN)


def test_all_mistakes_are_reported_together_with_their_lines(read):
    wrong = (
        CLEAN.replace('"2GB"', "2000").replace("deadline", "dealine").replace('"delete"', '"delet"')
    )
    with pytest.raises(InputError) as refused:
        read(wrong)

    lines = sorted(line.partition("opecd.toml:")[2] for line in refused.value.args)
    assert lines[0] == '20: watch[1].after: unknown value "delet"; did you mean "delete"?'
    assert lines[1] == '5: policy.dealine: unknown key; did you mean "deadline"?'
    assert lines[2].startswith('8: cellular.cap: expected a size such as "200MB"')
    assert len(lines) == 3


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("", "no destination"),
        (CLEAN.encode("cp1252"), "line 12: not UTF-8"),
        ("My camera\n" + CLEAN, "line 1"),
        (MINIMAL + "[cellular]\ncap = 1GB", "quotes around"),
        (MINIMAL + '[cellular]\ncap = "1GB"\nCap = "2GB"', 'also given as "cap"'),
        (MINIMAL + 'region = "x"', "does not apply to put"),
        ('[destination]\nurl = "https://example.org"', "give the destination a name"),
        ('[destination.a]\nurl = "webdavs://example.org"', 'did you mean "webdav'),
        (MINIMAL + '[[link]]\nkind = "wifi"', "say which link"),
        (MINIMAL + '[[link]]\nmatch = "w*"\ndns = ["router"]', "IP address"),
        (MINIMAL + '[[watch]]\npath = "a"\nto = "b"', 'no destination is named "b"'),
        (MINIMAL + '[[watch]]\npath = "a"\nafter = "delete"\n[[watch]]\npath = "a/b"', "never own"),
        (MINIMAL + '[hooks]\non_done = "echo $OPECD_NAME"', "a program and its arguments"),
        (MINIMAL + "[policy]\nv = nan", "expected a number"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("#" * 1_000_001, "larger than the limit of 1 MB"),
    ],
    ids=lambda value: value[:30] if len(value) < 40 else "",
)
def test_a_mistake_is_named(read, text, says):
    with pytest.raises(InputError, match=says):
        read(text)


def test_no_secret_is_shown_in_a_mistake_or_a_repr(read):
    for url in (
        "https://me:hunter2@example.org:port/",
        "htps://me:hunter2@example.org/",
        "me:hunter2@host",
    ):
        with pytest.raises(InputError) as refused:
            read(f'[destination.a]\nurl = "{url}"')
        assert "hunter2" not in str(refused.value)
    assert "hunter2" not in repr(read('[destination.a]\nurl = "https://me:hunter2@example.org/"'))


def test_secrets_come_from_files_the_environment_and_systemd(read, tmp_path, monkeypatch):
    (tmp_path / "token").write_text("from a file\r\n")
    monkeypatch.setenv("TOKEN", "from the environment")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    sources = 'A = { file = "token" }, B = { env = "TOKEN" }, C = { credential = "token" }'
    headers = read(MINIMAL + f"headers = {{ {sources} }}").destinations["a"].headers

    assert [secret.reveal() for secret in headers.values()] == [
        "from a file",
        "from the environment",
        "from a file",
    ]


def test_the_search_order(tmp_path, monkeypatch):
    monkeypatch.setattr(load, "SYSTEM_CONFIG", tmp_path / "system.toml")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    with pytest.raises(InputError, match="opecd init URL"):
        find_config(None)
    for path in (tmp_path / "system.toml", tmp_path / "opecd/opecd.toml"):
        path.parent.mkdir(exist_ok=True)
        path.touch()
        assert find_config(None) == path
    monkeypatch.setenv("OPECD_CONFIG", "/dev/null")
    assert (str(find_config(None)), find_config(tmp_path)) == ("/dev/null", tmp_path)


@pytest.mark.parametrize(
    ("again", "advice"),
    [('[cellular]\nburst = "50MB"', "move these keys into it"), ('cap = "2GB"', "keep one")],
)
def test_what_is_given_twice_is_not_blamed_on_its_quotes(tmp_path, again, advice):
    (tmp_path / "c.toml").write_text(f'[cellular]\ncap = "1GB"\n{again}\n')

    with pytest.raises(InputError, match=f"line 3.*{advice}"):
        load_config(tmp_path / "c.toml")
