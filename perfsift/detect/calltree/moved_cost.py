"""Moved cost is conserved: finds the code that gave up what a subroutine gained.

FBDetect §5.4 compares a rise with the total of a cost domain, and gives up where the domain is large. Here the domains
only say where to look; what is netted is the part of them that fell, which has far less noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from perfsift.core.calls import NO_CALLER
from perfsift.core.findings import Touch
from perfsift.core.model import Mask
from perfsift.detect.calltree.call_tree import CallTree, Contrast
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import Hypotheses, Kind

_LEAST_SCORE = 3.5
_LEAST_PART = 0.05  # of the gain: smaller changes do not alter the verdict
_MOST_PARTNERS = 40
_UNRELATED_LOSS = 2.5  # times the gain: a far larger saving in the same commit is an optimisation of its own
_NEGLIGIBLE = 0.25
_TELLING_CODE = 25  # characters: `return total` is in every function


@dataclass(frozen=True, eq=False)
class CostShift:
    """The stacks between which cost moved."""

    gainers: Mask
    losers: Mask
    givers: tuple[str, ...]

    @property
    def rows(self) -> Mask:
        return self.gainers | self.losers


def find_cost_shift(
    hypotheses: Hypotheses,
    gainer: int,
    rows: Mask,
    contrast: Contrast,
    alive: Mask,
    touches: Sequence[Touch],
    domains: Domains,
    confirms: Callable[[Mask], bool] | None = None,
) -> CostShift | None:
    """None if nothing related to the gainer fell.

    `touches` are the edits released when the rise of `rows` began. `confirms` says whether some stacks changed at
    that time, by more than their own history's noise, which may be far above the usual.
    """
    tree, frames, number = hypotheses.tree, hypotheses.tree.stacks.frames, hypotheses.tree.stacks.number
    gain = contrast.change[rows].sum()
    own_frames = [int(hypotheses.frame[gainer]), int(hypotheses.callee[gainer])]
    callers, near = _neighbours(hypotheses, gainer, rows, domains)
    edits = _edits_behind(touches, {frames[frame] for frame in own_frames}, {frames[frame] for frame in callers})
    in_commit = np.isin(hypotheses.frame, [number[touch.frame] for touch in edits])
    call_added = np.isin(np.arange(len(in_commit)), [call for touch in edits for call in hypotheses.calls_added(touch)])
    declared = domains.declared_with(own_frames)[hypotheses.frame]
    is_new = contrast.before[rows].sum() < _NEGLIGIBLE * gain

    givers = [number[frame] for frame in _declared_givers(edits, {frames[frame] for frame in own_frames})]
    gainers, losers = rows.copy(), np.isin(tree.owner, givers) & alive & ~rows
    alive = alive & ~_changed_by_others(tree, rows, touches, edits)
    doubted = np.zeros(len(in_commit), bool)
    for _ in range(_MOST_PARTNERS):
        net, free = contrast.change[gainers | losers].sum(), alive & ~gainers & ~losers
        if abs(net) < _LEAST_PART * gain:
            break
        before, change = hypotheses.sum(contrast.before * free), hypotheses.sum(contrast.change * free)
        if net < 0:  # more left than has arrived, so the commit's other functions may have the rest
            related = call_added | in_commit & ((hypotheses.kind == Kind.OWN) | (before < _NEGLIGIBLE * change))
        else:
            comparable = -change < _UNRELATED_LOSS * max(gain, net)
            # Where a commit accounts for the gain, a neighbour that it left alone fell for reasons of its own.
            related = in_commit & (near | comparable) if edits else near & comparable
            related |= comparable & (declared | is_new & near & (before + change < _NEGLIGIBLE * before))
        direction = -np.sign(net)
        scores = direction * hypotheses.scores(
            contrast, free, related & ~doubted & (direction * change > _LEAST_PART * gain)
        )
        # The narrowest of equally good explanations, so that bystanders stay out.
        partner = int(np.argmax(scores - 1e-6 * hypotheses.kind))
        if scores[partner] < _LEAST_SCORE:
            break
        narrowest, theirs = hypotheses.narrowed(partner, contrast, free)
        if confirms and not confirms(theirs):
            doubted[partner] = narrowest == partner
            alive = alive if narrowest == partner else alive & ~theirs
        elif net < 0:
            gainers |= theirs
        else:
            losers |= theirs
            givers.append(_giver(hypotheses, narrowest, free))
    names = tuple(dict.fromkeys(frames[giver] for giver in givers))
    return CostShift(gainers, losers, names) if givers else None


def _changed_by_others(tree: CallTree, rows: Mask, touches: Sequence[Touch], edits: Sequence[Touch]) -> Mask:
    """The stacks through code that only another commit of the release edited. What happens there is its doing."""
    others = {touch.frame for touch in touches} - {touch.frame for touch in edits} if edits else set()
    shared = tree.stacks.flat[rows[tree.stacks.stack_at]]
    return tree.containing(np.setdiff1d([tree.stacks.number[frame] for frame in others], shared).astype(int))


def _giver(hypotheses: Hypotheses, partner: int, alive: Mask) -> int:
    """The frame to name: a library's cost is its caller's."""
    tree, rows = hypotheses.tree, hypotheses.stacks(partner) & alive
    frame = int(hypotheses.callee[partner])
    return frame if tree.first_party[frame] else int(np.bincount(tree.owner[rows], tree.totals[rows]).argmax())


def _neighbours(hypotheses: Hypotheses, gainer: int, rows: Mask, domains: Domains) -> tuple[set[int], Mask]:
    """The gainer's callers; and the hypotheses about it, them, what either calls, and its class."""
    stacks, tree = hypotheses.tree.routes, hypotheses.tree
    frame, callee = int(hypotheses.frame[gainer]), int(hypotheses.callee[gainer])
    callers = {
        caller
        for table in (stacks, tree.stacks)
        for caller in table.caller_at[rows[table.stack_at] & (table.flat == frame)].tolist()
    }
    callers |= set(tree.owner[rows].tolist()) if hypotheses.kind[gainer] == Kind.LEAF else set()
    family = np.isin(hypotheses.frame, [frame, callee, *callers])
    called = stacks.flat[np.isin(stacks.caller_at, [frame, callee, *callers])]
    near = family | np.isin(hypotheses.frame, called) & (hypotheses.kind != Kind.CALL)
    return callers - {NO_CALLER}, near | domains.family_of(frame)[hypotheses.frame]


def _edits_behind(touches: Sequence[Touch], gainers: set[str], callers: set[str]) -> list[Touch]:
    """Every edit of the commits that changed the gainer, or added a call to it."""
    commits = {
        touch.change.id
        for touch in touches
        if touch.frame in gainers or (touch.frame in callers and any(map(touch.calls, gainers)))
    }
    return [touch for touch in touches if touch.change.id in commits]


def _declared_givers(edits: Sequence[Touch], gainers: set[str]) -> list[str]:
    """The subroutines that lost lines which the gainer now has, or lost lines and now call the new gainer instead."""
    theirs = [touch for touch in edits if touch.frame in gainers]
    added = {line for touch in theirs for line in touch.edit.added}
    new = [touch.frame for touch in theirs if touch.edit.kind == "added"]
    return [
        touch.frame
        for touch in edits
        if touch.frame not in new
        and touch.edit.removed
        and touch.frame not in gainers
        and (sum(map(len, added.intersection(touch.edit.removed))) >= _TELLING_CODE or any(map(touch.calls, new)))
    ]
