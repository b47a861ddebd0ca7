"""Matches functions across revisions, so that one that was renamed or went to another class or file stays itself.

A function that ended is matched with one that began then, by its name or its code. The code comes from all edits of the
release together, since a move may take several commits.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.causes import Touch
from perfsift.core.frames import is_anonymous, label_of, split_frame
from perfsift.core.model import Ints
from perfsift.detect.calltree.lifetimes import Lifetimes
from perfsift.detect.series.windows import Windows
from perfsift.detect.tuning import TUNING

_MOST_FUNCTIONS = 1000  # the heaviest that ended, and as many that began


def find_successors(stacks: StackTable, counts: sparse.csr_array, windows: Windows, touches: Sequence[Touch]) -> Ints:
    """Return for each frame the one that it became, or itself. The matching is greedy, the best pair first.

    A pair has the same code, or the same qualified name, or the same last name and a caller or callee in common.
    """
    lives = Lifetimes.of(counts, stacks.stack_at, stacks.flat, len(stacks.frames), windows)
    successor, heaviest = np.arange(len(stacks.frames)), np.argsort(-lives.samples, kind="stable")
    ended, began = (
        [frame for frame in heaviest[mask[heaviest]][:_MOST_FUNCTIONS].tolist() if _is_named(stacks.frames[frame])]
        for mask in (lives.is_gone, lives.is_new)
    )
    if not ended or not began:
        return successor
    neighbours, lines = _neighbours(stacks, [*ended, *began]), _lines(stacks, touches)
    by_clue = defaultdict(list)
    for new in began:
        for clue in (_last_name(stacks.frames[new]), *lines[new, "added"]):
            by_clue[clue].append(new)
    pairs = []
    for old in ended:
        name, old_lines = stacks.frames[old], lines[old, "removed"]
        for new in {new for clue in (_last_name(name), *old_lines) for new in by_clue[clue]}:
            overlap = lives.last[old] - lives.first[new]
            follows = lives.first[old] < lives.first[new] and lives.last[old] < lives.last[new]
            code, context = _jaccard(old_lines, lines[new, "added"]), _jaccard(neighbours[old], neighbours[new])
            same_name = split_frame(name)[0] == split_frame(stacks.frames[new])[0]
            namesake = _last_name(name) == _last_name(stacks.frames[new]) and context > 0
            if (
                follows
                and overlap <= TUNING.releases.roll_out * windows.lasting
                and (code >= TUNING.releases.same_code or same_name or namesake)
            ):
                pairs.append((same_name + namesake + code + context, old, new))
    taken = set()
    for _, old, new in sorted(pairs, reverse=True):
        if successor[old] == old and new not in taken:
            successor[old] = new
            taken.add(new)
    while (successor[successor] != successor).any():  # it moved twice
        successor = successor[successor]
    return successor


def _is_named(frame: str) -> bool:
    return not is_anonymous(frame) and label_of(frame) is None and not frame.startswith("[")


def _last_name(frame: str) -> str:
    return split_frame(frame)[0].replace("::", ".").rpartition(".")[2]


def _jaccard(first: set[str], second: set[str]) -> float:
    return len(first & second) / max(len(first | second), 1)


def _neighbours(stacks: StackTable, frames: Sequence[int]) -> dict[int, set[str]]:
    """Return the last names of each of these frames' callers and callees."""
    at = np.flatnonzero(np.isin(stacks.flat, frames) | np.isin(stacks.caller_at, frames))
    callees, callers, _ = stacks.calls(at[stacks.caller_at[at] != NO_CALLER])
    neighbours = defaultdict(set)
    for callee, caller in zip(callees.tolist(), callers.tolist(), strict=True):
        neighbours[callee].add(_last_name(stacks.frames[caller]))
        neighbours[caller].add(_last_name(stacks.frames[callee]))
    return neighbours


def _lines(stacks: StackTable, touches: Sequence[Touch]) -> dict[tuple[int, str], set[str]]:
    """Return the code of the functions that commits added or removed, by frame and kind of edit."""
    lines: dict[tuple[int, str], set[str]] = defaultdict(set)
    for touch in touches:
        if touch.edit.kind != "changed":
            lines[stacks.number[touch.frame], touch.edit.kind].update(touch.edit.added, touch.edit.removed)
    return lines
