"""Finds the steps of a series: proposes many cuts, and prunes those that its noise or its drift explains."""

import math
from itertools import pairwise

import numpy as np

from perfsift.bench.detectors.default.bends import SHORTEST_LINE, best_bend
from perfsift.bench.detectors.default.search import SHORTEST, Mover, propose, prune
from perfsift.bench.detectors.default.sums import Stretch, Sums

# All in chi-squared units. A cut's margin is its evidence less its price.
_PRICE, _PER_SCALE, _FOR_SKEW = 11.0, 2.0, 20.0  # short stretches are many, and their means are not normal
_PROPOSED, _PLAUSIBLE = 11.0, -9.0  # the rough evidence, and then the margin, that a cut needs to stay in
_AMONG_OTHERS = -3.0  # a series that has changed once is likelier to have changed again
_BEYOND_DOUBT, _LATER_DISCOUNT = 25.0, 2.0
_SHARP, _SHARP_REACH = 150.0, 16
_LINE_WINS_BY, _SLOPES, _SLOPE, _STEEP = 3.0, 6.0, 3.0, 25.0
_DRIFT, _STEP_WINS_BY = 5.0, 6.0
_EACH_STAIR_WINS_BY, _MOST_STAIRS = 6.0, 8  # what a cut gains on a true line, just by being put where it fits best

_MOST_LAGS, _RUNS_PER_LAG = 3, 50  # one lag does not see a slow wander beneath white noise
_SERIES_BIAS, _PAIR_BIAS = 4.0, 1.0
_PAIR_ERROR = 5.0  # over the root of the runs: how far by chance the logarithm of a pair's noise is from the series'


def find_steps(sums: Sums) -> list[int]:
    total, move, variance = sums.totals.item, Mover(sums), sums.rough_long_run_variance()

    def rough_evidence(start: int, cut: int, end: int) -> float:
        step = (total(cut) - total(start)) / (cut - start) - (total(end) - total(cut)) / (end - cut)
        return float(step * step * (cut - start) * (end - cut) / (end - start) / variance)

    edges = move(prune(propose(sums, variance), rough_evidence, _PROPOSED))
    if len(edges) > 2:
        edges = prune(edges, _Judge(sums, edges).margin, _PLAUSIBLE)
    # Each round knows the noise better, as fewer cuts are fitted to it.
    while len(edges) > 2:
        edges = move(edges)
        judge = _Judge(sums, edges)
        kept = prune(edges, judge.margin_over_drift, _AMONG_OTHERS)
        if len(kept) < len(edges) or len(kept := judge.without_stairs(edges)) < len(edges):
            edges = kept
            continue
        margins = [judge.margin_over_drift(*edges[at : at + 3]) for at in range(len(edges) - 2)]
        if max(margins) > _BEYOND_DOUBT or (max(margins) > 0 and _beats_no_change(sums, edges)):
            break
        del edges[1 + margins.index(min(margins))]
    return edges


def _price(size: int, before: int, after: int) -> float:
    harmonic = before * after / (before + after)
    return _PRICE + _PER_SCALE * math.log(size / harmonic) + _FOR_SKEW / harmonic


