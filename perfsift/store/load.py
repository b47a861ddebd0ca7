"""The CPU time that samples stand for: in each bin, and per second for two groups of senders."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from perfsift.core.model import Bins, Floats, Ints
from perfsift.store.catalog import Catalog
from perfsift.store.layout import ServiceFiles, seconds
from perfsift.store.parts import read_samples
from perfsift.store.selecting import Sender

_PAUSE = 3  # usual steps between two uploads, beyond which nothing was recorded


def load_ratio(files: ServiceFiles, before: Sequence[Sender], after: Sequence[Sender]) -> float:
    """AFTER's CPU time per recorded second over BEFORE's; in samples, where a rate is unknown.

    Sides that ran at the same time share the traffic by their hosts, so they are compared per sender.
    """
    sides = before, after
    together = max(min(sender.first for sender in side) for side in sides) <= min(
        max(sender.last for sender in side) for side in sides
    )
    has_rates = all(part.period_ns for side in sides for sender in side for part in sender.parts)
    used, times = zip(*(_usage(files, side, has_rates) for side in sides), strict=True)
    times = times if together else tuple([np.unique(np.concatenate(side))] for side in times)
    steps = [np.concatenate([np.diff(own) for own in side]) for side in times]
    # A side that came as one upload has no length of its own.
    usual = [float(np.median(own if len(own) else next(filter(len, steps), [1]))) for own in steps]
    lengths = [
        np.where(own > _PAUSE * step, step, own).sum() + step * len(side)
        for own, step, side in zip(steps, usual, times, strict=True)
    ]
    return float(used[1] / lengths[1] / (used[0] / lengths[0]))


def seconds_by_bin(files: ServiceFiles, bins: Bins) -> Floats | None:
    """Return the CPU time of each bin's samples, or None unless all state their rate."""
    span = int(bins.times[0]), int(bins.times[-1]) + bins.width
    totals = (catalog := Catalog.of(files, *span)).rows(catalog.parts(*span))
    if totals["period_ns"].null_count:
        return None
    at = bins.holding(seconds(totals["first"]))
    spent = totals["samples"].to_numpy() * (totals["period_ns"].to_numpy() / 1e9)
    return np.bincount(at[at >= 0], spent[at >= 0], len(bins))


def _usage(files: ServiceFiles, chosen: Sequence[Sender], has_rates: bool) -> tuple[float, list[Ints]]:
    """The senders' CPU time or samples, and for each the times at which it has any."""
    start, end = min(sender.first for sender in chosen), max(sender.last for sender in chosen) + 1
    keys, used = np.array([sender.key for sender in chosen], np.uint64), 0.0
    times: dict[int, list[Ints]] = defaultdict(list)
    for part in {part for sender in chosen for part in sender.parts}:
        for table in read_samples(files, part.name, ["source_id", "samples"], start, end):
            table = table.filter(np.isin(table["source_id"].to_numpy(), keys)).sort_by("source_id")
            used += float(table["samples"].to_numpy().sum()) * ((has_rates and part.period_ns) or 1)
            present, firsts = np.unique(table["source_id"].to_numpy(), return_index=True)
            for key, own in zip(present.tolist(), np.split(seconds(table["time"]), firsts[1:]), strict=False):
                times[key].append(own)
    return used, [np.unique(np.concatenate(own)) for own in times.values()]
