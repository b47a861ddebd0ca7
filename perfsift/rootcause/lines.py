"""Which lines of source grew. A line is followed from one revision to the next by its text, wherever it moves."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from perfsift.core.causes import GrownLine
from perfsift.core.frames import call_name
from perfsift.core.model import Lines

MOST_SHOWN = 5

_LEAST_Z = 3
_LEAST_PART = 0.1  # of the regression's size
_LONGEST_TEXT = 200
_HEADING = re.compile(r"(?:pub |async |export )*(?:def|func|fn|function) ")  # some profilers give only this line


class Source(NamedTuple):
    path: str
    lines: Sequence[str]  # stripped


class Side(NamedTuple):
    """The samples of one revision, with its code."""

    lines: Lines
    samples: int  # of all subroutines
    sources: Mapping[str, Source]  # by frame

    def texts(self) -> Iterator[tuple[str, int, str, int]]:
        """Yields the frame, the number, the text and the samples of each line that the source has."""
        for (frame, number), count in sorted(self.lines.items()):
            if frame in self.sources and 0 < number <= len(source := self.sources[frame].lines):
                yield frame, number, source[number - 1], count


def grown_lines(old: Side, new: Side, size: float) -> tuple[GrownLine, ...]:
    """Returns the lines that surely rose by a good part of `size`, the largest rise first."""
    before, after = (_by_text(side) for side in (old, new))
    # What a function's lines lost, as they went or were bypassed, counts against those that took their place.
    scale, gone, come = new.samples / old.samples, defaultdict[str, float](float), Counter[str]()
    old_texts, new_texts = ({text for source in side.sources.values() for text in source.lines} for side in (old, new))
    for (function, text), count in before.items():
        left = after[function, text]
        # Every share falls somewhat as the whole grows, so a line that is still there must have lost half.
        if text not in new_texts or _is_more(count, 2 * left, 1 / scale):
            gone[function] += count - left / scale
    for (function, text), count in after.items():
        come[function] += count * (text not in old_texts)

    found = []
    for frame, number, text, count in new.texts():
        function, is_new = call_name(frame), text not in old_texts
        earlier = count * (
            gone[function] / come[function] if is_new else before[function, text] / after[function, text]
        )
        shares = earlier / old.samples, count / new.samples
        if _is_more(count, earlier, scale) and shares[1] - shares[0] >= _LEAST_PART * size and not _HEADING.match(text):
            found.append(GrownLine(frame, new.sources[frame].path, number, text[:_LONGEST_TEXT], *shares, is_new))
    return tuple(sorted(found, key=lambda line: line.before - line.after)[:MOST_SHOWN])


def _is_more(count: float, other: float, scale: float) -> bool:
    """Returns whether `count` is surely more than `scale` times `other`, as a binomial split of both."""
    return bool(count - scale * other > _LEAST_Z * (scale * (count + other)) ** 0.5)


def _by_text(side: Side) -> Counter[tuple[str, str]]:
    """A function goes by its last name here, so that it may move to another class or file."""
    counts = Counter[tuple[str, str]]()
    for frame, _, text, count in side.texts():
        counts[call_name(frame), text] += count
    return counts
