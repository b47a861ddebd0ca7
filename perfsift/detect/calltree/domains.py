"""Cost domains that follow from names (FBDetect §5.4): classes, labels with one prefix, and declared groups."""

from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from perfsift.core.frames import family_of, label_of, split_frame
from perfsift.core.model import Ints, Mask


class Domains:
    """Each answer is a mask over `frames`. A declared pattern, with `*` and `?`, matches a name or a file."""

    def __init__(self, frames: Sequence[str], declared: Mapping[str, Sequence[str]]) -> None:
        self._frames = frames
        self.declared: dict[str, Mask] = {
            name: np.array([_matches(frame, patterns) for frame in frames], bool) for name, patterns in declared.items()
        }

    def family_of(self, frame: int) -> Mask:
        members: Mask = (self._families == self._families[frame]) & (self._families[frame] != 0)
        return members

    def declared_with(self, frames: Sequence[int]) -> Mask:
        members = np.zeros(len(self._frames), bool)
        for domain in self.declared.values():
            members |= domain & domain[frames].any()
        return members

    @cached_property
    def is_label(self) -> Mask:
        return np.array([label_of(frame) is not None for frame in self._frames], bool)

    @cached_property
    def _families(self) -> Ints:
        numbers = {"": 0}
        return np.array([numbers.setdefault(family_of(frame), len(numbers)) for frame in self._frames])


def _matches(frame: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(text, pattern) for pattern in patterns for text in (frame, *split_frame(frame)))
