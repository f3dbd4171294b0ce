"""A sender may die at any request. The file then arrives once, intact, with nothing left over."""

import pytest

from opecd.model.failures import TemporaryFailure
from tests.support.attempts import Client, Killed, hashes, watched_requests
from tests.support.basics import content, eventually
from tests.support.every_server import EVERY_SERVER, on

MIB = 2**20
# A death after one of these leaves the server as it was after the request before.
READING = {"GET", "READ", "OPTIONS", "PROPFIND", "FSTAT"}


def steps_of(requests):
    """The numbers of the requests to die after: of a run of one kind, its first and its last."""
    triples = zip([None, *requests], requests, [*requests[1:], None], strict=False)
    return [
        number
        for number, (before, kind, after) in enumerate(triples, 1)
        if kind not in READING and "READ" not in (before, after) and not before == kind == after
    ]


def finish(upload):
    def attempt():
        try:
            return upload.attempt()
        except TemporaryFailure:  # the server may not have noticed the death yet
            return None

    return eventually(attempt)


@on(*EVERY_SERVER, quick=["webdav", "put"])
@pytest.mark.parametrize("large", [False, True], ids=["small", "large"])
def test_a_death_after_any_request_leaves_one_intact_copy(opecd, server, large):
    data = content(server.chunk_bytes + MIB + 1 if large else 50_000)
    theirs = data[:-1] + b"!"

    def fresh_upload():
        server.new_place()
        if server.has_names:
            server.plant("clip", theirs)
        return Client(opecd, server.settings()).upload("clip", data)

    upload = fresh_upload()
    with watched_requests() as requests:
        upload.attempt()

    for step in steps_of(requests):
        upload = fresh_upload()
        with watched_requests(lambda made, step=step: len(made) == step), pytest.raises(Killed):
            upload.attempt()
        assert all(found in (data, theirs) for _, found in server.stored()), "a partial file shows"
        if step % 2:  # a power cut, which keeps only what was flushed
            upload.latest = upload.durable
        finish(upload)

        expected = [data, theirs][: 1 + server.has_names]
        eventually(lambda: len(server.stored()) > server.has_names)  # rclone renames late
        found = [content for _, content in server.stored()]
        where = f"after {requests[:step]}"
        assert hashes(("", c) for c in found) == hashes(("", c) for c in expected), where
        if server.has_names and "endpoint" not in server.settings():
            assert server.unfinished() == [], where
