"""The verdict on a release: slower, fine or undecided, with the differences that are significant."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from perfsift.core.model import Floats, Mask
from perfsift.core.releases import ReleaseDifference, ReleaseVerdict
from perfsift.core.units import format_duration, format_share
from perfsift.detect.calltree.traffic import indicator
from perfsift.detect.release import warm_up
from perfsift.detect.release.blocks import RELEASE, Blocks
from perfsift.detect.release.model import Model
from perfsift.detect.release.rates import LEAST_SAMPLES, Periods, Rates, as_sets
from perfsift.detect.release.sequential import Estimate, radius
from perfsift.detect.release.sizes import described, even_rise_described
from perfsift.detect.release.suspects import Code
from perfsift.detect.release.whole import even_change, host_effect, load_change

_LEAST_AGE, _LEAST_AGE_IF_EVEN = 3, 10  # in lengths of the warm-up: a neighbour's burst must not pass for a release
_TOLERANCE = 0.05  # of a function's own cost: two runs of the same code differ by as much
_SENSITIVITY = 0.4  # a slower machine slows functions unequally, by up to this part of the common change
_EVEN_SPREAD = 0.02  # between two runs on one host, as a relative standard deviation
_STRETCHES = 5  # of a release, each of which must show an even rise
_EVEN_TESTS = 4  # the whole gets this part of the false alarms
_TUNED_TO = 0.03  # the rise, as a share of the cost, that the sequential test finds soonest
_SETS_OF_A_FUNCTION = 3  # its own code, all that it calls, and one call
_TRUNK = 0.5  # of the cost: a function that has more below it is bounded with the whole
_LEAST_SAMPLES = 200  # on each side
_COUNT_THEM = "Count its requests to tell which"

Measure = Callable[[Periods], Estimate]


@dataclass(frozen=True)
class Rules:
    whole: str  # the frame under which an even rise is reported
    least: float  # a smaller change of a function or an endpoint is not listed
    margin: float  # "fine" rules out such a rise
    even_margin: float
    warm_up: int = 0  # seconds; without any, the sides are not taken to have just started


@dataclass(frozen=True, eq=False)
class Judgement:
    verdict: ReleaseVerdict
    reason: str
    periods: Periods
    differences: tuple[ReleaseDifference, ...] = ()
    smallest: tuple[float, float] | None = None  # in a typical function, and in the heaviest
    ruled_out: float | None = None
    even: float | None = None
    per_request: tuple[float, float] | None = None


def judge_release(blocks: Blocks, code: Code, rules: Rules) -> Judgement:
    """Return the verdict as of the last block. It may be asked for after every block, at no cost in false alarms."""
    periods = warm_up.compared_periods(blocks, rules.warm_up, rules.margin)
    age = int(blocks.ages[blocks.side == RELEASE][-1]) + blocks.width
    if rules.warm_up and (age < _LEAST_AGE * rules.warm_up or (blocks.side == RELEASE).sum() < 2):
        return Judgement("undecided", "it has only just started, and may still be warming up", periods)
    if (fewest := min(blocks.totals @ period for period in periods[:2])) < _LEAST_SAMPLES:
        return Judgement("undecided", f"one side has {fewest:.0f} samples, and each needs {_LEAST_SAMPLES}", periods)
    return _Tests(blocks, periods, Model.of(blocks, periods, code), rules, age).judgement()


@dataclass(eq=False)
class _Tests:
    blocks: Blocks
    periods: Periods
    model: Model
    rules: Rules
    age: int

    def __post_init__(self) -> None:
        self.doubts: list[str] = []  # each keeps the verdict from being "fine"

    def judgement(self) -> Judgement:
        if not self.model.functions.steady.any():
            return Judgement("undecided", "the two revisions have no unchanged code in common", self.periods)
        found = [*self._functions(), *self._endpoints(), *self._whole()]
        order = "slower", "traffic", "faster", "moved"
        found.sort(key=lambda difference: (order.index(difference.kind), -abs(difference.size)))
        bounded = self._bounded()
        ruled_out = max(float(estimate.upper_bound.max(initial=0)) for estimate in bounded)
        if not all(map(self._is_within_margin, bounded)):
            self.doubts.append(
                f"nothing is clearly slower, but so far only rises above {format_share(ruled_out, 2)} are ruled out, "
                f"and the margin is {format_share(self.rules.margin)}"
            )
        if self.model.counted.any() and (change := self._even[0]).upper_bound[0] > self.rules.even_margin:
            self.doubts.append(
                f"each request costs {change.after[0]:.2f} times as much, and the machines' speed varies too much "
                f"to rule out an even rise of {format_share(self.rules.even_margin)}"
            )
        is_slower = any(difference.kind == "slower" for difference in found)
        verdict: ReleaseVerdict = "slower" if is_slower else "undecided" if self.doubts else "fine"
        reason = self.doubts[0] if verdict == "undecided" else ""
        even = float(self._even[0].after[0]) if self.model.counted.any() else None
        figures = self._smallest(), ruled_out, even, self._per_request()
        return Judgement(verdict, reason, self.periods, tuple(found), *figures)

    def _functions(self) -> Iterator[ReleaseDifference]:
        rates = self.model.functions
        for difference, rows in self.model.suspects:
            sign = self._direction(rates, rows, difference.subroutine)
            if sign < 0 and self.model.counted[1:].any() and not self.blocks.endpoint[rows].any():
                sign = 0  # outside the endpoints it may only have been given too much work
            if sign or difference.moved > self.rules.least:
                yield replace(
                    described(self.blocks, rates, rows, difference.subroutine),
                    kind="slower" if sign > 0 else "faster" if sign else "moved",
                    **{name: getattr(difference, name) for name in ("part", "callee", "moved", "moved_from")},
                )

    def _endpoints(self) -> Iterator[ReleaseDifference]:
        blocks, model = self.blocks, self.model
        named = [(frame, blocks.endpoint == at, model.counted[at]) for at, frame in enumerate(blocks.endpoints) if at]
        named += [(difference.subroutine, rows, False) for difference, rows in model.entry_points]
        if not named:
            return
        estimate = model.endpoints.estimate(as_sets(*(rows & model.unexplained for _, rows, _ in named)))
        for at in np.flatnonzero(np.abs(estimate.size) > self._needed(estimate)).tolist():
            frame, rows, is_counted = named[at]
            sign = self._direction(model.endpoints, rows := rows & model.unexplained, frame)
            found = described(blocks, model.endpoints, rows, frame)
            if is_counted and sign:
                yield replace(found, kind="slower" if sign > 0 else "faster")
            elif sign > 0 and found.size >= self.rules.margin:
                self.doubts.append(f"{frame} got either dearer or busier. {_COUNT_THEM}")
                yield replace(found, kind="traffic")

    def _whole(self) -> Iterator[ReleaseDifference]:
        (change, is_confounded), rules = self._even, self.rules
        rise, is_counted = float(change.size[0]), self.model.counted.any()
        needed = radius(np.hypot(change.error, _EVEN_SPREAD), 2 * rules.even_margin, _EVEN_TESTS)[0]
        if rise < max(needed, rules.even_margin):
            return
        took = f"everything takes {format_share(rise, 2)} more"
        found = even_rise_described(self.blocks, self.model.endpoints, change, rules.whole)
        if not is_counted:
            self.doubts.append(f"{took} each second, so the service got either dearer or busier. {_COUNT_THEM}")
            yield replace(found, kind="traffic")
        elif is_confounded:
            self.doubts.append(f"{took}, but on other hosts, which may be slower. Run both revisions on one to tell")
        elif self.age < (least := _LEAST_AGE_IF_EVEN * rules.warm_up):
            self.doubts.append(f"{took}, and it has to last for {format_duration(least)} to count")
        elif not self._is_throughout():
            self.doubts.append(f"{took}, but not all the time, as with a busy neighbour")
        elif self._lasts(self._even_in, rise, "everything"):
            yield found

    def _direction(self, rates: Rates, rows: Mask, name: str) -> int:
        """Return 1 if these stacks got dearer for good, -1 if they got cheaper, and otherwise 0."""
        estimate = rates.estimate(sets := as_sets(rows))
        if abs(size := float(estimate.size[0])) <= self._needed(estimate, name in self.model.edited)[0]:
            return 0
        return -1 if size < 0 else int(self._lasts(partial(replace(rates, spread=0).estimate, sets), size, name))

    def _needed(self, estimate: Estimate, is_edited: bool = False) -> Floats:
        """Return the least change of each set that counts.

        The bound holds both ways, and only a rise is an alarm. The other half of the false alarms goes to the few
        functions that were edited, which are suspects before any sample is seen.
        """
        tests = min(self._tested, _SETS_OF_A_FUNCTION * len(self.model.edited)) if is_edited else self._tested
        shift = abs(np.log(self._even[0].after[0])) if self.model.counted.any() else 0
        tolerance = max(_TOLERANCE, _SENSITIVITY * shift) * estimate.before
        return np.maximum(radius(estimate.error, _TUNED_TO, tests) + tolerance, self.rules.least)

    def _lasts(self, measure: Measure, rise: float, name: str) -> bool:
        """Return whether a rise is neither on its way down, nor one that the control had too."""
        if not self.rules.warm_up:
            return True
        if warm_up.is_falling(measure(warm_up.trend_periods(self.blocks, self.periods)), np.array([rise]))[0]:
            self.doubts.append(f"{name} costs more, but is still coming down, as in a warm-up")
            return False
        halves, is_edited = warm_up.halves(self.periods), name in self.model.edited  # an edit explains a rise
        if not is_edited and warm_up.may_fade(self.blocks, halves, measure(halves), rise, self.rules.warm_up):
            self.doubts.append(f"{name} costs more, but it is too early to tell that from a warm-up")
            return False
        for periods in warm_up.other_baselines(self.blocks, self.periods):
            if (other := measure(periods)).error[0] and other.size[0] + other.error[0] < rise / 2:
                self.doubts.append(f"{name} costs more, but so it did at the start or the end of the revision before")
                return False
        return True

    def _is_throughout(self) -> bool:
        """Return whether each stretch of a new release has half of the even rise: one burst can raise the mean."""
        if not self.rules.warm_up:
            return True
        columns, every = np.flatnonzero(self.periods.after), np.arange(len(self.periods.after))
        stretches = np.array_split(columns, min(_STRETCHES, len(columns)))
        rises = [self._even_in(self.periods._replace(after=np.isin(every, own))).size[0] for own in stretches]
        return bool(min(rises) > np.mean(rises) / 2)

    def _even_in(self, periods: Periods) -> Estimate:
        return even_change(self.blocks, self.model.endpoints, self.model.endpoints.steady, periods)

    @cached_property
    def _even(self) -> tuple[Estimate, bool]:
        """The change of the unchanged code, and whether other hardware could have made it."""
        if not self.model.counted.any():
            return load_change(self.blocks, self.periods), False
        change, hosts = self._even_in(self.periods), host_effect(self.blocks, self.periods)
        error = np.sqrt(change.error**2 + hosts.variance * change.after**2)
        return Estimate(change.before, change.after * np.exp(hosts.correction), error), hosts.is_confounded

    @cached_property
    def _own_sets(self) -> sparse.csr_array:
        return self._sampled(indicator(self.blocks.tree.owner, weights=self.model.unexplained.astype(float)))

    @cached_property
    def _inclusive_sets(self) -> sparse.csr_array:
        """Those of the service's functions that both sides have, with what they call."""
        tree = self.blocks.tree
        stacks = tree.canonical
        frames, rows = stacks.flat[stacks.outermost], stacks.stack_at[stacks.outermost]
        kept = self.model.unexplained[rows] & tree.first_party[frames] & (frames != tree.owner[rows])
        kept = np.isin(frames, frames[kept]) & self.model.unexplained[rows]
        shape = len(stacks.frames), len(stacks)
        sets = sparse.csr_array((np.ones(kept.sum()), (frames[kept], rows[kept])), shape=shape)
        sums = np.array([sets @ (self.blocks.counts @ period) for period in self.periods[:2]])
        is_light = sums[0] < _TRUNK * (self.blocks.totals @ self.periods.before)
        return self._sampled(sets[np.flatnonzero(sums.all(axis=0) & is_light)])

    def _sampled(self, sets: sparse.sparray) -> sparse.csr_array:
        samples = self.blocks.counts @ (self.periods.before | self.periods.after)
        return sparse.csr_array(sets)[np.flatnonzero(sets @ samples >= LEAST_SAMPLES)]

    @cached_property
    def _tested(self) -> int:
        """About how many sets a suspect was chosen from: each function's own, its inclusive one and a call."""
        return int(self._own_sets.shape[0] + 2 * self._inclusive_sets.shape[0] + len(self.blocks.endpoints))

    def _bounded(self) -> list[Estimate]:
        """Return the changes of all that "fine" speaks of: the functions, the suspects and the counted endpoints."""
        blocks, model = self.blocks, self.model
        functions = [self._own_sets, self._inclusive_sets, *(as_sets(rows) for _, rows in model.suspects)]
        estimates = [model.functions.estimate(sparse.csr_array(sparse.vstack(functions)))]
        rows = [(blocks.endpoint == at) & model.unexplained for at in np.flatnonzero(model.counted).tolist() if at]
        if len(rows) > 1:
            estimates.append(model.endpoints.estimate(as_sets(*rows)))
        return estimates

    def _is_within_margin(self, estimate: Estimate) -> bool:
        """Return whether every measured rise is under the margin, and its bound is too but for the tolerance.

        A heavy function's error never falls below what two runs differ by, so without that it could stay undecided.
        """
        rises = np.maximum(estimate.size, estimate.upper_bound - _TOLERANCE * estimate.before)
        return bool((rises <= self.rules.margin).all())

    def _smallest(self) -> tuple[float, float] | None:
        if not self._own_sets.shape[0]:
            return None
        estimate = self.model.functions.estimate(self._own_sets)
        # The rise has counting noise of its own, which is most of the noise in a light function.
        samples, needed = self.model.functions.baseline.sum(), self._needed(estimate)
        for _ in range(4):
            needed = self._needed(replace(estimate, error=np.sqrt(estimate.error**2 + needed / samples)))
        return float(np.median(needed)), float(needed[estimate.before.argmax()])

    def _per_request(self) -> tuple[float, float] | None:
        blocks, rates, (before, after, _) = self.blocks, self.model.endpoints, self.periods
        if not self.model.counted.any() or not all(revision.worth for revision in blocks.observed):
            return None
        requests = np.array([blocks.all_requests @ period for period in (before, after)])
        work = np.vstack([blocks.all_requests, blocks.requests[1:]])
        growth = np.where(work @ before > 0, (work @ after) / np.maximum(work @ before, 1), requests[1] / requests[0])
        old, new = ((rates.counts * blocks.worth) @ period for period in (before, after))
        return float(old @ growth[blocks.endpoint] / requests[1]), float(new.sum() / requests[1])
