"""The keys of a destination."""

import pytest

from opecd.config.load import load_config
from opecd.errors import InputError

TUS, S3, SFTP = "tus+https://example.org/files", "s3://bucket", "sftp://me@example.org/"


@pytest.fixture
def read(tmp_path):
    def read(url, keys):
        (tmp_path / "opecd.toml").write_text(f'[destination.a]\nurl = "{url}"\n{keys}')
        return load_config(tmp_path / "opecd.toml").destinations["a"]

    return read


def test_keys_reach_the_destination_as_written(read, tmp_path):
    destination = read(
        TUS,
        """networks = "Home*"
        client_cert = "device.pem"
        client_key = { file = "device.key" }
        chunk_size = "6MiB"
        metadata = { bucketName = "clips", private = "" }""",
    )

    assert destination.networks == ("Home*",)
    assert destination.client_cert == tmp_path / "device.pem"
    assert destination.client_key.locator == str(tmp_path / "device.key")
    assert destination.chunk_bytes == 6 * 2**20
    assert destination.metadata == {"bucketName": "clips", "private": ""}


@pytest.mark.parametrize(
    ("url", "keys", "says"),
    [
        (TUS, "networks = []", "expected SSIDs or interface names"),
        (TUS, 'chunk_size = "0B"', 'from "1kB"'),
        (S3, 'chunk_size = "1MB"', 'from "5MiB"'),
        (SFTP, 'chunk_size = "6MiB"', "does not apply to sftp"),
        (S3, 'metadata = { a = "b" }', "does not apply to s3"),
        (TUS, 'metadata = { "a b" = "c" }', "without spaces or commas"),
        (TUS, "metadata = { a = 1 }", "expected text"),
        (TUS, 'client_key = { file = "key" }', "needs client_cert"),
        (TUS.replace("https", "http"), 'client_cert = "c.pem"', "needs an https address"),
        (S3, 'addressing = "host"\nendpoint = "http://127.0.0.1"', "not an IP address"),
        (S3, 'addressing = "virtual"', "auto, host, path"),
    ],
)
def test_a_mistake_is_named(read, url, keys, says):
    with pytest.raises(InputError, match=says):
        read(url, keys)
