"""Details of single transports, and of the code that they share."""

import hashlib
import socket
import subprocess
import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from unittest.mock import patch
from urllib.parse import quote

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from hypothesis import given
from hypothesis import strategies as st

from opecd.model.failures import Unreachable
from opecd.net.line import Line
from opecd.net.meter import Meter
from opecd.transports.s3.sigv4 import Signer, query_string
from sim_backend.world.device import WIFI
from tests.support.servers import RcloneSftp, Sshd

words = st.text(st.characters(codec="utf-8", min_codepoint=32), min_size=1, max_size=12)


@given(
    key=words,
    query=st.dictionaries(
        st.sampled_from(["uploadId", "partNumber", "uploads"]), words | st.just("")
    ),
    token=st.sampled_from([None, "session"]),
    body=st.binary(max_size=9),
)
def test_signatures_agree_with_botocore(key, query, token, body):
    moment, path = datetime(2026, 3, 1, 12, tzinfo=UTC), f"/bucket/{quote(key)}"
    headers = {"host": "s3.example.org:9000", "x-amz-meta-note": " two  spaces "}
    theirs = AWSRequest(
        "PUT", f"http://{headers['host']}{path}?{query_string(query)}", headers, body
    )
    with patch("botocore.auth.get_current_datetime", lambda: moment):
        S3SigV4Auth(Credentials("id", "secret", token), "s3", "eu-west-1").add_auth(theirs)
    ours = Signer("id", "secret", token, "eu-west-1").sign(
        "PUT", path, query, headers, hashlib.sha256(body).hexdigest(), moment.timestamp()
    )

    assert ours["authorization"] == theirs.headers["Authorization"]


@pytest.mark.parametrize("name", ["", "no-such-link", "lo\0other"])
def test_a_socket_that_cannot_be_bound_is_never_used_unbound(name):
    with (
        closing(Line(replace(WIFI, name=name), Meter(), {})) as line,
        pytest.raises(Unreachable, match="cannot bind"),
    ):
        line.open_socket(socket.AF_INET, socket.SOCK_STREAM)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 400_000))))
def test_spending_never_passes_what_was_booked_nor_booking_the_limit(writes):
    booked, claims = [0], {}
    meter = Meter(1_000_000, booked.append)
    for holder, wanted in writes:
        meter.record(claims.pop(holder, 0))
        meter.release(holder)
        claims[holder] = meter.claim(holder, 1, wanted) or 0

        assert meter.wire_bytes + sum(claims.values()) <= booked[-1] <= 1_000_000


@pytest.mark.parametrize("server", ["s3-rclone"], indirect=True)
def test_s3_credentials_come_from_the_environment(opecd, server):
    settings = server.settings()
    keys = {
        "AWS_ACCESS_KEY_ID": settings.pop("access_key_id"),
        "AWS_SECRET_ACCESS_KEY": settings.pop("secret_access_key"),
    }
    upload = opecd.configure(settings).start().add("clip", 10)
    opecd.waits_for(upload, "AWS_ACCESS_KEY_ID is not set")
    opecd.stop()
    opecd("retry")

    opecd.start(**keys).reaches(upload, "done")


def test_a_folder_of_the_same_name_is_never_overwritten(opecd, server):
    server.plant("trip/precious", b"keep")
    opecd.configure(server.settings() | {"if_exists": "overwrite"}).start()
    opecd.reaches(opecd.add("trip", b"a file"), "done")

    assert sorted(data for _, data in server.stored()) == [b"a file", b"keep"]


@pytest.mark.parametrize("server", ["put"], indirect=True)
def test_a_write_only_server_gets_a_name_that_replaces_nothing(opecd, server):
    server.plant("clip.mp4", b"theirs")
    opecd.configure(server.settings() | {"write_only": True}).start().reaches(
        opecd.add("clip.mp4", b"ours"), "done"
    )

    assert [data for _, data in server.stored()] == [b"ours", b"theirs"]


def test_sftp_logs_in_by_password(opecd, folder):
    with RcloneSftp(folder / "server") as server:
        upload = (
            opecd.configure(server.settings(secret="wrong"))
            .start()
            .add("clip", b"x", "--name", "a/b")
        )
        opecd.waits_for(upload, "check the credentials")
        opecd.configure(server.settings()).stop()
        opecd("retry")
        opecd.start().reaches(upload, "done")

        assert server.stored() == [("a/b", b"x")]


@pytest.mark.parametrize(
    ("known", "says"),
    [
        ("nothing", "is unknown. If SHA256:"),
        ("another", "has changed"),
        ("revoked", "is unknown"),
        ("plain", None),
        ("hashed", None),
    ],
)
def test_sftp_checks_the_host_key_before_it_offers_a_credential(opecd, folder, known, says):
    with Sshd(folder / "server") as server:
        key = (server.folder / "wrong.pub").read_text() if known == "another" else server.host_key
        line = "" if known == "nothing" else f"other,[127.0.0.1]:{server.port} {key}\n"
        (folder / "known").write_text(line + (f"@revoked * {key}\n" if known == "revoked" else ""))
        if known == "hashed":
            subprocess.run(
                ["ssh-keygen", "-q", "-H", "-f", folder / "known"], check=True, capture_output=True
            )
        settings = {key: value for key, value in server.settings().items() if key != "host_key"}
        output = opecd.configure(settings | {"known_hosts": folder / "known"})(
            "doctor", status=int(bool(says))
        ).output
        time.sleep(0.2)

        assert (says or "accepts us") in output
        assert ("Accepted publickey" in (server.folder / "server.log").read_text()) == (
            says is None
        )
