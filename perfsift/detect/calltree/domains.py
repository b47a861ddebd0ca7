"""Cost domains (FBDetect §5.4): groups of subroutines among which a refactoring is likely to move cost.

These are the ones that follow from names: a class, labels with one prefix, and the groups that the settings declare.
"""

from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from perfsift.core.frames import family_of, label_of, split_frame
from perfsift.core.model import Ints, Mask


class Domains:
    """The cost domains of some frames, each as a mask over those frames.

    `declared` maps a domain's name to its glob patterns, which match a function's name, its file or the whole frame.
    """

    def __init__(self, frames: Sequence[str], declared: Mapping[str, Sequence[str]]) -> None:
        self._frames = frames
        self.declared: dict[str, Mask] = {
            name: np.array([_matches(frame, patterns) for frame in frames], bool) for name, patterns in declared.items()
        }

    def family_of(self, frame: int) -> Mask:
        """Return a mask of the methods of the same class as this frame, or of the labels with the same prefix."""
        members: Mask = (self._families == self._families[frame]) & (self._families[frame] != 0)
        return members

    def declared_with(self, frames: Sequence[int]) -> Mask:
        """Return a mask of the frames that share a declared domain with any of these."""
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
