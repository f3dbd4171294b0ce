"""`opecd.Client`, as a camera's script uses it, and the commands that came with it."""

import io
import json
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path

import pytest

from opecd import Client, InputError, NoSuchUpload, OpecdError, UploadFailed, WaitTimeout
from tests.support.basics import REPOSITORY

CAMERA, ALERT = re.findall(
    r"```python\n(.*?)```", (REPOSITORY / "docs/reference/python.md").read_text(), re.DOTALL
)


@pytest.fixture
def client(opecd):
    with Client(opecd.configure({"url": "tus+http://127.0.0.1:1/files"}).config) as client:
        yield client


def test_the_manuals_scripts_run(opecd, server, folder):
    opecd.configure(server.settings()).start()
    (folder / "rpicam-still").write_text("#!/bin/sh\nprintf picture\n")
    (folder / "rpicam-still").chmod(0o755)
    (folder / "alert.jpg").write_bytes(b"a fox")
    where = {"cwd": folder, "env": {"OPECD_CONFIG": opecd.config, "PATH": folder}}
    with subprocess.Popen([sys.executable, "-c", CAMERA], **where) as camera:
        try:
            opecd.until(lambda: [row for row in opecd.queue() if row["state"] == "done"])
        finally:
            camera.kill()
    said = subprocess.check_output([sys.executable, "-W", "error", "-c", ALERT], **where)

    assert said == b"stored as alert.jpg\n"
    assert [(name[:9], data) for name, data in server.stored()] == [
        ("alert.jpg", b"a fox"),
        ("photos/20", b"picture"),
    ]


def test_paths_bytes_and_open_files_arrive_from_many_threads(opecd, server):
    client = Client(opecd.configure(server.settings()).config)
    with opecd.file("opened", b"skip this").open("rb") as file:
        file.read(5)
        early = [client.add(file), client.add(opecd.file("path", b"p"), timedelta(hours=1))]
    assert {upload.reason_code for upload in early} == {"not-running"}
    opecd.start()
    with ThreadPoolExecutor(6) as threads:
        sent = list(
            threads.map(
                lambda n: client.wait(client.add(b"%d" % n, name=f"z{n:02}"), 60), range(24)
            )
        )
    client.wait_all(early, 60)

    assert server.stored() == [
        ("opened", b"this"),
        ("path", b"p"),
        *((f"z{n:02}", b"%d" % n) for n in range(24)),
    ]
    assert [(upload.state, upload.stored_as) for upload in sent[:1]] == [("done", "z00")]
    assert sent[0].added_at <= sent[0].done_at <= time.time()
    (listed,) = json.loads(opecd("queue", sent[0].id, "--json").stdout)
    assert listed == asdict(sent[0]) | {"due_at": pytest.approx(sent[0].due_at, abs=1)}
    assert client.status()["running"]
    assert "Sent 2 files, 5 B" in opecd("wait", *(upload.id for upload in early)).stderr


def test_a_timeout_leaves_the_upload_queued(client, opecd):
    upload = client.add(b"x", name="clip")
    with pytest.raises(TimeoutError, match="daemon is not running") as raised:
        client.wait(upload.id, timeout=0.05)

    assert isinstance(pickle.loads(pickle.dumps(raised.value)), WaitTimeout)
    assert "stays queued" in opecd("wait", upload.id, "--timeout", "0s", status=1).stderr
    assert (client.get(upload).state, upload.stored_as, upload.done_at) == ("queued", None, None)
    assert client.status()["queue"]["files"] == 1


def test_a_frozen_daemon_holds_up_neither_adding_nor_a_timeout(client, opecd):
    opecd.start().daemon.send_signal(signal.SIGSTOP)

    with pytest.raises(WaitTimeout, match="too busy"):
        client.wait(client.add(b"x", name="clip"), timeout=0)


def test_waiting_for_a_cancelled_upload_fails_until_it_is_retried(client):
    upload = client.cancel(client.add(b"x", name="clip"))
    with pytest.raises(UploadFailed, match="clip is cancelled") as raised:
        client.wait(upload)

    assert raised.value.upload.reason_code == "cancelled"
    assert client.retry(upload, deadline="never").due_at is None
    assert client.cancel_all([]).files == 0
    assert [upload.state for upload in client.uploads()] == ["queued"]
    with pytest.raises(NoSuchUpload, match="id 7"):
        client.wait(7)


