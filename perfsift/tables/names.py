"""Headings and names in tables: cleaned of what copying adds, split into words, and matched."""

import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

_COLOUR = re.compile(r"\x1b\[[0-9;]{0,40}[A-Za-z]")
_INVISIBLE = re.compile("[\x00\u200b\ufeff]")
_WORD_START = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")


def without_colour(text: str) -> str:
    return _COLOUR.sub("", text)


def clean(text: str) -> str:
    """Returns the text in Unicode NFC, without colour codes, invisible characters or extra spaces."""
    if not (text.isascii() and text.isprintable()):
        text = _INVISIBLE.sub("", without_colour(text)).encode(errors="replace").decode()
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.split())


@lru_cache(4096)
def words(name: str) -> tuple[str, ...]:
    """`Build No.`, `buildNo` and `BUILD_NO` all give `build` and `no`."""
    return tuple(re.findall(r"[^\W_]+", _WORD_START.sub(" ", name).casefold()))


def matches(name: str, patterns: Sequence[str]) -> bool:
    """Returns whether a user's wildcards match the name. Brackets stand for themselves, as names often hold them."""
    return any(fnmatchcase(name.casefold(), clean(pattern).casefold().replace("[", "[[]")) for pattern in patterns)


def natural_order(text: str) -> list[tuple[int, str]]:
    """A sort key that puts `run9` before `run10`."""
    parts = re.split(r"([0-9]+)", text)
    return [(len(part.lstrip("0")), part.lstrip("0")) if at % 2 else (0, part) for at, part in enumerate(parts)]
