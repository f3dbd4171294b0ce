"""The names that files get on a destination."""

import re
import zlib

NAME_BYTES_MAX = 1000
# Most file systems stop at 255 bytes for one part of a path.
PART_BYTES_MAX = 255
# What `opecd doctor` asks a destination about.
PROBE_NAME = ".opecd-probe"

# What Windows, FAT, exFAT or Nextcloud refuse in one part of a path: certain characters, a leading
# space, a trailing space or dot, and reserved names and endings (matched by one character).
_UNPORTABLE = re.compile(
    r"""[\x00-\x1f\x7f<>:"\\|?*] | ^[ ] | [ .]\Z
    | ^(?=(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|\Z)). | ^\.(?=ht) | \.(?=(?:file)?part\Z)""",
    re.VERBOSE | re.IGNORECASE,
)
# The limit in encrypted folders, which are common on a NAS.
_PLAIN_PART_BYTES_MAX = 143
_NOT_PLAIN = re.compile(r"[^A-Za-z0-9._-]")
_NOT_NAMES = frozenset(("", ".", ".."))
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def remote_name(local: str) -> str:
    """A relative path as valid text. Bytes that are not UTF-8 become %XX, so names stay distinct.

    Raises ValueError for a name that could leave the destination's folder or cannot be stored.
    """
    name = _STRAY_BYTE.sub(lambda byte: f"%{ord(byte[0]) - 0xDC00:02X}", local)
    if "\0" in name or not _NOT_NAMES.isdisjoint(name.split("/")):
        raise ValueError('a name is a relative path such as "trip/clip.mp4", without . or ..')
    if len(name.encode()) > NAME_BYTES_MAX:
        raise ValueError(f"a name is at most {NAME_BYTES_MAX} bytes long")
    return name


def stays_inside(name: object) -> bool:
    """Whether a name that was read from the state folder is within the destination's folder."""
    return (
        isinstance(name, str)
        and name[:1] != "/"
        and "\0" not in name
        and ".." not in name.split("/")
    )


def confined(name: str) -> str:
    """The name of a row, which may be forged, with every part that could lead elsewhere replaced."""
    parts = name.replace("\0", "_").split("/")
    if _NOT_NAMES.isdisjoint(parts):
        return "/".join(parts)
    return "/".join("_" if part in _NOT_NAMES else part for part in parts)


def name_beside(name: str, token: str) -> str:
    """The name to use when another file already has `name`. The token makes it unique."""
    folder, slash, base = name.rpartition("/")
    return folder + slash + _marked(base, token[:8], PART_BYTES_MAX)


def spellings(name: str) -> list[str]:
    """The name, followed by safer alternatives for a destination that refuses it.

    They depend only on the name, so that a file can be found again. Different names get different
    alternatives, so that one file cannot replace another.
    """
    parts = name.split("/")
    if all(map(_is_plain, parts)):
        return [name]
    safer = ("/".join(map(spell, parts)) for spell in (_portable, _plain))
    return list(dict.fromkeys((name, *safer)))


def shortened(name: str) -> str:
    """Shorten each part to fit a file system. Escaping non-UTF-8 bytes can make one too long."""
    return "/".join(_fitted(part, part) for part in name.split("/"))


def temporary_name(name: str, token: str) -> str:
    """The name of an unfinished upload. It avoids ".part", which Nextcloud refuses."""
    folder, slash, _ = name.rpartition("/")
    return f"{folder}{slash}.opecd-{token}.tmp"


def _fitted(part: str, original: str) -> str:
    too_long = len(part.encode()) > PART_BYTES_MAX
    return _marked(part, _digest(original), PART_BYTES_MAX) if too_long else part


def _portable(part: str) -> str:
    return _fitted(_UNPORTABLE.sub(lambda found: f"%{ord(found[0]):02X}", part), part)


def _is_plain(part: str) -> bool:
    return len(part) <= _PLAIN_PART_BYTES_MAX and not (
        _NOT_PLAIN.search(part) or _UNPORTABLE.search(part)
    )


def _plain(part: str) -> str:
    if _is_plain(part):
        return part
    plain = _NOT_PLAIN.sub("_", _UNPORTABLE.sub("_", part))
    return _marked(plain, _digest(part), _PLAIN_PART_BYTES_MAX)


def _digest(part: str) -> str:
    return f"{zlib.crc32(part.encode()):08x}"


def _marked(part: str, mark: str, bytes_max: int) -> str:
    """Insert the mark before the extension, and shorten the result to fit."""
    stem, dot, extension = part.rpartition(".")
    if not stem or len(extension) > 16:
        stem, dot, extension = part, "", ""
    ending = f"-{mark}{dot}{extension}"
    return stem.encode()[: bytes_max - len(ending.encode())].decode(errors="ignore") + ending
