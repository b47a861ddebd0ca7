"""Detects cost shifts: finds the code that lost what a subroutine gained, as when a refactoring moves work.

FBDetect §5.4 compares a rise with the total of a cost domain, and gives up where the domain is large. Here the domains
only say where to look. What is subtracted is the part of them that fell, which has far less noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from perfsift.core.calls import NO_CALLER
from perfsift.core.causes import Touch
from perfsift.core.model import Mask
from perfsift.detect.calltree.call_tree import CallTree, Contrast
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import Hypotheses, Kind
from perfsift.detect.tuning import TUNING

_MOST_PARTNERS = 40


@dataclass(frozen=True, eq=False)
class CostShift:
    """Cost that moved from the stack set `losers` to the stack set `gainers`."""

    gainers: Mask
    losers: Mask
    sources: tuple[str, ...]  # the functions that it came from, for reports

    @property
    def rows(self) -> Mask:
        return self.gainers | self.losers


def find_cost_shift(
    hypotheses: Hypotheses,
    gainer: int,
    rows: Mask,
    contrast: Contrast,
    unexplained: Mask,
    touches: Sequence[Touch],
    domains: Domains,
    confirms: Callable[[Mask], bool] | None = None,
) -> CostShift | None:
    """Return the cost shift behind the rise of `rows` under the hypothesis `gainer`, or None if nothing related fell.

    It starts with the functions that a commit moved code out of. It then adds, greedily by z-score, related stack sets
    that changed against the net sum, until that is near zero or none is significant. Related is code that the same
    commit edited, a neighbour in the call tree or the class, or a member of a declared domain.

    `touches` are the edits released when the rise began. `confirms` can veto a stack set, by its own history's noise
    and the time of its change.
    """
    tree, frames, number = hypotheses.tree, hypotheses.tree.stacks.frames, hypotheses.tree.stacks.number
    gain = contrast.change[rows].sum()
    own_frames = [int(hypotheses.frame[gainer]), int(hypotheses.callee[gainer])]
    callers, near = _neighbours(hypotheses, gainer, rows, domains)
    edits = _edits_of_gaining_commits(
        touches, {frames[frame] for frame in own_frames}, {frames[frame] for frame in callers}
    )
    in_commit = np.isin(hypotheses.frame, [number[touch.frame] for touch in edits])
    call_added = np.isin(np.arange(len(in_commit)), [call for touch in edits for call in hypotheses.calls_added(touch)])
    declared = domains.declared_with(own_frames)[hypotheses.frame]
    is_new = contrast.before[rows].sum() < TUNING.moves.negligible * gain

    if tree.origin:
        unexplained = unexplained & ~tree.origin.collecting
    sources = [number[frame] for frame in sources_in_edits(touches, {frames[frame] for frame in own_frames})]
    gainers, losers = rows.copy(), np.isin(tree.owner, sources) & unexplained & ~rows
    of_others = unexplained & ~rows & _changed_by_others(tree, rows, touches, edits)
    unexplained = unexplained & ~of_others
    if not is_new and not edits:
        unexplained = unexplained & ~_replaced_by_others(hypotheses, rows, contrast, near)
    unconfirmed = np.zeros(len(in_commit), bool)
    for _ in range(_MOST_PARTNERS):
        net, free = contrast.change[gainers | losers].sum(), unexplained & ~gainers & ~losers
        if abs(net) < TUNING.moves.least_part * gain:
            break
        before, change = hypotheses.sum(contrast.before * free), hypotheses.sum(contrast.change * free)
        if net < 0:  # more left than has arrived, so the commit's other functions may have the rest
            related = call_added | in_commit & (
                (hypotheses.kind == Kind.OWN) | (before < TUNING.moves.negligible * change)
            )
        else:
            comparable = -change < TUNING.moves.unrelated_loss * max(gain, net)
            # Where a commit accounts for the gain, a neighbour that it left alone fell for reasons of its own.
            related = in_commit & (near | comparable) if edits else near & comparable
            related |= comparable & (declared | is_new & near & (before + change < TUNING.moves.negligible * before))
        direction = -np.sign(net)
        # Work that now runs through another commit's function has not gone.
        related &= direction * (change + hypotheses.sum(contrast.change * of_others)) > direction * change / 2
        scores = direction * hypotheses.scores(
            contrast, free, related & ~unconfirmed & (direction * change > TUNING.moves.least_part * gain)
        )
        # The narrowest of equally good explanations, so that unchanged code stays out.
        partner = int(np.argmax(scores - 1e-6 * hypotheses.kind))
        if scores[partner] < TUNING.moves.least_score:
            break
        narrowest, partner_rows = hypotheses.narrow(partner, contrast, free)
        if confirms and not confirms(partner_rows):
            unconfirmed[partner] = narrowest == partner
            unexplained = unexplained if narrowest == partner else unexplained & ~partner_rows
        elif net < 0:
            gainers |= partner_rows
        else:
            losers |= partner_rows
            sources.append(_source_frame(hypotheses, narrowest, free))
    names = tuple(dict.fromkeys(frames[source] for source in sources))
    return CostShift(gainers, losers, names) if sources else None


def _changed_by_others(tree: CallTree, rows: Mask, touches: Sequence[Touch], edits: Sequence[Touch]) -> Mask:
    """Return the stacks through functions that only other commits of the release edited.

    A fall there is their optimisation, and no cost shift. `edits` are those of the commits behind the rise of `rows`,
    and `touches` those of the whole release.
    """
    others = {touch.frame for touch in touches} - {touch.frame for touch in edits} if edits else set()
    shared = tree.stacks.flat[rows[tree.stacks.stack_at]]
    return tree.canonical.containing(np.setdiff1d(list(map(tree.frame_of, others)), shared).astype(int))


def _replaced_by_others(hypotheses: Hypotheses, rows: Mask, contrast: Contrast, near: Mask) -> Mask:
    """Return the stacks through `near` functions that ended as another of about their cost began, outside `rows`.

    That is a rename, and its fall must not also pay for the rise of `rows`.
    """
    before, after = hypotheses.sum(contrast.before * ~rows), hypotheses.sum(contrast.after * ~rows)
    functions = near & (hypotheses.kind != Kind.CALL)
    began = after[functions & (before < TUNING.moves.negligible * after)]
    ended = np.flatnonzero(functions & (after < TUNING.moves.negligible * before))
    factors = began / before[ended, None]
    return hypotheses.stacks(*ended[((factors > 1 / 2) & (factors < 2)).any(axis=1)].tolist())


def _source_frame(hypotheses: Hypotheses, partner: int, unexplained: Mask) -> int:
    """Return the function to name as a source of moved cost: the hypothesis' own or, for a library, its main owner."""
    tree, rows = hypotheses.tree, hypotheses.stacks(partner) & unexplained
    frame = int(hypotheses.callee[partner])
    return frame if tree.first_party[frame] else int(np.bincount(tree.owner[rows], tree.totals[rows]).argmax())


