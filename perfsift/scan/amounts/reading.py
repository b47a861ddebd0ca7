"""Reads one type of a service's profiles as a `Usage`, with its requests and the sizes of its processes."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from perfsift.core.budget import Budget
from perfsift.core.measure import ProfileType
from perfsift.core.model import Floats, Ints, Stack
from perfsift.core.resident import READINGS
from perfsift.detect.amounts.leaks import Resident
from perfsift.detect.amounts.usage import Usage, outline, own_frames
from perfsift.detect.release.blocks import Observed
from perfsift.rootcause.matching import in_repository
from perfsift.scan.large.amounts import pooled_amounts
from perfsift.store import Store
from perfsift.store.rollouts import Rollout
from perfsift.store.selecting import Sender, over_time, senders, senders_by_second
from perfsift.store.selections import Selection, Selections

USUAL_PERIOD_NS = 10**7  # of wall-clock samples that state none

_BINS_AT_ONCE = 96
_MOSTLY = 0.6  # of the bins
_LIGHT = 1e-5  # of the total: an outline with less is left out

Piece = tuple[slice, Sequence[Stack], Floats]  # some bins, and the stacks that have amounts in them


def read_usage(
    store: Store, name: str, type: ProfileType, edges: Ints, files: Collection[str], budget: Budget
) -> Usage | None:
    """Return the bins between `edges` that have data, or None if none has. `files` are the repository's."""
    size = len(edges) - 1
    requests = _summed(_pieces(store, name, "requests", edges), size)
    selection = replace(Selection.of_span(store.files(name, type), int(edges[0]), int(edges[-1])), edges=edges)
    fits = Selections(selection).fit(budget)
    pieces = _pieces(store, name, type, edges) if fits else _pooled(selection, type, files, budget)
    usage = usage_of(type, pieces, edges[:-1], np.diff(edges) * 1.0, requests, files)
    # A process that does not grow sends no memory profile, and that is no gap.
    witnesses: tuple[ProfileType, ...] = (type, "resident", "cpu") if type == "memory" else (type,)
    start, end = int(edges[0]), int(edges[-1])
    present = [store.files(name, witness) for witness in witnesses if witness in store.types(name)]
    by_second = sum((senders_by_second(stored, start, end) for stored in present), np.zeros(end - start, int))
    times, readings = start + np.flatnonzero(by_second), np.add.reduceat(by_second, edges[:-1] - start)
    if not usage.sites:
        return None
    has_data = readings > 0
    if type == "wait":  # a service that mostly waits for something, and now only for a core, is not serving
        is_serving = np.any([total > 0 for total in usage.totals.values()], axis=0)
        has_data &= is_serving | (is_serving[has_data].mean() < _MOSTLY)
    return usage.in_bins(has_data, readings * 1.0 if type == "heap" else _covered(times, edges))


def usage_of(
    type: ProfileType,
    pieces: Iterator[Piece],
    times: Ints,
    spans: Floats,
    requests: Mapping[str, Floats],
    files: Collection[str],
) -> Usage:
    """Return the usage of these stacks, each reduced to its outline."""
    own, rows = set[str](), defaultdict[Stack, Floats](lambda: np.zeros(len(times)))
    for bins, stacks, amounts in pieces:
        own |= own_frames(sorted({frame for stack in stacks for frame in stack}), partial(in_repository, files=files))
        outlines = [outline(stack, own) for stack in stacks]
        numbers = {kept: number for number, kept in enumerate(dict.fromkeys(outlines))}
        sums = np.zeros((len(numbers), amounts.shape[1]))
        np.add.at(sums, np.array([numbers[kept] for kept in outlines], int), amounts)
        least = _LIGHT * sums.sum()
        for kept, row in zip(numbers, sums, strict=True):
            if row.sum() > least:
                rows[kept][bins] += row
    return Usage(type, list(rows), own, np.array([*rows.values()]).reshape(-1, len(times)), times, spans, requests)


