"""Tells more requests from dearer ones. The samples alone cannot, so at an entry point a change has to vouch for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.config import Scan
from perfsift.core.findings import Candidate, Growth, Touch, Verdict
from perfsift.core.model import Mask
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.series.examine import examine
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.prefilter import Grid, prefilter
from perfsift.detect.series.shape import Rise
from perfsift.detect.series.windows import Series
from perfsift.stats.arrays import ratio

_MOST, _TRUNK, _MUCH = 0.8, 0.5, 0.25
_MORE_TRAFFIC = Verdict("traffic", False, "its entry point got more traffic, and no change accounts for it")


def judge_dispatcher(finding: Candidate, tree: CallTree, rise: Rise, rows: Mask) -> Candidate:
    """A dispatcher's cost goes by requests and its baseline by their CPU, so its rise must show without that."""
    frame = tree.stacks.number[finding.subroutine]
    dispatches = any(caller == frame for caller, _ in tree.traffic.groups.entry_calls)
    if dispatches and not shows_in_plain_share(tree, rows, rise, finding.size, errors=0):
        return finding.judged(Verdict("traffic", False, "it costs the same, and what it dispatches to got cheaper"))
    return finding


def as_traffic(finding: Candidate, tree: CallTree, rise: Rise, rows: Mask, touches: Sequence[Touch]) -> Verdict | None:
    """The verdict that stands against a traced rise, unless a change accounts for it."""
    stacks = tree.stacks
    if not shows_in_plain_share(tree, rows, rise, finding.size) or _outvoted(tree, rows, rise, touches):
        return Verdict("traffic", False, "it costs the same, and the code around it got cheaper")
    top = stacks.number[finding.callee or finding.subroutine]
    if tree.totals[rows].sum() < _MOST * tree.totals[tree.containing(top)].sum() and not finding.callee:
        return None
    callers = set(stacks.caller_at[rows[stacks.stack_at] & (stacks.flat == top)].tolist())
    if any((caller, top) in tree.traffic.groups.entry_calls for caller in callers):
        return _MORE_TRAFFIC
    # Where the mix has never varied no dispatcher shows, but what the trunk calls is as likely to be an entry point.
    from_trunk = tree.totals[tree.containing(np.array(list(callers)))].sum() >= _TRUNK * tree.totals.sum()
    return _MORE_TRAFFIC if finding.part != "own" and from_trunk and tree.in_repository.any() else None


def shows_in_plain_share(tree: CallTree, rows: Mask, rise: Rise, size: float, errors: float = 3) -> bool:
    """Whether the stacks may have grown by `size` against the whole service too.

    They have not if their entry point's traffic was misjudged, because most of the code under it changed at once.
    """
    like_for_like = tree.series(rows)
    plain = replace(like_for_like, exposure=tree.traffic.overall[0])
    # Over a few bins, traffic moves less, and an abrupt misjudgement of it stands out.
    few = max(4, tree.windows.lasting // 3)
    for some in (rise, *[rise.within(few, few)] * (not rise.gradual)):
        error = Noise(plain, tree.windows.analysis, int(some.after.sum())).error(some.before, some.after)
        expected = size * float(
            ratio(plain.level(some.before | some.after), like_for_like.level(some.before | some.after))
        )
        if plain.level(some.after) - plain.level(some.before) < min(expected / 2, expected - errors * error):
            return False
    return True


def _outvoted(tree: CallTree, rows: Mask, rise: Rise, touches: Sequence[Touch]) -> bool:
    """Whether much of the code under its entry point was just edited, and it has not grown against the rest."""
    group = tree.traffic.groups.of_stack
    around = np.isin(group, group[rows]) & ~rows
    edited = np.zeros(len(rows), bool)
    for frame in {touch.frame for touch in touches}:
        below = tree.containing(tree.stacks.number[frame])
        edited |= below & (tree.totals[below & rows].sum() < tree.totals[rows].sum() / 2)
    rest = around & ~edited
    if not rest.any() or tree.totals[around & edited].sum() < _MUCH * tree.totals[around].sum():
        return False
    usual = tree.series(rows)
    against_rest = replace(usual, exposure=tree.series(rest).sums)
    growth = [float(ratio(one.level(rise.after), one.level(rise.before))) - 1 for one in (usual, against_rest)]
    return growth[1] < growth[0] / 2


def entry_point_rises(tree: CallTree, touches: Sequence[Touch], scan: Scan) -> list[Candidate]:
    """Entry points that grew as a whole, which the other series take for traffic."""
    groups, overall, windows = tree.traffic.groups, tree.traffic.overall, tree.windows
    members = [groups.within(group) for group in range(len(groups.parent))]
    counts = overall * np.array([tree.totals[rows].sum() for rows in members])[:, None] / tree.totals.sum()
    is_router = np.isin(np.arange(len(members)), groups.parent)  # its growth is that of its entry points
    grid, candidates = Grid.of(windows), []
    first = prefilter(grid.running(counts), grid.running(overall)[groups.parent], grid)
    for group in np.flatnonzero(first.stands_out(scan) & ~is_router).tolist():
        frame, series = (
            tree.stacks.frames[groups.entry[group]],
            Series(counts[group], overall[groups.parent[group]], windows),
        )
        if not any(touch.frame == frame or touch.calls(frame) for touch in touches):
            candidates.append(first.candidate(group, windows, frame).judged(_MORE_TRAFFIC))
            continue
        look = examine(series, scan)
        candidate = look.candidate(frame, "inclusive")
        if candidate.standing and look.rise and look.rise.settled - look.rise.start > windows.lasting:
            candidate = candidate.judged(Verdict("traffic", False, "its entry point's traffic is growing"))
        if candidate.standing and candidate.before < 0.05 * candidate.after:
            candidate = candidate.judged(Verdict("traffic", False, "it is a new entry point"))
        heaviest = tree.stacks[int(np.argmax(tree.totals * members[group]))]
        growth = Growth(heaviest[: heaviest.index(frame) + 1], candidate.before, candidate.after)
        candidates.append(replace(candidate, growth=(growth,), unless_caused=_MORE_TRAFFIC))
    return candidates
