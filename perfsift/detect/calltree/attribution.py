"""Traces each rise to the place in the call tree that explains it, so that callers and bystanders stay out of reports.

The best explanation of a rise is taken, judged on its own series, and its stacks are set aside; then what is left of
the rise is looked at again.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from perfsift.config import Scan
from perfsift.core.findings import Candidate, Part, Regression, Touch, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.model import Floats, Mask
from perfsift.detect.calltree.call_tree import Contrast
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import Hypotheses, Kind, edits_at_onset, fits_better, is_whole
from perfsift.detect.calltree.moved_cost import find_cost_shift
from perfsift.detect.calltree.sizing import has_changed, net_of_moved_cost, sized
from perfsift.detect.calltree.traffic_shifts import as_traffic, judge_dispatcher
from perfsift.detect.series.examine import Examination, examine
from perfsift.detect.series.prefilter import prefilter_series
from perfsift.detect.series.shape import Rise

_MOST_EXPLANATIONS = 12  # of one rise
_MOST_CLIMBS = 30
_LEAST_PART = 0.05
_CLEAR_GAIN = 100  # beyond a score of 10, differences in fit come from the model's faults more than from the samples
_LEAST_GAIN = 6
_ONE_OWNER = 0.9


class Attributor:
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

    @property
    def alive(self) -> Mask:
        return self.explained_by < 0

    def trace(self, rises: Sequence[Candidate]) -> list[Candidate]:
        """The explanations, and each of `rises` that is not itself one, rejected in favour of its explanation."""
        rises = sorted(rises, key=lambda rise: (rise.p_value, -rise.size, rise.subroutine, rise.part, str(rise.callee)))
        stacks = [self.tree.stacks_of(rise) for rise in rises]
        for rise, rows in zip(rises, stacks, strict=True):
            if rise.part == "own" or not is_whole(self.tree, sparse.csr_array(rows[None].astype(float)))[0]:
                self._explain(rows, self._explained_at_other_times(rise, rows))
        found = {(one.subroutine, one.part, one.callee) for one in self.findings}
        return self.findings + [
            rise.judged(self._deferring(rows))
            for rise, rows in zip(rises, stacks, strict=True)
            if (rise.subroutine, rise.part, rise.callee) not in found
        ]

    def take_as_found(self, rises: Sequence[Candidate]) -> list[Candidate]:
        """Each rise under its own name, with the stacks that grew: the pipeline without attribution."""
        taken = []
        for rise in rises:
            rows, after = self.tree.stacks_of(rise), self.tree.windows.bins.times >= rise.started
            taken.append(replace(rise, growth=self.tree.growth(rows, self.tree.contrast(~after, after))))
        return taken

    def _explained_at_other_times(self, rise: Candidate, rows: Mask) -> Mask:
        """A caller's rise on one day does not account for a rise in the callee's own code on another."""
        apart = self.tree.windows.lasting * self.tree.windows.bins.width
        others = [
            index
            for index, one in enumerate(self.findings)
            if one.part != "own" and max(abs(one.started - rise.started), abs(one.settled - rise.settled)) > apart
        ]
        return rows & np.isin(self.explained_by, others if rise.part == "own" else [])

    def _explain(self, rows: Mask, revived: Mask) -> None:
        for _ in range(_MOST_EXPLANATIONS):
            rows = rows & (self.alive | revived)
            series = self.tree.series(rows)
            if not (first := prefilter_series(series)).stands_out(self.scan)[0]:
                return
            look = examine(series, self.scan, first)
            if look.rise is None or not look.standing:
                return
            contrast = self.tree.contrast_at(look.sharpened(look.rise))
            considered = self.alive | revived
            prior = self.hypotheses.prior(self.touches, look.rise.onset)
            if (best := self._best_hypothesis(rows, considered, contrast, prior)) is None:
                return
            best = self._first_of_two(best, considered, contrast, prior)
            best, chosen = self.hypotheses.narrowed(best, contrast, considered)
            if (chosen == rows).all():
                self._adopt(best, chosen, considered, look, contrast)
            else:
                self._adopt(best, chosen, considered, examine(self.tree.series(chosen), self.scan), None)
            revived = revived & ~chosen

    def _best_hypothesis(self, rows: Mask, considered: Mask, contrast: Contrast, prior: Floats) -> int | None:
        """One that has part of the rise of `rows`, and that no hypothesis about any of its own stacks beats."""
        target, current = rows, None
        for _ in range(_MOST_CLIMBS):
            change = contrast.change * target * considered
            overlapping = self.hypotheses.sum(change) > max(_LEAST_PART * change.sum(), 0)
            best, gain = self._likeliest(overlapping, considered, contrast, prior)
            if gain < _LEAST_GAIN:
                return None
            stacks = self.hypotheses.stacks(best) & considered
            if best == current or (stacks == target).all():
                return best
            if (stacks & rows).any():
                target, current = stacks, best
            else:  # a common caller only looked good because of this other rise
                considered, target, current = considered & ~stacks, rows, None
        return current

    def _first_of_two(self, hypothesis: int, considered: Mask, contrast: Contrast, prior: Floats) -> int:
        """Two rises in one subtree can make it fit better than either. If together they beat it, the better one."""
        hypotheses, rows = self.hypotheses, self.hypotheses.stacks(hypothesis) & considered
        if hypotheses.kind[hypothesis] <= Kind.OWN:
            return hypothesis
        samples = self.tree.totals * considered
        inside = hypotheses.sum(samples * rows)
        parts = (inside > _ONE_OWNER * hypotheses.sum(samples)) & (inside < _ONE_OWNER * samples[rows].sum())
        _, whole = self._likeliest(np.arange(len(prior)) == hypothesis, considered, contrast, prior)
        first, one = self._likeliest(parts, considered, contrast, prior)
        rest = considered & ~hypotheses.stacks(first)
        _, other = self._likeliest(
            parts & (hypotheses.sum(samples * rest) > _ONE_OWNER * inside), rest, contrast, prior
        )
        return first if one and fits_better(one + other, whole) else hypothesis

    def _likeliest(self, among: Mask, considered: Mask, contrast: Contrast, prior: Floats) -> tuple[int, float]:
        """The hypothesis with the best posterior odds, and its squared score; 0 if none has risen."""
        gain = np.maximum(self.hypotheses.scores(contrast, considered, among), 0) ** 2
        best = int(np.argmax(np.where(gain > 0, gain / 2 / max(1, gain.max() / _CLEAR_GAIN) + prior, -np.inf)))
        return best, float(gain[best])

    def _adopt(self, hypothesis: int, rows: Mask, free: Mask, look: Examination, contrast: Contrast | None) -> None:
        name = self._name(hypothesis, rows)
        if look.rise and look.standing and (reported := rows & self._reported_during(look.rise, name[0])).any():
            # Steps on different days, each with a report of its own, add up to a ramp in code that they share.
            look, contrast = examine(self.tree.series(rows & ~reported), self.scan), None
        finding = look.candidate(*name)
        if look.rise and look.standing:
            evidence = {"stacks": float(rows.sum()), "score": look.noise.score(look.rise.before, look.rise.after)}
            finding = finding.judged(Verdict("attribution", True, "no other place explains it better", evidence))
            rise = look.sharpened(look.rise)
            finding, rows = self._weigh(finding, hypothesis, rows, free, rise, contrast or self.tree.contrast_at(rise))
        self.explained_by[rows] = len(self.findings)
        self.findings.append(finding)

    def _weigh(
        self, finding: Candidate, hypothesis: int, rows: Mask, free: Mask, rise: Rise, contrast: Contrast
    ) -> tuple[Candidate, Mask]:
        """The finding net of moved cost and of traffic, and the stacks that it accounts for."""
        touches, exchange = [touch for touch, _ in edits_at_onset(self.touches, rise.onset)], None
        if self.scan.uses("cost-shift"):
            confirms = partial(has_changed, self.tree, rise)
            exchange = find_cost_shift(
                self.hypotheses, hypothesis, rows, contrast, free, touches, self.domains, confirms
            )
            if exchange:
                finding = net_of_moved_cost(finding, self.tree, rise, contrast, exchange, self.scan)
                rows = exchange.gainers
            else:
                finding = finding.judged(Verdict("cost-shift", True, "no related code got cheaper at the time"))
        if finding.standing:
            finding = sized(finding, self.tree, rise, contrast, exchange.rows if exchange else rows)
        if finding.standing and self.scan.uses("traffic"):
            doubt = finding.unless_caused or as_traffic(finding, self.tree, rise, rows, touches)
            finding = judge_dispatcher(replace(finding, unless_caused=doubt), self.tree, rise, rows)
            if finding.standing and not finding.unless_caused:
                finding = finding.judged(Verdict("traffic", True, "it grew against the traffic that it runs under"))
        return finding, rows

    def _reported_during(self, rise: Rise, subroutine: str) -> Mask:
        """The stacks of other subroutines' regressions that began while this rise climbed."""
        windows = self.tree.windows
        if rise.settled - rise.start <= windows.lasting:
            return np.zeros(len(self.tree.stacks), bool)
        during = [one for one in self.known if windows.time(rise.start) <= one.started and one.subroutine != subroutine]
        found = [self.hypotheses.find(one.subroutine, one.part, one.callee) for one in during]
        return self.hypotheses.stacks(*(one for one in found if one is not None))

    def _name(self, hypothesis: int, rows: Mask) -> tuple[str, Part, str | None]:
        """The subroutine that a developer should open, and which part of it grew."""
        tree, frames, kind = self.tree, self.tree.stacks.frames, self.hypotheses.kind[hypothesis]
        frame, callee = self.hypotheses.frame[hypothesis], self.hypotheses.callee[hypothesis]
        if not tree.first_party[frame]:
            owners = np.bincount(tree.owner[rows], tree.totals[rows])
            if owners.max() >= _ONE_OWNER * owners.sum() and tree.first_party[owners.argmax()]:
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
        """Who makes a call today, where its route leaves out a renamed or a new frame."""
        recent = self.tree.sums(np.arange(self.tree.windows.end) >= self.tree.windows.extended - 1)
        stacks = self.tree.stacks
        at = np.flatnonzero(rows[stacks.stack_at] & (stacks.flat == callee))
        return int(np.bincount(stacks.caller_at[at], recent[stacks.stack_at[at]] + 1e-9).argmax())

    def _deferring(self, rows: Mask) -> Verdict:
        explanations = [self.findings[index] for index in np.unique(self.explained_by[rows]) if index >= 0]
        if not rows.any():
            return Verdict("cost-shift", False, "only the path to this work changed")
        if not explanations:
            return Verdict("attribution", False, "no place in the call tree accounts for it")
        largest = max(explanations, key=lambda finding: finding.size)
        reason = f"a change in {split_frame(largest.subroutine)[0]} accounts for it"
        return Verdict("attribution", False, reason, {"subroutine": largest.subroutine})