def _neighbours(hypotheses: Hypotheses, gainer: int, rows: Mask, domains: Domains) -> tuple[set[int], Mask]:
    """Return the frames that call the gaining function, and a mask of the hypotheses about code near it.

    Near are the function itself, its callers, its callees, its siblings and the methods of its class.
    """
    stacks, tree = hypotheses.tree.canonical, hypotheses.tree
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


def _edits_of_gaining_commits(touches: Sequence[Touch], gainers: set[str], callers: set[str]) -> list[Touch]:
    """Return all edits of the commits that edited one of the `gainers`, or added a call to one in its `callers`."""
    commits = {
        touch.change.id
        for touch in touches
        if touch.frame in gainers or (touch.frame in callers and any(map(touch.calls, gainers)))
    }
    return [touch for touch in touches if touch.change.id in commits]


def sources_in_edits(touches: Sequence[Touch], gainers: set[str]) -> list[str]:
    """Return the functions that, by the diff, had code moved out of them into the `gainers`.

    Such a function lost lines that a gainer now has, or lost lines and now calls a gainer that is new. `touches` are
    the edits of the whole release, since a move may take two commits.
    """
    of_gainers = [touch for touch in touches if touch.frame in gainers]
    added = {line for touch in of_gainers for line in touch.edit.added}
    new = [touch.frame for touch in of_gainers if touch.edit.kind == "added"]
    return [
        touch.frame
        for touch in touches
        if touch.frame not in new
        and touch.edit.removed
        and touch.frame not in gainers
        and (
            sum(map(len, added.intersection(touch.edit.removed))) >= TUNING.moves.least_code
            or any(map(touch.calls, new))
        )
    ]
