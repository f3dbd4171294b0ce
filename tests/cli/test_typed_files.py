"""What people type gives the right value, or a quick message that names the cause."""

import pytest

from opecd.config.load import load_config
from opecd.errors import InputError
from sim_backend.scenarios.traces import read_trace
from sim_backend.world.sun import read_sun

DESTINATION = '[destination.a]\nurl = "http://127.0.0.1:9/"\n'


def config_from(folder, text):
    (folder / "opecd.toml").write_text(DESTINATION + text)
    return load_config(folder / "opecd.toml")


@pytest.mark.parametrize("mark", [";", "\t"])
@pytest.mark.parametrize(
    ("read", "rows"),
    [
        (read_trace, ["time_s wifi_mbps cellular_mbps", "0 1 2", "3.600 0 2", "7.200 1 2"]),
        (read_sun, ["time_s w_per_m2", "0 0", "3.600 100", "7.200 300"]),
    ],
)
def test_a_point_that_may_mark_thousands_is_refused(tmp_path, read, rows, mark):
    (path := tmp_path / "file.csv").write_text("\n".join(rows).replace(" ", mark))
    with pytest.raises(InputError, match=r'line 4: "7\.200" could have .* a thousands separator'):
        read(path)

    path.write_text(path.read_text().replace("7.200", "7.2"))  # which shows what the point means
    assert read(path)


@pytest.mark.parametrize(
    "written", ["2026/12/01", "2026.12.1", "1 Dec 2026", "1. december 2026", "December 1, 2026"]
)
def test_a_plans_start_may_be_written_in_any_clear_way(tmp_path, written):
    def plan(starts):
        return config_from(tmp_path, f'[cellular]\nrenews = "28d"\nstarts = "{starts}"').plans

    assert plan(written) == plan("2026-12-01")


def test_an_unclear_start_is_not_also_called_missing(tmp_path):
    with pytest.raises(InputError, match="expected a date") as refusal:
        config_from(tmp_path, '[cellular]\nrenews = "28d"\nstarts = "01/12/2026"')

    assert "needs the date" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('[cellular]\nstarts = "01/12/2026"', 'expected a date such as "2026-12-01"'),
        ("a." * 400_000 + "a = 1", "more parts than the limit of 32"),
        ("[" + '"a b" . ' * 100_000 + "a]", "more parts than the limit of 32"),
        ("".join(f'[[watch]]\npath = "w{n}"\n' for n in range(20_000)), "the limit is 1,000"),
        ("".join(f"[plan.p{n}]\n" for n in range(20_000)), "the limit is 1,000"),
    ],
    ids=["date", "key", "section", "watches", "plans"],
)
def test_an_unclear_or_oversized_configuration_is_refused(tmp_path, text, says):
    with pytest.raises(InputError, match=says):
        config_from(tmp_path, text)


def test_as_many_watches_as_the_limit_allows_are_read(tmp_path):
    text = "".join(f'[[watch]]\npath = "w{n}"\nafter = "delete"\n' for n in range(1000))

    assert len(config_from(tmp_path, text).watches) == 1000


def test_a_dry_run_refuses_an_endless_workload(opecd):
    opecd.configure({"url": "http://127.0.0.1:9/"})
    said = opecd("run", "--dry-run", "--workload", "1B/0.001s", "--for", "300d", status=2)

    assert "more than 1,000,000 files" in said.output


def test_a_refusal_names_the_space_at_the_end_of_a_password_file(opecd, server):
    settings = server.settings()
    (secret := opecd.folder / "password").write_text(f"{settings['password']} \n")
    opecd.configure(settings | {"password": {"file": secret}})

    assert f"{secret} ends in a space" in " ".join(opecd("doctor", status=1).output.split())
    opecd.start().waits_for(opecd.add("clip", 10), f"{secret} ends in a space")
