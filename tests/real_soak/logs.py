"""Several logs in one folder, which the real logrotate rotates in each of its usual modes."""

import errno
import os
import time

from tests.real_soak.journal import NOTICE_S
from tests.support.basics import program

DATED = ["dateext", "dateformat -%Y%m%d%H%M%S"]
KEEP_ALL = "rotate 99"
# logrotate handles the logs of one group together, so one log often gets another's old inode.
GROUPS = {
    ("a.log", "b.log", "c.log"): ["create", "compress", KEEP_ALL],
    ("plain.log",): ["create", KEEP_ALL],
    ("delayed.log",): ["create", "compress", "delaycompress", KEEP_ALL],
    ("truncated.log",): ["copytruncate", "compress", KEEP_ALL],
    ("dated.log",): ["create", "compress", *DATED, KEEP_ALL],
}
# This log's rotation drops the lines that opecd has not copied in time.
DROPPING = {("brief.log",): ["create", "rotate 1"]}
LOGS = [name for group in GROUPS | DROPPING for name in group]
# A block of the card holds a whole number of lines, so a full card never cuts one in two.
LINE_BYTES = 64
# Every log begins with this line, so that equal beginnings cannot tell them apart.
HEADING = b"# log, number, reading".ljust(LINE_BYTES - 1) + b"\n"


def write_logs(rig, luck):
    while True:
        for _ in range(luck.randint(4, 8)):
            for name in luck.sample(LOGS, 3):
                _append(rig, name, luck)
            yield luck.uniform(1.5, 2.5)
        for name in luck.sample(LOGS, 4):  # lines that opecd has no time to copy
            _append(rig, name, luck)
        # opecd cannot report lines that came and went while it was not running.
        now_s = time.monotonic()
        watched = rig.daemon.is_started and rig.journal.undisturbed(now_s - NOTICE_S, now_s)
        _rotate(rig, GROUPS | DROPPING if watched else GROUPS)


def _rotate(rig, groups):
    rules, state = rig.folder / "logrotate.conf", rig.folder / "logrotate.state"
    rules.write_text("".join(_rule(rig, group, options) for group, options in groups.items()))
    rules.chmod(0o644)
    rig.journal.run(program("logrotate", "logrotate"), "--force", "--state", state, rules)


def _rule(rig, group, options):
    paths = " ".join(str(rig.card / "logs" / name) for name in group)
    return "\n".join([f"{paths} {{", "missingok", *options, "}\n"])


def _append(rig, name, luck):
    known = rig.journal.lines[name]
    lines = [
        f"{name} {number} {luck.randbytes(32).hex()}"[: LINE_BYTES - 1].encode() + b"\n"
        for number in range(len(known), len(known) + luck.randint(1, 40))
    ]
    try:
        with (rig.card / "logs" / name).open("ab", buffering=0) as log:
            if os.fstat(log.fileno()).st_size == 0:
                log.write(HEADING)
            written = log.write(b"".join(lines)) // LINE_BYTES
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        rig.journal.note("refused", name)
    else:
        known += lines[:written]
        rig.journal.note("lines", f"{name} up to {len(known) - 1}")
