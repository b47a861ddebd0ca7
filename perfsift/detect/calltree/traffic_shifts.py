"""The traffic stage: tells more requests from more expensive requests.

Where a whole entry point grows, samples alone cannot tell the two apart, so it is reported only with a likely cause.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.config import Scan
from perfsift.core.causes import Touch
from perfsift.core.findings import Candidate, Growth, Verdict
from perfsift.core.model import Mask
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.series.examine import examine
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.prefilter import Grid, prefilter
from perfsift.detect.series.shape import Rise
from perfsift.detect.series.windows import Series
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio

_MORE_TRAFFIC = Verdict(
    "traffic",
    False,
    "all of its code grew evenly and no known change explains that, so it probably just got more requests",
)


def traffic_objection(
    finding: Candidate, tree: CallTree, rise: Rise, rows: Mask, touches: Sequence[Touch]
) -> Verdict | None:
    """Return the rejection that applies to a finding unless a cause is found for it, or None if there is none.

    There are two: the code around it got cheaper, which lowered the traffic estimate; or it is an entry point that grew
    as a whole, as it would with more requests.
    """
    stacks = tree.stacks
    if not shows_in_plain_share(tree, rows, rise, finding.size) or _neighbours_got_cheaper(tree, rows, rise, touches):
        return Verdict(
            "traffic",
            False,
            "it costs the same as before, and only looks larger because the code around it got cheaper",
        )
    top = stacks.number[finding.callee or finding.subroutine]
    if tree.totals[rows].sum() < TUNING.traffic.most * tree.totals[tree.containing(top)].sum() and not finding.callee:
        return None
    callers = set(stacks.caller_at[rows[stacks.stack_at] & (stacks.flat == top)].tolist())
    if any((caller, top) in tree.traffic.groups.entry_calls for caller in callers):
        return _MORE_TRAFFIC
    # Where the mix has never varied no dispatcher shows, but what the trunk calls is as likely to be an entry point.
    from_trunk = tree.totals[tree.containing(np.array(list(callers)))].sum() >= TUNING.traffic.trunk * tree.totals.sum()
    return _MORE_TRAFFIC if finding.part != "own" and from_trunk and tree.in_repository.any() else None


def shows_in_plain_share(tree: CallTree, rows: Mask, rise: Rise, size: float) -> bool:
    """Return whether the stacks' share of the whole service is consistent with a rise of `size`.

    It is not if it grew by under half of that, and falls short by more than three standard errors. The rise is then
    an artefact of the traffic estimate, as when most code under an entry point gets cheaper at once.
    """
    like_for_like = tree.series(rows)
    plain = replace(like_for_like, exposure=tree.traffic.overall[0])
    # Over a few bins, traffic moves less, and an abrupt misjudgement of it stands out.
    few = max(4, tree.windows.lasting // 3)
    for span in (rise, *[rise.within(few, few)] * (not rise.gradual)):
        error = Noise(plain, tree.windows.analysis, int(span.after.sum())).error(span.before, span.after)
        expected = size * float(
            ratio(plain.level(span.before | span.after), like_for_like.level(span.before | span.after))
        )
        if plain.level(span.after) - plain.level(span.before) < min(expected / 2, expected - 3 * error):
            return False
    return True


def _neighbours_got_cheaper(tree: CallTree, rows: Mask, rise: Rise, touches: Sequence[Touch]) -> bool:
    """Return whether the rise of `rows` is better read as an optimisation of the other code under its entry point.

    That is so if much of that code was just edited, and the rise is under half as large when measured against the
    unedited code alone.
    """
    group = tree.traffic.groups.of_stack
    around = np.isin(group, group[rows]) & ~rows
    edited = np.zeros(len(rows), bool)
    for frame in {touch.frame for touch in touches}:
        below = tree.containing(tree.stacks.number[frame])
        edited |= below & (tree.totals[below & rows].sum() < tree.totals[rows].sum() / 2)
    rest = around & ~edited
    if not rest.any() or tree.totals[around & edited].sum() < TUNING.traffic.much_edited * tree.totals[around].sum():
        return False
    usual = tree.series(rows)
    if not usual.level(rise.before):  # it is new
        return False
    against_rest = replace(usual, exposure=tree.series(rest).sums)
    growth = [float(ratio(series.level(rise.after), series.level(rise.before))) - 1 for series in (usual, against_rest)]
    return growth[1] < growth[0] / 2


def entry_point_rises(tree: CallTree, touches: Sequence[Touch], scan: Scan) -> list[Candidate]:
    """Return a candidate for each entry point that grew as a whole against the group around it.

    No other series shows that, since it passes for traffic. A candidate stands only if the entry point or a call to it
    was edited, it is not new, and the rise is a step. Even then it needs a cause to be reported.
    """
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
            candidate = candidate.judged(
                Verdict("traffic", False, "the whole endpoint or job grew gradually, as it does with growing traffic")
            )
        if candidate.standing and candidate.before < 0.05 * candidate.after:
            candidate = candidate.judged(
                Verdict("traffic", False, "it is a new endpoint or job, with no earlier cost to compare with")
            )
        heaviest = tree.sampled[int(np.argmax(tree.totals * members[group]))]
        growth = Growth(heaviest[: heaviest.index(frame) + 1], candidate.before, candidate.after)
        candidates.append(replace(candidate, growth=(growth,), unless_caused=_MORE_TRAFFIC))
    return candidates