class _Judge:
    """Weighs single cuts against the noise that is left between `edges`."""

    def __init__(self, sums: Sums, edges: list[int]) -> None:
        self._sums = sums
        stretches = sums.between(edges)
        self._noise = sums.long_run_variance(stretches, _SERIES_BIAS)
        shared_slope = sum(stretch.slope * stretch.leverage for stretch in stretches) ** 2 / sum(
            stretch.leverage for stretch in stretches
        )
        self._drifts = shared_slope > _DRIFT * sums.long_run_variance(stretches, _SERIES_BIAS, lines=True)
        self._margins: dict[tuple[int, int, int], float] = {}

    def margin(self, start: int, cut: int, end: int) -> float:
        return self._or_sharp(self._between_levels(start, cut, end), start, cut, end)

    def margin_over_drift(self, start: int, cut: int, end: int) -> float:
        """Where a straight line fits as well as the step, only the jump between two lines counts."""
        if (start, cut, end) not in self._margins:
            self._margins[start, cut, end] = self._or_sharp(self._between_lines(start, cut, end), start, cut, end)
        return self._margins[start, cut, end]

    def without_stairs(self, edges: list[int]) -> list[int]:
        """Removes each run of cuts that fits no better than one straight line through them all."""
        stretches, stairs = self._sums.between(edges), set[int]()
        rising = [left.mean < right.mean for left, right in pairwise(stretches)]
        for first in range(len(rising) - 1):
            squares = stretches[first].squares + stretches[first + 1].squares
            for last in range(first + 1, min(first + _MOST_STAIRS, len(rising))):
                if rising[last] != rising[first]:
                    break
                squares += stretches[last + 1].squares
                lead = self._sums.stretch(edges[first], edges[last + 2]).around_line - squares
                if lead < _EACH_STAIR_WINS_BY * (last - first + 1) * self._noise:
                    stairs.update(at + 1 for at in range(first, last + 1) if not self._is_sharp(*edges[at : at + 3]))
        return [edge for at, edge in enumerate(edges) if at not in stairs]

    def _is_sharp(self, start: int, cut: int, end: int) -> bool:
        return self._or_sharp(-math.inf, start, cut, end) > 0

    def _between_levels(self, start: int, cut: int, end: int) -> float:
        left, right = self._sums.stretch(start, cut), self._sums.stretch(cut, end)
        step, shorter = left.mean - right.mean, min(left.count, right.count)
        if shorter < SHORTEST:
            return abs(step) - 1e6
        noise = self._noise_of(left, right, lines=False)
        evidence = step * step / (self._error(left, noise) + self._error(right, noise))
        most = self._sums.most_evidence(start, cut, end, self._sums.repeat_chance)
        return self._less_price(evidence, left, right, most)

    def _between_lines(self, start: int, cut: int, end: int) -> float:
        margin = self._between_levels(start, cut, end)
        left, right = self._sums.stretch(start, cut), self._sums.stretch(cut, end)
        if min(left.count, right.count) < SHORTEST:
            return margin
        noise = self._noise_of(left, right, lines=True)
        if max(left.sloped, right.sloped) > _STEEP * noise and end - start > 2 * SHORTEST_LINE:
            # Least squares cuts a bend halfway up its slope, where two lines would not meet.
            sides = self._sums.between((start, best_bend(self._sums, start, end), end))
            if (at_bend := self._jump_margin(sides[0], sides[1], noise)) < _AMONG_OTHERS:
                return at_bend
        lead = (self._sums.stretch(start, end).around_line - left.squares - right.squares) / noise
        if margin > _AMONG_OTHERS and lead > (_STEP_WINS_BY if self._drifts else -_LINE_WINS_BY):
            return margin
        if not self._drifts and left.sloped + right.sloped < _SLOPES * noise:
            return min(margin, _AMONG_OTHERS - 0.01)
        return self._jump_margin(left, right, noise)

    def _jump_margin(self, left: Stretch, right: Stretch, noise: float) -> float:
        jump, error = left.mean - right.mean, 0.0
        for side in (left, right):
            sloping = self._drifts or side.sloped > _SLOPE * noise
            jump += sloping * side.slope * side.count / 2
            error += noise * (4 if sloping else 1) / side.count
        return self._less_price(jump * jump / error, left, right)

    def _less_price(self, evidence: float, left: Stretch, right: Stretch, most: float = math.inf) -> float:
        freedom = self._sums.size  # a short series tells its noise poorly
        return min(freedom * math.log1p(evidence / freedom), most) - _price(freedom, left.count, right.count)

    def _or_sharp(self, margin: float, start: int, cut: int, end: int) -> float:
        """A jump that dwarfs the noise right beside it is a step, whatever the series does further off."""
        if margin > _BEYOND_DOUBT or min(cut - start, end - cut) <= SHORTEST:
            return margin
        left = self._sums.stretch(max(start, cut - _SHARP_REACH), cut)
        right = self._sums.stretch(cut, min(end, cut + _SHARP_REACH))
        noise = self._sums.long_run_variance((left, right), _PAIR_BIAS)
        if (sharp := (left.mean - right.mean) ** 2 / (noise / left.count + noise / right.count) - _SHARP) <= margin:
            return margin
        most = self._sums.most_evidence(start, cut, end, self._sums.outlier_chance)
        return max(margin, min(sharp, most - _price(self._sums.size, cut - start, end - cut)))

    def _noise_of(self, left: Stretch, right: Stretch, lines: bool) -> float:
        """The series' noise, as far as the pair's own does not contradict it."""
        local = self._sums.long_run_variance((left, right), _PAIR_BIAS, lines)
        slack = math.exp(_PAIR_ERROR / math.sqrt(left.count + right.count))
        return min(max(self._noise, local / slack), local * slack * slack)

    def _error(self, side: Stretch, noise: float) -> float:
        """The variance of a side's mean. One that is clearly rougher than the series is given its own noise."""
        ratio = side.roughness / (2 * (side.count - 1) * self._sums.variance)
        if ratio > 1:
            surprise = math.log(ratio) ** 2 * side.count / 12
            local = side.squares / (side.count - 1) / math.exp(_PAIR_ERROR / math.sqrt(side.count))
            noise = max(noise, self._noise * ratio ** (surprise / (1 + surprise)), local)
        return noise / side.count


def _beats_no_change(sums: Sums, edges: list[int]) -> bool:
    """A likelihood ratio in which each side of the question fits its own autoregressive noise."""
    prices = [_price(sums.size, left.count, right.count) for left, right in pairwise(sums.between(edges))]
    evidence = sums.size * math.log(_innovations(sums, [0, sums.size]) / _innovations(sums, edges))
    return evidence > sum(prices) - _LATER_DISCOUNT * (len(prices) - 1)


def _innovations(sums: Sums, edges: list[int]) -> float:
    """The squares about the levels that the last few runs do not predict, by Yule and Walker's equations."""
    stretches = sums.between(edges)
    rest = sums.values - np.repeat([stretch.mean for stretch in stretches], [stretch.count for stretch in stretches])
    lags = np.arange(min(1 + sums.size // _RUNS_PER_LAG, _MOST_LAGS))
    squares = float(rest @ rest) + sums.least_variance
    products = np.array([squares * (1 + 1e-9), *(rest[lag + 1 :] @ rest[: -lag - 1] for lag in lags)])
    predicted = products[1:] @ np.linalg.solve(products[np.abs(lags[:, None] - lags)], products[1:])
    return max(squares - float(predicted), sums.least_variance)
