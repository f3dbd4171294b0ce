"""Finding the place at which a log was left, among the generations that it has now."""

import time

from opecd.store.watched import Cursor
from opecd.watch.logs.names import rotated_from
from opecd.watch.logs.rotation import Generation

# If a copy is this recent and the log still holds the same bytes, expect a truncation next.
COPYING_S = 10.0


def locate(
    cursor: Cursor, found: list[Generation], log: str
) -> tuple[Generation | None, list[Generation]]:
    """The generation that the cursor is in, if it is still there, and those that came after."""
    holding = [generation for generation in found if generation.holds(cursor)]
    # Generations can look alike. Prefer the same inode, then one that is no older than our read.
    holding.sort(key=lambda g: (not g.has_inode_of(cursor), g.modified_ns < cursor.modified_ns))
    if holding:
        return holding[0], found[found.index(holding[0]) + 1 :]
    for place, generation in enumerate(found):
        if cursor.offset and generation.path != log and generation.falls_short_of(cursor):
            return None, found[place + 1 :]
    return None, [
        generation
        for generation in found
        if generation.path == log
        or (generation.modified_ns > cursor.modified_ns and rotated_from(generation.path) == log)
    ]


def end_of_reading(
    generation: Generation, found: list[Generation], cursors: list[Cursor], newest: Cursor
) -> Cursor | None:
    """How far a generation that the log has left behind was read."""

    def is_in_it(cursor: Cursor) -> bool:
        if generation.has_inode_of(cursor):
            return generation.holds(cursor)
        # Packing gives it a new inode. Generations can be alike, so no other may hold the cursor.
        repacked = generation.packed and generation.modified_ns > cursor.modified_ns
        return repacked and generation.holds(cursor) and sum(g.holds(cursor) for g in found) == 1

    if generation.packed and generation.holds(newest):  # it is the one that is being followed
        return None
    return max(filter(is_in_it, cursors), key=lambda cursor: cursor.offset, default=None)


def is_being_copied(live: Generation, copy: Generation, end_of_copy: Cursor) -> bool:
    return abs(time.time() - copy.changed_wall_s) < COPYING_S and live.holds(end_of_copy)
