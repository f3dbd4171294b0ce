"""The manual's recipes that need real programs. The daemon runs as nobody."""

import json
import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest

from tests.lab.test_programs import remote_for
from tests.support.basics import BIN, content, program
from tests.support.lab import NOBODY, RULES, run
from tests.support.program_servers import (
    Api,
    Samba,
    rclone_settings,
    recipe,
    recipe_settings,
    script,
)
from tests.support.servers import SECRET, Nginx, RcloneS3, Sshd

pytestmark = pytest.mark.slow
MB = 10**6


def follow(opecd, title, **more):
    """Configure the recipe, with its folder moved into the test's own. Return its shell lines."""
    blocks = recipe(title, "recipes")
    sections = tomllib.loads(blocks["toml"])
    for watch in sections["watch"]:
        watch |= {"path": opecd.folder / "in", "settle": "0.2s"} | more
    os.chown(opecd.folder / "in", NOBODY, NOBODY)
    opecd.configure(**sections)
    return blocks.get("sh")


def shell(opecd, line, inside=(), **variables):
    environment = {"OPECD_CONFIG": str(opecd.config), "PATH": f"{BIN}:{os.environ['PATH']}"}
    command = [*inside, "sh", "-ec", line]
    subprocess.run(
        command, env=os.environ | environment | variables, cwd=opecd.folder / "in", check=True
    )


def arrivals(opecd):
    return [event["name"] for event in opecd.events("--kind", "done")]


def wake(opecd):
    """A wake that is long enough after the last for a heartbeat to be due."""
    opecd.spawn("run", "--once", "--next-wake", "1d")


class UncachedS3(RcloneS3):
    """It sees at once what `opecd request` writes into its folder."""

    def command(self):
        return [*super().command(), "--dir-cache-time", "0s"]


@pytest.mark.parametrize("kind", [Nginx, Sshd, UncachedS3])
def test_a_trail_camera_sends_previews_and_the_original_that_is_asked_for(lab, serve, opecd, kind):
    server = serve(kind)
    lab.carrier("wlan0", False)
    asking = follow(opecd, "Trail camera").splitlines()[0]
    for name, size in (("fox.jpg", 20_000), ("fox.mp4", MB), ("owl.mp4", MB)):
        opecd.file(name, size)
    wake(opecd)
    assert [name for name, _ in server.stored() if "heartbeat" not in name] == ["fox.jpg"]

    costs = []
    for reads in (False, True):
        opecd.configure(heartbeat={"requests": reads})
        before = lab.wire_bytes("wwan0")
        wake(opecd)
        costs.append(lab.wire_bytes("wwan0") - before)
    assert 0 < costs[1] - costs[0] < 2000

    shell(opecd, asking.replace("/srv/clips cam7", f"{server.root} {os.uname().nodename}"))
    wake(opecd)
    assert dict(server.stored())["fox.mp4"] == content(MB, "fox.mp4")
    opecd.file("later/fox.mp4", MB)
    wake(opecd)
    assert "the request matched 1 file (fox.mp4)" in opecd("fleet", server.root).stdout
    assert [name for name in arrivals(opecd) if "mp4" in name] == ["fox.mp4"]
    assert lab.wire_bytes("wlan0") == 0


def test_a_playlist_arrives_after_ffmpegs_segments(lab, serve, opecd):
    server, camera = serve(Nginx), opecd.folder / "camera.ts"
    source = "-v error -f lavfi -i testsrc=size=64x48:rate=5:duration=4 -g 5"
    run(program("ffmpeg", "ffmpeg"), *source.split(), camera)
    line = (
        follow(opecd, "Segments with a playlist")
        .replace("60", "1")
        .replace("-i", "-v error -re -i")
    )
    opecd.start()
    shell(
        opecd,
        f"cd {opecd.folder}/in && mkdir take && cd take && {line}",
        opecd.prefix,
        CAMERA=str(camera),
    )
    opecd.until(lambda: not list(opecd.folder.glob("in/take/*")))

    segments = re.findall(r"\d+\.ts", dict(server.stored())["take/index.m3u8"].decode())
    assert len(segments) >= 3
    assert sorted(arrivals(opecd)[:-1]) == [f"take/{name}" for name in segments]
    assert arrivals(opecd)[-1] == "take/index.m3u8"


@pytest.mark.servers
def test_teslausbs_symlinks_go_to_samba(lab, serve, opecd):
    names = [f"SavedClips/2026-01-15_10-00/{n}" for n in ("event.json", "front.mp4", "rear.mp4")]
    (snapshot := opecd.folder / "snapshot").mkdir()
    for name in [*names, "RecentClips/loop.mp4"]:
        link, target = opecd.folder / "in" / name, snapshot / Path(name).name
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(target)
        target.write_bytes(content(100_000, name))
    run("chown", "-hR", str(NOBODY), snapshot, opecd.folder / "in")
    with Samba(opecd.folder / "samba", lab.address, lab.in_server) as server:
        opecd.configure(
            rclone_settings(opecd.folder / "rclone.conf", *remote_for(server)), link=RULES
        )
        follow(opecd, "teslausb")
        opecd.start().until(lambda: not list(opecd.folder.glob("in/SavedClips/*/*")))

    assert server.stored() == [(name, content(100_000, name)) for name in names]
    assert arrivals(opecd)[-1] == names[0]
    assert len(os.listdir(snapshot)) == 4


def test_an_alert_to_a_chat_service_survives_an_outage(lab, serve, opecd):
    blocks, settings = (
        recipe("An alert to a chat service"),
        recipe_settings("An alert to a chat service"),
    )
    with Api(opecd.folder / "chat", lab.address, lab.in_server) as chat:
        (opecd.folder / "webhook.url").write_text(f"http://{chat.authority()}/hooks/{SECRET}\n")
        settings["command"] = script(opecd.folder, blocks["python"])
        opecd.configure(destination={"chat": settings}, link=RULES).start()
        lab.firewall(f"tcp dport {chat.port} reject with tcp reset")
        shell(opecd, blocks["sh"])
        opecd.until(lambda: opecd.events("--kind", "failed"))
        opecd.kill()
        lab.firewall("accept")
        opecd.start().drains()

    assert [json.loads(data) for _, data in chat.stored()] == [
        {"text": "north: The gate is open\n"}
    ]
    assert SECRET not in opecd.output


def test_age_encrypts_before_add(opecd, server):
    key = opecd.folder / "key"
    run(program("age-keygen", "age"), "-o", key)
    opecd.configure(server.settings()).file("clip.mp4", MB)
    shell(
        opecd, recipe("Encrypting first", "recipes")["sh"], KEY=run("age-keygen", "-y", key).strip()
    )
    opecd.spawn("run", "--once")

    ((name, data),) = server.stored()
    opened = subprocess.check_output(["age", "--decrypt", "--identity", key], input=data)
    assert (name, opened) == ("clip.mp4.age", content(MB, "clip.mp4"))
    assert os.listdir(opecd.folder / "in") == ["clip.mp4"]
