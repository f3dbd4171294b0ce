"""ffmpeg's segmenter, which records tiny frames in real time and is restarted when it fails."""

import re
import subprocess
import threading
from itertools import count
from pathlib import Path

from tests.support.basics import program

OPTIONS = (
    "-nostdin -nostats -hide_banner -re -f lavfi -i testsrc=size=48x32:rate=2 -threads 1 "
    "-c:v rawvideo -f segment -segment_time 3"
)


def record_clips(rig):
    for take in count():
        pattern = rig.card / f"clips/take{take}-%04d.nut"
        command = [program("ffmpeg", "ffmpeg"), *OPTIONS.split(), pattern]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as ffmpeg:
            follower = threading.Thread(target=_follow, args=(rig, ffmpeg.stderr))
            follower.start()
            try:
                while ffmpeg.poll() is None:
                    yield 1
            finally:
                ffmpeg.kill()
                follower.join()
        rig.journal.note("ffmpeg ended")
        yield 5


def _follow(rig, messages):
    """A clip is finished when ffmpeg opens the next one, or ends."""
    clip = None
    for message in messages:
        if opening := re.search(r"Opening '(.*)' for writing", message):
            if clip:
                _enter_in_journal(rig, clip)
            clip = Path(opening[1])
    if clip:
        _enter_in_journal(rig, clip)


def _enter_in_journal(rig, clip):
    try:
        data = clip.read_bytes()
    except FileNotFoundError:
        data = None
    rig.journal.wrote(f"clips/{clip.name}", data, refused=data == b"")
