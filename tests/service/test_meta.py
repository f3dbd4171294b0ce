"""What a program, tus and S3 are told about a file."""

import json
from email.header import decode_header, make_header

import pytest

from opecd import Client
from opecd.config.load import load_config
from tests.support.program_servers import script

TAGS = {"site": "north", "Note-1": " é $(reboot)\r\nX-Evil: 1 ", "empty": ""}
FLAGS = [f"--meta={key}={value}" for key, value in TAGS.items()]


def test_a_program_gets_the_id_the_tags_and_the_extension(opecd, folder):
    text = f"""env -0 > {folder}/env-$OPECD_ID
        printf '{{\\n  "id": 7\\n}}\\nverified %s\\n' $OPECD_SHA256"""
    opecd.configure({"command": script(folder, text)})
    opecd.add("a.tar.gz", 10, *FLAGS)
    for path in opecd.state.glob("queue.db*"):  # the spool alone must bring the tags back
        path.unlink()
    (folder / "card").mkdir()
    (folder / "card/b.mp4").write_bytes(b"clip")
    opecd("watch", folder / "card", "--settle", "0s", *FLAGS)
    opecd.start().until(lambda: len(opecd.events("--kind", "done")) == 2)

    for row in opecd.queue():
        lines = (folder / f"env-{row['id']}").read_bytes().decode().split("\0")
        told = dict(line.partition("=")[::2] for line in lines)
        assert told["OPECD_FILE"].endswith(f"/file{row['name'][1:]}")
        assert [told[f"OPECD_META_{key}"] for key in ("SITE", "NOTE_1", "EMPTY")] == [
            *TAGS.values()
        ]
        assert row["stored_as"] == row["name"]


@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_tus_gets_them_but_they_cannot_replace_the_destinations_own(opecd, server):
    opecd.configure(server.settings() | {"metadata": {"bucket": "ours"}})
    with Client(opecd.config) as client:
        client.add(b"clip", name="clip", meta=TAGS | {"bucket": "theirs"})
    earlier = set(server.data.glob("*.json"))  # other tests share this server
    opecd.spawn("run", "--once")

    (record,) = set(server.data.glob("*.json")) - earlier
    stored = json.loads(record.read_text())["metadata"]
    assert {key: stored[key] or "" for key in (*TAGS, "bucket")} == TAGS | {"bucket": "ours"}


@pytest.mark.parametrize("server", ["s3-rclone"], indirect=True)
def test_s3_gets_them(opecd, server):
    opecd.configure(server.settings()).add("clip", 10, *FLAGS)
    opecd.spawn("run", "--once")

    stored = server.client.head_object(Bucket="bucket", Key=f"{server.place}/clip")["Metadata"]
    stored = {key.lower(): value for key, value in stored.items()}
    told = [str(make_header(decode_header(stored[key.lower()]))) for key in TAGS]
    assert told == [*TAGS.values()]


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["site"], "KEY=VALUE"),
        (["a b=1"], "letter"),
        (["a=1", "a=2"], "twice"),
        (["a-b=1", "A_B=2"], "differ only"),
        (["filename=x"], "itself"),
        (["a=" + "x" * 1000], "limit"),
        (["a=\udcff"], "UTF-8"),
    ],
)
def test_a_tag_that_some_destination_could_not_take_is_refused(opecd, words, says):
    opecd.configure({"url": "http://127.0.0.1:1/"})
    flags = [f"--meta={word}" for word in words]

    assert says in opecd("add", opecd.file("clip", 10), *flags, status=2).stderr
    assert says in opecd("watch", opecd.folder / "in", *flags, status=2).stderr
    assert (opecd.queue(), load_config(opecd.config).watches) == ([], ())
