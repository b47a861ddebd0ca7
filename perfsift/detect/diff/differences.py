"""The significant differences between two profiles, each under the subroutine that accounts for it.

As in a scan, the best explanation is taken and its stacks are set aside, and then what is left is looked at again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc, ndtr, ndtri

from perfsift.core.findings import Onset, Part, Touch
from perfsift.core.model import Mask
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import Hypotheses, Kind
from perfsift.detect.calltree.moved_cost import find_cost_shift
from perfsift.detect.diff.baseline import LEAST_SAMPLES, Baseline, Tests, least_wobble, scores_at
from perfsift.detect.diff.netting import NET_SCORE, Found, givers_among, netted
from perfsift.detect.diff.new_code import counterpart, rerouted
from perfsift.detect.diff.outcome import Difference, Outcome
from perfsift.detect.diff.traffic_mix import TrafficMix
from perfsift.detect.diff.two_sides import TwoSides
from perfsift.stats.arrays import ratio

FALSE_DISCOVERY_RATE = 0.02

_CLEAR_FIT = 100  # beyond a score of 10, differences in fit come from the model's faults more than from the samples
_UNEVEN = 3.5
_ONE_OWNER = 0.9
_BEHIND, _RARE = -2.0, 1e-4
_AT_ONCE = Onset(np.zeros(1, int), np.ones(1), 1)


def find_differences(sides: TwoSides, touches: Sequence[Touch], domains: Domains, threshold: float) -> Outcome:
    """`touches` are the edits that lead from one side to the other, each deployed at time 0."""
    search = _Search(sides, touches, domains)
    if (smallest := search.smallest_changes()) is None:
        return Outcome(
            problem="no two subroutines have enough samples on both sides to measure one against the other. "
            "Record for longer, or at a higher --rate"
        )
    changes = list(search.changes())
    found = list(netted(changes, search.baseline, search.alive))
    found += [*search.new_paths(found), *search.traffic_shifts()]
    large = [one for difference in found if (one := difference.at_least(threshold))]
    scale, spread = float(search.baseline.scales[0]), search.baseline.wobble**0.5
    least_scale = float(search.baseline.scales[search.mix.group[search.baseline.steady]].min())
    small = [difference for difference in found if not difference.at_least(threshold)]
    return Outcome(sorted(large, key=Difference.rank), *smallest, scale, spread, *search.strays(), least_scale, small)


class _Search:
    def __init__(self, sides: TwoSides, touches: Sequence[Touch], domains: Domains) -> None:
        self.sides, self.tree, self.touches, self.domains = sides, sides.tree, touches, domains
        self.frames = self.tree.stacks.frames
        self.edited = {self.tree.stacks.number[touch.frame] for touch in touches}
        self.mix = TrafficMix.of(sides, self.edited)
        self.baseline = Baseline.of(sides, self.mix.group)
        self.hypotheses = Hypotheses.of(self.tree)
        self.alive = np.ones(len(self.tree.stacks), bool)
        self.testable = self.hypotheses.sum(self.tree.totals) >= LEAST_SAMPLES
        marks = np.random.default_rng(0).integers(2**32, size=len(self.alive))
        self.tested = max(len(np.unique(self.hypotheses.sum(marks)[self.testable])), 1)  # many are the same stacks

    def needed_score(self, rank: int) -> float:
        """Benjamini and Hochberg's bound for the discovery of this rank, two-sided."""
        return float(-ndtri(FALSE_DISCOVERY_RATE * min(rank / self.tested, 1) / 2))

    def changes(self) -> Iterator[Found]:
        tests, prior = Tests(self.baseline, self.hypotheses.sets), self.hypotheses.prior(self.touches, _AT_ONCE)
        among, rank = self.testable.copy(), 1
        while True:
            scores, fit = tests.scores(self.alive)
            significant = among & (np.abs(scores) > self.needed_score(rank))
            # Rises first: what gave them its cost is then no optimisation.
            sign = 1 if (scores[significant] > 0).any() else -1
            if not (significant := significant & (sign * scores > 0)).any():
                return
            gain = fit**2 * significant
            best = int(np.argmax(np.where(significant, gain / 2 / max(1, gain.max() / _CLEAR_FIT) + prior, -np.inf)))
            among[best], rows = False, self.hypotheses.stacks(best) & self.alive
            if self._is_even(rows):
                difference, rows = self._judge(best, rows)
                self.alive, rank = self.alive & ~rows, rank + 1
                yield Found(difference, rows)

    def _is_even(self, rows: Mask) -> bool:
        """Whether all the subroutines in these stacks changed by one factor. If not, their caller is no explanation."""
        counts, contrast = self.sides.by_owner(rows), self.baseline.contrast
        if not counts.sum(axis=1).all():
            return True
        traffic = np.bincount(self.tree.owner, self.baseline.scales[self.mix.group] * self.tree.totals * rows)
        present = np.flatnonzero(counts.sum(axis=0))
        factor = contrast.after[rows].sum() / contrast.before[rows].sum()
        scale = factor * traffic[present] / counts[:, present].sum(axis=0)
        return len(present) == 1 or np.abs(scores_at(counts[:, present], scale, contrast.wobble)).max() < _UNEVEN

    def _judge(self, hypothesis: int, rows: Mask) -> tuple[Difference, Mask]:
        """The difference that these stacks are part of, and all the stacks that it accounts for."""
        own = self.sides.by_owner()
        if (one_sided := own.min(axis=0)[self.tree.owner] == 0)[rows].all():  # code that came or went did so as a whole
            rows = self.alive & one_sided & np.isin(self.tree.owner, self.tree.owner[rows])
        frame, part, callee = self._name(hypothesis, rows)
        before, after, error = self._measure(rows)
        plain = Difference(
            "slower" if after > before else "faster", self.frames[frame], before, after, error, part, callee
        )
        is_entry, is_edited = self.mix.is_entry_point(self.sides, rows, frame), frame in self.edited
        is_traffic = is_entry and (not is_edited or not before or not after)
        is_traffic |= not is_edited and self.mix.could_explain(self.baseline, rows, frame)
        moved = self._as_moved(plain, hypothesis, rows, may_exchange=not is_entry and not is_traffic)
        return moved or (replace(plain, kind="traffic") if is_traffic else plain, rows)

    def _as_moved(
        self, plain: Difference, hypothesis: int, rows: Mask, may_exchange: bool
    ) -> tuple[Difference, Mask] | None:
        contrast, others = self.baseline.contrast, counterpart(self.baseline, rows, self.alive)
        gainers, losers = (rows, others) if plain.size > 0 else (others, rows)
        if others.any():
            givers = givers_among(self.baseline, losers)
        elif (
            may_exchange
            and plain.size > 0
            and (
                exchange := find_cost_shift(
                    self.hypotheses, hypothesis, rows, contrast, self.alive, self.touches, self.domains
                )
            )
        ):
            gainers, losers, givers = exchange.gainers, exchange.losers, exchange.givers
        else:
            return None
        gain, loss = contrast.change[gainers].sum(), -contrast.change[losers].sum()
        before, after, error = self._measure(gainers | losers)
        score = Tests.of(self.baseline, gainers | losers).scores(self.alive)[0][0]
        # Two functions that were there before and still are, and whose changes do not cancel, are two changes.
        stayed = min(contrast.before[gainers].sum(), contrast.after[losers].sum()) > 0
        if loss <= 0 or (abs(score) > NET_SCORE and stayed and self.tree.stacks.number[givers[0]] not in self.edited):
            return None
        subroutine = plain.subroutine if plain.size > 0 else self._heaviest(gainers)
        moved = Difference("moved", subroutine, before, after, error, moved=float(min(gain, loss)), moved_from=givers)
        if abs(score) > NET_SCORE:
            moved = replace(moved, kind="slower" if after > before else "faster")
        return moved, gainers | losers

    def _measure(self, rows: Mask) -> tuple[float, float, float]:
        before, after, error = (float(one[0]) for one in Tests.of(self.baseline, rows).sizes(self.alive | rows))
        return before, after, error

    def _heaviest(self, rows: Mask) -> str:
        return self.frames[int(self.sides.by_owner(rows).sum(axis=0).argmax())]

    def _name(self, hypothesis: int, rows: Mask) -> tuple[int, Part, str | None]:
        """The subroutine to open, and which part of it changed."""
        hypotheses, first_party = self.hypotheses, self.tree.first_party
        kind, frame, callee = (int(one[hypothesis]) for one in (hypotheses.kind, hypotheses.frame, hypotheses.callee))
        owners = self.sides.by_owner(rows).sum(axis=0)
        if not first_party[callee] and owners[owner := int(owners.argmax())] >= _ONE_OWNER * owners.sum():
            is_all = owner == callee or owners[owner] >= _ONE_OWNER * self.sides.by_owner()[:, owner].sum()
            return (owner, "own", None) if is_all else (owner, "call", self.frames[callee])
        if kind != Kind.CALL:
            return frame, "inclusive" if kind == Kind.INCLUSIVE else "own", None
        if callee in self.mix.dispatched or not first_party[frame]:
            return callee, "inclusive", None
        return frame, "call", self.frames[callee]

    def new_paths(self, found: Sequence[Difference]) -> Iterator[Difference]:
        """Wrappers, and renamed callers with no cost of their own. The work below them was judged by itself."""
        told = {frame for one in found if one.moved for frame in (one.subroutine, *one.moved_from)}
        contrast = self.baseline.contrast
        for old, new, rows in rerouted(self.sides):
            if not told & (pair := {self.frames[old], self.frames[new]}):
                share = float(contrast.before[rows].sum() + contrast.after[rows].sum())
                yield Difference(
                    "moved", self.frames[new], share, share, 0, "inclusive", None, share, (self.frames[old],)
                )
                told |= pair

    def traffic_shifts(self) -> Iterator[Difference]:
        """With plain shares, as the mix is one of shares."""
        totals = self.sides.counts.sum(axis=1)
        for group, entry in enumerate(self.mix.entries, 1):
            counts = self.sides.counts[:, self.mix.group == group].sum(axis=1)
            steady = self.sides.counts[:, (self.mix.group == group) & self.baseline.steady].sum(axis=1)
            scores = [
                scores_at(steady, scale, self.baseline.wobble)
                for scale in (self.baseline.scales[0], totals[1] / totals[0])
            ]
            if np.abs(scores).min() > self.needed_score(1):
                shares = counts / totals
                error = float(np.sqrt((shares * (1 - shares) / totals).sum()))
                yield Difference("traffic", self.frames[entry], float(shares[0]), float(shares[1]), error, "inclusive")

    def strays(self) -> tuple[float, float]:
        """What shows only in many subroutines together: the `unevenness` and `lagging` of an outcome."""
        own = self.sides.by_owner(self.alive & (self.mix.group == 0))
        if not (own := own[:, own.sum(axis=0) >= LEAST_SAMPLES]).size:
            return 0, 0
        scores = scores_at(own, self.baseline.scales[0], least_wobble(self.sides))
        unevenness = ((scores**2).sum() - len(scores) + 1) / np.sqrt(2 * len(scores))  # Pearson's chi-squared
        behind = scores < _BEHIND
        are_many = bdtrc(behind.sum() - 1, len(scores), ndtr(_BEHIND)) < _RARE
        return float(unevenness), float(are_many * own[0, behind].sum() / self.sides.counts[0].sum())

    def smallest_changes(self) -> tuple[float, float, float] | None:
        """The rises that would show half of the time, in the median subroutine and the heaviest; the former's share."""
        own = self.sides.by_owner()
        busy = np.flatnonzero(own.sum(axis=0) >= LEAST_SAMPLES)
        if len(busy) < 2 or not self.baseline.steady.any():
            return None
        totals, wobble = self.sides.counts.sum(axis=1), self.baseline.wobble
        levels = own[:, busy].sum(axis=0) / totals.sum()
        rises, smallest = np.geomspace(1e-8, 100, 1000), []
        for level in (np.median(levels), levels.max()):
            counts = np.array([np.full(len(rises), level), level + rises]) * totals[:, None]
            rest = totals * (1 - level)
            scores = scores_at(counts, totals[1] / totals[0], wobble) / np.sqrt(
                1 + ratio(level * totals.sum(), rest.sum())
            )
            visible = np.flatnonzero(scores > self.needed_score(1))
            smallest.append(float(rises[visible[0] if len(visible) else -1]))
        return smallest[0], smallest[1], float(np.median(levels))
