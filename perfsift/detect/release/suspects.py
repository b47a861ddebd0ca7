"""Asks `diff` where a release differs from its control, and finds the stacks that each answer is about."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from perfsift.core.causes import Touch
from perfsift.core.model import Floats, Mask
from perfsift.core.requests import is_endpoint
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.traffic import indicator
from perfsift.detect.diff.differences import find_differences
from perfsift.detect.diff.outcome import Difference
from perfsift.detect.diff.two_sides import History, Side, TwoSides
from perfsift.detect.release.blocks import Blocks, InRepository
from perfsift.detect.release.rates import Periods
from perfsift.stats.arrays import ratio

_SOURCES = 6  # `diff` allows for less noise with more of them; here it only proposes, and a stricter test follows
_WHOLE = 0.9  # of an endpoint's samples


@dataclass(frozen=True)
class Code:
    """What is known of the service's source."""

    in_repository: InRepository
    touches: Callable[[Sequence[str]], Sequence[Touch]]  # the release's edits of these frames, at time 0
    top_levels: frozenset[str]  # the files in which it edited a constant, an import or the like
    domains: Mapping[str, tuple[str, ...]]


class Suspect(NamedTuple):
    difference: Difference
    rows: Mask


def find_suspects(blocks: Blocks, periods: Periods, work: Floats, code: Code) -> list[Suspect]:
    """Return the differences between the two periods, with stacks that do not overlap.

    `work` is endpoints by blocks. Where there is any, the sides are first brought to one mix of requests (direct
    standardisation). Otherwise `diff` gets the blocks, from which it guesses the traffic.
    """
    stacks, counts = list(blocks.tree.stacks), np.array([blocks.counts @ period for period in periods[:2]])
    history = None
    if work[1:].any():
        growth = ratio(work @ periods.after, work @ periods.before)
        usual = np.median(growth[growth > 0]) if growth.any() else 1
        growth = np.where(work.any(axis=1), growth / usual, 1)[blocks.endpoint]
        counts = counts * np.minimum([growth, ratio(1, growth)], 1)  # only thinning keeps the noise within Poisson's
    else:
        shown = periods.quiet[0] | periods.after
        rows = dict(zip(stacks, blocks.counts[:, shown], strict=True))
        history = History(rows, int(periods.after.sum()), int(periods.quiet[0].sum()))
    before, after = (
        Side({stack: count for stack, count in zip(stacks, side, strict=True) if count}, _SOURCES)
        for side in np.rint(counts).astype(int).tolist()
    )
    if not before.counts or not after.counts:
        return []
    sides = TwoSides.of(before, after, history, code.in_repository)
    frames = sides.tree.stacks.frames
    outcome = find_differences(sides, code.touches(frames), Domains(frames, code.domains), 0)
    return list(_with_rows(outcome.differences, blocks.tree, counts))


def _with_rows(differences: Iterable[Difference], tree: CallTree, counts: Floats) -> Iterator[Suspect]:
    """Of the stack sets that its names may stand for, each takes the one whose shares are nearest its own."""
    shares, free = counts / counts.sum(axis=1, keepdims=True), np.ones(len(tree.stacks), bool)
    for difference in sorted(differences, key=lambda found: (found.kind == "traffic", found.before + found.after)):
        names = difference.subroutine, *difference.moved_from
        frames = np.array([tree.stacks.number.get(name, -1) for name in names])
        own, below = np.isin(tree.owner, frames), tree.containing(frames)
        choices = [own, np.isin(tree.stacks.leaf, frames), below, below & ~own]
        if difference.callee:
            choices = [below & tree.containing(tree.stacks.number.get(difference.callee, -1))]
            choices.append(choices[0] & own)
        if difference.kind == "traffic":
            yield Suspect(difference, below)
            continue
        choices = [rows & free for rows in (choices if difference.error else [own])]  # a new path has no cost itself
        misses = [np.abs(shares @ rows - [difference.before, difference.after]).sum() for rows in choices]
        if (rows := choices[int(np.argmin(misses))]).any():
            free &= ~rows
            yield Suspect(difference, rows)


def covered_endpoints(blocks: Blocks, rows: Mask) -> Mask:
    """Return for each endpoint whether these stacks have nearly all of its samples."""
    by_endpoint, totals = indicator(blocks.endpoint, len(blocks.endpoints)), blocks.counts.sum(axis=1)
    covered: Mask = by_endpoint @ (totals * rows) > _WHOLE * (by_endpoint @ totals)
    covered[0] = False
    return covered


def is_whole_endpoint(blocks: Blocks, suspect: Suspect) -> bool:
    """Return whether it says no more than that all of some endpoint's code changed alike."""
    difference, rows = suspect
    by_owner = np.bincount(blocks.tree.owner, blocks.counts.sum(axis=1) * rows)
    is_spread = by_owner.max() < _WHOLE * by_owner.sum() and bool(covered_endpoints(blocks, rows).any())
    return is_endpoint(difference.subroutine) or is_endpoint(difference.callee or "") or is_spread
