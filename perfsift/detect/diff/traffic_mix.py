"""Finds the entry points whose traffic differs between two sides, so that their code gets a baseline of its own."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from perfsift.core.model import Ints, Mask
from perfsift.detect.calltree.entry_points import find_groups
from perfsift.detect.diff.baseline import LEAST_SAMPLES, Baseline, least_overdispersion, modal_ratio, ratio_scores
from perfsift.detect.diff.two_sides import TwoSides
from perfsift.detect.tuning import TUNING


@dataclass(frozen=True, eq=False)
class TrafficMix:
    """The traffic groups of a comparison: one for each entry point that got more or less traffic, and the rest."""

    group: Ints  # for each stack; group 0 has the common traffic
    shared: Mask  # the stacks under no entry point whose traffic is known
    entries: list[int] = field(default_factory=list)  # the frames of groups 1 and up
    dispatched: frozenset[int] = frozenset()  # the frames that a dispatcher was seen to call

    @classmethod
    def of(cls, sides: TwoSides, edited: Collection[int]) -> Self:
        """Find the entry points in the history, and give a group to each whose modal ratio is not the common one.

        One that was `edited`, and moved far more than the others did, gets none, so that it shows as slower or faster.
        Files have no history, and are taken to have the same traffic throughout.
        """
        tree, overdispersion = sides.tree, least_overdispersion(sides)
        group, shared = np.zeros(len(tree.stacks), int), np.ones(len(tree.stacks), bool)
        if sides.history is None:
            return cls(group, shared)
        found = find_groups(tree.stacks, sides.history, tree.owner)
        entry_of = found.entry[found.of_stack] if len(found.entry) > 1 else _first_off_trunk(sides)
        common, routers = modal_ratio(sides.by_owner(), overdispersion)[1], found.entry[found.parent]
        shifts, differing = {}, []
        for entry in np.unique(entry_of[entry_of >= 0]).tolist():
            counts = sides.by_owner(entry_of == entry)
            agree, scale = modal_ratio(counts, overdispersion)
            whole = counts[:, agree].sum(axis=1)
            # The heaviest function may just have got slower, so the others must show the same ratio.
            others = whole - counts[:, np.argmax(counts.sum(axis=0) * agree)]
            if agree.any() and others.sum() >= LEAST_SAMPLES:
                shared[entry_of == entry], shifts[entry] = entry in routers, abs(np.log(scale / common))
                others_agree = abs(ratio_scores(others, scale, 0)) < abs(ratio_scores(others, common, 0))
                differing += [entry] * bool(
                    others_agree and abs(ratio_scores(whole, common, 0)) > TUNING.diff.differs_score
                )
        # An edit accounts for an entry point's growth where the mix is otherwise steady.
        usual = np.median([shift for entry, shift in shifts.items() if entry not in edited] or [0])
        entries = [entry for entry in differing if entry not in edited or shifts[entry] < TUNING.diff.unusual * usual]
        for number, entry in enumerate(entries, 1):
            group[entry_of == entry] = number
        return cls(group, shared, entries, frozenset(callee for _, callee in found.entry_calls))

    def is_entry_point(self, sides: TwoSides, rows: Mask, frame: int) -> bool:
        """Return whether `frame` is an entry point, and `rows` hold most of its samples."""
        tree = sides.tree
        return (
            frame in self.dispatched
            and tree.totals[rows].sum() > TUNING.diff.most * tree.totals[tree.containing(frame)].sum()
        )

    def could_explain(self, baseline: Baseline, rows: Mask, frame: int) -> bool:
        """Return whether the change in traffic can explain a change in shared code, such as a middleware.

        It can if the ratio of `rows` lies, within its noise, in the range of the ratios of the large traffic groups and
        of those in which `frame` runs.
        """
        counts, totals = baseline.sides.counts[:, rows].sum(axis=1), baseline.sides.tree.totals
        if not self.entries or not self.shared[rows].all():
            return False
        major = np.bincount(self.group, totals) >= TUNING.diff.major * totals.sum()
        major[[0, *self.group[baseline.sides.tree.containing(frame)]]] = True
        scores = ratio_scores(counts, baseline.scales[major], baseline.overdispersion)
        return bool(scores.min() < TUNING.diff.differs_score and scores.max() > -TUNING.diff.differs_score)


def _first_off_trunk(sides: TwoSides) -> Ints:
    """Return each stack's outermost frame that is not in nearly all samples, or -1.

    It stands in for the entry point where the mix of requests never varied, so that no dispatcher could be found.
    """
    canonical = sides.tree.canonical
    on_trunk = (sides.by_frame(canonical) >= TUNING.diff.trunk * sides.counts.sum(axis=1, keepdims=True)).all(axis=0)
    first = canonical.shallowest(~on_trunk[canonical.flat])
    return np.where(first >= 0, canonical.flat[first], -1)
