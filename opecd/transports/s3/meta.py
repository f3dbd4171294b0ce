"""The owner's `meta`, as an object's metadata."""

import base64
import re
from collections.abc import Mapping

# A header keeps only ASCII, and signing changes all but single spaces between words.
_PLAIN = re.compile(r"([!-~]+( [!-~]+)*)?")


def meta_headers(meta: Mapping[str, str]) -> dict[str, str]:
    return {f"x-amz-meta-{key.lower()}": _as_header(value) for key, value in meta.items()}


def _as_header(value: str) -> str:
    """Other text goes as RFC 2047 says, which S3 decodes."""
    if _PLAIN.fullmatch(value) and "=?" not in value:
        return value
    return f"=?UTF-8?B?{base64.b64encode(value.encode()).decode()}?="
