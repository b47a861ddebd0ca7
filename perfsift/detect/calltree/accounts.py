"""Accounts for the whole change under an edited function, so that a net rise neither vanishes nor shows as a sliver.

Attribution explains a rise piece by piece. Where code was restructured, each piece can pass for moved cost, or be too
small to stand by itself. But moved cost nets to zero, so the sum over all the code that took part is what was added.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from perfsift.config import Scan
from perfsift.core.causes import Touch
from perfsift.core.findings import Candidate, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.calltree.hypotheses import covers_entry_point, edits_at_onset
from perfsift.detect.calltree.moved_cost import sources_in_edits
from perfsift.detect.series.examine import Examination, examine
from perfsift.detect.series.shape import QUICK_BINS
from perfsift.detect.tuning import TUNING

_MOST_ACCOUNTS = 30
_SPREAD = Verdict(
    "attribution", True, "the growth is spread over the code below this function, which was edited just then"
)


@dataclass(frozen=True, eq=False)
class Account:
    """The stacks through an edited function, with all those that its cost may have come from, and their net rise."""

    rows: Mask
    look: Examination
    finding: Candidate
    pieces: tuple[int, ...]  # the findings that it takes the place of


def open_accounts(
    tree: CallTree,
    rises: Sequence[Candidate],
    findings: Sequence[Candidate],
    explained_by: Ints,
    measured: Mapping[int, Mask],
    touches: Sequence[Touch],
    scan: Scan,
) -> Iterator[Account]:
    """Yield the accounts that the `findings` split up, or of which they leave much unreported. No two share a stack.

    There is one for each function among the screened `rises` that was edited as it rose. Of nested functions with about
    the same net rise, the lightest is taken. `explained_by` has each stack's finding, or -1, and `measured` each
    standing finding's stacks with those that its cost came from.
    """
    edited: dict[int, tuple[Candidate, list[Touch]]] = {}
    for rise in rises:
        frame, released = tree.frame_of(rise.subroutine), _released_at(touches, rise)
        if len(edited) < _MOST_ACCOUNTS and _commits_of(tree, frame, released):
            edited.setdefault(frame, (rise, released))
    found = (_account(tree, frame, *its, findings, explained_by, scan) for frame, its in edited.items())
    accounts = [account for account in found if account]
    while accounts:
        largest = max(accounts, key=lambda account: account.finding.size)
        alike = [
            account
            for account in accounts
            if account.finding.size >= TUNING.releases.nearly_as_much * largest.finding.size
            and (account.rows & largest.rows).any()
        ]
        chosen = min(alike, key=lambda account: account.finding.before)
        accounts = [account for account in accounts if not (account.rows & chosen.rows).any()]
        if _is_much_more(chosen, sum(findings[piece].added for piece in chosen.pieces)):
            yield chosen
        elif len(chosen.pieces) > 1:  # they are all of it, and without the code between them they have less noise
            rows = np.logical_or.reduce([measured[piece] for piece in chosen.pieces])
            look = examine(tree.series(rows), scan)
            if look.standing:
                finding = look.candidate(chosen.finding.subroutine, "inclusive").judged(_SPREAD)
                yield Account(rows, look, finding, chosen.pieces)


def _is_much_more(account: Account, reported: float) -> bool:
    """Return whether a good part of an account is unreported, and that part is significant too."""
    look, size = account.look, account.finding.size
    assert look.rise
    least = TUNING.series.least_score / look.noise.score(look.rise.before, look.rise.after)
    return size - reported >= size * max(TUNING.releases.unreported, least)


def with_sources(tree: CallTree, frame: int, change: Floats, touches: Sequence[Touch]) -> tuple[Mask, list[str]]:
    """Return the stacks through a function and those that its cost may have come from, and the functions that lost it.

    Those are the same work on other paths, and the functions that fell and that its commits edited too. What left them
    for the commits' new functions did not come here. `change` is each stack's, and the largest loss comes first.
    """
    commits, inside = _commits_of(tree, frame, touches), tree.containing(frame)
    edits = [touch for touch in touches if touch.change.id in commits]
    new = {tree.frame_of(touch.frame) for touch in edits if touch.edit.kind == "added"}
    rows, traded, losses = tree.on_same_paths(inside), np.zeros(len(inside), bool), {}
    for other in sorted({tree.frame_of(touch.frame) for touch in edits}):
        outside = tree.on_same_paths(tree.containing(other)) & ~rows
        own = outside & (tree.owner == other)
        if change[own].sum() < min(change[outside].sum(), 0):  # a rise in its callees must not hide its loss
            outside = own
        if (loss := -change[outside].sum()) > 0:
            losses[tree.stacks.frames[other]] = loss
        if loss > 0 or (other in new and frame not in new):
            traded |= outside
    # Unless the diff shows a move, a slight loss is left out: it would bring the noise of all that code.
    is_slight = -change[traded].sum() < TUNING.moves.negligible * change[rows].sum()
    if is_slight and not sources_in_edits(touches, {tree.stacks.frames[frame]}):
        return rows, []
    return rows | traded, sorted(losses, key=losses.__getitem__, reverse=True)


def _account(
    tree: CallTree,
    frame: int,
    rise: Candidate,
    touches: Sequence[Touch],
    findings: Sequence[Candidate],
    explained_by: Ints,
    scan: Scan,
) -> Account | None:
    """Return the account of a function around a screened rise of it, or None unless it rose as it was edited."""
    times, commits = tree.windows.bins.times, _commits_of(tree, frame, touches)
    reach = tree.windows.recent * tree.windows.bins.width
    change = tree.contrast((times < rise.started) & (times >= rise.started - 3 * reach), times >= rise.settled).change
    rows, sources = with_sources(tree, frame, change, touches)
    pieces = []
    for index in np.unique(explained_by[rows & (explained_by >= 0)]).tolist():
        piece, its_rows = findings[index], explained_by == index
        if not piece.standing:
            continue
        its_commits = _commits_of(tree, tree.frame_of(piece.subroutine), touches)
        is_inside = change[its_rows & rows].sum() > change[its_rows].sum() / 2
        is_then = abs(piece.started - rise.started) <= tree.windows.lasting * tree.windows.bins.width
        if is_inside and is_then and (not its_commits or its_commits & commits):
            pieces.append(index)
        else:  # it has a cause of its own
            rows = rows & ~tree.on_same_paths(its_rows)
    if not rows.any() or covers_entry_point(tree, sparse.csr_array(rows[None].astype(float)))[0]:
        return None
    look = examine(tree.series(rows), scan)
    finding = look.candidate(tree.stacks.frames[frame], "inclusive")
    if not finding.standing or not _commits_of(tree, frame, _released_at(touches, finding)):
        return None
    # A ramp may be the steps of two releases, of which the later has no finding yet.
    if finding.settled - finding.started > max(QUICK_BINS, tree.windows.lasting // 4) * tree.windows.bins.width:
        return None
    finding = finding.judged(_SPREAD)
    gain = float(change[rows & tree.containing(frame)].sum())
    if sources and gain > finding.size + finding.error:
        names = ", ".join(split_frame(source)[0] for source in sources[:3])
        evidence: dict[str, float | str] = {"gain": gain, "net": finding.size, "error": finding.error, "from": names}
        reason = f"some cost moved here from {names}, but their total grew too"
        finding = finding.judged(Verdict("cost-shift", True, reason, evidence))
    return Account(rows, look, finding, tuple(pieces))


def _released_at(touches: Sequence[Touch], rise: Candidate) -> list[Touch]:
    return [touch for touch, _ in edits_at_onset(touches, rise.onset, TUNING.releases.punctual)] if rise.onset else []


def _commits_of(tree: CallTree, frame: int, touches: Sequence[Touch]) -> set[str]:
    return {touch.change.id for touch in touches if tree.frame_of(touch.frame) == frame}
