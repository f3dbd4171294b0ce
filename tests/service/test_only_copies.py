"""The real daemon deletes an only copy on the best proof that a real server can give."""

import os

import pytest

from tests.support.attempts import hashes
from tests.support.basics import content
from tests.support.proxies import HttpProxy

MIB = 2**20
CLIP_BYTES = 10_000_000
pytestmark = pytest.mark.slow


def watch(opecd, settings, clips, **keys):
    for name, data in clips.items():
        os.utime(opecd.file(name, data), (1e9, 1e9))
    opecd.configure(settings, watch=[{"path": opecd.folder / "in", "after": "delete", **keys}])


def originals(opecd):
    return sorted(path.name for path in (opecd.folder / "in").iterdir())


def is_read_back(request):
    first, _, last = request.headers.get("range", "0-0").removeprefix("bytes=").partition("-")
    return request.method == "GET" and int(last) - int(first) > 100_000


def spoil(path):
    """One wrong byte, which samples all but never find."""
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    path.write_bytes(data)


def before_first_read_back(action):
    pending = [action]

    def meddle(request):
        if pending and is_read_back(request):
            pending.pop()()
        return request.forward()

    return meddle


def test_no_original_is_deleted_while_the_server_zeroes_a_stretch_of_each(opecd, server):
    clips = {f"clip{number}": content(CLIP_BYTES, f"clip{number}") for number in range(3)}
    damaging = True

    def meddle(request):
        if damaging and request.method == "PUT" and len(request.body) == CLIP_BYTES:
            request.body = request.body[: 4 * MIB] + bytes(MIB) + request.body[5 * MIB :]
        return request.forward()

    with HttpProxy(server.port, meddle) as proxy:
        watch(opecd, server.settings(port=proxy.port), clips)
        opecd.start()
        opecd.until(lambda: opecd.output.count("other bytes than those sent") >= len(clips))
        assert originals(opecd) == sorted(clips)

        damaging = False
        opecd.until(lambda: not originals(opecd))
    assert hashes(server.stored()) == hashes(clips.items())


@pytest.mark.parametrize("server", ["webdav", "put"], indirect=True)
def test_one_wrong_byte_is_mended_before_a_single_run_ends(opecd, server):
    clips = {"clip": content(2 * MIB)}
    meddle = before_first_read_back(lambda: spoil(server.root / "clip"))
    with HttpProxy(server.port, meddle) as proxy:
        watch(opecd, server.settings(port=proxy.port), clips)
        opecd.spawn("run", "--once")
        assert sum(map(is_read_back, proxy.requests)) == 2
    assert "it was read back, and the destination holds other bytes" in opecd("log").output
    assert hashes(server.stored()) == hashes(clips.items())
    assert originals(opecd) == []


def test_the_files_of_a_damaged_bundle_stay_until_it_is_whole(opecd, server):
    readings = {f"reading{number}": content(20_000, f"reading{number}") for number in range(20)}
    present = []

    def meddle(request):
        if is_read_back(request):
            if not present:
                spoil(server.root / server.stored()[0][0])
            present.append(originals(opecd))
        return request.forward()

    with HttpProxy(server.port, meddle) as proxy:
        watch(opecd, server.settings(port=proxy.port), readings, bundle="1h")
        opecd.spawn("run", "--once")
    assert present == [sorted(readings)] * 2
    assert len(server.stored()) == 1
    assert originals(opecd) == []


def test_a_file_that_stays_on_the_device_is_not_read_back(opecd, server):
    with HttpProxy(server.port) as proxy:
        watch(opecd, server.settings(port=proxy.port), {"clip": content(2 * MIB)}, after="keep")
        opecd.spawn("run", "--once")
        assert len(server.stored()) == 1
        assert not any(map(is_read_back, proxy.requests))
