"""Keeping rclone from listing a whole folder on vsftpd, each time that it looks for one file.

vsftpd has no command that describes one file, so rclone lists the file's folder, up to nine times
for an upload. In a folder of thousands, that costs megabytes. But vsftpd takes a pattern after LIST.
So as that command passes the proxy, it is narrowed to the names that the current call is about.
Under TLS the command cannot be seen, and stays as it is.
"""

import re

_GREETING = b"220 (vsFTPd "
_LIST = re.compile(rb"LIST(?: -a)?(?: ([^\r\n]+))?\r\n")
# rclone may respell these characters, and vsftpd may take them for a pattern's syntax.
_UNCERTAIN = re.compile(r"(?:[^A-Za-z0-9._-]|^\.|\.\Z)+")


class ListFilter:
    def __init__(self) -> None:
        self._pattern = b""

    def narrow_to(self, *paths: str) -> None:
        """Show at least these files, and the folders above them. With no path, show everything."""
        parts = {_pattern_for(part) for path in paths for part in path.split("/") if part}
        self._pattern = b"{%s}" % ",".join(sorted(parts)).encode() if parts else b""

    def edit(self, greeting: bytes, block: bytes) -> bytes:
        """What to send in place of a block of rclone's. `-a` adds hidden files, such as ours."""
        if not (greeting.startswith(_GREETING) and (command := _LIST.fullmatch(block))):
            return block
        return b"LIST -a %s/%s\r\n" % ((command[1] or b".").rstrip(b"/"), self._pattern)


def _pattern_for(name: str) -> str:
    """It must never miss the name. vsftpd does not backtrack, so only one piece is between stars."""
    start, *later = _UNCERTAIN.split(name)
    if not later:
        return name
    last = next(filter(None, reversed(later)), "")
    return f"{start}*{last}*" if last else f"{start}*"
