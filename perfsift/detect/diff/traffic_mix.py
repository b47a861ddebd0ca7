"""The entry points whose traffic differs between two sides, so that the code under each is measured against it."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from perfsift.core.model import Ints, Mask
from perfsift.detect.calltree.entry_points import find_groups
from perfsift.detect.diff.baseline import LEAST_SAMPLES, Baseline, agreeing, least_wobble, scores_at
from perfsift.detect.diff.two_sides import TwoSides

_TRUNK = 0.8
_DIFFERS = 2.0
_MAJOR = 0.1
_UNUSUAL = 6  # times the median shift
_MOST = 0.8


@dataclass(frozen=True, eq=False)
class TrafficMix:
    group: Ints  # for each stack; group 0 has the common traffic
    shared: Mask  # the stacks under no entry point whose traffic is known
    entries: list[int] = field(default_factory=list)  # the frames of groups 1 and up
    dispatched: frozenset[int] = frozenset()  # the frames that a dispatcher was seen to call

    @classmethod
    def of(cls, sides: TwoSides, edited: Collection[int]) -> Self:
        """Files have no history, and are taken to have the same traffic."""
        tree, wobble = sides.tree, least_wobble(sides)
        group, shared = np.zeros(len(tree.stacks), int), np.ones(len(tree.stacks), bool)
        if sides.history is None:
            return cls(group, shared)
        found = find_groups(tree.stacks, sides.history, tree.owner)
        entry_of = found.entry[found.of_stack] if len(found.entry) > 1 else _branch(sides)
        common, routers = agreeing(sides.by_owner(), wobble)[1], found.entry[found.parent]
        shifts, differing = {}, []
        for entry in np.unique(entry_of[entry_of >= 0]).tolist():
            counts = sides.by_owner(entry_of == entry)
            agree, scale = agreeing(counts, wobble)
            whole = counts[:, agree].sum(axis=1)
            # One function that got slower is no witness of traffic, so the others must bear it out.
            others = whole - counts[:, np.argmax(counts.sum(axis=0) * agree)]
            if agree.any() and others.sum() >= LEAST_SAMPLES:
                shared[entry_of == entry], shifts[entry] = entry in routers, abs(np.log(scale / common))
                borne_out = abs(scores_at(others, scale, 0)) < abs(scores_at(others, common, 0))
                differing += [entry] * bool(borne_out and abs(scores_at(whole, common, 0)) > _DIFFERS)
        # An edit accounts for an entry point's growth where the mix is otherwise steady.
        usual = np.median([shift for entry, shift in shifts.items() if entry not in edited] or [0])
        entries = [entry for entry in differing if entry not in edited or shifts[entry] < _UNUSUAL * usual]
        for number, entry in enumerate(entries, 1):
            group[entry_of == entry] = number
        return cls(group, shared, entries, frozenset(callee for _, callee in found.entry_calls))

    def is_entry_point(self, sides: TwoSides, rows: Mask, frame: int) -> bool:
        """Whether `rows` are about all that runs under something that is dispatched to."""
        tree = sides.tree
        return frame in self.dispatched and tree.totals[rows].sum() > _MOST * tree.totals[tree.containing(frame)].sum()

    def could_explain(self, baseline: Baseline, rows: Mask, frame: int) -> bool:
        """Code outside the entry points, such as a middleware, may follow the traffic of a large one or of its own."""
        counts, totals = baseline.sides.counts[:, rows].sum(axis=1), baseline.sides.tree.totals
        if not self.entries or not self.shared[rows].all():
            return False
        major = np.bincount(self.group, totals) >= _MAJOR * totals.sum()
        major[[0, *self.group[baseline.sides.tree.containing(frame)]]] = True
        scores = scores_at(counts, baseline.scales[major], baseline.wobble)
        return bool(scores.min() < _DIFFERS and scores.max() > -_DIFFERS)


def _branch(sides: TwoSides) -> Ints:
    """Where the mix never varied no dispatcher shows, and each stack's first frame off the trunk stands in."""
    routes = sides.tree.routes
    on_trunk = (sides.by_frame(routes) >= _TRUNK * sides.counts.sum(axis=1, keepdims=True)).all(axis=0)
    first = routes.shallowest(~on_trunk[routes.flat])
    return np.where(first >= 0, routes.flat[first], -1)
