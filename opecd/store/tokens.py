"""Tokens: the random names of sources, their uploads and our copies of them."""

import os
import zlib

TOKEN_LENGTH = 20
# A part's token ends in a hash of its log's place, this letter, and its number.
_BEFORE_NUMBER = "n"
_LOG_HASH_LENGTH = 6


def new_token() -> str:
    return os.urandom(TOKEN_LENGTH // 2).hex()


def part_token(folder: str, log: str, number: int) -> str:
    """A token that tells a part's log and number, so that they outlive a damaged row."""
    ending = f"{log_hash(folder, log)}{_BEFORE_NUMBER}{number:06}"
    return new_token()[: -len(ending)] + ending


def read_part_token(token: str) -> tuple[str, int] | None:
    """The hash of its log and its number, if it is a part's."""
    start, _, number = token.rpartition(_BEFORE_NUMBER)
    return (start[-_LOG_HASH_LENGTH:], int(number)) if start and number.isdecimal() else None


def log_hash(folder: str, log: str) -> str:
    return f"{zlib.crc32(os.fsencode(f'{folder}/{log}')):08x}"[:_LOG_HASH_LENGTH]


def part_ending(token: str) -> str:
    """The part's number as it is written, or the whole token if that holds no number."""
    return token.rpartition(_BEFORE_NUMBER)[2]
