"""Which certificates are trusted, on every Python, and the advice for those that are not."""

import socket
import subprocess

import pytest

from opecd.model.failures import Untrusted
from tests.support.attempts import Client
from tests.support.basics import program
from tests.support.proxies import Answer, HttpProxy
from tests.support.servers import make_certificate


def send_to(opecd, identity, **trust):
    with HttpProxy(meddle=lambda request: Answer(201), identity=identity) as server:
        settings = {"url": f"https://127.0.0.1:{server.port}/", "write_only": True}
        Client(opecd, settings | trust).send("clip", b"data")
    return [request.body for request in server.requests if request.method == "PUT"]


@pytest.mark.parametrize("trusted", ["ca.pem", "server.pem"])
def test_a_ca_file_made_with_the_defaults_of_openssl_is_accepted(opecd, folder, trusted):
    """Python refuses the authority from 3.13 on, and the server's own certificate before that."""
    new_key = "req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    (folder / "names").write_text("subjectAltName = IP:127.0.0.1")
    for words in (
        f"{new_key} -x509 -subj /CN=home -keyout ca.key -out ca.pem",
        f"{new_key} -subj /CN=nas -keyout server.key -out request",
        "x509 -req -in request -CA ca.pem -CAkey ca.key -extfile names -out server.pem",
    ):
        subprocess.run([program("openssl", "openssl"), *words.split()], cwd=folder, check=True)
    identity = (folder / "server.pem", folder / "server.key")

    assert send_to(opecd, identity, ca_file=folder / trusted) == [b"data"]


def test_the_advice_does_not_ask_for_a_ca_file_that_is_set(opecd, folder):
    (folder / "other").mkdir()
    ours = make_certificate(folder, "127.0.0.1")
    other = make_certificate(folder / "other", "nas.test")
    with pytest.raises(Untrusted, match="needs ca_file"):
        send_to(opecd, ours)
    for identity, advice in [(ours, "does not vouch for it"), (other, "use the name that is in")]:
        with pytest.raises(Untrusted, match=advice) as caught:
            send_to(opecd, identity, ca_file=other[0])
        assert "ca_file" not in str(caught.value)


def test_a_python_from_conda_forge_sends(opecd, folder, monkeypatch):
    monkeypatch.delattr(socket, "TCP_NOTSENT_LOWAT", raising=False)
    monkeypatch.delattr("os.memfd_create", raising=False)
    certificate, key = identity = make_certificate(folder, "127.0.0.1")
    trust = {"ca_file": certificate, "client_cert": certificate, "client_key": {"file": key}}

    assert send_to(opecd, identity, **trust) == [b"data"]
