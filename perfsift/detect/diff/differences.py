"""Finds the significant differences between two profiles, each under the subroutine that accounts for it.

The search is greedy, as in a scan: take the most probable hypothesis, set its stacks aside, and test the rest again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc, ndtr, ndtri

from perfsift.core.causes import Onset, Touch
from perfsift.core.findings import Part
from perfsift.core.model import Mask
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import Hypotheses, Kind, most_probable
from perfsift.detect.calltree.moved_cost import find_cost_shift
from perfsift.detect.diff.baseline import (
    LEAST_SAMPLES,
    Baseline,
    StratifiedTest,
    clump_size,
    least_overdispersion,
    ratio_scores,
)
from perfsift.detect.diff.netting import Found, largest_losers, net_differences
from perfsift.detect.diff.new_code import changed_callers, counterpart_of, moved_functions
from perfsift.detect.diff.outcome import Difference, Outcome
from perfsift.detect.diff.traffic_mix import TrafficMix
from perfsift.detect.diff.two_sides import TwoSides
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio

_AT_ONCE = Onset(np.zeros(1, int), np.ones(1), 1)


def find_differences(sides: TwoSides, touches: Sequence[Touch], domains: Domains, threshold: float) -> Outcome:
    """Return the significant differences of at least `threshold`, and how small a change could have been seen.

    `touches` are the edits that lead from BEFORE to AFTER, each deployed at time 0.
    """
    sides = replace(sides, tree=sides.tree.comparable(touches))
    search = _Search(sides, touches, domains)
    if (clump := clump_size(sides, search.mix.group)) > 1:
        search = _Search(sides.in_units_of(clump), touches, domains)
    if (smallest := search.smallest_changes()) is None:
        return Outcome(
            problem="there are too few samples: at least two functions must have enough in both profiles. "
            "Record for longer, or at a higher --rate"
        )
    changes = list(search.changes())
    found = list(net_differences(changes, search.baseline, search.unexplained))
    found += [*search.new_paths(found), *search.traffic_shifts()]
    large = [kept for difference in found if (kept := difference.at_least(threshold))]
    scale, spread = float(search.baseline.scales[0]), search.baseline.overdispersion**0.5
    least_scale = float(search.baseline.scales[search.mix.group[search.baseline.steady]].min())
    small = [difference for difference in found if not difference.at_least(threshold)]
    return Outcome(
        sorted(large, key=Difference.rank), *smallest, scale, spread, *search.diffuse_changes(), least_scale, small
    )


class _Search:
    """The state of one comparison: its baseline, its hypotheses, and the stacks that are still unexplained."""

    def __init__(self, sides: TwoSides, touches: Sequence[Touch], domains: Domains) -> None:
        self.sides, self.tree, self.touches, self.domains = sides, sides.tree, touches, domains
        self.frames = self.tree.stacks.frames
        self.edited = {self.tree.stacks.number[touch.frame] for touch in touches}
        self.mix = TrafficMix.of(sides, self.edited)
        self.baseline = Baseline.of(sides, self.mix.group)
        self.hypotheses = Hypotheses.of(self.tree)
        self.unexplained = np.ones(len(self.tree.stacks), bool)
        self.testable = self.hypotheses.sum(self.tree.totals) >= LEAST_SAMPLES
        marks = np.random.default_rng(0).integers(2**32, size=len(self.unexplained))
        self.tested = max(
            len(np.unique(self.hypotheses.sum(marks)[self.testable])), 1
        )  # hypotheses with equal stacks count once

    def needed_score(self, rank: int) -> float:
        """Return the z-score that the `rank`-th discovery needs under Benjamini and Hochberg's procedure, two-sided."""
        return float(-ndtri(TUNING.diff.false_discoveries * min(rank / self.tested, 1) / 2))

    def changes(self) -> Iterator[Found]:
        """Yield the significant changes, rises before falls and the most probable first, setting their stacks aside."""
        tests, prior = (
            StratifiedTest(self.baseline, self.hypotheses.sets),
            self.hypotheses.prior(self.touches, _AT_ONCE),
        )
        among, uneven, rank = self.testable.copy(), np.zeros(len(self.testable), bool), 1
        while True:
            scores, fit = tests.scores(self.unexplained)
            clear = np.abs(scores) > self.needed_score(rank)
            # Rises first, so that code whose cost moved to them is not listed as faster. A rise that is uneven comes
            # after the even ones within it, and only if they leave much of it unexplained.
            choices = among & clear & (scores > 0), uneven & clear & (scores > 0), among & clear
            if (significant := next(filter(np.any, choices), None)) is None:
                return
            best = most_probable(fit**2 * significant, prior)
            stacks = self.hypotheses.stacks(best)
            rows = stacks & self.unexplained
            is_due, among[best] = uneven[best] or self._is_even(rows), False
            uneven[best] = not is_due
            if is_due and (scores[best] < 0 or self._is_net_rise(rows, stacks)):
                difference, rows = self._judge(best, rows)
                self.unexplained, rank = self.unexplained & ~rows, rank + 1
                if not self.tree.is_collector(rows) or self._is_beyond_pauses(rows):
                    yield Found(difference, rows)

    def _is_net_rise(self, rows: Mask, stacks: Mask) -> bool:
        """Return whether `rows` still rose together with the rest of their hypothesis' `stacks`, if that rest fell.

        An earlier difference may have taken the old stacks of some work, and left only its new ones.
        """
        change = self.baseline.contrast.change
        if change[stacks].sum() >= change[rows].sum():
            return True
        return bool(
            StratifiedTest.of(self.baseline, stacks).scores(self.unexplained | stacks)[0][0] > TUNING.diff.net_score
        )

    def _is_beyond_pauses(self, rows: Mask) -> bool:
        """Return whether garbage collection changed by more than chance, given that it comes in a few long pauses."""
        pauses = self.sides.counts[:, rows].sum(axis=1) / TUNING.diff.pause
        return bool(
            abs(ratio_scores(pauses, self.baseline.scales[0], TUNING.releases.collector_spread**2))
            > TUNING.diff.net_score
        )

    def _is_even(self, rows: Mask) -> bool:
        """Return whether all functions in a stack set changed by about the same factor: a test of homogeneity.

        If they did not, the change is in some of them, and their common caller is no explanation.
        """
        counts, contrast = self.sides.by_owner(rows), self.baseline.contrast
        if not counts.sum(axis=1).all():
            return True
        traffic = np.bincount(self.tree.owner, self.baseline.scales[self.mix.group] * self.tree.totals * rows)
        present = np.flatnonzero(counts.sum(axis=0))
        factor = contrast.after[rows].sum() / contrast.before[rows].sum()
        scale = factor * traffic[present] / counts[:, present].sum(axis=0)
        return (
            len(present) == 1
            or np.abs(ratio_scores(counts[:, present], scale, contrast.overdispersion)).max() < TUNING.diff.uneven_score
        )

    def _judge(self, hypothesis: int, rows: Mask) -> tuple[Difference, Mask]:
        """Return a significant change, classed as slower, faster, moved or traffic, and the stacks it explains."""
        own = self.sides.by_owner()
        if (one_sided := own.min(axis=0)[self.tree.owner] == 0)[rows].all():  # code that came or went did so as a whole
            rows = self.unexplained & one_sided & np.isin(self.tree.owner, self.tree.owner[rows])
        frame, part, callee = self._name(hypothesis, rows)
        before, after, error = self._measure(rows)
        plain = Difference(
            "slower" if after > before else "faster", self.frames[frame], before, after, error, part, callee
        )
        is_entry, is_edited = self.mix.is_entry_point(self.sides, rows, frame), frame in self.edited
        is_traffic = is_entry and (not is_edited or not before or not after)
        is_traffic |= not is_edited and self.mix.could_explain(self.baseline, rows, frame)
        moved = self._as_moved(plain, hypothesis, rows, may_shift=not is_entry and not is_traffic)
        return moved or (replace(plain, kind="traffic") if is_traffic else plain, rows)

    def _as_moved(
        self, plain: Difference, hypothesis: int, rows: Mask, may_shift: bool
    ) -> tuple[Difference, Mask] | None:
        """Return a change together with the opposite one that offsets it, and the stacks of both; or None.

        The kind is "moved" if the two cancel, and otherwise that of the net change. A rename, an extraction or an
        inlining is always looked for; any other cost shift only with `may_shift`.
        """
        contrast, others = self.baseline.contrast, counterpart_of(self.baseline, rows, self.unexplained)
        gainers, losers = (rows, others) if plain.size > 0 else (others, rows)
        if others.any():
            sources = largest_losers(self.baseline, losers)
        elif (
            may_shift
            and plain.size > 0
            and (
                shift := find_cost_shift(
                    self.hypotheses, hypothesis, rows, contrast, self.unexplained, self.touches, self.domains
                )
            )
        ):
            gainers, losers, sources = shift.gainers, shift.losers, shift.sources
        else:
            return None
        gain, loss = contrast.change[gainers].sum(), -contrast.change[losers].sum()
        before, after, error = self._measure(gainers | losers)
        score = StratifiedTest.of(self.baseline, gainers | losers).scores(self.unexplained)[0][0]
        # Two functions that were there before and still are, and whose changes do not cancel, are two changes.
        stayed = min(contrast.before[gainers].sum(), contrast.after[losers].sum()) > 0
        if loss <= 0 or (
            abs(score) > TUNING.diff.net_score and stayed and self.tree.stacks.number[sources[0]] not in self.edited
        ):
            return None
        subroutine = plain.subroutine if plain.size > 0 else self._heaviest(gainers)
        moved = Difference("moved", subroutine, before, after, error, moved=float(min(gain, loss)), moved_from=sources)
        if abs(score) > TUNING.diff.net_score:
            moved = replace(moved, kind="slower" if after > before else "faster")
        return moved, gainers | losers

    def _measure(self, rows: Mask) -> tuple[float, float, float]:
        """Return a stack set's share before and after, and the standard error of the change."""
        before, after, error = (
            float(values[0]) for values in StratifiedTest.of(self.baseline, rows).sizes(self.unexplained | rows)
        )
        return before, after, error

    def _heaviest(self, rows: Mask) -> str:
        return self.frames[int(self.sides.by_owner(rows).sum(axis=0).argmax())]

    def _name(self, hypothesis: int, rows: Mask) -> tuple[int, Part, str | None]:
        """Return the frame, part and callee under which to report a hypothesis.

        Time in a library is reported under the first-party function that calls it, and a call from a framework or a
        dispatcher under the callee.
        """
        hypotheses, first_party = self.hypotheses, self.tree.first_party
        kind, frame, callee = (
            int(values[hypothesis]) for values in (hypotheses.kind, hypotheses.frame, hypotheses.callee)
        )
        owners = self.sides.by_owner(rows).sum(axis=0)
        if not first_party[callee] and owners[owner := int(owners.argmax())] >= TUNING.diff.one_owner * owners.sum():
            is_all = owner == callee or owners[owner] >= TUNING.diff.one_owner * self.sides.by_owner()[:, owner].sum()
            return (owner, "own", None) if is_all else (owner, "call", self.frames[callee])
        if kind != Kind.CALL:
            return frame, "inclusive" if kind == Kind.INCLUSIVE else "own", None
        if callee in self.mix.dispatched or not first_party[frame]:
            return callee, "inclusive", None
        return frame, "call", self.frames[callee]

    def new_paths(self, found: Sequence[Difference]) -> Iterator[Difference]:
        """Yield a "moved" difference for each wrapper or renamed caller that came or went, unless `found` has it.

        These have no cost of their own, and the work below them was tested separately.
        """
        listed = {
            frame
            for difference in found
            if difference.moved
            for frame in (difference.subroutine, *difference.moved_from)
        }
        contrast = self.baseline.contrast
        for old, new, rows in moved_functions(self.sides):
            if self.frames[new] not in {difference.subroutine for difference in found}:
                share = float(contrast.before[rows].sum())
                yield Difference(
                    "moved", self.frames[new], share, share, 0, "inclusive", None, share, (self.frames[old],)
                )
                listed.add(self.frames[new])
        for old, new, rows in changed_callers(self.sides):
            if not listed & (pair := {self.frames[old], self.frames[new]}):
                share = float(contrast.before[rows].sum() + contrast.after[rows].sum())
                yield Difference(
                    "moved", self.frames[new], share, share, 0, "inclusive", None, share, (self.frames[old],)
                )
                listed |= pair

    def traffic_shifts(self) -> Iterator[Difference]:
        """Yield a "traffic" difference for each entry point whose unchanged code gained or lost share significantly.

        Its figures are plain shares of each side's total.
        """
        totals = self.sides.counts.sum(axis=1)
        for group, entry in enumerate(self.mix.entries, 1):
            counts = self.sides.counts[:, self.mix.group == group].sum(axis=1)
            steady = self.sides.counts[:, (self.mix.group == group) & self.baseline.steady].sum(axis=1)
            scores = [
                ratio_scores(steady, scale, self.baseline.overdispersion)
                for scale in (self.baseline.scales[0], totals[1] / totals[0])
            ]
            if np.abs(scores).min() > self.needed_score(1):
                shares = counts / totals
                error = float(np.sqrt((shares * (1 - shares) / totals).sum()))
                yield Difference("traffic", self.frames[entry], float(shares[0]), float(shares[1]), error, "inclusive")

    def diffuse_changes(self) -> tuple[float, float]:
        """Return two signs of changes that are too small to list one by one: `Outcome.unevenness` and `.lagging`.

        The first is Pearson's chi-squared over the unexplained functions, as a z-score. The second is the share of CPU
        in those that fell behind the baseline, if a binomial test finds too many of them, and otherwise 0.
        """
        own = self.sides.by_owner(self.unexplained & (self.mix.group == 0))
        if not (own := own[:, own.sum(axis=0) >= LEAST_SAMPLES]).size:
            return 0, 0
        scores = ratio_scores(own, self.baseline.scales[0], least_overdispersion(self.sides))
        unevenness = ((scores**2).sum() - len(scores) + 1) / np.sqrt(2 * len(scores))  # Pearson's chi-squared
        behind = scores < TUNING.diff.behind_score
        are_many = bdtrc(behind.sum() - 1, len(scores), ndtr(TUNING.diff.behind_score)) < TUNING.diff.rare
        return float(unevenness), float(are_many * own[0, behind].sum() / self.sides.counts[0].sum())

    def smallest_changes(self) -> tuple[float, float, float] | None:
        """Return the minimum detectable rise, at 50% power, in the median function and in the heaviest one.

        The third value is the median function's share. The result is None if there are too few samples to test.
        """
        own = self.sides.by_owner()
        busy = np.flatnonzero(own.sum(axis=0) >= LEAST_SAMPLES)
        if len(busy) < 2 or not self.baseline.steady.any():
            return None
        totals, overdispersion = self.sides.counts.sum(axis=1), self.baseline.overdispersion
        levels = own[:, busy].sum(axis=0) / totals.sum()
        rises, smallest = np.geomspace(1e-8, 100, 1000), []
        for level in (np.median(levels), levels.max()):
            counts = np.array([np.full(len(rises), level), level + rises]) * totals[:, None]
            rest = totals * (1 - level)
            scores = ratio_scores(counts, totals[1] / totals[0], overdispersion) / np.sqrt(
                1 + ratio(level * totals.sum(), rest.sum())
            )
            visible = np.flatnonzero(scores > self.needed_score(1))
            smallest.append(float(rises[visible[0] if len(visible) else -1]))
        return smallest[0], smallest[1], float(np.median(levels))
