"""Reads JSON's lists of lists of whole numbers into arrays. A parser would make an object of each of millions."""

import re
from collections.abc import Collection, Sequence
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from perfsift.core.model import Ints

_MOST_DIGITS = 18
_WORTH_IT = 2000  # bytes


class NumberLists(NamedTuple):
    """List n is `flat[offsets[n]:offsets[n + 1]]`."""

    flat: Ints
    offsets: Ints

    @classmethod
    def of(cls, lists: Sequence[Sequence[int]]) -> Self:
        return cls(np.fromiter(chain.from_iterable(lists), np.int64), np.cumsum([0, *map(len, lists)]))


def lifted(text: bytes, keys: Collection[str]) -> tuple[bytes, list[NumberLists]]:
    """Return JSON without the large, plainly written lists of lists under these keys, and those lists.

    Each leaves `"KEY": [], "KEY#": N` behind, where N is its place among them.
    """
    opening = re.compile(rf'"({"|".join(keys)})": ?\[\['.encode())
    pieces, found, done, at = [], list[NumberLists](), 0, 0
    while key := opening.search(text, at):
        # The lists end before the next key, and one letter is found far faster than two that are everywhere.
        at = len(text) if (quote := text.find(b'"', key.end())) < 0 else quote
        end = text.rfind(b"]]", key.end(), at)
        if end - key.end() >= _WORTH_IT and (lists := _parsed(text[key.end() : end])):
            pieces += [text[done : key.start()], b'"%b":[],"%b#":%d' % (key[1], key[1], len(found))]
            found.append(lists)
            done = end + 2
    return b"".join([*pieces, text[done:]]), found


def _parsed(text: bytes) -> NumberLists | None:
    """Return the lists of a text such as `1,2],[3`, or None if it has anything else."""
    text = b"%b,%b,," % (b"0" * _MOST_DIGITS, text.replace(b", ", b",") if b" " in text else text)
    letters = np.frombuffer(text, np.uint8)
    closings = np.flatnonzero(letters == ord("]"))
    if (letters[closings + 1] != ord(",")).any() or (letters[closings + 2] != ord("[")).any():
        return None
    bare = text.replace(b"]", b"").replace(b"[", b"")  # far quicker than looking for all three letters
    if len(bare) != len(text) - 2 * len(closings):
        return None
    letters = np.frombuffer(bare, np.uint8)[:-1]
    digits, commas = letters - np.uint8(ord("0")), np.flatnonzero(letters == ord(","))
    if np.count_nonzero(digits > 9) != len(commas):
        return None
    lengths = np.diff(commas) - 1
    if lengths.min() < 1 or (longest := int(lengths.max())) > _MOST_DIGITS:
        return None
    lengths, before = lengths.astype(np.uint8), commas[1:] - longest
    numbers: Ints = np.zeros(len(lengths), np.int32 if longest < 10 else np.int64)
    for place in range(longest):  # Horner's rule, for all numbers at once
        numbers *= 10
        numbers += digits[place:].take(before) * (lengths >= longest - place)
    ends = np.searchsorted(commas, closings - 2 * np.arange(len(closings)))
    return NumberLists(numbers, np.concatenate([[0], ends, [len(numbers)]]))
