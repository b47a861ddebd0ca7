"""The stacks that grew in a regression, indexed by frame, with the parts of the growth that each frame has."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from perfsift.core.causes import GrownLine
from perfsift.core.findings import Finding
from perfsift.core.frames import call_name, is_anonymous, is_python, join_frame, label_of, split_frame
from perfsift.core.names.standard import is_standard

_WORD = re.compile(r"\w+")
_SPECIAL_METHODS = {  # the others go by their own names, as `len` and `hash` do
    "contains": ["in"],
    "deepcopy": ["deepcopy", "copy"],
    "enter": ["with"],
    "getattr": ["getattr", "hasattr"],
    "instancecheck": ["isinstance"],
    "iter": ["iter", "for"],
    "lt": ["sorted", "sort", "min", "max"],
    "subclasscheck": ["issubclass", "isinstance"],
}


class Place(NamedTuple):
    """Where a frame lies in the stacks that grew."""

    share: float  # of the growth, from 0 to 1
    excess: float  # from 0 where it only grew as the rest did, to 1 where it is new and has all the growth
    steps: int | None  # calls from the subroutine down to it, negative for a caller; None if they share no stack


class GrownStacks:
    def __init__(self, finding: Finding, lines: Sequence[GrownLine] = ()) -> None:
        self.subroutine, self.callee = finding.subroutine, finding.callee
        self.is_fall = finding.after < finding.before  # then `growth` is what has gone, and a fix is sought
        self.stacks = [row.stack for row in finding.growth]
        self._before = np.array([row.before for row in finding.growth])
        self._gains = np.array([row.after - row.before for row in finding.growth])
        self.rows: dict[str, dict[int, int]] = defaultdict(dict)  # by frame: its outermost position in each stack
        for row, stack in enumerate(self.stacks):
            for at, frame in enumerate(stack):
                self.rows[frame].setdefault(row, at)
        self.rows = dict(self.rows)
        self.words = cache(_names_of)
        self.new_lines = {  # with their parts of the growth: a line may have grown under other callers too
            line: min((line.after - line.before) / finding.size, self.share(self.rows[line.subroutine]))
            for line in lines
            if line.is_new
        }
        if is_anonymous(self.subroutine):  # an edit of a comprehension is one of the function around it
            outer = written_in(self.subroutine)
            self.subroutine = outer if outer in self.rows else self.subroutine

    def share(self, rows: Collection[int]) -> float:
        """Returns the part of the growth, from 0 to 1, that lies in these stacks."""
        whole = self._gains.sum()
        return float(np.clip(self._gains[list(rows)].sum() / whole, 0, 1)) if whole > 0 else 0.0

    def is_new(self, frame: str) -> bool:
        return not self._before[list(self.rows[frame])].any()

    def place(self, frame: str) -> Place:
        rows, anchors = self.rows[frame], self.rows.get(self.subroutine, {})
        share, old = self.share(rows), self._before.sum()
        usual = float(self._before[list(rows)].sum() / old) if old > 0 else 1.0
        excess = max(share - usual, 0) / (1 - usual) if usual < 1 else 0.0
        if not (common := [row for row in rows if row in anchors]):
            return Place(share, excess, None)
        row = max(common, key=self._gains.__getitem__)
        start, end = sorted((rows[row], anchors[row]))
        steps = 1 + len(self.calls(self.stacks[row][start + 1 : end])) if end > start else 0
        return Place(share, excess, steps if rows[row] > anchors[row] else -steps)

    def calls(self, frames: tuple[str, ...]) -> list[str]:
        """Returns the frames that a reader of the source would count as calls: not an interpreter's, nor closures."""
        is_script = is_python(self.subroutine)
        return [
            frame
            for frame in frames
            if not (
                is_anonymous(frame)
                or label_of(frame)
                or (is_script and "python" in split_frame(frame)[1] and not is_python(frame))
            )
        ]

    def below(self, frame: str, is_wanted: Callable[[str], object], depth: int | None = None) -> tuple[float, str]:
        """Returns the part of the growth that reaches wanted frames from this one on, and the chief of those frames.

        With `depth`, only so many calls below the frame are looked at. Without, the frame itself counts too.
        """
        found = defaultdict(list)
        wanted = cache(is_wanted)
        for row, at in self.rows.get(frame, {}).items():
            frames = self.stacks[row][at:] if depth is None else self.calls(self.stacks[row][at + 1 :])[:depth]
            if match := next(filter(wanted, frames), None):
                found[match].append(row)
        chief = max(found, key=lambda match: self.share(found[match]), default="")
        return self.share([row for rows in found.values() for row in rows]), chief

    def through(self, is_wanted: Callable[[str], object]) -> tuple[float, str]:
        """Returns the part of the growth in stacks with any wanted frame, and the chief of those frames."""
        frames = list(filter(is_wanted, self.rows))
        chief = max(frames, key=lambda frame: self.share(self.rows[frame]), default="")
        return self.share({row for frame in frames for row in self.rows[frame]}), chief


def written_in(frame: str) -> str:
    """Returns the function around a lambda or a comprehension, and any other frame as it is."""
    name, file = split_frame(frame)
    return join_frame(name.rpartition(".<locals>.")[0], file) if is_anonymous(frame) else frame


def _names_of(frame: str) -> frozenset[str]:
    """Returns the words by which code reaches a frame: its name, and for a special method its class or its builtin."""
    if label_of(frame):
        return frozenset()
    *outer, last = _WORD.findall(split_frame(frame)[0]) or [""]
    if not (last.startswith("__") and last.endswith("__")):
        # The function that was called may be in C, and leave only its module's helpers in the stack.
        module = _WORD.findall(split_frame(frame)[1])[:1] if is_python(frame) and is_standard(frame) else []
        return frozenset([call_name(frame), *module])
    return frozenset([last, *outer[-1:], *_SPECIAL_METHODS.get(last[2:-2], [last[2:-2]])])
