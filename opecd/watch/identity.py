"""Deciding whether a file is one that we know, for plain files and logs alike.

File systems reuse inode numbers, and recorders reuse names. Many files share a date or a heading,
and every file begins with an empty one. So none of these is enough alone. A wrong "no" costs a
duplicate on the server, while a wrong "yes" puts one file's content under another's name.
"""

from typing import NamedTuple

# Unrelated files may have a beginning of this length in common.
HEADING_BYTES_MAX = 4096


class Likeness(NamedTuple):
    """What a file has in common with a known one, whose content was found at its start."""

    content_bytes: int  # the length of that content
    beginning: bytes = b""  # its first bytes
    is_unchanged: bool = False  # the file has the same size and modification time too
    has_its_inode: bool = False


def is_same_file(likeness: Likeness) -> bool:
    if likeness.content_bytes > HEADING_BYTES_MAX:
        return True
    if likeness.is_unchanged:
        return likeness.content_bytes > 0 or likeness.has_its_inode
    has_more_than_a_heading = (
        likeness.beginning.count(b"\n") > 1 and b"\0" not in likeness.beginning
    )
    return likeness.has_its_inode and has_more_than_a_heading
