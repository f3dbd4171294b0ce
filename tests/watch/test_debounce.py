"""The debouncer, as tables: what happens when, and at which times a version is taken."""

import math
from pathlib import Path

import pytest

from opecd.config.model import Watch
from opecd.watch.debounce import Action, Changed, Found, Hurried, Looked, Read, Sign, step

WRITE, CLOSE, TOUCH = (Changed(sign) for sign in (Sign.WRITTEN, Sign.CLOSED, Sign.TOUCHED))
TAKE, COPY = Action.TAKE, Action.COPY


def saves(*times_s):
    return [(at_s, event) for at_s in times_s for event in (WRITE, CLOSE)]


def versions(events, until_s=3000, kernel=True, spoiled=0, look=(), **keys):
    """Drive it as the watcher does. The file is open from a write until the next close."""
    watch, state, is_open, taken = (
        Watch(Path("in"), ("to",), **{"deadline_s": 1000} | keys),
        None,
        False,
        [],
    )
    events = list(events)
    while True:
        look_at_s = state.look_at_s if state else math.inf
        if events and events[0][0] <= look_at_s:
            now_s, event = events.pop(0)
            is_open = {Sign.WRITTEN: True, Sign.CLOSED: False}.get(
                getattr(event, "sign", 0), is_open
            )
            state, _ = step(state, event, now_s, watch)
            continue
        if look_at_s > until_s:
            return taken
        now_s = max(now_s, look_at_s)
        state, action = step(
            state, Looked(is_open if kernel else None, 10, **dict(look)), now_s, watch
        )
        if action is not Action.WAIT:
            taken.append((round(now_s, 2), action))
            state, _ = step(
                state, Read.SPOILED if len(taken) <= spoiled else Read.WHOLE, now_s, watch
            )


RUSHED = [(0, Changed(Sign.CLOSED, rushed=True))]
CASES = {
    "written and closed": (saves(0), {}, [(5, TAKE)]),
    "written again before it settled": (saves(0, 3), {}, [(8, TAKE)]),
    "only touched": ([(0, TOUCH)], {}, [(5, TAKE)]),
    "a recording": ([(0, WRITE), (100, WRITE), (100, CLOSE)], {}, [(105, TAKE)]),
    "open past its deadline": ([(0, WRITE), (900, CLOSE)], {}, [(750, COPY), (905, TAKE)]),
    "open and silent, so perhaps mapped": (
        [(0, WRITE)],
        {"until_s": 5000},
        [(750, COPY), (4350, COPY)],
    ),
    "saved all the time": (saves(*range(0, 200, 2)), {}, [(30, COPY), (96, COPY), (203, TAKE)]),
    "saved every 7 s": (saves(0, 7, 14, 21), {}, [(5, TAKE), (31.5, TAKE)]),
    "saved again much later": (saves(0, 500), {}, [(5, TAKE), (505, TAKE)]),
    "replaced every 4 s": (
        saves(0, 4, 8, 12),
        {"settle_s": 1},
        [(1, TAKE), (12, COPY), (18, TAKE)],
    ),
    "replaced every 4 s, on a free link": (
        saves(0, 4, 8),
        {"settle_s": 1, "look": {"keeps_up": True}},
        [(1, TAKE), (5, COPY), (9, COPY), (14, TAKE)],
    ),
    "another user's, closed": (saves(0), {"kernel": False}, [(5, TAKE)]),
    "another user's, never closed": ([(0, WRITE)], {"kernel": False}, [(30, TAKE)]),
    "found quiet": ([(100, Found(60))], {}, [(100, TAKE)]),
    "found fresh": ([(100, Found(2))], {}, [(103, TAKE)]),
    "a picture found by a wake": (
        [(0, Found(0)), (0, Hurried(60))],
        {"look": {"is_recording": True}},
        [(1, TAKE)],
    ),
    "the same, with settle set": (
        [(0, Found(0)), (0, Hurried(60))],
        {"look": {"is_recording": True}, "settle_is_set": True},
        [(5, TAKE)],
    ),
    "open, and due before the next wake": ([(0, WRITE), (9, Hurried(800))], {}, [(9, COPY)]),
    "in a rushed folder": (RUSHED, {"look": {"rushed": True}}, [(0.05, TAKE), (5.05, TAKE)]),
    "in a rushed folder that deletes, with settle set": (
        RUSHED,
        {"look": {"rushed": True}, "settle_is_set": True, "delete_after": True},
        [(5, TAKE)],
    ),
    "spoiled twice": (saves(0), {"spoiled": 2}, [(5, TAKE), (5.1, TAKE), (5.3, TAKE)]),
    "a log": ([(0, WRITE), (2, WRITE)], {"in_parts": True}, [(7, TAKE)]),
}


@pytest.mark.parametrize("case", CASES)
def test_versions_are_taken_at_these_times(case):
    events, keys, expected = CASES[case]

    assert versions(events, **keys) == expected