def written():
    buffer = io.BytesIO()
    buffer.write(b"jpeg")
    return buffer


@pytest.mark.parametrize(
    ("source", "options", "says"),
    [
        (b"x", {"name": None}, "no name of their own"),
        (b"x", {"name": "../up"}, "relative path"),
        (b"x", {"deadline": "90"}, "deadline: .* the unit is missing"),
        (b"x", {"deadline": float("nan")}, "deadline: expected zero or more"),
        (b"x", {"deadline": timedelta(-1)}, "deadline: expected zero or more"),
        (b"x", {"priority": "high"}, "priority: expected a whole number"),
        (b"x", {"cellular_max_size": "big"}, "cellular_max_size: expected a size"),
        (b"x", {"to": "nowhere"}, "the configuration has: archive"),
        (written(), {}, r"seek\(0\)"),
        (io.StringIO("x"), {}, "open as text"),
        (b"x", {"name": 7}, "name: expected text"),
        (None, {}, "got NoneType"),
        ("", {}, "empty"),
        ("/tmp", {}, "add_all"),
    ],
)
def test_a_bad_add_names_the_cause_and_queues_nothing(client, opecd, source, options, says):
    with pytest.raises(InputError, match=says):
        client.add(source, **{"name": "clip"} | options)

    assert opecd.queue() == opecd.spool() == []


def test_a_stream_that_does_not_block_is_read_to_its_end(client):
    def write_slowly():
        with open(writing, "wb", buffering=0) as pipe:
            for _ in range(5):
                pipe.write(bytes(1000))
                time.sleep(0.05)

    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    threading.Thread(target=write_slowly).start()
    with open(reading, "rb") as pipe:
        upload = client.add(pipe, name=Path("logs/boot"))

    assert (upload.name, upload.size_bytes) == ("logs/boot", 5000)


@pytest.mark.parametrize(("mode", "says"), [("w+", "open as text"), ("wb", "not open for reading")])
def test_a_temporary_file_in_the_wrong_mode_is_explained(client, mode, says):
    with tempfile.NamedTemporaryFile(mode) as file, pytest.raises(InputError, match=says):
        client.add(file)


def test_many_callers_at_once_are_all_answered(client, opecd):
    opecd.start()
    with ThreadPoolExecutor(64) as pool:
        answers = list(pool.map(lambda _: client.status()["running"], range(200)))

    assert all(answers)


def test_a_stream_that_fails_half_way_leaves_nothing_behind(client, opecd):
    class Camera(io.RawIOBase):
        def readable(self):
            return True

        def readinto(self, buffer):
            raise OSError(5, "Input/output error")

    with pytest.raises(OpecdError, match="Input/output error"):
        client.add(Camera(), name="clip")

    assert opecd.queue() == opecd.spool() == []


def test_a_client_outlives_its_state_folder(client, opecd):
    client.add(b"x", name="before")
    shutil.rmtree(opecd.state)
    client.add(b"x", name="after")

    assert [row["name"] for row in opecd.queue()] == ["after"]


def test_a_client_can_be_carried_across_a_fork(client, opecd):
    script = """import opecd, os, time
client = opecd.Client()
client.add(b"x", name="parent")
gone, alive = os.pipe()
ready, opened = os.pipe()
if os.fork():
    os.read(ready, 1)
else:
    os.close(alive)
    client.add(b"x", name="child")
    os.write(opened, b".")
    os.read(gone, 1)
    client.add(b"x", name="orphan")
    os._exit(0)"""
    environment = os.environ | {"OPECD_CONFIG": str(opecd.config)}
    subprocess.check_output([sys.executable, "-c", script], env=environment)

    assert [row["name"] for row in opecd.queue()] == ["parent", "child", "orphan"]


def test_importing_opecd_loads_nothing():
    script = "import sys; before = {*sys.modules}; import opecd; print({*sys.modules} - before)"

    assert subprocess.check_output([sys.executable, "-c", script]) == b"{'opecd'}\n"
