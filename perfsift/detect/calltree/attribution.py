"""Attributes each rise to the one place in the call tree that explains it, so that its callers are not reported.

The search is greedy, like matching pursuit: take the most probable hypothesis, judge it on its own series, set its
stacks aside, and repeat on what is left of the rise.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from perfsift.config import Scan
from perfsift.core.causes import Touch
from perfsift.core.findings import Candidate, Part, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.model import Floats, Mask
from perfsift.detect.calltree.accounts import open_accounts
from perfsift.detect.calltree.call_tree import Contrast
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import (
    Hypotheses,
    Kind,
    covers_entry_point,
    edits_at_onset,
    fits_better,
    most_probable,
)
from perfsift.detect.calltree.moved_cost import find_cost_shift
from perfsift.detect.calltree.sizing import changed_at_onset, judge_collector, net_of_moved_cost, with_gcpu
from perfsift.detect.calltree.traffic_shifts import traffic_objection
from perfsift.detect.series.examine import Examination, examine
from perfsift.detect.series.prefilter import prefilter_series
from perfsift.detect.series.shape import Rise
from perfsift.detect.tuning import TUNING
from perfsift.regressions.regression import Regression

_MOST_EXPLANATIONS = 12  # of one rise
_MOST_CLIMBS = 30  # steps of the hill climbing

_NOT_MOVED = Verdict("cost-shift", True, "no related code got cheaper at the same time, so the cost is new")
_NOT_TRAFFIC = Verdict("traffic", True, "it grew more than the code around it, so more requests do not explain it")


class Attributor:
    """The state of one scan's search: the findings so far, and which of them explains each stack."""

    def __init__(
        self,
        hypotheses: Hypotheses,
        touches: Sequence[Touch],
        domains: Domains,
        known: Sequence[Regression],
        scan: Scan,
    ) -> None:
        self.tree, self.touches, self.domains, self.scan = hypotheses.tree, touches, domains, scan
        self.hypotheses, self.known = hypotheses, known
        self.findings: list[Candidate] = []
        self.explained_by = np.full(len(self.tree.stacks), -1)  # for each stack, an index into `findings`
        self.measured: dict[int, Mask] = {}  # by such an index, the stacks whose net rise is its size

    @property
    def unexplained(self) -> Mask:
        """The stack set that no finding explains yet."""
        return self.explained_by < 0

    def attribute(self, rises: Sequence[Candidate]) -> list[Candidate]:
        """Return the findings that explain the screened `rises`, and then the other rises, rejected.

        The most significant rise is explained first. A rejected rise names the finding that accounts for it.
        """
        rises = sorted(rises, key=lambda rise: (rise.p_value, -rise.size, rise.subroutine, rise.part, str(rise.callee)))
        stacks = [self.tree.stacks_of(rise) for rise in rises]
        for rise, rows in zip(rises, stacks, strict=True):
            if rise.part == "own" or not covers_entry_point(self.tree, sparse.csr_array(rows[None].astype(float)))[0]:
                self._explain(rows)
        if self.scan.uses("cost-shift"):
            self._settle_accounts(rises)
        found = {(finding.subroutine, finding.part, finding.callee) for finding in self.findings}
        return self.findings + [
            rise.judged(self._rejection(rows))
            for rise, rows in zip(rises, stacks, strict=True)
            if (rise.subroutine, rise.part, rise.callee) not in found
        ]

    def without_attribution(self, rises: Sequence[Candidate]) -> list[Candidate]:
        """Return each rise as it was screened, with the stacks that grew. It serves `skip: [attribution]`."""
        taken = []
        for rise in rises:
            rows, after = self.tree.stacks_of(rise), self.tree.windows.bins.times >= rise.started
            taken.append(replace(rise, growth=self.tree.growth(rows, self.tree.contrast(~after, after))))
        return taken

    def _settle_accounts(self, rises: Sequence[Candidate]) -> None:
        """Add a finding for each edited function's net rise that is largely unreported, in place of its pieces."""
        tree = self.tree
        accounts = open_accounts(tree, rises, self.findings, self.explained_by, self.measured, self.touches, self.scan)
        for account in list(accounts):
            assert account.look.rise
            rise = account.look.sharpened(account.look.rise)
            finding = with_gcpu(account.finding, tree, rise, tree.contrast_at(rise), account.rows)
            finding = self._judge_traffic(finding, account.rows, rise)
            p_values = [finding.p_value, *(self.findings[piece].p_value for piece in account.pieces)]
            finding = replace(finding, p_value=min(p_values))  # a wider view must not lose what its pieces show
            if finding.standing:
                for piece in account.pieces:
                    self.findings[piece] = self.findings[piece].judged(_side_effect_of(finding))
                self.explained_by[account.rows] = len(self.findings)
                self.findings.append(finding)

    def _explain(self, rows: Mask) -> None:
        """Add findings until the unexplained stacks of `rows` show no lasting rise."""
        for _ in range(_MOST_EXPLANATIONS):
            rows = rows & self.unexplained
            series = self.tree.series(rows)
            if not (first := prefilter_series(series)).stands_out(self.scan)[0]:
                return
            look = examine(series, self.scan, first)
            if look.rise is None or not look.standing:
                return
            contrast = self.tree.contrast_at(look.sharpened(look.rise))
            considered = self.unexplained
            prior = self.hypotheses.prior(self.touches, look.rise.onset)
            if (best := self._best_hypothesis(rows, considered, contrast, prior)) is None:
                return
            best = self._split_if_two_rises(best, considered, contrast, prior)
            best, chosen = self.hypotheses.narrow(best, contrast, considered)
            if self._only_changed_place(best, chosen, contrast):
                rows = rows & ~chosen
            elif (chosen == rows).all():
                self._add_finding(best, chosen, considered, look, contrast)
            else:
                self._add_finding(best, chosen, considered, examine(self.tree.series(chosen), self.scan), None)

    def _only_changed_place(self, hypothesis: int, rows: Mask, contrast: Contrast) -> bool:
        """Return whether the rise of `rows` is offset by the hypothesis' stacks that earlier findings have taken.

        A cost shift may have taken the old stacks of some work, and left only its new ones.
        """
        taken = self.hypotheses.stacks(hypothesis) & ~self.unexplained & ~rows
        return bool(-contrast.change[taken].sum() > contrast.change[rows].sum() / 2)

    def _best_hypothesis(self, rows: Mask, considered: Mask, contrast: Contrast, prior: Floats) -> int | None:
        """Return the most probable hypothesis that overlaps the rise of `rows`, or None if none is significant.

        It is hill climbing: the winner's stacks become the next target, until no hypothesis that overlaps them is more
        probable. Only the `considered` stacks count.
        """
        target, current = rows, None
        for _ in range(_MOST_CLIMBS):
            change = contrast.change * target * considered
            overlapping = self.hypotheses.sum(change) > max(TUNING.blame.least_part * change.sum(), 0)
            best, fit = self._most_probable(overlapping, considered, contrast, prior)
            if fit < TUNING.blame.least_fit:
                return None
            stacks = self.hypotheses.stacks(best) & considered
            if best == current or (stacks == target).all():
                return best
            if (stacks & rows).any():
                target, current = stacks, best
            else:  # a common caller only looked good because of this other rise
                considered, target, current = considered & ~stacks, rows, None
        return current

    def _split_if_two_rises(self, hypothesis: int, considered: Mask, contrast: Contrast, prior: Floats) -> int:
        """Return the hypothesis or, if two separate rises within its stacks fit better, the more probable of those.

        Two regressions under one caller can make "the caller does more of everything" fit better than either does
        alone.
        """
        hypotheses, rows = self.hypotheses, self.hypotheses.stacks(hypothesis) & considered
        if hypotheses.kind[hypothesis] <= Kind.OWN:
            return hypothesis
        samples = self.tree.totals * considered
        inside = hypotheses.sum(samples * rows)
        parts = (inside > TUNING.blame.nearly_all * hypotheses.sum(samples)) & (
            inside < TUNING.blame.nearly_all * samples[rows].sum()
        )
        _, whole_fit = self._most_probable(np.arange(len(prior)) == hypothesis, considered, contrast, prior)
        first, first_fit = self._most_probable(parts, considered, contrast, prior)
        rest = considered & ~hypotheses.stacks(first)
        _, second_fit = self._most_probable(
            parts & (hypotheses.sum(samples * rest) > TUNING.blame.nearly_all * inside), rest, contrast, prior
        )
        return first if first_fit and fits_better(first_fit + second_fit, whole_fit) else hypothesis

    def _most_probable(self, among: Mask, considered: Mask, contrast: Contrast, prior: Floats) -> tuple[int, float]:
        """Return the most probable rise `among` these hypotheses, and its squared z-score, which is 0 if none rose."""
        fit = np.maximum(self.hypotheses.scores(contrast, considered, among), 0) ** 2
        best = most_probable(fit, prior)
        return best, float(fit[best])

    def _add_finding(
        self, hypothesis: int, rows: Mask, free: Mask, look: Examination, contrast: Contrast | None
    ) -> None:
        """Record a hypothesis as a finding with its verdicts, and mark its stacks as explained.

        `look` is the examination of the series of `rows`. Cost may have moved from the stacks in `free`.
        """
        name = self._name(hypothesis, rows)
        if look.rise and look.standing and (reported := rows & self._reported_during(look.rise, name[0])).any():
            # Steps on different days, each with a report of its own, add up to a ramp in code that they share.
            look, contrast = examine(self.tree.series(rows & ~reported), self.scan), None
        finding = look.candidate(*name)
        if look.rise and look.standing:
            evidence = {"stacks": float(rows.sum()), "score": look.noise.score(look.rise.before, look.rise.after)}
            reason = "the growth is in this code, and no caller or callee explains it better"
            finding = finding.judged(Verdict("attribution", True, reason, evidence))
            rise = look.sharpened(look.rise)
            finding, rows = self._judge_shift_and_traffic(
                finding, hypothesis, rows, free, rise, contrast or self.tree.contrast_at(rise)
            )
        self.explained_by[rows] = len(self.findings)
        self.findings.append(finding)

    def _judge_shift_and_traffic(
        self, finding: Candidate, hypothesis: int, rows: Mask, free: Mask, rise: Rise, contrast: Contrast
    ) -> tuple[Candidate, Mask]:
        """Run the cost-shift and traffic stages. Return the finding at its net size, and the stacks it explains."""
        touches, shift = [touch for touch, _ in edits_at_onset(self.touches, rise.onset)], None
        if self.tree.is_collector(rows):
            finding = finding.judged(judge_collector(finding))
        elif self.scan.uses("cost-shift"):
            confirms = partial(changed_at_onset, self.tree, rise)
            shift = find_cost_shift(self.hypotheses, hypothesis, rows, contrast, free, touches, self.domains, confirms)
            if shift:
                finding = net_of_moved_cost(finding, self.tree, rise, contrast, shift, self.scan)
                rows = shift.gainers
            else:
                finding = finding.judged(_NOT_MOVED)
        if finding.standing:
            self.measured[len(self.findings)] = measured = shift.rows if shift else rows
            finding = with_gcpu(finding, self.tree, rise, contrast, measured)
        return self._judge_traffic(finding, rows, rise), rows

    def _judge_traffic(self, finding: Candidate, rows: Mask, rise: Rise) -> Candidate:
        if finding.standing and self.scan.uses("traffic"):
            touches = [touch for touch, _ in edits_at_onset(self.touches, rise.onset)]
            objection = finding.unless_caused or traffic_objection(finding, self.tree, rise, rows, touches)
            finding = replace(finding, unless_caused=objection)
            if not objection:
                finding = finding.judged(_NOT_TRAFFIC)
        return finding

    def _reported_during(self, rise: Rise, subroutine: str) -> Mask:
        """Return the stacks of other subroutines' known regressions that began during this rise, if it is slow."""
        windows = self.tree.windows
        if rise.settled - rise.start <= windows.lasting:
            return np.zeros(len(self.tree.stacks), bool)
        during = [old for old in self.known if windows.time(rise.start) <= old.started and old.subroutine != subroutine]
        found = [self.hypotheses.find(old.subroutine, old.part, old.callee) for old in during]
        return self.hypotheses.stacks(*(index for index in found if index is not None))

    def _name(self, hypothesis: int, rows: Mask) -> tuple[str, Part, str | None]:
        """Return the subroutine, part and callee under which to report a hypothesis.

        That is the code that a developer should open. So a library function with one first-party caller is reported as
        that caller, and a call from a framework or a dispatcher as the callee.
        """
        tree, frames, kind = self.tree, self.tree.stacks.frames, self.hypotheses.kind[hypothesis]
        frame, callee = self.hypotheses.frame[hypothesis], self.hypotheses.callee[hypothesis]
        if not tree.first_party[frame]:
            owners = np.bincount(tree.owner[rows], tree.totals[rows])
            if owners.max() >= TUNING.blame.nearly_all * owners.sum() and tree.first_party[owners.argmax()]:
                return frames[int(owners.argmax())], "own", None
        # A framework or a dispatcher calls what it is asked to.
        if kind == Kind.CALL and (
            (frame, callee) in tree.traffic.groups.entry_calls or tree.first_party[callee] > tree.first_party[frame]
        ):
            return frames[callee], "inclusive", None
        if kind == Kind.CALL:
            frame = (
                self._last_caller(rows, callee) if not (tree.stacks.containing(callee, frame) & rows).any() else frame
            )
            return frames[frame], "call", frames[callee]
        return frames[frame], "own" if kind <= Kind.OWN else "inclusive", None

    def _last_caller(self, rows: Mask, callee: int) -> int:
        """Return the frame that most often calls `callee` in `rows` in the newest bins.

        A hypothesis is about canonical stacks, which may leave out the renamed or new function that makes the call.
        """
        recent = self.tree.sums(np.arange(self.tree.windows.end) >= self.tree.windows.extended - 1)
        stacks = self.tree.stacks
        at = np.flatnonzero(rows[stacks.stack_at] & (stacks.flat == callee))
        return int(np.bincount(stacks.caller_at[at], recent[stacks.stack_at[at]] + 1e-9).argmax())

    def _rejection(self, rows: Mask) -> Verdict:
        """Return the verdict on a screened rise that is no finding itself, naming the largest finding in its `rows`."""
        explanations = [self.findings[index] for index in np.unique(self.explained_by[rows]) if index >= 0]
        if not rows.any():
            return Verdict("cost-shift", False, "the same work is now reached through different callers")
        if not explanations:
            return Verdict("attribution", False, "the growth could not be pinned on any one function or call")
        return _side_effect_of(max(explanations, key=lambda finding: finding.size))


def _side_effect_of(finding: Candidate) -> Verdict:
    reason = f"it is a side effect of a change in {split_frame(finding.subroutine)[0]}"
    return Verdict("attribution", False, reason, {"subroutine": finding.subroutine})
