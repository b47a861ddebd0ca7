"""Finds the steps of a series: proposes many cuts, and prunes those that noise or drift explains."""

import math
from itertools import pairwise

import numpy as np

from perfsift.bench.detectors.default.bends import SHORTEST_LINE, best_bend
from perfsift.bench.detectors.default.search import SHORTEST, CutRefiner, propose, prune
from perfsift.bench.detectors.default.sums import PrefixSums, Segment

# All in chi-squared units. A cut's margin is its test statistic less its penalty.
_PENALTY, _PER_SCALE, _FOR_SKEW = 11.0, 2.0, 20.0  # short segments are many, and their means are not normal
_PROPOSED, _PLAUSIBLE = 11.0, -9.0  # the rough evidence, and then the margin, that a cut needs to stay in
_AMONG_OTHERS = -3.0  # a series that has changed once is likelier to have changed again
_BEYOND_DOUBT, _LATER_DISCOUNT = 25.0, 2.0
_SHARP, _SHARP_RADIUS = 150.0, 16
_LINE_WINS_BY, _SLOPES, _SLOPE, _STEEP = 3.0, 6.0, 3.0, 25.0
_DRIFT, _STEP_WINS_BY = 5.0, 6.0
_EACH_STAIR_WINS_BY, _MOST_STAIRS = 6.0, 8  # what a cut gains on a true line, just by being put where it fits best

_MOST_LAGS, _RUNS_PER_LAG = 3, 50  # one lag does not see a slow wander beneath white noise
_SERIES_BIAS, _PAIR_BIAS = 4.0, 1.0
_PAIR_ERROR = 5.0  # over the root of the runs: how far by chance the logarithm of a pair's noise is from the series'


def find_steps(sums: PrefixSums) -> list[int]:
    """Return the edges of the series' levels: 0, the first index of each new level, and the size."""
    total, move, variance = sums.totals.item, CutRefiner(sums), sums.rough_long_run_variance()

    def rough_evidence(start: int, cut: int, end: int) -> float:
        step = (total(cut) - total(start)) / (cut - start) - (total(end) - total(cut)) / (end - cut)
        return float(step * step * (cut - start) * (end - cut) / (end - start) / variance)

    edges = move(prune(propose(sums, variance), rough_evidence, _PROPOSED))
    if len(edges) > 2:
        edges = prune(edges, _CutTest(sums, edges).margin, _PLAUSIBLE)
    # Each round knows the noise better, as fewer cuts are fitted to it.
    while len(edges) > 2:
        edges = move(edges)
        test = _CutTest(sums, edges)
        kept = prune(edges, test.margin_over_drift, _AMONG_OTHERS)
        if len(kept) < len(edges) or len(kept := test.without_stairs(edges)) < len(edges):
            edges = kept
            continue
        margins = [test.margin_over_drift(*edges[at : at + 3]) for at in range(len(edges) - 2)]
        if max(margins) > _BEYOND_DOUBT or (max(margins) > 0 and _beats_no_change(sums, edges)):
            break
        del edges[1 + margins.index(min(margins))]
    return edges


def _penalty(size: int, before: int, after: int) -> float:
    """Return the statistic that a cut between segments of these sizes must exceed (a multiscale penalty)."""
    harmonic = before * after / (before + after)
    return _PENALTY + _PER_SCALE * math.log(size / harmonic) + _FOR_SKEW / harmonic


