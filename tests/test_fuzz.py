"""Every parser that we wrote gives a value or its own clear error, whatever it is fed."""

import re
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from opecd import units
from opecd.config.destinations import parse_url
from opecd.config.load import load_config
from opecd.errors import InputError
from opecd.model.failures import TransferError
from opecd.names import name_beside, remote_name
from opecd.net.http.replies import Reply
from opecd.text import excerpt, printable
from opecd.transports.s3 import client as s3_client
from opecd.transports.sftp.protocol import Packet, SftpClient
from sim_backend.analysis.replay import simulate
from sim_backend.scenarios.processes import parse_workload
from sim_backend.scenarios.scenario_file import read_scenario
from sim_backend.scenarios.traces import read_trace
from tests.support.basics import REPOSITORY

many = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
CHUNKS = [
    *'0159.,;:/@[]%-+e "\n\t\0é\udc80',
    "GB",
    "min",
    "W",
    "Mbit/s",
    "https://",
    "sftp://",
    "never",
    "9" * 30,
]
mutterings = st.lists(st.sampled_from(CHUNKS), max_size=8).map("".join)
TOML_VALUES = [
    '""',
    '"0s"',
    '"0"',
    "-1",
    "0",
    "1e400",
    "true",
    "[]",
    "[[]]",
    "{}",
    "{a=1}",
    '"\\u0000"',
    '"/"',
    '"1e9"',
    "2026-01-01",
    '"99999d"',
    '"0.1s"',
    '["x", 1]',
]


def example_in(page, containing):
    blocks = re.findall(r"```toml\n(.*?)```", (REPOSITORY / "docs" / page).read_text(), re.DOTALL)
    return next(block for block in blocks if containing in block)


@st.composite
def damaged(draw, page, containing):
    """The manual's full example, with some values replaced and some lines dropped."""
    lines = example_in(page, containing).splitlines()
    for number in draw(st.lists(st.integers(0, len(lines) - 1), max_size=3)):
        key, equals, _ = lines[number].partition("=")
        lines[number] = f"{key}= {draw(st.sampled_from(TOML_VALUES))}" if equals else ""
    return "\n".join(lines)


@pytest.mark.parametrize(
    "parse",
    [
        units.parse_size,
        units.parse_deadline,
        units.parse_budget,
        units.parse_rate,
        parse_workload,
        parse_url,
    ],
)
@many
@given(text=mutterings | st.text())
def test_quantities_and_urls(parse, text):
    with suppress(ValueError):
        assert parse(text) is not None


@many
@given(text=damaged("reference/configuration.md", "state_dir"))
def test_configurations(tmp_path, text):
    (tmp_path / "c.toml").write_text(text)
    with suppress(InputError):
        assert load_config(tmp_path / "c.toml").destinations


@many
@given(text=damaged("reference/simulation.md", "[[link]]"))
def test_scenarios_that_load_also_run(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    with suppress(InputError):
        scenario = read_scenario(tmp_path / "s.toml")
        short = replace(scenario, duration_s=20 * scenario.slot_s, backlog_bytes=1e6)
        assert simulate(short, short.draw(0), "opec").slots == 20


@many
@given(
    rows=st.lists(
        st.lists(mutterings | st.sampled_from("0123"), min_size=2, max_size=4).map(",".join),
        max_size=4,
    )
)
def test_traces(tmp_path, rows):
    text = "\n".join(["time_s,wifi_mbps,cellular_mbps", *rows])
    (tmp_path / "t.csv").write_bytes(text.encode(errors="surrogateescape"))
    with suppress(InputError):
        assert read_trace(tmp_path / "t.csv").duration_s > 0


@many
@given(
    status=st.integers(100, 999),
    headers=st.dictionaries(
        st.sampled_from(["location", "retry-after", "date", "content-type"]),
        mutterings | st.sampled_from(["Fri, 31 Dec 99999 23:59:59 GMT", "http://[", "1 Jan 1 0:0"]),
    ),
    content=st.binary()
    | st.text().map(lambda t: f"<Error><Code>{t}</Code><Message>&#{t};</Message>".encode()),
)
def test_http_replies(status, headers, content):
    message = str(
        s3_client.failure(Reply("PUT", "http://h", status, headers, False, excerpt, content))
    )

    assert message.isprintable()
    assert len(message) < 600


@many
@given(
    packets=st.lists(
        st.tuples(st.sampled_from([2, 101, 105, 7]), st.integers(0, 2), st.binary(max_size=20))
    )
)
def test_sftp_replies(packets):
    stream = bytearray()
    for kind, number, rest in [(2, 3, b""), *packets]:
        stream += (len(rest) + 5).to_bytes(4) + bytes([kind]) + number.to_bytes(4) + rest

    def read(size):
        if len(stream) < size:
            raise TransferError("ended")
        return bytes(stream.pop(0) for _ in range(size))

    with suppress(TransferError):
        assert (
            SftpClient(lambda data: None, read)
            .call(Packet.LSTAT)
            .expect(Packet.ATTRS, "x")
            .size_and_date()
            >= 0
        )


@many
@given(name=st.binary(max_size=300).map(lambda data: data.decode(errors="surrogateescape")))
def test_names(name):
    assert printable(name).isprintable()
    with suppress(ValueError):
        beside = name_beside(remote_name(name), "0123456789")
        assert remote_name(beside) == beside != name
        assert len(beside.rpartition("/")[2].encode()) <= 255
