"""Compares two sides of waits, wall-clock time or bytes, once `comparing` has found them."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from perfsift.core.measure import PROFILE_TYPES, SAMPLE_SIZES, ProfileType
from perfsift.core.model import Change
from perfsift.detect.diff.two_sides import Side
from perfsift.report.costs import amount
from perfsift.report.differences import Compared, Comparison, Entry
from perfsift.scan.amounts.comparing import Sides, differences, sides_of_blocks, sides_of_files
from perfsift.scan.amounts.reading import USUAL_PERIOD_NS
from perfsift.scan.releases.reading import Chosen, Files, read_sides
from perfsift.store.selecting import Sender

_LEAST_SAMPLES = 20  # on one side or the other: a program may well begin without any waiting or growth


def compare_recordings(
    names: Sequence[str],
    type: ProfileType,
    sides: Sequence[Side],
    files: Collection[str],
    threshold: float,
    same_work: bool,
) -> Comparison:
    """Compare two files. They have no times, so a difference is given in all, and not for each second."""
    scales = [(side.period_ns or USUAL_PERIOD_NS) / 1000 if type == "wall" else 1 for side in sides]
    amounts = [
        {stack: scale * count for stack, count in side.counts.items()}
        for side, scale in zip(sides, scales, strict=True)
    ]
    before, after = (Compared(name, side.samples, side.counts) for name, side in zip(names, sides, strict=True))
    found = _compared(
        Comparison(before, after, threshold, type=type), sides_of_files(type, amounts, files), [], same_work
    )
    entries = []
    for entry in found.differences:
        added = entry.cost.per_second if entry.cost and entry.kind != "moved" else None
        whole = [f"{'+' * (added > 0)}{amount(added, type)} of {found.noun} in all."] if added else []
        entries.append(replace(entry, cost=None, notes=(*whole, *entry.notes)))
    return replace(found, differences=entries)


def compare_senders(
    stored: Files,
    names: Sequence[str],
    chosen: Sequence[Sequence[Sender]],
    files: Collection[str],
    changes: Sequence[Change],
    threshold: float,
) -> Comparison:
    """Compare two sides in the store, in blocks of time and with their requests."""
    sides = [Chosen(side, min(sender.first for sender in side)) for side in chosen]
    type, read = stored.type, read_sides(stored, sides, 0, is_whole=True)
    counts = [{stack: round(row.sum()) for stack, row in side.counts.items()} for side in read.observed]
    before, after = (Compared(label, sum(side.values()), side) for label, side in zip(names, counts, strict=True))
    comparison = Comparison(before, after, threshold, type=type)
    if not all(counts):
        return replace(comparison, problem="a side is too short. Record for longer")
    return _compared(comparison, sides_of_blocks(type, read.observed, read.width, files), changes, False)


def _compared(comparison: Comparison, sides: Sides, changes: Sequence[Change], same_work: bool) -> Comparison:
    least = _LEAST_SAMPLES * SAMPLE_SIZES[PROFILE_TYPES[comparison.type].value_unit]
    if max(comparison.before.samples, comparison.after.samples) < least:
        return replace(comparison, problem=f"both sides have too little {comparison.noun}. Record for longer")
    found, unseen = differences(sides, changes, same_work)
    entries = [Entry.of(entry) for entry in found if max(abs(entry.size), entry.moved) >= comparison.threshold]
    return replace(comparison, differences=entries, smallest_in_heaviest=unseen)
