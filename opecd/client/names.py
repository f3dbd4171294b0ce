"""Finding uploads by what a person types: an id, or a file's name."""

import os
from collections.abc import Callable, Iterable

from opecd.client.model import NoSuchUpload
from opecd.errors import InputError
from opecd.names import remote_name
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow

NAMES_LISTED = 5


def uploads_called(store: Store, text: str) -> list[int]:
    """The ids of all matching uploads. For a file sent in a bundle, this includes the bundle."""
    if (number := _as_id(store, text)) is not None:
        return [number]
    rows = _named(store, text)
    places = {row.note for row in rows if row.source.bundle is not None}
    bundles = store.find.sent_bundles() if places else []
    return sorted(row.id for row in (*rows, *(b for b in bundles if b.note in places)))


def uploads_meant(
    store: Store, words: Iterable[str], *preferred: Callable[[UploadRow], bool]
) -> list[int]:
    """Resolve ids and names for a command that acts on uploads. An ambiguous name is an error.

    If several uploads have the same name, the tests in `preferred` are tried in order, and the
    first that matches any of them selects the uploads. If none matches, the latest file is meant.
    """
    ids = []
    for word in words:
        if (number := _as_id(store, word)) is not None:
            ids.append(number)
            continue
        rows = _named(store, word)
        rows = [row for row in rows if row.name == _as_stored(word)] or rows
        latest = [row for row in rows if row.source.id == rows[-1].source.id]
        rows = next(filter(None, ([*filter(test, rows)] for test in preferred)), latest)
        if len(names := sorted({row.name for row in rows})) > 1:
            listed = ", ".join(names[:NAMES_LISTED]) + ", ..." * (len(names) > NAMES_LISTED)
            raise InputError(f'"{word}" could be {listed}: give the whole name, or the id')
        ids += [row.id for row in rows]
    return list(dict.fromkeys(ids))


def is_unfinished(upload: UploadRow) -> bool:
    return not upload.state.finished


def is_cancelled(upload: UploadRow) -> bool:
    return upload.state is State.CANCELLED


def _as_id(store: Store, text: str) -> int | None:
    digits = text.removeprefix("#")
    if not (digits.isascii() and digits.isdigit() and len(digits) < 19):
        return None
    number = int(digits)
    return number if store.queue.get(number) or any(store.log.entries(upload_id=number)) else None


def _named(store: Store, text: str) -> list[UploadRow]:
    rows = store.find.called(_as_stored(text), os.path.realpath(text))
    if not rows and os.path.isfile(text) and os.path.basename(text) != text:
        return _named(store, os.path.basename(text))  # the path that was given to `add`
    if not rows:
        what = f"id {text}" if text.removeprefix("#").isdigit() else f'id or name "{text}"'
        raise NoSuchUpload(f"no upload has the {what} (opecd queue --all)")
    return rows


def _as_stored(text: str) -> str:
    try:
        return remote_name(text)
    except ValueError:
        return text.encode(errors="backslashreplace").decode()
