"""Learning that a log is rotated into a subfolder, or to names with an extension.

`app.1.log` and `old/app.log.1` may be logs of their own, so such a name proves nothing. But once
one such file has taken over what a log held, all that are named in its style are generations.
"""

from collections.abc import Callable
from contextlib import suppress

from opecd.store.watched import Cursor
from opecd.watch.context import Context
from opecd.watch.logs.names import Listings, is_packed, styled_readings
from opecd.watch.logs.rotation import opened


class Styles:
    def __init__(
        self, context: Context, listings: Listings, cursor_of: Callable[[str], Cursor | None]
    ) -> None:
        self._context = context
        self._watched = context.store.watched
        self._listings = listings
        self._cursor_of = cursor_of

    def of(self, log: str) -> list[str]:
        return self._watched.rotation_styles(self._context.folder, log)

    def log_of(self, path: str) -> str | None:
        """The log whose known styles make this file one of its generations."""
        return next((s.log for s in styled_readings(path) if s.style in self.of(s.log)), None)

    def learn(self, log: str) -> bool:
        """If the log no longer has what was read last, look for it. True if a style was learned."""
        context, cursor = self._context, self._cursor_of(log)
        if cursor is None or not cursor.offset or self._still_holds(log, cursor):
            return False
        known = self.of(log)
        with suppress(OSError):
            for styled, _ in self._listings.styled(context.root, context.watch_of(log), log):
                if styled.style not in known and self._has_taken_over(styled.path, cursor):
                    with context.store.transaction():
                        self._watched.add_rotation_style(context.folder, log, styled.style)
                    return True
        return False

    def _has_taken_over(self, path: str, cursor: Cursor) -> bool:
        if (own := self._cursor_of(path)) and self._still_holds(path, own):
            return False  # it has been a log of its own all along
        with suppress(OSError), opened(self._context.root, path, is_packed(path)) as file:
            return file.has_taken_over(cursor)
        return False

    def _still_holds(self, path: str, cursor: Cursor) -> bool:
        with suppress(OSError), opened(self._context.root, path) as file:
            return file.has_inode_of(cursor) and file.holds(cursor)
        return False