def read_growth(
    store: Store, name: str, rollout: Rollout, width: int, end: int, files: Collection[str], budget: Budget
) -> Observed | None:
    """Return a revision's growth in whole blocks from its start, or None if its memory was not recorded.

    A process that does not grow sends nothing but its resident size.
    """
    edges = np.arange(rollout.first, end + 1, width)
    revision = rollout.revision if rollout.is_labelled else None

    def own(type: ProfileType) -> list[Sender]:
        everyone = senders(store.files(name, type), rollout.first, int(edges[-1])) if type in store.types(name) else []
        return [sender for sender in everyone if sender.revision == revision]

    if len(edges) < 2:
        return None
    if not (growing := own("memory")):
        return Observed(rollout.first, edges[:-1], {}) if own("resident") else None
    selection = replace(Selection.of_senders(store.files(name, "memory"), growing), edges=edges)
    stacks, amounts = selection.whole()[:2] if Selections(selection).fit(budget) else _pools(selection, files, budget)
    return Observed(rollout.first, edges[:-1], dict(zip(stacks, amounts, strict=True)))


def read_processes(store: Store, name: str, edges: Ints) -> list[Resident]:
    """Return each process's mean resident size in the bins in which it was read."""
    processes: dict[str, list[tuple[Ints, Floats]]] = defaultdict(list)
    for bins, stacks, sums in _pieces(store, name, "resident", edges):
        rows = dict(zip(stacks, sums, strict=True))
        for (process, *rest), readings in rows.items():
            if rest == [READINGS] and (process,) in rows:
                read = np.flatnonzero(readings)
                processes[process].append((edges[bins][read], rows[process,][read] / readings[read]))
    return [Resident(*map(np.concatenate, zip(*parts, strict=True))) for parts in processes.values()]


def _pieces(store: Store, name: str, type: ProfileType, edges: Ints) -> Iterator[Piece]:
    """Yield a few bins at a time, as their stacks are far more than their outlines. Time is in microseconds."""
    files = store.files(name, type)
    everyone = senders(files, int(edges[0]), int(edges[-1])) if type in store.types(name) else []
    for first in range(0, len(edges) - 1 if everyone else 0, _BINS_AT_ONCE):
        some = edges[first : first + _BINS_AT_ONCE + 1]
        if present := [sender for sender in everyone if sender.first < some[-1] and sender.last >= some[0]]:
            stacks, amounts, period = over_time(files, present, some)
            yield slice(first, first + len(some) - 1), list(stacks), _scale(type, period) * amounts


def _pooled(selection: Selection, type: ProfileType, files: Collection[str], budget: Budget) -> Iterator[Piece]:
    stacks, amounts = _pools(selection, files, budget)
    yield slice(selection.columns), stacks, _scale(type, selection.period) * amounts


def _pools(selection: Selection, files: Collection[str], budget: Budget) -> tuple[list[Stack], Floats]:
    own = own_frames(sorted(Selections(selection).names().values()), partial(in_repository, files=files))
    return pooled_amounts(selection, own, budget)


def _scale(type: ProfileType, period: int | None) -> float:
    return (period or USUAL_PERIOD_NS) / 1000 if type == "wall" else 1


def _summed(pieces: Iterator[Piece], size: int) -> dict[str, Floats]:
    """Return the amounts under each root."""
    sums = defaultdict[str, Floats](lambda: np.zeros(size))
    for bins, stacks, amounts in pieces:
        for stack, row in zip(stacks, amounts, strict=True):
            sums[stack[0]][bins] += row
    return dict(sums)


def _covered(times: Ints, edges: Ints) -> Floats:
    """Return the seconds of each bin, less those before the first data and after the last."""
    distinct = np.unique(times)
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else edges[-1] - edges[0]
    return np.maximum(np.diff(np.clip(edges, distinct[0] - step + 1, distinct[-1] + step)), 1.0)
