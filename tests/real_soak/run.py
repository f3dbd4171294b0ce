"""One run: writers and faults take turns, then the faults stop and the outcome is judged.

Each writer and each fault is a generator that yields the seconds until its next turn. So no two
of them act at once, and the journal can say exactly what was written.
"""

import heapq
import random
import time
from contextlib import ExitStack, closing

from tests.real_soak import copies, events, faults
from tests.real_soak.checks import findings
from tests.real_soak.database import log_readings, open_database
from tests.real_soak.logs import write_logs
from tests.real_soak.recorder import record_clips
from tests.real_soak.rig import build_rig

# A destination that was away for half a minute is tried again well within this time.
PATIENCE_S = 90
LONGEST_DRAIN_S = 600
LOOK_EVERY_S = 4


def soak(folder, seed, seconds, source):
    """What is wrong at the end, as a list of sentences, and a summary of what happened."""

    def luck(purpose):
        return random.Random(f"{seed} {purpose}")

    with build_rig(folder, source, luck("rig")) as rig, closing(open_database(rig)) as database:
        rig.daemon.start()
        rig.daemon.wait_until_it_answers()
        take_turns(
            faults.fill_card_during_outages(rig, luck("outages"), seconds),
            faults.kill_and_damage(rig, luck("kills"), seconds),
            faults.flap_links(rig, luck("links")),
            faults.restart_after_exit(rig),
            write_logs(rig, luck("logs")),
            record_clips(rig),
            log_readings(rig, luck("readings"), database),
            copies.restore_old_versions(rig, luck("settings")),
            copies.replace_daily_picture(rig, luck("daily")),
            copies.move_in_reports(rig, luck("reports")),
            copies.sync_and_rename_albums(rig, luck("albums")),
            events.record_events(rig, luck("events")),
            events.look_for_early_markers(rig),
        )
        faults.end_all(rig)
        wrong = wait_for_drain(rig)
        rig.daemon.save_reports()
        return wrong, rig.journal.summary()


def take_turns(leader, *others):
    """Run all the generators until the leader has ended, and then close them."""
    with ExitStack() as stack:
        activities = [stack.enter_context(closing(each)) for each in (leader, *others)]
        turns = [(0, number, activity) for number, activity in enumerate(activities)]
        while True:
            due_s, number, activity = heapq.heappop(turns)
            time.sleep(max(due_s - time.monotonic(), 0))
            try:
                pause_s = next(activity)
            except StopIteration:
                return
            heapq.heappush(turns, (time.monotonic() + pause_s, number, activity))


def wait_for_drain(rig):
    """Wait until nothing is wrong, or until nothing has changed for a long time."""
    began_s = changed_s = time.monotonic()
    seen = set()
    while True:
        time.sleep(LOOK_EVERY_S)
        rig.daemon.restart_if_it_exited()
        status = rig.daemon.status()
        wrong = findings(rig, status)
        now_s = time.monotonic()
        if (state := tuple(wrong)) not in seen:
            seen.add(state)
            changed_s = now_s
        if not wrong or now_s > min(changed_s + PATIENCE_S, began_s + LONGEST_DRAIN_S):
            return wrong
