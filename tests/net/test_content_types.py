"""A file's type comes from the system's table, just as Python's own parser reads it."""

import mimetypes

import pytest

from opecd.net.http.content_types import SYSTEM_TABLE, content_type


@pytest.mark.skipif(not SYSTEM_TABLE.exists(), reason="needs the package media-types")
def test_every_ending_in_the_systems_table_gets_its_type():
    table = mimetypes.read_mime_types(SYSTEM_TABLE)
    endings = {ending for ending in table if ending.islower() and ending.count(".") == 1}
    endings -= {".ts", ".mts", ".m2ts", ".log"}

    assert {e: content_type(f"a{e}") for e in endings} == {e: table[e] for e in endings}


@pytest.mark.parametrize("name", ["plain", "dot.", "space. ", "comment.the", "app.log.000001"])
def test_an_unknown_ending_is_plain_bytes(name):
    assert content_type(name) == "application/octet-stream"
