"""What the owner's request does, from afar or on the device."""

import pytest

from opecd.client import changes
from opecd.config.load import load_config
from opecd.engine.transfer import Transfer
from opecd.errors import InputError
from opecd.history.waiting import lateness_s
from opecd.model.failures import TemporaryFailure
from opecd.model.requests import RequestFile
from opecd.uploads.requests import OwnerRequests, last_answer, request_problems
from tests.service.test_last_word import Reporting
from tests.service.test_monitoring import heartbeat
from tests.support.basics import content
from tests.support.system import DAY, HOUR
from tests.support.watching import WatchedSystem, act

MB = 10**6
NAMES = ["day1/Fox.mp4", "day1/deer.mp4", "day2/fox.mp4", "day2/owl [2].mp4"]


@pytest.fixture
def camera(system):
    system.start()
    for name in NAMES:
        system.add(name, b"video", DAY, "webdav", wifi_only=True)
    system.add("private/fox.mp4", b"video", DAY, "sftp", wifi_only=True)
    return system


def read(system, text, date=1.0):
    data, engine = text if isinstance(text, bytes) else text.encode(), system.engine
    with engine.recorder.transaction():
        requests = OwnerRequests(engine.store, engine.lifecycle, system.config)
        requests.found(RequestFile((len(data), date), data), "webdav")
    system.set_rates(wwan0=MB)
    system.run_for(60)
    return sorted(name for _, name in system.network.files)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("fox.mp4", [0, 2]),
        ("/day1/fox.mp4 \r\n# deer.mp4\r\n", [0]),
        ("day2/*", [2, 3]),
        ("day2/", [2, 3]),
        (".\\day1\\fox.mp4", [0]),
        ('"owl [2].mp4"', [3]),
        ("deer.mp4\r\n".encode("utf-16"), [1]),
        ("deer.mp4".encode("utf-8-sig"), [1]),
        ("*", [0, 1, 2, 3]),
        ("ox.mp4\n../../etc/passwd\nprivate/fox.mp4\n[\n[z-a]\n" + "*a" * 3000, []),
    ],
    ids=range(10),
)
def test_it_hastens_only_what_waits_for_that_destination(camera, text, meant):
    assert read(camera, text) == sorted(NAMES[number] for number in meant)
    assert last_answer(camera.engine.store)["files"] == len(meant)


def test_it_acts_once_and_of_an_appended_file_only_the_new_lines_act(camera):
    read(camera, "day1/*\n")
    camera.add("day1/later.mp4", b"video", DAY, "webdav", wifi_only=True)
    camera.halt()
    assert len(read(camera.start(), "day1/*\n")) == 2
    assert len(read(camera, "day1/*\nowl*\nbear.mp4\n", date=2.0)) == 3
    assert last_answer(camera.engine.store)["unmatched"] == ["bear.mp4"]
    assert "day1/later.mp4" in read(camera, "day1/*\n", date=3.0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_its_first_lines_do_not_act_again_when_it_is_saved_another_way(camera, encoding):
    """`opecd request` does that to a file from Windows, when it adds to it."""
    read(camera, "day1/*\r\n".encode(encoding))
    camera.add("day1/later.mp4", b"video", DAY, "webdav", wifi_only=True)
    read(camera, b"day1/*\n\xe9", date=2.0)
    assert read(camera, "day1/*\nowl*\n", date=3.0) == [*NAMES[:2], NAMES[3]]


def test_a_picture_that_fails_once_still_looks_for_a_request(folder, monkeypatch):
    system, looks, failures = Reporting(folder, requests=True), [], [TemporaryFailure("503")]
    monkeypatch.setattr(Transfer, "_fetch_request", lambda _, query: looks.append(query))
    system.start().run_for(HOUR)

    def fail(line, job):
        if failures:
            raise failures.pop()

    system.network.before_reply = fail
    for name in ("fox.jpg", "owl.jpg"):
        system.add(name, b"picture", 1, "webdav")
        system.run_for(100)
    system.halt()
    assert (len(system.sent()), len(looks)) == (3, 2)


def test_a_file_that_was_asked_for_is_late_only_while_it_cannot_go(system):
    system.start().add("fox.mp4", content(MB), DAY, "webdav", wifi_only=True)
    changes.retry(system.engine.store, system.config, [1], None, cellular=True)
    system.run_for(5)
    assert "late" in system.problems()
    system.set_rates(wwan0=20_000)
    system.run_for(20)
    assert "late" not in system.problems()
    system.run_for(HOUR)
    assert not lateness_s(system.engine.store.queue.get(1))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("*\n" * 9000, "16 kB"),
        ("\n".join(map(str, range(300))) + "\n*", "200 lines"),
        (b"*\n\xe9", "UTF-8"),
    ],
    ids=["large", "long", "latin-1"],
)
def test_a_bad_request_does_nothing_and_is_reported(camera, text, says):
    assert read(camera, text) == []
    assert says in next(request_problems(camera.engine.store)).message.replace(".0", "")


def test_retry_cellular_outlasts_a_reload_and_keeps_to_the_cap(folder):
    system, watch = WatchedSystem(folder).limit(cap_bytes=MB), {"path": "in", "wifi_only": True}
    card = system.configure(watch | {"cellular_max_size": "1kB"})
    system.start()
    for name in "abc":
        system.write(card / name, content(600_000, name))
    act(system)
    changes.retry(system.engine.store, system.config, [1, 2], None, cellular=True)
    system.configure(watch | {"deadline": "never", "priority": -1})
    system.reload()
    system.set_rates(wwan0=MB)
    act(system, 15)
    assert list(system.arrived()) == ["a"]
    assert "data cap" in system.why_waiting(2)

    system.set_rates(wlan0=MB)
    act(system, HOUR)
    assert [upload.name for upload in system.uploads()] == list("abc")
    system.halt()


def test_the_commands_say_what_retry_will_do(opecd):
    opecd.configure({"url": "http://127.0.0.1:1/"}).add("clip", 10, "--wifi-only")

    assert "unless you add --cellular" in opecd("retry", "clip", "--deadline", "0s").stdout
    assert "name the uploads" in opecd("retry", "--cellular", status=2).stderr
    opecd("retry", "clip", "--cellular")
    assert not opecd.queue()[0]["wifi_only"]


@pytest.mark.parametrize(
    "keys",
    [
        {"url": "tus+http://127.0.0.1/"},
        {"command": ["true"]},
        {"url": "http://127.0.0.1/", "write_only": True},
    ],
)
def test_a_destination_that_cannot_be_read_is_refused(opecd, keys):
    opecd.configure(keys, heartbeat={"requests": True})
    with pytest.raises(InputError, match="cannot be read, because"):
        load_config(opecd.config)


def test_request_finds_the_device_and_keeps_what_it_has_not_answered(opecd, folder):
    root = folder / "in"
    for host, number in (("cam", "1"), ("cam", "2"), ("../gate", "3")):
        beat = heartbeat(host, id=number, request={})
        (root / f"opecd-heartbeat-x-{number}.json").write_text(beat)
    assert "cam-1, cam-2" in opecd("request", root, "cam", "a", status=2).stderr
    assert "no device" in opecd("request", root, "shed", "a", status=2).stderr
    assert "cannot be a line" in opecd("request", root, "cam-1", "a\nb", status=2).stderr

    for name in ("a.mp4", "b.mp4"):
        opecd("request", root, "../gate", name)
    lines = (root / "opecd-request-x-3.txt").read_text().splitlines()
    assert [line for line in lines if not line.startswith("#")] == ["a.mp4", "b.mp4"]
    assert "not answered yet" in opecd("fleet", root).stdout
