"""Takes from a profile the line on which each sample fell, before its frames lose their line numbers."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from perfsift.core.model import LONGEST_WITH_LINES, MOST_LINES, NO_LINE, Lines, Profile, Stack
from perfsift.core.names.standard import is_standard

_LINE = re.compile(r":(\d{1,9})(?::\d+){0,3}\)$")


@lru_cache(1 << 15)
def takes_lines(frame: str) -> bool:
    """Returns whether a sample may count for this frame's line. Time in the standard library is its caller's."""
    return not is_standard(_LINE.sub(")", frame))


def summed_lines(places: Iterable[tuple[str, int]], counts: Iterable[float]) -> Lines:
    """Returns the samples of each frame and line. A number that is no line counts as `NO_LINE`."""
    lines = Counter[tuple[str, int]]()
    for place, count in zip(places, counts, strict=True):
        if count >= 1:
            lines[place if 0 < place[1] < MOST_LINES else NO_LINE] += int(count)
    return lines if lines.keys() - {NO_LINE} else {}


def tidied_lines(profile: Profile, tidied: Callable[[Stack], Stack]) -> Lines:
    """Returns the lines that the reader found, or else those that the frames spell as `total (cart.py:12)`."""
    if profile.type != "cpu" or np.ptp(profile.times) > LONGEST_WITH_LINES:
        return {}
    lines = profile.lines
    if not lines and any(_line_of(stack[-1]) for stack in profile.stacks):
        counts = np.bincount(profile.stack_index, profile.counts, len(profile.stacks))
        lines = summed_lines(map(_innermost_line, profile.stacks), counts.tolist())
    return summed_lines([(tidied((frame,))[0], line) for frame, line in lines], lines.values())


def _innermost_line(stack: Stack) -> tuple[str, int]:
    places = ((frame, line) for frame in reversed(stack) if (line := _line_of(frame)) and takes_lines(frame))
    return next(places, NO_LINE)


@lru_cache(1 << 15)
def _line_of(frame: str) -> int:
    return int(found[1]) if (found := _LINE.search(frame[-60:])) else 0
