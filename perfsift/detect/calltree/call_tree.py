"""The stacks of a scan with their counts and traffic, from which come the series and the test of any stack set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import StackTable
from perfsift.core.causes import Touch
from perfsift.core.findings import Candidate, Growth, Location
from perfsift.core.frames import is_anonymous, is_python, label_of
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.rerouting import canonical_stacks, without_positions
from perfsift.detect.calltree.runtime import collector_at, interpreter_at
from perfsift.detect.calltree.successors import find_successors
from perfsift.detect.calltree.traffic import Traffic, deepest_frame, indicator, proportions
from perfsift.detect.series.shape import Rise
from perfsift.detect.series.windows import Series, Windows
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio

_MOST_GROWTH_STACKS = 100
_LEAST_NEAR_BINS = 4
_SPREADS = np.geomspace(0.003, 0.5, 24)  # the standard deviations of overdispersion that are tried
_MEDIAN_OF_CHI_SQUARE = 0.455


@dataclass(frozen=True, eq=False)
class Contrast:
    """A before-and-after comparison of every stack: its two shares, and the terms of a Poisson score test.

    The terms add up over a stack set. Its log ratio of rates is then about `excess / information`, and its z-score
    `excess / sqrt(information)`.
    """

    before: Floats
    after: Floats
    excess: Floats  # the score: samples after, less those expected if nothing changed
    information: Floats  # Fisher's: the variance of `excess`
    overdispersion: float  # the variance of a random effect on the log ratio, shared by the stacks with one leaf
    bins: float  # the effective number of bins, 1 / (1/before + 1/after)
    near: "Contrast | None" = None  # the same for a few bins around the change, to tell it from other changes

    @property
    def change(self) -> Floats:
        return self.after - self.before


@dataclass(frozen=True, eq=False)
class Origin:
    """What the stacks of a comparable tree were made from."""

    stacks: StackTable
    successor: Ints  # for each frame, the one that it became, or itself
    collecting: Mask  # the stacks of the garbage collector


@dataclass(frozen=True, eq=False)
class CallTree:
    """A service's stacks in one scan's windows, with each stack's counts per bin and the traffic that it ran in."""

    stacks: StackTable
    counts: sparse.csc_array  # stacks by bins
    traffic: Traffic
    windows: Windows
    in_repository: Mask  # for each frame
    follows_moves: bool  # whether `canonical` undoes changes of path
    origin: "Origin | None" = None  # of a `comparable` tree

    def comparable(self, touches: Sequence[Touch]) -> Self:
        """Return the tree with stacks that can be compared across releases, in the same rows.

        They lack the interpreter's functions, a function that moved has its new name throughout, and all garbage
        collection is one stack, of the frame in which most of it begins.
        """
        if not self.follows_moves:
            return self
        sampled, groups = self.stacks, self.traffic.groups
        begins, flat, dropped = sampled.shallowest(collector_at(sampled)), sampled.flat.copy(), interpreter_at(sampled)
        if (collecting := begins >= 0).any():
            dropped[collecting[sampled.stack_at]], at = True, begins[collecting]
            dropped[at], flat[at] = False, np.bincount(flat[at], self.totals[collecting]).argmax()
        stacks = without_positions(StackTable(sampled.frames, flat, sampled.offsets), dropped)
        successor = find_successors(stacks, self._by_stack, self.windows, touches)
        stacks = StackTable(stacks.frames, successor[stacks.flat], stacks.offsets)
        base = len(stacks.frames)
        entries = [caller * base + callee for caller, callee in groups.entry_calls]
        entered = np.isin(sampled.caller_at.astype(np.int64) * base + sampled.flat, entries)[~dropped]
        callees, callers, _ = stacks.calls(np.flatnonzero(entered))
        groups = replace(groups, entry_calls=frozenset(zip(callers.tolist(), callees.tolist(), strict=True)))
        traffic = replace(self.traffic, groups=groups)
        return replace(self, stacks=stacks, traffic=traffic, origin=Origin(sampled, successor, collecting))

    @property
    def sampled(self) -> StackTable:
        """The stacks as they were sampled."""
        return self.origin.stacks if self.origin else self.stacks

    def frame_of(self, subroutine: str) -> int:
        """Return the frame under which the stacks have this subroutine, or -1."""
        frame = self.stacks.number.get(subroutine, -1)
        return int(self.origin.successor[frame]) if self.origin and frame >= 0 else frame

    def is_collector(self, rows: Mask) -> bool:
        """Return whether a stack set is garbage collection."""
        return self.origin is not None and bool(self.origin.collecting[rows].all())

    @cached_property
    def first_party(self) -> Mask:
        """A mask of the frames that are the service's own code, without lambdas and labels.

        Those are the frames in its repository; if there are none, its Python frames; failing that, all.
        """
        frames = self.stacks.frames
        named = ~np.array([is_anonymous(frame) or label_of(frame) is not None for frame in frames])
        choices = self.in_repository, np.array([is_python(frame) for frame in frames])
        return next((choice & named for choice in choices if choice.any()), named)

    @cached_property
    def owner(self) -> Ints:
        """For each stack, the frame that is charged with its cost: the deepest first-party one, or else the leaf.

        So time in a library counts as own time of the service's function that called it.
        """
        return deepest_frame(self.canonical, self.first_party)

    @cached_property
    def canonical(self) -> StackTable:
        """The stacks without the frames that a refactoring added or removed; see `canonical_stacks`.

        Work that only changed its call path has the same path here before and after.
        """
        return (
            canonical_stacks(self.stacks, self._by_stack, self.traffic, self.windows)
            if self.follows_moves
            else self.stacks
        )

    @cached_property
    def totals(self) -> Floats:
        """Each stack's samples in all bins together."""
        totals: Floats = self.counts @ np.ones(self.windows.end)
        return totals

    def containing(self, frames: Ints | int) -> Mask:
        return self.stacks.containing(frames)

    def on_same_paths(self, rows: Mask) -> Mask:
        """Return a stack set together with the stacks that do the same work through other callers."""
        return np.isin(self._path_of, self._path_of[rows])

    def through(self, place: Location) -> Mask:
        """Return the stacks through a function or a call, with the same work on other paths."""
        frame, callee = self.frame_of(place.subroutine), self.frame_of(place.callee or place.subroutine)
        if min(frame, callee) < 0 or place.part == "own":
            return np.zeros(len(self.stacks), bool)
        return self.on_same_paths(self.stacks.containing(callee, frame if place.callee else None))

    def stacks_of(self, candidate: Candidate) -> Mask:
        """Return the stack set that a candidate's series counts: a call, a function's own time, or all of it."""
        frame, callee = self.frame_of(candidate.subroutine), self.frame_of(candidate.callee or candidate.subroutine)
        stacks = self.canonical if self._is_function[[frame, callee]].all() else self.sampled
        if candidate.callee:
            return stacks.containing(callee, caller=frame)
        return stacks.leaf == frame if candidate.part == "own" else stacks.containing(frame)

    def series(self, rows: Mask) -> Series:
        """Return a stack set's samples per bin, with the traffic of the entry points above it as their exposure.

        That traffic is estimated without these stacks.
        """
        chosen = np.flatnonzero(rows)
        counts, groups = self._by_stack[chosen], self.traffic.groups
        by_group = np.bincount(groups.of_stack[chosen], self.totals[chosen], len(groups.parent))
        return Series(counts.sum(axis=0), proportions(by_group) @ self._traffic_without(chosen, counts), self.windows)

    def whole_without(self, rows: Mask) -> Floats:
        """Return the whole service's traffic per bin, estimated without the stacks in `rows`."""
        chosen, groups = np.flatnonzero(rows), self.traffic.groups
        difference = self._traffic_without(chosen, self._by_stack[chosen]) - self.traffic.direct
        whole: Floats = (
            self.traffic.overall[0]
            + proportions(np.bincount(groups.of_stack, self.totals, len(groups.parent))) @ difference
        )
        return whole

    def _traffic_without(self, chosen: Ints, counts: sparse.csr_array) -> Floats:
        """Return the groups' traffic per bin, with the stacks `chosen` taken out of the estimate (leave-one-out).

        Otherwise their rise would raise their own exposure, and look smaller than it is. A group keeps the full
        estimate if they make up nearly all of it. `counts` are their rows of the counts.
        """
        direct = self.traffic.direct
        weights = indicator(self.traffic.groups.of_stack[chosen], len(direct), self.traffic.weights[chosen])
        contribution = (weights.tocsr() @ counts).toarray()
        left = 1 - ratio(contribution.sum(axis=1), direct.sum(axis=1))[:, None]
        return np.where(left > TUNING.traffic.least_left, ratio(np.maximum(direct - contribution, 0), left), direct)

    def contrast(self, before: Mask, after: Mask) -> Contrast:
        """Compare two sets of bins, given as masks, and return each stack's shares and score-test terms.

        Given a stack's total, its samples `after` are binomial under the null hypothesis, with the part of its group's
        traffic that fell in those bins as the probability.
        """
        counts = np.array([self.sums(before), self.sums(after)])
        exposure = np.array([self.traffic.direct @ bins for bins in (before, after)])[:, self.traffic.groups.of_stack]
        total, share = counts.sum(axis=0), ratio(exposure[1], exposure.sum(axis=0))
        information = total * share * (1 - share)
        excess = np.where(information > 0, counts[1] - total * share, 0)
        overdispersion = _overdispersion(
            np.bincount(self.stacks.leaf, excess), np.bincount(self.stacks.leaf, information)
        )
        # Each call path also has a smaller random effect of its own, which caps what it can tell.
        damping = 1 / (1 + np.bincount(self._path_of, information)[self._path_of] * overdispersion / 4)
        shares = np.where(information > 0, ratio(counts, exposure), 0)
        return Contrast(
            shares[0],
            shares[1],
            excess * damping,
            information * damping,
            overdispersion,
            1 / (1 / before.sum() + 1 / after.sum()),
        )

    def contrast_at(self, rise: Rise) -> Contrast:
        """Return the contrast of the bins before and after a rise, with that of the nearest few bins as `near`."""
        few = max(_LEAST_NEAR_BINS, self.windows.lasting // 3)
        near = rise.within(few, few)
        return replace(self.contrast(rise.before, rise.after), near=self.contrast(near.before, near.after))

    def growth(self, rows: Mask, contrast: Contrast, scale: float = 1.0) -> tuple[Growth, ...]:
        """Return the shares before and after of the stacks in `rows` that changed most, for reports and ranking.

        The largest rise comes first. `scale` multiplies all shares.
        """
        members = np.flatnonzero(rows)
        _, firsts, same = np.unique(self.stacks.take(members).fingerprints(), return_index=True, return_inverse=True)
        before, after = (scale * np.bincount(same, shares[members]) for shares in (contrast.before, contrast.after))
        chosen = np.flatnonzero(after != before)
        chosen = chosen[np.argsort(-np.abs(after - before)[chosen], kind="stable")[:_MOST_GROWTH_STACKS]]
        return tuple(
            Growth(self.stacks[members[firsts[at]]], float(before[at]), float(after[at]))
            for at in chosen[np.argsort((before - after)[chosen], kind="stable")]
        )

    def sums(self, bins: Mask) -> Floats:
        """Return each stack's samples in the bins of this mask."""
        first, last = np.flatnonzero(bins)[[0, -1]]
        sums: Floats = self.counts[:, first : last + 1] @ bins[first : last + 1].astype(float)
        return sums

    @cached_property
    def _is_function(self) -> Mask:
        """A mask of the frames that `stacks` has, without lambdas."""
        is_present = np.bincount(self.stacks.flat, minlength=len(self.stacks.frames)) > 0
        is_function: Mask = is_present & ~np.fromiter(map(is_anonymous, self.stacks.frames), bool)
        return is_function

    @cached_property
    def _path_of(self) -> Ints:
        return np.unique(self.canonical.fingerprints(), return_inverse=True)[1]

    @cached_property
    def _by_stack(self) -> sparse.csr_array:
        return self.counts.tocsr()


def _overdispersion(excess: Floats, information: Floats) -> float:
    """Estimate how much functions' log ratios vary beyond Poisson noise, and return that variance.

    It is a method of moments on the median, which real changes hardly move: the least variance on a grid at which the
    busiest functions' median squared z-score is no more than that of a chi-squared variable.
    """
    busiest = np.argsort(-information)[: max(8, np.count_nonzero(information) // 10)]
    excess, information = excess[busiest], information[busiest]
    squares = ratio(excess**2, information * (1 + _SPREADS[:, None] ** 2 * information))
    return float(_SPREADS[min(int(np.sum(np.median(squares, axis=1) > _MEDIAN_OF_CHI_SQUARE)), len(_SPREADS) - 1)] ** 2)