class _CutTest:
    """Tests single cuts against the long-run variance of the residuals between `edges`."""

    def __init__(self, sums: PrefixSums, edges: list[int]) -> None:
        self._sums = sums
        segments = sums.between(edges)
        self._noise = sums.long_run_variance(segments, _SERIES_BIAS)
        shared_slope = sum(segment.slope * segment.leverage for segment in segments) ** 2 / sum(
            segment.leverage for segment in segments
        )
        self._drifts = shared_slope > _DRIFT * sums.long_run_variance(segments, _SERIES_BIAS, lines=True)
        self._margins: dict[tuple[int, int, int], float] = {}

    def margin(self, start: int, cut: int, end: int) -> float:
        """Return by how much the cut's statistic exceeds its penalty, taking both sides as constant."""
        return self._or_sharp(self._between_levels(start, cut, end), start, cut, end)

    def margin_over_drift(self, start: int, cut: int, end: int) -> float:
        """Return the cut's margin, counting only the jump between two lines where a line fits as well as a step."""
        if (start, cut, end) not in self._margins:
            self._margins[start, cut, end] = self._or_sharp(self._between_lines(start, cut, end), start, cut, end)
        return self._margins[start, cut, end]

    def without_stairs(self, edges: list[int]) -> list[int]:
        """Return the edges without the staircases that fit no better than one straight line."""
        segments, stairs = self._sums.between(edges), set[int]()
        rising = [left.mean < right.mean for left, right in pairwise(segments)]
        for first in range(len(rising) - 1):
            squares = segments[first].squares + segments[first + 1].squares
            for last in range(first + 1, min(first + _MOST_STAIRS, len(rising))):
                if rising[last] != rising[first]:
                    break
                squares += segments[last + 1].squares
                lead = self._sums.segment(edges[first], edges[last + 2]).around_line - squares
                if lead < _EACH_STAIR_WINS_BY * (last - first + 1) * self._noise:
                    stairs.update(at + 1 for at in range(first, last + 1) if not self._is_sharp(*edges[at : at + 3]))
        return [edge for at, edge in enumerate(edges) if at not in stairs]

    def _is_sharp(self, start: int, cut: int, end: int) -> bool:
        return self._or_sharp(-math.inf, start, cut, end) > 0

    def _between_levels(self, start: int, cut: int, end: int) -> float:
        left, right = self._sums.segment(start, cut), self._sums.segment(cut, end)
        step, shorter = left.mean - right.mean, min(left.count, right.count)
        if shorter < SHORTEST:
            return abs(step) - 1e6
        noise = self._noise_of(left, right, lines=False)
        evidence = step * step / (self._error(left, noise) + self._error(right, noise))
        most = self._sums.most_evidence(start, cut, end, self._sums.repeat_chance)
        return self._less_penalty(evidence, left, right, most)

    def _between_lines(self, start: int, cut: int, end: int) -> float:
        margin = self._between_levels(start, cut, end)
        left, right = self._sums.segment(start, cut), self._sums.segment(cut, end)
        if min(left.count, right.count) < SHORTEST:
            return margin
        noise = self._noise_of(left, right, lines=True)
        if max(left.sloped, right.sloped) > _STEEP * noise and end - start > 2 * SHORTEST_LINE:
            # Least squares cuts a bend halfway up its slope, where two lines would not meet.
            sides = self._sums.between((start, best_bend(self._sums, start, end), end))
            if (at_bend := self._jump_margin(sides[0], sides[1], noise)) < _AMONG_OTHERS:
                return at_bend
        lead = (self._sums.segment(start, end).around_line - left.squares - right.squares) / noise
        if margin > _AMONG_OTHERS and lead > (_STEP_WINS_BY if self._drifts else -_LINE_WINS_BY):
            return margin
        if not self._drifts and left.sloped + right.sloped < _SLOPES * noise:
            return min(margin, _AMONG_OTHERS - 0.01)
        return self._jump_margin(left, right, noise)

    def _jump_margin(self, left: Segment, right: Segment, noise: float) -> float:
        jump, error = left.mean - right.mean, 0.0
        for side in (left, right):
            sloping = self._drifts or side.sloped > _SLOPE * noise
            jump += sloping * side.slope * side.count / 2
            error += noise * (4 if sloping else 1) / side.count
        return self._less_penalty(jump * jump / error, left, right)

    def _less_penalty(self, evidence: float, left: Segment, right: Segment, most: float = math.inf) -> float:
        freedom = self._sums.size  # a short series tells its noise poorly
        return min(freedom * math.log1p(evidence / freedom), most) - _penalty(freedom, left.count, right.count)

    def _or_sharp(self, margin: float, start: int, cut: int, end: int) -> float:
        """Return `margin`, or that of a local test if the jump is huge against the noise right beside it."""
        if margin > _BEYOND_DOUBT or min(cut - start, end - cut) <= SHORTEST:
            return margin
        left = self._sums.segment(max(start, cut - _SHARP_RADIUS), cut)
        right = self._sums.segment(cut, min(end, cut + _SHARP_RADIUS))
        noise = self._sums.long_run_variance((left, right), _PAIR_BIAS)
        if (sharp := (left.mean - right.mean) ** 2 / (noise / left.count + noise / right.count) - _SHARP) <= margin:
            return margin
        most = self._sums.most_evidence(start, cut, end, self._sums.outlier_chance)
        return max(margin, min(sharp, most - _penalty(self._sums.size, cut - start, end - cut)))

    def _noise_of(self, left: Segment, right: Segment, lines: bool) -> float:
        """Return the series' long-run variance, clamped to what the two segments' own estimate allows."""
        local = self._sums.long_run_variance((left, right), _PAIR_BIAS, lines)
        slack = math.exp(_PAIR_ERROR / math.sqrt(left.count + right.count))
        return min(max(self._noise, local / slack), local * slack * slack)

    def _error(self, side: Segment, noise: float) -> float:
        """Return the variance of a side's mean. A side that is clearly noisier than the series uses its own noise."""
        ratio = side.roughness / (2 * (side.count - 1) * self._sums.variance)
        if ratio > 1:
            surprise = math.log(ratio) ** 2 * side.count / 12
            local = side.squares / (side.count - 1) / math.exp(_PAIR_ERROR / math.sqrt(side.count))
            noise = max(noise, self._noise * ratio ** (surprise / (1 + surprise)), local)
        return noise / side.count


def _beats_no_change(sums: PrefixSums, edges: list[int]) -> bool:
    """Return whether the edges pass a likelihood-ratio test against no change, each model with its own AR noise."""
    penalties = [_penalty(sums.size, left.count, right.count) for left, right in pairwise(sums.between(edges))]
    evidence = sums.size * math.log(_innovations(sums, [0, sums.size]) / _innovations(sums, edges))
    return evidence > sum(penalties) - _LATER_DISCOUNT * (len(penalties) - 1)


def _innovations(sums: PrefixSums, edges: list[int]) -> float:
    """Return the residual sum of squares of an AR model (Yule-Walker) fitted around the segments' means."""
    segments = sums.between(edges)
    rest = sums.values - np.repeat([segment.mean for segment in segments], [segment.count for segment in segments])
    lags = np.arange(min(1 + sums.size // _RUNS_PER_LAG, _MOST_LAGS))
    squares = float(rest @ rest) + sums.least_variance
    products = np.array([squares * (1 + 1e-9), *(rest[lag + 1 :] @ rest[: -lag - 1] for lag in lags)])
    predicted = products[1:] @ np.linalg.solve(products[np.abs(lags[:, None] - lags)], products[1:])
    return max(squares - float(predicted), sums.least_variance)
