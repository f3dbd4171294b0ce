"""`meta`: the owner's own keys and values, which go along with a file."""

import re
from collections.abc import Mapping

# S3 takes 2 kB in all, and encoding a value can add a third to it.
KEYS_MAX = 16
BYTES_MAX = 1000
_KEY = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")
# opecd sends these itself, to tus or to S3.
_TAKEN = ("FILENAME", "FILETYPE", "MTIME", "OPECD_UPLOAD")


def checked_meta(given: object) -> dict[str, str]:
    """The pairs as text. Raises ValueError unless every kind of destination could take them."""
    if not isinstance(given, Mapping):
        raise ValueError('expected keys with their values, such as { site = "north" }')
    if len(given) > KEYS_MAX:
        raise ValueError(f"there are {len(given):,} keys, and the limit is {KEYS_MAX}")
    meta = {_checked_key(key): _checked_value(key, value) for key, value in given.items()}
    if len({variable_name(key) for key in meta}) < len(meta):
        raise ValueError("two keys differ only in their letter case, or in - and _")
    if sum(len(f"{key}{value}".encode()) for key, value in meta.items()) > BYTES_MAX:
        raise ValueError(f"the keys and values take more than the limit of {BYTES_MAX:,} bytes")
    return meta


def variable_name(key: str) -> str:
    """What follows OPECD_META_ in a program's environment."""
    return key.upper().replace("-", "_")


def _checked_key(key: object) -> str:
    if not (isinstance(key, str) and _KEY.fullmatch(key)):
        raise ValueError(
            f'the key "{str(key)[:80]}" is not a letter followed by up to 63 letters, digits, - and _'
        )
    if variable_name(key) in _TAKEN:
        raise ValueError(f'opecd sets the key "{key}" itself')
    return key


def _checked_value(key: object, value: object) -> str:
    if not isinstance(value, str | int | float):
        raise ValueError(f'the value of "{key}" is not text or a number')
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if re.search("[\0\ud800-\udfff]", text):
        raise ValueError(f'the value of "{key}" is not UTF-8 text')
    return text
