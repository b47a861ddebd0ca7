"""Reads stacks for a page: all of them where they fit in memory, and otherwise the outline of their tree."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import sparse

from perfsift.core.budget import Budget
from perfsift.core.counted import CountedStacks, in_batches
from perfsift.core.frames import OTHER_PATHS
from perfsift.core.model import Stack
from perfsift.detect.calltree.outline import Outline
from perfsift.report.pages.cases import Hotspot
from perfsift.store.pruning import subroutine_sums
from perfsift.store.selecting import merged_between
from perfsift.store.selections import Selection, Selections
from perfsift.store.weights import whole

_LEAST_SHARE = 2e-4  # far narrower than a flame graph draws


def outlined(sides: Sequence[Selection], budget: Budget, focus: str = "", share: float = 1) -> list[dict[Stack, int]]:
    """Return each side's samples by stack. If they do not fit, light paths are cut, and alike on all sides.

    The function in `focus`, which has about this `share`, keeps all its samples, and as much detail as all the rest.
    """
    if (selections := Selections(*sides)).fit(budget):
        profiles = (merged_between(side.files, side.parts, side.edges, side.keys) for side in sides)
        return [profile.merged() for profile in profiles]
    weights = np.repeat([1, 1 / max(share, 1e-6)], len(sides))

    def apart(pieces: Iterator[CountedStacks]) -> Iterator[CountedStacks]:
        for piece in pieces:
            inside = piece.stacks.containing(np.array(piece.stacks.frames, object) == focus)
            halves = [sparse.diags_array(rows.astype(float), format="csr") @ piece.counts for rows in (~inside, inside)]
            yield replace(piece, counts=sparse.hstack(halves, "csr"))

    outlines = (Outline.of(apart(pieces), _LEAST_SHARE / 2, weights) for pieces in selections.by_part())
    found = (outline for outline in outlines if outline)
    if (first := next(found, None)) is None:
        return [{} for _ in sides]
    outline = in_batches(chain([first], found), lambda some: Outline.joined(some).pruned(_LEAST_SHARE / 4, weights))
    outline = outline.pruned(_LEAST_SHARE, weights)
    counts = [Counter[Stack]() for _ in sides]
    for stack, row in zip(outline.stacks, whole(outline.counts.toarray()).tolist(), strict=True):
        for side, outside, inside in zip(counts, row, row[len(sides) :], strict=False):
            side[stack] += outside
            side[stack if not inside or focus in stack else (*stack, OTHER_PATHS, focus)] += inside
    return [dict(+side) for side in counts]


def hotspots(selection: Selection) -> list[Hotspot]:
    """Return every subroutine's exact shares, the most own time first."""
    own, inclusive = Counter[str](), Counter[str]()
    for piece in _whole_pieces(selection):
        tree, running = piece.stacks, np.append(0, np.cumsum(piece.totals))
        nodes = tree.calls().nodes
        below = running[tree.end_at[nodes]] - running[tree.stack_at[nodes]]
        for sums, frames, samples in ((own, tree.leaf, piece.totals), (inclusive, tree.added[nodes], below)):
            used = np.flatnonzero(by_frame := np.bincount(frames, samples))
            sums.update(dict(zip(map(tree.frames.__getitem__, used.tolist()), by_frame[used].tolist(), strict=True)))
    weights, (start, end) = selection.weights(), selection.edges[[0, -1]].tolist()
    for part in (part for part in selection.parts if part.is_pruned):
        weight = np.mean(weights.get(part.period_ns, 1))
        for frame, below, in_it in subroutine_sums(selection.files, part, start, end):
            if below:
                inclusive[frame] += weight * below
                own[frame] += weight * in_it
    total = own.total()
    spots = [Hotspot(frame, own[frame] / total, count / total) for frame, count in inclusive.items()]
    return sorted(spots, key=lambda spot: (-spot.own, -spot.inclusive, spot.subroutine))


def _whole_pieces(selection: Selection) -> Iterator[CountedStacks]:
    for part, pieces in zip(sorted(selection.parts), Selections(selection).by_part(), strict=True):
        if not part.is_pruned:
            yield from pieces
